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
from remgof_r.adaptive.pilot import Pilot, ridge_pilot
from remgof_r.adaptive.precision import adaptation, controls_needed, in_standard_errors, pool_bias
from remgof_r.adaptive.reference import design_on, reference_parts
from remgof_r.arrays import Floats
from remgof_r.design.decays import estimated_calls, term_at
from remgof_r.design.design import Design
from remgof_r.design.formula import RANDOM, Term
from remgof_r.design.rates import model_terms
from remgof_r.engines.choice import choose_engine, needs_one_control
from remgof_r.engines.solution import Method, OnStep, Start
from remgof_r.errors import ModelError
from remgof_r.likelihood.store import AUTO, Store
from remgof_r.parallel import one_thread
from remgof_r.results.decays import estimated, first_decays, theta_errors, with_intervals
from remgof_r.results.fitting import fit_design, fit_model
from remgof_r.results.model import FittedModel
from remgof_r.results.time_scales import naming_time_scales
from remgof_r.risk.adaptive import PoolErrors
from remgof_r.table.sampling import redraw
from remgof_r.table.table import Table

MOST_ROUNDS = 15  # on all events
LARGEST_POOL = 3_200
_EARLY_EVENTS = 6_000  # on a long log, the first rounds use about so many events
_EARLY_ROUNDS = 5
_EARLY_POOL, _POOL = 50, 100
_EVALUATIONS, _MOST_EVALUATIONS = 300_000, 50_000_000  # of the hazard in a round: usual and most
_MIXED = 0.1  # while the estimates move fast, this share of the controls does not follow them
_FAST, _SETTLED = 10, 1  # changes between two rounds, in standard errors
_BIAS, _EXCESS = 0.4, 0.1  # the limits for the pools: in standard errors, and a mean `excess`
_POINT_EXCESS = 0.03  # for base points, whose standard errors leave it out
_LEAST_EXCESS = 0.01
# With random effects, a short log gets more controls at once. The REML score can have two minima,
# and few controls favour the one of the pilot.
_CHEAP_ROWS, _CHEAP_CONTROLS = 100_000, 200
_MOST_ROWS, _MOST_CONTROLS = 3_000_000, 1_000  # to which sparse levels can raise the controls
_FAR_TOO_FEW = 5  # times fewer controls than needed
_WARM_ROWS = 100_000  # a smaller table starts from gam's own smoothing parameters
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
    needs_pairs = needs_one_control(terms, method, engine)
    if needs_pairs:
        table = adaptive_if_default(table)
    if not table.is_adaptive:
        return with_intervals(fit_model(formula, table, method, engine, progress, store=store))
    assert table.plan is not None
    # Only the last round needs the pairs. A base point is a pair already.
    ends_in_pairs = needs_pairs and table.plan.default_controls and table.exposure is None
    sets = table.sets
    if ends_in_pairs:
        sets = replace(sets, start=2 * np.arange(len(sets) + 1))
    engine = choose_engine(terms, sets, method, engine)
    store.check_engine(engine)
    check_covariates(table)
    fit = partial(fit_design, formula, method=method, engine=engine, progress=False, store=store)
    by_reml = partial(fit, method="REML", engine="auto")
    bar = tqdm(desc="adaptive controls", unit=" rounds", disable=not progress, leave=False)
    with bar, naming_time_scales(terms, table):
        rounds = _Rounds(terms, table, by_reml if ends_in_pairs else fit, bar.update)
        return with_intervals(rounds.run(fit if ends_in_pairs else None))


def adaptive_if_default(table: Table) -> Table:
    """Replace the whole risk sets by adaptive controls, unless the user asked for all."""
    plan = table.plan
    if plan is None or not plan.default_controls or table.is_adaptive:
        return table
    return redraw(replace(table, plan=plan.with_default_controls(may_list=False)), table.seed)


class _Rounds:
    """The state of one adaptive fit. It depends on the table's seed, and not on its controls."""

    def __init__(self, terms: Sequence[Term], table: Table, fit: _Fit, on_round: OnStep) -> None:
        assert table.plan is not None
        assert isinstance(table.plan.sampler.controls, int)
        if table.exposure is not None:  # the first round needs uniform base points
            table = redraw(table, table.seed)
        self._table = table
        self._fit = fit
        self._on_round = on_round
        self._controls = table.plan.sampler.controls
        self._decays = first_decays(terms, table)
        self._grids = _GRIDS
        self._terms = [term_at(term, self._decays) for term in terms]
        self._reference = reference_parts(self._terms, table)
        self._pilot: Pilot | None = None
        self._count = 0
        self._change = np.array([np.inf])
        self._mixed = _MIXED

    def run(self, fit_pairs: _Fit | None) -> FittedModel:
        """Return the fit of the last round. `fit_pairs` adds a round with one control."""
        rng = np.random.default_rng(np.random.SeedSequence(self._table.seed, spawn_key=(1,)))
        drawer = Drawer.of(self._table, rng)
        n_events = self._table.sets.n_events
        if n_events >= 3 * _EARLY_EVENTS:
            self._early_rounds(drawer.for_part(_EARLY_EVENTS))
        size = int(np.clip(_EVALUATIONS // n_events, _POOL, LARGEST_POOL))
        largest = int(np.clip(_MOST_EVALUATIONS // n_events, 2 * _POOL, LARGEST_POOL))
        most_excess = _EXCESS if self._table.exposure is None else _POINT_EXCESS
        # Two rounds differ by sqrt(2 / m) standard errors through Monte Carlo error alone.
        limit = _SETTLED * max(1, 2.2 * np.sqrt(2 / self._controls))
        most_controls = min(_MOST_CONTROLS, _MOST_ROWS // n_events)
        failures, last = 0, self._count + MOST_ROUNDS
        while True:
            is_last = self._count + 1 >= last
            mixed = 0 if is_last else self._mixed
            from_model = self._pilot is not None and not mixed
            if from_model and any(term.kind == RANDOM for term in self._terms):
                self._controls = max(self._controls, min(_CHEAP_ROWS // n_events, _CHEAP_CONTROLS))
            try:
                small = not (from_model or failures)
                model, errors = self._round(drawer, _EARLY_POOL if small else size, mixed)
            except ModelError:
                if (failures := failures + 1) > _MOST_FAILURES or self._pilot is None:
                    raise
                size = min(2 * size, largest)  # the dyads that end a separation may be rare
                continue
            if not from_model:
                continue
            bias = in_standard_errors(model, pool_bias(model, errors))
            needed = controls_needed(model)
            # Pools that are noisier than the controls would waste these.
            excess = errors.excess.mean() / min(most_excess, max(1 / max(needed, 1), _LEAST_EXCESS))
            too_small = max(bias.max() / _BIAS, excess)
            settled = self._change.max() <= limit
            too_few = self._controls < min(needed, most_controls)
            if is_last or (settled and not too_few and (too_small <= 1 or size >= largest)):
                break
            if self._change.max() < 2 * _FAST:
                if too_small > 1:
                    size = int(min(size * np.clip(1.5 * too_small, 2, 4), largest))
                if too_few:
                    self._controls = int(min(1.5 * needed, most_controls))
        notes = [] if settled else [self._unsettled(model)]
        if bias.max() > _BIAS or errors.excess.mean() > _EXCESS:
            notes.append(_too_small(model, size, bias, errors))
        if needed > _FAR_TOO_FEW * self._controls:
            notes.append(_too_few(self._controls, needed))
        if fit_pairs is not None:
            self._fit = fit_pairs
            self._controls = 1
            model, errors = self._round(drawer, size, 0)
        return replace(model, adaptation=adaptation(model, errors, self._count, size, notes))

    def _early_rounds(self, drawer: Drawer) -> None:
        """Get near the estimates at a low cost. A failure may be due to the few events."""
        with suppress(ModelError):
            for _ in range(_EARLY_ROUNDS):
                mixed = self._mixed
                self._round(drawer, _EARLY_POOL if mixed else _POOL, mixed)
                if not mixed and self._change.max() < 3:
                    break

    def _round(self, drawer: Drawer, size: int, mixed: float) -> tuple[FittedModel, PoolErrors]:
        """Draw from the pilot, and fit. The fit is the next pilot."""
        pilot = self._pilot
        with one_thread():
            table, errors = drawer.draw(pilot, size, self._controls, mixed)
            design = design_on(self._terms, table, self._reference)
        self._count += 1
        start = None if pilot is None else pilot.start_for(design)
        if start is not None and table.sets.n_rows <= _WARM_ROWS:
            start = start._replace(smoothing=np.full_like(start.smoothing, np.nan))
        try:
            model = self._fit(table, design=design, start=start)
        except ModelError:
            self._pilot, self._change = ridge_pilot(design, table), np.array([np.inf])
            self._mixed = _MIXED
            raise
        if pilot is not None:
            self._change = _change_from(pilot, model, self._controls)
        if self._decays:
            model = self._with_decays(replace(model, decays=self._decays), mixed)
        self._pilot = Pilot.of(model)
        if self._change.max() < _FAST or self._count >= _EARLY_ROUNDS:
            self._mixed = 0
        self._on_round()
        return model, errors

    def _with_decays(self, model: FittedModel, mixed: float) -> FittedModel:
        """Estimate the decays on this round's controls. Their moves count as changes."""

        def refit(design: Design, start: Start | None) -> FittedModel:
            return self._fit(model.table, design=design, start=start)

        grid = self._grids == _GRIDS or (self._grids > 0 and not mixed)
        found = estimated(model, refit, grid=grid, tolerance=2 if mixed else 0.3)
        self._grids -= grid
        moves = np.abs([x.theta - y.theta for x, y in zip(found.decays, self._decays, strict=True)])
        moved = (moves / theta_errors(found)).max()
        is_open = [bool(estimated_calls([part.term])) for part in found.design.parts]
        self._change = np.maximum(self._change, np.where(is_open, moved, 0))
        self._decays = found.decays
        self._reference = found.design.parts
        self._terms = [term_at(term, found.decays) for term in self._terms]
        return found

    def _unsettled(self, model: FittedModel) -> str:
        more = max(50, 2 * self._controls)
        return (
            f"The adaptive controls did not settle in {self._count} rounds: in the last, "
            f"{model.design.labels[self._change.argmax()]} moved by {self._change.max():.1f} "
            "standard errors. The estimates are not those of the whole risk set. Draw more "
            f"controls, such as controls={more}, or make extreme covariates milder, as with log1p."
        )


def _change_from(pilot: Pilot, model: FittedModel, controls: int) -> Floats:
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


def _too_few(controls: int, needed: float) -> str:
    return (
        f"A random effect has so few events for each level that {controls} controls may bias its "
        "variance, and the terms that compete with it, by more than a standard error. With enough "
        f"memory, draw controls={int(needed)}. Otherwise use a coarser grouping."
    )


def _too_small(model: FittedModel, size: int, bias: Floats, errors: PoolErrors) -> str:
    plan = model.table.plan
    assert plan is not None
    by_sender, member = "", model.table.rows.member_name
    if plan.risk.directed and len(np.unique(plan.strata.sender)) < len(plan.strata.sender):
        by_sender = " To model only the choice of the receiver, use strata='sender'."
    return (
        f"The adaptive controls did not mix: pools of {size:,} {member}s miss some with a high "
        f"hazard (one {member} stands for {errors.excess.mean():.0%} of a risk set's hazard on "
        "average). So "
        f"{model.design.labels[bias.argmax()]} may be {bias.max():.1f} or more standard errors "
        "from the whole risk set's estimate. Narrow the risk set, or make extreme covariates "
        f"milder, as with log1p.{by_sender}"
    )
