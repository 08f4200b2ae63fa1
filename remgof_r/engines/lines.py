"""Follow the REML score along each smoothing parameter, and find what its uncertainty adds.

A line weights the fits at other values of one parameter by their restricted likelihood. The added
covariance is the weighted mean of the squared distances from the reported coefficients, and for the
term's own columns that of the change in their covariance. So it sees a flat score, a second minimum
and a variance of 0, which a correction from the curvature cannot.

The grid is even in u = asinh(sigma / s), where sigma is 1 / sqrt(lambda) and s is the standard
error of one coefficient without the penalty. That is even in sigma near 0, and in its logarithm
where sigma is large. A random effect's prior is even in sigma (Gelman 2006). A smooth's is even in
u, because its few penalised directions would not outweigh so much prior on rough curves.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtri, softmax

from remgof_r.arrays import Floats
from remgof_r.design.design import Design
from remgof_r.design.formula import RANDOM
from remgof_r.engines.solution import Line, Method, Solution, smoothing_moves, smoothing_root
from remgof_r.engines.system import unit_columns
from remgof_r.likelihood.chunks import AnyPoint
from remgof_r.likelihood.information import Square

# A variance is refitted along its line if the standard error of its logarithm is above the first
# value. The second applies if it competes: if it adds this share to a coefficient's variance.
_FLAT = 0.5
_FLAT_IF_COMPETING = 0.1
_COMPETING = 0.25
_RISE = 7  # of the score, at which a line ends
_MOST_STEPS = 25  # to each side
_NEARLY_ZERO = 1e-3  # u
_FINE = 200  # points, to which a line of refits is interpolated
# in u
_SMOOTH_STEP = 0.2
_SMOOTH_REACH = 4


def lines_of(
    design: Design, solution: Solution, method: Method, point: AnyPoint
) -> tuple[Line, ...]:
    """Return a line for each smooth's penalty, and for each variance that is not clearly known."""
    if solution.lines is not None or not design.penalised:
        return solution.lines or ()
    information = solution.inference.covariance.information
    is_flat = _flat_variances(design, solution, method)
    lines = []
    for i, (part, _) in enumerate(design.penalised):
        with suppress(np.linalg.LinAlgError):  # then the curvature alone serves
            if part.term.kind != RANDOM:
                lines.append(_of_smooth(design, solution, information, i))
            elif is_flat[i]:
                lines.append(_of_variance(design, solution, point, information, i))
    return tuple(lines)


def _flat_variances(design: Design, solution: Solution, method: Method) -> list[bool]:
    root = smoothing_root(solution, method)
    if not design.is_level.any() or root.shape[1] == 0:
        return [True] * len(root)
    errors = np.linalg.norm(root, axis=1)
    errors[solution.curvature.diagonal() < _FLAT**-2] = np.inf
    # Column i is the change of the coefficients when parameter i changes by its standard error.
    moves = smoothing_moves(design, solution, np.diag(np.where(errors > _FLAT, 0, errors)))
    shares = np.zeros(len(root))
    for part, at in design.blocks():
        if part.term.kind != RANDOM:
            variances = solution.inference.covariance.block(at).diagonal()
            shares = np.maximum(shares, (moves[at] ** 2 / variances[:, None]).max(axis=0))
    return list(errors > np.where(shares > _COMPETING, _FLAT_IF_COMPETING, _FLAT))


def _of_variance(
    design: Design, solution: Solution, point: AnyPoint, information: Square, i: int
) -> Line:
    """Refit the coefficients on a grid: the information changes too much for an approximation."""
    part, at = design.penalised[i]
    diagonal = information.diagonal()[at]
    scale = np.sqrt(diagonal.sum() / (diagonal @ diagonal))
    first = np.arcsinh(solution.smoothing[i] ** -0.5 / scale)
    step = np.clip(1 / np.sqrt(part.width), 0.15, 0.5)
    here = solution.inference.covariance.reml_score(design, solution, point)
    direction = np.arange(len(here.log_sp)) == i
    rises = {first: 0.0}
    coefs = {first: solution.coef}
    for places in _sides(first, step):
        there = here
        lowest = 0.0
        with suppress(np.linalg.LinAlgError):  # with a very large variance, a level can run away
            for u in places:
                there = there.moved(direction * (_log_sp(u, scale) - there.log_sp))
                rises[u] = there.score - here.score
                coefs[u] = there.mode.coef
                lowest = min(lowest, rises[u])
                if rises[u] > lowest + _RISE:
                    break
    if len(rises) < 3:
        raise np.linalg.LinAlgError("The line has too few fits.")
    grid = sorted(rises)
    moves = np.column_stack([coefs[u] - solution.coef for u in grid])
    fine = np.linspace(grid[0], grid[-1], _FINE)
    from_grid = CubicSpline(grid, np.eye(len(grid)))(fine)
    score = from_grid @ [rises[u] for u in grid]
    log_sp = _log_sp(fine, scale)
    weights = softmax(np.log(np.cosh(fine)) - score)  # d sigma / d u makes the prior even in sigma
    # Each level's variance changes about as it would if all other coefficients were known.
    mean = sum(w / (diagonal + x) for w, x in zip(weights, np.exp(log_sp), strict=True))
    level_variances = np.zeros(design.width)
    level_variances[at] = np.maximum(mean - 1 / (diagonal + solution.smoothing[i]), 0)
    root = moves @ _root(from_grid.T @ (weights[:, None] * from_grid))
    root *= _for_far_fits(moves[~design.is_level] @ from_grid.T, weights)
    best = solution.coef + moves @ from_grid[score.argmin()]
    return Line(i, log_sp, score, root, level_variances, best)


def _for_far_fits(moves: Floats, weights: Floats) -> float:
    """Return the factor with which a 95% interval reaches fits with 95% of the weight.

    The mean square alone would leave out a distant second minimum with a tenth of the weight.
    """
    sizes = np.sqrt(moves**2 @ weights)
    if not sizes.any():
        return 1.0
    distances = np.sqrt(np.mean((moves[sizes > 0] / sizes[sizes > 0, None]) ** 2, axis=0))
    order = distances.argsort()
    reach = np.interp(0.95, weights[order].cumsum(), distances[order])
    return float(max(1, reach / ndtri(0.975)))


def _sides(first: float, step: float) -> Iterator[Floats]:
    """Yield the values of u above and below the estimate. The lower side ends near 0."""
    yield first + step * np.arange(1, _MOST_STEPS + 1)
    if first > step / 10:
        count = max(round(first / step), 1)
        yield np.linspace(first, _NEARLY_ZERO, count + 1)[1 : _MOST_STEPS + 1]


def _of_smooth(design: Design, solution: Solution, information: Square, i: int) -> Line:
    """Take the log-likelihood as quadratic. Then a point needs only the term's own matrices."""
    part, at = design.penalised[i]
    of_term = np.array([other is part for other, _ in design.penalised])
    unit = unit_columns(design.width, np.arange(at.start, at.stop))
    with_term = solution.inference.covariance.times(unit)
    # How all coefficients follow the term's, and the term's information when they do.
    following = np.asarray(np.linalg.solve(with_term[at].T, with_term.T).T, float)
    others = design.sparse_penalty(solution.smoothing * ~of_term)
    marginal = following.T @ (information @ following + others @ following)

    varied = design.sparse_penalties[i][at, at].toarray()
    fitted = np.tensordot(solution.smoothing[of_term], part.penalties, 1)
    without_i = solution.smoothing.copy()
    without_i[i] = 0
    rest = np.tensordot(without_i[of_term], part.penalties, 1)
    scale = np.vdot(np.linalg.pinv(varied, 1e-10, hermitian=True), marginal) ** -0.5
    first = np.arcsinh(solution.smoothing[i] ** -0.5 / scale)
    log_sp = _log_sp(np.arange(_SMOOTH_STEP / 2, first + _SMOOTH_REACH, _SMOOTH_STEP), scale)
    # The first of these is the estimate.
    penalties = np.concatenate([[fitted], rest + np.exp(log_sp)[:, None, None] * varied])
    covariances = np.linalg.inv(marginal + penalties)
    moves = np.einsum("gij,gj->gi", covariances, (fitted - penalties) @ solution.coef[at])
    coefs = solution.coef[at] + moves
    span = part.penalty_axes[:, part.null_dimension :]
    twice = np.einsum("gi,gij,gj->g", coefs, penalties, coefs)
    twice += np.einsum("gi,ij,gj->g", moves, marginal, moves)
    twice -= 2 * moves @ (fitted @ solution.coef[at])  # the log-likelihood's slope at the estimate
    twice += np.linalg.slogdet(marginal + penalties)[1]
    twice -= np.linalg.slogdet(span.T @ penalties @ span)[1]
    score = (twice[1:] - twice[0]) / 2
    weights = softmax(-score)
    added = np.tensordot(weights, covariances[1:] - covariances[0], 1)
    added += moves[1:].T @ (weights[:, None] * moves[1:])
    best = solution.coef + following @ moves[1 + score.argmin()]
    return Line(i, log_sp, score, following @ _root(added), np.zeros(design.width), best)


def _log_sp(u: Any, scale: float) -> Any:
    return -2 * np.log(scale * np.sinh(u))


def _root(matrix: Floats) -> Floats:
    """Return R, where R R' is the matrix without its negative directions."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors[:, values > 0] * np.sqrt(values[values > 0]))
