"""The sums over each cluster's rows. `jackknife.py` has the notation."""

import numpy as np

from remgof_r.arrays import Floats, Ints
from remgof_r.compiled import matrix_helper, matrix_kernel

_WHOLE_SET = 1 - 1e-10  # a cluster with this share of a set's probability has no rest to compare


@matrix_kernel
def cluster_sums(
    rows: tuple[Floats, Floats, Floats],
    set_start: Ints,
    ends_unit: Ints,
    is_choice: bool,
    entries: tuple[Ints, Ints],
    slot: Ints,
    n_own: int,
    out: tuple[Floats, Floats, Floats],
) -> None:
    """Add to each cluster's J, and to the lower triangles of the D and the Q of its `slot`.

    `rows` has z, the residual and the weight of each row. Row i is in the clusters
    entries[1][entries[0][i]:entries[0][i + 1]]. `ends_unit` marks the last set of each unit.
    Slots from `n_own` on are shared by several clusters, and have no D.
    """
    z, residual, weight = rows
    entry_start, cluster = entries
    scores, information, squares = out
    n_clusters, width = scores.shape
    of_unit = np.zeros((n_clusters, width))
    pull = np.zeros((n_clusters, width))
    share = np.zeros(n_clusters)
    has_case = np.zeros(n_clusters)
    last_set = np.full(n_clusters, -1)
    is_in_unit = np.zeros(n_clusters, np.bool_)
    in_set = np.empty(n_clusters, np.int64)
    in_unit = np.empty(n_clusters, np.int64)
    n_in_unit = 0
    for k in range(len(set_start) - 1):
        n_in_set = 0
        for i in range(set_start[k], set_start[k + 1]):
            for a in cluster[entry_start[i] : entry_start[i + 1]]:
                if last_set[a] != k:
                    last_set[a] = k
                    in_set[n_in_set] = a
                    n_in_set += 1
                    share[a] = 0
                    has_case[a] = i == set_start[k]
                share[a] += weight[i]
                for j in range(width):
                    of_unit[a, j] += residual[i] * z[i, j]
                    pull[a, j] += weight[i] * z[i, j]
                if slot[a] < n_own:
                    _add_square(information, slot[a], weight[i], z, i)
        for a in in_set[:n_in_set]:
            if is_choice and share[a] < _WHOLE_SET:
                rest = 1 - share[a]
                for j in range(width):
                    of_unit[a, j] += (has_case[a] - share[a]) / rest * pull[a, j]
                if slot[a] < n_own:
                    _add_square(information, slot[a], 1 / rest, pull, a)
            for j in range(width):
                pull[a, j] = 0
            if not is_in_unit[a]:
                is_in_unit[a] = True
                in_unit[n_in_unit] = a
                n_in_unit += 1
        if ends_unit[k]:
            for a in in_unit[:n_in_unit]:
                _add_square(squares, slot[a], 1.0, of_unit, a)
                for j in range(width):
                    scores[a, j] += of_unit[a, j]
                    of_unit[a, j] = 0
                is_in_unit[a] = False
            n_in_unit = 0


@matrix_helper
def _add_square(sums: Floats, slot: int, factor: float, vectors: Floats, row: int) -> None:
    for j in range(vectors.shape[1]):
        scaled = factor * vectors[row, j]
        for other in range(j + 1):
            sums[slot, j, other] += scaled * vectors[row, other]
