"""Counting and drawing the hyperedges that compete with a case, written as sets of *nodes*.

With n actors, the node a is actor a as a sender, n + a is the same actor as a receiver, and 2 n + k
is the event type k. The strata divide the nodes into groups. A hyperedge competes with the case if
all its nodes are at risk, it has as many of each group as the case, and its sender is not among its
receivers. So a group of one node is shared by the case and all its controls.

The number of hyperedges is held only as a logarithm. They are listed only if all are asked for.
"""

from typing import NamedTuple

import numpy as np

from remgof_r.arrays import Bools, Floats, Ints, chunks
from remgof_r.compiled import helper, matrix_kernel
from remgof_r.errors import DataError
from remgof_r.events.actor_sets import ActorSets, starts_of
from remgof_r.events.stream import HyperStream
from remgof_r.risk.at_risk import AtRisk, Strata
from remgof_r.risk.lookup import earlier_equals, is_new_row, new_slots, run_entries
from remgof_r.risk.members import Hyperedges
from remgof_r.risk.spells import Spells

MAX_ENTRIES = 500_000_000  # actors in all rows of a table
_CASES_AT_ONCE = 50_000  # counting takes several arrays with a number for each of their nodes


def nodes_of(cases: HyperStream, n: int) -> ActorSets:
    """Write events as sets of nodes."""
    nodes = cases.senders.union(cases.receivers, n)
    if cases.type is None:
        return nodes
    return nodes.union(ActorSets.of_columns(len(nodes), cases.type), 2 * n)


def edges_of(nodes: ActorSets, risk: AtRisk) -> Hyperedges:
    """Undo `nodes_of`."""
    n = len(risk.actors)
    sends = nodes.actor < n
    is_type = nodes.actor >= 2 * n
    kind = nodes.actor[is_type] - 2 * n if risk.types else None
    return Hyperedges(nodes.only(sends), nodes.only(~(sends | is_type), n), kind)


def _node_groups(risk: AtRisk, strata: Strata) -> Ints:
    """Number the group of each node, from 0."""
    n = len(risk.actors)
    types = np.arange(len(risk.types)) * strata.by_type
    groups = np.concatenate([strata.sender, strata.receiver + n + 1, types + 2 * n + 2])
    return np.unique(groups, return_inverse=True)[1]


def _node_spells(cases: HyperStream, risk: AtRisk) -> Spells:
    n = len(risk.actors)
    receivers = risk.spells_among(cases, "receiver")
    kinds = risk.kinds
    parts = [
        risk.spells_among(cases, "sender"),
        receivers._replace(item=receivers.item + n),
        Spells(kinds + 2 * n, np.zeros_like(kinds), np.full(len(kinds), len(cases.time))),
    ]
    return Spells(*map(np.concatenate, zip(*parts, strict=True)))


def _is_exclusive(cases: HyperStream, risk: AtRisk) -> bool:
    """Whether there is one sender, who could be but must not be a receiver."""
    return risk.directed and risk.modes is None and cases.senders.are_single and not risk.loops


def log_count_sets(cases: HyperStream, risk: AtRisk, strata: Strata) -> Floats:
    """Return the log of the number of hyperedges at risk at each case, itself included."""
    parts = chunks(len(cases.time), _CASES_AT_ONCE)
    return np.concatenate([_log_counts(cases.take(part), risk, strata) for part in parts])


def _log_counts(cases: HyperStream, risk: AtRisk, strata: Strata) -> Floats:
    n = len(risk.actors)
    nodes = nodes_of(cases, n)
    case = nodes.row
    groups = _node_groups(risk, strata)
    group = groups[nodes.actor]
    size = _node_spells(cases, risk).n_open(groups, group, case)
    # Over the w nodes that a case has in a group, these factors multiply to C(size, w).
    taken = earlier_equals(case * len(groups) + group)
    log_counts = np.bincount(case, np.log((size - taken) / (taken + 1)))
    if _is_exclusive(cases, risk):
        # Take off the share of the hyperedges in which one of the receivers is the sender.
        actors = np.arange(n)
        in_both = risk.spells_among(cases, "sender").during(
            actors, risk.spells_among(cases, "receiver")
        )
        case = cases.receivers.row
        wanted = strata.of(cases.senders.actor[case], cases.receivers.actor, risk)
        loops = in_both.n_open(strata.of(actors, actors, risk), wanted, case)
        is_receiver = nodes.actor // n == 1
        pairs = size[nodes.start[case]] * size[is_receiver]
        log_counts += np.log1p(-np.bincount(case, loops / pairs, len(nodes)))
    return np.asarray(log_counts)


def rounded_counts(log_counts: Floats) -> Floats:
    """Undo the logarithm, exactly for all counts that can be listed. Stop before an overflow."""
    return np.asarray(np.exp(np.minimum(log_counts, 600)).round())


class Space(NamedTuple):
    """The nodes at risk at one case. Those of group g are items[first[g]:first[g] + size[g]]."""

    group: Ints  # of each node
    first: Ints
    size: Ints
    wanted: Ints  # of each group: how many of its nodes the case has
    taken: Ints  # likewise, during a draw; otherwise 0
    items: Ints
    place: Ints  # of each node among the items
    changes: Ints  # at case k, the nodes changes[first_change[k]:first_change[k + 1]] come or go
    first_change: Ints
    n: int  # the number of actors
    exclusive: bool  # see `_is_exclusive`


def space_of(cases: HyperStream, risk: AtRisk, strata: Strata) -> Space:
    """Return the state before the first case, in which no node is at risk yet."""
    group = _node_groups(risk, strata)
    items = np.argsort(group, kind="stable")
    first = starts_of(np.bincount(group))
    spells = _node_spells(cases, risk)
    when = np.append(spells.first, spells.end)
    changes = np.tile(spells.item, 2)[np.argsort(when, kind="stable")]
    first_change = starts_of(np.bincount(when, minlength=len(cases.time)))
    size, wanted, taken = np.zeros((3, len(first)), np.int64)
    exclusive = bool(_is_exclusive(cases, risk))
    n = len(risk.actors)
    place = np.argsort(items)
    return Space(
        group, first, size, wanted, taken, items, place, changes, first_change, n, exclusive
    )


def draw_sets(
    cases: HyperStream,
    risk: AtRisk,
    strata: Strata,
    counts: Ints,
    is_whole: Bools,
    rng: np.random.Generator,
) -> Hyperedges:
    """Draw so many distinct controls for each case, uniformly. Where `is_whole`, list all."""
    nodes = nodes_of(cases, len(risk.actors))
    if (entries := (counts + 1) @ nodes.sizes) > MAX_ENTRIES:
        raise DataError(
            f"The cases and controls would list {entries:,} actors in all; the limit is "
            f"{MAX_ENTRIES:,}. Ask for fewer controls, or for a sample of the events with cases=."
        )
    rows = ActorSets.of_sizes(nodes.sizes.repeat(counts + 1), np.empty(entries, np.int32))
    space = space_of(cases, risk, strata)
    _fill_sets(space, nodes.start, nodes.actor, counts, is_whole, rows.actor, rng)
    return edges_of(rows[run_entries(counts + 1)[1] > 0], risk)


@matrix_kernel
def _fill_sets(
    space: Space,
    start: Ints,
    nodes: Ints,
    counts: Ints,
    is_whole: Bools,
    out: Ints,
    rng: np.random.Generator,
) -> None:
    """Write each case and its `counts` controls to `out`."""
    used = 0
    for k in range(len(counts)):
        case = nodes[start[k] : start[k + 1]]
        size = (counts[k] + 1) * len(case)
        rows = out[used : used + size].reshape(-1, len(case))
        slots = new_slots(1 if is_whole[k] else len(rows))
        begin_pool(space, k, case, rows, slots)
        if is_whole[k]:
            list_sets(space, case, rows)
        else:
            for row in range(1, len(rows)):
                draw_uniform_set(space, case, rows[row], rng)
                while not is_new_row(rows, 0, row, slots):
                    draw_uniform_set(space, case, rows[row], rng)
        tally(space, space.wanted, case, -1)
        used += size


@helper
def begin_pool(space: Space, k: int, case: Ints, rows: Ints, slots: Ints) -> None:
    """Go on to case k, and write it to the first of the `rows`.

    The caller takes the case out of `space.wanted` before the next one.
    """
    for node in space.changes[space.first_change[k] : space.first_change[k + 1]]:
        g = space.group[node]
        end = space.first[g] + space.size[g]
        leaves = _is_at_risk(space, node)
        _move(space, node, end - 1 if leaves else end)
        space.size[g] += -1 if leaves else 1
    tally(space, space.wanted, case, 1)
    copy_nodes(case, rows[0])
    is_new_row(rows, 0, 0, slots)


@matrix_kernel
def list_sets(space: Space, case: Ints, rows: Ints) -> None:
    """Write the other hyperedges that compete with the case to rows[1:]. They fill it exactly.

    With the case's nodes sorted by group, each takes a place among its group's items, after that of
    the node before it. The places advance like the digits of a counter.
    """
    groups = np.sort(space.group[case])
    first = space.first[groups] + np.arange(len(case)) - np.searchsorted(groups, groups)
    last = first + space.size[groups] - space.wanted[groups]
    places = first.copy()
    row = np.empty_like(case)
    done = 1
    while done < len(rows):
        for i, place in enumerate(places):
            row[i] = space.items[place]
        sort_nodes(row)
        if competes(space, row) and (row != case).any():
            copy_nodes(row, rows[done])
            done += 1
        moved = len(case) - 1
        while moved >= 0 and places[moved] == last[moved]:
            moved -= 1
        if moved < 0:
            break
        places[moved] += 1
        for i in range(moved + 1, len(case)):
            places[i] = places[i - 1] + 1 if groups[i] == groups[i - 1] else first[i]


@helper
def draw_uniform_set(space: Space, case: Ints, row: Ints, rng: np.random.Generator) -> None:
    """Write a hyperedge to `row`. All that compete with the case are equally likely, as is it."""
    barred = -1  # the group of the sender as a receiver, if it has to be kept out there
    while space.exclusive:
        row[0] = random_node(space, space.group[case[0]], rng)
        as_receiver = space.n + row[0]
        g = space.group[as_receiver]
        if not _is_at_risk(space, as_receiver):
            break
        # Accept the sender with the share of the sets of receivers that do not hold it.
        if rng.random() * space.size[g] >= space.wanted[g]:
            barred = g
            _take(space, as_receiver)
            break
    for i in range(int(space.exclusive), len(case)):
        row[i] = random_node(space, space.group[case[i]], rng)
        _take(space, row[i])
    tally(space, space.taken, row[int(space.exclusive) :], -1)
    if barred >= 0:
        space.taken[barred] = 0
    sort_nodes(row)


@helper
def competes(space: Space, row: Ints) -> bool:
    """Whether sorted nodes, as many as the case has, are a hyperedge that competes with it."""
    tally(space, space.taken, row, 1)
    valid = True
    previous = -1
    for node in row:
        g = space.group[node]
        valid &= node != previous and _is_at_risk(space, node) and space.taken[g] == space.wanted[g]
        valid &= not (space.exclusive and node == space.n + row[0])
        previous = node
    tally(space, space.taken, row, -1)
    return valid


@helper
def tally(space: Space, counts: Ints, nodes: Ints, step: int) -> None:
    """Add `step` to the count of each node's group."""
    for node in nodes:
        counts[space.group[node]] += step


@helper
def random_node(space: Space, g: int, rng: np.random.Generator) -> int:
    """Draw one of a group's nodes that are at risk and not taken."""
    taken = space.taken[g]
    return int(space.items[space.first[g] + taken + int(rng.random() * (space.size[g] - taken))])


@helper
def _take(space: Space, node: int) -> None:
    """The nodes that a draw has taken stand first in their group."""
    g = space.group[node]
    _move(space, node, space.first[g] + space.taken[g])
    space.taken[g] += 1


@helper
def _is_at_risk(space: Space, node: int) -> bool:
    g = space.group[node]
    return bool(space.place[node] < space.first[g] + space.size[g])


@helper
def _move(space: Space, node: int, place: int) -> None:
    """Exchange a node with the item at a place."""
    other = space.items[place]
    old = space.place[node]
    space.items[place] = node
    space.items[old] = other
    space.place[node] = place
    space.place[other] = old


@helper
def copy_nodes(nodes: Ints, row: Ints) -> None:
    """Unlike an assignment to a slice, this needs no memory."""
    for i, node in enumerate(nodes):
        row[i] = node


@helper
def sort_nodes(row: Ints) -> None:
    """Shell's sort, which needs no memory and is fast on a few values."""
    gap = len(row)
    while gap > 1:
        gap = gap // 3 + 1
        for i in range(gap, len(row)):
            value = row[i]
            j = i
            while j >= gap and row[j - gap] > value:
                row[j] = row[j - gap]
                j -= gap
            row[j] = value
