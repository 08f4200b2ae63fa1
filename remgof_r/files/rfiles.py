"""Data frames and matrices from R's .rds and .RData files, read without R.

Only the chosen table is converted, so the other objects in a file do not matter.
"""

import re
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping

import pandas as pd

from remgof_r.errors import DataError
from remgof_r.files.choosing import Outline
from remgof_r.files.foreign import read_as
from remgof_r.files.rvalues import ATOMIC, RValue, as_column, parse

R_FILE = re.compile(rb"RD[XA][23]\n|X\n\0\0\0|A\n[23]\n\d+\n")


def read_r(
    data: bytes, choose: Callable[[Mapping[str, Outline], str], str]
) -> tuple[pd.DataFrame, str]:
    """Return one table of an unpacked R file, and its name. Row names are its index."""
    with read_as("R data"):
        objects = _objects(data)
        tables = dict(_tables(objects.items()))
        outlines = {name: _outline(table, name not in objects) for name, table in tables.items()}
    name = choose(outlines, "data frame")
    with read_as("R data"):
        return _as_frame(tables[name]), name


def _objects(data: bytes) -> dict[str, RValue]:
    """Return the objects of a workspace, the elements of a saved list, or the only object."""
    is_workspace = data.startswith(b"RD")
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(limit + 10_000)  # the parser takes a call for each saved object
    try:
        root = parse(data[5:] if is_workspace else data)
    finally:
        sys.setrecursionlimit(limit)
    if is_workspace:
        return dict(root.pairs(root.node))
    return {"": root} if _is_table(root) else dict(_elements(root, ""))


def _is_table(value: RValue) -> bool:
    if value.kind == "VEC":
        return value.is_a("data.frame") and "row.names" in value.attributes
    return value.kind in ATOMIC and len(value.attribute("dim")) == 2


def _elements(value: RValue, path: str) -> Iterator[tuple[str, RValue]]:
    """Name the elements of a list as R code would: `study$calls`, or `study[[2]]`."""
    if value.kind == "VEC":
        counts = Counter(value.attribute("names"))
        prefix = f"{path}$" if path else ""
        for number, (name, element) in enumerate(value.items(), 1):
            yield prefix + name if name and counts[name] == 1 else f"{path}[[{number}]]", element


def _tables(objects: Iterable[tuple[str, RValue]]) -> Iterator[tuple[str, RValue]]:
    for path, value in objects:
        yield from [(path, value)] if _is_table(value) else _tables(_elements(value, path))


def _axes(table: RValue) -> list[pd.Index]:
    """Return the names of the rows and of the columns, or else their positions."""
    if table.kind == "VEC":
        rows = table.attributes["row.names"].values
        is_counted = len(rows) == 2 and pd.Series(rows).hasnans  # R stores 1, ..., n as NA and n
        index = table.positions(int(rows[1])) if is_counted else pd.Index(rows)
        return [index, pd.Index(table.attribute("names"))]
    axes = [table.positions(int(size)) for size in table.attribute("dim")]
    if "dimnames" in table.attributes:
        for position, (title, labels) in enumerate(table.attributes["dimnames"].items()):
            if labels.kind == "STR":
                axes[position] = pd.Index(labels.values, name=title or None)
    return axes


def _outline(table: RValue, nested: bool) -> Outline:
    rows, columns = (list(map(str, axis)) for axis in _axes(table))
    labelled = not all(map(str.isdecimal, rows))
    is_bare_matrix = table.kind != "VEC" and not labelled
    square = len(rows) == len(columns) and (is_bare_matrix or set(rows) == set(columns))
    return Outline(columns, square, nested, labelled)


def _as_frame(table: RValue) -> pd.DataFrame:
    rows, names = _axes(table)
    length = len(rows)
    if table.kind == "VEC":
        columns = [
            column
            for number, (name, value) in enumerate(table.items())
            for column in _columns(value, name or f"column_{number}", length)
        ]
        # All columns of one name get a number, so that none is taken for it.
        names = pd.Series([column.name for column in columns], dtype=str)
        numbers = names.groupby(names).cumcount() + 1
        names = names.mask(names.duplicated(keep=False), names + "..." + numbers.astype(str))
    else:
        values = as_column(table)
        columns = [values[i * length : (i + 1) * length] for i in range(len(names))]
    frame = pd.DataFrame(dict(enumerate(columns)), index=range(length))
    return frame.set_axis(names, axis=1).set_axis(rows)


def _columns(value: RValue, name: str, length: int) -> list[pd.Series]:
    """Convert a column. One that is itself a table gives several, named like `name.part`."""
    try:
        table = _as_frame(value) if _is_table(value) else pd.DataFrame({0: as_column(value)})
    except DataError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError):  # a class with unusual contents
        table = pd.DataFrame()
    if table.columns.empty or len(table) != length:
        # Empty lists are refused wherever the column is used, and are ignored otherwise.
        return [pd.Series([[]] * length, name=name)]
    parts = [f"{name}.{part + 1 if isinstance(part, int) else part}" for part in table]
    table.columns = parts if len(parts) > 1 else [name]
    return [column for _, column in table.reset_index(drop=True).items()]
