"""From a user's table to the fields of `Events`, for dyads and for hyperevents."""

import os
from collections.abc import Container, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.arrays import Ints
from remgof_r.errors import DataError, warn
from remgof_r.events.control_rows import check_for_controls
from remgof_r.events.ends import find_loops, number_actors, read_ends
from remgof_r.events.grouping import Groups, Mark, group_column
from remgof_r.events.labels import checked_labels, label_codes, label_order
from remgof_r.events.options import Options, makes_sets
from remgof_r.events.ordering import order_events
from remgof_r.events.reading import as_frame
from remgof_r.events.roles import Roles, find_ends, find_roles, recognised
from remgof_r.events.selection import select_rows, without_closing_row
from remgof_r.events.side_tables import listed_actors
from remgof_r.events.stream import HyperStream, Stream
from remgof_r.events.time_parts import warn_of_unread_parts
from remgof_r.events.times import exact_times, join_date_and_time, log_times, numeric_times
from remgof_r.files.columns import find_column, titled
from remgof_r.files.numerals import finite_numbers

# The options that name a column with a value for each event. A stream has a field for each.
_MARKS = ("type", "weight")
# The columns of `to_frame`.
_OF_DYADS = ("sender", "receiver", "time")
_OF_SETS = ("sender", "senders", "receivers", "participants", "time", "size")


def build_log(table: Any, options: Options) -> dict[str, Any]:
    """Select, check, sort and code the rows."""
    if isinstance(table, str | os.PathLike):
        raise DataError("Events takes a data frame. Read a file with read_events.")
    frame = with_time_index(as_frame(table, "The log"), options["time"])
    if not len(frame):
        raise DataError("The log has no rows.")
    ends = find_ends(frame, options["sender"], options["receiver"], options["participant"])
    dropped = {}
    if options["where"]:
        frame, dropped["where"] = select_rows(frame, ends, options)
    named = {
        mark: find_column(options[mark], list(frame.columns), f"{mark}=")
        for mark in _MARKS
        if options[mark] is not None
    }
    roles = _checked_roles(frame, ends, list(named.values()), options)
    times = read_times(frame, roles, options["time_format"], options["time_zone"])
    _warn_if_unit_ignored(options["time_unit"], times, bool(roles.time))
    warn_of_unread_parts(frame, roles, times, named=options["time"] is not None)
    closing = times.iloc[:0]
    marks = {}
    if roles.time:
        frame, times, closing = without_closing_row(frame, ends, times)
        dropped["closing"] = len(closing)
        marks["time"] = Mark(exact_times(times), times.set_axis(frame.index))
    types = list[str]()
    if "type" in named:
        column = titled(frame, named["type"])
        codes, types = code_types(column)
        marks["type"] = Mark(codes, column)
    if "weight" in named:
        column = titled(frame, named["weight"])
        marks["weight"] = Mark(finite_numbers(column), column)

    rows, ticks, actors, sides, others = _find_events(frame, roles, times, marks, options, dropped)
    unit = options["time_unit"] or "day"
    numeric, clock = numeric_times(pd.Series(times.array.take(rows), copy=False), unit)
    end = None
    if len(closing):
        end = float(numeric_times(pd.concat([times.iloc[rows[:1]], closing]), unit)[0][-1])
    values = {mark: marks[mark].values[rows] for mark in named}
    if types:
        used, codes = np.unique(values["type"], return_inverse=True)
        values["type"] = codes.astype(np.int32)
        types = [types[i] for i in used]
    stream, taken = (HyperStream, _OF_SETS) if makes_sets(options) else (Stream, _OF_DYADS)
    names = {name: unused_name(name, frame) if name in taken else name for name in others}
    extra = others.reset_index(drop=True).take(rows).reset_index(drop=True)
    return {
        "stream": stream(sides[0], sides[1], numeric, ticks, **values),
        "actors": actors,
        "types": tuple(types),
        "clock": clock,
        "extra": extra.set_axis(list(names.values()), axis=1),
        "dropped": {reason: count for reason, count in dropped.items() if count},
        "type_columns": tuple(str(names[name]) for name in names if name == named.get("type")),
        "two_mode": bool(options["two_mode"]),
        "end": end,
        "numbered": not roles.time,
        "has_roster": options["actors"] is not None,
    }


def _checked_roles(
    frame: pd.DataFrame,
    ends: tuple[Hashable, Hashable],
    marks: list[Hashable],
    options: Options,
) -> Roles:
    """Find the time among the columns without another use, and refuse a table with controls."""
    group = group_column(frame, options["group"])
    # The rows of a hyperevent can be grouped by their date, which then is their time too.
    taken = marks if recognised("time", [str(group)]) else [*marks, group]
    if options["two_mode"] and options["time"] is not None:
        ends = (ends[0], ends[1])  # two modes share no labels, which could confirm a guess
    roles = find_roles(frame, ends, options["time"], taken)
    selectors = [find_column(x, list(frame.columns), "where=") for x in options["where"] or ()]
    ends_named = options["sender"] is not None and options["receiver"] is not None
    check_for_controls(frame, roles, [*marks, group, *selectors], ends_named or ends[0] == ends[1])
    return roles


def _find_events(
    frame: pd.DataFrame,
    roles: Roles,
    times: pd.Series,
    marks: Mapping[str, Mark],
    options: Options,
    dropped: dict[str, int],
) -> tuple[Ints, Ints, pd.Index, list[Any], pd.DataFrame]:
    """Make an event of each receiver or of each group of rows, and add to `dropped`.

    Returns, in time order, each event's row and tick; the actors; the events' senders and
    receivers; and the other columns of all rows.
    """
    ends = read_ends(frame, (roles.sender, roles.receiver), options)
    loop = find_loops(ends, options)
    dropped["loops"] = int(loop.sum())
    others = frame[[x for x in frame if x not in (roles.sender, roles.receiver, *roles.time)]]
    sides: list[Any]
    row: Ints | slice
    if makes_sets(options):
        groups = Groups(frame, ends, marks, options)
        row = groups.first
        sides, dropped["repeated"] = groups.sides(loop)
        others = groups.of_events(others, sides[1].sizes)
        events = np.flatnonzero((sides[1].sizes > 0) | options["two_mode"])
    else:
        row = ends[1].row
        sides = [ends[0].code[row], ends[1].code]
        events = np.flatnonzero(~loop)
    identity = [*sides, marks["type"].values[row]] if "type" in marks else sides
    stamps = exact_times(times)[row]
    events, ticks, tied = order_events(events, stamps, options["ties"], identity)
    dropped |= tied
    roster = listed_actors(options["actors"], "actors=")
    actors, sides = number_actors(ends, [x[events] for x in sides], roster, options["two_mode"])
    return events if isinstance(row, slice) else row[events], ticks, actors, sides, others


def with_time_index(frame: pd.DataFrame, time: object) -> pd.DataFrame:
    """If the index holds the times, copy it to a column."""
    name = frame.index.name
    if name is not None and name in frame.columns:
        return frame
    if time is None and not recognised("time", frame.columns):
        if isinstance(frame.index, pd.DatetimeIndex) or recognised("time", [name]):
            return frame.assign(time=frame.index)
    elif isinstance(time, str) and time == name:
        return frame.assign(**{time: frame.index})
    return frame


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


def code_types(column: pd.Series) -> tuple[Ints, list[str]]:
    """Return each row's position among the sorted event types, and those types."""
    codes, texts = checked_labels(column)
    types = sorted(texts, key=label_order)
    return label_codes(texts, types)[codes], types


def unused_name(name: Hashable, taken: Container[Hashable]) -> str:
    """Return the name under which a user's column stays when one of ours takes its own."""
    new = f"{name}_original"
    return unused_name(new, taken) if new in taken else new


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
