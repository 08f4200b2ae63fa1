"""Find out whether the search for smoothing parameters stopped on a flat stretch of the score.

As a smoothing parameter grows, the REML score tends to a constant, and its gradient to 0. So a
search that starts far too high passes every test of convergence without having moved.
"""

from contextlib import suppress

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from remgof_r.arrays import Bools, Floats
from remgof_r.design.design import Design
from remgof_r.engines.solution import Solution
from remgof_r.likelihood.chunks import AnyLikelihood
from remgof_r.likelihood.criterion import penalty_determinant

_FLAT = 0.1  # a smaller second derivative of the score in a log smoothing parameter
_LEVEL = 1e-4  # one so small that gam sees no slope
_FLATTEST = 2e-8  # relative to the score: gam's search stops before it is this flat
# down, in the log smoothing parameters
_STEP = 1.5
_MOST_STEPS = 40
_ROUNDING = 1e-4  # of the approximate score


def clear_gain(solution: Solution) -> float:
    """A fall of the score that is well beyond the tolerance of gam's search, a relative 1e-6."""
    return 0.01 + 1e-5 * abs(solution.criterion)


def descended(solution: Solution, smoothing: Floats, score: float) -> bool:
    """Whether the solution looks like the end of a descent from a start with this score."""
    curvature = np.abs(solution.curvature.diagonal())
    stayed = np.abs(np.log(solution.smoothing / smoothing)) < 2 * _STEP
    never_moved = stayed & (curvature < _LEVEL)
    too_far = curvature < _FLATTEST * abs(solution.criterion)
    return solution.criterion < score + clear_gain(solution) and not (never_moved | too_far).any()


def lower_smoothing(
    design: Design, likelihood: AnyLikelihood, solution: Solution, rise: float
) -> Floats | None:
    """Return smaller smoothing parameters with a clearly lower score, if there are any.

    Each one in which the score is flat is lowered, until the score has risen by `rise`. The
    log-likelihood is taken as quadratic, so that a step needs no pass through the rows.
    """
    flat = solution.curvature.diagonal() < _FLAT
    if not flat.any():
        return None
    coef = solution.coef
    information = solution.inference.covariance.dense().information
    gradient = likelihood.at(coef).gradient

    def score(log_sp: Floats) -> float:
        """The score of `Criterion`, up to a constant."""
        with suppress(np.linalg.LinAlgError):
            penalty = design.total_penalty(np.exp(log_sp))
            factor = cholesky(information + penalty, lower=True)
            step = solve_triangular(factor, gradient - penalty @ coef, lower=True)
            log_det = penalty_determinant(design, np.exp(log_sp))[0]
            twice = coef @ penalty @ coef - step @ step - log_det
            return float(twice / 2 + np.log(factor.diagonal()).sum())
        return np.inf

    best = np.log(solution.smoothing)
    lowest = first = score(best)
    for direction in _directions(design, flat):
        origin = best
        for count in range(1, _MOST_STEPS + 1):
            trial = origin - count * _STEP * direction
            if (value := score(trial)) > lowest + rise:
                break
            if value < lowest - _ROUNDING:
                best = trial
                lowest = value
    return np.exp(best) if lowest < first - clear_gain(solution) else None


def _directions(design: Design, flat: Bools) -> list[Floats]:
    """The flat parameters of each tensor product together, and then each one on its own."""
    term = np.repeat(np.arange(len(design.parts)), [len(part.ranks) for part in design.parts])
    together = [1.0 * (flat & (term == i)) for i in np.unique(term)]
    return [x for x in together if x.sum() > 1] + list(np.eye(len(flat))[flat])
