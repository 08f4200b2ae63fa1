"""Dates in a form that the user names: a `strptime` format, Excel's count of days, or Unix time.

`strptime` ignores the parts of a date that it has no use for, such as PM beside %H. Here they
must agree with the result.
"""

import re

import numpy as np
import pandas as pd

from remgof_r.errors import DataError, listing, warn
from remgof_r.files.columns import ROW, matches, reject
from remgof_r.files.dates import (
    WRONG_WEEKDAY,
    check_century,
    in_common_offset,
    parse_dates,
    wrong_weekdays,
)
from remgof_r.files.numerals import filled_text, finite_numbers

EXCEL_EPOCH = pd.Timestamp("1899-12-30").as_unit("ms")
UNIX = {"unix": "s", "unix_ms": "ms", "unix_us": "us", "unix_ns": "ns"}
DURATION = r"(?:[0-9]+ days?,? )?[0-9]+:[0-5][0-9](?::[0-5][0-9](?:\.[0-9]+)?)?"
_DATE_CELL = r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d(?:\.\d+)?"  # as a workbook's dates are written


def from_format(column: pd.Series, form: str) -> pd.Series:
    """Read text or numbers as date-times with a `strptime` format."""
    fields = set(re.findall("%(.)", form))
    text = _as_written(column, form)
    if column.index.name == ROW and "%Y-%d" not in form and matches(text, _DATE_CELL).all():
        return parse_dates(text, None, offer_format=True)
    lacks_month = "d" in fields and fields & set("Yy") and not fields & set("mbB")
    if lacks_month or ("I" in fields and "p" not in fields):
        raise DataError(
            f"time_format={form!r} has no month, or no AM or PM. Use %m for the month; %M is the "
            "minute. Add %p to hours from 1 to 12 (%I), or use %H."
        )
    zoned = bool(fields & set("zZ"))
    try:
        dates = pd.to_datetime(text, format=form, errors="coerce", utc=zoned)
    except Exception as error:  # a repeated directive raises an error of `re`
        raise DataError(f"time_format={form!r} is not valid: {error}") from error
    bad = dates.isna() | text.isin(["now", "today"])
    reject(text, bad, f"{{}}, which does not fit time_format={form!r},", "Correct one.")
    if fields & set("aA") or {"p", "H"} <= fields:
        local = dates
        if zoned:
            local = text.map(lambda cell: pd.to_datetime(cell, format=form).tz_localize(None))
        remedy = "Correct it, or check the order of day and month in time_format=."
        reject(text, wrong_weekdays(text, local), WRONG_WEEKDAY, remedy)
        wrong = (text.str.contains("(?i)pm") != (local.dt.hour >= 12)) & ("p" in fields)
        remedy = "Use %I for hours from 1 to 12 in time_format=."
        reject(text, wrong, "{}, whose AM or PM does not fit an hour from 0 to 23,", remedy)
    if "y" in fields:
        check_century(text, dates.dt.year)
    if not fields & set("YyGcx") and {1, 12} <= set(dates.dt.month):
        warn(
            f"{column.name} has no years, so January is put before December. If the log runs "
            "over a new year, add the years."
        )
    if zoned:
        return in_common_offset(dates, text, pd.to_datetime(text.iloc[0], format=form))
    return dates.dt.tz_localize("UTC") if form.endswith(("Z", "UTC", "GMT")) else dates


def _as_written(column: pd.Series, form: str) -> pd.Series:
    """Return dates as text. Numbers get back the leading zeros that the format calls for."""
    text = filled_text(column)
    if not pd.api.types.is_numeric_dtype(column):
        return text
    text = text.str.removesuffix(".0")
    if re.search(r"\.%[mdHMSy]$", form):
        problem = "the number {}, which may have lost a final zero,"
        reject(text, matches(text, r"\d+\.\d"), problem, "Load the column as text.")
    if re.fullmatch("%[jymdHMS](?:%[YjymdHMS])*", form):
        return text.str.zfill(len(EXCEL_EPOCH.strftime(form)))
    return text


def from_durations(text: pd.Series) -> pd.Series:
    """Read text like 36:00 or 1 days 12:00:00 as durations."""
    reject(text, ~matches(text, DURATION), "{}, which is not a time like 14:30:00,", "Correct it.")
    return pd.to_timedelta(text.where(text.str.count(":") == 2, text + ":00"))


def from_excel(column: pd.Series) -> pd.Series:
    """Read Excel's serial days. After a space, a cell may have a time of day or a part of a day."""
    extra = np.zeros(len(column))
    if not pd.api.types.is_numeric_dtype(column):
        parts = filled_text(column).str.partition(" ")
        column = parts[0].rename(column.name)
        clock = parts[2].rename(column.name)
        if ":" in clock.iloc[0]:
            extra = from_durations(clock) / pd.Timedelta(days=1)
        elif (clock != "").any():
            extra = finite_numbers(clock)
            remedy = "Write the time of day like 14:30."
            reject(clock, (extra < 0) | (extra > 1), "{}, which is no part of a day,", remedy)
    days = finite_numbers(column)
    # Excel counts a 29 February 1900, so its earlier days are off by one.
    problem = "{}, which as an Excel date is not between March 1900 and 9999,"
    reject(column, (days < 61) | (days > 2_958_465), problem, "Check time_format=.")
    millis = np.round((days + extra) * 86_400_000).astype("m8[ms]")
    return EXCEL_EPOCH + pd.Series(millis, index=column.index, name=column.name)


def from_unix(numbers: pd.Series, time_format: str) -> pd.Series:
    """Read counts since 1970. `time_format` is a key of `UNIX`."""
    if numbers.dtype.kind in "mM":
        raise DataError(f"{numbers.name} has no numbers, so leave out time_format={time_format!r}.")
    unit = UNIX[time_format]
    far = np.abs(finite_numbers(numbers)) > pd.Timedelta(seconds=9e9) / pd.Timedelta(1, unit)
    remedy = f"Check time_format=: the choices are {listing(UNIX)}."
    reject(numbers, far, "{}, which as a Unix time is centuries away,", remedy)
    if numbers.dtype.kind == "f" and unit != "ns":  # their digits end at about a microsecond
        return pd.to_datetime(numbers.astype(float), unit=unit, utc=True).dt.round("us")
    return pd.to_datetime(numbers, unit=unit, utc=True)
