"""Fit, draw new controls from the fit, and repeat until the estimates settle.

If the controls come from the model with the coefficients b, the expected score at b is m / (m + 1)
times that of the whole risk sets, whether or not the model is correct. So the fixed point is the
estimate of the whole risk sets, apart from Monte Carlo error.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from tqdm import tqdm

from remgof_r.adaptive.drawing import Drawer, check_covariates
from remgof_r.adaptive.effort import POOL, Effort, Shortfall
from remgof_r.adaptive.pilot import Pilot, ridge_pilot
from remgof_r.adaptive.precision import adaptation, change_from
from remgof_r.adaptive.reference import design_on, most_levels, reference_parts
from remgof_r.design.decays import estimated_calls, term_at
from remgof_r.design.formula import RANDOM, Term
from remgof_r.design.rates import model_terms
from remgof_r.engines.choice import choose_engine, needs_one_control
from remgof_r.engines.solution import Method, OnStep
from remgof_r.errors import ModelError
from remgof_r.likelihood.store import AUTO, Store
from remgof_r.parallel import one_thread
from remgof_r.results.decays import Refit, estimated, first_decays, theta_errors, with_intervals
from remgof_r.results.fitting import at_lowest_minimum, fit_design, fit_model
from remgof_r.results.model import FittedModel
from remgof_r.results.time_scales import naming_time_scales
from remgof_r.risk.adaptive import Adaptive, PoolErrors
from remgof_r.table.sampling import redraw
from remgof_r.table.table import Table

MOST_ROUNDS = 15  # on all events
_EARLY_EVENTS = 6_000  # on a long log, the first rounds use about so many events
_EARLY_ROUNDS = 5
_EARLY_POOL = 50
_MIXED = 0.1  # while the estimates move fast, this share of the controls does not follow them
# changes between two rounds, in standard errors
_FAST = 10
_SETTLED = 1
_WARM_EVENTS = 10_000  # a shorter log starts from gam's own smoothing parameters
_MOST_FAILURES = 3
# Searches of the decays on a grid: in the first round, and once the controls follow a model.
_GRIDS = 2

_Fit = Callable[..., FittedModel]  # of a table, a design and a start


def fit_table(
    formula: str,
    table: Table,
    method: Method,
    engine: str,
    progress: bool = False,
    store: Store = AUTO,
) -> FittedModel:
    """Fit a model to any table. The caller issues its warnings."""
    terms = model_terms(formula, table)
    is_binomial = needs_one_control(terms, method, engine)
    if is_binomial:
        table = adaptive_if_default(table)
    if not table.is_adaptive:
        return with_intervals(fit_model(formula, table, method, engine, progress, store=store))
    assert table.plan is not None
    assert isinstance(table.plan.sampler, Adaptive)
    controls = table.plan.sampler.controls
    # A base point is a row of a logistic regression already. Controls are so only one at a time.
    takes_one = is_binomial and table.plan.default_controls and table.exposure is None
    last_sets = table.sets
    if takes_one:
        last_sets = replace(last_sets, start=2 * np.arange(len(last_sets) + 1))
    engine = choose_engine(terms, last_sets, method, engine)
    store.check_engine(engine)
    check_covariates(table)
    fit = partial(fit_design, formula, method=method, engine=engine, progress=False, store=store)
    bar = tqdm(desc="adaptive controls", unit=" rounds", disable=not progress, leave=False)
    with bar, naming_time_scales(terms, table):
        rounds = _Rounds(terms, table, controls, bar.update)
        # The binomial engine is slow, so it fits only one more round.
        model = rounds.run(partial(fit, method="REML", engine="auto") if is_binomial else fit)
        if is_binomial:
            model = rounds.once_more(fit, 1 if takes_one else controls, model)
        return with_intervals(model)


def adaptive_if_default(table: Table) -> Table:
    """Replace the whole risk sets by adaptive controls, unless the user asked for all."""
    plan = table.plan
    if plan is None or not plan.default_controls or table.is_adaptive:
        return table
    return redraw(replace(table, plan=plan.with_default_controls(may_list=False)), table.seed)


class _Rounds:
    """The state of one adaptive fit. It depends on the table's seed, and not on its controls."""

    def __init__(
        self, terms: Sequence[Term], table: Table, controls: int, on_round: OnStep
    ) -> None:
        if table.exposure is not None:  # the constant rate comes from uniform base points
            table = redraw(table, table.seed)
        rng = np.random.default_rng(np.random.SeedSequence(table.seed, spawn_key=(1,)))
        self._drawer = Drawer.of(table, rng)
        self._on_round = on_round
        self._early = Effort(table.sets.n_events, controls, _EARLY_POOL)
        self._decays = first_decays(terms, table)
        self._grids = _GRIDS
        self._terms = [term_at(term, self._decays) for term in terms]
        self._reference = reference_parts(self._terms, table)
        levels = most_levels(self._terms, self._reference)
        self._effort = Effort.first(table.sets.n_events, controls, levels)
        self._pilot: Pilot | None = None
        self._count = 0
        self._change = np.array([np.inf])
        self._mixed = _MIXED

    def run(self, fit: _Fit) -> FittedModel:
        """Return the fit of the last round."""
        if self._effort.n_events >= 3 * _EARLY_EVENTS:
            self._early_rounds(fit, self._drawer.for_part(_EARLY_EVENTS))
        failures = 0
        last = self._count + MOST_ROUNDS
        while True:
            is_last = self._count + 1 >= last
            mixed = 0 if is_last else self._mixed
            from_model = self._pilot is not None and not mixed
            effort = self._effort if from_model or failures else self._early
            try:
                model, errors = self._round(fit, self._drawer, effort, mixed)
            except ModelError:
                if (failures := failures + 1) > _MOST_FAILURES or self._pilot is None:
                    raise
                # The dyads that end a separation may be rare.
                self._effort = self._effort.with_pools_times(2)
                continue
            if not from_model:
                continue
            lacking = Shortfall.of(model, errors)
            # Two rounds differ by sqrt(2 / m) standard errors through Monte Carlo error alone.
            limit = _SETTLED * max(1, 2.2 * np.sqrt(2 / effort.controls))
            settled = self._change.max() <= limit
            if is_last or (settled and effort.raised(lacking) == effort):
                break
            if self._change.max() < 2 * _FAST:
                self._effort = effort.raised(lacking)
        notes = [] if settled else [self._unsettled(model)]
        return self._finished(model, errors, [*notes, *effort.warnings(model, lacking)])

    def once_more(self, fit: _Fit, controls: int, last: FittedModel) -> FittedModel:
        """Draw so many controls from the last fit, and fit them in another way."""
        assert last.adaptation is not None
        effort = replace(self._effort, controls=controls)
        model, errors = self._round(fit, self._drawer, effort, 0)
        return self._finished(model, errors, list(last.adaptation.warnings))

    def _finished(self, model: FittedModel, errors: PoolErrors, notes: list[str]) -> FittedModel:
        found = adaptation(model, errors, self._count, self._effort.pool_size, notes)
        return replace(model, adaptation=found)

    def _early_rounds(self, fit: _Fit, drawer: Drawer) -> None:
        """Get near the estimates at a low cost. A failure may be due to the few events."""
        with suppress(ModelError):
            for _ in range(_EARLY_ROUNDS):
                mixed = self._mixed
                effort = self._early if mixed else replace(self._early, pool_size=POOL)
                self._round(fit, drawer, effort, mixed)
                if not mixed and self._change.max() < 3:
                    break

    def _round(
        self, fit: _Fit, drawer: Drawer, effort: Effort, mixed: float
    ) -> tuple[FittedModel, PoolErrors]:
        """Draw from the pilot, and fit. The fit is the next pilot."""
        pilot = self._pilot
        with one_thread():
            table, errors = drawer.draw(pilot, effort.pool_size, effort.controls, mixed)
            design = design_on(self._terms, table, self._reference)
        self._count += 1
        start = None if pilot is None else pilot.start_for(design)
        if start is not None and effort.n_events <= _WARM_EVENTS:
            start = start._replace(smoothing=np.full_like(start.smoothing, np.nan))
        try:
            model = fit(table, design, start)
        except ModelError:
            self._pilot = ridge_pilot(design, table)
            self._change = np.array([np.inf])
            self._mixed = _MIXED
            raise
        if pilot is not None and not mixed:
            model = at_lowest_minimum(model, partial(fit, table))
        if pilot is not None:
            self._change = change_from(pilot, model, effort.controls)
        if self._decays:
            model = self._with_decays(
                partial(fit, table), replace(model, decays=self._decays), mixed
            )
        self._pilot = Pilot.of(model)
        if self._change.max() < _FAST or self._count >= _EARLY_ROUNDS:
            self._mixed = 0
        self._on_round()
        return model, errors

    def _with_decays(self, refit: Refit, model: FittedModel, mixed: float) -> FittedModel:
        """Estimate the decays on this round's controls. Their moves count as changes."""
        grid = self._grids == _GRIDS or (self._grids > 0 and not mixed)
        found = estimated(model, refit, grid=grid, tolerance=2 if mixed else 0.3)
        self._grids -= grid
        moves = np.abs([x.theta - y.theta for x, y in zip(found.decays, self._decays, strict=True)])
        moved = (moves / theta_errors(found)).max()
        is_open = [bool(estimated_calls([part.term])) for part in found.design.parts]
        self._change = np.maximum(self._change, np.where(is_open, moved, 0))
        self._decays = found.decays
        levels = [part for part in self._reference if part.term.kind == RANDOM]
        self._reference = (*levels, *(part for part in found.design.parts if part.spline))
        self._terms = [term_at(term, found.decays) for term in self._terms]
        return found

    def _unsettled(self, model: FittedModel) -> str:
        more = max(50, 2 * self._effort.controls)
        return (
            f"The adaptive controls did not settle in {self._count} rounds: in the last, "
            f"{model.design.labels[self._change.argmax()]} moved by {self._change.max():.1f} "
            "standard errors. The estimates are not those of the whole risk set. Draw more "
            f"controls, such as controls={more}, or make extreme covariates milder, as with log1p."
        )
