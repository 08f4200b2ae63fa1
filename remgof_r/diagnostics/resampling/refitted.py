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

import numpy as np
from scipy import sparse as sp

from remgof_r.arrays import Floats, chunks
from remgof_r.diagnostics.resampling.draws import Draws, Multipliers
from remgof_r.diagnostics.resampling.multiplier import SHOWN, check_instants
from remgof_r.diagnostics.scores import Scores, Whitener
from remgof_r.engines.iterative.system import BATCH, Inverse, System
from remgof_r.likelihood.information import aligned_zeros

_CELLS = 32_000_000  # in a batch of replicates
_TOLERANCE = 1e-6
_REPLICATE_TOLERANCE = 2e-2

# From residuals, one column for each replicate, to a process: one row for each step.
Walk = Callable[[Floats], Floats]


class Refitted:
    """The observed residuals, and their replicates."""

    def __init__(self, scores: Scores, draws: Draws) -> None:
        check_instants(scores)
        self.point = scores.factored.point
        self._draws = draws
        design = scores.factored.design
        self.start = self.point.likelihood.start[scores.ordering.instants]  # each instant's rows
        ridge = design.sparse_penalty(scores.factored.smoothing).diagonal() * design.is_level
        system = System(scores.factored.split, self.point, sp.diags(ridge).tocsr())
        core = system.core_information
        root = Whitener.of(core).root if len(core) else core
        self._inverse = Inverse(system, _TOLERANCE, root=root)
        self._prior = np.sqrt(ridge)[:, None]
        gradient = (self.point.gradient * ~design.is_level)[:, None]
        self._information = system.information
        self.observed = self.point.controls[:, None].copy()
        self._information.subtract_weights(self._inverse.times(gradient, _TOLERANCE), self.observed)
        size = int(np.clip(_CELLS // len(self.observed) // 4 * 4, 4, BATCH))
        self._batches = list(chunks(draws.count, size))
        self.first = aligned_zeros((len(self.observed), size))
        self._replicate(slice(0, size), self.first)  # to compare their size with the observed

    def _replicate(self, batch: slice, residuals: Floats) -> None:
        """Write these replicates into `residuals`."""
        multipliers = Multipliers(self._draws, batch)
        sizes = np.diff(self.start)
        for instants in chunks(len(sizes)):
            rows = slice(self.start[instants.start], self.start[instants.stop])
            signs = np.repeat(multipliers.take(len(sizes[instants])), sizes[instants], axis=0)
            np.multiply(signs, self.observed[rows], out=residuals[rows])
        rng = np.random.default_rng([self._draws.seed, batch.start])
        gradient = self._information.row_sums(residuals)
        gradient += self._prior * rng.standard_normal(gradient.shape)
        step = self._inverse.times(gradient, _REPLICATE_TOLERANCE)
        self._information.subtract_weights(step, residuals)

    def _replicates(self) -> Iterator[Floats]:
        """Yield each batch. The next one overwrites it."""
        yield self.first[:, : self._draws.count]
        memory = aligned_zeros((self.first.size,))
        rows = len(self.first)
        for batch in self._batches[1:]:
            residuals = memory[: rows * (batch.stop - batch.start)].reshape(rows, -1)
            self._replicate(batch, residuals)
            yield residuals

    def follow(self, walks: Sequence[Walk]) -> tuple[list[Floats], Floats, Floats]:
        """Return a few replicates of each walk, and the peaks and last values of all."""
        paths = []
        peaks = []
        ends = []
        for batch, residuals in zip(self._batches, self._replicates(), strict=True):
            values = [walk(residuals) for walk in walks]
            peaks.append([np.abs(x).max(axis=0) for x in values])
            ends.append([x[-1] for x in values])
            if batch.start < SHOWN:
                paths.append(values)
        shown = [np.hstack(parts)[:, :SHOWN] for parts in zip(*paths, strict=True)]
        return shown, np.hstack(peaks), np.hstack(ends)
