"""The rounds of an adaptive fit: draw controls from the last estimates, and fit again.

If m controls come from the model with the coefficients b, the expected score at b is m / (m + 1)
times that of the whole risk sets, whether or not the model is correct. So the fixed point of the
rounds is the estimate of the whole risk sets, apart from Monte Carlo error.

A round is solved only roughly. The engine finishes the one that has settled, and that had enough
controls and pools.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from remgof_r.arrays import Floats
from remgof_r.design.decays import estimated_calls, term_at
from remgof_r.design.design import Design
from remgof_r.design.formula import RANDOM, Term
from remgof_r.engines.solution import Precision
from remgof_r.errors import ModelError
from remgof_r.fitting.base_points import new_drawer
from remgof_r.fitting.decays import estimate_decays, first_decays, thetas_of
from remgof_r.fitting.drawing import ControlDrawer
from remgof_r.fitting.effort import (
    Effort,
    change_from,
    in_standard_errors,
    next_move,
    whole_log_likelihood,
)
from remgof_r.fitting.pilot import Pilot, design_on, most_levels, reference_parts, ridge_pilot
from remgof_r.fitting.solving import Refit, at_lowest_minimum, finished, start_from
from remgof_r.parallel import one_thread
from remgof_r.progress import Step
from remgof_r.results.decays import theta_errors
from remgof_r.results.fit import Adaptation, Fit
from remgof_r.risk.population import PoolErrors
from remgof_r.table.table import CaseControl
from remgof_r.workers import Workers

MOST_ROUNDS = 15  # on all events
_MOST_FAILURES = 3
_EARLY_EVENTS = 6_000  # on a long log, the first rounds use about so many events
_EARLY_ROUNDS = 5
_EARLY_POOL = 50
_SURVEY_CONTROLS = 4
_NARROW = 20  # coefficients, up to which further controls cost far less than their pools
_LONGEST_RISE = 8  # of the number of controls, from a survey to a full round
_WARM_EVENTS = 10_000  # a shorter log starts each round from gam's own smoothing parameters
_EVENTS_PER_COEFFICIENT = 15  # from which the log-likelihood is nearly quadratic
_WHOLE_BIAS = 1.5  # of small pools, over its first order: 1.3 to 2.3 for models of real logs
_MIXED = 0.1  # while the estimates move fast, this share of the controls does not follow them
# Changes between two rounds, in standard errors.
_FAST = 10
_NEAR = 4
_SETTLED = 1
_LEFT = 0.25  # the largest predicted change of a further round
_NEGLIGIBLE = 0.2
# Searches of the decays on a grid: in the first round, and once the controls follow a model.
_GRIDS = 2

Solve = Callable[..., Fit]  # `fit_design`, with the formula and the options given


class Rounds:
    """The state of one adaptive fit. It depends on the table's seed, and not on its controls."""

    def __init__(self, terms: Sequence[Term], table: CaseControl, workers: Workers) -> None:
        rng = np.random.default_rng(np.random.SeedSequence(table.seed, spawn_key=(1,)))
        self.drawer = new_drawer(table, rng, workers)
        table = self.drawer.table
        self.decays = first_decays(terms, table)
        self.grids_left = _GRIDS
        self.terms = [term_at(term, self.decays) for term in terms]
        self.reference = reference_parts(self.terms, table)
        controls = cast(int, self.drawer.plan.sampler.controls)
        self.early_effort = Effort(table.outcome.n_events, controls, _EARLY_POOL)
        self.effort = self.early_effort.for_levels(most_levels(self.terms, self.reference))
        self.pilot: Pilot | None = None
        self.count = 0
        self.change = np.array([np.inf])  # of each term in the last round, in standard errors
        # On a long log: how a further round would move the coefficients, and its largest change.
        self.next_move: Floats | float = 0.0
        self.next_change = np.inf
        self.mixed = _MIXED
        self.trusts_rough = True
        self.warnings: list[str] = []

    def repeat(self, solve: Solve) -> tuple[Fit, PoolErrors]:
        """Run rounds until one settles and had enough controls and pools. Return its fit."""
        if self.effort.is_long:
            with suppress(ModelError):  # it may be due to the small size of these rounds
                self.approach(solve)
        failures = 0
        last = self.count + MOST_ROUNDS
        while True:
            is_last = self.count + 1 >= last
            if is_last:
                self.mixed = 0
            try:
                # Only controls that all follow a model can give the result.
                if self.pilot is None or self.mixed:
                    self.round(solve, self.drawer, self.effort if failures else self.early_effort)
                elif result := self.try_to_finish(solve, is_last):
                    return result
            except ModelError:
                failures += 1
                if failures > _MOST_FAILURES or self.pilot is None:
                    raise
                # The dyads that end a separation may be rare.
                self.effort = self.effort.with_pools_times(2)

    def approach(self, solve: Solve) -> None:
        """Get near the estimates: on a part of the events, and then with small pools for all."""
        drawer = self.drawer.for_part(_EARLY_EVENTS)
        while self.mixed:
            self.round(solve, drawer, self.early_effort)
        controls = self.early_effort.controls
        if cast(Pilot, self.pilot).design.width > _NARROW:
            controls = min(controls, _SURVEY_CONTROLS)
        survey = replace(self.early_effort, controls=controls)
        for _ in range(_EARLY_ROUNDS):
            model, errors = self.round(solve, self.drawer, survey)
            needed = survey.review(model, errors, self.drawer)[0]
            if needed.controls > _LONGEST_RISE * survey.controls:  # the variances would move far
                survey = Effort(survey.n_events, needed.controls // 3, needed.pool_size // 2)
            elif self.next_change < _NEAR / 2 or controls == 1:
                self.effort = self.effort.at_least(needed)
                self.pilot = self.pilot_for_larger_pools(model, errors, survey)
                return
            del model, errors  # before the next table is drawn
        self.effort = self.effort.at_least(needed)

    def pilot_for_larger_pools(self, model: Fit, errors: PoolErrors, drawn: Effort) -> Pilot:
        """On a long log, start the next round without the bias that its larger pools remove."""
        share = 1 - drawn.pool_size / self.effort.pool_size
        if not (share > 0 and self.effort.is_long):
            return Pilot.of(model, self.next_move)
        bias = _WHOLE_BIAS * self.drawer.pool_bias(model, errors)
        return Pilot.of(model, self.next_move - share * bias)

    def try_to_finish(self, solve: Solve, is_last: bool) -> tuple[Fit, PoolErrors] | None:
        """Run one round with the full effort. Return its fit, unless another round is needed."""
        effort = self.effort
        drawn_from = cast(Pilot, self.pilot)
        rough, errors = self.round(solve, self.drawer, effort)
        needed, self.warnings = effort.review(rough, errors, self.drawer)
        is_done = is_last or (self.is_settled and needed == effort)
        precision = "full" if is_done else self.precision_for(rough.design, rough.data)
        model = finished(rough) if is_done else rough
        model = at_lowest_minimum(model, partial(solve, rough.data, precision=precision))
        if is_done and in_standard_errors(model, model.coef - rough.coef).max() > _NEGLIGIBLE:
            self.trusts_rough = False  # or each round could return to the same wrong minimum
            self.measure_change(drawn_from, model, effort.controls)
            needed, self.warnings = effort.review(model, errors, self.drawer)
            is_done = is_last or (self.is_settled and needed == effort)
        if not is_done:
            if self.change.max() < 2 * _FAST:  # far from the estimates, the needs say little
                self.effort = needed
            if model.solution.coef is not rough.solution.coef:  # the move was for another minimum
                self.next_move = 0.0
            self.pilot = self.pilot_for_larger_pools(model, errors, effort)
            return None
        if not self.is_settled:
            self.warnings.insert(
                0,
                f"The adaptive controls did not settle in {self.count} rounds: in the last, "
                f"{model.design.labels[self.change.argmax()]} moved by {self.change.max():.1f} "
                "standard errors. The estimates are not those of the whole risk set. Draw more "
                f"controls, such as controls={max(50, 2 * effort.controls)}, or make extreme "
                "covariates milder, as with log1p.",
            )
        return model, errors

    @property
    def is_settled(self) -> bool:
        """Whether the last round moved little. On a long log, also if the next one would."""
        change = self.change.max()
        # Two rounds differ by sqrt(2 / m) standard errors through Monte Carlo error alone.
        if change <= _SETTLED * max(1, 2.2 * np.sqrt(2 / self.effort.controls)):
            return True
        return bool(change < _NEAR and self.next_change < _LEFT)

    def as_logistic_regression(
        self, solve: Solve, last: Fit, errors: PoolErrors
    ) -> tuple[Fit, PoolErrors]:
        """Fit once more, on as many controls as the binomial engine takes."""
        controls = self.drawer.for_logistic_regression(self.early_effort.controls)
        self.mixed = 0
        self.trusts_rough = False
        self.pilot = Pilot.of(last)
        if errors.controls == controls:  # a new draw would only give another Monte Carlo error
            model = self.fit_to(last.data, solve, controls)
        else:
            model, errors = self.round(solve, self.drawer, replace(self.effort, controls=controls))
        return at_lowest_minimum(model, partial(solve, model.data)), errors

    def round(self, solve: Solve, drawer: ControlDrawer, effort: Effort) -> tuple[Fit, PoolErrors]:
        """Draw from the pilot, and fit."""
        self.count += 1
        with Step(f"round {self.count}"):
            with one_thread():
                table, errors = drawer.draw(
                    self.pilot, effort.pool_size, effort.controls, self.mixed
                )
            return self.fit_to(table, solve, effort.controls), errors

    def fit_to(self, table: CaseControl, solve: Solve, controls: int) -> Fit:
        """Build the design, and solve. The fit is the next pilot."""
        pilot = self.pilot
        with one_thread():
            design = design_on(self.terms, table, self.reference)
        refit = partial(solve, table, precision=self.precision_for(design, table))
        start = None if pilot is None else pilot.start_for(design)
        if start is not None and self.effort.n_events <= _WARM_EVENTS:
            start = start_from(design, start.coef)
        try:
            model = refit(design, start)
        except ModelError:  # such as a term that separates the cases from these controls
            self.pilot = ridge_pilot(design, table)
            self.change = np.array([np.inf])
            self.mixed = _MIXED
            raise
        if pilot is not None:
            self.measure_change(pilot, model, controls)
        if self.decays:
            model = self.move_decays(replace(model, fitted_decays=self.decays), refit)
        self.pilot = Pilot.of(model, self.next_move)
        if self.change.max() < _FAST or self.count >= _EARLY_ROUNDS:
            self.mixed = 0
        return model

    def precision_for(self, design: Design, table: CaseControl) -> Precision:
        """Say how well a round is solved at first."""
        if not self.trusts_rough:
            return "full"
        has_many = table.outcome.n_events >= _EVENTS_PER_COEFFICIENT * design.width
        return "quadratic" if self.effort.is_long and has_many else "rough"

    def measure_change(self, pilot: Pilot, model: Fit, controls: int) -> None:
        """Compare a fit with the pilot that its controls came from."""
        self.change = change_from(pilot, model, controls)
        self.next_move = 0.0
        self.next_change = np.inf
        if self.effort.is_long and controls > 1 and not self.mixed:
            self.next_move = next_move(pilot, model, controls)
            self.next_change = in_standard_errors(model, self.next_move).max()

    def move_decays(self, model: Fit, refit: Refit) -> Fit:
        """Estimate the decays on this round's controls. Their moves count as changes."""
        on_grid = self.grids_left == _GRIDS or (self.grids_left > 0 and not self.mixed)
        before = thetas_of(model)
        model = estimate_decays(model, refit, on_grid, tolerance=2 if self.mixed else 0.3)
        self.grids_left -= on_grid
        parts = model.design.parts
        moved = np.max(np.abs(thetas_of(model) - before) / theta_errors(model))
        changes = [moved if estimated_calls([part.term]) else 0 for part in parts]
        self.change = np.maximum(self.change, changes)
        self.next_move = 0.0  # it was for the old decays
        self.next_change = max(self.next_change, moved * _LEFT)
        self.decays = model.fitted_decays
        self.terms = [term_at(term, self.decays) for term in self.terms]
        # The basis of a smooth changes with its decay, so it now comes from the drawn rows.
        levels = [part for part in self.reference if part.term.kind == RANDOM]
        self.reference = (*levels, *(part for part in parts if part.spline))
        return model

    def recorded(self, model: Fit, errors: PoolErrors) -> Fit:
        """Add what the last draw says of the whole risk sets."""
        value, error = whole_log_likelihood(model, errors, self.drawer)
        sets = model.data.outcome
        pool_noise = np.add.reduceat(errors.excess, sets.start[:-1]) / sets.sizes
        adaptation = Adaptation(
            rounds=self.count,
            pool_size=self.effort.pool_size if errors.excess.any() else None,
            log_likelihood=value,
            log_likelihood_error=error,
            noise=1 / (errors.controls + 1) + pool_noise,
            warnings=tuple(self.warnings),
        )
        return replace(model, adaptation=adaptation)
