"""Vectorised look-ups by integer key, and by key and time."""

from typing import Literal

import numpy as np

from remgof_r.arrays import Floats, Ints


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
