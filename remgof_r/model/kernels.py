"""Loops over the rows of a design.

A sparse matrix comes as its CSR arrays: starts, columns and values. The indices are unsigned, which
spares Numba the check for negative ones.
"""

from __future__ import annotations

import numpy as np
from numba import njit
from numpy.typing import NDArray

from remgof_r.arrays import Floats, Ints

Rows = tuple[NDArray[np.uint64], NDArray[np.uint32], Floats]

_FAST = {"reassoc", "contract"}  # sums in any order; NaN and infinity keep their meaning
_CHUNK = 128  # rows that stay in the processor's cache


@njit(cache=True, nogil=True, fastmath=_FAST)
def cross_products(
    left: Floats, left_rows: Rows, weights: Floats, right: Floats, right_rows: Rows, levels: int
) -> tuple[Floats, Floats, Floats]:
    """Return left' diag(w) right for every column w of `weights`, in one pass over the rows.

    The pieces are dense by dense, sparse by dense, and sparse by sparse. Each has the axes
    (left's column, w, right's column), but the last has w last.
    """
    start, column, value = left_rows
    right_start, right_column, right_value = right_rows
    (rows, count), width = weights.shape, right.shape[1]
    dense, mixed = np.zeros((width, count * width)), np.zeros((levels, count * width))
    sparse = np.zeros((levels, levels, count))
    scaled = np.empty((_CHUNK, count, width))
    flat = scaled.reshape(_CHUNK, count * width)
    for first in range(0, rows, _CHUNK):
        part, factors = right[first : first + _CHUNK], weights[first : first + _CHUNK]
        for i in range(len(part)):
            for w in range(count):
                factor = factors[i, w]
                for j in range(width):
                    scaled[i, w, j] = factor * part[i, j]
        if width:
            dense += np.dot(left[first : first + _CHUNK].T, flat[: len(part)])
        for i in range(len(part) if levels else 0):
            row = np.uint64(first + i)
            after = row + np.uint64(1)
            for entry in range(start[row], start[after]):
                target, size = column[entry], value[entry]
                for j in range(count * width):
                    mixed[target, j] += size * flat[i, j]
                for w in range(count):
                    factor = size * factors[i, w]
                    for other in range(right_start[row], right_start[after]):
                        sparse[target, right_column[other], w] += factor * right_value[other]
    return dense.reshape(width, count, width), mixed.reshape(levels, count, width), sparse


@njit(cache=True, nogil=True, fastmath=_FAST)
def paired_dense(left: Rows, at: Ints, middle: Floats, right: Floats, partner: Ints) -> Floats:
    """Return left[at[i]] @ middle @ right[partner[i]] for each i."""
    start, column, value = left
    out = np.zeros(len(at))
    for i in range(len(at)):
        for entry in range(start[at[i]], start[at[i] + 1]):
            line, row, total = column[entry], partner[i], 0.0
            for j in range(right.shape[1]):
                total += middle[line, j] * right[row, j]
            out[i] += value[entry] * total
    return out


@njit(cache=True, nogil=True, fastmath=_FAST)
def paired_sparse(left: Rows, middle: Floats, right: Rows, partner: Ints) -> Floats:
    """Return left[i] @ middle @ right[partner[i]] for each i."""
    start, column, value = left
    right_start, right_column, right_value = right
    out = np.zeros(len(partner))
    for i in range(len(partner)):
        for entry in range(start[i], start[i + 1]):
            line, total = column[entry], 0.0
            for other in range(right_start[partner[i]], right_start[partner[i] + 1]):
                total += middle[line, right_column[other]] * right_value[other]
            out[i] += value[entry] * total
    return out


@njit(cache=True, nogil=True, fastmath=_FAST)
def walk_norms(steps: Rows, directions: Floats, drift: Floats) -> Floats:
    """Return the squared norms of the running sum of steps[i] @ directions - drift."""
    start, column, value = steps
    position = np.zeros(len(drift))
    out = np.empty(len(start) - 1)
    for i in range(len(out)):
        for entry in range(start[i], start[i + 1]):
            line = directions[column[entry]]
            for j in range(len(position)):
                position[j] += value[entry] * line[j]
        total = 0.0
        for j in range(len(position)):
            position[j] -= drift[j]
            total += position[j] * position[j]
        out[i] = total
    return out
