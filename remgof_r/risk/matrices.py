"""Matrices of senders by receivers, as tables with a row for each pair."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from remgof_r.errors import DataError, listing
from remgof_r.events.labels import checked_labels, label_codes, label_index, label_text
from remgof_r.events.roles import recognised
from remgof_r.events.side_tables import NO_NAME
from remgof_r.files.columns import LINE, ROW, refuse_error_cells, reject
from remgof_r.files.formats import NAME
from remgof_r.files.numerals import MISSING, look_numeric, parse_numbers

_ROLES = ("sender", "receiver")


def matrix_pairs(
    frame: pd.DataFrame, what: str, actors: pd.Index | None = None
) -> pd.DataFrame | None:
    """Return `sender`, `receiver` and the value of each filled cell; None if it is no matrix.

    For "allowed=" and "forbidden=", return only the pairs that the matrix marks.
    """
    matrix = _of_two_modes(frame, what, actors)
    if matrix is None and (matrix := _with_labels(frame, what, actors)) is None:
        return None
    title = re.split(r"[\\/]", str(matrix.index.name))[0]
    if recognised("receiver", [title]) or recognised("sender", [matrix.columns.name]):
        matrix = matrix.T
    senders, receivers = (_labels(axis, what) for axis in matrix.axes)
    sender, receiver = np.divmod(np.arange(matrix.size), matrix.shape[1])
    if all(dtype.kind in "iuf" for dtype in matrix.dtypes):
        cells = pd.Series(matrix.to_numpy(dtype=float, na_value=np.nan).ravel())
    else:
        cells = pd.Series(matrix.to_numpy(dtype=object).ravel(), dtype=object)
    pairs = pd.DataFrame({"sender": senders[sender], "receiver": receivers[receiver]})
    cells.name = f"The matrix in {what}"
    off_diagonal = (pairs["sender"] != pairs["receiver"]).to_numpy()
    if cells.dtype == object:
        cells = _typed(cells, pairs, off_diagonal)
    if what in ("allowed=", "forbidden="):
        bad = ~cells.isin([0, 1]).to_numpy() & (off_diagonal | cells.notna().to_numpy())
        if bad.any():
            remedy = "Mark pairs 1 or True, and the others 0 or False."
            reject(_by_pair(cells, pairs), bad, "the value {}", remedy)
        return pairs[cells.isin([1]).to_numpy()]
    name = re.sub(r"\W+", "_", frame.attrs.get(NAME, "")).strip("_")
    name = name if name.isidentifier() and name not in (*pairs, "time", "date") else "value"
    return pairs.assign(**{name: cells})[cells.notna().to_numpy()]


def _of_two_modes(frame: pd.DataFrame, what: str, actors: pd.Index | None) -> pd.DataFrame | None:
    """Return a matrix of numbers whose rows and columns are different lists of actors."""
    if frame.shape[1] < 2 or all(recognised(role, frame.columns) for role in _ROLES):
        return None
    corner = frame.columns[0]
    is_key = corner in NO_NAME or any(recognised(role, [corner]) for role in _ROLES)
    if actors is not None and not is_key:
        is_key = frame[corner].dtype.kind == "O" or _is_counted(frame.index)
        is_key = is_key and isinstance(corner, str) and label_codes([corner], actors)[0] < 0
    no_rows = _is_counted(frame.index) and (frame.index.name or 0 in frame.index)
    no_columns = list(frame.columns) == list(range(frame.shape[1]))
    if not is_key and (no_rows or no_columns):  # positions, not labels
        return None
    matrix = frame.set_index(corner) if is_key else frame
    if matrix.shape[1] < 2 or any(dtype.kind not in "biuf" for dtype in matrix.dtypes):
        return None
    down, across = (set(map(label_text, axis)) for axis in matrix.axes)
    if down == across or (len(down) == len(across) and len(down & across) > len(down) / 2):
        return None  # a square matrix, or one with a misspelt label
    if actors is None:
        marks = what != "strata=" and bool((matrix.isin([0, 1]) | matrix.isna()).all(axis=None))
        return matrix if marks else None
    known = set(map(label_text, actors))
    return matrix if down & known and across & known else None


def _is_counted(index: pd.Index) -> bool:
    """Say whether an index only numbers the rows."""
    return index.name in (LINE, ROW) or (isinstance(index, pd.RangeIndex) and index.step == 1)


def _with_labels(frame: pd.DataFrame, what: str, actors: pd.Index | None) -> pd.DataFrame | None:
    """Return a matrix with its labels on both axes, wherever the frame has them."""
    size, width = frame.shape
    if size < 2 or width not in (size, size + 1):
        return None
    if width > size:
        matrix = frame.set_index(frame.columns[0])
        return matrix if _same_labels(matrix.index, matrix.columns, what) else None
    counted = _is_counted(frame.index)
    blank = isinstance(frame.columns, pd.RangeIndex) and frame.columns.start == 0
    blank = blank or list(frame.columns) == [f"V{i + 1}" for i in range(size)]
    labelled = not (counted and blank) and frame.index.name not in (LINE, ROW)
    if labelled and _same_labels(frame.index, frame.columns, what):
        return frame
    has_ends = any(recognised(role, frame.columns) for role in _ROLES)
    if has_ends or not counted or any(dtype.kind not in "biuf" for dtype in frame.dtypes):
        return None
    known = [] if actors is None else [label_text(actor) for actor in actors]
    if not blank:  # only the columns have labels, and the rows follow their order
        is_matrix = size > 3 or set(map(label_text, frame.columns)) <= set(known)
        return frame.set_axis(frame.columns) if is_matrix else None
    if known in ([str(i + first) for i in range(size)] for first in (0, 1)):
        return frame.set_axis(known).set_axis(known, axis=1)
    if size <= 3:  # more likely a few pairs without a header
        return None
    raise DataError(
        f"The matrix in {what} does not say which actor each row and column is. Put the labels in "
        "its first row and column, set its dimnames in R, or give "
        "pd.DataFrame(matrix, index=list(labels), columns=list(labels))."
    )


def _same_labels(rows: pd.Index, columns: pd.Index, what: str) -> bool:
    """Say whether both axes list the same actors. Refuse a matrix in which a few differ."""
    down = set(map(label_text, rows))
    across = set(map(label_text, columns))
    if down != across and len(down & across) > len(across) / 2:
        raise DataError(
            f"The matrix in {what} has {listing(sorted(down ^ across))} only in its rows or only "
            "in its columns. Give each actor one row and one column."
        )
    return down == across


def _labels(axis: Sequence[object], what: str) -> pd.Index:
    codes, texts = checked_labels(pd.Series(list(axis), name=f"The matrix in {what}"))
    if len(texts) < len(codes):
        twice = [texts[code] for code in np.flatnonzero(np.bincount(codes) > 1)]
        raise DataError(f"The matrix in {what} has {listing(twice)} twice. Keep one of each.")
    return label_index(texts, integers=True)


def _typed(cells: pd.Series, pairs: pd.DataFrame, off_diagonal: np.ndarray) -> pd.Series:
    """Give all cells one type. A dash on the diagonal is an empty cell."""
    text = cells.astype(str).str.strip()
    empty = cells.isna() | text.isin(MISSING) | (text.isin(["-", "–", "—"]) & ~off_diagonal)
    filled = _by_pair(text, pairs)[~empty.to_numpy()]
    refuse_error_cells(filled)
    truth = filled.str.lower()
    if truth.isin(["true", "false"]).all():
        filled = (truth == "true").astype(float)
    elif look_numeric(filled).mean() > 0.5:
        filled = parse_numbers(filled)
    return filled.set_axis(cells.index[~empty]).reindex(cells.index).rename(cells.name)


def _by_pair(cells: pd.Series, pairs: pd.DataFrame) -> pd.Series:
    """Index cells by their pair, so that an error names it."""
    return cells.set_axis(pairs["sender"].astype(str) + " to " + pairs["receiver"].astype(str))
