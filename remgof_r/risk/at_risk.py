"""The one definition of who is at risk, on integer codes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.arrays import Bools, Floats, Ints
from remgof_r.events.sequences import SEQUENCE, Sequences, several
from remgof_r.events.stream import AnyStream, Stream
from remgof_r.risk.lookup import ROLES, find, oriented, pair_keys, role_codes
from remgof_r.risk.spells import DyadSet, PairRule, Presence, Spells

NEVER = np.iinfo(np.int64).max  # as a tick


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
    sequences: Sequences | None = None
    observed: Presence | None = None  # for rates: the period of each actor's sequence
    free: Presence | None = None  # with exclusive=True: when each actor has no ongoing event
    timed: tuple[PairRule, ...] = ()  # spells of allowed or forbidden pairs, and ongoing events

    @property
    def presences(self) -> dict[str, Presence]:
        """All spells of actors, each by what it says of an actor who is outside them."""
        given = {
            "is not present then": self.presence,
            "is in a sequence that is not observed then": self.observed,
            "has another event then (exclusive=True)": self.free,
        }
        return {reason: spells for reason, spells in given.items() if spells is not None}

    def timeless(self) -> AtRisk:
        """Return the risk set without any spells."""
        return replace(self, presence=None, observed=None, free=None, timed=())

    def changes(self) -> Floats:
        """Return the times at which spells begin or end, apart from those of events."""
        spells = [self.presence, self.observed, *(x.spells for x in self.timed if not x.on_ticks)]
        return np.concatenate([np.empty(0), *(x.changes() for x in spells if x is not None)])

    def special_dyads(self) -> list[Ints]:
        """Return lists of the keys of dyads that may have a rule of their own."""
        keys = [rule.pairs.dyads() for rule in self.timed]
        keys += [] if self.forbidden is None else [self.forbidden.dyads()]
        return keys + ([] if self.fired is None else [self.fired[0]])

    def without_special_dyads(self) -> AtRisk:
        """Return the risk set in which those are like all others."""
        return replace(self, forbidden=None, fired=None, timed=())

    def of_sequence(self, sequence: int) -> AtRisk:
        """Return the risk set of one sequence."""
        if (sequences := several(self.sequences)) is None:
            return self
        inside = sequences.of_actor == sequence
        senders, receivers = (self.can_be(role) & inside for role in ROLES)
        return replace(self, senders=senders, receivers=receivers)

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
        can = self.can_be(role)
        for spells in filter(None, (self.presence, self.observed)):
            can = can & spells.during(first, last)
        return can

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
        for reason, spells in self.presences.items():
            yield f"its {role} {reason}", spells.contains(actor, time)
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
        if self.first_tick is not None and role != self.exempt_role:
            first = np.searchsorted(cases.tick, self.first_tick)
        if self.last_tick is not None and role != self.exempt_role:
            end = np.searchsorted(cases.tick, self.last_tick, "right")
        spells = Spells(actor, first, end * self.can_be(role)).filled
        for presence in self.presences.values():
            spells = spells.during(actor, presence.among(cases.time))
        return spells

    def is_present(self, events: AnyStream) -> Bools:
        """Say whether each event's actors are within their ticks."""
        ticks_only = replace(self.timeless(), senders=None, receivers=None)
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
        if sequences := several(self.sequences):
            is_within = sequences.of_actor[sender] == sequences.of_actor[receiver]
            yield "its actors are in different sequences", is_within
        if not (self.allowed or self.forbidden or self.fired or self.timed):
            return
        dyad = self.keys(sender, receiver)
        if self.allowed is not None:
            yield "it is not among the allowed pairs", self.allowed.contains(dyad, kind)
        if self.forbidden is not None:
            yield "it is a forbidden pair", ~self.forbidden.contains(dyad, kind)
        if self.fired is not None and tick is not None:
            yield "its dyad has fired before (once=True)", tick <= self.last_tick_of(dyad)
        for rule in self.timed:
            if (when := rule.axis(time, tick)) is not None:
                yield rule.reason, rule.spells.contains(rule.items(dyad, kind), when)


@dataclass(frozen=True)
class Strata:
    """What a control shares with its case: groups of sender, receiver and dyad, and the type."""

    sender: Ints  # the group of each actor as a sender, from 0
    receiver: Ints
    dyads: tuple[Ints, Ints] | None = None  # sorted dyad keys, and the group of each
    by_type: bool = False
    names: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()  # of the log, whose values a control has from its case anyway

    @classmethod
    def none(cls, risk: AtRisk) -> Strata:
        """Put all dyads in one stratum."""
        one_group = np.zeros(len(risk.actors), dtype=np.int64)
        return cls(one_group, one_group)

    @classmethod
    def least(cls, risk: AtRisk) -> Strata:
        """Make each sequence a stratum."""
        if (sequences := several(risk.sequences)) is None:
            return cls.none(risk)
        return cls(sequences.of_actor, sequences.of_actor, names=(SEQUENCE,))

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
