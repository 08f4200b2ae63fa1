"""Processes over time from the residuals of `refitted.py`.

Replicates start from fitted residuals, which are smaller than the true ones. So each process of a
replicate is scaled until its steps have the same sum of squares as the observed steps.
"""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats, Ints
from remgof_r.compiled import kernel_input
from remgof_r.design.matrix import MixedMatrix
from remgof_r.diagnostics.process import Process, effective_count, level_table
from remgof_r.diagnostics.resampling.draws import Draws
from remgof_r.diagnostics.resampling.kernels import level_walks
from remgof_r.diagnostics.resampling.multiplier import PERIODS, SCALED_BY, even_cuts
from remgof_r.diagnostics.resampling.refitted import Refitted
from remgof_r.diagnostics.resampling.resampled import Target, no_residuals, period_ends
from remgof_r.diagnostics.scores import Scores, Whitener
from remgof_r.likelihood.likelihood import Point


class ManyLevels:
    """`OverTime` for a model or a grouping with many levels."""

    def __init__(
        self, scores: Scores, point: Point, targets: Sequence[Target], draws: Draws
    ) -> None:
        refitted = Refitted(scores, draws)
        cuts = even_cuts(len(refitted.start) - 1, PERIODS)
        walks: list[ColumnWalk | LevelWalk] = []
        for target in targets:
            columns = point.likelihood.differences.columns(target.columns)
            if target.levels is None:
                walks.append(ColumnWalk(refitted, columns, cuts))
            else:
                walks.append(LevelWalk(refitted, columns, cuts, target.in_model))
            if not walks[-1].dimension:
                raise no_residuals(target)
        paths, peaks, ends = refitted.follow(walks)
        self.peaks = np.column_stack([[np.abs(walk.observed).max() for walk in walks], peaks])
        self.ends = np.column_stack([[walk.observed[-1] for walk in walks], ends])
        self.processes = [
            Process(
                target.label,
                target.kind,
                walk.dimension,
                *period_ends(cuts, scores.ordering),
                walk.observed,
                walk.effective_instants,
                replicates=peak,
                null_paths=path,
                levels=walk.table(target.levels) if isinstance(walk, LevelWalk) else None,
                is_whitened=target.levels is None,
            )
            for target, walk, path, peak in zip(targets, walks, paths, peaks, strict=True)
        ]


def size_ratio(refitted: Refitted, columns: MixedMatrix, metric: Floats) -> tuple[float, float]:
    """Return the factor that scales replicates, and the observed `effective_count`."""
    each = np.column_stack([refitted.observed, refitted.first[:, :SCALED_BY]]).T
    observed, *others = (columns.combine(x, refitted.start).quadratic(metric) for x in each)
    ratio = observed.sum() / np.mean([x.sum() for x in others])
    return float(np.sqrt(ratio)), effective_count(observed)


class ColumnWalk:
    """The whitened process of a few columns."""

    def __init__(self, refitted: Refitted, columns: MixedMatrix, cuts: Ints) -> None:
        scores = columns.combine(refitted.observed[:, 0], refitted.start)
        self._whitener = Whitener.of(scores.cross(np.ones(len(scores))))
        self.dimension = self._whitener.rank
        root = self._whitener.root
        if self.dimension:
            rows = [slice(*ends) for ends in pairwise(refitted.start[cuts])]
            self._periods = [(at, columns.rows(at)) for at in rows]
            self._scale, self.effective_instants = size_ratio(refitted, columns, root @ root.T)
            self.observed = self._path(refitted.observed, 1)[:, 0]

    def __call__(self, residuals: Floats) -> Floats:
        return self._path(residuals, self._scale)

    def _path(self, residuals: Floats, scale: float) -> Floats:
        steps = [part.transposed_dot(residuals[at]) for at, part in self._periods]
        return np.array([self._whitener.measure(x) for x in scale * np.cumsum(steps, axis=0)])


class LevelWalk:
    """The sum over the levels j of C_j(u)^2 / (d_j + 1), where d_j is the level's information.

    C_j(u) cumulates the level's residuals. For levels that are `in_model`, each residual first
    loses its share of the level's total, in proportion to the instant's information. Then C_j does
    not depend on the level's own estimate.

    With n levels, the sum varies by only about 1 / sqrt(n) of its mean, so a small error in the
    size of the replicates would decide the test. But the mean comes from the squares of single
    residuals. A replicate therefore keeps the observed squares, and has only its own products of
    different instants.
    """

    def __init__(
        self, refitted: Refitted, columns: MixedMatrix, cuts: Ints, in_model: bool
    ) -> None:
        point = refitted.point
        count = len(refitted.start) - 1
        by_level = MixedMatrix(np.empty((0, 0)), columns.sparse.T.tocsr(), np.empty(0, bool))
        instant = np.repeat(np.arange(count), np.diff(refitted.start))
        period = np.searchsorted(cuts, np.arange(count), side="right") - 1
        rows = by_level.sparse.indices
        self._walks = partial(
            level_walks,
            by_level.csr,
            kernel_input(point.likelihood.set_of[rows], np.int64),
            kernel_input(instant[rows], np.int64),
            kernel_input(period[instant][rows], np.int64),
            kernel_input(point.controls[rows]),
            len(cuts) - 1,
            in_model,
        )
        self._residuals = kernel_input(refitted.observed)
        norms, self._squares, self._total, levels = self._walks(self._residuals, 0)
        self.observed = norms[:, 0]
        self.dimension = int(np.count_nonzero(levels[2]))
        scores = columns.combine(refitted.observed[:, 0], refitted.start).sparse
        self.effective_instants = (
            effective_count(scores.power(2) @ levels[2]) if self.dimension else 0
        )

    def __call__(self, residuals: Floats) -> Floats:
        norms, squares, total, _ = self._walks(kernel_input(residuals), 0)
        return np.asarray(np.maximum(self._squares + (norms - squares) * self._total / total, 0))

    def table(self, labels: pd.Index) -> pd.DataFrame:
        """Each level's share of the observed peak."""
        peak = int(self.observed.argmax())
        sums, squares, _ = self._walks(self._residuals, peak)[3]
        return level_table(labels, sums, squares / (squares.sum() or 1))
