"""The loop that keeps a count for each subset of the earlier events.

A subset is a path in a tree: p senders and then q receivers, each in rising order. The tree is
stored as a `Graph`. The step from the link k to the actor a is its dyad (k + 1, a), and the first
step is (0, a). So a query gives up a path as soon as no earlier event had the actors so far.

Most steps of a control are not in the tree. A table of bits, which fits in the processor's cache,
shows that for most of them without a search (a Bloom filter with one hash function).
"""

from math import exp, inf
from typing import NamedTuple

import numpy as np

from remgof_r.arrays import Floats, Ints
from remgof_r.compiled import Array, helper, kernel
from remgof_r.covariates.statistics.chains import NONE, in_range, value_of
from remgof_r.covariates.statistics.graph import Graph, add_event, dyad_hash, last_event
from remgof_r.covariates.statistics.rule import Rule
from remgof_r.covariates.statistics.sets.kernels import Sets

_HASH_BITS = 21
FILTER_BYTES = 1 << (_HASH_BITS - 3)


class Tree(NamedTuple):
    """The subsets so far."""

    graph: Graph
    bits: Array  # FILTER_BYTES of uint8, in which each step has set its `_bit`
    used: Ints  # one number: how many links
    path: Ints  # work space: for each step, its parent and the place of its actor in the set
    orders: tuple[int, int]
    reach: float  # a subset counts only if its last event is at most so old


@helper
def _bit(tree: Tree, parent: int, actor: int) -> tuple[np.uint64, np.uint64]:
    """Return the byte and the mask of a step in `tree.bits`."""
    place = dyad_hash(tree.graph, parent, actor) >> np.uint64(64 - _HASH_BITS)
    return place >> np.uint64(3), np.uint64(1) << (place & np.uint64(7))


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
    byte, mask = _bit(tree, *step)
    tree.bits[byte] |= mask
    link = links[head]
    link.sender, link.receiver = step
    link.time, link.tick, link.weight = event
    add_event(tree.graph, head, rule)
    return head


@helper
def _visit(tree: Tree, rule: Rule, sets: Sets, row: int, add: bool, weight: float) -> float:
    """Add the weight to each subset of a row, or else return the sum of their counts."""
    links = tree.graph.links
    p, q = tree.orders
    now = sets.time[row]
    level = 0
    parent = 0
    total = 0.0
    place = sets.sender_start[row] if p else sets.receiver_start[row]
    while True:
        is_last = level == p + q - 1
        if level < p:  # the later steps need actors too
            actors = sets.sender
            end = sets.sender_start[row + 1] - (p - 1 - level)
        else:
            actors = sets.receiver
            end = sets.receiver_start[row + 1] - (p + q - 1 - level)
        head = NONE
        while place < end and head == NONE:
            if add:
                event = now, sets.tick[row], weight
                head = _add_step(tree, rule, (parent, actors[place]), is_last, event)
            else:
                byte, mask = _bit(tree, parent, actors[place])
                if tree.bits[byte] & mask:
                    head = last_event(tree.graph, parent, actors[place])
                if (
                    not in_range(links, head, now, NONE, rule)
                    or now - links[head].time > tree.reach
                ):
                    head = NONE
                elif is_last:
                    total += value_of(links, head, now, now, NONE, rule)
            place += 1
            head = NONE if is_last else head
        if head != NONE:
            tree.path[level, 0] = parent
            tree.path[level, 1] = place
            level = level + 1
            parent = head + 1
            place = sets.receiver_start[row] if level == p else place
        elif level:
            level -= 1
            parent = tree.path[level, 0]
            place = tree.path[level, 1]
        else:
            return total


@kernel
def sum_subsets(
    tree: Tree,
    rule: Rule,
    room: int,
    events: Sets,
    weights: Floats,
    added: Ints,
    queries: Sets,
    asked: Ints,
    out: Floats,
) -> tuple[int, int]:
    """Add the events in the rows `added`, and answer the queries in the rows `asked`.

    Stop before an event if more than `room` links are used. Return how many of each are done.
    """
    seen = 0
    for done in range(len(asked) + 1):
        while seen < len(added) and (
            done == len(asked) or events.tick[added[seen]] < queries.tick[asked[done]]
        ):
            if tree.used[0] > room:
                return seen, done
            _visit(tree, rule, events, added[seen], True, weights[added[seen]])
            seen += 1
        if done < len(asked):
            out[asked[done]] = _visit(tree, rule, queries, asked[done], False, 0.0)
    return seen, len(asked)
