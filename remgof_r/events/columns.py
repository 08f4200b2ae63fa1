"""Finding the columns of a log: by the name given, or by their usual names."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Sequence

from remgof_r.errors import DataError, listing, suggest

# Earlier groups win over later ones; two columns from one group are ambiguous.
_NAMES = {
    "sender": (
        "sender",
        "from source src snd sendr origin orig ego caller initiator author actor1 node1 s1 tail",
        "s i u actor",
    ),
    "receiver": (
        "receiver",
        "to target recipient recipients receivers reciever dst dest destination tgt trg rcv recv "
        "alter callee addressee actor2 node2 r1 head",
        "r j v rec",
    ),
    "time": (
        "time timestamp datetime date eventtime eventdate eventtimestamp eventdatetime times",
        "t ts when sent sentat senttime sentdate datesent timesent created createdat createdutc "
        "unixtime unixts epoch onset",
        "order eventorder seq sequence step day year",
    ),
}
_SUFFIX = re.compile(r"(?<=...)(ids?|name|label|node|nodeid|user|userid|actor|email|address)$")
_TIME_SUFFIX = re.compile(r"(?<=...)(utc|gmt|local|days|hours|minutes|seconds|secs?|ms)$")


def plain(name: object) -> str:
    """Reduce a column name to its letters and digits, in lower case."""
    return re.sub(r"[\W_]+", "", str(name).casefold())


def recognised(role: str, columns: Iterable[Hashable]) -> list[Hashable]:
    """Return the columns whose names are the best match for sender, receiver or time."""
    columns = list(columns)
    suffix = _TIME_SUFFIX if role == "time" else _SUFFIX
    for group in _NAMES[role]:
        names = group.split()
        found = [c for c in columns if plain(c) in names]
        found = found or [c for c in columns if suffix.sub("", plain(c)) in names[:]]
        if found:
            return found
    return []


def find_column(name: object, columns: Sequence[Hashable], argument: str) -> Hashable:
    """Find a column by its name, by its name in another case, or by its position from 0."""
    if isinstance(name, Hashable) and not isinstance(name, bool):
        if name in columns:
            return name
        alike = [c for c in columns if str(c).strip().casefold() == str(name).strip().casefold()]
        if len(alike) == 1:
            return alike[0]
        if str(name).isdecimal() and int(str(name)) < len(columns):
            return columns[int(str(name))]
    raise DataError(f"{argument}: there is no column {name!r}. {suggest(name, columns)}")


def find_roles(columns: Sequence[Hashable], given: dict[str, object]) -> dict[str, Hashable]:
    """Map each role to its column. Time is left out if no column is named like one."""
    roles = {
        role: find_column(name, columns, f"{role}=")
        for role, name in given.items()
        if name is not None and name is not False
    }
    for role in _NAMES:
        if given.get(role) is not None:
            continue
        found = recognised(role, [c for c in columns if c not in roles.values()])
        if len(found) > 1:
            raise DataError(f"{listing(found)} could each be the {role}. Choose one with {role}=.")
        if found:
            roles[role] = found[0]
        elif role != "time":
            raise DataError(
                f"No column is recognised as the {role}. Name it with {role}=; "
                f"the columns are {listing(columns, 12)}."
            )
    return roles
