"""Splitting hyperedges into dyads, and summarising the dyads' values for each hyperedge."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats, Ints
from remgof_r.covariates.operations import Values
from remgof_r.covariates.statistics.base import RunningStatistics
from remgof_r.errors import FormulaError
from remgof_r.events.actor_sets import Unit, run_sums, starts_of
from remgof_r.events.stream import DIRECTED, UNDIRECTED
from remgof_r.risk.hyper_members import HyperMembers
from remgof_r.table.rows import Rows

PAIRS_AT_ONCE = 1_000_000


class Pieces(NamedTuple):
    """Consecutive rows, split into dyads. Each run of `dyads` is one of those rows."""

    rows: slice
    dyads: Rows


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
    elif members.kind == UNDIRECTED:
        return "pairs" if attribute is None else "receivers"
    elif members.kind == DIRECTED or len(ends) != 1:
        return "pairs"
    return "senders" if ends == {"sender"} and members.directed else "receivers"


def in_pieces(rows: Rows, unit: Unit, key: Hashable, most: float) -> Iterator[Pieces]:
    """Split the rows into at most `most` dyads at a time, unless one row has more.

    `key` names the use of the dyads, so that each use goes through the log by itself.
    """
    members = rows.members
    assert isinstance(members, HyperMembers)
    counts = members.counts(unit)
    start, first = starts_of(counts), 0
    runs = rows.time, rows.tick, None if rows.log is None else rows.event
    time, tick, event = (None if x is None else rows.spread(x) for x in runs)
    running = (rows.running or RunningStatistics()).part(key) if rows.is_in_order else None
    while first < len(counts):
        end = int(np.searchsorted(start, min(start[first] + most, start[-1]), "right")) - 1
        part = slice(first, max(end, first + 1))
        own_time, own_tick, own_event = (x if x is None else x[part] for x in (time, tick, event))
        dyads = replace(
            rows, sizes=counts[part], time=own_time, tick=own_tick, event=own_event,
            members=members.take(part).split(unit), own=None, running=running,
        )  # fmt: skip
        yield Pieces(part, dyads)
        first = part.stop


def summarised(function: str, values: Values, counts: Ints) -> Floats:
    """Apply one of the `LIFTS` to each run of counts[i] values. A run that is too short gives 0."""
    if function == "spread":
        return _spread(values, counts)
    if function in ("mean", "total"):
        return run_sums(values, counts) / (np.maximum(counts, 1) if function == "mean" else 1)
    extreme, filled = np.minimum if function == "least" else np.maximum, counts > 0
    found = np.zeros(len(counts))
    found[filled] = extreme.reduceat(values, starts_of(counts)[:-1][filled])
    return found


def _spread(values: Values, counts: Ints) -> Floats:
    """The mean over all pairs of |x - y|, or for labels of x != y, from the sorted values."""
    is_label = isinstance(values, pd.Categorical)
    numbers = np.where(values.codes < 0, np.nan, values.codes) if is_label else values
    found, first = 0 * run_sums(numbers, counts), starts_of(counts)[:-1]  # NaN stays
    order = np.argsort(counts, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(counts[order])) + 1):
        if (size := int(counts[rows[0]])) < 2:
            continue
        place = np.arange(1, size)
        gaps = np.diff(np.sort(numbers[first[rows, None] + np.arange(size)]))
        if is_label:  # a value differs from all before the first of its label
            total = np.maximum.accumulate(np.where(gaps > 0, place, 0), axis=1).sum(axis=1)
        else:  # each gap lies between so many pairs
            total = gaps @ (place * (size - place)).astype(float)
        found[rows] += total / (size * (size - 1) / 2)
    return found
