"""What both resampled nulls take: the random multipliers, the targets and the periods."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass
from typing import Literal, NamedTuple, cast, get_args

import numpy as np
import pandas as pd
from numpy.random import PCG64

from remgof_r.arrays import Floats, Ints, Seed
from remgof_r.diagnostics.scores import Scores
from remgof_r.errors import ModelError, check_choice, check_count
from remgof_r.seeds import seed_of
from remgof_r.table.outcomes import Outcome

MultiplierKind = Literal["sign", "normal"]
MOST_RESAMPLES = 1_000_000
PERIODS = 100
SCALED_BY = 8  # replicates whose steps are compared with the observed ones
SHOWN = 30  # null paths kept for a plot
_GROUP = 256  # replicates that share a generator


@dataclass(frozen=True)
class Draws:
    """How many replicates to make, and from what."""

    count: int
    multipliers: str
    seed: int

    @classmethod
    def of(cls, n_resamples: int, multipliers: str, rng: Seed) -> Draws:
        """Check the user's options."""
        check_choice("multipliers", multipliers, get_args(MultiplierKind))
        check_count("n_resamples", n_resamples, MOST_RESAMPLES)
        return cls(int(n_resamples), multipliers, seed_of(rng))


class Multipliers:
    """Numbers with mean 0 and variance 1: a row for each instant, a column for each replicate.

    A number depends only on the seed, its row and its column, not on the size of the batches.
    """

    def __init__(self, draws: Draws, columns: slice) -> None:
        first = columns.start // _GROUP
        self._normal = draws.multipliers == "normal"
        self._columns = slice(columns.start - first * _GROUP, columns.stop - first * _GROUP)
        self._row = 0
        self.columns = columns
        # The spawn key keeps these apart from a sample or a log made with the same seed.
        self._generators = [
            np.random.default_rng(np.random.SeedSequence(draws.seed, spawn_key=(_GROUP, group)))
            for group in range(first, -(-columns.stop // _GROUP))
        ]

    def from_row(self, row: int) -> Multipliers:
        """Move forward to a row, and return a copy that starts there."""
        if self._normal:  # a normal number uses a varying number of random bits
            while self._row < row:
                self.take(min(row - self._row, 1024))
        for generator in self._generators:
            cast(PCG64, generator.bit_generator).advance((row - self._row) * _GROUP // 64)
        self._row = row
        return deepcopy(self)

    def take(self, rows: int) -> Floats:
        """Return the next rows."""
        self._row += rows
        if self._normal:
            groups = [g.standard_normal((rows, _GROUP)) for g in self._generators]
            return np.hstack(groups)[:, self._columns]
        words = [g.bit_generator.random_raw((rows, _GROUP // 64)) for g in self._generators]
        # Each random bit is one sign.
        bits = np.unpackbits(np.hstack(words).view(np.uint8), axis=1).view(np.int8)
        return (2 * bits[:, self._columns] - 1).astype(float)


class Target(NamedTuple):
    """Columns that are tested together."""

    label: str
    kind: str
    columns: slice
    levels: pd.Index | None  # if the columns stand for the levels of a grouping
    in_model: bool = True  # whether the model has an effect for each of those levels

    def check_dimension(self, dimension: int) -> None:
        """Refuse a process that has no dimension."""
        if not dimension:
            raise ModelError(
                f"{self.label} cannot be tested: all its residuals are zero, or no level of it "
                "occurs at two different times. Leave it out of the tests."
            )


def check_instants(scores: Scores) -> None:
    """Refuse a log without an order."""
    if scores.ordering.n_instants < 2:
        raise ModelError("All events are simultaneous, and a test needs several instants.")


def even_cuts(count: int, periods: int) -> Ints:
    """The edges of at most this many periods of nearly equal size, from 0 to `count`."""
    return np.unique(count * np.arange(periods + 1) // periods)


def period_ends(cuts: Ints, sets: Outcome) -> tuple[Floats, Floats]:
    """Return the share of the instants, and the time, at the end of each period."""
    return cuts[1:] / cuts[-1], sets.instant_times[cuts[1:] - 1]


class ShapePaths(NamedTuple):
    """The residuals, cumulated over the values of a covariate."""

    paths: Floats  # the observed one, and beside it a few replicates
    peaks: Floats  # of all replicates
    effective: float  # see `effective_count`
