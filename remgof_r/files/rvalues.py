"""R's vectors as pandas columns, from the tree that rdata's parser returns.

rdata's converter does not serve. It drops one of two columns with the same name, loses the shape
of a matrix of text, and stops at a function or at a factor with the level NA.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.errors import DataError
from remgof_r.files.dates import find_zone
from remgof_r.files.foreign import Allowance
from remgof_r.files.rounding import merge_rounded
from remgof_r.files.rstream import with_known_types

ATOMIC = ("LGL", "INT", "REAL", "CPLX", "STR")
_CELL_BYTES = 64  # a number may become text
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}
_LATIN1 = 1 << 2  # flags of a string
_UTF8 = 1 << 3


def parse(data: bytes) -> "RValue":
    """Return the object in an .rds file."""
    from rdata import parser  # it takes long to import

    def stand_in(kind: str, state: Any) -> tuple[Any, Any]:
        info = replace(state.info, type=parser.RObjectType[kind], attributes=False)
        return info, _Compact(state.value)

    # R's compact vectors are expanded only when they are used. rdata would expand all, shorten
    # 5:1 by two, and give other digits than as.character does.
    constructors = defaultdict(lambda: partial(stand_in, "NIL"), parser.DEFAULT_ALTREP_MAP)
    constructors |= {
        b"compact_intseq": partial(stand_in, "INT"),
        b"compact_realseq": partial(stand_in, "REAL"),
        b"deferred_string": partial(stand_in, "STR"),
        b"wrap_list": constructors[b"wrap_real"],
    }
    try:
        parsed = parser.parse_data(data, altrep_constructor_dict=constructors)
    except Exception:  # after a type that it misreads, rdata can fail in any way
        parsed = parser.parse_data(with_known_types(data), altrep_constructor_dict=constructors)
    return RValue(parsed.object, parsed.extra.encoding or "utf-8", Allowance(len(data)))


@dataclass
class _Compact:
    state: Any  # a sequence's length, start and step; or numbers that stand for their text


@dataclass
class RValue:
    """A node of the tree, with the encoding of the R session that saved it."""

    node: Any
    encoding: str
    allowance: Allowance

    def child(self, node: Any) -> "RValue":
        """Wrap another node of the same file."""
        return RValue(node, self.encoding, self.allowance)

    @property
    def kind(self) -> Any:
        """The name of R's type: "VEC" for a list."""
        return self.node.info.type.name

    @cached_property
    def values(self) -> Any:
        """An array of numbers, or a list of strings."""
        stored = self.node.value
        if not isinstance(stored, _Compact):
            return list(map(self._text, stored)) if self.kind == "STR" else stored
        if self.kind == "STR":
            numbers, penalty = (self.child(part).values.tolist() for part in stored.state)
            return [_number_text(number, penalty[0]) for number in numbers]
        length, start, step = stored.state
        sequence = start + step * self.positions(int(length)).to_numpy()
        return sequence.astype(np.int32) if self.kind == "INT" else sequence

    def positions(self, count: int) -> pd.Index:
        """Count from 0, for a length that the file only claims."""
        self.allowance.take(_CELL_BYTES * abs(count))
        return pd.RangeIndex(abs(count))

    @cached_property
    def attributes(self) -> dict[str, "RValue"]:
        """The attributes, by name."""
        return dict(self.pairs(self.node.attributes))

    def attribute(self, name: str) -> list[Any]:
        """Return the values of an attribute; none if it is absent."""
        return list(self.attributes[name].values) if name in self.attributes else []

    def is_a(self, *classes: str) -> bool:
        """Say whether the value has one of these classes."""
        return any(name in classes for name in self.attribute("class"))

    def pairs(self, node: Any) -> Iterator[tuple[Any, "RValue"]]:
        """Yield the names and values of a pairlist of the same file."""
        while node and node.tag:
            symbol = node.tag.referenced_object or node.tag
            element, node = node.value
            yield self._text(symbol.value), self.child(element)

    def items(self) -> list[tuple[str, "RValue"]]:
        """Return the names and elements of a list."""
        names = self.attribute("names") or [""] * len(self.values)
        return list(zip(names, map(self.child, self.values), strict=True))

    def _text(self, string: Any) -> Any:
        if string.value is None:
            return None
        flags = string.info.gp
        # R reads "latin1" as Windows does, with letters such as Š.
        encoding = "cp1252" if flags & _LATIN1 else "utf-8" if flags & _UTF8 else self.encoding
        try:
            return string.value.decode(encoding)
        except (UnicodeDecodeError, LookupError):
            return string.value.decode("utf-8", "backslashreplace")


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
    """Return a vector as an array, or raise a TypeError if it has no equivalent."""
    if value.kind == "VEC":
        if value.is_a("POSIXlt"):
            return _wall_times(value)
        cells = [_cell(element) for _, element in value.items()]
        if all(len(cell) == 1 for cell in cells):  # as lapply() and JSON readers return them
            cells = [cell[0] for cell in cells]
        return pd.Series(cells).array
    # The numbers of these classes are only a part of their value, or are not numbers at all.
    if value.kind not in ATOMIC or value.is_a("Period", "Interval", "nanotime", "bit"):
        raise TypeError("neither numbers nor text")
    values = value.values
    if value.kind == "STR":
        return pd.array(values, dtype="string")
    if value.is_a("factor"):
        # A level may be NA. The last one stands for the missing code.
        codes, levels = pd.Index([*value.attribute("levels"), None]).factorize()
        codes = codes[np.ma.filled(values, 0) - 1]
        return pd.Categorical.from_codes(codes, levels, ordered=value.is_a("ordered"))
    if value.is_a("integer64"):  # bit64's integers are stored in the bits of doubles
        integers = values.view(np.int64)
        return pd.arrays.IntegerArray(integers, integers == -(2**63))
    if value.is_a("POSIXct"):
        values = merge_rounded(pd.Series(values, dtype=float)).to_numpy()
        dates = pd.DatetimeIndex(_durations(values, 1).view("M8[us]"), tz="UTC")
        return dates.tz_convert(_zone(value) or "UTC").array
    if value.is_a("Date"):
        return _durations(values, 86400).view("M8[us]")
    if value.is_a("difftime", "ITime"):
        (unit,) = value.attribute("units") or ["secs"]
        return _durations(values, _SECONDS[unit])
    if value.kind in ("INT", "LGL"):
        masked = pd.arrays.IntegerArray if value.kind == "INT" else pd.arrays.BooleanArray
        return masked(np.ma.getdata(values), np.ma.getmaskarray(values))
    return values


def _cell(element: RValue) -> list[Any]:
    """Return one element of a list column, such as the recipients of a message."""
    values = as_column(element).tolist() if element.kind in ATOMIC else []
    return [None if pd.isna(x) else x for x in values]


def _durations(values: Any, unit: float) -> Any:
    """Round to microseconds. Nanoseconds would not reach a date such as 9999-12-31."""
    seconds = np.ma.filled(values * float(unit), np.nan)
    part, whole = np.modf(np.where(np.abs(seconds) < 9e12, seconds, np.nan))
    return whole.astype("m8[s]") + np.round(part * 1e6).astype("m8[us]")


def _zone(value: RValue) -> Any:
    """Return the time zone of a date-time; None if it has none, or one that is not known."""
    with suppress(DataError, IndexError):
        return find_zone(value.attribute("tzone")[0])


def _wall_times(value: RValue) -> Any:
    """Read a POSIXlt, which is a list of the readings of a clock and a calendar."""
    fields = (np.ma.filled(field.values * 1.0, np.nan) for _, field in value.items()[:9])
    second, minute, hour, day, month, year, *_, summer = np.broadcast_arrays(*fields)
    months = ((year - 70) * 12 + month).astype("M8[M]")
    seconds = (((day - 1) * 24 + hour) * 60 + minute) * 60 + second
    dates = pd.DatetimeIndex(months + _durations(seconds, 1))
    return dates.tz_localize(_zone(value), ambiguous=summer > 0, nonexistent="NaT").array
