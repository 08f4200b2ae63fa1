"""Reading the user's side tables: those keyed by actor or by pair of actors."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats, Ints
from remgof_r.errors import DataError, listing
from remgof_r.events.clock import Clock
from remgof_r.events.columns import plain, recognised
from remgof_r.events.labels import checked_labels, is_numbered, label_codes, label_index, label_text
from remgof_r.events.places import LINE, ROW
from remgof_r.events.tables import as_frame
from remgof_r.events.times import to_time

TIME_NAMES = ("time", "timestamp", "datetime", "date")
_ACTOR_NAMES = ("actor", "actorid", "node", "nodeid", "id", "name", "label")


def read_table(
    table: Any, what: str, columns: Sequence[str] = (), *, labels: Sequence[str] = ()
) -> pd.DataFrame:
    """Return a private copy of a frame, a file, or a list of tuples with the given `columns`.

    A named index becomes a column. In a file, the columns in `labels` stay as typed.
    """
    if isinstance(table, pd.Series):
        table = table.rename_axis("actor") if table.index.names == [None] else table
        table = table.to_frame("value" if table.name is None else table.name)
    elif columns and isinstance(table, list | tuple | set | frozenset | np.ndarray):
        table = _from_tuples(table, what, columns)
    frame = as_frame(table, what, labels=[*labels, *_ACTOR_NAMES])
    names = list(frame.index.names)
    if all(names) and names not in ([LINE], [ROW]):
        return frame.reset_index(drop=any(name in frame.columns for name in names))
    return frame.copy()


def is_path(value: object) -> bool:
    """Tell a file's name from a keyword, of which a misspelt one deserves a better message."""
    if isinstance(value, str):
        return "." in value or os.sep in value or os.path.isfile(value)  # noqa: PTH113
    return isinstance(value, os.PathLike)


def named(frame: pd.DataFrame, names: Iterable[str]) -> Hashable | None:
    """Return the column with the first of `names` that occurs, in any case."""
    columns = {plain(column): column for column in reversed(frame.columns)}
    return next((columns[name] for name in names if name in columns), None)


def actor_table(table: Any, what: str, columns: Sequence[str] = ()) -> pd.DataFrame:
    """Read a table of actors, and call its key `actor`.

    The key is the column `actor`, else a named index, else a column with a name such as id, else
    an index of text, else the first column.
    """
    frame = read_table(table, what, columns)
    index = getattr(getattr(table, "index", None), "name", None)
    indexed = [plain(index)] if index is not None and plain(index) not in TIME_NAMES else []
    key = named(frame, ["actor", *indexed, *_ACTOR_NAMES])
    if key is None and len(frame) and pd.api.types.infer_dtype(frame.index) == "string":
        return frame.rename_axis("actor").reset_index()
    if key is None and len(frame.columns) < 2:
        raise DataError(f"{what} needs a column 'actor'; it has {listing(frame.columns)}.")
    if key is None and isinstance(table, str | os.PathLike):
        frame = read_table(table, what, labels=[str(frame.columns[0])])
    return frame.rename(columns={frame.columns[0] if key is None else key: "actor"})


def pair_table(table: Any, what: str) -> pd.DataFrame:
    """Read a table of pairs, and call its keys `sender` and `receiver`."""
    frame = read_table(table, what, ("sender", "receiver", "type"))
    for role in ("sender", "receiver"):
        found = recognised(role, frame.columns)
        if len(found) != 1:
            raise DataError(
                f"{what} needs one column {role!r}; it has {listing(frame.columns, 12)}. "
                f"Rename the one that holds the {role}."
            )
        frame = frame.rename(columns={found[0]: role})
    return frame


def labels_of(frame: pd.DataFrame, column: Hashable, what: str) -> pd.Index:
    """Return the distinct labels of a column, none of which may be missing."""
    values = frame[column].rename(f"{column!r} of {what}")
    return label_index(checked_labels(values)[1], is_numbered(values))


def joined(actors: pd.Index, more: pd.Index) -> pd.Index:
    """Append to `actors` those of `more` that are new."""
    new = more[label_codes(more, actors) < 0]
    if not len(new) or not len(actors):
        return actors if len(actors) else new
    texts = [*map(label_text, actors), *map(label_text, new)]
    return label_index(texts, actors.dtype.kind in "iu")


def known_codes(labels: pd.Series, known: Iterable[object], what: str, remedy: str) -> Ints:
    """Return each label's position among the `known` ones, and refuse any other label."""
    codes = label_codes(labels, known)
    if (codes < 0).any():
        raise DataError(f"{what} has the unknown {listing(labels[codes < 0].unique())}. {remedy}")
    return codes


def open_times(values: pd.Series, clock: Clock | None, what: str, blank: float) -> Floats:
    """Put a column on the log's time axis, with `blank` for its empty cells."""
    times, given = np.full(len(values), blank), values.notna().to_numpy()
    if given.any():
        times[given] = to_time(values[given], clock, what)
    return times


def _from_tuples(rows: Any, what: str, columns: Sequence[str]) -> pd.DataFrame:
    rows = list(rows)
    if rows and all(isinstance(row, dict) for row in rows):
        return pd.DataFrame(rows)
    widths = {len(row) if pd.api.types.is_list_like(row) else 0 for row in rows} or {2}
    if len(widths) > 1 or not 2 <= min(widths) <= len(columns):
        shape = ", ".join(columns)
        raise DataError(f"{what} takes a table, or a list of equally long tuples ({shape}).")
    return pd.DataFrame([tuple(row) for row in rows], columns=columns[: min(widths)], dtype=object)
