"""When the rows of a log start and end, each on the clock of its sequence."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from remgof_r.arrays import Floats, Ints
from remgof_r.errors import DataError, warn
from remgof_r.events.clock import Clock
from remgof_r.events.labels import code_types, is_numbered, label_index
from remgof_r.events.options import Options, lasts
from remgof_r.events.roles import Roles
from remgof_r.events.selection import without_closing_rows
from remgof_r.events.sequences import SEQUENCE, Sequences
from remgof_r.events.several import (
    apart,
    by_time_and_sequence,
    check_restarts,
    clock_shifts,
    warn_of_spellings,
)
from remgof_r.events.spells import read_end_times
from remgof_r.events.time_parts import warn_of_unread_parts
from remgof_r.events.times import exact_times, join_date_and_time, log_times, numeric_times
from remgof_r.files.columns import find_column, reject, titled

_RESERVED = ("event", "case", "time", "sender", "receiver", "dyad", "type", "size", "actor")


@dataclass(frozen=True, eq=False)
class Timing:
    """The times are numbers, durations or dates, as `log_times` gives them."""

    times: pd.Series  # of each row
    ends: pd.Series | None  # likewise, if the events last
    closing: pd.Series  # the time of each closing row, indexed by its sequence
    unit: str
    sequence: Ints | None  # of each row
    labels: pd.Index  # of the sequences
    shifts: pd.Series  # what was subtracted from the times of each sequence

    @property
    def stamps(self) -> NDArray[Any]:
        """What the rows are sorted by. Rows with one value are simultaneous."""
        stamps = exact_times(self.times)
        return stamps if self.sequence is None else by_time_and_sequence(stamps, self.sequence)

    def numeric(self, rows: Ints) -> tuple[Floats, Clock | None]:
        """Return the times of the events, which are in these rows, and their clock."""
        times, clock = numeric_times(pd.Series(self.times.array.take(rows), copy=False), self.unit)
        return times, clock and replace(clock, is_relative=len(self.labels) > 1)

    def closing_times(self, rows: Ints) -> pd.Series:
        """Return the times of the closing rows as numbers."""
        return pd.Series(self._on_axis(self.closing, rows), self.closing.index)

    def numeric_ends(self, rows: Ints) -> Floats | None:
        """Return the end of each event. It is infinite if it was not observed."""
        if self.ends is None:
            return None
        ends = self.ends.iloc[rows]
        is_known = ends.notna().to_numpy()
        until = np.full(len(rows), np.inf)
        until[is_known] = self._on_axis(ends[is_known], rows)
        return until

    def censored(self, until: Floats, rows: Ints) -> Floats:
        """Make the ends after a closing row infinite."""
        sequence = 0 * rows if self.sequence is None else self.sequence[rows]
        return np.where(until > self.closing_times(rows).reindex(sequence), np.inf, until)

    def sequences(
        self, name: Hashable, rows: Ints, sides: list[Any], actors: pd.Index, roster: Any
    ) -> tuple[list[Any], Sequences]:
        """Return the events' sides with each sequence's own actors, and the sequences."""
        used, sequence = np.unique(np.asarray(self.sequence)[rows], return_inverse=True)
        origin = numeric_times(self.shifts.iloc[used], self.unit)[0]
        end = self.closing_times(rows).reindex(used).to_numpy()
        text = SEQUENCE if str(name) in _RESERVED else str(name)
        found = Sequences(text, self.labels[used], used[:0], actors[:0], origin, end)
        sides, of_actor, labels = apart(sides, actors, sequence, roster, found)
        return sides, replace(found, of_actor=of_actor, actor_labels=labels)

    def _on_axis(self, times: pd.Series, rows: Ints) -> Floats:
        first = self.times.iloc[rows[:1]]  # dates count from it
        return numeric_times(pd.concat([first, times]) if len(times) else first, self.unit)[0][1:]


def read_timing(
    frame: pd.DataFrame,
    roles: Roles,
    named: Mapping[str, Hashable],
    length: Hashable | None,
    options: Options,
) -> tuple[pd.DataFrame, Timing]:
    """Return the rows without the closing ones, and their times. `length` is the ends' column."""
    if lasts(options):
        _check_starts(frame, roles)
    times = read_times(frame, roles, options["time_format"], options["time_zone"])
    _warn_if_unit_ignored(options["time_unit"], times, bool(roles.time))
    warn_of_unread_parts(frame, roles, times, named=options["time"] is not None)
    ends = read_end_times(frame, length, times, options) if lasts(options) else None
    sequence = None
    labels = pd.Index([])
    shifts = times.iloc[:0]
    if SEQUENCE in named:
        column = titled(frame, named[SEQUENCE])
        codes, texts = code_types(column)
        sequence = codes.astype(np.int64)
        labels = label_index(texts, is_numbered(column))
        warn_of_spellings(labels)
        if not roles.time:
            times = times.groupby(sequence).cumcount() + 1
        shifts = clock_shifts(times, sequence)
        times = _shifted(times, shifts, sequence)
        ends = None if ends is None else _shifted(ends, shifts, sequence)
    elif options[SEQUENCE] is None:
        selectors = [find_column(x, list(frame.columns), "where=") for x in options["where"] or ()]
        check_restarts(frame, times, [roles.sender, roles.receiver], [*named.values(), *selectors])
    closing = np.arange(0)
    if roles.time:
        frame, closing = without_closing_rows(
            frame, (roles.sender, roles.receiver), times, sequence
        )
    closed = times.iloc[closing].set_axis(0 * closing if sequence is None else sequence[closing])
    if len(closing):
        kept = np.delete(np.arange(len(times)), closing)
        times = times.iloc[kept]
        ends = None if ends is None else ends.iloc[kept]
        sequence = None if sequence is None else sequence[kept]
    unit = options["time_unit"] or "day"
    return frame, Timing(times, ends, closed, unit, sequence, labels, shifts)


def _shifted(times: pd.Series, shifts: pd.Series, sequence: Ints) -> pd.Series:
    return (times - shifts.array.take(sequence)).rename(times.name)


def _check_starts(frame: pd.DataFrame, roles: Roles) -> None:
    if not roles.time:
        raise DataError("Events that last need the times of their starts. Name them with time=.")
    column = titled(frame, roles.time[0])
    remedy = (
        "Fill it in or remove the row. If the event was ongoing when the observation began, give "
        "it an earlier time, and give that beginning in start=."
    )
    reject(column, column.isna().to_numpy(), "a missing start", remedy)


def read_times(
    frame: pd.DataFrame, roles: Roles, time_format: str | None, time_zone: str | None
) -> pd.Series:
    """Return each row's time; without a time column, its number from 1."""
    columns = [titled(frame, name) for name in roles.time]
    if len(columns) == 2:
        zone = getattr(columns[0].dtype, "tz", None) if time_zone is None else time_zone
        return log_times(join_date_and_time(*columns), time_format, zone)
    if columns:
        return log_times(columns[0], time_format, time_zone)
    if time_format is not None or time_zone is not None:
        raise DataError("time_format= and time_zone= need a time column. Name it with time=.")
    return pd.Series(np.arange(1, len(frame) + 1))


def _warn_if_unit_ignored(unit: str | None, times: pd.Series, has_column: bool) -> None:
    if unit is None or times.dtype.kind in "mM":
        return
    cause = "the log has no time column, so the times are the row numbers. Leave it out."
    if has_column:
        cause = (
            "the times are plain numbers, which are used as they are, so rates and windows are "
            "in their own unit. If they count seconds since 1970, set time_format='unix'; "
            "for Excel's serial dates, set time_format='excel'. Otherwise leave it out, and "
            "divide the column if you want another unit."
        )
    warn(f"time_unit={unit!r} is ignored: {cause}")
