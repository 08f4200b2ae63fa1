"""From a user's table to a `Log`."""

import os
from collections.abc import Mapping
from typing import Any, Literal, TypedDict, cast, get_args

import numpy as np
import pandas as pd

from remgof_r.errors import DataError, check_choice, warn
from remgof_r.events import building
from remgof_r.events.clock import SECONDS
from remgof_r.events.control_rows import check_for_controls
from remgof_r.events.log import Log
from remgof_r.events.reading import as_frame
from remgof_r.events.roles import find_roles
from remgof_r.events.rows import (
    TIES,
    closing_row,
    expand_receivers,
    order_rows,
    select_rows,
    without_row,
)
from remgof_r.events.side_tables import listed_actors
from remgof_r.events.stream import Stream
from remgof_r.events.time_parts import warn_of_unread_parts
from remgof_r.events.times import exact_times, numeric_times
from remgof_r.files.columns import find_column, reject, titled
from remgof_r.files.numerals import finite_numbers

TimeUnit = Literal["second", "minute", "hour", "day", "week"]
Ties = Literal["keep", "first", "order"]
Loops = Literal["drop", "keep", "error"]
TimeColumn = str | int | tuple[str | int, str | int] | Literal[False] | None


class _DefaultUnit(str):
    """The unit "day" as a default, which can be told from a "day" that the user gave."""


DEFAULT_UNIT = cast(TimeUnit, _DefaultUnit("day"))


class LogOptions(TypedDict, total=False):
    """The arguments of `Events`."""

    sender: str | int | None
    receiver: str | int | None
    time: TimeColumn
    time_unit: TimeUnit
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


def build_log(frame: Any, options: LogOptions) -> Log:
    """Select, check, sort and code the rows. `options` has every key."""
    time, ties, loops, where = options["time"], options["ties"], options["loops"], options["where"]
    check_choice("time_unit", options["time_unit"], SECONDS)
    check_choice("ties", ties, TIES)
    check_choice("loops", loops, get_args(Loops))
    two_mode, unit = options["two_mode"], str(options["time_unit"])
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
    roles = find_roles(frame, options["sender"], options["receiver"], time, list(marks.values()))
    selectors = [find_column(name, list(frame.columns), "where=") for name in where or ()]
    ends_named = options["sender"] is not None and options["receiver"] is not None
    check_for_controls(frame, roles, [*marks.values(), *selectors], ends_named)
    times = building.read_times(frame, roles, options["time_format"], options["time_zone"])
    _warn_if_unit_ignored(options["time_unit"], times, bool(roles.time))
    warn_of_unread_parts(frame, roles, times, named=time is not None)
    last_time = None
    if (closing := closing_row(frame, roles, times)) is not None:
        last_time, dropped["closing"] = times.iloc[[closing]], 1
        frame = without_row(frame, roles, closing)
        times = times.iloc[np.delete(np.arange(len(times)), closing)]
    receivers = titled(frame, roles.receiver)
    if expanded := expand_receivers(receivers, options["split"]):
        source, receivers = expanded
        frame, times = frame.iloc[source], times.iloc[source]

    ends = building.code_ends(titled(frame, roles.sender), receivers)
    loop = (ends.sender == ends.receiver) & (loops != "keep" and not two_mode)
    if loop.all() or (loops == "error" and loop.any()):
        remedy = "Set loops='keep'" + (": no other event is left." if loop.all() else " or 'drop'.")
        remedy += " If senders and receivers are different kinds of actor, set two_mode=True."
        reject(receivers, loop, "a self-loop of {}", remedy)
    identity, types = [ends.sender, ends.receiver], list[str]()
    if "type" in marks:
        kinds, types = building.code_types(titled(frame, marks["type"]))
        identity.append(kinds)
    rows, ticks, tied = order_rows(np.flatnonzero(~loop), exact_times(times), ties, identity)

    actors, s, r = building.code_actors(ends, rows, listed_actors(options["actors"], "actors="))
    del ends, identity  # their memory is needed for the times
    if two_mode:
        actors, s, r = building.split_modes(actors, s, r)
    numeric, clock = numeric_times(pd.Series(times.array.take(rows), copy=False), unit)
    end = None
    if last_time is not None:
        end = float(numeric_times(pd.concat([times.iloc[rows[:1]], last_time]), unit)[0][-1])
    stream = Stream(s, r, numeric, ticks)
    if "type" in marks:
        used, kinds = np.unique(kinds[rows], return_inverse=True)
        stream, types = stream._replace(type=kinds.astype(np.int32)), [types[i] for i in used]
    if "weight" in marks:
        stream = stream._replace(weight=finite_numbers(titled(frame, marks["weight"]))[rows])
    dropped |= {"loops": int(loop.sum()), **tied}
    dropped = {reason: count for reason, count in dropped.items() if count}
    names = building.other_names(frame, roles)
    extra = building.other_columns(frame, names, rows)
    type_columns = tuple(str(new) for old, new in names.items() if old == marks.get("type"))
    return Log(
        stream, actors, tuple(types), clock, extra, dropped, type_columns, bool(two_mode), end
    )


def _warn_if_unit_ignored(unit: str, times: pd.Series, has_column: bool) -> None:
    if isinstance(unit, _DefaultUnit) or times.dtype.kind in "mM":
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
