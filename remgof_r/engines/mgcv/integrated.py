"""Have `gam` search on the REML score of `Criterion`, so that R holds no large square matrix.

The score is the one that `gam` computes in the structured engine, and so are the steps and the test
of convergence. r/integrated.R makes the requests.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from remgof_r.arrays import Floats
from remgof_r.bridge.session import Answer, call
from remgof_r.design.design import Design
from remgof_r.errors import RError
from remgof_r.likelihood.chunks import AnyLikelihood
from remgof_r.likelihood.criterion import Criterion

_MOST_INFLATION = 1e9  # above it, the score needs the stable coordinates that gam computes in
_SAME = 1e-9  # the rounding error that a number may get on its way through gam


class _Scores:
    """Answers requests. "score" sets the smoothing parameters for those that follow it."""

    def __init__(self, here: Criterion, on_step: Callable[[], object]) -> None:
        self.here = here
        self.on_step = on_step

    def __call__(self, request: str, values: Floats) -> Any:
        if request == "score":
            step = np.log(values) - self.here.log_sp
            if np.abs(step).max() > 1e-14:
                self.here = self.here.moved(step, exact=True)
                self.on_step()
            return self.here.score
        if self.here.inflation > _MOST_INFLATION:
            raise np.linalg.LinAlgError("The penalised information is nearly singular.")
        return self.here.derivatives[("gradient", "hessian").index(request)]


def integrated_search(
    design: Design,
    likelihood: AnyLikelihood,
    smoothing: Floats,
    coef: Floats,
    on_step: Callable[[], object],
) -> Answer | None:
    """Return what `fit_structured` would. None means that `gam` must get the coefficients too.

    That is so after any failure or warning, and if `gam` reports other values than it was given.
    """
    try:
        scores = _Scores(Criterion.at(design, likelihood, np.log(smoothing), coef, True), on_step)
        found, warnings = call("fit_integrated", scores, sp=smoothing)
    except (np.linalg.LinAlgError, RError):
        return None
    if warnings or not found["converged"][0]:
        return None
    last = scores.here
    given = np.concatenate([last.log_sp, [last.score], *last.derivatives], axis=None)
    reported = [np.log(found["sp"]), found["criterion"], found["gradient"], found["curvature"]]
    if not np.allclose(np.concatenate(reported), given, _SAME, _SAME):
        return None
    return Answer(found | {"coefficients": last.mode.coef, "rank": [design.width]}, [])
