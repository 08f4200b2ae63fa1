"""The types of arrays, and ways to protect and to join them."""

import copy
import functools
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.signedinteger[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None
T = TypeVar("T")
CHUNK = 2048  # rows that stay in the processor's cache


class cached_property(functools.cached_property[T]):
    """Up to Python 3.11, the standard one has a lock that all instances and threads share."""

    if not TYPE_CHECKING:

        def __get__(self, instance, owner=None):
            if instance is None:
                return self
            return vars(instance).setdefault(self.attrname, self.func(instance))


def frozen(values: T) -> T:
    """Protect an array that several objects share against being changed."""
    if isinstance(values, np.ndarray):
        values = values.view()
        values.flags.writeable = False
    return values


def joined(pieces: Iterable[Floats], size: int) -> Floats:
    """Concatenate pieces of this total size, without holding all of them."""
    values = np.empty(size)
    done = 0
    for piece in pieces:
        if len(piece) == size:
            return np.asarray(piece, dtype=float)
        values[done : done + len(piece)] = piece
        done += len(piece)
    return values


def chunks(size: int, step: int = CHUNK, start: int = 0) -> Iterator[slice]:
    """Split `range(start, size)` into slices."""
    return (slice(first, min(first + step, size)) for first in range(start, size, step))


def between_instants(keys: NDArray[Any], places: Ints | slice) -> list[slice]:
    """Cut sorted keys before the first that equals the key at each place. The first place is 0."""
    edges = np.union1d(np.searchsorted(keys, keys[places]), len(keys)).tolist()
    return list(map(slice, edges, edges[1:]))


def changed(record: T, **fields: object) -> T:
    """Like `dataclasses.replace`, for a class whose constructor takes the user's arguments."""
    other = copy.copy(record)
    vars(other).update(fields)
    return other
