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
        return _values(*self._arguments(x))

    def write_differences(
        self, x: Floats, by: Floats | None, start: Ints, out: Floats, column: int
    ) -> None:
        """Write, from `column` on, each case's values times `by` minus those of each control.

        Set k has the rows start[k]:start[k + 1], with the case first.
        """
        by = np.empty(0) if by is None else kernel_input(by)
        _differences(*self._arguments(x), by, kernel_input(start, np.int64), out, column)

    def _arguments(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        x = x / self.unit
        if self.period is not None:
            x = self.starts[0] + (x - self.starts[0]) % self.period
        return kernel_input(x), kernel_input(self.starts), kernel_input(self.powers)


@matrix_kernel
def _pieces_of(x: Floats, starts: Floats, count: int) -> Array:
    """Bisect for many values in turn, so that the processor need not wait for each comparison."""
    pieces = np.zeros(len(x), np.uint32)
    for first in range(0, len(x), _BLOCK):
        values, found = x[first : first + _BLOCK], pieces[first : first + _BLOCK]
        step = np.uint32(len(starts) // 2)
        while step:
            for i in range(len(values)):
                trial = np.uint32(found[i] + step)
                found[i] += step * np.uint32(starts[trial] <= values[i])
            step = np.uint32(step // 2)
    return np.minimum(pieces, np.uint32(count - 1))


@matrix_helper
def _cubic(powers: Floats, i: int, j: int, s: float) -> float:
    value: float = powers[i, 0, j] + s * (
        powers[i, 1, j] + s * (powers[i, 2, j] + s * powers[i, 3, j])
    )
    return value


@matrix_kernel
def _values(x: Floats, starts: Floats, powers: Floats) -> Floats:
    pieces, out = _pieces_of(x, starts, len(powers)), np.empty((len(x), powers.shape[2]))
    for row in range(len(x)):
        i = pieces[row]
        s = x[row] - starts[i]
        for j in range(powers.shape[2]):
            out[row, j] = _cubic(powers, i, j, s)
    return out


@matrix_kernel
def _differences(
    x: Floats, starts: Floats, powers: Floats, by: Floats, start: Ints, out: Floats, column: int
) -> None:
    pieces, width, first = _pieces_of(x, starts, len(powers)), powers.shape[2], np.uint64(column)
    values, done = np.empty((2, width)), np.uint64(0)
    for k in range(len(start) - 1):
        case = np.uint64(start[k])
        for row in range(case, np.uint64(start[k + 1])):
            i, factor, is_control = pieces[row], by[row] if len(by) else 1.0, np.uint64(row > case)
            s = x[row] - starts[i]
            # Both pass through `values`, so that equal rows have a difference of exactly 0.
            for j in range(width):
                values[is_control, j] = factor * _cubic(powers, i, j, s)
            if is_control:
                for j in range(width):
                    out[done, first + np.uint64(j)] = values[0, j] - values[1, j]
                done += np.uint64(1)
