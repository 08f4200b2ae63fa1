"""The plan of a table for a model of rates: a case-base sample, or all intervals."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from math import sqrt
from typing import Any

import numpy as np

from remgof_r.arrays import Floats, Ints
from remgof_r.covariates.statistics.base import RunningStatistics
from remgof_r.events.stream import Stream, join
from remgof_r.risk.adaptive import ADAPTIVE, Adaptive
from remgof_r.risk.at_risk import AtRisk
from remgof_r.risk.exposure import Period, base_points, ticks_at
from remgof_r.risk.grid import Grid
from remgof_r.risk.lookup import shifted
from remgof_r.risk.members import Dyads
from remgof_r.risk.moments import PER_DRAW, Moments, draw_moments
from remgof_r.risk.sampler import PoolSource
from remgof_r.risk.turnover import known_before
from remgof_r.table.intervals import Cuts, intervals
from remgof_r.table.outcomes import CaseBase, Outcome
from remgof_r.table.plan import Plan
from remgof_r.table.pooled import Pooled, PooledMoments
from remgof_r.table.rows import Rows

_USUAL_SIZE = 200  # with larger pools, a model of rates also gets more moments
HOURS = "factor(floor(hour()))"


@dataclass(frozen=True, eq=False, kw_only=True)
class RatePlan(Plan):
    """Its members are dyads or senders, and it has no strata."""

    period: Period  # of the observation
    grid_step: float | None  # to which the times are rounded

    better_controls = "sample the log again"  # only a saved fit of an earlier format needs this
    most_reference_rows = 100
    time_terms = ("weekday()", HOURS, "type")

    @cached_property
    def grid(self) -> Grid | None:
        """The times that the log can record. None if they count as exact."""
        if self.grid_step is None:
            return None
        return Grid.of(self.log.stream.time, self.grid_step)

    @cached_property
    def span(self) -> Period:
        """The time at risk. With rounded times it is whole cells of the grid."""
        if (grid := self.grid) is None:
            return self.period
        period = np.array(self.period)
        start, end = grid.down(period)
        times = self.log.stream.time
        if times[self.positions[0]] == period[0]:
            # Such times are rounded down. So the last cell is observed only if it has an event.
            start, before_end = grid.before(period)
            end = max(before_end, times[len(times) - self.after_end - 1])
        return float(start), float(end)

    @property
    def cases(self) -> Stream:
        """The events as points."""
        return replace(self.population.cases.pairs(), weight=None)

    def recordable(self, moments: Floats) -> Floats:
        return moments if self.grid is None else self.grid.up(moments)

    def for_rates(self, refusal: str) -> RatePlan:
        return self

    def forecast_time(self, time: Floats | None) -> tuple[Floats, bool]:
        if self.grid is None:
            return (np.array(self.period[1:]), True) if time is None else (time, False)
        # The model holds only at the times that the log can record.
        return self.grid.after(np.array(self.span[1:])) if time is None else self.grid.up(
            time
        ), False

    def risk_known_before(self, tick: int) -> AtRisk:
        """The silence after the last event counts too."""
        stream = self.log.stream
        n_seen = len(stream.time) - self.after_end
        quiet = 0.0
        if tick == stream.tick[n_seen - 1] + 1:
            # A pause as long as an earlier one, such as a weekend, shows nobody's exit.
            pauses = np.diff(stream.time[:n_seen], prepend=stream.time[0])
            excess = self.period[1] - stream.time[n_seen - 1] - pauses.max()
            quiet = max(excess, 0) * tick / (pauses.sum() or 1)
        return known_before(self.risk, stream, tick, quiet)

    def draw(self, rng: np.random.Generator) -> tuple[Rows, Outcome]:
        """List the intervals, or pool the events with base points of one constant rate."""
        if self.sampler.controls is None:
            return intervals(self, Cuts())
        wanted = int(self.sampler.controls) * len(self.positions)
        base, rate = base_points(
            self.log.stream, self.risk, self.span, self.recordable, wanted, rng
        )
        rows, order = self.with_base_points(base)
        count = (order >= len(base.time)).astype(float)
        # A sample of the events is a process with a lower rate.
        length = np.full(len(order), self.sampled_share / rate)
        return rows, CaseBase.of(rows, self.positions, count, length)

    def with_base_points(self, base: Stream) -> tuple[Rows, Ints]:
        """Sort base points and events by time. Also return each row's place before the sort."""
        points = join([base, self.cases])
        order = np.lexsort((points.time, points.tick))
        points = points.take(order)
        sizes = shifted(np.ones(len(order), np.int64), 0)
        members = self.population.members(Dyads(points.sender, points.receiver, points.type))
        return self.rows_of(sizes, points.time, points.tick, members), order

    def pooled(self, source: PoolSource, size: int, rng: np.random.Generator) -> Iterator[Pooled]:
        """Draw several moments for each case, and a pool at each."""
        per_event = PER_DRAW * max(1, round(sqrt(size / _USUAL_SIZE)))
        size = max(1, 2 * size // per_event)
        log = self.log.stream
        moments = draw_moments(log.time, self.span, per_event * len(self.positions), rng)
        time = self.recordable(moments.time)
        # A pool starts with a given member. That of the next event is likely to have a high hazard.
        cases = self.cases
        following = np.minimum(np.searchsorted(cases.time, time), len(cases.time) - 1)
        points = replace(cases.take(following), time=time, tick=ticks_at(log, time))
        members_of = self.population.members
        running = RunningStatistics()
        for pools in source.draw(points, size, rng):
            at = points.take(pools.cases)
            rows = self.rows_of(pools.sizes, at.time, at.tick, members_of(pools.members))
            drawn = Moments._make(column[pools.cases] for column in moments)
            log_weight = -pools.log_inclusion
            is_at_risk = self.risk.contains(at.sender, at.receiver, at.time, at.type, at.tick)
            log_weight[np.cumsum(pools.sizes) - pools.sizes] = np.where(is_at_risk, 0, -np.inf)
            log_weight += rows.spread(np.log(drawn.length * self.sampled_share))
            yield PooledMoments(
                source, size, pools, replace(rows, running=running), log_weight, drawn
            )

    def facts(self, outcome: Any) -> dict[str, str]:
        """Also say when the log was observed."""
        clock = self.log.clock
        if self.sampler.controls is None:
            controls = f"all at risk, in {np.count_nonzero(outcome.length):,} intervals"
        else:
            controls = f"{len(outcome) - outcome.n_events:,} base points, "
            controls += ADAPTIVE if isinstance(self.sampler, Adaptive) else "drawn uniformly"
        start, end = self.period
        unit = f", in {clock.unit}s since {clock.origin}" if clock else ""
        facts = {"controls": controls, "observed": f"{start:.10g} to {end:.10g}{unit}"}
        if self.grid_step is not None:
            length = f"{self.grid_step:.4g}" + (f" {clock.unit}s" if clock else "")
            facts["times"] = f"rounded to {length}; the time at risk is on the same grid"
        return facts

    def describe_pools(self, size: int | None, noun: str) -> str:
        """The size of a pool depends on the number of moments, so it says little."""
        return ""
