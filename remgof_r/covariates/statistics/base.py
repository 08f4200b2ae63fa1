"""The interface of all statistics, built-in and custom."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any, Literal, Protocol, Self, TypeAlias

import numpy as np

from remgof_r.arrays import Floats
from remgof_r.events.clock import Clock
from remgof_r.events.stream import AnyStream, History
from remgof_r.risk.at_risk import AtRisk

# The values a statistic can take: 0 or 1; 0 to 1; exp(-rate * elapsed) or 0; a count; anything.
Support: TypeAlias = Literal["binary", "unit", "decay", "count", "open"]
BOTH_ENDS = frozenset(("sender", "receiver"))


class Follower(Protocol):
    """The state of a statistic after some events of a history."""

    def advance(self, events: Any, queries: Any) -> Floats:
        """Add events; answer each query from the events with a smaller tick.

        Queries must have larger ticks than the events of earlier calls. Both are streams.
        """


class Machine(Follower, Protocol):
    """A state that can go back, as the simulator of dyads needs."""

    def commit(self) -> None:
        """Make the events added so far permanent."""

    def rewind(self) -> None:
        """Remove the events added since the last `commit`."""


class Statistic(ABC):
    """A function of a dyad and the events before it. Subclasses are frozen dataclasses."""

    @abstractmethod
    def start(self, n_actors: int, types: tuple[str, ...], directed: bool) -> Machine:
        """Return a machine that has seen no event."""

    def start_on(self, risk: AtRisk) -> Machine:
        """Return a machine for the actors, the types and the direction of a risk set."""
        return self.start(len(risk.actors), risk.types, risk.directed)

    def start_for(self, history: History) -> Follower:
        """Return a machine that will be given these events."""
        return self.start(history.n_actors, history.types, history.directed)

    @property
    def ends(self) -> frozenset[str]:
        """The roles in a dyad whose actors the value depends on."""
        return BOTH_ENDS

    @property
    def unscaled(self) -> "Statistic":
        """The statistic without its option `scaling`."""
        return self

    def on_clock(self, clock: Clock | None) -> Self:
        """Return the statistic with its durations as numbers in the log's time unit."""
        return self

    @property
    def decay_rate(self) -> float | None:
        """The rate, if the value is exp(-rate * elapsed)."""
        return None

    @property
    def support(self) -> Support:
        """The values it can take, from which the simulator bounds the hazard."""
        return "open"

    def compute(self, history: History, queries: AnyStream) -> Floats:
        """Return the value for each query, from exactly the events with a smaller tick."""
        return self.start_for(history).advance(history.events, queries)


class RunningStatistics:
    """Computes statistics for batches of queries in time order, with one pass through the log."""

    def __init__(self) -> None:
        self._machines: dict[Statistic, tuple[Follower, int]] = {}  # with the events it has seen
        self._parts: dict[Hashable, RunningStatistics] = {}

    def part(self, key: Hashable) -> "RunningStatistics":
        """Return separate states, for other queries in the same batches."""
        return self._parts.setdefault(key, RunningStatistics())

    def compute(self, statistic: Statistic, history: History, queries: AnyStream) -> Floats:
        """Answer queries whose ticks are not smaller than those of earlier calls."""
        if not len(queries.tick):
            return np.empty(0)
        if statistic not in self._machines:
            self._machines[statistic] = statistic.start_for(history), 0
        machine, seen = self._machines[statistic]
        end = int(np.searchsorted(history.events.tick, queries.tick[-1]))
        self._machines[statistic] = machine, end
        return machine.advance(history.events.take(slice(seen, end)), queries)
