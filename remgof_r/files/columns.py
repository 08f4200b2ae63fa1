"""Finding a column of a table, and reporting a bad value with its line or row."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from remgof_r.arrays import Bools
from remgof_r.errors import DataError, suggest

# A table read from a file is indexed by position in that file, under one of these names.
LINE = "line"
ROW = "row"
TEXT = pd.StringDtype("pyarrow", na_value=np.nan)  # it needs no Python object for each cell
PIECE_ROWS = 2**16  # so many rows are worked on at a time, where all at once need much memory

# What spreadsheets write for a formula that failed, in their most used languages.
_FAILURES = (
    "REF|VALUE|DIV/0|NUM|NULL|NAME|SPILL|CALC|FIELD|BLOCKED|CONNECT|BUSY|UNKNOWN|PYTHON|ERROR|"
    "BEZUG|WERT|ZAHL|ÜBERLAUF|VALEUR|NOM|NOMBRE|NUL|VALOR|NULO|NOME|NÚM|RIF|VALORE|VERW|WAARDE|"
    "NAAM|GETAL|DEEL/0|ADR|ARG|NAZWA|LICZBA|DZIEL/0|ССЫЛКА|ЗНАЧ|ИМЯ|ЧИСЛО|ДЕЛ/0"
)
_CELL = r" \(cell [A-Z]+[0-9]+\)"  # the reader of workbooks adds the address
NOT_AVAILABLE = rf"#(?:N/A|NV|N/B|N/D|Н/Д)(?:{_CELL})?"
ERROR_CELL = re.compile(
    rf"{NOT_AVAILABLE}|#[¡¿]?(?:{_FAILURES})[!?]|#GETTING_DATA|#{{5,}}|Err:5[0-9][0-9]"
    rf"|[#=](?s:.*){_CELL}"
)


def plain(name: object) -> str:
    """Reduce a column name to its letters and digits, in lower case."""
    return re.sub(r"[\W_]+", "", str(name).casefold())


def find_column(name: object, columns: Sequence[Hashable], argument: str) -> Hashable:
    """Find a column by its name, by its name in another case, or by its position from 0."""
    if isinstance(name, Hashable) and not isinstance(name, bool):
        if name in columns:
            return name
        alike = [c for c in columns if str(c).strip().casefold() == str(name).strip().casefold()]
        if len(alike) == 1:
            return alike[0]
        if str(name).isdecimal() and int(str(name)) < len(columns):
            return columns[int(str(name))]
    raise DataError(f"{argument}: there is no column {name!r}. {suggest(name, columns)}")


def place(index: pd.Index, position: int) -> str:
    """Name the row at `position` as the user would look it up."""
    if index.name in (LINE, ROW):
        return f"{index.name} {index[position]}"
    label = index[position]
    if isinstance(label, int | np.integer) and label == position:
        return f"row {position} (counting from 0)"
    return f"the row with index {label}"


def reject(column: pd.Series, bad: Bools, problem: str, remedy: str) -> None:
    """Raise for the first `bad` row, if there is one. `{}` in `problem` stands for its value."""
    rows = np.flatnonzero(bad)
    if not len(rows):
        return
    first = int(rows[0])
    value = problem.replace("{}", repr(str(column.iloc[first])[:80]))
    others = f" (and {len(rows) - 1:,} more like it)" if len(rows) > 1 else ""
    if len(column) == 1 and column.index.name not in (LINE, ROW):
        raise DataError(f"{column.name} has {value.rstrip(',')}. {remedy}")
    raise DataError(f"{column.name} has {value} in {place(column.index, first)}{others}. {remedy}")


def titled(frame: pd.DataFrame, name: object) -> pd.Series:
    """Return a column with the name that messages use for it."""
    return frame[name].rename(f"Column {name!r}")


def refuse_missing(column: pd.Series, missing: Bools) -> None:
    """Raise for the first missing value, if there is one."""
    reject(column, missing, "a missing value", "Fill it in or remove the row.")


def matches(text: pd.Series, pattern: str) -> Bools:
    """Say which cells are of the given form as a whole. Arrow's patterns cannot look around."""
    matched = pc.match_substring_regex(pa.array(text.astype(TEXT)), f"^(?:{pattern})$")
    return np.array(matched.fill_null(False), dtype=bool)


def error_cells(column: pd.Series) -> Bools:
    """Mark a spreadsheet's error values, and its formulas without a stored value."""
    if column.dtype.kind != "O":
        return np.zeros(len(column), dtype=bool)
    return matches(column, rf"\s*(?:{ERROR_CELL.pattern})\s*")


def refuse_error_cells(column: pd.Series) -> None:
    """Raise for the first of the `error_cells`, if there is one."""
    bad = error_cells(column)
    if bad.any() and str(column[bad].iloc[0]).startswith("="):
        remedy = "Open the workbook in a spreadsheet program and save it, or type the value."
        reject(column, bad, "the formula {}, whose value is not stored,", remedy)
    reject(column, bad, "{}, which is a spreadsheet's error value,", "Correct that cell.")
