"""Do most of the search for the REML optimum in NumPy, where a step costs far less than in R.

The search starts where `gam` would, and takes Newton steps in rho of the size that `gam` would
(Wood 2011). So it finds the same optimum if there are several, and the same point where the score
is flat. It stops one step early, or at the first failure; `gam` continues and judges convergence.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from remgof_r.arrays import Bools, Floats
from remgof_r.likelihood.criterion import Criterion

_TOLERANCE = 1e-6  # of the score: gam.control's newton$conv.tol
_LONGEST_STEP = 5  # its newton$maxNstep
_TRUSTED = 0.8  # the relative error of the quadratic model up to which a step is taken


def warm_start(here: Criterion, on_step: Callable[[], object]) -> Criterion:
    """Return the place from which `gam` needs one step."""
    with suppress(np.linalg.LinAlgError):
        for count in range(50):
            gradient, curvature = here.derivatives
            tolerance = _TOLERANCE * abs(here.score)
            free_first = _or_all(np.abs(gradient) > tolerance)
            size = np.maximum(np.abs(gradient), np.abs(curvature.diagonal()))
            free_later = _or_all(size > tolerance / 10)
            step, convex = _newton_step(gradient, curvature, free_later if count else free_first)
            if convex and -_predicted_change(here, step) < tolerance / 2:
                here = _last_step(here, step, free_first, tolerance)
                break
            if (better := _advance(here, step, convex)) is None:
                break
            if here.score - better.score < tolerance:
                here = _last_step(here, step, free_first, tolerance)
                break
            here = better
            on_step()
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
        return best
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
