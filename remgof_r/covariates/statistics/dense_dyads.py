"""The counts of dyads and of two-paths, from a matrix of the counts of all dyads."""

from typing import NamedTuple

import numpy as np

from remgof_r.arrays import Bools, Floats, Ints
from remgof_r.compiled import Array, helper, kernel, kernel_input
from remgof_r.covariates.statistics.dense_sums import (
    StoredSums,
    end_of_instant,
    scale_at,
    stored_weight,
)
from remgof_r.covariates.statistics.paths import both_legs
from remgof_r.covariates.statistics.rule import DYAD, IN, OUT, PRODUCT, Rule
from remgof_r.events.stream import Stream, weights_of

_ACTORS_AT_ONCE = 8  # a pass along a row handles so many in the time of one that is looked up


class Matrix(NamedTuple):
    """Each actor has a row for its receivers and one for its senders, as in a `Graph`."""

    counts: StoredSums
    is_linked: Bools
    partners: Array  # row i has its linked columns in partners[i, :degrees[i]]
    degrees: Ints
    sums: Floats  # work space, one for each actor
    in_offset: int


class DyadMatrix:
    """A `Follower` for a rule that `is_dense`. No weight may be negative: 0 stands for no leg."""

    def __init__(self, rule: Rule, n_actors: int, in_offset: int) -> None:
        shape = (n_actors + in_offset, n_actors)
        self._rule = rule
        links = np.zeros(shape, bool), np.empty(shape, np.uint32), np.zeros(shape[0], np.int64)
        counts = StoredSums.zeros(*shape, rule.rate)
        self._matrix = Matrix(counts, *links, np.empty(n_actors), in_offset)

    def advance(self, events: Stream, queries: Stream) -> Floats:
        """See `Follower`."""
        out = np.empty(len(queries.time))
        new = _Dyads.of(events)
        _sweep(self._matrix, self._rule, new, weights_of(events), _Dyads.of(queries), out)
        return out


class _Dyads(NamedTuple):
    sender: Array  # unsigned, so that Numba does not test it for a negative index
    receiver: Array
    time: Floats
    tick: Ints

    @classmethod
    def of(cls, stream: Stream) -> "_Dyads":
        sender, receiver = (
            kernel_input(x, np.int32).view(np.uint32) for x in (stream.sender, stream.receiver)
        )
        times = kernel_input(stream.time), kernel_input(stream.tick, np.int64)
        return cls(sender, receiver, *times)


@helper
def _add(matrix: Matrix, row: int, column: int, weight: float) -> None:
    matrix.counts.values[row, column] += weight
    if not matrix.is_linked[row, column]:
        matrix.is_linked[row, column] = True
        matrix.partners[row, matrix.degrees[row]] = column
        matrix.degrees[row] += 1


@helper
def _two_paths(matrix: Matrix, rule: Rule, sender: int, receivers: Ints, out: Floats) -> None:
    """Sum over the third actors. Both ways add the same numbers in the same order."""
    values = matrix.counts.values
    sums = matrix.sums
    near, far = (rule.second, rule.first) if rule.reverse else (rule.first, rule.second)
    row = sender + near * matrix.in_offset
    thirds = matrix.partners[row, : matrix.degrees[row]]
    if len(receivers) * _ACTORS_AT_ONCE < len(sums):
        for i in range(len(receivers)):
            other = values[receivers[i] + far * matrix.in_offset]
            total = 0.0
            for third in thirds:
                total += both_legs(values[row, third], other[third], rule)
            out[i] = total
        return
    sums[:] = 0.0
    for third in thirds:
        first = values[row, third]
        onward = values[third + (1 - far) * matrix.in_offset]
        for actor in range(len(sums)):
            sums[actor] += both_legs(first, onward[actor], rule)
    for i in range(len(receivers)):
        out[i] = sums[receivers[i]]


@helper
def _add_event(matrix: Matrix, rule: Rule, events: _Dyads, row: int, weight: float) -> None:
    sender = int(np.int64(events.sender[row]))
    receiver = int(np.int64(events.receiver[row]))
    weight = stored_weight(matrix.counts, weight, events.time[row])
    if sender != receiver or rule.family == DYAD:  # no path has a loop
        _add(matrix, sender, receiver, weight)
        if sender != receiver + matrix.in_offset:
            _add(matrix, receiver + matrix.in_offset, sender, weight)


@helper
def _answer(matrix: Matrix, rule: Rule, senders: Ints, receivers: Ints, out: Floats) -> None:
    """Write the stored sums for the queries of one instant."""
    if rule.family == DYAD:
        values = matrix.counts.values[(IN if rule.reverse else OUT) * matrix.in_offset :]
        for i in range(len(out)):
            out[i] = values[senders[i], receivers[i]]
        return
    first = 0
    for end in range(1, len(out) + 1):
        if end == len(out) or senders[end] != senders[end - 1]:
            _two_paths(matrix, rule, senders[first], receivers[first:end], out[first:end])
            first = end


@kernel
def _sweep(
    matrix: Matrix, rule: Rule, events: _Dyads, weights: Floats, queries: _Dyads, out: Floats
) -> None:
    """Add the events, and answer each query from those with a smaller tick."""
    seen = first = 0
    while first < len(out):
        end = end_of_instant(queries.time, queries.tick, first)
        while seen < len(weights) and events.tick[seen] < queries.tick[first]:
            _add_event(matrix, rule, events, seen, weights[seen])
            seen += 1
        found = out[first:end]
        scale = scale_at(matrix.counts, queries.time[first])
        _answer(matrix, rule, queries.sender[first:end], queries.receiver[first:end], found)
        for _ in range(2 if rule.combine == PRODUCT else 1):
            for i in range(len(found)):
                found[i] *= scale
        first = end
    for row in range(seen, len(weights)):
        _add_event(matrix, rule, events, row, weights[row])
