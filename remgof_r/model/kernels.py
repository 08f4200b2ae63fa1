"""Loops over sparse rows. Each matrix comes as its CSR arrays: starts, columns and values."""

from __future__ import annotations

import numpy as np
from numba import njit

from remgof_r.arrays import Floats, Ints

Rows = tuple[Ints, Ints, Floats]


@njit(cache=True, nogil=True)
def sparse_by_dense(left: Rows, weights: Floats, right: Floats, width: int) -> Floats:
    """Return left' diag(weights) right."""
    start, column, value = left
    out = np.zeros((width, right.shape[1]))
    for row in range(len(weights)):
        source = right[row]
        for entry in range(start[row], start[row + 1]):
            factor, target = weights[row] * value[entry], out[column[entry]]
            for j in range(len(source)):
                target[j] += factor * source[j]
    return out


@njit(cache=True, nogil=True)
def sparse_by_sparse(left: Rows, weights: Floats, right: Rows, width: int) -> Floats:
    """Return left' diag(weights) right."""
    start, column, value = left
    right_start, right_column, right_value = right
    out = np.zeros((width, width))
    for row in range(len(weights)):
        for entry in range(start[row], start[row + 1]):
            factor, target = weights[row] * value[entry], out[column[entry]]
            for other in range(right_start[row], right_start[row + 1]):
                target[right_column[other]] += factor * right_value[other]
    return out


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def paired_dense(left: Rows, at: Ints, middle: Floats, right: Floats, partner: Ints) -> Floats:
    """Return left[at[i]] @ middle @ right[partner[i]] for each i."""
    start, column, value = left
    out = np.zeros(len(at))
    for i in range(len(at)):
        source = right[partner[i]]
        for entry in range(start[at[i]], start[at[i] + 1]):
            line, total = middle[column[entry]], 0.0
            for j in range(len(source)):
                total += line[j] * source[j]
            out[i] += value[entry] * total
    return out


@njit(cache=True, nogil=True)
def paired_sparse(left: Rows, middle: Floats, right: Rows, partner: Ints) -> Floats:
    """Return left[i] @ middle @ right[partner[i]] for each i."""
    start, column, value = left
    right_start, right_column, right_value = right
    out = np.zeros(len(partner))
    for i in range(len(partner)):
        for entry in range(start[i], start[i + 1]):
            line, total = middle[column[entry]], 0.0
            for other in range(right_start[partner[i]], right_start[partner[i] + 1]):
                total += line[right_column[other]] * right_value[other]
            out[i] += value[entry] * total
    return out


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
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
