"""Numbers written as text, with a decimal point or a decimal comma."""

from __future__ import annotations

import numpy as np
import pandas as pd

from remgof_r.arrays import Bools, Floats
from remgof_r.events.places import reject

MISSING = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "None", "NaT", "<NA>", ".")
_GROUPS = " '’\xa0\u202f"


def _pattern(decimal: str) -> str:
    group = f"[{_GROUPS}{',' if decimal == '.' else '.'}]"
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+)"
    digits = rf"(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)"
    return rf"[-+−]?(?:{digits}(?:[eE][-+]?[0-9]+)?|[iI]nf)"


def matches(text: pd.Series, pattern: str) -> Bools:
    """Say which cells are of the given form as a whole."""
    found: Bools = text.str.fullmatch(f"(?:{pattern})").to_numpy(dtype=bool, na_value=False)
    return found


def look_numeric(text: pd.Series) -> Bools:
    """Say which cells are numbers with either decimal mark."""
    return matches(text, f"{_pattern('.')}|{_pattern(',')}")


def parse_numbers(text: pd.Series, decimal: str | None = None, usual: str = ".") -> pd.Series:
    """Convert trimmed text to integers or floats, or raise for the first cell that is neither.

    Without `decimal`, the column itself must show which mark it uses. If it does not, as with
    1,234 throughout, the `usual` mark of its file is taken as decimal where that is safe.
    """
    if matches(text, "[-+]?[0-9]{1,19}").all():
        try:
            return pd.Series(text.to_numpy(dtype=object).astype(np.int64), index=text.index)
        except OverflowError:
            pass
    decimal = decimal or _decimal_mark(text, usual)
    if decimal == "," or not matches(text, r"-?[0-9]+\.?[0-9]*(?:[eE][-+]?[0-9]+)?").all():
        fits = matches(text, _pattern(decimal))
        if not fits.all():
            remedy = f"Correct it, or set decimal= if {decimal!r} is not the decimal mark."
            reject(text, ~fits, "{}, which is not a number,", remedy)
        text = text.str.replace(f"[{_GROUPS}{',' if decimal == '.' else '.'}]", "", regex=True)
        text = text.str.replace(",", ".").str.replace("−", "-")
        if matches(text, "[-+]?[0-9]{1,18}").all():
            return parse_numbers(text)
    # Python's float() rounds correctly; pandas' own conversion can be a bit off.
    return pd.Series(text.to_numpy(dtype=object).astype(float), index=text.index)


def _decimal_mark(text: pd.Series, usual: str) -> str:
    if usual == "." and not text.str.contains(",", regex=False).any():
        return "."
    point, comma = matches(text, _pattern(".")), matches(text, _pattern(","))
    if (point != comma).any() or not point.all():
        return "." if point.sum() >= comma.sum() else ","
    marked = text.str.contains("[.,]").to_numpy(dtype=bool)
    if not marked.any():
        return "."
    marks = {mark for mark in ".," if text.str.contains(mark, regex=False).any()}
    # Three decimals in every row are a format; 999 next to 1.000 is rather a thousand.
    if marked.all() and (marks == {"."} or marks == {usual}):
        return marks.pop()
    remedy = "Set decimal='.' or decimal=',' when reading the file."
    reject(text, marked, "{}, where the mark may set off decimals or thousands,", remedy)


def finite_numbers(column: pd.Series) -> Floats:
    """Return a column as floats, refusing what is missing, infinite or not a number."""
    if not pd.api.types.is_numeric_dtype(column):
        column = parse_numbers(filled_text(column)).rename(column.name)
    values: Floats = column.to_numpy(dtype=float, na_value=np.nan)
    refuse_missing(column, np.isnan(values))
    if np.isinf(values).any():
        reject(column, np.isinf(values), "{}, which is not finite,", "Correct it.")
    return values


def filled_text(column: pd.Series) -> pd.Series:
    """Return a column as trimmed text, refusing missing values."""
    refuse_missing(column, column.isna().to_numpy())
    text = column.astype(str).str.strip()
    refuse_missing(column, text.isin(MISSING).to_numpy())
    return text


def refuse_missing(column: pd.Series, missing: Bools) -> None:
    """Raise for the first missing value, if there is one."""
    if missing.any():
        reject(column, missing, "a missing value", "Fill it in or remove the row.")
