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

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, compress, pairwise, starmap
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse as sp
from scipy.linalg import cholesky, solve_triangular

from remgof_r.arrays import Bools, Floats, Ints, chunks
from remgof_r.compiled import kernel_input, matrix_helper, matrix_kernel
from remgof_r.design.design import Design, Part
from remgof_r.design.formula import LINEAR, RANDOM
from remgof_r.design.inputs import Inputs, read_inputs
from remgof_r.engines.solution import Solution
from remgof_r.events.actor_sets import ActorSets
from remgof_r.likelihood.chunks import AnyPoint
from remgof_r.likelihood.likelihood import Point, total
from remgof_r.table.contrasts import Pairs
from remgof_r.table.outcomes import Outcome
from remgof_r.table.table import CaseControl
from remgof_r.uncertainty.clusters import Clusters

_WHOLE_SET = 1 - 1e-10  # a cluster with this share of a set's probability has no rest to compare
_ROWS = 131_072  # at a time, so that z needs little memory
_BLOCK = 24  # axes in one pass. Between two blocks, D and Q are taken as 0
_FEW_LEVELS = 64  # a random effect with no more has axes of its own, unless clusters own its levels
_BUSY = (2_000, 200)  # actors and pairs with the most events. The others' D counts as 0
_LEAST_LEFT = 0.1  # of the information. With less, a Newton step would mostly enlarge noise
_LARGEST = 500  # clusters, from which the degrees of freedom are found


class Jackknife:
    """The added covariances, along the `axes`. A contrast c has the loadings c' `axes`.

    `groupings` has nothing, the actors or other groups, or the actors and their pairs. `units` has
    the edges of the runs of sets that the sandwich takes as one.
    """

    def __init__(
        self,
        design: Design,
        solution: Solution,
        point: AnyPoint,
        table: CaseControl,
        groupings: Sequence[Clusters],
        units: Ints,
    ) -> None:
        groupings = [clusters.busiest_first(table.outcome.cases) for clusters in groupings]
        owners = _owners(design, point, table, groupings)
        # Leaving out an actor says nothing about the error of that actor's own level.
        self.has_axes = [
            part.term.kind != RANDOM
            or (part.width <= _FEW_LEVELS and all(2 * x[at].nnz < part.width for x in owners[:1]))
            for part, at in design.blocks()
        ]
        self.axes = _axes(design, solution, self.has_axes)  # one row for each coefficient
        self.name = groupings[0].name if groupings else ""
        self.n_actors = len(groupings[0].sizes) if groupings else 0
        width = self.axes.shape[1]
        ridge = design.sparse_penalty(solution.smoothing).diagonal() * design.is_level
        moves = np.zeros((self.n_actors, width))
        null = np.zeros((width, width))  # what is subtracted from the actors' sum of d d'
        self._of_pairs = np.zeros((width, width))
        for block in chunks(width if groupings else 0, _BLOCK):
            axes = self.axes[:, block]
            sums = [_Sums(*x, axes) for x in zip(groupings, _BUSY, strict=False)]
            _add_rows(sums, point, table.outcome, units, axes)
            for of_grouping, owned in zip(sums, owners, strict=True):
                of_grouping.add_penalty(owned, ridge, solution.coef)
            moves[:, block], null_by_size = sums[0].left_out()
            null[block, block] = null_by_size.sum(axis=0)
            if len(sums) > 1:
                pair_moves, null_by_size = sums[1].left_out()
                self._of_pairs[block, block] = pair_moves.T @ pair_moves - null_by_size.sum(axis=0)
                # A pair is within each of its actors, and should count only once.
                null[block, block] += pair_moves.T * (groupings[1].sizes - 1) @ pair_moves
                null[block, block] -= np.tensordot(
                    np.arange(len(null_by_size)) - 1, null_by_size, 1
                )
        self.squared_moves = moves.T @ moves
        self._of_all = self.squared_moves - null
        order = np.argsort(-np.einsum("ij,ij->i", moves, moves), kind="stable")
        self._largest_moves = moves[order[:_LARGEST]]

    def added(self, loadings: Floats, together: bool) -> tuple[Floats, Floats]:
        """Return the added variance of each row of `loadings`, or that of all `together`.

        The second result is 1 over its degrees of freedom: for normal d, a third of the sum of d^4
        estimates the sum of the actors' squared variances.
        """
        matrices = self._of_all, self._of_pairs, self.squared_moves
        sums = np.array([*(row_forms(loadings, x) for x in matrices), np.zeros(len(loadings))])
        for rows in chunks(len(loadings)):
            moves = loadings[rows] @ self._largest_moves.T
            sums[-1, rows] = np.sum(moves**2 * moves**2, axis=1)  # far faster than a fourth power
        of_all, of_pairs, squares, fourth = sums.sum(axis=1, keepdims=True) if together else sums
        # The pairs' part and the rest are variances, so an estimate below 0 counts as 0.
        return np.maximum(of_all, of_pairs.clip(0)), fourth / np.maximum(3 * squares**2, 1e-300)


def row_forms(rows: Floats, middle: Floats) -> Floats:
    """Return x' middle x for each row x."""
    return np.asarray(np.einsum("ij,ij->i", rows @ middle, rows))


def _owners(
    design: Design, point: AnyPoint, table: CaseControl, groupings: Sequence[Clusters]
) -> list[Any]:
    """Return sparse matrices with a 1 where a cluster holds all rows of a random effect's level."""
    pairs = table.outcome.pairs
    random = [part for part in design.parts if part.term.kind == RANDOM]
    if not (random and groupings):
        return [sp.csr_array((design.width, len(x.sizes))) for x in groupings]
    inputs = [read_inputs(part.term, table.scope) for part in random]

    def task_for(sets: slice) -> Callable[[Point], Any]:
        rows = pairs.part(sets)[1]
        clusters = [x.take(rows) for x in groupings]
        return partial(_shared_rows, random, [x[rows] for x in inputs], clusters)

    n_rows, *counts = total(point.each(task_for))
    to_columns = sp.eye_array(design.width, format="csr")[:, design.is_level]
    for shared in counts:
        shared.data = (shared.data == n_rows.repeat(np.diff(shared.indptr))).astype(float)
        shared.eliminate_zeros()
    return [to_columns @ shared for shared in counts]


def _shared_rows(
    parts: list[Part], inputs: list[Inputs], groupings: list[Clusters], _: Point
) -> list[Any]:
    """Count the rows of each level, and for each grouping those that it has in each cluster."""
    levels = sp.hstack(list(map(Part.matrix, parts, inputs)), format="csr").astype(bool)
    levels = sp.csr_array(levels.T, dtype=float)
    counts = [levels.sum(axis=1)]
    for clusters in groupings:
        sets = clusters.of_rows()
        entries = np.ones(len(sets.actor)), sets.actor, sets.start
        counts.append(levels @ sp.csr_array(entries, (len(sets), len(clusters.sizes))))
    return counts


def _axes(design: Design, solution: Solution, has_axes: Sequence[bool]) -> Floats:
    """Return V[:, c] L^-T, where L L' is V[c, c]. Linear terms come first, into the first block."""
    blocks = list(compress(design.blocks(), has_axes))
    blocks.sort(key=lambda x: (x[0].term.kind != LINEAR, x[0].width))
    columns = np.array([j for _, at in blocks for j in range(at.start, at.stop)], np.int64)
    unit = np.equal.outer(np.arange(design.width), columns).astype(float)
    if not len(columns):
        return unit
    with_columns = solution.inference.covariance.times(unit)
    among = with_columns[columns]
    # A smooth that the penalty has made straight has nearly singular covariances.
    slack = np.repeat(
        [1e-11 if x.ranks else 1e-15 for x, _ in blocks], [x.width for x, _ in blocks]
    )
    factor = cholesky(among + np.diag(slack * among.diagonal()), lower=True)
    return np.asarray(solve_triangular(factor, with_columns.T, lower=True).T)


def _sums_by_cluster(
    sets: ActorSets,
    sizes: Ints,
    n_busy: int,
    columns: Iterable[Floats],
    start: Ints,
    ends_unit: Bools,
    is_centred: bool,
) -> tuple[Ints, Floats, Floats, Floats]:
    """Return the clusters that occur in some rows, and their `cluster_sums`.

    `sets` has the clusters of each row, and `columns` has z, the residuals and the weights.
    """
    codes, clusters = pd.factorize(sets.actor, sort=True)
    sizes = kernel_input(sizes[clusters], np.int64)
    z, residual, weight = map(kernel_input, columns)
    entry_start, cluster = ActorSets(sets.start, codes).arrays
    return clusters, *cluster_sums(
        z,
        residual,
        weight,
        kernel_input(start, np.int64),
        kernel_input(ends_unit, np.int64),
        is_centred,
        entry_start,
        cluster,
        sizes,
        int(sizes.max(initial=0)),
        int(np.searchsorted(clusters, n_busy)),
    )


class _Sums:
    """J of each cluster, D of the first `n_busy`, and Q by the clusters' size, along some axes."""

    def __init__(self, clusters: Clusters, n_busy: int, axes: Floats) -> None:
        self.clusters = clusters
        self.n_busy = n_busy
        self._axes = axes
        self._busy_sizes = clusters.sizes[:n_busy]
        width = axes.shape[1]
        self._scores = np.zeros((len(clusters.sizes), width))
        self._information = np.zeros((len(self._busy_sizes), width, width))
        self._squares = np.zeros((clusters.sizes.max() + 1, width, width))

    def add(self, clusters: Ints, scores: Floats, information: Floats, squares: Floats) -> None:
        """Add a result of `_sums_by_cluster`."""
        self._scores[clusters] += scores
        self._information[clusters[: len(information)]] += information
        self._squares[: len(squares)] += squares

    def add_penalty(self, owners: Any, ridge: Floats, coef: Floats) -> None:
        """Add a row for each level that has an owner. Its square counts with its expected size."""
        sets = ActorSets(owners.indptr, owners.indices)
        columns = self._axes, np.sqrt(ridge), ridge
        each_alone = np.arange(len(coef) + 1), np.ones(len(coef), bool)
        clusters, _, information, squares = _sums_by_cluster(
            sets, self.clusters.sizes, self.n_busy, columns, *each_alone, False
        )
        scores = owners.T @ (-(ridge * coef)[:, None] * self._axes)
        self.add(clusters, scores[clusters], information, squares)

    def left_out(self) -> tuple[Floats, Floats]:
        """Return d of each cluster, and the sum of Q + D D (I - D)^-1 for each size of cluster."""
        values, vectors = np.linalg.eigh(self._information)  # which reads the lower triangles
        left = (1 - values).clip(0, 1)
        inverse = 1 / np.maximum(left, _LEAST_LEFT)

        def with_values(values: Floats) -> Floats:
            return np.asarray(vectors * values[:, None, :] @ vectors.swapaxes(1, 2))

        busy = slice(len(values))
        moves = self._scores.copy()
        moves[busy] = np.einsum("aij,aj->ai", with_values(inverse), moves[busy])
        null = self._squares + np.tril(self._squares, -1).swapaxes(1, 2)
        np.add.at(null, self._busy_sizes, with_values((1 - left) * (left * inverse**2 - 1)))
        return moves, null


def _add_rows(sums: list[_Sums], point: AnyPoint, sets: Outcome, units: Ints, axes: Floats) -> None:
    """Pass over the rows once, for all groupings."""
    pairs = sets.pairs
    ends_unit = np.zeros(len(sets), bool)
    ends_unit[units[1:] - 1] = True

    def task_for(part: slice) -> Callable[[Point], Any]:
        piece, rows = pairs.part(part)
        groupings = [(x.clusters.take(rows), x.n_busy) for x in sums]
        return partial(_sums_of_chunk, piece, ends_unit[part], groupings, axes)

    for result in chain.from_iterable(point.each(task_for)):
        for of_grouping, of_rows in zip(sums, result, strict=True):
            of_grouping.add(*of_rows)


def _sums_of_chunk(
    pairs: Pairs,
    ends_unit: Bools,
    groupings: list[tuple[Clusters, int]],
    axes: Floats,
    point: Point,
) -> Iterator[Any]:
    """Yield the sums of each grouping, for some units at a time."""
    units = np.flatnonzero(np.append(True, ends_unit))
    cuts = units[np.searchsorted(pairs.start[units], np.arange(0, pairs.start[-1], _ROWS))]
    for part in starmap(slice, pairwise(np.union1d(cuts, len(ends_unit)))):
        piece, rows = pairs.part(part)
        of_part = point.sets(part)
        columns = piece.by_row(of_part, of_part.likelihood.differences.dot(axes))
        layout = columns, piece.start, ends_unit[part], piece.is_centred
        yield [_sums_by_cluster(x.take(rows).of_rows(), x.sizes, n, *layout) for x, n in groupings]


@matrix_kernel
def cluster_sums(
    z: Floats,
    residual: Floats,
    weight: Floats,
    set_start: Ints,
    ends_unit: Ints,
    is_centred: bool,
    entry_start: Ints,
    cluster: Ints,
    sizes: Ints,
    largest: int,
    n_busy: int,
) -> tuple[Floats, Floats, Floats]:
    """Return J of each cluster, D of the first `n_busy`, and the sum of Q for each size of cluster.

    Row i is in the clusters cluster[entry_start[i]:entry_start[i + 1]]. `ends_unit` marks the last
    set of each unit, such as an instant. No size is above `largest`. D and Q have only their lower
    triangles.
    """
    n_clusters = len(sizes)
    width = z.shape[1]
    scores = np.zeros((n_clusters, width))
    information = np.zeros((n_busy, width, width))
    squares = np.zeros((largest + 1, width, width))
    # The sums of the current set and unit, with lists of the clusters that occur in them.
    pull = np.zeros((n_clusters, width))
    share = np.zeros(n_clusters)
    has_case = np.zeros(n_clusters)
    last_set = np.full(n_clusters, -1)
    in_set = np.empty(n_clusters, np.int64)
    of_unit = np.zeros((n_clusters, width))
    in_unit = np.empty(n_clusters, np.int64)
    n_in_unit = 0
    unit_start = 0
    for k in range(len(set_start) - 1):
        n_in_set = 0
        for i in range(set_start[k], set_start[k + 1]):
            for a in cluster[entry_start[i] : entry_start[i + 1]]:
                if last_set[a] < unit_start:
                    in_unit[n_in_unit] = a
                    n_in_unit += 1
                if last_set[a] < k:
                    last_set[a] = k
                    in_set[n_in_set] = a
                    n_in_set += 1
                    share[a] = 0
                    has_case[a] = i == set_start[k]
                share[a] += weight[i]
                for j in range(width):
                    of_unit[a, j] += residual[i] * z[i, j]
                    pull[a, j] += weight[i] * z[i, j]
                if a < n_busy:
                    _add_square(information, a, weight[i], z, i)
        for a in in_set[:n_in_set]:
            if is_centred and share[a] < _WHOLE_SET:
                rest = 1 - share[a]
                for j in range(width):
                    of_unit[a, j] += (has_case[a] - share[a]) / rest * pull[a, j]
                if a < n_busy:
                    _add_square(information, a, 1 / rest, pull, a)
            for j in range(width):
                pull[a, j] = 0
        if ends_unit[k]:
            for a in in_unit[:n_in_unit]:
                _add_square(squares, sizes[a], 1.0, of_unit, a)
                for j in range(width):
                    scores[a, j] += of_unit[a, j]
                    of_unit[a, j] = 0
            n_in_unit = 0
            unit_start = k + 1
    return scores, information, squares


@matrix_helper
def _add_square(sums: Floats, slot: int, factor: float, vectors: Floats, row: int) -> None:
    for j in range(vectors.shape[1]):
        scaled = factor * vectors[row, j]
        for other in range(j + 1):
            sums[slot, j, other] += scaled * vectors[row, other]
