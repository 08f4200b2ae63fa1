"""Tests over time against the resampled null, for terms of the model and for other covariates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats, Ints
from remgof_r.diagnostics.process import Process, level_table
from remgof_r.diagnostics.resampling.draws import Draws
from remgof_r.diagnostics.resampling.multiplier import PERIODS, Corrected
from remgof_r.diagnostics.resampling.steps import Whitened
from remgof_r.diagnostics.scores import Scores, Whitener
from remgof_r.errors import ModelError
from remgof_r.likelihood.chunks import Regressors
from remgof_r.table.outcomes import Outcome


class Target(NamedTuple):
    """Columns that are tested together."""

    label: str
    kind: str
    columns: slice
    levels: pd.Index | None  # if the columns stand for the levels of a grouping
    in_model: bool = True  # whether the model has an effect for each of those levels


def no_residuals(target: Target) -> ModelError:
    """The error for a target whose process has no dimension."""
    return ModelError(
        f"{target.label} cannot be tested: all its residuals are zero, or no level of it occurs at "
        "two different times. Leave it out of the tests."
    )


def period_ends(cuts: Ints, sets: Outcome) -> tuple[Floats, Floats]:
    """Return the share of the instants, and the time, at the end of each period."""
    return cuts[1:] / cuts[-1], sets.instant_times[cuts[1:] - 1]


class OverTime:
    """The corrected processes of some targets, all compared with the same replicates."""

    def __init__(
        self, scores: Scores, added: Regressors | None, targets: Sequence[Target], draws: Draws
    ) -> None:
        tested: Ints = np.concatenate([np.arange(t.columns.start, t.columns.stop) for t in targets])
        random = (t.columns for t in targets if t.levels is not None and t.in_model)
        levels = [j for columns in random for j in range(columns.start, columns.stop)]
        self.corrected = Corrected(scores, added, tested, PERIODS, levels)
        self.whiteners = [Whitener.of(self.corrected.cross[t.columns, t.columns]) for t in targets]
        for target, whitener in zip(targets, self.whiteners, strict=True):
            if not whitener.rank:
                raise no_residuals(target)
        self._splits = np.cumsum([t.columns.stop - t.columns.start for t in targets])[:-1]
        self.resampled = self.corrected.resample(self._measure, draws)
        self.peaks = self.resampled.peaks
        pairs = list(zip(targets, self.whiteners, strict=True))
        whitened = [Whitened(t.columns, w.root @ w.root.T) for t, w in pairs]
        self._effective = self.corrected.effective_counts(whitened)
        if groups := [i for i, (t, w) in enumerate(pairs) if t.levels is not None and w.rank > 1]:
            ratios = self.corrected.size_ratios([whitened[i] for i in groups], draws)[:, None]
            self.peaks[groups, 1:] *= ratios
            self.resampled.paths[:, groups, 1:] *= ratios
        self._share, self._time = period_ends(self.corrected.cuts, scores.ordering)
        self.processes = [self._process(i, target) for i, target in enumerate(targets)]

    def _measure(self, corrected: Floats) -> Floats:
        pieces = zip(self.whiteners, np.split(corrected, self._splits), strict=True)
        return np.array([whitener.measure(sums) for whitener, sums in pieces])

    def _process(self, i: int, target: Target) -> Process:
        whitener = self.whiteners[i]
        paths = self.resampled.paths[:, i]
        levels = None
        if target.levels is not None:
            sums = np.split(self.resampled.sums[np.abs(paths[:, 0]).argmax()], self._splits)[i]
            levels = level_table(target.levels, sums, whitener.shares(sums))
        return Process(
            target.label,
            target.kind,
            whitener.rank,
            self._share,
            self._time,
            paths[:, 0],
            self._effective[i],
            replicates=self.peaks[i, 1:],
            null_paths=paths[:, 1:],
            levels=levels,
        )
