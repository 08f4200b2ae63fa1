"""The fitted probabilities and the gradient, in one pass. See `design/kernels.py` for the notation.

Coefficients have those of the dense columns first.
"""

import numpy as np

from remgof_r.arrays import Floats, Ints
from remgof_r.compiled import matrix_helper, row_kernel
from remgof_r.design.kernels import Csr
from remgof_r.instructions import LANES, load, number, prefetch, store, total, zero

_SETS = 32  # whose rows stay in the processor's cache


@row_kernel
def probabilities(
    dense: Floats, rows: Csr, offset: Floats, start: Ints, coef: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return each control's probability, each case's log probability, and the gradient."""
    q = np.empty(len(offset))
    log_cases = np.empty(len(start) - 1)
    gradient = np.zeros(len(coef))
    one = np.uint64(1)
    for low in range(0, len(log_cases), _SETS):
        high = min(low + _SETS, len(log_cases))
        for i in range(np.uint64(start[low]), np.uint64(start[high])):
            q[i] = -_row_times(dense, rows, np.int64(i), coef) - offset[i]
        for k in range(np.uint64(low), np.uint64(high)):
            first = np.uint64(start[k])
            last = np.uint64(start[k + one])
            largest = 0.0
            for j in range(0, dense.shape[1], LANES):
                prefetch(dense, (start[high] + np.int64(k) - low) * dense.shape[1] + j)
            for i in range(first, last):
                largest = max(largest, q[i])
            terms = np.exp(-largest) if largest else 1.0
            for i in range(first, last):
                q[i] = np.exp(q[i] - largest)
                terms += q[i]
            for i in range(first, last):
                q[i] /= terms
            log_cases[k] = -largest - np.log(terms)
        _add_rows(dense, rows, start[low], start[high], q, gradient)
    return q, log_cases, gradient


@matrix_helper
def _row_times(dense: Floats, rows: Csr, i: np.int64, coef: Floats) -> float:
    entries, column, value = rows
    width = dense.shape[1]
    row = np.uint64(i)
    whole = width // LANES * LANES
    sums = zero()
    rest = 0.0
    for j in range(0, whole, LANES):
        sums += load(dense, i * width + j) * load(coef, j)
    for j in range(whole, width):
        rest += number(dense, i * width + j) * number(coef, j)
    for entry in range(entries[row], entries[row + np.uint64(1)]):
        rest += value[entry] * number(coef, width + np.int64(column[entry]))
    return total(sums) + rest


@matrix_helper
def _add_rows(dense: Floats, rows: Csr, first: int, last: int, q: Floats, out: Floats) -> None:
    """Add the rows first:last to `out`, with the weights q."""
    entries, column, value = rows
    width = dense.shape[1]
    whole = width // LANES * LANES
    for j in range(0, whole, LANES):
        sums = zero()
        for i in range(first, last):
            sums += number(q, i) * load(dense, i * width + j)
        store(out, j, load(out, j) + sums)
    for j in range(whole, width):
        rest = 0.0
        for i in range(first, last):
            rest += number(q, i) * number(dense, i * width + j)
        out[j] += rest
    for row in range(np.uint64(first), np.uint64(last)):
        for entry in range(entries[row], entries[row + np.uint64(1)]):
            out[np.uint64(width) + column[entry]] += q[row] * value[entry]
