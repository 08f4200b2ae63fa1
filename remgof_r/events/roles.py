"""Deciding which columns of a log hold its senders, receivers and times."""

import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from remgof_r.errors import DataError, listing
from remgof_r.events.positions import (
    ask_for_positions,
    first_cells,
    has_dates,
    likely_ends,
    signs_of_time,
)
from remgof_r.events.times import log_times
from remgof_r.files.columns import find_column, matches, plain
from remgof_r.files.date_formats import DURATION
from remgof_r.files.dates import NO_DATE, look_like_dates, wall_times
from remgof_r.files.numerals import look_numeric

_ORDER_NAMES = "order eventorder seq sequence step timestep"
# Usual names, in groups. An earlier group is preferred.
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
        "t ts when sent sentat senttime sentdate datesent timesent unix unixts epoch onset",
        "created createdat",
        _ORDER_NAMES,
    ),
}
_SUFFIX = re.compile(r"(?<=..)(ids?|name|label|node|nodeid|user|userid|actor|email|address)$")
_TIME_SUFFIX = re.compile(r"(?<=...)(utc|gmt|local|days|hours|minutes|seconds|secs?|ms)$")
_TIME_WORD = re.compile(
    "time|stamp|date|unix|posix|epoch|utc|start|begin|secs?$|second|minute|milli|tick"
    "|^t?[mun]s$|^t(exact|raw)"
)
_START = re.compile("(t|time)?(start(ed)?|begin)(time|date|at)?")
_OF_OTHER_THINGS = ("sent", "created", "createdat")  # these may be a flag, or date an account
_TIME_OF_DAY = ("clock", "hour", "timeofday")
_CLOCK = (
    NO_DATE + r"?[0-9]{1,2}:[0-9]{2}[0-9:.,]*(?: ?[AaPp][Mm])?(?: ?[-+Z][0-9:]*)?"
    r"(?: ?\(?[A-Za-z][-+A-Za-z0-9:.]*\)?){0,2}"  # p.m., or the name of a zone
)


class _FirstTwo(NamedTuple):
    """Ends that only their position suggests. `find_roles` checks them against the data."""

    sender: Hashable
    receiver: Hashable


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
        matching = [c for c in columns if plain(c) in names]
        matching = matching or [c for c in columns if suffix.sub("", plain(c)) in names]
        if matching:
            return matching
    return []


def find_ends(
    frame: pd.DataFrame, sender: object, receiver: object, participant: object = None
) -> tuple[Hashable, Hashable]:
    """Return the columns of the sender and of the receiver, or twice that of the participants.

    Only names and positions count here. Pass the result to `find_roles` as it is.
    """
    columns = list(frame.columns)
    given = {"sender": sender, "receiver": receiver}
    ends = {r: find_column(n, columns, f"{r}=") for r, n in given.items() if n is not None}
    if participant is not None:
        if ends:
            raise DataError(
                "participant= is for events without direction. Give it alone, or else sender= "
                "and receiver=."
            )
        column = find_column(participant, columns, "participant=")
        return column, column
    if not ends and _is_unnamed(frame):
        return _FirstTwo(*columns[:2])
    for role in [role for role in given if role not in ends]:
        matching = recognised(role, [c for c in columns if c not in ends.values()])
        if not matching:
            raise DataError(
                f"No column is recognised as the {role}. Name it with {role}=; the columns are "
                f"{listing(columns, 12)}. For a file without a header, set header=False."
            )
        if len(matching) > 1:
            raise DataError(
                f"{listing(matching)} could each be the {role}. Choose one with {role}=."
            )
        ends[role] = matching[0]
    if ends["sender"] == ends["receiver"]:
        raise DataError(f"sender= and receiver= both name column {ends['sender']!r}.")
    return ends["sender"], ends["receiver"]


def start_columns(frame: pd.DataFrame) -> object:
    """Find the start of events that last: one column of such a name, or a date and that column."""
    names = [c for c in frame.columns if _START.fullmatch(plain(c))]
    times = recognised("time", frame.columns)
    if len(names) != 1:
        return None
    if not times:
        return names[0]
    is_time_of_day = matches(frame[names[0]].head(1).astype(str), DURATION).all()
    return [*times, *names] if is_time_of_day and list(map(plain, times)) == ["date"] else None


def find_roles(
    frame: pd.DataFrame, ends: tuple[Hashable, Hashable], time: object, taken: list[Hashable]
) -> Roles:
    """Find the columns of the time, and check guessed `ends`. Those `taken` have another use."""
    times: tuple[Hashable, ...] = ()
    if time is not None and time is not False:
        names = time if isinstance(time, list | tuple) and len(time) == 2 else [time]
        times = tuple(find_column(name, list(frame.columns), "time=") for name in names)
    if set(times) & set(ends):
        raise DataError(
            f"time={time!r} names the column of the sender or of the receiver. If these are "
            "elsewhere, set sender= and receiver= too."
        )
    if isinstance(ends, _FirstTwo) and (likely := likely_ends(frame, [*taken, *times])) != (0, 1):
        raise ask_for_positions(frame, likely)
    if time is None:
        times = _find_time(frame, ends, taken)
    return Roles(*ends, times)


def _is_unnamed(frame: pd.DataFrame) -> bool:
    """Whether the columns have the names that pandas or R give in place of a header."""
    names = [str(name) for name in frame.columns]
    return len(names) > 1 and all(name in (str(i), f"V{i + 1}") for i, name in enumerate(names))


def _find_time(
    frame: pd.DataFrame, ends: tuple[Hashable, Hashable], taken: list[Hashable]
) -> tuple[Hashable, ...]:
    """Return the column of times, or those of dates and of times of day, or none."""
    free = [c for c in frame.columns if c not in (*ends, *taken)]
    unnamed = _is_unnamed(frame)
    possible = [c for c in free if _may_be_times(frame[c]) and plain(c) not in ("weight", "type")]
    usual = [c for c in possible if unnamed or recognised("time", [c])]
    clocks = [c for c in free if (c in usual or plain(c) in _TIME_OF_DAY) and has_clocks(frame[c])]
    dated = [c for c in possible if c not in clocks and has_dates(frame[c])]
    days = recognised("time", dated) or dated or [c for c in free if plain(c) == "date"]
    named = recognised("time", free)
    choices: list[tuple[Hashable, ...]] = [(name,) for name in named]
    if len(clocks) == 1 and days not in ([], clocks) and (unnamed or set(named) & {*clocks, *days}):
        if len(days) > 1:
            raise DataError(f"Say which date goes with {clocks[0]!r}: time=(date, {clocks[0]!r}).")
        first = wall_times(frame[days[0]].iloc[:200]).astype(str)
        has_clock = first.str.contains(r"(?:[1-9]\d?:\d|:0?[1-9])").any()  # other than 00:00
        choices = [(days[0],) if has_clock else (days[0], clocks[0])]
    elif unnamed and free:
        varying = [c for c in possible if frame[c].nunique() > 1]  # not a weight of 1 throughout
        column, *more = dated or varying or free
        is_numeric = look_numeric(first_cells(frame[column])).all()
        may_be_weights = is_numeric and not any(signs_of_time(frame[column]))
        if more or may_be_weights or not possible:
            raise ask_for_positions(frame, tuple(map(frame.columns.get_loc, ends)))
        choices = [(column,)]
    if possible and not choices:
        raise DataError(
            f"No column is recognised as the time, but {listing(possible)} could be it. "
            "Choose one with time=, or set time=False if only the order of the rows counts."
        )
    others = [c for c in possible if c in usual + dated or _TIME_WORD.search(plain(c))]
    for choice in choices or [()]:
        rivals = [c for c in others if c not in choice and _competes(frame, choice, c)]
        if not rivals:
            return choice
    raise DataError(
        f"{listing([*choice, *rivals])} could each be the time, and they put the events in "
        "different orders or differ in which are simultaneous. Choose one with time=, or write "
        "times of day like 09:30 so that they are combined with the dates."
    )


def _competes(frame: pd.DataFrame, time: tuple[Hashable, ...], other: Hashable) -> bool:
    """Whether the column `other` is finer than `time`, or is named like a time and disagrees."""
    if plain(other) in _ORDER_NAMES.split():  # it only ranks simultaneous events
        return False
    rows = frame[[*time, other]].dropna().apply(_sortable)
    rows = rows.drop_duplicates().sort_values([*time, other])
    is_finer = bool(rows.duplicated(list(time)).any())
    same_order = rows[other].is_monotonic_increasing
    if not recognised("time", [other]) or plain(other) in _OF_OTHER_THINGS:
        # A date of birth has no bearing on the order. Times of day get a warning of their own.
        return is_finer and same_order and not has_clocks(frame[other])
    return is_finer or not (same_order or has_clocks(frame[other]))


def _sortable(column: pd.Series) -> pd.Series:
    """Read times. If they need time_format=, take them to be in order as they first appear."""
    if column.dtype.kind in "iuf":
        return column
    try:
        return log_times(column, None, None)
    except DataError:
        return pd.Series(pd.factorize(column.astype(str))[0], index=column.index)


def has_clocks(column: pd.Series) -> bool:
    """Say whether a column starts with times like 14:30 that have no date."""
    text = first_cells(column)
    return bool(matches(text, _CLOCK).sum() > len(text) / 2)


def _may_be_times(column: pd.Series) -> bool:
    """Accept doubtful columns too: if the times are missed, the row order is used unnoticed."""
    text = first_cells(column)
    fits = look_numeric(text) | look_like_dates(text) | text.str.contains(r"\d[-/:.]\d|\b\d{4}\b")
    return bool(fits.mean() >= 0.5)
