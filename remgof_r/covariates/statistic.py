"""The interface of all statistics, and its form for those that users write in plain Python."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from copy import deepcopy
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol, Self, TypeAlias, cast

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats
from remgof_r.errors import DataError, FormulaError
from remgof_r.events.actor_sets import unit_counts
from remgof_r.events.clock import Clock
from remgof_r.events.sequences import sequence_of
from remgof_r.events.stream import AnyStream, History, HyperStream, Stream, weights_of
from remgof_r.risk.at_risk import AtRisk

# The values a statistic can take: 0 or 1; 0 to 1; exp(-rate * elapsed) or 0; a count; anything.
Support: TypeAlias = Literal["binary", "unit", "decay", "count", "open"]
BOTH_ENDS = frozenset(("sender", "receiver"))
NO_EVENTS = Stream(np.arange(0), np.arange(0), np.zeros(0), np.arange(0))
MAX_PAIRS = 100_000_000  # into which hyperevents are split at once


def check_pairs(total: int, what: str) -> None:
    """Refuse to list too many pairs."""
    if total > MAX_PAIRS:
        raise FormulaError(
            f"{what} needs all {total:,} pairs of the hyperevents at once; the limit is "
            f"{MAX_PAIRS:,}. Use subset_repetition(order=2), which lists no pairs, and effects of "
            "single actors."
        )


def check_log_pairs(log: AnyStream, what: str) -> None:
    """Refuse a statistic of dyads at its start, and not when it reaches a large event."""
    if isinstance(log, HyperStream):
        check_pairs(unit_counts(log.senders, log.receivers, "pairs").sum(), what)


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
    def start(self, history: History) -> Follower:
        """Return a state that has seen no event, and that will be given these."""

    def start_on(self, risk: AtRisk) -> Machine:
        """Return a machine for dyads with the actors, the types and the direction of a risk set."""
        history = History(NO_EVENTS, len(risk.actors), risk.types, risk.directed, risk.sequences)
        # Only the statistics of sets cannot go back, and they refuse a history of dyads.
        return cast(Machine, self.start(history))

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
        return self.start(history).advance(history.events, queries)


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
            self._machines[statistic] = statistic.start(history), 0
        machine, seen = self._machines[statistic]
        end = int(np.searchsorted(history.events.tick, queries.tick[-1]))
        self._machines[statistic] = machine, end
        return machine.advance(history.events.take(slice(seen, end)), queries)


class CustomStatistic(ABC):
    """Base class for a statistic of your own: write `update` and `value`.

    An instance represents the empty history. Give it a name with `data.assign(name=instance)` or
    `simulate(..., covariates={"name": instance})`, and use that name in formulas. Copies of it are
    then shown the events in order, and asked for a value only when they have seen exactly the
    events before that instant. The instance itself never changes. Keep all state on `self`.

    A hyperevent is shown as its pairs, and a formula takes the statistic as in `mean(name)`.
    Each sequence gets a copy of its own. An event that lasts is shown when it starts.

    Examples
    --------
    >>> import pandas as pd
    >>> import remgof_r as rg
    >>> class SameAsLast(rg.CustomStatistic):
    ...     def __init__(self):
    ...         self.last = {}
    ...
    ...     def update(self, event):
    ...         self.last[event.sender] = event.receiver
    ...
    ...     def value(self, sender, receiver, time):
    ...         return self.last.get(sender) == receiver
    >>> log = pd.DataFrame({"sender": list("aaa"), "receiver": list("bbc"), "time": [1, 2, 3]})
    >>> data = rg.sample(rg.Events(log), rng=1).assign(again=SameAsLast())
    >>> data.to_frame().query("case == 1")["again"].tolist()
    [0.0, 1.0, 0.0]
    """

    @abstractmethod
    def update(self, event: Any) -> None:
        """Add the next event to the state.

        Parameters
        ----------
        event : object
            Has `sender` and `receiver` (labels), `time` (a number), `type` (a label, or None if
            the log has no types) and `weight` (1.0 if the log has no weights).
        """

    @abstractmethod
    def value(self, sender: Any, receiver: Any, time: float) -> float:
        """Return the statistic of a dyad at a time, without changing the state.

        Parameters
        ----------
        sender, receiver : label
            The dyad: a case, a control or a candidate for an event.
        time : float
            Not earlier than any event passed to `update`.

        Returns
        -------
        float
            The value, also for a dyad without a history.
        """


class _Event(NamedTuple):
    sender: Any
    receiver: Any
    time: float
    type: str | None
    weight: float


@dataclass(frozen=True, eq=False)
class Custom(Statistic):
    """A user's statistic, with the actor labels that are passed to it."""

    empty: CustomStatistic
    actors: pd.Index

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Custom) and self.empty is other.empty and self.actors is other.actors
        )

    def __hash__(self) -> int:
        return id(self.empty)

    def start(self, history: History) -> Machine:
        """Return a machine that has seen no event."""
        check_log_pairs(history.events, type(self.empty).__name__)
        return _CustomMachine(self.empty, self.actors, history)


class _CustomMachine:
    """Updates a copy of the committed state. `rewind` discards that copy."""

    def __init__(self, empty: CustomStatistic, actors: pd.Index, history: History) -> None:
        self._sequences = history.sequences
        labels = actors if history.sequences is None else history.sequences.actor_labels
        self._labels = np.array(labels.tolist(), dtype=object)
        self._types = history.types
        self._blank = deepcopy(empty)
        self._empty = deepcopy(empty)
        # Each sequence has a state of its own.
        self._committed: dict[int, CustomStatistic] = {}
        self._current: dict[int, CustomStatistic] = {}

    def advance(self, events: AnyStream, queries: Stream) -> Floats:
        events = events.pairs().starts
        of_rows, of_queries = map(self._states, (events, queries))
        rows = self._events(events)
        asked = list(zip(*self._dyads(queries), strict=True))
        # State outside the instance would most likely change the values of recent dyads.
        checks = asked[-20:] + [row[:3] for row in rows[-20:]]
        before = self._empty_values(checks)
        seen = 0
        values = []
        visible = np.searchsorted(events.tick, queries.tick).tolist()
        for count, state, query in zip(visible, of_queries, asked, strict=True):
            while seen < count:
                of_rows[seen].update(rows[seen])
                seen += 1
            values.append(self._value(state, *query))
        for state, row in zip(of_rows[seen:], rows[seen:], strict=True):
            state.update(row)
        if not np.array_equal(before, self._empty_values(checks), equal_nan=True):
            raise DataError(
                f"{type(self._empty).__name__} is random, or keeps state outside its instance, "
                "through which later events would reach earlier values. Create all state on self, "
                "in __init__, not in the class body or in a global."
            )
        return np.array(values, dtype=float)

    def commit(self) -> None:
        self._committed |= self._current
        self._current = {}

    def rewind(self) -> None:
        self._current = {}

    def _states(self, stream: Stream) -> list[CustomStatistic]:
        sequence = sequence_of(self._sequences, stream)
        for new in set(sequence.tolist()) - self._current.keys():
            self._current[new] = deepcopy(self._committed.get(new, self._blank))
        return [self._current[x] for x in sequence.tolist()]

    def _dyads(self, stream: Stream) -> list[list[Any]]:
        columns = self._labels[stream.sender], self._labels[stream.receiver], stream.time
        return [column.tolist() for column in columns]

    def _events(self, events: Stream) -> list[_Event]:
        size = len(events.time)
        kinds = [None] * size if events.type is None else [self._types[k] for k in events.type]
        weights = weights_of(events).tolist()
        return list(map(_Event._make, zip(*self._dyads(events), kinds, weights, strict=True)))

    def _empty_values(self, dyads: list[tuple[Any, ...]]) -> list[float]:
        """Evaluate a copy that gets no events. Its values change only if state is shared."""
        return [self._value(self._empty, *dyad) for dyad in dyads]

    @staticmethod
    def _value(state: CustomStatistic, sender: Any, receiver: Any, time: float) -> float:
        value = state.value(sender, receiver, time)
        try:
            return float(value)
        except (TypeError, ValueError):
            raise DataError(
                f"{type(state).__name__}.value returned {value!r} for {sender!r} -> {receiver!r}. "
                "It must return a number, also for a dyad without a history."
            ) from None
