"""The state of the statistics of sets. No subset is ever listed."""

from math import inf, log

import numpy as np
from scipy.special import comb

from remgof_r.arrays import Floats, Ints
from remgof_r.compiled import kernel_input
from remgof_r.covariates.statistics.chains import LINK, NONE
from remgof_r.covariates.statistics.machine import grown
from remgof_r.covariates.statistics.rule import Rule
from remgof_r.covariates.statistics.sets.kernels import (
    BITS,
    Past,
    Queries,
    number_sets,
    sum_overlaps,
)
from remgof_r.events.actor_sets import ActorSets, starts_of
from remgof_r.events.stream import HyperStream
from remgof_r.risk.candidates import part_of
from remgof_r.risk.lookup import distinct

HALF_LIVES = 64  # after so many, an event has less than 1e-19 of its weight
_FEWEST_EVENTS = 256  # between two lists of the live sets
_MOST_QUERIES = 1 << (BITS - 1)


class SetTable:
    """Gives each distinct set a number, in the order in which they are added."""

    def __init__(self) -> None:
        self.count, self._slots = 0, np.full(1, NONE, np.int32)
        self._start, self._nodes = np.zeros(1, np.int64), np.empty(0, np.int32)

    @property
    def sets(self) -> ActorSets:
        """The sets by their numbers."""
        return ActorSets(self._start[: self.count + 1], self._nodes)

    def add(self, sets: ActorSets) -> Ints:
        """Return the number of each set, and give new ones the next numbers."""
        most, used = self.count + len(sets), int(self._start[self.count])
        self._start = grown(self._start, self.count + 1, most + 1)
        self._nodes = grown(self._nodes, used, used + len(sets.actor))
        if 2 * most > len(self._slots):
            known = ActorSets(self._start[: self.count + 1].copy(), self._nodes[:used].copy())
            self.count, self._slots = 0, np.full(1 << (2 * most).bit_length(), NONE, np.int32)
            self._numbers(known, add=True)
        return self._numbers(sets, add=True)

    def find(self, sets: ActorSets) -> Ints:
        """Return the number of each set, or -1."""
        return self._numbers(sets, add=False)

    def _numbers(self, sets: ActorSets, *, add: bool) -> Ints:
        out, table = np.empty(len(sets), np.int32), (self._slots, self._start, self._nodes)
        self.count = number_sets(*table, self.count, _arrays(sets), add, out)
        return out


class Overlaps:
    """Sums weight * C(shared senders, p) * C(shared receivers, q) over the earlier events.

    A query reads the lists of its actors: the distinct earlier sets that hold each. These lists are
    made again after a number of events, without the sets that are too old to count.
    """

    def __init__(self, rule: Rule, n_actors: int, orders: tuple[int, int]) -> None:
        self._rule, self._n, self._orders = rule, n_actors, orders
        self._reach = HALF_LIVES * log(2) / rule.rate if rule.rate else inf
        self._table, self._count, self._seen = SetTable(), 0, 0  # `_seen` events are in chains
        self._links, self._set_of = np.empty(0, LINK), np.empty(0, np.int32)
        self._heads, self._live = np.empty(0, np.int32), np.empty(0, np.int32)

    def advance(self, events: HyperStream, queries: HyperStream) -> Floats:
        """See `Machine`."""
        self._add(events)
        largest = max(x.sizes.max(initial=0) for x in (queries.senders, queries.receivers))
        binomials = comb(np.arange(largest + 1), np.array(self._orders)[:, None])
        first, ticks = self._seen, self._links["tick"][self._seen : self._count].copy()
        out, done = np.empty(len(queries.time)), 0
        while done < len(out):
            limit = self._seen - first + max(_FEWEST_EVENTS, len(self._live) // 8)
            last = (
                queries.tick[-1] if limit >= len(ticks) else max(ticks[limit], queries.tick[done])
            )
            end = min(int(np.searchsorted(queries.tick, last, "right")), done + _MOST_QUERIES)
            some = part_of(queries, slice(done, end))
            count = first + int(np.searchsorted(ticks, some.tick[-1]))
            times = kernel_input(some.time), kernel_input(some.tick, np.int64)
            given = Queries(*_arrays(some.senders), *_arrays(some.receivers), *times)
            past, rule = self._past(count, float(some.time[0])), self._rule
            sum_overlaps(
                past, rule, self._reach, self._seen, given, self._orders, binomials, out[done:end]
            )
            self._seen, done = count, end
        return out

    def _add(self, events: HyperStream) -> None:
        p, q = self._orders
        large = (events.senders.sizes >= p) & (events.receivers.sizes >= q)
        events = part_of(events, np.flatnonzero(large))
        nobody = ActorSets.of_columns(len(events.time))
        sets = (events.receivers if q else nobody).beside(events.senders if p else nobody, self._n)
        known, seen, count = self._table.count, self._count, self._count + len(sets)
        self._links, self._set_of = (grown(x, seen, count) for x in (self._links, self._set_of))
        new, self._set_of[seen:count] = self._links[seen:count], self._table.add(sets)
        new["time"], new["tick"] = events.time, events.tick
        new["weight"] = 1.0 if events.weight is None else events.weight
        self._heads = grown(self._heads, known, self._table.count)
        self._heads[known : self._table.count], self._count = NONE, count

    def _past(self, count: int, now: float) -> Past:
        """List the sets that can count from now on, with the first `count` events."""
        age = now - self._links["time"][self._heads[self._live]]
        recent = age <= 1.001 * min(self._reach, self._rule.window) + 1e-12 * abs(now)
        live = distinct(np.concatenate([self._live[recent], self._set_of[self._seen : count]]))
        self._live, sets = live, self._table.sets[live]
        first = starts_of(np.bincount(sets.actor, minlength=2 * self._n))
        holders = sets.row[np.argsort(sets.actor, kind="stable")].astype(np.int32)
        tallies, touched = np.zeros(len(live), np.int64), np.empty(len(live) + 1, np.int32)
        links = self._links[:count]
        return Past(links, self._set_of, self._heads, live, first, holders, tallies, touched)


def _arrays(sets: ActorSets) -> tuple[Ints, Ints]:
    return kernel_input(sets.start, np.int64), kernel_input(sets.actor, np.int32)
