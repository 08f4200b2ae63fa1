"""Events that last: reading their ends, merging those that touch, and sorting ends among starts."""

from collections.abc import Hashable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.arrays import Bools, Floats, Ints
from remgof_r.errors import DataError, warn
from remgof_r.events.clock import SECONDS
from remgof_r.events.options import Options
from remgof_r.events.stream import Stream, join
from remgof_r.events.times import log_times
from remgof_r.files.columns import find_column, matches, place, reject, titled
from remgof_r.files.date_formats import DURATION, UNIX
from remgof_r.files.dates import in_zone
from remgof_r.files.numerals import MISSING
from remgof_r.files.rounding import merge_rounded

UNTIL = "until"  # the column of `to_frame`
_NO_END = r"9999-12-31.*|(?:31.12|12.31).9999.*"  # as databases write it
_ONE_COLON = r"\s*[0-9]+:[0-9]+\s*"


def end_column(frame: pd.DataFrame, options: Options) -> Hashable | None:
    """Return the column that `until` or `duration` names. One length for all events is none."""
    columns = list(frame.columns)
    if options["until"] is not None:
        return find_column(options["until"], columns, "until=")
    given = options["duration"]
    if isinstance(given, str) and (given in columns or not given[:1].isdecimal()):
        return find_column(given, columns, "duration=")
    return None


def read_end_times(
    frame: pd.DataFrame, name: Hashable | None, times: pd.Series, options: Options
) -> pd.Series:
    """Return when each row ends, like `times`. The end of a censored event is missing."""
    column = _one_length(options["duration"], frame.index) if name is None else titled(frame, name)
    is_open = column.isna() | column.isin([*MISSING, np.inf, "Inf", "inf"])
    if column.dtype.kind not in "iuf":
        is_open |= matches(column.astype(str).fillna(""), _NO_END)
    known = np.flatnonzero(~is_open.to_numpy())
    if not len(known):
        raise DataError(f"{column.name} is empty. Fill it in, or leave out duration= and until=.")
    column = column.iloc[known]
    starts = times.iloc[known].set_axis(column.index)
    if options["until"] is None:
        ends = starts + _lengths(column, starts, options)
    else:
        ends = _ends(column, starts, options)
    # A sum such as 0.1 + 0.2 must touch the start 0.3.
    both = merge_rounded(pd.concat([times, ends], ignore_index=True))
    if both.dtype.kind == "f":
        exact = times.groupby(both.iloc[: len(times)].to_numpy()).first()
        both = both.map(exact).fillna(both)
    ends = both.iloc[len(times) :].set_axis(column.index)
    problem = "{}, so that the event ends before it starts,"
    remedy = "Correct the row, or leave the cell empty if the end was not observed."
    reject(column, (ends < starts).to_numpy(), problem, remedy)
    return ends.set_axis(known).reindex(range(len(times)))


def _ends(column: pd.Series, starts: pd.Series, options: Options) -> pd.Series:
    """Read the ends like the starts. A time of day is on the day of its start."""
    zone = getattr(starts.dtype, "tz", None)
    if starts.dtype.kind == "M" and matches(column.astype(str), DURATION).all():
        ends = starts.dt.tz_localize(None).dt.normalize() + log_times(column, None, None)
    else:
        ends = log_times(column, options["time_format"], options["time_zone"])
    if zone is not None and ends.dtype.kind == "M":
        return in_zone(ends.rename(column.name), zone)
    kinds = {starts.dtype.kind, ends.dtype.kind}
    if hasattr(ends.dtype, "tz") or (len(kinds) > 1 and kinds & {"m", "M"}):
        raise DataError(f"{column.name} is not written like the times. Write both alike.")
    return ends


def _one_length(given: Any, index: pd.Index) -> pd.Series:
    try:
        if isinstance(given, str) and given[-1].isdecimal() and ":" not in given:
            given = float(given)  # pandas would take it for nanoseconds
        length = given if isinstance(given, Real) else pd.Timedelta(given)
    except (TypeError, ValueError):
        length = np.nan
    if isinstance(length, bool) or pd.isna(length) or length <= length * 0:
        raise DataError(
            f"duration={given!r} is not valid. Name a column, or give one positive length, such "
            "as 20 or '20s'."
        )
    return pd.Series(length, index=index, name="duration=")


def _lengths(column: pd.Series, starts: pd.Series, options: Options) -> pd.Series:
    """Put lengths on the scale of the times."""
    if column.dtype.kind == "O":
        problem = "{}, which could be hours and minutes, or minutes and seconds,"
        reject(column, matches(column.astype(str), _ONE_COLON), problem, "Write it like 00:02:30.")
    lengths = log_times(column, None, None, False)
    unit = options["time_unit"]
    kind = lengths.dtype.kind
    has_unit = starts.dtype.kind in "mM"
    if kind == "M":
        raise DataError(f"{lengths.name} has dates, not lengths. Name it with until=.")
    if kind == "m" and not has_unit:
        raise DataError(
            f"{lengths.name} has a unit, but the times are plain numbers. Give numbers on their "
            "scale, or read the times with time_format=."
        )
    if kind == "m" or not has_unit:
        return lengths
    if options["time_format"] in UNIX:
        return pd.to_timedelta(lengths, unit=UNIX[options["time_format"]])
    if unit is None:
        raise DataError(
            f"{lengths.name} has plain numbers, but the times are dates. Say what the numbers "
            "count, as in time_unit='second'."
        )
    return pd.to_timedelta(lengths * SECONDS[unit], unit="s").dt.round("us")


def spell_keys(stream: Stream, directed: bool) -> Ints:
    """Number the pairs with their types. A pair has one event of a type at a time."""
    ends = np.column_stack([stream.sender, stream.receiver])
    frame = pd.DataFrame(ends if directed else np.sort(ends)).assign(type=stream.type)
    return np.asarray(frame.groupby(list(frame), dropna=False, sort=False).ngroup())


def merged(
    stream: Stream, until: Floats, directed: bool, index: pd.Index, rows: Ints
) -> tuple[Stream, Floats, Bools]:
    """Join the events of a pair that touch or overlap. Each keeps the marks of its first row.

    Also mark the events that stay. Messages find event i in `index` at the position rows[i].
    """
    key = spell_keys(stream, directed)
    reached = pd.Series(until).groupby(key).cummax().groupby(key).shift().to_numpy()
    is_first = ~(stream.time <= reached)
    spell = pd.Series(np.where(is_first, np.cumsum(is_first) - 1, np.nan)).groupby(key).ffill()
    spell = spell.to_numpy(dtype=np.int64)
    endless_from = pd.Series(np.where(until == np.inf, stream.time, np.inf)).groupby(key).cummin()
    if len(later := np.flatnonzero(stream.time > endless_from)):
        endless = np.argmax((key == key[later[0]]) & (until == np.inf))
        raise DataError(
            f"The event in {place(index, rows[endless])} has no end, so it lasts until the end of "
            f"the observation. But its pair starts again in {place(index, rows[later[0]])}. Give "
            "the first an end, or remove it."
        )
    if stream.weight is not None and (stream.weight != stream.weight[is_first][spell]).any():
        warn(
            "Rows that are merged into one event have different weights. The event has that of "
            "its first row, since the others are not known at its start."
        )
    return stream.take(is_first), pd.Series(until).groupby(spell).max().to_numpy(), is_first


def with_ends(starts: Stream, until: Floats, sequence: Ints) -> tuple[Stream, Ints]:
    """Add a row for each known end. Also return each row's position among the starts.

    An end is simultaneous with the starts of its time. Only that of an event without length
    comes after its start.
    """
    count = len(until)
    ended = np.flatnonzero(until < np.inf)
    rows = np.append(np.arange(count), ended)
    # With ties="order", the starts of one time have several ticks.
    rank = starts.tick - pd.Series(starts.tick).groupby([starts.time, sequence]).transform("min")
    rank = rank.to_numpy()
    length = until[ended] - starts.time[ended]
    ends = replace(starts.take(ended), time=until[ended])
    both = replace(
        join([starts, ends]),
        is_end=np.arange(len(rows)) >= count,
        length=np.append(np.zeros(count), length),
    )
    order, tick = in_instants(
        both.time, sequence[rows], np.append(rank, (rank[ended] + 1) * (length == 0))
    )
    return replace(both.take(order), tick=tick), rows[order]


def in_instants(*keys: Any) -> tuple[Ints, Ints]:
    """Sort stably by the first key, then by the others. Return the order, and the ticks in it."""
    order = np.lexsort(keys[::-1])
    is_new = np.any([np.diff(key[order]) != 0 for key in keys], axis=0)
    return order, np.append(0, np.cumsum(is_new))


def end_rows(stream: Stream, directed: bool) -> tuple[Ints, Ints]:
    """Return the rows that are starts, and the row of each one's end, or -1."""
    key = spell_keys(stream, directed)
    following = pd.Series(np.arange(len(key))).groupby(key).shift(-1, fill_value=-1).to_numpy()
    starts = np.flatnonzero(np.logical_not(stream.is_end))  # type: ignore[arg-type]
    return starts, following[starts]
