"""Data frames and matrices from R's .rds and .RData files, read without R.

Only the chosen table is converted, so the other objects in a file do not matter.
"""

import re
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.errors import DataError
from remgof_r.files.choosing import Outline
from remgof_r.files.rvalues import RValue, as_column

R_FILE = re.compile(rb"RD[XA][23]\n|X\n\0\0\0|A\n[23]\n\d+\n")
# Type codes of R's serialization format.
_WEAK_REFERENCE = 23
_RAW = 24
_PACKAGE = 248
_NAMESPACE = 249
_GLOBAL = 253
_PAIRLIST_IN_CODE = 239
_CALL_IN_CODE = 240
_REPEATED_IN_CODE = 244
_BASE_NAMESPACE = 250
_UNBOUND = 252
# For types that rdata lacks, one that is stored in the same way.
_ALIKE = {
    _PAIRLIST_IN_CODE: _CALL_IN_CODE,
    _BASE_NAMESPACE: _GLOBAL,
    _UNBOUND: _GLOBAL,
    _PACKAGE: _NAMESPACE,
}


def read_r(
    data: bytes, choose: Callable[[Mapping[str, Outline], str], str]
) -> tuple[pd.DataFrame, str]:
    """Return one table of an unpacked R file, and its name. Row names are its index."""
    parsed = _parse(data)
    root = RValue(parsed.object, parsed.extra.encoding)
    if data.startswith(b"RD"):
        objects = list(root.pairs())
    else:
        objects = _elements(root, "") if root.is_list and not _is_table(root) else [("", root)]
    tables = {path: table for name, value in objects for path, table in _tables(value, name)}
    outer = {name for name, _ in objects}
    outlines = {name: _outline(table, name not in outer) for name, table in tables.items()}
    name = choose(outlines, "data frame")
    table = tables[name]
    return (_data_frame(table) if table.is_a("data.frame") else _matrix(table)), name


def _parse(data: bytes) -> Any:
    from rdata import parser

    workspace = data.startswith(b"RD")
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, 4000))  # the parser takes a call for each saved object
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about parts of functions
            try:
                extension = ".rda" if workspace else ".rds"
                return parser.parse_data(data, expand_altrep=False, extension=extension)
            except Exception:  # after a type that it misreads, rdata can fail in any way
                return _parse_rare_types(data[5:] if workspace else data)
    except Exception as error:  # rdata raises many types of error for what it does not support
        raise DataError(
            f"It cannot be read as R data ({error}). Save the data frame alone with saveRDS()."
        ) from error
    finally:
        sys.setrecursionlimit(limit)


def _parse_rare_types(data: bytes) -> Any:
    """Parse with the types that rdata lacks, such as the raw vector in a fitted model."""
    from rdata.parser import _ascii, _parser, _xdr

    is_text = data.startswith(b"A")
    base: Any = _ascii.ParserASCII if is_text else _xdr.ParserXDR

    class Parser(base):  # type: ignore[misc]
        ahead: tuple[int, ...] = ()  # the next integers, once they have been looked at

        def parse_int(self) -> int:
            ahead = self.ahead
            self.ahead = self.ahead[1:]
            return ahead[0] if ahead else int(super().parse_int())

        def parse_R_object(self, seen: Any = None, code: Any = None, info_int: Any = None) -> Any:
            info_int = _ALIKE.get(info_int, info_int)
            if info_int == _REPEATED_IN_CODE:
                position = self.parse_int()
                kind = self.parse_int()
                self.ahead = position, _ALIKE.get(kind, kind)
            if info_int and _parser.RObjectType(info_int) in _parser.BYTECODE_SPECIAL_SET:
                return super().parse_R_object(seen, code, info_int)
            flags = self.parse_int()
            if flags & 255 not in (_RAW, _WEAK_REFERENCE):
                self.ahead = (_ALIKE.get(flags, flags),)
                return super().parse_R_object(seen)  # an ordinary object, even inside byte code
            node = _parser.RObject(_parser.parse_r_object_info(flags), None, None)
            if flags & 255 == _WEAK_REFERENCE:
                seen.append(node)
            elif is_text:
                node.value = np.array([int(self._readline(), 16) for _ in range(self.parse_int())])
            else:
                node.value = np.frombuffer(self.parse_string(self.parse_int()), dtype=np.uint8)
            if node.info.attributes:
                node.attributes = self.parse_R_object(seen, code)
            return node

    return Parser(memoryview(data)[2:], expand_altrep=False, altrep_constructor_dict={}).parse_all()


def _is_table(value: RValue) -> bool:
    if value.is_list:
        return value.is_a("data.frame") and "row.names" in value.attributes
    return len(value.attribute("dim")) == 2


def _elements(value: RValue, path: str) -> list[tuple[str, RValue]]:
    """Name the elements of a list as R code would: `study$calls`, or `study[[2]]`."""
    items = value.items()
    counts = Counter(name for name, _ in items)
    prefix = f"{path}$" if path else ""
    return [
        (prefix + name if name and counts[name] == 1 else f"{path}[[{number}]]", element)
        for number, (name, element) in enumerate(items, 1)
    ]


def _tables(value: RValue, path: str) -> Iterator[tuple[str, RValue]]:
    if _is_table(value):
        yield path, value
    elif value.is_list:
        for name, element in _elements(value, path):
            yield from _tables(element, name)


def _outline(table: RValue, nested: bool) -> Outline:
    if table.is_a("data.frame"):
        columns = table.attribute("names")
        rows = _row_names(table)
        return Outline(columns, set(map(str, rows)) == set(columns), nested, _are_labels(rows))
    rows, names = _axes(table)
    square = len(rows) == len(names) and (set(rows) == set(names) or not _are_labels(rows))
    return Outline(list(map(str, names)), square, nested, _are_labels(rows))


def _are_labels(rows: pd.Index) -> bool:
    return not all(str(name).isdecimal() for name in rows)


def _row_names(frame: RValue) -> pd.Index:
    kind, names = frame.attributes["row.names"].content
    if kind == "STR":
        return pd.Index(names)
    counted = len(names) == 2 and np.ma.is_masked(names)  # R stores 1, ..., n as NA and n
    return pd.RangeIndex(abs(int(names[1]))) if counted else pd.Index(names)


def _axes(matrix: RValue) -> list[pd.Index]:
    axes = [pd.RangeIndex(size) for size in matrix.attribute("dim")]
    if "dimnames" in matrix.attributes:
        for position, (title, labels) in enumerate(matrix.attributes["dimnames"].items()):
            if labels.content[0] == "STR":
                axes[position] = pd.Index(labels.content[1], name=title or None)
    return axes


def _matrix(matrix: RValue) -> pd.DataFrame:
    rows, names = _axes(matrix)
    values = as_column(matrix)
    if values is None:
        raise DataError("The matrix holds neither numbers nor text. Convert it in R.")
    columns = {i: values[i * len(rows) : (i + 1) * len(rows)] for i in range(len(names))}
    return pd.DataFrame(columns).set_axis(names, axis=1).set_axis(rows)


def _data_frame(frame: RValue) -> pd.DataFrame:
    rows = _row_names(frame)
    found = [
        column
        for number, (name, value) in enumerate(frame.items())
        for column in _columns(value, name or f"column_{number}", len(rows))
    ]
    counts = Counter(name for name, _ in found)
    seen = Counter[str]()
    columns = {}
    for name, values in found:
        seen[name] += 1  # all columns of one name get a number, so that none is taken for it
        columns[name if counts[name] == 1 else f"{name}...{seen[name]}"] = values
    return pd.DataFrame(columns, index=pd.RangeIndex(len(rows))).set_axis(rows)


def _columns(value: RValue, name: str, length: int) -> list[tuple[str, Any]]:
    """Convert a column. One that is itself a table gives several, named like `name.part`."""
    try:
        if _is_table(value):
            table = _data_frame(value) if value.is_a("data.frame") else _matrix(value)
            if table.shape[1] == 1:
                found = [(name, table.iloc[:, 0].array)]
            else:
                found = [
                    (f"{name}.{part + 1 if isinstance(part, int) else part}", values.array)
                    for part, values in table.items()
                ]
        else:
            found = [(name, as_column(value))]
    except (ValueError, KeyError, TypeError, OverflowError):  # a class with unusual contents
        found = []
    if found and all(values is not None and len(values) == length for _, values in found):
        return found
    # Empty lists are refused wherever the column is used, and are ignored otherwise.
    return [(name, pd.Series([[] for _ in range(length)], dtype=object).array)]
