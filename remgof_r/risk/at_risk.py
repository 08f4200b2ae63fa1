"""The one definition of who is at risk, on integer codes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from remgof_r.arrays import Bools, Floats, Ints
from remgof_r.errors import DataError
from remgof_r.events.stream import AnyStream, Stream
from remgof_r.risk.lookup import (
    ROLES,
    Timeline,
    distinct,
    find,
    oriented,
    pair_keys,
    role_codes,
    run_entries,
)

NEVER = np.iinfo(np.int64).max  # as a tick
_MOST_WORK = 200_000_000  # periods times the actors or pairs that are processed for each


class Presence:
    """Spells [enter, leave] of actors, both ends included. An actor's spells may overlap."""

    def __init__(self, actor: Ints, enter: Floats, leave: Floats, n_actors: int) -> None:
        order = np.lexsort((enter, actor))
        self.actor = actor[order]
        self.enter = enter[order]
        self.n_actors = n_actors
        # With a running maximum, each spell gets the latest end of the actor's spells up to it.
        self.leave = pd.Series(leave[order]).groupby(self.actor).cummax().to_numpy()
        one_each = np.array_equal(self.actor, np.arange(n_actors))
        self._timeline = None if one_each else Timeline(self.actor, self.enter)

    def contains(self, actor: Ints, time: Floats) -> Bools:
        """Say whether each actor is present at each time."""
        spell = actor
        if self._timeline is not None:
            spell = self._timeline.latest(actor, time, inclusive=True)
        inside: Bools = (spell >= 0) & (self.enter[spell] <= time) & (time <= self.leave[spell])
        return inside

    def during(self, first: float, last: float) -> Bools:
        """Mark the actors who are present at some time from `first` to `last`."""
        present = np.zeros(self.n_actors, dtype=bool)
        present[self.actor[(self.enter <= last) & (self.leave >= first)]] = True
        return present

    def changes(self) -> Floats:
        """Return the sorted times at which someone enters or leaves."""
        times = np.concatenate([self.enter, self.leave])
        return np.sort(times[np.isfinite(times)])

    def periods(self, work: int) -> Floats:
        """Cut time into periods in each of which few of the present actors enter or leave.

        Most of a period's actors are then present throughout it, so that few draws among them
        are wasted. Setting up a period costs one step for each spell, and `work` more.
        """
        changes = self.changes()
        entered = np.searchsorted(np.sort(self.enter), changes, "right")
        present = entered - np.searchsorted(np.sort(self.leave), changes, "left")
        least = max(8, len(changes) * (len(self.actor) + work) // _MOST_WORK)
        cuts = []
        position = 0
        while position < len(changes):
            cuts.append(changes[position])
            position += max(least, int(present[position]) // 3)
        return np.array(cuts, dtype=float)


class Spells(NamedTuple):
    """Each `item`, such as an actor, is at risk at the cases first:end of some sorted cases."""

    item: Ints
    first: Ints
    end: Ints

    def during(self, actor: Ints, present: Spells) -> Spells:
        """Keep the parts in which each item's `actor` has one of the spells from `spells_among`."""
        # An actor and a case are packed into one integer, so that one search finds both.
        ours = actor[self.item].astype(np.int64) << 32
        theirs = present.item << 32
        low = np.searchsorted(theirs + present.end, ours + self.first, "right")
        spell, place = run_entries(np.searchsorted(theirs + present.first, ours + self.end) - low)
        other = low[spell] + place
        first = np.maximum(self.first[spell], present.first[other])
        return Spells(self.item[spell], first, np.minimum(self.end[spell], present.end[other]))

    def n_open(self, group: Ints, wanted: Ints, case: Ints) -> Ints:
        """Count the items of each `wanted` group at each `case`. Each item has a `group`."""
        known, rank = np.unique(group[self.item], return_inverse=True)
        at = (find(known, wanted) << 32) + case
        started = np.searchsorted(np.sort((rank << 32) + self.first), at, "right")
        return started - np.searchsorted(np.sort((rank << 32) + self.end), at, "right")


@dataclass(frozen=True)
class DyadSet:
    """A set of dyads, or of dyads with an event type."""

    keys: Ints  # sorted and distinct: the dyad's key, times `n_types`, plus the type
    n_types: int = 1

    def contains(self, dyad: Ints, kind: Ints | None) -> Bools:
        """Say whether each dyad, given by its key, is in the set."""
        if self.n_types > 1:
            if kind is None:
                raise DataError("The risk set depends on the event type, but none is given.")
            dyad = dyad * self.n_types + kind
        return find(self.keys, dyad) >= 0

    def dyads(self) -> Ints:
        """Return the sorted keys of the dyads, whatever their type."""
        return self.keys if self.n_types == 1 else distinct(self.keys // self.n_types)


@dataclass(frozen=True)
class AtRisk:
    """A `RiskSet` resolved against actors and, for the rules that need one, a log."""

    actors: pd.Index
    types: tuple[str, ...] = ()
    directed: bool = True
    loops: bool = False
    once: bool = False
    senders: Bools | None = None  # one flag for each actor
    receivers: Bools | None = None
    presence: Presence | None = None
    allowed: DyadSet | None = None
    forbidden: DyadSet | None = None
    first_tick: Ints | None = None  # of each actor: the first at which it is at risk
    fired: tuple[Ints, Ints] | None = None  # sorted dyad keys, and the tick of each one's event
    last_tick: Ints | None = None  # of each actor: the last at which it is at risk
    modes: Ints | None = None  # of each actor, for a two-mode log; see `lookup.py`
    history_types: Bools | None = None  # one flag for each type: whether it is history only
    of_senders: bool = False  # if so, the actor a is at risk as the dyad (a, a)
    presence_from_log: bool = False  # whether the events decided who is present; see `inferred.py`
    exempt_role: str | None = None  # in which `first_tick` and `last_tick` do not apply

    def for_senders(self) -> AtRisk:
        """Return the risk set whose members are the senders of this one."""
        loops = DyadSet(self.loop_keys())
        return replace(self, loops=True, receivers=None, allowed=loops, of_senders=True)

    def loop_keys(self) -> Ints:
        """Return the keys of all self-loops."""
        return np.arange(len(self.actors)) * (len(self.actors) + 1)

    def can_be(self, role: str) -> Bools:
        """Mark the actors who can ever be a "sender" or a "receiver"."""
        can = self.senders if role == "sender" else self.receivers
        return np.ones(len(self.actors), dtype=bool) if can is None else can

    def available(self, role: str, first: float, last: float) -> Bools:
        """Mark those of them who are present at some time from `first` to `last`."""
        return self.can_be(role) & (self.presence is None or self.presence.during(first, last))

    def last_tick_of(self, dyad: Ints) -> Ints:
        """Return the last tick at which `once=True` lets each dyad be at risk."""
        if self.fired is None:
            return np.full(np.shape(dyad), NEVER)
        at = find(self.fired[0], dyad)
        return np.where(at < 0, NEVER, self.fired[1][at])

    @property
    def kinds(self) -> Ints:
        """The positions of the event types that are at risk."""
        kinds = np.arange(len(self.types), dtype=np.int32)
        return kinds if self.history_types is None else kinds[~self.history_types]

    def is_modelled(self, events: AnyStream) -> Bools:
        """Say whether each event has a type that is at risk."""
        if self.history_types is None:
            return np.ones(len(events.time), dtype=np.bool_)
        return ~self.history_types[events.type]

    def codes(self, labels: Any, role: str) -> Ints:
        """Return the position of each label as a "sender" or a "receiver", -1 if it is unknown."""
        return role_codes(labels, role, self.actors, self.modes)

    def contains(
        self,
        sender: Ints,
        receiver: Ints,
        time: Floats,
        type: Ints | None = None,
        tick: Ints | None = None,
    ) -> Bools:
        """Say whether each dyad is at risk at its time. The arguments are broadcast together.

        The rules that look at the log's earlier events apply only if `tick` is given.
        """
        inside = np.ones(np.broadcast(sender, receiver, time, np.asarray(type)).shape, dtype=bool)
        for _, holds in self.rules(sender, receiver, time, type, tick):
            inside &= holds
        return inside

    def keys(self, sender: Ints, receiver: Ints) -> Ints:
        """Number each dyad."""
        return pair_keys(sender, receiver, len(self.actors), self.directed)

    def fired_by(self, events: Stream) -> AtRisk:
        """Return the risk set in which each dyad stays only up to the first of these events."""
        dyads, first = np.unique(self.keys(events.sender, events.receiver), return_index=True)
        return replace(self, fired=(dyads, events.tick[first]))

    def actor_rules(
        self, role: str, actor: Ints, time: Floats, tick: Ints | None
    ) -> Iterator[tuple[str, Bools]]:
        """Yield each rule for the actors in one role: why it would fail, and whether it holds."""
        if (can := getattr(self, f"{role}s")) is not None:
            yield f"its {role} is not among the {role}s", can[actor]
        if self.presence is not None:
            yield f"its {role} is not present then", self.presence.contains(actor, time)
        if tick is None or role == self.exempt_role:
            return
        if self.first_tick is not None:
            yield f"its {role} has not appeared yet", self.first_tick[actor] <= tick
        if self.last_tick is not None:
            yield f"its {role} has had its last event", tick <= self.last_tick[actor]

    def spells_among(self, cases: AnyStream, role: str) -> Spells:
        """Return when actors can take a role. The spells are sorted, disjoint and not empty."""
        actor = np.arange(len(self.actors))
        first = np.zeros_like(actor)
        end = np.full_like(actor, len(cases.time))
        if self.presence is not None:
            actor = self.presence.actor.astype(np.int64)
            first = np.searchsorted(cases.time, self.presence.enter)
            end = np.searchsorted(cases.time, self.presence.leave, "right")
            # A spell starts only where the actor's previous one ends.
            first[1:] = np.maximum(first[1:], end[:-1] * (np.diff(actor) == 0))
        if self.first_tick is not None and role != self.exempt_role:
            first = np.maximum(first, np.searchsorted(cases.tick, self.first_tick[actor]))
        if self.last_tick is not None and role != self.exempt_role:
            end = np.minimum(end, np.searchsorted(cases.tick, self.last_tick[actor], "right"))
        kept = self.can_be(role)[actor] & (first < end)
        return Spells(actor[kept], first[kept], end[kept])

    def is_present(self, events: AnyStream) -> Bools:
        """Say whether each event's actors are within their ticks."""
        ticks_only = replace(self, senders=None, receivers=None, presence=None)
        is_present = np.ones(len(events.time), dtype=np.bool_)
        for role in ROLES[:1] if self.of_senders else ROLES:
            actor, event = events.in_role(role)
            rules = ticks_only.actor_rules(role, actor, events.time[event], events.tick[event])
            for _, holds in rules:
                is_present[np.arange(len(is_present))[event][~holds]] = False
        return is_present

    def rules(
        self, sender: Ints, receiver: Ints, time: Floats, kind: Ints | None, tick: Ints | None
    ) -> Iterator[tuple[str, Bools]]:
        """Yield each rule for dyads: why it would fail, and whether it holds."""
        if not self.loops:
            yield "it is a self-loop", sender != receiver
        if self.history_types is not None and kind is not None:
            yield "its type is history only", ~self.history_types[kind]
        yield from self.actor_rules("sender", sender, time, tick)
        if not self.of_senders:
            yield from self.actor_rules("receiver", receiver, time, tick)
        if self.allowed is None and self.forbidden is None and self.fired is None:
            return
        dyad = self.keys(sender, receiver)
        if self.allowed is not None:
            yield "it is not among the allowed pairs", self.allowed.contains(dyad, kind)
        if self.forbidden is not None:
            yield "it is a forbidden pair", ~self.forbidden.contains(dyad, kind)
        if self.fired is not None and tick is not None:
            yield "its dyad has fired before (once=True)", tick <= self.last_tick_of(dyad)


@dataclass(frozen=True)
class Strata:
    """What a control shares with its case: groups of sender, receiver and dyad, and the type."""

    sender: Ints  # the group of each actor as a sender, from 0
    receiver: Ints
    dyads: tuple[Ints, Ints] | None = None  # sorted dyad keys, and the group of each
    by_type: bool = False
    names: tuple[str, ...] = ()

    @classmethod
    def none(cls, risk: AtRisk) -> Strata:
        """Put all dyads in one stratum."""
        one_group = np.zeros(len(risk.actors), dtype=np.int64)
        return cls(one_group, one_group)

    def within_types(self) -> Strata:
        """Also keep the case's event type."""
        return replace(self, by_type=True, names=tuple(dict.fromkeys([*self.names, "type"])))

    def n_types(self, risk: AtRisk) -> int:
        """Count the event types in one stratum."""
        return 1 if self.by_type else len(risk.kinds) or 1

    def groups(self, sender: Ints, receiver: Ints, risk: AtRisk) -> tuple[Ints, Ints]:
        """Return the groups of each dyad's two actors. Without direction, the lower is first."""
        return oriented(self.sender[sender], self.receiver[receiver], risk.directed)

    def of(self, sender: Ints, receiver: Ints, risk: AtRisk) -> Ints:
        """Number the stratum of each dyad, leaving types aside; -1 for a dyad in no group."""
        stratum = pair_keys(*self.groups(sender, receiver, risk), self.receiver.max() + 1)
        if self.dyads is None:
            return stratum
        keys, group = self.dyads
        at = find(keys, risk.keys(sender, receiver))
        return np.where(at < 0, -1, stratum * (group.max() + 1) + group[at])
