"""Splitting hyperedges into dyads, and summarising the dyads' values for each hyperedge."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from remgof_r.arrays import Floats, Ints
from remgof_r.covariates.operations import Values
from remgof_r.covariates.statistics.base import RunningStatistics
from remgof_r.errors import FormulaError
from remgof_r.events.actor_sets import Unit, run_sums, starts_of
from remgof_r.events.stream import DIRECTED, UNDIRECTED
from remgof_r.risk.hyper_members import HyperMembers
from remgof_r.risk.lookup import pair_keys
from remgof_r.risk.members import Members
from remgof_r.table.rows import Rows
from remgof_r.table.spread import spread

PAIRS_AT_ONCE = 250_000  # their arrays stay in the processor's cache
_KEPT_PAIRS = 10_000_000


@dataclass(frozen=True, eq=False)
class Pieces:
    """Consecutive rows, split into dyads. Row i has counts[i] of them."""

    rows: slice
    counts: Ints
    dyads: Rows

    @cached_property
    def distinct(self) -> tuple[Rows, Ints] | None:
        """If the dyads repeat often: each of them once, at any time, and the place of each."""
        dyads = self.dyads
        members = self.dyads.members
        n = len(self.dyads.actors)
        assert isinstance(members, Members)
        if 2 * n * n > dyads.size:
            return None
        keys = pair_keys(members.dyads.sender, members.dyads.receiver, n)
        row = np.full(n * n, -1)
        row[keys] = np.arange(dyads.size)
        time, tick, event = (x if x is None else x[:1] for x in _of_runs(dyads))
        once = replace(
            dyads, sizes=np.array([(row >= 0).sum()]), time=time, tick=tick, event=event,
            members=members.take(row[row >= 0]),
        )  # fmt: skip
        return once, (np.cumsum(row >= 0, dtype=np.int32) - 1)[keys]


def unit_for(
    members: HyperMembers, function: str, ends: frozenset[str], attribute: str | None
) -> Unit:
    """Choose what to split the rows into, for an expression that reads actors in these roles.

    `attribute` is one that the expression names without a role. It belongs to each member.
    """
    if members.kind == UNDIRECTED and attribute is not None and ends:
        raise FormulaError(
            f"In {function}(), {attribute} belongs to one participant, but the rest belongs to a "
            f"pair. Use same({attribute}), abs(difference({attribute})) or "
            f"sender_{attribute} + receiver_{attribute}."
        )
    if function == "spread":
        if len(ends) > 1:
            raise FormulaError(
                "spread() compares single actors, but its argument belongs to a pair. Give it an "
                "attribute, as in spread(age), or write I(greatest(x) - least(x))."
            )
        if members.kind == DIRECTED and ends != {"sender"}:
            return "pairs"  # one for each receiver; the other functions use these too
    elif members.kind == UNDIRECTED:
        return "pairs" if attribute is None else "receivers"
    elif members.kind == DIRECTED or len(ends) != 1:
        return "pairs"
    return "senders" if ends == {"sender"} and members.directed else "receivers"


def in_pieces(rows: Rows, unit: Unit, key: Hashable, most: float) -> Iterator[tuple[Pieces, Rows]]:
    """Split the rows into at most `most` dyads at a time, unless one row has more.

    Each piece comes with its dyads for the use that `key` names, which goes through the log by
    itself. Pieces that were all used are kept for the next expression, unless they are too large.
    """
    running = (rows.running or RunningStatistics()).part(key) if rows.is_in_order else None
    pieces: list[Pieces] = []
    count = 0
    for piece in rows.splits.get((unit, most)) or _new_pieces(rows, unit, most):
        yield piece, replace(piece.dyads, running=running)
        if (count := count + piece.dyads.size) <= _KEPT_PAIRS:
            pieces.append(piece)
    if count <= _KEPT_PAIRS:
        rows.splits[unit, most] = pieces


def _new_pieces(rows: Rows, unit: Unit, most: float) -> Iterator[Pieces]:
    """The dyads keep the rows' runs, so that times are repeated in long stretches."""
    members = rows.members
    assert isinstance(members, HyperMembers)
    counts = members.counts(unit)
    start = starts_of(counts)
    edges = starts_of(rows.sizes)
    first = 0
    while first < len(counts):
        limit = int(min(start[first] + most, start[-1]))
        part = slice(first, max(int(np.searchsorted(start, limit, "right")) - 1, first + 1))
        low, high = np.searchsorted(edges, [first + 1, part.stop])
        time, tick, event = (x if x is None else x[low - 1 : high] for x in _of_runs(rows))
        sizes = np.diff(start[np.clip(edges[low - 1 : high + 1], first, part.stop)])
        dyads = replace(
            rows, sizes=sizes, time=time, tick=tick, event=event,
            members=members.take(part).split(unit), own=None,
        )  # fmt: skip
        yield Pieces(part, counts[part], dyads)
        first = part.stop


def in_single_runs(rows: Rows) -> Rows:
    """Make each row a run of its own."""
    time, tick, event = (None if x is None else rows.spread(x) for x in _of_runs(rows))
    return replace(rows, sizes=np.ones(rows.size, np.int64), time=time, tick=tick, event=event)


def _of_runs(rows: Rows) -> tuple[Any, ...]:
    return rows.time, rows.tick, None if rows.log is None else rows.event


def summarised(function: str, values: Values, counts: Ints) -> Floats:
    """Apply one of the `LIFTS` to each run of counts[i] values. A run that is too short gives 0."""
    if function == "spread":
        return spread(values, counts)
    if function in ("mean", "total"):
        return run_sums(values, counts, mean=function == "mean")
    extreme = np.minimum if function == "least" else np.maximum
    filled = counts > 0
    found = np.zeros(len(counts))
    found[filled] = extreme.reduceat(values, starts_of(counts)[:-1][filled])
    return found
