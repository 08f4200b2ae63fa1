"""The files of `write_report`: a page that needs no other file, and its tables as CSV and JSON."""

import base64
import io
import json
import os
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib import style
from matplotlib.figure import Figure

from remgof_r.arrays import Seed
from remgof_r.design.formula import SMOOTH
from remgof_r.diagnostics.gof import DEFAULT_SEED, Null, TermOptions, Terms, Variance, Weights
from remgof_r.diagnostics.misfit import NOT_DETECTED, RULE
from remgof_r.diagnostics.scores import check_fit
from remgof_r.display import approximate, formatted
from remgof_r.errors import DataError, RError
from remgof_r.files.writing import check_folder, staged
from remgof_r.plots.effects import BASELINE_KINDS, draw_baseline, draw_profile
from remgof_r.plots.panels import PANEL
from remgof_r.plots.tests import draw_estimates, stability_height
from remgof_r.progress import with_progress
from remgof_r.report.findings import TABLES, Findings, Settings, run_tests
from remgof_r.report.verdict import verdict
from remgof_r.results.fit import Fit
from remgof_r.results.summary import controls_note, engine_note, errors_note, half_lives, terms_note
from remgof_r.seeds import seed_of
from remgof_r.uncertainty.errors import checked_clustering

PAGE = "report.html"
_JSON = "results.json"
_OF_FIT = (
    "formula",
    "method",
    "engine",
    "converged",
    "log_likelihood",
    "edf",
    "aic",
    "log_likelihood_error",
)
FILES = (PAGE, _JSON, *(f"{name}.csv" for name in TABLES))

# A spreadsheet would read these as a formula, or else as a number or a date. A short whole number
# is exempt, because it shows as it was typed.
_NOT_TEXT = re.compile(
    r"(?!(0|-?[1-9]\d{0,10})\Z)(\s*[=+\-@＝＋－＠].*|['\t\r\n].*|[.,]?\d[\d\s.,:/%+\-eE]*)",
    re.DOTALL,
)


@with_progress("Writing the report")
def write_report(
    fit: Fit,
    folder: str | os.PathLike[str],
    *,
    title: str = "Relational event model",
    alpha: float = 0.05,
    terms: Terms = None,
    null: Null | None = None,
    weights: Weights | None = None,
    variance: Variance | None = None,
    n_resamples: int = 999,
    shape: bool = True,
    auxiliary: str | Sequence[Any] = (),
    draws: int | None = None,
    n_jobs: int | None = -1,
    clustered: bool | str = "auto",
    overwrite: bool = False,
    rng: Seed = None,
) -> Path:
    """Test a fit, and write a self-contained report.html, with its tables as CSV and JSON.

    Parameters
    ----------
    fit : Fit
        The model to test, from `fit` or `load`.
    folder : str or path
        The folder to write into. It is created if it does not exist.
    title : str
        The page's heading.
    alpha : float
        The level of the tests.
    terms : str or int or list, optional
        The terms to test and to combine in the omnibus test, by label or position. By default all.
    null : {"resample", "bridge"}, optional
        The null distribution of the tests over time, as in `gof`: by default "resample", or
        "bridge" if `weights` or `variance` is given.
    weights : "auto" or "unit" or "variance" or array_like, optional
        For the bridge: each event's weight, as in `gof`.
    variance : {"empirical", "information"}, optional
        For the bridge: how the scores are scaled, as in `gof`.
    n_resamples : int
        The number of replicates in each resampled test.
    shape : bool
        Also run `gof_shape` on each tested linear or smooth term of one numeric variable.
    auxiliary : str or list
        Covariates for `gof_auxiliary`.
    draws : int, optional
        Also run `gof_stability`, with this many draws of controls.
    n_jobs : int
        The number of workers for `draws`; -1 uses every core.
    clustered : str or bool
        Which standard errors and bands to show, as in `Fit.tidy`.
    overwrite : bool
        Replace an earlier report in the folder. Other files are never touched.
    rng : int or numpy.random.Generator, optional
        The seed of the tests. Without it the seed is 0, as in `gof`. The report states it.

    Returns
    -------
    pathlib.Path
        The page.

    Raises
    ------
    DataError
        Before any test, if the folder holds a report already or cannot be written to.

    Examples
    --------
    >>> import tempfile
    >>> import remgof_r as rg
    >>> events = rg.simulate({"reciprocity()": 2.0}, actors=10, n_events=500, rng=1)
    >>> fit = rg.fit("reciprocity()", rg.sample(events, rng=2))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     rg.write_report(fit, folder, rng=3).name
    'report.html'
    """
    check_fit(fit)
    clustered = checked_clustering(clustered, fit.data)
    is_path = isinstance(folder, str | os.PathLike)
    if not is_path or Path(folder).suffix.lower() in (".html", ".htm"):
        raise DataError(f"write_report takes the folder to write {PAGE} and its tables into.")
    folder = check_folder(folder, overwrite, FILES)
    settings = Settings(
        seed=seed_of(DEFAULT_SEED if rng is None else rng),
        alpha=alpha,
        terms=terms,
        options=TermOptions.of(null, weights, variance, n_resamples),
        shape=shape,
        auxiliary=auxiliary if isinstance(auxiliary, list | tuple) else [auxiliary],
        draws=draws,
        clustered=clustered,
        n_jobs=n_jobs,
    )
    findings = run_tests(fit, settings)
    with staged(folder, overwrite) as stage:
        write_findings(findings, stage, title)
    return folder / PAGE


def write_findings(findings: Findings, folder: Path, title: str) -> None:
    """Write all of `FILES`."""
    fit = findings.fit
    settings = findings.settings
    worded = findings.worded
    tables = findings.tables()
    note = controls_note(fit)
    of_model = {name: getattr(fit, name) for name in _OF_FIT} | {
        "rounds": fit.adaptation and fit.adaptation.rounds,
        "note_on_controls": note and worded(note),
        "note_on_terms": terms_note(fit),
        "note_on_engine": engine_note(fit),
        "note_on_errors": worded(errors_note(fit, settings.clustered)),
    }
    of_tests = {x: getattr(settings, x) for x in ("alpha", "draws", "clustered", "shape", "seed")}
    of_tests |= vars(settings.options)
    if not isinstance(settings.options.weights, str):
        of_tests["weights"] = "given"
    of_data = fit.data.facts()
    if fit.data.rows.log is not None:
        of_data.setdefault("dropped", "nothing")
        of_data |= fit.data.rows.log.facts()
    content = {
        "verdict": verdict(findings)._asdict() | {"p_value": findings.gof.p_value},
        "warnings": list(map(worded, findings.warnings)),
        "data": {name: worded(fact) for name, fact in of_data.items()},
        "model": of_model,
        "half_lives": half_lives(fit),
        "settings": of_tests,
        "command": findings.command,
        "versions": fit.versions,
        "tables": tables,
    }
    folder.mkdir(exist_ok=True)
    (folder / PAGE).write_bytes(render(findings, title, content))
    (folder / _JSON).write_bytes(as_json(content))
    for name, table in tables.items():
        (folder / f"{name}.csv").write_bytes(as_csv(table))


def as_csv(table: pd.DataFrame) -> bytes:
    """CSV in which a spreadsheet reads no label as a formula, a number or a date."""
    texts = {
        name: column.map(_escaped) for name, column in table.items() if column.dtype.kind == "O"
    }
    text: str = table.assign(**texts).to_csv(index=False, lineterminator="\r\n")
    # Excel detects UTF-8 only from a byte-order mark. Plain ASCII needs none.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _escaped(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and _NOT_TEXT.fullmatch(cell) else cell


def as_json(content: dict[str, Any]) -> bytes:
    """Strict JSON: tables are lists of rows, dates are ISO 8601, and what is missing is null."""
    return json.dumps(_plain(content), indent=1, allow_nan=False).encode() + b"\n"


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("records")
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, np.generic):
        value = value.item()
    if pd.isna(value) or value in (np.inf, -np.inf):
        return None
    return value.isoformat() if isinstance(value, pd.Timestamp) else value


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
    pictures = defaultdict(list)
    with house_style():
        for section, description, draw in _pictures(findings):
            figure = Figure(figsize=PANEL, layout="constrained")
            if section == "stability" and findings.stability:
                figure.set_figheight(stability_height(findings.stability))
            draw(ax=figure.add_subplot())
            svg = io.BytesIO()
            figure.savefig(svg, format="svg", dpi=200, metadata={"Date": None})
            source = "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
            pictures[section].append((description, source))
    template = environment.get_template(PAGE)
    page = template.render(content, title=title, findings=findings, pictures=pictures, rule=RULE)
    return page.encode(errors="replace")


def _cells(table: pd.DataFrame) -> dict[str, Any]:
    table = table.dropna(axis="columns", how="all")
    numeric = [pd.api.types.is_numeric_dtype(table[name]) for name in table]
    rows = [list(table), *formatted(table).to_numpy().tolist()]
    head, *body = (list(zip(row, numeric, strict=True)) for row in rows)
    return {"head": head, "body": body}


def _pictures(findings: Findings) -> Iterator[tuple[str, str, Callable[..., object]]]:
    """Yield each picture's section of the page, what it shows, and the function that draws it."""
    fit = findings.fit
    alpha = findings.settings.alpha
    for i, part in enumerate(fit.design.parts):
        name = f"The effect of {part.term.label}"
        plot = partial(fit.plot, i, clustered=findings.settings.clustered)
        yield "effects", name, plot
        if part.term.kind == SMOOTH and (rate := fit.decay_rate(i)):
            # From the shortest elapsed time in the data to the longest, or at most 4 / rate later.
            low, high = part.quantiles[0][[0, -1]]
            first, last = -np.log([high, max(low, high * np.exp(-4))]) / rate
            times = np.linspace(abs(first), last, 300)
            yield "effects", f"{name} against elapsed time", partial(plot, elapsed=True, at=times)
    for row in findings.misfit.table.itertuples():
        if row.verdict != NOT_DETECTED:
            plot = partial(findings.misfit.plot, row.term, over=row.over)
            yield "misfit", f"The misfit of {row.term} over {row.over}", plot
    for label in findings.gof.tidy()["term"]:
        plot = partial(findings.gof.plot, label, alpha=alpha)
        yield "time", f"The test of {label} over time", plot
    for label, shape in findings.shapes.items():
        yield "shape", f"The test of the shape of {label}", partial(shape.plot, alpha=alpha)
    for test in findings.auxiliaries:
        yield "auxiliary", f"The test of {test.cumulated.label}", partial(test.plot, alpha=alpha)
    if fit.fitted_decays:
        with suppress(RError):  # a loaded fit needs R for the profile of a smooth
            plot = partial(draw_profile, fit, fit.decay_profile())
            for i, decay in enumerate(fit.fitted_decays):
                yield "decays", f"The likelihood of {decay.call}", partial(plot, i)
    if not isinstance(findings.baseline, str):
        for kind in BASELINE_KINDS:
            plot = partial(draw_baseline, fit, findings.baseline, kind)
            yield "baseline", f"The baseline: {kind}", plot
    if stability := findings.stability:
        yield "stability", "P-values over draws", partial(stability.plot, alpha=alpha)
        yield "stability", "Estimates over draws", partial(draw_estimates, stability)
