"""Solve with A, the information plus the penalty, without a square matrix over the levels.

The levels (l) are the columns of the random effects. All other columns form the core (c), which is
small enough for dense matrices. With W = A_ll^-1 A_lc and the Schur complement C = A_cc - A_cl W,

    A^-1 = [I; -W] C^-1 [I; -W]' + [0, 0; 0, A_ll^-1].

Only A_ll^-1 needs conjugate gradients. Random controls link the levels at random, which would fill
in a sparse factor, but makes conjugate gradients with a nearly diagonal preconditioner fast.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import pairwise, permutations
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse as sp

from remgof_r.arrays import Bools, Floats, Ints, chunks
from remgof_r.design.design import Design
from remgof_r.likelihood.chunks import AnyPoint
from remgof_r.likelihood.information import Information
from remgof_r.likelihood.likelihood import Point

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


def find_nestings(design: Design, point: AnyPoint) -> list[Nesting]:
    """Find the groupings whose columns are sums of the columns of another one."""
    widths = design.level_counts
    blocks = [slice(first, last) for first, last in pairwise(np.cumsum([0, *widths]))]
    numbers = np.arange(sum(widths))
    nestings = []
    for coarse, fine in permutations(blocks, 2):
        if len(numbers[fine]) < _FINER * len(numbers[coarse]):
            continue

        groupings = partial(_groupings, design.is_level, coarse, fine)
        # A fine level's parent is the coarse one with which it shares most.
        shared = sp.coo_array(point.summed(partial(_shared, groupings)))
        order = np.lexsort((-shared.data, shared.row))
        best = order[(np.diff(shared.row[order], prepend=-1) > 0) & (shared.data[order] > 0)]
        known = shared.row[best]
        parent = shared.col[best]
        sums = sp.csr_array((np.ones(len(known)), (known, parent)), shared.shape)
        unexplained, whole = point.summed(partial(_squares, groupings, sums))
        if unexplained < _UNEXPLAINED * whole:
            nestings.append(Nesting(numbers[coarse], numbers[fine][known], parent))
    return nestings


def _groupings(is_level: Bools, coarse: slice, fine: slice, point: Point) -> tuple[Any, Any]:
    rows = point.likelihood.differences.sparse_columns(is_level).sparse
    return rows[:, coarse], rows[:, fine]


def _shared(groupings: Any, point: Point) -> Any:
    whole, pieces = groupings(point)
    return pieces.T @ whole


def _squares(groupings: Any, sums: Any, point: Point) -> tuple[float, float]:
    whole, pieces = groupings(point)
    return np.sum((pieces @ sums - whole).data ** 2), np.sum(whole.data**2)


class Preconditioner:
    """An approximate inverse of the levels' A. `diagonal` is that of A, and `ridge` that of S.

    In re(sender) + re(sender, every=30), a sender's column is the sum of the columns of its
    periods. If the sender's effect rises and those of its periods fall as much, only the penalty
    changes. With the diagonal alone, each such direction makes conjugate gradients slow.

    So a coarse level c is replaced by the direction v = e_c - sum of w_f e_f over its fine levels
    f. Here w_f = d_f / (d_f + S_ff) for the information d_f. If the information of the fine levels
    is diagonal, v is conjugate to every e_f, and v' A v = S_cc + sum of w_f S_ff.

    In a model of the order, the same holds if all levels of one grouping rise together. These few
    directions get what they lack of their exact inverse. `times` multiplies by A.
    """

    def __init__(
        self, split: "CoreAndLevels", diagonal: Floats, ridge: Floats, times: Callable[..., Floats]
    ) -> None:
        nestings = split.nestings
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
        widths = split.design.level_counts
        together = np.eye(len(widths)).repeat(widths, axis=0)
        products = times(together)
        values, vectors = np.linalg.eigh(together.T @ products)
        whitening = vectors / np.sqrt(values)
        products = products @ whitening
        values, vectors = np.linalg.eigh(products.T @ self(products))  # 1 if nothing is missing
        self._roots.append(together @ (whitening @ vectors * np.sqrt((1 - values).clip(0))))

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
    start: Floats | None = None,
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
    if start is not None:
        x += start
        residual -= times(x)
        scaled = precondition(residual)
        size = inner(residual, scaled)
    direction = scaled.copy()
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

    def __init__(self, design: Design, point: AnyPoint) -> None:
        self.design = design
        self.core = np.flatnonzero(~design.is_level)
        self.levels = np.flatnonzero(design.is_level)
        self.nestings = find_nestings(design, point)

    def spread(self, levels: Floats, core: Floats | float = 0) -> Floats:
        """Put values in the order of all columns."""
        out = np.zeros((self.design.width, *levels.shape[1:]))
        out[self.levels] = levels
        out[self.core] = core
        return out


class System:
    """A at one point. `near` is H_cc at a point nearby, which is enough to precondition."""

    def __init__(
        self, split: CoreAndLevels, point: AnyPoint, penalty: Any, near: Floats | None = None
    ):
        self.split = split
        self.penalty = penalty
        self._near = near
        self.information = Information(point)
        self._level_information = Information(point, split.design.is_level)
        self.ridge = penalty.diagonal()[split.levels]
        self.level_diagonal = self._level_information.diagonal() + self.ridge
        self._precondition = Preconditioner(
            split, self.level_diagonal, self.ridge, self.level_times
        )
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

    def level_solve(self, right: Floats, tolerance: float, start: Floats | None = None) -> Floats:
        """Return A_ll^-1 times a matrix."""
        out = np.zeros(right.shape)
        used = np.flatnonzero(right.any(axis=0))
        for at in (used[x] for x in chunks(len(used), BATCH)):
            near = None if start is None else start.take(at, axis=1)
            out[:, at] = conjugate_gradients(
                self.level_times, self._precondition, right.take(at, axis=1), tolerance, near
            )
        return out


class Inverse:
    """A^-1 = `factor` @ `factor`' + A_ll^-1.

    `root` whitens A_cc, which keeps an ill-conditioned basis from enlarging the error of W. If A_cc
    is singular, it may have fewer columns. `solved` has A_ll^-1 times each of `also`, and then W:
    these solves share their passes through the rows. They start from those of an inverse `near`.
    """

    def __init__(
        self,
        system: System,
        tolerance: float,
        root: Floats | None = None,
        also: Sequence[Floats] = (),
        near: "Inverse | None" = None,
    ) -> None:
        self.system = system
        split = system.split
        root = system.core_root(system.core_information) if root is None else root
        coupling = system.core_columns[split.levels] @ root
        cuts = np.cumsum([x.shape[1] for x in also], dtype=int)
        start = None if near is None else np.hstack(near.solved)
        together = system.level_solve(np.hstack([*also, coupling]), tolerance, start)
        self.solved: list[Floats] = np.split(together, cuts, axis=1)
        solved = self.solved[-1]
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
