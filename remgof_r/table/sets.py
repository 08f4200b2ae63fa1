"""How the rows of a case-control table fall into sampled risk sets."""

from dataclasses import dataclass

import numpy as np

from remgof_r.arrays import Bools, Floats, Ints
from remgof_r.events.clock import Clock

COMMON_TIES = 0.05  # a `tied_share` from which ties deserve a note


@dataclass(frozen=True)
class Sets:
    """n sampled risk sets in time order. Each has its case first, then one or more controls."""

    start: Ints  # (n + 1,) int64: set k holds rows start[k]:start[k + 1]
    time: Floats  # (n,)
    tick: Ints  # (n,) int64, never falling; equal for simultaneous events
    clock: Clock | None = None

    def __len__(self) -> int:
        return len(self.time)

    @property
    def sizes(self) -> Ints:
        """Members in each set, the case included."""
        return np.diff(self.start)

    @property
    def cases(self) -> Ints:
        """The row of each set's case."""
        return self.start[:-1]

    @property
    def control_start(self) -> Ints:
        """Among the controls alone, set k holds control_start[k]:control_start[k + 1]."""
        return self.start - np.arange(len(self.start))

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
        """The share of sets that have another at their instant."""
        edges = instant_edges(self.tick)
        return 1 - int(np.count_nonzero(edges[1:] & edges[:-1])) / len(self)


def instant_edges(tick: Ints) -> Bools:
    """Mark the first set of each instant, and the place after the last set."""
    return np.concatenate([[True], tick[1:] != tick[:-1], [True]])
