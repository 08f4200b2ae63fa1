"""From users' numbers, dates and date text to a log's numeric time."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from remgof_r.arrays import Floats, chunks
from remgof_r.errors import DataError, listing, warn
from remgof_r.events.clock import SECONDS, Clock, check_not_dates
from remgof_r.events.labels import as_series
from remgof_r.files.columns import PIECE_ROWS, matches, refuse_error_cells, refuse_missing
from remgof_r.files.date_formats import (
    DURATION,
    UNIX,
    from_durations,
    from_excel,
    from_format,
    from_unix,
)
from remgof_r.files.dates import NO_DATE, ORDERS, find_zone, in_zone, parse_dates, wall_times
from remgof_r.files.numerals import filled_text, finite_numbers, look_numeric, parse_numbers
from remgof_r.files.rounding import merge_rounded

_SECOND = np.timedelta64(1, "s")


def log_times(
    column: pd.Series, time_format: str | None, time_zone: str | None, offer_format: bool = True
) -> pd.Series:
    """Return a log's time column as finite numbers, durations or date-times.

    `offer_format` says whether the user can give a `time_format`, so that messages may advise one.
    """
    names = [*ORDERS, *UNIX, "excel"]
    has_fields = isinstance(time_format, str) and "%" in time_format
    if not (time_format is None or has_fields or time_format in names):
        raise DataError(
            f"time_format={time_format!r} is not valid. Use one of {listing(names, 8)}, or a form "
            "like '%d/%m/%Y %H:%M'."
        )
    times = _read(column, time_format, offer_format)
    pa.default_memory_pool().release_unused()  # Arrow would keep the room of its copies of the text
    if times.dtype.kind == "M":
        return times if time_zone is None else in_zone(times, find_zone(time_zone))
    if time_zone is not None or time_format is not None:
        raise DataError(
            f"{column.name} has no dates, so time_zone= and the order of day and month do not "
            "apply. If it counts seconds since 1970, set time_format='unix'."
        )
    if times.dtype.kind != "m":
        finite_numbers(times)
        _warn_if_dates(times, offer_format)
    return merge_rounded(times)


def exact_times(times: pd.Series) -> NDArray[Any]:
    """Return times as an array that sorts without rounding; dates with a zone as UTC."""
    zoned = isinstance(times.dtype, pd.DatetimeTZDtype)
    return np.asarray(times.dt.tz_convert(None) if zoned else times)


def numeric_times(times: pd.Series, unit: str) -> tuple[Floats, Clock | None]:
    """Turn the sorted result of `log_times` into numbers; dates count from the first one."""
    if times.dtype.kind == "M":
        numbers = _elapsed(times, times.iloc[0].to_datetime64(), unit)
        return numbers, Clock(times.iloc[0], unit, float(numbers[-1]))
    if times.dtype.kind == "m":
        return _elapsed(times, np.timedelta64(0, "s"), unit), None
    return np.array(times, dtype=float), None


def to_time(values: Any, clock: Clock | None, what: str, is_calendar: bool = False) -> Floats:
    """Put numbers, dates or date text on the time axis of a log; `what` names them in errors.

    Numbers are on that axis already. Dates without a time zone are in the log's. Where sequences
    have their own clocks, only a table of the calendar can have dates.
    """
    column = as_series(values, what)
    if column.empty:
        return np.empty(0)
    times = _parse(column, None, offer_format=False)
    if times.dtype.kind not in "mM":
        if clock is not None and clock.is_relative and is_calendar:
            raise DataError(f"{what} has numbers, but each sequence has its own clock. Give dates.")
        if clock is not None:
            check_not_dates(times, clock)
        return np.array(times, dtype=float)
    if clock is None:
        raise DataError(
            f"{what} is given as dates or durations, but the events' times are plain numbers. "
            "Give numbers on their scale, or read the events with time_format=."
        )
    if times.dtype.kind == "m":
        raise DataError(f"{what} has a time of day or a duration. Give a date, or a number.")
    if clock.is_relative and not is_calendar:
        raise DataError(
            f"{what} is given as dates, but each sequence has its own clock. Give {clock.unit}s "
            "since the first event of a sequence."
        )
    if clock.origin.tz is not None:
        times = in_zone(times, clock.origin.tz)
    elif times.dt.tz is not None:
        raise DataError(
            f"{what} has a time zone, but the events' times have none. "
            "Leave it out, or read the events with time_zone=."
        )
    return _elapsed(times, clock.origin.to_datetime64(), clock.unit)


def join_date_and_time(date: pd.Series, time: pd.Series) -> pd.Series:
    """Write a column of days and one of times of day as one column of text."""
    day = filled_text(wall_times(date)).str.replace(r"[ T]00:00(?::00)?$", "", regex=True)
    clock = filled_text(wall_times(time)).str.replace(f"^{NO_DATE}", "", regex=True)
    clock = clock.mask(matches(clock + " ", NO_DATE), "00:00")  # midnight is not printed
    return (day + " " + clock.to_numpy()).rename(f"{date.name} with {str(time.name).lower()}")


def _read(column: pd.Series, time_format: str | None, offer_format: bool) -> pd.Series:
    if time_format is None or time_format in ORDERS:
        return _parse(column, time_format, offer_format=offer_format)
    if time_format in UNIX:
        return from_unix(merge_rounded(_parse(column, None)), time_format)
    if pd.api.types.infer_dtype(column) in ("datetime64", "datetime", "date"):
        return _parse(column, None)
    refuse_error_cells(column)
    if time_format == "excel":
        return from_excel(merge_rounded(column))
    return from_format(column, time_format)


def _parse(column: pd.Series, order: str | None, *, offer_format: bool = True) -> pd.Series:
    column = column.infer_objects()
    refuse_missing(column, column.isna().to_numpy())
    dtype = column.dtype
    if isinstance(dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if dtype.kind in "iuf":
        return column.astype(getattr(dtype, "numpy_dtype", dtype))
    if dtype.kind in "mM" and isinstance(dtype, np.dtype | pd.DatetimeTZDtype):
        return column
    refuse_error_cells(column)
    text = filled_text(column)
    first = text.iloc[:200]
    numeric = look_numeric(first)
    if 2 * numeric.sum() + numeric[0] > len(first):  # by majority; the first row breaks a tie
        return parse_numbers(text).rename(column.name)
    if matches(first, DURATION).mean() > 0.5:
        return from_durations(text)
    return parse_dates(text, order, offer_format=offer_format)


def _warn_if_dates(numbers: pd.Series, offer_format: bool) -> None:
    digits = numbers.iloc[:99].astype(str).str.removesuffix(".0")
    if matches(digits, r"(?:19|20)\d{6}(?:\d{4}|\d{6})?").all():
        form = "%Y%m%d%H%M%S"[: len(digits.iloc[0]) - 2]
        if not pd.to_datetime(digits, format=form, errors="coerce").hasnans:
            remedy = f"set time_format={form!r}" if offer_format else "write it like 2021-04-03"
            warn(
                f"{numbers.name} is taken as plain numbers, but {digits.iloc[0]} looks like a "
                f"date. If it is one, {remedy}."
            )


def _elapsed(times: pd.Series, origin: np.datetime64 | np.timedelta64, unit: str) -> Floats:
    stamps = exact_times(times)
    elapsed = np.empty(len(times))
    first, first_rest = _whole_seconds(origin)
    for part in chunks(len(times), PIECE_ROWS):
        seconds, rest = _whole_seconds(stamps[part])
        elapsed[part] = (seconds - first + (rest - first_rest) / _SECOND) / SECONDS[unit]
    return elapsed


def _whole_seconds(times: Any) -> Any:
    """Split into seconds and a rest, so that an instant gives the same bits at every resolution."""
    return np.divmod(times - np.zeros_like(times), _SECOND)
