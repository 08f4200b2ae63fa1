"""Reading the tables that come with a log, and finding the actors in them."""

import os
import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.errors import DataError, listing
from remgof_r.events.labels import checked_labels, is_numbered, label_codes, label_index
from remgof_r.events.reading import as_frame
from remgof_r.events.table_choice import ACTOR_NAMES
from remgof_r.files.choosing import split_path
from remgof_r.files.columns import LINE, ROW, plain

TIME_NAMES = ("time", "timestamp", "datetime", "date")
NO_NAME = ("column_0", "Unnamed: 0", "")  # of a first column: from our reader, pandas and Polars
_NO_OPTIONS = (
    "But {} applies only to an event log. Correct this file, save it as .xlsx, or in Python read "
    "it with pandas and give the frame."
)


def read_table(
    table: Any, what: str, columns: Sequence[str] = (), *, labels: Sequence[str] = ()
) -> pd.DataFrame:
    """Return a copy of a frame, a file, or a list of tuples with the given `columns`.

    A named index becomes a column. In a file, the columns in `labels` stay as typed.
    """
    if isinstance(table, pd.Series):
        table = table.rename_axis("actor") if table.index.names == [None] else table
        table = table.to_frame("value" if table.name is None else table.name)
    elif columns and isinstance(table, list | tuple | set | frozenset | np.ndarray):
        table = _from_tuples(table, what, columns)
    try:
        frame = as_frame(table, what, labels=[*labels, *ACTOR_NAMES])
    except DataError as error:
        if option := re.search(r"\b(sep|decimal|encoding|header)=", str(error)):
            raise DataError(f"{error} {_NO_OPTIONS.format(option[0])}") from error.__cause__
        raise
    names = list(frame.index.names)
    if all(names) and names not in ([LINE], [ROW]):
        return frame.reset_index(drop=any(name in frame.columns for name in names))
    return frame.copy()


def is_path(value: object) -> bool:
    """Say whether a value looks like a file's name. A misspelt keyword does not."""
    if isinstance(value, str):
        return "." in value or os.sep in value or os.path.isfile(split_path(value)[0])  # noqa: PTH113
    return isinstance(value, os.PathLike)


def named(frame: pd.DataFrame, names: Iterable[str]) -> Hashable | None:
    """Return the column with the first of `names` that occurs, in any case."""
    columns = {plain(column): column for column in reversed(frame.columns)}
    return next((columns[name] for name in names if name in columns), None)


def actor_table(
    table: Any,
    what: str,
    columns: Sequence[str] = (),
    *,
    or_first: bool = True,
    actors: pd.Index | None = None,
) -> pd.DataFrame:
    """Read a table of actors, and call its key `actor`.

    The key is the column `actor`, else a named index, else a column with a name such as id, else
    an index of text, else, with `or_first`, the first column. The log's `actors` help to tell row
    numbers from labels.
    """
    frame = read_table(table, what, columns)
    index = getattr(getattr(table, "index", None), "name", None)
    indexed = [plain(index)] if index is not None and plain(index) not in TIME_NAMES else []
    key = named(frame, ["actor", *indexed, *ACTOR_NAMES])
    if key is None and len(frame) and pd.api.types.infer_dtype(frame.index) == "string":
        return frame.rename_axis("actor").reset_index()
    if key is None and (len(frame.columns) < 2 or not or_first):
        raise DataError(f"{what} needs a column 'actor'; it has {listing(frame.columns)}.")
    if key is None:
        key = _first_key(frame, what, actors)
        if isinstance(table, str | os.PathLike):
            frame = read_table(table, what, labels=[str(key)])
    return without_row_numbers(frame.rename(columns={key: "actor"}))


def without_row_numbers(frame: pd.DataFrame) -> pd.DataFrame:
    """Leave out the first column if it is the row numbers that R and pandas write by default."""
    return frame.iloc[:, 1:] if _has_row_numbers(frame) else frame


def _has_row_numbers(frame: pd.DataFrame) -> bool:
    unnamed = frame.shape[1] > 1 and frame.columns[0] in NO_NAME
    return unnamed and frame.dtypes.iloc[0].kind in "iu" and frame.iloc[:, 0].is_unique


def _first_key(frame: pd.DataFrame, what: str, actors: pd.Index | None) -> Hashable:
    """Return the first column, or the second if the first only numbers the rows."""
    names: list[Hashable] = list(frame.columns)
    if not _has_row_numbers(frame) or len(names) == 2:
        return names[0]
    numbers = frame.iloc[:, 0]
    second = frame.iloc[:, 1]
    known = numbers if actors is None else actors
    if (label_codes(numbers, known) < 0).all():
        return names[1]
    both = label_codes(second, known), label_codes(numbers, known)
    if len(set(both[0]) - {-1}) > 0.8 * len(set(both[1]) - {-1}) and (both[0] != both[1]).any():
        raise DataError(
            f"In {what}, the actors could be in the first column, which has no name, or in "
            f"{second.name!r}. Name the right one 'actor'."
        )
    return names[0]


def labels_of(frame: pd.DataFrame, column: Hashable, what: str) -> pd.Index:
    """Return the distinct labels of a column, none of which may be missing."""
    values = frame[column].rename(f"{column!r} of {what}")
    return label_index(checked_labels(values)[1], is_numbered(values))


def listed_actors(given: Any, what: str) -> Any:
    """Return the distinct actors of a table or a file; anything else as it is."""
    if not (hasattr(given, "columns") or is_path(given)):
        return given
    role = what.removesuffix("s=")  # senders= also takes a column "sender"
    frame = read_table(given, what, labels=[role])
    keys = [key for name in (*ACTOR_NAMES, "sender", "receiver") if (key := named(frame, [name]))]
    if len(keys) == 1 and plain(keys[0]) == role:
        return labels_of(frame, keys[0], what)
    return labels_of(actor_table(given, what, or_first=False), "actor", what)


def _from_tuples(rows: Any, what: str, columns: Sequence[str]) -> pd.DataFrame:
    rows = list(rows)
    if rows and all(isinstance(row, dict) for row in rows):
        return pd.DataFrame(rows)
    widths = {len(row) if pd.api.types.is_list_like(row) else 0 for row in rows} or {2}
    if len(widths) > 1 or not 2 <= min(widths) <= len(columns):
        shape = ", ".join(columns)
        raise DataError(f"{what} takes a table, or a list of equally long tuples ({shape}).")
    return pd.DataFrame([tuple(row) for row in rows], columns=columns[: min(widths)], dtype=object)
