"""Draw a table of controls from a pilot: the model of the previous round."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from remgof_r.adaptive.base_points import draw_base_points
from remgof_r.arrays import Floats
from remgof_r.covariates.exogenous import Attribute
from remgof_r.covariates.expression import Expression
from remgof_r.covariates.statistics.base import RunningStatistics
from remgof_r.covariates.statistics.custom import CustomStatistic
from remgof_r.covariates.values import same_values
from remgof_r.design.building import build_design, smooth_parts
from remgof_r.design.design import Design
from remgof_r.design.formula import OFFSET, RANDOM, Term
from remgof_r.design.groups import without_unused
from remgof_r.design.parts import Inputs, Part, read_inputs
from remgof_r.design.resolving import with_actors
from remgof_r.engines.solution import Start
from remgof_r.errors import DataError
from remgof_r.results.model import FittedModel
from remgof_r.risk.adaptive import PoolErrors, PoolSource, draw_from, pool_source
from remgof_r.risk.pools import Pools
from remgof_r.risk.uniform import Uniform
from remgof_r.table.plan import Plan
from remgof_r.table.sampling import redraw
from remgof_r.table.scope import Covariate, TableScope, row_values
from remgof_r.table.table import Table

_REFERENCE_ROWS = 1_000_000
_REFERENCE_POINTS = 100  # base points for each event
_UNSEEN = 0.01


@dataclass(frozen=True, eq=False)
class Pilot:
    """Estimates to draw from, and to start the next fit from."""

    design: Design
    coef: Floats
    smoothing: Floats  # NaN for a term that the penalty has removed
    score: Floats  # of the log-likelihood on the pilot's own controls

    @classmethod
    def of(cls, model: FittedModel) -> Self:
        """Take the estimates of a fit."""
        design, solution = model.design, model.solution
        edf = [solution.inference.edf[at].sum() - p.null_dimension for p, at in design.blocks()]
        removed = np.repeat(np.less(edf, 0.5), [len(part.ranks) for part in design.parts])
        smoothing = np.where(removed, np.nan, solution.smoothing)
        return cls(design, solution.coef, smoothing, model.point.gradient)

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
                coef[at] = values if new.term.kind == RANDOM else values[1:] - values[0]
        return Start(coef, np.concatenate(smoothing))

    def log_hazard(self, scope: TableScope) -> Floats:
        """Evaluate the model on any rows. A level that it has not seen gets 0."""
        total = np.zeros(scope.size)
        for term in self.design.offsets:
            total += read_inputs(term, scope).variables[0]
        for part, effect in zip(self.design.parts, self._effects, strict=True):
            total += effect(read_inputs(part.term, scope))
        return total

    @cached_property
    def _effects(self) -> list[Callable[[Inputs], Floats]]:
        return [part.times(self.coef[at]) for part, at in self.design.blocks()]

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name != "_effects"}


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
        table, plan = self.table, self.plan
        if plan.period is not None:
            rate = partial(_log_rate, pilot, table, mixed)
            return draw_base_points(rate, table, plan, self.source, size, controls, self.rng)
        cases, running = plan.cases(), RunningStatistics()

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


def reference_parts(
    terms: Sequence[Term], table: Table, skipped: tuple[type[Exception], ...] = ()
) -> tuple[Part, ...]:
    """Return the smooth and the random terms nearly as they are on the whole risk sets.

    mgcv places and centres a basis by the values in the table, and the levels come from there too.
    These values come from a large uniform sample with a fixed seed, so they are the same in all
    rounds and for all seeds. A grouping with too many levels for that sample is left out.
    """
    assert table.plan is not None
    if not any(term.k or term.kind == RANDOM for term in terms):
        return ()
    per_event = max(1, _REFERENCE_ROWS // table.sets.n_events)
    if table.exposure is not None:
        per_event = min(per_event, _REFERENCE_POINTS)
    sample = redraw(replace(table, plan=replace(table.plan, sampler=Uniform(per_event))), 0)
    parts = list(smooth_parts(terms, sample, skipped))
    for term in (with_actors(x, table) for x in terms if x.kind == RANDOM):
        with suppress(*skipped):
            columns = without_unused(read_inputs(term, sample.scope).variables)
            codes = np.concatenate([x.codes for x in columns])
            # The share of rows with a level of their own estimates the share of unseen levels.
            alone = np.count_nonzero(np.bincount(codes[codes >= 0]) == 1)
            if alone < _UNSEEN * len(codes) or not sample.is_uniform_sample:
                parts.append(Part(term, levels=columns[0].categories))
    return tuple(parts)


def design_on(terms: Sequence[Term], table: Table, reference: Sequence[Part]) -> Design:
    """Build the design of a draw, with the bases and the levels of the whole risk sets."""
    # Controls follow an offset, so one that rules members out is rightly constant among them.
    offsets = tuple(term for term in terms if term.kind == OFFSET)
    design = build_design([term for term in terms if term.kind != OFFSET], table, reference)
    at_risk = {x.term: x.levels for x in reference if x.term.kind == RANDOM}
    parts = []
    for part in design.parts:
        if (levels := at_risk.get(part.term)) is not None and part.levels is not None:
            part = replace(part, levels=levels.append(part.levels[~part.levels.isin(levels)]))
        parts.append(part)
    return replace(design, parts=tuple(parts), offsets=offsets)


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
                f"A fit draws new controls from its model, but {covariate.name!r} cannot "
                f"be computed for them: {problem}. Assign it as an expression, or as a function "
                "whose value for a row depends on that row only, or attach it as a table."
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
