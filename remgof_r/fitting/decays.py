"""The search for rates and half-lives, with the controls fixed.

A grid finds the highest of the likelihood's maxima. Gauss-Newton steps then use the model with one
more column for each decay: the derivative of the log hazard in its theta. Both compare the
penalised likelihood at fixed smoothing parameters. After the steps, the engine fits the model
again.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise
from math import acos, ceil, log, sqrt
from typing import Any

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
from remgof_r.design.formula import Term
from remgof_r.engines.system import unit_columns
from remgof_r.errors import DataError, FormulaError, ModelError
from remgof_r.fitting.solving import Refit, penalised_mode, start_from
from remgof_r.likelihood.likelihood import Point, total
from remgof_r.likelihood.store import likelihood_on
from remgof_r.parallel import one_thread
from remgof_r.progress import with_progress
from remgof_r.results.decays import free_decays, roots_needed, theta_covariance, theta_errors
from remgof_r.results.fit import Fit
from remgof_r.results.time_scales import MOST_EVENTS, recent_events
from remgof_r.table.sampling import subset
from remgof_r.table.table import CaseControl
from remgof_r.uncertainty.errors import AUTO

_GRID_STEP = log(4)
# At the shortest half-life, so many instants have a case whose event counts more than this share.
# A larger first number would bias the coefficient of a fast decay in a short log. The second pair
# serves rounded times, where no age is below one step but many are that short.
_IN_REACH = ((5, 0.25), (30, 0.01))
_GRID_ROWS = 100_000  # of a longer table, the grid uses about so many
_MOST_FITS = 4
_MOST_STEPS = 20
_DISTANCES = (1.7, 2.4, 3.4, 5, 8, 16, 32, 64)  # along a profile, in standard errors
_FOLLOWED = 0.975  # a profile is followed to the interval of this level; beyond, it is a parabola


def first_decays(terms: Sequence[Term], table: CaseControl) -> tuple[Decay, ...]:
    """Start each decay between the shortest half-life that the cases allow and twice the span."""
    if not (calls := estimated_calls(terms)):
        return ()
    check_smooth(terms)
    table.outcome.require_sample(
        "A decay changes between two events, so the exact likelihood of controls='all' cannot "
        "estimate it. Sample base points instead, such as with controls=10."
    )
    times = table.required_plan("A decay cannot be estimated").log.stream.time
    gaps = np.diff(times[: int(table.outcome.events[-1]) + 1])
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
        longer = values(theta)
        # An event with the weight w has w^2 at half the half-life, so shorter / longer is w.
        if any(
            len(np.unique(queries.tick[shorter > share * longer])) >= n for n, share in _IN_REACH
        ):
            break
        shorter = longer
        theta += log(2)
    return theta


def estimate_decays(model: Fit, refit: Refit, on_grid: bool = True, tolerance: float = 0.05) -> Fit:
    """Move the decays of a fitted model until a step is below `tolerance` standard errors."""
    for _ in range(_MOST_FITS):
        with one_thread():
            best = _climb(_best_on_grid(model, on_grid), tolerance)
        if best is model:
            break
        on_grid = False
        refitted = refit(best.design, start_from(best.design, best.coef))
        model = replace(refitted, fitted_decays=best.fitted_decays)
    return model


def thetas_of(model: Fit) -> Floats:
    """Return the log half-life of each estimated decay."""
    return np.array([decay.theta for decay in model.fitted_decays])


def _objective(model: Fit) -> float:
    """Return the penalised log-likelihood."""
    penalty = model.design.sparse_penalty(model.solution.smoothing)
    return model.point.value - float(model.coef @ (penalty @ model.coef)) / 2


def _trial(model: Fit, thetas: Floats, is_far: bool = False) -> Fit | None:
    """Fit the coefficients at other thetas, within their limits. None if that fails.

    The result keeps the old smoothing parameters and covariance, so it serves only the search.
    """
    table = model.data
    old = model.design
    table.rows.forget(old.statistics)  # those of earlier trials
    decays = tuple(
        replace(decay, theta=float(np.clip(theta, *decay.limits)))
        for decay, theta in zip(model.fitted_decays, thetas, strict=True)
    )
    coef = model.coef.copy()
    parts = []
    try:
        for part, at in old.blocks():
            if (term := term_at(part.term, decays)) != part.term:
                is_numeric = part.levels is None  # then its basis depends on its values
                part = make_parts([term], table)[0] if is_numeric else replace(part, term=term)
                if is_far:  # the statistic may have quite another scale there
                    coef[at] = 0
            parts.append(part)
        offsets = tuple(term_at(term, decays) for term in old.offsets)
        design = replace(old, parts=tuple(parts), offsets=offsets)
        if design.width != old.width:
            return None
        likelihood = likelihood_on(design, table)
        penalty = design.sparse_penalty(model.solution.smoothing)
        mode = penalised_mode(design, likelihood, penalty, coef)
    except (ModelError, DataError, np.linalg.LinAlgError):
        return None
    if not mode.converged:
        return None
    solution = replace(model.solution, coef=mode.coef, lines=None)
    return replace(
        model, design=design, likelihood=likelihood, solution=solution, fitted_decays=decays
    )


def _grid(decay: Decay) -> Floats:
    return np.linspace(*decay.limits, ceil(np.ptp(decay.limits) / _GRID_STEP) + 1)


def _profile(model: Fit, thetas: Floats, i: int, values: Floats) -> Floats:
    """Return the objective at each of the `values` of theta i, with the others at `thetas`."""
    is_varied = np.arange(len(thetas)) == i
    trials = (_trial(model, np.where(is_varied, value, thetas), is_far=True) for value in values)
    return np.array([-np.inf if trial is None else _objective(trial) for trial in trials])


def _best_on_grid(model: Fit, everything: bool) -> Fit:
    """Without `everything`, search only for the decays at an edge, which the steps do not move."""
    table = model.data
    if everything and (step := table.outcome.n_rows // _GRID_ROWS + 1) > 1:
        table = subset(table, np.arange(0, len(table.outcome), step))
    thetas = thetas_of(model)
    for i, decay in enumerate(model.fitted_decays):
        if everything or decay.at_edge:
            inward = np.add(decay.limits, [_GRID_STEP / 5, -_GRID_STEP / 5])
            values = np.concatenate([[decay.theta], _grid(decay), inward])
            thetas[i] = values[_profile(replace(model, data=table), thetas, i, values).argmax()]
    if (thetas == thetas_of(model)).all():
        return model
    return _if_better(model, _trial(model, thetas, is_far=True)) or model


def _if_better(model: Fit, trial: Fit | None) -> Fit | None:
    return trial if trial is not None and _objective(trial) > _objective(model) + 1e-9 else None


def _climb(model: Fit, tolerance: float) -> Fit:
    """Take Gauss-Newton steps in the thetas, and halve one that is too long."""
    for _ in range(_MOST_STEPS):
        # With the penalty, the gradient of the model's own coefficients is 0.
        gradient = np.zeros(len(model.fitted_decays))
        gradient[free_decays(model)] = model.with_slopes.point.gradient[model.design.width :]
        step = theta_covariance(model) @ gradient
        if step @ gradient < tolerance**2:  # the squared length, in standard errors
            break
        step /= max(1, np.abs(step).max() / _GRID_STEP)
        for divisor in (1, 2, 4, 8):
            if better := _if_better(model, _trial(model, thetas_of(model) + step / divisor)):
                model = better
                break
        else:
            break
    return model


def with_intervals(model: Fit) -> Fit:
    """Add to each decay what its interval and the tests against no effect need."""
    if not model.fitted_decays:
        return model
    needed = roots_needed(model, _FOLLOWED, AUTO)
    decays = []
    for i, decay in enumerate(model.fitted_decays):
        with one_thread():
            roots = () if decay.at_edge else _signed_roots(model, i, needed[i])
            decays.append(replace(decay, roots=roots, path_length=_path_length(model, i)))
    return replace(model, fitted_decays=tuple(decays))


def _signed_roots(model: Fit, i: int, needed: float) -> tuple[tuple[float, float], ...]:
    """Follow the profile likelihood to both sides of one estimate, for `Decay.roots`.

    The other decays move with it, by their regression on it.
    """
    covariance = theta_covariance(model)
    direction = covariance[i] / np.sqrt(covariance[i, i])
    direction /= max(1, direction[i] / _GRID_STEP)
    roots = [(model.fitted_decays[i].theta, 0.0)]
    for sign in (-1, 1):
        root = 0.0
        for distance in _DISTANCES:
            if trial := _trial(model, thetas_of(model) + sign * distance * direction):
                moved = trial.fitted_decays[i]
                root = max(root, sqrt(2 * max(_objective(model) - _objective(trial), 0)))
                roots.append((moved.theta, sign * root))
                if root > needed or moved.at_edge:
                    break
    return tuple(sorted(roots))


def _path_length(model: Fit, i: int) -> float:
    """Add up the angles between the scores of the decay's effect at neighbours on the grid.

    What the other terms explain of each score is taken out first.
    """
    design = model.design
    decays = model.fitted_decays
    pairs = model.data.outcome.pairs
    covariance = model.solution.inference.covariance
    # The decay's own terms are absent under the null. Random ones are shrunk to 0 anyway.
    absent = [
        column
        for part, at in design.blocks()
        if part.levels is None and decays[i].call in estimated_calls([part.term])
        for column in range(at.start, at.stop)
    ]
    unit = unit_columns(design.width, np.array(absent))
    with_absent = covariance.times(unit) if absent else unit
    effects = (
        pairs.contrast(effect_at(design, model.coef, model.data.scope, decays, i, theta))
        for theta in _grid(decays[i])
    )

    def task_for(columns: Floats, sets: slice) -> Callable[[Point], Any]:
        first, end = pairs.row_start(np.array([sets.start, sets.stop]))
        return partial(_information_with, columns[first:end])

    length = 0.0
    for neighbours in map(np.column_stack, pairwise(effects)):
        whole, shared = total(model.point.each(partial(task_for, neighbours)))
        moves = covariance.times(shared)
        moves -= with_absent @ np.linalg.solve(with_absent[absent], moves[absent])
        left = whole - shared.T @ moves
        if (left.diagonal() > 0).all():
            length += acos(min(1, abs(left[0, 1]) / np.sqrt(left.diagonal()).prod()))
    return length


def _information_with(columns: Floats, point: Point) -> tuple[Floats, Floats]:
    """Return the information of further columns, and that between the model's and these."""
    weighed = point.weigh(columns)
    return columns.T @ weighed, point.likelihood.differences.transposed_dot(weighed)


@with_progress("Following the decays")
def profile_table(model: Fit) -> pd.DataFrame:
    """Return the table of `Fit.decay_profile`."""
    if not model.fitted_decays:
        raise ModelError(
            "This fit estimates no decay. Write rate='estimate' or half_life='estimate'."
        )
    rows = []
    for i, decay in enumerate(model.fitted_decays):
        unit = min(theta_errors(model)[i], _GRID_STEP / 4)
        near = np.clip(decay.theta + unit * np.linspace(-3, 3, 5), *decay.limits)
        thetas = np.array(sorted(np.union1d(_grid(decay), near), key=decay.value))
        with one_thread():
            values = _profile(model, thetas_of(model), i, thetas) - _objective(model)
        rows += [
            (decay.call, decay.parameter, decay.value(theta), value)
            for theta, value in zip(thetas, values, strict=True)
            if np.isfinite(value)
        ]
    return pd.DataFrame(rows, columns=["statistic", "parameter", "value", "log_likelihood"])
