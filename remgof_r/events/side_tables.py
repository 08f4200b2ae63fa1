"""Reading the tables that come with a log, and finding the actors in them."""

import os
import re
from collections.abc import Collection, Hashable, Iterable, Sequence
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
    values: Collection[Hashable] = (),
) -> pd.DataFrame:
    """Read a table of actors, and call its key `actor`.

    The key is the column `actor`, else a named index, else a column with a name such as id, else
    an index of text, else, with `or_first`, the first column that is not among the `values`. The
    log's `actors` help to tell row numbers from labels.
    """
    frame = read_table(table, what, columns)
    index = getattr(getattr(table, "index", None), "name", None)
    indexed = [plain(index)] if index is not None and plain(index) not in TIME_NAMES else []
    key = named(frame, ["actor", *indexed, *ACTOR_NAMES])
    if key is None and len(frame) and pd.api.types.infer_dtype(frame.index) == "string":
        return frame.rename_axis("actor").reset_index()
    if key is None:
        # By default, at least the last column holds values.
        possible = frame.drop(columns=list(values or frame.columns[-1:]))
        if not (or_first and len(possible.columns)):
            raise DataError(f"{what} needs a column 'actor'; it has {listing(frame.columns, 12)}.")
        key = _first_key(possible, what, actors)
        if isinstance(table, str | os.PathLike):
            frame = read_table(table, what, labels=[str(key)])
    return without_row_numbers(frame.rename(columns={key: "actor"}))


def without_row_numbers(frame: pd.DataFrame) -> pd.DataFrame:
    """Leave out the first column if it is the row numbers that R and pandas write by default."""
    unnamed = frame.shape[1] > 1 and frame.columns[0] in NO_NAME
    if unnamed and frame.dtypes.iloc[0].kind in "iu" and frame.iloc[:, 0].is_unique:
        return frame.iloc[:, 1:]
    return frame


def _first_key(frame: pd.DataFrame, what: str, actors: pd.Index | None) -> Hashable:
    """Return the first column, or the second if the first only numbers the rows."""
    first: Hashable = frame.columns[0]
    second: Hashable = without_row_numbers(frame).columns[0]
    if actors is None or first == second:
        return second
    by_first, by_second = (label_codes(frame[name], actors) for name in (first, second))
    if (by_first < 0).all():
        return second
    as_many = len(set(by_second) - {-1}) > 0.8 * len(set(by_first) - {-1})
    if as_many and (by_first != by_second).any():
        raise DataError(
            f"In {what}, the actors could be in the first column, which has no name, or in "
            f"{second!r}. Name the right one 'actor'."
        )
    return first


def labels_of(frame: pd.DataFrame, column: Hashable, what: str) -> pd.Index:
    """Return the distinct labels of a column, none of which may be missing."""
    values = frame[column].rename(f"{column!r} of {what}")
    return label_index(checked_labels(values)[1], is_numbered(values))


def listed_actors(given: Any, what: str) -> Any:
    """Return the distinct actors of a table or a file; anything else as it is."""
    if not (hasattr(given, "columns") or is_path(given)):
        return given
    return labels_of(listed_column(given, what).to_frame("actor"), "actor", what)


def listed_column(given: Any, what: str) -> pd.Series:
    """Return the actor of each row of a table or a file."""
    role = what.removesuffix("s=")  # senders= also takes a column "sender"
    frame = read_table(given, what, labels=[role])
    keys = [c for c in frame.columns if plain(c) in (*ACTOR_NAMES, "sender", "receiver")]
    if list(map(plain, keys)) == [role]:
        return frame[keys[0]]
    return actor_table(given, what, or_first=False)["actor"]


def _from_tuples(rows: Any, what: str, columns: Sequence[str]) -> pd.DataFrame:
    rows = list(rows)
    if rows and all(isinstance(row, dict) for row in rows):
        return pd.DataFrame(rows)
    widths = {len(row) if pd.api.types.is_list_like(row) else 0 for row in rows} or {2}
    if len(widths) > 1 or not 2 <= min(widths) <= len(columns):
        shape = ", ".join(columns)
        raise DataError(f"{what} takes a table, or a list of equally long tuples ({shape}).")
    return pd.DataFrame([tuple(row) for row in rows], columns=columns[: min(widths)], dtype=object)
