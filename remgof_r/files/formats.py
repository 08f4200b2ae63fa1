"""Getting a pandas data frame from a file, or from a table of another library.

The format of a file is detected from its content, not from its name.
"""

import io
import os
import re
import warnings
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from remgof_r.errors import DataError, check_choice, listing, warn
from remgof_r.files.cells import named_cells, rows_like, typed_column
from remgof_r.files.choosing import MARK, Outline, choose_table, split_path
from remgof_r.files.columns import LINE, ROW, TEXT
from remgof_r.files.decoding import line_blocks, open_text
from remgof_r.files.delimited import read_delimited
from remgof_r.files.header import Hints, find_start, is_matrix
from remgof_r.files.rfiles import R_FILE, read_r
from remgof_r.files.typed_formats import (
    JSON,
    TYPED,
    arrow_frame,
    read_json,
    read_parquet,
    read_typed,
)
from remgof_r.files.unpacking import ZIP, first_bytes, unpack
from remgof_r.files.workbooks import read_sheets

NAME = "name"  # the key in `attrs` of the name that a square matrix has in its file
_TOP_ROWS = 200  # the header of a sheet is searched for in this many rows


@dataclass(frozen=True)
class FileOptions:
    """What the user says about a file. Whatever is None is detected."""

    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.decimal is not None:
            check_choice("decimal", self.decimal, (".", ","))
        if self.header is not None and not isinstance(self.header, bool):
            raise DataError(f"header={self.header!r} is not valid. Use True or False.")


def read_file(
    path: str | os.PathLike[str],
    options: FileOptions,
    hints: Hints,
    convert: Callable[[pd.DataFrame], dict[Hashable, pd.Series]],
) -> pd.DataFrame:
    """Read a table, indexed by its lines or rows. The path may end in "::" and a table's name.

    For text and workbooks, `convert` gets the cells as text, and returns the columns that the
    caller converts itself. The types of the other columns are detected from their values.
    """
    path, inside = split_path(path)
    if inside is not None and options.sheet not in (None, inside):
        raise DataError(f"The path names {inside!r}, but sheet={options.sheet!r}. Give only one.")
    try:
        frame, title, usual = _read_content(path, inside, options, hints)
    except DataError as error:
        raise DataError(f"Cannot read {path.name}. {error}") from error.__cause__
    except UnicodeError as error:
        raise DataError(f"Cannot read {path.name} ({error}). Check encoding=.") from error
    except MemoryError:
        raise DataError(
            f"{path.name} does not fit into memory. Save only the columns that you need."
        ) from None
    if usual is None:
        frame = _with_row_numbers(to_pandas(frame, path.name), hints)
    else:
        converted = convert(frame)
        for position, name in enumerate(frame):
            if name in converted:
                frame[name] = converted[name]
            else:
                frame[name] = typed_column(frame[name], options.decimal, usual, first=not position)
    pa.default_memory_pool().release_unused()  # Arrow would keep the room of text and copies
    if hints.square:
        frame.attrs[NAME] = re.sub(r".*\$|\[\[.*", "", title) or path.name.partition(".")[0]
    return frame


class _Content(NamedTuple):
    table: pd.DataFrame
    title: str = ""  # its name, in a file of several
    usual_decimal: str | None = None  # the likely decimal mark, if the cells are text


def _read_content(path: Path, inside: str | None, options: FileOptions, hints: Hints) -> _Content:
    sheet = options.sheet if inside is None else inside

    def choose(tables: Mapping[str, Outline], kind: str) -> str:
        return choose_table(tables, sheet, hints, kind, path)

    if path.is_dir():
        return _Content(read_parquet(path, hints.ends))
    # A pipe can be read only once.
    with path.open("rb") if path.is_file() else io.BytesIO(path.read_bytes()) as file:
        stream = unpack(file)
        start = first_bytes(stream)
        if R_FILE.match(start):
            return _Content(*read_r(stream.read(), choose))
        if start.startswith(b"\xd0\xcf\x11\xe0"):
            raise DataError("It is an old or encrypted Excel file. Save it as .xlsx or CSV.")
        if start.startswith(ZIP):
            sheets = read_sheets(stream.read(), options.decimal or ".")
            name = choose({name: _outline(rows, hints) for name, rows in sheets.items()}, "sheet")
            cells = _sheet_cells(sheets[name], options.header, hints)
            return _Content(cells, name if len(sheets) > 1 else "", ".")
        if inside is not None:
            raise DataError(f"It holds only one table. Leave out {MARK + inside!r}.")
        if sheet is not None:
            warn(f"{path.name} holds only one table, so sheet={sheet!r} is ignored.")
        if TYPED.match(start):
            return _Content(read_typed(stream, hints.ends))
        text = open_text(stream, options.encoding)
        is_json = JSON.match(text.read(100_000).lstrip("\ufeff"))
        text.seek(0)
        if is_json:
            return _Content(read_json(text.read().lstrip("\ufeff")))
        cells, sep = read_delimited(line_blocks(text), options.sep, options.header, hints)
        return _Content(cells, "", "," if sep == ";" else ".")


def _outline(rows: list[list[str]], hints: Hints) -> Outline:
    with suppress(DataError), warnings.catch_warnings(action="ignore"):  # it may not be chosen
        first, names = find_start(rows[:_TOP_ROWS], hints, None)
        return Outline(names, is_matrix(rows[first - 1 : _TOP_ROWS]))
    return Outline(max(rows[:_TOP_ROWS], key=hints.is_header))


def _sheet_cells(rows: list[list[str]], header: bool | None, hints: Hints) -> pd.DataFrame:
    first, names = find_start(rows[:_TOP_ROWS], hints, header)
    cells = pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name=ROW), dtype=TEXT)
    body = cells.iloc[first:]
    return named_cells(body[~rows_like(body, [""] * len(names))], names)


def _with_row_numbers(frame: pd.DataFrame, hints: Hints) -> pd.DataFrame:
    """Number the rows from 1, unless the index holds times, or the labels of a side table."""
    index = frame.index
    if isinstance(index, pd.DatetimeIndex) or index.name in (LINE, ROW):
        return frame
    if hints.side and len(frame.columns) and not isinstance(index, pd.RangeIndex):
        names = list(map(str, index))
        if hints.square and set(names) & set(map(str, frame.columns)):
            return frame
        # R makes row names up when it selects or binds rows: "3", or the first column and ".1".
        made_up = all(map(str.startswith, names, map(str, frame.iloc[:, 0])))
        if not made_up and not all(re.fullmatch(r"[\d.]+", name) for name in names):
            return frame
    frame.index = pd.RangeIndex(1, len(frame) + 1, name=ROW)
    return frame


def to_pandas(table: Any, what: str) -> pd.DataFrame:
    """Return any table as a pandas frame with distinct column names. `what` names it in errors."""
    frame = table if isinstance(table, pd.DataFrame) else _convert(table, what)
    if not frame.columns.is_unique:
        twice = listing(frame.columns[frame.columns.duplicated()].unique())
        raise DataError(f"{what} has more than one column {twice}. Give each its own name.")
    return frame


def _convert(table: Any, what: str) -> pd.DataFrame:
    if isinstance(table, Mapping | list | np.ndarray):
        try:
            return pd.DataFrame(table)
        except ValueError as error:
            raise DataError(f"{what} is not a table: {error}.") from error
    if isinstance(table, pa.Table):
        return arrow_frame(table)
    import narwhals

    frame = narwhals.from_native(table, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, narwhals.DataFrame):
        raise DataError(
            f"{what} must be a pandas, Polars or Arrow data frame or the path of a file, "
            f"not {type(table).__name__}."
        )
    return frame.to_pandas()
