"""One chunk's part of the sums of `multiplier.py`, whose notation this follows.

A score is held as one weight for each control: a column's score is its weighted sum.
"""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from typing import NamedTuple

import numpy as np

from remgof_r.arrays import Bools, Floats, Ints, chunks
from remgof_r.diagnostics.process import size_and_count
from remgof_r.diagnostics.resampling.draws import Multipliers
from remgof_r.diagnostics.scores import Span, with_added
from remgof_r.likelihood.chunks import Regressors
from remgof_r.likelihood.information import score_cross
from remgof_r.likelihood.likelihood import Point, total

_ROWS = 512  # instants at a time


class Restoring(NamedTuple):
    """What a chunk needs of the whole log."""

    inverse: Floats  # I^+
    shift: Floats  # I^+ G(1)


class Shifts(NamedTuple):
    """I^+ G(1) for the tested columns, with one column for each replicate."""

    tested: Ints
    is_level: Bools  # of each tested column
    usual: Floats
    of_levels: Floats

    def explained(self, information: Floats) -> Floats:
        """Multiply by the tested rows of some sets' information."""
        rows = information[self.tested, : len(self.usual)]
        product = np.empty((len(rows), self.usual.shape[1]))
        product[~self.is_level] = rows[~self.is_level] @ self.usual
        product[self.is_level] = rows[self.is_level] @ self.of_levels
        return product


class Whitened(NamedTuple):
    """Some columns, and the matrix of their squared norm."""

    columns: slice
    metric: Floats


class Steps:
    """The scores of a chunk's instants, for the model's columns and then the added ones."""

    def __init__(self, span: Span, added: Regressors | None, point: Point) -> None:
        self._span = span
        self._own = point
        self._start = point.likelihood.start[span.instants]
        rows = (point if added is None else with_added(point, added)).likelihood.differences
        self._rows = rows.dense_if_small()
        self._point = point.with_columns(self._rows)

    def squares(self) -> tuple[Floats, Floats]:
        """Return the cross-product of the scores, and the information."""
        return score_cross(self._span.instants, self._point), self._point.information

    def spreads(self, targets: Sequence[Whitened]) -> list[tuple[float, float]]:
        """Return `size_and_count` of each target's scores."""
        return list(map(size_and_count, self._norms(self._own.controls, targets)))

    def multiplied(
        self, restoring: Restoring, cuts: Ints, multipliers: Multipliers
    ) -> Iterator[tuple[int, Floats]]:
        """Yield each period's sum of multiplied scores. Replicate 0 is the observed process."""
        restored = self._rows.combine(self._restored(restoring), self._start)
        observed = self._rows.combine(self._own.controls, self._start)
        multipliers = deepcopy(multipliers)  # a task may run twice
        for number, instants, _ in self._span.periods(cuts):
            pieces = chunks(instants.stop, _ROWS, instants.start)
            scores = (restored.rows(rows) for rows in pieces)
            step = total(x.transposed_dot(multipliers.take(len(x))) for x in scores)
            if multipliers.columns.start == 0:
                own = observed.rows(instants)
                step[:, 0] = own.transposed_dot(np.ones(len(own)))
            yield number, step

    def explained(self, cuts: Ints, shifts: Shifts) -> Iterator[tuple[int, Floats]]:
        """Yield each period's step of D(u) I^+ G(1)."""
        for number, _, sets in self._span.periods(cuts):
            yield number, shifts.explained(self._point.sets(sets).information)

    def ends(self, restoring: Restoring, multipliers: Multipliers) -> Floats:
        """Return the chunk's part of G(1), with one column for each of a few replicates."""
        each = self._few(restoring, multipliers)
        return np.column_stack(list(map(self._own.likelihood.differences.transposed_dot, each)))

    def sizes(
        self,
        restoring: Restoring,
        shifts: Floats,
        targets: Sequence[Whitened],
        multipliers: Multipliers,
    ) -> Floats:
        """Return the squared norm of the steps of C, for each of a few replicates and targets."""
        pairs = zip(self._few(restoring, multipliers), shifts.T, strict=True)
        steps = (self._corrected(weights, shift) for weights, shift in pairs)
        return np.array([[x.sum() for x in self._norms(step, targets)] for step in steps])

    def _few(self, restoring: Restoring, multipliers: Multipliers) -> Iterator[Floats]:
        """Yield the observed scores, and then those of a few replicates."""
        multipliers = deepcopy(multipliers)
        sizes = np.diff(self._start)
        signs = np.vstack([multipliers.take(x.stop - x.start).copy() for x in chunks(len(sizes))])
        restored = self._restored(restoring)
        yield self._own.controls
        yield from (np.repeat(x, sizes) * restored for x in signs.T[1:])

    def _norms(self, weights: Floats, targets: Sequence[Whitened]) -> Iterator[Floats]:
        scores = self._rows.combine(weights, self._start)
        return (scores.columns(columns).quadratic(metric) for columns, metric in targets)

    def _corrected(self, weights: Floats, shift: Floats) -> Floats:
        """From g to g - V I^+ G(1)."""
        return weights - self._own.weigh(self._own.likelihood.differences.dot(shift))

    def _restored(self, restoring: Restoring) -> Floats:
        """Return (1 + V I^+ / 2) r."""
        rows = self._own.likelihood.differences
        start = self._start
        steps = self._corrected(self._own.controls, restoring.shift)
        instant = np.repeat(np.arange(len(start) - 1), np.diff(start))
        moves = rows.paired(restoring.inverse, rows.combine(steps, start), instant)
        return steps + self._own.weigh(moves) / 2
