"""The exact Laplace-approximate REML score, its derivatives, and Newton's search on it.

With log smoothing parameters rho, S_i = exp(rho_i) times penalty i, and S = sum of S_i, let beta
maximise l(beta) - beta' S beta / 2. Let H be the information at beta, A = H + S, and M the number
of unpenalised directions. With |S|+ the product of the positive eigenvalues of S, the score is

    V = -l(beta) + beta' S beta / 2 + log|A| / 2 - log|S|+ / 2 - M log(2 pi) / 2.

The derivatives of beta follow by implicit differentiation. Below, a suffix _i on beta, H or A is
the derivative by rho_i.

References
----------
Wood (2011). Fast stable restricted maximum likelihood and marginal likelihood estimation of
semiparametric generalized linear models. JRSS B 73.

Wood, Pya and Säfken (2016). Smoothing parameter and model selection for general smooth models.
JASA 111.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from operator import mul
from typing import Any

import numpy as np
from scipy.linalg import block_diag, lapack

from remgof_r.arrays import Bools, Floats
from remgof_r.design.design import Design
from remgof_r.likelihood.chunks import AnyLikelihood
from remgof_r.likelihood.mode import QUADRATIC_STEP, Cholesky, Mode, find_mode
from remgof_r.likelihood.quadratic import Quadratic

_TOLERANCE = 1e-6  # of the score: gam.control's newton$conv.tol
_LONGEST_STEP = 5  # its newton$maxNstep
_TRUSTED = 0.8  # the relative error of the quadratic model up to which a step is taken
_MOST_EXPANSIONS = 10


class Criterion:
    """The score at one vector of log smoothing parameters. Lower is better."""

    def __init__(self, design: Design, log_sp: Floats, mode: Mode[Cholesky]) -> None:
        self.design = design
        self.log_sp = log_sp
        self.mode = mode
        log_det, self._d_log_det, self._d2_log_det = penalty_determinant(design, np.exp(log_sp))
        log_det += sum(part.null_dimension for part in design.parts) * np.log(2 * np.pi)
        self.score = float(np.log(mode.solver.factor.diagonal()).sum() - mode.value - log_det / 2)
        self._penalties, self._s_beta = scaled_penalties(design, log_sp, mode.coef)

    @classmethod
    def at(
        cls, design: Design, likelihood: AnyLikelihood, log_sp: Floats, guess: Floats
    ) -> Criterion:
        """Fit the coefficients from `guess`. The score's relative error is 1e-6."""
        mode = find_mode(likelihood, design.total_penalty(np.exp(log_sp)), guess, Cholesky)
        return cls(design, log_sp, mode.checked())

    def moved(self, step: Floats) -> Criterion:
        """The score after a step, with the coefficients refitted from their extrapolation."""
        guess = self.mode.predicted(self._d_beta, step)
        return self.at(self.design, self.mode.point.likelihood, self.log_sp + step, guess)

    @cached_property
    def _d_beta(self) -> Floats:
        """Column i is beta_i = -A^-1 S_i beta."""
        return -self.mode.solver.solve(self._s_beta)

    @cached_property
    def derivatives(self) -> tuple[Floats, Floats]:
        """The gradient and the Hessian of V in rho (Wood 2011; Wood, Pya and Säfken 2016).

        With A_i = H_i + S_i, and [i = j] equal to 1 if i = j and to 0 otherwise:

            beta_ij = [i = j] beta_i - A^-1 (A_i beta_j + S_j beta_i)
            2 V_i   = beta' S_i beta + tr(A^-1 A_i) - (log|S|+)_i
            2 V_ij  = [i = j] (beta' S_i beta + tr(A^-1 S_i)) + 2 beta_i' S_j beta
                      + tr(A^-1 H_ij) - tr(A^-1 A_i A^-1 A_j) - (log|S|+)_ij
        """
        cov = lapack.dpotri(self.mode.solver.factor)[0]  # only its upper triangle
        cov += np.triu(cov, 1).T
        d_beta = self._d_beta
        count = len(self.log_sp)
        d_information = self.mode.point.slopes(d_beta)
        cov_d_a = []
        s_d_beta = np.array([penalty @ d_beta for penalty in self._penalties])
        d_a_d_beta = np.empty_like(s_d_beta)
        for i, penalty in enumerate(self._penalties):
            d_a = d_information.pop(0) + penalty  # popping frees each square matrix early
            cov_d_a.append(cov @ d_a)
            d_a_d_beta[i] = d_a @ d_beta
        first, second = np.triu_indices(count)
        d2_beta = -cov @ (d_a_d_beta[first, :, second] + s_d_beta[second, :, first]).T
        d2_beta[:, first == second] += d_beta

        hessian = np.zeros((count, count))
        hessian[first, second] = self.mode.point.traces(d_beta, cov, d2_beta)
        for j in range(count):
            transposed = cov_d_a[j].T.copy()
            hessian[: j + 1, j] -= [np.vdot(other, transposed) for other in cov_d_a[: j + 1]]
        hessian += np.triu(hessian, 1).T
        beta_s_beta = self.mode.coef @ self._s_beta
        gradient = beta_s_beta + [product.trace() for product in cov_d_a] - self._d_log_det
        diagonal = np.diag(beta_s_beta + [(penalty * cov).sum() for penalty in self._penalties])
        hessian += diagonal + 2 * d_beta.T @ self._s_beta - self._d2_log_det
        return gradient / 2, hessian / 2


def scaled_penalties(design: Design, log_sp: Floats, coef: Floats) -> tuple[list[Any], Floats]:
    """Return each S_i, and the matrix whose column i is S_i beta."""
    penalties = list(map(mul, np.exp(log_sp), design.sparse_penalties))
    return penalties, np.reshape([x @ coef for x in penalties], (-1, len(coef))).T


def penalty_determinant(design: Design, smoothing: Floats) -> tuple[float, Floats, Floats]:
    """Return log|S|+ with its gradient and Hessian in rho.

    On the range of S, these are tr(S^-1 S_i) and [i = j] tr(S^-1 S_i) - tr(S^-1 S_i S^-1 S_j).
    """
    total = 0.0
    gradient = []
    hessians = []
    for part in design.parts:
        values, smoothing = np.split(smoothing, [len(part.ranks)])
        if len(values) == 1:
            total += part.ranks[0] * np.log(values[0]) + part.log_penalty_size
            gradient.append(part.ranks[0])
            hessians.append(np.zeros((1, 1)))
        elif len(values):
            span = part.penalty_axes[:, part.null_dimension :]
            s_i = values[:, None, None] * (span.T @ np.array(part.penalties) @ span)
            total += 2 * np.log(np.linalg.cholesky(s_i.sum(axis=0)).diagonal()).sum()
            inverse_s_i = np.linalg.solve(s_i.sum(axis=0), s_i)
            traces = np.einsum("ijj->i", inverse_s_i)
            gradient.extend(traces)
            hessians.append(np.diag(traces) - np.einsum("ikl,jlk->ij", inverse_s_i, inverse_s_i))
    return total, np.array(gradient, dtype=float), block_diag(*hessians)


def warm_start(here: Criterion, on_step: Callable[[], object]) -> Criterion:
    """Do most of gam's search in NumPy, where a step costs far less than in R.

    The steps are of the size that `gam` would take (Wood 2011). So the search finds the same
    optimum if there are several, and the same point where the score is flat. It stops one step
    early, or at the first failure; `gam` continues and judges convergence.
    """
    with suppress(np.linalg.LinAlgError):
        for count in range(50):
            gradient, curvature = here.derivatives
            tolerance = _TOLERANCE * abs(here.score)
            # gam moves fewer parameters in its first step than in later ones.
            free_first = _or_all(np.abs(gradient) > tolerance)
            size = np.maximum(np.abs(gradient), np.abs(curvature.diagonal()))
            free_later = _or_all(size > tolerance / 10)
            step, convex = _newton_step(gradient, curvature, free_later if count else free_first)
            if convex and -_predicted_change(here, step) < tolerance / 2:
                return _last_step(here, step, free_first, tolerance)
            if (better := _advance(here, step, convex)) is None:
                break
            if here.score - better.score < tolerance:
                return _last_step(here, step, free_first, tolerance)
            here = better
            on_step()
    return here


def quadratic_search(here: Criterion, on_step: Callable[[], object]) -> Criterion:
    """Search on the log-likelihood to second order, and expand it again while the result is far."""
    design = here.design
    mode = here.mode
    likelihood = mode.point.likelihood
    with suppress(np.linalg.LinAlgError):
        for _ in range(_MOST_EXPANSIONS):
            point = mode.point
            quadratic: Any = Quadratic(mode.coef, point.value, point.gradient, point.information)
            here = Criterion.at(design, quadratic, here.log_sp, mode.coef)
            if design.penalised:
                here = warm_start(here, on_step)
            if np.abs(likelihood.eta_range(here.mode.coef - mode.coef)).max() < QUADRATIC_STEP:
                break
            penalty = design.total_penalty(np.exp(here.log_sp))
            mode = find_mode(likelihood, penalty, here.mode.coef, Cholesky, is_rough=True).checked()
    return here


def _last_step(here: Criterion, step: Floats, free_first: Bools, tolerance: float) -> Criterion:
    """Take the part of the last step that `gam` would omit from its own first step.

    A first step moves only the parameters with a clear gradient, or all if none has one. So the
    parameter with the largest curvature is placed where its gradient is 10 * tolerance. Then `gam`
    does not move the other parameters a second time.
    """
    if np.abs(step[~free_first]).max(initial=0) <= 1e-3:
        return here
    part = np.where(free_first, 0, step)
    curvatures = here.derivatives[1].diagonal()
    most_curved = curvatures.argmax()
    if curvatures[most_curved] > 1000 * tolerance:
        part[most_curved] = step[most_curved] + 10 * tolerance / curvatures[most_curved]
    return here.moved(part)


def _or_all(chosen: Bools) -> Bools:
    return chosen if chosen.any() else ~chosen


def _newton_step(gradient: Floats, curvature: Floats, free: Bools) -> tuple[Floats, bool]:
    """The step in the free parameters, and whether the score is convex in them."""
    values, vectors = np.linalg.eigh(curvature[np.ix_(free, free)])
    floor = np.abs(values).max() * 1e-11
    if not floor > 0:
        raise np.linalg.LinAlgError("The score has no curvature.")
    step = np.zeros(len(gradient))
    step[free] = -vectors @ (vectors.T @ gradient[free] / np.maximum(np.abs(values), floor))
    return step / max(1, np.abs(step).max() / _LONGEST_STEP), bool(values[0] >= floor)


def _advance(here: Criterion, step: Floats, convex: bool) -> Criterion | None:
    """Halve the step until it is trusted. If the score is not convex, also try steepest descent."""
    for halvings in range(4):
        best = here.moved(step / 2**halvings)
        if best.score < here.score and _trusted(here, best):
            break
    else:
        return None
    gradient = here.derivatives[0]
    descent = -gradient / np.abs(gradient).max()
    predicted = min(gradient @ descent, _predicted_change(here, descent))
    if convex or best.score - here.score < 1.5 * predicted:
        return best  # steepest descent cannot gain more
    lowest = here.moved(descent)
    steep = lowest.score - here.score < 0.75 * gradient @ descent  # so a shorter step gains less
    for halvings in range(1, 1 if steep else 12):
        shorter = here.moved(descent / 2**halvings)
        if shorter.score <= lowest.score and _trusted(here, shorter):
            lowest = shorter
        elif lowest.score < min(here.score, shorter.score):
            break
    return min(best, lowest, key=lambda criterion: criterion.score)


def _predicted_change(here: Criterion, step: Floats) -> float:
    """The change of the score in its quadratic model: g' step + step' Hessian step / 2."""
    gradient, curvature = here.derivatives
    return float(gradient @ step + step @ curvature @ step / 2)


def _trusted(here: Criterion, there: Criterion) -> bool:
    predicted = _predicted_change(here, there.log_sp - here.log_sp)
    change = there.score - here.score
    size = max(abs(predicted), abs(change)) + _TOLERANCE * abs(here.score)
    return abs(predicted - change) < _TRUSTED * size
