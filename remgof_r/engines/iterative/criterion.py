"""The REML score of `likelihood/criterion.py` and its gradient, with traces from probes.

The gradient needs tr(A^-1 A_i). The core's part of A^-1 is exact. For the rest, let D be the
diagonal of A_ll and z a vector of random signs on the levels of one term. Then the mean of

    (D^-1/2 z)' A_i A_ll^-1 (D^1/2 z)

over several probes z estimates that term's part of the trace (Hutchinson 1989). The probes stay the
same during the search, so the estimate is a smooth function of rho.

Let D^-1/2 A_ll D^-1/2 = I + O, whose inverse is nearly I - O. Most of the error is then that of
-z' D^-1 S_i O z. Its expectation is 0, because O has no diagonal, so it is taken out.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
from scipy.special import exprel

from remgof_r.arrays import Floats
from remgof_r.design.design import Design
from remgof_r.design.formula import RANDOM
from remgof_r.engines.iterative.system import Inverse, System
from remgof_r.likelihood.criterion import penalty_determinant, predicted_mode
from remgof_r.likelihood.information import Information
from remgof_r.likelihood.likelihood import Point
from remgof_r.likelihood.mode import Mode, find_mode

_TOLERANCE = 1e-3
_CORE_TOLERANCE = 1e-4
_HESSIAN_TOLERANCE = 1e-4  # near a variance of 0, two traces nearly cancel
_NUDGE = 1e-5  # the largest change of a linear predictor in a finite difference
_SEED = 20_110_073


@dataclass(frozen=True, eq=False)
class Probes:
    """So many probes for each random effect. With one for each level, its traces are exact."""

    design: Design
    counts: tuple[int, ...]

    @cached_property
    def vectors(self) -> Floats:
        """One row for each level, scaled so that vectors @ vectors' has the expectation I."""
        widths = self.design.level_counts
        out = np.zeros((sum(widths), sum(self.counts)))
        row = 0
        column = 0
        for term, (width, count) in enumerate(zip(widths, self.counts, strict=True)):
            signs = 2.0 * np.random.default_rng([_SEED, term]).integers(2, size=(count, width)) - 1
            block = np.eye(width) if count == width else signs.T / np.sqrt(count)
            out[row : row + width, column : column + count] = block
            row = row + width
            column = column + count
        return out


def _mean_slopes(first: Floats, last: Floats) -> Floats:
    """The mean over a step. A slope that keeps its sign is exponential, as it is for large rho."""
    with np.errstate(all="ignore"):
        growth = np.log(last / first)
        return np.where(np.isfinite(growth), first * exprel(growth), (first + last) / 2)


class ProbedCriterion:
    """The score at one vector of log smoothing parameters, relative to that `before`."""

    def __init__(
        self,
        probes: Probes,
        log_sp: Floats,
        mode: Mode[System],
        before: ProbedCriterion | None = None,
    ) -> None:
        self.probes = probes
        self.log_sp = log_sp
        self.mode = mode
        system = mode.solver
        design = probes.design
        self.is_random = np.array([part.term.kind == RANDOM for part, _ in design.penalised], bool)
        self.inverse: Inverse = Inverse(
            system, _CORE_TOLERANCE, before.inverse.elimination if before else None
        )
        size = np.sqrt(system.level_diagonal)[:, None]
        start = before._solved / size if before and before.probes is probes else None
        solved = system.level_solve(probes.vectors * size, _TOLERANCE, start)
        self._solved: Floats = solved * size  # in this scale it changes least with rho
        # For each level and probe, its part of z' D^-1 S O z.
        self._noise = system.level_times(probes.vectors / size) / size - probes.vectors
        self._noise *= probes.vectors * (system.ridge / system.level_diagonal)[:, None]

        unscaled = zip(np.exp(log_sp), design.sparse_penalties, strict=True)
        self._penalties = [value * matrix for value, matrix in unscaled]  # S_i
        self._beta = mode.coef + mode.step
        self._s_beta = np.zeros((design.width, len(log_sp)))
        for i, matrix in enumerate(self._penalties):
            self._s_beta[:, i] = matrix @ self._beta
        self.d_beta = -self.inverse.times(self._s_beta, _TOLERANCE)
        log_det, self._d_log_det, self._d2_log_det = penalty_determinant(design, np.exp(log_sp))

        factor = self.inverse.factor
        core_slopes = self._traces(factor, factor)
        level_slopes = self._level_slopes(slice(None))
        twice = self._beta @ self._s_beta + core_slopes + level_slopes - self._d_log_det
        self.gradient: Floats = twice / 2
        # Of log|A_ll| - log|D|, only the gradient is known, so it is integrated along the step.
        self._rest: float = 0.0
        self._rest_slopes: Floats = level_slopes - self._diagonal_slopes()
        if before is not None:
            mean = _mean_slopes(before._rest_slopes, self._rest_slopes)
            self._rest = before._rest + float(mean @ (log_sp - before.log_sp))
        log_det += sum(part.null_dimension for part in design.parts) * np.log(2 * np.pi)
        of_levels = np.log(system.level_diagonal).sum() + self._rest
        self.score = float(self.inverse.core_log_det + of_levels - log_det) / 2 - mode.value

    def _sides(self, columns: slice) -> tuple[Floats, Floats]:
        """D^-1/2 z and A_ll^-1 D^1/2 z for these probes, over all columns."""
        system = self.mode.solver
        size = np.sqrt(system.level_diagonal)[:, None]
        left = self.probes.vectors[:, columns] / size
        right = self._solved[:, columns] / size
        return system.split.spread(levels=left), system.split.spread(levels=right)

    def _traces(self, left: Floats, right: Floats) -> Floats:
        """Return tr(left' A_i right) for each i."""
        of_penalties = [np.vdot(left, matrix @ right) for matrix in self._penalties]
        slopes = self.mode.solver.information.slopes(left, right)
        return np.asarray(slopes @ self.d_beta + of_penalties)

    def _level_slopes(self, columns: slice) -> Floats:
        """These probes' part of tr(A_ll^-1 A_i) for each i."""
        noise = self._by_term(self._noise[:, columns].sum(axis=1))
        return self._traces(*self._sides(columns)) + noise

    def _by_term(self, values: Floats) -> Floats:
        """Sum over the levels of each rho_i. A smooth has none."""
        widths = self.probes.design.level_counts
        sums = np.zeros(len(self.log_sp))
        sums[self.is_random] = [
            values[slice(*at)].sum() for at in pairwise(np.cumsum([0, *widths]))
        ]
        return sums

    def _nudged(self) -> Iterator[tuple[float, Point]]:
        """For each rho_i, a tiny change of it and the point to which that moves the mode."""
        likelihood = self.mode.solver.split.likelihood
        for d_beta in self.d_beta.T:
            change = _NUDGE / max(np.abs(likelihood.eta_range(d_beta)).max(), _NUDGE)
            yield change, likelihood.at(self.mode.coef + change * d_beta)

    def _diagonal_slopes(self) -> Floats:
        """The gradient of log|D|."""
        system = self.mode.solver
        slopes = []
        rows = system.split.level_rows
        own = system.level_diagonal - system.ridge
        for matrix, (change, point) in zip(self._penalties, self._nudged(), strict=True):
            d_own = (Information(point.with_columns(rows)).diagonal() - own) / change
            d_ridge = matrix.diagonal()[system.split.levels]
            slopes.append(np.sum((d_own + d_ridge) / system.level_diagonal))
        return np.array(slopes)

    @cached_property
    def derivatives(self) -> tuple[Floats, Floats]:
        """The gradient and the whole Hessian, as in `Criterion`. Each rho_i costs a solve."""
        information = self.mode.solver.information
        d_beta = self.d_beta
        factor = self.inverse.factor
        left, right = (np.hstack([factor, side]) for side in self._sides(slice(None)))
        slopes = information.slopes(left, right)
        solved = self.inverse.times(slopes[:, None], _TOLERANCE)
        given = np.hstack([left, right, solved])
        count = left.shape[1]
        product = information @ given
        # Near a variance of 0, the last trace below has twice the noise that the gradient had.
        own = 2 * (self.gradient - self._by_term(self._noise.sum(axis=1))) + self._d_log_det
        twice = np.diag(own) + 2 * d_beta.T @ self._s_beta
        lefts = []
        rights = []
        for i, (change, point) in enumerate(self._nudged()):
            nudged = Information(point)
            penalised = self._penalties[i] @ given
            d_a = (nudged @ given - product) / change + penalised
            d_slopes = (nudged.slopes(left, right) - slopes) / change
            twice[i] += (d_slopes - d_a[:, -1] - penalised[:, -1]) @ d_beta
            lefts.append(d_a[:, :count].ravel())
            rights.append(self.inverse.times(d_a[:, count:-1], _HESSIAN_TOLERANCE).ravel())
        twice -= np.inner(lefts, rights) + self._d2_log_det
        return self.gradient, (twice + twice.T) / 4

    def moved(self, step: Floats) -> ProbedCriterion:
        """The score after a step, with the coefficients refitted from their extrapolation."""
        return self.at(self.log_sp + step, predicted_mode(self.mode, self.d_beta, step))

    def at(self, log_sp: Floats, coef: Floats) -> ProbedCriterion:
        """The score elsewhere, with the coefficients refitted from `coef`."""
        system = self.mode.solver
        mode = find_mode(
            system.split.likelihood,
            self.probes.design.sparse_penalty(np.exp(log_sp)),
            coef,
            partial(System, system.split, near=system.core_information),
        )
        if not mode.converged:
            raise np.linalg.LinAlgError("The penalised likelihood has no clear maximum.")
        return ProbedCriterion(self.probes, log_sp, mode, self)

    @cached_property
    def curvature(self) -> Floats:
        """The Hessian of the score if H did not depend on beta.

        Where a random effect takes part, this is the average of the observed and the expected
        Hessian, which needs no traces (Gilmour, Thompson and Cullis 1995).
        """
        twice = self.d_beta.T @ self._s_beta
        twice = (twice + twice.T) / 2
        beta_s_beta = self._beta @ self._s_beta
        smooth = np.flatnonzero(~self.is_random)
        factor = self.inverse.factor
        whitened = [factor.T @ (self._penalties[i] @ factor) for i in smooth]
        for i, first in zip(smooth, whitened, strict=True):
            twice[i, smooth] = 2 * twice[i, smooth] - [np.vdot(first, x) for x in whitened]
            twice[i, i] += first.trace()
        hessian: Floats = (twice + np.diag(beta_s_beta) - self._d2_log_det) / 2
        return hessian

    def with_gradient(self, curvature: Floats) -> Floats:
        """Add what remains of the Hessian where rho tends to infinity. At a minimum it is 0."""
        return np.asarray(curvature + np.diag(np.abs(self.gradient)))

    @cached_property
    def level_shrinkage(self) -> Floats:
        """The diagonal of A^-1 S on the levels. Only its sums over a term are accurate."""
        system = self.mode.solver
        probed = np.einsum("ij,ij->i", self.probes.vectors, self._solved) / system.level_diagonal
        core = np.sum(self.inverse.factor[system.split.levels] ** 2, axis=1)
        return np.asarray(system.ridge * (probed + core) + self._noise.sum(axis=1))

    def probe_variances(self, inverse: Floats) -> tuple[list[Floats], float]:
        """The covariance that each term's probes give rho, and the variance of the levels' edf.

        `inverse` is that of the Hessian. The edf has its own error, and that which rho passes on.
        """
        system = self.mode.solver
        ends = np.cumsum([0, *self.probes.counts])
        weights = system.ridge / system.level_diagonal
        shrinkage = np.einsum("i,ij,ij->j", weights, self.probes.vectors, self._solved)
        shrinkage += self._noise.sum(axis=0)
        d_shrinkage = self._by_term(weights * (1 - weights))  # as if the levels were independent
        covariances = []
        of_edf = 0.0
        for (first, last), width in zip(
            pairwise(ends), self.probes.design.level_counts, strict=True
        ):
            covariances.append(np.zeros((len(self.log_sp),) * 2))
            if (count := last - first) < width:
                each = [self._level_slopes(slice(k, k + 1)) for k in range(first, last)]
                of_rho = -np.array(each) @ inverse / 2
                covariances[-1] += count * np.cov(of_rho, rowvar=False)
                of_edf += count * np.var(shrinkage[first:last] + of_rho @ d_shrinkage, ddof=1)
        return covariances, float(of_edf)
