"""Draw a table of controls or base points from a pilot."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from remgof_r.adaptive.base_points import draw_base_points
from remgof_r.adaptive.pilot import Pilot
from remgof_r.arrays import Floats
from remgof_r.covariates.exogenous import Attribute
from remgof_r.covariates.expression import Expression
from remgof_r.covariates.statistics.base import RunningStatistics
from remgof_r.covariates.statistics.custom import CustomStatistic
from remgof_r.covariates.values import same_values
from remgof_r.errors import DataError
from remgof_r.risk.adaptive import PoolErrors, PoolSource, draw_from, pool_source
from remgof_r.risk.pools import Pools
from remgof_r.table.plan import Plan
from remgof_r.table.scope import Covariate, TableScope, row_values
from remgof_r.table.table import Table


@dataclass(frozen=True, eq=False)
class Drawer:
    """Draws new controls or base points for one table. Its pools learn from each draw."""

    table: Table
    plan: Plan
    source: PoolSource
    rng: np.random.Generator

    @classmethod
    def of(cls, table: Table, rng: np.random.Generator) -> Self:
        """Start without any knowledge of the hazard."""
        plan = table.required_plan("New controls cannot be drawn")
        explained = replace(plan, positions=table.events)
        return cls(table, explained, pool_source(plan.stream, plan.risk, plan.strata), rng)

    def for_part(self, count: int) -> Self:
        """Draw for only so many of the events, chosen at random."""
        plan = self.plan
        positions = np.sort(self.rng.choice(plan.positions, count, replace=False))
        not_sampled = plan.not_sampled + len(plan.positions) - count
        return replace(self, plan=replace(plan, positions=positions, not_sampled=not_sampled))

    def draw(
        self, pilot: Pilot | None, size: int, controls: int, mixed: float = 0
    ) -> tuple[Table, PoolErrors]:
        """Draw from pools of this size. A share `mixed` of the draws does not follow the pilot."""
        table = self.table
        plan = self.plan
        if plan.period is not None:
            rate = partial(_log_rate, pilot, table, mixed)
            return draw_base_points(rate, table, plan, self.source, size, controls, self.rng)
        cases = plan.cases()
        running = RunningStatistics()

        def log_hazard(pools: Pools) -> Floats:
            assert pilot is not None
            return pilot.log_hazard(table.scope_on(plan.pool_rows(pools, cases, running)))

        given = None if pilot is None else log_hazard
        draw, errors = draw_from(given, self.source, cases, controls, size, mixed, self.rng)
        # A part of the events may lack a label that the formula names.
        is_whole = len(plan.positions) == len(table.sets)
        scope = TableScope(plan.rows(draw), fitted=None if is_whole else table.scope)
        scope = table.scope.repeated_on(scope)
        return replace(table, scope=scope, log_probability=draw.log_probability), errors


def _log_rate(pilot: Pilot | None, table: Table, mixed: float, scope: TableScope) -> Floats:
    """Return the pilot's log hazard, mixed with the constant rate that explains all events."""
    assert table.exposure is not None
    time_at_risk = table.exposure.length @ (1 - table.exposure.count)
    constant = np.log(table.sets.n_events / time_at_risk)
    if pilot is None:
        return np.full(scope.size, constant)
    eta = pilot.log_hazard(scope)
    if not mixed:
        return eta
    return np.asarray(np.logaddexp(eta + np.log1p(-mixed), constant + np.log(mixed)))


def check_covariates(table: Table) -> None:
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
