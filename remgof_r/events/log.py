"""The class `Events`: a validated event log."""

from collections.abc import Mapping
from typing import Any, Final, Literal, NoReturn, Self

import numpy as np
import pandas as pd

from remgof_r.arrays import Bools, Floats, Ints, cached_property, changed
from remgof_r.errors import DataError, listing
from remgof_r.events.building import build_log
from remgof_r.events.clock import Clock, rounded
from remgof_r.events.grouping import value_codes
from remgof_r.events.options import (
    LogOptions,
    Loops,
    Ties,
    TimeColumn,
    TimeUnit,
    checked_options,
)
from remgof_r.events.sequences import Sequences, moved, sequence_of, several
from remgof_r.events.spells import UNTIL, merged, with_ends
from remgof_r.events.stream import AnyStream
from remgof_r.files.rounding import at_events

START: Final = "start"
END: Final = "end"

_REASONS = {
    "where": "not selected by where=",
    "closing": "closing row",
    "loops": "self-loops",
    "repeated": "repeated members",
    "duplicates": "duplicates",
    "ties": "tied with an earlier row",
    "merged": "merged with a row that they touch or overlap",
}


class Events:
    """A validated log of who did something to whom and when, sorted stably by time.

    Parameters
    ----------
    frame : table
        A pandas, Polars or Arrow table with a row for each event. It is not changed.
    sender : str or int, optional
        The column of senders, by name or by position from 0. By default it is detected from the
        column names.
    receiver : str or int, optional
        The column of receivers, by name or by position from 0. By default it is detected from the
        column names.
    time : str or int or tuple or False, optional
        The column of times, or a pair of columns: dates and times of day. Numbers are used as they
        are; dates become `time_unit` since the first event. With False, or if no column of times is
        detected, the row numbers are the times.
    time_unit : {"day", "second", "minute", "hour", "week"}, optional
        The unit in which dates and durations are counted, by default "day". It does not apply to
        plain numbers; giving it for those raises a warning.
    time_format : str, optional
        "dayfirst", "monthfirst" or "yearfirst" for dates like 03/04/21; "unix", "unix_ms",
        "unix_us" or "unix_ns" for numbers that count from 1970; "excel" for Excel's serial dates;
        or a `strptime` format.
    time_zone : str, optional
        The zone of local times, like "Europe/Warsaw", so that clock changes are counted.
    ties : {"keep", "first", "order"}
        Events with one timestamp are simultaneous, are dropped except the first, or happen in
        the order of their rows.
    loops : {"drop", "keep", "error"}
        What to do with events from an actor to itself. This comes before the rule for ties.
    actors : list or table or path, optional
        All actors, also those without events; a table has them in a column `actor`. By default,
        those of the retained events.
    type : str or int, optional
        The column with the events' types. It is never detected automatically.
    weight : str or int, optional
        The column with the events' weights. It is never detected automatically.
    where : mapping, optional
        Use only the rows with these values: ``{"type": "email"}``, ``{"year": [2020, 2021]}``.
        A cell that lists members needs one of them; a log of dyads keeps only those receivers.
    split : str, optional
        What separates several actors in one cell. Without `group`, each recipient gets an event
        of its own. Authors with initials, like "Smith, J., Lee, K.", are read without it.
    two_mode : bool, default False
        If True, senders and receivers are different actors, even where their labels coincide, as
        with users and items that are both numbered from 1. `sample` then needs no `RiskSet`.
        A hyperevent may then have several senders.
    group : str or int or bool, optional
        Makes hyperevents, which have a set of receivers. Rows with one value in this column are
        one event. True joins the rows with the same sender, time and type. With "row", each row
        is one event, and its cell lists the receivers.
    participant : str or int, optional
        For hyperevents without direction, in place of `sender` and `receiver`: the column of the
        participants. Without `group`, each row lists those of one event.
    sequence : str or int or False, optional
        The column that divides the rows into independent logs, such as teams or meetings. Each has
        its own history, clock, actors and risk set, also where labels recur. Formulas have it as
        `sequence` and under its own name. False confirms that the rows are one log, where their
        times restart or their actors fall into separate groups.
    duration : str or float or timedelta, optional
        For events that last: the column of their lengths, or one length for all, like 20 or "20s".
        A pair's rows that touch or overlap become one event. An empty cell means that the event
        was ongoing at the end of the observation.
    until : str or int, optional
        In place of `duration`: the column with the time at which each event ends.

    Attributes
    ----------
    actors : pandas.Index
        The actors' labels: sorted, integers by value, or in the order of `actors=`. In a two-mode
        log, a label that both a sender and a receiver have is listed twice. If labels recur in
        several sequences, each is written after its sequence, like "team 3: ann".
    dropped : dict
        The rows left out, by reason: "where", "closing", "loops", "duplicates", "ties",
        "merged". For hyperevents, "loops" and "repeated" count members, and the others events.

    Raises
    ------
    DataError
        For a missing or unreadable value, with its row; for an ambiguity, with the argument
        that resolves it; for a table of cases and controls.

    See Also
    --------
    read_events : The same from a file.

    Examples
    --------
    >>> import pandas as pd
    >>> import remgof_r as rg
    >>> log = pd.DataFrame({"from": ["b", "a", "a"], "to": ["a", "b", "a"], "time": [2, 1, 3]})
    >>> events = rg.Events(log)
    >>> events.to_frame()
      sender receiver  time
    0      a        b   1.0
    1      b        a   2.0
    >>> events.dropped
    {'loops': 1}
    """

    stream: AnyStream
    actors: pd.Index
    types: tuple[str, ...]
    clock: Clock | None = None
    extra: pd.DataFrame  # the other columns, one row for each event
    dropped: dict[str, int]
    type_columns: tuple[str, ...] = ()  # the columns of `extra` that are the event type
    two_mode: bool = False  # if so, no actor has both roles, and two actors may have one label
    end: float | None = None  # of the observation, if a closing row gives it
    numbered: bool = False  # whether the times are only the numbers of the rows
    has_roster: bool = False  # whether the actors were listed, and not taken from the events
    sequences: Sequences | None = None
    n_groups: int = 1  # of actors who never meet, unless the user has said what they are
    until: Floats | None = None  # of each event that lasts; infinite if it is censored
    # A plan's log of such events has their ends in `stream` instead: see `explaining`.
    event_of: Ints | None = None  # each row's position in the user's log
    outcome: str = START

    def __init__(
        self,
        frame: Any,
        *,
        sender: str | int | None = None,
        receiver: str | int | None = None,
        time: TimeColumn = None,
        time_unit: TimeUnit | None = None,
        time_format: str | None = None,
        time_zone: str | None = None,
        ties: Ties = "keep",
        loops: Loops = "drop",
        actors: Any = None,
        type: str | int | None = None,
        weight: str | int | None = None,
        where: Mapping[str, object] | None = None,
        split: str | None = None,
        two_mode: bool = False,
        group: str | int | bool | None = None,
        participant: str | int | None = None,
        sequence: str | int | Literal[False] | None = None,
        duration: Any = None,
        until: str | int | None = None,
    ) -> None:
        options = LogOptions(
            sender=sender, receiver=receiver, time=time, time_unit=time_unit,
            time_format=time_format, time_zone=time_zone, ties=ties, loops=loops, actors=actors,
            type=type, weight=weight, where=where, split=split, two_mode=two_mode, group=group,
            participant=participant, sequence=sequence, duration=duration, until=until,
        )  # fmt: skip
        vars(self).update(build_log(frame, checked_options(options)))

    @classmethod
    def of(cls, **fields: Any) -> Self:
        """Make a log from fields that are valid already."""
        return changed(cls.__new__(cls), **fields)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"A log cannot be changed. For another {name}, make a new Events.")

    def __len__(self) -> int:
        return len(self.stream.time)

    def to_frame(self) -> pd.DataFrame:
        """Return the events in time order.

        Returns
        -------
        pandas.DataFrame
            `sender`, `receiver`, numeric `time`, then the other columns. Hyperevents have tuples
            of labels in `receivers`, `senders` or `participants`, and their `size`. Events that
            last have their end in `until`. The time of a sequence is that of its own clock.
        """
        return pd.concat([pd.DataFrame(self.columns()), self.extra], axis=1)

    def columns(self) -> dict[str, Any]:
        """Return the columns of `to_frame` that say who and when."""
        sequences = self.sequences
        columns = self.stream.columns(sequences.actor_labels if sequences else self.actors)
        if self.until is not None:
            columns[UNTIL] = np.where(self.until < np.inf, self.until, np.nan)
        if sequences:
            columns |= dict.fromkeys(sequences.columns, sequences.labels[self.sequence])
        return columns

    @property
    def sequence(self) -> Ints:
        """The position of each event's sequence. In a plain log it is 0."""
        return sequence_of(self.sequences, self.stream)

    @property
    def calendar_times(self) -> Floats:
        """The events' times on the axis of the user's tables."""
        times = self.stream.time
        if (sequences := moved(self.sequences)) is None:
            return times
        return rounded(times + sequences.origin[self.sequence], self.clock)

    def positions(self, rows: Ints) -> Ints:
        """Return the position in the user's log of the event that each row starts or ends."""
        return rows if self.event_of is None else self.event_of[rows]

    def has_outcome(self) -> Bools:
        """Mark the rows that a model explains: the starts or the ends."""
        if (is_end := self.stream.is_end) is None:
            return np.ones(len(self), dtype=bool)
        return np.asarray(is_end == (self.outcome == END))

    def origin_of(self, actor: Ints) -> Floats | float:
        """Return the `origin` of each actor's sequence."""
        if (sequences := self.sequences) is None:
            return 0.0
        # A risk set can add actors, but only if there is one sequence.
        return sequences.origin[sequences.of_actor.take(actor, mode="clip")]

    def own_times(self, times: Floats, origin: Floats | float) -> Floats:
        """Put times from a user's table on own clocks. One at an event gets exactly its time."""
        if np.any(origin):
            times = rounded(at_events(times, self.calendar_times) - origin, self.clock)
        return at_events(times, self.stream.time)

    @cached_property
    def of_sequences(self) -> pd.DataFrame:
        """The other columns that have one value in each sequence, with a row for each."""
        if several(self.sequences) is None:
            return pd.DataFrame()
        sequence = self.sequence
        first = np.unique(sequence, return_index=True)[1]
        coded = ((name, value_codes(column)) for name, column in self.extra.items())
        constant = [name for name, codes in coded if (codes == codes[first][sequence]).all()]
        return self.extra[constant].iloc[first]

    def explaining(self, outcome: str, directed: bool) -> Self:
        """Return the log that a plan works on. If events last, their ends are rows of it too."""
        if self.until is None:
            if outcome == END and self.event_of is None:
                raise DataError(
                    "outcome='end' needs events that last. Read the log with duration= or until=."
                )
            return self if outcome == self.outcome else changed(self, outcome=outcome)
        positions = np.arange(len(self))
        # Only now is it known whether a-b and b-a are one pair, whose events may overlap.
        starts, until, is_kept = merged(
            self.stream.pairs(), self.until, directed, pd.RangeIndex(len(self)), positions
        )
        dropped = dict(self.dropped)
        if count := len(self) - len(until):
            dropped["merged"] = dropped.get("merged", 0) + count
        stream, rows = with_ends(starts, until, self.sequence[is_kept])
        event_of = positions[is_kept][rows]
        extra = self.extra.take(event_of).reset_index(drop=True)
        return changed(
            self, stream=stream, extra=extra, dropped=dropped, until=None, event_of=event_of,
            outcome=outcome,
        )  # fmt: skip

    def __repr__(self) -> str:
        facts = [f"  {name}: {fact}" for name, fact in self.facts().items()]
        title = f"Events: {len(self):,} events among {len(self.actors):,} actors"
        return "\n".join([title, *facts])

    def facts(self) -> dict[str, str]:
        """Describe the times, the types and the dropped rows, as far as they apply."""
        first, last = self.stream.time[[0, -1]]
        since = self.clock.since if self.clock else ""
        facts = {"time": f"{first:.10g} to {last:.{6 if since else 10}g}{since}"}
        if self.end is not None:
            facts["observed until"] = f"{self.end:.{6 if since else 10}g}"
        if sequences := several(self.sequences):
            sizes = np.bincount(sequences.of(self.stream.starts))
            facts["sequences"] = f"{len(sizes):,}, of {sizes.min():,} to {sizes.max():,} events"
            if sequences.origin.any():
                facts["sequences"] += "; the clock of each starts at its first event"
        if self.until is not None:
            lengths = (self.until - self.stream.time)[self.until < np.inf]
            typical = f"median {np.median(lengths):.4g}, " if len(lengths) else ""
            facts["lengths"] = f"{typical}{len(self) - len(lengths):,} censored"
        facts |= self.stream.facts()
        if self.two_mode:
            ends = (self.stream.in_role(role)[0] for role in ("sender", "receiver"))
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
