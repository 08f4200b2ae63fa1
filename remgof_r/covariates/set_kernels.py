"""The loops that number distinct sets, and that count the overlaps of a set with earlier ones.

In the table of sets and in the lists, a set is a sorted run of *nodes*: a receiver or participant a
is the node a, and a sender is n + a.

In the tree, a subset is a path: p senders and then q receivers, each in rising order. The tree is
stored as a `Graph`. The step from the link k to the actor a is its dyad (k + 1, a), and the first
step is (0, a). So a query gives up a path as soon as no earlier event had the actors so far.
"""

from math import exp, inf
from typing import NamedTuple

import numpy as np

from remgof_r.arrays import Floats, Ints
from remgof_r.compiled import Array, helper, kernel
from remgof_r.covariates.graph import NONE, Graph, add_event, attach, in_range, last_event, value_of
from remgof_r.covariates.rule import Rule
from remgof_r.risk.lookup import hash_of

BITS = 21  # of each count in a tally; the number of the query stands above them
_MASK = (1 << BITS) - 1

Runs = tuple[Ints, Ints]  # start and nodes: set i is nodes[start[i]:start[i + 1]]
Orders = tuple[int, int]  # the numbers p of senders and q of receivers in a subset


class SetArrays(NamedTuple):
    """Events or queries in time order. A query's senders are looked for among earlier senders."""

    sender_start: Ints
    sender: Ints
    receiver_start: Ints
    receiver: Ints
    time: Floats
    tick: Ints


class Lists(NamedTuple):
    """The earlier sets that hold each node. The events of one set form a chain."""

    links: Array  # one for each event, with the number of its set as the sender
    heads: Ints  # of each set
    live: Ints  # the sets that can still count
    first: Ints  # node v is in the sets live[holders[first[v]:first[v + 1]]]
    holders: Ints
    tallies: Ints  # of each live set: how many senders and receivers of the query it holds
    touched: Ints  # work space: the live sets that hold enough of them
    orders: Orders
    reach: float  # a set counts only if its last event is at most so old


class Tree(NamedTuple):
    """A count for each subset of the events so far."""

    graph: Graph
    used: Ints  # one number: how many links
    path: Ints  # work space: for each step, its parent and the place of its actor in the set
    orders: Orders
    reach: float  # a subset counts only if its last event is at most so old


@kernel
def number_sets(slots: Ints, known: Runs, given: Runs, first: int, out: Ints) -> None:
    """Write the number of each given set in the hash table of the known ones, or NONE.

    Unless `first` is NONE, the given sets are the known ones from that number on. Each is then
    entered, except where an earlier set is the same.
    """
    start, nodes = given
    known_start, known_nodes = known
    for row in range(len(out)):
        wanted = nodes[start[row] : start[row + 1]]
        slot = np.int64(hash_of(wanted)) & (len(slots) - 1)
        while slots[slot] != NONE:
            other = known_nodes[known_start[slots[slot]] : known_start[slots[slot] + 1]]
            is_same = len(other) == len(wanted)
            for i in range(min(len(other), len(wanted))):
                is_same &= other[i] == wanted[i]
            if is_same:
                break
            slot = (slot + 1) & (len(slots) - 1)
        if slots[slot] == NONE and first != NONE:
            slots[slot] = first + row
        out[row] = slots[slot]


@helper
def _tally(lists: Lists, node: int, base: int, shift: int, enough: int, n_touched: int) -> int:
    """Count a node in the sets that hold it, and list those whose count reaches `enough`.

    A tally below `base` is from an earlier query. Return how many sets are listed.
    """
    tallies = lists.tallies
    for entry in range(np.uint64(lists.first[node]), np.uint64(lists.first[node + 1])):
        holder = np.uint64(lists.holders[entry])
        tally = max(tallies[holder], base) + (1 << shift)
        tallies[holder] = tally
        # The next set overwrites one that is not counted. A branch would often be mispredicted.
        lists.touched[np.uint64(n_touched)] = holder
        n_touched += (tally >> shift) & _MASK == enough
    return n_touched


@kernel
def sum_overlaps(
    lists: Lists,
    rule: Rule,
    seen: int,
    queries: SetArrays,
    asked: Ints,
    binomials: Floats,
    out: Floats,
) -> None:
    """Add weight * C(shared senders, p) * C(shared receivers, q) of each earlier event to `out`.

    Only the rows `asked` are answered. The events from `seen` on are added as their ticks are
    passed. `binomials` has C(i, p) in its first row and C(i, q) in its second.
    """
    links = lists.links
    p, q = lists.orders
    n_actors = len(lists.first) // 2
    for number, row in enumerate(asked):
        while seen < len(links) and links[seen].tick < queries.tick[row]:
            attach(links, seen, lists.heads[links[seen].sender], rule)
            lists.heads[links[seen].sender] = seen
            seen += 1
        base = (number + 1) << (2 * BITS)
        n_touched = 0
        if p:
            enough = NONE if q else p  # with receivers, those decide which sets are listed
            for actor in queries.sender[queries.sender_start[row] : queries.sender_start[row + 1]]:
                n_touched = _tally(lists, n_actors + actor, base, BITS, enough, n_touched)
        if q:
            start = queries.receiver_start
            for actor in queries.receiver[start[row] : start[row + 1]]:
                n_touched = _tally(lists, actor, base, 0, q, n_touched)
        now = queries.time[row]
        for holder in lists.touched[:n_touched]:
            tally = lists.tallies[holder]
            head = lists.heads[lists.live[holder]]
            subsets = binomials[0, (tally >> BITS) & _MASK] * binomials[1, tally & _MASK]
            if subsets and head != NONE and now - links[head].time <= lists.reach:
                out[row] += subsets * value_of(links, head, now, now, NONE, rule)


@helper
def _add_step(
    tree: Tree, rule: Rule, step: tuple[int, int], is_last: bool, event: tuple[float, int, float]
) -> int:
    """Record an event in the link of a step. Only a window needs a new link for each event."""
    links = tree.graph.links
    head = last_event(tree.graph, *step)
    time, tick, weight = event
    if head != NONE and not (is_last and rule.window < inf):
        link = links[head]
        link.total = weight + link.total * exp(-rule.rate * (time - link.time))
        link.time = time
        link.tick = tick
        return head
    head = int(tree.used[0])
    tree.used[0] += 1
    link = links[head]
    link.sender, link.receiver = step
    link.time, link.tick, link.weight = event
    add_event(tree.graph, head, rule)
    return head


@helper
def _visit(tree: Tree, rule: Rule, sets: SetArrays, row: int, add: bool, weight: float) -> float:
    """Add the weight to each subset of a row, or else return the sum of their counts."""
    links = tree.graph.links
    p, q = tree.orders
    senders = sets.sender[sets.sender_start[row] : sets.sender_start[row + 1]]
    receivers = sets.receiver[sets.receiver_start[row] : sets.receiver_start[row + 1]]
    now = sets.time[row]
    total = 0.0
    level = 0
    parent = 0
    place = 0
    while True:
        actors = senders if level < p else receivers
        missing = (p if level < p else p + q) - level  # actors that the subset needs in this role
        if place + missing > len(actors):  # go back up a step
            if not level:
                return total
            level -= 1
            parent = tree.path[level, 0]
            place = tree.path[level, 1]
            continue
        step = (parent, actors[place])
        place += 1
        is_last = level == p + q - 1
        if add:
            head = _add_step(tree, rule, step, is_last, (now, sets.tick[row], weight))
        else:
            head = last_event(tree.graph, *step)
            if not in_range(links, head, now, NONE, rule) or now - links[head].time > tree.reach:
                continue
            if is_last:
                total += value_of(links, head, now, now, NONE, rule)
        if not is_last:  # go down a step
            tree.path[level, 0] = parent
            tree.path[level, 1] = place
            level += 1
            parent = head + 1
            if level == p:  # from the senders to the receivers
                place = 0


@kernel
def sum_subsets(
    tree: Tree,
    rule: Rule,
    room: int,
    events: SetArrays,
    weights: Floats,
    seen: int,
    queries: SetArrays,
    asked: Ints,
    out: Floats,
) -> tuple[int, int]:
    """Add the events from `seen` to the last weight, and answer the queries in the rows `asked`.

    Stop before an event if more than `room` links are used. Return how many of each are done.
    """
    done = 0
    while True:
        is_answered = done == len(asked)
        if seen < len(weights) and (is_answered or events.tick[seen] < queries.tick[asked[done]]):
            if tree.used[0] > room:
                return seen, done
            _visit(tree, rule, events, seen, True, weights[seen])
            seen += 1
        elif is_answered:
            return seen, done
        else:
            out[asked[done]] = _visit(tree, rule, queries, asked[done], False, 0.0)
            done += 1
