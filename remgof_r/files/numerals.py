"""Numbers written as text, with a decimal point or a decimal comma.

The parsers cannot detect the decimal mark, and do not check that thousands come in groups of three.
"""

from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa

from remgof_r.arrays import Bools, Floats
from remgof_r.files.columns import TEXT, matches, refuse_error_cells, refuse_missing, reject

MISSING = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "None", "NaT", "<NA>", ".")
_PLAIN = r"-?[0-9]+\.?[0-9]*(?:[eE][-+]?[0-9]+)?"
# For each decimal mark, the marks that may separate thousands.
_THOUSANDS = {".": "[ '’\xa0\u202f,]", ",": "[ '’\xa0\u202f.]"}


def _pattern(decimal: str) -> str:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{_THOUSANDS[decimal]}[0-9]{{3}})+)"
    digits = rf"(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)"
    return rf"[-+−]?(?:{digits}(?:[eE][-+]?[0-9]+)?|[iI]nf)"


def look_numeric(text: pd.Series) -> Bools:
    """Say which cells are numbers with either decimal mark."""
    return matches(text, f"{_pattern('.')}|{_pattern(',')}")


def parse_numbers(
    text: pd.Series, decimal: str | None = None, usual: str | None = None
) -> pd.Series:
    """Convert trimmed text to integers or floats, or raise for the first cell that is neither.

    Without `decimal`, the column itself must show which mark it uses. If it does not, as with
    1,234 throughout, the `usual` mark of its file is taken as decimal where that is safe.
    """
    text = text.astype(TEXT)
    if (decimal or usual) != "." or not matches(text, _PLAIN).all():
        decimal = decimal or _decimal_mark(text, usual)
        remedy = f"Correct it, or set decimal= if {decimal!r} is not the decimal mark."
        reject(text, ~matches(text, _pattern(decimal)), "{}, which is not a number,", remedy)
        text = text.str.replace(rf"^\+|{_THOUSANDS[decimal]}", "", regex=True)
        text = text.str.replace(",", ".").str.replace("−", "-")
    # Arrow rounds correctly; pandas can be off by one bit.
    numbers = pa.array(text).cast(pa.float64())
    if matches(text, "-?[0-9]+").all():
        with suppress(pa.ArrowInvalid):  # beyond 64 bits
            numbers = pa.array(text).cast(pa.int64())
    return pd.Series(np.array(numbers), index=text.index, name=text.name, copy=False)


def _decimal_mark(text: pd.Series, usual: str | None) -> str:
    point = matches(text, _pattern("."))
    comma = matches(text, _pattern(","))
    if not (point & comma).all():
        return "." if point.sum() >= comma.sum() else ","
    marks = {mark for mark in ".," if text.str.contains(mark, regex=False).any()}
    marked = matches(text, ".*[.,].*")
    # Three decimals in every row are a format; next to 999, 1.000 is more likely a thousand.
    if not (marked.all() and marks in ({"."}, {usual})):
        remedy = "Set decimal='.' or decimal=',' when reading the file, or give numbers."
        reject(text, marked, "{}, where the mark may set off decimals or thousands,", remedy)
    return marks.pop() if marks else "."


def finite_numbers(column: pd.Series) -> Floats:
    """Return a column as floats, refusing what is missing, infinite or not a number."""
    if not pd.api.types.is_numeric_dtype(column):
        refuse_error_cells(column)
        column = parse_numbers(filled_text(column))
    values: Floats = column.to_numpy(dtype=float, na_value=np.nan)
    refuse_missing(column, np.isnan(values))
    reject(column, np.isinf(values), "{}, which is not finite,", "Correct it.")
    return values


def filled_text(column: pd.Series) -> pd.Series:
    """Return a column as trimmed text, refusing missing values."""
    text = column.astype(TEXT)
    if not matches(text, "[!-~](.*[!-~])?").all():  # trimming copies the column
        text = text.str.strip()
    refuse_missing(column, (column.isna() | text.isin(MISSING)).to_numpy())
    return text
