"""R's vectors as pandas columns, from the tree that rdata's parser returns.

rdata's own conversion takes a whole file at once, so one object that it does not know stops it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.errors import DataError
from remgof_r.files.dates import find_zone

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}
_LATIN1 = 1 << 2  # flags of a string
_UTF8 = 1 << 3
_ATOMIC = ("LGL", "INT", "REAL", "CPLX", "STR", "RAW")
# Their numbers are only a part of their value, or are not numbers at all.
_UNREADABLE = {"Period", "Interval", "nanotime", "bit"}


@dataclass(frozen=True, eq=False)
class RValue:
    """A node of the tree, with the encoding of the R session that saved it."""

    node: Any
    encoding: str | None

    def child(self, node: Any) -> "RValue":
        """Wrap another node of the same file."""
        while node.info.type.name == "REF":
            node = node.referenced_object
        return RValue(node, self.encoding)

    @cached_property
    def content(self) -> tuple[str, Any]:
        """R's type and the values, with the compact forms (ALTREP) written out."""
        kind = self.node.info.type.name
        value = self.node.value
        if kind == "STR":
            return kind, [self._text(string) for string in value]
        if kind != "ALTREP":
            return kind, value
        form = self.child(value[0].value[0]).symbol()
        state = self.child(value[1]).content[1]
        if form in ("compact_intseq", "compact_realseq"):
            numbers = state[1] + state[2] * np.arange(int(state[0]))
            return ("INT", numbers.astype(np.int32)) if "int" in form else ("REAL", numbers)
        if form.startswith("wrap_"):
            return self.child(state[0]).content
        if form == "deferred_string":
            numbers, penalty = (self.child(part).content[1] for part in state)
            return "STR", [_number_text(number, int(penalty[0])) for number in numbers.tolist()]
        return kind, None

    @cached_property
    def attributes(self) -> dict[str, "RValue"]:
        """The attributes, by name."""
        node = self.node
        pairs = node.value[2] if node.info.type.name == "ALTREP" else node.attributes
        return {} if pairs is None else dict(self.child(pairs).pairs())

    def attribute(self, name: str) -> list[Any]:
        """Return the values of an attribute that is a plain vector; none if it is absent."""
        kind, values = self.attributes[name].content if name in self.attributes else ("", ())
        return list(values) if kind in _ATOMIC else []

    def is_a(self, *classes: str) -> bool:
        """Say whether the value has one of these classes."""
        return any(name in classes for name in self.attribute("class"))

    @property
    def is_list(self) -> bool:
        """Whether it is a list. Only a wrapper among the compact forms can be one."""
        if self.node.info.type.name != "ALTREP":
            return bool(self.node.info.type.name == "VEC")
        return self.child(self.node.value[0].value[0]).symbol() == "wrap_list"

    def symbol(self) -> str:
        """Return the name of a symbol."""
        return self._text(self.node.value) or ""

    def pairs(self) -> Iterator[tuple[str, "RValue"]]:
        """Yield the names and values of a pairlist."""
        node = self.node
        while node.info.type.name == "LIST":
            name = "" if node.tag is None else self.child(node.tag).symbol()
            yield name, self.child(node.value[0])
            node = node.value[1]

    def items(self) -> list[tuple[str, "RValue"]]:
        """Return the names and elements of a list."""
        elements = self.content[1]
        names = self.attribute("names") or [""] * len(elements)
        return [(name or "", self.child(x)) for name, x in zip(names, elements, strict=True)]

    def _text(self, string: Any) -> str | None:
        if string.value is None:
            return None
        flags = string.info.gp
        raw = bytes(string.value)
        native = "cp1252" if flags & _LATIN1 else "utf-8" if flags & _UTF8 else self.encoding
        for encoding in (native or "utf-8", "utf-8"):
            try:
                return raw.decode(encoding)
            except (UnicodeDecodeError, LookupError):
                continue
        return raw.decode("utf-8", "backslashreplace")


def _number_text(number: float | None, penalty: int) -> str | None:
    """Write a number as `as.character` does: in the shorter notation, with 15 digits."""
    if number is None or np.isnan(number):
        return None
    if isinstance(number, int) or np.isinf(number):
        return str(number).replace("inf", "Inf")
    rounded = float(f"{number:.15g}")
    fixed = np.format_float_positional(number if number.is_integer() else rounded, trim="-")
    scientific = np.format_float_scientific(rounded, trim="-")
    return fixed if len(fixed) <= len(scientific) + penalty else scientific


def as_column(value: RValue) -> Any:
    """Return a vector as an array, or None if it has no equivalent."""
    kind, values = value.content
    if value.is_a("POSIXlt"):
        return _wall_times(value)
    if kind == "VEC":
        cells = [_cell(element) for _, element in value.items()]
        if all(len(cell) == 1 for cell in cells):  # as lapply() and JSON readers return them
            return pd.Series([cell[0] for cell in cells]).array
        return pd.Series(cells, dtype=object).array
    if kind not in _ATOMIC or value.is_a(*_UNREADABLE):
        return None
    if kind == "STR":
        return pd.array(values, dtype=pd.StringDtype())
    if value.is_a("factor"):
        levels = pd.Index([*value.attribute("levels"), None], dtype=object)
        codes, distinct = pd.factorize(levels)  # a level may be NA
        codes = codes[np.ma.filled(values, 0) - 1]
        return pd.Categorical.from_codes(codes, list(distinct), ordered=value.is_a("ordered"))
    if value.is_a("integer64"):  # bit64's integers are stored in the bits of doubles
        numbers = np.array(values, dtype=np.float64).view(np.int64)
        return pd.arrays.IntegerArray(numbers, numbers == np.iinfo(np.int64).min)
    if value.is_a("POSIXct"):
        dates = pd.DatetimeIndex(_microseconds(values, 1).view("M8[us]"), tz="UTC")
        return dates.tz_convert(_zone(value) or "UTC").array
    if value.is_a("Date"):
        return _microseconds(values, 86400).view("M8[us]")
    if value.is_a("difftime", "ITime"):
        unit = _SECONDS.get((value.attribute("units") or ["secs"])[0])
        return None if unit is None else _microseconds(values, unit)
    if kind in ("INT", "LGL"):
        masked = pd.arrays.IntegerArray if kind == "INT" else pd.arrays.BooleanArray
        return masked(np.ma.getdata(values), np.ma.getmaskarray(values))
    return values


def _cell(element: RValue) -> list[Any]:
    """Return one element of a list column, such as the recipients of a message."""
    values = None if element.is_list else as_column(element)
    return [] if values is None else [None if pd.isna(x) else x for x in values.tolist()]


def _floats(values: Any) -> Any:
    return np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)


def _microseconds(values: Any, seconds: float) -> Any:
    numbers = _floats(values)
    known = np.abs(numbers) < 9e12 / seconds
    whole, part = np.divmod(np.where(known, numbers, 0.0) * seconds, 1.0)
    counts = whole.astype(np.int64) * 10**6 + np.round(part * 1e6).astype(np.int64)
    return np.where(known, counts.view("m8[us]"), np.timedelta64("NaT", "us"))


def _zone(value: RValue) -> Any:
    """Return the time zone of a date-time; None if it has none, or one that is not known."""
    try:
        return find_zone((value.attribute("tzone") or [""])[0] or "")
    except DataError:
        return None


def _wall_times(value: RValue) -> Any:
    """Read a POSIXlt, which is a list of the readings of a clock and a calendar."""
    names = ("sec", "min", "hour", "mday", "mon", "year", "isdst")
    parts = dict(value.items())
    fields = [_floats(parts[name].content[1]) for name in names]
    second, minute, hour, day, month, year, summer = (
        np.resize(field, max(map(len, fields))) for field in fields
    )
    months = (year - 70) * 12 + month
    first = np.nan_to_num(months).astype(np.int64).view("M8[M]").astype("M8[D]").view(np.int64)
    days = np.where(np.isnan(months), np.nan, first + day - 1)
    wall = _microseconds((days * 24 + hour) * 60 + minute, 60) + _microseconds(second, 1)
    dates = pd.DatetimeIndex(wall.view("M8[us]"))
    zone = _zone(value)
    if zone is None:
        return dates.array
    return dates.tz_localize(zone, ambiguous=summer > 0, nonexistent="NaT").array
