"""How high an effect can get during a stretch of time, whatever events occur in it.

The user's functions are opaque, so they are tried on a grid of times and of the values that the
statistics can take, and each peak is extrapolated between the points of the grid.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from remgof_r.arrays import Floats
from remgof_r.covariates.statistics import Statistic
from remgof_r.errors import FormulaError
from remgof_r.events.stream import Stream
from remgof_r.simulation.effects import Effect, Factor, product
from remgof_r.simulation.rows import DYAD, RECEIVER, SENDER, Columns, Rows

_GRID_ROWS, _MOST_GRID_ROWS = 20_000, 40_000_000
_FEWEST_POINTS, _MOST_TIMES, _MOST_VALUES = 5, 1025, 129


@dataclass(frozen=True)
class Reach:
    """The values that a statistic has been seen to take; of a decay, its -log."""

    support: str
    low: float = 0.0
    high: float = 0.0

    @classmethod
    def at_first(cls, statistic: Statistic) -> Reach:
        """Start from what needs no looking."""
        return cls(statistic.support, high={"open": 0.0, "decay": 8.0}.get(statistic.support, 1.0))

    @property
    def is_open(self) -> bool:
        """Whether only the events can tell how far the statistic goes."""
        return self.support in ("count", "open")

    def widened(self, values: Floats) -> Reach:
        """Take in more values."""
        if self.support == "decay":
            least = values.min(where=values > 0, initial=1.0)
            return replace(self, high=max(self.high, -np.log(least)))
        if not self.is_open:
            return self
        return replace(self, low=values.min(initial=self.low), high=values.max(initial=self.high))

    def grid(self, points: int, padding: float) -> Floats:
        """Spread points over the values, and a share `padding` beyond them."""
        if self.support == "binary":
            return np.array([0.0, 1.0])
        if self.support == "decay":
            ages = np.exp(np.linspace(np.log(self.high * (1 + padding)), -8, points - 2))
            return np.concatenate([[0.0], np.exp(-ages), [1.0]])
        room = padding * (self.high - self.low) * self.is_open
        low = self.low - room if self.low < 0 else max(self.low - room, 0.0)
        return np.linspace(low, self.high + room, points)


@dataclass(frozen=True)
class Box:
    """A stretch of time, and how far the statistics may go in it."""

    start: float
    end: float
    reach: Mapping[Statistic, Reach]
    padding: float


def highest(effect: Effect, columns: Columns, box: Box) -> tuple[int, Floats]:
    """Return what the effect varies with, and an upper bound for each member of that unit."""
    unit, main = _on_grid(effect.label, effect.main, columns, box)
    if effect.by is None:
        return unit, _peak(*main)
    by_unit, by = _on_grid(effect.label, effect.by, columns, box)
    joint = unit | by_unit
    corners = [
        product(_spread(one, unit, joint, columns.n), _spread(two, by_unit, joint, columns.n))
        for one in _ends(*main)
        for two in _ends(*by)
    ]
    return joint, filled(np.fmax.reduce(corners))


def filled(bounds: Floats) -> Floats:
    """Give dyads without a value the highest bound, so that they are tried, and reported."""
    known = bounds < np.inf
    if known.all():
        return bounds
    finite = bounds[np.isfinite(bounds)]
    return np.where(known, bounds, finite.max() if len(finite) else 0.0)


def _on_grid(
    label: str, factor: Factor, columns: Columns, box: Box
) -> tuple[int, tuple[Floats, list[int]]]:
    """Evaluate with one axis for each input and a last for the unit; say which are continuous."""
    unit = factor.unit
    sender, receiver = columns.members(unit)
    timed, typed = "time" in factor.columns, "type" in factor.columns
    continuous = timed + sum(s.support != "binary" for s in factor.statistics)
    points = max(int((_GRID_ROWS / len(sender)) ** (1 / max(continuous, 1))) | 1, _FEWEST_POINTS)
    axes: list[np.ndarray] = [
        box.reach[s].grid(min(points, _MOST_VALUES), box.padding) for s in factor.statistics
    ]
    axes.append(np.linspace(box.start, box.end, min(points, _MOST_TIMES) if timed else 1))
    smooth = [i for i, axis in enumerate(axes) if len(axis) > 2]
    axes.append(np.arange(len(columns.types) if typed else 1))
    shape = (*map(len, axes), len(sender))
    if prod(shape) > _MOST_GRID_ROWS:
        raise FormulaError(
            f"{label} has too many inputs for its largest value to be found. "
            "Split it into several terms, or give max_hazard=."
        )
    *values, time, kind, member = (
        axis.ravel() for axis in np.meshgrid(*axes, np.arange(len(sender)), indexing="ij")
    )
    stream = Stream(sender[member], receiver[member], time, member, kind)
    rows = Rows(columns, stream, dict(zip(factor.statistics, values, strict=True)))
    return unit, (factor.evaluate(rows).reshape(shape), smooth)


def _peak(values: Floats, smooth: list[int]) -> Floats:
    """Bound the values from above, exactly so if they are concave around their peaks."""
    # A grid holds combinations that no history can produce, so what has no value is passed over.
    finite = np.where(np.isfinite(values), values, np.nan)
    members = values.shape[-1]
    top = np.fmax.reduce(finite.reshape(-1, members))
    bound = top
    for axis in smooth:
        line = np.moveaxis(finite, axis, 0)
        slope = np.diff(line, axis=0)
        from_left = line[1:-1] + np.maximum(slope[:-1], 0)
        from_right = line[1:-1] - np.minimum(slope[1:], 0)
        caps = [from_right[:1], np.minimum(from_left[:-1], from_right[1:]), from_left[-1:]]
        cap = np.fmax.reduce(np.concatenate(caps).reshape(-1, members))
        bound = bound + np.fmax(cap - top, 0)
    never = (values == -np.inf).reshape(-1, members).all(axis=0)
    return np.where(never, -np.inf, filled(bound))


def _ends(values: Floats, smooth: list[int]) -> tuple[Floats, Floats]:
    low = -_peak(-values, smooth)
    # Extrapolation must not turn a factor that is never negative into one that is.
    signed = (values < 0).reshape(-1, values.shape[-1]).any(axis=0)
    return np.where(signed, low, np.maximum(low, 0.0)), _peak(values, smooth)


def _spread(table: Floats, unit: int, wider: int, n: int) -> Floats:
    if wider != DYAD or unit not in (SENDER, RECEIVER):
        return table
    return np.repeat(table, n) if unit == SENDER else np.tile(table, n)
