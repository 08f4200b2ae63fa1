"""Draw a table of controls or base points from a pilot."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from remgof_r.arrays import Floats
from remgof_r.covariates.exogenous import Attribute
from remgof_r.covariates.expression import Expression
from remgof_r.covariates.statistic import CustomStatistic, RunningStatistics
from remgof_r.covariates.values import same_values
from remgof_r.errors import DataError
from remgof_r.fitting.base_points import draw_base_points
from remgof_r.fitting.pilot import Pilot
from remgof_r.likelihood.likelihood import Point, total
from remgof_r.results.fit import Fit
from remgof_r.risk.pools import Pools, PoolSource
from remgof_r.risk.population import PoolErrors, draw_from
from remgof_r.table.contrasts import Pairs
from remgof_r.table.lifting import new_scope
from remgof_r.table.plan import Plan
from remgof_r.table.rates import RatePlan
from remgof_r.table.rows import Rows
from remgof_r.table.sampling import redraw
from remgof_r.table.scope import Covariate, TableScope, row_values
from remgof_r.table.table import CaseControl

_MILDER = "Narrow the risk set, or make extreme covariates milder, as with log1p."


@dataclass(frozen=True, eq=False)
class ControlDrawer:
    """Draws new controls for one table. Its pools learn from each draw."""

    table: CaseControl
    plan: Plan
    source: PoolSource
    rng: np.random.Generator

    excess_limit: ClassVar[float] = 0.1  # for the mean of `PoolErrors.excess`

    def for_part(self, count: int) -> Self:
        """Draw for only so many of the events, chosen at random."""
        plan = self.plan
        positions = np.sort(self.rng.choice(plan.positions, count, replace=False))
        not_sampled = plan.not_sampled + len(plan.positions) - count
        return replace(self, plan=replace(plan, positions=positions, not_sampled=not_sampled))

    def draw(
        self, pilot: Pilot | None, size: int, controls: int, mixed: float = 0
    ) -> tuple[CaseControl, PoolErrors]:
        """Draw from pools of this size. A share `mixed` of the draws does not follow the pilot."""
        population = self.plan.population
        running = RunningStatistics()

        def log_hazard(model: Pilot, pools: Pools) -> Floats:
            rows = self.plan.pool_rows(pools, population, running)
            return model.log_hazard(self.table.scope_on(rows))

        given = None if pilot is None else partial(log_hazard, pilot)
        cases = population.cases
        draw, errors = draw_from(given, self.source, cases, controls, size, mixed, self.rng)
        rows, outcome = self.plan.with_draw(draw)
        return replace(self.table, scope=self.scope_on(rows), outcome=outcome), errors

    def scope_on(self, rows: Rows) -> TableScope:
        """Add the table's covariates to the rows of a draw."""
        scope = self.table.scope
        # A part of the events may lack a label that the formula names.
        is_whole = len(self.plan.positions) == self.table.outcome.n_events
        return scope.repeated_on(new_scope(rows, None if is_whole else scope))

    def for_logistic_regression(self, controls: int) -> int:
        """Return how many to draw for the binomial engine."""
        return 1 if self.plan.default_controls else controls

    def pool_bias(self, model: Fit, errors: PoolErrors) -> Floats:
        """Estimate how the coefficients differ from those with pools of unlimited size.

        With u the `excess`, a pool adds -(observed - expected) u (x - mean of x) to the score, to
        first order. So the bias is 0 for a correct model, and otherwise falls as 1 / (pool size).
        """
        pairs = model.data.outcome.pairs

        def task_for(sets: slice) -> Callable[[Point], Floats]:
            part, rows = pairs.part(sets)
            return partial(_pool_score, errors.excess[rows], part)

        return -model.covariance().times(total(model.point.each(task_for)))

    def gain(self, model: Fit, controls: int) -> float:
        """Return the rise of the whole risk sets' log-likelihood from the pilot to the estimates.

        The controls are draws from the pilot, so the mean of exp(change of eta) over them is the
        factor by which the total hazard changes.
        """
        point = model.point
        sets = model.data.outcome
        totals = np.add.reduceat(point.controls, sets.pairs.row_start(np.arange(len(sets))))
        return float(np.sum(point.log_cases - np.log(totals / controls)))

    def harm_of_small_pools(self, label: str, bias: float) -> str:
        """Say what small pools do to the term with the largest bias, and what helps."""
        text = (
            f"{label} may be {bias:.1f} or more standard errors from the whole risk set's "
            f"estimate. {_MILDER}"
        )
        groups = self.plan.strata.sender
        if self.plan.risk.directed and len(np.unique(groups)) < len(groups):
            text += " To model only the choice of the receiver, use strata='sender'."
        return text


@dataclass(frozen=True, eq=False)
class PointDrawer(ControlDrawer):
    """Draws base points instead."""

    plan: RatePlan
    constant: float  # the one log rate that explains all events

    excess_limit = 0.03

    def draw(
        self, pilot: Pilot | None, size: int, controls: int, mixed: float = 0
    ) -> tuple[CaseControl, PoolErrors]:
        log_rate = partial(self._log_rate, pilot, mixed)
        batches = self.plan.pooled(self.source, size, self.rng)
        scope, outcome, errors = draw_base_points(
            log_rate, self.plan, batches, self.table.scope_on, self.scope_on, controls, self.rng
        )
        return replace(self.table, scope=scope, outcome=outcome), errors

    def _log_rate(self, pilot: Pilot | None, mixed: float, scope: TableScope) -> Floats:
        if pilot is None:
            return np.full(scope.size, self.constant)
        eta = pilot.log_hazard(scope)
        if not mixed:
            return eta
        return np.asarray(np.logaddexp(eta + np.log1p(-mixed), self.constant + np.log(mixed)))

    def for_logistic_regression(self, controls: int) -> int:
        """Each base point is a row of one already."""
        return controls

    def pool_bias(self, model: Fit, errors: PoolErrors) -> Floats:
        """A total of hazards needs no ratio, and so has no bias."""
        return np.zeros(model.design.width)

    def gain(self, model: Fit, controls: int) -> float:
        point = model.point
        is_event = model.data.outcome.observed > 0
        log_odds = point.log_cases - np.log(point.controls)  # of what the row is, against the other
        changes = np.where(is_event, log_odds, -log_odds) + np.log(controls)
        return float(changes[is_event].sum() - np.expm1(changes[~is_event]).sum() / controls)

    def harm_of_small_pools(self, label: str, bias: float) -> str:
        return f"the standard errors are too small: add mc_error to them. {_MILDER}"


def new_drawer(table: CaseControl, rng: np.random.Generator) -> ControlDrawer:
    """Start without any knowledge of the hazard. The draws do not depend on the table's own."""
    plan = table.explained
    source = plan.population.pools()
    if not isinstance(plan, RatePlan):
        return ControlDrawer(table, plan, source, rng)
    uniform = redraw(table, table.seed)  # only uniform base points give the constant rate
    return PointDrawer(uniform, plan, source, rng, uniform.outcome.starting_intercept(float) or 0.0)


def _pool_score(excess: Floats, pairs: Pairs, point: Point) -> Floats:
    likelihood = point.likelihood
    of_controls = excess[pairs.control]
    residual = excess[pairs.start[:-1]] * (1 - point.cases)
    residual -= likelihood.total(point.controls * of_controls)
    weights = point.controls * (residual[likelihood.set_of] + of_controls)
    return likelihood.differences.transposed_dot(weights)


def check_covariates(table: CaseControl) -> None:
    """Refuse a covariate that does not follow from a row's dyad, time and history alone."""
    for covariate in table.scope.covariates:
        definition = covariate.definition
        problem = None
        if definition is None:
            problem = "it was assigned as plain values, which belong to the old controls"
        elif not isinstance(definition, Expression | Attribute | CustomStatistic):
            problem = _depends_on_other_rows(covariate, definition)
        if problem:
            raise DataError(
                f"A fit draws new controls from its model, but {covariate.name!r} cannot "
                f"be computed for them: {problem}. Assign it as an expression, or as a function "
                "whose value for a row depends on that row only, or attach it as a table. To keep "
                "one table for all fits, use sample(controls='all')."
            )


def _depends_on_other_rows(covariate: Covariate, function: Callable[..., Any]) -> str | None:
    """Try the function on a few rows from different sets, with the marks of the cases reversed."""
    rows = covariate.scope.rows
    chosen = np.unique(np.random.default_rng(0).integers(rows.size, size=min(300, rows.size // 3)))
    part = covariate.scope.frame().iloc[chosen].reset_index(drop=True)
    try:
        found = function(part.assign(case=1 - part["case"]) if "case" in part else part)
        again = row_values(found, covariate.name, replace(rows, sizes=np.array([len(chosen)])))
    except Exception:  # whatever the function raises, it cannot do without the other rows
        again = None
    if again is not None and same_values(again, covariate.values[chosen]):
        return None
    return "its function gives other values on a part of the table, or reads the column 'case'"
