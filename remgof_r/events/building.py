"""The steps of `build_log` that read the times and turn labels into integer codes."""

from collections.abc import Container, Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from remgof_r.arrays import Bools, Ints
from remgof_r.errors import DataError
from remgof_r.events.labels import (
    actor_index,
    checked_labels,
    is_numbered,
    label_codes,
    label_index,
    label_order,
)
from remgof_r.events.roles import Roles, recognised
from remgof_r.events.rows import warn_if_lists
from remgof_r.events.times import join_date_and_time, log_times
from remgof_r.files.columns import reject, titled

MAIN = ("sender", "receiver", "time")


class Ends(NamedTuple):
    """Every row's sender and receiver: as columns, and as positions among the sorted texts."""

    columns: tuple[pd.Series, pd.Series]
    sender: Ints
    receiver: Ints
    texts: list[str]


class Coded(NamedTuple):
    """The events that stay, in time order. Each has the time, the type and the weight of a row."""

    rows: Ints
    ticks: Ints
    actors: pd.Index
    senders: Any  # positions among the actors, or `ActorSets`
    receivers: Any
    names: dict[Hashable, Hashable]  # see `other_names`
    dropped: dict[str, int]


def with_time_index(frame: pd.DataFrame, time: object) -> pd.DataFrame:
    """If the index holds the times, copy it to a column."""
    name = frame.index.name
    if name is not None and name in frame.columns:
        return frame
    if time is None and not recognised("time", frame.columns):
        if isinstance(frame.index, pd.DatetimeIndex) or recognised("time", [name]):
            return frame.assign(time=frame.index)
    elif isinstance(time, str) and time == name:
        return frame.assign(**{time: frame.index})
    return frame


def read_times(
    frame: pd.DataFrame, roles: Roles, time_format: str | None, time_zone: str | None
) -> pd.Series:
    """Return each row's time; without a time column, its number from 1."""
    columns = [titled(frame, name) for name in roles.time]
    if len(columns) == 2:
        zone = getattr(columns[0].dtype, "tz", None) if time_zone is None else time_zone
        return log_times(join_date_and_time(*columns), time_format, zone)
    if columns:
        return log_times(columns[0], time_format, time_zone)
    if time_format is not None or time_zone is not None:
        raise DataError("time_format= and time_zone= need a time column. Name it with time=.")
    return pd.Series(np.arange(1, len(frame) + 1))


def code_ends(sender: pd.Series, receiver: pd.Series) -> Ends:
    """Number the labels of both columns together."""
    s, senders = checked_labels(sender)
    r, receivers = checked_labels(receiver)
    texts = sorted({*senders, *receivers}, key=label_order)
    warn_if_lists(receivers, texts)
    s = label_codes(senders, texts)[s]
    r = label_codes(receivers, texts)[r]
    return Ends((sender, receiver), s, r, texts)


def code_actors(
    ends: Ends, kept: tuple[Ints, Ints], actors: Iterable[object] | None
) -> tuple[pd.Index, Ints, Ints]:
    """Return the actors, and the positions among them of the `kept` senders and receivers."""
    s = ends.sender[kept[0]]
    r = ends.receiver[kept[1]]
    if actors is None:
        used = np.zeros(len(ends.texts), dtype=bool)
        used[s] = used[r] = True
        texts = [ends.texts[i] for i in np.flatnonzero(used)]
        index = label_index(texts, any(map(is_numbered, ends.columns)))
    else:
        index = actor_index(actors)
    codes = label_codes(ends.texts, index)
    for column, end, rows in zip(ends.columns, (s, r), kept, strict=True):
        unknown = np.zeros(len(column), dtype=bool)
        unknown[rows] = codes[end] < 0
        reject(column, unknown, "{}, who is not in actors=,", "Add the actor to that list.")
    return index, codes[s], codes[r]


def split_modes(actors: pd.Index, sender: Ints, receiver: Ints) -> tuple[pd.Index, Ints, Ints]:
    """Make two actors, the sender and then the receiver, of each label that has both roles."""
    sends, receives = (np.bincount(end, minlength=len(actors)) > 0 for end in (sender, receiver))
    copies = 1 + (sends & receives)
    last = (np.cumsum(copies) - 1).astype(np.int32)
    return actors.repeat(copies), (last - (sends & receives))[sender], last[receiver]


def refuse_loops(receivers: pd.Series, loop: Bools, rule: str) -> None:
    """Apply loops="error", and refuse a log of nothing but self-loops."""
    if loop.all() or (rule == "error" and loop.any()):
        remedy = "Set loops='keep'" + (": no other event is left." if loop.all() else " or 'drop'.")
        remedy += " If senders and receivers are different kinds of actor, set two_mode=True."
        reject(receivers, loop, "a self-loop of {}", remedy)


def code_types(column: pd.Series) -> tuple[Ints, list[str]]:
    """Return each row's position among the sorted event types, and those types."""
    codes, texts = checked_labels(column)
    types = sorted(texts, key=label_order)
    return label_codes(texts, types)[codes], types


def other_names(
    frame: pd.DataFrame, roles: Roles, main: Container[Hashable] = MAIN
) -> dict[Hashable, Hashable]:
    """Name the remaining columns, none like a main column."""
    others = [c for c in frame.columns if c not in (roles.sender, roles.receiver, *roles.time)]
    return {name: unused_name(name, others) if name in main else name for name in others}


def other_columns(frame: pd.DataFrame, names: dict[Hashable, Hashable], rows: Ints) -> pd.DataFrame:
    """Return the columns of `other_names` in event order."""
    extra = frame[list(names)].reset_index(drop=True).take(rows).reset_index(drop=True)
    return extra.set_axis(list(names.values()), axis=1)


def unused_name(name: Hashable, taken: Container[Hashable]) -> str:
    """Return the name under which a user's column stays when one of ours takes its own."""
    new = f"{name}_original"
    return unused_name(new, taken) if new in taken else new
