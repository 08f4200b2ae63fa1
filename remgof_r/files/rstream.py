"""Rewriting an R file so that it holds only the types that rdata can parse.

rdata stops at raw vectors, weak references, some environments and some byte code. Functions and
fitted models hold these, and would keep it from reaching a table beside them. The format is that
of serialize.c in R's sources: each object has flags with its type, its values, and its children.
"""

import io
import struct
from collections.abc import Iterable
from itertools import islice

import numpy as np

_ENVIRONMENT = 4
_INTEGERS = 13
_LIST = 19
_CODE = 21
_WEAK_REFERENCE = 23
_RAW = 24
_NULL = 254
_REFERENCE = 255
# A weak reference becomes an external pointer, base's namespace and an unbound value become the
# global environment, and an attached package becomes a namespace.
_STAND_INS = {_CODE: _LIST, _RAW: _INTEGERS, _WEAK_REFERENCE: 22, 250: 253, 252: 253, 248: 249}
_STRINGS = (7, 8, 9)  # the names of R's own functions, and any text
_VECTORS_OF_OBJECTS = (16, _LIST, 20)  # also those of strings and of expressions
_NAMESPACES = (248, 249)  # a package's two environments
_COMPLEX = 15
_NUMBER_BYTES = {10: 4, _INTEGERS: 4, 14: 8, _COMPLEX: 16}
# Symbols, pairs (lists, functions, promises, calls, dots), external pointers and compact vectors.
_CHILDREN = {1: 1, 2: 2, 3: 2, _ENVIRONMENT: 4, 5: 2, 6: 2, 17: 2, 22: 2, 238: 3}
# In byte code, a call has a tag and perhaps attributes, and then two more parts of code.
_CALL_CHILDREN = {2: 1, 6: 1, 239: 2, 240: 2}
_REPEATED_CALL = 243
_CALL_TO_REPEAT = 244


def with_known_types(data: bytes) -> bytes:
    """Rewrite the content of an .rds file, binary or ASCII. Every table stays as it is."""
    copier = _Copier(data)
    version = copier.copy_integer()
    copier.output.append(copier.read(8, lines=2))  # the versions of R
    if version > 2:
        copier.copy_string()  # the encoding
    copier.copy_object()
    return b"".join(copier.output)


class _Copier:
    def __init__(self, data: bytes) -> None:
        self.source = io.BytesIO(data)
        self.output = [self.source.readline()]
        self.is_ascii = data.startswith(b"A")

    def read(self, size: int, lines: int) -> bytes:
        return b"".join(islice(self.source, lines)) if self.is_ascii else self.source.read(size)

    def read_integer(self) -> int:
        stored = self.read(4, lines=1)
        return int(stored if self.is_ascii else struct.unpack(">i", stored)[0])

    def encoded(self, numbers: Iterable[int]) -> bytes:
        if self.is_ascii:
            return b"".join(b"%d\n" % number for number in numbers)
        return np.fromiter(numbers, ">i4").tobytes()

    def copy_integer(self) -> int:
        number = self.read_integer()
        self.output.append(self.encoded([number]))
        return number

    def copy_string(self) -> None:
        if (length := self.copy_integer()) >= 0:  # NA has -1
            self.output.append(self.read(length, lines=1))

    def copy_object(self) -> None:
        flags = self.read_integer()
        kind = flags & 255
        self.output.append(self.encoded([flags - kind + _STAND_INS.get(kind, kind)]))
        children = _CHILDREN.get(kind, 0)
        if kind != _REFERENCE:
            children += (flags & 0x600).bit_count()  # the attributes and the tag
        if kind == _ENVIRONMENT or kind in _NAMESPACES:
            self.copy_integer()
        if kind in _VECTORS_OF_OBJECTS + _NAMESPACES:
            children += self.copy_integer()
        elif kind in _STRINGS:
            self.copy_string()
        elif kind in _NUMBER_BYTES:
            length = self.copy_integer()
            lines = 2 * length if kind == _COMPLEX else length
            self.output.append(self.read(length * _NUMBER_BYTES[kind], lines))
        elif kind == _RAW:
            length = self.copy_integer()
            stored = self.read(length, lines=length)
            values = bytes.fromhex(stored.decode()) if self.is_ascii else stored
            self.output.append(self.encoded(values))
        elif kind == _WEAK_REFERENCE:
            self.output.append(self.encoded([_NULL, _NULL]))
        elif kind == _CODE:
            # The objects in it must stay, since later names refer to its symbols by number.
            position = len(self.output)
            self.copy_integer()
            self.output[position] = self.encoded([self.copy_code(_CODE)])
        for _ in range(children):
            self.copy_object()

    def copy_code(self, kind: int) -> int:
        """Copy only the ordinary objects in a part of byte code, and count them."""
        if kind == _REPEATED_CALL:
            self.read_integer()
            return 0
        if kind == _CALL_TO_REPEAT:
            self.read_integer()
            kind = self.read_integer()
        count = _CALL_CHILDREN.get(kind, 1)
        for _ in range(count):
            self.copy_object()
        parts = 2 if kind in _CALL_CHILDREN else 0
        for _ in range(self.read_integer() if kind == _CODE else parts):
            count += self.copy_code(self.read_integer())
        return count
