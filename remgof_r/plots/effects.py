"""Each term's estimated effect, with its confidence band."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from remgof_r.design.formula import INTERCEPT, LINEAR, RANDOM, TIME_VARYING
from remgof_r.design.groups import period_length
from remgof_r.design.parts import Part
from remgof_r.errors import DataError, ModelError
from remgof_r.plots.panels import (
    BLUE,
    GREY,
    PALE,
    PLAIN,
    SMALL,
    date_axis,
    dress,
    name_rows,
    panels,
    wrap,
)
from remgof_r.results.effects import term_effect
from remgof_r.results.fit import Fit
from remgof_r.uncertainty.errors import AUTO

_NAMED_LEVELS = 20  # more do not fit beside a panel
_COLOURED_LEVELS = 6


def plot_effects(model: Fit, term: str | int | None, ax: Any, options: dict[str, Any]) -> Any:
    """Draw one term on one Axes; all terms, or the curves of all labels, on an array of them."""
    if term is None:
        wanted = dict(enumerate(_for_each_term(model, options)))
    else:
        wanted = dict.fromkeys(model.design.find_all(term), options)
    # All tables come first, so that a bad option leaves no empty figure behind.
    parts = model.design.parts
    tables = {i: term_effect(model, i, **_with_points(parts[i], own)) for i, own in wanted.items()}
    axes = panels(ax, len(wanted))
    for one, (i, table) in zip(axes, tables.items(), strict=True):
        part = parts[i]
        own = wanted[i]
        if part.term.every is not None:
            _periods(one, model, i, table, own)
        elif part.levels is not None:
            _levels(one, part, table, _note(model, i, own, "intervals"))
        elif len(part.quantiles) > 1:
            _surface(one, part, table, own)
        else:
            _curve(one, model, i, table, own)
    return axes if term is None or len(axes) > 1 else axes[0]


def _for_each_term(model: Fit, options: dict[str, Any]) -> list[dict[str, Any]]:
    """The options of each term. Only decayed statistics get `elapsed`, `at` and `reference`."""
    count = len(model.design.parts)
    if count == 1:
        return [options]
    shared = {k: v for k, v in options.items() if k not in ("at", "reference", "elapsed")}
    if not options.get("elapsed"):
        if options.get("at") is not None or options.get("reference") is not None:
            raise DataError("at= and reference= are values of one term's variable. Name the term.")
        return [shared] * count
    decayed = [model.decay_rate(i) is not None for i in range(count)]
    if not any(decayed):
        raise ModelError(
            "No term can be drawn against elapsed time: that needs a statistic with "
            "form='decay', such as reciprocity()."
        )
    return [options if is_decayed else shared for is_decayed in decayed]


def _with_points(part: Part, options: dict[str, Any]) -> dict[str, Any]:
    """Choose where to evaluate a term whose even grid would not suit a picture."""
    if options.get("at") is not None or options.get("elapsed"):
        return options
    if part.term == INTERCEPT:
        return options | {"at": [1]}
    if _is_indicator(part):
        return options | {"at": [0, 1]}
    if len(part.quantiles) == 3:
        x, y = (np.linspace(q[0], q[-1], 40) for q in part.quantiles[:2])
        grid = np.meshgrid(x, y, np.median(part.quantiles[2]), indexing="ij")
        return options | {"at": np.column_stack([axis.ravel() for axis in grid])}
    return options


def _is_indicator(part: Part) -> bool:
    return part.term.kind == LINEAR and [set(q) for q in part.quantiles] == [{0, 1}]


def _quantity(part: Part) -> str:
    if part.term.is_product and part.levels is not None:
        return "coefficient"
    by = part.term.by
    return (
        "effect on the log hazard"
        if by is None or part.term.labels
        else f"coefficient of {by.text}"
    )


def _note(model: Fit, i: int, options: dict[str, Any], band: str) -> str:
    size = model.term_sizes().iloc[i]
    note = f"{options.get('level', 0.95) * 100:g}% {band}"
    clustered = options.get("clustered", AUTO)
    if clustered != AUTO:
        by = clustered if isinstance(clustered, str) else "timestamp"
        note += f", clustered by {by}" if clustered else ", mgcv's errors"
    if size["kind"] == RANDOM:
        return f"standard deviation {size['std_dev']:.3g}; {note}"
    if size["kind"] == LINEAR:
        return note
    return f"{_level_note(model.design.parts[i])}edf {size['edf']:.1f}; {note}"


def _level_note(part: Part) -> str:
    """Name the label of a curve, which a long title would cut off."""
    return "" if part.term.level is None else f"{part.term.level}; "


def _curve(ax: Axes, model: Fit, i: int, table: pd.DataFrame, options: dict[str, Any]) -> None:
    part = model.design.parts[i]
    clock = model.data.outcome.clock
    name = part.term.axis
    rug = part.quantiles[0]
    band = "band"
    table = table.sort_values("elapsed" if "elapsed" in table else "x")
    x = table["x"].to_numpy()
    if "elapsed" in table:
        x = table["elapsed"].to_numpy()
        unit = options["elapsed"]
        if not isinstance(unit, str):
            unit = clock.unit if clock else None
        name = f"{unit}s since the event" if unit else "time since the event"
        rug = rug[:0]
    else:
        rug = rug[(rug >= x[0]) & (rug <= x[-1])]
        if "date" in table and clock is not None:
            name = "date"
            x = date_axis(ax, table["date"])
            rug = date_axis(ax, clock.dates(rug))
    if part.term == INTERCEPT:
        name = ""
    else:
        ax.axhline(0, color=PALE, linewidth=0.8)
    if len(x) <= 2:
        band = "interval"
        ax.vlines(x, table["conf_low"], table["conf_high"], color=BLUE, linewidth=1.6)
        ax.plot(x, table["estimate"].to_numpy(), "o", color=BLUE, markersize=4)
        ax.set_xticks(x if name else [])
        ax.margins(x=0.5)
    else:
        ax.fill_between(x, table["conf_low"], table["conf_high"], color=BLUE, alpha=0.2, lw=0)
        ax.plot(x, table["estimate"].to_numpy(), color=BLUE, linewidth=1.7)
        ax.vlines(rug, 0, 0.03, transform=ax.get_xaxis_transform(), color=GREY, linewidth=0.6)
        ax.margins(x=0.02, y=0.08)
    quantity = "coefficient" if part.term.kind == TIME_VARYING else _quantity(part)
    if part.term.kind == TIME_VARYING and part.term.labels:
        quantity = f"difference from {part.term.labels[0]}"
    dress(ax, part.term.label, name, quantity, _note(model, i, options, band))


def _levels(ax: Axes, part: Part, table: pd.DataFrame, note: str) -> None:
    many = len(table) > _NAMED_LEVELS
    if part.term.kind == RANDOM or many:
        table = table.sort_values("estimate", ascending=False, kind="stable")
    rows = np.arange(len(table)) + (1 if many else 0)
    name = part.term.axis
    thickness = float(np.clip(130 / len(table), 0.3, 1.8))
    ax.axvline(0, color=PALE, linewidth=0.8)
    ax.hlines(rows, table["conf_low"], table["conf_high"], color=BLUE, alpha=0.4, lw=thickness)
    ax.plot(table["estimate"].to_numpy(), rows, "o", color=BLUE, markersize=1 + 1.6 * thickness)
    if many:
        ax.set_ylim(len(table) * 1.03, -0.03 * len(table))
        ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        # Sorted estimates run from the top right to the bottom left, and leave these corners free.
        style = {"transform": ax.transAxes, "fontsize": SMALL - 0.5, "color": GREY, **PLAIN}
        names = [wrap(level, 14, 1) for level in table["level"]]
        ax.text(0.02, 0.98, "\n".join(["highest:", *names[:3]]), va="top", **style)
        ax.text(0.99, 0.02, "\n".join(["lowest:", *names[:-4:-1]]), ha="right", **style)
        name = f"rank among {len(table):,} levels"
    else:
        name_rows(ax, table["level"], 20)
    dress(ax, part.term.label, _quantity(part), name, note)


def _periods(ax: Axes, model: Fit, i: int, table: pd.DataFrame, options: dict[str, Any]) -> None:
    """Each effect within its period. A few levels get names and intervals."""
    part = model.design.parts[i]
    clock = model.data.outcome.clock
    codes, levels = pd.factorize(table["level"])
    # The levels stand side by side in the middle half of a period.
    share = 0.25 + 0.5 * (codes + 0.5) / len(levels)
    x = table["start"].to_numpy() + share * period_length(part.term, clock)
    if clock is not None:
        x = date_axis(ax, clock.dates(x))
    ax.axhline(0, color=PALE, linewidth=0.8)
    note = _note(model, i, options, "intervals")
    if len(levels) > _COLOURED_LEVELS:
        size = float(np.clip(60 / np.sqrt(len(table)), 1, 3))
        ax.plot(x, table["estimate"].to_numpy(), "o", color=BLUE, ms=size, mew=0, rasterized=True)
        note = f"{note.partition(';')[0]}; {len(levels):,} levels"
    else:
        dots = []
        for code in range(len(levels)):
            own = table[codes == code]
            at = x[codes == code]
            ax.vlines(at, own["conf_low"], own["conf_high"], color=f"C{code}", alpha=0.4, lw=1.2)
            dots += ax.plot(at, own["estimate"].to_numpy(), "o", color=f"C{code}", markersize=3)
        low, high = ax.get_ylim()
        ax.set_ylim(low, high + 0.2 * (high - low))  # room for the legend
        names = [wrap(level, 12, 1) for level in levels]
        style: dict[str, Any] = {"frameon": False, "handletextpad": 0, "columnspacing": 0.6}
        legend = ax.legend(dots, names, loc="upper left", ncols=3, fontsize=SMALL - 0.5, **style)
        for text in legend.get_texts():
            text.set(**PLAIN)
    dress(ax, part.term.label, "date" if clock else "time", _quantity(part), note)


def _surface(ax: Axes, part: Part, table: pd.DataFrame, options: dict[str, Any]) -> None:
    names = [variable.text for variable in part.term.variables]
    limit = float(table["estimate"].abs().max()) or 1.0
    colours: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    drawn: Any
    if options.get("at") is None:
        grid = table.pivot(index="x2", columns="x1")
        x = grid["estimate"].columns
        y = grid.index
        drawn = ax.contourf(x, y, grid["estimate"], 12, **colours)
        # Positive where the band excludes zero.
        margin = np.maximum(grid["conf_low"], -grid["conf_high"])
        if (least := margin.to_numpy().min()) < 0:
            hatched = ax.contourf(x, y, margin, [least, 0], colors="none", hatches=["//"])
            hatched.set_edgecolor(PALE)
            hatched.set_linewidth(0)
        across, up = part.quantiles[:2]
        ax.vlines(across, 0, 0.025, transform=ax.get_xaxis_transform(), color="k", lw=0.5)
        ax.hlines(up, 0, 0.02, transform=ax.get_yaxis_transform(), color="k", lw=0.5)
        note = f"hatched: the {options.get('level', 0.95) * 100:g}% band includes 0"
        if len(names) == 3:
            note += f"; {names[2]} = {table['x3'].iloc[0]:.3g}"
    else:
        drawn = ax.scatter(table["x1"], table["x2"], c=table["estimate"], ec=GREY, **colours)
        note = ""
    bar = ax.figure.colorbar(drawn, cax=ax.inset_axes((1.03, 0, 0.04, 1)))
    bar.set_label(wrap(_quantity(part), 34, 2), fontsize=SMALL, **PLAIN)
    bar.ax.tick_params(labelsize=SMALL)
    dress(ax, part.term.label, names[0], names[1], _level_note(part) + note)
