"""A validated event log."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats, Ints
from remgof_r.errors import DataError, check_choice
from remgof_r.events.clock import SECONDS, Clock
from remgof_r.events.columns import find_roles
from remgof_r.events.labels import (
    actor_index,
    checked_labels,
    is_numbered,
    label_codes,
    label_index,
    label_order,
)
from remgof_r.events.places import reject, titled
from remgof_r.events.stream import Stream
from remgof_r.events.tables import as_frame
from remgof_r.events.ties import TIES, order_rows
from remgof_r.events.times import elapsed, parse_times, to_time


class Events:
    """A validated log of who did something to whom and when, sorted by time."""

    def __init__(
        self,
        frame: Any,
        *,
        sender: str | int | None = None,
        receiver: str | int | None = None,
        time: str | int | None = None,
        time_unit: str = "day",
        ties: str = "keep",
        loops: str = "drop",
        actors: Iterable[object] | None = None,
        type: str | None = None,
        weight: str | None = None,
    ) -> None:
        check_choice("time_unit", time_unit, SECONDS)
        check_choice("ties", ties, TIES)
        check_choice("loops", loops, ("drop", "keep", "error"))
        frame = as_frame(frame)
        given = {"sender": sender, "receiver": receiver, "time": time, "type": type}
        roles = find_roles(list(frame.columns), {**given, "weight": weight})
        ends = [titled(frame, roles[role]) for role in ("sender", "receiver")]
        coded = [checked_labels(end) for end in ends]
        texts = sorted({*coded[0][1], *coded[1][1]}, key=label_order)
        s, r = (label_codes(own, texts)[codes] for codes, own in coded)
        loop = (s == r) & (loops != "keep")
        if loops == "error" and loop.any():
            reject(ends[0], loop, "a self-loop of {}", "Use loops='drop' or loops='keep'.")
        if loop.all():
            raise DataError("There are no events.")
        times = parse_times(titled(frame, roles["time"]))
        rows, ticks, dropped = order_rows(np.flatnonzero(~loop), times.values, ties, [s, r])
        s, r, times = s[rows], r[rows], times.iloc[rows]
        if actors is None:
            used = [texts[i] for i in np.unique(np.concatenate([s, r]))]
            self._actors = label_index(used, all(map(is_numbered, ends)))
        else:
            self._actors = actor_index(actors)
        codes = label_codes(texts, self._actors)
        if min(codes[s].min(), codes[r].min()) < 0:
            raise DataError("An event has an actor who is not in actors=.")
        self._clock = Clock(times.iloc[0], time_unit) if times.dtype.kind == "M" else None
        numeric = elapsed(times, self._clock) if self._clock else np.array(times, dtype=float)
        self._types: tuple[str, ...] = ()
        kinds = weights = None
        if type is not None:
            kind = frame[roles["type"]].iloc[rows]
            self._types = tuple(sorted(checked_labels(kind)[1], key=label_order))
            kinds = label_codes(kind, self._types)
        if weight is not None:
            weights = np.array(frame[roles["weight"]], dtype=float)[rows]
        self._stream = Stream(codes[s], codes[r], numeric, ticks, kinds, weights)
        main = [roles[role] for role in ("sender", "receiver", "time")]
        self._extra = frame.drop(columns=main).iloc[rows].reset_index(drop=True)
        self._dropped = {k: n for k, n in {"loops": int(loop.sum()), **dropped}.items() if n}

    @classmethod
    def _from_parts(
        cls,
        stream: Stream,
        actors: Iterable[object],
        *,
        types: Iterable[str] = (),
        clock: Clock | None = None,
        extra: pd.DataFrame | None = None,
        dropped: Mapping[str, int] | None = None,
    ) -> Self:
        """Wrap arrays that are already valid and sorted; nothing is checked or copied."""
        events = cls.__new__(cls)
        events._stream, events._types, events._clock = stream, tuple(types), clock
        events._actors = actors if isinstance(actors, pd.Index) else pd.Index(list(actors))
        if extra is None:
            extra = pd.DataFrame(index=pd.RangeIndex(len(stream.time)))
            if stream.type is not None:
                extra["type"] = np.array(events._types, dtype=object)[stream.type]
            if stream.weight is not None:
                extra["weight"] = stream.weight
        events._extra, events._dropped = extra, dict(dropped or {})
        return events

    @property
    def actors(self) -> pd.Index:
        """The actors' labels."""
        return self._actors

    @property
    def dropped(self) -> dict[str, int]:
        """How many rows were left out, by reason."""
        return dict(self._dropped)

    def to_frame(self) -> pd.DataFrame:
        """Return the events in order: `sender`, `receiver`, numeric `time`, then the rest."""
        stream = self._stream
        main = {
            "sender": self._actors.take(stream.sender),
            "receiver": self._actors.take(stream.receiver),
            "time": stream.time,
        }
        return pd.concat([pd.DataFrame(main), self._extra], axis=1)

    def __len__(self) -> int:
        return len(self._stream.time)

    def __repr__(self) -> str:
        dropped = "".join(f", dropped {n:,} {reason}" for reason, n in self._dropped.items())
        return f"Events: {len(self):,} events among {len(self._actors):,} actors{dropped}"

    def _to_time(self, values: Any, what: str) -> Floats:
        """Put numbers, dates or date text on this log's time axis, as a 1-d array."""
        return to_time(values, self._clock, what)

    def _codes(self, labels: Any) -> Ints:
        """Return the position of each label among the actors, -1 if it is not one of them."""
        return label_codes(labels, self._actors)
