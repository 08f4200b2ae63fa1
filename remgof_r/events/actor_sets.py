"""Sets of actors, one for each row, in two flat arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Literal

import numpy as np
import pandas as pd

from remgof_r.arrays import Bools, Floats, Ints, frozen
from remgof_r.compiled import kernel_input

# What a hyperevent is split into. A single actor a is written as the dyad (a, a).
Unit = Literal["pairs", "senders", "receivers"]


@dataclass(frozen=True, eq=False)
class ActorSets:
    """Row i has the *entries* actor[start[i]:start[i + 1]], which are sorted and distinct."""

    start: Ints  # int64, from 0
    actor: Ints  # int32

    @classmethod
    def of_sizes(cls, sizes: Ints, actor: Ints) -> ActorSets:
        """Cut entries that are in order already."""
        return cls(starts_of(sizes), np.asarray(actor, dtype=np.int32))

    @classmethod
    def of_entries(cls, row: Ints, actor: Ints, count: int) -> ActorSets:
        """Make `count` sets of entries in any order. A repeated entry counts once."""
        keys = np.sort(np.asarray(row, dtype=np.int64) << 32 | actor)
        keys = keys[np.diff(keys, prepend=-1) > 0]
        return cls.of_sizes(np.bincount(keys >> 32, minlength=count), keys & 0xFFFFFFFF)

    @classmethod
    def of_columns(cls, count: int, *columns: Ints) -> ActorSets:
        """Give each of `count` rows one entry from each column, in the order of the columns."""
        actor = np.column_stack(columns).ravel() if columns else np.arange(0)
        return cls.of_sizes(np.full(count, len(columns)), actor)

    def __len__(self) -> int:
        return len(self.start) - 1

    def __getitem__(self, rows: slice | Ints | Bools) -> ActorSets:
        if isinstance(rows, slice) and self.are_single:
            return ActorSets(self.start[: len(self.actor[rows]) + 1], self.actor[rows])
        start, entries = taken_runs(self.start, rows)
        return ActorSets(start, self.actor[entries])

    @cached_property
    def sizes(self) -> Ints:
        """The number of actors in each set."""
        return np.diff(self.start)

    @cached_property
    def float_sizes(self) -> Floats:
        """The sizes as a covariate, which is read-only."""
        return frozen(self.sizes.astype(float))

    @cached_property
    def are_single(self) -> bool:
        """Whether every set has one actor."""
        return len(self.actor) == len(self) and bool((self.start[1:] > self.start[:-1]).all())

    @property
    def row(self) -> Ints:
        """The row of each entry."""
        return np.repeat(np.arange(len(self)), self.sizes)

    @property
    def arrays(self) -> tuple[Ints, Ints]:
        """`start` and `actor`, as kernels take them."""
        return kernel_input(self.start, np.int64), kernel_input(self.actor, np.int32)

    def union(self, other: ActorSets, shift: int = 0) -> ActorSets:
        """Join each set with the other's actors plus `shift`."""
        if not len(other.actor):
            return self
        if shift > self.actor.max(initial=-1):  # then the other's entries come last in each row
            places = self.start[1:].repeat(other.sizes)
            return ActorSets(
                self.start + other.start, np.insert(self.actor, places, other.actor + shift)
            )
        row = np.append(self.row, other.row)
        return ActorSets.of_entries(row, np.append(self.actor, other.actor + shift), len(self))

    def only(self, kept: Bools, shift: int = 0) -> ActorSets:
        """Keep some of the entries, and subtract `shift` from them."""
        return ActorSets(starts_of(kept)[self.start], self.actor[kept] - np.int32(shift))

    def tuples(self, labels: pd.Index) -> Any:
        """Return an array with a tuple of labels for each row."""
        flat = labels.take(self.actor).tolist()
        cells = (tuple(flat[first:end]) for first, end in pairwise(self.start.tolist()))
        return np.fromiter(cells, dtype=object, count=len(self))


def unit_counts(senders: ActorSets, receivers: ActorSets, unit: Unit) -> Ints:
    """Count the dyads of each row. Without any sender, pairs are those among the receivers."""
    if unit != "pairs":
        return (senders if unit == "senders" else receivers).sizes
    sizes = receivers.sizes
    if senders.are_single:
        return sizes
    return senders.sizes * sizes if len(senders.actor) else sizes * (sizes - 1) // 2


def split(senders: ActorSets, receivers: ActorSets, unit: Unit) -> tuple[Ints, Ints, Ints]:
    """Return `unit_counts`, and the sender and the receiver of each dyad that it counts."""
    counts = unit_counts(senders, receivers, unit)
    if unit != "pairs":
        actor = (senders if unit == "senders" else receivers).actor
        return counts, actor, actor
    if senders.are_single:
        return counts, senders.actor.repeat(counts), receivers.actor
    if len(senders.actor):
        partners = receivers[senders.row]
        return counts, senders.actor.repeat(partners.sizes), partners.actor
    after = np.arange(len(receivers.actor)) + 1
    later = receivers.start[1:].repeat(receivers.sizes) - after
    return counts, receivers.actor.repeat(later), receivers.actor[_ranges(after, later)]


def starts_of(sizes: Ints | Bools) -> Ints:
    """Cumulate from 0."""
    start = np.zeros(len(sizes) + 1, dtype=np.int64)
    np.cumsum(sizes, out=start[1:])
    return start


def taken_runs(start: Ints, rows: slice | Ints | Bools) -> tuple[Ints, slice | Ints]:
    """Select some of the runs start[i]:start[i + 1]. Return their new starts and their entries."""
    if isinstance(rows, slice) and rows.step in (None, 1):
        first, end, _ = rows.indices(len(start) - 1)
        bounds = start[first : max(first, end) + 1]
        return bounds - bounds[0], slice(int(bounds[0]), int(bounds[-1]))
    firsts = start[:-1][rows]
    sizes = start[1:][rows] - firsts
    return starts_of(sizes), _ranges(firsts, sizes)


def run_sums(values: Floats, counts: Ints, *, mean: bool = False) -> Floats:
    """Add up or average each run of counts[i] values. An empty run gives 0."""
    sums = np.bincount(np.arange(len(counts)).repeat(counts), values, len(counts))
    return sums / (np.maximum(counts, 1) if mean else 1)


def stacked(parts: Sequence[Any]) -> Any:
    """Concatenate arrays, or sets of actors. None stays None."""
    if not isinstance(parts[0], ActorSets):
        return None if parts[0] is None else np.concatenate(parts)
    sizes = np.concatenate([part.sizes for part in parts])
    return ActorSets.of_sizes(sizes, np.concatenate([part.actor for part in parts]))


def _ranges(firsts: Ints, sizes: Ints) -> Ints:
    """Join the ranges firsts[i]:firsts[i] + sizes[i]."""
    start = starts_of(sizes)
    return np.asarray(np.arange(start[-1]) + (firsts - start[:-1]).repeat(sizes))


def set_keys(sets: ActorSets, n_actors: int) -> Ints:
    """Return the sum of a random number for each actor. Two sets agree by chance once in 2^64."""
    keys = np.random.default_rng(0).integers(2**64, size=n_actors, dtype="u8").view(np.int64)
    return np.diff(np.append(0, keys[sets.actor].cumsum())[sets.start])
