"""The state of the statistics of sets."""

from math import inf, log

import numpy as np
from scipy.special import comb

from remgof_r.arrays import Bools, Floats, Ints
from remgof_r.compiled import kernel_input
from remgof_r.covariates.statistics.chains import LINK, NONE
from remgof_r.covariates.statistics.graph import rehash
from remgof_r.covariates.statistics.machine import empty_graph, grown
from remgof_r.covariates.statistics.rule import Rule
from remgof_r.covariates.statistics.sets.kernels import BITS, Past, Sets, number_sets, sum_overlaps
from remgof_r.covariates.statistics.sets.tree import FILTER_BYTES, Tree, sum_subsets
from remgof_r.events.actor_sets import ActorSets, starts_of
from remgof_r.events.stream import History, HyperStream, weights_of
from remgof_r.risk.lookup import distinct

HALF_LIVES = 64  # after so many, an event has less than 1e-19 of its weight
_FEWEST_EVENTS = 256  # between two lists of the live sets
_MOST_QUERIES = 1 << (BITS - 1)
# a set with more is too large for the counts
_EVENT_SUBSETS = 64
_QUERY_SUBSETS = 256
_SHORT_LIST = 32  # an actor with more events is busy
_MOST_LINKS = 2_000_000  # of the counts; later events go into lists


class SetTable:
    """Gives each distinct set a number, in the order in which they are added."""

    def __init__(self) -> None:
        self.count = 0
        self._slots = np.full(1, NONE, np.int32)
        self._start = np.zeros(1, np.int64)
        self._nodes = np.empty(0, np.int32)

    @property
    def sets(self) -> ActorSets:
        """The sets by their numbers."""
        return ActorSets(self._start[: self.count + 1], self._nodes)

    def add(self, sets: ActorSets) -> Ints:
        """Return the number of each set, and give new ones the next numbers."""
        most = self.count + len(sets)
        used = int(self._start[self.count])
        self._start = grown(self._start, self.count + 1, most + 1)
        self._nodes = grown(self._nodes, used, used + len(sets.actor))
        if 8 * most > len(self._slots):  # most queries are new sets, which stop at an empty slot
            known = ActorSets(self._start[: self.count + 1].copy(), self._nodes[:used].copy())
            self.count = 0
            self._slots = np.full(1 << (8 * most).bit_length(), NONE, np.int32)
            self._numbers(known, add=True)
        return self._numbers(sets, add=True)

    def find(self, sets: ActorSets) -> Ints:
        """Return the number of each set, or -1."""
        return self._numbers(sets, add=False)

    def _numbers(self, sets: ActorSets, *, add: bool) -> Ints:
        out = np.empty(len(sets), np.int32)
        table = (self._slots, self._start, self._nodes)
        self.count = number_sets(*table, self.count, sets.arrays, add, out)
        return out


class Overlaps:
    """Sums weight * C(shared senders, p) * C(shared receivers, q) over the earlier events.

    Counts of subsets take the same time however long the log is, but a large set has too many
    subsets, and short lists are faster. So the counts take the small events of busy actors, and
    answer small queries. Lists serve for the other events, and for large queries.
    """

    def __init__(self, rule: Rule, history: History, orders: tuple[int, int]) -> None:
        events = history.events
        n_actors = history.n_actors
        assert isinstance(events, HyperStream)
        self._orders = orders
        self._counts = SubsetCounts(rule, n_actors, orders)
        self._uncounted, self._all = (SetLists(rule, n_actors, orders) for _ in range(2))
        # of each node
        self._n = n_actors
        self._events_of = np.zeros(2 * n_actors, np.int64)
        # A simulation chooses its actors later, so `advance` counts them again.
        coming = _nodes(events.take(self._rows(events, _EVENT_SUBSETS)[0]), orders, n_actors)
        self._will_be_busy = np.bincount(coming.actor, minlength=2 * n_actors) > _SHORT_LIST

    def advance(self, events: HyperStream, queries: HyperStream) -> Floats:
        """See `Machine`."""
        added, is_small = self._rows(events, _EVENT_SUBSETS)
        asked, is_short = self._rows(queries, _QUERY_SUBSETS)
        nodes = _nodes(events.take(added), self._orders, self._n)
        np.add.at(self._events_of, nodes.actor, 1)
        of_busy = self._will_be_busy[nodes.actor] | (self._events_of[nodes.actor] > _SHORT_LIST)
        is_busy = nodes.only(of_busy).sizes > 0
        offered = np.flatnonzero(is_small & is_busy)
        short = asked[is_short]
        out = np.zeros(len(queries.time))
        counted = offered[: self._counts.advance(events, added[offered], queries, short, out)]
        self._uncounted.advance(events, np.delete(added, counted), queries, short, out)
        self._all.advance(events, added, queries, asked[~is_short], out)
        return out

    def _rows(self, stream: HyperStream, most: int) -> tuple[Ints, Bools]:
        """Return the rows that have a subset, and whether each has at most so many."""
        p, q = self._orders
        senders = stream.senders.sizes
        receivers = stream.receivers.sizes
        rows = np.flatnonzero((senders >= p) & (receivers >= q))
        return rows, _binomials(senders[rows], p) * _binomials(receivers[rows], q) <= most


class SubsetCounts:
    """Keeps a count for each subset of the events, in a tree of limited size."""

    def __init__(self, rule: Rule, n_actors: int, orders: tuple[int, int]) -> None:
        # the links of one event
        self._rule = rule
        self._spare = sum(orders) * _EVENT_SUBSETS
        used = np.zeros(1, np.int64)
        path = np.empty((sum(orders), 2), np.int64)
        graph = empty_graph(n_actors, directed=True)
        bits = np.zeros(FILTER_BYTES, np.uint8)
        self._tree = Tree(graph, bits, used, path, orders, reach_of(rule))

    def advance(
        self, events: HyperStream, added: Ints, queries: HyperStream, asked: Ints, out: Floats
    ) -> int:
        """Write the sums for the rows `asked`. Return how many of the events `added` had room."""
        if not (len(added) or self._tree.used[0]):
            return 0
        new = (as_sets(events), weights_of(events))
        given = as_sets(queries)
        seen = 0
        done = 0
        while seen < len(added) or done < len(asked):
            if self._tree.used[0] > _MOST_LINKS:
                added = added[:seen]
            elif self._tree.used[0] + self._spare > len(self._tree.graph.links):
                self._grow()
            room = min(len(self._tree.graph.links) - self._spare, _MOST_LINKS)
            more = sum_subsets(
                self._tree, self._rule, room, *new, added[seen:], given, asked[done:], out
            )
            seen = seen + more[0]
            done = done + more[1]
        return seen

    def _grow(self) -> None:
        graph = self._tree.graph
        used = int(self._tree.used[0])
        links = grown(graph.links, used, used + self._spare)
        heads = np.full(1 << (2 * len(links)).bit_length(), NONE, np.int32)
        self._tree = self._tree._replace(graph=graph._replace(links=links, heads=heads))
        rehash(self._tree.graph, used)


class SetLists:
    """Lists for each actor the distinct earlier sets that hold it. A query reads its actors' lists.

    These lists are made again after a number of events, without the sets that are too old to count.
    """

    def __init__(self, rule: Rule, n_actors: int, orders: tuple[int, int]) -> None:
        self._rule = rule
        self._n = n_actors
        self._orders = orders
        self._reach = reach_of(rule)
        # `_seen` events are in chains
        self._table = SetTable()
        self._count = 0
        self._seen = 0
        self._links = np.empty(0, LINK)
        self._set_of = np.empty(0, np.int32)
        self._heads = np.empty(0, np.int32)
        self._live = np.empty(0, np.int32)

    def advance(
        self, events: HyperStream, added: Ints, queries: HyperStream, asked: Ints, out: Floats
    ) -> None:
        """Take the events in the rows `added`. Add to `out` the sums for the rows `asked`."""
        if len(added):
            self._add(events.take(added))
        if not (self._count and len(asked)):
            return
        largest = max(x.sizes.max() for x in (queries.senders, queries.receivers))
        table = comb(np.arange(largest + 1), np.array(self._orders)[:, None])
        first = self._seen
        ticks = self._links["tick"][self._seen : self._count].copy()
        given = as_sets(queries)
        when = queries.tick[asked]
        done = 0
        while done < len(asked):
            limit = self._seen - first + max(_FEWEST_EVENTS, len(self._live) // 8)
            last = when[-1] if limit >= len(ticks) else max(ticks[limit], when[done])
            end = min(int(np.searchsorted(when, last, "right")), done + _MOST_QUERIES)
            count = first + int(np.searchsorted(ticks, when[end - 1]))
            some = asked[done:end]
            past = self._past(count, float(queries.time[some[0]]))
            rule = self._rule
            sum_overlaps(past, rule, self._reach, self._seen, given, some, self._orders, table, out)
            self._seen = count
            done = end

    def _add(self, events: HyperStream) -> None:
        sets = _nodes(events, self._orders, self._n)
        known = self._table.count
        seen = self._count
        count = self._count + len(sets)
        self._links, self._set_of = (grown(x, seen, count) for x in (self._links, self._set_of))
        new = self._links[seen:count]
        self._set_of[seen:count] = self._table.add(sets)
        new["time"] = events.time
        new["tick"] = events.tick
        new["weight"] = 1.0 if events.weight is None else events.weight
        self._heads = grown(self._heads, known, self._table.count)
        self._heads[known : self._table.count] = NONE
        self._count = count

    def _past(self, count: int, now: float) -> Past:
        """List the sets that can count from now on, with the first `count` events."""
        age = now - self._links["time"][self._heads[self._live]]
        recent = age <= 1.001 * min(self._reach, self._rule.window) + 1e-12 * abs(now)
        live = distinct(np.concatenate([self._live[recent], self._set_of[self._seen : count]]))
        self._live, sets = live, self._table.sets[live]
        first = starts_of(np.bincount(sets.actor, minlength=2 * self._n))
        holders = sets.row[np.argsort(sets.actor, kind="stable")].astype(np.int32)
        tallies = np.zeros(len(live), np.int64)
        touched = np.empty(len(live) + 1, np.int32)
        links = self._links[:count]
        return Past(links, self._set_of, self._heads, live, first, holders, tallies, touched)


def _nodes(events: HyperStream, orders: tuple[int, int], n_actors: int) -> ActorSets:
    """Return the actors in the roles that a subset has."""
    p, q = orders
    nobody = ActorSets.of_columns(len(events.time))
    return (events.receivers if q else nobody).beside(events.senders if p else nobody, n_actors)


def as_sets(stream: HyperStream) -> Sets:
    """Return the arrays that the kernels take."""
    times = kernel_input(stream.time), kernel_input(stream.tick, np.int64)
    return Sets(*stream.senders.arrays, *stream.receivers.arrays, *times)


def reach_of(rule: Rule) -> float:
    """Return the age from which an event may be left out."""
    return HALF_LIVES * log(2) / rule.rate if rule.rate else inf


def _binomials(sizes: Ints, order: int) -> Floats:
    """Count the subsets of one order in sets of these sizes."""
    return np.asarray(comb(np.arange(sizes.max(initial=0) + 1), order)[sizes])
