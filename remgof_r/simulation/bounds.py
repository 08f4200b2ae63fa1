"""Upper bounds of an effect during an interval of time, whatever events occur in it.

The user's functions can only be called, not analysed. So they are evaluated on a grid of times and
of values of the statistics, and each maximum is extrapolated between the points of the grid.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from remgof_r.arrays import Floats
from remgof_r.covariates.statistic import Statistic
from remgof_r.design.groups import period_numbers
from remgof_r.errors import FormulaError
from remgof_r.events.stream import Stream
from remgof_r.simulation.columns import Columns
from remgof_r.simulation.effects import Effect, Factor, product

_GRID_ROWS = 20_000
_MOST_GRID_ROWS = 40_000_000
_FEWEST_POINTS = 5
_MOST_TIMES = 1025
_MOST_VALUES = 129
_MOST_PERIODS = 10_000  # in one step of several thousand candidate events


@dataclass(frozen=True)
class ValueRange:
    """The range of a statistic's values so far. For a decay x, it is the range of -log(x)."""

    support: str
    low: float
    high: float

    @property
    def is_open(self) -> bool:
        """Whether the statistic has no upper limit that is known in advance."""
        return self.support in ("count", "open")

    def widened(self, values: Floats) -> ValueRange:
        """Return the range that also contains these values."""
        if self.support == "decay":
            least = values.min(where=values > 0, initial=1.0)
            return replace(self, high=max(self.high, -np.log(least)))
        if not self.is_open:
            return self
        return replace(self, low=values.min(initial=self.low), high=values.max(initial=self.high))

    def grid(self, points: int, padding: float) -> Floats:
        """Return a grid over the range, extended by the share `padding` of its length."""
        if self.support == "binary":
            return np.array([0.0, 1.0])
        if self.support == "decay":
            ages = np.exp(np.linspace(np.log(self.high * (1 + padding)), -8, points - 2))
            return np.concatenate([[0.0], np.exp(-ages), [1.0]])
        extra = padding * (self.high - self.low) if self.is_open else 0.0
        low = self.low - extra if self.low < 0 else max(self.low - extra, 0.0)
        return np.linspace(low, self.high + extra, points)


@dataclass(frozen=True)
class Box:
    """An interval of time, and the range of each statistic in it."""

    start: float
    end: float
    ranges: Mapping[Statistic, ValueRange]
    padding: float


def upper_bound(effect: Effect, columns: Columns, box: Box) -> Floats:
    """Return a table of upper bounds of an effect, in the shape that its factors need.

    A product is largest at one of the four combinations of its factors' lowest and highest values.
    """
    main, *by = (_on_grid(effect.label, factor, columns, box) for factor in effect.factors)
    if not by:
        return _maximum(*main)
    corners = [product(*pair) for pair in itertools.product(_extremes(*main), _extremes(*by[0]))]
    return filled(np.fmax.reduce(corners))


def filled(bounds: Floats) -> Floats:
    """Give dyads without a value the highest bound, so that they are drawn and cause an error."""
    known = bounds < np.inf
    if known.all():
        return bounds
    finite = bounds[np.isfinite(bounds)]
    return np.where(known, bounds, finite.max() if len(finite) else 0.0)


def _on_grid(label: str, factor: Factor, columns: Columns, box: Box) -> tuple[Floats, list[int]]:
    """Return a factor's values on a grid, and the numbers of the grid's continuous axes.

    There is one axis for each statistic, then the axes time, type, sender and receiver.
    """
    sender, receiver = columns.dyads(factor.shape)
    timed = "time" in factor.columns
    typed = "type" in factor.columns
    continuous = len([s for s in factor.statistics if s.support != "binary"]) + (1 if timed else 0)
    points = max(int((_GRID_ROWS / len(sender)) ** (1 / max(continuous, 1))) | 1, _FEWEST_POINTS)
    axes: list[np.ndarray] = [
        box.ranges[s].grid(min(points, _MOST_VALUES), box.padding) for s in factor.statistics
    ]
    axes.append(np.linspace(box.start, box.end, min(points, _MOST_TIMES) if timed else 1))
    smooth = [i for i, axis in enumerate(axes) if len(axis) > 2]
    if factor.every is not None:  # one time in each period gives the exact bound
        axes[-1] = _period_middles(label, factor.every, box)
        smooth = [i for i in smooth if i < len(axes) - 1]
    axes.append(np.arange(len(columns.types) if typed else 1))
    shape = (*map(len, axes), *factor.shape)
    if prod(shape) > _MOST_GRID_ROWS:
        raise FormulaError(
            f"{label} has too many inputs for its largest value to be found. "
            "Split it into several terms, or give max_hazard=."
        )
    grids = np.meshgrid(*axes, np.arange(len(sender)), indexing="ij", copy=False)
    *values, time, kind, member = (grid.ravel() for grid in grids)
    stream = Stream(sender[member], receiver[member], time, member, kind)
    rows = columns.scope(factor.columns, stream, dict(zip(factor.statistics, values, strict=True)))
    return factor.evaluate(rows).reshape(shape), smooth


def _period_middles(label: str, every: float, box: Box) -> Floats:
    first, last = period_numbers(np.array([box.start, box.end]), every)
    if last - first > _MOST_PERIODS:
        raise FormulaError(
            f"{label} has over {_MOST_PERIODS:,} periods between the times {box.start:.6g} and "
            f"{box.end:.6g}, most of them without an event. Give a longer period."
        )
    return (np.arange(first, last + 1) + 0.5) * every


def _maximum(values: Floats, smooth: list[int]) -> Floats:
    """Bound the values from above, by extending the line through each two neighbouring points.

    The bound is valid if the function is concave around its maxima.
    """
    # A grid holds combinations that no history can produce, so missing values are ignored.
    finite = np.where(np.isfinite(values), values, np.nan)
    grid = tuple(range(values.ndim - 2))
    bound = top = np.fmax.reduce(finite, axis=grid)
    for axis in smooth:
        line = np.moveaxis(finite, axis, 0)
        slope = np.diff(line, axis=0)
        from_left = line[1:-1] + np.maximum(slope[:-1], 0)
        from_right = line[1:-1] - np.minimum(slope[1:], 0)
        caps = [from_right[:1], np.minimum(from_left[:-1], from_right[1:]), from_left[-1:]]
        cap = np.fmax.reduce(np.concatenate(caps), axis=grid)
        bound = bound + np.fmax(cap - top, 0)
    return np.where((values == -np.inf).all(axis=grid), -np.inf, filled(bound))


def _extremes(values: Floats, smooth: list[int]) -> tuple[Floats, Floats]:
    low = -_maximum(-values, smooth)
    # Extrapolation must not turn a factor that is never negative into one that is.
    signed = (values < 0).any(axis=tuple(range(values.ndim - 2)))
    return np.where(signed, low, np.maximum(low, 0.0)), _maximum(values, smooth)
