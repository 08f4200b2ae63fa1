"""Noticing parts of a log's times that are in columns from which the times are not read."""

import re

import pandas as pd

from remgof_r.errors import warn
from remgof_r.events.roles import Roles, has_clocks
from remgof_r.files.columns import plain
from remgof_r.files.dates import wall_times

_ZONE = "tz|tzname|timezone|(tz|utc|gmt|zone|timezone)offset"
_HOUR = "hour|hr|hourofday"
_LENGTH = "dur|length|elapsed"
_DAY = "(event|study|week)?(day|date)(no|nr|num|number|ofweek|ofyear)?|month|year"
_REMEDY = "Write each time with all its parts in one column, like 2021-03-04 14:30"


def warn_of_unread_parts(frame: pd.DataFrame, roles: Roles, times: pd.Series, named: bool) -> None:
    """Warn of a zone, AM or PM, a time of day or a day that would change the order of events.

    If the user `named` the time column, it is taken to be as precise as they want.
    """
    if times.dtype.kind not in "mM":
        return
    others = frame.columns.drop([roles.sender, roles.receiver, *roles.time])
    for name in others:
        if _is_unread_part(frame[name], times, named):
            warn(
                f"The times are read without column {name!r}, which seems to hold a part of them. "
                f"{_REMEDY}, or 2021-03-04 14:30+01:00 with a zone. For times of day, you can set "
                f"time=(date, {name!r}); for a single zone, time_zone=. If the times need no day "
                "or hour, confirm their column with time=."
            )
            return
    if times.dtype.kind == "m" and not named:
        hours = _hours(times)
        steps = hours.diff()
        back = steps[steps < 0]
        if hours.max() < 24 and back.max() < -12 and len(back) <= len(hours) / 2:
            warn(
                f"Column {roles.time[0]!r} seems to pass midnight, but it has no dates, so the "
                f"later events are put first. {_REMEDY}, or confirm the column with time=."
            )


def _is_unread_part(column: pd.Series, times: pd.Series, named: bool) -> bool:
    name = plain(column.name)
    if set(column.iloc[:20].astype(str).str.lower()) <= {"am", "pm", "a.m.", "p.m."}:
        hours = _hours(times).to_numpy()
        afternoon = column.astype(str).str.match("[pP]")
        return bool(0 < hours.max() < 13 and (afternoon != (hours >= 12)).any())
    if times.dtype.kind == "m":
        is_part = not named and re.fullmatch(_DAY, name) and _hours(times).max() < 24
    elif re.fullmatch(_ZONE, name):
        is_part = times.dt.tz is None
    else:
        is_clock = re.fullmatch(_HOUR, name) or (
            not re.search(_LENGTH, name) and has_clocks(column)
        )
        is_part = not named and is_clock and not _hours(times).any()
    return bool(is_part and column.dropna().astype(str).nunique() > 1)


def _hours(times: pd.Series) -> pd.Series:
    """Count the hours on the clock."""
    if times.dtype.kind == "M":
        local = wall_times(times)
        times = local - local.dt.normalize()
    return times.dt.total_seconds() / 3600
