"""The sums over each cluster's rows. `jackknife.py` has the notation."""

from __future__ import annotations

import numpy as np

from remgof_r.arrays import Floats, Ints
from remgof_r.compiled import matrix_helper, matrix_kernel

_WHOLE_SET = 1 - 1e-10  # a cluster with this share of a set's probability has no rest to compare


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
