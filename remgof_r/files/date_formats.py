"""Dates in a form that the user names: a `strptime` format, or Excel's count of days.

`strptime` ignores the parts of a date that it has no use for, such as PM beside %H. Here they
must agree with the result.
"""

import datetime as dt
import re

import numpy as np
import pandas as pd

from remgof_r.errors import DataError, warn
from remgof_r.files.columns import ROW, matches, reject
from remgof_r.files.dates import WEEKDAY, WEEKDAYS, check_century
from remgof_r.files.numerals import filled_text, finite_numbers

EXCEL_EPOCH = pd.Timestamp("1899-12-30")
_WIDTHS = {"Y": 4, "j": 3, "y": 2, "m": 2, "d": 2, "H": 2, "M": 2, "S": 2}
_DATE_CELL = r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d(?:\.\d+)?"  # as a workbook's dates are written


def from_format(column: pd.Series, form: str) -> pd.Series:
    """Read text or numbers as date-times with a `strptime` format."""
    fields = set(re.findall("%(.)", form))
    text = _as_written(column, form)
    if column.index.name == ROW and "%Y-%d" not in form and matches(text, _DATE_CELL).all():
        stored = pd.to_datetime(text, format="ISO8601", errors="coerce")
        if stored.notna().all():
            return stored
    _check_fields(form, fields)
    zoned = bool(fields & set("zZ"))
    try:
        dates = pd.to_datetime(text, format=form, errors="coerce", utc=zoned)
    except Exception as error:  # a repeated directive raises an error of `re`
        raise DataError(f"time_format={form!r} is not valid: {error}") from error
    bad = (dates.isna() | text.isin(["now", "today"])).to_numpy()
    reject(text, bad, f"{{}}, which does not fit time_format={form!r},", "Correct one.")
    if fields & set("paA"):
        local = dates
        if zoned:
            local = pd.to_datetime(text.map(lambda cell: _wall_time(cell, form)))
        _check_words(text, local, fields)
    if "y" in fields:
        check_century(text, dates.dt.year.to_numpy())
    if not fields & set("YyGcx") and {1, 12} <= set(dates.dt.month):
        warn(
            f"{column.name} has no years, so January is put before December. If the log runs "
            "over a new year, add the years."
        )
    if zoned:
        return _in_common_offset(dates, text, form)
    return dates.dt.tz_localize("UTC") if form.endswith(("Z", "UTC", "GMT")) else dates


def from_excel(column: pd.Series) -> pd.Series:
    """Read Excel's serial days. After a space, a cell may have a time of day or a part of a day."""
    extra = pd.Series(0.0, index=column.index)
    if not pd.api.types.is_numeric_dtype(column):
        parts = filled_text(column).str.partition(" ")
        column, clock = parts[0].rename(column.name), parts[2].rename(column.name)
        if matches(clock, r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?").all():
            clock = clock.where(clock.str.count(":") == 2, clock + ":00")
            extra += pd.to_timedelta(clock).dt.total_seconds().to_numpy() / 86400
        elif (clock != "").any():
            extra += finite_numbers(clock)
            remedy = "Write the time of day like 14:30."
            reject(clock, ~extra.between(0, 1).to_numpy(), "{}, which is no part of a day,", remedy)
    days = finite_numbers(column)
    # Excel counts a 29 February 1900, so its earlier days are off by one.
    problem = "{}, which as an Excel date is not between March 1900 and 9999,"
    reject(column, (days < 61) | (days > 2_958_465), problem, "Check time_format=.")
    millis = np.round((days + extra.to_numpy()) * 86_400_000).astype(np.int64)
    stamps = EXCEL_EPOCH.to_datetime64().astype("M8[ms]") + millis.view("m8[ms]")
    return pd.Series(stamps, index=column.index, name=column.name)


def _as_written(column: pd.Series, form: str) -> pd.Series:
    """Return dates as text. Numbers get back the leading zeros that the format calls for."""
    if not pd.api.types.is_numeric_dtype(column):
        return filled_text(column)
    numbers = finite_numbers(column)
    if (numbers % 1).any():
        text = filled_text(column)
        if re.search(r"\.%[mdHMSy]$", form):
            problem = "the number {}, which may have lost a final zero,"
            reject(text, matches(text, r"\d+\.\d"), problem, "Load the column as text.")
        return text
    text = filled_text(column.astype(np.int64))
    if re.fullmatch(f"(?:%[{''.join(_WIDTHS)}])+", form):
        width = sum(_WIDTHS[field] for field in form[1::2])
        if form[1] != "Y":
            text = text.where(text.str.len() != width - 1, "0" + text)
        if form[1] == "H":
            text = text.str.zfill(width)
    return text


def _check_fields(form: str, fields: set[str]) -> None:
    if "I" in fields and "p" not in fields:
        problem = "has hours from 1 to 12 (%I) without AM or PM (%p). Add %p, or use %H"
    elif "d" in fields and fields & set("Yy") and not fields & set("mbB"):
        problem = "has no month. Use %m for the month; %M is the minute"
    else:
        return
    raise DataError(f"time_format={form!r} {problem}.")


def _wall_time(cell: str, form: str) -> dt.datetime:
    return dt.datetime.combine((time := pd.to_datetime(cell, format=form)).date(), time.time())


def _check_words(text: pd.Series, local: pd.Series, fields: set[str]) -> None:
    """Refuse a weekday, AM or PM that the rest of its date contradicts."""
    lower = text.astype(object).str.lower()
    if "p" in fields and "I" not in fields:
        wrong = lower.str.contains("pm").to_numpy(dtype=bool) != (local.dt.hour >= 12).to_numpy()
        remedy = "Use %I for hours from 1 to 12 in time_format=."
        reject(text, wrong, "{}, whose AM or PM does not fit an hour from 0 to 23,", remedy)
    if fields & set("aA"):
        named = lower.str.extract(f"({WEEKDAY})")[0].str[:3]
        wrong = named.notna().to_numpy() & (named != np.take(WEEKDAYS, local.dt.day_of_week))
        remedy = "Correct it, or check the order of day and month in time_format=."
        reject(text, np.asarray(wrong), "{}, whose weekday does not fit its date,", remedy)


def _in_common_offset(dates: pd.Series, text: pd.Series, form: str) -> pd.Series:
    """Show instants in their offset from UTC, if all were written with the same one."""
    first = pd.to_datetime(text.iloc[0], format=form)
    written = text.str.replace(":", "").str.contains(first.strftime("%z"), regex=False)
    return dates.dt.tz_convert(dt.timezone(first.utcoffset())) if written.all() else dates
