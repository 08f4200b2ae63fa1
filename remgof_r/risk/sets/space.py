"""The hyperedges that compete with a case, written as sets of *nodes*.

With n actors, the node a is actor a as a sender, n + a is the same actor as a receiver, and 2 n + k
is the event type k. The strata divide the nodes into groups. A hyperedge competes with the case if
all its nodes are at risk, it has as many of each group as the case, and its sender is not among its
receivers. So a group of one node is shared by the case and all its controls.
"""

import numpy as np

from remgof_r.arrays import Ints
from remgof_r.errors import DataError
from remgof_r.events.actor_sets import ActorSets, starts_of
from remgof_r.events.stream import HyperStream
from remgof_r.risk.at_risk import AtRisk
from remgof_r.risk.members import Hyperedges
from remgof_r.risk.sets.kernels import Space
from remgof_r.risk.strata import Strata

MAX_ENTRIES = 500_000_000  # actors in all rows of a table


def nodes_of(cases: HyperStream, n: int) -> ActorSets:
    """Write events as sets of nodes."""
    nodes = cases.senders.beside(cases.receivers, n)
    if cases.type is None:
        return nodes
    return nodes.beside(ActorSets.of_columns(len(nodes), cases.type), 2 * n)


def edges_of(nodes: ActorSets, n: int, has_types: bool) -> Hyperedges:
    """Undo `nodes_of`."""
    sends = nodes.actor < n
    is_type = nodes.actor >= 2 * n
    kind = nodes.actor[is_type] - np.int32(2 * n) if has_types else None
    return Hyperedges(nodes.only(sends), nodes.only(~(sends | is_type), n), kind)


def check_entries(rows: Ints, nodes: ActorSets) -> None:
    """Refuse a table whose sets, with so many rows each, hold too many actors."""
    if (entries := float(rows.astype(float) @ nodes.sizes)) > MAX_ENTRIES:
        raise DataError(
            f"The cases and controls would list {entries:,.0f} actors in all; the limit is "
            f"{MAX_ENTRIES:,}. Ask for fewer controls, or for a sample of the events with cases=."
        )


def space_of(cases: HyperStream, risk: AtRisk, strata: Strata) -> Space:
    """Return the state before the first case, in which no node is at risk yet."""
    n = len(risk.actors)
    n_types = len(risk.types)
    types = np.arange(n_types) if strata.by_type else np.zeros(n_types, dtype=np.int64)
    group = np.concatenate([strata.sender, strata.receiver + n + 1, types + 2 * n + 2])
    group = np.unique(group, return_inverse=True)[1].astype(np.int64)
    items = np.argsort(group, kind="stable")
    sizes = np.bincount(group)
    node, first, end = _spells(cases, risk)
    when = np.concatenate([first, end])
    step = np.repeat([1, -1], len(node))
    order = np.argsort(when, kind="stable")
    changes = np.column_stack([when, np.tile(node, 2), step])[order].astype(np.int64)
    count, wanted, taken = (np.zeros(len(sizes), np.int64) for _ in range(3))
    one_mode = risk.directed and risk.modes is None and cases.senders.are_single
    return Space(
        group, starts_of(sizes), count, wanted, taken, items, np.argsort(items),
        np.zeros(len(group), np.int64), changes, np.zeros(1, np.int64), n,
        bool(one_mode and not risk.loops),
    )  # fmt: skip


def _spells(cases: HyperStream, risk: AtRisk) -> tuple[Ints, Ints, Ints]:
    """Return nodes, each with a range of cases at which it is at risk."""
    n = len(risk.actors)
    count = len(cases.time)
    kinds = risk.kinds.astype(np.int64)
    parts = [(2 * n + kinds, np.zeros_like(kinds), np.full(len(kinds), count))]
    for role, shift in (("sender", 0), ("receiver", n)):
        actor, first, end = risk.spells_among(cases, role)
        kept = first < end
        parts.append((actor[kept] + shift, first[kept], end[kept]))
    node, first, end = map(np.concatenate, zip(*parts, strict=True))
    return node, first, end
