"""The search for rates and half-lives, with the controls fixed.

A grid finds the highest of the likelihood's maxima. Gauss-Newton steps then use the model with one
more column for each decay: the derivative of the log hazard in its theta. Both compare the
penalised likelihood at fixed smoothing parameters. After the steps, the engine fits the model
again.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise
from math import acos, ceil, log
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats
from remgof_r.covariates.expression import parse_expression
from remgof_r.design.building import make_parts
from remgof_r.design.decays import (
    Decay,
    check_smooth,
    effect_at,
    estimated_calls,
    term_at,
    with_numbers,
)
from remgof_r.design.design import Design
from remgof_r.design.formula import Term
from remgof_r.engines.iterative.system import Split, System
from remgof_r.engines.solution import Start
from remgof_r.errors import DataError, FormulaError, ModelError
from remgof_r.likelihood.likelihood import Point, total
from remgof_r.likelihood.mode import Cholesky, find_first_mode
from remgof_r.likelihood.store import likelihood_on
from remgof_r.parallel import one_thread
from remgof_r.results.estimates import roots_needed, theta_errors
from remgof_r.results.fit import Fit
from remgof_r.results.time_scales import MOST_EVENTS, recent_events
from remgof_r.table.sampling import subset
from remgof_r.table.table import CaseControl
from remgof_r.uncertainty.errors import AUTO

Refit = Callable[[Design, Start | None], Fit]
_GRID_STEP = log(4)
# At the shortest half-life, so many instants have a case whose event counts more than this share.
# A larger first number would bias the coefficient of a fast decay in a short log. The second pair
# serves rounded times, where no age is below one step but many are that short.
_IN_REACH = ((5, 0.25), (30, 0.01))
_GRID_ROWS = 100_000  # of a longer table, the grid uses about so many
_DENSE = 600  # coefficients, up to which a step solves with square matrices
_MOST_FITS = 4
_MOST_STEPS = 20
_DISTANCES = (1.7, 2.4, 3.4, 5, 8, 16, 32, 64)  # along a profile, in standard errors
_FOLLOWED = 0.975  # a profile is followed to the interval of this level; beyond, it is a parabola
_FAILURES = (ModelError, DataError, np.linalg.LinAlgError)


class _Trial(NamedTuple):
    model: Fit  # only its design, likelihood, coefficients and decays are new
    value: float


def first_decays(terms: Sequence[Term], table: CaseControl) -> tuple[Decay, ...]:
    """Start each decay between the shortest half-life that the cases allow and twice the span."""
    if not (calls := estimated_calls(terms)):
        return ()
    check_smooth(terms)
    table.outcome.require_sample(
        "A decay changes between two events, so the exact likelihood of controls='all' cannot "
        "estimate it. Sample base points instead, such as with controls=10."
    )
    log_ = table.required_plan("A decay cannot be estimated").log
    gaps = np.diff(log_.stream.time[: int(table.outcome.events[-1]) + 1])
    if not (gaps > 0).any():
        raise FormulaError("All events have one time, so no decay can be estimated. Leave it out.")
    low = log(np.quantile(gaps[gaps > 0], 0.05) / 10)
    high = log(2 * gaps.sum())
    decays = []
    for call, parameter in calls.items():
        shortest = low
        with suppress(FormulaError):  # evaluating the term reports it
            shortest = _shortest(Decay(call, parameter, low, (low, high)), table)
        decays.append(Decay(call, parameter, (shortest + 2 * high) / 3, (shortest, high)))
    return tuple(decays)


def _shortest(decay: Decay, table: CaseControl) -> float:
    """Double the shortest half-life until enough cases are within its reach.

    Otherwise the statistic is nearly 0 for all but a few, which a huge coefficient fits by chance.
    """
    history, cases = recent_events(table)
    (written,) = parse_expression(decay.call).statistics
    queries = cases.pairs(MOST_EVENTS) if written.ends else cases

    def values(theta: float) -> Floats:
        text = with_numbers(decay.call, [replace(decay, theta=theta)])
        statistic = parse_expression(text).statistics[0].on_clock(table.rows.clock)
        return np.abs((statistic.unscaled if written.ends else statistic).compute(history, queries))

    theta, longest = decay.limits
    shorter = values(theta - log(2))
    while theta < longest - 2 * _GRID_STEP:
        own = values(theta)
        # An event with the weight w has w^2 at half the half-life, so shorter / own is w.
        if any(len(np.unique(queries.tick[shorter > share * own])) >= n for n, share in _IN_REACH):
            break
        shorter = own
        theta += log(2)
    return theta


def estimated(model: Fit, refit: Refit, *, grid: bool = True, tolerance: float = 0.05) -> Fit:
    """Move the decays of a fitted model until a step is below `tolerance` standard errors."""
    for _ in range(_MOST_FITS):
        with one_thread():
            best = _best_on_grid(model, grid)
            start = _own(model)
            if best != model.fitted_decays and (moved := _trial(model, best, model.data, True)):
                start = max(start, moved, key=lambda trial: trial.value)
            found = _climbed(start, tolerance).model
        if found.fitted_decays == model.fitted_decays:
            break
        coef = found.solution.coef
        grid = False
        again = refit(found.design, Start(coef, np.full(len(model.solution.smoothing), np.nan)))
        model = replace(again, fitted_decays=found.fitted_decays)
    return model


def _own(model: Fit) -> _Trial:
    coef = model.solution.coef
    penalty = model.design.sparse_penalty(model.solution.smoothing)
    return _Trial(model, model.point.value - float(coef @ (penalty @ coef)) / 2)


def _trial(model: Fit, decays: Sequence[Decay], table: CaseControl, is_far: bool) -> _Trial | None:
    """Fit the coefficients at other decays. None if that fails."""
    old = model.design
    coef = model.solution.coef.copy()
    parts = list(old.parts)
    try:
        for i, (part, at) in enumerate(old.blocks()):
            if (term := term_at(part.term, decays)) != part.term:
                is_numeric = part.levels is None
                parts[i] = make_parts([term], table)[0] if is_numeric else replace(part, term=term)
                coef[at] *= not is_far
        offsets = tuple(term_at(term, decays) for term in old.offsets)
        design = replace(old, parts=tuple(parts), offsets=offsets)
        if design.width != old.width:
            return None
        smoothing = model.solution.smoothing
        solver: Any = Cholesky
        if design.width <= _DENSE:
            likelihood = likelihood_on(design, table)
            penalty = design.total_penalty(smoothing)
        else:
            likelihood = likelihood_on(design, table, "iterative").whole()
            penalty = design.sparse_penalty(smoothing)
            solver = partial(System, Split(design, likelihood))
        mode = find_first_mode(likelihood, penalty, coef, solver)
    except _FAILURES:
        return None
    finally:
        table.rows.forget([*old.statistics, *Design(tuple(parts), ()).statistics])
    solution = replace(model.solution, coef=mode.coef, lines=None)
    found = replace(model, data=table, design=design, likelihood=likelihood, solution=solution)
    return (
        _Trial(replace(found, fitted_decays=tuple(decays)), mode.value) if mode.converged else None
    )


def _grid(decay: Decay) -> Floats:
    return np.linspace(*decay.limits, ceil(np.ptp(decay.limits) / _GRID_STEP) + 1)


def _values(
    model: Fit, decays: Sequence[Decay], i: int, thetas: Floats, table: CaseControl
) -> Floats:
    """The penalised log-likelihood along one decay."""
    moved = ([*decays[:i], replace(decays[i], theta=float(x)), *decays[i + 1 :]] for x in thetas)
    trials = (_trial(model, x, table, True) for x in moved)
    return np.array([-np.inf if x is None else x.value for x in trials])


def _best_on_grid(model: Fit, everything: bool) -> tuple[Decay, ...]:
    """Without `everything`, search only for the decays at an edge, which the steps do not move."""
    table = model.data
    decays = list(model.fitted_decays)
    if everything and (step := table.outcome.n_rows // _GRID_ROWS + 1) > 1:
        table = subset(table, np.arange(0, len(table.outcome), step))
    for i, decay in enumerate(decays):
        if everything or decay.at_edge:
            inward = np.add(decay.limits, [_GRID_STEP / 5, -_GRID_STEP / 5])
            thetas = np.concatenate([[decay.theta], _grid(decay), inward])
            best = _values(model, decays, i, thetas, table).argmax()
            decays[i] = replace(decay, theta=float(thetas[best]))
    return tuple(decays)


def _climbed(trial: _Trial, tolerance: float) -> _Trial:
    for _ in range(_MOST_STEPS):
        model = trial.model
        step, size = newton_step(model)
        if size < tolerance:
            break
        step /= max(1, np.abs(step).max() / _GRID_STEP)
        better = None
        factor = 1.0
        # Halve a step that is too long, and double one that is too short.
        while 1 / 16 < factor <= 4:
            found = _trial(model, _moved(model.fitted_decays, factor * step), model.data, False)
            if found is not None and found.value > (better or trial).value + 1e-9:
                better = found
                if factor < 1 or found.value - trial.value < 0.7 * factor * size**2:
                    break
                factor *= 2
            elif better is not None:
                break
            else:
                factor /= 2
        if better is None:
            break
        trial = better
    return trial


def newton_step(model: Fit) -> tuple[Floats, float]:
    """Return the Gauss-Newton step of each theta, and the length of all in standard errors."""
    step = np.zeros(len(model.fitted_decays))
    wider = model.with_slopes
    own = slice(model.design.width, wider.design.width)
    if own.start == own.stop:
        return step, 0.0
    gradient = wider.point.gradient[own]  # that of the coefficients is 0 with the penalty
    free = wider.covariance().block(own) @ gradient
    step[[not decay.at_edge for decay in model.fitted_decays]] = free
    return step, float(np.sqrt(np.maximum(free @ gradient, 0)))


def with_intervals(model: Fit) -> Fit:
    """Follow the profile likelihood to both sides of each estimate, as far as intervals need it.

    The other decays move with it, by their regression on it.
    Also measure the length of each search, which the tests against no effect need.
    """
    with one_thread():
        decays = [
            replace(x, path_length=_path_length(model, i))
            for i, x in enumerate(model.fitted_decays)
        ]
    free = [i for i, x in enumerate(decays) if not x.at_edge]
    if not free:
        return replace(model, fitted_decays=tuple(decays)) if decays else model
    wider = model.with_slopes
    top = _own(model).value
    cov = wider.covariance().block(slice(model.design.width, wider.design.width))
    enough = roots_needed(model, _FOLLOWED, AUTO)
    for place, i in enumerate(free):
        direction = np.zeros(len(decays))
        direction[free] = cov[place] / np.sqrt(cov[place, place])
        direction /= max(1, direction[i] / _GRID_STEP)
        roots = [(decays[i].theta, 0.0)]
        for sign in (-1, 1):
            root = 0.0
            for distance in _DISTANCES:
                moved = _moved(model.fitted_decays, sign * distance * direction)
                with one_thread():
                    trial = _trial(model, moved, model.data, False)
                if trial is not None:
                    root = max(root, float(np.sqrt(2 * max(top - trial.value, 0))))
                    roots.append((moved[i].theta, sign * root))
                if root > enough[i] or moved[i].at_edge:
                    break
        decays[i] = replace(decays[i], roots=tuple(sorted(roots)))
    return replace(model, fitted_decays=tuple(decays))


def _path_length(model: Fit, i: int) -> float:
    """Add up the angles between the scores of the decay's effect at neighbours on the grid.

    What the other terms explain of each score is taken out first.
    """
    design = model.design
    pairs = model.data.outcome.pairs
    effect = partial(
        effect_at, design, model.solution.coef, model.data.scope, model.fitted_decays, i
    )
    covariance = model.solution.inference.covariance
    # The decay's own terms are absent under the null. Random ones are shrunk to 0 anyway.
    own = [
        column
        for part, at in design.blocks()
        if part.levels is None and model.fitted_decays[i].call in estimated_calls([part.term])
        for column in range(at.start, at.stop)
    ]
    unit = np.equal.outer(np.arange(design.width), own).astype(float)
    with_own = covariance.times(unit) if own else unit
    columns = (pairs.contrast(effect(theta)) for theta in _grid(model.fitted_decays[i]))
    length = 0.0
    for neighbours in map(np.column_stack, pairwise(columns)):

        def task_for(sets: slice, rows: Floats = neighbours) -> Callable[[Point], Any]:
            first, end = pairs.row_start(np.array([sets.start, sets.stop]))
            return partial(_information_with, rows[first:end])

        whole, shared = total(model.point.each(task_for))
        moves = covariance.times(shared)
        moves -= with_own @ np.linalg.solve(with_own[own], moves[own])
        left = whole - shared.T @ moves
        if (left.diagonal() > 0).all():
            length += acos(min(1, abs(left[0, 1]) / np.sqrt(left.diagonal()).prod()))
    return length


def _information_with(columns: Floats, point: Point) -> tuple[Floats, Floats]:
    """Return the information of further columns, and that between the model's and these."""
    weighed = point.weigh(columns)
    return columns.T @ weighed, point.likelihood.differences.transposed_dot(weighed)


def _moved(decays: Sequence[Decay], step: Floats) -> list[Decay]:
    pairs = zip(decays, step, strict=True)
    return [replace(x, theta=float(np.clip(x.theta + d, *x.limits))) for x, d in pairs]


def profile_table(model: Fit) -> pd.DataFrame:
    """Return the table of `Fit.decay_profile`."""
    if not model.fitted_decays:
        raise ModelError(
            "This fit estimates no decay. Write rate='estimate' or half_life='estimate'."
        )
    frames = []
    top = _own(model).value
    for i, (decay, error) in enumerate(zip(model.fitted_decays, theta_errors(model), strict=True)):
        near = decay.theta + np.array([-3, -1.5, 0, 1.5, 3]) * min(error, _GRID_STEP / 4)
        thetas = np.union1d(_grid(decay), np.clip(near, *decay.limits))
        with one_thread():
            values = _values(model, model.fitted_decays, i, thetas, model.data) - top
        frame = pd.DataFrame({"value": [decay.value(x) for x in thetas], "log_likelihood": values})
        frame = frame[np.isfinite(values)].sort_values("value")
        frames.append(frame.assign(statistic=decay.call, parameter=decay.parameter))
    names = ["statistic", "parameter", "value", "log_likelihood"]
    return pd.concat(frames, ignore_index=True)[names]
