"""How an error of the smoothing parameters moves the coefficients, to first order.

Column i of J is d beta / d rho_i = -V S_i beta, and cov(rho) is the pseudo-inverse of the score's
Hessian. So the covariance V grows by J cov(rho) J' (Kass and Steffey 1989). An error e of the total
score likewise moves the coefficients by (V + J cov(rho) J') e.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from remgof_r.arrays import Floats
from remgof_r.design.design import Design
from remgof_r.engines.solution import Covariance, Method, Solution
from remgof_r.likelihood.information import Expected, information_at
from remgof_r.likelihood.summed import AnyPoint


def smoothing_root(solution: Solution, method: Method) -> Floats:
    """Return a root of cov(rho). It has no column if that covariance is not known."""
    if method == "GCV" or not np.isfinite(solution.curvature).all():
        return np.empty((len(solution.smoothing), 0))
    values, vectors = np.linalg.eigh(solution.curvature)
    return np.asarray(vectors[:, values > 0] / np.sqrt(values[values > 0]))


def smoothing_moves(design: Design, solution: Solution, method: Method) -> Floats:
    """Return J times that root, up to its sign."""
    root = smoothing_root(solution, method)
    if not root.size:
        return np.empty((design.width, 0))
    s_beta = np.column_stack([x @ solution.coef for x in design.sparse_penalties])
    return solution.inference.covariance.times(s_beta * solution.smoothing @ root)


@dataclass(frozen=True, eq=False)
class MonteCarloCovariance:
    """The covariance of the estimates over the draws of controls: `direct` + A B' + B A'."""

    direct: Covariance  # at fixed smoothing parameters
    moves: Floats  # A
    partner: Floats  # B

    @classmethod
    def of(
        cls, design: Design, solution: Solution, method: Method, point: AnyPoint, noise: Floats
    ) -> Self:
        """`noise` is the variance that the draw adds to each set's score, over its information."""
        covariance = solution.inference.covariance
        direct = covariance.around(point, Expected(noise), False)
        moves = smoothing_moves(design, solution, method)
        if not moves.size:
            return cls(direct, moves, moves)
        noisy = noise.mean() * (information_at(point) @ moves)
        return cls(direct, moves, covariance.times(noisy) + moves @ (moves.T @ noisy) / 2)

    def variances(self, columns: slice, matrix: Any) -> Floats:
        """See `Covariance`."""
        added = (matrix @ self.moves[columns]) * (matrix @ self.partner[columns])
        total: Floats = self.direct.variances(columns, matrix) + 2 * added.sum(axis=1)
        return total.clip(0)
