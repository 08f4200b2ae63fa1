"""The compiled loops over the rows of a design.

A sparse matrix is passed as its CSR arrays: starts, columns and values. A' is the transpose of A,
and a level is a column of the sparse part. A matrix with a row for each column of the design has
those of the dense columns first. Run k has the rows start[k]:start[k + 1].

Indices are unsigned where speed matters, so that Numba does not check for negative ones.
"""

import numpy as np
from numpy.typing import NDArray

from remgof_r.arrays import Floats, Ints
from remgof_r.compiled import Array, matrix_helper, matrix_kernel, row_kernel

Csr = tuple[NDArray[np.uint64], NDArray[np.uint32], Floats]
# The work space for one run's sums. The next run reuses it, so it does not grow with the runs.
# sums[w]: the sum with weights w, for the dense columns and then the levels in the run.
# levels: those levels. places[level]: its index in `levels`, if it occurs in the run.
RunSums = tuple[Floats, Ints, Ints]
_ONE = np.uint64(1)  # an unsigned number plus a signed one would be a float
_BISECTED = 256  # values at a time


@matrix_kernel
def find_pieces(x: Floats, starts: Floats, count: int) -> Array:
    """Bisect for many values in turn, so that the processor need not wait for each comparison."""
    pieces = np.zeros(len(x), np.uint32)
    for first in range(0, len(x), _BISECTED):
        values = x[first : first + _BISECTED]
        lower = pieces[first : first + _BISECTED]
        step = np.uint32(len(starts) // 2)
        while step:
            for i in range(len(values)):
                trial = np.uint32(lower[i] + step)
                lower[i] += step * np.uint32(starts[trial] <= values[i])
            step = np.uint32(step // 2)
    return np.minimum(pieces, np.uint32(count - 1)).astype(np.uint16)


@matrix_helper
def _cubic(powers: Floats, i: int, j: int, s: float) -> float:
    value: float = powers[i, 0, j] + s * (
        powers[i, 1, j] + s * (powers[i, 2, j] + s * powers[i, 3, j])
    )
    return value


@matrix_kernel
def cubic_values(x: Floats, pieces: Array, starts: Floats, powers: Floats) -> Floats:
    """Evaluate `Cubics` at each value."""
    out = np.empty((len(x), powers.shape[2]))
    for row in range(len(x)):
        i = pieces[row]
        s = x[row] - starts[i]
        for j in range(powers.shape[2]):
            out[row, j] = _cubic(powers, i, j, s)
    return out


@matrix_kernel
def cubic_differences(
    x: Floats,
    pieces: Array,
    starts: Floats,
    powers: Floats,
    by: Floats,
    start: Ints,
    out: Floats,
    at: int,
) -> None:
    """See `Cubics.write_differences`. An empty `by` stands for ones."""
    width = np.uint64(powers.shape[2])
    first = np.uint64(at)
    done = np.uint64(0)
    for k in range(len(start) - 1):
        case = np.uint64(start[k])
        i = pieces[case]
        f = by[case] if len(by) else 1.0
        s = x[case] - starts[i]
        for row in range(case + _ONE, np.uint64(start[k + 1])):
            h = pieces[row]
            g = by[row] if len(by) else 1.0
            t = x[row] - starts[h]
            differs = 0.0 if (x[row] == x[case]) & (f == g) else 1.0  # else rounding error remains
            for j in range(width):
                gap = f * _cubic(powers, i, j, s) - g * _cubic(powers, h, j, t)
                out[done, first + j] = differs * gap
            done += _ONE


@row_kernel
def probabilities(eta: Floats, start: Ints) -> tuple[Floats, Floats]:
    """Return each control's probability, and each case's log probability."""
    q = np.empty(len(eta))
    log_cases = np.empty(len(start) - 1)
    for k in range(len(log_cases)):
        controls = range(start[k], start[k + 1])
        least = 0.0  # the case's eta. Subtracting the least prevents overflow.
        for i in controls:
            least = min(least, eta[i])
        total = np.exp(least) if least else 1.0
        for i in controls:
            q[i] = np.exp(least - eta[i])
            total += q[i]
        for i in controls:
            q[i] /= total
        log_cases[k] = least - np.log(total)
    return q, log_cases


@matrix_kernel
def add_rows(rows: Csr, weights: Floats, out: Floats) -> None:
    """Add rows' @ weights to `out`."""
    entries, column, value = rows
    for i in range(len(weights)):
        for entry in range(entries[i], entries[i + 1]):
            level = column[entry]
            x = value[entry]
            for b in range(out.shape[1]):
                out[level, b] += x * weights[i, b]


@matrix_kernel
def centre_moves(
    rows: Csr, values: Floats, start: Ints, q: Floats, factors: Floats, moves: Floats
) -> Floats:
    """Add rows @ values to `moves`, subtract each run's mean, and multiply by `factors`.

    Return the means, which are the sums weighted by q.
    """
    entries, column, value = rows
    count = moves.shape[1]
    for i in range(len(moves)):
        for entry in range(entries[i], entries[i + 1]):
            level = column[entry]
            x = value[entry]
            for b in range(count):
                moves[i, b] += x * values[level, b]
    means = np.zeros((len(start) - 1, count))
    for k in range(len(means)):
        for i in range(start[k], start[k + 1]):
            weight = q[i]
            for b in range(count):
                means[k, b] += weight * moves[i, b]
        for i in range(start[k], start[k + 1]):
            factor = factors[i]
            for b in range(count):
                moves[i, b] = factor * (moves[i, b] - means[k, b])
    return means


@matrix_kernel
def information_diagonal(dense: Floats, rows: Csr, start: Ints, q: Floats, size: int) -> Floats:
    """Return the diagonal of the information: the sum of q x^2, minus each run's squared score."""
    entries, column, value = rows
    width = np.uint64(dense.shape[1])
    out = np.zeros(size)
    score = np.zeros(size)
    for k in range(len(start) - 1):
        for i in range(start[k], start[k + 1]):
            for j in range(width):
                score[j] += q[i] * dense[i, j]
                out[j] += q[i] * dense[i, j] ** 2
            for entry in range(entries[i], entries[i + 1]):
                j = width + column[entry]
                score[j] += q[i] * value[entry]
                out[j] += q[i] * value[entry] ** 2
        for j in range(width):
            out[j] -= score[j] ** 2
            score[j] = 0
        for entry in range(entries[start[k]], entries[start[k + 1]]):
            j = width + column[entry]
            out[j] -= score[j] ** 2
            score[j] = 0  # also for the level's next entry in this run
    return np.maximum(out, 0)


@matrix_kernel
def paired_levels(left: Csr, middle: Floats, dense: Floats, right: Csr, partner: Ints) -> Floats:
    """Return left[i] @ middle @ x for each i, where x is row partner[i] of `dense` and `right`."""
    entries, column, value = left
    right_entries, right_column, right_value = right
    width = np.uint64(dense.shape[1])
    out = np.zeros(len(partner))
    for i, row in enumerate(partner):
        for entry in range(entries[i], entries[i + 1]):
            level = column[entry]
            total = 0.0
            for j in range(width):
                total += middle[level, j] * dense[row, j]
            for other in range(right_entries[row], right_entries[row + 1]):
                total += middle[level, width + right_column[other]] * right_value[other]
            out[i] += value[entry] * total
    return out


@matrix_helper
def _work_space(count: int, width: int, levels: int) -> RunSums:
    return np.zeros((count, width + levels)), np.zeros(levels, np.int64), np.full(levels, -1)


@matrix_kernel
def _sum_run(dense: Floats, rows: Csr, weights: Floats, first: int, last: int, out: RunSums) -> int:
    """Sum the rows first:last with each column of `weights`, and count the levels among them."""
    entries, column, value = rows
    sums, levels, places = out
    width = dense.shape[1]
    n_levels = 0
    sums[:, :width] = 0
    for i in range(np.uint64(first), np.uint64(last)):
        for w in range(len(sums)):
            factor = weights[i, w]
            for j in range(width):
                sums[w, j] += factor * dense[i, j]
        for entry in range(entries[i], entries[i + _ONE]):
            level = column[entry]
            # `places` is never cleared, so a place counts only if `levels` confirms it.
            if not (0 <= places[level] < n_levels and levels[places[level]] == level):
                places[level] = n_levels
                levels[n_levels] = level
                for w in range(len(sums)):
                    sums[w, width + n_levels] = 0
                n_levels += 1
            at = np.uint64(width + places[level])
            for w in range(len(sums)):
                sums[w, at] += weights[i, w] * value[entry]
    return n_levels


@matrix_kernel
def cross_products(
    dense: Floats,
    rows: Csr,
    weights: Floats,
    start: Ints,
    blocks: Ints,
    sums_by: Floats,
    n_levels: int,
) -> tuple[Floats, Floats]:
    """Return `MixedMatrix.crosses` in two parts. Block b has the runs blocks[b]:blocks[b + 1].

    The first part has the dense columns of all products, side by side. The second, H, is for the
    levels: H[:, :, w] plus its transpose is product w. `sums_by` has the weights of g and then
    `weights`; without rows it says that the runs are not centred.
    """
    entries, column, value = rows
    width = dense.shape[1]
    count = weights.shape[1]
    tall = np.zeros((width + n_levels, count * width))
    halves = np.zeros((n_levels, n_levels, count))
    work = _work_space(count + 1, width, n_levels)
    sums, levels, _ = work
    by_level = np.empty((n_levels, count + 1))
    centred = len(sums_by) > 0  # otherwise all sums stay 0
    # A block's rows, times these, give its part of `tall`. They stay in the processor's cache.
    scaled = np.empty((np.diff(start[blocks]).max() if len(dense) else 0, count, width))
    for b in range(len(blocks) - 1):
        first = start[blocks[b]]
        last = start[blocks[b + 1]]
        for k in range(blocks[b], blocks[b + 1]):
            size = _sum_run(dense, rows, sums_by, start[k], start[k + 1], work) if centred else 0
            for i in range(start[k], start[k + 1]):
                q = sums_by[i, 0] if centred else 0.0
                for w in range(count):
                    u = weights[i, w]
                    for j in range(width):
                        scaled[i - first, w, j] = (
                            u * (dense[i, j] - sums[0, j]) - q * sums[w + 1, j]
                        )
                _add_level_pairs(rows, weights, i, halves)
            # Subtract g v' for each pair of the run's levels.
            for one in range(size):
                for w in range(count + 1):
                    by_level[one, w] = sums[w, width + one]
                for other in range(one + 1):
                    low = np.uint64(min(levels[one], levels[other]))
                    high = np.uint64(max(levels[one], levels[other]))
                    g = by_level[one, 0]
                    h = 0.0 if one == other else by_level[other, 0]
                    for w in range(count):
                        both = g * by_level[other, w + 1] + h * by_level[one, w + 1]
                        halves[low, high, w] -= both
        if width:
            flat = scaled.reshape(len(scaled), count * width)[: last - first]
            tall[:width] += np.dot(dense[first:last].T, flat)
            add_rows((entries[first : last + 1], column, value), flat, tall[width:])
    return tall, halves


@matrix_helper
def _add_level_pairs(rows: Csr, weights: Floats, i: int, halves: Floats) -> None:
    """Add the product of each pair of row i's levels, and half of each square."""
    entries, column, value = rows
    for entry in range(entries[i], entries[i + 1]):
        for other in range(entries[i], entry + _ONE):
            product = value[entry] * value[other] * (0.5 if other == entry else 1.0)
            low = column[other]
            high = column[entry]
            for w in range(weights.shape[1]):
                halves[low, high, w] += product * weights[i, w]


@matrix_kernel
def paired_sums(
    dense: Floats, rows: Csr, start: Ints, weights: Floats, middle: Floats
) -> tuple[Floats, Floats]:
    """See `MixedMatrix.paired_sums`."""
    entries, column, value = rows
    width = dense.shape[1]
    count = weights.shape[1]
    work = _work_space(count, width, len(middle) - width)
    sums, levels, places = work
    products = np.zeros((count, len(middle)))  # middle times each sum, in the columns of the run
    gathered = np.zeros(len(middle))
    with_score = np.zeros(len(dense))
    among = np.zeros((count - 1, count - 1))
    for k in range(len(start) - 1):
        size = width + _sum_run(dense, rows, weights, start[k], start[k + 1], work)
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
        for v in range(1, count):
            for w in range(1, count):
                total = 0.0
                for j in range(size):
                    total += products[v, j] * sums[w, j]
                among[w - 1, v - 1] += total
        for i in range(np.uint64(start[k]), np.uint64(start[k + 1])):
            total = 0.0
            for j in range(width):
                total += dense[i, j] * products[0, j]
            for entry in range(entries[i], entries[i + _ONE]):
                total += value[entry] * products[0, width + places[column[entry]]]
            with_score[i] = total
    return with_score, among
