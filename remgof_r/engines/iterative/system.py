"""Solve with A, the information plus the penalty, without a square matrix over the levels.

The levels (l) are the columns of the random effects. All other columns form the core (c), which is
small enough for dense matrices. With W = A_ll^-1 A_lc and the Schur complement C = A_cc - A_cl W,

    A^-1 = [I; -W] C^-1 [I; -W]' + [0, 0; 0, A_ll^-1].

Only A_ll^-1 needs conjugate gradients. Random controls link the levels at random, which would fill
in a sparse factor, but makes conjugate gradients with a diagonal preconditioner fast.
Nested groupings need a little more: see `nesting.py`.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from remgof_r.arrays import Floats
from remgof_r.design.design import Design
from remgof_r.engines.iterative.nesting import Preconditioner, find_nestings
from remgof_r.likelihood.information import Information, aligned_zeros
from remgof_r.likelihood.likelihood import Likelihood, Point

_MOST_ITERATIONS = 5_000
_NEWTON_TOLERANCE = 1e-3
BATCH = 32  # right-hand sides at a time


def conjugate_gradients(
    times: Callable[[Floats], Floats],
    precondition: Callable[[Floats], Floats],
    right: Floats,
    tolerance: float,
    start: Floats | None = None,
) -> Floats:
    """Solve for a vector, or for all columns at once, to a relative `tolerance`.

    SciPy's `cg` takes one column at a time, and so one pass through the rows for each.
    """

    def inner(a: Floats, b: Floats) -> Floats:
        return np.asarray(np.einsum("i...,i...->...", a, b))

    def ratio(a: Floats, b: Floats) -> Floats:
        return np.divide(a, b, out=np.zeros(a.shape), where=b > 0)

    enough = tolerance**2 * inner(right, precondition(right))
    x = np.zeros(right.shape) if start is None else start * (enough > 0)
    residual = right.copy() if start is None else right - times(x)
    scaled = precondition(residual)
    direction = aligned_zeros(right.shape)
    size = inner(residual, scaled)
    direction += scaled
    for _ in range(_MOST_ITERATIONS):
        if (size <= enough).all():
            return x + scaled  # this last step is exact for levels whose variance is nearly 0
        product = times(direction)
        if not ((curvature := inner(direction, product)) > 0)[size > enough].all():
            break
        step = ratio(size, curvature)
        residual -= np.multiply(step, product, out=product)
        x += np.multiply(step, direction, out=product)
        scaled = precondition(residual)
        size, before = inner(residual, scaled), size
        direction *= ratio(size, before)
        direction += scaled
    raise np.linalg.LinAlgError("Conjugate gradients did not converge.")


class Split:
    """The core and the levels of a design."""

    def __init__(self, design: Design, likelihood: Likelihood) -> None:
        self.design = design
        self.likelihood = likelihood
        self.core = np.flatnonzero(~design.is_level)
        self.levels = np.flatnonzero(design.is_level)
        self.level_rows = likelihood.differences.sparse_columns(design.is_level)
        self.nestings = find_nestings(self.level_rows.sparse, design.level_counts)

    def spread(self, core: Floats | None = None, levels: Floats | None = None) -> Floats:
        """Put values in the order of all columns. Those that are not given are 0."""
        given = core if levels is None else levels
        assert given is not None
        out = aligned_zeros((self.design.width, *given.shape[1:]))
        out[self.core], out[self.levels] = (0 if x is None else x for x in (core, levels))
        return out


class System:
    """A at one point. `near` is H_cc at a point nearby, which is enough to precondition."""

    reuses = 0

    def __init__(self, split: Split, point: Point, penalty: Any, near: Floats | None = None):
        self.split = split
        self.point = point
        self.penalty = penalty
        self._near = near
        self.information = Information(point)
        self._level_information = Information(point.with_columns(split.level_rows))
        self.ridge = penalty.diagonal()[split.levels]
        self.level_diagonal = self._level_information.diagonal() + self.ridge
        self._precondition = Preconditioner(split.nestings, self.level_diagonal, self.ridge)
        self.core_penalty = penalty[split.core][:, split.core].toarray()

    @cached_property
    def core_columns(self) -> Floats:
        """The columns of the information H that belong to the core."""
        return self.information @ self.split.spread(core=np.eye(len(self.split.core)))

    @property
    def core_information(self) -> Floats:
        """H_cc."""
        return self.core_columns[self.split.core]

    def core_root(self, information: Floats) -> Floats:
        """Return R with R R' = (`information` + S_cc)^-1."""
        if not np.isfinite(information).all():
            raise np.linalg.LinAlgError("The information is not finite.")
        factor = cholesky(information + self.core_penalty) if len(information) else information
        return solve_triangular(factor, np.eye(len(factor))) if len(factor) else factor

    def solve(self, gradient: Floats) -> Floats:
        """Return an approximate Newton step."""
        root = self.core_root(self.core_information if self._near is None else self._near)
        split = self.split

        def precondition(values: Floats) -> Floats:
            core = root @ (values[split.core] @ root)
            return split.spread(core, self._precondition(values[split.levels]))

        def times(values: Floats) -> Floats:
            return np.asarray(self.information @ values + self.penalty @ values)

        return conjugate_gradients(times, precondition, gradient, _NEWTON_TOLERANCE)

    def level_times(self, values: Floats) -> Floats:
        """Return A_ll times a matrix."""
        product = self._level_information @ values
        product += self.ridge[:, None] * values
        return product

    def level_solve(self, right: Floats, tolerance: float, start: Floats | None = None) -> Floats:
        """Return A_ll^-1 times a matrix."""
        out = np.empty(right.shape)
        batches = -(-right.shape[1] // BATCH) if right.size else 0
        for i in range(batches):
            at = slice(i * right.shape[1] // batches, (i + 1) * right.shape[1] // batches)
            out[:, at] = conjugate_gradients(
                self.level_times,
                self._precondition,
                np.ascontiguousarray(right[:, at]),
                tolerance,
                None if start is None else start[:, at],
            )
        return out


class Inverse:
    """A^-1 = `factor` @ `factor`' + A_ll^-1.

    `root` whitens A_cc, which keeps an ill-conditioned basis from enlarging the error of W. If A_cc
    is singular, it may have fewer columns. `start` is the W of a system nearby.
    """

    def __init__(
        self,
        system: System,
        tolerance: float,
        start: Floats | None = None,
        root: Floats | None = None,
    ) -> None:
        self.system = system
        split = system.split
        root = system.core_root(system.core_information) if root is None else root
        coupling = system.core_columns[split.levels] @ root
        solved = system.level_solve(coupling, tolerance, None if start is None else start @ root)
        # In this form, the error of the whitened Schur complement is of second order in that of W.
        explained = solved.T @ (2 * coupling - system.level_times(solved))
        explained = (explained + explained.T) / 2
        values, vectors = np.linalg.eigh(np.eye(len(explained)) - explained)
        if not (values > 0).all():
            raise np.linalg.LinAlgError("The Schur complement is singular.")
        self.factor = split.spread(root, -solved) @ (vectors / np.sqrt(values))
        self._root = root
        self._solved = solved
        self._explained = explained
        self._values = values

    @cached_property
    def _unroot(self) -> Floats:
        return np.asarray(np.linalg.inv(self._root), float)

    @property
    def elimination(self) -> Floats:
        """W."""
        return self._solved @ self._unroot

    @property
    def core_log_det(self) -> float:
        """log|C|, for the triangular `root`."""
        return float(np.log(self._values).sum() - 2 * np.log(self._root.diagonal()).sum())

    @property
    def marginal_information(self) -> Floats:
        """C without the core's penalty."""
        return self.system.core_information - self._unroot.T @ self._explained @ self._unroot

    def times(self, values: Floats, tolerance: float) -> Floats:
        """Return A^-1 times a matrix."""
        levels = self.system.split.levels
        out = aligned_zeros(values.shape)
        np.matmul(self.factor, self.factor.T @ values, out=out)
        out[levels] += self.system.level_solve(values[levels], tolerance)
        return out
