"""Dates written as text, and their time zones. All rows of a column are read in the same way.

pandas reads ISO dates. For others, it and dateutil guess day and month where we raise an error.
pandas' `ambiguous="infer"` refuses equal times in a repeated hour, and does not name the row.
"""

import datetime as dt
import re
import zoneinfo

import numpy as np
import pandas as pd

from remgof_r.arrays import Bools, Ints
from remgof_r.errors import DataError, suggest
from remgof_r.files.columns import matches, reject, row_slices

_ISO = r"[0-9]{4}-[0-9]{2}-[0-9]{2}(?:[T ][0-9]{2}:[0-9]{2}(?::[0-5][0-9](?:\.[0-9]{1,9})?)?)?"
_OFFSET = r"(?:utc|gmt)?\s?[-+]\d\d?(?::?\d\d)?\b"
_CLOCK = re.compile(
    r"(?:^|[\s_]|(?<=\d)t|(?<=\d{4}):)(?P<clock>\d\d?:\d\d?(?::\d\d?(?:[.,]\d+)?)?"
    r"(?:\s*[ap]\.?m\b\.?)?|\d\d?\s*[ap]\.?m\b\.?|(?<=\d{8}t)\d{6}|(?<=\s)\d\d?\.\d\d\.\d\d$)"
    rf"\s*(?P<zone>{_OFFSET}|z\b|utc\b|(?!sat\b|oct\b|sept\b)[a-z]{{2,3}}t\b)?"
    r"(?:\s*[(\[](?P<note>(?:[^()\[\]]|\([^()]*\))*)[)\]])?"
)
_MONTHS = "january february march april may june july august september october november december"
WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
WEEKDAY = r"\b(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\b"
_FILLERS = re.compile(rf"{WEEKDAY}|\b(?:of|at)\b|(?<=\d)(?:st|nd|rd|th)\b")
# Hours east of Greenwich.
_AMERICA = {"pst": -8, "pdt": -7, "mst": -7, "mdt": -6, "cst": -6, "cdt": -5, "est": -5, "edt": -4}
_EUROPE = {"gmt": 0, "bst": 1, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
ZONES = {"z": 0, "utc": 0, "jst": 9, "aest": 10, "aedt": 11} | _AMERICA | _EUROPE
# Before a time of day, spreadsheets, R, pandas and Stata put one of these for "no date".
NO_DATE = r"(?:0 days |(?:1899-12-3[01]|1900-01-01|1904-01-01|19[67]0-01-01)[ T])"
ISO_OFFSET = "[-+](?:0[0-9]|1[0-4]):[0-5][0-9]"
ORDERS = {"dayfirst": "dmy", "monthfirst": "mdy", "yearfirst": "ymd"}
_INVALID = np.iinfo(np.int64).min


def parse_dates(text: pd.Series, order: str | None, *, offer_format: bool) -> pd.Series:
    """Read trimmed text as date-times, with a time zone if it has offsets.

    `order` is a key of `ORDERS`. With `offer_format`, errors suggest time_format=.
    """
    for suffix in ("", "Z"):
        if matches(text, _ISO + suffix).all():
            dates = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=bool(suffix))
            if dates.notna().all():
                return dates
    # Rows share few days, times of day and zones, so each of these is parsed only once.
    known: tuple[dict[str, int], ...] = ({}, {}, {})
    parts = (
        seen.setdefault(part, len(seen))
        for rows in row_slices(len(text))
        for cell in text.iloc[rows].tolist()
        for seen, part in zip(known, _split(cell.lower()), strict=True)
    )
    day, clock, zone = np.fromiter(parts, dtype=np.int32).reshape(-1, 3).T
    days = _read_days(text, list(known[0]), day, order, offer_format)
    nanos = np.array([_time_of_day(part) for part in known[1]], dtype=np.int64)[clock]
    _reject_unreadable(text, nanos == _INVALID, offer_format)
    no_day = np.array([_is_month(_words(part), part) for part in known[0]])[day]
    if nanos.any() or not no_day.all():
        reject(text, no_day, "{}, which has no day of the month,", "Add the day.")
    if (nanos % 1000).any() and np.abs(days).max() < 100_000:
        stamps = (days * 86400 * 10**9 + nanos).view("M8[ns]")
    else:
        stamps = (days * 86400 * 10**6 + nanos // 1000).view("M8[us]")
    dates = pd.Series(stamps, index=text.index, name=text.name)
    return _with_offsets(dates, text, list(known[2]), zone)


def look_like_dates(text: pd.Series) -> Bools:
    """Say which cells are dates in some order of day, month and year."""
    days = (re.sub(WEEKDAY, "", _split(cell.lower()[:100])[0]) for cell in text.tolist())
    return np.array([any(_day(d, o) != _INVALID for o in ("dmy", "mdy")) for d in days], dtype=bool)


def check_century(text: pd.Series, years: Ints) -> None:
    """Refuse two-digit years on both sides of 1969, which would be put a century apart."""
    if years.min() < 2000:
        problem = "{}, whose century is not clear beside the other years,"
        reject(text, years >= 2050, problem, "Write the years with four digits.")


def _split(cell: str) -> tuple[str, str, str]:
    """Return the day, the time of day and the zone. Text that is neither stays with the day."""
    found = _CLOCK.search(cell)
    if not found:
        return cell, "0:0", ""
    day = f"{cell[: found.start()]} {cell[found.end() :]}"
    clock = found["clock"]
    zone = found["zone"] or ""
    note = (found["note"] or "").strip()
    if re.fullmatch(WEEKDAY, note):
        return f"{day} {note}", clock, zone
    if re.fullmatch(r"[ap]\.?m\.?", note):
        return (f"{day} {note}", clock, zone) if "m" in clock else (day, f"{clock} {note}", zone)
    if not note or not zone:
        return day, clock, zone or note
    # After an offset, mail headers and browsers add the zone's name, which may be in any language.
    is_name = re.search(r"\d", zone) and not re.fullmatch(_OFFSET, note)
    is_name = is_name or (note.endswith(" time") and zone in ZONES)
    return day, clock, zone if is_name or _offset(note) == _offset(zone) else f"{zone} ({note})"


def _words(text: str) -> list[str]:
    compact = re.sub(r"^(\d{4})(\d\d)(\d\d) $", r"\1-\2-\3", text)
    bare = re.sub(r"\(\s*\)", " ", _FILLERS.sub(" ", compact))
    return [word for word in re.findall(r"[^\W\d_]+|\d+|[^-\s/.,']", bare) if word not in "年月日"]


def _is_month(words: list[str], text: str) -> bool:
    """Say whether a date is only a year and a month. With a dot, it could be a number."""
    has_year = any(len(word) == 4 and word.isdecimal() for word in words)
    return len(words) == 2 and has_year and not ("." in text and "".join(words).isdecimal())


def _day(text: str, order: str) -> int:
    """Count the days since 1970; `order` applies only where the text is ambiguous."""
    words = _words(text)
    numbers = [word for word in words if word.isdecimal()]
    months = [
        str(month)
        for word in words
        for month, name in enumerate(_MONTHS.split(), 1)
        if len(word) >= 3 and name.startswith(word)
    ]
    if _is_month(words, text):
        numbers = [*sorted(numbers, key=len, reverse=True), "1"]
        words.append("1")
    if len(words) != 3 or len(months) > 1 or len(numbers) + len(months) != 3:
        return _INVALID
    if months:
        numbers.insert(1, months[0])
        order = "ymd" if order == "ymd" and words[0].isdecimal() else "dmy"
    if "年" in text:
        order = "ymd"
    field = dict(zip("ymd" if len(numbers[0]) == 4 else order, numbers, strict=True))
    if len(field["y"]) not in (2, 4) or max(len(field["m"]), len(field["d"])) > 2:
        return _INVALID
    year = int(field["y"])
    if len(field["y"]) == 2:
        year += 2000 if year < 69 else 1900  # the rule of strptime
    try:
        date = dt.date(year, int(field["m"]), int(field["d"]))
    except ValueError:
        return _INVALID
    if any(name[:3] != WEEKDAYS[date.weekday()] for name in re.findall(WEEKDAY, text)):
        return _INVALID
    return (date - dt.date(1970, 1, 1)).days


def _read_days(
    text: pd.Series, days: list[str], codes: Ints, order: str | None, offer_format: bool
) -> Ints:
    """Find the one order of day, month and year that fits every row."""

    def read(order: str, days: list[str] = days) -> Ints:
        return np.array([_day(day, order) for day in days], dtype=np.int64)[codes]

    orders = [ORDERS[order]] if order else ["dmy", "mdy"]
    if not order and all(re.match(r"\d\d-\d\d-\d\d\b", day) for day in days):
        orders.append("ymd")
    readings = [read(o) for o in orders]
    failures = [int((reading == _INVALID).sum()) for reading in readings]
    chosen = int(np.argmin(failures))
    best = readings[chosen]
    if failures[chosen]:
        bare = read(orders[chosen], [re.sub(WEEKDAY, "", day) for day in days])
        wrong = (best == _INVALID) & (bare != _INVALID)
        reject(text, wrong, "{}, whose weekday does not fit its date,", "Correct one of them.")
        _reject_unreadable(text, best == _INVALID, offer_format)
    remedy = "Write dates as year-month-day, like 2021-04-03."
    if offer_format:
        remedy = "Set time_format= to 'dayfirst', 'monthfirst' or 'yearfirst'."
    # Where dates are written with dots, the day comes before the month.
    if failures[0] or not all(re.search(r"\d\. ?\d\d?\. ?\d", day) for day in days):
        for reading, failed in zip(readings, failures, strict=True):
            if not failed:
                reject(text, reading != best, "{}, where day and month are ambiguous,", remedy)
    short = np.array([not re.search(r"\d{4}", day) for day in days])[codes]
    if short.any():
        # 21/03/04 and 21/03/05 are more likely a day apart than a year.
        other = best if order else read("ymd")
        if (other != _INVALID).all() and np.ptp(other) < np.ptp(best):
            reject(text, other != best, "{}, where day and year are ambiguous,", remedy)
        years = best.view("M8[D]").astype("M8[Y]").view(np.int64) + 1970
        check_century(text, np.where(short, years, np.minimum(years, 2000)))
    _refuse_half_converted(text, days, codes, best)
    return best


def _refuse_half_converted(text: pd.Series, days: list[str], codes: Ints, read: Ints) -> None:
    """A spreadsheet that expects the other order swaps day and month where it can.

    The dates in which it cannot, those after the 12th, stay as they were typed.
    """
    iso = np.array([bool(re.match(r"\d{4}-", day)) for day in days])[codes]
    typed = np.array([bool(re.match(r"\d\d?[-/.]\d\d?[-/.]\d", day)) for day in days])[codes]
    if iso.any() and typed.any():
        dates = read.view("M8[D]")
        late = (dates - dates.astype("M8[M]")).view(np.int64) >= 12
        if late[typed].all() and not late[iso].any():
            problem = "{}, in which a spreadsheet may have swapped day and month,"
            remedy = "Only dates up to the 12th have this form. Write all dates in the same way."
            reject(text, iso, problem, remedy)


def _time_of_day(text: str) -> int:
    """Count the nanoseconds since midnight."""
    fields = re.findall(r"\d\d" if text.isdecimal() else r"\d+", text)
    hour, minute, second = (int(field) for field in [*fields, "0", "0"][:3])
    fraction = int(fields[3][:9].ljust(9, "0")) if len(fields) > 3 else 0
    if "m" in text:
        if hour > 12:
            return _INVALID
        hour = hour % 12 + (12 if "p" in text else 0)
    if minute > 59 or second > 60 or (hour, minute, second, fraction) > (24, 0, 0, 0):
        return _INVALID
    return ((hour * 60 + minute) * 60 + second) * 10**9 + fraction


def _offset(zone: str) -> int:
    """Count the minutes east of Greenwich."""
    found = re.fullmatch(r"(?:utc|gmt)?\s?([-+])(\d\d?):?(\d\d)?", zone)
    if not found:
        return ZONES[zone] * 60 if zone in ZONES else _INVALID
    sign = -1 if found[1] == "-" else 1
    hours = int(found[2])
    minutes = int(found[3] or 0)
    return sign * (hours * 60 + minutes) if hours < 15 and minutes < 60 else _INVALID


def _with_offsets(dates: pd.Series, text: pd.Series, zones: list[str], codes: Ints) -> pd.Series:
    if zones == [""]:
        return dates
    offsets = np.array([_offset(zone) if zone else 0 for zone in zones], dtype=np.int64)[codes]
    remedy = "After the time, write only its offset from UTC, like +05:30, or nothing."
    reject(text, offsets == _INVALID, "{}, whose time zone is not known,", remedy)
    if "" in zones:
        bare = codes == zones.index("")
        odd, has = (bare, "no") if bare.mean() <= 0.5 else (~bare, "a")
        remedy = "Give every time its offset from UTC, or none."
        reject(text, odd, f"{{}}, which unlike the others has {has} time zone,", remedy)
    instants = (dates - (offsets * 60).view("m8[s]")).dt.tz_localize("UTC").rename(text.name)
    if (offsets != offsets[0]).any():
        return instants
    return instants.dt.tz_convert(dt.timezone(dt.timedelta(minutes=int(offsets[0]))))


def _reject_unreadable(text: pd.Series, bad: Bools, offer_format: bool) -> None:
    remedy = "Write dates as year-month-day, like 2021-04-03 14:30."
    if offer_format:
        remedy = "Correct it, or describe the dates with time_format=, like '%d/%m/%Y %H:%M'."
    reject(text, bad, "{}, which cannot be read as a time,", remedy)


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
    is_earlier = np.ones(len(dates), dtype=bool)
    one, other = (
        dates.dt.tz_localize(zone, ambiguous=summer, nonexistent="NaT")
        for summer in (is_earlier, ~is_earlier)
    )
    problem = f"{{}}, which the clocks of {zone} skipped,"
    reject(dates, one.isna().to_numpy(), problem, "Correct it, or check the time zone.")
    repeated = (one != other).to_numpy()
    if not repeated.any():
        return one
    # When the clocks go back, the times of a sorted log decrease once within that hour.
    local = dates.to_numpy()
    months = local.astype("M8[M]")
    unresolved = np.zeros(len(dates), dtype=bool)
    for month in np.unique(months[repeated]):
        rows = np.flatnonzero(repeated & (months == month))
        back = np.flatnonzero(local[rows][1:] < local[rows][:-1])
        if len(back) == 1:
            is_earlier[rows[back[0] + 1 :]] = False
        else:
            unresolved[rows] = True
    placed = one.where(is_earlier == (one <= other).to_numpy(), other)
    if unresolved.any() or not placed.is_monotonic_increasing:
        problem = f"{{}}, which the clocks of {zone} showed twice,"
        remedy = "Give the times with their offsets from UTC, like 02:30+02:00."
        reject(dates, unresolved if unresolved.any() else repeated, problem, remedy)
    return placed
