"""The standard errors of linear terms if the smoothing parameters are not taken as known."""

import numpy as np

from remgof_r.design.formula import LINEAR
from remgof_r.engines.solution import DenseCovariance
from remgof_r.results.model import FittedModel
from remgof_r.results.smoothing_errors import smoothing_moves

CLEARLY_LARGER = 1.1


def error_ratios(model: FittedModel) -> dict[str, float]:
    """Return each linear coefficient's larger error over its usual one, where this is known."""
    solution, covariance = model.solution, model.solution.inference.covariance
    if not isinstance(covariance, DenseCovariance):
        return {}
    added = (smoothing_moves(model.design, solution, model.method) ** 2).sum(axis=1)
    ratios = np.sqrt(1 + added / covariance.dense().matrix.diagonal())
    return {
        name: float(ratio)
        for part, at in model.design.blocks()
        if part.term.kind == LINEAR
        for name, ratio in zip(part.names, ratios[at], strict=True)
    }
