"""A fit's scores, chunk by chunk, and their scaling by a covariance that may be singular."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, groupby, pairwise
from operator import itemgetter
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import chdtrc

from remgof_r.arrays import Floats, Ints
from remgof_r.engines.iterative_fit import Factored
from remgof_r.engines.solution import Covariance
from remgof_r.errors import DataError, warn
from remgof_r.likelihood.chunks import AnyPoint, Regressors
from remgof_r.likelihood.likelihood import Point, total
from remgof_r.results.fit import Fit
from remgof_r.table.outcomes import Outcome, instant_edges
from remgof_r.workers import Workers

T = TypeVar("T")
_RANK_TOLERANCE = 1e-11


class Span(NamedTuple):
    """The place of a chunk in the log."""

    sets: slice
    first: int  # the number of earlier instants
    instants: Ints  # the chunk's instant i has its sets instants[i]:instants[i + 1]

    def periods(self, cuts: Ints) -> Iterator[tuple[int, slice, slice]]:
        """For each period that it overlaps: its number, and the chunk's instants and sets in it.

        Period j has the instants cuts[j]:cuts[j + 1] of the log.
        """
        in_chunk = np.clip(cuts - self.first, 0, len(self.instants) - 1).tolist()
        for number, (first, last) in enumerate(pairwise(in_chunk)):
            if first < last:
                yield number, slice(first, last), slice(*self.instants[[first, last]])


@dataclass(frozen=True, eq=False)
class Scores:
    """The scores and the information of the sets, and the order in which to cumulate them."""

    point: AnyPoint  # gives the score and the information of any run of sets
    covariance: Covariance  # of the estimates
    ordering: Outcome
    factored: Factored  # the penalty, for tests without square matrices
    workers: Workers
    better_controls: str | None = None  # how to draw more informative ones, if that is possible

    @property
    def width(self) -> int:
        """The number of coefficients."""
        return self.point.likelihood.width

    @property
    def has_many_levels(self) -> bool:
        """Whether the tests must do without square matrices."""
        return not self.covariance.is_dense

    def each(self, task_for: Callable[[Span], Callable[[Point], T]]) -> Iterator[T]:
        """Yield, for each chunk in time order, the result of the task for its span."""
        done = 0

        def for_sets(sets: slice) -> Callable[[Point], T]:
            nonlocal done
            span = Span(sets, done, np.flatnonzero(instant_edges(self.ordering.tick[sets])))
            done += len(span.instants) - 1
            return task_for(span)

        return self.point.each(for_sets)


def scores_of(model: Fit) -> Scores:
    """Return what the tests need to know of a model."""
    model = model.with_slopes  # the further columns let the tests allow for estimated decays
    table = model.data
    factored = Factored(model.design, model.point, model.solution.smoothing)
    workers = model.likelihood.workers
    covariance = model.solution.inference.covariance
    return Scores(model.point, covariance, table.outcome, factored, workers, table.better_controls)


def check_fit(fit: object) -> None:
    """Refuse anything except a fit, and warn of one whose tests cannot be trusted."""
    if not isinstance(fit, Fit):
        raise DataError(f"The first argument must be a Fit, from fit(), not {type(fit).__name__}.")
    if not fit.converged:
        warn("The fit did not converge, so its tests cannot be trusted.")
    warn(*fit.time_scale_warnings)


def with_added(point: Point, added: Regressors) -> Point:
    """Append the columns of other terms."""
    return point.with_columns(point.likelihood.differences.beside(added.differences()))


def only_columns(point: Point, columns: slice) -> Point:
    """Keep the columns of one term."""
    return point.with_columns(point.likelihood.differences.columns(columns))


def by_period(chunks: Iterable[Iterable[tuple[int, T]]]) -> Iterator[T]:
    """Add up the values that the chunks give for each period's number."""
    for _, values in groupby(chain.from_iterable(chunks), itemgetter(0)):
        yield total(value for _, value in values)


@dataclass(frozen=True, eq=False)
class Whitener:
    """`root` has one column for each dimension, and root @ root' is a generalised inverse."""

    root: Floats
    _axes: Floats

    @classmethod
    def of(cls, covariance: Floats) -> Whitener:
        """Find the rank at a unit diagonal, so that it does not depend on the columns' units."""
        size = np.sqrt(np.maximum(covariance.diagonal(), 0))
        inverse = np.divide(1, size, out=np.zeros(len(size)), where=size > 1e-150)
        values, vectors = np.linalg.eigh(covariance * np.outer(inverse, inverse))
        kept = values > _RANK_TOLERANCE * values.max(initial=1)
        axes = vectors[:, kept]
        return cls(np.ascontiguousarray(inverse[:, None] * axes / np.sqrt(values[kept])), axes)

    @property
    def rank(self) -> int:
        """The number of dimensions."""
        return len(self.root.T)

    @property
    def inverse(self) -> Floats:
        """The generalised inverse."""
        return self.root @ self.root.T

    def solve(self, values: Floats) -> Floats:
        """Multiply by the generalised inverse."""
        return self.root @ (self.root.T @ values)

    def measure(self, sums: Floats) -> Floats:
        """For each column of `sums`: its whitened value in one dimension, else its squared norm."""
        return self.heights(self.root.T @ sums)

    def heights(self, whitened: Floats) -> Floats:
        """Return `measure` of sums that are whitened already."""
        if self.rank > 1:
            return np.asarray(np.einsum("ij,ij->j", whitened, whitened))
        # The sign of the root is arbitrary. The process should rise with its first column.
        return np.asarray(whitened[0] * np.sign(self.root[self.root != 0][0]))

    def shares(self, sums: Floats) -> Floats:
        """Split a vector's squared norm among its columns, by the symmetric root."""
        squares = (self._axes @ (self.root.T @ sums)) ** 2
        shares: Floats = squares / (squares.sum() or 1)
        return shares


class ScoreTest:
    """The score test of columns that are added to a model.

    `score` and `variance` are those of the columns after the model's are projected out, and `whole`
    is their variance before. A direction that keeps at most the share `spanned` of its variance is
    in the model already: all that remains of it is numerical error, so it is left out.
    """

    def __init__(
        self, score: Floats, variance: Floats, whole: Floats, spanned: float = 1e-8
    ) -> None:
        root = Whitener.of(whole).root
        shares, axes = np.linalg.eigh(root.T @ variance @ root)
        kept = shares > spanned
        root = root @ axes[:, kept] / np.sqrt(shares[kept])
        self.inverse = root @ root.T  # of `variance`
        self.statistic = float(np.sum((score @ root) ** 2))
        self.df = int(kept.sum())
        self.p_value = float(chdtrc(self.df, self.statistic)) if self.df else np.nan
