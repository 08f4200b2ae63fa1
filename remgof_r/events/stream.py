"""Events in time order as plain arrays: the form in which kernels see events and queries."""

from typing import Final, Literal, NamedTuple, TypeVar

import numpy as np

from remgof_r.arrays import Floats, Ints
from remgof_r.compiled import kernel_input
from remgof_r.events.actor_sets import ActorSets, Unit, split

HyperKind = Literal["directed", "undirected", "two-mode"]
DIRECTED: Final = "directed"  # every event has one sender
UNDIRECTED: Final = "undirected"  # no event has a sender
TWO_MODE: Final = "two-mode"  # some event has several


class Stream(NamedTuple):
    """Equally long arrays, sorted by `tick`.

    `tick` orders instants: rows with one tick are simultaneous, and a query sees exactly the
    events with a smaller tick. `time` only measures durations, so two ticks may share a time.
    """

    sender: Ints  # int32 position among the actors
    receiver: Ints  # int32
    time: Floats
    tick: Ints  # int64, not negative
    type: Ints | None = None  # int32 position among the event types, if the log has them
    weight: Floats | None = None  # of events, if the log has them


class HyperStream(NamedTuple):
    """A `Stream` of hyperevents. Those without direction have their participants as receivers."""

    senders: ActorSets
    receivers: ActorSets
    time: Floats
    tick: Ints
    type: Ints | None = None
    weight: Floats | None = None

    @property
    def kind(self) -> HyperKind:
        """The kind of a whole log."""
        if not len(self.senders.actor):
            return UNDIRECTED
        return DIRECTED if self.senders.are_single else TWO_MODE

    def split(self, unit: Unit) -> Stream:
        """Replace each event by its pairs, its senders or its receivers."""
        counts, sender, receiver = split(self.senders, self.receivers, unit)
        rest = (None if column is None else column.repeat(counts) for column in self[2:])
        return Stream._make([sender, receiver, *rest])


AnyStream = Stream | HyperStream
S = TypeVar("S", bound=AnyStream)


def set_columns(kind: HyperKind) -> list[str]:
    """Name the columns that list a hyperevent's actors."""
    if kind == UNDIRECTED:
        return ["participants"]
    return ["sender" if kind == DIRECTED else "senders", "receivers"]


def in_role(events: AnyStream, role: str) -> tuple[Ints, Ints | slice]:
    """Return each event's actors as a "sender" or a "receiver", and the event of each."""
    if isinstance(events, Stream):
        return getattr(events, role), slice(None)
    sets = getattr(events, f"{role}s")
    return sets.actor, sets.row


def weights_of(events: AnyStream) -> Floats:
    """Return the events' weights, or ones, as kernels take them."""
    return np.ones(len(events.time)) if events.weight is None else kernel_input(events.weight)


def join(streams: list[Stream]) -> Stream:
    """Concatenate streams."""
    columns = zip(*streams, strict=True)
    return Stream._make([None if c[0] is None else np.concatenate(c) for c in columns])


class History(NamedTuple):
    """The input of a statistic: the events, the number of actors, the types and the direction."""

    events: AnyStream
    n_actors: int
    types: tuple[str, ...] = ()
    directed: bool = True

    @property
    def has_sets(self) -> bool:
        """Whether an event has more than two actors. If not, results must equal those for dyads."""
        if not isinstance(self.events, HyperStream):
            return False
        return bool((self.events.senders.sizes + self.events.receivers.sizes > 2).any())
