"""Products with the information, which do not form it. See `design/kernels.py` for the notation.

A matrix with a row for each coefficient has those of the dense columns first.
"""

from typing import Any

import numpy as np

from remgof_r.arrays import Floats, Ints
from remgof_r.compiled import matrix_helper, matrix_kernel
from remgof_r.design.kernels import Csr
from remgof_r.instructions import prefetch_row


@matrix_kernel
def add_products(
    dense: Floats, rows: Csr, start: Ints, q: Floats, values: Floats, out: Floats
) -> None:
    """Add the information times `values` to `out`."""
    moves = np.empty((np.diff(start).max(), values.shape[1]))
    mean = np.empty(values.shape[1])
    for k in range(len(start) - 1):
        first = np.uint64(start[k])
        last = np.uint64(start[k + 1])
        _set_times(dense, rows, q, first, last, values, moves, mean)
        for i in range(first, last):
            at = i - first
            weight = q[i]
            for b in range(len(mean)):
                moves[at, b] = weight * (moves[at, b] - mean[b])
            _add_row(dense, rows, i, moves, at, out)


@matrix_kernel
def subtract_weights(
    dense: Floats, rows: Csr, start: Ints, q: Floats, values: Floats, out: Floats
) -> None:
    """Subtract from `out` the weight of each row in the information times `values`."""
    moves = np.empty((np.diff(start).max(), values.shape[1]))
    mean = np.empty(values.shape[1])
    for k in range(len(start) - 1):
        first = np.uint64(start[k])
        last = np.uint64(start[k + 1])
        _set_times(dense, rows, q, first, last, values, moves, mean)
        for i in range(first, last):
            at = i - first
            weight = q[i]
            for b in range(len(mean)):
                out[i, b] -= weight * (moves[at, b] - mean[b])


@matrix_kernel
def add_rows(dense: Floats, rows: Csr, weights: Floats, out: Floats) -> None:
    """Add to `out` the sum of the rows, for each column of `weights`."""
    for i in range(np.uint64(len(weights))):
        _add_row(dense, rows, i, weights, i, out)


@matrix_kernel
def slope_weights(
    dense: Floats, rows: Csr, start: Ints, q: Floats, left: Floats, right: Floats
) -> Floats:
    """Return the derivative of tr(left' H right) in the eta of each row.

    With a = X left and b = X right, each set adds the covariance of a and b over its members.
    Its derivative in a row's eta is -q ((a - mean a)(b - mean b) - covariance).
    """
    shape = (np.diff(start).max(), left.shape[1])
    out = np.empty(len(q))
    a = np.empty(shape)
    b = np.empty(shape)
    mean_a = np.empty(shape[1])
    mean_b = np.empty(shape[1])
    for k in range(len(start) - 1):
        first = np.uint64(start[k])
        last = np.uint64(start[k + 1])
        _set_times(dense, rows, q, first, last, left, a, mean_a)
        _set_times(dense, rows, q, first, last, right, b, mean_b)
        of_case = 0.0
        case = 1.0
        covariance = 0.0
        for j in range(shape[1]):
            of_case += mean_a[j] * mean_b[j]
        for i in range(first, last):
            at = i - first
            product = 0.0
            for j in range(shape[1]):
                product += (a[at, j] - mean_a[j]) * (b[at, j] - mean_b[j])
            out[i] = product
            case = case - q[i]
            covariance = covariance + q[i] * product
        for i in range(first, last):
            out[i] = q[i] * (covariance + case * of_case - out[i])
    return out


@matrix_helper
def _set_times(
    dense: Floats,
    rows: Csr,
    q: Floats,
    first: Any,
    last: Any,
    values: Floats,
    moves: Floats,
    mean: Floats,
) -> None:
    """Set `moves` to the rows first:last times `values`, and `mean` to their expected value."""
    entries, column, value = rows
    width = np.uint64(dense.shape[1])
    count = values.shape[1]
    for b in range(count):
        mean[b] = 0
    for i in range(first, last):
        at = i - first
        for b in range(count):
            moves[at, b] = 0
        for j in range(width):
            x = dense[i, j]
            for b in range(count):
                moves[at, b] += x * values[j, b]
        for entry in range(entries[i], entries[i + np.uint64(1)]):
            prefetch_row(values, width, column, entry)
            level = width + column[entry]
            x = value[entry]
            for b in range(count):
                moves[at, b] += x * values[level, b]
        weight = q[i]
        for b in range(count):
            mean[b] += weight * moves[at, b]


@matrix_helper
def _add_row(dense: Floats, rows: Csr, i: Any, weights: Floats, at: Any, out: Floats) -> None:
    """Add row i to each column b of `out`, with the weight weights[at, b]."""
    entries, column, value = rows
    width = np.uint64(dense.shape[1])
    count = out.shape[1]
    for j in range(width):
        x = dense[i, j]
        for b in range(count):
            out[j, b] += x * weights[at, b]
    for entry in range(entries[i], entries[i + np.uint64(1)]):
        prefetch_row(out, width, column, entry)
        level = width + column[entry]
        x = value[entry]
        for b in range(count):
            out[level, b] += x * weights[at, b]


@matrix_kernel
def information_diagonal(dense: Floats, rows: Csr, start: Ints, q: Floats, size: int) -> Floats:
    """Return the diagonal of the information, with the dense columns first."""
    entries, column, value = rows
    width = np.uint64(dense.shape[1])
    out = np.zeros(size)
    score = np.zeros(size)
    for k in range(len(start) - 1):
        first = np.uint64(start[k])
        last = np.uint64(start[k + 1])
        for i in range(first, last):
            for j in range(width):
                score[j] += q[i] * dense[i, j]
                out[j] += q[i] * dense[i, j] ** 2
            for entry in range(entries[i], entries[i + np.uint64(1)]):
                score[width + column[entry]] += q[i] * value[entry]
                out[width + column[entry]] += q[i] * value[entry] ** 2
        for j in range(width):
            out[j] -= score[j] ** 2
            score[j] = 0
        for entry in range(entries[first], entries[last]):
            out[width + column[entry]] -= score[width + column[entry]] ** 2
            score[width + column[entry]] = 0
    return np.maximum(out, 0)
