"""The Laplace-approximate REML score and its derivatives.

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

from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag, lapack

from remgof_r.arrays import Floats
from remgof_r.design.design import Design
from remgof_r.likelihood.chunks import AnyLikelihood, AnyPoint
from remgof_r.likelihood.mode import Cholesky, Mode, find_mode, refined


class Criterion:
    """The score at one vector of log smoothing parameters. Lower is better."""

    def __init__(self, design: Design, log_sp: Floats, mode: Mode[Cholesky]) -> None:
        self.design = design
        self.log_sp = log_sp
        self.mode = mode
        log_det, self._d_log_det, self._d2_log_det = penalty_determinant(design, np.exp(log_sp))
        self._s_beta = self._penalties_times(mode.coef).T  # column i is S_i beta
        unpenalised = sum(part.null_dimension for part in design.parts)
        self.score = float(
            np.log(mode.solver.factor.diagonal()).sum()
            - mode.value
            - (log_det + unpenalised * np.log(2 * np.pi)) / 2
        )

    @classmethod
    def at(
        cls,
        design: Design,
        likelihood: AnyLikelihood,
        log_sp: Floats,
        guess: Floats,
        exact: bool,
        near: AnyPoint | None = None,
    ) -> Criterion:
        """Fit the coefficients from `guess`. Unless `exact`, the score's relative error is 1e-6.

        The first steps use the information at `near`, which is known already.
        """
        penalty = design.total_penalty(np.exp(log_sp))
        mode = find_mode(likelihood, penalty, guess, Cholesky, near=near)
        if exact and mode.converged:
            mode = refined(mode, penalty)
        if not mode.converged:
            raise np.linalg.LinAlgError("The penalised likelihood has no clear maximum.")
        return cls(design, log_sp, mode)

    def moved(self, step: Floats, exact: bool = False) -> Criterion:
        """The score after a step, with the coefficients refitted from their extrapolation."""
        guess = predicted_mode(self.mode, self._d_beta, step)
        point = self.mode.point
        return self.at(self.design, point.likelihood, self.log_sp + step, guess, exact, point)

    @property
    def inflation(self) -> float:
        """The largest variance inflation factor of A. Rounding errors grow in proportion to it."""
        factor = self.mode.solver.factor
        return float((np.einsum("ij,ij->j", factor, factor) * self._cov.diagonal()).max())

    def _penalties_times(self, values: Floats) -> Floats:
        """Return S_i @ values for each i."""
        unscaled = zip(np.exp(self.log_sp), self.design.sparse_penalties, strict=True)
        return np.array([value * (matrix @ values) for value, matrix in unscaled])

    @cached_property
    def _cov(self) -> Floats:
        """A^-1."""
        upper = lapack.dpotri(self.mode.solver.factor)[0]  # it is 0 below the diagonal
        cov: Floats = upper + upper.T
        np.fill_diagonal(cov, upper.diagonal())
        return cov

    @cached_property
    def _d_beta(self) -> Floats:
        """Column i is beta_i = -A^-1 S_i beta."""
        return -self._cov @ self._s_beta

    @cached_property
    def derivatives(self) -> tuple[Floats, Floats]:
        """The gradient and the Hessian of V in rho (Wood 2011; Wood, Pya and Säfken 2016).

        With A_i = H_i + S_i, and [i = j] equal to 1 if i = j and to 0 otherwise:

            beta_ij = [i = j] beta_i - A^-1 (A_i beta_j + S_j beta_i)
            2 V_i   = beta' S_i beta + tr(A^-1 A_i) - (log|S|+)_i
            2 V_ij  = [i = j] (beta' S_i beta + tr(A^-1 S_i)) + 2 beta_i' S_j beta
                      + tr(A^-1 H_ij) - tr(A^-1 A_i A^-1 A_j) - (log|S|+)_ij
        """
        cov = self._cov
        d_beta = self._d_beta
        count = len(self.log_sp)
        directions = self.mode.point.directions(d_beta)
        cov_d_a = []
        trace_cov_s = np.empty(count)
        s_d_beta = self._penalties_times(d_beta)
        d_a_d_beta = np.empty_like(s_d_beta)
        d_information = directions.slopes()
        for i, matrix in enumerate(self.design.sparse_penalties):
            d_a = d_information.pop(0)
            cells = matrix.tocoo()
            at = (cells.row, cells.col)
            s_i = np.exp(self.log_sp[i]) * cells.data
            d_a[at] += s_i
            cov_d_a.append(cov @ d_a)
            d_a_d_beta[i] = d_a @ d_beta
            trace_cov_s[i] = cov[at] @ s_i
            del d_a  # free each square matrix as soon as possible
        first, second = np.triu_indices(count)
        d2_beta = -cov @ (d_a_d_beta[first, :, second] + s_d_beta[second, :, first]).T
        d2_beta[:, first == second] += d_beta

        hessian = np.zeros((count, count))
        hessian[first, second] = directions.traces(cov, d2_beta)
        for j in range(count):
            transposed = cov_d_a[j].T.copy()
            hessian[: j + 1, j] -= [np.vdot(other, transposed) for other in cov_d_a[: j + 1]]
        hessian += np.triu(hessian, 1).T
        beta_s_beta = self.mode.coef @ self._s_beta
        gradient = beta_s_beta + [product.trace() for product in cov_d_a] - self._d_log_det
        diagonal = np.diag(beta_s_beta + trace_cov_s)
        hessian += diagonal + 2 * d_beta.T @ self._s_beta - self._d2_log_det
        return gradient / 2, hessian / 2


def predicted_mode(mode: Mode[Any], d_beta: Floats, step: Floats) -> Floats:
    """Extrapolate the coefficients. The step is damped: beta has a limit at both ends of rho."""
    guess: Floats = d_beta @ np.where(step < 0, np.expm1(step), np.tanh(step))
    return guess + (mode.coef + mode.step)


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
