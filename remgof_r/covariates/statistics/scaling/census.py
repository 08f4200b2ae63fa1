"""Counting the members of a risk set: its dyads, each once for each event type at risk."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from remgof_r.arrays import Bools, Floats, Ints
from remgof_r.risk.at_risk import AtRisk
from remgof_r.risk.lookup import distinct


class Units(NamedTuple):
    """Dyads, each of which stands for one or more members with the same value."""

    sender: Ints
    receiver: Ints
    members: Ints

    def take(self, rows: Bools) -> "Units":
        """Select dyads."""
        return Units._make(column[rows] for column in self)


@dataclass(frozen=True, eq=False)
class Census:
    """The risk set at one instant."""

    risk: AtRisk
    time: Floats  # of length 1
    tick: Ints

    @property
    def most_dyads(self) -> int:
        """The number of dyads that `listed` looks at."""
        if self.risk.allowed is not None:
            return len(self._allowed)
        return int(self._sends.sum()) * int(self._receives.sum())

    def among(self, keys: Ints) -> Units:
        """Return those of some dyads that are at risk."""
        sender, receiver = np.divmod(keys, len(self.risk.actors))
        return self._at_risk(sender, receiver)

    def listed(self, most: int) -> Iterator[Units]:
        """List all dyads at risk, up to `most` at a time."""
        senders = np.flatnonzero(self._sends)
        receivers = np.flatnonzero(self._receives)
        for first in range(0, self.most_dyads, most):
            number = np.arange(first, min(first + most, self.most_dyads))
            if self.risk.allowed is not None:
                yield self.among(self._allowed[number])
            else:
                row, column = np.divmod(number, len(receivers))
                yield self._at_risk(senders[row], receivers[column])

    def by_actor(self, end: str) -> Ints:
        """Count the members that have each actor as their "sender" or "receiver"."""
        risk = self.risk
        n = len(self.risk.actors)

        def counted(units: Units) -> Ints:
            return np.bincount(getattr(units, end), units.members, n).astype(np.int64)

        if risk.allowed is not None:
            return counted(self.among(self._allowed))
        own, other = (self._sends, self._receives)[:: 1 if end == "sender" else -1]
        partners = np.full(n, other.sum())
        if not risk.directed:  # the sender is the earlier of the two actors
            partners = np.cumsum(other[::-1])[::-1] if end == "sender" else np.cumsum(other)
        counts: Ints = own * (partners - (other & (not risk.loops))) * max(len(risk.kinds), 1)
        excluded = [] if risk.forbidden is None else [risk.forbidden.dyads()]
        excluded += [] if risk.fired is None else [risk.fired[0]]
        if not excluded:
            return counts
        keys = distinct(np.concatenate(excluded))
        without_them = replace(self, risk=replace(risk, forbidden=None, fired=None))
        return counts - counted(without_them.among(keys)) + counted(self.among(keys))

    def _at_risk(self, sender: Ints, receiver: Ints) -> Units:
        risk = self.risk
        kinds = risk.kinds[:, None] if risk.types else None
        inside = risk.contains(sender[None], receiver[None], self.time, kinds, self.tick)
        members = inside.sum(axis=0) * (risk.directed | (sender <= receiver))
        return Units(sender, receiver, members).take(members > 0)

    @cached_property
    def _allowed(self) -> Ints:
        assert self.risk.allowed is not None
        return self.risk.allowed.dyads()

    @cached_property
    def _sends(self) -> Bools:
        return self._actors_in("sender")

    @cached_property
    def _receives(self) -> Bools:
        return self._actors_in("receiver")

    def _actors_in(self, role: str) -> Bools:
        """Mark the actors who pass the rules about single actors."""
        actors = np.arange(len(self.risk.actors))
        passes = np.ones(len(actors), dtype=bool)
        for _, holds in self.risk.actor_rules(role, actors, self.time, self.tick):
            passes &= holds
        return passes


def periods(risk: AtRisk, time: Floats, tick: Ints) -> Ints:
    """Give instants in time order a number that rises whenever the risk set may have changed."""
    number = np.zeros(len(time), dtype=np.int64)
    if risk.presence is not None:
        number += np.searchsorted(np.sort(risk.presence.enter), time, "right")
        number += np.searchsorted(np.sort(risk.presence.leave), time, "left")
    if risk.first_tick is not None:
        number += np.searchsorted(np.sort(risk.first_tick), tick, "right")
    if risk.last_tick is not None:
        number += np.searchsorted(np.sort(risk.last_tick), tick, "left")
    if risk.fired is not None:
        number += np.searchsorted(np.sort(risk.fired[1]), tick, "left")
    return number
