"""The covariance of the estimates, as solves with A and as draws."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse as sp

from remgof_r.arrays import Floats, chunks
from remgof_r.design.building import MAX_COEFFICIENTS
from remgof_r.design.design import Design
from remgof_r.design.matrix import MixedMatrix
from remgof_r.engines.iterative.system import BATCH, Inverse, Split, System
from remgof_r.engines.solution import DenseCovariance
from remgof_r.errors import ModelError
from remgof_r.likelihood.chunks import AnyPoint
from remgof_r.likelihood.information import Expected, ScoreCovariance
from remgof_r.likelihood.likelihood import Point
from remgof_r.parallel import one_thread

DRAWS = 256  # more variances of levels than this are estimated, from this many draws
_TOLERANCE = 1e-7
_DRAW_TOLERANCE = 1e-3
_SEED = 20_180_027


class Factored:
    """Holds the `Inverse` at the estimates, and computes it when it is first needed."""

    def __init__(self, design: Design, point: AnyPoint, smoothing: Floats) -> None:
        self.design = design
        self._point = point
        self.smoothing = smoothing

    @cached_property
    def point(self) -> Point:
        """The likelihood at the estimates, with all its columns in memory."""
        return self._point.whole()

    @cached_property
    def split(self) -> Split:
        """The core and the levels."""
        return Split(self.design, self.point.likelihood)

    @cached_property
    def inverse(self) -> Inverse:
        """A^-1. It does not depend on the search, so a saved fit gives the same."""
        with one_thread():
            system = System(self.split, self.point, self.design.sparse_penalty(self.smoothing))
            return Inverse(system, _TOLERANCE)


@dataclass(frozen=True, eq=False)
class IterativeCovariance:
    """A `Covariance`: V = A^-1, or V (`middle` + S) V, where S counts only if `penalised`."""

    factored: Factored
    middle: ScoreCovariance | None = None
    penalised: bool = True

    def around(
        self, point: AnyPoint, middle: ScoreCovariance, penalised: bool
    ) -> IterativeCovariance:
        """See `Covariance`."""
        return replace(self, middle=middle, penalised=penalised)

    def times(self, values: Floats) -> Floats:
        """Multiply by V."""
        with one_thread():
            found = self.factored.inverse.times(values.reshape(len(values), -1), _TOLERANCE)
        return found.reshape(values.shape)

    def block(self, columns: slice) -> Floats:
        """See `Covariance`."""
        return self._exact(columns, np.eye(columns.stop - columns.start))

    def variances(self, columns: slice, matrix: Any) -> Floats:
        """See `Covariance`."""
        if not self.factored.design.is_level[columns].any():
            return DenseCovariance.quadratic(matrix, self.block(columns))
        if matrix.shape[0] <= DRAWS:
            pieces = (
                sp.csr_array(matrix[rows]).toarray() for rows in chunks(matrix.shape[0], BATCH)
            )
            return np.concatenate([self._exact(columns, x).diagonal() for x in pieces])
        if np.diff(matrix.indptr).max() <= 1:
            return np.asarray(matrix.power(2) @ self._diagonal[columns])
        with one_thread():
            squares = (np.sum((matrix @ x[columns]) ** 2, axis=1) for _, x in self.draws(DRAWS))
            return np.asarray(sum(squares) / DRAWS)

    def _exact(self, columns: slice, matrix: Floats) -> Floats:
        """The covariance of `matrix` times these coefficients."""
        right = np.zeros((self.factored.design.width, len(matrix)))
        right[columns] = matrix.T
        solved = self.times(right)
        if self.middle is None:
            return right.T @ solved
        point = self.factored.point
        penalty = self.factored.inverse.system.penalty
        moves = MixedMatrix.of(point.likelihood.differences.dot(solved))
        cov = self.middle.matrix(point.with_columns(moves))
        return cov + solved.T @ (penalty @ solved) if self.penalised else cov

    @cached_property
    def _diagonal(self) -> Floats:
        """Estimate the variance of each level. The core's entries are not used.

        Under V, a level given all others has the variance 1 / A_jj. Only the variance of that
        conditional mean needs the draws (Sidén, Lindgren, Bolin and Villani 2018).
        """
        system = self.factored.inverse.system
        own = system.split.spread(levels=1 / system.level_diagonal)
        if self.middle is not None:
            own[:] = 0
        with one_thread():
            squares = (np.sum((x - own[:, None] * b) ** 2, axis=1) for b, x in self.draws(DRAWS))
            return np.asarray(own + sum(squares) / DRAWS)

    def draws(self, count: int, without: slice = slice(0)) -> Iterator[tuple[Floats, Floats]]:
        """Yield batches of b and x = V b, where x has this covariance. The seed is fixed.

        The penalty on the columns `without` adds nothing to b.
        """
        point = self.factored.point
        inverse = self.factored.inverse
        middle = self.middle or Expected(np.ones(len(point.likelihood)))
        rng = np.random.default_rng(_SEED)
        rows = point.likelihood.differences
        values, vectors = np.linalg.eigh(inverse.system.core_penalty)
        core_root = vectors * np.sqrt(np.maximum(values, 0))
        level_root = np.sqrt(inverse.system.ridge)
        for batch in chunks(count, BATCH):
            size = batch.stop - batch.start
            right = np.column_stack(
                [rows.transposed_dot(middle.draw(point, rng)) for _ in range(size)]
            )
            if self.penalised:
                prior = inverse.system.split.spread(
                    core_root @ rng.standard_normal((len(core_root), size)),
                    level_root[:, None] * rng.standard_normal((len(level_root), size)),
                )
                prior[without] = 0
                right += prior
            yield right, inverse.times(right, _DRAW_TOLERANCE)

    def dense(self) -> DenseCovariance:
        """See `Covariance`."""
        if (width := self.factored.design.width) > MAX_COEFFICIENTS:
            raise ModelError(
                f"The model has {width:,} coefficients, so this square matrix would need "
                f"{8 * width**2 / 1e9:,.1f} GB; the limit is {MAX_COEFFICIENTS:,} coefficients. "
                "tidy() gives the standard errors of the linear terms, and effect(term) those of a "
                "curve or of the levels. effect(term, at, reference=) gives that of a difference."
            )
        return self._dense

    @cached_property
    def _dense(self) -> DenseCovariance:
        point = self.factored.point
        penalty = self.factored.design.total_penalty(self.factored.smoothing)
        inverse = np.asarray(np.linalg.inv(point.information + penalty), float)
        plain = DenseCovariance(point.information, penalty, inverse)
        return plain if self.middle is None else plain.around(point, self.middle, self.penalised)
