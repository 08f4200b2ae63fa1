"""The option `scaling`: statistics as shares, and standardised over the risk set."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats, Ints
from remgof_r.covariates.builtin import EVERYONE, BuiltIn, Derived
from remgof_r.covariates.rule import ELAPSED, IN, OUT
from remgof_r.covariates.statistic import Machine, Support
from remgof_r.covariates.survey import Survey, ValueMoments
from remgof_r.errors import FormulaError
from remgof_r.events.sequences import several
from remgof_r.events.stream import AnyStream, History, Stream, weights_of
from remgof_r.risk.at_risk import AtRisk


@dataclass(frozen=True)
class Share(Derived):
    """A dyad's share of its sender's events, or an actor's share of all events."""

    empty: float = 0.0  # the value if the larger set has no event

    @property
    def support(self) -> Support:
        """The values it can take."""
        return "unit"

    def start(self, history: History) -> Machine:
        """Return a machine that has seen no event."""
        if not (history.directed or self.raw.actor or self.raw.undirected_alternative):
            raise FormulaError(
                f"In {self.raw.name}(), scaling='share' divides by the sender's events, but these "
                "are undirected. Use scaling='std', or divide by both actors' events: "
                "repetition(form='count') / maximum(degree(), 1)."
            )
        return _ShareMachine(self, history)


class _ShareMachine:
    """With a half-life, both counts are aged only to the last event of the total.

    That leaves their ratio as it is, and keeps them from being rounded to 0 after a long pause.
    """

    def __init__(self, share: Share, history: History) -> None:
        raw = share.raw
        side = IN if raw.rule.reverse else OUT
        rule = raw.rule._replace(reverse=False, closes=False, first=side)
        total = replace(raw, rule=rule, actor="sender" if raw.actor is None else EVERYONE)
        statistics = [raw, total]
        if rule.rate:
            statistics.append(replace(total, rule=rule._replace(form=ELAPSED)))
        self._machines = [statistic.start(history) for statistic in statistics]
        self._share = share
        self._types = history.types

    def advance(self, events: AnyStream, queries: Stream) -> Floats:
        raw = self._share.raw
        part, total, *elapsed = self._machines
        counted = raw.counted(events, self._types)
        if raw.weighted and (weights_of(counted.starts) < 0).any():
            raise FormulaError(
                f"In {raw.name}(), scaling='share' needs weights that are not negative. "
                "Leave out weighted=True, or use scaling='std'."
            )
        if elapsed and counted.weight is not None:
            # An event without weight must not be the last one of the total, but it still resets.
            counted = counted.take(counted.weight > 0)
        elif not elapsed:
            counted = events
        aged_to = queries.time - elapsed[0].advance(counted, queries) if elapsed else None
        parts = part.advance(events if raw.rule.closes else counted, queries, aged_to)
        totals = total.advance(counted, queries, aged_to) * (2 if raw.actor == "sum" else 1)
        shares = np.full(len(parts), float(self._share.empty))
        np.divide(parts, totals, out=shares, where=totals > 0)
        return shares.clip(max=1.0)  # rounding can exceed it

    def commit(self) -> None:
        for machine in self._machines:
            machine.commit()

    def rewind(self) -> None:
        for machine in self._machines:
            machine.rewind()


@dataclass(frozen=True)
class Standardised(Derived):
    """Tables compute it with `RiskMoments`, and the simulator with a machine."""

    def start(self, history: History) -> Machine:
        """Refuse to work without a risk set."""
        raise FormulaError(f"In {self.raw.name}(), scaling='std' needs a risk set.")

    def start_on(self, risk: AtRisk) -> Machine:
        """Return a machine that has seen no event."""
        return StandardisedMachine(self.raw, risk)


@dataclass(frozen=True, eq=False)
class RiskMoments:
    """Gives the moments of statistics over the risk set of a log.

    Those at the cases are computed together and kept, so all draws of controls share them.
    """

    risk: AtRisk
    cases: Ints  # positions in the log
    _cache: dict[BuiltIn, ValueMoments] = field(default_factory=dict, init=False, repr=False)

    def of_cases(self, statistic: BuiltIn, history: History, positions: Ints) -> ValueMoments:
        """Return the moments at some of the cases."""
        if statistic not in self._cache:
            cases = history.events.take(self.cases)
            self._cache[statistic] = self.at(statistic, history, cases)
        return self._cache[statistic].take(np.searchsorted(self.cases, positions))

    def at(self, statistic: BuiltIn, history: History, queries: AnyStream) -> ValueMoments:
        """Return the moments at the instants of any queries, each in its own sequence."""
        events = statistic.as_dyads(history.events)
        if (sequences := several(self.risk.sequences)) is None:
            survey = Survey(statistic, self.risk, history.types)
            return survey.advance(events, queries.time, queries.tick)
        moments = np.empty((len(ValueMoments._fields), len(queries.time)))
        events_of, asked = (
            pd.Series(x).groupby(x).indices for x in map(sequences.of, (events, queries))
        )
        for sequence, rows in asked.items():
            survey = Survey(statistic, self.risk.of_sequence(sequence), history.types)
            own = events.take(events_of.get(sequence, rows[:0]))
            moments[:, rows] = survey.advance(own, queries.time[rows], queries.tick[rows])
        return ValueMoments(*moments)


class StandardisedMachine:
    """Surveys the risk set at the instant of each query."""

    def __init__(self, statistic: BuiltIn, risk: AtRisk) -> None:
        self._rule = statistic.rule
        self._risk = risk
        self._values = statistic.start_on(risk)
        self._survey = Survey(statistic, risk, risk.types)

    def advance(self, events: Stream, queries: Stream) -> Floats:
        """Add events; answer each query from the events with a smaller tick."""
        values = self._values.advance(events, queries)
        return self._survey.advance(events, queries.time, queries.tick).standardise(values)

    def extremes(self, events: Stream, start: float, end: float, last_tick: int) -> Floats:
        """Add the events of a period, and return limits of all values at risk during it.

        Between two changes of the history, the window or the risk set, all raw values are
        multiplied by one factor, so the standardised ones are constant. An elapsed time is not,
        but no standardised value of n members is further than sqrt(n) from 0.
        """
        rule = self._rule
        leaving = np.append(self._survey.events.time, events.time) + rule.window
        changes = np.concatenate([events.time, leaving, self._risk.changes()])
        edges = np.unique(np.r_[start, changes[(start < changes) & (changes < end)], end])
        # One instant between each two changes, before the values can decay to 0.
        time = edges[:-1] + np.minimum(np.diff(edges) / 2, 1 / rule.rate if rule.rate else np.inf)
        tick = np.append(events.tick, last_tick)[np.searchsorted(events.time, time)]
        self._values.advance(events, events.take(slice(0)))
        moments = self._survey.advance(events, time, tick)
        if rule.form == ELAPSED or rule.grows:
            limit = np.sqrt(moments.members.max(initial=0))
            return np.array([-limit, limit])
        return np.concatenate([moments.standardise(x) for x in (moments.low, moments.high)])

    def commit(self) -> None:
        """Make the events added so far permanent."""
        self._values.commit()
        self._survey.commit()

    def rewind(self) -> None:
        """Remove the events added since the last `commit`."""
        self._values.rewind()
        self._survey.rewind()
