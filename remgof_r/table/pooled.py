"""Weighted rows that stand for the whole risk sets, a batch at a time."""

from dataclasses import dataclass

import numpy as np

from remgof_r.arrays import Floats, Ints
from remgof_r.risk.moments import Moments
from remgof_r.risk.pools import Pools
from remgof_r.risk.sampler import PoolSource
from remgof_r.table.rows import Rows


@dataclass(frozen=True, eq=False)
class Pooled:
    """The pools of some events."""

    source: PoolSource
    size: int  # that the source was asked for
    pools: Pools
    rows: Rows
    log_weight: Floats  # of the members, or of the time at risk, that each row stands for

    @property
    def first(self) -> Ints:
        """The first row of each pool. For an event, it is the case."""
        return np.cumsum(self.pools.sizes) - self.pools.sizes

    def log_expected(self, log_hazard: Floats) -> Floats:
        """Return the log of the number of events that each row stands for under a model."""
        weighted = log_hazard + self.log_weight
        return weighted - np.logaddexp.reduceat(weighted, self.first).repeat(self.pools.sizes)

    def variances(self, expected: Floats) -> Floats:
        """Return what the random choice of each row adds to the variance of a sum of them."""
        variances = expected**2 * (1 - self.pools.inclusion)
        variances[self.first] = 0  # the first row is there for certain
        return variances

    def variance(self, expected: Floats) -> float:
        """Estimate the variance of the sum of `expected`."""
        return float(self.variances(expected).sum())

    def variance_bounds(self, expected: Floats) -> Floats:
        """Return for each row at least what it adds to the variance of any sum."""
        return self.variances(expected)

    def log_likelihood(self, log_expected: Floats) -> float:
        """Return what these pools add to the log-likelihood of the whole risk sets."""
        # The log of an unbiased sum is too small by half its relative variance.
        return float(log_expected[self.first].sum()) - self.variance(np.exp(log_expected)) / 2

    def learn(self, expected: Floats) -> None:
        """Let later pools hold more of the members like those with a large `expected`."""
        self.source.learn(self.pools, expected, self.size)


@dataclass(frozen=True, eq=False)
class PooledMoments(Pooled):
    """The pools of some moments, at which a model of rates is integrated."""

    moments: Moments

    def log_expected(self, log_hazard: Floats) -> Floats:
        """The hazard is absolute, so it is not divided by its total."""
        return log_hazard + self.log_weight

    def variance(self, expected: Floats) -> float:
        """That of the moments counts too."""
        gap = self.moments.gap
        by_moment = np.add.reduceat(expected, self.first) * self.moments.sign
        # A gap that the batch cuts lacks a part of its moments, so its halves cannot be compared.
        differences = np.bincount(gap - gap[0], by_moment)[1:-1]
        return max(float(differences @ differences), super().variance(expected))

    def variance_bounds(self, expected: Floats) -> Floats:
        """A row is random even in a listed risk set, through its moment."""
        return expected**2

    def log_likelihood(self, log_expected: Floats) -> float:
        """See also `Outcome.event_terms`."""
        return -float(np.exp(log_expected).sum())
