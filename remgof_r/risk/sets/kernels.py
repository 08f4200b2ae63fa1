"""The loops that count and draw hyperedges uniformly. `space.py` defines nodes and groups.

No loop lists the hyperedges, and their number is held only as a logarithm.
"""

from math import exp, log
from typing import NamedTuple

import numpy as np

from remgof_r.arrays import Floats, Ints
from remgof_r.compiled import HASH_MULTIPLIER, matrix_kernel


class Space(NamedTuple):
    """The nodes at risk at one case. Those of group g are items[first[g]:first[g] + size[g]]."""

    group: Ints  # of each node
    first: Ints
    size: Ints
    wanted: Ints  # of each group: how many of its nodes the case has
    taken: Ints  # likewise, during a draw; otherwise 0
    items: Ints
    place: Ints  # of each node among the items
    spells: Ints  # of each node: how many of its spells are open
    changes: Ints  # rows of (case, node, 1 or -1), which open and close the spells
    applied: Ints  # the number of changes so far
    n: int  # the number of actors
    exclusive: bool  # whether there is one sender, who could be but must not be a receiver


@matrix_kernel
def _move(space: Space, node: int, place: int) -> None:
    """Exchange a node with the item at a place."""
    other = space.items[place]
    old = space.place[node]
    space.items[place] = node
    space.items[old] = other
    space.place[node] = place
    space.place[other] = old


@matrix_kernel
def begin_case(space: Space, number: int, case: Ints) -> float:
    """Go on to a later case. Return the log of the product of C(count, wanted) over the groups."""
    while space.applied[0] < len(space.changes) and space.changes[space.applied[0], 0] <= number:
        node = space.changes[space.applied[0], 1]
        step = space.changes[space.applied[0], 2]
        space.applied[0] += 1
        space.spells[node] += step
        if space.spells[node] == max(step, 0):  # its first spell opens, or its last one closes
            g = space.group[node]
            _move(space, node, space.first[g] + space.size[g] + min(step, 0))
            space.size[g] += step
    for node in case:
        space.wanted[space.group[node]] = 0
    log_number = 0.0
    for node in case:
        g = space.group[node]
        log_number += log((space.size[g] - space.wanted[g]) / (space.wanted[g] + 1))
        space.wanted[g] += 1
    return log_number


@matrix_kernel
def end_case(space: Space, case: Ints) -> None:
    """Undo the counts of `begin_case`."""
    for node in case:
        space.wanted[space.group[node]] = 0


@matrix_kernel
def _share_without(space: Space, sender: int) -> float:
    """The share of the sets of receivers that do not hold this sender."""
    node = space.n + sender
    g = space.group[node]
    return float(1 - space.wanted[g] / space.size[g]) if space.spells[node] else 1.0


@matrix_kernel
def count_sets(space: Space, start: Ints, nodes: Ints, most: Ints) -> Ints:
    """Count the hyperedges that compete with each case, but stop at `most`."""
    counts = np.empty(len(most), np.int64)
    for k in range(len(most)):
        case = nodes[start[k] : start[k + 1]]
        total = exp(min(begin_case(space, k, case), 100.0))
        if space.exclusive:
            g = space.group[case[0]]
            each = total / space.size[g]
            total = 0.0
            for place in range(space.first[g], space.first[g] + space.size[g]):
                total += each * _share_without(space, space.items[place])
                if total > most[k] + 1:
                    break
        counts[k] = round(min(total - 1, most[k]))
        end_case(space, case)
    return counts


@matrix_kernel
def log_counts(space: Space, start: Ints, nodes: Ints) -> Floats:
    """Return the log of the number of hyperedges at risk at each case, itself included."""
    counts = np.empty(len(start) - 1)
    for k in range(len(counts)):
        case = nodes[start[k] : start[k + 1]]
        counts[k] = begin_case(space, k, case)
        if space.exclusive:
            g = space.group[case[0]]
            total = 0.0
            for place in range(space.first[g], space.first[g] + space.size[g]):
                total += _share_without(space, space.items[place])
            counts[k] += log(total / space.size[g])
        end_case(space, case)
    return counts


@matrix_kernel
def sort_nodes(row: Ints) -> None:
    """Shell's sort, which needs no memory and is fast on a few values."""
    gap = len(row) // 3 + 1
    while True:
        for i in range(gap, len(row)):
            value = row[i]
            j = i
            while j >= gap and row[j - gap] > value:
                row[j] = row[j - gap]
                j -= gap
            row[j] = value
        if gap == 1:
            return
        gap = gap // 3 + 1


@matrix_kernel
def try_uniform(space: Space, case: Ints, row: Ints, rng: np.random.Generator) -> bool:
    """Write a hyperedge to `row`, or fail. Each has the probability exp(-`begin_case`)."""
    first = 0
    barred = -1
    if space.exclusive:
        g = space.group[case[0]]
        first = 1
        row[0] = space.items[space.first[g] + int(rng.random() * space.size[g])]
        if rng.random() >= _share_without(space, row[0]):
            return False
        if space.spells[space.n + row[0]]:
            barred = space.group[space.n + row[0]]
            _move(space, space.n + row[0], space.first[barred])
            space.taken[barred] = 1
    for i in range(first, len(case)):
        g = space.group[case[i]]
        free = space.first[g] + space.taken[g]
        row[i] = space.items[free + int(rng.random() * (space.size[g] - space.taken[g]))]
        _move(space, row[i], free)
        space.taken[g] += 1
    for node in case:
        space.taken[space.group[node]] = 0
    if barred >= 0:
        space.taken[barred] = 0
    sort_nodes(row)
    return True


@matrix_kernel
def competes(space: Space, row: Ints) -> bool:
    """Whether sorted nodes, as many as the case has, are a hyperedge that competes with it."""
    valid = True
    for i in range(len(row)):
        node = row[i]
        g = space.group[row[i]]
        space.taken[g] += 1
        valid &= space.spells[node] > 0 and space.taken[g] <= space.wanted[g]
        valid &= i == 0 or node != row[i - 1]
        valid &= not (space.exclusive and node == space.n + row[0])
    for node in row:
        space.taken[space.group[node]] = 0
    return valid


@matrix_kernel
def is_new(rows: Ints, number: int, slots: Ints) -> bool:
    """Look for a row among those in the hash table `slots`, and enter it if it is not there."""
    key = np.uint64(0)
    for node in rows[number]:
        key = (key + np.uint64(node + 1)) * HASH_MULTIPLIER
        key ^= key >> np.uint64(29)
    slot = np.int64(key >> np.uint64(1)) % len(slots)
    while slots[slot] >= 0:
        same = True
        for i in range(rows.shape[1]):
            same &= rows[slots[slot], i] == rows[number, i]
        if same:
            return False
        slot = (slot + 1) % len(slots)
    slots[slot] = number
    return True


@matrix_kernel
def begin_rows(case: Ints, rows: Ints) -> Ints:
    """Write the case to the first row, and return a hash table that holds it."""
    slots = np.full(3 * len(rows), -1)
    for i in range(len(case)):
        rows[0, i] = case[i]
    is_new(rows, 0, slots)
    return slots


@matrix_kernel
def fill_distinct(space: Space, case: Ints, rows: Ints, rng: np.random.Generator) -> None:
    """Write the case, and then uniform hyperedges that differ from it and from each other."""
    slots = begin_rows(case, rows)
    done = 1
    while done < len(rows):
        if try_uniform(space, case, rows[done], rng) and is_new(rows, done, slots):
            done += 1


@matrix_kernel
def draw_sets(
    space: Space, start: Ints, nodes: Ints, counts: Ints, out: Ints, rng: np.random.Generator
) -> None:
    """Write each case and its `counts` controls to `out`."""
    used = 0
    for k in range(len(counts)):
        case = nodes[start[k] : start[k + 1]]
        size = (counts[k] + 1) * len(case)
        begin_case(space, k, case)
        fill_distinct(space, case, out[used : used + size].reshape(-1, len(case)), rng)
        end_case(space, case)
        used += size
