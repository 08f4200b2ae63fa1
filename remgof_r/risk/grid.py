"""The times that a log can record, if its times are rounded.

An event there sees only the history of earlier grid times. A model of rates must give the time at
risk the same history, so each moment stands at the grid time that ends its cell.
"""

from dataclasses import dataclass

import numpy as np

from remgof_r.arrays import Floats

_FEWEST_GAPS = 10  # short ones; so many are not multiples of one step by chance
_SHORT = 5.5  # steps
_UNEVEN = 0.12  # of a step: months, and days at a change of the clocks, differ by less
_ROUNDING = 1e-6  # of a step


def grid_step(times: Floats) -> float | None:
    """Return the step to which sorted times are rounded. None if they seem exact."""
    gaps = np.diff(times)
    gaps = gaps[gaps > 0]
    if len(gaps) < _FEWEST_GAPS:
        return None
    step = float(np.median(gaps[gaps < (1 + 2 * _UNEVEN) * gaps.min()]))
    steps = gaps[gaps < _SHORT * step] / step
    if len(steps) < _FEWEST_GAPS or np.abs(steps - steps.round()).max() > _UNEVEN:
        return None
    return step


@dataclass(frozen=True, eq=False)
class Grid:
    """The recorded times, and equal cells of about `step` between and beyond them."""

    times: Floats  # sorted and distinct
    step: float

    def up(self, moments: Floats) -> Floats:
        """Return the first grid time at or after each moment."""
        return self._cells(moments)[0]

    def before(self, moments: Floats) -> Floats:
        """Return the last grid time strictly before each moment."""
        end, width = self._cells(moments)
        return self.up(end - 1.5 * width)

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
