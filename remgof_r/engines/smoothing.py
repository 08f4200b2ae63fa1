"""How an error of the smoothing parameters moves the coefficients, to first order.

Column i of J is d beta / d rho_i = -V S_i beta, and cov(rho) is the pseudo-inverse of the score's
Hessian. So the covariance V grows by J cov(rho) J' (Kass and Steffey 1989).
"""

import numpy as np

from remgof_r.arrays import Floats
from remgof_r.design.design import Design
from remgof_r.engines.solution import Method, Solution


def smoothing_root(solution: Solution, method: Method) -> Floats:
    """Return a root of cov(rho). It has no column if that covariance is not known."""
    if method == "GCV" or not np.isfinite(solution.curvature).all():
        return np.empty((len(solution.smoothing), 0))
    values, vectors = np.linalg.eigh(solution.curvature)
    return np.asarray(vectors[:, values > 0] / np.sqrt(values[values > 0]))


def smoothing_moves(design: Design, solution: Solution, changes: Floats) -> Floats:
    """Return J times each column of changes of rho, up to its sign."""
    if not changes.size:
        return np.empty((design.width, 0))
    s_beta = np.column_stack([x @ solution.coef for x in design.sparse_penalties])
    return solution.inference.covariance.times(s_beta * solution.smoothing @ changes)
