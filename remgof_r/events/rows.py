"""Selecting a log's rows, making one row for each recipient, and sorting rows by time."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from remgof_r.arrays import Ints
from remgof_r.errors import DataError, suggest, warn
from remgof_r.events.labels import as_series, factorize_labels, label_text, labels_from_text
from remgof_r.events.roles import Roles
from remgof_r.events.times import exact_times
from remgof_r.files.columns import (
    LINE,
    ROW,
    find_column,
    refuse_error_cells,
    row_slices,
    titled,
)
from remgof_r.files.numerals import MISSING

TIES = ("keep", "first", "order")
_NOBODY = ("", "NA", "NaN", "nan", "<NA>", "NULL", "null", "None", ".")  # as programs write it


def select_rows(frame: pd.DataFrame, where: Mapping[str, object]) -> pd.DataFrame:
    """Keep the rows that have, in each named column, one of the values given for it."""
    if not isinstance(where, Mapping):
        raise DataError("where= maps columns to the values to keep, like {'type': 'email'}.")
    keep = np.ones(len(frame), dtype=bool)
    for name, values in where.items():
        column = titled(frame, find_column(name, list(frame.columns), "where="))
        refuse_error_cells(column)
        codes, texts = factorize_labels(column)
        wanted = [label_text(value) for value in as_series(values)]
        if "" in wanted and frame.index.name in (LINE, ROW):  # as in a file's other columns
            texts = ["" if text in MISSING and text not in wanted else text for text in texts]
        if (codes < 0).any():
            codes = np.where(codes < 0, len(texts), codes)
            texts = [*texts, ""]
        if not set(wanted) <= set(texts):
            texts, wanted = ([_as_value(text) for text in side] for side in (texts, wanted))
        for value in wanted:
            if value not in texts:
                raise DataError(f"where=: no row has {name} {value!r}. {suggest(value, texts)}")
        keep &= np.isin(codes, np.flatnonzero(np.isin(texts, wanted)))
    return frame[keep]


def _as_value(text: str) -> str:
    """Write 2.0, 1,50 and TRUE as `label_text` writes those values. 1,000 may be a thousand."""
    if text.casefold() in ("true", "false"):
        return text.capitalize()
    is_decimal = re.fullmatch(r"-?[0-9]{1,12}[.,][0-9]{1,2}", text)
    return label_text(float(text.replace(",", "."))) if is_decimal else text


def closing_row(frame: pd.DataFrame, roles: Roles, times: pd.Series) -> int | None:
    """Find a row that only ends the observation: it has the latest time, and names nobody.

    A text such as "NA" names nobody only if no other row has it as a label.
    """
    if not roles.time or len(frame) < 2:
        return None
    stamps = exact_times(times)
    ends = frame[list(dict.fromkeys([roles.sender, roles.receiver]))]
    latest = np.flatnonzero(stamps == stamps.max())
    cells = ends.iloc[latest]
    nobody = cells.isna() | cells.astype(str).apply(lambda end: end.str.strip().isin(_NOBODY))
    found = latest[nobody.all(axis=1).to_numpy()]
    if len(found) != 1:
        return None
    texts = [cell for cell in ends.iloc[found[0]] if isinstance(cell, str)]
    pieces = (ends.iloc[part].astype(str) for part in row_slices(len(ends)))
    is_label = texts and sum(piece.isin(texts).any(axis=1).sum() for piece in pieces) > 1
    return None if is_label else int(found[0])


def without_row(frame: pd.DataFrame, roles: Roles, row: int) -> pd.DataFrame:
    """Remove the closing row. In a file, it was what kept the labels from being integers."""
    frame = frame.iloc[np.delete(np.arange(len(frame)), row)].copy()
    if frame.index.name in (LINE, ROW):
        for end in (roles.sender, roles.receiver):
            if pd.api.types.infer_dtype(frame[end].astype(object)) == "string":
                frame[end] = labels_from_text(frame[end])
    return frame


def check_split(split: object) -> None:
    """Refuse a separator that is no text."""
    if split is not None and (not isinstance(split, str) or not split):
        raise DataError(
            f"split={split!r} is not valid. Give the text between recipients, like ';'."
        )


def expand_receivers(column: pd.Series, split: str | None) -> tuple[Ints, pd.Series] | None:
    """Return each recipient's row and label; None if no cell can list several."""
    is_list = (isinstance(cell, list | np.ndarray) for cell in column.iloc[:1000])
    if split is None and (column.dtype.kind != "O" or not any(is_list)):
        return None
    return flattened(column, [cell_members(cell, split) for cell in column.tolist()])


def flattened(column: pd.Series, lists: list[list[object]]) -> tuple[Ints, pd.Series]:
    """Return each member's row and label. A file's numbers are spelled as in its other columns."""
    rows = np.repeat(np.arange(len(column)), [len(labels) for labels in lists])
    flat = [label for labels in lists for label in labels]
    labels = pd.Series(flat, index=column.index[rows], name=column.name, dtype=object)
    if column.index.name in (LINE, ROW) and pd.api.types.infer_dtype(labels) == "string":
        labels = labels_from_text(labels).map(str, na_action="ignore").astype(object)
    return rows, labels


def cell_members(cell: object, split: str | None) -> list[object]:
    """Return the labels in a cell. An empty list gives one missing label."""
    if isinstance(cell, list | np.ndarray):
        return list(cell) or [None]
    if split is not None and isinstance(cell, str):
        return [label for label in cell.split(split) if label.strip()] or [None]
    return [cell]


def warn_if_lists(receivers: Collection[str], actors: Collection[str]) -> None:
    """Warn of a receiver whose label is a list of other actors."""
    known = set(actors)
    for label in receivers:
        mark = re.search("[;|]", label) or re.search(",", label)
        if mark and any(part.strip() in known for part in label.split(mark[0])):
            warn(
                f"The receiver {label!r} counts as one actor. If it lists several, "
                f"set split={mark[0]!r}."
            )
            return


def order_rows(
    rows: Ints, stamps: NDArray[Any], ties: str, identity: list[Ints]
) -> tuple[Ints, Ints, dict[str, int]]:
    """Sort `rows` stably by time and apply a tie rule.

    Returns the rows that stay, their ticks, and the count of dropped rows by reason. A dropped
    row is a duplicate if an earlier one has its timestamp and its `identity` columns.
    """
    if (stamps[1:] < stamps[:-1]).any():
        rows = rows[np.argsort(stamps[rows], kind="stable")]
    if ties == "order":
        return rows, np.arange(len(rows)), {}
    ordered = stamps[rows]
    is_first = np.concatenate([[True], ordered[1:] != ordered[:-1]])
    del ordered
    ticks = is_first.astype(np.int64)
    ticks[0] = 0
    np.cumsum(ticks, out=ticks)
    if ties == "keep":
        return rows, ticks, {}
    tied = ~(is_first & np.append(is_first[1:], True))
    keys = [ticks[tied], *(column[rows[tied]] for column in identity)]
    duplicates = int(pd.DataFrame(dict(enumerate(keys))).duplicated().sum())
    dropped = {"duplicates": duplicates, "ties": int((~is_first).sum()) - duplicates}
    return rows[is_first], ticks[is_first], dropped
