"""What the tests take, and what they return."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, groupby, pairwise
from operator import itemgetter
from typing import NamedTuple, TypeVar

import numpy as np

from remgof_r.arrays import Floats, Ints
from remgof_r.design.differences import Regressors
from remgof_r.design.formula import find_term
from remgof_r.diagnostics.process import Process
from remgof_r.engines.iterative.covariance import Factored
from remgof_r.engines.solution import Covariance, DenseCovariance
from remgof_r.errors import ModelError, listing
from remgof_r.events.clock import Clock
from remgof_r.likelihood.likelihood import Point
from remgof_r.likelihood.summed import AnyPoint, total
from remgof_r.table.outcomes import Outcome, instant_edges

T = TypeVar("T")


class Span(NamedTuple):
    """The place of a chunk in the log."""

    sets: slice
    first: int  # the number of earlier instants
    instants: Ints  # the chunk's instant i has its sets instants[i]:instants[i + 1]

    def periods(self, cuts: Ints) -> Iterator[tuple[int, slice, slice]]:
        """For each period that it overlaps: its number, and the chunk's instants and sets in it.

        Period j has the instants cuts[j]:cuts[j + 1] of the log.
        """
        own = np.clip(cuts - self.first, 0, len(self.instants) - 1).tolist()
        for number, (first, last) in enumerate(pairwise(own)):
            if first < last:
                yield number, slice(first, last), slice(*self.instants[[first, last]])


@dataclass(frozen=True, eq=False)
class Scores:
    """The scores and the information of the sets, and the order in which to cumulate them."""

    point: AnyPoint  # gives the score and the information of any run of sets
    covariance: Covariance  # of the estimates
    ordering: Outcome
    factored: Factored  # the penalty, for tests without square matrices
    better_controls: str | None = None  # how to draw more informative ones, if that is possible

    @property
    def width(self) -> int:
        """The number of coefficients."""
        return self.point.likelihood.width

    @property
    def has_many_levels(self) -> bool:
        """Whether the tests must do without square matrices."""
        return not isinstance(self.covariance, DenseCovariance)

    def each(self, task_for: Callable[[Span], Callable[[Point], T]]) -> Iterator[T]:
        """Yield, for each chunk in time order, the result of the task for its span."""
        done = 0

        def for_sets(sets: slice) -> Callable[[Point], T]:
            nonlocal done
            span = Span(sets, done, np.flatnonzero(instant_edges(self.ordering.tick[sets])))
            done += len(span.instants) - 1
            return task_for(span)

        return self.point.each(for_sets)

    def beside(self, added: Regressors) -> Point:
        """Return the scores of the model's columns and then of further ones, all in memory."""
        return with_added(self.factored.point, added)


def with_added(point: Point, added: Regressors) -> Point:
    """Append the columns of other terms."""
    return point.with_columns(point.likelihood.differences.beside(added.differences()))


def by_period(chunks: Iterable[Iterable[tuple[int, T]]]) -> Iterator[T]:
    """Add up the values that the chunks give for each period's number."""
    for _, values in groupby(chain.from_iterable(chunks), itemgetter(0)):
        yield total(value for _, value in values)


@dataclass(frozen=True, eq=False)
class TermTests:
    """The tests of a model's terms over time."""

    labels: Sequence[str]  # of all the model's terms
    processes: Sequence[Process]  # of the tested ones
    p_value: float  # of the omnibus test
    clock: Clock | None
    unevenness: Floats | None  # of each process; None under the resampled null
    warnings: Sequence[str]

    def process(self, term: str | int) -> Process:
        """Return the process of a term given by label or position."""
        label = self.labels[find_term(term, self.labels)]
        tested = [p.label for p in self.processes]
        if label not in tested:
            raise ModelError(f"{label} was not tested, only {listing(tested)}.")
        return self.processes[tested.index(label)]


@dataclass(frozen=True, eq=False)
class CovariateTest:
    """The test of one covariate, over time or over its values."""

    process: Process
    warnings: Sequence[str]
    clock: Clock | None = None
    end: tuple[float, int, float] = (np.nan, 0, np.nan)  # chi-squared statistic, df and p-value
