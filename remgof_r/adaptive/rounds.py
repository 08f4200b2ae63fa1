"""Fit, draw new controls from the fit, and repeat until the estimates settle.

If the controls come from the model with the coefficients b, the expected score at b is m / (m + 1)
times that of the whole risk sets, whether or not the model is correct. So the fixed point is the
estimate of the whole risk sets, apart from Monte Carlo error.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse as sp
from tqdm import tqdm

from remgof_r.adaptive.pilot import Pilot, check_covariates, draw_with, full_bases
from remgof_r.adaptive.precision import adaptation, in_standard_errors, pool_bias
from remgof_r.arrays import Floats, Ints
from remgof_r.design.building import build_design
from remgof_r.design.decays import estimated_calls, term_at
from remgof_r.design.design import Design
from remgof_r.design.formula import parse_formula
from remgof_r.design.rates import model_terms
from remgof_r.engines.choice import choose_engine
from remgof_r.engines.iterative.system import Split, System
from remgof_r.engines.solution import Method, OnStep, Start
from remgof_r.errors import ModelError
from remgof_r.likelihood.checks import flat_information
from remgof_r.likelihood.mode import find_first_mode
from remgof_r.likelihood.store import AUTO, Store, likelihood_on
from remgof_r.parallel import one_thread
from remgof_r.results.decays import estimated, first_decays, theta_errors, with_intervals
from remgof_r.results.fitting import fit_design, fit_model
from remgof_r.results.model import FittedModel
from remgof_r.results.time_scales import naming_time_scales
from remgof_r.risk.adaptive import PoolErrors, pool_source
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
_WARM_ROWS = 100_000  # a smaller table starts from gam's own smoothing parameters
_MOST_FAILURES = 3
_GRIDS = (
    2  # searches of the decays on a grid: in the first round, and once the controls follow a model
)


def fit_table(
    formula: str,
    table: Table,
    method: Method,
    engine: str,
    progress: bool = False,
    store: Store = AUTO,
) -> FittedModel:
    """Fit a model to any table. The caller issues its warnings."""
    if not table.is_adaptive:
        return with_intervals(fit_model(formula, table, method, engine, progress, store=store))
    terms = model_terms(formula, table)
    engine = choose_engine(terms, table.sets, method, engine)
    store.check_engine(engine)
    check_covariates(table)
    bar = tqdm(desc="adaptive controls", unit=" rounds", disable=not progress, leave=False)
    with bar, naming_time_scales(terms, table):
        return with_intervals(_Rounds(formula, table, method, engine, store, bar.update).run())


class _Rounds:
    """The state of one adaptive fit. It depends on the table's seed, and not on its controls."""

    def __init__(
        self,
        formula: str,
        table: Table,
        method: Method,
        engine: str,
        store: Store,
        on_round: OnStep,
    ) -> None:
        assert table.plan is not None
        terms, self._table, self._on_round = parse_formula(formula), table, on_round
        self._decays, self._grids = first_decays(terms, table), _GRIDS
        self._terms = [term_at(term, self._decays) for term in terms]
        self._fit_design = partial(fit_design, formula, method=method, engine=engine, store=store)
        self._pools = pool_source(table.plan.stream, table.plan.risk, table.plan.strata)
        self._rng = np.random.default_rng(np.random.SeedSequence(table.seed, spawn_key=(1,)))
        self._pilot: Pilot | None = None
        self._count, self._change = 0, np.array([np.inf])
        self._mixed = _MIXED
        self._bases = full_bases(self._terms, table)

    def run(self) -> FittedModel:
        """Return the fit of the last round."""
        events = self._table.rows.event
        if len(events) >= 3 * _EARLY_EVENTS:
            self._early_rounds(np.sort(self._rng.choice(events, _EARLY_EVENTS, replace=False)))
        size = int(np.clip(_EVALUATIONS // len(events), _POOL, LARGEST_POOL))
        largest = int(np.clip(_MOST_EVALUATIONS // len(events), 2 * _POOL, LARGEST_POOL))
        # Two rounds differ by sqrt(2 / m) standard errors through Monte Carlo error alone.
        limit = _SETTLED * max(1, 2.2 * np.sqrt(2 / (self._table.rows.sizes[0] - 1)))
        failures, last = 0, self._count + MOST_ROUNDS
        while True:
            is_last = self._count + 1 >= last
            mixed = 0 if is_last else self._mixed
            from_model = self._pilot is not None and not mixed
            try:
                small = not (from_model or failures)
                model, errors = self._round(events, _EARLY_POOL if small else size, mixed)
            except ModelError:
                if (failures := failures + 1) > _MOST_FAILURES or self._pilot is None:
                    raise
                size = min(2 * size, largest)  # the dyads that end a separation may be rare
                continue
            if not from_model:
                continue
            bias = in_standard_errors(model, pool_bias(model, errors))
            too_small = max(bias.max() / _BIAS, errors.excess.mean() / _EXCESS)
            settled = self._change.max() <= limit
            if is_last or (settled and (too_small <= 1 or size >= largest)):
                break
            if too_small > 1 and self._change.max() < 2 * _FAST:
                size = int(min(size * np.clip(1.5 * too_small, 2, 4), largest))
        notes = [] if settled else [self._unsettled(model)]
        if too_small > 1:
            notes.append(_too_small(model, size, bias, errors))
        return replace(model, adaptation=adaptation(model, errors, self._count, size, notes))

    def _early_rounds(self, events: Ints) -> None:
        """Get near the estimates at a low cost. A failure may be due to the few events."""
        with suppress(ModelError):
            for _ in range(_EARLY_ROUNDS):
                mixed = self._mixed
                self._round(events, _EARLY_POOL if mixed else _POOL, mixed)
                if not mixed and self._change.max() < 3:
                    break

    def _round(self, events: Ints, size: int, mixed: float) -> tuple[FittedModel, PoolErrors]:
        """Draw from the pilot, and fit. The fit is the next pilot."""
        pilot = self._pilot
        with one_thread():
            drawn = draw_with(pilot, self._table, events, self._pools, size, mixed, self._rng)
            table, errors = drawn
            design = build_design(self._terms, table, self._bases)
        self._count += 1
        start = None if pilot is None else pilot.start_for(design)
        if start is not None and self._table.sets.n_rows <= _WARM_ROWS:
            start = start._replace(smoothing=np.full_like(start.smoothing, np.nan))
        try:
            model = self._fit_design(table, design=design, start=start, progress=False)
        except ModelError:
            self._pilot, self._change = _ridge_pilot(design, table), np.array([np.inf])
            self._mixed = _MIXED
            raise
        if start is not None:
            self._change = in_standard_errors(model, model.solution.coef - start.coef)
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
            return self._fit_design(model.table, design=design, start=start, progress=False)

        grid = self._grids == _GRIDS or (self._grids > 0 and not mixed)
        found = estimated(model, refit, grid=grid, tolerance=2 if mixed else 0.3)
        self._grids -= grid
        moves = np.abs([x.theta - y.theta for x, y in zip(found.decays, self._decays, strict=True)])
        moved = (moves / theta_errors(found)).max()
        is_open = [bool(estimated_calls([part.term])) for part in found.design.parts]
        self._change = np.maximum(self._change, np.where(is_open, moved, 0))
        self._decays, self._bases = found.decays, found.design.parts
        self._terms = [term_at(term, found.decays) for term in self._terms]
        return found

    def _unsettled(self, model: FittedModel) -> str:
        more = max(50, 2 * int(self._table.rows.sizes[0] - 1))
        return (
            f"The adaptive controls did not settle in {self._count} rounds: in the last, "
            f"{model.design.labels[self._change.argmax()]} moved by {self._change.max():.1f} "
            "standard errors. The estimates are not those of the whole risk set. Draw more "
            f"controls, such as controls={more}, or make extreme covariates milder, as with log1p."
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


def _ridge_pilot(design: Design, table: Table) -> Pilot:
    """Return finite coefficients where a term separates the cases from these controls.

    The next controls then resemble the cases in that term. The ridge is as strong as one set.
    """
    likelihood = likelihood_on(design, table, "iterative").whole()
    ridge = flat_information(design, likelihood).diagonal()
    penalised = np.repeat(
        [bool(part.ranks) for part in design.parts], [p.width for p in design.parts]
    )
    ridge = np.maximum(ridge / len(likelihood), np.where(penalised, 1.0, 1e-8 * ridge.max()))
    penalty, solver_at = sp.csr_array(sp.diags(ridge)), partial(System, Split(design, likelihood))
    mode = find_first_mode(likelihood, penalty, np.zeros(design.width), solver_at)
    return Pilot(design, mode.coef, np.full(len(design.penalised), np.nan))
