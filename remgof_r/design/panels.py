"""Products of a design's rows, summed in vector registers. See `kernels.py` for the notation.

A matrix *in panels* has the shape (panels, rows, LANES): [b, i] is the vector of row i that starts
at the column b * LANES, filled with zeros. Each loop copies a few dense rows to panels, which stay
in the processor's cache. The BLAS has no symmetric product with signed weights, and it is slow on
matrices with few columns.
"""

import numpy as np

from remgof_r.arrays import Floats
from remgof_r.compiled import matrix_helper, row_kernel
from remgof_r.design.kernels import Csr
from remgof_r.instructions import LANES, load, number, prefetch, store, total, zero

Tile = tuple[Floats, Floats, Floats, Floats]  # with more vectors, AVX2 has too few registers
_TILE = 4
_ROWS = 64
_PANEL = _ROWS * LANES


def in_panels(matrix: Floats) -> Floats:
    """Return a copy of the matrix in panels."""
    padded = np.zeros((len(matrix), -(-matrix.shape[1] // LANES), LANES))
    padded.reshape(len(matrix), padded.shape[1] * LANES)[:, : matrix.shape[1]] = matrix
    return padded.transpose(1, 0, 2).copy()


@row_kernel
def weighted_products(
    dense: Floats, rows: Csr, weights: Floats, levels: int
) -> tuple[Floats, Floats]:
    """Return dense' diag(w) dense and sparse' diag(w) dense for each column w of `weights`.

    The first has a size that is a multiple of `LANES`, and is correct only on and below its
    diagonal. The second is in panels; if `levels` is 0, it is not computed.
    """
    entries, column, value = rows
    width = dense.shape[1]
    count = weights.shape[1]
    blocks = (width + LANES - 1) // LANES
    wide = blocks * LANES
    squares = _aligned(count * wide * wide)
    mixed = _aligned(count * levels * wide)
    panels = _aligned(blocks * _PANEL)
    scaled = _aligned(_PANEL)
    for first in range(0, len(dense) if width else 0, _ROWS):
        size = min(_ROWS, len(dense) - first)
        _pack(dense, first, size, panels)
        for w in range(count):
            for b in range(blocks):
                for i in range(size):
                    prefetch(dense, (first + _ROWS) * width + b * _PANEL + i * LANES)
                    row = np.uint64(first + i)
                    vector = weights[row, w] * load(panels, b * _PANEL + i * LANES)
                    store(scaled, i * LANES, vector)
                    if levels:
                        for entry in range(entries[row], entries[row + np.uint64(1)]):
                            level = (w * blocks + b) * levels + np.int64(column[entry])
                            _add(mixed, level * LANES, value[entry] * vector)
                for j in range(b * LANES, width, _TILE):
                    at = j // LANES * _PANEL + j % LANES
                    tile = (zero(), zero(), zero(), zero())
                    for i in range(size):
                        tile = _plus(tile, panels, at + i * LANES, 1, load(scaled, i * LANES))
                    for r in range(_TILE):
                        _add(squares, (w * wide + j + r) * wide + b * LANES, tile[r])
    return squares.reshape(count, wide, wide), mixed.reshape(count, blocks, levels, LANES)


@row_kernel
def sparse_halves(rows: Csr, weights: Floats, levels: int) -> Floats:
    """Return U, such that U[:, :, w] is sparse' diag(weights[:, w]) sparse above the diagonal.

    On the diagonal it is half of that, and below it is 0.
    """
    entries, column, value = rows
    count = weights.shape[1]
    one = np.uint64(1)
    # The last vector of a cell reaches into the next cells, and adds zeros to them.
    out = np.zeros(levels * levels * count + LANES)
    own = np.zeros(count + LANES)
    for i in range(np.uint64(len(weights) if levels else 0)):
        for w in range(np.uint64(count)):
            own[w] = weights[i, w]
        for entry in range(entries[i], entries[i + one]):
            level = np.int64(column[entry])
            x = value[entry] / 2
            for other in range(entry, entries[i + one]):
                partner = np.int64(column[other])
                product = x * value[other]
                cell = min(level, partner) * levels + max(level, partner)
                x = value[entry]
                if count == 1:
                    out[np.uint64(cell)] += product * weights[i, 0]
                else:
                    for w in range(0, count, LANES):
                        _add(out, cell * count + w, product * load(own, w))
    return out[:-LANES].reshape(levels, levels, count)


@row_kernel
def joined(squares: Floats, mixed: Floats, halves: Floats, width: int, w: int) -> Floats:
    """Return product w of `weighted_products` and `sparse_halves`, with the dense columns first."""
    levels = len(halves)
    shift = np.uint64(width)
    own = np.uint64(w)
    out = np.empty((width + levels, width + levels))
    for j in range(width):
        for h in range(j + 1):
            out[j, h] = out[h, j] = squares[w, j, h]
    for first in range(0, levels, LANES):  # a few rows at a time, whose cache lines are reused
        some = range(np.uint64(first), np.uint64(min(first + LANES, levels)))
        for j in range(width):
            for a in some:
                out[j, shift + a] = out[shift + a, j] = mixed[w, j // LANES, a, j % LANES]
        for b in range(np.uint64(first), np.uint64(levels)):
            for a in some:
                if a <= b:
                    entry = halves[a, b, own] * (2 if a == b else 1)
                    out[shift + a, shift + b] = out[shift + b, shift + a] = entry
    return out


@row_kernel
def quadratic_forms(dense: Floats, rows: Csr, lower: Floats, among: Floats) -> Floats:
    """Return x' lower d + s' among s for each row x, with the dense part d and the sparse part s.

    `lower` is in panels, and 0 above its diagonal. `among` is symmetric.
    """
    entries, column, value = rows
    width = dense.shape[1]
    height = lower.shape[1]
    one = np.uint64(1)
    out = np.empty(len(dense))
    panels = _aligned(len(lower) * _PANEL)
    sums = _aligned(_PANEL)
    for first in range(0, len(dense), _ROWS):
        size = min(_ROWS, len(dense) - first)
        _pack(dense, first, size, panels)
        for b in range(len(lower)):
            for i in range(0, size, _TILE):
                tile = zero(), zero(), zero(), zero()
                for j in range(b * LANES, width):
                    at = j // LANES * _PANEL + j % LANES + i * LANES
                    tile = _plus(tile, panels, at, LANES, load(lower, (b * height + j) * LANES))
                for r in range(min(_TILE, size - i)):
                    row = np.uint64(first + i + r)
                    at = (i + r) * LANES
                    vector = tile[r]
                    prefetch(dense, (first + _ROWS) * width + b * _PANEL + at)
                    for entry in range(entries[row], entries[row + one]):
                        level = b * height + width + np.int64(column[entry])
                        vector += value[entry] * load(lower, level * LANES)
                    _add(sums, at, vector * load(panels, b * _PANEL + at))
        for i in range(size):
            row = np.uint64(first + i)
            result = total(load(sums, i * LANES))
            store(sums, i * LANES, zero())
            for entry in range(entries[row], entries[row + one]):
                before = 0.0
                for other in range(entries[row], entry):
                    before += among[column[other], column[entry]] * value[other]
                own = among[column[entry], column[entry]] * value[entry]
                result += value[entry] * (2 * before + own)
            out[row] = result
    return out


@matrix_helper
def _aligned(size: int) -> Floats:
    """Return zeros that start at a cache line."""
    space = np.zeros(size + LANES)
    first = -(np.int64(space.ctypes.data) // 8) % LANES
    return space[first : first + size]


@matrix_helper
def _pack(dense: Floats, first: int, size: int, panels: Floats) -> None:
    width = dense.shape[1]
    whole = width // LANES
    for i in range(size):
        at = (first + i) * width
        for b in range(whole):
            store(panels, b * _PANEL + i * LANES, load(dense, at + b * LANES))
        for j in range(width - whole * LANES):
            place = np.uint64(whole * _PANEL + i * LANES + j)
            panels[place] = number(dense, at + whole * LANES + j)


@matrix_helper
def _plus(tile: Tile, factors: Floats, at: int, step: int, vector: Floats) -> Tile:
    """Add to each vector r of the tile the number at the place at + r * step times `vector`."""
    return (
        tile[0] + number(factors, at) * vector,
        tile[1] + number(factors, at + step) * vector,
        tile[2] + number(factors, at + 2 * step) * vector,
        tile[3] + number(factors, at + 3 * step) * vector,
    )


@matrix_helper
def _add(out: Floats, place: int, vector: Floats) -> None:
    store(out, place, load(out, place) + vector)
