"""The information and other covariances of the total score, without a square matrix."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np

from remgof_r.arrays import Floats, Ints
from remgof_r.compiled import kernel_input
from remgof_r.design import kernels
from remgof_r.design.kernels import Csr
from remgof_r.design.matrix import MixedMatrix, blocks_of_runs
from remgof_r.likelihood.chunks import AnyPoint
from remgof_r.likelihood.likelihood import Point, total

_CELLS = 32_768  # in the products of one block of rows, so that they stay in the processor's cache


class Square(Protocol):
    """What a matrix and an `Information` can both do."""

    def diagonal(self) -> Floats:
        """Return the diagonal."""

    def __matmul__(self, values: Floats, /) -> Floats: ...


class _Block(NamedTuple):
    """The rows of some consecutive sets times a matrix."""

    rows: slice
    sparse: Csr
    moves: Floats  # each row's product minus its set's mean, times the row's factor
    means: Floats  # of each set


@dataclass(frozen=True, eq=False)
class Information:
    """`point.information`, as products that take one pass through the rows."""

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

    def __matmul__(self, values: Floats) -> Floats:
        rows = self._rows
        if values.ndim == 1:
            return rows.transposed_dot(self.point.weigh(rows.dot(values)))
        out = np.zeros(values.shape)
        for block in self._blocks(values, self.point.controls):
            _add_rows(rows.dense[block.rows], block.sparse, block.moves, out)
        return rows.from_dense_first(out)

    def subtract_weights(self, values: Floats, weights: Floats) -> None:
        """Subtract the rows' weights in `self @ values` from `weights`, in place."""
        for block in self._blocks(values, self.point.controls):
            weights[block.rows] -= block.moves

    def row_sums(self, weights: Floats) -> Floats:
        """Return `differences.transposed_dot(weights)`, faster for many levels and columns."""
        rows = self._rows
        out = np.zeros((rows.width, weights.shape[1]))
        _add_rows(rows.dense, rows.csr, kernel_input(weights), out)
        return rows.from_dense_first(out)

    def slopes(self, left: Floats, right: Floats) -> Floats:
        """Return the gradient of tr(left' H right) in the coefficients.

        With a = X left and b = X right, each set adds the covariance of a and b over its members.
        Its derivative in a row's eta is -q ((a - mean a)(b - mean b) - covariance).
        """
        point = self.point
        ones = np.ones(len(self._rows))
        of_controls = []
        of_cases = []  # a case's row is 0
        for a, b in zip(self._blocks(left, ones), self._blocks(right, ones), strict=True):
            of_controls.append(np.einsum("ij,ij->i", a.moves, b.moves))
            of_cases.append(np.einsum("ij,ij->i", a.means, b.means))
        products = np.concatenate(of_controls)
        covariance = point.means(products) + point.cases * np.concatenate(of_cases)
        weights = point.controls * (covariance[point.likelihood.set_of] - products)
        return self._rows.transposed_dot(weights)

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
            yield _Block(rows, sparse, moves, means)


def _add_rows(dense: Floats, sparse: Csr, weights: Floats, out: Floats) -> None:
    """Add the rows to each column of `out`, with that column of `weights`."""
    width = dense.shape[1]
    out[:width] += dense.T @ weights
    kernels.add_rows(sparse, weights, out[width:])


def information_at(point: AnyPoint) -> Square:
    """Return the information in the form that costs least for a few products."""
    # Chunks and counts have only the matrix.
    return Information(point) if type(point) is Point else point.information


class ScoreCovariance(Protocol):
    """The covariance of a sum of the rows with random weights."""

    def matrix(self, point: AnyPoint) -> Floats:
        """Return it for the columns of `point`."""

    def draw(self, point: Point, rng: np.random.Generator) -> Floats:
        """Return one draw of the rows' weights."""


@dataclass(frozen=True, eq=False)
class Expected:
    """The sum of the sets' information, each times its weight."""

    weights: Floats

    def matrix(self, point: AnyPoint) -> Floats:
        """See `ScoreCovariance`."""
        method = Point.weighted_information
        return total(point.each(lambda sets: partial(method, weights=self.weights[sets])))

    def draw(self, point: Point, rng: np.random.Generator) -> Floats:
        """Each member adds sqrt(q) z (x - mean of x), with z standard normal."""
        sets = point.likelihood
        q = point.controls
        noise = np.sqrt(q) * rng.standard_normal(len(q))
        drawn = sets.total(noise) + np.sqrt(point.cases) * rng.standard_normal(len(sets))
        weights: Floats = np.sqrt(self.weights)[sets.set_of] * (noise - q * drawn[sets.set_of])
        return weights


@dataclass(frozen=True, eq=False)
class Clustered:
    """The cross-product of the scores, summed over the runs of sets runs[i]:runs[i + 1]."""

    runs: Ints

    def matrix(self, point: AnyPoint) -> Floats:
        """See `ScoreCovariance`."""
        return total(point.each(lambda sets: partial(score_cross, _runs_in(self.runs, sets))))

    def draw(self, point: Point, rng: np.random.Generator) -> Floats:
        """Each run adds its score times a standard normal number."""
        sizes = np.diff(point.likelihood.start[self.runs])
        return point.controls * np.repeat(rng.standard_normal(len(sizes)), sizes)


def _runs_in(runs: Ints, sets: slice) -> Ints:
    """Return the edges of a chunk's runs within it."""
    first, last = np.searchsorted(runs, [sets.start, sets.stop])
    return np.asarray(runs[first : last + 1] - sets.start)


def score_cross(runs: Ints, point: Point) -> Floats:
    """Return the cross-product of the scores, summed over each run of sets."""
    return point.summed_scores(runs).cross(np.ones(len(runs) - 1))
