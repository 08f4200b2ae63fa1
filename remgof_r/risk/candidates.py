"""Numbering the dyads among which each event's controls are drawn, without listing them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from remgof_r.arrays import Bools, Ints
from remgof_r.errors import DataError
from remgof_r.events.stream import Stream
from remgof_r.risk.at_risk import AtRisk
from remgof_r.risk.lookup import oriented
from remgof_r.risk.members import Dyads
from remgof_r.risk.strata import Strata


class Runs(NamedTuple):
    """Items sorted by group; each event may take `length` of them, from its `first` on."""

    items: Ints
    first: Ints
    length: Ints


class Candidates:
    """The candidates of a batch of events: all senders times all receivers, or listed dyads.

    Candidates respect the strata, and the risk set where that is cheap; `possible` checks the rest.
    Each possible control is exactly one candidate, so uniform candidates give uniform controls.
    """

    def __init__(self, events: Stream, risk: AtRisk, strata: Strata, listed: Dyads | None) -> None:
        self.events = events
        self._risk = risk
        self._strata = strata
        self.n_types = 1 if strata.by_type else max(1, len(risk.kinds))
        present = np.ones(len(risk.actors), dtype=bool)
        if risk.presence is not None:
            present = risk.presence.during(events.time[0], events.time[-1])
        sends = present if risk.senders is None else present & risk.senders
        receives = present if risk.receivers is None else present & risk.receivers
        self.listed = listed
        if listed is None:
            self.choices = [
                _actor_choices(sends, strata.sender, events.sender),
                _actor_choices(receives, strata.receiver, events.receiver),
            ]
            self.size: Ints = self.choices[0].length * self.choices[1].length * self.n_types
        else:
            items = np.flatnonzero(sends[listed.sender] & receives[listed.receiver])
            group = strata.of(listed.sender[items], listed.receiver[items], risk)
            wanted = strata.of(events.sender, events.receiver, risk)
            first = np.searchsorted(group, wanted)
            self.choices = [Runs(items, first, np.searchsorted(group, wanted, "right") - first)]
            self.size = self.choices[0].length * self.n_types

    def most_at_risk(self) -> Ints:
        """Bound the size of each event's risk set from above."""
        if self._risk.directed or self.listed is not None:
            return self.size
        group = self._strata.sender
        twice = group[self.events.sender] == group[self.events.receiver]
        return np.where(twice, (self.size + self.choices[0].length * self.n_types) // 2, self.size)

    def dyads(self, event: Ints, number: Ints) -> Dyads:
        """Return the candidate with each `number` of each `event`, as it was listed."""
        kind = None if self.events.type is None else self.events.type[event]
        if self.n_types > 1:
            number, kind = np.divmod(number, self.n_types)
            kind = self._risk.kinds[kind]
        if self.listed is not None:
            item = self.choices[0].items[self.choices[0].first[event] + number]
            return Dyads(self.listed.sender[item], self.listed.receiver[item], kind)
        senders, receivers = self.choices
        row, column = np.divmod(number, receivers.length[event])
        sender = senders.items[senders.first[event] + row]
        return Dyads(sender, receivers.items[receivers.first[event] + column], kind)

    def possible(self, event: Ints, number: Ints, *, case_too: bool = False) -> Bools:
        """Say whether each candidate is at risk and is not the case itself."""
        events = self.events
        risk = self._risk
        sender, receiver, kind = self.dyads(event, number)
        inside = risk.contains(sender, receiver, events.time[event], kind, events.tick[event])
        if not risk.directed:
            # Within one group each pair is a candidate both ways round: count it once.
            group = self._strata.sender
            inside &= (sender <= receiver) | (group[sender] != group[receiver])
            sender, receiver = oriented(sender, receiver, False)
        if case_too:
            return inside
        other = (sender != events.sender[event]) | (receiver != events.receiver[event])
        if events.type is not None:
            other |= kind != events.type[event]
        return inside & other  # type: ignore[no-any-return]


def batches(
    events: Stream, risk: AtRisk, strata: Strata, most: int = 250_000
) -> Iterator[Candidates]:
    """Go through the events in batches of up to `most`, during which few actors enter or leave."""
    listed = _listed_dyads(events, risk, strata)
    cuts = np.arange(0, len(events.time), most)
    if risk.presence is not None:
        work = len(risk.presence.actor) + (0 if listed is None else 10 * len(listed.sender))
        cuts = np.union1d(cuts, np.searchsorted(events.time, risk.presence.periods(work)))
    for first, end in zip(cuts, [*cuts[1:], len(events.time)], strict=True):
        if first < end:
            yield Candidates(events.take(slice(first, end)), risk, strata, listed)


def _actor_choices(available: Bools, group: Ints, of_events: Ints) -> Runs:
    actors = np.flatnonzero(available).astype(np.int32)
    count = np.bincount(group[actors], minlength=int(group.max()) + 1)
    wanted = group[of_events]
    ordered = actors[np.argsort(group[actors], kind="stable")]
    return Runs(ordered, (np.cumsum(count) - count)[wanted], count[wanted])


def _listed_dyads(events: Stream, risk: AtRisk, strata: Strata) -> Dyads | None:
    """Return the dyads sorted by stratum, if the risk set or the strata list them."""
    if risk.allowed is not None:
        keys = risk.allowed.dyads()
    elif strata.dyads is not None:
        keys = strata.dyads[0]
    else:
        return None
    outside = strata.of(events.sender, events.receiver, risk) < 0
    if outside.any():
        ends = [str(risk.actors[end[outside][0]]) for end in (events.sender, events.receiver)]
        raise DataError(
            f"strata= gives no group for the dyad of {np.count_nonzero(outside):,} event(s), such "
            f"as {ends[0]!r} to {ends[1]!r}. List every dyad at risk."
        )
    sender, receiver = (end.astype(np.int32) for end in np.divmod(keys, len(risk.actors)))
    order = np.argsort(strata.of(sender, receiver, risk), kind="stable")
    return Dyads(sender[order], receiver[order])
