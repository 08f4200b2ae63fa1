"""Deciding which columns of a log hold its senders, receivers and times."""

import re
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from remgof_r.errors import DataError, listing
from remgof_r.events.labels import label_text
from remgof_r.files.columns import find_column, matches, plain
from remgof_r.files.dates import NO_DATE, look_like_dates, wall_times
from remgof_r.files.numerals import look_numeric

# Usual names, in groups. An earlier group is preferred; two columns in one are ambiguous.
_NAMES = {
    "sender": (
        "sender",
        "from source src snd senders origin ego caller initiator author actor1 node1 user1 s1",
        "s i u",
    ),
    "receiver": (
        "receiver",
        "to target recipient recipients receivers reciever dst dest destination tgt trg rcv recv "
        "alter callee addressee actor2 node2 user2 r1",
        "r j v",
    ),
    "time": (
        "time",
        "timestamp datetime eventtime eventtimestamp eventdatetime times unixtime unixtimestamp",
        "date eventdate",
        "t ts when sent sentat senttime sentdate datesent timesent created createdat unixts epoch "
        "onset",
        "order eventorder seq sequence step timestep",
    ),
}
_SUFFIX = re.compile(r"(?<=..)(ids?|name|label|node|nodeid|user|userid|actor|email|address)$")
_TIME_SUFFIX = re.compile(r"(?<=...)(utc|gmt|local|days|hours|minutes|seconds|secs?|ms)$")
_TIME_OF_DAY = ("time", "eventtime", "clock", "hour", "timeofday")


@dataclass(frozen=True)
class Roles:
    """Names of columns. `time` has none for row order, and two for a date and a time of day."""

    sender: Hashable
    receiver: Hashable
    time: tuple[Hashable, ...]


def recognised(role: str, columns: Iterable[Hashable]) -> list[Hashable]:
    """Return the columns whose names are the best match for sender, receiver or time."""
    columns = list(columns)
    suffix = _TIME_SUFFIX if role == "time" else _SUFFIX
    for group in _NAMES[role]:
        names = group.split()
        found = [c for c in columns if plain(c) in names]
        found = found or [c for c in columns if suffix.sub("", plain(c)) in names]
        if found:
            return found
    return []


def find_ends(
    frame: pd.DataFrame, sender: object, receiver: object, participant: object = None
) -> tuple[Hashable, Hashable]:
    """Return the columns of the sender and of the receiver, or twice that of the participants."""
    columns = list(frame.columns)
    if participant is not None:
        if sender is not None or receiver is not None:
            raise DataError(
                "participant= is for events without direction. Give it alone, or else sender= "
                "and receiver=."
            )
        column = find_column(participant, columns, "participant=")
        return column, column
    given = {"sender": sender, "receiver": receiver}
    ends = {r: find_column(n, columns, f"{r}=") for r, n in given.items() if n is not None}
    if not ends and _is_unnamed(frame):
        _check_edge_list(frame)
        return columns[0], columns[1]
    for role in [role for role in given if role not in ends]:
        found = _only_match(role, [c for c in columns if c not in ends.values()])
        if found is None:
            raise DataError(
                f"No column is recognised as the {role}. Name it with {role}=; the columns are "
                f"{listing(columns, 12)}. For a file without a header, set header=False."
            )
        ends[role] = found
    if ends["sender"] == ends["receiver"]:
        raise DataError(f"sender= and receiver= both name column {ends['sender']!r}.")
    return ends["sender"], ends["receiver"]


def find_roles(
    frame: pd.DataFrame, ends: tuple[Hashable, Hashable], time: object, taken: list[Hashable]
) -> Roles:
    """Find the columns of the time; those `taken` have another use."""
    if time is False:
        return Roles(*ends, ())
    if time is None:
        free = [c for c in frame.columns if c not in ends and c not in taken]
        return Roles(*ends, _find_time(frame, free))
    names = time if isinstance(time, list | tuple) and len(time) == 2 else [time]
    found = tuple(find_column(name, list(frame.columns), "time=") for name in names)
    if set(found) & set(ends):
        raise DataError(f"time={time!r} names the column of the sender or of the receiver.")
    return Roles(*ends, found)


def _only_match(role: str, columns: list[Hashable]) -> Hashable | None:
    found = recognised(role, columns)
    if len(found) > 1:
        raise DataError(f"{listing(found)} could each be the {role}. Choose one with {role}=.")
    return found[0] if found else None


def _is_unnamed(frame: pd.DataFrame) -> bool:
    names = [str(name) for name in frame.columns]
    width = frame.shape[1]
    blank = [str(i) for i in range(width)], [f"V{i + 1}" for i in range(width)]
    return width >= 2 and names in blank


def _check_edge_list(frame: pd.DataFrame) -> None:
    """Some lists put the time first; their actors are in the second and third column."""
    if frame.shape[1] < 3:
        return
    first, second, third = (frame.iloc[:1000, i].dropna().map(label_text) for i in range(3))
    # Times that count the events, as in relevent, are also the numbers of some actors.
    counts = first.is_unique and len(first) > max(9, 2 * second.nunique())
    actors_later = (counts or not first.isin(second).any()) and third.isin(second).mean() > 0.5
    first_rises = all(
        pd.to_numeric(column, errors="coerce").is_monotonic_increasing == rising
        for column, rising in ((first, True), (third, False))
    )
    if _has_dates(first) or (actors_later and first_rises):
        raise DataError(
            "The columns have no names, and the first looks like the time. "
            "Give their positions, like time=0, sender=1, receiver=2."
        )


def _find_time(frame: pd.DataFrame, free: list[Hashable]) -> tuple[Hashable, ...]:
    unnamed = _is_unnamed(frame)
    clocks = [c for c in free if (unnamed or plain(c) in _TIME_OF_DAY) and has_clocks(frame[c])]
    dated = [c for c in free if c not in clocks and _has_dates(frame[c])]
    named = _only_match("time", free)
    if len(clocks) == 1 and dated and (unnamed or named == clocks[0] or "date" in plain(named)):
        day = dated[0] if len(dated) == 1 else _only_match("time", dated)
        if day is None:
            raise DataError(f"Say which date goes with {clocks[0]!r}: time=(date, {clocks[0]!r}).")
        first = wall_times(frame[day].iloc[:200]).astype(str)
        has_clock = first.str.contains(r"(?:[1-9]\d?:\d|:0?[1-9])").any()  # other than 00:00
        return (day,) if has_clock else (day, clocks[0])
    if named is not None:
        if named not in dated:
            days = [c for c in free if plain(c) == "date" and c != named]  # such as 20210304
            if days and named in clocks:
                return days[0], named
            _check_spans_days(frame, named, recognised("time", dated) or days)
        return (named,)
    possible = [c for c in free if c in dated or _may_be_times(frame[c])]
    if unnamed and free:
        varying = [c for c in possible if frame[c].nunique() > 1]  # not a weight of 1 throughout
        for candidates in (free, dated, varying):
            if len(candidates) == 1:
                return (candidates[0],)
    possible = [c for c in possible if plain(c) not in ("weight", "type")]
    if possible:
        raise DataError(
            f"No column is recognised as the time, but {listing(possible)} could be it. "
            "Choose one with time=, or set time=False if only the order of the rows counts."
        )
    return ()


def _check_spans_days(frame: pd.DataFrame, name: Hashable, dates: list[Hashable]) -> None:
    """Next to a date, a time like 930 or 14.5 may start again every day."""
    if not dates:
        return
    first = frame.iloc[:10_000]
    numbers = pd.to_numeric(first[name], errors="coerce")
    spans = numbers.groupby(first[dates[0]].to_numpy()).agg(["min", "max"])
    if not all(re.match(r"\d{4}-\d\d-\d\d|\d{5}", str(day)) for day in spans.index):
        spans = spans.sort_values("min")  # such dates do not sort as text: look for overlap only
    if (spans["max"].astype(float) > spans["min"].astype(float).shift(-1)).any():
        raise DataError(
            f"{name!r} and {dates[0]!r} put the events in different orders. Choose one with "
            "time=, or write times of day like 09:30 so that the two are combined."
        )


def _share(column: pd.Series, test: Callable[[pd.Series], Any]) -> float:
    """Return the share of the column's first cells that pass `test` as text."""
    first = column.iloc[:20].dropna().astype(str).str.strip()
    return float(test(first).mean()) if len(first) else 0.0


def _has_dates(column: pd.Series) -> bool:
    return _share(column, look_like_dates) > 0.5


def has_clocks(column: pd.Series) -> bool:
    """Say whether a column starts with times like 14:30 that have no date."""
    clock = NO_DATE + r"?[0-9]{1,2}:[0-9]{2}[0-9:.,]*(?: ?[AaPp][Mm])?(?: ?[-+Z][0-9:]*)?"
    clock += r"(?: ?\(?[A-Za-z][-+A-Za-z0-9:.]*\)?){0,2}"  # p.m., or the name of a zone
    return _share(column, lambda text: matches(text, clock)) > 0.5


def _may_be_times(column: pd.Series) -> bool:
    """Accept doubtful columns too: if the times are missed, the row order is used unnoticed."""
    date_part = r"\d[-/:.]\d|\b\d{4}\b"
    return _share(column, lambda text: look_numeric(text) | text.str.contains(date_part)) >= 0.5
