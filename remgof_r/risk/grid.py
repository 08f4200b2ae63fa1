"""The times that a log can record, if its times are rounded.

An event there sees only the history of earlier grid times. A model of rates must give the time at
risk the same history, so each moment stands at the grid time that ends its cell.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from remgof_r.arrays import Bools, Floats

_FEWEST_GAPS = 10  # short ones; so many are not multiples of one step by chance
_CROWDED = 10  # events for each distinct time, which show a grid with fewer gaps too
_SHORT = 5.5  # steps
_UNEVEN = 0.12  # of a step: months, and days at a change of the clocks, differ by less
_STRAY = 0.1  # the share of the short gaps that times beside the grid may cause
_ROUNDING = 1e-6  # of a step


def grid_step(times: Floats) -> float | None:
    """Return the step to which sorted times are rounded. None if they seem exact."""
    gaps = np.diff(times)
    gaps = gaps[gaps > 0]
    fewest = 1 if len(times) >= _CROWDED * (len(gaps) + 1) else _FEWEST_GAPS
    if len(gaps) < fewest:
        return None
    for usual in np.quantile(gaps, [_STRAY, 0], method="lower"):
        step = float(np.median(gaps[np.abs(gaps / usual - 1) < 2 * _UNEVEN]))
        steps = gaps[gaps < _SHORT * step] / step
        if len(steps) >= fewest and _is_broken(steps).mean() <= _STRAY:
            return step
    return None


def _is_broken(steps: Floats) -> Bools:
    """Mark the gaps that are no whole number of steps."""
    return np.asarray(np.abs(steps - steps.round().clip(1)) > _UNEVEN)


@dataclass(frozen=True, eq=False)
class Grid:
    """The recorded times, and equal cells of about `step` between and beyond them."""

    times: Floats  # sorted and distinct
    step: float

    @classmethod
    def of(cls, times: Floats, step: float) -> Self:
        """Leave out the times that lie beside the grid, so that they divide no cell."""
        times = np.unique(times)
        steps = np.diff(times) / step
        is_stray = np.zeros(len(times), dtype=bool)
        is_near = np.minimum(steps[:-1], steps[1:]) < 1
        is_stray[1:-1] = is_near & _is_broken(steps[:-1]) & _is_broken(steps[1:])
        return cls(times[~is_stray], step)

    def up(self, moments: Floats) -> Floats:
        """Return the first grid time at or after each moment."""
        return self._cells(moments)[0]

    def before(self, moments: Floats) -> Floats:
        """Return the last grid time strictly before each moment."""
        end, width = self._cells(moments)
        return self.up(end - 1.01 * width)

    def after(self, moments: Floats) -> Floats:
        """Return the first grid time strictly after each moment."""
        return self.up(moments + 4 * _ROUNDING * self.step)

    def down(self, moments: Floats) -> Floats:
        """Return the last grid time at or before each moment."""
        return self.before(moments + 4 * _ROUNDING * self.step)

    def _cells(self, moments: Floats) -> tuple[Floats, Floats]:
        """Count back from the next recorded time, so that this is returned without any error."""
        moments = moments - _ROUNDING * self.step
        following = np.searchsorted(self.times, moments)
        gap = np.concatenate([[self.step], np.diff(self.times), [self.step]])[following]
        width = gap / np.maximum(np.round(gap / self.step), 1)
        anchor = self.times.take(following, mode="clip")
        return anchor - np.floor((anchor - moments) / width) * width, width
