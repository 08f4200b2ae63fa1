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

from remgof_r.design.decays import estimated_calls, term_at
from remgof_r.design.formula import RANDOM, Term
from remgof_r.engines.solution import OnStep
from remgof_r.errors import ModelError
from remgof_r.fitting.decays import Refit, estimated, first_decays
from remgof_r.fitting.drawing import ControlDrawer, new_drawer
from remgof_r.fitting.effort import POOL, Effort, Shortfall
from remgof_r.fitting.pilot import Pilot, ridge_pilot
from remgof_r.fitting.precision import adaptation, change_from
from remgof_r.fitting.reference import design_on, most_levels, reference_parts
from remgof_r.fitting.solving import at_lowest_minimum
from remgof_r.parallel import one_thread
from remgof_r.results.estimates import theta_errors
from remgof_r.results.fit import Fit
from remgof_r.risk.population import PoolErrors
from remgof_r.table.table import CaseControl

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

_Fit = Callable[..., Fit]  # of a table, a design and a start


class Rounds:
    """The state of one adaptive fit. It depends on the table's seed, and not on its controls."""

    def __init__(
        self, terms: Sequence[Term], table: CaseControl, controls: int, on_round: OnStep
    ) -> None:
        rng = np.random.default_rng(np.random.SeedSequence(table.seed, spawn_key=(1,)))
        self._drawer = new_drawer(table, rng)
        table = self._drawer.table
        self._on_round = on_round
        self._early = Effort(table.outcome.n_events, controls, _EARLY_POOL)
        self._decays = first_decays(terms, table)
        self._grids = _GRIDS
        self._terms = [term_at(term, self._decays) for term in terms]
        self._reference = reference_parts(self._terms, table)
        levels = most_levels(self._terms, self._reference)
        self._effort = Effort.first(table.outcome.n_events, controls, levels)
        self._pilot: Pilot | None = None
        self._count = 0
        self._change = np.array([np.inf])
        self._mixed = _MIXED

    def run(self, fit: _Fit) -> Fit:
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
            lacking = Shortfall.of(model, errors, self._drawer)
            # Two rounds differ by sqrt(2 / m) standard errors through Monte Carlo error alone.
            limit = _SETTLED * max(1, 2.2 * np.sqrt(2 / effort.controls))
            settled = self._change.max() <= limit
            if is_last or (settled and effort.raised(lacking) == effort):
                break
            if self._change.max() < 2 * _FAST:
                self._effort = effort.raised(lacking)
        notes = [] if settled else [self._unsettled(model)]
        notes += effort.warnings(model, lacking, self._drawer)
        return self._finished(model, errors, notes)

    def as_logistic_regression(self, fit: _Fit, last: Fit) -> Fit:
        """Draw once more from the last fit, and fit that by the binomial engine."""
        assert last.adaptation is not None
        controls = self._drawer.for_logistic_regression(self._early.controls)
        effort = replace(self._effort, controls=controls)
        model, errors = self._round(fit, self._drawer, effort, 0)
        return self._finished(model, errors, list(last.adaptation.warnings))

    def _finished(self, model: Fit, errors: PoolErrors, notes: list[str]) -> Fit:
        gain = self._drawer.gain(model, errors.controls)
        found = adaptation(model, errors, gain, self._count, self._effort.pool_size, notes)
        return replace(model, adaptation=found)

    def _early_rounds(self, fit: _Fit, drawer: ControlDrawer) -> None:
        """Get near the estimates at a low cost. A failure may be due to the few events."""
        with suppress(ModelError):
            for _ in range(_EARLY_ROUNDS):
                mixed = self._mixed
                effort = self._early if mixed else replace(self._early, pool_size=POOL)
                self._round(fit, drawer, effort, mixed)
                if not mixed and self._change.max() < 3:
                    break

    def _round(
        self, fit: _Fit, drawer: ControlDrawer, effort: Effort, mixed: float
    ) -> tuple[Fit, PoolErrors]:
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
                partial(fit, table), replace(model, fitted_decays=self._decays), mixed
            )
        self._pilot = Pilot.of(model)
        if self._change.max() < _FAST or self._count >= _EARLY_ROUNDS:
            self._mixed = 0
        self._on_round()
        return model, errors

    def _with_decays(self, refit: Refit, model: Fit, mixed: float) -> Fit:
        """Estimate the decays on this round's controls. Their moves count as changes."""
        grid = self._grids == _GRIDS or (self._grids > 0 and not mixed)
        found = estimated(model, refit, grid=grid, tolerance=2 if mixed else 0.3)
        self._grids -= grid
        moves = np.abs(
            [x.theta - y.theta for x, y in zip(found.fitted_decays, self._decays, strict=True)]
        )
        moved = (moves / theta_errors(found)).max()
        is_open = [bool(estimated_calls([part.term])) for part in found.design.parts]
        self._change = np.maximum(self._change, np.where(is_open, moved, 0))
        self._decays = found.fitted_decays
        levels = [part for part in self._reference if part.term.kind == RANDOM]
        self._reference = (*levels, *(part for part in found.design.parts if part.spline))
        self._terms = [term_at(term, found.fitted_decays) for term in self._terms]
        return found

    def _unsettled(self, model: Fit) -> str:
        more = max(50, 2 * self._effort.controls)
        return (
            f"The adaptive controls did not settle in {self._count} rounds: in the last, "
            f"{model.design.labels[self._change.argmax()]} moved by {self._change.max():.1f} "
            "standard errors. The estimates are not those of the whole risk set. Draw more "
            f"controls, such as controls={more}, or make extreme covariates milder, as with log1p."
        )
