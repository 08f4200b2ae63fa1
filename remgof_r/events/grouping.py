"""Joining the rows of a log into hyperevents."""

import ast
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from remgof_r.arrays import Bools, Ints
from remgof_r.errors import DataError, listing, warn
from remgof_r.events.labels import checked_labels, factorize_labels
from remgof_r.events.rows import cell_members, flattened
from remgof_r.files.columns import find_column, place, titled

EACH_ROW = "row"  # as group=, unless a column has that name


class Entries(NamedTuple):
    """The labels in a column, one at a time, each with the position of its row."""

    row: Ints
    labels: pd.Series
    in_lists: bool = False  # whether any cell lists several


class Groups(NamedTuple):
    """The event of each row. Events are numbered in the order of their first rows."""

    event: Ints
    first: Ints  # the first row of each event
    column: pd.Series | None  # of their ids

    def refuse_if_varying(self, values: Any, shown: pd.Series, what: str, remedy: str) -> None:
        """Refuse an event whose rows differ in `values`."""
        differs = values != values[self.first][self.event]
        if differs.any():
            row = int(differs.argmax())
            first = int(self.first[self.event[row]])
            count = len(np.unique(self.event[differs]))
            name = "One event" if self.column is None else f"Event {str(self.column.iloc[row])!r}"
            found = (f"{str(shown.iloc[i])!r} in {place(shown.index, i)}" for i in (first, row))
            others = f", and so do {count - 1:,} more" if count > 1 else ""
            raise DataError(f"{name} has two {what}s, {' and '.join(found)}{others}. {remedy}")


def group_column(frame: pd.DataFrame, group: object) -> Hashable | None:
    """Return the column of event ids, if `group` names one."""
    if group is None or isinstance(group, bool | np.bool_):
        return None
    if isinstance(group, str) and group == EACH_ROW and group not in frame.columns:
        return None
    return find_column(group, list(frame.columns), "group=")


def entries_of(column: pd.Series, split: str | None) -> Entries:
    """Read cells that hold one label, a collection of them, or text with separators."""
    cells = [_as_list(x) for x in column.tolist()] if column.dtype.kind == "O" else []
    is_text = split is not None and any(isinstance(cell, str) for cell in cells)
    if not is_text and not any(map(pd.api.types.is_list_like, cells)):
        return Entries(np.arange(len(column)), column)
    lists = [cell_members(list(x) if pd.api.types.is_list_like(x) else x, split) for x in cells]
    row, labels = flattened(column, lists)
    return Entries(row, labels, len(row) > len(column))


def _as_list(cell: object) -> Any:
    """Read a list or a tuple that was written as text, as pandas writes those of `to_frame`."""
    if not (isinstance(cell, str) and cell[:1] + cell[-1:] in ("()", "[]") and len(cell) < 10**6):
        return cell
    try:
        found: Any = ast.literal_eval(cell)
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return cell
    is_flat = isinstance(found, list | tuple) and all(
        isinstance(x, str | int | float) for x in found
    )
    return found if is_flat else cell


def without_blanks(entries: Entries) -> Entries:
    """Leave out the empty cells."""
    filled = factorize_labels(entries.labels)[0] >= 0
    return entries._replace(row=entries.row[filled], labels=entries.labels[filled])


def find_groups(frame: pd.DataFrame, group: object, shared: list[Any], in_lists: bool) -> Groups:
    """Number the events. With group=True, rows are one event if they agree in all of `shared`."""
    name = group_column(frame, group)
    column = None
    if name is not None:
        column = titled(frame, name)
        event = pd.factorize(checked_labels(column)[0])[0]
    elif isinstance(group, bool | np.bool_):
        keys = pd.DataFrame(dict(enumerate(shared)))
        event = keys.groupby(list(keys), sort=False).ngroup().to_numpy()
        if in_lists and (joined := len(event) - 1 - int(event.max())):
            warn(
                f"group=True joins {joined:,} row(s) to an earlier one of the same time, although "
                f"cells list several members. If each row is one event, set group={EACH_ROW!r}."
            )
    else:
        event = np.arange(len(frame))
    return Groups(event, np.unique(event, return_index=True)[1], column)


def describing_events(
    frame: pd.DataFrame, names: Mapping[Hashable, Hashable], groups: Groups
) -> dict[Hashable, Hashable]:
    """Keep the columns that have one value for each event, and name the others in a warning."""
    varying = [name for name in names if _differs(frame[name], groups).any()]
    if varying:
        warn(
            f"The column(s) {listing(varying)} differ between the rows of one event, so the log "
            "leaves them out. To use a property of the members, give attach a table of actors."
        )
    return {old: new for old, new in names.items() if old not in varying}


def _differs(column: pd.Series, groups: Groups) -> Bools:
    try:
        codes = pd.factorize(column)[0]
    except TypeError:  # lists
        codes = pd.factorize(column.map(repr))[0]
    return np.asarray(codes != codes[groups.first][groups.event])
