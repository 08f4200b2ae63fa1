"""The plots of a fit: each term's effect, the baseline hazard, and the likelihood of each decay."""

from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from remgof_r.design.design import Part
from remgof_r.design.formula import INTERCEPT, LINEAR, RANDOM, TIME_VARYING
from remgof_r.design.inputs import period_length
from remgof_r.errors import DataError, ModelError
from remgof_r.events.clock import Clock
from remgof_r.plots.panels import (
    BLUE,
    GREY,
    LIMIT,
    PALE,
    PLAIN,
    SMALL,
    draw_band,
    dress,
    key,
    name_rows,
    panels,
    percent,
    time_axis,
    time_unit,
    wrap,
)
from remgof_r.results.effects import common_coefficient
from remgof_r.results.fit import Fit
from remgof_r.uncertainty.errors import AUTO, normal_quantile

BASELINE_KINDS = ("cumulative", "hazard")
_NAMED_LEVELS = 20  # more do not fit beside a panel
_COLOURED_LEVELS = 6
_STRATA = 5  # in one picture
_VECTOR_POINTS = 1_000  # with more points, a file holds a line as pixels

_Options = dict[str, Any]  # the user's arguments of `Fit.effect` or `Fit.baseline`


def plot_effects(model: Fit, term: str | int | None, ax: Any, options: _Options) -> Any:
    """Draw one term on one Axes; all terms, or the curves of all labels, on an array of them."""
    if term is None:
        wanted = dict(enumerate(_for_each_term(model, options)))
    else:
        wanted = dict.fromkeys(model.design.find_all(term), options)
    parts = model.design.parts
    clock = model.data.outcome.clock
    # All tables come first, so that a bad option leaves no empty figure behind.
    tables = [model.effect(i, **_with_points(parts[i], given)) for i, given in wanted.items()]
    axes = panels(ax, len(wanted))
    for one, (i, given), table in zip(axes, wanted.items(), tables, strict=True):
        part = parts[i]
        note = partial(_note, model, i, given)
        if part.term.every is not None:
            _periods(one, part, table, clock, note("intervals"))
        elif part.levels is not None:
            common = common_coefficient(model.design, part)
            _levels(
                one, part, table, note("intervals"), None if common is None else model.coef[common]
            )
        elif len(part.quantiles) > 1:
            _surface(one, part, table, given)
        else:
            _curve(one, part, table, clock, given, note("band" if len(table) > 2 else "interval"))
    return axes if term is None or len(axes) > 1 else axes[0]


def _for_each_term(model: Fit, options: _Options) -> list[_Options]:
    """The options of each term. Only decayed statistics get `elapsed`, `at` and `reference`."""
    count = len(model.design.parts)
    if count == 1:
        return [options]
    shared = {k: v for k, v in options.items() if k not in ("at", "reference", "elapsed")}
    if not options.get("elapsed"):
        if options.get("at") is not None or options.get("reference") is not None:
            raise DataError("at= and reference= are values of one term's variable. Name the term.")
        return [shared] * count
    rates = list(map(model.decay_rate, range(count)))
    if not any(rates):
        raise ModelError(
            "No term can be drawn against elapsed time: that needs a statistic with "
            "form='decay', such as reciprocity()."
        )
    return [options if rate else shared for rate in rates]


def _with_points(part: Part, options: _Options) -> _Options:
    """Choose where to evaluate a term whose even grid would not suit a picture."""
    if options.get("at") is not None or options.get("elapsed"):
        return options
    if part.term == INTERCEPT:
        return options | {"at": [1]}
    if part.term.kind == LINEAR and list(map(set, part.quantiles)) == [{0, 1}]:
        return options | {"at": [0, 1]}
    if len(part.quantiles) == 3:  # a slice of the surface, at the median of the third variable
        x, y = (np.linspace(q[0], q[-1], 40) for q in part.quantiles[:2])
        return options | {"at": np.array(list(product(x, y, [np.median(part.quantiles[2])])))}
    return options


def _quantity(part: Part) -> str:
    term = part.term
    if term.kind == TIME_VARYING:
        return f"difference from {term.labels[0]}" if term.labels else "coefficient"
    if term.is_product and part.levels is not None:
        return "coefficient"
    if term.by is None or term.labels:
        return "effect on the log hazard"
    return f"{'deviation of the ' * (term.kind == RANDOM)}coefficient of {term.by.text}"


def _note(model: Fit, i: int, options: _Options, band: str) -> str:
    size = model.term_sizes().iloc[i]
    note = f"{percent(options.get('level', 0.95))} {band}"
    clustered = options.get("clustered", AUTO)
    if clustered != AUTO:
        by = clustered if isinstance(clustered, str) else "timestamp"
        note += f", clustered by {by}" if clustered else ", mgcv's errors"
    if size.kind == RANDOM:
        return f"standard deviation {size.std_dev:.3g}; {note}"
    if size.kind == LINEAR:
        return note
    return f"{_level_note(model.design.parts[i])}edf {size.edf:.1f}; {note}"


def _level_note(part: Part) -> str:
    """Name the label of a curve, which a long title would cut off."""
    return "" if part.term.level is None else f"{part.term.level}; "


def _curve(
    ax: Axes, part: Part, table: pd.DataFrame, clock: Clock | None, options: _Options, note: str
) -> None:
    name = part.term.axis
    rug = part.quantiles[0]
    column = "elapsed" if "elapsed" in table else "x"
    table = table.sort_values(column)
    x = table[column].to_numpy()
    rug = rug[(rug >= x[0]) & (rug <= x[-1])]
    if column == "elapsed":
        unit = options["elapsed"]
        if not isinstance(unit, str):
            unit = clock and clock.unit
        name = f"{unit}s since the event" if unit else "time since the event"
        rug = rug[:0]
    elif "date" in table:
        x, name = time_axis(ax, x, clock)
        rug, _ = time_axis(ax, rug, clock)
    if part.term == INTERCEPT:  # its value depends on the unit of time, so 0 means nothing
        name = ""
    else:
        ax.axhline(0, color=PALE, lw=0.8)
    if len(x) <= 2:
        ax.vlines(x, table.conf_low, table.conf_high, color=BLUE, lw=1.6)
        ax.plot(x, table.estimate, "o", color=BLUE, ms=4)
        ax.set_xticks(x if name else [])
        ax.margins(x=0.5)
    else:
        draw_band(ax, x, table)
        ax.vlines(rug, 0, 0.03, transform=ax.get_xaxis_transform(), color=GREY, lw=0.6)
        ax.margins(x=0.02, y=0.08)
    dress(ax, part.term.label, name, _quantity(part), note)


def _levels(ax: Axes, part: Part, table: pd.DataFrame, note: str, common: float | None) -> None:
    """A forest plot. Slopes that vary about a `common` coefficient are drawn with it added."""
    quantity = _quantity(part)
    if common is not None and "total" in table:
        table = table.assign(
            estimate=table.total, conf_low=table.total_low, conf_high=table.total_high
        )
        quantity = quantity.removeprefix("deviation of the ")
        ax.axvline(common, **LIMIT)
        note += "; the dashed line is their mean"
    count = len(table)
    many = count > _NAMED_LEVELS
    if part.term.kind == RANDOM or many:
        table = table.sort_values("estimate", ascending=False, kind="stable")
    rows = np.arange(count) + many  # ranks start at 1
    thickness = np.clip(130 / count, 0.3, 1.8)
    ax.axvline(0, color=PALE, lw=0.8)
    ax.hlines(rows, table.conf_low, table.conf_high, color=BLUE, alpha=0.4, lw=thickness)
    ax.plot(table.estimate, rows, "o", color=BLUE, ms=1 + 1.6 * thickness)
    if many:
        ax.set_ylim(count * 1.03, -0.03 * count)
        ax.locator_params("y", integer=True)
        # Sorted estimates run from the top right to the bottom left, and leave these corners free.
        style = {"transform": ax.transAxes, "size": SMALL, "color": GREY, **PLAIN}
        names = [wrap(level, 14, 1) for level in table.level]
        ax.text(0.02, 0.98, "\n".join(["highest:", *names[:3]]), va="top", **style)
        ax.text(0.99, 0.02, "\n".join(["lowest:", *names[:-4:-1]]), ha="right", **style)
    else:
        name_rows(ax, table.level, 20)
    name = f"rank among {count:,} levels" if many else part.term.axis
    dress(ax, part.term.label, quantity, name, note)


def _periods(ax: Axes, part: Part, table: pd.DataFrame, clock: Clock | None, note: str) -> None:
    """Each effect within its period. A few levels get names and intervals."""
    codes, levels = pd.factorize(table.level)
    # The levels stand side by side in the middle half of a period.
    share = 0.25 + 0.5 * (codes + 0.5) / len(levels)
    x, name = time_axis(ax, table.start + share * period_length(part.term, clock), clock)
    ax.axhline(0, color=PALE, lw=0.8)
    if len(levels) > _COLOURED_LEVELS:
        size = np.clip(60 / np.sqrt(len(table)), 1, 3)
        ax.plot(x, table.estimate, "o", color=BLUE, ms=size, mew=0, rasterized=True)
        note = f"{note.partition(';')[0]}; {len(levels):,} levels"
    else:
        dots = []
        for code, rows in table.assign(x=x).groupby(codes):
            ax.vlines(rows.x, rows.conf_low, rows.conf_high, color=f"C{code}", alpha=0.4, lw=1.2)
            dots += ax.plot(rows.x, rows.estimate, "o", color=f"C{code}", ms=3)
        key(ax, 3, dots, [wrap(level, 12, 1) for level in levels])
    dress(ax, part.term.label, name, _quantity(part), note)


def _surface(ax: Axes, part: Part, table: pd.DataFrame, options: _Options) -> None:
    names = [variable.text for variable in part.term.variables]
    limit = table.estimate.abs().max() or 1
    colours: _Options = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    note = _level_note(part)
    drawn: Any
    if options.get("at") is None:
        grid = table.pivot(index="x2", columns="x1")
        contours = partial(ax.contourf, grid.estimate.columns, grid.index)
        drawn = contours(grid.estimate, 12, **colours)
        margin = np.maximum(grid.conf_low, -grid.conf_high)  # positive where the band excludes 0
        if (least := margin.min(axis=None)) < 0:
            contours(margin, [least, 0], colors="none", hatches=["//"]).set(ec=PALE, lw=0)
        ax.vlines(
            part.quantiles[0], 0, 0.025, transform=ax.get_xaxis_transform(), color="k", lw=0.5
        )
        ax.hlines(part.quantiles[1], 0, 0.02, transform=ax.get_yaxis_transform(), color="k", lw=0.5)
        note += f"hatched: the {percent(options.get('level', 0.95))} band includes 0"
        if len(names) == 3:
            note += f"; {names[2]} = {table.x3.iloc[0]:.3g}"
    else:
        drawn = ax.scatter(table.x1, table.x2, c=table.estimate, ec=GREY, **colours)
    bar = ax.figure.colorbar(drawn, cax=ax.inset_axes((1.03, 0, 0.04, 1)))
    bar.set_label(wrap(_quantity(part), 34, 2), size=SMALL, **PLAIN)
    bar.ax.tick_params(labelsize=SMALL)
    dress(ax, part.term.label, names[0], names[1], note)


def plot_baseline(model: Fit, ax: Any, options: _Options) -> Any:
    """Draw both panels."""
    table = shown_baseline(model, **options)
    axes = panels(ax, 2)
    for one, kind in zip(axes, BASELINE_KINDS, strict=True):
        draw_baseline(model, table, kind, one)
    return axes


def shown_baseline(
    model: Fit, stratum: Any = None, level: float = 0.95, **options: Any
) -> pd.DataFrame:
    """Return the table to draw: by default that of the strata with the most events."""
    note = ""
    if stratum is None and model.data.plan is not None:
        codes, labels = model.data.explained.stratum_labels()
        if labels is not None:
            stratum = labels[pd.Series(codes).value_counts().index[:_STRATA]]
            note = "; the strata with the most events"
    table = model.baseline(stratum=stratum, level=level, **options)
    if "reference" in table:
        note += f"; at {table.reference.iloc[0]}"
    table.attrs["note"] = f"{percent(level)} band{note}"
    return table


def draw_baseline(model: Fit, table: pd.DataFrame, kind: str, ax: Axes) -> None:
    """Draw one of the `BASELINE_KINDS`."""
    strata = list(table.groupby("stratum", sort=False)) if "stratum" in table else [("", table)]
    clock = model.data.outcome.clock
    has_steps = table.attrs["has_steps"]
    step: Any = "post" if has_steps and kind == "cumulative" else None
    highest = table[kind].max()
    top = 1.05 * min(table[f"{kind}_high"].max(), 2 * highest) if highest > 0 else 1
    lines = []
    for i, (_, rows) in enumerate(strata):
        rows = rows.sort_values("time")
        x, name = time_axis(ax, rows.time, clock)
        colour = BLUE if len(strata) == 1 else f"C{i}"
        style: _Options = {"color": colour, "rasterized": len(rows) > _VECTOR_POINTS}
        high = rows[f"{kind}_high"].clip(upper=2 * top)  # or it cannot be drawn
        ax.fill_between(x, rows[f"{kind}_low"], high, step=step, alpha=0.2, lw=0, **style)
        lines += ax.plot(x, rows[kind], lw=1.2, drawstyle=step and "steps-post", **style)
    ax.set_ylim(0, top)
    if "stratum" in table:
        key(ax, 2, lines, [wrap(label, 22, 1) for label, _ in strata])
    title = "Cumulative"
    quantity = f"events of one {model.data.rows.member_name}"
    if kind == "hazard":
        title = "Smoothed" if has_steps else "Fitted"
        quantity += f" in one {time_unit(clock)}"
    dress(ax, f"{title} baseline hazard", name, quantity, table.attrs["note"])


def plot_decays(model: Fit, ax: Any) -> Any:
    """Draw one panel for each decay."""
    profile = model.decay_profile()
    axes = panels(ax, len(model.fitted_decays))
    for i, one in enumerate(axes):
        draw_profile(model, profile, i, one)
    return axes


def draw_profile(model: Fit, profile: pd.DataFrame, i: int, ax: Axes) -> None:
    """The vertical scale is linear near the top, and logarithmic below."""
    decay = model.decays().iloc[i]
    profile = profile[profile.statistic == decay.statistic]
    fall = profile.log_likelihood
    ax.plot(profile.value, fall, "o-", color=BLUE, ms=3, lw=1.3)
    ax.axhline(-(normal_quantile(0.95) ** 2) / 2, **LIMIT)
    ax.axvline(decay.estimate, color=GREY, lw=0.8)
    ax.set_yscale("symlog", linthresh=10)
    ax.set(xscale="log", ylim=(min(-5, 1.3 * fall.min()), max(fall.max(), 0) + 2))
    unit = time_unit(model.data.outcome.clock)
    name = f"rate, per {unit}" if decay.parameter == "rate" else f"half-life, in {unit}s"
    interval = f"95% interval {decay.conf_low:.3g} to {decay.conf_high:.3g}"
    note = f"{decay.estimate:.3g}; {'at the edge of the search' if decay.at_edge else interval}"
    dress(ax, decay.statistic, name, "log-likelihood minus its maximum", note)
