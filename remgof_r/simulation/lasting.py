"""Simulating events that last. A pair's point is an end if it has an event, else a start."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats, changed
from remgof_r.covariates.expression import parse_expression
from remgof_r.errors import DataError
from remgof_r.events.log import START, Events
from remgof_r.events.spells import end_rows
from remgof_r.events.stream import Stream, join
from remgof_r.risk.ongoing import typed_keys
from remgof_r.simulation.hazard import Box, Evaluation, Hazard, LogRate
from remgof_r.simulation.model import Columns, Effect

_AGE = parse_expression("age()")


class StartsAndEnds(Hazard):
    """The hazard of the starts, which gives way to `ends` while a pair has an event."""

    def __init__(
        self,
        effects: list[Effect],
        columns: Columns,
        limit: float | None,
        ends: Hazard,
        exclusive: bool,
    ) -> None:
        if exclusive:
            busy = parse_expression("degree(of='ongoing')")
            effects = [*effects, Effect("exclusive=True", [columns.factor(_only_if_zero, busy)])]
        super().__init__(effects, columns, limit)
        if self.risk.timed:
            raise DataError(
                "Spells of pairs would hold back the ends too, so events that last cannot be "
                "simulated with them. Leave 'enter' and 'leave' out of allowed= and forbidden=."
            )
        self._ends = ends
        self.machines |= ends.machines | {x: x.start_on(self.risk) for x in _AGE.statistics}
        self._ongoing: Stream | None = None

    def marked(self, events: Stream) -> Stream:
        """Mark the points that end an event. They get its length and its weight."""
        rows, by_pair = self._after_ongoing(events)
        new = slice(len(rows.time) - len(events.time), None)
        is_end = by_pair.cumcount().to_numpy()[new] % 2 == 1
        start = np.where(
            is_end, by_pair.shift(fill_value=0).to_numpy()[new], np.arange(len(rows.time))[new]
        )
        weight = None if rows.weight is None else rows.weight[start]
        return replace(events, is_end=is_end, length=events.time - rows.time[start], weight=weight)

    def most_rows(self, n_events: int | None) -> int | None:
        return n_events and 2 * n_events + (len(self._ongoing.time) if self._ongoing else 0)

    def add(self, events: Stream) -> None:
        super().add(events)
        rows, by_pair = self._after_ongoing(events)
        is_last = by_pair.cumcount(ascending=False) == 0
        self._ongoing = rows.take((is_last & (by_pair.cumcount() % 2 == 0)).to_numpy())

    def _after_ongoing(self, events: Stream) -> tuple[Stream, Any]:
        """Return the ongoing events and then these, and their positions grouped by pair."""
        events = replace(events, is_end=None, length=None)
        rows = events if self._ongoing is None else join([self._ongoing, events])
        key = typed_keys(rows, self.n, len(self.risk.types), self.risk.directed)
        return rows, pd.Series(np.arange(len(key))).groupby(key)

    def evaluate(
        self, queries: Stream, guess: Stream, exogenous: Floats | None = None
    ) -> Evaluation:
        _, rows, of_start = super().evaluate(queries, guess, exogenous)
        # The two fits may give one name to different covariates.
        of_ends = self._ends.columns.scope(queries, rows.rows.given_statistics)
        of_end = self._ends.endogenous(of_ends, self._ends.exogenous(queries))
        return Evaluation(queries, rows, np.where(_AGE.evaluate(rows) > 0, of_end, of_start))

    def bound(self, box: Box) -> LogRate:
        return super().bound(box).union(self._ends.bound(box))


def _only_if_zero(count: Floats) -> Floats:
    return np.where(count > 0, -np.inf, 0.0)


def first_starts(rows: Stream, count: int | None) -> Stream:
    """Keep the rows up to so many starts."""
    if rows.is_end is None or count is None:
        return rows
    return rows.take(slice(int(np.searchsorted(np.cumsum(~rows.is_end), count)) + 1))


def with_lengths(log: Events, directed: bool) -> Events:
    """Make one event of each start and its end. One without an end is censored."""
    if log.stream.is_end is None:
        return log
    rows = log.stream.pairs()
    starts, ends = end_rows(rows, directed)
    tick = np.unique(rows.tick[starts], return_inverse=True)[1]
    return changed(
        log,
        stream=replace(rows.take(starts), tick=tick, is_end=None, length=None),
        extra=log.extra.take(starts).reset_index(drop=True),
        until=np.where(ends < 0, np.inf, rows.time[ends]),
        event_of=None,
        outcome=START,
    )
