"""The one definition of who is at risk, on integer codes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.arrays import Bools, Floats, Ints
from remgof_r.errors import DataError
from remgof_r.events.stream import AnyStream, Stream
from remgof_r.risk.lookup import distinct, find, pair_keys
from remgof_r.risk.modes import ROLES, role_codes
from remgof_r.risk.presence import Presence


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
    modes: Ints | None = None  # of each actor, for a two-mode log; see `risk/modes.py`
    history_types: Bools | None = None  # one flag for each type: whether it is history only
    of_senders: bool = False  # if so, the actor a is at risk as the dyad (a, a)
    presence_from_log: bool = False  # whether the events decided who is present; see `turnover.py`
    exempt_role: str | None = None  # in which `first_tick` and `last_tick` do not apply

    def for_senders(self) -> "AtRisk":
        """Return the risk set whose members are the senders of this one."""
        n = len(self.actors)
        own = DyadSet(np.arange(n, dtype=np.int64) * (n + 1))
        return replace(self, loops=True, receivers=None, allowed=own, of_senders=True)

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
        shape = np.broadcast_shapes(*(np.shape(part) for part in (sender, receiver, time, type)))  # type: ignore[arg-type]
        inside: Bools = np.ones(shape, dtype=np.bool_)
        for _, holds in self.rules(sender, receiver, time, type, tick):
            inside &= holds
        return inside

    def keys(self, sender: Ints, receiver: Ints) -> Ints:
        """Number each dyad."""
        return pair_keys(sender, receiver, len(self.actors), self.directed)

    def fired_by(self, events: Stream) -> "AtRisk":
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

    def spells_among(self, events: AnyStream, role: str) -> tuple[Ints, Ints, Ints]:
        """Return actors, each with a range first:end of these events at which it can take a role.

        An actor's ranges do not overlap, and they may be empty. Both roles list the same spells.
        """
        n = len(self.actors)
        actor = np.arange(n)
        first = np.zeros(n, np.int64)
        end = np.full(n, len(events.time))
        if (presence := self.presence) is not None:
            actor = presence.actor
            first = np.searchsorted(events.time, presence.enter)
            end = np.searchsorted(events.time, presence.leave, "right")
            first[1:] = np.maximum(first[1:], end[:-1] * (np.diff(actor) == 0))
        if self.first_tick is not None and role != self.exempt_role:
            first = np.maximum(first, np.searchsorted(events.tick, self.first_tick[actor]))
        if self.last_tick is not None and role != self.exempt_role:
            end = np.minimum(end, np.searchsorted(events.tick, self.last_tick[actor], "right"))
        if (can := getattr(self, f"{role}s")) is not None:
            end = end * can[actor]
        return actor, first, np.maximum(first, end)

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
            at = find(self.fired[0], dyad)
            yield "its dyad has fired before (once=True)", (at < 0) | (tick <= self.fired[1][at])
