"""The variance that dependence within actors and pairs adds, from leaving out one at a time.

Take axes along which the model's covariance is I. Let z be a row's columns along them, minus their
mean in its set, p the row's probability, and m its martingale residual. In one set, a cluster a
has the share s = sum of p and the pull w = sum of p z over its rows, controls included. Removing
these rows lowers the set's score and its expected information by

    J = sum of m z + ([the case is in a] - s) w / (1 - s),    D = sum of p z z' + w w' / (1 - s).

In a model of rates there are no sets, and the terms with w are absent. With J and D summed over all
sets, one Newton step moves the estimates by d = (I - D)^-1 J (Mancl and DeRouen 2001).

The sandwich by instant already counts the products within one instant. These are Q, the sum of the
squares of each instant's J. Under the model, Q is about D, and d has the variance D (I - D)^-1. So
the cluster adds only

    d d' - Q - D D (I - D)^-1,

which has the expectation 0 if the model is right. Events that share two actors are in the clusters
of both (Aronow, Samii and Assenova 2015). So the sum over the pairs is found in the same way, and
counted once. What the actors have beyond their pairs is added to it.

The penalty on a level of a random effect counts as one more row. It belongs to a cluster that has
all rows of that level, since the level leaves with them.

References
----------
Mancl, L. A. and DeRouen, T. A. (2001). A covariance estimator for GEE with improved small-sample
properties. Biometrics 57, 126-134.

Aronow, P. M., Samii, C. and Assenova, V. A. (2015). Cluster-robust variance estimation for dyadic
data. Political Analysis 23, 564-577.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse as sp
from scipy.linalg import cholesky, solve_triangular

from remgof_r.arrays import Bools, Floats, chunks
from remgof_r.design.design import Design
from remgof_r.design.formula import LINEAR, RANDOM
from remgof_r.engines.solution import Solution
from remgof_r.likelihood.chunks import AnyPoint
from remgof_r.table.table import CaseControl
from remgof_r.uncertainty.clusters import Clusters
from remgof_r.uncertainty.sums import Grouping, Sums, add_penalty, summed

_BLOCK = 24  # axes in one pass. Between two blocks, D and Q are taken as 0
_FEW_LEVELS = 64  # a random effect with no more has axes of its own, unless clusters own its levels
_WITH_LEVERAGE = (2_000, 200)  # actors and pairs with the most events. The others' D counts as 0
_COUNTED = 1_000_000  # events, by which those clusters are chosen
_LEAST_LEFT = 0.1  # of the information. With less, a Newton step would mostly enlarge noise
_LARGEST = 500  # clusters, from which the degrees of freedom are found


@dataclass(frozen=True, eq=False)
class Jackknife:
    """The added covariances, along the `axes`. A contrast c has the loadings c' `axes`."""

    axes: Floats  # one row for each coefficient
    has_axes: Bools  # of each term
    of_actors: Floats
    of_pairs: Floats
    repeated: Floats  # what `of_actors` holds of the pairs: for dyads, twice `of_pairs`
    moves: Floats  # d of the actors with the largest ones
    all_moves: Floats  # the sum of d d' over all actors
    n_actors: int

    @classmethod
    def of(
        cls,
        design: Design,
        solution: Solution,
        point: AnyPoint,
        table: CaseControl,
        clusters: Sequence[Clusters],
        ends_unit: Bools,
    ) -> Jackknife:
        """`clusters` has nothing, the actors or other groups, or the actors and their pairs."""
        owners = [_owners(design, table, x) for x in clusters]
        has_axes = _terms_with_axes(design, owners[:1])
        axes = _axes(design, solution, has_axes)
        width = axes.shape[1]
        groupings = [_grouping(x, table, _WITH_LEVERAGE[i]) for i, x in enumerate(clusters)]
        ridge = design.sparse_penalty(solution.smoothing).diagonal() * design.is_level
        moves = np.zeros((len(clusters[0].sizes) if clusters else 0, width))
        null, of_pairs, repeated = np.zeros((3, width, width))
        for block in chunks(width if clusters else 0, _BLOCK):
            sums = summed(point, table.outcome, ends_unit, groupings, axes[:, block])
            for own, grouping, owned in zip(sums, groupings, owners, strict=True):
                add_penalty(own, grouping, owned, axes[:, block], ridge, solution.coef)
            moves[:, block], of_slots = _left_out(sums[0], groupings[0])
            null[block, block] = of_slots.sum(axis=0)
            if len(sums) > 1:
                of_pairs[block, block], repeated[block, block] = _of_pairs(sums[1], groupings[1])
        squares = moves.T @ moves
        order = np.argsort(-np.einsum("ij,ij->i", moves, moves), kind="stable")
        largest = moves[order[:_LARGEST]]
        return cls(axes, has_axes, squares - null, of_pairs, repeated, largest, squares, len(moves))

    def added(self, loadings: Floats, together: bool) -> tuple[Floats, Floats]:
        """Return the added variance of each row of `loadings`, or that of all `together`.

        The second result is 1 over its degrees of freedom: for normal d, a third of the sum of d^4
        estimates the sum of the actors' squared variances.
        """
        matrices = self.of_actors, self.of_pairs, self.repeated, self.all_moves
        sums = [np.einsum("ij,ij->i", loadings @ x, loadings) for x in matrices]
        sums.append(np.empty(len(loadings)))
        for rows in chunks(len(loadings)):
            sums[-1][rows] = np.sum((loadings[rows] @ self.moves.T) ** 4, axis=1)
        of_actors, of_pairs, repeated, squares, fourth = (
            x.sum(keepdims=True) if together else x for x in sums
        )
        # The pairs' part and the rest are variances, so an estimate below 0 counts as 0.
        variance = np.maximum(of_actors - repeated + of_pairs, of_pairs.clip(0))
        return variance, fourth / np.maximum(3 * squares**2, 1e-300)


def _grouping(clusters: Clusters, table: CaseControl, most: int) -> Grouping:
    """Give their own slot to the clusters with the most events."""
    cases = table.outcome.cases
    some = cases[:: len(cases) // _COUNTED + 1]
    counts = np.bincount(clusters.of_rows(some).actor, minlength=len(clusters.sizes))
    own = np.argsort(-counts, kind="stable")[:most]
    sizes, slot = np.unique(clusters.sizes, return_inverse=True)
    slot += len(own)
    slot[own] = np.arange(len(own))
    return Grouping(clusters, slot, own, np.append(clusters.sizes[own], sizes))


def _left_out(sums: Sums, grouping: Grouping) -> tuple[Floats, Floats]:
    """Return d of each cluster, and Q + D D (I - D)^-1 of each slot."""
    own = slice(len(grouping.own))
    values, vectors = np.linalg.eigh(sums.information[own])
    left = (1 - values).clip(0, 1)
    inverse = 1 / np.maximum(left, _LEAST_LEFT)

    def with_values(values: Floats) -> Floats:
        return np.asarray(vectors * values[:, None, :] @ vectors.transpose(0, 2, 1))

    moves = sums.scores.copy()
    moves[grouping.own] = np.einsum("aij,aj->ai", with_values(inverse), moves[grouping.own])
    null = sums.squares.copy()
    null[own] += with_values((1 - left) * (left * inverse**2 - 1))  # D D (I - D)^-1
    return moves, null


def _of_pairs(sums: Sums, grouping: Grouping) -> tuple[Floats, Floats]:
    """Return what the pairs add, and the same with each counted once for each of its actors."""
    moves, null = _left_out(sums, grouping)
    once = moves.T @ moves - null.sum(axis=0)
    repeated = moves.T @ (grouping.clusters.sizes[:, None] * moves)
    return once, repeated - np.tensordot(grouping.slot_sizes, null, 1)


def _owners(design: Design, table: CaseControl, clusters: Clusters) -> Any:
    """A sparse matrix with a row for each coefficient, and a 1 where a cluster owns a level."""
    blocks = [
        clusters.owners(part, table)
        if part.term.kind == RANDOM
        else sp.csr_array((part.width, len(clusters.sizes)))
        for part in design.parts
    ]
    return sp.csr_array(sp.vstack(blocks))


def _terms_with_axes(design: Design, owners: Sequence[Any]) -> Bools:
    """Leaving out an actor says nothing about the error of that actor's own level."""
    return np.array(
        [
            part.term.kind != RANDOM
            or (part.width <= _FEW_LEVELS and all(2 * x[at].nnz < part.width for x in owners))
            for part, at in design.blocks()
        ]
    )


def _axes(design: Design, solution: Solution, has_axes: Bools) -> Floats:
    """Return V[:, c] L^-T, where L L' is V[c, c]. Linear terms come first, into the first block."""
    blocks = [x for x, chosen in zip(design.blocks(), has_axes, strict=True) if chosen]
    blocks.sort(key=lambda x: (x[0].term.kind != LINEAR, x[0].width))
    columns = np.array([j for _, at in blocks for j in range(at.start, at.stop)], np.int64)
    unit = np.equal.outer(np.arange(design.width), columns).astype(float)
    if not len(columns):
        return unit
    with_columns = solution.inference.covariance.times(unit)
    own = with_columns[columns]
    # A smooth that the penalty has made straight has nearly singular covariances.
    slack = np.repeat(
        [1e-11 if x.ranks else 1e-15 for x, _ in blocks], [x.width for x, _ in blocks]
    )
    factor = cholesky(own + np.diag(slack * own.diagonal()), lower=True)
    return np.asarray(solve_triangular(factor, with_columns.T, lower=True).T)
