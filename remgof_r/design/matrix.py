"""A tall matrix whose columns are partly dense and partly sparse."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse as sp

from remgof_r.arrays import CHUNK, Bools, Floats, Ints, cached_property, chunks
from remgof_r.compiled import kernel_input
from remgof_r.design import kernels
from remgof_r.errors import ModelError

MAX_CELLS = 750_000_000  # of the dense columns in one matrix: 6 GB
_SMALL = 50_000_000  # operations in a cross-product
_BLOCK = 256  # rows that the BLAS multiplies at a time in `crosses`


@dataclass(frozen=True, eq=False)
class MixedMatrix:
    """The columns marked in `is_dense` are those of `dense`; the others are in `sparse`.

    Arguments and results are in the order of all columns, so callers need not know the split.
    """

    dense: Floats
    sparse: Any  # a CSR array
    is_dense: Bools

    def __len__(self) -> int:
        return len(self.dense)

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.is_dense)

    @cached_property
    def csr(self) -> kernels.Csr:
        """The sparse part as the kernels take it, always with the same types."""
        sparse = self.sparse
        return sparse.indptr.astype(np.uint64), sparse.indices.astype(np.uint32), sparse.data

    @cached_property
    def _order(self) -> Ints | None:
        """The position of each column if the dense ones come first; None if they already do."""
        order = np.argsort(np.argsort(~self.is_dense, kind="stable"))
        return None if np.array_equal(order, np.arange(self.width)) else order

    def to_dense_first(self, values: Floats) -> Floats:
        """Reorder values, one row for each column, as the kernels take them."""
        return values if self._order is None else values[np.argsort(self._order)]

    def from_dense_first(self, values: Floats) -> Floats:
        """Undo `to_dense_first`."""
        return values if self._order is None else values[self._order]

    def rows(self, part: slice | Ints) -> MixedMatrix:
        """Take rows."""
        dense = self.dense[part]
        sparse = self.sparse[part] if self._has_sparse else _no_columns(len(dense))
        return MixedMatrix(dense, sparse, self.is_dense)

    def columns(self, part: slice) -> MixedMatrix:
        """Take consecutive columns."""
        before = int(self.is_dense[: part.start].sum())
        is_dense = self.is_dense[part]
        count = int(is_dense.sum())
        first = part.start - before
        dense = np.ascontiguousarray(self.dense[:, before : before + count])
        if is_dense.all():
            return MixedMatrix.of(dense)
        return MixedMatrix(dense, self.sparse[:, first : first + len(is_dense) - count], is_dense)

    def sparse_columns(self, chosen: Bools) -> MixedMatrix:
        """Take some of the sparse columns. Each pass of a fit asks for the same, so they stay."""
        among = chosen[~self.is_dense]
        if (key := among.tobytes()) not in self._selections:
            sparse = self.sparse if among.all() else self.sparse[:, np.flatnonzero(among)]
            no_columns = np.empty((len(self), 0))
            self._selections[key] = MixedMatrix(no_columns, sparse, np.zeros(among.sum(), bool))
        return self._selections[key]

    @cached_property
    def _selections(self) -> dict[bytes, MixedMatrix]:
        return {}

    @classmethod
    def of(cls, dense: Floats) -> MixedMatrix:
        """Make a matrix without sparse columns."""
        return cls(dense, _no_columns(len(dense)), np.ones(dense.shape[1], bool))

    def beside(self, other: MixedMatrix) -> MixedMatrix:
        """Append columns."""
        return MixedMatrix(
            np.hstack([self.dense, other.dense]) if other.dense.size else self.dense,
            sp.hstack([self.sparse, other.sparse], format="csr"),
            np.concatenate([self.is_dense, other.is_dense]),
        )

    def to_array(self) -> Floats:
        """Return all columns as one dense matrix."""
        out = np.empty((len(self), self.width))
        out[:, self.is_dense] = self.dense
        out[:, ~self.is_dense] = self.sparse.toarray()
        return out

    def dense_if_small(self) -> MixedMatrix:
        """On few rows, SciPy's overhead costs more than the zeros of a dense matrix."""
        if not self._has_sparse or len(self) * self.width**2 > _SMALL:
            return self
        return MixedMatrix.of(self.to_array())

    def dot(self, values: Floats) -> Floats:
        """Return self @ values."""
        out = self.dense @ values[self.is_dense]
        if self._has_sparse:
            out += self.sparse @ values[~self.is_dense]
        return out

    def transposed_dot(self, values: Floats) -> Floats:
        """Return self' @ values."""
        out = np.empty((self.width, *values.shape[1:]))
        out[self.is_dense] = self.dense.T @ values
        if self._has_sparse:
            out[~self.is_dense] = self.sparse.T @ values
        return out

    def combine(self, weights: Floats, start: Ints) -> MixedMatrix:
        """Return the weighted sum of each run of rows start[k]:start[k + 1]."""
        shape = (len(start) - 1, len(self))
        summation = sp.csr_array((weights, np.arange(len(self)), start), shape=shape)
        dense = summation @ self.dense
        sparse = summation @ self.sparse if self._has_sparse else _no_columns(len(dense))
        return MixedMatrix(dense, sparse, self.is_dense)

    def cross(self, weights: Floats) -> Floats:
        """Return self' diag(weights) self."""
        return self.crosses(weights[:, None])[0]

    def crosses(self, weights: Floats, centre: tuple[Ints, Floats] | None = None) -> list[Floats]:
        """Return `cross` for each column w of `weights`.

        With `centre` = (start, q), subtract g v' + v g' for each run of rows start[k]:start[k + 1],
        where g and v are the run's sums with the weights q and w.
        """
        if centre is None:
            start = np.append(np.arange(0, len(self), _BLOCK), len(self))  # any runs will do
            sums_by = np.empty((0, 0))
        else:
            start = kernel_input(centre[0], np.int64)
            sums_by = kernel_input(np.column_stack([centre[1], weights]))
        d = self.dense.shape[1]
        dense = kernel_input(self.dense)
        blocks = blocks_of_runs(start, _BLOCK)
        tall, halves = kernels.cross_products(
            dense, self.csr, kernel_input(weights), start, blocks, sums_by, self.width - d
        )
        products = []
        for w in range(weights.shape[1]):
            # Adding the transpose makes the product exactly symmetric.
            half = np.zeros((self.width, self.width))
            half[:, :d] = tall[:, w * d : (w + 1) * d]
            half[:d, :d] /= 2
            half[d:, d:] = halves[:, :, w]
            products.append(self.from_dense_first(self.from_dense_first(half + half.T).T).T)
        return products

    def paired_sums(self, middle: Floats, start: Ints, weights: Floats) -> tuple[Floats, Floats]:
        """Return x' middle g for each row x, and the total of G' middle G over all runs.

        For each run of rows start[k]:start[k + 1], g is the sum of its rows weighted by
        weights[:, 0]. The columns of G are the sums weighted by the other columns of `weights`.
        """
        middle = self._square_dense_first(middle)
        return kernels.paired_sums(self.dense, self.csr, start, kernel_input(weights), middle)

    def quadratic(self, middle: Floats) -> Floats:
        """Return x' middle x for each row x, with a symmetric `middle`."""
        middle = self._square_dense_first(middle)
        d = self.dense.shape[1]
        of_levels = np.hstack([2 * middle[d:, :d], middle[d:, d:]])  # twice, for middle[:d, d:]
        dense = kernel_input(self.dense)
        out = kernels.paired_levels(self.csr, of_levels, dense, self.csr, np.arange(len(self)))
        for rows in chunks(len(self)):
            out[rows] += np.einsum("ij,ij->i", dense[rows] @ middle[:d, :d], dense[rows])
        return out

    def paired(self, middle: Floats, other: MixedMatrix, partner: Ints) -> Floats:
        """Return self[i] @ middle @ other[partner[i]] for each row, with a symmetric `middle`."""
        of_levels = self._square_dense_first(middle)[self.dense.shape[1] :]
        out = kernels.paired_levels(self.csr, of_levels, other.dense, other.csr, partner)
        of_dense = other.dot(middle[:, self.is_dense])
        for rows in chunks(len(self)):
            out[rows] += np.einsum("ij,ij->i", self.dense[rows], of_dense[partner[rows]])
        return out

    def _square_dense_first(self, symmetric: Floats) -> Floats:
        return kernel_input(self.to_dense_first(self.to_dense_first(symmetric).T).T)

    @property
    def _has_sparse(self) -> bool:
        return bool(self.sparse.shape[1])


def check_cells(rows: int, columns: int) -> None:
    """Refuse a dense matrix past the limit."""
    if rows * columns > MAX_CELLS:
        raise ModelError(
            f"This needs {rows:,} controls and {columns:,} dense columns in memory at once, which "
            f"is {8 * rows * columns / 1e9:,.0f} GB; the limit is {MAX_CELLS:,} cells. Use fewer "
            "controls, a smaller k, or a sample of the events, such as cases=0.1."
        )


def blocks_of_runs(start: Ints, rows: int) -> Ints:
    """Return the edges of blocks of whole runs, each with about so many rows."""
    firsts = np.searchsorted(start, np.arange(0, start[-1], rows))
    return np.unique(np.append(firsts, len(start) - 1))


def _no_columns(rows: int) -> Any:
    """On few rows, making an empty sparse matrix costs more than the work, so it is kept."""
    return _small_without_columns(rows) if rows <= CHUNK else sp.csr_array((rows, 0))


@lru_cache(maxsize=256)
def _small_without_columns(rows: int) -> Any:
    return sp.csr_array((rows, 0))
