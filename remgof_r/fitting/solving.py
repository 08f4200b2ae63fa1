"""Estimate the coefficients and the smoothing parameters of one design on one table."""

from __future__ import annotations

import platform
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from remgof_r._version import __version__
from remgof_r.arrays import Floats
from remgof_r.bridge.session import r_versions
from remgof_r.design.design import Design
from remgof_r.design.formula import RANDOM
from remgof_r.engines.choice import engine_for, solve
from remgof_r.engines.lines import lines_of
from remgof_r.engines.solution import Method, Precision, Start
from remgof_r.engines.system import CoreAndLevels, System
from remgof_r.errors import ModelError
from remgof_r.likelihood.chunks import AnyLikelihood
from remgof_r.likelihood.mode import Cholesky, Mode, find_first_mode
from remgof_r.likelihood.store import AUTO, Store, likelihood_on
from remgof_r.parallel import one_thread, threads_for
from remgof_r.progress import Step, count_step
from remgof_r.results.fit import Fit
from remgof_r.results.prediction import offset_on
from remgof_r.table.table import CaseControl

Refit = Callable[[Design, Start | None], Fit]  # on the same table, with the same options
_MOST_RESTARTS = 3
# The fall of the score that is worth another search. A smooth's line is only approximate.
_LOWER_VARIANCE = 0.05
_LOWER_SMOOTH = 1
_SAME = 0.01
_DENSE = 600  # coefficients, up to which `penalised_mode` solves with square matrices


def fit_design(
    formula: str,
    table: CaseControl,
    design: Design,
    start: Start | None,
    precision: Precision = "full",
    *,
    method: Method,
    engine: str,
    store: Store = AUTO,
) -> Fit:
    """Fit the formula's design with a named engine, or "auto"."""
    engine = engine_for(design, engine, len(table.outcome.pairs))
    with one_thread():
        likelihood = likelihood_on(design, table, engine, store)
    start = start or _first_start(design, table)
    versions = {"remgof-r": __version__, "Python": platform.python_version(), **r_versions()}
    versions |= {"NumPy": np.__version__, "pandas": pd.__version__}
    with Step(f"{engine} engine"), _threads_of(engine, design):
        solution = solve(engine, design, likelihood, method, count_step, start, precision)
    return Fit(formula, method, engine, table, design, likelihood, solution, versions)


def finished(model: Fit) -> Fit:
    """Have the engine finish a rough fit."""
    if model.solution.finish is None:
        return model
    with Step(f"last steps of the {model.engine} engine"), _threads_of(model.engine, model.design):
        return replace(model, solution=model.solution.finish())


def _threads_of(engine: str, design: Design) -> AbstractContextManager[Any]:
    """The iterative engine has one, so that its results do not depend on the number of cores."""
    return one_thread() if engine == "iterative" else threads_for(design.width)


def _first_start(design: Design, table: CaseControl) -> Start | None:
    """Start an intercept from the constant rate. In seconds, a rate of 1 can be far off."""
    intercept = table.outcome.starting_intercept(partial(offset_on, design, table.scope))
    if intercept is None:
        return None
    return start_from(design, np.append(intercept, np.zeros(design.width - 1)))


def start_from(design: Design, coef: Floats) -> Start:
    """Start from these coefficients, and leave the smoothing parameters to the engine."""
    return Start(coef, np.full(len(design.penalised), np.nan))


def at_lowest_minimum(model: Fit, refit: Refit) -> Fit:
    """Fit again while a line through the estimates has a clearly lower REML score."""
    for restarts in range(_MOST_RESTARTS + 1):
        design = model.design
        solution = model.solution
        if not (design.penalised and solution.converged):
            return model
        with one_thread():
            lines = lines_of(design, solution, model.method, model.point)
        model = replace(model, solution=replace(solution, lines=lines))
        clear = [
            _LOWER_VARIANCE if part.term.kind == RANDOM else _LOWER_SMOOTH
            for part, _ in design.penalised
        ]
        lower = [line for line in lines if line.score.min() < -clear[line.index]]
        # The binomial engine is plain gam, which takes no start.
        if not lower or model.engine == "binomial" or restarts == _MOST_RESTARTS:
            return model
        line = min(lower, key=lambda x: x.score.min())
        smoothing = solution.smoothing.copy()
        smoothing[line.index] = np.exp(line.log_sp[line.score.argmin()])
        try:
            restarted = refit(design, Start(line.best, smoothing))
        except ModelError:  # the intervals still allow for the other minimum
            return model
        # The iterative engine has no score to compare, and its search only descends.
        is_no_lower = restarted.solution.criterion > solution.criterion - _SAME
        is_back = np.allclose(restarted.solution.smoothing, solution.smoothing, rtol=_SAME, atol=0)
        if is_no_lower or is_back or not restarted.solution.converged:
            return model
        model = replace(restarted, fitted_decays=model.fitted_decays)
    return model


def penalised_mode(
    design: Design, likelihood: AnyLikelihood, penalty: Any, coef: Floats
) -> Mode[Any]:
    """Find the coefficients for a given sparse penalty, without an engine, starting from `coef`."""
    if design.width <= _DENSE:
        return find_first_mode(likelihood, penalty.toarray(), coef, Cholesky)
    solver_at = partial(System, CoreAndLevels(design, likelihood.flat()))
    return find_first_mode(likelihood, penalty, coef, solver_at)
