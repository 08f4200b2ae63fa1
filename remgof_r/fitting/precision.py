"""How far a fit on adaptive controls may be from the fit on the whole risk sets."""

from dataclasses import replace

import numpy as np

from remgof_r.arrays import Floats
from remgof_r.design.formula import RANDOM
from remgof_r.engines.smoothing import smoothing_moves, smoothing_root
from remgof_r.engines.solution import DenseCovariance
from remgof_r.fitting.pilot import Pilot
from remgof_r.likelihood.checks import sizes_by_term
from remgof_r.likelihood.information import information_at
from remgof_r.results.fit import Adaptation, Fit
from remgof_r.risk.population import PoolErrors

_TILT = 0.3  # measured on logs with one to twenty events for each level
_BIAS = 0.2  # the accepted bias from that tilt, in standard errors
_NOISE = 0.25  # likewise, the Monte Carlo error that the smoothing parameters pass on
_NO_VARIANCE = 0.5  # edf
_FOR_NO_VARIANCE = 50.0  # controls


def in_standard_errors(model: Fit, change: Floats) -> Floats:
    """For each term, the root mean square of a change of its coefficients, in standard errors."""
    design = model.design
    covariance = model.covariance()
    # Where a penalty has removed a term, its standard errors are zero: use the information alone.
    squares = sizes_by_term(design, change, information_at(model.point))
    for i, at in enumerate(design.slices):
        if isinstance(covariance, DenseCovariance) or not design.is_level[at.start]:
            squares[i] = min(
                squares[i], change[at] @ np.linalg.solve(covariance.block(at), change[at])
            )
        squares[i] /= max(model.solution.inference.edf[at].sum(), 1)
    return np.sqrt(np.maximum(squares, 0))


def change_from(pilot: Pilot, model: Fit, controls: int) -> Floats:
    """Return how far each term has moved, in standard errors.

    Where the REML score is flat, any new draw moves a variance, and the coefficients with it. Such
    a move counts only as far as it makes the controls unsuitable.
    """
    design = model.design
    start = pilot.start_for(design).coef
    moved = in_standard_errors(model, model.solution.coef - start)
    if not design.penalised:
        return moved
    old_score = replace(pilot, coef=pilot.score).start_for(design).coef
    step = model.covariance().times(model.likelihood.at(start).gradient - old_score)
    at_same_smoothing = in_standard_errors(model, step)
    return np.minimum(moved, np.maximum(at_same_smoothing, 3 * moved / (controls + 1)))


def controls_needed(model: Fit) -> float:
    """Return how many controls make the variances, and what depends on them, precise enough.

    The fixed point of the rounds is exact for the coefficients at given variances. But m controls
    tilt the REML score of a variance by about `_TILT` f (1 - f) / m for each level with the edf f.
    """
    design = model.design
    solution = model.solution
    tilt = np.zeros(len(solution.smoothing))
    for i, (part, at) in enumerate(design.penalised):
        if part.term.kind == RANDOM:
            edf = solution.inference.edf[at].clip(0, 1)
            if edf.sum() < _NO_VARIANCE:  # nothing shows how near a second minimum is
                return _FOR_NO_VARIANCE
            tilt[i] = _TILT * edf @ (1 - edf)
    if not tilt.any():
        return 0.0
    # With one control: the bias of the variances in their standard errors, and that of the terms.
    root = smoothing_root(solution, model.method)
    bias = tilt @ root
    moves = smoothing_moves(design, solution, root)
    largest = max(np.linalg.norm(bias), in_standard_errors(model, moves @ bias).max())
    noisy = sum(in_standard_errors(model, column) ** 2 for column in moves.T)
    return float(max(largest / _BIAS, np.max(noisy) / _NOISE**2))


def adaptation(
    model: Fit, errors: PoolErrors, gain: float, rounds: int, size: int, warnings: list[str]
) -> Adaptation:
    """Summarise the last round. `gain` is that of `Drawer.gain`."""
    point = model.point
    sets = model.data.outcome
    controls = errors.controls
    # The estimates were fitted to these controls, which adds edf / m. Their Monte Carlo error
    # takes edf / (2 m) from the value at the estimates of the whole risk sets.
    overfit = model.edf / (2 * controls)
    # With a penalty the score is not zero at the estimates, so their error also counts linearly.
    root = smoothing_root(model.solution, model.method)
    moves = smoothing_moves(model.design, model.solution, root)
    step = model.covariance().times(point.gradient) + moves @ (moves.T @ point.gradient)
    slope = float(step @ (information_at(point) @ step))
    variance = errors.variance + (2 * max(gain, overfit) + slope) / controls
    noise = 1 / (controls + 1) + np.add.reduceat(errors.excess, sets.start[:-1]) / sets.sizes
    value = float(errors.log_likelihood + gain - overfit)
    return Adaptation(
        rounds,
        size if errors.excess.any() else None,
        value,
        float(np.sqrt(variance)),
        noise,
        tuple(warnings),
    )
