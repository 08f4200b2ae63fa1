"""Statistics that users write in plain Python."""

from abc import ABC, abstractmethod
from copy import deepcopy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats
from remgof_r.covariates.statistics.base import Machine, Statistic
from remgof_r.errors import DataError
from remgof_r.events.stream import AnyStream, Stream


class CustomStatistic(ABC):
    """Base class for a statistic of your own: write `update` and `value`.

    An instance represents the empty history. Give it a name with `data.assign(name=instance)` or
    `simulate(..., covariates={"name": instance})`, and use that name in formulas. Copies of it are
    then shown the events in order, and asked for a value only when they have seen exactly the
    events before that instant. The instance itself never changes. Keep all state on `self`.

    A hyperevent is shown as its pairs, and a formula takes the statistic as in `mean(name)`.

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

    def start(self, n_actors: int, types: tuple[str, ...], directed: bool) -> Machine:
        """Return a machine that has seen no event."""
        return _CustomMachine(self.empty, np.array(self.actors.tolist(), dtype=object), types)


class _CustomMachine:
    """Updates a copy of the committed state. `rewind` discards that copy."""

    def __init__(self, empty: CustomStatistic, labels: np.ndarray, types: tuple[str, ...]) -> None:
        self._labels = labels
        self._types = types
        self._committed = deepcopy(empty)
        self._empty = deepcopy(empty)
        self._current: CustomStatistic | None = None

    def advance(self, events: AnyStream, queries: Stream) -> Floats:
        events = events.pairs()
        if self._current is None:
            self._current = deepcopy(self._committed)
        state = self._current
        rows = self._events(events)
        asked = list(zip(*self._dyads(queries), strict=True))
        checks = asked[-20:] + [row[:3] for row in rows[-20:]]
        before = self._empty_values(checks)
        seen = 0
        values = []
        visible = np.searchsorted(events.tick, queries.tick).tolist()
        for count, query in zip(visible, asked, strict=True):
            while seen < count:
                state.update(rows[seen])
                seen += 1
            values.append(self._value(state, *query))
        for row in rows[seen:]:
            state.update(row)
        if not np.array_equal(before, self._empty_values(checks), equal_nan=True):
            raise DataError(
                f"{type(state).__name__} is random, or keeps state outside its instance, through "
                "which later events would reach earlier values. Create all state on self, in "
                "__init__, not in the class body or in a global."
            )
        return np.array(values, dtype=float)

    def commit(self) -> None:
        if self._current is not None:
            self._committed = self._current
            self._current = None

    def rewind(self) -> None:
        self._current = None

    def _dyads(self, stream: Stream) -> list[list[Any]]:
        columns = self._labels[stream.sender], self._labels[stream.receiver], stream.time
        return [column.tolist() for column in columns]

    def _events(self, events: Stream) -> list[_Event]:
        size = len(events.time)
        kinds = [None] * size if events.type is None else [self._types[k] for k in events.type]
        weights = [1.0] * size if events.weight is None else events.weight.tolist()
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
