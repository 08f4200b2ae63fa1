"""Piecewise cubics, and the compiled loops that evaluate them."""

from dataclasses import dataclass

import numpy as np

from remgof_r.arrays import Floats, Ints
from remgof_r.compiled import Array, kernel_input, matrix_helper, matrix_kernel

_BLOCK = 256


@dataclass(frozen=True, eq=False)
class Cubics:
    """In piece i, column j is the sum over d of powers[i, d, j] (x / unit - starts[i])^d.

    Unless there is a period, the first and the last piece continue without end.
    """

    starts: Floats  # filled with infinity to a length that is a power of two
    powers: Floats
    unit: float
    period: float | None

    def __call__(self, x: Floats) -> Floats:
        return _values(*self._arguments(x, None))

    def pieces(self, x: Floats) -> Array:
        """Return the piece of each value. Finding it costs more than evaluating the cubics."""
        return self._arguments(x, None)[1]

    def write_differences(
        self, x: Floats, pieces: Array | None, by: Floats | None, start: Ints, out: Floats, at: int
    ) -> None:
        """Write, from the column `at` on, each case's values times `by` minus each control's.

        Set k has the rows start[k]:start[k + 1], with the case first.
        """
        by = np.empty(0) if by is None else kernel_input(by)
        _differences(*self._arguments(x, pieces), by, kernel_input(start, np.int64), out, at)

    def _arguments(self, x: Floats, pieces: Array | None) -> tuple[Floats, Array, Floats, Floats]:
        x = kernel_input(x * (1 / self.unit))
        starts = kernel_input(self.starts)
        if self.period is not None:
            x = starts[0] + (x - starts[0]) % self.period
        pieces = _pieces_of(x, starts, len(self.powers)) if pieces is None else pieces
        return x, kernel_input(pieces, np.uint16), starts, kernel_input(self.powers)


@matrix_kernel
def _pieces_of(x: Floats, starts: Floats, count: int) -> Array:
    """Bisect for many values in turn, so that the processor need not wait for each comparison."""
    pieces = np.zeros(len(x), np.uint32)
    for first in range(0, len(x), _BLOCK):
        values = x[first : first + _BLOCK]
        found = pieces[first : first + _BLOCK]
        step = np.uint32(len(starts) // 2)
        while step:
            for i in range(len(values)):
                trial = np.uint32(found[i] + step)
                found[i] += step * np.uint32(starts[trial] <= values[i])
            step = np.uint32(step // 2)
    return np.minimum(pieces, np.uint32(count - 1)).astype(np.uint16)


@matrix_helper
def _cubic(powers: Floats, i: int, j: int, s: float) -> float:
    value: float = powers[i, 0, j] + s * (
        powers[i, 1, j] + s * (powers[i, 2, j] + s * powers[i, 3, j])
    )
    return value


@matrix_kernel
def _values(x: Floats, pieces: Array, starts: Floats, powers: Floats) -> Floats:
    out = np.empty((len(x), powers.shape[2]))
    for row in range(len(x)):
        i = pieces[row]
        s = x[row] - starts[i]
        for j in range(powers.shape[2]):
            out[row, j] = _cubic(powers, i, j, s)
    return out


@matrix_kernel
def _differences(
    x: Floats,
    pieces: Array,
    starts: Floats,
    powers: Floats,
    by: Floats,
    start: Ints,
    out: Floats,
    at: int,
) -> None:
    width = np.uint64(powers.shape[2])
    first = np.uint64(at)
    done = np.uint64(0)
    one = np.uint64(1)
    for k in range(len(start) - 1):
        case = np.uint64(start[k])
        i = pieces[case]
        f = by[case] if len(by) else 1.0
        s = x[case] - starts[i]
        for row in range(case + one, np.uint64(start[k + 1])):
            h = pieces[row]
            g = by[row] if len(by) else 1.0
            t = x[row] - starts[h]
            differs = 0.0 if (x[row] == x[case]) & (f == g) else 1.0  # else rounding error remains
            for j in range(width):
                gap = f * _cubic(powers, i, j, s) - g * _cubic(powers, h, j, t)
                out[done, first + j] = differs * gap
            done += one
