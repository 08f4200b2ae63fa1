"""From a formula and a table to a fitted model."""

import logging
import platform
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from tqdm import tqdm

from remgof_r._version import __version__
from remgof_r.bridge.session import r_versions
from remgof_r.design.building import build_design
from remgof_r.design.decays import term_at
from remgof_r.design.design import Design
from remgof_r.design.differences import Pairs
from remgof_r.design.formula import RANDOM
from remgof_r.design.parts import Part, read_inputs
from remgof_r.design.rates import model_terms, refined_for
from remgof_r.engines.choice import ENGINES, FOR_TRIALS, choose_engine, engine_for
from remgof_r.engines.lines import lines_of
from remgof_r.engines.solution import Method, Start
from remgof_r.errors import ModelError
from remgof_r.likelihood.store import AUTO, Store, likelihood_on
from remgof_r.parallel import one_thread, threads_for
from remgof_r.results.decays import Refit, estimated, first_decays
from remgof_r.results.model import FittedModel
from remgof_r.results.time_scales import naming_time_scales
from remgof_r.table.table import Table

_MOST_RESTARTS = 3
# The fall of the score that is worth another search. A smooth's line is only approximate.
_LOWER_VARIANCE = 0.05
_LOWER_SMOOTH = 1
_SAME = 0.01


def fit_model(
    formula: str,
    table: Table,
    method: Method,
    engine: str,
    progress: bool = False,
    bases: Sequence[Part] = (),
    store: Store = AUTO,
) -> FittedModel:
    """Fit the model to the table's controls as they are. The caller issues its warnings."""
    terms = model_terms(formula, table)
    decays = first_decays(terms, table)
    table = refined_for(terms, table)
    engine = choose_engine(terms, table.sets, method, engine)
    store.check_engine(engine)
    refit = partial(
        fit_design, formula, table, method=method, engine=engine, progress=progress, store=store
    )
    with naming_time_scales(terms, table):
        with one_thread():
            design = build_design([term_at(term, decays) for term in terms], table, bases)
        model = refit(design, None)
        if decays:
            model = estimated(replace(model, decays=decays), refit)
        return model if engine == FOR_TRIALS else at_lowest_minimum(model, refit)


def at_lowest_minimum(model: FittedModel, refit: Refit) -> FittedModel:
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
            again = refit(design, Start(line.best, smoothing))
        except ModelError:  # the intervals still allow for the other minimum
            return model
        # The iterative engine has no score to compare, and its search only descends.
        if not again.solution.converged or again.solution.criterion > solution.criterion - _SAME:
            return model
        model = replace(again, decays=model.decays)
    return model


def fit_design(
    formula: str,
    table: Table,
    design: Design,
    start: Start | None,
    method: Method,
    engine: str,
    progress: bool,
    store: Store = AUTO,
) -> FittedModel:
    """Fit the formula's design with a named engine, or "auto"."""
    engine = engine_for(design, engine, len(Pairs.of(table.sets)), store)
    with one_thread():
        likelihood = likelihood_on(design, table, engine, store)
    if table.exposure is not None and start is None:
        start = _constant_rate(design, table)
    versions = {"remgof-r": __version__, "Python": platform.python_version(), **r_versions()}
    versions |= {"NumPy": np.__version__, "pandas": pd.__version__}
    steps = tqdm(desc=f"{engine} engine", unit=" steps", disable=not progress, leave=False)

    def on_step() -> None:
        steps.update()
        logging.getLogger(__name__).debug("The %s engine took a step.", engine)

    with steps, threads_for(design.width):
        solution = ENGINES[engine](design, likelihood, method, on_step, start)
    return FittedModel(formula, method, engine, table, design, likelihood, solution, versions)


def _constant_rate(design: Design, table: Table) -> Start:
    """Start from the events over the time at risk. In seconds, a rate of 1 can be far off."""
    exposure = table.exposure
    sets = table.sets
    assert exposure is not None
    at_risk = exposure.length.repeat(sets.sizes) * (1 if sets.is_exact else 1 - exposure.count)
    shift = sum((read_inputs(x, table.scope).variables[0] for x in design.offsets), 0 * at_risk)
    if not at_risk.any():
        raise ModelError("The table has no base point. Draw more controls.")
    coef = np.zeros(design.width)
    coef[0] = np.log(sets.n_events / (at_risk @ np.exp(shift - shift.max()))) - shift.max()
    return Start(coef, np.full(len(design.penalised), np.nan))
