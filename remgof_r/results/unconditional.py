"""The standard errors of linear terms if the smoothing parameters are not taken as known.

To first order, the covariance V grows by J cov(rho) J' (Kass and Steffey 1989). Column i of J is
d beta / d rho_i = -V S_i beta, and cov(rho) is the pseudo-inverse of the score's Hessian.
"""

import numpy as np

from remgof_r.design.formula import LINEAR
from remgof_r.engines.solution import DenseCovariance
from remgof_r.results.model import FittedModel

CLEARLY_LARGER = 1.1


def error_ratios(model: FittedModel) -> dict[str, float]:
    """Return each linear coefficient's larger error over its usual one, where this is known."""
    solution, covariance = model.solution, model.solution.inference.covariance
    is_known = model.method != "GCV" and isinstance(covariance, DenseCovariance)
    if not (is_known and len(solution.smoothing) and np.isfinite(solution.curvature).all()):
        return {}
    s_beta = np.column_stack([x @ solution.coef for x in model.design.sparse_penalties])
    values, vectors = np.linalg.eigh(solution.curvature)
    root = vectors[:, values > 0] / np.sqrt(values[values > 0])
    added = (covariance.times(s_beta * solution.smoothing @ root) ** 2).sum(axis=1)
    ratios = np.sqrt(1 + added / covariance.dense().matrix.diagonal())
    return {
        name: float(ratio)
        for part, at in model.design.blocks()
        if part.term.kind == LINEAR
        for name, ratio in zip(part.names, ratios[at], strict=True)
    }
