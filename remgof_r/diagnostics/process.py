"""A residual process with its test, from which both the plot and the p-value are made."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats
from remgof_r.diagnostics import kiefer
from remgof_r.diagnostics.combine import monte_carlo
from remgof_r.errors import DataError
from remgof_r.events.clock import Clock

FEWEST_INSTANTS = 20
INSTANTS_PER_DIMENSION = 5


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
        return max(FEWEST_INSTANTS, INSTANTS_PER_DIMENSION * dimensions)

    @property
    def peak(self) -> int:
        """Where the process is furthest from zero."""
        ends = sorted([int(self.value.argmin()), int(self.value.argmax())])
        return ends[int(np.abs(self.value[ends]).argmax())]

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
            return float(np.sqrt(square)) if self.dimension == 1 else square
        allowed = int(alpha * (len(self.replicates) + 1) + 1e-9)
        return float(np.sort(self.replicates)[-allowed]) if allowed else np.inf

    def peak_time(self, clock: Clock | None) -> float | pd.Timestamp:
        """The time of the peak, as a date if the log has dates."""
        time = float(self.place[self.peak])
        return time if clock is None else clock.dates(time)[0]

    def table(self, clock: Clock | None, alpha: float, place: str = "time") -> pd.DataFrame:
        """The data of the plot."""
        frame = pd.DataFrame({"u": self.share, place: self.place})
        if clock is not None:
            frame["date"] = clock.dates(self.place)
        return frame.assign(value=self.value, critical=self.critical_value(alpha))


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
