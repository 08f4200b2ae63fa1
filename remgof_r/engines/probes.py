"""The REML score of `criterion.py` with traces from probes, and the search on it.

The gradient needs tr(A^-1 A_i). The core's part of A^-1 is exact. For the rest, let D be the
diagonal of A_ll and z a vector of random signs on the levels of one term. Then the mean of

    (D^-1/2 z)' A_i A_ll^-1 (D^1/2 z)

over several probes z estimates that term's part of the trace (Hutchinson 1989). The probes stay the
same during the search, so the estimate is a smooth function of rho.

Let D^-1/2 A_ll D^-1/2 = I + O, whose inverse is nearly I - O. Most of the error is then that of
-z' D^-1 S_i O z. Its expectation is 0, because O has no diagonal, so it is taken out.
"""

from __future__ import annotations

from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import lsq_linear
from scipy.special import exprel

from remgof_r.arrays import Floats
from remgof_r.design.design import Design
from remgof_r.design.formula import RANDOM
from remgof_r.engines.criterion import penalty_determinant, scaled_penalties
from remgof_r.engines.solution import OnStep, ProbeErrors
from remgof_r.engines.system import Inverse, System, unit_columns
from remgof_r.likelihood.information import Information
from remgof_r.likelihood.mode import Mode, find_mode

_TOLERANCE = 3e-4  # of conjugate gradients
_NUDGE = 1e-5  # the largest change of a linear predictor in a finite difference
_SEED = 20_110_073

_FIRST_PROBES = 8  # for each random effect
_MOST_PROBES = 256
_FEW_LEVELS = 32  # a term with no more levels has exact traces from the start
_MANY_LEVELS = 1_000  # their errors average out, so that half the probes may do
_PROBE_CELLS = 20_000_000
# The probes' largest accepted errors, in standard errors.
SMOOTHING_ERROR = 0.1
COEFFICIENT_ERROR = 0.03

_MOST_STEPS = 100
_LONGEST_STEP = 4
_DONE = 1e-3  # the squared distance to the minimum, in standard errors
_FLAT_GAIN = 0.1  # likewise, of one parameter in a rough search
_STILL = 0.02  # the last step moves no coefficient by so many standard errors
_ROUGH_STEPS = 8  # after so many, the approximate Hessian is not good enough to go on with
_SAME_PLACE = 0.2  # the Hessian is measured again after a larger change of rho
_DIFFERENCE = 0.1  # of rho, to measure the Hessian. A smaller one is lost in the solves' errors
_REMOVED = 0.01  # beta' S_i beta, below which a penalty has removed all that it can
_SLACK = 0.01  # the score's numerical error, for each square root of the number of coefficients


def _first_count(levels: int) -> int:
    if levels <= _FEW_LEVELS:
        return levels
    return _FIRST_PROBES if levels < _MANY_LEVELS else _FIRST_PROBES // 2


class Probes:
    """So many probes for each random effect. With one for each level, its traces are exact."""

    def __init__(self, design: Design, counts: list[int] | None = None) -> None:
        widths = design.level_counts
        self.design = design
        self.counts = counts or list(map(_first_count, widths))
        self.is_random = np.array([part.term.kind == RANDOM for part, _ in design.penalised], bool)
        blocks = [np.empty((0, 0))]
        for term, (width, count) in enumerate(zip(widths, self.counts, strict=True)):
            signs = 2.0 * np.random.default_rng([_SEED, term]).integers(2, size=(count, width)) - 1
            blocks.append(np.eye(width) if count == width else signs.T / np.sqrt(count))
        # One row for each level, scaled so that vectors @ vectors' has the expectation I.
        self.vectors = block_diag(*blocks)
        parameter = np.repeat(np.flatnonzero(self.is_random), widths)  # of each level
        self._summation = unit_columns(len(self.is_random), parameter)

    def by_parameter(self, values: Floats) -> Floats:
        """Sum over the levels of each smoothing parameter. That of a smooth has none."""
        return self._summation @ values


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
        self.system = system
        self.coef = mode.coef + mode.step
        self._penalties, self._s_beta = scaled_penalties(probes.design, log_sp, self.coef)
        self.is_finite = self.coef @ self._s_beta > _REMOVED  # else rho_i tends to infinity
        size = np.sqrt(system.level_diagonal)[:, None]
        self._size = size
        also = probes.vectors * size, self._s_beta[system.split.levels]
        near = before.inverse if before is not None and before.probes is probes else None
        self.inverse: Inverse = Inverse(system, _TOLERANCE, also=also, near=near)
        of_probes, of_levels, _ = self.inverse.solved
        self._solved = size * of_probes  # D^1/2 A_ll^-1 D^1/2 z
        factor = self.inverse.factor
        self.d_beta = -factor @ (factor.T @ self._s_beta) - system.split.spread(of_levels)
        self._prior_share = system.ridge / system.level_diagonal
        # For each level and probe, its part of z' D^-1 S O z.
        scaled = probes.vectors / size
        self._noise = system.level_times(scaled) / size - probes.vectors
        self._noise *= probes.vectors * self._prior_share[:, None]

        log_det, d_log_det, self._d2_log_det = penalty_determinant(probes.design, np.exp(log_sp))
        left = np.hstack([factor, system.split.spread(scaled)])
        right = np.hstack([factor, system.split.spread(of_probes)])
        of_core, by_probe = np.split(self._traces(left, right), [factor.shape[1]], axis=1)
        # Each probe's part of tr(A_ll^-1 A_i), in a row for each i.
        self._by_probe = by_probe + probes.by_parameter(self._noise)
        core_slopes = of_core.sum(axis=1)
        level_slopes = self._by_probe.sum(axis=1)
        twice = self.coef @ self._s_beta + core_slopes + level_slopes - d_log_det
        self.gradient: Floats = twice / 2

        # Of log|A_ll| - log|D|, only the gradient is known, so it is integrated along the step.
        self._rest: float = 0.0
        self._rest_slopes: Floats = level_slopes - self._diagonal_slopes()
        if before is not None:
            mean = _mean_slopes(before._rest_slopes, self._rest_slopes)
            self._rest = before._rest + float(mean @ (log_sp - before.log_sp))
        level_log_det = np.log(system.level_diagonal).sum() + self._rest
        self.score = float(self.inverse.core_log_det + level_log_det - log_det) / 2 - mode.value

    def _traces(self, left: Floats, right: Floats) -> Floats:
        """Return left[:, j]' A_i right[:, j] at [i, j]."""
        traces: Floats = self.system.information.slopes(left, right, self.d_beta)
        for i, (_, at) in enumerate(self.probes.design.penalised):
            traces[i] += np.einsum("ij,ij->j", left[at], self._penalties[i][at, at] @ right[at])
        return traces

    def _diagonal_slopes(self) -> Floats:
        """The gradient of log|D|. The information's part is a finite difference."""
        system = self.system
        likelihood = self.mode.point.likelihood
        slopes: Floats = self.probes.by_parameter(self._prior_share)
        for i, d_beta in enumerate(self.d_beta.T):
            change = _NUDGE / max(np.abs(likelihood.eta_range(d_beta)).max(), _NUDGE)
            point = likelihood.at(self.mode.coef + change * d_beta)
            nudged = Information(point, self.probes.design.is_level).diagonal()
            slopes[i] += np.sum((nudged + system.ridge) / system.level_diagonal - 1) / change
        return slopes

    def moved(self, step: Floats) -> ProbedCriterion:
        """The score after a step, with the coefficients refitted from their extrapolation."""
        split = self.system.split
        log_sp = self.log_sp + step
        mode = find_mode(
            self.mode.point.likelihood,
            split.design.sparse_penalty(np.exp(log_sp)),
            self.mode.predicted(self.d_beta, step),
            partial(System, split, near=self.system.core_information),
        )
        return ProbedCriterion(self.probes, log_sp, mode.checked(), self)

    @cached_property
    def curvature(self) -> Floats:
        """The Hessian of the score if H did not depend on beta.

        Where a random effect takes part, this is the average of the observed and the expected
        Hessian, which needs no traces (Gilmour, Thompson and Cullis 1995).
        """
        twice = self.d_beta.T @ self._s_beta
        twice = (twice + twice.T) / 2
        smooth = np.flatnonzero(~self.probes.is_random)
        factor = self.inverse.factor
        whitened = [factor.T @ (self._penalties[i] @ factor) for i in smooth]
        for i, first in zip(smooth, whitened, strict=True):
            twice[i, smooth] = 2 * twice[i, smooth] - [np.vdot(first, x) for x in whitened]
            twice[i, i] += first.trace()
        return np.asarray((twice + np.diag(self.coef @ self._s_beta) - self._d2_log_det) / 2)

    def curvature_error(self) -> Floats:
        """Measure what `curvature` lacks, from differences of the gradient.

        Each rho_i costs as much as a step. One that tends to infinity is left out: the score is so
        flat in it that the difference would be noise.
        """
        unit = np.eye(len(self.log_sp))
        error = np.zeros(unit.shape)
        for i in np.flatnonzero(self.is_finite):
            try:
                there = self.moved(_DIFFERENCE * unit[i])
            except np.linalg.LinAlgError:  # the approximate Hessian then has to do
                continue
            slope = (there.gradient - self.gradient) / _DIFFERENCE
            error[i] = (slope - (self.curvature[i] + there.curvature[i]) / 2) * self.is_finite
        return (error + error.T) / 2

    def with_gradient(self, curvature: Floats) -> Floats:
        """Add what remains of the Hessian where rho tends to infinity. At a minimum it is 0."""
        return np.asarray(curvature + np.diag(np.abs(self.gradient)))

    def level_edf(self) -> Floats:
        """The diagonal of I - A^-1 S on the levels. Only its sums over a term are accurate."""
        core = np.sum(self.inverse.factor[self.system.split.levels] ** 2, axis=1)
        return np.asarray(1 - self.system.ridge * core - self._shrinkage().sum(axis=1))

    def _shrinkage(self) -> Floats:
        """For each level and probe, its part of tr(A_ll^-1 S)."""
        return np.asarray(
            self._prior_share[:, None] * self.probes.vectors * self._solved + self._noise
        )

    def coefficient_error(self, cov: Floats) -> float:
        """The largest spread of a level, a curve or a linear term, if rho has this covariance.

        It is in standard errors.
        """
        split = self.system.split
        # The core in units in which its covariance is I. A level's variance is at least 1 / A_jj.
        core = np.linalg.solve(self.inverse.factor[split.core], self.d_beta[split.core])
        levels = self.d_beta[split.levels] * self._size
        of_core = np.linalg.eigvals(core.T @ core @ cov).real
        of_levels = np.sum((levels @ cov) * levels, axis=1)
        return float(np.append(of_core, of_levels).max(initial=0) ** 0.5)

    def probe_errors(self, curvature: Floats) -> tuple[ProbeErrors, list[int]]:
        """Return the probes' errors, and the numbers of probes that would make them small."""
        inverse = np.linalg.inv(self.with_gradient(curvature))

        def errors(cov: Floats) -> tuple[float, float]:
            smoothing = np.sqrt(cov.diagonal() / inverse.diagonal()).max(initial=0)
            return float(smoothing), self.coefficient_error(cov)

        def excess(cov: Floats) -> float:
            """The factor by which these variances are too large."""
            smoothing, coefficients = errors(cov)
            return max(smoothing / SMOOTHING_ERROR, coefficients / COEFFICIENT_ERROR) ** 2

        widths = self.probes.design.level_counts
        counts = self.probes.counts.copy()
        shrinkage = self._shrinkage().sum(axis=0)
        # How the shrinkage changes with rho, as if the levels were independent.
        d_shrinkage = self.probes.by_parameter(self._prior_share * (1 - self._prior_share))
        of_terms = {}  # the covariance that a term's probes give rho
        edf_variance = 0.0
        for term, (first, last) in enumerate(pairwise(np.cumsum([0, *counts]))):
            if counts[term] < widths[term]:
                of_rho = -self._by_probe[:, first:last].T @ inverse / 2
                of_terms[term] = counts[term] * np.atleast_2d(np.cov(of_rho, rowvar=False))
                # The edf has an error of its own, and that which rho passes on.
                of_edf = shrinkage[first:last] + of_rho @ d_shrinkage
                edf_variance += counts[term] * np.var(of_edf, ddof=1)
        total = sum(of_terms.values(), np.zeros(inverse.shape))
        if excess(total) > 1:
            most = np.clip(_PROBE_CELLS // (sum(widths) * len(widths)), _FIRST_PROBES, _MOST_PROBES)
            for term, cov in of_terms.items():
                # Each term may have an equal share of the accepted variance.
                if (factor := len(widths) * excess(cov)) > 1:
                    wanted = int(min(4 * np.ceil(1.2 * factor * counts[term] / 4), most))
                    # Exact traces are worth twice as many probes.
                    counts[term] = widths[term] if 2 * wanted > widths[term] else wanted
        smoothing, coefficients = errors(total)
        count = sum(self.probes.counts)
        return ProbeErrors(count, smoothing, coefficients, float(edf_variance) ** 0.5), counts


def _mean_slopes(first: Floats, last: Floats) -> Floats:
    """The mean over a step. A slope that keeps its sign is exponential, as it is for large rho."""
    with np.errstate(all="ignore"):
        growth = np.log(last / first)
        return np.where(np.isfinite(growth), first * exprel(growth), (first + last) / 2)


class Optimum(NamedTuple):
    """Where the search ended."""

    criterion: ProbedCriterion
    curvature: Floats
    steps: int
    converged: bool
    errors: ProbeErrors
    last_step: Floats  # which was not evaluated


def search(here: ProbedCriterion, on_step: OnStep) -> Optimum:
    """Minimise the score by Newton's steps, and add probes until their error is small.

    The steps use the approximate Hessian. Near the end it is corrected, because it can be far off
    where the score is flat, and the AIC and the intervals of variances depend on it.
    """
    correction = np.zeros_like(here.curvature)
    measured_at = np.full_like(here.log_sp, np.inf)
    is_stuck = False
    steps = 0
    while True:
        curvature = _positive(here, here.curvature + correction)
        step = _bounded_step(curvature, here.gradient)
        distance = float(-step @ here.gradient)
        if is_stuck:  # the solves' errors hide any further gain
            converged = distance < 10 * _DONE
        else:
            converged = distance < _DONE and here.coefficient_error(np.outer(step, step)) < _STILL
        has_ended = converged or is_stuck or steps == _MOST_STEPS
        is_stuck = False
        corrected = here.is_finite | correction.any(axis=0)
        has_moved = np.any(np.abs(here.log_sp - measured_at)[corrected] > _SAME_PLACE)
        is_near = np.all(np.abs(step[corrected]) < _SAME_PLACE / 2)
        if has_moved and (is_near or has_ended or steps >= _ROUGH_STEPS):
            correction = here.curvature_error()
            measured_at = here.log_sp
        elif has_ended:
            errors, counts = here.probe_errors(curvature)
            if counts == here.probes.counts:
                return Optimum(here, curvature, steps, converged, errors, np.zeros(len(step)))
            here = ProbedCriterion(Probes(here.probes.design, counts), here.log_sp, here.mode, here)
        else:
            there = _advance(here, step)
            is_stuck = there is None
            here = there or here
            steps += 1
            on_step()


def rough_search(here: ProbedCriterion, on_step: OnStep) -> Optimum:
    """Come within one short step of the minimum, with the approximate Hessian and few probes."""
    steps = 0
    while True:
        curvature = _positive(here, here.curvature)
        step = _bounded_step(curvature, here.gradient)
        # A long step matters little where the score is flat.
        is_short = (np.abs(step) < _SAME_PLACE) | (step**2 * curvature.diagonal() < _FLAT_GAIN)
        if is_short.all() or steps == _ROUGH_STEPS or (there := _advance(here, step)) is None:
            errors = here.probe_errors(curvature)[0]
            return Optimum(here, curvature, steps, True, errors, step * is_short)
        here = there
        steps += 1
        on_step()


def _bounded_step(curvature: Floats, gradient: Floats) -> Floats:
    """Minimise g' step + step' curvature step / 2 within the longest step, as least squares."""
    if not len(gradient):
        return gradient
    root = np.linalg.cholesky(curvature)
    bounds = -_LONGEST_STEP, _LONGEST_STEP
    return np.asarray(lsq_linear(root.T, -np.linalg.solve(root, gradient), bounds, "bvls").x)


def _advance(here: ProbedCriterion, step: Floats) -> ProbedCriterion | None:
    """Halve the step until the score falls by a part of what its gradient promises."""
    slack = _SLACK * np.sqrt(len(here.coef))
    for _ in range(8):
        try:
            there = here.moved(step)
        except np.linalg.LinAlgError:
            step = step / 4
            continue
        slope = float(here.gradient @ step)
        change = there.score - here.score
        if abs(change) < slack:  # the gradients are then more accurate than the scores
            change = (slope + float(there.gradient @ step)) / 2
        if change < 0.1 * slope:
            return there
        step = step / 2
    return None


def _positive(here: ProbedCriterion, hessian: Floats) -> Floats:
    """Make the eigenvalues clearly positive, in units in which the diagonal is 1."""
    floor = np.abs(here.gradient) / (4 * _LONGEST_STEP) + 1e-10
    sizes = np.sqrt(np.maximum(np.abs(hessian.diagonal()), floor))
    units = np.outer(sizes, sizes)
    values, vectors = np.linalg.eigh(hessian / units)
    return np.asarray((vectors * np.maximum(np.abs(values), 0.02)) @ vectors.T * units)
