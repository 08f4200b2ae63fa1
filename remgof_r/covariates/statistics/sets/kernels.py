"""The loops that number distinct sets, and that count the overlaps of a set with earlier ones.

A set is a sorted run of *nodes*: a receiver or participant a is the node a, and a sender is n + a.
"""

from typing import NamedTuple

import numpy as np

from remgof_r.arrays import Floats, Ints
from remgof_r.compiled import HASH_MULTIPLIER, Array, helper, kernel
from remgof_r.covariates.statistics.chains import NONE, attach, value_of
from remgof_r.covariates.statistics.rule import Rule

BITS = 21  # of each count in a tally; the number of the query stands above them
_MASK = (1 << BITS) - 1


class Past(NamedTuple):
    """The events so far, with each distinct set once. Its events form a chain."""

    links: Array
    set_of: Ints  # of each event
    heads: Ints  # of each set
    live: Ints  # the sets that can still count
    first: Ints  # node v is in the sets live[holders[first[v]:first[v + 1]]]
    holders: Ints
    tallies: Ints  # of each live set: how many senders and receivers of the query it holds
    touched: Ints


class Sets(NamedTuple):
    """Events or queries in time order. A query's senders are looked for among earlier senders."""

    sender_start: Ints
    sender: Ints
    receiver_start: Ints
    receiver: Ints
    time: Floats
    tick: Ints


@kernel
def number_sets(
    slots: Ints,
    start: Ints,
    nodes: Ints,
    count: int,
    given: tuple[Ints, Ints],
    add: bool,
    out: Ints,
) -> int:
    """Find each given set among the first `count`, or else add it or write NONE. Return `count`."""
    given_start, given_nodes = given
    for i in range(len(out)):
        key = np.uint64(given_start[i + 1] - given_start[i])
        for k in range(np.uint64(given_start[i]), np.uint64(given_start[i + 1])):
            key = (key + np.uint64(given_nodes[k])) * HASH_MULTIPLIER
            key ^= key >> np.uint64(29)
        out[i] = key & np.uint64(len(slots) - 1)
    for i in range(0 if add else len(out)):  # in a loop of its own, many slots load at once
        out[i] = NONE if slots[np.uint64(out[i])] == NONE else out[i]
    for i in range(len(out)):
        if out[i] == NONE:
            continue
        slot = np.int64(out[i])
        first = given_start[i]
        size = given_start[i + 1] - given_start[i]
        while slots[slot] != NONE:
            own = start[slots[slot]]
            j = 0
            if start[slots[slot] + 1] - own == size:
                while j < size and nodes[own + j] == given_nodes[first + j]:
                    j += 1
                if j == size:
                    break
            slot = (slot + 1) & (len(slots) - 1)
        if add and slots[slot] == NONE:
            for j in range(size):
                nodes[start[count] + j] = given_nodes[first + j]
            start[count + 1] = start[count] + size
            slots[slot] = count
            count += 1
        out[i] = slots[slot]
    return count


@helper
def _tally(past: Past, node: int, base: int, shift: int, enough: int, found: int) -> int:
    """Count a node in the sets that hold it, and list those whose count reaches `enough`."""
    tallies = past.tallies
    holders = past.holders
    step = 1 << shift
    for entry in range(np.uint64(past.first[node]), np.uint64(past.first[node + 1])):
        holder = np.uint64(holders[entry])
        tally = max(tallies[holder], base) + step
        tallies[holder] = tally
        past.touched[np.uint64(found)] = holder
        found += (tally >> shift) & _MASK == enough
    return found


@kernel
def sum_overlaps(
    past: Past,
    rule: Rule,
    reach: float,
    seen: int,
    queries: Sets,
    asked: Ints,
    orders: tuple[int, int],
    binomials: Floats,
    out: Floats,
) -> None:
    """Add weight * C(shared senders, p) * C(shared receivers, q) of each earlier event to `out`.

    Only the rows `asked` are answered. The events from `seen` on are added as their ticks are
    passed. `binomials` has C(i, p) in its first row and C(i, q) in its second. A set counts only if
    its last event is within `reach`.
    """
    links = past.links
    p, q = orders
    n = (len(past.first) - 1) // 2
    for number, i in enumerate(asked):
        while seen < len(links) and links[seen].tick < queries.tick[i]:
            attach(links, seen, past.heads[past.set_of[seen]], rule)
            past.heads[past.set_of[seen]] = seen
            seen += 1
        senders = queries.sender_start[i + 1] - queries.sender_start[i]
        receivers = queries.receiver_start[i + 1] - queries.receiver_start[i]
        base = (number + 1) << (2 * BITS)
        found = 0
        total = 0.0
        now = queries.time[i]
        for j in range(senders if p else 0):
            node = n + queries.sender[queries.sender_start[i] + j]
            found = _tally(past, node, base, BITS, -1 if q else p, found)
        for j in range(receivers if q else 0):
            node = queries.receiver[queries.receiver_start[i] + j]
            found = _tally(past, node, base, 0, q, found)
        for j in range(found):
            tally = past.tallies[past.touched[j]]
            head = past.heads[past.live[past.touched[j]]]
            times = binomials[0, (tally >> BITS) & _MASK] * binomials[1, tally & _MASK]
            if times and head != NONE and now - links[head].time <= reach:
                total += times * value_of(links, head, now, now, NONE, rule)
        out[i] += total
