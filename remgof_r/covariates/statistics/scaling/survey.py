"""The exact moments of a statistic over the whole risk set, at each of many instants.

In general every dyad at risk is evaluated at every instant. Four facts save most of that work:

- A degree of one end has the same value for all dyads of an actor.
- Repetition, reciprocity and the recency rank are 0 for two actors who never met.
- For repetition, reciprocity and those degrees, a value is only multiplied by exp(-rate * time)
  until one of its own events occurs or leaves the window. So in a block of instants, only the
  values with such an event are evaluated at each instant, and the others at the first.
- The same holds for a triad or `degree`, until an event of one of the dyad's two actors occurs or
  leaves the window. So after a block's first instant, only those dyads are evaluated again.
"""

from collections.abc import Iterator
from itertools import pairwise
from math import inf, isqrt

import numpy as np

from remgof_r.arrays import Bools, Floats, Ints
from remgof_r.covariates.statistics.builtin import BuiltIn
from remgof_r.covariates.statistics.rule import DYAD, ELAPSED, MIN, PARTNERS, RANK, TWO_PATH
from remgof_r.covariates.statistics.scaling.census import Census, Units, periods
from remgof_r.covariates.statistics.scaling.moments import Moments, of_values, of_zeros
from remgof_r.errors import FormulaError
from remgof_r.events.stream import Stream, join
from remgof_r.risk.at_risk import AtRisk
from remgof_r.risk.lookup import distinct, find

MOST_VALUES = 3_000_000_000  # in one pass through a log
_VALUES_AT_ONCE = 2_000_000
_SHORTEST_BLOCK = 128  # in instants and events; enough to hide Python's overhead


class Survey:
    """Follows a history as a machine does, but answers for the whole risk set."""

    def __init__(self, statistic: BuiltIn, risk: AtRisk, types: tuple[str, ...]) -> None:
        self._statistic = statistic
        self._risk = risk
        rule = statistic.rule
        self._machine = statistic.start(len(risk.actors), types, risk.directed)
        self._end = statistic.actor if statistic.actor in ("sender", "receiver") else None
        self._of_own_dyad = statistic.actor is None and rule.family in (DYAD, RANK)
        self._is_local = (
            bool(self._end or self._of_own_dyad) and rule.family != RANK and rule.form != ELAPSED
        )
        self._follows_actors = rule.family in (DYAD, PARTNERS, TWO_PATH) and rule.form != ELAPSED
        self.events: Stream | None = None  # all so far
        self._seen = self._committed = 0  # numbers of events; the machine has the first `_seen`

    def advance(self, events: Stream, time: Floats, tick: Ints) -> Moments:
        """Add events, and return the moments at instants in time order."""
        events = self.events = events if self.events is None else join([self.events, events])
        risk = self._risk_after(events)
        met = self._met(events)
        found = [of_zeros(0, 0)]
        for block in self._blocks(risk, met, time, tick):
            census = Census(risk, time[block][:1], tick[block][:1])
            found.append(self._moments(census, met, time[block], tick[block]))
        self._machine.advance(events.take(slice(self._seen, None)), events.take(slice(0)))
        self._seen = len(events.time)
        return Moments._make(map(np.concatenate, zip(*found, strict=True)))

    def commit(self) -> None:
        """Make the events added so far permanent."""
        self._machine.commit()
        self._committed = self._seen

    def rewind(self) -> None:
        """Remove the events added since the last `commit`."""
        self._machine.rewind()
        self._seen = self._committed
        self.events = None if self.events is None else self.events.take(slice(self._seen))

    def _risk_after(self, events: Stream) -> AtRisk:
        """In a simulation, the dyads that have fired are known only from the events so far."""
        risk = self._risk
        return risk.fired_by(events) if risk.once and risk.fired is None else risk

    def _met(self, events: Stream) -> Ints:
        """Return the dyads of the events and their reverses, if the statistic needs them."""
        own = events.take(slice(None if self._of_own_dyad else 0))
        ends = own.sender, own.receiver
        return distinct(np.concatenate([self._risk.keys(*ends), self._risk.keys(*ends[::-1])]))

    def _blocks(self, risk: AtRisk, met: Ints, time: Floats, tick: Ints) -> list[slice]:
        """Cut the instants into blocks with one risk set each. Refuse too much work."""
        n_actors = len(risk.actors)
        blocks = []
        work = 0
        changes = self._changes(time, tick)
        steps = np.arange(len(time)) + changes[0] + changes[2]
        for period in _runs(periods(risk, time, tick)):
            first = period.start
            count = period.stop - period.start
            units = n_actors if self._end else len(met)
            if not (self._end or self._of_own_dyad):
                units = Census(risk, time[period][:1], tick[period][:1]).most_dyads
            if self._is_local:
                length = max(isqrt(units), _SHORTEST_BLOCK)
                parts = _runs((steps[period] - steps[first]) // length)
                work += len(parts) * units + count * min(units, length)
            else:
                parts = _runs(np.arange(count) // max(_VALUES_AT_ONCE // max(units, 1), 1))
                work += count * units
            work += len(parts) * n_actors
            if work > MOST_VALUES:
                raise FormulaError(
                    f"In {self._statistic.name}(), scaling='std' would look at about {units:,} "
                    f"dyads or actors at each of {len(time):,} instants; the limit is "
                    f"{MOST_VALUES:,} values. Leave out scaling and take log1p() of a count, or "
                    "use fewer events or a smaller risk set."
                )
            blocks += [slice(first + part.start, first + part.stop) for part in parts]
        return blocks

    def _changes(self, time: Floats, tick: Ints) -> tuple[Ints, Ints, Ints]:
        """Count the events before each instant, those surely too old, and those perhaps too old."""
        assert self.events is not None
        earlier = np.searchsorted(self.events.tick, tick)
        window = self._statistic.rule.window
        if window == inf:
            return earlier, np.zeros_like(earlier), np.zeros_like(earlier)
        rounding = 1e-14 * (np.abs(time) + window)
        surely = np.searchsorted(self.events.time, time - window - rounding, "left")
        perhaps = np.searchsorted(self.events.time, time - window + rounding, "right")
        return earlier, surely, np.minimum(perhaps, earlier)

    def _moments(self, census: Census, met: Ints, time: Floats, tick: Ints) -> Moments:
        """Return the moments in one block."""
        zeros, parts = self._units(census, met)
        moments = of_zeros(zeros, len(time))
        for units in parts:
            if self._is_local:
                changing = self._changing(units, time, tick)
                steady = self._evaluate(units.take(~changing), time[:1], tick[:1])
                decay = np.exp(-self._statistic.rule.rate * (time - time[0]))
                moments = moments.joined(steady.times(decay))
                units = units.take(changing)
            by_updates = self._follows_actors and not self._is_local
            evaluate = self._update if by_updates else self._evaluate
            moments = moments.joined(evaluate(units, time, tick))
        return moments

    def _units(self, census: Census, met: Ints) -> tuple[int, Iterator[Units]]:
        """Count the members whose value is surely 0, and list dyads that stand for the others."""
        if self._end:
            members = census.by_actor(self._end)
            actors = np.flatnonzero(members)
            return 0, iter([Units(actors, actors, members[actors])])
        if self._of_own_dyad:
            units = census.among(met)
            return int(census.by_actor("sender").sum() - units.members.sum()), iter([units])
        return 0, census.listed(_VALUES_AT_ONCE)

    def _changing(self, units: Units, time: Floats, tick: Ints) -> Bools:
        """Mark the units of the events that occur or leave the window during a block."""
        assert self.events is not None
        earlier, surely, perhaps = self._changes(time[[0, -1]], tick[[0, -1]])
        events = self.events.take(np.r_[surely[0] : perhaps[1], earlier[0] : earlier[1]])
        if self._end:
            return np.isin(units.sender, np.append(events.sender, events.receiver))
        keys = self._risk.keys(units.sender, units.receiver)  # sorted
        changing = np.zeros(len(keys) + 1, dtype=bool)  # the last: any other dyad
        changing[find(keys, self._met(events))] = True
        return changing[:-1]

    def _evaluate(self, units: Units, time: Floats, tick: Ints) -> Moments:
        """Evaluate all units at each instant."""
        size = len(units.members)
        sender, receiver = (np.tile(actors.astype(np.int32), len(time)) for actors in units[:2])
        values = self._ask(Stream(sender, receiver, time.repeat(size), tick.repeat(size)), tick[-1])
        return of_values(values.reshape(len(time), size), units.members)

    def _update(self, units: Units, time: Floats, tick: Ints) -> Moments:
        """At each instant, evaluate only the dyads of actors whose events have changed."""
        assert self.events is not None
        earlier, surely, perhaps = self._changes(time, tick)
        actors = distinct(np.concatenate(units[:2])) if len(time) > 1 else np.arange(0)
        changed = np.zeros((len(time), len(actors) + 1), dtype=bool)  # the last: any other actor
        for first, end in ((earlier[:-1], earlier[1:]), (surely[:-1], perhaps[1:])):
            sizes = np.maximum(end - first, 0)
            instant = np.arange(1, len(time)).repeat(sizes)
            event = np.arange(len(instant)) + (first - np.cumsum(sizes) + sizes).repeat(sizes)
            for column in (self.events.sender, self.events.receiver):
                changed[instant, find(actors, column[event])] = True
        changed[0] = True
        asked = np.take(changed, find(actors, units.sender), axis=1)
        asked |= np.take(changed, find(actors, units.receiver), axis=1)
        instant, unit = np.divmod(np.flatnonzero(asked), max(len(units.members), 1))
        queries = Stream(units.sender[unit], units.receiver[unit], time[instant], tick[instant])
        new = self._ask(queries, tick[-1])
        rule = self._statistic.rule
        rate = rule.rate * (1 if rule.combine == MIN else 2)  # both events of a pair grow older
        values = np.empty(asked.shape)
        decay = np.exp(-rate * np.diff(time))
        edges = np.searchsorted(instant, np.arange(len(time) + 1)).tolist()
        for i, (start, stop) in enumerate(pairwise(edges)):
            if i:
                np.multiply(values[i - 1], decay[i - 1], out=values[i])
            values[i, unit[start:stop]] = new[start:stop]
        return of_values(values, units.members)

    def _ask(self, queries: Stream, last_tick: int) -> Floats:
        assert self.events is not None
        seen = self._seen
        self._seen = int(np.searchsorted(self.events.tick, last_tick))
        return self._machine.advance(self.events.take(slice(seen, self._seen)), queries)


def _runs(numbers: Ints) -> list[slice]:
    """Return the runs of equal numbers."""
    starts = np.flatnonzero(np.diff(numbers, prepend=-1)).tolist()
    return [slice(*ends) for ends in pairwise([*starts, len(numbers)])]
