"""The sampled partial likelihood and its derivatives, for any number of controls.

There is one row for each control: the case's design row minus its own. With eta the row's linear
predictor, a control has the probability q = exp(-eta) / (1 + sum of exp(-eta) in its set). A set's
score is g = sum of q * row, and its information is sum of q * row row' minus g g'.

A point of a case-base sample is a set with one control, whose case or whose control is all zeros.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy import sparse as sp

from remgof_r.arrays import Floats, Ints
from remgof_r.compiled import kernel_input
from remgof_r.design.matrix import MixedMatrix
from remgof_r.likelihood.probabilities import probabilities

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Set k has the rows start[k]:start[k + 1], at least one."""

    differences: MixedMatrix
    offset: Floats
    start: Ints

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
        own = self.differences.rows(rows)
        return replace(self, differences=own, offset=self.offset[rows], start=start - start[0])

    @property
    def one_control(self) -> bool:
        """Whether every set has exactly one control."""
        return len(self) == len(self.offset)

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
        rows = self.differences
        offset = kernel_input(self.offset)
        start = self.start
        dense = np.ascontiguousarray(rows.dense)
        coef = kernel_input(rows.to_dense_first(coef))
        controls, log_cases, gradient = probabilities(
            dense, rows.csr, offset, kernel_input(start, np.int64), coef
        )
        point = Point(self, controls, log_cases)
        vars(point)["gradient"] = rows.from_dense_first(gradient)  # where the property keeps it
        return point


@dataclass(frozen=True, eq=False)
class Point:
    """The likelihood at one vector of coefficients."""

    likelihood: Likelihood
    controls: Floats  # the probability of each control
    log_cases: Floats  # the log probability of each case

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

    def whole(self) -> Point:
        """Return the point with all its columns in memory."""
        return self

    def directions(self, d_beta: Floats) -> Directions:
        """Return the derivatives of the information along the columns of `d_beta`."""
        return Directions(self, d_beta)

    def weighted_information(self, weights: Floats) -> Floats:
        """The sum of the sets' information, each times its weight."""
        rows = self.likelihood.differences
        if self.likelihood.one_control:
            return rows.cross(weights * self.controls * self.cases)
        weighted = weights[self.likelihood.set_of] * self.controls
        centre = self.likelihood.start, np.column_stack([self.controls, weighted / 2])
        return rows.crosses(weighted[:, None], centre)[0]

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
        if self.likelihood.one_control:
            return (moves.T * (self.controls * self.cases)).T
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
        return Point(whole.sets(part), self.controls[rows], self.log_cases[part])

    def with_columns(self, differences: MixedMatrix) -> Point:
        """Keep the probabilities, and take scores and information for other columns."""
        return replace(self, likelihood=replace(self.likelihood, differences=differences))


class Directions:
    """Derivatives of the information H in rho, as in Wood, Pya and Säfken (2016).

    Column i of `d_beta` is d beta / d rho_i. Then d eta = row' d beta, and
    d log q = (sum of q * d eta in the set) - d eta. With one control, p = 1 - q and a row has the
    weight w = p q in H, so dw / d eta = p q (q - p) and d2w / d eta2 = p q (1 - 6 p q).
    """

    def __init__(self, point: Point, d_beta: Floats) -> None:
        self.point = point
        self.likelihood = point.likelihood
        self.rows = point.likelihood.differences
        self.d_eta = self.rows.dot(d_beta)
        if not self.likelihood.one_control:
            self.mean_d_eta = self.likelihood.total(point.controls[:, None] * self.d_eta)
            self.d_log_q = self.mean_d_eta[self.likelihood.set_of] - self.d_eta
            ones = np.ones(len(self.d_eta))
            self.q_and_d_q = point.controls[:, None] * np.column_stack([ones, self.d_log_q])

    def slopes(self) -> list[Floats]:
        """Return dH / d rho_i for each i."""
        q = self.point.controls
        p = self.point.cases
        if self.likelihood.one_control:
            return self.rows.crosses((p * q * (q - p))[:, None] * self.d_eta)
        return self.rows.crosses(self.q_and_d_q[:, 1:], (self.likelihood.start, self.q_and_d_q))

    def traces(self, matrix: Floats, d2_beta: Floats) -> Floats:
        """Return tr(matrix @ d2H / d rho_i d rho_j) for each pair i <= j.

        `d2_beta` holds d2 beta / d rho_i d rho_j, one column for each pair.
        """
        q = self.point.controls
        p = self.point.cases
        d_eta = self.d_eta
        leverage = self.rows.quadratic(matrix)
        if self.likelihood.one_control:
            first_order = leverage * p * q * (q - p)
            second_order = d_eta.T @ ((leverage * p * q * (1 - 6 * p * q))[:, None] * d_eta)
        else:
            set_of = self.likelihood.set_of
            d_log_q = self.d_log_q
            with_score, among = self.rows.paired_sums(matrix, self.likelihood.start, self.q_and_d_q)
            weight = q * (leverage - 2 * with_score)
            per_set = self.likelihood.total(weight)
            first_order = q * per_set[set_of] - weight
            second_order = d_log_q.T @ (weight[:, None] * d_log_q) - 2 * among
            second_order -= d_eta.T @ ((q * per_set[set_of])[:, None] * d_eta)
            second_order += self.mean_d_eta.T @ (per_set[:, None] * self.mean_d_eta)
        traces: Floats = second_order[np.triu_indices(len(second_order))]
        return traces + self.rows.transposed_dot(first_order) @ d2_beta
