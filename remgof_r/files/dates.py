"""Dates written as text, and their time zones. All rows of a column are read in one order.

Arrow reads ISO dates. Others are cut into a day, a time of day and a zone, and pandas reads the
distinct values of each part. It is always given a format: without one, it swaps day and month
where that helps, fills in missing parts, and reads the names of zones by the machine's own zone.
"""

import datetime as dt
import re
import zoneinfo
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from remgof_r.arrays import Bools, Ints, chunks
from remgof_r.errors import DataError, suggest
from remgof_r.files.columns import PIECE_ROWS, matches, reject

# Before a time of day, spreadsheets, R, pandas and Stata put one of these for "no date".
NO_DATE = r"(?:0 days |(?:1899-12-3[01]|1900-01-01|1904-01-01|19[67]0-01-01)[ T])"
ISO = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:[\d:.]+(?:Z|[-+](?:0\d|1[0-4])[\d:]*)?)?"

_SPACE = "[\\s\xa0\u202f]"  # in Arrow, \s lacks the spaces that do not break a line
_NOON = pd.Timedelta(hours=12)
_HOUR = r"(?:2[0-3]|[01]?\d)"
_MINUTES = r":[0-5]?\d(?::(?:60|[0-5]?\d)(?:[.,]\d+)?)?"  # and seconds
# A time of day and the character before it. An impossible one stays with the day, and fails there.
_CLOCK = (
    rf"(?:^|{_SPACE}|[_t:])"
    rf"(?:(?:1[0-2]|0?\d)(?:{_MINUTES})?{_SPACE}*\(?[ap]\.?m\b\.?\)?"
    rf"|{_HOUR}{_MINUTES}|24:00(?::00(?:\.0+)?)?)"
    r"|t(?:2[0-3]|[01]\d)[0-5]\d[0-5]\d"  # 20210304T143000
    rf"|\s{_HOUR}\.[0-5]\d\.[0-5]\d$"  # 04-03-2021 14.30.00
)
_AROUND_CLOCK = rf"(?is)^(?P<before>.*?)(?:(?P<clock>{_CLOCK})(?P<after>.*))?$"

_ZONES = {
    "z": "+0", "utc": "+0", "gmt": "+0", "bst": "+1", "wet": "+0", "west": "+1",
    "cet": "+1", "cest": "+2", "eet": "+2", "eest": "+3", "jst": "+9", "aest": "+10", "aedt": "+11",
    "est": "-5", "edt": "-4", "cst": "-6", "cdt": "-5",
    "mst": "-7", "mdt": "-6", "pst": "-8", "pdt": "-7",
}  # fmt: skip
_OFFSET = r"(?:utc|gmt)?\s?[-+](?:1[0-4]|0?\d)(?::?[0-5]\d)?\b"
_ZONE = rf"{_OFFSET}|(?!sat|oct|sept)(?:z|utc|[a-z][a-z][a-z]?t)\b"
# The place of the time of day, marked by @, and its zone. Mail headers and browsers add a name in
# brackets, which after an offset may be in any language. Otherwise it must be the same zone.
_AFTER_CLOCK = re.compile(
    rf"@(?![\d:])(?:[\s(\[]*(?P<zone>{_ZONE})"
    rf"(?:(?<=\d)\s*[(\[](?!\s*{_OFFSET}|\s*[ap]\.?m\b).*[)\]]"
    rf"|\s*\([a-z ]* time\)|\s*[(\[]\s*(?P<again>{_ZONE}))?[\s)\]]*)?"
)

WRONG_WEEKDAY = "{}, whose weekday does not fit its date,"
_WEEKDAY = r"\b(mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\b"
# A group for each month. pandas' %b would follow the locale, which R changes when it starts.
_MONTH = (
    r"(?<![a-z])(?:(jan|january)|(feb|february)|(mar|march)|(apr|april)|(may)|(june?)|(july?)"
    r"|(aug|august)|(sept?|september)|(oct|october)|(nov|november)|(dec|december))(?![a-z])"
)
_BETWEEN_WORDS = r"(?:[-\s/.,'年月日]|\(\s*\)|\b(?:of|at)\b|(?<=\d)(?:st|nd|rd|th)\b)+"

# The formats of a day's words, in which a month's name has become its number in brackets.
ORDERS = {
    "dayfirst": ["%d %m %Y", "%d %m %y", "%d <%m> %y"],
    "monthfirst": ["%m %d %Y", "%m %d %y", "%d <%m> %y"],
    "yearfirst": ["%y %m %d", "%y <%m> %d"],
}
_IN_ANY_ORDER = ["%Y %m %d", "%Y <%m> %d", "%d <%m> %Y", "<%m> %d %Y", "<%m> %d %y", "%y年 %m %d"]
_MONTHS_ONLY = ["%Y %m", "%m %Y", "%Y <%m>", "<%m> %Y"]


def parse_dates(text: pd.Series, order: str | None, *, offer_format: bool) -> pd.Series:
    """Read trimmed text as date-times, with a time zone if it has offsets.

    `order` is a key of `ORDERS`. With `offer_format`, errors suggest time_format=.
    """
    if matches(text, ISO).all():
        for unit in ("us", "ns"):
            with suppress(ValueError):  # the slower way below names the row
                first = pd.Timestamp(text.iloc[0])
                stamps = pa.array(text).cast(pa.timestamp(unit, "UTC" if first.tz else None))
                dates = stamps.to_pandas().set_axis(text.index).rename(text.name)
                return in_common_offset(dates, text, first) if first.tz else dates
    pieces = (_cut_clocks(text.iloc[rows]) for rows in chunks(len(text), PIECE_ROWS))
    parts = pa.concat_tables(pieces).to_pandas()
    clock = _times_of_day(parts["clock"].array)
    days = _day_parts(parts["rest"].array)
    codes = parts["rest"].array.codes
    midnights = _read_formats(days["words"], _MONTHS_ONLY)
    if midnights.hasnans or clock.any():
        midnights = _read_days(text, days, codes, order, offer_format)
    if not midnights.dt.year.between(1678, 2261).all():  # nanoseconds reach no further
        clock = clock.as_unit("us")
    dates = pd.Series(midnights.array[codes] + clock, index=text.index, name=text.name)
    return _with_offsets(dates, text, days, codes) if days["zone"].notna().any() else dates


def look_like_dates(text: pd.Series) -> Bools:
    """Say which cells are dates in some order of day, month and year."""
    rests = _cut_clocks(text.fillna("").str[:100]).to_pandas()["rest"].array
    formats = ORDERS["dayfirst"] + ORDERS["monthfirst"] + _IN_ANY_ORDER + _MONTHS_ONLY
    return np.asarray(_read_formats(_day_parts(rests)["words"], formats).notna().iloc[rests.codes])


def _cut_clocks(text: pd.Series) -> pa.Table:
    """Return each cell's time of day, and the rest of the cell with an @ in its place."""
    before, clock, after = pc.extract_regex(
        pa.array(text).cast(pa.string()), _AROUND_CLOCK
    ).flatten()
    rest = pc.binary_join_element_wise(before, after, pc.if_else(pc.equal(clock, ""), "", "@"))
    return pa.table({"clock": clock.dictionary_encode(), "rest": rest.dictionary_encode()})


def _times_of_day(clocks: pd.Categorical) -> pd.TimedeltaIndex:
    """Return the time since midnight, which is 0 for an empty text."""
    fields = clocks.categories.str.extract(
        r"(?i)(\d\d?)[:.]?(\d\d?)?[:.]?(\d[\d.,]*)?\W*([ap])?"
    ).fillna("0")
    clock = pd.to_timedelta(fields[0] + ":" + fields[1] + ":" + fields[2].str.replace(",", "."))
    half = fields[3].str.lower()
    clock = clock.where(half == "0", clock % _NOON)
    return pd.Index(clock.mask(half == "p", clock + _NOON))[clocks.codes]


def _day_parts(rests: pd.Categorical) -> pd.DataFrame:
    """Return the distinct rests as `written`, with their parts: `zone`, `again` and `words`."""
    written = pd.Series(rests.categories, dtype=object).str.lower()
    words = written.str.replace(r"^(\d{4})(\d\d)(\d\d) *@", r"\1-\2-\3@", regex=True)
    words = words.str.replace(_AFTER_CLOCK, " ", n=1, regex=True)
    words = words.str.replace(_WEEKDAY, " ", n=1, regex=True)
    # A decimal number is no year and month, and pandas would read "now" in any format.
    words = words.str.replace(r"^(?:\d+\.\d+|\D*)$", "", regex=True)
    words = words.str.replace(_MONTH, lambda month: f" <{month.lastindex}> ", regex=True)
    words = words.str.replace(_BETWEEN_WORDS, " ", regex=True).str.strip()
    words = words.mask(written.str.contains(r"\b\d\d年"), words.str.replace(" ", "年 ", n=1))
    return written.str.extract(_AFTER_CLOCK).assign(written=written, words=words)


def _read_formats(words: pd.Series, formats: list[str]) -> pd.Series:
    """Read each day in the format that fits it, or else give NaT."""
    dates = pd.Series(index=words.index, dtype="M8[us]")
    for form in formats:
        dates = dates.fillna(pd.to_datetime(words, format=form, errors="coerce"))
    return dates


def _read_days(
    text: pd.Series, days: pd.DataFrame, codes: Ints, order: str | None, offer_format: bool
) -> pd.Series:
    """Read the distinct days in the one order of day, month and year that fits them all."""
    written = days["written"].str
    readings = pd.DataFrame(
        {name: _read_formats(days["words"], ORDERS[name] + _IN_ANY_ORDER) for name in ORDERS}
    )
    fits = readings.apply(lambda dates: dates.notna() & ~wrong_weekdays(days["written"], dates))
    orders = [order] if order else ["dayfirst", "monthfirst"]
    if not order and written.match(r"\d\d-\d\d-\d\d\b").all():
        orders.append("yearfirst")
    chosen = fits[orders].sum().idxmax()
    dates = readings[chosen]

    remedy = "Write each date in full, like 2021-04-03 14:30"
    remedy += ", or describe them with time_format=, like '%d/%m/%Y'." if offer_format else "."
    reject(text, dates.isna().to_numpy()[codes], "{}, which cannot be read as a time,", remedy)
    reject(text, ~fits[chosen].to_numpy()[codes], WRONG_WEEKDAY, "Correct one of them.")

    if written.contains(r"\d\. ?\d\d?\. ?\d").all():  # with dots, the day comes before the month
        orders = [chosen]
    # 21/03/04 and 21/03/05 are more likely a day apart than a year.
    spans = readings.max() - readings.min()
    if not order and spans["yearfirst"] < spans[chosen]:
        orders.append("yearfirst")
    remedy = "Write dates as year-month-day, like 2021-04-03."
    if offer_format:
        remedy = "Set time_format= to 'dayfirst', 'monthfirst' or 'yearfirst'."
    for other in orders:
        if fits[other].all():
            differs = (readings[other] != dates).to_numpy()[codes]
            reject(text, differs, "{}, whose order of day, month and year is ambiguous,", remedy)

    if not days["words"].str.contains(r"\d{4}").all():
        check_century(text, dates.dt.year.to_numpy()[codes])
    # A spreadsheet that expects the other order converts the days up to the 12th, and swaps them.
    is_iso = written.match(r"\d{4}-")
    is_typed = written.match(r"\d\d?[-/.]\d\d?[-/.]\d")
    is_late = dates.dt.day > 12
    if is_typed.any() and is_late[is_typed].all() and not is_late[is_iso].any():
        problem = "{}, in which a spreadsheet may have swapped day and month,"
        remedy = "Only dates up to the 12th have this form. Write all dates in the same way."
        reject(text, is_iso.to_numpy()[codes], problem, remedy)
    return dates


def wrong_weekdays(text: pd.Series, dates: pd.Series) -> pd.Series:
    """Mark the dates whose text names another weekday."""
    named = text.str.lower().str.extract(_WEEKDAY)[0].str[:3]
    return named.notna() & (named != dates.dt.day_name().str[:3].str.lower())


def check_century(text: pd.Series, years: Ints) -> None:
    """Refuse two-digit years on both sides of 1969, which would be put a century apart."""
    if years.min() < 2000:
        problem = "{}, whose century is not clear beside the other years,"
        reject(text, years >= 2050, problem, "Write the years with four digits.")


def _offsets(zones: pd.Series) -> pd.Series:
    """Return how far each zone is ahead of UTC, or NaT if that is not known."""
    fields = zones.replace(_ZONES).str.extract(r"([-+]\d\d?):?(\d\d)?$")
    return pd.to_timedelta(fields[0] + ":" + fields[1].fillna("0") + ":0")


def _with_offsets(dates: pd.Series, text: pd.Series, days: pd.DataFrame, codes: Ints) -> pd.Series:
    """Give local times their zone: the offset that all have, or else UTC."""
    bare = days["zone"].isna().to_numpy()[codes]
    problem = f"{{}}, which unlike the first row has {'a' if bare[0] else 'no'} time zone,"
    remedy = "Give every time its offset from UTC, like +05:30, or none."
    reject(text, bare != bare[0], problem, remedy)
    offsets = _offsets(days["zone"])
    unknown = offsets != _offsets(days["again"].combine_first(days["zone"]))  # as NaT != NaT
    reject(text, unknown.to_numpy()[codes], "{}, whose time zone is not known,", remedy)
    instants = (dates - offsets.array.as_unit("s")[codes]).dt.tz_localize("UTC")
    return instants.dt.tz_convert(dt.timezone(offsets[0])) if offsets.nunique() == 1 else instants


def in_common_offset(instants: pd.Series, text: pd.Series, first: pd.Timestamp) -> pd.Series:
    """Show instants in the `first` one's offset from UTC, if all were written with it."""
    offset = first.strftime("%z")
    is_common = text.str.contains(rf"\{offset[:3]}(?::?{offset[3:]}|$)").all()
    return instants.dt.tz_convert(first.tz) if is_common else instants


def find_zone(name: str | dt.tzinfo) -> dt.tzinfo:
    """Look up a time zone by a name such as "Europe/Warsaw"."""
    if isinstance(name, dt.tzinfo):
        return name
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, TypeError, OSError):
        hint = suggest(name, sorted(zoneinfo.available_timezones()))
        raise DataError(f"time_zone={name!r} is not a known time zone. {hint}") from None


def wall_times(column: pd.Series) -> pd.Series:
    """Return date-times as the clocks of their zone show them, and any other column as it is."""
    return column.dt.tz_localize(None) if isinstance(column.dtype, pd.DatetimeTZDtype) else column


def in_zone(dates: pd.Series, zone: dt.tzinfo) -> pd.Series:
    """Convert date-times that have a zone; read the others as local times in `zone`."""
    if dates.dt.tz is not None:
        return dates.dt.tz_convert(zone)
    skipped = dates.dt.tz_localize(zone, ambiguous=True, nonexistent="NaT").isna()
    problem = f"{{}}, which the clocks of {zone} skipped,"
    reject(dates, skipped, problem, "Correct it, or check the time zone.")
    placed = dates.dt.tz_localize(zone, ambiguous="NaT")
    if placed.hasnans:
        # When the clocks go back, the times of a sorted log decrease once within that hour.
        # pandas would take two equal times for that step, so it is given only the first.
        is_new = dates != dates.shift()
        with suppress(Exception):  # the class of the error depends on the version of pandas
            inferred = dates[is_new].dt.tz_localize(zone, ambiguous="infer")
            if inferred.is_monotonic_increasing:
                return inferred.iloc[is_new.cumsum() - 1].set_axis(dates.index)
    remedy = "Give the times with their offsets from UTC, like 02:30+02:00."
    reject(dates, placed.isna(), f"{{}}, which the clocks of {zone} showed twice,", remedy)
    return placed
