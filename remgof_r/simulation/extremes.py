"""Finding the lowest and highest values that the statistics have during a step of the thinning.

Most statistics jump only at an event's own dyad and its reverse, which `Extremes.probe` evaluates.
Triads, four-cycles and degrees change for other dyads too, and `_Peaks` follows those.
"""

from collections.abc import Mapping
from dataclasses import replace
from math import inf

import numpy as np
from scipy.sparse import csr_array

from remgof_r.arrays import Bools, Floats, Ints, between_instants
from remgof_r.covariates.builtin import COMBINE, BuiltIn
from remgof_r.covariates.rule import COUNT, ELAPSED, FOUR_CYCLE, MIN, TWO_PATH
from remgof_r.covariates.scaling import StandardisedMachine
from remgof_r.covariates.statistic import Machine, Statistic
from remgof_r.events.stream import Stream, join
from remgof_r.risk.at_risk import AtRisk
from remgof_r.risk.lookup import distinct, pair_keys
from remgof_r.simulation.hazard import Evaluation, Hazard, ValueRange

_MOST_DYADS_PROBED = 100_000
_SAMPLED_DYADS = 10_000  # where there are more
_EVENTS_AT_ONCE = 100
_DECAY_IN_GROUP = 0.05  # events so close in time are checked together

Instant = tuple[float, int]  # a time and a tick
_Contacts = tuple[Ints, Floats]  # the code of each dyad with an event, and the time of its last


class Extremes:
    """Evaluates the statistics of one run where they can be extreme."""

    def __init__(self, hazard: Hazard, rng: np.random.Generator) -> None:
        self._hazard = hazard
        self._rng = rng
        self.probes_all_dyads = hazard.n**2 <= _MOST_DYADS_PROBED
        self._peaks = {}
        for statistic in hazard.machines:
            in_numbers = statistic.on_clock(hazard.columns.template.rows.clock)
            if isinstance(in_numbers, BuiltIn) and self._has_hidden_peaks(in_numbers):
                self._peaks[statistic] = _Peaks(in_numbers, hazard.risk)

    def _has_hidden_peaks(self, statistic: BuiltIn) -> bool:
        """Whether `probe` can miss an extreme."""
        risk = self._hazard.risk
        rule = statistic.rule
        is_path = rule.family in (TWO_PATH, FOUR_CYCLE)
        if rule.form != COUNT:
            return is_path and rule.form == ELAPSED
        only_grows = rule.window == inf and not (rule.rate or rule.ongoing or statistic.weighted)
        if only_grows and self.probes_all_dyads and not len(risk.changes()):
            return False
        lacks_dyads = bool(risk.allowed or risk.forbidden or risk.timed)
        return is_path or statistic.actor in COMBINE or (bool(statistic.actor) and lacks_dyads)

    def add(self, events: Stream) -> None:
        """Make events part of the history."""
        for peaks in self._peaks.values():
            peaks.contacts = peaks.contacts_after(peaks.contacts, events)

    def probe(self, events: Stream, end: Instant, *, everyone: bool) -> Evaluation:
        """Evaluate the hazard where statistics jump: at each event's dyad and its reverse.

        With `everyone`, also evaluate all dyads at `end`, or a sample if they are too many.
        """
        hazard = self._hazard
        n = hazard.n
        forth = events.as_queries
        back = replace(forth, sender=forth.receiver, receiver=forth.sender)
        parts = [back, _just_after(forth), _just_after(back)]
        if everyone:
            rng = self._rng
            codes = (
                np.arange(n * n)
                if self.probes_all_dyads
                else rng.integers(n * n, size=_SAMPLED_DYADS)
            )
            kind = rng.integers(len(hazard.risk.types) or 1, size=len(codes))
            parts.append(replace(at_instant(*np.divmod(codes, n), end), type=kind))
        probes = _in_order(parts)
        return hazard.evaluate(probes.take(hazard.at_risk(probes)), events)

    def hidden(
        self, events: Stream, start: Instant, end: Instant, ranges: Mapping[Statistic, ValueRange]
    ) -> dict[Statistic, Floats]:
        """Return values that span those of a step, for statistics whose peaks `probe` can miss."""
        spans = {}
        for statistic, machine in self._hazard.machines.items():
            machine.rewind()
            if isinstance(machine, StandardisedMachine):
                spans[statistic] = machine.extremes(events, start[0], *end)
            elif statistic in self._peaks:
                low = ranges[statistic].low
                spans[statistic] = self._peaks[statistic].span(machine, events, start, end, low)
        return spans


class _Peaks:
    """Evaluates a statistic just before and just after each event, on all dyads that it changes.

    Between events a count falls and an elapsed time grows, so these are the extremes.
    """

    def __init__(self, statistic: BuiltIn, risk: AtRisk) -> None:
        self._actor = statistic.actor
        self._rule = rule = statistic.rule
        self._risk = risk
        self._n = len(risk.actors)
        self.contacts: _Contacts = np.arange(0), np.zeros(0)
        self._is_count = rule.form == COUNT and not statistic.weighted
        self._decay = 0.0  # how fast the value can fall, if that is known
        if self._is_count and rule.window == inf:
            self._decay = rule.rate * (1 if rule.combine == MIN else 2)

    def span(
        self, machine: Machine, events: Stream, start: Instant, end: Instant, low: float
    ) -> Floats:
        """Advance the machine through a step, and return values that with `low` span the step's."""
        if self._actor is not None:
            return self._of_degrees(self._actor, machine, events, start, end)
        # Before an event, a count is at its lowest. That is no news if it has been 0.
        before_too = low > 0 or not self._is_count
        span = []
        contacts = self.contacts
        is_cycle = self._rule.family == FOUR_CYCLE
        # Contacts that leave the window are dropped often, so that few dyads are evaluated.
        at_once = _EVENTS_AT_ONCE if self._rule.window < inf else len(events.time) + 1
        for stretch in self._batches(events, at_once):
            contacts = self.contacts_after(contacts, stretch)
            codes = contacts[0]
            n = self._n
            sent = csr_array((np.ones(len(codes), bool), np.divmod(codes, n)), shape=(n, n))
            received = sent.T.tocsr()
            if not (is_cycle and self._risk.directed):
                sent = received = sent + received
            for batch in self._batches(stretch, _EVENTS_AT_ONCE):
                changed = (
                    _cycle_ends(sent, received, batch) if is_cycle else _triad_ends(sent, batch)
                )
                values = self._around(machine, batch, np.hstack(changed), before_too)
                if len(values):
                    span += [values.min(), values.max()]
        return np.array(span)

    def contacts_after(self, contacts: _Contacts, events: Stream) -> _Contacts:
        """Add events, and drop the contacts that had left the window before the first of them."""
        if not len(events.time) or self._actor is not None:  # a degree needs no contacts
            return contacts
        codes, times = contacts
        is_recent = events.time[0] - times <= self._rule.window * (1 + 1e-9)
        codes = np.append(codes[is_recent], pair_keys(events.sender, events.receiver, self._n))
        codes, latest = np.unique(codes[::-1], return_index=True)
        return codes, np.append(times[is_recent], events.time)[::-1][latest]

    def _groups(self, events: Stream) -> np.ndarray:
        """Number the groups: instants, or periods in which the statistic decays little."""
        if not self._decay:
            return events.tick
        return np.floor(events.time * self._decay / _DECAY_IN_GROUP)

    def _batches(self, events: Stream, size: int) -> list[Stream]:
        """Cut the events into runs of about this size, without dividing a group."""
        return list(map(events.take, between_instants(self._groups(events), slice(0, None, size))))

    def _around(self, machine: Machine, events: Stream, changed: Ints, before_too: bool) -> Floats:
        """Evaluate dyads before and after events. `changed` has the rows event, sender, receiver.

        Events form groups, around which each dyad is evaluated once. Within a group a value can be
        further out than at the group's ends, but only by the factor by which it decays there.
        """
        group = self._groups(events)
        event, sender, receiver = changed[:, self._risk.loops | (changed[1] != changed[2])]
        shape = (len(group), self._n, self._n)
        first = np.searchsorted(group, group)[event]
        keys = distinct(np.ravel_multi_index((first, sender, receiver), shape))
        first, sender, receiver = np.unravel_index(keys, shape)
        last = np.searchsorted(group, group, "right")[first] - 1
        slack = np.exp(self._decay * (events.time[last] - events.time[first]))
        queries = Stream(sender, receiver, events.time[last], events.tick[last] + 1)
        if before_too:
            queries = join(
                [queries, Stream(sender, receiver, events.time[first], events.tick[first])]
            )
            slack = np.append(slack, 1 / slack)
        order = np.argsort(queries.tick, kind="stable")
        return machine.advance(events, queries.take(order)) * slack[order]

    def _of_degrees(
        self, actor: str, machine: Machine, events: Stream, start: Instant, end: Instant
    ) -> Floats:
        """Combine each actor's own extremes. The dyad (a, a) has the degree of a."""
        risk = self._risk
        everyone = np.arange(self._n)
        parts = [at_instant(everyone, everyone, instant) for instant in (start, end)]
        for actors in (events.sender, events.receiver):
            before = Stream(actors, actors, events.time, events.tick)
            parts += [before, _just_after(before)]
        queries = _in_order(parts)
        degrees = machine.advance(events, queries) / (2 if actor == "sum" else 1)
        span = []
        for sign in (1, -1):  # the highest values, and then the lowest
            best = np.full(self._n, -inf)
            np.maximum.at(best, queries.sender, sign * degrees)
            # If one actor leads in both roles, a dyad needs the second in one of them.
            sender, receiver = np.meshgrid(
                _top_two(best, risk.senders), _top_two(best, risk.receivers)
            )
            best *= sign
            if actor in COMBINE:
                pairs = COMBINE[actor](best[sender], best[receiver])
                span += [*pairs[risk.loops | (sender != receiver)]]
            else:
                span += [*best[sender if actor == "sender" else receiver].flat]
        return np.array(span)


def at_instant(sender: Ints, receiver: Ints, instant: Instant) -> Stream:
    """Return some dyads as queries at one instant."""
    time, tick = instant
    return Stream(sender, receiver, np.full(len(sender), time), np.full(len(sender), tick))


def _just_after(events: Stream) -> Stream:
    return replace(events, tick=events.tick + 1)


def _in_order(parts: list[Stream]) -> Stream:
    queries = join(parts)
    return queries.take(np.argsort(queries.tick, kind="stable"))


def _top_two(values: Floats, can: Bools | None) -> Ints:
    actors = np.arange(len(values)) if can is None else np.flatnonzero(can)
    return actors[np.argsort(values[actors])[-2:]]


def _triad_ends(contacts: csr_array, events: Stream) -> list[tuple[Ints, Ints, Ints]]:
    """List events by position, each with the sender and receiver of a dyad that has it as a leg."""
    changed = []
    for middle, end in ((events.sender, events.receiver), (events.receiver, events.sender)):
        event, other_end = contacts[middle].nonzero()
        changed += [(event, end[event], other_end), (event, other_end, end[event])]
    return changed


def _cycle_ends(
    sent: csr_array, received: csr_array, events: Stream
) -> list[tuple[Ints, Ints, Ints]]:
    """The same for the first, the last and the middle leg of s -> j <- k -> r."""
    of_sender = sent[events.sender]
    of_receiver = received[events.receiver]
    event, r = (of_receiver @ sent).nonzero()
    first = event, events.sender[event], r
    event, s = (of_sender @ received).nonzero()
    last = event, s, events.receiver[event]
    event, s = of_receiver.nonzero()
    entry, r = of_sender[event].nonzero()
    return [first, last, (event[entry], s[entry], r)]
