"""One pass over the rows that gives each cluster's J, D and Q. See `jackknife.py`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from remgof_r.arrays import Bools, Floats, Ints
from remgof_r.compiled import kernel_input
from remgof_r.events.actor_sets import ActorSets
from remgof_r.likelihood.chunks import AnyPoint
from remgof_r.likelihood.likelihood import Point
from remgof_r.table.contrasts import Pairs
from remgof_r.table.outcomes import Outcome
from remgof_r.uncertainty.clusters import Clusters
from remgof_r.uncertainty.kernels import cluster_sums

_ROWS = 131_072  # at a time


class Sums(NamedTuple):
    """The arrays that `cluster_sums` fills."""

    scores: Floats  # J of each cluster
    information: Floats  # D of each slot
    squares: Floats  # Q of each slot


class Grouping(NamedTuple):
    """Clusters with the slot of each. Those without a slot of their own share one by their size."""

    clusters: Clusters
    slot: Ints
    own: Ints  # the clusters of the first slots
    slot_sizes: Ints


class _Chunk(NamedTuple):
    """What some rows need to know of a grouping. Its clusters and slots have their own numbers."""

    entries: tuple[Ints, Ints]
    clusters: Ints
    slot: Ints
    slots: Ints
    n_own: int

    @classmethod
    def of(cls, grouping: Grouping, members: ActorSets) -> _Chunk:
        codes, clusters = pd.factorize(members.actor)
        slots, slot = np.unique(grouping.slot[clusters], return_inverse=True)
        n_own = int(np.count_nonzero(slots < len(grouping.own)))
        return cls(ActorSets(members.start, codes).arrays, clusters, slot, slots, n_own)

    def sums(self, rows: _Rows, start: Ints, ends_unit: Bools, is_choice: bool) -> Sums:
        sums = _zeros(len(self.clusters), len(self.slots), rows.z.shape[1])
        cluster_sums(
            tuple(map(kernel_input, rows)),  # type: ignore[arg-type]
            kernel_input(start, np.int64),
            kernel_input(ends_unit, np.int64),
            is_choice,
            self.entries,
            kernel_input(self.slot, np.int64),
            self.n_own,
            (sums.scores, sums.information, sums.squares),
        )
        for lower in (sums.information, sums.squares):
            lower += np.tril(lower, -1).transpose(0, 2, 1)
        return sums


class _Rows(NamedTuple):
    z: Floats
    residual: Floats
    weight: Floats


def summed(
    point: AnyPoint, sets: Outcome, ends_unit: Bools, groupings: Sequence[Grouping], axes: Floats
) -> list[Sums]:
    """Return the sums of each grouping, with z along the columns of `axes`."""
    pairs = sets.pairs
    totals = [_zeros(len(x.slot), len(x.slot_sizes), axes.shape[1]) for x in groupings]

    def task_for(part: slice) -> Callable[[Point], list[tuple[Ints, Ints, Sums]]]:
        own, rows = pairs.part(part)
        chunks = [_Chunk.of(x, x.clusters.of_rows(rows)) for x in groupings]
        return partial(_of_chunk, own, ends_unit[part], chunks, axes)

    results: Iterator[list[tuple[Ints, Ints, Sums]]]
    if isinstance(point, Point):  # in pieces, so that z needs little memory
        results = (task_for(x)(point.sets(x)) for x in _pieces(sets, ends_unit))
    else:
        results = point.each(task_for)
    for result in results:
        for total, (clusters, slots, sums) in zip(totals, result, strict=True):
            total.scores[clusters] += sums.scores
            total.information[slots] += sums.information
            total.squares[slots] += sums.squares
    return totals


def add_penalty(
    total: Sums, grouping: Grouping, owners: Any, axes: Floats, ridge: Floats, coef: Floats
) -> None:
    """Add a row for each level that has an owner. Its square counts with its expected size."""
    if not owners.nnz:
        return
    total.scores[:] -= owners.T @ ((ridge * coef)[:, None] * axes)
    chunk = _Chunk.of(grouping, ActorSets(owners.indptr, owners.indices))
    rows = _Rows(axes, np.sqrt(ridge), ridge)
    sums = chunk.sums(rows, np.arange(len(axes) + 1), np.ones(len(axes), bool), False)
    total.information[chunk.slots] += sums.information
    total.squares[chunk.slots] += sums.squares


def _zeros(n_clusters: int, n_slots: int, width: int) -> Sums:
    square = n_slots, width, width
    return Sums(np.zeros((n_clusters, width)), np.zeros(square), np.zeros(square))


def _pieces(sets: Outcome, ends_unit: Bools) -> Iterator[slice]:
    ends = np.flatnonzero(ends_unit) + 1
    cuts = ends[np.searchsorted(sets.start[ends], np.arange(_ROWS, sets.n_rows, _ROWS))]
    return (slice(*x) for x in pairwise(np.unique([0, *cuts, len(sets)]).tolist()))


def _of_chunk(
    pairs: Pairs, ends_unit: Bools, chunks: list[_Chunk], axes: Floats, point: Point
) -> list[tuple[Ints, Ints, Sums]]:
    rows = _Rows(*pairs.by_row(point, point.likelihood.differences.dot(axes)))
    given = rows, pairs.start, ends_unit, pairs.is_centred
    return [(x.clusters, x.slots, x.sums(*given)) for x in chunks]
