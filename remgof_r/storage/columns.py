"""Columns, labels and tables, with their types."""

import json
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.covariates.operations import Values
from remgof_r.storage.archive import Json, Reader, Writer, require
from remgof_r.storage.cells import Lose, in_zone, read_cell, write_cell, write_zone

_NULLABLE = {
    "b": pd.arrays.BooleanArray,
    "i": pd.arrays.IntegerArray,
    "u": pd.arrays.IntegerArray,
    "f": pd.arrays.FloatingArray,
}
_UNKNOWN_TYPE = (TypeError, ValueError, ImportError, NotImplementedError)


def write_column(out: Writer, values: Any, name: object) -> Json:
    """Store an array, a series or an index. `name` is for messages."""

    def lose(what: str) -> None:
        out.losses.append(f"The column {name!r} is not saved exactly: {what}.")

    column = pd.Series(values, dtype=values.dtype, copy=False)
    dtype = column.dtype
    array = column.array
    if isinstance(dtype, pd.CategoricalDtype):
        return {
            "type": "categorical",
            "codes": out.array(array.codes),
            "levels": write_column(out, dtype.categories, name),
            "ordered": bool(dtype.ordered),
        }
    if isinstance(dtype, pd.DatetimeTZDtype):
        utc = out.array(array.tz_convert(None).to_numpy())
        return {"type": "zoned", "utc": utc, "zone": write_zone(dtype.tz, lose)}
    if isinstance(dtype, np.dtype) and dtype.kind in "biufcmM":
        return {"type": "plain", "values": out.array(column.to_numpy())}
    if type(array) in _NULLABLE.values():
        filled = array.to_numpy(dtype.numpy_dtype, na_value=0)
        return {"type": "nullable", "values": out.array(filled), "missing": out.array(array.isna())}
    try:
        pd.api.types.pandas_dtype(str(dtype))
    except _UNKNOWN_TYPE:
        lose(f"its values are kept, but not their type {dtype}")
    return {"type": "cells", "dtype": str(dtype), **_write_cells(out, column.tolist(), lose)}


def _write_cells(out: Writer, values: list[Any], lose: Lose) -> Json:
    # Values other than text are compared by their JSON, because 1 == 1.0 == True in Python.
    seen: dict[str | bytes, int] = {}
    keys = (x if type(x) is str else json.dumps(write_cell(x, lose)).encode() for x in values)
    codes = np.array([seen.setdefault(key, len(seen)) for key in keys], dtype=np.int32)
    cells = [key if isinstance(key, str) else json.loads(key) for key in seen]
    return {"codes": out.array(codes), "cells": cells}


def read_column(source: Reader, entry: Json, size: int | None = None) -> pd.Series:
    """Undo `write_column`."""
    match entry["type"]:
        case "plain":
            return pd.Series(source.array(entry["values"], "biufcmM", size), copy=False)
        case "zoned":
            utc = pd.DatetimeIndex(source.array(entry["utc"], "M", size))
            return pd.Series(in_zone(utc, entry["zone"]))
        case "nullable":
            values = source.array(entry["values"], "biuf", size)
            missing = source.array(entry["missing"], "b", len(values))
            return pd.Series(_NULLABLE[values.dtype.kind](values, missing))
        case "categorical":
            levels = read_labels(source, entry["levels"])
            codes = source.codes(entry["codes"], size, len(levels), least=-1)
            return pd.Series(pd.Categorical.from_codes(codes, levels, entry["ordered"]))
        case "cells":
            cells = _typed([read_cell(cell) for cell in entry["cells"]], entry["dtype"])
            codes = source.codes(entry["codes"], size, len(cells))
            return cells.take(codes).reset_index(drop=True)
    raise ValueError(f"a column has the unknown type {entry['type']!r}")


def _typed(cells: list[Any], dtype: str) -> pd.Series:
    column = pd.Series(np.fromiter(cells, object, len(cells)), dtype=object)
    # Before pandas 3, "str" would turn missing values into text; and pyarrow may be absent.
    with suppress(*_UNKNOWN_TYPE):
        return column.astype(pd.Series([""]).dtype if dtype == "str" else dtype)
    return column


def read_labels(source: Reader, entry: Json) -> pd.Index:
    """Read a column as an index."""
    column = read_column(source, entry)
    return pd.Index(column, dtype=column.dtype, tupleize_cols=False)


def read_values(source: Reader, entry: Json, size: int | None) -> Values:
    """Read a column as expressions use it: floats, or a Categorical."""
    column = read_column(source, entry, size)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array
    require(column.dtype == np.float64, "a covariate holds neither numbers nor labels")
    return column.to_numpy(copy=True)


def write_table(out: Writer, frame: pd.DataFrame) -> Json:
    """Store a data frame, without its index."""
    return {
        "names": write_column(out, frame.columns.to_flat_index(), "of column names"),
        "columns": [write_column(out, column, name) for name, column in frame.items()],
    }


def read_table(source: Reader, entry: Json, size: int) -> pd.DataFrame:
    """Undo `write_table`."""
    columns = {i: read_column(source, column, size) for i, column in enumerate(entry["columns"])}
    frame = pd.DataFrame(columns, index=pd.RangeIndex(size))
    return frame.set_axis(read_labels(source, entry["names"]), axis="columns")
