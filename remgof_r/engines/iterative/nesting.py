"""The preconditioner of the levels, which allows for groupings that are nested.

In re(sender) + re(sender, every=30), a sender's column is the sum of the columns of its periods.
If the sender's effect rises and those of its periods fall as much, only the penalty changes. With a
diagonal preconditioner, each such direction makes conjugate gradients slow.

So a coarse level c is replaced by the direction v = e_c - sum of w_f e_f over its fine levels f.
Here w_f = d_f / (d_f + S_ff) for the information d_f and the penalty S. If the information of the
fine levels is diagonal, v is conjugate to every e_f, and v' A v = S_cc + sum of w_f S_ff.
"""

from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse as sp

from remgof_r.arrays import Floats, Ints

_FINER = 1.5  # a fine grouping has at least so many times the levels of the coarse one
_UNEXPLAINED = 0.01  # the share of the coarse columns' squares that the fine ones may miss


class Nesting(NamedTuple):
    """The columns of two groupings. The level fine[i] belongs to the level coarse[parent[i]]."""

    coarse: Ints
    fine: Ints
    parent: Ints


def find_nestings(rows: Any, widths: list[int]) -> list[Nesting]:
    """Find the groupings whose columns in `rows` are sums of the columns of another one."""
    found = []
    blocks = np.split(np.arange(sum(widths)), np.cumsum(widths)[:-1])
    for coarse, fine in permutations(blocks, 2):
        if len(fine) < _FINER * len(coarse):
            continue
        whole = rows[:, coarse]
        pieces = rows[:, fine]
        shared = sp.csr_array(pieces.T @ whole)
        known = np.flatnonzero(shared.max(axis=1).toarray() > 0)
        parent = np.ravel(shared.argmax(axis=1))[known]
        sums = sp.csr_array((np.ones(len(known)), (known, parent)), shared.shape)
        if np.sum((pieces @ sums - whole).data ** 2) < _UNEXPLAINED * np.sum(whole.data**2):
            found.append(Nesting(coarse, fine[known], parent))
    return found


class Preconditioner:
    """An approximate inverse of the levels' A. `diagonal` is that of A, and `ridge` that of S."""

    def __init__(self, nestings: list[Nesting], diagonal: Floats, ridge: Floats) -> None:
        count = len(diagonal)
        uses = np.zeros(len(diagonal))
        for nesting in nestings:
            uses[nesting.coarse] += 1
        self._scale = (uses == 0) / diagonal
        roots = []
        for coarse, fine, parent in nestings:
            weight = 1 - ridge[fine] / diagonal[fine]
            own = np.arange(len(coarse))
            curvature = ridge[coarse] + np.bincount(parent, weight * ridge[fine], len(coarse))
            # A level that is coarse in several nestings takes their average.
            size = 1 / np.sqrt(curvature * uses[coarse])
            places = np.concatenate([coarse, fine]), np.concatenate([own, parent])
            values = np.concatenate([size, -weight * size[parent]])
            roots.append(sp.csr_array((values, places), (count, len(coarse))))
        root = sp.hstack(roots, format="csr") if roots else None
        self._roots = None if root is None else (root, root.T)

    def __call__(self, values: Floats) -> Floats:
        out: Floats = (values.T * self._scale).T
        if self._roots is not None:
            out += self._roots[0] @ (self._roots[1] @ values)
        return out
