"""A tall matrix whose columns are partly dense and partly sparse."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse as sp

from remgof_r.arrays import CHUNK, Bools, Floats, Ints, chunks
from remgof_r.compiled import kernel_input
from remgof_r.design import kernels, panels

_SMALL = 50_000_000  # operations in a cross-product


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
        matrix = self.sparse
        start = matrix.indptr.astype(np.uint64)
        column = matrix.indices.astype(np.uint32)
        return start, column, matrix.data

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

    def rows(self, part: slice) -> MixedMatrix:
        """Take consecutive rows."""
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
        if count == len(is_dense):
            return MixedMatrix(dense, _no_columns(len(dense)), is_dense)
        return MixedMatrix(dense, self.sparse[:, first : first + len(is_dense) - count], is_dense)

    def sparse_columns(self, chosen: Bools) -> MixedMatrix:
        """Take some of the sparse columns."""
        among = chosen[~self.is_dense]
        sparse = self.sparse if among.all() else self.sparse[:, np.flatnonzero(among)]
        return MixedMatrix(np.empty((len(self), 0)), sparse, np.zeros(among.sum(), bool))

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
        if not self.is_dense.any():
            return np.asarray(self.sparse @ values)
        out = self.dense @ values[self.is_dense]
        if self._has_sparse:
            out += self.sparse @ values[~self.is_dense]
        return out

    def transposed_dot(self, values: Floats) -> Floats:
        """Return self' @ values."""
        if not self.is_dense.any():
            return np.asarray(self.sparse.T @ values)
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
        where g and v are the run's sums with the first column of q, and with its column 1 + w.
        """
        d = self.dense.shape[1]
        s = self.sparse.shape[1]
        count = weights.shape[1]
        weights = kernel_input(weights)
        rows = np.ascontiguousarray(self.dense)
        dense, mixed = panels.weighted_products(rows, self.csr, weights, 0 if centre else s)
        sparse = panels.sparse_halves(self.csr, weights, s)
        if centre is not None:
            half, mixed = kernels.centred_products(
                rows, self.csr, centre[0], weights, kernel_input(centre[1]), sparse
            )
            dense[:, :d, :d] -= half + half.transpose(0, 2, 1)
            mixed = np.array([panels.in_panels(x) for x in np.hsplit(mixed, count)])
        results = (panels.joined(dense, mixed, sparse, d, w) for w in range(count))
        return [x if self._order is None else x[np.ix_(self._order, self._order)] for x in results]

    def paired_sums(self, middle: Floats, start: Ints, weights: Floats) -> tuple[Floats, Floats]:
        """Return x' middle g for each row x, and the total of G' middle G over all runs.

        For each run of rows start[k]:start[k + 1], g is the sum of its rows weighted by
        weights[:, 0]. The columns of G are the sums weighted by the other columns of `weights`.
        """
        order = np.argsort(~self.is_dense, kind="stable")
        middle = kernel_input(middle[np.ix_(order, order)])
        return kernels.paired_sums(self.dense, self.csr, start, kernel_input(weights), middle)

    def quadratic(self, middle: Floats) -> Floats:
        """Return x' middle x for each row x, with a symmetric `middle`."""
        if self._order is not None:
            middle = self.to_dense_first(self.to_dense_first(middle).T)
        d = self.dense.shape[1]
        lower = np.tril(middle[:, :d]) + np.tril(middle[:, :d], -1)
        rows = np.ascontiguousarray(self.dense)
        among = kernel_input(middle[d:, d:])
        return panels.quadratic_forms(rows, self.csr, panels.in_panels(lower), among)

    def paired(self, middle: Floats, other: MixedMatrix, partner: Ints) -> Floats:
        """Return self[i] @ middle @ other[partner[i]] for each row, with a symmetric `middle`."""
        dense = np.flatnonzero(self.is_dense)
        sparse = np.flatnonzero(~self.is_dense)
        out = np.zeros(len(self))
        inner = middle[np.ix_(dense, dense)]
        for part in chunks(len(self) if len(dense) else 0):
            out[part] = np.einsum("ij,ij->i", self.dense[part] @ inner, other.dense[partner[part]])
        if len(sparse):
            among = middle[np.ix_(sparse, sparse)]
            out += kernels.paired_sparse(self.csr, among, other.csr, partner)
        if len(sparse) and len(dense):
            mixed = middle[np.ix_(sparse, dense)]
            own = np.arange(len(self))
            out += kernels.paired_dense(self.csr, own, mixed, other.dense, partner)
            out += kernels.paired_dense(other.csr, partner, mixed, self.dense, own)
        return out

    @property
    def _has_sparse(self) -> bool:
        return bool(self.sparse.shape[1])


def _no_columns(rows: int) -> Any:
    return _small_without_columns(rows) if rows <= CHUNK else sp.csr_array((rows, 0))


@lru_cache(maxsize=256)
def _small_without_columns(rows: int) -> Any:
    return sp.csr_array((rows, 0))
