"""The report as one HTML page that needs no other file, no script and no network."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib import style
from matplotlib.figure import Figure

from remgof_r.design.formula import SMOOTH
from remgof_r.diagnostics.misfits import NONE, RULE
from remgof_r.display import approximate, formatted
from remgof_r.errors import RError
from remgof_r.fitting.decays import profile_table
from remgof_r.front import record_of
from remgof_r.plots.baseline import KINDS, draw_baseline
from remgof_r.plots.decays import draw_profile
from remgof_r.plots.panels import PANEL
from remgof_r.plots.sizes import draw_size
from remgof_r.plots.stability import draw_estimates, panel_height
from remgof_r.report.findings import Findings

Picture = tuple[str, str]  # what it shows, and its data URI


@contextmanager
def house_style() -> Iterator[None]:
    """Ignore the user's Matplotlib settings, and let the browser draw text with its own fonts."""
    svg = {"svg.fonttype": "none", "svg.hashsalt": "remgof"}
    with style.context(["default", svg]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        yield


def render(findings: Findings, title: str, content: dict[str, Any]) -> bytes:
    """Fill the template. `content` is what results.json holds."""
    environment = Environment(
        loader=PackageLoader("remgof_r.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(cells=_cells, approximate=approximate)
    with house_style():
        pictures = _pictures(findings)
    template = environment.get_template("report.html")
    page = template.render(content, title=title, findings=findings, pictures=pictures, rule=RULE)
    return page.encode(errors="replace")


def _cells(table: pd.DataFrame) -> dict[str, Any]:
    table = table.dropna(axis="columns", how="all")
    numeric = [pd.api.types.is_numeric_dtype(table[name]) for name in table]
    rows = [list(table), *formatted(table).to_numpy().tolist()]
    head, *body = (list(zip(row, numeric, strict=True)) for row in rows)
    return {"head": head, "body": body}


def _pictures(findings: Findings) -> dict[str, list[Picture]]:
    alpha = findings.settings.alpha
    report = findings.gof
    stability = findings.stability
    over_time = {p.label: partial(report.plot, p.label, alpha=alpha) for p in findings.processes}
    found = {
        "effects": list(_effects(findings)),
        "time": [_picture(f"The test of {x} over time", plot) for x, plot in over_time.items()],
        "shape": [
            _picture(f"The test of the shape of {term}", partial(test.plot, alpha=alpha))
            for term, test in findings.shapes.items()
        ],
        "auxiliary": [
            _picture(f"The test of {p.label}", partial(test.plot, alpha=alpha))
            for test, p in zip(findings.auxiliaries, findings.auxiliary_processes, strict=True)
        ],
    }
    found["misfit"] = [
        _picture(f"The misfit of {x.label} over {x.over}", partial(draw_size, findings.misfits, i))
        for i, x in enumerate(findings.misfits.sizes)
        if findings.misfits.verdicts[i] != NONE
    ]
    if (model := findings.model).fitted_decays:
        with suppress(RError):  # a loaded fit needs R for the profile of a smooth
            draw = partial(draw_profile, model, profile_table(model))
            found["decays"] = [
                _picture(f"The likelihood of {x.call}", partial(draw, i))
                for i, x in enumerate(model.fitted_decays)
            ]
    if isinstance(table := findings.baseline, pd.DataFrame):
        found["baseline"] = [
            _picture(f"The baseline: {kind}", partial(draw_baseline, findings.model, table, kind))
            for kind in KINDS
        ]
    if stability is not None:
        draws = record_of(stability)
        height = panel_height(draws)
        found["stability"] = [
            _picture("P-values over draws", partial(stability.plot, alpha=alpha), height),
            _picture("Estimates over draws", partial(draw_estimates, stability=draws), height),
        ]
    return found


def _effects(findings: Findings) -> Iterator[Picture]:
    fit = findings.fit
    for i, part in enumerate(findings.model.design.parts):
        plot = partial(fit.plot, i, clustered=findings.settings.clustered)
        yield _picture(f"The effect of {part.term.label}", plot)
        if part.term.kind == SMOOTH and (rate := findings.model.decay_rate(i)):
            # From the shortest elapsed time in the data to the longest, or at most 4 / rate later.
            low, high = part.quantiles[0][[0, -1]]
            first, last = -np.log([high, max(low, high * np.exp(-4))]) / rate
            elapsed = partial(plot, elapsed=True, at=np.linspace(abs(first), last, 300))
            yield _picture(f"The effect of {part.term.label} against elapsed time", elapsed)


def _picture(description: str, draw: Callable[..., object], height: float = PANEL[1]) -> Picture:
    figure = Figure(figsize=(PANEL[0], height), layout="constrained")
    svg = io.BytesIO()
    draw(ax=figure.add_subplot())
    figure.savefig(svg, format="svg", dpi=200, metadata={"Date": None})
    return description, "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
