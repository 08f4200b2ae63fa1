"""The resampled null without a square matrix over the levels: replicates of refitted residuals.

The correction I^+ of `multiplier.py` does not exist when levels have little or no information. Here
the levels keep their penalty S. With A = I + S, fitted scores are to first order

    g - V A^-1 (G(1) - S b),

where g and V are an instant's score and information, and b holds the levels' true effects, so that
S b has the covariance S. A replicate gives g a random sign, draws S b, and solves with A. Smooths
are not penalised in A, so the residuals do not depend on their bias.

Replicates start from fitted residuals, which are smaller than the true ones. So each process of a
replicate is scaled until its steps have the same sum of squares as the observed steps.

A residual is held as one weight for each control: a column's score is its weighted sum.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain, pairwise, starmap
from typing import Any

import numpy as np
from scipy import sparse as sp

from remgof_r.arrays import Floats, Ints, changed, chunks
from remgof_r.compiled import matrix_kernel
from remgof_r.design.kernels import Csr
from remgof_r.design.matrix import MixedMatrix
from remgof_r.diagnostics.process import Process, effective_count, level_table, monte_carlo
from remgof_r.diagnostics.resampling.draws import (
    PERIODS,
    SCALED_BY,
    SHOWN,
    Draws,
    Multipliers,
    ShapePaths,
    Target,
    check_instants,
    even_cuts,
    period_ends,
)
from remgof_r.diagnostics.scores import Scores, Whitener, with_added
from remgof_r.engines.system import BATCH, Inverse, System
from remgof_r.events.actor_sets import starts_of
from remgof_r.likelihood.chunks import Regressors
from remgof_r.likelihood.information import Products
from remgof_r.progress import counted
from remgof_r.workers import Parts

_CELLS = 32_000_000  # in a batch of replicates
_MOST_THREADS = 8  # each holds a batch
_TOLERANCE = 1e-6
_REPLICATE_TOLERANCE = 2e-2
# The model spans a covariate if at most this share of its variance remains in the replicates,
# which have the error of conjugate gradients.
_NEARLY_SPANNED = 1e-3


# From residuals, one column for each replicate, to a process: one row for each step.
Walk = Callable[[Floats], Floats]


class Refitted:
    """The observed residuals, and their replicates."""

    def __init__(self, scores: Scores, draws: Draws) -> None:
        check_instants(scores)
        factored = scores.factored
        self.point = factored.point.whole()
        self._workers = scores.workers
        self._draws = draws
        self.start = self.point.likelihood.start[scores.ordering.instants]  # each instant's rows
        system = System(factored.split, self.point, sp.diags(factored.level_penalty).tocsr())
        core = system.core_information  # without its penalty, it may be singular
        self._inverse = Inverse(
            system, _TOLERANCE, root=Whitener.of(core).root if len(core) else core
        )
        self._prior = np.sqrt(factored.level_penalty)[:, None]
        gradient = (self.point.gradient * ~factored.design.is_level)[:, None]
        self._information = Products(self.point)
        self.observed = self.point.controls[:, None].copy()
        self._information.subtract_weights(self._inverse.times(gradient, _TOLERANCE), self.observed)
        self._size = int(np.clip(_CELLS // len(self.observed) // 4 * 4, 4, BATCH))
        self.first = self._replicates(0)  # to compare their size with the observed

    def _replicates(self, first: int) -> Floats:
        """Return the residuals of the batch of replicates that begins at `first`."""
        residuals = np.empty((len(self.observed), self._size))
        multipliers = Multipliers(self._draws, slice(first, first + self._size))
        for instants in chunks(len(self.start) - 1):
            start = self.start[instants.start : instants.stop + 1]
            rows = slice(start[0], start[-1])
            signs = np.repeat(multipliers.take(len(start) - 1), np.diff(start), axis=0)
            np.multiply(signs, self.observed[rows], out=residuals[rows])
        rng = np.random.default_rng([self._draws.seed, first])
        gradient = self.point.likelihood.differences.transposed_dot(residuals)
        gradient += self._prior * rng.standard_normal(gradient.shape)
        step = self._inverse.times(gradient, _REPLICATE_TOLERANCE)
        self._information.subtract_weights(step, residuals)
        return residuals

    def follow(self, walks: Sequence[Walk]) -> tuple[Floats, Floats, Floats]:
        """Return a few replicates of each walk, and the peaks and last values of all.

        A walk carries each level through the whole log, so the workers divide the replicates.
        """
        batches = list(chunks(self._draws.count, self._size))
        shared = Parts(self._workers, [lambda: (changed(self, first=None), walks)], _MOST_THREADS)
        later = shared.run(partial(_followed, batch.start) for batch in batches[1:])
        results = chain([np.array([walk(self.first) for walk in walks])], later)
        paths = []
        peaks = []
        ends = []
        for values, batch in zip(counted(results, len(batches), "batches"), batches, strict=True):
            used = values[:, :, : batch.stop - batch.start]  # walks, steps, replicates
            peaks.append(np.abs(used).max(axis=1))
            ends.append(used[:, -1].copy())
            if batch.start < SHOWN:
                paths.append(used)
        return np.dstack(paths)[:, :, :SHOWN], np.hstack(peaks), np.hstack(ends)


def _followed(first: int, shared: tuple[Refitted, Sequence[Walk]]) -> Floats:
    refitted, walks = shared
    residuals = refitted._replicates(first)
    return np.array([walk(residuals) for walk in walks])


class ManyLevels:
    """`OverTime` for a model or a grouping with many levels."""

    def __init__(
        self, scores: Scores, added: Regressors | None, targets: Sequence[Target], draws: Draws
    ) -> None:
        refitted = Refitted(scores, draws)
        point = refitted.point if added is None else with_added(refitted.point, added)
        cuts = even_cuts(scores.ordering.n_instants, PERIODS)
        walks = []
        for target in targets:
            kind = ColumnWalk if target.levels is None else LevelWalk
            columns = point.likelihood.differences.columns(target.columns)
            walks.append(kind(refitted, columns, cuts, target))
        paths, peaks, ends = refitted.follow(walks)
        observed = np.array([walk.observed for walk in walks])
        self.peaks = np.column_stack([np.abs(observed).max(axis=1), peaks])
        self.ends = np.column_stack([observed[:, -1], ends])
        share, time = period_ends(cuts, scores.ordering)
        self.processes = [
            Process(
                target.label,
                target.kind,
                walk.dimension,
                share,
                time,
                walk.observed,
                walk.effective_instants,
                replicates=peak,
                null_paths=path,
                levels=walk.levels,
                is_whitened=target.levels is None,
            )
            for target, walk, path, peak in zip(targets, walks, paths, peaks, strict=True)
        ]

    def end_point(self) -> tuple[float, int, float]:
        """As in `OverTime`: compare the squared norm at the end with that of the replicates."""
        process = self.processes[0]
        power = 2 if process.dimension == 1 and process.is_whitened else 1  # else squared already
        ends = self.ends[0] ** power
        if ends[1:].mean() < _NEARLY_SPANNED * np.mean(self.peaks[0, 1:] ** power):
            return 0.0, 0, np.nan
        return float(ends[0]), process.dimension, monte_carlo(ends)


def refitted_shape(scores: Scores, ranges: Regressors, draws: Draws) -> ShapePaths | None:
    """Do the work of `corrected_shape` without square matrices."""
    refitted = Refitted(scores, draws)
    columns = ranges.differences()
    steps = columns.combine(refitted.observed[:, 0], refitted.start).sparse
    remaining = np.mean(np.sum(columns.transposed_dot(refitted.first) ** 2, axis=0))
    if remaining <= _NEARLY_SPANNED * steps.power(2).sum():
        return None
    scale, effective = size_ratio(refitted, columns, np.eye(columns.width))
    paths, peaks, _ = refitted.follow([partial(_cumulated, scale, columns)])
    observed = columns.transposed_dot(refitted.observed).cumsum(axis=0)
    return ShapePaths(np.hstack([observed, paths[0]]), peaks[0], effective)


def _cumulated(scale: float, columns: MixedMatrix, residuals: Floats) -> Floats:
    return np.cumsum(scale * columns.transposed_dot(residuals), axis=0)


def size_ratio(refitted: Refitted, columns: MixedMatrix, metric: Floats) -> tuple[float, float]:
    """Return the factor that scales replicates, and the observed `effective_count`."""
    each = np.column_stack([refitted.observed, refitted.first[:, :SCALED_BY]]).T
    observed, *others = (columns.combine(x, refitted.start).quadratic(metric) for x in each)
    ratio = observed.sum() / np.mean([x.sum() for x in others])
    return float(np.sqrt(ratio)), effective_count(observed)


class ColumnWalk:
    """The whitened process of a few columns."""

    levels = None

    def __init__(
        self, refitted: Refitted, columns: MixedMatrix, cuts: Ints, target: Target
    ) -> None:
        scores = columns.combine(refitted.observed[:, 0], refitted.start)
        self._whitener = Whitener.of(scores.cross(np.ones(len(scores))))
        self.dimension = self._whitener.rank
        target.check_dimension(self.dimension)
        rows = starmap(slice, pairwise(refitted.start[cuts]))
        self._periods = [(at, columns.rows(at)) for at in rows]
        root = self._whitener.root
        self._scale, self.effective_instants = size_ratio(refitted, columns, root @ root.T)
        self.observed = self(refitted.observed / self._scale)[:, 0]  # which needs no scaling

    def __call__(self, residuals: Floats) -> Floats:
        steps = [part.transposed_dot(residuals[at]) for at, part in self._periods]
        return np.array([self._whitener.measure(x) for x in self._scale * np.cumsum(steps, axis=0)])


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
        self, refitted: Refitted, columns: MixedMatrix, cuts: Ints, target: Target
    ) -> None:
        point = refitted.point
        # A cell holds the entries of one level in one instant. The cells are ordered by level, and
        # then by time.
        entries = columns.sparse.T.tocsr().tocoo()
        row = entries.col
        instant = np.searchsorted(refitted.start, row, side="right") - 1
        begins_level = np.diff(entries.row, prepend=-1) != 0
        begins_cell = begins_level | (np.diff(instant, prepend=-1) != 0)
        begins_set = begins_level | (np.diff(point.likelihood.set_of[row], prepend=-1) != 0)
        firsts = np.flatnonzero(begins_cell)
        cells = sp.csr_array(
            (entries.data, row, np.append(firsts, len(row))), (len(firsts), len(columns))
        )
        level = entries.row[firsts]
        period = np.searchsorted(cuts, instant[firsts], side="right") - 1

        # A cell's information is the sum, over its sets, of the column's variance.
        weighted = point.controls[row] * entries.data
        variances = weighted * entries.data
        variances[begins_set] -= np.add.reduceat(weighted, np.flatnonzero(begins_set)) ** 2
        information = np.add.reduceat(variances, firsts)
        totals = np.bincount(level, information, columns.width)
        counts = np.bincount(level, minlength=columns.width)
        # Centring leaves nothing of a level that occurs in only one instant.
        weights = ((counts > target.in_model) & (totals > 0)) / (totals + 1)
        shares = target.in_model * information / np.where(totals > 0, totals, np.inf)[level]
        self.dimension = int(np.count_nonzero(weights))
        target.check_dimension(self.dimension)

        csr = MixedMatrix(np.empty((0, 0)), cells, np.empty(0, bool)).csr
        self._cells = csr, starts_of(counts), period, shares, weights, len(cuts) - 1
        norms, self._squares, self._total = _level_sums(*self._cells, refitted.observed)
        self.observed = norms[:, 0]

        residuals = cells @ refitted.observed[:, 0]
        squares: Any = np.bincount(instant[firsts], weights[level] * residuals**2)
        self.effective_instants = effective_count(squares)
        residuals -= shares * np.bincount(level, residuals)[level]
        is_past = (period <= self.observed.argmax()) & (weights[level] > 0)
        at_peak: Any = np.bincount(level, residuals * is_past, columns.width)
        parts = weights * at_peak**2
        self.levels = level_table(target.levels, at_peak, parts / (parts.sum() or 1))

    def __call__(self, residuals: Floats) -> Floats:
        norms, squares, total = _level_sums(*self._cells, residuals)
        return np.maximum(self._squares + (norms - squares) * self._total / total, 0)


@matrix_kernel
def _level_sums(
    cells: Csr,
    start: Ints,
    period: Ints,
    shares: Floats,
    weights: Floats,
    periods: int,
    residuals: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Compute the sums of `LevelWalk` at the end of each period, for each column of `residuals`.

    Level j has the cells start[j]:start[j + 1], and the weight w = 1 / (d + 1). Let r be a cell's
    residual, h its share of d, and s the sum of h so far. Without centring, h is 0. The results:

    1. the sum of w C^2;
    2. its part from squares, the sum of w (1[the instant is past] - s)^2 r^2 / (1 - h);
    3. the total of w r^2 / (1 - h).
    """
    entries, row, value = cells
    count = residuals.shape[1]
    norms, squares = np.zeros((2, periods, count))
    total = np.zeros(count)
    r = np.empty((np.diff(start).max(), count))
    work = np.empty((6, count))
    whole, every, walk, past, norm, square = work
    for level in np.flatnonzero(weights):
        first = start[level]
        n = start[level + 1] - first
        w = weights[level]
        work[:] = 0
        r[:n] = 0
        for k in range(n):
            for entry in range(entries[first + k], entries[first + k + 1]):
                x = value[entry]
                i = row[entry]
                for b in range(count):
                    r[k, b] += x * residuals[i, b]
            for b in range(count):
                whole[b] += r[k, b]
        for k in range(n):
            h = shares[first + k]
            enlarged = w / max(1 - h, 1e-9)
            for b in range(count):
                r[k, b] -= h * whole[b]
                every[b] += enlarged * r[k, b] ** 2
        s = 0.0
        for k in range(n):
            h = shares[first + k]
            at = period[first + k]
            s += h
            enlarged = w / max(1 - h, 1e-9)
            # A period gets the changes of the level's sums, which are added up at the end.
            for b in range(count):
                walk[b] += r[k, b]
                past[b] += enlarged * r[k, b] ** 2
                new_norm = w * walk[b] ** 2
                new_square = (1 - s) ** 2 * past[b] + s**2 * (every[b] - past[b])
                norms[at, b] += new_norm - norm[b]
                squares[at, b] += new_square - square[b]
                norm[b] = new_norm
                square[b] = new_square
        total += every
    for at in range(1, periods):
        norms[at] += norms[at - 1]
        squares[at] += squares[at - 1]
    return norms, squares, total
