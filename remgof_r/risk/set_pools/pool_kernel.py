"""The loop that draws each event's pool of hyperedges. `pools.py` describes the method."""

from math import inf, log
from typing import NamedTuple

import numpy as np

from remgof_r.arrays import Floats, Ints
from remgof_r.compiled import matrix_kernel
from remgof_r.risk.set_pools.proposal import (
    Marks,
    Work,
    find_spans,
    log_intensity,
    log_sum,
    try_set,
)
from remgof_r.risk.sets.kernels import (
    Space,
    begin_case,
    begin_rows,
    competes,
    end_case,
    fill_distinct,
    is_new,
    sort_nodes,
    try_uniform,
)


class Batch(NamedTuple):
    """Consecutive cases as sets of nodes, from the case `first` of the space on."""

    first: int
    start: Ints
    nodes: Ints
    past: Ints  # the number of earlier events in the log
    listed: Ints  # the number of possible controls, if the pool has them all; else 0
    points: Ints  # a row for each case: how many each source scatters. The last source is uniform


class Sides(NamedTuple):
    """How the senders and the receivers of one case's pool are drawn."""

    senders: int  # how many a hyperedge has
    end: int  # of its receivers; a type may follow
    free_senders: bool  # False if all hyperedges have those of the case
    free_receivers: bool
    past: int


@matrix_kernel
def _sides(space: Space, case: Ints, past: int) -> Sides:
    senders = end = 0
    free_senders = free_receivers = False
    for node in case:
        is_free = space.size[space.group[node]] > space.wanted[space.group[node]]
        senders = senders + (node < space.n)
        end = end + (node < 2 * space.n)
        free_senders |= is_free and node < space.n
        free_receivers |= is_free and space.n <= node < 2 * space.n
    return Sides(senders, end, free_senders, free_receivers, past)


@matrix_kernel
def _try_proposal(
    space: Space,
    marks: tuple[Marks, Marks],
    work: Work,
    sides: Sides,
    sources: tuple[int, int],
    row: Ints,
    rng: np.random.Generator,
) -> bool:
    """Replace the free parts of a copy of the case. The first sender is the receivers' anchor."""
    n = space.n
    senders = row[: sides.senders]
    receivers = row[sides.senders : sides.end]
    if sides.free_senders:
        find_spans(marks[0], n, len(senders), sides.past, work.spans)
        if not try_set(marks[0], work.spans, sources[0], senders, 0, rng):
            return False
        sort_nodes(senders)
    if sides.free_receivers:
        find_spans(marks[1], row[0] if len(senders) else n, len(receivers), sides.past, work.spans)
        if not try_set(marks[1], work.spans, sources[1], receivers, n, rng):
            return False
        sort_nodes(receivers)
    if sides.end < len(row):
        g = space.group[row[-1]]
        row[-1] = space.items[space.first[g] + int(rng.random() * space.size[g])]
    return competes(space, row)


@matrix_kernel
def _log_proposal(
    space: Space, marks: tuple[Marks, Marks], work: Work, sides: Sides, rates: Floats, row: Ints
) -> float:
    """Return the log intensity that all sources of `_try_proposal` give to a hyperedge."""
    n = space.n
    senders = row[: sides.senders]
    receivers = row[sides.senders : sides.end]
    total = log_rate = log(rates.sum())
    if sides.free_senders:
        find_spans(marks[0], n, len(senders), sides.past, work.spans)
        total += log_intensity(marks[0], work, rates, senders, 0) - log_rate
    if sides.free_receivers:
        find_spans(marks[1], row[0] if len(senders) else n, len(receivers), sides.past, work.spans)
        total += log_intensity(marks[1], work, rates, receivers, n) - log_rate
    return total - (log(space.size[space.group[row[-1]]]) if sides.end < len(row) else 0.0)


@matrix_kernel
def draw_pools(
    space: Space,
    batch: Batch,
    marks: tuple[Marks, Marks],
    work: Work,
    rates: Floats,
    rng: np.random.Generator,
) -> tuple[Ints, Ints, Floats, Ints]:
    """Return the pools' sizes, their nodes, and each row's log intensity and first source.

    Each pool begins with its case, whose source is -1, as is that of a listed row.
    """
    most = 1 + batch.listed + batch.points.sum(axis=1)
    uniform = len(rates) - 1
    out = np.empty((most * np.diff(batch.start)).sum(), np.int32)
    sizes = most.copy()
    intensity = np.full(most.sum(), inf)
    source = np.full(most.sum(), -1)
    cumulated = np.cumsum(rates[:uniform])
    used = 0
    done = 0
    for k in range(len(most)):
        case = batch.nodes[batch.start[k] : batch.start[k + 1]]
        rows = out[used : used + most[k] * len(case)].reshape(-1, len(case))
        log_number = begin_case(space, batch.first + k, case)
        if batch.listed[k]:
            fill_distinct(space, case, rows, rng)
        else:
            slots = begin_rows(case, rows)
            count = 1
            sides = _sides(space, case, batch.past[k])
            for own in range(len(rates)):
                for _ in range(batch.points[k, own]):
                    if own == uniform:
                        found = try_uniform(space, case, rows[count], rng)
                    else:
                        for i in range(len(case)):
                            rows[count, i] = case[i]
                        other = (cumulated <= rng.random() * cumulated[-1]).sum()
                        sources = (other, own) if sides.free_receivers else (own, other)
                        found = _try_proposal(space, marks, work, sides, sources, rows[count], rng)
                    if found and is_new(rows, count, slots):
                        source[done + count] = own
                        count += 1
            sizes[k] = count
            for i in range(count):
                proposed = _log_proposal(space, marks, work, sides, rates[:uniform], rows[i])
                intensity[done + i] = log_sum(proposed, log(rates[uniform]) - log_number)
        end_case(space, case)
        used = used + sizes[k] * len(case)
        done = done + sizes[k]
    return sizes, out[:used], intensity[:done], source[:done]
