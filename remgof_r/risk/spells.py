"""Spells in which actors or pairs are at risk: in time, and as ranges of sorted cases."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from remgof_r.arrays import Bools, Floats, Ints
from remgof_r.errors import DataError
from remgof_r.risk.lookup import Timeline, distinct, find, run_entries

_MOST_WORK = 200_000_000  # periods times the actors or pairs that are processed for each


class Presence:
    """Spells [enter, leave] of actors, both ends included. An actor's spells may overlap.

    The "actors" can also be the numbers of pairs, and the times can be ticks.
    """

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
        if not len(self.actor):
            return np.zeros(np.broadcast(actor, time).shape, dtype=bool)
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

    def periods(self, work: int, fewest: int = 8) -> Floats:
        """Cut time into periods in each of which few of the present actors enter or leave.

        Most of a period's actors are then present throughout it, so that few draws among them
        are wasted. Setting up a period costs one step for each spell, and `work` more. A period
        has at least the `fewest` changes.
        """
        changes = self.changes()
        entered = np.searchsorted(np.sort(self.enter), changes, "right")
        present = entered - np.searchsorted(np.sort(self.leave), changes, "left")
        least = max(fewest, len(changes) * (len(self.actor) + work) // _MOST_WORK)
        cuts = []
        position = 0
        while position < len(changes):
            cuts.append(changes[position])
            position += max(least, int(present[position]) // 3)
        return np.array(cuts, dtype=float)

    def gaps(self) -> Presence:
        """Return the spells in which each actor is not present."""
        everyone = np.arange(self.n_actors)
        is_first = np.diff(self.actor, prepend=-1) > 0
        before = np.where(is_first, -np.inf, np.roll(self.leave, 1))
        last = np.full(self.n_actors, -np.inf)
        np.maximum.at(last, self.actor, self.leave)
        left = np.append(before, last)
        back = np.append(self.enter, np.full(self.n_actors, np.inf))
        enter = np.where(np.isfinite(left), np.nextafter(left, np.inf), left)
        leave = np.where(np.isfinite(back), np.nextafter(back, -np.inf), back)
        kept = (left < back) & (enter <= leave)
        actor = np.append(self.actor, everyone)
        return Presence(actor[kept], enter[kept], leave[kept], self.n_actors)

    def among(self, times: Floats | Ints) -> Spells:
        """Return the spells as ranges of these sorted times. They are disjoint."""
        actor = self.actor.astype(np.int64)
        first = np.searchsorted(times, self.enter)
        end = np.searchsorted(times, self.leave, "right")
        # A spell starts only where the actor's previous one ends.
        first[1:] = np.maximum(first[1:], end[:-1] * (np.diff(actor) == 0))
        return Spells(actor, first, end).filled


class Spells(NamedTuple):
    """Each `item`, such as an actor, is at risk at the cases first:end of some sorted cases."""

    item: Ints
    first: Ints
    end: Ints

    @property
    def filled(self) -> Spells:
        """The spells that are not empty."""
        kept = self.first < self.end
        return Spells(self.item[kept], self.first[kept], self.end[kept])

    def during(self, actor: Ints, present: Spells) -> Spells:
        """Keep the parts in which each item's `actor` has one of the spells that are `present`."""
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
        return self.places(dyad, kind) >= 0

    def places(self, dyad: Ints, kind: Ints | None) -> Ints:
        """Return the position of each dyad among the keys, -1 if it is not there."""
        if self.n_types > 1:
            if kind is None:
                raise DataError("The risk set depends on the event type, but none is given.")
            dyad = dyad * self.n_types + kind
        return find(self.keys, dyad)

    def dyads(self) -> Ints:
        """Return the sorted keys of the dyads, whatever their type."""
        return self.keys if self.n_types == 1 else distinct(self.keys // self.n_types)


@dataclass(frozen=True)
class PairRule:
    """Spells in which some pairs can be at risk. The item 0 stands for all other pairs."""

    reason: str  # why a dyad fails it
    pairs: DyadSet
    spells: Presence
    on_ticks: bool = False  # if so, it follows from the log's earlier events

    @classmethod
    def of(
        cls, reason: str, keys: Ints, n_types: int, times: tuple[Floats, Floats], is_open: bool
    ) -> PairRule:
        """Take a spell for each key. Its pair is at risk only then if `is_open`, else only not."""
        known, item = np.unique(keys, return_inverse=True)
        spells = Presence(item + 1, *times, len(known) + 1)
        return cls(reason, DyadSet(known, n_types), spells if is_open else spells.gaps())

    @property
    def lists_all(self) -> bool:
        """Whether no other pair is ever at risk."""
        return 0 not in self.spells.actor[:1]

    def items(self, dyad: Ints, kind: Ints | None) -> Ints:
        """Return the number of each dyad in `spells`."""
        return self.pairs.places(dyad, kind) + 1

    def axis(self, time: Floats, tick: Ints | None) -> Any:
        """Choose what its spells are measured in."""
        return tick if self.on_ticks else time

    def dyads_during(self, first: float, last: float) -> Ints:
        """Return the keys of its dyads that have a spell at some time from `first` to `last`."""
        keys = self.pairs.keys[self.spells.during(first, last)[1:]]
        return DyadSet(keys, self.pairs.n_types).dyads()
