"""Exact repetition, subset repetition and interaction among receivers (Lerner and Lomi 2023).

An event has the senders A and the receivers J; an undirected one has only J. Sums are over the
earlier events m, with the weights w_m, and C is the binomial coefficient.

    exact_repetition    sum of w_m over the events with A_m = A and J_m = J
    subset_repetition   sum of w_m C(|A_m & A|, p) C(|J_m & J|, q)
    among_receivers     sum of w_m |A_m & J| C(|J_m & J|, q)

References
----------
Lerner, J. and Lomi, A. (2023). Relational hyperevent models for polyadic interaction networks.
Journal of the Royal Statistical Society (A) 186, 577-600.
"""

from dataclasses import dataclass, replace
from math import inf, log

import numpy as np
from scipy.special import comb

from remgof_r.arrays import Bools, Floats, Ints
from remgof_r.compiled import Array, kernel_input
from remgof_r.covariates.builtin import Derived, GraphMachine
from remgof_r.covariates.graph import LINK, NONE, empty_graph, grown, with_room
from remgof_r.covariates.rule import OUT, Rule
from remgof_r.covariates.set_kernels import (
    BITS,
    Lists,
    Orders,
    SetArrays,
    Tree,
    number_sets,
    sum_overlaps,
    sum_subsets,
)
from remgof_r.covariates.statistic import Follower
from remgof_r.errors import FormulaError
from remgof_r.events.actor_sets import ActorSets, Unit, run_sums, starts_of, unit_counts
from remgof_r.events.stream import (
    TWO_MODE,
    UNDIRECTED,
    History,
    HyperStream,
    weights_of,
)
from remgof_r.risk.lookup import distinct

_HALF_LIVES = 64  # after so many, an event has less than 1e-19 of its weight
_EVENT_SUBSETS = 64  # an event with more is too large for the tree
_QUERY_SUBSETS = 256  # and so is a query with more than these
_FEW_ACTORS = 512  # the tree can hold all pairs of so many
_SHORT_LIST = 32  # an actor with more events is busy
_MOST_LINKS = 2_000_000  # of the tree; later events go into lists
_FEWEST_EVENTS = 256  # after which the lists are made again
_MOST_QUERIES = 1 << (BITS - 1)  # that a tally can tell apart


@dataclass(frozen=True)
class SetStatistic(Derived):
    """A function of a whole hyperedge. `raw` has the options of its count."""

    @property
    def ends(self) -> frozenset[str]:
        """It reads no single actor."""
        return frozenset()

    def _hyperevents(self, history: History) -> HyperStream:
        """Return the events of a history, unless they are dyads or cannot convert a unit."""
        if not isinstance(history.events, HyperStream):
            raise FormulaError(
                f"{self.raw.name}() is a statistic of hyperevents, but these events are dyads. "
                "Read the log with group=, or use repetition(form='count')."
            )
        self.raw.refuse_units()
        return history.events


@dataclass(frozen=True)
class ExactRepetition(SetStatistic):
    """Unless it is `ordered`, the same actors in any roles are the same set."""

    ordered: bool

    def start(self, history: History) -> Follower:
        """Return a state that has seen no event, and that will be given these."""
        return _Exact(self, history, len(self._hyperevents(history).time))


@dataclass(frozen=True)
class SubsetRepetition(SetStatistic):
    """With `among`, the actors looked for among earlier senders are the receivers."""

    orders: Orders
    mean: bool
    among: bool
    same_sender: bool

    def start(self, history: History) -> Follower:
        """Return a state that has seen no event, and that will be given these."""
        events = self._hyperevents(history)
        name = self.raw.name
        p, q = self.orders
        if events.kind == UNDIRECTED and p:
            raise FormulaError(
                f"Undirected hyperevents have no sender, but this {name}() needs one. "
                "Use subset_repetition() with one number as its order."
            )
        if events.kind == TWO_MODE and self.same_sender:
            raise FormulaError(
                f"In {name}(), same_sender is for events with one sender. Give an order for the "
                f"senders and one for the receivers, as in order=(1, {q})."
            )
        if max(p, q) > 1 or self.among:
            return _Overlaps(self, history, events)
        return _SingleActors(self, history)

    def from_sums(self, sums: Floats, queries: HyperStream) -> Floats:
        """Divide by the number of each query's subsets, for a mean. Without any, the value is 0."""
        p, q = self.orders
        if self.among:  # one of the receivers, and q of the others
            subsets = (q + 1) * _n_subsets(queries, 0, q + 1)
        else:
            subsets = _n_subsets(queries, p, q)
        divisor = subsets if self.mean else 1
        return np.divide(sums, divisor, out=np.zeros(len(sums)), where=subsets > 0)


class _SetTable:
    """Gives a set the number of the first event that had it."""

    def __init__(self) -> None:
        self.count = 0  # of events
        self._slots = np.full(1, NONE, np.int32)
        self._start = np.zeros(1, np.int64)
        self._nodes = np.empty(0, np.int32)

    @property
    def sets(self) -> ActorSets:
        """The sets by their numbers."""
        return ActorSets(self._start[: self.count + 1], self._nodes)

    def add(self, sets: ActorSets) -> Ints:
        """Add the sets of the next events, and return their numbers."""
        first = self.count
        used = self._start[first]
        self._start = _appended(self._start, first + 1, used + sets.start[1:])
        self._nodes = _appended(self._nodes, used, sets.actor)
        self.count += len(sets)
        if 4 * self.count > len(self._slots):  # most queries are new sets, and need an empty slot
            self._slots = np.full(1 << (4 * self.count).bit_length(), NONE, np.int32)
            self.find(self.sets, 0)
        return self.find(sets, first)

    def find(self, sets: ActorSets, first: int = NONE) -> Ints:
        """Return the number of each set, or NONE. With `first`, enter them: see `number_sets`."""
        numbers = np.empty(len(sets), np.int32)
        number_sets(self._slots, self.sets.arrays, sets.arrays, first, numbers)
        return numbers


class _Exact:
    """Counts the events of the set with the number k as those of the dyad (0, k)."""

    def __init__(self, statistic: ExactRepetition, history: History, n_events: int) -> None:
        self._statistic = statistic
        self._history = history
        self._table = _SetTable()
        self._counts = GraphMachine(statistic.raw.rule, n_events, True, n_events)

    def advance(self, events: HyperStream, queries: HyperStream) -> Floats:
        events = self._statistic.raw.counted(events, self._history.types)
        added = self._table.add(self._sets(events))
        asked = self._table.find(self._sets(queries))  # no event has the dyad (0, NONE)
        return self._counts.advance(
            events.with_ends(np.zeros_like(added), added),
            queries.with_ends(np.zeros_like(asked), asked),
        )

    def _sets(self, stream: HyperStream) -> ActorSets:
        shift = self._history.n_actors if self._statistic.ordered else 0
        return stream.receivers.union(stream.senders, shift)


class _SingleActors:
    """The count of a subset with at most one actor in each role is a degree or a repetition."""

    def __init__(self, statistic: SubsetRepetition, history: History) -> None:
        self._statistic = statistic
        count = statistic.raw  # a receiver's in-degree
        self._unit: Unit = "receivers"
        if statistic.orders == (1, 0):
            count = replace(count, actor="sender", rule=count.rule._replace(first=OUT))
            self._unit = "senders"
        elif statistic.orders == (1, 1):
            count = replace(count, actor=None)
            self._unit = "pairs"
        self._counts = count.start(history._replace(directed=True))

    def advance(self, events: HyperStream, queries: HyperStream) -> Floats:
        values = self._counts.advance(events, queries.split(self._unit))
        sums = run_sums(values, unit_counts(queries.senders, queries.receivers, self._unit))
        return self._statistic.from_sums(sums, queries)


class _Overlaps:
    """Sums weight * C(shared senders, p) * C(shared receivers, q) over the earlier events.

    The tree takes the same time however long the log is, but a large set has too many subsets, and
    short lists are faster. So the tree takes the small events of busy actors, and answers small
    queries. Lists serve for the other events, and for large queries.
    """

    def __init__(self, statistic: SubsetRepetition, history: History, events: HyperStream) -> None:
        rule = statistic.raw.rule
        orders = statistic.orders
        reach = _HALF_LIVES * log(2) / rule.rate if rule.rate else inf
        self._statistic = statistic
        self._history = history
        self._event_subsets = _EVENT_SUBSETS
        self._query_subsets = _QUERY_SUBSETS
        if sum(orders) <= 2 and history.n_actors <= _FEW_ACTORS and rule.window == inf:
            # Among few actors, lists grow with the log. So no set is too large for the tree.
            self._event_subsets = history.n_actors**2
            self._query_subsets = history.n_actors**2
        self._tree = _SubsetTree(rule, history.n_actors, orders, reach, self._event_subsets)
        self._not_in_tree = _SetLists(rule, history.n_actors, orders, reach)
        self._all = _SetLists(rule, history.n_actors, orders, reach)
        # A simulation fills in the actors of its history later, so `advance` counts them again.
        self._events_so_far = np.zeros(2 * history.n_actors, np.int64)
        coming = self._nodes(events.take(self._rows(events, self._event_subsets)[0]))
        self._events_in_all = np.bincount(coming.actor, minlength=2 * history.n_actors)

    def advance(self, events: HyperStream, queries: HyperStream) -> Floats:
        statistic = self._statistic
        events = statistic.raw.counted(events, self._history.types)
        if statistic.among:
            queries = replace(queries, senders=queries.receivers)
        added, is_small_event = self._rows(events, self._event_subsets)
        asked, is_small_query = self._rows(queries, self._query_subsets)
        events = events.take(added)
        nodes = self._nodes(events)
        np.add.at(self._events_so_far, nodes.actor, 1)
        n_events = np.maximum(self._events_so_far[nodes.actor], self._events_in_all[nodes.actor])
        has_busy_actor = nodes.only(n_events > _SHORT_LIST).sizes > 0
        offered = np.flatnonzero(is_small_event & has_busy_actor)
        small = asked[is_small_query]
        sums = np.zeros(len(queries.time))
        n_taken = self._tree.advance(events.take(offered), queries, small, sums)
        others = np.delete(np.arange(len(added)), offered[:n_taken])
        self._not_in_tree.add(events.take(others), nodes[others])
        self._not_in_tree.answer(queries, small, sums)
        self._all.add(events, nodes)
        self._all.answer(queries, asked[~is_small_query], sums)
        return statistic.from_sums(sums, queries)

    def _rows(self, stream: HyperStream, most: int) -> tuple[Ints, Bools]:
        """Return the rows that have a subset, and whether each has at most so many."""
        subsets = _n_subsets(stream, *self._statistic.orders)
        rows = np.flatnonzero(subsets)
        return rows, subsets[rows] <= most

    def _nodes(self, events: HyperStream) -> ActorSets:
        """Return the actors in the roles that a subset has."""
        p, q = self._statistic.orders
        nodes = events.receivers if q else ActorSets.of_columns(len(events.time))
        return nodes.union(events.senders, self._history.n_actors) if p else nodes


class _SubsetTree:
    """Keeps a count for each subset of the events, in a tree of limited size."""

    def __init__(
        self, rule: Rule, n_actors: int, orders: Orders, reach: float, event_subsets: int
    ) -> None:
        self._rule = rule
        self._spare = sum(orders) * event_subsets  # the most links that one event needs
        path = np.empty((sum(orders), 2), np.int64)
        self._tree = Tree(empty_graph(n_actors, True), np.zeros(1, np.int64), path, orders, reach)

    def advance(self, events: HyperStream, queries: HyperStream, asked: Ints, out: Floats) -> int:
        """Write the sums for the rows `asked`. Return how many of the events had room."""
        added = _arrays(events)
        weights = weights_of(events)
        seen = 0
        while seen < len(weights) or len(asked):
            used = int(self._tree.used[0])
            if used > _MOST_LINKS:
                weights = weights[:seen]
            else:
                graph = with_room(self._tree.graph, self._rule, used, used + self._spare)
                self._tree = self._tree._replace(graph=graph)
            room = min(len(self._tree.graph.links) - self._spare, _MOST_LINKS)
            seen, done = sum_subsets(
                self._tree, self._rule, room, added, weights, seen, _arrays(queries), asked, out
            )
            asked = asked[done:]
        return seen


class _SetLists:
    """Lists for each actor the distinct earlier sets that hold it. A query reads its actors' lists.

    These lists are made again after a number of events, without the sets that are too old to count.
    """

    def __init__(self, rule: Rule, n_actors: int, orders: Orders, reach: float) -> None:
        self._rule = rule
        self._n_actors = n_actors
        self._orders = orders
        self._reach = reach
        self._table = _SetTable()
        self._links = np.empty(0, LINK)
        self._seen = 0  # how many of the links are in chains
        self._heads = np.empty(0, np.int32)
        self._live = np.empty(0, np.int32)

    def add(self, events: HyperStream, nodes: ActorSets) -> None:
        """Store the next events."""
        count = self._table.count
        links = np.empty(len(nodes), LINK)
        links["sender"] = self._table.add(nodes)
        links["time"] = events.time
        links["tick"] = events.tick
        links["weight"] = weights_of(events)
        self._links = _appended(self._links, count, links)
        self._heads = _appended(self._heads, count, np.full(len(nodes), NONE))

    def answer(self, queries: HyperStream, asked: Ints, out: Floats) -> None:
        """Add to `out` the sums for the rows `asked`."""
        if not (self._table.count and len(asked)):
            return
        largest = max(queries.senders.sizes.max(), queries.receivers.sizes.max())
        binomials = comb(np.arange(largest + 1), np.array(self._orders)[:, None])
        new_ticks = self._links["tick"][self._seen : self._table.count]
        n_earlier = self._seen + np.searchsorted(new_ticks, queries.tick[asked])
        first = 0
        while first < len(asked):
            # Making the lists takes a time in proportion to the live sets.
            most = n_earlier[first] + max(_FEWEST_EVENTS, len(self._live) // 8)
            end = min(int(np.searchsorted(n_earlier, most, "right")), first + _MOST_QUERIES)
            lists = self._lists(n_earlier[end - 1], queries.time[asked[first]])
            rows = asked[first:end]
            sum_overlaps(lists, self._rule, self._seen, _arrays(queries), rows, binomials, out)
            self._seen = len(lists.links)
            first = end

    def _lists(self, count: int, now: float) -> Lists:
        """List the sets of the first `count` events that can count from now on."""
        links = self._links[:count]
        age = now - links["time"][self._heads[self._live]]
        # The kernel decides about the sets that are near the limit.
        is_recent = age <= 1.001 * min(self._reach, self._rule.window) + 1e-12 * abs(now)
        self._live = distinct(np.append(self._live[is_recent], links["sender"][self._seen :]))
        sets = self._table.sets[self._live]
        return Lists(
            links=links,
            heads=self._heads,
            live=self._live,
            first=starts_of(np.bincount(sets.actor, minlength=2 * self._n_actors)),
            holders=sets.row[np.argsort(sets.actor, kind="stable")].astype(np.int32),
            tallies=np.zeros(len(sets), np.int64),
            touched=np.empty(len(sets) + 1, np.int32),
            orders=self._orders,
            reach=self._reach,
        )


def _arrays(stream: HyperStream) -> SetArrays:
    """Return the arrays that the kernels take."""
    time = kernel_input(stream.time)
    tick = kernel_input(stream.tick, np.int64)
    return SetArrays(*stream.senders.arrays, *stream.receivers.arrays, time, tick)


def _appended(array: Array, used: int, values: Array) -> Array:
    """Write values after the first `used` of an array, or of a larger copy."""
    array = grown(array, used, used + len(values))
    array[used : used + len(values)] = values
    return array


def _n_subsets(stream: HyperStream, p: int, q: int) -> Floats:
    """Count the subsets of p senders and q receivers in each row."""
    senders = stream.senders.sizes
    receivers = stream.receivers.sizes
    sizes = np.arange(max(senders.max(initial=0), receivers.max(initial=0)) + 1)
    return np.asarray(comb(sizes, p)[senders] * comb(sizes, q)[receivers])
