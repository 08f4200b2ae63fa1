"""Numbers written as text, with a decimal point or a decimal comma.

pandas cannot detect the decimal mark, and does not check that thousands come in groups of three.
"""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from remgof_r.arrays import Bools, Floats
from remgof_r.files.columns import refuse_error_cells, refuse_missing, reject, row_slices

MISSING = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "None", "NaT", "<NA>", ".")
_PLAIN_INTEGER = "-?[1-9][0-9]{0,17}|0|[1-8][0-9]{18}"  # not 007 or -0; within 64 bits
# For each decimal mark, the marks that may separate thousands.
_THOUSANDS = {".": "[ '’\xa0\u202f,]", ",": "[ '’\xa0\u202f.]"}


def _pattern(decimal: str) -> str:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{_THOUSANDS[decimal]}[0-9]{{3}})+)"
    digits = rf"(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)"
    return rf"[-+−]?(?:{digits}(?:[eE][-+]?[0-9]+)?|[iI]nf)"


def matches(text: pd.Series, pattern: str) -> Bools:
    """Say which cells are of the given form as a whole."""
    found: Bools = text.str.fullmatch(f"(?:{pattern})").to_numpy(dtype=bool, na_value=False)
    return found


def all_match(text: pd.Series, pattern: str) -> bool:
    """Say whether every cell is of the given form, with one search for many cells."""
    lines = re.compile(f"(?:(?:{pattern})\0)*+")
    chunks = (text.iloc[part].tolist() for part in row_slices(len(text)))
    return all(lines.fullmatch("\0".join(chunk) + "\0") for chunk in chunks)


def _convert(text: pd.Series, kind: type) -> pd.Series:
    """Use Python's conversion, which rounds correctly; that of pandas can be off by one bit."""
    numbers: np.ndarray = np.empty(len(text), dtype=kind)
    for part in row_slices(len(text)):
        numbers[part] = text.iloc[part].to_numpy(dtype=object).astype(kind)
    return pd.Series(numbers, index=text.index, name=text.name, copy=False)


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
    if all_match(text, "[-+]?[0-9]{1,19}"):
        with suppress(OverflowError):
            return _convert(text, np.int64)
    if decimal != "," and all_match(text, r"-?[0-9]+\.?[0-9]*(?:[eE][-+]?[0-9]+)?"):
        could_be_thousands = usual != "." and all_match(text, _pattern(","))
        if decimal or not could_be_thousands:
            return _convert(text, float)
    decimal = decimal or _decimal_mark(text, usual)
    if not all_match(text, _pattern(decimal)):
        remedy = f"Correct it, or set decimal= if {decimal!r} is not the decimal mark."
        reject(text, ~matches(text, _pattern(decimal)), "{}, which is not a number,", remedy)
    text = text.str.replace(_THOUSANDS[decimal], "", regex=True)
    text = text.str.replace(",", ".").str.replace("−", "-")
    return _convert(text, np.int64 if all_match(text, "[-+]?[0-9]{1,18}") else float)


def plain_numbers(text: pd.Series, mark: str, *, certain: bool) -> pd.Series | None:
    """Convert a piece of a column, if all its cells are numbers in their simplest spelling.

    Unless the decimal `mark` is `certain`, a piece with decimals must show that it is the mark.
    """
    if all_match(text, _PLAIN_INTEGER):
        return _convert(text, np.int64)
    power = "[eE][-+]?[0-9]+"
    if not all_match(text, f"-?[0-9]+(?:[{mark}][0-9]+(?:{power})?|{power})|{_PLAIN_INTEGER}"):
        return None
    if not certain and all_match(text, _pattern("," if mark == "." else ".")):
        return None
    return _convert(text if mark == "." else text.str.replace(",", "."), float)


def _decimal_mark(text: pd.Series, usual: str | None) -> str:
    point = matches(text, _pattern("."))
    comma = matches(text, _pattern(","))
    if not (point & comma).all():
        return "." if point.sum() >= comma.sum() else ","
    marks = {mark for mark in ".," if text.str.contains(mark, regex=False).any()}
    marked = text.str.contains("[.,]").to_numpy(dtype=bool)
    # Three decimals in every row are a format; next to 999, 1.000 is more likely a thousand.
    if marks and not (marked.all() and marks in ({"."}, {usual})):
        remedy = "Set decimal='.' or decimal=',' when reading the file, or give numbers."
        reject(text, marked, "{}, where the mark may set off decimals or thousands,", remedy)
    return marks.pop() if marks else "."


def finite_numbers(column: pd.Series) -> Floats:
    """Return a column as floats, refusing what is missing, infinite or not a number."""
    if not pd.api.types.is_numeric_dtype(column):
        refuse_error_cells(column)
        column = parse_numbers(filled_text(column)).rename(column.name)
    values: Floats = column.to_numpy(dtype=float, na_value=np.nan)
    refuse_missing(column, np.isnan(values))
    reject(column, np.isinf(values), "{}, which is not finite,", "Correct it.")
    return values


def filled_text(column: pd.Series) -> pd.Series:
    """Return a column as trimmed text, refusing missing values."""
    refuse_missing(column, column.isna().to_numpy())
    text = column.astype(str).str.strip()
    refuse_missing(column, text.isin(MISSING).to_numpy())
    return text
