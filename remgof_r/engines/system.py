"""Solve with A, the information plus the penalty, without a square matrix over the levels.

The levels (l) are the columns of the random effects. All other columns form the core (c), which is
small enough for dense matrices. With W = A_ll^-1 A_lc and the Schur complement C = A_cc - A_cl W,

    A^-1 = [I; -W] C^-1 [I; -W]' + [0, 0; 0, A_ll^-1].

Only A_ll^-1 needs conjugate gradients. Random controls link the levels at random, which would fill
in a sparse factor, but makes conjugate gradients with a nearly diagonal preconditioner fast.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse as sp

from remgof_r.arrays import Floats, Ints, chunks
from remgof_r.design.design import Design
from remgof_r.likelihood.information import Information
from remgof_r.likelihood.likelihood import Likelihood, Point

_MOST_ITERATIONS = 5_000
_NEWTON_TOLERANCE = 1e-3
BATCH = 32  # right-hand sides at a time
_FINER = 1.5  # a fine grouping has at least so many times the levels of the coarse one
_UNEXPLAINED = 0.01  # the share of the coarse columns' squares that the fine ones may miss


class Nesting(NamedTuple):
    """The columns of two groupings. The level fine[i] belongs to the level coarse[parent[i]]."""

    coarse: Ints
    fine: Ints
    parent: Ints


def find_nestings(rows: Any, widths: list[int]) -> list[Nesting]:
    """Find the groupings whose columns in `rows` are sums of the columns of another one."""
    nestings = []
    blocks = np.split(np.arange(sum(widths)), np.cumsum(widths)[:-1])
    for coarse, fine in permutations(blocks, 2):
        if len(fine) < _FINER * len(coarse):
            continue
        whole = rows[:, coarse]
        pieces = rows[:, fine]
        shared = sp.csr_array(pieces.T @ whole)
        # A fine level's parent is the coarse one with which it shares most.
        known = np.flatnonzero(shared.max(axis=1).toarray() > 0)
        parent = np.ravel(shared.argmax(axis=1))[known]
        sums = sp.csr_array((np.ones(len(known)), (known, parent)), shared.shape)
        if np.sum((pieces @ sums - whole).data ** 2) < _UNEXPLAINED * np.sum(whole.data**2):
            nestings.append(Nesting(coarse, fine[known], parent))
    return nestings


class Preconditioner:
    """An approximate inverse of the levels' A. `diagonal` is that of A, and `ridge` that of S.

    In re(sender) + re(sender, every=30), a sender's column is the sum of the columns of its
    periods. If the sender's effect rises and those of its periods fall as much, only the penalty
    changes. With the diagonal alone, each such direction makes conjugate gradients slow.

    So a coarse level c is replaced by the direction v = e_c - sum of w_f e_f over its fine levels
    f. Here w_f = d_f / (d_f + S_ff) for the information d_f. If the information of the fine levels
    is diagonal, v is conjugate to every e_f, and v' A v = S_cc + sum of w_f S_ff.
    """

    def __init__(self, nestings: list[Nesting], diagonal: Floats, ridge: Floats) -> None:
        uses = np.zeros(len(diagonal))
        for nesting in nestings:
            uses[nesting.coarse] += 1
        self._scale = (uses == 0) / diagonal
        self._roots = []
        for coarse, fine, parent in nestings:
            weight = 1 - ridge[fine] / diagonal[fine]
            curvature = ridge[coarse] + np.bincount(parent, weight * ridge[fine], len(coarse))
            # A level that is coarse in several nestings takes their average.
            size = 1 / np.sqrt(curvature * uses[coarse])
            places = np.append(coarse, fine), np.append(np.arange(len(coarse)), parent)
            values = np.append(size, -weight * size[parent])
            self._roots.append(sp.csr_array((values, places), (len(diagonal), len(coarse))))

    def __call__(self, values: Floats) -> Floats:
        out: Floats = (values.T * self._scale).T
        for root in self._roots:
            out += root @ (root.T @ values)
        return out


def conjugate_gradients(
    times: Callable[[Floats], Floats],
    precondition: Callable[[Floats], Floats],
    right: Floats,
    tolerance: float,
) -> Floats:
    """Solve for a vector, or for all columns at once, to a relative `tolerance`.

    SciPy's `cg` takes one column at a time, and so one pass through the rows for each.
    """

    def inner(a: Floats, b: Floats) -> Floats:
        return np.asarray(np.einsum("i...,i...->...", a, b))

    def ratio(a: Floats, b: Floats) -> Floats:
        return np.divide(a, b, out=np.zeros(a.shape), where=b > 0)

    x = np.zeros(right.shape)
    residual = right.copy()
    scaled = precondition(residual)
    size = inner(residual, scaled)
    enough = tolerance**2 * size
    direction = np.zeros(right.shape)
    direction += scaled
    for _ in range(_MOST_ITERATIONS):
        if (size <= enough).all():
            return x + scaled  # this last step is exact for levels whose variance is nearly 0
        product = times(direction)
        curvature = inner(direction, product)
        if not (curvature > 0)[size > enough].all():
            break
        step = ratio(size, curvature)
        # These arrays can be large, so `product` holds the intermediate results.
        residual -= np.multiply(step, product, out=product)
        x += np.multiply(step, direction, out=product)
        scaled = precondition(residual)
        before = size
        size = inner(residual, scaled)
        direction *= ratio(size, before)
        direction += scaled
    raise np.linalg.LinAlgError("Conjugate gradients did not converge.")


def unit_columns(width: int, columns: Ints) -> Floats:
    """Return these columns of an identity matrix."""
    return np.asarray(np.equal.outer(np.arange(width), columns), float)


class CoreAndLevels:
    """The core and the levels of a design."""

    def __init__(self, design: Design, likelihood: Likelihood) -> None:
        self.design = design
        self.likelihood = likelihood
        self.core = np.flatnonzero(~design.is_level)
        self.levels = np.flatnonzero(design.is_level)
        self.level_rows = likelihood.differences.sparse_columns(design.is_level)
        self.nestings = find_nestings(self.level_rows.sparse, design.level_counts)

    def spread(self, levels: Floats, core: Floats | float = 0) -> Floats:
        """Put values in the order of all columns."""
        out = np.zeros((self.design.width, *levels.shape[1:]))
        out[self.levels] = levels
        out[self.core] = core
        return out


class System:
    """A at one point. `near` is H_cc at a point nearby, which is enough to precondition."""

    def __init__(
        self, split: CoreAndLevels, point: Point, penalty: Any, near: Floats | None = None
    ):
        self.split = split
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
        return self.information @ unit_columns(self.split.design.width, self.split.core)

    @property
    def core_information(self) -> Floats:
        """H_cc."""
        return self.core_columns[self.split.core]

    def core_root(self, information: Floats) -> Floats:
        """Return a triangular R with R R' = (`information` + S_cc)^-1."""
        if not np.isfinite(information).all():
            raise np.linalg.LinAlgError("The information is not finite.")
        return np.asarray(np.linalg.inv(np.linalg.cholesky(information + self.core_penalty).T))

    def solve(self, gradient: Floats) -> Floats:
        """Return an approximate Newton step."""
        root = self.core_root(self.core_information if self._near is None else self._near)
        split = self.split

        def precondition(values: Floats) -> Floats:
            core = root @ (values[split.core] @ root)
            return split.spread(self._precondition(values[split.levels]), core)

        return conjugate_gradients(self.times, precondition, gradient, _NEWTON_TOLERANCE)

    def times(self, values: Floats) -> Floats:
        """Return A times a vector or a matrix."""
        return np.asarray(self.information @ values + self.penalty @ values)

    def level_times(self, values: Floats) -> Floats:
        """Return A_ll times a matrix."""
        product = self._level_information @ values
        product += self.ridge[:, None] * values
        return product

    def level_solve(self, right: Floats, tolerance: float) -> Floats:
        """Return A_ll^-1 times a matrix."""
        out = np.empty(right.shape)
        for at in chunks(right.shape[1], BATCH):
            out[:, at] = conjugate_gradients(
                self.level_times, self._precondition, right[:, at], tolerance
            )
        return out


class Inverse:
    """A^-1 = `factor` @ `factor`' + A_ll^-1.

    `root` whitens A_cc, which keeps an ill-conditioned basis from enlarging the error of W. If A_cc
    is singular, it may have fewer columns.
    """

    def __init__(self, system: System, tolerance: float, root: Floats | None = None) -> None:
        self.system = system
        split = system.split
        root = system.core_root(system.core_information) if root is None else root
        coupling = system.core_columns[split.levels] @ root
        solved = system.level_solve(coupling, tolerance)
        # In this form, the error of the whitened Schur complement is of second order in that of W.
        explained = solved.T @ (2 * coupling - system.level_times(solved))
        explained = (explained + explained.T) / 2
        values, vectors = np.linalg.eigh(np.eye(len(explained)) - explained)
        if not (values > 0).all():
            raise np.linalg.LinAlgError("The Schur complement is singular.")
        self.factor = split.spread(-solved, root) @ (vectors / np.sqrt(values))
        self._root = root
        self._explained = explained
        self._values = values

    @property
    def core_log_det(self) -> float:
        """log|C|, for the triangular `root`."""
        return float(np.log(self._values).sum() - 2 * np.log(self._root.diagonal()).sum())

    @property
    def marginal_information(self) -> Floats:
        """C without the core's penalty."""
        unroot = np.linalg.inv(self._root)
        return np.asarray(self.system.core_information - unroot.T @ self._explained @ unroot)

    def times(self, values: Floats, tolerance: float) -> Floats:
        """Return A^-1 times a matrix."""
        levels = self.system.split.levels
        out = np.zeros(values.shape)
        np.matmul(self.factor, self.factor.T @ values, out=out)
        out[levels] += self.system.level_solve(values[levels], tolerance)
        return out
