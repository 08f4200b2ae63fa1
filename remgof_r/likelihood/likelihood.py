"""The likelihood of one matrix, and its derivatives.

There is one row for each control: the case's design row minus its own. With eta the row's linear
predictor, a control has the probability q = exp(-eta) / (1 + sum of exp(-eta) in its set). A set's
score is g = sum of q * row, and its information is sum of q * row row' minus g g'.

A point of a case-base sample is a set with one control, whose case or whose control is all zeros.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np
from scipy import sparse as sp

from remgof_r.arrays import Floats, Ints, cached_property
from remgof_r.compiled import kernel_input
from remgof_r.design import kernels
from remgof_r.design.matrix import MixedMatrix
from remgof_r.workers import Workers

if TYPE_CHECKING:
    pass

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Set k has the rows start[k]:start[k + 1], at least one."""

    differences: MixedMatrix
    offset: Floats
    start: Ints

    row_fields: ClassVar[tuple[str, ...]] = ("offset",)  # those with a value for each row
    workers: ClassVar[Workers] = Workers()
    has_counts: ClassVar[bool] = False  # if so, its information exists only as a matrix

    def __len__(self) -> int:
        return len(self.start) - 1

    @property
    def width(self) -> int:
        """The number of coefficients."""
        return self.differences.width

    @property
    def n_controls(self) -> int:
        """The number of rows."""
        return len(self.offset)

    def whole(self) -> Likelihood:
        """Return the likelihood with all its columns in memory."""
        return self

    def eta_range(self, coef: Floats) -> tuple[float, float]:
        """Return the least and the greatest of the rows times `coef`."""
        eta = self.differences.dot(coef)
        return float(eta.min()), float(eta.max())

    def flat(self) -> Point:
        """Evaluate where all members of a set are equally likely."""
        return replace(self, offset=np.zeros(self.n_controls)).at(np.zeros(self.width))

    def sets(self, part: slice) -> Likelihood:
        """Restrict to consecutive sets."""
        start = self.start[part.start : part.stop + 1]
        rows = slice(start[0], start[-1])
        by_row = {name: getattr(self, name)[rows] for name in self.row_fields}
        differences = self.differences.rows(rows)
        return replace(self, differences=differences, start=start - start[0], **by_row)

    def first_controls(self, count: int) -> Likelihood:
        """Restrict each set to its first controls. All sets must have the same number."""
        rows = np.add.outer(self.start[:-1], np.arange(count)).ravel()
        start = np.arange(len(self) + 1) * count
        return Likelihood(self.differences.rows(rows), self.offset[rows], start)

    @cached_property
    def set_of(self) -> Ints:
        """The set of each row."""
        return np.repeat(np.arange(len(self)), np.diff(self.start))

    def total(self, values: Floats) -> Floats:
        """Sum over the rows of each set."""
        return np.add.reduceat(values, self.start[:-1], axis=0)

    def responses(self, rows: slice) -> dict[str, Floats]:
        """Return what an export needs of these rows, beside their columns, set and offset."""
        return {}

    def at(self, coef: Floats) -> Point:
        """Evaluate at one vector of coefficients."""
        with np.errstate(all="ignore"):  # the caller halves a step that overflows
            eta = self.differences.dot(coef) + self.offset
        return Point(self, *kernels.probabilities(eta, kernel_input(self.start, np.int64)))


@dataclass(frozen=True, eq=False)
class Point:
    """The likelihood at one vector of coefficients."""

    likelihood: Likelihood
    controls: Floats  # the probability of each control
    log_cases: Floats  # the log probability of each case

    row_fields: ClassVar[tuple[str, ...]] = ("controls",)  # those with a value for each row

    @property
    def value(self) -> float:
        """The log-likelihood."""
        return float(self.log_cases.sum())

    @cached_property
    def cases(self) -> Floats:
        """The probability of each case."""
        return np.exp(self.log_cases)

    @cached_property
    def gradient(self) -> Floats:
        """The sum of the scores."""
        return self.likelihood.differences.transposed_dot(self.controls)

    @cached_property
    def scores(self) -> MixedMatrix:
        """One score for each set."""
        return self.likelihood.differences.combine(self.controls, self.likelihood.start)

    @cached_property
    def information(self) -> Floats:
        """The Hessian of the negative log-likelihood."""
        return self.weighted_information(np.ones(len(self.likelihood)))

    def each(self, task_for: Callable[[slice], Callable[[Point], T]]) -> Iterator[T]:
        """Yield, for each chunk in time order, the result of the task for its sets."""
        yield task_for(slice(0, len(self.likelihood)))(self)

    def summed(self, task: Callable[[Point], T]) -> T:
        """Add up the results of one task on all chunks."""
        return task(self)

    def whole(self) -> Point:
        """Return the point with all its columns in memory."""
        return self

    def weighted_information(self, weights: Floats) -> Floats:
        """The sum of the sets' information, each times its weight."""
        sets = self.likelihood
        weights = weights[sets.set_of]
        if (variances := self._row_variances()) is not None:
            return sets.differences.cross(weights * variances)
        weighted = weights * self.controls
        return sets.differences.crosses(weighted[:, None], (sets.start, self.controls / 2))[0]

    def _row_variances(self) -> Floats | None:
        """Return w such that the information is the sum of w * row row', if there is one."""
        has_one_control = len(self.controls) == len(self.log_cases)
        return self.controls * self.cases if has_one_control else None

    def _variance_derivatives(self, w: Floats) -> tuple[Floats, Floats]:
        """Return the first two derivatives in eta of these `_row_variances`."""
        return w * (self.controls - self.cases), w * (1 - 6 * w)

    def slopes(self, d_beta: Floats) -> list[Floats]:
        """Return dH / d rho_i for each i, where column i of `d_beta` is d beta / d rho_i.

        H is the information. See Wood, Pya and Säfken (2016).
        """
        rows = self.likelihood.differences
        d_eta = rows.dot(d_beta)
        if (variances := self._row_variances()) is not None:
            return rows.crosses(self._variance_derivatives(variances)[0][:, None] * d_eta)
        d_q = -self.weigh(d_eta)
        return rows.crosses(d_q, (self.likelihood.start, self.controls))

    def traces(self, d_beta: Floats, matrix: Floats, d2_beta: Floats) -> Floats:
        """Return tr(matrix @ d2H / d rho_i d rho_j) for each pair i <= j.

        `d2_beta` holds d2 beta / d rho_i d rho_j, one column for each pair.
        """
        sets = self.likelihood
        rows = sets.differences
        d_eta = rows.dot(d_beta)
        leverage = rows.quadratic(matrix)
        # The derivatives of tr(matrix @ H): the first in each row's eta, the second along d_beta.
        if (variances := self._row_variances()) is not None:
            d_w, d2_w = self._variance_derivatives(variances)
            first = leverage * d_w
            second = d_eta.T @ ((leverage * d2_w)[:, None] * d_eta)
        else:
            q = self.controls
            d_log_q = self.means(d_eta)[sets.set_of] - d_eta
            d_q = q[:, None] * d_log_q
            with_score, among = rows.paired_sums(matrix, sets.start, np.column_stack([q, d_q]))
            gain = leverage - 2 * with_score  # the derivative of the trace in the row's q
            mean_gain = self.means(gain)[sets.set_of]
            first = q * (mean_gain - gain)
            second = d_q.T @ (gain[:, None] * d_log_q + mean_gain[:, None] * d_eta) - 2 * among
        traces: Floats = second[np.triu_indices(len(second))]
        return traces + rows.transposed_dot(first) @ d2_beta

    def set_variances(self) -> Floats:
        """Return the sum of the variances of each set's rows, which is 1 - sum of p^2."""
        # Written so that it stays accurate when one p is nearly 1.
        others = self.likelihood.total(self.controls)
        among = others**2 - self.likelihood.total(self.controls**2)
        return np.asarray(2 * self.cases * others + np.maximum(among, 0))

    def variance_weights(self) -> Floats:
        """Return the weight of each set in the paper's test. With one control it is sqrt(p q)."""
        return np.sqrt(self.set_variances() / 2)

    def means(self, values: Floats) -> Floats:
        """Return each set's expected value, where the case has 0 and each control its row."""
        means: Floats = self._averaging @ values
        return means

    @cached_property
    def _averaging(self) -> Any:
        columns = np.arange(len(self.controls))
        return sp.csr_array((self.controls, columns, self.likelihood.start))

    def weigh(self, moves: Floats) -> Floats:
        """Return the rows' weights in `information @ b`, where `moves` is each row times b."""
        if (variances := self._row_variances()) is not None:
            return (moves.T * variances).T
        return ((moves - self.means(moves)[self.likelihood.set_of]).T * self.controls).T

    def summed_scores(self, runs: Ints, weights: Floats | None = None) -> MixedMatrix:
        """One score for each run of sets runs[i]:runs[i + 1], after weighting each set's."""
        whole = self.likelihood
        factors = self.controls if weights is None else self.controls * weights[whole.set_of]
        return whole.differences.combine(factors, whole.start[runs])

    def sets(self, part: slice) -> Point:
        """Restrict to consecutive sets."""
        whole = self.likelihood
        if part.stop - part.start == len(whole):
            return self
        rows = slice(whole.start[part.start], whole.start[part.stop])
        by_row = {name: getattr(self, name)[rows] for name in self.row_fields}
        return replace(self, likelihood=whole.sets(part), log_cases=self.log_cases[part], **by_row)

    def with_columns(self, differences: MixedMatrix) -> Point:
        """Keep the probabilities, and take scores and information for other columns."""
        return replace(self, likelihood=replace(self.likelihood, differences=differences))


@dataclass(frozen=True, eq=False)
class CountLikelihood(Likelihood):
    """The exact likelihood of rates that are constant within intervals: a Poisson regression.

    A set is an interval, and a row is one member in it, with its own columns and y events. It
    expects mu = length * exp(eta), and adds y eta - mu to the log-likelihood.
    """

    counts: Floats
    length: Floats

    row_fields = ("offset", "counts", "length")
    has_counts = True

    def flat(self) -> Point:
        """Evaluate at the means y + 0.1, where gam starts. The engine multiplies them by 3 / 4."""
        expected = (self.counts + 0.1) / 0.75
        return CountPoint(self, self.counts - expected, np.zeros(len(self)), expected)

    def at(self, coef: Floats) -> Point:
        """Evaluate at one vector of coefficients."""
        eta = self.differences.dot(coef) + self.offset
        expected = self.length * np.exp(np.minimum(eta, 600))
        values = self.total(self.counts * eta - expected)
        return CountPoint(self, self.counts - expected, values, expected)

    def responses(self, rows: slice) -> dict[str, Floats]:
        """See `Likelihood`."""
        return {"length": self.length[rows], "events": self.counts[rows]}


@dataclass(frozen=True, eq=False)
class CountPoint(Point):
    """`controls` holds y - mu, and `log_cases` the log-likelihood of each interval."""

    expected: Floats

    row_fields = ("controls", "expected")

    def _row_variances(self) -> Floats:
        return self.expected

    def _variance_derivatives(self, w: Floats) -> tuple[Floats, Floats]:
        return w, w

    def set_variances(self) -> Floats:
        """See `Point`."""
        return self.likelihood.total(self.expected)

    def variance_weights(self) -> Floats:
        """The paper has none for intervals."""
        return np.ones(len(self.likelihood))


def total(results: Iterable[T]) -> T:
    """Add numbers, arrays, or lists or tuples of them, in their order."""
    return reduce(added, results)


def added(one: Any, other: Any) -> Any:
    """Add two results of a task."""
    if isinstance(one, list | tuple):
        return type(one)(added(*pair) for pair in zip(one, other, strict=True))
    return one + other
