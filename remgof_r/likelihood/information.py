"""The information and other covariances of the total score, without a square matrix."""

from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Protocol

import numpy as np

from remgof_r.arrays import Floats, Ints
from remgof_r.compiled import kernel_input
from remgof_r.design.kernels import Csr
from remgof_r.instructions import LANES
from remgof_r.likelihood import kernels
from remgof_r.likelihood.likelihood import Point
from remgof_r.likelihood.summed import AnyPoint, total


def aligned_zeros(shape: tuple[int, ...]) -> Floats:
    """Return zeros that start where a cache line starts, so that a row needs the fewest lines."""
    spare = np.zeros(prod(shape) + LANES)
    first = -(spare.ctypes.data // spare.itemsize) % LANES
    return spare[first : first + prod(shape)].reshape(shape)


class Square(Protocol):
    """What a matrix and an `Information` can both do."""

    def diagonal(self) -> Floats:
        """Return the diagonal."""

    def __matmul__(self, values: Floats, /) -> Floats: ...


@dataclass(frozen=True, eq=False)
class Information:
    """`point.information`, as products that take one pass through the rows."""

    point: Point

    def diagonal(self) -> Floats:
        """Return the diagonal."""
        rows = self.point.likelihood.differences
        found = kernels.information_diagonal(*self._arguments(), rows.width)
        return rows.from_dense_first(found)

    def __matmul__(self, values: Floats) -> Floats:
        rows = self.point.likelihood.differences
        if values.ndim == 1:
            return rows.transposed_dot(self.point.weigh(rows.dot(values)))
        out = aligned_zeros(values.shape)
        kernels.add_products(*self._arguments(), self._given(values), out)
        return rows.from_dense_first(out)

    def subtract_weights(self, values: Floats, weights: Floats) -> None:
        """Subtract the rows' weights in `self @ values` from `weights`, in place."""
        kernels.subtract_weights(*self._arguments(), self._given(values), weights)

    def row_sums(self, weights: Floats) -> Floats:
        """Return `differences.transposed_dot(weights)`, faster for many levels and columns."""
        rows = self.point.likelihood.differences
        out = aligned_zeros((rows.width, weights.shape[1]))
        kernels.add_rows(*self._arguments()[:2], kernel_input(weights), out)
        return rows.from_dense_first(out)

    def slopes(self, left: Floats, right: Floats) -> Floats:
        """Return the gradient of tr(left' H right) in the coefficients."""
        weights = kernels.slope_weights(*self._arguments(), self._given(left), self._given(right))
        return self.point.likelihood.differences.transposed_dot(weights)

    def _given(self, values: Floats) -> Floats:
        return kernel_input(self.point.likelihood.differences.to_dense_first(values))

    def _arguments(self) -> tuple[Floats, Csr, Ints, Floats]:
        sets = self.point.likelihood
        rows = sets.differences
        start = kernel_input(sets.start, np.int64)
        return kernel_input(rows.dense), rows.csr, start, kernel_input(self.point.controls)


def information_at(point: AnyPoint) -> Square:
    """Return the information in the form that costs least for a few products."""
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
        own = np.sqrt(q) * rng.standard_normal(len(q))
        drawn = sets.total(own) + np.sqrt(point.cases) * rng.standard_normal(len(sets))
        weights: Floats = np.sqrt(self.weights)[sets.set_of] * (own - q * drawn[sets.set_of])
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
