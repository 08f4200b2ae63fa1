"""A residual process with its p-value, and the combination of several p-values."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from remgof_r.arrays import Floats
from remgof_r.diagnostics import kiefer
from remgof_r.diagnostics.scores import Scores
from remgof_r.errors import DataError, ModelError
from remgof_r.events.clock import Clock, with_dates

FEWEST_INSTANTS = 20
_INSTANTS_PER_DIMENSION = 5


@dataclass(frozen=True, eq=False)
class Process:
    """`value` is signed in one dimension, and a squared norm in more.

    Without `replicates` the null is the Brownian bridge.
    """

    label: str
    kind: str
    dimension: int
    share: Floats  # of the instants so far
    place: Floats  # the time, or the covariate's value
    value: Floats
    effective_instants: float  # how many instants its variance comes from: see `effective_count`
    replicates: Floats | None = None  # the statistic under the null
    null_paths: Floats | None = None  # a few replicates, one in each column
    levels: pd.DataFrame | None = None  # each level's share of the statistic
    is_whitened: bool = True  # by a full covariance matrix, which each dimension needs instants for

    @property
    def needed_instants(self) -> int:
        """How many `effective_instants` a test of this dimension needs to have power."""
        dimensions = self.dimension if self.is_whitened else 1
        return max(FEWEST_INSTANTS, _INSTANTS_PER_DIMENSION * dimensions)

    @cached_property
    def peak(self) -> int:
        """Where the process is furthest from zero."""
        return int(np.abs(self.value).argmax())

    @property
    def statistic(self) -> float:
        """The absolute value at the peak."""
        return float(abs(self.value[self.peak]))

    @property
    def p_value(self) -> float:
        """The probability of a peak at least as high under the null."""
        if self.replicates is not None:
            return monte_carlo(np.append(self.statistic, self.replicates))
        return kiefer.tail(self.statistic ** (2 if self.dimension == 1 else 1), self.dimension)

    def critical_value(self, alpha: float) -> float:
        """The height that the peak exceeds exactly when the p-value is at most alpha."""
        check_alpha(alpha)
        if self.replicates is None:
            square = kiefer.critical_value(alpha, self.dimension)
            return math.sqrt(square) if self.dimension == 1 else square
        allowed = int(alpha * (len(self.replicates) + 1) + 1e-9)
        return float(np.sort(self.replicates)[-allowed]) if allowed else np.inf

    def peak_time(self, clock: Clock | None) -> float | pd.Timestamp:
        """The time of the peak, as a date if the log has dates."""
        time = float(self.place[self.peak])
        clock = with_dates(clock)
        return time if clock is None else clock.dates(time)[0]

    def table(self, clock: Clock | None, alpha: float, place: str = "time") -> pd.DataFrame:
        """The data of the plot."""
        frame = pd.DataFrame({"u": self.share, place: self.place})
        if clock := with_dates(clock):
            frame["date"] = clock.dates(self.place)
        return frame.assign(value=self.value, critical=self.critical_value(alpha))

    def contributions(self) -> pd.DataFrame:
        """Return the table of the levels, or refuse if there is none."""
        if self.levels is None:
            raise ModelError(f"{self.label} has no levels: only a random effect or a grouping has.")
        return self.levels.copy()


def check_alpha(alpha: object) -> None:
    """Refuse a level that is not a number between 0 and 1."""
    if not isinstance(alpha, float | np.floating) or not 0 < alpha < 1:
        raise DataError(f"alpha={alpha!r} is not valid. Give a level such as 0.05.")


def level_table(levels: pd.Index, sums: Floats, shares: Floats) -> pd.DataFrame:
    """The levels by their share of the statistic, with their cumulated residuals at the peak."""
    table = pd.DataFrame({"level": levels, "share": shares, "residual": sums})
    return table.sort_values("share", ascending=False, kind="stable", ignore_index=True)


def effective_count(squares: Floats) -> float:
    """The number of equal parts that a sum of these squared residuals is worth (Kish 1965)."""
    shares = squares / squares.sum()
    return float(1 / (shares @ shares))


def size_and_count(squares: Floats) -> tuple[float, float]:
    """Return what `joint_count` needs of the squared residuals of one chunk."""
    size = float(squares.sum())
    return size, effective_count(squares) if size else 1.0


def joint_count(chunks: Iterable[tuple[float, float]]) -> float:
    """The `effective_count` of several chunks together."""
    sizes, counts = np.array(list(chunks)).T
    return float(1 / np.sum((sizes / sizes.sum()) ** 2 / counts))


def little_power(scores: Scores, processes: Sequence[Process]) -> tuple[str, ...]:
    """A whitened process is bounded by the number of its steps, so few steps cannot reject.

    The steps may be few because the log has few instants, or because most residuals are near zero.
    """
    count = scores.ordering.n_instants
    notes = []
    if labels := [p.label for p in processes if count < p.needed_instants]:
        notes.append(
            f"The events have only {count:,} distinct times, too few to test {', '.join(labels)}, "
            f"so a large p-value says little. A test needs {FEWEST_INSTANTS} times, and "
            f"{_INSTANTS_PER_DIMENSION} for each dimension. Use finer timestamps or fewer levels, "
            "or ties='order' if the rows are separate events in their true order."
        )
    weak = [
        f"{p.label} (about {p.effective_instants:,.0f}, where {p.needed_instants:,} are needed)"
        for p in processes
        if p.effective_instants < p.needed_instants <= count
    ]
    if weak:
        remedy = "test a simpler term: a smaller k, fewer levels, an indicator, or log1p of a count"
        if scores.better_controls:
            remedy = f"{scores.better_controls}, or {remedy}"
        notes.append(
            "The test has little power, because few sets carry the information on "
            f"{', '.join(weak)}. A large p-value says little there. For more power, {remedy}."
        )
    return tuple(notes)


def cauchy(p_values: ArrayLike) -> float:
    """The Cauchy combination with equal weights (Liu and Xie 2020)."""
    p_values = np.asarray(p_values, dtype=float)
    if len(p_values) == 1:
        return float(p_values[0])
    # A p-value of 1 would outweigh any evidence in the others.
    statistic = np.mean(1 / np.tan(np.pi * p_values.clip(1e-300, 1 - 1e-4)))
    return math.atan2(1, statistic) / np.pi


def simes(p_values: ArrayLike) -> float:
    """Simes's (1986) combination. It holds under positive dependence, and nothing cancels in it."""
    ordered = np.sort(np.asarray(p_values, dtype=float))
    return float((ordered * len(ordered) / np.arange(1, len(ordered) + 1)).min())


def monte_carlo(statistics: Floats) -> float:
    """The share of all statistics, the observed first one included, that are at least as large."""
    return float(np.mean(statistics >= statistics[0] - 1e-10 * abs(statistics[0])))


def resampled_omnibus(statistics: Floats) -> float:
    """The least p-value among rows of statistics, compared with that of each replicate.

    The observed statistics are the first column. A large p-value cannot cancel a small one: the
    result is at most the number of rows times the least p-value (Westfall and Young 1993). Where
    least p-values are equal, the larger standardised statistic counts as more extreme.
    """
    if len(statistics) == 1:
        return monte_carlo(statistics[0])
    count = statistics.shape[1]
    least = np.min([count - np.searchsorted(np.sort(row), row) for row in statistics], axis=0)
    centred = statistics - statistics.mean(axis=1, keepdims=True)
    size = (centred / np.maximum(centred.std(axis=1, keepdims=True), 1e-300)).max(axis=0)
    return float(np.mean((least < least[0]) | ((least == least[0]) & (size >= size[0]))))
