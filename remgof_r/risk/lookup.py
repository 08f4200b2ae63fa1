"""Look-ups: of actors by label, of integer keys and runs, and of rows by key and time.

In a two-mode log, a sender and a receiver may have the same label. `modes` then gives each actor's
position in `ROLES`. It is None for other logs, whose labels are unique.
"""

from typing import Any, Literal

import numpy as np
import pandas as pd

from remgof_r.arrays import Bools, Floats, Ints
from remgof_r.compiled import HASH_MULTIPLIER, helper, matrix_helper
from remgof_r.events.labels import label_codes

ROLES = ("sender", "receiver")


def role_codes(labels: Any, role: str, actors: pd.Index, modes: Ints | None) -> Ints:
    """Return the position among `actors` of each label in this role, -1 if it is not there."""
    if modes is None:
        return label_codes(labels, actors)
    return codes_among(labels, actors, modes == ROLES.index(role))


def codes_among(labels: Any, actors: pd.Index, is_eligible: Bools) -> Ints:
    """Return the position among `actors` of each label, -1 if no eligible actor has it."""
    positions = np.append(np.flatnonzero(is_eligible), -1).astype(np.int32)
    return positions[label_codes(labels, actors[is_eligible])]


def shared_labels(labels: Any, actors: pd.Index) -> pd.Index:
    """Return those labels that belong to both a sender and a receiver."""
    twice = actors[actors.duplicated()]
    return twice[np.isin(np.arange(len(twice)), label_codes(labels, twice))]


def find(known: Ints, keys: Ints) -> Ints:
    """Return the position of each key among the sorted `known` ones, -1 if it is not there."""
    if not len(known):
        return np.full(np.shape(keys), -1)
    if known[0] >= 0 and known[-1] < np.size(keys):
        # A direct table is no larger than the keys, and many times faster than a search.
        table = np.full(int(known[-1]) + 2, -1)
        table[known] = np.arange(len(known))
        return table[np.clip(keys, -1, len(table) - 1)]
    position = np.minimum(np.searchsorted(known, keys), len(known) - 1)
    return np.where(known[position] == keys, position, -1)


def distinct(keys: Ints) -> Ints:
    """Return the keys sorted, each once. From NumPy 2.3 on, `unique` is far slower at this."""
    keys = np.sort(keys)
    return np.concatenate([keys[:1], keys[1:][keys[1:] != keys[:-1]]])


def shifted(counts: Ints, by: int) -> Ints:
    """Add to each count. If all are equal, the result is read-only and stores only one number."""
    if len(counts) and counts.min() == counts.max():
        return np.broadcast_to(counts[0] + by, len(counts))
    return counts + by


def pair_keys(sender: Ints, receiver: Ints, n_actors: int, directed: bool = True) -> Ints:
    """Number each dyad. Without direction, both ways round get one number."""
    sender, receiver = oriented(sender, receiver, directed)
    return np.asarray(sender, dtype=np.int64) * n_actors + receiver


def oriented(sender: Ints, receiver: Ints, directed: bool) -> tuple[Ints, Ints]:
    """Without direction, write each dyad with the earlier of its two actors first."""
    if directed:
        return sender, receiver
    return np.minimum(sender, receiver), np.maximum(sender, receiver)


class Timeline:
    """Finds, among rows that each have a key and a time, a key's latest row before a time."""

    def __init__(self, keys: Ints, times: Floats) -> None:
        self.times = times
        self._keys, key_rank = np.unique(keys, return_inverse=True)
        self._times, time_rank = np.unique(times, return_inverse=True)
        # Ranks pack a key and a time into one integer, so that one binary search finds both.
        packed = key_rank.astype(np.int64) * len(self._times) + time_rank
        self._rows = np.argsort(packed, kind="stable")
        self._packed = packed[self._rows]

    def latest(self, keys: Ints, times: Floats, *, inclusive: bool = False) -> Ints:
        """Return the last row of each key before each time, or also at it; -1 without one."""
        if not len(self._rows):
            return np.full(np.broadcast(keys, times).shape, -1)
        side: Literal["left", "right"] = "right" if inclusive else "left"
        first = find(self._keys, keys).astype(np.int64) * len(self._times)
        at = np.searchsorted(self._packed, first + np.searchsorted(self._times, times, side)) - 1
        return np.where((at >= 0) & (self._packed[at] >= first), self._rows[at], -1)


def run_entries(sizes: Ints) -> tuple[Ints, Ints]:
    """Lay runs of these sizes end to end. Return each entry's run, and its place in that run."""
    run = np.arange(len(sizes)).repeat(sizes)
    return run, np.arange(len(run)) - (np.cumsum(sizes) - sizes)[run]


def earlier_equals(keys: Ints) -> Ints:
    """Count for each key the equal ones before it."""
    return np.asarray(pd.Series(keys).groupby(keys, sort=False).cumcount())


@helper
def first_from(values: Floats | Ints, low: int, high: int, limit: float) -> int:
    """Return the first position in low:high whose value is at least `limit`, or else `high`."""
    size = high - low
    while size > 0:
        half = size >> 1
        # This form compiles to no branch, and an unsigned index to no test of its sign.
        low = low + size - half if values[np.uint64(low + half)] < limit else low
        size = half
    return low


@helper
def hash_of(values: Ints) -> np.uint64:
    """Hash a run of integers. The low bits depend on all of them."""
    key = np.uint64(len(values))
    for value in values:
        key = (key + np.uint64(value)) * HASH_MULTIPLIER
        key ^= key >> np.uint64(29)
    return key


@matrix_helper
def new_slots(n_rows: int) -> Ints:
    """Return an empty hash table for `is_new_row`. Its size is a power of 2."""
    return np.full(4 << int(np.log2(n_rows)), -1)


@helper
def is_new_row(rows: Ints, first: int, row: int, slots: Ints) -> bool:
    """Look for a row among rows[first:row], and enter it in their hash table if it is not there."""
    mask = len(slots) - 1
    slot = np.int64(hash_of(rows[row])) & mask
    while slots[slot] >= first:
        same = True
        for i in range(rows.shape[1]):
            same &= rows[slots[slot], i] == rows[row, i]
        if same:
            return False
        slot = (slot + 1) & mask
    slots[slot] = row
    return True
