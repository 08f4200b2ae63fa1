"""The log hazard of a simulated model, in three parts that cost more and more to evaluate."""

from __future__ import annotations

import numpy as np

from remgof_r.arrays import Bools, Floats
from remgof_r.covariates.expression import parse_expression
from remgof_r.errors import DataError
from remgof_r.events.stream import Stream
from remgof_r.risk.at_risk import AtRisk
from remgof_r.simulation.bounds import Box, filled, highest
from remgof_r.simulation.effects import Effect, Factor
from remgof_r.simulation.rows import (
    DYAD,
    MAX_ACTORS_WITH_DYAD_TERMS,
    NOBODY,
    RECEIVER,
    SENDER,
    Columns,
    Rows,
)
from remgof_r.simulation.surface import Surface


class Hazard:
    """Effects sorted by what they need: the dyad, also the time, or also the history."""

    def __init__(
        self, effects: list[Effect], columns: Columns, risk: AtRisk, limit: float | None
    ) -> None:
        if risk.once:
            fired = parse_expression("repetition(form='indicator')")
            effects = [
                *effects,
                Effect("once=True", Factor(columns, lambda x: np.log(1 - x), fired)),
            ]
        self.columns, self.risk, self.limit = columns, risk, limit
        self.statistics = tuple(dict.fromkeys(s for e in effects for s in e.statistics))
        self._effects = effects
        self._endogenous = [e for e in effects if e.statistics]
        self._timed = [e for e in effects if not e.statistics and {"time", "type"} & {*e.columns}]
        self._fixed = Surface(columns.n, {NOBODY: np.zeros(1)})
        for effect in effects:
            if effect not in self._endogenous + self._timed:
                unit = columns.unit(effect.columns)
                sender, receiver = columns.members(unit)
                everyone = Stream(sender, receiver, np.zeros(len(sender)), sender)
                self._fixed = self._fixed.plus(unit, effect.evaluate(Rows(columns, everyone)))
        self._floor = self._lasting_ceiling()

    def at_risk(self, rows: Stream) -> Bools:
        """Say which rows are at risk, whatever the history."""
        inside = self.risk.contains(rows.sender, rows.receiver, rows.time, rows.type)
        return inside if self.risk.directed else inside & (rows.sender <= rows.receiver)

    def exogenous(self, stream: Stream) -> Floats:
        """Return the part that does not depend on the history."""
        total, rows = self._fixed.at(stream.sender, stream.receiver), Rows(self.columns, stream)
        for effect in self._timed:
            total += effect.evaluate(rows)
        return total

    def complete(self, exogenous: Floats, rows: Rows) -> Floats:
        """Add the part that depends on the history."""
        return sum((effect.evaluate(rows) for effect in self._endogenous), exogenous)

    def ceiling(self, box: Box) -> Surface:
        """Bound the log hazard of every dyad within a box."""
        ceiling, risk = self._floor, self.risk
        if risk.presence is not None:
            present = np.log(risk.presence.during(box.start, box.end), dtype=float)
            ceiling = ceiling.plus(SENDER, present).plus(RECEIVER, present)
        if self.limit is not None:
            return ceiling
        for effect in self._timed + self._endogenous:
            ceiling = ceiling.plus(*highest(effect, self.columns, box))
        if DYAD in ceiling.tables and not risk.loops:
            loops = np.eye(ceiling.n, dtype=bool).ravel()
            ceiling = ceiling.plus(DYAD, np.where(loops, -np.inf, 0))
        return ceiling

    def _lasting_ceiling(self) -> Surface:
        """Return the part of the ceiling that never changes; dyads never at risk get no points."""
        risk, n = self.risk, self.columns.n
        ceiling = Surface(n, {unit: filled(table) for unit, table in self._fixed.tables.items()})
        if self.limit is not None:
            ceiling = Surface(n, {NOBODY: np.log([float(self.limit)])})
        for unit, can in ((SENDER, risk.senders), (RECEIVER, risk.receivers)):
            if can is not None:
                ceiling = ceiling.plus(unit, np.log(can, dtype=float))
        if risk.allowed is not None and n <= MAX_ACTORS_WITH_DYAD_TERMS:
            allowed = np.isin(risk.keys(*self.columns.members(DYAD)), risk.allowed.dyads())
            ceiling = ceiling.plus(DYAD, np.log(allowed, dtype=float))
        return ceiling

    def refuse(self, rows: Rows, row: int) -> DataError:
        """Explain why the hazard of a row is missing or infinite."""
        values = {effect.label: effect.evaluate(rows)[row] for effect in self._effects}
        label = next((k for k, value in values.items() if not value < np.inf), "the sum of terms")
        stream, actors = rows.stream, self.columns.actors
        return DataError(
            f"The log hazard of {actors[stream.sender[row]]} -> {actors[stream.receiver[row]]} "
            f"at time {stream.time[row]:.6g} is {values.get(label, np.inf)}, because of {label}. "
            "A hazard must be bounded, not negative and not missing: check the term's covariates, "
            "and its value when a statistic is 0."
        )
