"""Matrices of counts, for hyperevents among few actors.

They give the values of the general machines, except for rounding, and are several times faster.
A half-life needs one exponential for each instant, and none for each count:

An event at the time t is stored with the weight w exp(rate (t - origin)). At the time `now`, a
count is the stored sum times exp(-rate (now - origin)). The origin moves on before sums overflow.
"""

from math import exp, inf
from typing import NamedTuple

import numpy as np

from remgof_r.arrays import Floats, Ints
from remgof_r.compiled import helper
from remgof_r.covariates.statistics.rule import Rule
from remgof_r.events.stream import History

_FEW_ACTORS = 512  # for so many, the matrices stay in the processor's cache
_LARGEST_EXPONENT = 128.0  # a product of two stored weights is then far from overflow
_CELLS_AN_EVENT = 1000  # to multiply when the origin moves; a very short half-life needs more


class StoredSums(NamedTuple):
    """A matrix of stored sums."""

    values: Floats
    origin: Floats  # one number; minus infinity before the first event
    rate: float

    @classmethod
    def zeros(cls, rows: int, columns: int, rate: float) -> "StoredSums":
        """Return counts without any event."""
        return cls(np.zeros((rows, columns)), np.full(1, -inf), float(rate))


def is_dense(rule: Rule, history: History) -> bool:
    """Whether to keep counts in a matrix. An event could not leave it at the end of a window."""
    is_sum = rule.is_plain_count and rule.window == inf and not rule.distinct
    if not (is_sum and history.n_actors <= _FEW_ACTORS and history.has_sets):
        return False
    time = history.events.time
    moves = min(rule.rate * (time[-1] - time[0]) / _LARGEST_EXPONENT, len(time))
    return bool(moves * history.n_actors**2 <= _CELLS_AN_EVENT * len(time))


@helper
def stored_weight(counts: StoredSums, weight: float, time: float) -> float:
    """Return what to add for an event. It must not be earlier than the last one."""
    if counts.origin[0] == -inf:
        counts.origin[0] = time
    if counts.rate * (time - counts.origin[0]) > _LARGEST_EXPONENT:
        factor = scale_at(counts, time)
        values = counts.values
        for row in range(values.shape[0]):
            for column in range(values.shape[1]):
                values[row, column] *= factor
        counts.origin[0] = time
    return weight / scale_at(counts, time)


@helper
def scale_at(counts: StoredSums, now: float) -> float:
    """Return the factor from stored sums to counts."""
    return exp(-counts.rate * (now - counts.origin[0])) if counts.origin[0] > -inf else 0.0


@helper
def end_of_instant(times: Floats, ticks: Ints, first: int) -> int:
    """Return the first later query with another time or tick, or the number of queries."""
    time = times[first]
    tick = ticks[first]
    for row in range(np.uint64(first + 1), np.uint64(len(times))):
        if (times[row] != time) | (ticks[row] != tick):
            return int(np.int64(row))
    return len(times)
