"""Weighted rows that stand for the whole risk sets, a batch at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import sqrt

import numpy as np

from remgof_r.arrays import Floats, Ints
from remgof_r.covariates.statistics.base import RunningStatistics
from remgof_r.events.stream import Stream
from remgof_r.risk.adaptive import PoolSource
from remgof_r.risk.candidates import part_of
from remgof_r.risk.exposure import ticks_at
from remgof_r.risk.moments import PER_DRAW, Moments, draw_moments
from remgof_r.risk.pools import Pools
from remgof_r.table.plan import Plan
from remgof_r.table.rows import Rows

_USUAL_SIZE = 200  # with larger pools, a model of rates also gets more moments


@dataclass(frozen=True, eq=False)
class Pooled:
    """The pools of some events, or for a model of rates those of some moments."""

    source: PoolSource
    size: int  # that the source was asked for
    pools: Pools
    rows: Rows
    log_weight: Floats  # of the members, or of the time at risk, that each row stands for
    moments: Moments | None = None

    @property
    def first(self) -> Ints:
        """The first row of each pool. For an event, it is the case."""
        return np.cumsum(self.pools.sizes) - self.pools.sizes

    def log_expected(self, log_hazard: Floats) -> Floats:
        """Return the log of the number of events that each row stands for under a model."""
        weighted = log_hazard + self.log_weight
        if self.moments is not None:
            return weighted
        return weighted - np.logaddexp.reduceat(weighted, self.first).repeat(self.pools.sizes)

    def variances(self, expected: Floats) -> Floats:
        """Return what the random choice of each row adds to the variance of a sum of them."""
        variances = expected**2 * (1 - self.pools.inclusion)
        variances[self.first] = 0  # the first row is there for certain
        return variances

    def variance(self, expected: Floats) -> float:
        """Estimate the variance of the sum of `expected`. That of the moments counts too."""
        if (moments := self.moments) is None:
            return float(self.variances(expected).sum())
        by_moment = np.add.reduceat(expected, self.first) * moments.sign
        # A gap that the batch cuts lacks a part of its moments, so its halves cannot be compared.
        differences = np.bincount(moments.gap - moments.gap[0], by_moment)[1:-1]
        return max(float(differences @ differences), float(self.variances(expected).sum()))

    def learn(self, expected: Floats) -> None:
        """Let later pools hold more of the members like those with a large `expected`."""
        self.source.learn(self.pools, expected, self.size)


def pooled(plan: Plan, source: PoolSource, size: int, rng: np.random.Generator) -> Iterator[Pooled]:
    """Yield about `size` rows for each of the plan's events. A small risk set is listed."""
    if plan.period is not None:
        yield from _at_moments(plan, source, size, rng)
        return
    cases = plan.cases()
    running = RunningStatistics()
    for pools in source.draw(cases, size, rng):
        rows = plan.pool_rows(pools, cases, running)
        log_weight = -pools.log_inclusion
        log_weight[np.cumsum(pools.sizes) - pools.sizes] = 0  # a case stands only for itself
        yield Pooled(source, size, pools, rows, log_weight)


def _at_moments(
    plan: Plan, source: PoolSource, size: int, rng: np.random.Generator
) -> Iterator[Pooled]:
    per_event = PER_DRAW * max(1, round(sqrt(size / _USUAL_SIZE)))
    size = max(1, 2 * size // per_event)
    log = plan.log.stream
    moments = draw_moments(log.time, plan.span, per_event * len(plan.positions), rng)
    time = plan.recordable(moments.time)
    tick = ticks_at(log, time)
    # A pool starts with a given member. That of the next event is likely to have a high hazard.
    cases = plan.cases()
    assert isinstance(cases, Stream)
    following = np.minimum(np.searchsorted(cases.time, time), len(cases.time) - 1)
    points = part_of(cases, following)._replace(time=time, tick=tick)
    running = RunningStatistics()
    for pools in source.draw(points, size, rng):
        rows = plan.pool_rows(pools, points, running)
        own = Moments._make(column[pools.cases] for column in moments)
        at = part_of(points, pools.cases)
        log_weight = -pools.log_inclusion
        is_at_risk = plan.risk.contains(at.sender, at.receiver, at.time, at.type, at.tick)
        log_weight[np.cumsum(pools.sizes) - pools.sizes] = np.where(is_at_risk, 0, -np.inf)
        log_weight += rows.spread(np.log(own.length * plan.sampled_share))
        yield Pooled(source, size, pools, rows, log_weight, own)
