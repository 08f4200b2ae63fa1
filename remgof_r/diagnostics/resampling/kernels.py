"""The compiled loop of `walks.py`."""

import numpy as np

from remgof_r.arrays import Floats, Ints
from remgof_r.compiled import matrix_kernel
from remgof_r.design.kernels import Csr, prefetch_row


@matrix_kernel
def level_walks(
    by_level: Csr,
    set_of: Ints,
    instant: Ints,
    period: Ints,
    q: Floats,
    periods: int,
    centred: bool,
    residuals: Floats,
    shown: int,
) -> tuple[Floats, Floats, Floats, Floats]:
    """Compute the sums of `LevelWalk` at the end of each period, for each column of `residuals`.

    `set_of`, `instant`, `period` and `q` have one value for each entry of `by_level`.

    Let r be a level's residual in an instant, h the instant's share of d, and s the sum of h so
    far. Without centring, h is 0. With w = 1 / (d + 1), the results are:

    1. the sum of w C^2;
    2. its part from squares, the sum of w (1[the instant is past] - s)^2 r^2 / (1 - h);
    3. the total of w r^2 / (1 - h);
    4. for the first column: each level's C and w C^2 in the period `shown`, and its w.
    """
    start, row, value = by_level
    count = residuals.shape[1]
    longest = int(np.diff(start).max())
    norms, squares = np.zeros((2, periods, count))
    total = np.zeros(count)
    levels = np.zeros((3, len(start) - 1))
    r = np.empty((longest, count))
    v = np.empty(longest)
    when = np.empty(longest, np.int64)
    whole, a, walk, past, norm, square = np.zeros((6, count))
    for level in range(len(start) - 1):
        n = 0
        last_set = -1
        last_instant = -1
        mean = 0.0
        for entry in range(start[level], start[level + 1]):
            prefetch_row(residuals, 0, row, entry)
            i = row[entry]
            x = value[entry]
            if set_of[entry] != last_set:
                last_set = set_of[entry]
                mean = 0.0
                if instant[entry] != last_instant:
                    last_instant = instant[entry]
                    when[n] = period[entry]
                    v[n] = 0
                    r[n] = 0
                    n += 1
            v[n - 1] += q[entry] * x * (x - 2 * mean - q[entry] * x)
            mean += q[entry] * x
            for b in range(count):
                r[n - 1, b] += x * residuals[i, b]
        d = v[:n].sum()
        if n < 1 + centred or not d > 0:
            continue
        w = 1 / (d + 1)
        share = 1 / d if centred else 0.0
        whole[:] = 0
        a[:] = 0
        walk[:] = 0
        past[:] = 0
        norm[:] = 0
        square[:] = 0
        for k in range(n):
            for b in range(count):
                whole[b] += r[k, b]
        for k in range(n):
            h = v[k] * share
            enlarged = w / max(1 - h, 1e-9)
            for b in range(count):
                r[k, b] -= h * whole[b]
                a[b] += enlarged * r[k, b] ** 2
        s = 0.0
        for k in range(n):
            h = v[k] * share
            at = when[k]
            s = s + h
            enlarged = w / max(1 - h, 1e-9)
            for b in range(count):
                walk[b] += r[k, b]
                past[b] += enlarged * r[k, b] ** 2
                new_norm = w * walk[b] ** 2
                new_square = (1 - s) ** 2 * past[b] + s**2 * (a[b] - past[b])
                norms[at, b] += new_norm - norm[b]
                squares[at, b] += new_square - square[b]
                norm[b] = new_norm
                square[b] = new_square
            if at <= shown:
                levels[0, level] = walk[0]
                levels[1, level] = norm[0]
        levels[2, level] = w
        total += a
    for at in range(1, len(norms)):
        norms[at] += norms[at - 1]
        squares[at] += squares[at - 1]
    return norms, squares, total, levels
