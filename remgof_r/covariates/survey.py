"""The exact moments of a statistic over the whole risk set, at each of many instants.

In general every dyad at risk is evaluated at every instant. Four facts save most of that work:

- A degree of one end has the same value for all dyads of an actor.
- Repetition, reciprocity and the recency rank are 0 for two actors who never met.
- A triad or `degree` is only multiplied by exp(-rate * time) until an event of one of the dyad's
  two actors occurs or leaves the window. So after the first instant of a block, only those dyads
  are evaluated again.
- For repetition, reciprocity and the degrees of one end, only the value's own events matter. So
  those without such an event in a block are evaluated once, and their moments are multiplied.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from math import inf, isqrt
from typing import Any, NamedTuple

import numpy as np

from remgof_r.arrays import Bools, Floats, Ints, chunks
from remgof_r.covariates.builtin import BuiltIn
from remgof_r.covariates.rule import DYAD, ELAPSED, MIN, PARTNERS, RANK, TWO_PATH
from remgof_r.covariates.statistic import BOTH_ENDS, NO_EVENTS
from remgof_r.errors import FormulaError
from remgof_r.events.stream import Stream, join
from remgof_r.risk.at_risk import NEVER, AtRisk
from remgof_r.risk.lookup import distinct, find, run_entries

_MOST_VALUES = 3_000_000_000  # in one pass through a log
_VALUES_AT_ONCE = 2_000_000
_SHORTEST_BLOCK = 128  # in instants and events; enough to hide Python's overhead
_ROUNDING = 1e-10  # values that differ by less than this share of their size are equal
_SMALLEST = 1e-290  # smaller numbers lose digits


class ValueMoments(NamedTuple):
    """Each field has one number for each instant."""

    members: Floats  # their number
    mean: Floats
    root: Floats  # of the sum of squared deviations; the sum itself could be rounded to 0
    low: Floats
    high: Floats

    def take(self, instants: Ints) -> "ValueMoments":
        """Select or repeat instants."""
        return ValueMoments._make(field[instants] for field in self)

    def times(self, factor: Floats) -> "ValueMoments":
        """From one instant, make one for each factor by which all values are multiplied."""
        if not self.members[0]:
            return _of_zeros(0, len(factor))
        return ValueMoments(
            self.members.repeat(len(factor)),
            self.mean * factor,
            self.root * factor,
            self.low * factor,
            self.high * factor,
        )

    def joined(self, other: "ValueMoments") -> "ValueMoments":
        """Return the moments of the members of both sets."""
        count = self.members + other.members
        difference = other.mean - self.mean
        share = other.members / np.maximum(count, 1)
        return ValueMoments(
            count,
            self.mean * (1 - share) + other.mean * share,
            np.hypot(np.hypot(self.root, other.root), difference * np.sqrt(self.members * share)),
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
        )

    def standardise(self, values: Floats, sizes: Ints | int = 1) -> Floats:
        """Return (value - mean) / standard deviation, or 0 if all members have one value.

        Each instant has `sizes` consecutive values.
        """
        size = np.maximum(np.abs(self.low), np.abs(self.high))
        varies = (self.high - self.low > _ROUNDING * size) & (size > _SMALLEST)
        deviation = self.root / np.sqrt(np.maximum(self.members - 1, 1))
        centred = values - self.mean.repeat(sizes)
        out = np.zeros(len(values))
        return np.divide(centred, deviation.repeat(sizes), out=out, where=varies.repeat(sizes))


def _of_zeros(count: float, instants: int) -> ValueMoments:
    """Return the moments of members whose value is 0."""
    low = np.full(instants, 0.0 if count else np.inf)
    return ValueMoments(
        np.full(instants, float(count)), np.zeros(instants), np.zeros(instants), low, -low
    )


def _of_values(values: Floats, members: Ints) -> ValueMoments:
    """Summarise a row of values for each instant. Each column stands for some `members`."""
    if not len(members):
        return _of_zeros(0, len(values))
    weights = members.astype(float)
    low = values.min(axis=1)
    high = values.max(axis=1)
    count = weights.sum()
    mean = values @ weights / count
    # The squares of values that have decayed would be rounded to 0.
    scale = np.maximum(np.maximum(high, -low), _SMALLEST)
    deviations = values - mean[:, None]
    deviations /= scale[:, None]
    root = scale * np.sqrt(np.square(deviations, out=deviations) @ weights)
    return ValueMoments(np.full(len(values), count), mean, root, low, high)


class _Units(NamedTuple):
    """Dyads, each of which stands for one or more members with the same value."""

    sender: Ints
    receiver: Ints
    members: Ints

    def take(self, rows: Bools) -> "_Units":
        """Select dyads."""
        return _Units._make(column[rows] for column in self)


class _Census:
    """Counts the members of a risk set at one instant: each dyad once for each type at risk."""

    def __init__(self, risk: AtRisk, time: Floats, tick: Ints) -> None:
        self._risk = risk
        self._time = time[:1]
        self._tick = tick[:1]
        self._sends = self._actors_in("sender")
        self._receives = self._actors_in("receiver")
        self._allowed = None if risk.allowed is None else risk.allowed.dyads()

    @property
    def most_dyads(self) -> int:
        """The number of dyads that `listed` looks at."""
        if self._allowed is not None:
            return len(self._allowed)
        return int(self._sends.sum()) * int(self._receives.sum())

    def among(self, keys: Ints) -> _Units:
        """Return those of some dyads that are at risk."""
        sender, receiver = np.divmod(keys, len(self._risk.actors))
        return self._at_risk(sender, receiver)

    def listed(self) -> Iterator[_Units]:
        """List all dyads at risk, a part at a time."""
        senders = np.flatnonzero(self._sends)
        receivers = np.flatnonzero(self._receives)
        for part in chunks(self.most_dyads, _VALUES_AT_ONCE):
            if self._allowed is not None:
                yield self.among(self._allowed[part])
            else:
                row, column = np.divmod(np.arange(part.start, part.stop), len(receivers))
                yield self._at_risk(senders[row], receivers[column])

    def by_actor(self, end: str) -> Ints:
        """Count the members that have each actor as their "sender" or "receiver"."""
        risk = self._risk

        def counted(units: _Units) -> Ints:
            actors = getattr(units, end)
            return np.bincount(actors, units.members, len(risk.actors)).astype(np.int64)

        if self._allowed is not None:
            return counted(self.among(self._allowed))
        in_role = self._sends if end == "sender" else self._receives
        in_other = self._receives if end == "sender" else self._sends
        partners = in_other.sum()
        if not risk.directed:  # no degree has an end then, and the earlier actor is the sender
            partners = np.cumsum(in_other[::-1])[::-1]
        partners = partners - (in_other & (not risk.loops))
        counts: Ints = in_role * partners * max(len(risk.kinds), 1)
        excluded = risk.special_dyads()
        if not excluded:
            return counts
        # These dyads were counted like all others, but may be at risk for some types or none.
        keys = distinct(np.concatenate(excluded))
        like_others = _Census(risk.without_special_dyads(), self._time, self._tick)
        return counts - counted(like_others.among(keys)) + counted(self.among(keys))

    def _at_risk(self, sender: Ints, receiver: Ints) -> _Units:
        risk = self._risk
        kinds = risk.kinds[:, None] if risk.types else None
        inside = risk.contains(sender[None], receiver[None], self._time, kinds, self._tick)
        members = inside.sum(axis=0) * (risk.directed | (sender <= receiver))
        return _Units(sender, receiver, members).take(members > 0)

    def _actors_in(self, role: str) -> Bools:
        """Mark the actors who pass the rules about single actors."""
        actors = np.arange(len(self._risk.actors))
        passes = np.ones(len(actors), dtype=bool)
        for _, holds in self._risk.actor_rules(role, actors, self._time, self._tick):
            passes &= holds
        return passes


def _periods(risk: AtRisk, time: Floats, tick: Ints) -> Ints:
    """Give instants in time order a number that rises whenever the risk set may have changed."""
    number = np.zeros(len(time), dtype=np.int64)
    spells: list[Any] = [(x.enter, x.leave, time) for x in risk.presences.values()]
    spells += [(x.spells.enter, x.spells.leave, x.axis(time, tick)) for x in risk.timed]
    spells += [(risk.first_tick, risk.last_tick, tick), (None, risk.fired and risk.fired[1], tick)]
    for enter, leave, axis in spells:
        if enter is not None:
            number += np.searchsorted(np.sort(enter), axis, "right")
        if leave is not None:
            number += np.searchsorted(np.sort(leave), axis, "left")
    return number


class Survey:
    """Follows a history as a machine does, but answers for the whole risk set."""

    def __init__(self, statistic: BuiltIn, risk: AtRisk, types: tuple[str, ...]) -> None:
        rule = statistic.rule
        self._statistic = statistic
        self._risk = risk
        self._machine = statistic.start_on(replace(risk, types=types))
        # Which of the four facts hold, in their order.
        self._end = statistic.actor if statistic.actor in BOTH_ENDS else None
        self._of_own_dyad = statistic.actor is None and rule.family in (DYAD, RANK)
        grows = rule.form == ELAPSED or rule.grows
        self._follows_actors = rule.family in (DYAD, PARTNERS, TWO_PATH) and not grows
        self._is_local = self._follows_actors and bool(self._end or self._of_own_dyad)
        self.events = NO_EVENTS  # all so far
        self._seen = 0  # how many of them the machine has
        self._committed = 0

    def advance(self, events: Stream, time: Floats, tick: Ints) -> ValueMoments:
        """Add events, and return the moments at instants in any order."""
        if len(self.events.time):
            events = join([self.events, events])
        self.events = events
        risk = self._risk
        if risk.once and risk.fired is None:  # a simulation knows only the events so far
            risk = risk.fired_by(events)
        met = self._met(events if self._of_own_dyad else NO_EVENTS)
        time, tick, instant = _distinct_instants(time, tick)
        blocks = self._blocks(risk, met, time, tick)
        parts = [self._moments(risk, met, time[x], tick[x]) for x in blocks] or [_of_zeros(0, 0)]
        self._ask(NEVER, NO_EVENTS)
        return ValueMoments._make(map(np.concatenate, zip(*parts, strict=True))).take(instant)

    def commit(self) -> None:
        """Make the events added so far permanent."""
        self._machine.commit()
        self._committed = self._seen

    def rewind(self) -> None:
        """Remove the events added since the last `commit`."""
        self._machine.rewind()
        self._seen = self._committed
        self.events = self.events.take(slice(self._seen))

    def _met(self, events: Stream) -> Ints:
        """Return the keys of the dyads of the events, and of their reverses."""
        forward = self._risk.keys(events.sender, events.receiver)
        return distinct(np.append(forward, self._risk.keys(events.receiver, events.sender)))

    def _blocks(self, risk: AtRisk, met: Ints, time: Floats, tick: Ints) -> list[slice]:
        """Cut the instants into blocks with one risk set each. Refuse too much work."""
        n_actors = len(risk.actors)
        blocks = []
        work = 0
        earlier, _, perhaps_old = self._changes(time, tick)
        steps = np.arange(len(time)) + earlier + perhaps_old
        for period in _runs(_periods(risk, time, tick)):
            first = period.start
            count = period.stop - first
            units = n_actors if self._end else len(met)
            if not (self._end or self._of_own_dyad):
                units = _Census(risk, time[period], tick[period]).most_dyads
            if self._is_local:
                # This length balances the steady values with those that change.
                length = max(isqrt(units), _SHORTEST_BLOCK)
                parts = _runs((steps[period] - steps[first]) // length)
                work += len(parts) * units + count * min(units, length)
            else:
                parts = _runs(np.arange(count) // max(_VALUES_AT_ONCE // max(units, 1), 1))
                work += count * units
            work += len(parts) * n_actors
            if work > _MOST_VALUES:
                raise FormulaError(
                    f"In {self._statistic.name}(), scaling='std' would look at about {units:,} "
                    f"dyads or actors at each of {len(time):,} instants; the limit is "
                    f"{_MOST_VALUES:,} values. Leave out scaling and take log1p() of a count, or "
                    "use fewer events or a smaller risk set."
                )
            blocks += [slice(first + part.start, first + part.stop) for part in parts]
        return blocks

    def _changes(self, time: Floats, tick: Ints) -> tuple[Ints, Ints, Ints]:
        """Count the events before each instant, those surely too old, and those perhaps too old."""
        earlier = np.searchsorted(self.events.tick, tick)
        window = self._statistic.rule.window
        if window == inf:
            return earlier, np.zeros_like(earlier), np.zeros_like(earlier)
        rounding = 1e-14 * (np.abs(time) + window)
        surely_old = np.searchsorted(self.events.time, time - window - rounding, "left")
        perhaps_old = np.searchsorted(self.events.time, time - window + rounding, "right")
        return earlier, surely_old, np.minimum(perhaps_old, earlier)

    def _changed(self, time: Floats, tick: Ints) -> tuple[Ints, Stream]:
        """List the events that occur or leave the window between these instants.

        Each comes with the number of the instant that follows it.
        """
        earlier, surely_old, perhaps_old = self._changes(time, tick)
        first = np.append(earlier[:-1], surely_old[:-1])
        sizes = np.maximum(np.append(earlier[1:], perhaps_old[1:]) - first, 0)
        run, place = run_entries(sizes)
        return np.tile(np.arange(1, len(time)), 2)[run], self.events.take(first[run] + place)

    def _moments(self, risk: AtRisk, met: Ints, time: Floats, tick: Ints) -> ValueMoments:
        """Return the moments in one block."""
        zeros, parts = self._units(_Census(risk, time, tick), met)
        moments = _of_zeros(zeros, len(time))
        summarise = self._by_actors if self._follows_actors else self._evaluate
        if self._is_local:
            summarise = self._by_own_events
        for units in parts:
            moments = moments.joined(summarise(units, time, tick))
        return moments

    def _units(self, census: _Census, met: Ints) -> tuple[int, Iterable[_Units]]:
        """Count the members whose value is surely 0, and list dyads that stand for the others."""
        if self._end:
            members = census.by_actor(self._end)
            actors = np.flatnonzero(members)
            return 0, [_Units(actors, actors, members[actors])]
        if self._of_own_dyad:
            units = census.among(met)
            return int(census.by_actor("sender").sum() - units.members.sum()), [units]
        return 0, census.listed()

    def _evaluate(self, units: _Units, time: Floats, tick: Ints) -> ValueMoments:
        """Evaluate all units at each instant."""
        size = len(units.members)
        sender = np.tile(units.sender, len(time))
        receiver = np.tile(units.receiver, len(time))
        queries = Stream(sender, receiver, time.repeat(size), tick.repeat(size))
        values = self._ask(tick[-1], queries)
        return _of_values(values.reshape(len(time), size), units.members)

    def _by_own_events(self, units: _Units, time: Floats, tick: Ints) -> ValueMoments:
        """Evaluate a unit only at the first instant, unless one of its events changes."""
        _, events = self._changed(time[[0, -1]], tick[[0, -1]])
        if self._end:
            is_steady = ~np.isin(units.sender, np.append(events.sender, events.receiver))
        else:
            is_steady = find(self._met(events), self._risk.keys(units.sender, units.receiver)) < 0
        steady = self._evaluate(units.take(is_steady), time[:1], tick[:1])
        decay = np.exp(-self._statistic.rule.rate * (time - time[0]))
        return steady.times(decay).joined(self._evaluate(units.take(~is_steady), time, tick))

    def _by_actors(self, units: _Units, time: Floats, tick: Ints) -> ValueMoments:
        """After the first instant, evaluate only the dyads of actors whose events have changed."""
        actors = distinct(np.append(units.sender, units.receiver))
        has_changed = np.zeros((len(time), len(actors) + 1), dtype=bool)  # last: any other actor
        has_changed[0] = True
        instant, events = self._changed(time, tick)
        has_changed[instant, find(actors, events.sender)] = True
        has_changed[instant, find(actors, events.receiver)] = True
        is_asked = np.take(has_changed, find(actors, units.sender), axis=1)
        is_asked |= np.take(has_changed, find(actors, units.receiver), axis=1)
        instant, unit = np.divmod(np.flatnonzero(is_asked), max(len(units.members), 1))
        queries = Stream(units.sender[unit], units.receiver[unit], time[instant], tick[instant])
        answers = self._ask(tick[-1], queries)
        rule = self._statistic.rule
        rate = rule.rate * (1 if rule.combine == MIN else 2)  # both events of a pair grow older
        decay = np.exp(-rate * np.diff(time))
        values = np.empty(is_asked.shape)
        edges = np.searchsorted(instant, np.arange(len(time) + 1)).tolist()
        for i, (start, stop) in enumerate(pairwise(edges)):
            if i:
                np.multiply(values[i - 1], decay[i - 1], out=values[i])
            values[i, unit[start:stop]] = answers[start:stop]
        return _of_values(values, units.members)

    def _ask(self, tick: int, queries: Stream) -> Floats:
        """Give the machine the events before this tick, and these queries."""
        count = int(np.searchsorted(self.events.tick, tick))
        events = self.events.take(slice(self._seen, count))
        self._seen = count
        return self._machine.advance(events, queries)


def _distinct_instants(time: Floats, tick: Ints) -> tuple[Floats, Ints, Ints]:
    """Return the distinct instants in time order, and the place of each given one among them."""
    order = np.lexsort((time, tick))
    time = time[order]
    tick = tick[order]
    is_new = (np.diff(tick, prepend=-1) != 0) | (np.diff(time, prepend=np.nan) != 0)
    place = np.empty(len(order), dtype=np.int64)
    place[order] = np.cumsum(is_new) - 1
    return time[is_new], tick[is_new], place


def _runs(numbers: Ints) -> list[slice]:
    """Return the runs of equal numbers."""
    starts = np.flatnonzero(np.diff(numbers, prepend=-1)).tolist()
    return [slice(*ends) for ends in pairwise([*starts, len(numbers)])]
