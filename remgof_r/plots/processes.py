"""Residual processes with their critical lines."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from remgof_r.arrays import Floats, Ints
from remgof_r.diagnostics.process import Process, check_alpha
from remgof_r.display import stated_p
from remgof_r.events.clock import Clock
from remgof_r.plots.panels import BLUE, GREY, PALE, RED, date_axis, dress, key, panels

_SEGMENTS = 1000  # a long path is cut into so many; each is drawn by its ends and extremes


def plot_processes(
    chosen: Process | Sequence[Process], clock: Clock | None, ax: Any, alpha: float
) -> Any:
    """Draw one process on one Axes, or a list of them on an array."""
    processes = [chosen] if isinstance(chosen, Process) else chosen
    check_alpha(alpha)
    axes = panels(ax, len(processes))
    for one, process in zip(axes, processes, strict=True):
        kept = thin(process.place, process.value)
        x = process.place[kept]
        if clock is not None:
            x = date_axis(one, clock.dates(x))
        _paths(one, process, x, kept, alpha)
        signed = process.dimension == 1
        quantity = "cumulated residual" if signed else f"squared norm, {process.dimension:,} dim."
        note = f"{_outcome(process, alpha)}; peak at {peak_moment(process, clock)}"
        dress(one, process.label, "time" if clock is None else "date", quantity, note)
        key(one, 3)
    return axes[0] if isinstance(chosen, Process) else axes


def peak_moment(process: Process, clock: Clock | None) -> str:
    """When the peak is: a date, with the time of day if the log is short, or else a number."""
    peak = process.peak_time(clock)
    if clock is None:
        return f"time {peak:.{4 if abs(peak) < 1000 else 10}g}"
    first, last = clock.dates(process.place[[0, -1]])
    return format(peak, "%Y-%m-%d %H:%M" if (last - first).days <= 10 else "%Y-%m-%d")


def plot_shape(process: Process, ax: Any, alpha: float) -> Any:
    """Draw residuals cumulated over a covariate, and shade where a rejected shape is wrong."""
    check_alpha(alpha)
    (one,) = panels(ax, 1)
    x = process.place
    name = "value of the covariate"
    if _is_crowded(x):
        x = np.arange(len(x), dtype=float)
        name = "value, spaced by rank"
        ticks = np.linspace(0, len(x) - 1, 5).round().astype(int)
        one.set_xticks(ticks, [f"{value:.3g}" for value in process.place[ticks]])
    _paths(one, process, x, np.arange(len(x)), alpha, "steps-post" if len(x) <= 30 else "default")
    # The first value is itself a step from zero, often a large one: all rows with "no such event".
    one.plot([x[0], x[0]], [0, process.value[0]], color="k", linewidth=1.3)
    named = set()
    for first, last, rises in misfits(process, alpha):
        first, last = x[np.searchsorted(process.place, [first, last])]
        label = "hazard too low" if rises else "hazard too high"
        style = {"color": RED if rises else BLUE, "alpha": 0.13, "zorder": 0}
        width = 6 if last - first < 0.01 * (x[-1] - x[0]) else 0  # so that one value shows too
        one.axvspan(first, last, linewidth=width, label=None if label in named else label, **style)
        named.add(label)
    note = f"{_outcome(process, alpha)}; peak at {process.place[process.peak]:.4g}"
    dress(one, f"Shape of {process.label}", name, "cumulated residual", note)
    key(one, 3)
    return one


def misfits(process: Process, alpha: float) -> list[tuple[float, float, bool]]:
    """The ranges over which a rejected shape's path rises or falls by more than the critical value.

    Each has its two ends, and whether the path rises: then the model's hazard is too low.
    """
    if process.p_value > alpha:
        return []
    path = np.append(0.0, process.value)
    critical = process.critical_value(alpha)
    ranges: list[tuple[int, int]] = []
    pending = [(0, len(path))]
    while pending:
        start, stop = pending.pop()
        piece = path[start:stop]
        if np.ptp(piece) > critical:
            # The largest rise and the largest fall, unless one contains a large opposite change.
            first, last = sorted((start + int(piece.argmin()), start + int(piece.argmax())))
            along = path[first : last + 1] * np.sign(path[last] - path[first])
            reversal = np.maximum.accumulate(along) - along
            if reversal.max() > critical:
                bottom = int(reversal.argmax())
                top = first + int(along[:bottom].argmax())
                pending += [(first, top + 1), (top, first + bottom + 1), (first + bottom, last + 1)]
            else:
                ranges.append((first, last))
            pending += [(start, first + 1), (last, stop)]
    x = process.place
    return [
        (x[first], x[last - 1], bool(path[last] > path[first])) for first, last in sorted(ranges)
    ]


def thin(place: Floats, value: Floats) -> Ints:
    """The positions of the points to draw: the same picture, peak included, from a few thousand."""
    if len(value) <= 4 * _SEGMENTS:
        return np.arange(len(value))
    edges = np.searchsorted(place, np.linspace(place[0], place[-1], _SEGMENTS, endpoint=False))
    starts = np.unique(edges)
    kept = [np.abs(value).argmax()]
    for start, piece in zip(starts, np.split(value, starts[1:]), strict=True):
        kept += [start, start + piece.argmin(), start + piece.argmax(), start + len(piece) - 1]
    return np.unique(kept)


def _paths(
    ax: Axes, process: Process, x: Any, kept: Ints, alpha: float, style: str = "default"
) -> None:
    value = process.value[kept]
    critical = process.critical_value(alpha)
    ax.plot(x, value, color="k", linewidth=1.3, zorder=3, label="observed", drawstyle=style)
    if process.null_paths is not None:
        paths = process.null_paths[kept]
        lines = ax.plot(x, paths, color=PALE, linewidth=0.6, alpha=0.7, zorder=1, drawstyle=style)
        lines[0].set_label("null paths")
    if np.isfinite(critical):
        ax.axhline(critical, color=RED, ls="--", lw=1, label=f"{alpha * 100:g}% critical line")
        if process.dimension == 1:
            ax.axhline(-critical, color=RED, ls="--", lw=1)
    ax.axhline(0, color=GREY, linewidth=0.6, zorder=2)
    peak = int(np.searchsorted(kept, process.peak))
    colour = RED if process.p_value <= alpha else BLUE
    ax.plot(x[peak], value[peak], "o", color=colour, markersize=6, mec="w", zorder=4)
    ax.margins(x=0.02, y=0.07)


def _is_crowded(values: Floats) -> bool:
    """Whether a third of the values lie in a fiftieth of their range, as decayed ones often do."""
    third = len(values) // 3
    return third >= 3 and bool((values[third:] - values[:-third]).min() < np.ptp(values) / 50)


def _outcome(process: Process, alpha: float) -> str:
    return (
        f"{stated_p(process.p_value)}, {'not rejected' if process.p_value > alpha else 'rejected'}"
    )
