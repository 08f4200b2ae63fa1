"""Getting a pandas data frame from a file, or from a table of another library.

The format of a file is detected from its content, not from its name.
"""

import io
import os
import re
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.errors import DataError, check_choice, listing
from remgof_r.files import typed_formats
from remgof_r.files.cells import named_cells, typed_column
from remgof_r.files.choosing import MARK, choose_table, split_path
from remgof_r.files.columns import LINE, ROW, warn_user
from remgof_r.files.header import Hints, Outline
from remgof_r.files.numerals import plain_numbers
from remgof_r.files.pieces import ChooseForms, Forms, Pieces, chosen_forms, collect
from remgof_r.files.rfiles import R_FILE, read_r
from remgof_r.files.text.blocks import ZIP, Blocks, blocks_of, first_bytes, open_file, unpack
from remgof_r.files.text.decoding import to_utf8
from remgof_r.files.text.delimited import split_text
from remgof_r.files.workbooks import split_workbook

NAME = "name"  # the key in `attrs` of the name that a square matrix has in its file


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
    convert: Callable[[pd.DataFrame, pd.DataFrame], dict[Hashable, pd.Series]],
    forms: ChooseForms | None = None,
) -> pd.DataFrame:
    """Read a table, indexed by its lines or rows. The path may end in "::" and a table's name.

    For text and workbooks, `convert` gets the cells and their first rows, and returns the columns
    that the caller converts itself. The types of the other columns are detected from their values.

    The cells are all text, unless `forms` is given. That gets the first rows, also of a Parquet
    file, and says in which forms to keep columns of text. Others may then be numbers already.
    """
    path, inside = split_path(path)
    if inside is not None and options.sheet not in (None, inside):
        raise DataError(f"The path names {inside!r}, but sheet={options.sheet!r}. Give only one.")
    sheet = options.sheet if inside is None else inside

    def choose(tables: Mapping[str, Outline], kind: str) -> str:
        return choose_table(tables, sheet, hints, kind, path)

    def text_forms(head: pd.DataFrame) -> Forms:
        if forms is None:
            return {}
        chosen = chosen_forms(forms, head)
        marks = options.decimal or ".,"
        certain = options.decimal or ("." if usual == "." else None)
        numbers = [partial(plain_numbers, mark=mark, certain=mark == certain) for mark in marks]
        return {name: [*chosen.get(name, ()), *numbers] for name in head.columns}

    usual = "."
    title = ""
    frame = None
    try:
        with open_file(path) as file, unpack(file) as stream:
            raw = partial(blocks_of, stream)
            start = first_bytes(raw())
            if R_FILE.match(start):
                frame, title = read_r(b"".join(raw()), choose)
            elif start.startswith(b"\xd0\xcf\x11\xe0"):
                raise DataError("It is an old or encrypted Excel file. Save it as .xlsx or CSV.")
            elif start.startswith(ZIP):
                cells, names, title = split_workbook(
                    b"".join(raw()), choose, options.header, options.decimal, hints
                )
                pieces: Pieces = partial(iter, [cells])
            else:
                if inside is not None:
                    raise DataError(f"It holds only one table. Leave out {MARK + inside!r}.")
                if sheet is not None:
                    warn_user(f"{path.name} holds only one table, so sheet={sheet!r} is ignored.")
                if start.startswith(typed_formats.ARROW):
                    plain = file if stream is file else io.BytesIO(b"".join(raw()))
                    frame = typed_formats.read_arrow(plain, forms)
                elif (frame := _read_labelled(start, raw)) is None:
                    text = to_utf8(raw, options.encoding)
                    if typed_formats.JSON.match(first_bytes(text())):
                        frame = typed_formats.read_json(b"".join(text()))
                    else:
                        pieces, names, sep = split_text(text, options.sep, options.header, hints)
                        usual = "," if sep == ";" else "."
            if frame is None:
                cells, head = collect(named_cells(pieces, names), text_forms)
    except DataError as error:
        raise DataError(f"Cannot read {path.name}. {error}") from error.__cause__
    if frame is None:
        columns = convert(cells, head)
        for i, (name, column) in enumerate(cells.items()):
            if name not in columns and column.dtype.kind == "O":
                columns[name] = typed_column(column, options.decimal, usual, first=i == 0)
        columns = {name: columns.get(name, column) for name, column in cells.items()}
        frame = pd.DataFrame(columns, index=cells.index, copy=False)
    else:
        frame = _with_row_numbers(to_pandas(frame, path.name), hints)
    if hints.square:
        frame.attrs[NAME] = re.sub(r".*\$|\[\[.*", "", title) or path.name.partition(".")[0]
    return frame


def _read_labelled(start: bytes, raw: Blocks) -> pd.DataFrame | None:
    if typed_formats.STATA.match(start):
        return typed_formats.read_stata(b"".join(raw()))
    return typed_formats.read_spss(b"".join(raw())) if typed_formats.SPSS.match(start) else None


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
    import narwhals

    frame = narwhals.from_native(table, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, narwhals.DataFrame):
        raise DataError(
            f"{what} must be a pandas, Polars or Arrow data frame or the path of a file, "
            f"not {type(table).__name__}."
        )
    try:
        return frame.to_pandas()
    except ImportError:  # Polars converts through pyarrow, which may not be installed
        return pd.DataFrame(frame.to_dict(as_series=False))
