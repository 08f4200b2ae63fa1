"""A fitted model of rates as a model to simulate from."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats, changed
from remgof_r.covariates.exogenous import Attribute
from remgof_r.covariates.expression import Expression
from remgof_r.covariates.statistic import Statistic
from remgof_r.covariates.values import CALENDAR, as_factor
from remgof_r.design.formula import RANDOM, Term
from remgof_r.design.groups import period_length
from remgof_r.design.parts import Inputs, Part, has_level, product_inputs, read_inputs
from remgof_r.errors import DataError, warn
from remgof_r.events.log import Events
from remgof_r.events.stream import Stream, join
from remgof_r.results.fit import Fit
from remgof_r.risk.members import DyadMembers, Dyads
from remgof_r.risk.modes import ROLES
from remgof_r.simulation.columns import Columns
from remgof_r.simulation.effects import Effect, Factor
from remgof_r.table.rates import RatePlan
from remgof_r.table.scope import TableScope
from remgof_r.table.table import CaseControl


class FitColumns(Columns):
    """The columns of a fitted table, on the log's clock."""

    def __init__(self, table: CaseControl) -> None:
        assert table.plan is not None
        self._table = table
        risk = table.plan.risk
        self.actors = risk.actors
        self.types = risk.types
        self.n = len(risk.actors)
        self.custom = {}
        self.clock = table.rows.clock

    def scope(
        self, names: Collection[str], stream: Stream, statistics: Mapping[Statistic, Floats]
    ) -> TableScope:
        """See `Columns`."""
        dyads = Dyads(stream.sender, stream.receiver, stream.type if self.types else None)
        members = DyadMembers(dyads, self.actors, self.types, self._table.rows.directed)
        rows = replace(
            self._table.rows, sizes=np.ones(len(stream.time), dtype=np.intp), time=stream.time,
            tick=stream.tick, members=members, given_statistics=statistics,
        )  # fmt: skip
        return self._table.scope.repeated_on(TableScope(rows, allows_missing=True))

    def needs(
        self, variables: Iterable[Expression]
    ) -> tuple[tuple[str, ...], tuple[Statistic, ...]]:
        """Name those of "sender", "receiver", "time" and "type" that the variables depend on."""
        scope = self._table.scope
        columns, statistics, covariates = scope.sources(variables)
        names = {role for role in ROLES if columns & {role, "dyad"}}
        names |= {"time"} if columns & {"time", *CALENDAR} else set()
        names |= {"type"} if columns & {"type", *scope.rows.type_names} else set()
        for covariate in covariates:
            if isinstance(covariate.definition, Attribute):
                names |= {
                    *covariate.ends,
                    *(["time"] if covariate.definition.keys.timeline else []),
                }
            elif not isinstance(covariate.definition, Expression):
                raise DataError(
                    f"A simulation cannot compute {covariate.name!r}, which came from Python code "
                    "or plain values. Assign it as an expression, or attach it as a table."
                )
        return tuple(sorted(names)), tuple(statistics)

    def shape(self, names: Iterable[str]) -> tuple[int, ...]:
        """See `Columns`."""
        return tuple(self.n if role in names else 1 for role in ROLES)


class _Levels(Factor):
    """The fitted effects of a random term. A level that the fit has not seen gets 0."""

    def __init__(self, columns: FitColumns, part: Part, coef: Floats) -> None:
        self._term = replace(part.term, by=None)
        self._effect = part.times(coef)
        every = period_length(self._term, columns.clock) if self._term.every else None
        super().__init__(columns, np.asarray, *self._term.expressions, every=every)
        if self._term.actors:
            self.columns = (*self.columns, *ROLES)
            self.shape = columns.shape(self.columns)

    def evaluate(self, rows: TableScope) -> Floats:
        """See `Factor`."""
        return self._effect(read_inputs(self._term, rows))


def check_continuable(model: Fit) -> RatePlan:
    """Refuse a fit that does not say when the next event happens, or to whom."""
    plan = model.data.rate_plan(
        "This fit does not model when events happen, so its log cannot be continued. Fit it to a "
        "table from sample(design='rate')."
    )
    if plan.risk.of_senders or plan.risk.history_types is not None:
        raise DataError(
            "With unit='sender' or history_types=, a fit has no hazard for a part of its log, so "
            "the log cannot be continued. Fit the rates of the dyads, for all types."
        )
    return replace(plan, risk=plan.risk_known_before(int(observed_part(plan).tick[-1]) + 1))


def fitted_effects(model: Fit, columns: FitColumns) -> list[Effect]:
    """Return the terms of the fitted log hazard."""
    design = model.design
    effects = [
        Effect(x.label, (Factor(columns, np.asarray, *x.variables),)) for x in design.offsets
    ]
    for part, at in design.blocks():
        term = part.term
        coef = model.solution.coef[at]
        main = _Levels(columns, part, coef) if term.kind == RANDOM else _factor(columns, part, coef)
        effects.append(Effect(term.label, (main, *_by(columns, term))))
        if term.every or (
            "time" in model.data.scope.sources(term.variables).columns and "cc" not in term.bs
        ):
            warn(
                f"{term.label} was fitted only up to the end of the observation. After it, a curve "
                "goes on as a line, and a new period has the effect 0."
            )
    return effects


def _factor(columns: FitColumns, part: Part, coef: Floats) -> Factor:
    effect = part.times(coef)

    def function(*values: Floats) -> Floats:
        inputs = product_inputs(values) if part.term.is_product else Inputs(values)
        if part.levels is None:
            return effect(inputs)
        labels = as_factor(inputs.variables[0])
        return np.where(part.codes(labels) < 0, np.nan, effect(Inputs((labels,), inputs.by)))

    return Factor(columns, function, *part.term.variables)


def _by(columns: FitColumns, term: Term) -> list[Factor]:
    if term.by is None:
        return []
    if term.level is None:
        return [Factor(columns, np.asarray, term.by)]
    return [Factor(columns, lambda labels: has_level(term, as_factor(labels)), term.by)]


def observed_part(plan: RatePlan) -> Stream:
    """Return the events up to the end of the observation."""
    stream = plan.log.stream.pairs()
    return stream.take(slice(int(np.searchsorted(stream.time, plan.period[1], "right"))))


def continued(plan: RatePlan, new: Stream, end: float | None) -> Events:
    """Append simulated events to the observed. Of the other columns, they have type and weight."""
    log = plan.log
    old = observed_part(plan)
    extra = log.extra.iloc[: len(old.time)].reindex(pd.RangeIndex(len(old.time) + len(new.time)))
    tick = old.tick[-1] + 1 + np.unique(new.time, return_inverse=True)[1]
    stream = join([old, replace(new, tick=tick)])
    for name in (name for name in extra if str(name) in log.type_columns):
        extra[name] = np.array(log.types, dtype=object)[stream.type]
    for name in extra if old.weight is not None else ():
        if extra[name].iloc[: len(old.time)].tolist() == np.asarray(old.weight).tolist():
            extra[name] = stream.weight
    return changed(log, stream=stream, actors=plan.risk.actors, extra=extra, end=end)
