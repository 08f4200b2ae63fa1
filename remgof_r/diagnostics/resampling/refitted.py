"""Replicates of the residuals of a model with many levels, without a square matrix over them.

The correction I^+ of `multiplier.py` does not exist when levels have little or no information. Here
the levels keep their penalty S. With A = I + S, fitted scores are to first order

    g - V A^-1 (G(1) - S b),

where g and V are an instant's score and information, and b holds the levels' true effects, so that
S b has the covariance S. A replicate gives g a random sign, draws S b, and solves with A. Smooths
are not penalised in A, so the residuals do not depend on their bias.

A residual is held as one weight for each control: a column's score is its weighted sum.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain

import numpy as np
from scipy import sparse as sp

from remgof_r.arrays import Floats
from remgof_r.design.matrix import chunks
from remgof_r.diagnostics.records import Scores
from remgof_r.diagnostics.resampling.draws import Draws, Multipliers
from remgof_r.diagnostics.resampling.multiplier import SHOWN, check_instants
from remgof_r.diagnostics.whitening import Whitener
from remgof_r.engines.iterative.system import BATCH, Inverse, Split, System

_CELLS = 30_000_000  # in a batch of replicates
_TOLERANCE, _REPLICATE_TOLERANCE = 1e-6, 2e-2

# From residuals, one column for each replicate, to a process: one row for each step.
Walk = Callable[[Floats], Floats]


class Refitted:
    """The observed residuals, and their replicates."""

    def __init__(self, scores: Scores, draws: Draws) -> None:
        check_instants(scores)
        self.point, self._draws, design = scores.factored.point, draws, scores.factored.design
        self.start = self.point.likelihood.start[scores.ordering.instants]  # each instant's rows
        ridge = design.sparse_penalty(scores.factored.smoothing).diagonal() * design.is_level
        system = System(Split(design, self.point.likelihood), self.point, sp.diags(ridge).tocsr())
        core = system.core_information
        root = Whitener.of(core).root if len(core) else core
        self._inverse, self._prior = Inverse(system, _TOLERANCE, root=root), np.sqrt(ridge)[:, None]
        gradient = (self.point.gradient * ~design.is_level)[:, None]
        self.observed = self.point.controls[:, None] - self._explained(gradient, _TOLERANCE)
        size = int(np.clip(_CELLS // len(self.observed), 4, BATCH))
        self._batches = list(chunks(draws.count, size))
        self.first = self._replicates(slice(0, size))  # to compare their size with the observed

    def _explained(self, gradient: Floats, tolerance: float) -> Floats:
        step = self._inverse.times(gradient, tolerance)
        return self.point.weigh(self.point.likelihood.differences.dot(step))

    def _replicates(self, batch: slice) -> Floats:
        count, multipliers = batch.stop - batch.start, Multipliers(self._draws, batch)
        residuals, sizes = np.empty((len(self.observed), count)), np.diff(self.start)
        for instants in chunks(len(sizes)):
            rows = slice(self.start[instants.start], self.start[instants.stop])
            signs = np.repeat(multipliers.take(len(sizes[instants])), sizes[instants], axis=0)
            np.multiply(signs, self.observed[rows], out=residuals[rows])
        rng = np.random.default_rng([self._draws.seed, batch.start])
        gradient = self.point.likelihood.differences.transposed_dot(residuals)
        gradient += self._prior * rng.standard_normal(gradient.shape)
        residuals -= self._explained(gradient, _REPLICATE_TOLERANCE)
        return residuals

    def follow(self, walks: Sequence[Walk]) -> tuple[list[Floats], Floats, Floats]:
        """Return a few replicates of each walk, and the peaks and last values of all."""
        first = self.first[:, : self._draws.count]
        batches: Iterator[Floats] = chain([first], map(self._replicates, self._batches[1:]))
        paths, peaks, ends = [], [], []
        for batch, residuals in zip(self._batches, batches, strict=True):
            values = [walk(residuals) for walk in walks]
            peaks.append([np.abs(x).max(axis=0) for x in values])
            ends.append([x[-1] for x in values])
            if batch.start < SHOWN:
                paths.append(values)
        shown = [np.hstack(parts)[:, :SHOWN] for parts in zip(*paths, strict=True)]
        return shown, np.hstack(peaks), np.hstack(ends)
