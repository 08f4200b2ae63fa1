"""The types of arrays, and a way to join long ones."""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.signedinteger[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None


def joined(pieces: Iterable[Floats], size: int) -> Floats:
    """Concatenate pieces of this total size, without holding all of them."""
    values, done = np.empty(size), 0
    for piece in pieces:
        if len(piece) == size:
            return np.asarray(piece, dtype=float)
        values[done : done + len(piece)] = piece
        done += len(piece)
    return values
