"""Draw a table of controls from a pilot."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any, ClassVar, Self

import numpy as np

from remgof_r.arrays import Floats, Ints
from remgof_r.covariates.exogenous import Attribute
from remgof_r.covariates.expression import Expression
from remgof_r.covariates.statistic import CustomStatistic, Statistic
from remgof_r.covariates.values import same_values
from remgof_r.errors import DataError
from remgof_r.fitting.pilot import Pilot
from remgof_r.fitting.stretches import Stretch, Stretches
from remgof_r.likelihood.likelihood import Point, total
from remgof_r.results.fit import Fit
from remgof_r.risk.pools import Pools
from remgof_r.risk.population import Draw, PoolErrors, draw_from
from remgof_r.table.contrasts import Pairs
from remgof_r.table.lifting import new_scope
from remgof_r.table.plan import Plan
from remgof_r.table.rows import Rows, stored
from remgof_r.table.scope import Covariate, TableScope, row_values
from remgof_r.table.table import CaseControl

_BY_ROW = (Expression, Attribute, CustomStatistic)  # definitions that treat each row by itself
MILDER = "Narrow the risk set, or make extreme covariates milder, as with log1p."


@dataclass(frozen=True, eq=False)
class ControlDrawer:
    """Draws new controls for one table. Its pools learn from each draw."""

    table: CaseControl
    plan: Plan
    stretches: Stretches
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
        task = partial(_controls, pilot, size, controls, mixed)
        n_rows = len(self.plan.positions) * (controls + 1)
        draws = []
        errors = []
        statistics = defaultdict(list)
        for draw, error, computed in self.stretches.run(task, self.plan, pilot, size, self.rng):
            draws.append(draw)
            errors.append(error)
            for stat, values in computed.items():
                statistics[stat].append(stored([values].copy, len(values), n_rows))
        all_errors = PoolErrors.joined(errors)
        draw = Draw.joined(draws)
        del draws, errors  # a long table has no room for further copies
        rows, outcome = self.plan.with_draw(draw)
        for stat in list(statistics):
            rows.keep(stat, partial(map, itemgetter(slice(None)), statistics.pop(stat)))
        return replace(self.table, scope=self.scope_on(rows), outcome=outcome), all_errors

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
        factor by which the total hazard changes. The log of that mean is too small by the variance
        of the change over 2 m. The set's probabilities, which were equal, show that variance.
        """
        return model.point.summed(partial(_gain, controls))

    def harm_of_small_pools(self, label: str, bias: float) -> str:
        """Say what small pools do to the term with the largest bias, and what helps."""
        text = (
            f"{label} may be {bias:.1f} or more standard errors from the whole risk set's "
            f"estimate. {MILDER}"
        )
        groups = self.plan.strata.sender
        if self.plan.risk.directed and len(np.unique(groups)) < len(groups):  # no such strata yet
            text += " To model only the choice of the receiver, use strata='sender'."
        return text


def _controls(
    pilot: Pilot | None, size: int, controls: int, mixed: float, stretch: Stretch
) -> tuple[Draw, PoolErrors, dict[Statistic, Floats]]:
    """Draw the controls of a stretch. The pools had their statistics, so return those too."""
    plan = replace(stretch.plan, positions=stretch.plan.positions[stretch.cases])
    population = plan.population
    evaluated: list[Rows] = []
    statistics = defaultdict(list)

    def log_hazard(model: Pilot, pools: Pools) -> Floats:
        evaluated.append(plan.pool_rows(pools, population, stretch.running))
        eta = model.log_hazard(stretch.scope_on(evaluated[0]))
        ties = stretch.plan.ties
        return eta if ties is None else eta + ties.offsets(evaluated[0])

    def keep_statistics(chosen: Ints) -> None:
        for rows in evaluated:
            for stat in rows.computed:
                statistics[stat].append(rows.statistic(stat)[chosen])
        evaluated.clear()

    hazard = None if pilot is None else partial(log_hazard, pilot)
    draw, errors = draw_from(
        hazard,
        stretch.source,
        population.cases,
        controls,
        size,
        mixed,
        stretch.rng,
        keep_statistics,
    )
    return draw, errors, {stat: np.concatenate(x) for stat, x in statistics.items()}


def _gain(controls: int, point: Point) -> float:
    totals = point.likelihood.total(point.controls)
    squares = np.sum(point.cases**2) + np.sum(point.controls**2)
    variance = ((controls + 1) * squares - len(totals)) * (controls + 1) / controls
    return float(np.sum(point.log_cases - np.log(totals / controls)) - variance / (2 * controls))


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
        if definition is None:
            problem = "it was assigned as plain values, which belong to the old controls"
        elif isinstance(definition, _BY_ROW) or _is_by_row(covariate, definition):
            continue
        else:
            problem = (
                "its function gives other values on a part of the table, or reads the column 'case'"
            )
        raise DataError(
            f"A fit draws new controls from its model, but {covariate.name!r} cannot "
            f"be computed for them: {problem}. Assign it as an expression, or as a function "
            "whose value for a row depends on that row only, or attach it as a table. To keep "
            "one table for all fits, use sample(controls='all')."
        )


def _is_by_row(covariate: Covariate, function: Callable[..., Any]) -> bool:
    """Try the function on a few rows from different sets, with the marks of the cases reversed."""
    rows = covariate.scope.rows
    chosen = np.unique(np.random.default_rng(0).integers(rows.size, size=min(300, rows.size // 3)))
    part = covariate.scope.frame().iloc[chosen].reset_index(drop=True)
    try:
        values = function(part.assign(case=1 - part["case"]) if "case" in part else part)
        again = row_values(values, covariate.name, replace(rows, sizes=np.array([len(chosen)])))
    except Exception:  # whatever the function raises, it cannot do without the other rows
        return False
    return same_values(again, covariate.values[chosen])
