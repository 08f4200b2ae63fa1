"""How a table's sets are made from a log, kept so that they can be made again."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from remgof_r.arrays import Floats, Ints
from remgof_r.covariates.statistics.base import RunningStatistics
from remgof_r.covariates.statistics.scaling.standardised import RiskMoments
from remgof_r.errors import DataError, is_count
from remgof_r.events.log import Log
from remgof_r.events.stream import AnyStream, HyperStream, Stream, in_role
from remgof_r.risk.adaptive import DEFAULT_CONTROLS, Adaptive
from remgof_r.risk.at_risk import AtRisk
from remgof_r.risk.candidates import part_of
from remgof_r.risk.exposure import Period
from remgof_r.risk.grid import Grid
from remgof_r.risk.hyper_members import AnyMembers, Codes, Hyperedges, HyperMembers, sets_with_cases
from remgof_r.risk.lookup import oriented, shifted
from remgof_r.risk.members import Dyads, Members, with_cases
from remgof_r.risk.modes import ROLES
from remgof_r.risk.pools import Pools
from remgof_r.risk.sampler import MAX_ROWS, Draw, Sampler
from remgof_r.risk.strata import Strata
from remgof_r.risk.turnover import known_before
from remgof_r.risk.uniform import Uniform, has_at_most
from remgof_r.table.rows import Rows

# Adaptive controls cost as much as so many rows, or as so many members for each event.
_CHEAP_ROWS = 200_000
_CHEAP_MEMBERS = 30


@dataclass(frozen=True, eq=False)
class Plan:
    """The events to be explained, their risk set and strata, and the sampler of their controls."""

    log: Log
    risk: AtRisk
    risk_text: str
    strata: Strata
    positions: Ints  # in the log, of the events that are cases
    sampler: Sampler
    moments: RiskMoments
    after_end: int = 0  # the number of events later than `end=`
    not_sampled: int = 0  # the number of events that `cases=` left out
    period: Period | None = None  # of the observation, if the table is for a model of rates
    grid_step: float | None = None  # to which the times of a model of rates are rounded
    not_present: int = 0  # the number of events left out as an actor's first or last
    default_controls: bool = False  # whether the user left the number of controls to us

    @property
    def sampled_share(self) -> float:
        """The share of the events that `cases=` kept."""
        return len(self.positions) / (len(self.positions) + self.not_sampled)

    @property
    def is_random(self) -> bool:
        """Whether the table depends on a seed."""
        return self.sampler.controls is not None or self.not_sampled > 0

    @cached_property
    def grid(self) -> Grid | None:
        """The times that the log can record. None if they count as exact."""
        if self.grid_step is None:
            return None
        return Grid.of(self.log.stream.time, self.grid_step)

    @cached_property
    def span(self) -> Period:
        """The time at risk. With rounded times it is whole cells of the grid."""
        assert self.period is not None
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

    def recordable(self, moments: Floats) -> Floats:
        """Return the times that the log would give to events at these moments."""
        return moments if self.grid is None else self.grid.up(moments)

    def risk_known_before(self, tick: int) -> AtRisk:
        """Return the risk set for a forecast from the events before this tick."""
        stream = self.log.stream
        n_seen = len(stream.time) - self.after_end
        quiet = 0.0
        if self.period is not None and tick == stream.tick[n_seen - 1] + 1:
            # A pause as long as an earlier one, such as a weekend, shows nobody's exit.
            pauses = np.diff(stream.time[:n_seen], prepend=stream.time[0])
            excess = self.period[1] - stream.time[n_seen - 1] - pauses.max()
            quiet = max(excess, 0) * tick / (pauses.sum() or 1)
        return known_before(self.risk, stream, tick, quiet)

    @cached_property
    def stream(self) -> AnyStream:
        """The events as the sampler sees them. Hyperevents of one pair each are dyads to it."""
        stream = self.log.stream
        if self.risk.of_senders:
            sender = in_role(stream, "sender")[0]
            return Stream(sender, sender, *stream[2:])
        if isinstance(stream, HyperStream) and self.members_of(stream).has_one(ROLES):
            return stream.split("pairs")
        return stream

    def members_of(self, codes: Codes | HyperStream) -> AnyMembers:
        """Give codes their labels."""
        stream = self.log.stream
        risk = self.risk
        if isinstance(stream, Stream) or risk.of_senders:
            assert isinstance(codes, Dyads)
            return Members(
                codes, risk.actors, risk.types, risk.directed, of_senders=risk.of_senders
            )
        if isinstance(codes, Dyads):
            codes = Hyperedges.of(codes, risk.directed)
        edges = Hyperedges(codes.senders, codes.receivers, codes.type)
        return HyperMembers(edges, risk.actors, risk.types, stream.kind)

    def cases(self) -> AnyStream:
        """Return the events that are cases."""
        first = int(self.positions[0])
        n = len(self.positions)
        consecutive = self.positions[-1] == first + n - 1
        cases = part_of(self.stream, slice(first, first + n) if consecutive else self.positions)
        if isinstance(cases, HyperStream):
            return cases
        sender, receiver = oriented(cases.sender, cases.receiver, self.risk.directed)
        return cases._replace(sender=sender, receiver=receiver)

    def among_present(self) -> Plan:
        """Make history of the events at which the log shows an actor for the first or last time."""
        if self.risk.first_tick is None:
            return self
        positions = self.positions[self.risk.is_present(self.cases())]
        if not len(positions):
            raise DataError(
                "Every event is the first or the last of one of its actors, so the log cannot say "
                "who was at risk. Give spells in presence=, or presence='always'."
            )
        not_present = len(self.positions) - len(positions)
        moments = RiskMoments(self.risk, positions)
        return replace(self, positions=positions, moments=moments, not_present=not_present)

    def with_cases(self, cases: Any, seed: int) -> Plan:
        """Keep a simple random sample of the cases: a number of them, or a share."""
        total = len(self.positions)
        if isinstance(cases, float | np.floating) and 0 < cases <= 1:
            cases = max(1, round(cases * total))
        if not is_count(cases):
            raise DataError(
                f"cases={cases!r} is not valid. Give a whole number from 1, such as cases=10000, "
                "or a share of the events, such as cases=0.1."
            )
        count = min(int(cases), total)
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(2,)))
        positions = self.positions[np.sort(rng.choice(total, count, replace=False, shuffle=False))]
        moments = RiskMoments(self.risk, positions)
        return replace(self, positions=positions, moments=moments, not_sampled=total - count)

    def with_controls(self, controls: Any, is_adaptive: bool) -> Plan:
        """Ask for a number of controls, or for "all"."""
        if isinstance(controls, str) and controls == "all":
            return replace(self, sampler=Uniform(None), default_controls=False)
        if not is_count(controls):
            raise DataError(
                f"controls={controls!r} is not valid. Give a whole number from 1, 'all', or a "
                "table with the columns event, sender and receiver."
            )
        if not is_adaptive:
            return replace(self, sampler=Uniform(min(int(controls), 2**60)), default_controls=False)
        if (rows := len(self.positions) * (int(controls) + 1)) > MAX_ROWS:
            raise DataError(
                f"controls={controls} would give {rows:,} rows; the limit is {MAX_ROWS:,}. "
                "Ask for fewer controls, or fit a sample of the events, such as cases=0.1."
            )
        return replace(self, sampler=Adaptive(int(controls)), default_controls=False)

    def with_default_controls(self, may_list: bool) -> Plan:
        """Take the whole risk sets if `may_list` and they are as cheap, else adaptive controls."""
        count = len(self.positions)
        cheap = min(max(_CHEAP_ROWS, _CHEAP_MEMBERS * count), MAX_ROWS)
        is_listed = may_list and has_at_most(cheap, self.cases(), self.risk, self.strata)
        controls = int(np.clip(MAX_ROWS // count - 1, 1, DEFAULT_CONTROLS))
        plan = self.with_controls("all" if is_listed else controls, is_adaptive=True)
        return replace(plan, default_controls=True)

    def pool_rows(self, pools: Pools, drawn_for: AnyStream, running: RunningStatistics) -> Rows:
        """Return a batch of the pools that were drawn for the cases, or for moments."""
        time = drawn_for.time[pools.cases]
        tick = drawn_for.tick[pools.cases]
        events = self.positions[pools.cases] if self.period is None else None
        members = self.members_of(pools.members)
        rows = Rows(pools.sizes, time, tick, members, events, self.log, self.log.clock)
        return replace(rows, running=running, moments=self.moments)

    def rows(self, draw: Draw) -> Rows:
        """Put each case before its controls, leaving out the cases that have none."""
        cases = self.cases()
        positions = self.positions
        counts = draw.counts
        if not counts.all():
            kept = np.flatnonzero(counts)
            cases = part_of(cases, kept)
            positions = positions[kept]
            counts = counts[kept]
        join: Any = with_cases if isinstance(cases, Stream) else sets_with_cases
        sizes = shifted(counts, 1)
        members = self.members_of(join(cases, counts, draw.controls))
        log = self.log
        moments = self.moments
        return Rows(
            sizes, cases.time, cases.tick, members, positions, log, log.clock, moments=moments
        )
