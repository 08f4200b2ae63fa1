"""The record of a validated event log."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from remgof_r.errors import listing
from remgof_r.events.clock import Clock
from remgof_r.events.stream import (
    DIRECTED,
    UNDIRECTED,
    AnyStream,
    HyperStream,
    Stream,
    in_role,
    set_columns,
)

_REASONS = {
    "where": "not selected by where=",
    "closing": "closing row",
    "loops": "self-loops",
    "repeated": "repeated members",
    "duplicates": "duplicates",
    "ties": "tied with an earlier row",
}
_FIRST_EVENTS = 200_000


@dataclass(frozen=True, eq=False)
class Log:
    """Events sorted by time, with the labels and the clock that give their codes a meaning."""

    stream: AnyStream
    actors: pd.Index
    types: tuple[str, ...]
    clock: Clock | None
    extra: pd.DataFrame  # the other columns, one row for each event
    dropped: Mapping[str, int]  # the number of rows left out, by reason
    type_columns: tuple[str, ...] = ()  # the columns of `extra` that are the event type
    two_mode: bool = False  # if so, no actor has both roles, and two actors may have one label
    end: float | None = None  # of the observation, if a closing row gives it
    numbered: bool = False  # whether the times are only the numbers of the rows
    has_roster: bool = False  # whether the actors were listed, and not taken from the events

    def __len__(self) -> int:
        return len(self.stream.time)

    def frame(self) -> pd.DataFrame:
        """Return the actors and `time`, then the other columns."""
        stream = self.stream
        actors = self.actors
        if isinstance(stream, Stream):
            main = {"sender": actors.take(stream.sender), "receiver": actors.take(stream.receiver)}
        elif stream.kind == UNDIRECTED:
            main = {"participants": stream.receivers.tuples(actors)}
        elif stream.kind == DIRECTED:
            main = {"sender": actors.take(stream.senders.actor)}
        else:
            main = {"senders": stream.senders.tuples(actors)}
        if isinstance(stream, HyperStream) and stream.kind != UNDIRECTED:
            main["receivers"] = stream.receivers.tuples(actors)
        main["time"] = stream.time
        if isinstance(stream, HyperStream):
            main["size"] = stream.receivers.sizes
        return pd.concat([pd.DataFrame(main), self.extra], axis=1)

    def split_share(self) -> float:
        """The share of the first dyads that have the sender and the time of another dyad."""
        if not isinstance(self.stream, Stream):
            return 0.0
        first = pd.DataFrame(dict(enumerate(x[:_FIRST_EVENTS] for x in self.stream[:3])))
        return float(first.drop_duplicates().duplicated([0, 2], keep=False).sum() / len(first))

    def facts(self) -> dict[str, str]:
        """Describe the times, the types and the dropped rows, as far as they apply."""
        first, last = self.stream.time[[0, -1]]
        since = f" {self.clock.unit}s since {self.clock.origin}" if self.clock else ""
        facts = {"time": f"{first:.10g} to {last:.{6 if since else 10}g}{since}"}
        if self.end is not None:
            facts["observed until"] = f"{self.end:.{6 if since else 10}g}"
        if isinstance(self.stream, HyperStream):
            facts["hyperevents"] = _sizes(self.stream)
        if self.two_mode:
            ends = (in_role(self.stream, role)[0] for role in ("sender", "receiver"))
            senders, receivers = (len(pd.unique(end)) for end in ends)
            facts["two modes"] = f"{senders:,} senders and {receivers:,} receivers"
        if simultaneous := np.count_nonzero(self.stream.tick[1:] == self.stream.tick[:-1]):
            facts["simultaneous with an earlier event"] = f"{simultaneous:,}"
        if self.types:
            facts["types"] = listing(self.types)
        if self.dropped:
            counts = [f"{n:,} {_REASONS.get(why, why)}" for why, n in self.dropped.items()]
            facts["dropped"] = ", ".join(counts)
        return facts


def _sizes(stream: HyperStream) -> str:
    kind = stream.kind
    sides = []
    named = {"senders": stream.senders, "receivers": stream.receivers}
    for name in set_columns(kind):
        if name != "sender":
            sizes = named.get(name, stream.receivers).sizes
            sides.append(
                f"{sizes.min():,} to {sizes.max():,} {name}, {sizes.mean():.3g} on average"
            )
    return "; ".join([kind, *sides])
