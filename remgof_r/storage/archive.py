"""The container of a saved fit, and the way it holds arrays, columns and single values.

It is a zip of one JSON document and the arrays that this names. docs/saving.md has the format.
"""

from __future__ import annotations

import datetime as dt
import hashlib
import json
import math
from collections.abc import Callable, Hashable
from contextlib import suppress
from decimal import Decimal
from functools import partial
from typing import Any, TypeAlias
from uuid import UUID
from zipfile import ZIP_DEFLATED, ZIP_STORED, ZipFile
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from remgof_r.covariates.values import Values
from remgof_r.errors import DataError
from remgof_r.installing import package_command

Json: TypeAlias = dict[str, Any]

Lose: TypeAlias = Callable[[str], object]  # called with what could not be stored exactly

_DOCUMENT = "fit.json"
# The compression of `save` shrinks even an array of zeros to no less than a 230th.
_MOST_EXPANSION = 250
_ALWAYS_READ = 100_000_000  # bytes, however well they are compressed
# The fields that files of earlier versions lack, each with the value that held then.
_ADDED_LATER = {
    "actors": None,
    "adaptation": None,
    "by_label": None,
    "by_labels": (),
    "by_sequence": False,
    "cancelled": (),
    "exclusive": None,
    "is_relative": False,
    "lasting": None,
    "log_columns": (),
    "observed": None,
    "own_ends": None,
    "pair_spells": (),
    "sequences": None,
    "tie_constant": 0.0,
    "decays": (),
    "default_controls": False,
    "design": "uniform",
    "end": None,
    "events_after_end": 0,
    "events_not_present": 0,
    "events_not_sampled": 0,
    "every": None,
    "exempt_role": None,
    "grid_step": None,
    "has_roster": False,
    "history_types": None,
    "hyperevents": None,
    "integrated": False,
    "last_instant": None,
    "modes": None,
    "notes": (),
    "numbered": False,
    "path_length": 0.0,
    "period": None,
    "probes": None,
    "references": 1,
    "two_mode": False,
    "type_columns": None,
    "unit": "dyad",
}
_PLAIN_KINDS = "biufcmM"  # NumPy's kinds of numbers, durations and dates
_NULLABLE = {
    "b": pd.arrays.BooleanArray,
    "i": pd.arrays.IntegerArray,
    "u": pd.arrays.IntegerArray,
    "f": pd.arrays.FloatingArray,
}
_UNKNOWN_TYPE = (TypeError, ValueError, ImportError, NotImplementedError)


class Writer:
    """Fills an archive, and collects what could not be stored as it was."""

    def __init__(self, archive: ZipFile) -> None:
        self._archive = archive
        self._names: dict[Hashable, str] = {}
        self.losses: list[str] = []

    def document(self, document: Json) -> None:
        """Store the document. Each array in it is stored too, and replaced by its name."""
        text = json.dumps(document, allow_nan=False, indent=1, default=self.array)
        with self._archive.open(_DOCUMENT, "w", force_zip64=True) as member:
            member.write(text.encode("ascii"))

    def array(self, values: Any) -> Any:
        """Store an array now, only once if it occurs several times, and return its name."""
        if isinstance(values, np.generic):  # a single number is written into the document
            return values.item()
        array = np.asarray(values, values.dtype.newbyteorder("<"), order="C")
        digest = hashlib.sha256(array.ravel().view(np.uint8).data).digest()
        key = array.dtype.str, array.shape, digest
        if key not in self._names:
            self._names[key] = f"arrays/{len(self._names)}.npy"
            with self._archive.open(self._names[key], "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
        return self._names[key]

    def column(self, values: Any, name: object) -> Json:
        """Store an array, a series or an index with its type. `name` is for messages."""

        def lose(what: str) -> None:
            self.losses.append(f"The column {name!r} is not saved exactly: {what}.")

        dtype = values.dtype
        column = pd.Series(values, dtype=dtype, copy=False)
        array = column.array
        if isinstance(dtype, pd.CategoricalDtype):
            return {
                "type": "categorical",
                "codes": self.array(array.codes),
                "levels": self.column(dtype.categories, name),
                "ordered": bool(dtype.ordered),
            }
        if isinstance(dtype, pd.DatetimeTZDtype):
            utc = array.tz_convert(None).to_numpy()
            return {"type": "zoned", "utc": utc, "zone": _write_zone(dtype.tz, lose)}
        if isinstance(dtype, np.dtype) and dtype.kind in _PLAIN_KINDS:
            return {"type": "plain", "values": self.array(column.to_numpy())}
        if type(array) in _NULLABLE.values():
            filled = array.to_numpy(dtype.numpy_dtype, na_value=0)
            return {"type": "nullable", "values": filled, "missing": array.isna()}
        try:
            pd.api.types.pandas_dtype(str(dtype))
        except _UNKNOWN_TYPE:
            lose(f"its values are kept, but not their type {dtype}")
        # Values other than text are compared by their JSON, because 1 == 1.0 == True in Python.
        seen: dict[str | bytes, int] = {}
        keys = (
            x if type(x) is str else json.dumps(write_cell(x, lose)).encode()
            for x in column.tolist()
        )
        codes = np.array([seen.setdefault(key, len(seen)) for key in keys], dtype=np.int32)
        cells = [key if isinstance(key, str) else json.loads(key) for key in seen]
        return {"type": "cells", "dtype": str(dtype), "codes": codes, "cells": cells}

    def table(self, frame: pd.DataFrame) -> Json:
        """Store a data frame, without its index."""
        return {
            "names": self.column(frame.columns.to_flat_index(), "of column names"),
            "columns": [self.column(column, name) for name, column in frame.items()],
        }


class Entry(dict[str, Any]):
    """An object of the document, which can read the arrays that it names. Its lists are tuples.

    Any damage raises a built-in exception. What the values must be is in `validation.py`.
    """

    def __init__(self, archive: ZipFile, fields: Json) -> None:
        super().__init__({key: _as_tuples(value) for key, value in fields.items()})
        self._archive = archive

    def __missing__(self, key: str) -> Any:
        return _ADDED_LATER[key]

    def only(self, *keys: str) -> Json:
        """Return some fields, as the arguments of the same names."""
        return {key: self[key] for key in keys}

    def load(self, name: str) -> Any:
        """Return an array of numbers, durations or dates."""
        with self._archive.open(name) as member:
            np.lib.format.read_magic(member)
            shape, _, dtype = np.lib.format.read_array_header_1_0(member)
            # NumPy would allocate whatever the header claims.
            size = member.tell() + math.prod(shape) * dtype.itemsize
            is_whole = size == self._archive.getinfo(name).file_size
            require(is_whole and dtype.kind in _PLAIN_KINDS, f"{name} has a wrong header")
            member.seek(0)
            array = np.load(member, allow_pickle=False)
        return np.asarray(array, dtype.newbyteorder("="), order="C")

    def column(self, size: int) -> pd.Series:
        """Undo `Writer.column`. pandas refuses codes that are out of range."""
        column = self._column()
        require(len(column) == size, "a column has the wrong length")
        return column

    def _column(self) -> pd.Series:
        match self["type"]:
            case "plain":
                return pd.Series(self.load(self["values"]), copy=False)
            case "zoned":
                return pd.Series(_in_zone(pd.DatetimeIndex(self.load(self["utc"])), self["zone"]))
            case "nullable":
                values = self.load(self["values"])
                return pd.Series(_NULLABLE[values.dtype.kind](values, self.load(self["missing"])))
            case "categorical":
                dtype = pd.CategoricalDtype(self["levels"].labels(), self["ordered"])
                return pd.Series(pd.Categorical.from_codes(self.load(self["codes"]), dtype=dtype))
            case "cells":
                cells = pd.Series(np.fromiter(map(read_cell, self["cells"]), object), dtype=object)
                # Before pandas 3, "str" would turn missing values into text.
                dtype = pd.Series([""]).dtype if self["dtype"] == "str" else self["dtype"]
                with suppress(*_UNKNOWN_TYPE):  # pyarrow may be absent
                    cells = cells.astype(dtype)
                return cells.loc[self.load(self["codes"])].reset_index(drop=True)
        raise ValueError(f"a column has the unknown type {self['type']!r}")

    def labels(self) -> pd.Index:
        """Read a column as an index."""
        column = self._column()
        return pd.Index(column, dtype=column.dtype, tupleize_cols=False)

    def covariate(self, size: int) -> Values:
        """Read a column as expressions use it: floats, or a Categorical."""
        column = self.column(size)
        if isinstance(column.dtype, pd.CategoricalDtype):
            return column.array
        require(column.dtype == np.float64, "a covariate holds neither numbers nor labels")
        return column.to_numpy(copy=True)

    def table(self, size: int) -> pd.DataFrame:
        """Undo `Writer.table`."""
        columns = {i: entry.column(size) for i, entry in enumerate(self["columns"])}
        frame = pd.DataFrame(columns, index=pd.RangeIndex(size))
        names = self["names"].labels()
        require(names.is_unique, "two columns have one name")
        return frame.set_axis(names, axis="columns")


def read_document(archive: ZipFile, file_size: int) -> Any:
    """Return the document, in which each object is an `Entry`."""
    members = archive.infolist()
    # Other methods of compression cannot be stopped at the size that the archive states.
    methods = {member.compress_type for member in members}
    require(methods <= {ZIP_STORED, ZIP_DEFLATED}, "it is compressed by another method")
    size = sum(member.file_size for member in members)
    require(size <= _ALWAYS_READ + _MOST_EXPANSION * file_size, f"it expands to {size:,} bytes")
    with archive.open(_DOCUMENT) as member:
        text = member.read(archive.getinfo(_DOCUMENT).file_size)
    return json.loads(text, object_hook=partial(Entry, archive))


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def require(condition: object, problem: str) -> None:
    """Refuse a file whose contents are inconsistent."""
    if not condition:
        raise ValueError(problem)


def write_cell(value: Any, lose: Lose) -> Any:
    """Return a single value as JSON. One of a type that JSON lacks becomes {type: content}."""
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    elif isinstance(value, np.timedelta64):
        value = pd.Timedelta(value)
    elif isinstance(value, np.generic):
        value = value.item()
    if value is None or type(value) in (str, bool, int):
        return value
    if value is pd.NA or value is pd.NaT:
        return {"missing": "NA" if value is pd.NA else "NaT"}
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": str(value)}
    if isinstance(value, dt.datetime):
        moment = pd.Timestamp(value)
        instant = moment.to_datetime64()  # in UTC, if it has a zone
        kind = "timestamp" if isinstance(value, pd.Timestamp) else "datetime"
        return {kind: [str(instant), _write_zone(moment.tz, lose)]}
    if isinstance(value, dt.timedelta):
        span = pd.Timedelta(value)
        return {"duration": [int(span.to_timedelta64().astype(np.int64)), span.unit]}
    if isinstance(value, dt.date | dt.time):
        return {"date" if isinstance(value, dt.date) else "time": value.isoformat()}
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    if isinstance(value, Decimal | UUID | complex):
        return {type(value).__name__.lower(): str(value)}
    if isinstance(value, pd.Interval):
        return {"interval": [write_cell(x, lose) for x in (value.left, value.right, value.closed)]}
    if isinstance(value, pd.Period):
        return {"period": [value.ordinal, value.freqstr]}
    if isinstance(value, dict):
        return {"dict": [write_cell(item, lose) for item in value.items()]}
    if isinstance(value, np.ndarray) and value.ndim:
        return {"array": [write_cell(item, lose) for item in value]}
    for collection in (list, tuple, set, frozenset):
        if isinstance(value, collection):
            return {collection.__name__: [write_cell(item, lose) for item in value]}
    lose(f"its {type(value).__name__} objects are stored as text")
    return str(value)


def read_cell(cell: Any) -> Any:
    """Undo `write_cell`."""
    if not isinstance(cell, dict):
        return cell
    ((kind, content),) = cell.items()
    if isinstance(content, tuple):
        content = [read_cell(item) for item in content]
    return _READERS[kind](content)


def _write_zone(zone: dt.tzinfo | None, lose: Lose) -> str | float | None:
    """Return a zone's name, or the seconds by which a fixed one is ahead of UTC."""
    if zone is None:
        return None
    file = getattr(zone, "_filename", "").partition("zoneinfo/")[2]  # dateutil has no other name
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None) or file:
        return str(name)
    offset = zone.utcoffset(None)
    if offset is None:
        lose("its time zone has no name, so its dates are stored in UTC")
    return 0.0 if offset is None else offset.total_seconds()


def _in_zone(dates: Any, zone: str | float | None) -> Any:
    """Convert dates that were stored in UTC back to their own zone."""
    if zone is None:
        return dates
    try:
        place = ZoneInfo(zone) if isinstance(zone, str) else dt.timezone(dt.timedelta(seconds=zone))
    except ZoneInfoNotFoundError:
        command = package_command("tzdata", "--upgrade", conda_name="python-tzdata")
        raise DataError(
            f"The saved dates are in the time zone {zone!r}, which this machine does not know. "
            f"To install the zones: {command}"
        ) from None
    return dates.tz_localize("UTC").tz_convert(place)


def _timestamp(parts: list[Any]) -> Any:
    return _in_zone(pd.Timestamp(np.datetime64(parts[0])), parts[1])


_READERS: dict[str, Callable[[Any], Any]] = {
    "missing": {"NA": pd.NA, "NaT": pd.NaT}.__getitem__,
    "float": float,
    "timestamp": _timestamp,
    "datetime": lambda parts: _timestamp(parts).to_pydatetime(),
    "duration": lambda parts: pd.Timedelta(np.timedelta64(*parts)),
    "date": dt.date.fromisoformat,
    "time": dt.time.fromisoformat,
    "bytes": bytes.fromhex,
    "decimal": Decimal,
    "uuid": UUID,
    "complex": complex,
    "interval": lambda parts: pd.Interval(*parts),
    "period": lambda parts: pd.Period(ordinal=parts[0], freq=parts[1]),
    "dict": dict,
    "array": lambda items: pd.Series(items).to_numpy(),
    "list": list,
    "tuple": tuple,
    "set": set,
    "frozenset": frozenset,
}
