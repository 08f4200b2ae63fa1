"""From a user's table to a `Events`."""

import os
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, Literal, TypedDict, get_args

import numpy as np
import pandas as pd

from remgof_r.errors import DataError, check_choice, warn
from remgof_r.events import building
from remgof_r.events.clock import SECONDS
from remgof_r.events.control_rows import check_for_controls
from remgof_r.events.grouping import group_column
from remgof_r.events.hyperevents import code_hyperevents
from remgof_r.events.reading import as_frame
from remgof_r.events.roles import Roles, find_ends, find_roles, recognised
from remgof_r.events.rows import (
    TIES,
    check_split,
    closing_row,
    expand_receivers,
    order_rows,
    select_rows,
    without_row,
)
from remgof_r.events.side_tables import listed_actors
from remgof_r.events.stream import AnyStream, HyperStream, Stream
from remgof_r.events.time_parts import warn_of_unread_parts
from remgof_r.events.times import exact_times, numeric_times
from remgof_r.files.columns import find_column, titled
from remgof_r.files.numerals import finite_numbers

TimeUnit = Literal["second", "minute", "hour", "day", "week"]
Ties = Literal["keep", "first", "order"]
Loops = Literal["drop", "keep", "error"]
TimeColumn = str | int | tuple[str | int, str | int] | Literal[False] | None


class LogOptions(TypedDict, total=False):
    """The arguments of `Events`."""

    sender: str | int | None
    receiver: str | int | None
    time: TimeColumn
    time_unit: TimeUnit | None
    time_format: str | None
    time_zone: str | None
    ties: Ties
    loops: Loops
    actors: Any
    type: str | int | None
    weight: str | int | None
    where: Mapping[str, object] | None
    split: str | None
    two_mode: bool
    group: str | int | bool | None
    participant: str | int | None


def build_log(frame: Any, options: LogOptions) -> dict[str, Any]:
    """Select, check, sort and code the rows. `options` has every key."""
    time = options["time"]
    where = options["where"]
    unit = "day" if options["time_unit"] is None else options["time_unit"]
    check_choice("time_unit", unit, SECONDS)
    check_choice("ties", options["ties"], TIES)
    check_choice("loops", options["loops"], get_args(Loops))
    check_split(options["split"])
    two_mode = options["two_mode"]
    if not isinstance(two_mode, bool | np.bool_):
        raise DataError(f"two_mode= takes True or False, not {two_mode!r}.")
    if isinstance(frame, str | os.PathLike):
        raise DataError("Events takes a data frame. Read a file with read_events.")
    table = building.with_time_index(as_frame(frame, "The log"), time)
    frame = table if where is None else select_rows(table, where)
    if not len(frame):
        raise DataError(f"The log has no rows{' that match where=' if len(table) else ''}.")
    dropped = {"where": len(table) - len(frame)}
    marks = {
        role: find_column(name, list(frame.columns), f"{role}=")
        for role, name in (("type", options["type"]), ("weight", options["weight"]))
        if name is not None
    }
    if isinstance(options["group"], bool | np.bool_) and not options["group"]:
        options = options | {"group": None}
    is_hyper = options["group"] is not None or options["participant"] is not None
    taken = [*marks.values(), group_column(frame, options["group"])]
    ends = find_ends(frame, options["sender"], options["receiver"], options["participant"])
    # The rows of a hyperevent can be grouped by their date, which then is their time too.
    roles = find_roles(
        frame, ends, time, [*marks.values()] if recognised("time", [str(taken[-1])]) else taken
    )
    selectors = [find_column(name, list(frame.columns), "where=") for name in where or ()]
    ends_named = options["sender"] is not None and options["receiver"] is not None
    check_for_controls(frame, roles, [*taken, *selectors], ends_named or ends[0] == ends[1])
    times = building.read_times(frame, roles, options["time_format"], options["time_zone"])
    _warn_if_unit_ignored(options["time_unit"], times, bool(roles.time))
    warn_of_unread_parts(frame, roles, times, named=time is not None)
    last_time = None
    if (closing := closing_row(frame, roles, times)) is not None:
        last_time = times.iloc[[closing]]
        dropped["closing"] = 1
        frame = without_row(frame, roles, closing)
        times = times.iloc[np.delete(np.arange(len(times)), closing)]
    coded = (code_hyperevents if is_hyper else _code_dyads)(frame, roles, times, marks, options)
    rows = coded.rows
    types = list[str]()
    numeric, clock = numeric_times(pd.Series(times.array.take(rows), copy=False), unit)
    end = None
    if last_time is not None:
        end = float(numeric_times(pd.concat([times.iloc[rows[:1]], last_time]), unit)[0][-1])
    stream: AnyStream = (HyperStream if is_hyper else Stream)(
        coded.senders, coded.receivers, numeric, coded.ticks
    )
    if "type" in marks:
        kinds, types = building.code_types(titled(frame, marks["type"]))
        used, kinds = np.unique(kinds[rows], return_inverse=True)
        stream = replace(stream, type=kinds.astype(np.int32))
        types = [types[i] for i in used]
    if "weight" in marks:
        stream = replace(stream, weight=finite_numbers(titled(frame, marks["weight"]))[rows])
    dropped = {reason: count for reason, count in (dropped | coded.dropped).items() if count}
    extra = building.other_columns(frame, coded.names, rows)
    type_columns = tuple(str(new) for old, new in coded.names.items() if old == marks.get("type"))
    return {
        "stream": stream,
        "actors": coded.actors,
        "types": tuple(types),
        "clock": clock,
        "extra": extra,
        "dropped": dropped,
        "type_columns": type_columns,
        "two_mode": bool(two_mode),
        "end": end,
        "numbered": not roles.time,
        "has_roster": options["actors"] is not None,
    }


def _code_dyads(
    frame: pd.DataFrame,
    roles: Roles,
    times: pd.Series,
    marks: Mapping[str, Hashable],
    options: Mapping[str, Any],
) -> building.Coded:
    """Make an event of each receiver, and sort these."""
    senders, receivers = (titled(frame, name) for name in (roles.sender, roles.receiver))
    source: Any = slice(None)
    if expanded := expand_receivers(receivers, options["split"]):
        source, receivers = expanded
    ends = building.code_ends(senders.iloc[source], receivers)
    two_mode = options["two_mode"]
    loop = (ends.sender == ends.receiver) & (options["loops"] != "keep" and not two_mode)
    building.refuse_loops(receivers, loop, options["loops"])
    identity = [ends.sender, ends.receiver]
    if "type" in marks:
        identity.append(building.code_types(titled(frame, marks["type"]))[0][source])
    stamps = exact_times(times)[source]
    rows, ticks, tied = order_rows(np.flatnonzero(~loop), stamps, options["ties"], identity)
    del stamps, identity
    listed = listed_actors(options["actors"], "actors=")
    actors, s, r = building.code_actors(ends, (rows, rows), listed)
    if two_mode:
        actors, s, r = building.split_modes(actors, s, r)
    names = building.other_names(frame, roles)
    dropped = {"loops": int(loop.sum()), **tied}
    return building.Coded(source[rows] if expanded else rows, ticks, actors, s, r, names, dropped)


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
