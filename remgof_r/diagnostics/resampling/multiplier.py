"""The resampled null with square matrices: cumulated scores corrected for the estimation.

With G(u) the cumulated scores and D(u) the cumulated information, the corrected process is

    C(u) = G(u) - D(u) I^+ G(1),

where I^+ and G(1) are over the model's own columns. To first order C does not depend on the
estimates, and so neither on their error nor on the penalty. A replicate multiplies the score of
each instant by a random number, and repeats this with the same D and I.

The fitted scores are not the right size for this. A penalty leaves a part in them that cancels from
C but not from a replicate, and estimation makes the rest too small. Both matter when a coefficient
has few events. So an instant's score g, with the information V, enters the replicates as

    (1 + V I^+ / 2) r,    r = g - V I^+ G(1).

r is the instant's step of C, which does not depend on the penalty. The factor restores its variance
to first order, if V is proportional to the variance of g. With simultaneous events it is not, and
the small error decides a test of many levels. `size_ratios` measures that error.

The levels of the model's random effects have another correction: see `Shrunken`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from remgof_r.arrays import Bools, Floats, Ints, chunks
from remgof_r.diagnostics.process import Process, joint_count, level_table, size_and_count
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
from remgof_r.diagnostics.scores import Scores, ScoreTest, Span, Whitener, by_period, with_added
from remgof_r.engines.iterative_fit import Factored
from remgof_r.engines.system import unit_columns
from remgof_r.likelihood.chunks import Regressors
from remgof_r.likelihood.information import score_cross
from remgof_r.likelihood.likelihood import Point, total
from remgof_r.parallel import threads_for

_BATCH = 1_024  # replicates at a time
_ROWS = 512  # instants at a time
_STORED_CELLS = 40_000_000  # above this, the periods' sums are computed twice, not stored


class OverTime:
    """The corrected processes of some targets, all compared with the same replicates."""

    def __init__(
        self, scores: Scores, added: Regressors | None, targets: Sequence[Target], draws: Draws
    ) -> None:
        self._targets = targets
        columns = [np.arange(t.columns.start, t.columns.stop) for t in targets]
        sizes = [len(x) for x in columns]
        splits = np.cumsum(sizes)[:-1]
        is_level = np.repeat([t.levels is not None and t.in_model for t in targets], sizes)
        self.corrected = Corrected(scores, added, np.concatenate(columns), PERIODS, is_level)
        self.whiteners = []
        whitened = []
        groups = []
        for i, target in enumerate(targets):
            whitener = Whitener.of(self.corrected.cross[target.columns, target.columns])
            target.check_dimension(whitener.rank)
            self.whiteners.append(whitener)
            whitened.append(Whitened(target.columns, whitener.root @ whitener.root.T))
            if target.levels is not None and whitener.rank > 1:
                groups.append(i)

        def measure(corrected: Floats) -> Floats:
            return np.array(
                list(map(Whitener.measure, self.whiteners, np.split(corrected, splits)))
            )

        self.resampled = self.corrected.resample(measure, draws)
        sums, paths, self.peaks = self.resampled
        if groups:
            ratios = self.corrected.size_ratios([whitened[i] for i in groups], draws)[:, None]
            self.peaks[groups, 1:] *= ratios
            paths[:, groups, 1:] *= ratios

        share, time = period_ends(self.corrected.cuts, scores.ordering)
        effective = self.corrected.effective_counts(whitened)
        self.processes = []
        for i, (target, whitener) in enumerate(zip(targets, self.whiteners, strict=True)):
            observed = paths[:, i, 0]
            levels = None
            if target.levels is not None:
                at_peak = np.split(sums[np.abs(observed).argmax()], splits)[i]
                levels = level_table(target.levels, at_peak, whitener.shares(at_peak))
            process = Process(
                target.label,
                target.kind,
                whitener.rank,
                share,
                time,
                observed,
                effective[i],
                replicates=self.peaks[i, 1:],
                null_paths=paths[:, i, 1:],
                levels=levels,
            )
            self.processes.append(process)

    def end_point(self) -> tuple[float, int, float]:
        """Return the statistic, df and p-value of the score test of the one, added target."""
        columns = self._targets[0].columns
        with threads_for(columns.stop):
            whole = self.corrected.cross[columns, columns]
            test = ScoreTest(self.resampled.sums[-1], self.corrected.end_covariance(), whole)
            return test.statistic, test.df, test.p_value


class Resampled(NamedTuple):
    """In the last axis of `paths` and `peaks`, the observed process comes first."""

    sums: Floats  # (periods, tested columns): the observed C
    paths: Floats  # (periods, measures, a few)
    peaks: Floats  # (measures, 1 + replicates): the largest absolute value over the periods


class Whitened(NamedTuple):
    """Some columns, and the matrix of their squared norm."""

    columns: slice
    metric: Floats


class Restoring(NamedTuple):
    """What a chunk needs of the whole log to give its scores the right size."""

    inverse: Floats  # I^+
    shift: Floats  # I^+ G(1)


class Corrected:
    """The process of the `tested` columns among those of `scores` and then those of `added`."""

    def __init__(
        self,
        scores: Scores,
        added: Regressors | None,
        tested: Ints,
        periods: int,
        is_level: Bools | bool = False,
    ) -> None:
        """`is_level` marks the tested columns that stand for a random effect of the model."""
        check_instants(scores)
        self._scores = scores
        self._added = added
        self._model = slice(scores.width)
        self._tested = tested
        self._is_level = np.full(len(tested), is_level)
        self.cuts = even_cuts(scores.ordering.n_instants, periods)
        self.cross: Floats
        self.cross, information = total(self._each(Steps.squares))
        self._information = information[:, self._model]
        self._inverse = Whitener.of(self._information[self._model])
        root = self._inverse.root
        self._restoring = Restoring(root @ root.T, self._inverse.solve(scores.point.gradient))
        self._first_shifts = np.empty((0, 0))  # I^+ G(1) of the first replicates, once it is known

    def effective_counts(self, targets: Sequence[Whitened]) -> list[float]:
        """Return the `effective_count` of each target's scores."""
        return list(map(joint_count, zip(*self._each(Steps.spreads, targets), strict=True)))

    def size_ratios(self, targets: Sequence[Whitened], draws: Draws) -> Floats:
        """The squared norm of the instants' observed steps of C, over that of a replicate's."""
        few = slice(0, 1 + SCALED_BY)
        shifts = self._first_shifts
        if shifts.shape[1] < few.stop:
            [ends] = self._sums(self.cuts[[0, -1]], draws, few)
            shifts = self._inverse.solve(ends[self._model])
        multipliers = Multipliers(draws, few)
        sizes = total(self._each(Steps.sizes, self._restoring, shifts, targets, signs=multipliers))
        replicates = sizes[1:].mean(axis=0)
        ratios = np.divide(sizes[0], replicates, out=np.ones(len(targets)), where=replicates > 0)
        return np.asarray(ratios)

    def end_covariance(self) -> Floats:
        """The empirical covariance of C(1)."""
        correction = unit_columns(len(self.cross), self._tested)
        correction[self._model] -= self._inverse.solve(self._information[self._tested].T)
        return correction.T @ self.cross @ correction

    def resample(self, measure: Callable[[Floats], Floats], draws: Draws) -> Resampled:
        """`measure` turns C at one period, one column a replicate, into one row for each test."""
        sums = []
        paths = []
        peaks = []
        shrunken = None
        if self._is_level.any() and not self._scores.factored.design.is_level.all():
            shrunken = Shrunken(self._scores.factored, self._information[self._model], draws)
        for batch in chunks(draws.count + 1, _BATCH):
            corrected = np.zeros((len(self._tested), batch.stop - batch.start))
            peak = np.zeros(())
            for step in self._steps(draws, batch, shrunken):
                corrected += step
                values = measure(corrected)
                peak = np.maximum(peak, np.abs(values))
                if batch.start == 0:
                    sums.append(corrected[:, 0].copy())
                    paths.append(values[:, : 1 + SHOWN].copy())
            peaks.append(peak)
        return Resampled(np.array(sums), np.array(paths), np.hstack(peaks))

    def _steps(self, draws: Draws, batch: slice, shrunken: Shrunken | None) -> Iterator[Floats]:
        """Yield each period's step of C, for these replicates."""
        sums = partial(self._sums, self.cuts, draws, batch)
        cells = len(self.cuts) * len(self.cross) * (batch.stop - batch.start)
        stored = list(sums()) if cells <= _STORED_CELLS else None
        ends = total(stored or sums())[self._model]
        shift = self._inverse.solve(ends)
        if batch.start == 0:
            self._first_shifts = shift[:, : 1 + SCALED_BY]
        of_levels = shift if shrunken is None else shrunken.shift(ends, batch)
        explain = partial(_explained, self._tested, self._is_level, shift, of_levels)
        explained = by_period(self._each(Steps.of_periods, self.cuts, explain))
        for step, part in zip(stored or sums(), explained, strict=True):
            yield step[self._tested] - part

    def _sums(self, cuts: Ints, draws: Draws, batch: slice) -> Iterator[Floats]:
        """Yield each period's step of G, for these replicates."""
        signs = Multipliers(draws, batch)
        return by_period(self._each(Steps.multiplied, self._restoring, cuts, signs=signs))

    def _each(
        self, method: Callable[..., Any], *arguments: Any, signs: Multipliers | None = None
    ) -> Iterator[Any]:
        """Call a method of `Steps` on each chunk."""

        def task_for(span: Span) -> Callable[[Point], Any]:
            added = None if self._added is None else self._added.part(span.sets)
            multipliers = () if signs is None else (signs.from_row(span.first),)
            return partial(_call, method, span, added, (*arguments, *multipliers))

        return self._scores.each(task_for)


def _call(
    method: Callable[..., Any], span: Span, added: Regressors | None, arguments: Any, point: Point
) -> Any:
    """A task must be picklable, so this is no closure."""
    return method(Steps(span, added, point), *arguments)


def _explained(
    tested: Ints, is_level: Bools, shift: Floats, of_levels: Floats, information: Floats
) -> Floats:
    """Return the tested rows of a period's step of D(u) I^+ G(1), one column a replicate."""
    rows = information[tested, : len(shift)]
    product = np.empty((len(rows), shift.shape[1]))
    product[~is_level] = rows[~is_level] @ shift
    product[is_level] = rows[is_level] @ of_levels
    return product


class Steps:
    """The scores of a chunk's instants, for the model's columns and then the added ones.

    A score is held as one weight for each control: a column's score is its weighted sum.
    """

    def __init__(self, span: Span, added: Regressors | None, point: Point) -> None:
        self._span = span
        self._model = point
        self._start = point.likelihood.start[span.instants]
        rows = (point if added is None else with_added(point, added)).likelihood.differences
        self._rows = rows.dense_if_small()
        self._point = point.with_columns(self._rows)

    def squares(self) -> tuple[Floats, Floats]:
        """Return the cross-product of the scores, and the information."""
        return score_cross(self._span.instants, self._point), self._point.information

    def spreads(self, targets: Sequence[Whitened]) -> list[tuple[float, float]]:
        """Return `size_and_count` of each target's scores."""
        norms = self._norms(targets)
        return list(map(size_and_count, norms(self._model.controls)))

    def multiplied(
        self, restoring: Restoring, cuts: Ints, multipliers: Multipliers
    ) -> Iterator[tuple[int, Floats]]:
        """Yield each period's sum of multiplied scores. Replicate 0 is the observed process."""
        restored = self._rows.combine(self._restored(restoring), self._start)
        multipliers = deepcopy(multipliers)  # a task may run twice
        for number, instants, sets in self._span.periods(cuts):
            pieces = map(restored.rows, chunks(instants.stop, _ROWS, instants.start))
            step = total(x.transposed_dot(multipliers.take(len(x))) for x in pieces)
            if multipliers.columns.start == 0:
                step[:, 0] = self._point.sets(sets).gradient
            yield number, step

    def of_periods(
        self, cuts: Ints, function: Callable[[Floats], Floats]
    ) -> Iterator[tuple[int, Floats]]:
        """Yield a linear function of each period's information."""
        for number, _, sets in self._span.periods(cuts):
            yield number, function(self._point.sets(sets).information)

    def sizes(
        self,
        restoring: Restoring,
        shifts: Floats,
        targets: Sequence[Whitened],
        multipliers: Multipliers,
    ) -> Floats:
        """Return the squared norm of the steps of C, for each of a few replicates and targets."""
        multipliers = deepcopy(multipliers)
        counts = np.diff(self._start)
        # The copy frees the other multipliers of the same generator.
        signs = np.vstack([multipliers.take(x.stop - x.start).copy() for x in chunks(len(counts))])
        restored = self._restored(restoring)
        norms = self._norms(targets)
        changes = self._model.weigh(self._model.likelihood.differences.dot(shifts))
        sizes = []
        for i, change in enumerate(changes.T):
            weights = np.repeat(signs[:, i], counts) * restored if i else self._model.controls
            sizes.append([x.sum() for x in norms(weights - change)])
        return np.array(sizes)

    def _norms(self, targets: Sequence[Whitened]) -> Callable[[Floats], list[Floats]]:
        """Return the function from weights to each target's squared norm at each instant."""
        blocks = [(self._rows.columns(columns), metric) for columns, metric in targets]
        return lambda weights: [
            rows.combine(weights, self._start).quadratic(metric) for rows, metric in blocks
        ]

    def _restored(self, restoring: Restoring) -> Floats:
        """Return (1 + V I^+ / 2) r."""
        rows = self._model.likelihood.differences
        start = self._start
        steps = self._model.controls - self._model.weigh(rows.dot(restoring.shift))
        instant = np.repeat(np.arange(len(start) - 1), np.diff(start))
        moves = rows.paired(restoring.inverse, rows.combine(steps, start), instant)
        return steps + self._model.weigh(moves) / 2


class Shrunken:
    """Turns the scores G(1) into the shift that replaces I^+ G(1) in the test of a random effect.

    I^+ estimates all levels without their penalty. The coefficient of a statistic of the history
    is then biased, as in a short panel with fixed effects (Nickell 1981). A level's process
    collects that bias, so its test would reject a right model too often.

    So here the other coefficients keep the estimates that the penalty on the levels gives. Only
    the levels themselves are then corrected without it. A replicate draws the levels' true
    effects, as in `refitted.py`.
    """

    def __init__(self, factored: Factored, information: Floats, draws: Draws) -> None:
        levels = factored.design.is_level
        ridge = factored.level_penalty
        root = Whitener.of(information + np.diag(ridge)).root
        self._levels = levels
        self._to_core = root[~levels] @ root.T
        self._level_inverse = Whitener.of(information[np.ix_(levels, levels)])
        self._coupling = information[np.ix_(levels, ~levels)]
        # The symmetric root does not depend on the signs that the decomposition chooses.
        axes, sizes, _ = np.linalg.svd(self._to_core * np.sqrt(ridge), full_matrices=False)
        rng = np.random.default_rng([draws.seed, 1])
        normal = rng.standard_normal((draws.count + 1, len(self._to_core)))
        self._from_effects = axes * sizes @ axes.T @ normal.T

    def shift(self, ends: Floats, batch: slice) -> Floats:
        """`ends` has G(1) of these replicates in its columns. Replicate 0 is the observed one."""
        of_core = self._to_core @ ends + self._from_effects[:, batch]
        if batch.start == 0:  # at the estimates, the penalty cancels the levels' scores
            of_core[:, 0] = self._to_core @ (ends[:, 0] * ~self._levels)
        shift = np.empty(ends.shape)
        shift[~self._levels] = of_core
        left = ends[self._levels] - self._coupling @ of_core
        shift[self._levels] = self._level_inverse.solve(left)
        return shift


def corrected_shape(scores: Scores, ranges: Regressors, draws: Draws) -> ShapePaths | None:
    """Cumulate the residuals over ranges of a covariate. Return None if the model spans them."""
    added = slice(scores.width, scores.width + ranges.width)
    corrected = Corrected(scores, ranges, np.r_[added], periods=1)
    if corrected.end_covariance().trace() <= 1e-8 * corrected.cross[added, added].trace():
        return None
    resampled = corrected.resample(partial(np.cumsum, axis=0), draws)
    [effective] = corrected.effective_counts([Whitened(added, np.eye(ranges.width))])
    return ShapePaths(resampled.paths[0], resampled.peaks.max(axis=0)[1:], effective)
