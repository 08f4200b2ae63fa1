"""Turning the cells of a file, which are all text, into named and typed columns."""

from collections.abc import Hashable, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from remgof_r.arrays import Bools
from remgof_r.errors import DataError
from remgof_r.files.columns import NOT_AVAILABLE, matches, place
from remgof_r.files.numerals import MISSING, look_numeric, parse_numbers

_CODE = "0[0-9]+|[0-9]{20,}|9[2-9][0-9]{17}"  # digits that would change by becoming a number


def rows_like(cells: pd.DataFrame, texts: Sequence[str]) -> Bools:
    """Mark the rows that have just these cells."""
    return np.asarray(np.all([cells[i].isin([text]) for i, text in enumerate(texts)], axis=0))


def column_names(cells: pd.DataFrame, header: Sequence[str]) -> dict[int, Hashable]:
    """Name the columns by position, except the empty ones that have no name."""
    used = [i for i in cells if header[i] or not cells[i].isin([""]).all()]
    if not any(header):
        return {column: position for position, column in enumerate(used)}
    return {column: header[column] or f"column_{column}" for column in used}


def named_cells(cells: pd.DataFrame, header: Sequence[str]) -> pd.DataFrame:
    """Give the columns their names, and refuse a second header. No row may be empty."""
    is_header = rows_like(cells, header)
    if is_header.any():
        line = place(cells.index, int(is_header.argmax()))
        raise DataError(f"The header comes again in {line}, as in joined files. Remove it there.")
    names = column_names(cells, header)
    return cells[list(names)].rename(columns=names)


def typed_column(text: pd.Series, decimal: str | None, usual: str, *, first: bool) -> pd.Series:
    """Give a column the type of its values. `usual` is the file's likely decimal mark.

    R and Excel write NA and #N/A for missing text. In the `first` column these stay text, because
    that column often holds names.
    """
    unavailable = matches(text, NOT_AVAILABLE)
    if unavailable.any() and first:
        return text.mask(text == "")
    missing = text.isin(MISSING).to_numpy() | unavailable
    present = text[~missing] if missing.any() else text
    if len(present) and look_numeric(present.iloc[:100]).all():
        # With a bad cell the column stays text. Code that needs it as numbers reports that cell.
        with suppress(DataError):
            numbers = parse_numbers(present, decimal, usual)
            is_exact = not missing.any() or numbers.dtype.kind == "f" or numbers.abs().max() < 2**53
            if is_exact and not matches(present, _CODE).any():
                return numbers.reindex(text.index)
    if len(present) and matches(present, "(?i:true|false)").all():
        truth = present.str.lower() == "true"
        return truth.astype("boolean" if missing.any() else bool).reindex(text.index)
    return text.mask(text.isin([""] if first else ["", "NA"]) | unavailable)
