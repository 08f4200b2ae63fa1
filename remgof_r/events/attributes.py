"""Tables of actors from logs that state attributes in rows among their events."""

import os
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.arrays import Bools, Ints
from remgof_r.errors import DataError, listing, warn
from remgof_r.events.building import with_time_index
from remgof_r.events.labels import (
    checked_labels,
    code_types,
    factorize_labels,
    is_numbered,
    label_codes,
    label_index,
)
from remgof_r.events.options import LogOptions
from remgof_r.events.reading import as_frame, read_rows
from remgof_r.events.roles import Roles, find_ends, find_roles
from remgof_r.events.side_tables import TIME_NAMES, named
from remgof_r.events.timing import read_times
from remgof_r.files.cells import typed_column
from remgof_r.files.columns import TEXT, find_column, refuse_missing, reject, titled
from remgof_r.files.formats import FileOptions


def attribute_table(
    log: Any, value: object, layout: FileOptions, options: LogOptions
) -> pd.DataFrame:
    """Do the work of `read_attributes`. `options` has its arguments that `Events` has too."""
    if isinstance(log, str | os.PathLike):
        log = read_rows(log, layout, options)
    frame = with_time_index(as_frame(log, "The log"), options["time"])
    kind = find_column(options["type"], list(frame.columns), "type=")
    column = None
    if value is None:
        column = named(frame, ["value", "weight"])
    elif value is not False:
        column = find_column(value, list(frame.columns), "value=")
    ends = find_ends(frame, options["sender"], options["receiver"])
    roles = find_roles(frame, ends, options["time"], [kind, column])
    stated = _attribute_rows(frame, kind, roles)
    rows = frame[stated]
    kinds, names = checked_labels(titled(rows, kind))
    if column is None and value is None:
        _check_flags(rows.drop(columns=[kind, roles.sender, roles.receiver, *roles.time]), kinds)

    codes, texts = code_types(titled(rows, roles.sender))
    actors = label_index(texts, is_numbered(rows[roles.sender]))
    starts = _start_times(frame, stated, roles, options)
    keys = pd.DataFrame({"actor": codes, "time": starts.array})
    # Each actor has a row from the beginning, with a missing time, and one for each later change.
    states = pd.concat([keys[["actor"]], keys]).drop_duplicates()
    states = states.sort_values(["actor", "time"], na_position="first", ignore_index=True)
    table = states.assign(actor=actors.take(states["actor"])).dropna(axis=1, how="all")
    for code, name in enumerate(names):
        is_stated = kinds == code
        values = None if column is None else _typed(titled(rows[is_stated], column), layout.decimal)
        table[_column_name(name, table)] = _current_values(values, keys[is_stated], states)
    return table


def _attribute_rows(frame: pd.DataFrame, kind: Hashable, roles: Roles) -> Bools:
    kinds, names = factorize_labels(frame[kind])
    sender, senders = factorize_labels(frame[roles.sender])
    receiver = frame[roles.receiver]
    if receiver.dtype == object:  # cells that list recipients
        receiver = receiver.where(receiver.map(pd.api.types.is_scalar), "\0")
    one_actor = (factorize_labels(receiver)[0] < 0) | (label_codes(receiver, senders) == sender)
    stated: Bools = (kinds >= 0) & ~np.isin(kinds, kinds[~one_actor])
    if not stated.any():
        raise DataError(
            f"No value of {kind!r} ({listing(names)}) is an attribute: each has rows from one "
            "actor to another. Name the column of attributes with type=."
        )
    return stated


def _check_flags(others: pd.DataFrame, kinds: Ints) -> None:
    """Refuse to read attributes as flags if another column may hold their values."""
    varying = others.columns[(others.astype(str).groupby(kinds).nunique() > 1).any()]
    if len(varying):
        raise DataError(
            f"{listing(varying)} could hold the attributes' values. Choose one with value= in "
            "read_attributes, or set value=False if a row only marks its actor."
        )


def _start_times(
    frame: pd.DataFrame, stated: Bools, roles: Roles, options: LogOptions
) -> pd.Series:
    """Return the times of the `stated` rows, missing for those that hold from the beginning."""
    timed = frame[list(roles.time)].notna().any(axis=1).to_numpy()
    events = np.flatnonzero(~stated)
    if not roles.time and len(events) and stated[events[0] : events[-1]].any():
        warn(
            "Attributes stated between the events are taken to hold from the beginning, as the "
            "log has no times. If they begin there, number the rows in a column 'time'."
        )
    times = pd.Series(dtype=float)
    if (timed & stated).any():
        times = read_times(frame[timed], roles, options["time_format"], options["time_zone"])
        times = times.set_axis(np.flatnonzero(timed))
    return times.where(times > times.min()).reindex(np.flatnonzero(stated))


def _typed(values: pd.Series, decimal: str | None) -> pd.Series | None:
    """Detect the type of one attribute's values, apart from the others. Return None for a flag."""
    if values.isna().all():
        return None
    refuse_missing(values, values.isna().to_numpy())
    if pd.api.types.infer_dtype(values) == "string":
        values = typed_column(values.astype(TEXT), decimal, decimal or ".", first=True)
    return None if (values == 1).all() else values.infer_objects()


def _current_values(
    values: pd.Series | None, keys: pd.DataFrame, states: pd.DataFrame
) -> pd.Series:
    """For each state (an actor and a time), return the actor's last value up to that time."""
    changes = keys.assign(row=range(len(keys)))[~keys.duplicated()]
    rows = states.merge(changes, how="left").groupby("actor")["row"].ffill()
    if values is None:
        return rows.notna().astype(np.int64)
    clash = keys.duplicated() & ~keys.assign(value=values.array).duplicated()
    reject(values, clash.to_numpy(), "a second value, {}, for one actor and time", "Keep one.")
    if values.dtype.kind in "iu" and values.abs().max() >= 2**53:
        values = values.astype(object)  # a missing value would turn these ids into floats
    return values.reset_index(drop=True).reindex(rows).reset_index(drop=True)


def _column_name(attribute: str, taken: pd.DataFrame) -> str:
    name = re.sub(r"\W+", "_", attribute).strip("_")
    if not name or name in taken or name.casefold() in ("actor", *TIME_NAMES):
        raise DataError(
            f"The attribute {attribute!r} would become the column {name!r}, which has another "
            "use. Rename it in the log."
        )
    return name
