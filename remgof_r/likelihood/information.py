"""The information and other covariances of the total score, without a square matrix."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np

from remgof_r.arrays import Bools, Floats, Ints, chunks
from remgof_r.compiled import kernel_input
from remgof_r.design import kernels
from remgof_r.design.kernels import Csr
from remgof_r.design.matrix import MixedMatrix, blocks_of_runs
from remgof_r.likelihood.chunks import AnyPoint
from remgof_r.likelihood.likelihood import Point, total

_CELLS = 32_768  # in the products of one block of rows, so that they stay in the processor's cache
_DRAWN_CELLS = 4_000_000


class Square(Protocol):
    """What a matrix and an `Information` can both do."""

    def diagonal(self) -> Floats:
        """Return the diagonal."""

    def __matmul__(self, values: Floats, /) -> Floats: ...


class _Block(NamedTuple):
    """The rows of some consecutive sets times a matrix."""

    sets: slice
    rows: slice
    sparse: Csr
    moves: Floats  # each row's product minus its set's mean, times the row's factor
    means: Floats  # of each set


@dataclass(frozen=True, eq=False)
class Information:
    """`point.information`, as products that take one pass through the chunks.

    With `chosen`, it is only that of these sparse columns.
    """

    point: AnyPoint
    chosen: Bools | None = None

    def diagonal(self) -> Floats:
        """Return the diagonal."""
        return self._summed(Products.diagonal)

    def __matmul__(self, values: Floats) -> Floats:
        return self._summed(Products.times, values)

    def slopes(self, left: Floats, right: Floats, directions: Floats) -> Floats:
        """See `Products`."""
        return self._summed(Products.slopes, left, right, directions)

    def _summed(self, method: Callable[..., Floats], *arguments: Floats) -> Floats:
        return self.point.summed(partial(_of_chunk, method, self.chosen, arguments))


def _of_chunk(
    method: Callable[..., Floats], chosen: Bools | None, arguments: Any, point: Point
) -> Floats:
    if chosen is not None:
        point = point.with_columns(point.likelihood.differences.sparse_columns(chosen))
    return method(Products(point), *arguments)


@dataclass(frozen=True, eq=False)
class Products:
    """Products with the information H of one matrix, and with its rows."""

    point: Point

    @property
    def _rows(self) -> MixedMatrix:
        return self.point.likelihood.differences

    @property
    def _start(self) -> Ints:
        return kernel_input(self.point.likelihood.start, np.int64)

    def diagonal(self) -> Floats:
        """Return the diagonal."""
        rows = self._rows
        dense = kernel_input(rows.dense)
        q = kernel_input(self.point.controls)
        diagonal = kernels.information_diagonal(dense, rows.csr, self._start, q, rows.width)
        return rows.from_dense_first(diagonal)

    def times(self, values: Floats) -> Floats:
        """Return H times a vector or a matrix."""
        rows = self._rows
        if values.ndim == 1:
            return rows.transposed_dot(self.point.weigh(rows.dot(values)))
        out = np.zeros(values.shape)
        of_dense, of_levels = np.split(out, [rows.dense.shape[1]])
        for block in self._blocks(values, self.point.controls):
            of_dense += rows.dense[block.rows].T @ block.moves
            kernels.add_rows(block.sparse, block.moves, of_levels)
        return rows.from_dense_first(out)

    def subtract_weights(self, values: Floats, weights: Floats) -> None:
        """Subtract the rows' weights in `times(values)` from `weights`, in place."""
        for block in self._blocks(values, self.point.controls):
            weights[block.rows] -= block.moves

    def slopes(self, left: Floats, right: Floats, directions: Floats) -> Floats:
        """Return the derivative of left[:, j]' H right[:, j] along directions[:, i], at [i, j].

        With a = X left and b = X right, each set adds the covariance of a and b over its members.
        Its derivative is their third central moment with the change of the log hazard.
        """
        point = self.point
        cuts = [left.shape[1], 2 * left.shape[1]]
        slopes = np.zeros((directions.shape[1], left.shape[1]))
        columns = np.hstack([left, right, directions])
        for block in self._blocks(columns, np.ones(len(self._rows))):
            a, b, change = np.split(block.moves, cuts, axis=1)
            slopes -= (change.T * point.controls[block.rows]) @ (a * b)
            a, b, change = np.split(block.means, cuts, axis=1)  # a case's row is 0
            slopes += (change.T * point.cases[block.sets]) @ (a * b)
        return slopes

    def _blocks(self, values: Floats, factors: Floats) -> Iterator[_Block]:
        """Multiply the rows by `values`, a block at a time."""
        dense = self._rows.dense
        entries, column, value = self._rows.csr
        of_dense, of_levels = np.split(
            kernel_input(self._rows.to_dense_first(values)), [dense.shape[1]]
        )
        start = self._start
        for first, last in pairwise(blocks_of_runs(start, _CELLS // (values.shape[1] + 1) + 1)):
            rows = slice(start[first], start[last])
            sparse = entries[rows.start : rows.stop + 1], column, value
            within = start[first : last + 1] - rows.start
            q = self.point.controls[rows]
            moves = np.dot(dense[rows], of_dense)
            means = kernels.centre_moves(sparse, of_levels, within, q, factors[rows], moves)
            yield _Block(slice(first, last), rows, sparse, moves, means)


def information_at(point: AnyPoint) -> Square:
    """Return the information in the form that costs least for a few products."""
    return point.information if point.likelihood.has_counts else Information(point)


def drawn_scores(
    covariance: ScoreCovariance, point: AnyPoint, rng: np.random.Generator, count: int
) -> Floats:
    """Return so many draws of the total score, one in each column."""

    def task_for(sets: slice) -> Callable[[Point], Floats]:
        return partial(_drawn, covariance.of_sets(sets), int(rng.integers(2**63)), count)

    return total(point.each(task_for))


def _drawn(covariance: ScoreCovariance, seed: int, count: int, point: Point) -> Floats:
    rng = np.random.default_rng(seed)
    sizes = (x.stop - x.start for x in chunks(count, _DRAWN_CELLS // len(point.controls) + 1))
    draws = (covariance.weights_drawn(point, rng, size) for size in sizes)
    return np.hstack(list(map(point.likelihood.differences.transposed_dot, draws)))


@dataclass(frozen=True, eq=False)
class Expected:
    """The sum of the sets' information, each times its weight."""

    weights: Floats

    def matrix(self, point: AnyPoint) -> Floats:
        """Return it for the columns of `point`."""
        method = Point.weighted_information
        return total(point.each(lambda sets: partial(method, weights=self.weights[sets])))

    def of_sets(self, sets: slice) -> Expected:
        """Restrict to the sets of a chunk."""
        return Expected(self.weights[sets])

    def weights_drawn(self, point: Point, rng: np.random.Generator, count: int) -> Floats:
        """Return draws of the rows' weights, one in each column.

        Each member adds sqrt(q) z (x - mean of x), with z standard normal.
        """
        sets = point.likelihood
        q = point.controls[:, None]
        noise = rng.standard_normal((len(q), count))
        noise *= np.sqrt(q * self.weights[sets.set_of, None])
        of_cases = np.sqrt(point.cases * self.weights)[:, None]
        drawn = sets.total(noise) + of_cases * rng.standard_normal((len(sets), count))
        noise -= q * drawn[sets.set_of]
        return noise


@dataclass(frozen=True, eq=False)
class Clustered:
    """The cross-product of the scores, summed over the runs of sets runs[i]:runs[i + 1]."""

    runs: Ints

    def matrix(self, point: AnyPoint) -> Floats:
        """See `Expected`."""
        return total(point.each(lambda sets: partial(score_cross, self.of_sets(sets).runs)))

    def of_sets(self, sets: slice) -> Clustered:
        """See `Expected`."""
        first, last = np.searchsorted(self.runs, [sets.start, sets.stop])
        return Clustered(self.runs[first : last + 1] - sets.start)

    def weights_drawn(self, point: Point, rng: np.random.Generator, count: int) -> Floats:
        """Each run adds its score times a standard normal number."""
        sizes = np.diff(point.likelihood.start[self.runs])
        return point.controls[:, None] * rng.standard_normal((len(sizes), count)).repeat(sizes, 0)


# The covariance of a sum of the rows with random weights.
ScoreCovariance = Expected | Clustered


def score_cross(runs: Ints, point: Point) -> Floats:
    """Return the cross-product of the scores, summed over each run of sets."""
    return point.summed_scores(runs).cross(np.ones(len(runs) - 1))
