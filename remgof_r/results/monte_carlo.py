"""How the estimates vary over the draws of adaptive controls.

In the notation of `engines/smoothing.py`, an error e of the total score moves the coefficients by
(V + J cov(rho) J') e.
"""

from dataclasses import dataclass
from typing import Any, Self

from remgof_r.arrays import Floats
from remgof_r.design.design import Design
from remgof_r.engines.smoothing import smoothing_moves, smoothing_root
from remgof_r.engines.solution import Covariance, Method, Solution
from remgof_r.likelihood.chunks import AnyPoint
from remgof_r.likelihood.information import Expected, information_at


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
        moves = smoothing_moves(design, solution, smoothing_root(solution, method))
        if not moves.size:
            return cls(direct, moves, moves)
        noisy = noise.mean() * (information_at(point) @ moves)
        return cls(direct, moves, covariance.times(noisy) + moves @ (moves.T @ noisy) / 2)

    def variances(self, columns: slice, matrix: Any) -> Floats:
        """See `Covariance`."""
        added = (matrix @ self.moves[columns]) * (matrix @ self.partner[columns])
        total: Floats = self.direct.variances(columns, matrix) + 2 * added.sum(axis=1)
        return total.clip(0)
