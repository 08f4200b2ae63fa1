"""The loop that counts subsets of hyperevents among few actors.

A subset of one or two actors has a cell in a matrix. For larger ones, the distinct earlier sets are
kept in *blocks* of 64. A block has one word of 64 bits for each actor, which says which of its sets
hold that actor. So a few operations on words find the sets that share enough actors with a query.

Indices are unsigned where speed matters, because Numba tests a signed one for a negative value.
"""

from typing import NamedTuple

import numpy as np

from remgof_r.arrays import Floats, Ints
from remgof_r.compiled import Array, helper, kernel
from remgof_r.covariates.statistics.chains import NONE
from remgof_r.covariates.statistics.dense_sums import (
    StoredSums,
    end_of_instant,
    scale_at,
    stored_weight,
)
from remgof_r.covariates.statistics.sets.kernels import Sets

WORD = 64
_ONE = np.uint64(1)
Orders = tuple[int, int]  # p senders and q receivers


class Blocks(NamedTuple):
    """With p = 1, each sender owns the blocks of its own events. With p = 0, actor 0 owns all.

    The count of the set in a block's place is in that row and column of a `StoredSums`.
    """

    words: Array  # uint64, for each block and actor
    sizes: Ints  # for each block and place in it: the size of the set, or 0
    last: Floats  # likewise: the time of its last event
    previous: Ints  # of each block: the owner's block before it, or NONE
    heads: Ints  # of each owner: its newest block, or NONE
    used: Ints  # one number: how many blocks
    binomials: Floats  # C(i, q)
    reach: float  # the place of a set that is older than this can be used again


@helper
def _span(start: Ints, row: int) -> tuple[np.uint64, np.uint64]:
    return np.uint64(start[np.uint64(row)]), np.uint64(start[np.uint64(row) + _ONE])


@helper
def _visit_cells(
    values: Floats, orders: Orders, sets: Sets, row: int, add: bool, weight: float
) -> float:
    """Add the weight to the cell of each subset of a row, or else return the sum of these cells."""
    p, q = orders
    total = 0.0
    ones = sets.sender
    first, end = _span(sets.sender_start, row)
    twos = sets.receiver
    low, high = _span(sets.receiver_start, row)
    if not p:
        ones = twos
        first = low
        end = high
    if not q:
        twos = ones
        low = first
        high = end
    for i in range(first, end if p + q == 2 else first + _ONE):
        one = np.uint64(ones[i] if p + q == 2 else 0)
        for j in range(i + _ONE if max(p, q) == 2 else low, high):
            if add:
                values[one, np.uint64(twos[j])] += weight
            else:
                total += values[one, np.uint64(twos[j])]
    return total


@helper
def _lowest(word: np.uint64) -> np.uint64:
    """Return the place of the lowest bit that is set, by counting the bits below it."""
    x = ~word & (word - _ONE)
    x -= (x >> _ONE) & np.uint64(0x5555555555555555)
    x = (x & np.uint64(0x3333333333333333)) + ((x >> np.uint64(2)) & np.uint64(0x3333333333333333))
    x = (x + (x >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return (x * np.uint64(0x0101010101010101)) >> np.uint64(56)


@helper
def _sum_block(blocks: Blocks, values: Floats, block: np.uint64, members: Ints, q: int) -> float:
    words = blocks.words[block]
    total = 0.0
    one = two = three = four = np.uint64(0)  # the sets that hold at least so many members
    for actor in members:
        own = words[np.uint64(actor)]
        one, two, three, four = one | own, two | one & own, three | two & own, four | three & own
    found = two if q == 2 else three if q == 3 else four
    while found:
        place = _lowest(found)
        shared = np.uint64(0)
        for actor in members:
            shared += words[np.uint64(actor)] >> place & _ONE
        total += values[block, place] * blocks.binomials[shared]
        found &= found - _ONE
    return total


@helper
def _sum_blocks(blocks: Blocks, values: Floats, orders: Orders, queries: Sets, row: int) -> float:
    p, q = orders
    low, high = _span(queries.receiver_start, row)
    total = 0.0
    if high - low < np.uint64(q):
        return total
    members = queries.receiver[low:high]
    first, end = _span(queries.sender_start, row)
    for i in range(first, end if p else first + _ONE):
        block = blocks.heads[np.uint64(queries.sender[i] if p else 0)]
        while block != NONE:
            total += _sum_block(blocks, values, np.uint64(block), members, q)
            block = blocks.previous[np.uint64(block)]
    return total


@helper
def _known_place(blocks: Blocks, owner: int, members: Ints) -> tuple[int, int]:
    """Return the block and the place of a set, or NONE for both."""
    block = blocks.heads[owner]
    while block != NONE:
        found = ~np.uint64(0)
        for actor in members:
            found &= blocks.words[block, actor]
        while found:
            if blocks.sizes[block, _lowest(found)] == len(members):
                return block, int(np.int64(_lowest(found)))
            found &= found - _ONE
        block = blocks.previous[block]
    return NONE, NONE


@helper
def _free_place(blocks: Blocks, owner: int, now: float) -> tuple[int, int]:
    """Return a place that is empty or too old, or else the first of a new block."""
    block = blocks.heads[owner]
    while block != NONE:
        for place in range(WORD):
            if not blocks.sizes[block, place] or now - blocks.last[block, place] > blocks.reach:
                return block, place
        block = blocks.previous[block]
    block = blocks.used[0]
    blocks.previous[block] = blocks.heads[owner]
    blocks.heads[owner] = block
    blocks.used[0] += 1
    return block, 0


@helper
def _add(
    counts: StoredSums, blocks: Blocks, orders: Orders, events: Sets, row: int, weight: float
) -> bool:
    """Add an event, unless it may need more blocks than are left. Return whether it was added."""
    p, q = orders
    now = events.time[row]
    first, end = _span(events.sender_start, row)
    members = events.receiver[events.receiver_start[row] : events.receiver_start[row + 1]]
    if p + q <= 2:
        _visit_cells(counts.values, orders, events, row, True, stored_weight(counts, weight, now))
    elif blocks.used[0] + np.int64(end - first) >= len(blocks.words):
        return False
    elif len(members) >= q:
        weight = stored_weight(counts, weight, now)
        for i in range(first, end if p else first + _ONE):
            owner = events.sender[i] if p else 0
            block, place = _known_place(blocks, owner, members)
            if block == NONE:
                block, place = _free_place(blocks, owner, now)
                words = blocks.words[block]
                bit = _ONE << np.uint64(place)
                for actor in range(len(words)):
                    words[actor] &= ~bit
                for actor in members:
                    words[actor] |= bit
                blocks.sizes[block, place] = len(members)
                counts.values[block, place] = 0.0
            counts.values[block, place] += weight
            blocks.last[block, place] = now
    return True


@kernel
def sum_dense(
    counts: StoredSums,
    blocks: Blocks,
    orders: Orders,
    events: Sets,
    weights: Floats,
    queries: Sets,
    done: tuple[int, int],
    out: Floats,
) -> tuple[int, int]:
    """Add the events and answer the queries, after so many of each as are `done`.

    Stop before an event that has no room. Return how many of each are done then.
    """
    seen, first = done
    while True:
        is_last = first == len(out)
        while seen < len(weights) and (is_last or events.tick[seen] < queries.tick[first]):
            if not _add(counts, blocks, orders, events, seen, weights[seen]):
                return seen, first
            seen += 1
        if is_last:
            return seen, first
        end = end_of_instant(queries.time, queries.tick, first)
        rows = range(np.uint64(first), np.uint64(end))
        scale = scale_at(counts, queries.time[first])
        if orders[0] + orders[1] <= 2:
            for row in rows:
                out[row] = scale * _visit_cells(counts.values, orders, queries, row, False, 0.0)
        else:
            for row in rows:
                out[row] = scale * _sum_blocks(blocks, counts.values, orders, queries, row)
        first = end
