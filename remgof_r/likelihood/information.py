"""The information and other covariances of the total score, without a square matrix."""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Protocol

import numpy as np

from remgof_r.arrays import Floats, Ints
from remgof_r.compiled import kernel_input
from remgof_r.design.kernels import Csr
from remgof_r.likelihood import kernels
from remgof_r.likelihood.likelihood import Point
from remgof_r.likelihood.summed import AnyPoint, total

_CELLS = 2_000_000  # in an array with a row for each control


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
        given = kernel_input(rows.to_dense_first(values))
        return rows.from_dense_first(kernels.information_products(*self._arguments(), given))

    def slopes(self, left: Floats, right: Floats) -> Floats:
        """Return the gradient of tr(left' H right) in the coefficients.

        With a = X left and b = X right, each set adds the covariance of a and b over its members.
        Its derivative in a row's eta is -q ((a - mean a)(b - mean b) - covariance).
        """
        whole, weights = self.point.likelihood, []
        step = max(1, _CELLS * len(whole) // (len(whole.offset) * max(1, left.shape[1])))
        for first, last in pairwise([*range(0, len(whole), step), len(whole)]):
            point = self.point if step >= len(whole) else self.point.sets(slice(first, last))
            sets, q = point.likelihood, point.controls
            a = sets.differences.dot(left)
            b = a if right is left else sets.differences.dot(right)
            if sets.one_control:
                weights.append(point.cases * q * (q - point.cases) * np.einsum("ij,ij->i", a, b))
                continue
            mean_a = point.means(a)
            mean_b = mean_a if right is left else point.means(b)
            products = np.einsum("ij,ij->i", a - mean_a[sets.set_of], b - mean_b[sets.set_of])
            covariance = point.means(products) + point.cases * np.einsum("ij,ij->i", mean_a, mean_b)
            weights.append(q * (covariance[sets.set_of] - products))
        return whole.differences.transposed_dot(np.concatenate(weights))

    def _arguments(self) -> tuple[Floats, Csr, Ints, Floats]:
        sets = self.point.likelihood
        rows, start = sets.differences, kernel_input(sets.start, np.int64)
        return kernel_input(rows.dense), rows.csr, start, kernel_input(self.point.controls)


def information_at(point: AnyPoint) -> Square:
    """Return the information in the form that costs least for a few products."""
    return Information(point) if isinstance(point, Point) else point.information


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
        sets, q = point.likelihood, point.controls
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
        return total(point.each(lambda sets: partial(score_cross, runs_in(self.runs, sets)[1])))

    def draw(self, point: Point, rng: np.random.Generator) -> Floats:
        """Each run adds its score times a standard normal number."""
        sizes = np.diff(point.likelihood.start[self.runs])
        return point.controls * np.repeat(rng.standard_normal(len(sizes)), sizes)


def runs_in(runs: Ints, sets: slice) -> tuple[int, Ints]:
    """Return how many runs come before a chunk, and the edges of its own runs within it."""
    first, last = np.searchsorted(runs, [sets.start, sets.stop])
    return int(first), runs[first : last + 1] - sets.start


def score_cross(runs: Ints, point: Point) -> Floats:
    """Return the cross-product of the scores, summed over each run of sets."""
    return point.summed_scores(runs).cross(np.ones(len(runs) - 1))
