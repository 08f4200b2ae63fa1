"""The record of a validated event log."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from remgof_r.errors import listing
from remgof_r.events.clock import Clock
from remgof_r.events.stream import Stream

_REASONS = {
    "where": "not selected by where=",
    "closing": "closing row",
    "loops": "self-loops",
    "duplicates": "duplicates",
    "ties": "tied with an earlier row",
}


@dataclass(frozen=True, eq=False)
class Log:
    """Events sorted by time, with the labels and the clock that give their codes a meaning."""

    stream: Stream
    actors: pd.Index
    types: tuple[str, ...]
    clock: Clock | None
    extra: pd.DataFrame  # the other columns, one row for each event
    dropped: Mapping[str, int]  # the number of rows left out, by reason
    type_columns: tuple[str, ...] = ()  # the columns of `extra` that are the event type
    two_mode: bool = False  # if so, no actor has both roles, and two actors may have one label
    end: float | None = None  # of the observation, if a closing row gives it

    def __len__(self) -> int:
        return len(self.stream.time)

    def frame(self) -> pd.DataFrame:
        """Return `sender`, `receiver` and `time`, then the other columns."""
        main = {
            "sender": self.actors.take(self.stream.sender),
            "receiver": self.actors.take(self.stream.receiver),
            "time": self.stream.time,
        }
        return pd.concat([pd.DataFrame(main), self.extra], axis=1)

    def facts(self) -> dict[str, str]:
        """Describe the times, the types and the dropped rows, as far as they apply."""
        first, last = self.stream.time[[0, -1]]
        since = f" {self.clock.unit}s since {self.clock.origin}" if self.clock else ""
        facts = {"time": f"{first:.10g} to {last:.{6 if since else 10}g}{since}"}
        if self.end is not None:
            facts["observed until"] = f"{self.end:.{6 if since else 10}g}"
        if self.two_mode:
            ends = (self.stream.sender, self.stream.receiver)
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
