"""Loops over the rows and the sets of a design.

A sparse matrix is passed as its CSR arrays: starts, columns and values. The indices are unsigned,
so that Numba does not check for negative ones. A' is the transpose of A, and a level is a column
of the sparse part. The sums over one set are computed in a work space that the next set reuses, so
their memory does not grow with the number of sets.
"""

import numpy as np
from numpy.typing import NDArray

from remgof_r.arrays import Floats, Ints
from remgof_r.compiled import matrix_kernel, row_kernel

Csr = tuple[NDArray[np.uint64], NDArray[np.uint32], Floats]
# sums[w]: a set's sum with weights w, for the dense columns and then the levels in the set.
# levels: those levels. places[level]: its index in `levels`, if it occurs in the set.
Sums = tuple[Floats, Ints, Ints]


@matrix_kernel
def paired_dense(left: Csr, at: Ints, middle: Floats, right: Floats, partner: Ints) -> Floats:
    """Return left[at[i]] @ middle @ right[partner[i]] for each i."""
    start, column, value = left
    out = np.zeros(len(at))
    for i in range(len(at)):
        for entry in range(start[at[i]], start[at[i] + 1]):
            level = column[entry]
            row = partner[i]
            total = 0.0
            for j in range(right.shape[1]):
                total += middle[level, j] * right[row, j]
            out[i] += value[entry] * total
    return out


@row_kernel
def paired_sparse(left: Csr, middle: Floats, right: Csr, partner: Ints) -> Floats:
    """Return left[i] @ middle @ right[partner[i]] for each i."""
    start, column, value = left
    right_start, right_column, right_value = right
    out = np.zeros(len(partner))
    for i in range(len(partner)):
        for entry in range(start[i], start[i + 1]):
            level = column[entry]
            total = 0.0
            for other in range(right_start[partner[i]], right_start[partner[i] + 1]):
                total += middle[level, right_column[other]] * right_value[other]
            out[i] += value[entry] * total
    return out


@matrix_kernel
def walk_norms(steps: Csr, directions: Floats, drift: Floats, origin: Floats) -> Floats:
    """Return the squared norms of `origin` + the running sum of steps[i] @ directions - drift."""
    start, column, value = steps
    position = origin.copy()
    out = np.empty(len(start) - 1)
    for i in range(len(out)):
        for entry in range(start[i], start[i + 1]):
            direction = directions[column[entry]]
            for j in range(len(position)):
                position[j] += value[entry] * direction[j]
        total = 0.0
        for j in range(len(position)):
            position[j] -= drift[j]
            total += position[j] * position[j]
        out[i] = total
    return out


@matrix_kernel
def _work_space(count: int, width: int, levels: int) -> Sums:
    return np.zeros((count, width + levels)), np.zeros(levels, np.int64), np.full(levels, -1)


@matrix_kernel
def _sum_set(dense: Floats, rows: Csr, weights: Floats, first: int, last: int, out: Sums) -> int:
    """Sum the rows first:last with each column of `weights`, and count the levels among them."""
    start, column, value = rows
    sums, levels, places = out
    width = dense.shape[1]
    found = 0
    sums[:, :width] = 0
    for i in range(np.uint64(first), np.uint64(last)):
        for w in range(len(sums)):
            factor = weights[i, w]
            for j in range(width):
                sums[w, j] += factor * dense[i, j]
        for entry in range(start[i], start[i + np.uint64(1)]):
            level = column[entry]
            if not (0 <= places[level] < found and levels[places[level]] == level):
                places[level] = found
                levels[found] = level
                for w in range(len(sums)):
                    sums[w, width + found] = 0
                found += 1
            at = np.uint64(width + places[level])
            for w in range(len(sums)):
                sums[w, at] += weights[i, w] * value[entry]
    return found


@matrix_kernel
def centred_products(
    dense: Floats, rows: Csr, start: Ints, weights: Floats, sums_by: Floats, halves: Floats
) -> tuple[Floats, Floats]:
    """Compute the terms of `MixedMatrix.crosses` that need the sums over each set.

    For each set, g is the sum of its rows weighted by sums_by[:, 0], and v by sums_by[:, 1 + w].
    Subtract the sparse part of g v' from `halves`, the result of `sparse_halves`, in place. Return
    the total of g v' for the dense columns, and sparse' diag(w) dense minus its g v' + v g'.
    """
    entries, column, value = rows
    width = dense.shape[1]
    count = weights.shape[1]
    batch = 128
    sums, levels, _ = work = _work_space(count + 1, width, len(halves))
    half = np.zeros((width, count * width))
    mixed = np.zeros((len(halves), count * width))
    g_dense = np.zeros((batch, width))
    v_dense = np.zeros((batch, count, width))
    scaled = np.empty((count, width))
    by_level = np.empty((len(halves), count + 1))
    flat = scaled.reshape(count * width)
    for k in range(len(start) - 1):
        found = _sum_set(dense, rows, sums_by, start[k], start[k + 1], work)
        slot = np.uint64(k % batch)
        for j in range(width):
            g_dense[slot, j] = sums[0, j]
        for w in range(count):
            for j in range(width):
                v_dense[slot, w, j] = sums[w + 1, j]
        if width and (slot == batch - 1 or k == len(start) - 2):
            filled = k % batch + 1
            half += np.dot(g_dense[:filled].T, v_dense.reshape(batch, count * width)[:filled])
        for i in range(np.uint64(start[k]), np.uint64(start[k + 1] if width and found else 0)):
            for w in range(count):
                a = weights[i, w]
                b = sums_by[i, w + 1]
                c = sums_by[i, 0]
                for j in range(width):
                    scaled[w, j] = a * dense[i, j] - b * g_dense[slot, j] - c * v_dense[slot, w, j]
            for entry in range(entries[i], entries[i + np.uint64(1)]):
                level = column[entry]
                x = value[entry]
                for j in range(len(flat)):
                    mixed[level, j] += x * flat[j]
        for one in range(np.uint64(found)):
            for w in range(count + 1):
                by_level[one, w] = sums[w, np.uint64(width) + one]
            for other in range(one + np.uint64(1)):
                low = min(levels[one], levels[other])
                high = max(levels[one], levels[other])
                g = by_level[one, 0]
                h = 0.0 if one == other else by_level[other, 0]
                for w in range(count):
                    both = g * by_level[other, w + 1] + h * by_level[one, w + 1]
                    halves[np.uint64(low), np.uint64(high), w] -= both
    return half.reshape(width, count, width).transpose(1, 0, 2), mixed


@matrix_kernel
def paired_sums(
    dense: Floats, rows: Csr, start: Ints, weights: Floats, middle: Floats
) -> tuple[Floats, Floats]:
    """See `MixedMatrix.paired_sums`. `middle` has the dense columns first."""
    entries, column, value = rows
    width = dense.shape[1]
    count = weights.shape[1]
    sums, levels, places = work = _work_space(count, width, len(middle) - width)
    products = np.zeros((count, len(middle)))
    gathered = np.zeros(len(middle))
    with_score = np.zeros(len(dense))
    among = np.zeros((count - 1, count - 1))
    for k in range(len(start) - 1):
        size = width + _sum_set(dense, rows, weights, start[k], start[k + 1], work)
        for a in range(size):
            middle_row = middle[a if a < width else width + levels[a - width]]
            for j in range(width):
                gathered[j] = middle_row[j]
            for j in range(size - width):
                gathered[width + j] = middle_row[width + levels[j]]
            for w in range(count):
                total = 0.0
                for j in range(size):
                    total += gathered[j] * sums[w, j]
                products[w, a] = total
        for v in range(count - 1):
            for w in range(v + 1):
                total = 0.0
                for j in range(size):
                    total += products[v + 1, j] * sums[w + 1, j]
                among[w, v] += total
        for i in range(np.uint64(start[k]), np.uint64(start[k + 1])):
            total = 0.0
            for j in range(width):
                total += dense[i, j] * products[0, j]
            for entry in range(entries[i], entries[i + np.uint64(1)]):
                total += value[entry] * products[0, width + places[column[entry]]]
            with_score[i] = total
    return with_score, among + np.triu(among, 1).T
