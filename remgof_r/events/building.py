"""From a user's table to the fields of `Events`, for dyads and for hyperevents."""

import os
from collections.abc import Container, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.arrays import Ints
from remgof_r.errors import DataError
from remgof_r.events.control_rows import check_for_controls
from remgof_r.events.ends import find_loops, number_actors, read_ends
from remgof_r.events.grouping import Groups, Mark, group_column
from remgof_r.events.labels import code_types
from remgof_r.events.options import Options, lasts, makes_sets
from remgof_r.events.ordering import order_events
from remgof_r.events.reading import as_frame
from remgof_r.events.roles import Roles, find_ends, find_roles, recognised, start_columns
from remgof_r.events.selection import select_rows
from remgof_r.events.sequences import SEQUENCE, several
from remgof_r.events.several import count_groups, roster_labels
from remgof_r.events.side_tables import listed_actors
from remgof_r.events.spells import UNTIL, end_column, merged
from remgof_r.events.stream import HyperStream, Stream
from remgof_r.events.times import exact_times
from remgof_r.events.timing import Timing, read_timing
from remgof_r.files.columns import find_column, titled
from remgof_r.files.numerals import finite_numbers

# The options that name a column with a value for each event. A stream has a field for each.
_MARKS = ("type", "weight")
# The columns of `to_frame`.
_OF_DYADS: tuple[str, ...] = ("sender", "receiver", "time")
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
        for mark in (*_MARKS, SEQUENCE)
        if options[mark] is not None and (mark != SEQUENCE or options[mark] is not False)
    }
    length = end_column(frame, options)
    roles = _checked_roles(frame, ends, [*named.values(), length], options)
    frame, timing = read_timing(frame, roles, named, length, options)
    dropped["closing"] = len(timing.closing)
    marks = {}
    if roles.time:
        marks["time"] = Mark(exact_times(timing.times), timing.times.set_axis(frame.index))
    types = list[str]()
    if "type" in named:
        column = titled(frame, named["type"])
        codes, types = code_types(column)
        marks["type"] = Mark(codes, column)
    if "weight" in named:
        column = titled(frame, named["weight"])
        marks["weight"] = Mark(finite_numbers(column), column)
    if timing.sequence is not None:
        marks[SEQUENCE] = Mark(timing.sequence, titled(frame, named[SEQUENCE]))
        options = {**options, "actors": roster_labels(options["actors"], named[SEQUENCE])}
    others = frame.drop(columns=[x for x in (length, named.get(SEQUENCE)) if x is not None])
    rows, ticks, actors, sides, others = _find_events(
        frame, others, roles, timing, marks, options, dropped
    )
    numeric, clock = timing.numeric(rows)
    values = {mark: marks[mark].values[rows] for mark in _MARKS if mark in named}
    if types:
        used, codes = np.unique(values["type"], return_inverse=True)
        values["type"] = codes.astype(np.int32)
        types = [types[i] for i in used]
    sequences = None
    if SEQUENCE in named:
        sides, sequences = timing.sequences(named[SEQUENCE], rows, sides, actors, options["actors"])
        actors = sequences.actors
    kind, taken = (HyperStream, _OF_SETS) if makes_sets(options) else (Stream, _OF_DYADS)
    stream: Any = kind(sides[0], sides[1], numeric, ticks, **values)
    until = timing.numeric_ends(rows)
    taken += (UNTIL,) * lasts(options) + (SEQUENCE,) * (sequences is not None)
    names = {name: unused_name(name, frame) if name in taken else name for name in others}
    end = timing.closing_times(rows)
    if until is not None:
        stream, until, is_kept = merged(stream, until, True, frame.index, rows)
        dropped["merged"] = len(rows) - len(until)
        rows = rows[is_kept]
        until = timing.censored(until, rows)
    extra = others.reset_index(drop=True).take(rows).reset_index(drop=True)
    n_groups = 1
    if options[SEQUENCE] is None:
        n_groups = count_groups(stream, len(actors), options["two_mode"])
    return {
        "stream": stream,
        "actors": actors,
        "types": tuple(types),
        "clock": clock,
        "extra": extra.set_axis(list(names.values()), axis=1),
        "dropped": {reason: count for reason, count in dropped.items() if count},
        "type_columns": tuple(str(names[name]) for name in names if name == named.get("type")),
        "two_mode": bool(options["two_mode"]),
        "end": float(end.max()) if len(end) and several(sequences) is None else None,
        "numbered": not roles.time,
        "has_roster": options["actors"] is not None,
        "sequences": sequences,
        "until": until,
        "n_groups": n_groups,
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
    time = options["time"]
    if options["two_mode"] and time is not None:
        ends = (ends[0], ends[1])  # two modes share no labels, which could confirm a guess
    if time is None and lasts(options):
        time = start_columns(frame)
    roles = find_roles(frame, ends, time, taken)
    selectors = [find_column(x, list(frame.columns), "where=") for x in options["where"] or ()]
    ends_named = options["sender"] is not None and options["receiver"] is not None
    check_for_controls(frame, roles, [*marks, group, *selectors], ends_named or ends[0] == ends[1])
    return roles


def _find_events(
    frame: pd.DataFrame,
    others: pd.DataFrame,
    roles: Roles,
    timing: Timing,
    marks: Mapping[str, Mark],
    options: Options,
    dropped: dict[str, int],
) -> tuple[Ints, Ints, pd.Index, list[Any], pd.DataFrame]:
    """Make an event of each receiver or of each group of rows, and add to `dropped`.

    Returns, in time order, each event's row and tick; the actors; the events' senders and
    receivers; and those of the `others` that are columns of events without a role.
    """
    ends = read_ends(frame, (roles.sender, roles.receiver), options)
    loop = find_loops(ends, options)
    dropped["loops"] = int(loop.sum())
    others = others[[x for x in others if x not in (roles.sender, roles.receiver, *roles.time)]]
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
    events, ticks, tied = order_events(events, timing.stamps[row], options["ties"], identity)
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


def unused_name(name: Hashable, taken: Container[Hashable]) -> str:
    """Return the name under which a user's column stays when one of ours takes its own."""
    new = f"{name}_original"
    return unused_name(new, taken) if new in taken else new
