"""The plots of the tests: residual processes, sizes of misfit, draws of controls, and repairs."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from remgof_r.arrays import Floats, Ints
from remgof_r.diagnostics.misfit import Misfit
from remgof_r.diagnostics.process import Process, check_alpha
from remgof_r.display import stated_p
from remgof_r.events.clock import Clock
from remgof_r.plots.panels import (
    BLUE,
    GREY,
    LIMIT,
    PALE,
    PANEL,
    RED,
    SMALL,
    draw_band,
    dress,
    key,
    name_rows,
    panels,
    percent,
    time_axis,
)
from remgof_r.search.stability import Stability
from remgof_r.uncertainty.errors import normal_quantile

_SEGMENTS = 1000  # a long path is cut into so many; each is drawn by its ends and extremes
_FLOOR = 1e-8  # smaller p-values are drawn here, to leave room for those near alpha


def plot_processes(processes: list[Process], clock: Clock | None, ax: Any, alpha: float) -> Any:
    """Draw processes over time on an array of axes."""
    check_alpha(alpha)
    axes = panels(ax, len(processes))
    for one, process in zip(axes, processes, strict=True):
        kept = thin(process.place, process.value)
        x, name = time_axis(one, process.place[kept], clock)
        outcome = _paths(one, process, x, kept, alpha)
        signed = process.dimension == 1
        quantity = "cumulated residual" if signed else f"squared norm, {process.dimension:,} dim."
        note = f"{outcome}; peak at {peak_moment(process, clock)}"
        dress(one, process.label, name, quantity, note)
        key(one, 3)
    return axes


def peak_moment(process: Process, clock: Clock | None) -> str:
    """When the peak is: a date, with the time of day if the log is short, or else a number."""
    peak = process.peak_time(clock)
    if clock is None or clock.is_relative:
        return f"time {peak:.{4 if abs(peak) < 1000 else 10}g}"
    first, last = clock.dates(process.place[[0, -1]])
    return format(peak, "%Y-%m-%d %H:%M" if (last - first).days <= 10 else "%Y-%m-%d")


def plot_shape(process: Process, ax: Any, alpha: float) -> Any:
    """Draw residuals cumulated over a covariate, and shade where a rejected shape is wrong."""
    check_alpha(alpha)
    [ax] = panels(ax, 1)
    x, name = _value_axis(ax, process.place)
    style = "steps-post" if len(x) <= 30 else "default"
    outcome = _paths(ax, process, x, np.arange(len(x)), alpha, style)
    # The first value is itself a step from zero, often a large one: all rows with "no such event".
    ax.vlines(x[0], 0, process.value[0], color="k", lw=1.3)
    labels = {True: "hazard too low", False: "hazard too high"}  # each enters the legend once
    for *ends, rises in wrong_ranges(process, alpha):
        first, last = x[np.searchsorted(process.place, ends)]
        width = 6 if last - first < 0.01 * np.ptp(x) else 0  # so that one value shows too
        colour = RED if rises else BLUE
        ax.axvspan(first, last, color=colour, alpha=0.13, lw=width, label=labels.pop(rises, None))
    note = f"{outcome}; peak at {process.place[process.peak]:.4g}"
    dress(ax, f"Shape of {process.label}", name, "cumulated residual", note)
    key(ax, 3)
    return ax


def wrong_ranges(process: Process, alpha: float) -> Iterator[tuple[float, float, bool]]:
    """The ranges over which a rejected shape's path rises or falls by more than the critical value.

    Each has its two ends, and whether the path rises: then the model's hazard is too low.
    """
    if process.p_value <= alpha:
        path = np.append(0.0, process.value)
        for first, last in _swings(path, 0, len(path) - 1, process.critical_value(alpha)):
            yield process.place[first], process.place[last - 1], bool(path[last] > path[first])


def _swings(path: Floats, start: int, end: int, height: float) -> Iterator[tuple[int, int]]:
    """Yield in order the rises and the falls between two positions that exceed this height."""
    piece = path[start : end + 1]
    if np.ptp(piece) <= height:
        return
    first, last = sorted([start + int(piece.argmin()), start + int(piece.argmax())])
    along = path[first : last + 1] * np.sign(path[last] - path[first])
    reversal = np.maximum.accumulate(along) - along
    yield from _swings(path, start, first, height)
    if reversal.max() > height:  # the largest swing contains a large opposite one
        bottom = reversal.argmax()
        for ends in pairwise([first, first + along[:bottom].argmax(), first + bottom, last]):
            yield from _swings(path, *ends, height)
    else:
        yield first, last
    yield from _swings(path, last, end, height)


def thin(place: Floats, value: Floats) -> Ints:
    """The positions of the points to draw: the same picture, peak included, from a few thousand."""
    if len(value) <= 4 * _SEGMENTS:
        return np.arange(len(value))
    edges = np.searchsorted(place, np.linspace(place[0], place[-1], _SEGMENTS, endpoint=False))
    kept = []
    for start, stop in pairwise(np.union1d(edges, len(value))):
        piece = value[start:stop]
        kept += [start, start + piece.argmin(), start + piece.argmax(), stop - 1]
    return np.unique(kept)


def _paths(
    ax: Axes, process: Process, x: Any, kept: Ints, alpha: float, style: str = "default"
) -> str:
    """Draw the `kept` points of a process beside its null. Return the test's outcome in words."""
    value = process.value[kept]
    critical = process.critical_value(alpha)
    ax.plot(x, value, color="k", lw=1.3, zorder=3, label="observed", drawstyle=style)
    if process.null_paths is not None:
        paths = process.null_paths[kept]
        lines = ax.plot(x, paths, color=PALE, lw=0.6, alpha=0.7, zorder=1, drawstyle=style)
        lines[0].set_label("null paths")
    if np.isfinite(critical):  # with too few replicates, the test cannot reject
        ax.axhline(critical, label=f"{percent(alpha)} critical line", **LIMIT)
        if process.dimension == 1:
            ax.axhline(-critical, **LIMIT)
    ax.axhline(0, color=GREY, lw=0.6)
    peak = np.abs(value).argmax()
    rejects = process.p_value <= alpha
    ax.plot(x[peak], value[peak], "o", color=RED if rejects else BLUE, mec="w", zorder=4)
    ax.margins(x=0.02, y=0.07)
    return stated_p(process.p_value) + (", rejected" if rejects else ", not rejected")


def _value_axis(ax: Axes, values: Floats) -> tuple[Any, str]:
    """Return where to draw a covariate's sorted values, and the name of the axis.

    If a third of them lie in a fiftieth of their range, as decayed ones often do, use their ranks.
    """
    third = len(values) // 3
    if third >= 2 and np.min(values[third:] - values[:-third]) < np.ptp(values) / 50:
        ticks = np.linspace(0, len(values) - 1, 5).round().astype(int)
        ax.set_xticks(ticks, [f"{value:.3g}" for value in values[ticks]])
        return np.arange(len(values)), "value, spaced by rank"
    return values, "value of the covariate"


def plot_sizes(sizes: Misfit, rows: list[Any], ax: Any) -> Any:
    """Draw the effect of some rows of `Misfit.tidy`, as fitted and as the residuals suggest it."""
    axes = panels(ax, len(rows))
    for one, row in zip(axes, rows, strict=True):
        curve = sizes.effect(row.term, over=row.over)
        if row.over == "time":
            x, name = time_axis(one, curve.x, sizes.clock)
            quantity = row.unit if row.unit == "coefficient" else "standard deviation of the effect"
        else:
            x, name = _value_axis(one, curve.x.to_numpy())
            quantity = "effect on the log hazard"
        draw_band(one, x, curve, marker="o", ms=3, label="from the residuals")
        one.plot(x, curve.fitted, "--", color=GREY, lw=1.2, label="fitted")
        note = f"off by {row.size:.2g}, of {row.effect:.2g}: {row.verdict}; 95% band"
        dress(one, row.term, name, quantity, note)
        key(one, 2)
    return axes


def plot_stability(stability: Stability, ax: Any, alpha: float) -> Any:
    """Draw the p-values and the estimates on an array of two axes, or the first on one Axes."""
    check_alpha(alpha)
    if isinstance(ax, Axes):
        _draw_p_values(stability.p_values, alpha, ax)
        return ax
    axes = panels(ax, 2, stability_height(stability))
    _draw_p_values(stability.p_values, alpha, axes[0])
    draw_estimates(stability, axes[1])
    return axes


def stability_height(stability: Stability) -> float:
    """Return the height of both its panels."""
    return _height(max(stability.p_values.shape[1], len(stability.estimates())))


def _height(rows: int) -> float:
    """The inches that give every row room for its label."""
    return max(PANEL[1], 1.2 + 0.36 * rows)


def _draw_p_values(table: pd.DataFrame, alpha: float, ax: Axes) -> None:
    floor = min(_FLOOR, alpha / 10)
    for row, values in enumerate(table.to_numpy().T):
        rejects = values <= alpha
        note = f"{rejects.sum()}/{len(values)}"
        _dots(ax, row, values.clip(floor), np.where(rejects, RED, BLUE), note)
    least = table.min(axis=None)
    ax.axvline(alpha, **LIMIT)
    ax.axhline(table.shape[1] - 1.5, color=PALE, lw=0.8)  # above the omnibus test
    ax.set(xscale="log", xlim=(min(max(least, floor), alpha / 5) / 2, 1.4))
    name_rows(ax, table.columns, 22)
    name = f"p-value (cut off at {floor:g})" if least < floor else "p-value"
    dress(ax, "Tests over draws", name, "", f"margin: draws that reject at {percent(alpha)}")


def draw_estimates(stability: Stability, ax: Axes) -> None:
    """Draw each draw's estimates; for a linear term, beside the interval of a single fit."""
    groups = stability.by_draw.groupby(["term", "quantity"], sort=False)
    names = []
    note = "±: standard deviation"
    for row, ((term, quantity), draws) in enumerate(groups):
        if quantity == "estimate":
            note = "±: standard deviation; grey: one fit's 95% interval"
            half = normal_quantile(0.95) * draws.std_error.mean()
            ax.barh(row, 2 * half, 0.6, draws.value.mean() - half, color=PALE, alpha=0.6)
        _dots(ax, row, draws.value, BLUE, f"±{draws.value.std():.2g}")
        names.append(term if quantity == "estimate" else f"{quantity} of {term}")
    ax.use_sticky_edges = False
    name_rows(ax, names, 22)
    dress(ax, "Estimates over draws", "value", "", note)


def _dots(ax: Axes, row: int, values: Floats, colours: Any, note: str) -> None:
    """Draw a row of values, with offsets that keep equal ones apart, and a note in the margin."""
    offsets = np.linspace(-0.22, 0.22, len(values))
    ax.scatter(values, row + offsets, s=14, c=colours, alpha=0.7, lw=0)
    ax.text(1.02, row, note, transform=ax.get_yaxis_transform(), va="center", size=SMALL, c=GREY)


def plot_repairs(steps: pd.DataFrame, ax: Any) -> Any:
    """Draw the gain of each repair that was tried on the held-out events."""
    steps = steps.dropna(subset="gain")
    [one] = panels(ax, 1, _height(len(steps)))
    if ax is None:
        one.figure.set_figwidth(8.5)  # for the long labels
    colours = np.where(steps.kept, BLUE, PALE)
    one.barh(
        range(len(steps)), steps.gain, 0.6, xerr=2 * steps.gain_error, color=colours, ecolor=GREY
    )
    one.axvline(0, color=GREY, lw=0.8)
    name_rows(one, [text.rpartition(" -> ")[2] for text in steps.repair] or ["no repair"], 46)
    note = "blue: kept; lines: two standard errors"
    dress(one, "Repairs, in order", "gain in log-likelihood for each held-out event", "", note)
    return one
