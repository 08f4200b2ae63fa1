"""How the rows of a table fall into sets: sampled risk sets, or the points of a model of rates."""

from dataclasses import dataclass

import numpy as np

from remgof_r.arrays import Bools, Floats, Ints
from remgof_r.events.clock import Clock

COMMON_TIES = 0.05  # a `tied_share` from which ties deserve a note


@dataclass(frozen=True, eq=False)
class Exposure:
    """What the rows of a table of rates stand for.

    In a case-base sample each row is a set: an event, or a base point. In an exact table a set is
    an interval, with a row for each member at risk. An event that ends no interval in which its
    member was at risk has a set of length 0.
    """

    count: Floats  # of each row: its events
    # Of each set: the time at risk that a row stands for. For a sample, 1 / (rate of the points).
    length: Floats
    stop: Floats | None = None  # of each interval; None for a sample


@dataclass(frozen=True)
class Sets:
    """n sets in time order. Without `exposure`, each has its case first, then its controls."""

    start: Ints  # (n + 1,) int64: set k holds rows start[k]:start[k + 1]
    time: Floats  # (n,)
    tick: Ints  # (n,) int64, never falling; equal for simultaneous events
    clock: Clock | None = None
    exposure: Exposure | None = None

    def __len__(self) -> int:
        return len(self.time)

    @property
    def is_exact(self) -> bool:
        """Whether the sets are the intervals of an exact likelihood of rates."""
        return self.exposure is not None and self.exposure.stop is not None

    @property
    def sizes(self) -> Ints:
        """Members in each set, the case included."""
        return np.diff(self.start)

    @property
    def cases(self) -> Ints:
        """The rows that are events."""
        return self.start[:-1] if self.exposure is None else np.flatnonzero(self.exposure.count)

    @property
    def n_events(self) -> int:
        """The number of events that the sets explain."""
        return len(self) if self.exposure is None else int(self.exposure.count.sum())

    @property
    def n_rows(self) -> int:
        """Members in all sets together."""
        return int(self.start[-1])

    @property
    def instants(self) -> Ints:
        """Instant i holds the simultaneous sets instants[i]:instants[i + 1]."""
        return np.flatnonzero(instant_edges(self.tick))

    @property
    def n_instants(self) -> int:
        """The number of instants."""
        return int(np.count_nonzero(instant_edges(self.tick))) - 1

    @property
    def instant_times(self) -> Floats:
        """The time of each instant."""
        is_first = instant_edges(self.tick)[:-1]
        return self.time if is_first.all() else self.time[is_first]

    @property
    def tied_share(self) -> float:
        """The share of events that have another at their instant."""
        if self.exposure is not None:
            counts = np.add.reduceat(self.exposure.count, self.start[self.instants[:-1]])
            return float(counts[counts > 1].sum() / counts.sum())
        edges = instant_edges(self.tick)
        return 1 - int(np.count_nonzero(edges[1:] & edges[:-1])) / len(self)


def instant_edges(tick: Ints | Floats) -> Bools:
    """Mark the first set of each instant, and the place after the last set."""
    return np.concatenate([[True], tick[1:] != tick[:-1], [True]])
