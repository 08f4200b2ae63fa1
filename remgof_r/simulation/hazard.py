"""The log hazard of a simulated model, and its upper bound."""

import numpy as np

from remgof_r.arrays import Bools, Floats
from remgof_r.covariates.expression import parse_expression
from remgof_r.errors import DataError
from remgof_r.events.stream import Stream
from remgof_r.risk.at_risk import AtRisk
from remgof_r.simulation.bounds import Box, filled, upper_bound
from remgof_r.simulation.columns import MAX_ACTORS_WITH_DYAD_TERMS, Columns
from remgof_r.simulation.effects import Effect, Factor
from remgof_r.simulation.rates import LogRate
from remgof_r.table.scope import TableScope


class Hazard:
    """Effects sorted by what they need: the dyad, also the time, or also the history."""

    def __init__(
        self, effects: list[Effect], columns: Columns, risk: AtRisk, limit: float | None
    ) -> None:
        if risk.once:
            fired = parse_expression("repetition(form='indicator')")
            only_once = Factor(columns, lambda x: np.log(1 - x), fired)
            effects = [*effects, Effect("once=True", (only_once,))]
        self.columns = columns
        self.risk = risk
        self.limit = limit
        self._effects = effects
        factors = [factor for effect in effects for factor in effect.factors]
        self.statistics = tuple(dict.fromkeys(s for factor in factors for s in factor.statistics))
        self.names = {name for factor in factors for name in factor.columns}
        self._endogenous: list[Effect] = []
        self._timed: list[Effect] = []
        self._fixed = LogRate(columns.n, {}).plus(0.0)
        for effect in effects:
            names = [name for factor in effect.factors for name in factor.columns]
            if any(factor.statistics for factor in effect.factors):
                self._endogenous.append(effect)
            elif "time" in names or "type" in names:
                self._timed.append(effect)
            else:
                shape = columns.shape(names)
                sender, receiver = columns.dyads(shape)
                rows = columns.scope(
                    names, Stream(sender, receiver, np.zeros(len(sender)), sender), {}
                )
                self._fixed = self._fixed.plus(effect.evaluate(rows).reshape(shape))
        self._constant_bound = self._bound_for_all_times()

    def at_risk(self, rows: Stream) -> Bools:
        """Say which rows are at risk, whatever the history."""
        inside = self.risk.contains(rows.sender, rows.receiver, rows.time, rows.type)
        return inside if self.risk.directed else inside & (rows.sender <= rows.receiver)

    def exogenous(self, stream: Stream) -> Floats:
        """Return the part that does not depend on the history."""
        total = self._fixed.at(stream.sender, stream.receiver)
        if self._timed:
            rows = self.columns.scope(self.names, stream, {})
            total = sum((effect.evaluate(rows) for effect in self._timed), total)
        return total

    def complete(self, exogenous: Floats, rows: TableScope) -> Floats:
        """Add the part that depends on the history."""
        return sum((effect.evaluate(rows) for effect in self._endogenous), exogenous)

    def bound(self, box: Box) -> LogRate:
        """Bound the log hazard of every dyad within a box."""
        bound = self._constant_bound
        risk = self.risk
        if risk.presence is not None:
            present = np.log(risk.presence.during(box.start, box.end), dtype=float)
            bound = bound.plus(present[:, None]).plus(present)
        if self.limit is not None:
            return bound
        for effect in self._timed + self._endogenous:
            bound = bound.plus(upper_bound(effect, self.columns, box))
        if (bound.n, bound.n) in bound.tables and not risk.loops:
            bound = bound.plus(np.diag(np.full(bound.n, -np.inf)))
        return bound

    def _bound_for_all_times(self) -> LogRate:
        """Return the part of the bound that never changes; dyads never at risk get no points."""
        risk = self.risk
        n = self.columns.n
        bound = LogRate(n, {shape: filled(table) for shape, table in self._fixed.tables.items()})
        if self.limit is not None:
            bound = LogRate(n, {}).plus(np.log(float(self.limit)))
        for shape, can in (((n, 1), risk.senders), ((1, n), risk.receivers)):
            if can is not None:
                bound = bound.plus(np.log(can, dtype=float).reshape(shape))
        if risk.allowed is not None and n <= MAX_ACTORS_WITH_DYAD_TERMS:
            allowed = np.isin(risk.keys(*self.columns.dyads((n, n))), risk.allowed.dyads())
            bound = bound.plus(np.log(allowed, dtype=float).reshape(n, n))
        return bound

    def error(self, stream: Stream, rows: TableScope, row: int) -> DataError:
        """Explain why the hazard of a row is missing or infinite."""
        values = {effect.label: effect.evaluate(rows)[row] for effect in self._effects}
        label = next((k for k, value in values.items() if not value < np.inf), "the sum of terms")
        actors = self.columns.actors
        return DataError(
            f"The log hazard of {actors[stream.sender[row]]} -> {actors[stream.receiver[row]]} "
            f"at time {stream.time[row]:.6g} is {values.get(label, np.inf)}, because of {label}. "
            "A hazard must be bounded, not negative and not missing: check the term's covariates, "
            "and its value when a statistic is 0."
        )
