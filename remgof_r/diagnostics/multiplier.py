"""Cumulated scores corrected for the estimation, and their null distribution by multipliers.

With G(u) the cumulated scores and D(u) the cumulated information, the corrected process is

    C(u) = G(u) - D(u) I^+ G(1),

where I^+ and G(1) are over the model's own columns. To first order C does not depend on the
estimates, and so neither on their error nor on the penalty. A replicate multiplies the score of
each instant by a random number, and repeats this with the same D and I.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from remgof_r.arrays import Floats, Ints, Seed
from remgof_r.diagnostics.whitening import Whitener
from remgof_r.errors import DataError, ModelError, check_choice
from remgof_r.model.blocks import chunks
from remgof_r.model.likelihood import Point

TIME_BLOCKS = 100
_BATCH = 1_000  # replicates at a time
_ROWS = 512  # instants at a time
_SHOWN = 30  # null paths kept for a plot
_STORED_CELLS = 8_000_000  # above this, the multipliers are drawn twice rather than summed once


@dataclass(frozen=True)
class Draws:
    """How many replicates to make, and from what."""

    count: int
    multipliers: str
    entropy: int

    @classmethod
    def of(cls, n_resamples: int, multipliers: str, rng: Seed) -> Draws:
        """Check the user's options."""
        check_choice("multipliers", multipliers, ("sign", "normal"))
        whole = isinstance(n_resamples, int | np.integer) and not isinstance(n_resamples, bool)
        if not whole or not 1 <= n_resamples <= 1_000_000:
            raise DataError(
                f"n_resamples={n_resamples!r} is not valid. Give a whole number from 1 to "
                "1,000,000, such as 999."
            )
        return cls(int(n_resamples), multipliers, int(np.random.default_rng(rng).integers(2**63)))

    def matrix(self, generator: np.random.Generator, rows: int, columns: int) -> Floats:
        """Draw multipliers with mean 0 and variance 1."""
        if self.multipliers == "normal":
            return generator.standard_normal((rows, columns))
        packed = np.frombuffer(generator.bytes(-(-rows * columns // 8)), np.uint8)
        bits = np.unpackbits(packed, count=rows * columns).view(np.int8)
        return (2 * bits - 1).astype(float).reshape(rows, columns)


@dataclass(frozen=True, eq=False)
class Resampled:
    """In the last axis of `paths` and `peaks`, the observed process comes first."""

    sums: Floats  # (blocks, tested columns): the observed C
    paths: Floats  # (blocks, measures, a few)
    peaks: Floats  # (measures, 1 + replicates): the largest absolute value over the blocks


class Corrected:
    """The process of the `tested` columns of `point`, whose first `model` columns were fitted."""

    def __init__(self, point: Point, instants: Ints, model: int, tested: Ints, blocks: int) -> None:
        if len(instants) < 3:
            raise ModelError("All events are simultaneous, and a test needs several instants.")
        self._point, self._instants, self._model, self._tested = point, instants, model, tested
        self._scores = point.summed_scores(instants)
        self.cuts = np.unique(np.linspace(0, len(self._scores), blocks + 1).astype(int))
        self.cross = self._scores.cross(np.ones(len(self._scores)))
        self._inverse = Whitener.of(point.information[:model, :model])

    def end_covariance(self) -> Floats:
        """The empirical covariance of C(1)."""
        taken = np.zeros((len(self.cross), len(self._tested)))
        taken[: self._model] = -self._inverse.solve(
            self._point.information[: self._model, self._tested]
        )
        taken[self._tested, np.arange(len(self._tested))] += 1
        return taken.T @ self.cross @ taken

    def resample(self, measure: Callable[[Floats], Floats], draws: Draws) -> Resampled:
        """`measure` turns C at one block, one column a replicate, into one row for each test."""
        sums, paths, peaks = [], [], []
        for batch in chunks(draws.count + 1, _BATCH):
            peak = np.zeros(())
            for corrected in self._walk(draws, batch):
                values = measure(corrected)
                peak = np.maximum(peak, np.abs(values))
                if batch.start == 0:
                    sums.append(corrected[:, 0].copy())
                    paths.append(values[:, : 1 + _SHOWN].copy())
            peaks.append(peak)
        return Resampled(np.array(sums), np.array(paths), np.hstack(peaks))

    def _walk(self, draws: Draws, batch: slice) -> Iterator[Floats]:
        cells = len(self.cuts) * len(self.cross) * (batch.stop - batch.start)
        stored = list(self._steps(draws, batch)) if cells <= _STORED_CELLS else None
        total = sum(step[: self._model] for step in stored or self._steps(draws, batch))
        shift = self._inverse.solve(np.asarray(total))
        corrected = np.zeros((len(self._tested), batch.stop - batch.start))
        sets = pairwise(self._instants[self.cuts])
        for step, (first, last) in zip(stored or self._steps(draws, batch), sets, strict=True):
            block = self._point if len(self.cuts) == 2 else self._point.sets(slice(first, last))
            corrected += step[self._tested]
            corrected -= block.information[self._tested, : self._model] @ shift
            yield corrected

    def _steps(self, draws: Draws, batch: slice) -> Iterator[Floats]:
        """Each block's sum of multiplied scores. Every call gives the same."""
        generator = np.random.default_rng([draws.entropy, batch.start])
        for first, last in pairwise(self.cuts):
            step = np.zeros((len(self.cross), batch.stop - batch.start))
            for rows in chunks(last - first, _ROWS):
                multipliers = draws.matrix(generator, rows.stop - rows.start, step.shape[1])
                if batch.start == 0:
                    multipliers[:, 0] = 1
                scores = self._scores.rows(slice(first + rows.start, first + rows.stop))
                step += scores.transposed_dot(multipliers)
            yield step
