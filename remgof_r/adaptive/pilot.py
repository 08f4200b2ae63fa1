"""Draw a table of controls from a pilot: the model of the previous round."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats, Ints
from remgof_r.covariates.exogenous import Attribute
from remgof_r.covariates.expression import Expression
from remgof_r.covariates.statistics.base import RunningStatistics
from remgof_r.covariates.statistics.custom import CustomStatistic
from remgof_r.covariates.values import same_values
from remgof_r.design.building import smooth_parts
from remgof_r.design.design import Design
from remgof_r.design.formula import Term
from remgof_r.design.parts import Inputs, Part, read_inputs
from remgof_r.engines.solution import Start
from remgof_r.errors import DataError
from remgof_r.results.model import FittedModel
from remgof_r.risk.adaptive import LogHazard, PoolErrors, PoolSource, draw_from
from remgof_r.risk.pools import Pools
from remgof_r.risk.uniform import Uniform
from remgof_r.table.plan import Plan
from remgof_r.table.rows import Rows
from remgof_r.table.sampling import redraw
from remgof_r.table.scope import Covariate, TableScope, row_values
from remgof_r.table.table import Table

_BASIS_ROWS = 1_000_000


@dataclass(frozen=True, eq=False)
class Pilot:
    """Estimates to draw from, and to start the next fit from."""

    design: Design
    coef: Floats
    smoothing: Floats  # NaN for a term that the penalty has removed

    @classmethod
    def of(cls, model: FittedModel) -> Self:
        """Take the estimates of a fit."""
        design, solution = model.design, model.solution
        edf = [solution.inference.edf[at].sum() - p.null_dimension for p, at in design.blocks()]
        removed = np.repeat(np.less(edf, 0.5), [len(part.ranks) for part in design.parts])
        return cls(design, solution.coef, np.where(removed, np.nan, solution.smoothing))

    def start_for(self, design: Design) -> Start:
        """Return the estimates for the same terms with other levels. A new level gets 0.

        So do the curves of a smooth by labels, if the pilot's events lacked one of the labels.
        """
        counts = np.cumsum([len(part.ranks) for part in self.design.parts])
        found = zip(self.design.blocks(), np.split(self.smoothing, counts[:-1]), strict=True)
        known = {old.term: (old, before, values) for (old, before), values in found}
        coef, smoothing = np.zeros(design.width), []
        for new, at in design.blocks():
            if new.term not in known:
                smoothing.append(np.full(len(new.ranks), np.nan))
                continue
            old, before, own = known[new.term]
            smoothing.append(own)
            if new.levels is None:
                coef[at] = self.coef[before]
            else:
                values = old.times(self.coef[before])(Inputs((pd.Categorical(new.levels),)))
                coef[at] = values[-new.width :] - (values[0] if new.width < len(values) else 0)
        return Start(coef, np.concatenate(smoothing))


def draw_with(
    pilot: Pilot | None,
    table: Table,
    positions: Ints,
    pools: PoolSource,
    size: int,
    mixed: float,
    rng: np.random.Generator,
) -> tuple[Table, PoolErrors]:
    """Draw controls like those of `table` for the events at these positions. See `draw_from`."""
    assert table.plan is not None
    plan, controls = replace(table.plan, positions=positions), int(table.rows.sizes[0]) - 1
    log_hazard = None if pilot is None else _log_hazard(pilot, table, plan)
    draw, errors = draw_from(log_hazard, pools, plan.cases(), controls, size, mixed, rng)
    # A part of the events may lack a label that the formula names.
    whole = len(positions) == len(table.sets)
    scope = TableScope(plan.rows(draw), fitted=None if whole else table.scope)
    scope = table.scope.repeated_on(scope)
    return replace(table, scope=scope, log_probability=draw.log_probability), errors


def _log_hazard(pilot: Pilot, table: Table, plan: Plan) -> LogHazard:
    design, log, running = pilot.design, plan.log, RunningStatistics()
    effects = [part.times(pilot.coef[at]) for part, at in design.blocks()]

    def log_hazard(pools: Pools) -> Floats:
        events = plan.positions[pools.cases]
        members = plan.members_of(pools.members)
        time, tick = log.stream.time[events], log.stream.tick[events]
        rows = Rows(pools.sizes, time, tick, members, events, log, log.clock)
        rows = replace(rows, running=running, moments=plan.moments)
        scope, total = table.scope_on(rows), np.zeros(rows.size)
        for term in design.offsets:
            total += read_inputs(term, scope).variables[0]
        for part, effect in zip(design.parts, effects, strict=True):
            total += effect(read_inputs(part.term, scope))
        return total

    return log_hazard


def full_bases(
    terms: Sequence[Term], table: Table, skipped: tuple[type[Exception], ...] = ()
) -> tuple[Part, ...]:
    """Return the smooth terms, with nearly the bases that they have on the whole risk sets.

    mgcv places and centres a basis by the values in the table. These values come from a large
    uniform sample with a fixed seed, so the bases are the same in all rounds and for all seeds.
    """
    assert table.plan is not None
    if not any(term.k for term in terms):
        return ()
    plan = replace(table.plan, sampler=Uniform(max(1, _BASIS_ROWS // len(table.sets))))
    return smooth_parts(terms, redraw(replace(table, plan=plan), 0), skipped)


def check_covariates(table: Table) -> None:
    """Refuse a covariate that does not follow from a row's dyad, time and history alone."""
    for covariate in table.scope.covariates:
        definition, problem = covariate.definition, None
        if definition is None:
            problem = "it was assigned as plain values, which belong to the old controls"
        elif not isinstance(definition, Expression | Attribute | CustomStatistic):
            problem = _depends_on_other_rows(covariate, definition)
        if problem:
            raise DataError(
                f"With design='adaptive' the fit draws new controls, but {covariate.name!r} cannot "
                f"be computed for them: {problem}. Assign it as an expression, or as a function "
                "whose value for a row depends on that row only, or attach it as a table."
            )


def _depends_on_other_rows(covariate: Covariate, function: Callable[..., Any]) -> str | None:
    """Try the function on a few rows from different sets, with the marks of the cases reversed."""
    rows = covariate.scope.rows
    chosen = np.unique(np.random.default_rng(0).integers(rows.size, size=min(300, rows.size // 3)))
    part = covariate.scope.frame().iloc[chosen].reset_index(drop=True)
    try:
        found = function(part.assign(case=1 - part["case"]))
        again = row_values(found, covariate.name, replace(rows, sizes=np.array([len(chosen)])))
    except Exception:  # whatever the function raises, it cannot do without the other rows
        again = None
    if again is not None and same_values(again, covariate.values[chosen]):
        return None
    return "its function gives other values on a part of the table, or reads the column 'case'"
