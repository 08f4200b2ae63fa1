"""How far a round is from the fit on the whole risk sets, and how much the next one must draw."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from remgof_r.arrays import Floats
from remgof_r.design.building import MAX_LEVELS
from remgof_r.design.formula import RANDOM
from remgof_r.engines.solution import smoothing_moves, smoothing_root
from remgof_r.fitting.drawing import ControlDrawer
from remgof_r.fitting.pilot import Pilot
from remgof_r.likelihood.checks import sizes_by_term
from remgof_r.likelihood.likelihood import Point
from remgof_r.results.fit import Fit
from remgof_r.risk.population import PoolErrors

LONG_LOG = 18_000  # events
POOL = 100  # members, at least
LARGEST_POOL = 3_200
_EVALUATIONS = 300_000  # of the hazard in a round, at first
_MOST_EVALUATIONS = 50_000_000
_BIAS = 0.4  # from the pools, in standard errors
_LEAST_EXCESS = 0.01  # to which many controls can lower `excess_limit`
# With few events for each level of a random effect, a short log gets more controls at once. The
# REML score can have two minima, and few controls favour the one of the pilot.
_FEW_EVENTS = 50
_CHEAP_ROWS = 100_000
_CHEAP_CONTROLS = 200
_MOST_ROWS = 3_000_000  # to which sparse levels can raise the controls
_MOST_CONTROLS = 1_000
_FAR_TOO_FEW = 5  # times fewer controls than needed
_TILT = 0.3  # measured on logs with one to twenty events for each level
_TILT_BIAS = 0.2  # the accepted bias from that tilt, in standard errors
_NOISE = 0.25  # likewise, the Monte Carlo error that the smoothing parameters pass on
_NO_VARIANCE = 0.5  # edf
_FOR_NO_VARIANCE = 50.0  # controls


@dataclass(frozen=True)
class Effort:
    """The size of a round."""

    n_events: int
    controls: int
    pool_size: int

    @property
    def is_long(self) -> bool:
        """Whether a round takes so long that it pays to predict what the next one needs."""
        return self.n_events >= LONG_LOG

    def at_least(self, other: Effort) -> Effort:
        """Take the larger number of controls, and the larger pools."""
        controls = max(self.controls, other.controls)
        return Effort(self.n_events, controls, max(self.pool_size, other.pool_size))

    def for_levels(self, levels: float) -> Effort:
        """Return the effort of the first round that follows a model with so many levels."""
        n_events = self.n_events
        controls = self.controls
        if n_events < _FEW_EVENTS * levels:
            controls = max(controls, min(_CHEAP_ROWS // n_events, _CHEAP_CONTROLS))
        return Effort(
            n_events, controls, int(np.clip(_EVALUATIONS // n_events, POOL, LARGEST_POOL))
        )

    def with_pools_times(self, factor: float) -> Effort:
        """Enlarge the pools, as far as their limit allows."""
        largest = np.clip(_MOST_EVALUATIONS // self.n_events, 2 * POOL, LARGEST_POOL)
        return replace(self, pool_size=int(min(self.pool_size * factor, largest)))

    def review(
        self, model: Fit, errors: PoolErrors, drawer: ControlDrawer
    ) -> tuple[Effort, list[str]]:
        """Return the effort that the next round needs, and the warnings if there is no next one.

        That effort equals this one if no more is needed or allowed.
        """
        biases = in_standard_errors(model, drawer.pool_bias(model, errors))
        bias = biases.max()
        excess = errors.excess.mean()
        controls = _controls_needed(model)
        needed = self
        # Pools that are noisier than the controls would waste these.
        limit = np.clip(1 / max(controls, 1), _LEAST_EXCESS, drawer.excess_limit)
        is_too_noisy = excess > min(limit * (1.5 if self.is_long else 1), drawer.excess_limit)
        if bias > _BIAS or is_too_noisy:
            # On a long log, pools that prove too small cost another long round.
            factor = (1.8 if self.is_long else 1.5) * max(bias / _BIAS, excess / limit)
            needed = self.with_pools_times(np.clip(factor, 2, 8 if self.is_long else 4))
        spare = 1.25 if self.is_long else 1.5  # on a long log, this need is known better
        # Each control can add a level, as in re(dyad).
        for_levels = 0.9 * MAX_LEVELS * self.controls / max(model.design.is_level.sum(), 1)
        most = int(min(_MOST_CONTROLS, _MOST_ROWS / self.n_events, for_levels))
        if self.controls < min(controls, most / spare):
            needed = replace(needed, controls=int(min(spare * controls, most)))

        warnings = []
        if bias > _BIAS or excess > ControlDrawer.excess_limit:
            member = model.data.rows.member_name
            harm = drawer.harm_of_small_pools(model.design.labels[biases.argmax()], bias)
            warnings.append(
                f"The adaptive controls did not mix: pools of {self.pool_size:,} {member}s miss "
                f"some with a high hazard (one {member} stands for {excess:.0%} of a risk "
                f"set's hazard on average). So {harm}"
            )
        if controls > _FAR_TOO_FEW * self.controls:
            warnings.append(
                f"With {self.controls} controls, the variance of a random effect, and the terms "
                "that compete with it, may be more than a standard error from the whole risk set's "
                f"estimates. With enough memory, draw controls={int(controls)}. Otherwise "
                "use a coarser grouping."
            )
        return needed, warnings


def change_from(pilot: Pilot, model: Fit, controls: int) -> Floats:
    """Return how far each term has moved, in standard errors.

    Where the REML score is flat, any new draw moves a variance, and the coefficients with it. Such
    a move counts only as far as it makes the controls unsuitable.
    """
    design = model.design
    start = pilot.in_columns_of(design, pilot.coef)
    moved = in_standard_errors(model, model.solution.coef - start)
    if not design.penalised:
        return moved
    old_score = pilot.in_columns_of(design, pilot.score)
    step = model.covariance().times(model.likelihood.at(start).gradient - old_score)
    at_same_smoothing = in_standard_errors(model, step)
    return np.minimum(moved, np.maximum(at_same_smoothing, 3 * moved / (controls + 1)))


def next_move(pilot: Pilot, model: Fit, controls: int) -> Floats:
    """Return how a further round would move the coefficients on average.

    A move d from the pilot is Newton's step for the whole risk sets, except that it has the sampled
    information H. The m controls alone estimate theirs. That leaves V (J - H) d / (m - 1), where J
    is the cross-product of the sets' scores half way. Under a right model it is 0.
    """
    move = model.solution.coef - pilot.in_columns_of(model.design, pilot.coef)
    half_way = model.likelihood.at(model.solution.coef - move / 2)
    left = half_way.summed(partial(_excess_information, move))
    return model.covariance().times(left) / (controls - 1)


def _excess_information(move: Floats, point: Point) -> Floats:
    rows = point.likelihood.differences
    moves = rows.dot(move)
    with_scores = point.controls * point.means(moves)[point.likelihood.set_of]
    return rows.transposed_dot(with_scores - point.weigh(moves))


def _controls_needed(model: Fit) -> float:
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
    return float(max(largest / _TILT_BIAS, np.max(noisy) / _NOISE**2))


def in_standard_errors(model: Fit, change: Floats) -> Floats:
    """For each term, the root mean square of a change of its coefficients, in standard errors."""
    design = model.design
    covariance = model.covariance()
    information = model.solution.inference.covariance.information
    # Where a penalty has removed a term, its standard errors are zero: use the information alone.
    squares = sizes_by_term(design, change, information)
    for i, at in enumerate(design.slices):
        if model.has_dense_covariance or not design.is_level[at.start]:  # the block is cheap
            squares[i] = min(
                squares[i], change[at] @ np.linalg.solve(covariance.block(at), change[at])
            )
        squares[i] /= max(model.solution.inference.edf[at].sum(), 1)
    return np.sqrt(np.maximum(squares, 0))


def whole_log_likelihood(
    model: Fit, errors: PoolErrors, drawer: ControlDrawer
) -> tuple[float, float]:
    """Estimate the log-likelihood of the whole risk sets. Also return its Monte Carlo error."""
    point = model.point
    controls = errors.controls
    gain = drawer.gain(model, controls)
    # The estimates were fitted to these controls, which adds edf / m. Their Monte Carlo error
    # takes edf / (2 m) from the value at the estimates of the whole risk sets.
    overfit = model.edf / (2 * controls)
    # With a penalty the score is not zero at the estimates, so their error also counts linearly.
    root = smoothing_root(model.solution, model.method)
    moves = smoothing_moves(model.design, model.solution, root)
    step = model.covariance().times(point.gradient) + moves @ (moves.T @ point.gradient)
    slope = step @ (model.solution.inference.covariance.information @ step)
    variance = errors.variance + (2 * max(gain, overfit) + slope) / controls
    return float(errors.log_likelihood + gain - overfit), float(np.sqrt(variance))
