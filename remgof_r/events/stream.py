"""Events in time order as plain arrays: the form in which kernels see events and queries."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Final, Literal, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from remgof_r.arrays import Bools, Floats, Ints
from remgof_r.compiled import kernel_input
from remgof_r.events.actor_sets import ActorSets, Unit, split, stacked, unit_counts

if TYPE_CHECKING:
    from remgof_r.events.sequences import Sequences

HyperKind = Literal["directed", "undirected", "two-mode"]
DIRECTED: Final = "directed"  # every event has one sender
UNDIRECTED: Final = "undirected"  # no event has a sender
TWO_MODE: Final = "two-mode"  # some event has several


_ACTORS = ("sender", "receiver", "senders", "receivers")  # the other fields of a stream are marks
_FIRST_EVENTS = 200_000


def _taken(column: Any, rows: slice | Ints | Bools) -> Any:
    return None if column is None else column[rows]


class _Marked:
    """Equally long columns, sorted by `tick`: the actors, and then the marks.

    `tick` orders instants: rows with one tick are simultaneous, and a query sees exactly the
    events with a smaller tick. `time` only measures durations, so two ticks may share a time.
    """

    def take(self, rows: slice | Ints | Bools) -> Self:
        """Return some of the events."""
        return type(self)(**{name: _taken(x, rows) for name, x in vars(self).items()})

    def actor_fields(self) -> dict[str, Any]:
        """Return the fields that are not marks."""
        return {name: x for name, x in vars(self).items() if name in _ACTORS}

    def with_ends(self, sender: Ints, receiver: Ints, repeats: Ints | int | None = None) -> Stream:
        """Return these dyads with the events' marks, each mark `repeats` times."""
        marks = {name: x for name, x in vars(self).items() if name not in _ACTORS}
        if repeats is not None:
            marks = {name: x if x is None else x.repeat(repeats) for name, x in marks.items()}
        return Stream(sender, receiver, **marks)


@dataclass(frozen=True, eq=False)
class Stream(_Marked):
    """Events that each have one sender and one receiver."""

    sender: Ints  # int32 position among the actors
    receiver: Ints  # int32
    time: Floats
    tick: Ints  # int64, not negative
    type: Ints | None = None  # int32 position among the event types, if the log has them
    weight: Floats | None = None  # of events, if the log has them
    # If events last, the history has a row for each start and one for each end.
    is_end: Bools | None = None
    length: Floats | None = None  # of the event that a row ends; 0 for a start

    @property
    def starts(self) -> Stream:
        """The rows that are not ends."""
        return self if self.is_end is None else self.take(~self.is_end)

    @property
    def as_queries(self) -> Stream:
        """The dyads at their instants, without the marks that only events have."""
        return Stream(self.sender, self.receiver, self.time, self.tick, self.type)

    def in_role(self, role: str) -> tuple[Ints, Ints | slice]:
        """Return each event's actors as a "sender" or a "receiver", and the event of each."""
        return getattr(self, role), slice(None)

    def pairs(self, most: int | None = None) -> Stream:
        """Return the events as dyads. Hyperevents are thinned to about `most` dyads."""
        return self

    def has_loops(self) -> bool:
        """Whether an event goes from an actor to itself."""
        return bool((self.sender == self.receiver).any())

    def is_sorted_by(self, rank: Ints) -> bool:
        """Whether every event has its two actors in one order of these ranks."""
        steps = rank[self.receiver] - rank[self.sender]
        return bool(steps.any() and (steps.min() >= 0 or steps.max() <= 0))

    def split_share(self) -> float:
        """The share of the first dyads that have the sender and the time of another dyad."""
        first = self.take(slice(_FIRST_EVENTS))
        rows = pd.DataFrame({"sender": first.sender, "to": first.receiver, "time": first.time})
        is_split = rows.drop_duplicates().duplicated(["sender", "time"], keep=False)
        return float(is_split.sum() / len(rows))

    def columns(self, actors: pd.Index) -> dict[str, Any]:
        """Return the actors and the time as a user's frame has them."""
        ends = {"sender": actors.take(self.sender), "receiver": actors.take(self.receiver)}
        return ends | {"time": self.time}

    def facts(self) -> dict[str, str]:
        """Describe the events, as far as they are more than dyads."""
        return {}


@dataclass(frozen=True, eq=False)
class HyperStream(_Marked):
    """Hyperevents. Those without direction have their participants as receivers."""

    senders: ActorSets
    receivers: ActorSets
    time: Floats
    tick: Ints
    type: Ints | None = None
    weight: Floats | None = None
    is_end: ClassVar[None] = None  # hyperevents cannot last

    @property
    def starts(self) -> HyperStream:
        """See `Stream`."""
        return self

    @property
    def kind(self) -> HyperKind:
        """The kind of a whole log."""
        if not len(self.senders.actor):
            return UNDIRECTED
        return DIRECTED if self.senders.are_single else TWO_MODE

    def split(self, unit: Unit) -> Stream:
        """Replace each event by its pairs, its senders or its receivers."""
        counts, sender, receiver = split(self.senders, self.receivers, unit)
        return self.with_ends(sender, receiver, counts)

    def in_role(self, role: str) -> tuple[Ints, Ints | slice]:
        """See `Stream`."""
        sets = getattr(self, f"{role}s")
        return sets.actor, sets.row

    def pairs(self, most: int | None = None) -> Stream:
        """See `Stream`."""
        if most is None:
            return self.split("pairs")
        count = int(unit_counts(self.senders, self.receivers, "pairs").sum())
        return self.take(slice(None, None, count // most + 1)).split("pairs")

    def has_loops(self) -> bool:
        """See `Stream`."""
        return self.kind == DIRECTED and self.pairs().has_loops()

    def is_sorted_by(self, rank: Ints) -> bool:
        """The actors of a set have no order."""
        return False

    def split_share(self) -> float:
        """These events are joined already."""
        return 0.0

    def columns(self, actors: pd.Index) -> dict[str, Any]:
        """See `Stream`."""
        ends = {name: sets.tuples(actors) for name, sets in self._listed().items()}
        if self.kind == DIRECTED:
            ends = {"sender": actors.take(self.senders.actor)} | ends
        return ends | {"time": self.time, "size": self.receivers.sizes}

    def facts(self) -> dict[str, str]:
        """See `Stream`."""
        sides = (
            f"{x.sizes.min():,} to {x.sizes.max():,} {name}, {x.sizes.mean():.3g} on average"
            for name, x in self._listed().items()
        )
        return {"hyperevents": "; ".join([self.kind, *sides])}

    def _listed(self) -> dict[str, ActorSets]:
        """Return the columns whose cells list several actors."""
        senders = {"senders": self.senders} if self.kind == TWO_MODE else {}
        return senders | {set_columns(self.kind)[-1]: self.receivers}


AnyStream = Stream | HyperStream
S = TypeVar("S", bound=AnyStream)


def set_columns(kind: HyperKind) -> list[str]:
    """Name the columns that list a hyperevent's actors."""
    if kind == UNDIRECTED:
        return ["participants"]
    return ["sender" if kind == DIRECTED else "senders", "receivers"]


def weights_of(events: AnyStream) -> Floats:
    """Return the events' weights, or ones, as kernels take them."""
    return np.ones(len(events.time)) if events.weight is None else kernel_input(events.weight)


def join(streams: list[S]) -> S:
    """Concatenate streams."""
    fields = {name: stacked([vars(x)[name] for x in streams]) for name in vars(streams[0])}
    return replace(streams[0], **fields)


class History(NamedTuple):
    """The input of a statistic: the events, and what it must know of their log."""

    events: AnyStream
    n_actors: int
    types: tuple[str, ...] = ()
    directed: bool = True
    sequences: Sequences | None = None
