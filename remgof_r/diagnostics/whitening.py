"""Inverse roots of covariance matrices that may be singular."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from remgof_r.arrays import Floats
from remgof_r.design.matrix import MixedMatrix

_RANK_TOLERANCE = 1e-11


@dataclass(frozen=True, eq=False)
class Whitener:
    """`root` has one column for each dimension, and root @ root' is a generalised inverse."""

    root: Floats
    _axes: Floats

    @classmethod
    def of(cls, covariance: Floats) -> Whitener:
        """Find the rank at a unit diagonal, so that it does not depend on the columns' units."""
        size = np.sqrt(np.maximum(covariance.diagonal(), 0))
        inverse = np.divide(1, size, out=np.zeros(len(size)), where=size > 1e-150)
        values, vectors = np.linalg.eigh(covariance * np.outer(inverse, inverse))
        kept = values > _RANK_TOLERANCE * max(values[-1], 1)
        axes = vectors[:, kept]
        return cls(np.ascontiguousarray(inverse[:, None] * axes / np.sqrt(values[kept])), axes)

    @property
    def rank(self) -> int:
        """The number of dimensions."""
        return len(self.root.T)

    def solve(self, values: Floats) -> Floats:
        """Multiply by the generalised inverse."""
        return self.root @ (self.root.T @ values)

    def measure(self, sums: Floats) -> Floats:
        """For each column of `sums`: its whitened value in one dimension, else its squared norm."""
        whitened = self.root.T @ sums
        if self.rank == 1:
            return np.asarray(whitened[0] * self.sign)
        return np.asarray(np.einsum("ij,ij->j", whitened, whitened))

    @property
    def sign(self) -> float:
        """Makes a one-dimensional process rise with its first column."""
        column = self.root[:, 0]
        return float(np.sign(column[np.flatnonzero(column)[0]]))

    def leverages(self, rows: MixedMatrix) -> Floats:
        """Return the squared norm of each row after whitening."""
        return rows.quadratic(self.root @ self.root.T)

    def shares(self, sums: Floats) -> Floats:
        """Split a vector's squared norm among its columns, by the symmetric root."""
        squares = (self._axes @ (self.root.T @ sums)) ** 2
        shares: Floats = squares / (squares.sum() or 1)
        return shares
