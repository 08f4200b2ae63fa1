"""Cumulated scores corrected for the estimation, and their null distribution by multipliers.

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

The levels of the model's random effects have another correction: see `shrunken.py`.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from remgof_r.arrays import Floats, Ints, chunks
from remgof_r.diagnostics.process import joint_count
from remgof_r.diagnostics.resampling.draws import Draws, Multipliers
from remgof_r.diagnostics.resampling.shrunken import Shrunken
from remgof_r.diagnostics.resampling.steps import Restoring, Shifts, Steps, Whitened
from remgof_r.diagnostics.scores import Scores, Span, Whitener, by_period
from remgof_r.errors import ModelError
from remgof_r.likelihood.chunks import Regressors
from remgof_r.likelihood.likelihood import Point, total

PERIODS = 100
_BATCH = 1_024  # replicates at a time
SCALED_BY = 8  # replicates whose steps are compared with the observed ones
SHOWN = 30  # null paths kept for a plot
_STORED_CELLS = 8_000_000  # above this, the periods' sums are computed twice, not stored


@dataclass(frozen=True, eq=False)
class Resampled:
    """In the last axis of `paths` and `peaks`, the observed process comes first."""

    sums: Floats  # (periods, tested columns): the observed C
    paths: Floats  # (periods, measures, a few)
    peaks: Floats  # (measures, 1 + replicates): the largest absolute value over the periods


class Corrected:
    """The process of the `tested` columns among those of `scores` and then those of `added`."""

    def __init__(
        self,
        scores: Scores,
        added: Regressors | None,
        tested: Ints,
        periods: int,
        levels: Sequence[int] = (),
    ) -> None:
        """`levels` has the tested columns that stand for a random effect of the model."""
        check_instants(scores)
        self._scores = scores
        self._added = added
        self._model = scores.width
        self._tested = tested
        self._is_level = np.isin(tested, levels)
        self.cuts = even_cuts(scores.ordering.n_instants, periods)
        self.cross, self._information = total(self._each(Steps.squares))
        self._inverse = Whitener.of(self._information[: self._model, : self._model])
        root = self._inverse.root
        shift = self._inverse.solve(scores.point.gradient)
        self._restoring = Restoring(root @ root.T, shift)

    def effective_counts(self, targets: Sequence[Whitened]) -> list[float]:
        """Return the `effective_count` of each target's scores."""
        return list(map(joint_count, zip(*self._each(Steps.spreads, targets), strict=True)))

    def size_ratios(self, targets: Sequence[Whitened], draws: Draws) -> Floats:
        """The squared norm of the instants' observed steps of C, over that of a replicate's."""
        some = draws, slice(0, 1 + SCALED_BY)
        shifts = self._inverse.solve(total(self._each(Steps.ends, self._restoring, signs=some)))
        sizes = total(self._each(Steps.sizes, self._restoring, shifts, targets, signs=some))
        replicates = sizes[1:].mean(axis=0)
        ratios = np.divide(sizes[0], replicates, out=np.ones(len(targets)), where=replicates > 0)
        return np.asarray(ratios)

    def end_covariance(self) -> Floats:
        """The empirical covariance of C(1)."""
        correction = np.zeros((len(self.cross), len(self._tested)))
        information = self._information[: self._model, self._tested]
        correction[: self._model] = -self._inverse.solve(information)
        correction[self._tested, np.arange(len(self._tested))] += 1
        return np.asarray(correction.T @ self.cross @ correction)

    def resample(self, measure: Callable[[Floats], Floats], draws: Draws) -> Resampled:
        """`measure` turns C at one period, one column a replicate, into one row for each test."""
        sums = []
        paths = []
        peaks = []
        shrunken = None
        if self._is_level.any() and not self._scores.factored.design.is_level.all():
            shrunken = Shrunken(
                self._scores, self._information[: self._model, : self._model], draws
            )
        for batch in chunks(draws.count + 1, _BATCH):
            peak = np.zeros(())
            for corrected in self._corrected_sums(draws, batch, shrunken):
                values = measure(corrected)
                peak = np.maximum(peak, np.abs(values))
                if batch.start == 0:
                    sums.append(corrected[:, 0].copy())
                    paths.append(values[:, : 1 + SHOWN].copy())
            peaks.append(peak)
        return Resampled(np.array(sums), np.array(paths), np.hstack(peaks))

    def _corrected_sums(
        self, draws: Draws, batch: slice, shrunken: Shrunken | None
    ) -> Iterator[Floats]:
        cells = len(self.cuts) * len(self.cross) * (batch.stop - batch.start)

        def sums() -> Iterator[Floats]:
            given = self._restoring, self.cuts
            return by_period(self._each(Steps.multiplied, *given, signs=(draws, batch)))

        stored = list(sums()) if cells <= _STORED_CELLS else None
        ends = total(x[: self._model] for x in stored or sums())
        shift = self._inverse.solve(ends)
        of_levels = shift if shrunken is None else shrunken.shift(ends, batch)
        shifts = Shifts(self._tested, self._is_level, shift, of_levels)
        corrected = np.zeros((len(self._tested), batch.stop - batch.start))
        if len(self.cuts) == 2:
            explained = iter([shifts.explained(self._information)])
        else:
            explained = by_period(self._each(Steps.explained, self.cuts, shifts))
        for step, part in zip(stored or sums(), explained, strict=True):
            corrected += step[self._tested] - part
            yield corrected

    def _each(
        self, method: Callable[..., Any], *given: Any, signs: tuple[Draws, slice] | None = None
    ) -> Iterator[Any]:
        """Call a method of `Steps` on each chunk, with the multipliers of these replicates."""
        multipliers = None if signs is None else Multipliers(*signs)

        def task_for(span: Span) -> Callable[[Point], Any]:
            added = None if self._added is None else self._added.part(span.sets)
            own = () if multipliers is None else (multipliers.from_row(span.first),)
            return partial(_call, method, span, added, (*given, *own))

        return self._scores.each(task_for)


def _call(
    method: Callable[..., Any], span: Span, added: Regressors | None, given: Any, point: Point
) -> Any:
    return method(Steps(span, added, point), *given)


def check_instants(scores: Scores) -> None:
    """Refuse a log without an order."""
    if scores.ordering.n_instants < 2:
        raise ModelError("All events are simultaneous, and a test needs several instants.")


def even_cuts(count: int, periods: int) -> Ints:
    """The edges of at most this many periods of nearly equal size, from 0 to `count`."""
    return np.unique(count * np.arange(periods + 1) // periods)
