"""How a table's sets are made from a log, kept so that they can be made again."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import inf
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from remgof_r.arrays import Bools, Floats, Ints, cached_property
from remgof_r.covariates.scaling import RiskMoments
from remgof_r.covariates.statistic import RunningStatistics
from remgof_r.errors import DataError, is_count
from remgof_r.events.log import Events
from remgof_r.risk.at_risk import AtRisk, Strata
from remgof_r.risk.inferred import known_before
from remgof_r.risk.lookup import shifted
from remgof_r.risk.pools import Pools, PoolSource
from remgof_r.risk.population import (
    DEFAULT_CONTROLS,
    MAX_ROWS,
    Adaptive,
    Draw,
    Population,
    Sampler,
    Uniform,
    population_type,
    stratum_labels,
)
from remgof_r.table.outcomes import Choices, Outcome
from remgof_r.table.rows import CaseRows, Rows
from remgof_r.table.ties import Ties

if TYPE_CHECKING:
    from remgof_r.table.rates import RatePlan

# Adaptive controls cost as much as so many rows, or as so many members for each event.
_CHEAP_ROWS = 200_000
_CHEAP_MEMBERS = 30


@dataclass(frozen=True, eq=False)
class Plan:
    """The events to be explained, their risk set and strata, and the sampler of their controls."""

    log: Events
    risk: AtRisk
    risk_text: str
    strata: Strata
    positions: Ints  # in the log, of the events that are cases
    sampler: Sampler
    moments: RiskMoments
    after_end: int = 0  # the number of events later than `end=`
    not_sampled: int = 0  # the number of events that `cases=` left out
    not_present: int = 0  # the number of events left out as an actor's first or last
    default_controls: bool = False  # whether the user left the number of controls to us
    own_ends: Floats | None = None  # `end=` in each of several sequences, or infinity

    better_controls: ClassVar[str] = "leave out design= and controls="  # than a few uniform ones
    most_reference_rows: ClassVar[float] = inf  # for each event, that a basis is built from
    time_terms: ClassVar[tuple[str, ...]] = ()  # that are the same for all members, yet estimable

    @property
    def sampled_share(self) -> float:
        """The share of the events that `cases=` kept."""
        return len(self.positions) / (len(self.positions) + self.not_sampled)

    @property
    def is_random(self) -> bool:
        """Whether the table depends on a seed."""
        return self.sampler.controls is not None or self.not_sampled > 0

    @property
    def population(self) -> Population:
        """The members at risk at each case."""
        first = int(self.positions[0])
        end = first + len(self.positions)
        # A slice takes no copy of a long log.
        positions = slice(first, end) if self.positions[-1] == end - 1 else self.positions
        kind = population_type(self.log.stream, self.risk.of_senders)
        return kind.of(self.log.stream, positions, self.risk, self.strata)

    @cached_property
    def ties(self) -> Ties | None:
        """The simultaneous events that need Efron's rule, if there are any."""
        if not (self.risk.once or self.risk.timed):
            return None
        events = self.population.history.pairs().take(self.log.has_outcome())
        return Ties.of(events, self.risk, self.strata)

    @property
    def outcome_text(self) -> str:
        """Say what is explained, if the events last."""
        return "" if self.log.event_of is None else f"the {self.log.outcome}s of events that last"

    def of_outcome(self) -> tuple[int, int]:
        """Count the events, or their starts or ends, that are after `end=`, and the others."""
        is_event = self.log.has_outcome()
        earlier = int(is_event[self.is_seen].sum())
        return int(is_event.sum()) - earlier, earlier

    @property
    def is_seen(self) -> Bools:
        """Mark the rows of the log that are not after `end=`."""
        if self.own_ends is not None:
            return np.asarray(self.log.stream.time <= self.own_ends[self.log.sequence])
        return np.repeat([True, False], [len(self.log) - self.after_end, self.after_end])

    def stratum_labels(self) -> tuple[Ints, pd.Index | None]:
        """See `stratum_labels`."""
        of_log = self.log.extra[list(self.strata.columns)].iloc[self.positions]
        return stratum_labels(self.population, of_log)

    @property
    def log_fields(self) -> dict[str, Any]:
        """The fields that let `Rows` compute statistics from the plan's log."""
        return {"log": self.log, "clock": self.log.clock, "moments": self.moments}

    def with_positions(self, positions: Ints, **changes: Any) -> Self:
        """Choose other cases, at which standardised statistics then survey the risk set."""
        moments = RiskMoments(self.risk, positions)
        return replace(self, positions=positions, moments=moments, **changes)

    def recordable(self, moments: Floats) -> Floats:
        """Return the times that the log would give to events at these moments."""
        return moments

    def for_rates(self, refusal: str) -> RatePlan:
        """Return the plan of a model of rates. For any other, raise this error."""
        raise DataError(refusal)

    def forecast_time(self, time: Floats | None) -> tuple[Floats, bool]:
        """Return when to predict in each sequence, and whether that means just after the time."""
        if time is not None:
            return time, False
        return pd.Series(self.log.stream.time).groupby(self.log.sequence).max().to_numpy(), True

    def risk_known_before(self, tick: int) -> AtRisk:
        """Return the risk set for a forecast from the events before this tick."""
        return known_before(self.risk, self.log.stream, tick)

    def among_present(self) -> Self:
        """Make history of the events at which the log shows an actor for the first or last time."""
        if self.risk.first_tick is None:
            return self
        positions = self.positions[self.risk.is_present(self.population.cases)]
        if not len(positions):
            raise DataError(
                "Every event is the first or the last of one of its actors, so the log cannot say "
                "who was at risk. Give spells in presence=, or presence='always'."
            )
        return self.with_positions(positions, not_present=len(self.positions) - len(positions))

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
        # The controls are drawn with the same seed, so the cases get a stream of their own.
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(2,)))
        chosen = np.sort(rng.choice(total, count, replace=False, shuffle=False))
        return self.with_positions(self.positions[chosen], not_sampled=total - count)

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
        is_listed = may_list and self.population.has_at_most(cheap)
        controls = int(np.clip(MAX_ROWS // count - 1, 1, DEFAULT_CONTROLS))
        plan = self.with_controls("all" if is_listed else controls, is_adaptive=True)
        return replace(plan, default_controls=True)

    def with_draw(self, draw: Draw) -> tuple[Rows, Outcome]:
        """Put each case before its controls, leaving out the cases that have none."""
        plan = self
        if not draw.counts.all():
            plan = replace(self, positions=self.positions[draw.counts > 0])
            draw = draw._replace(counts=draw.counts[draw.counts > 0])
        population = plan.population
        cases = population.cases
        members = population.with_controls(draw)
        sizes = shifted(draw.counts, 1)
        rows = CaseRows(
            sizes, cases.time, cases.tick, members, event=plan.positions, **self.log_fields
        )
        if self.ties is None:
            return rows, Choices.of(rows, draw.log_probability)
        if (offset := draw.log_probability) is None:
            at_risk = population.sizes()
            offset = rows.spread(np.log(at_risk))  # the baseline reads that number from here
            ties = self.ties.offsets(rows, is_partial=rows.spread(sizes < at_risk))
        else:
            ties = self.ties.offsets(rows)
        constant = float(ties[np.cumsum(sizes) - sizes].sum())
        return rows, Choices.of(rows, offset + ties, constant)

    def draw(self, rng: np.random.Generator) -> tuple[Rows, Outcome]:
        """Draw the rows of a table before its fit."""
        draw = self.sampler.draw(self.population, rng)
        if not draw.counts.any():
            raise DataError(
                "No event has a possible control: nothing else is at risk in its stratum. "
                "Widen the risk set or the strata."
            )
        return self.with_draw(draw)

    def pool_rows(self, pools: Pools, population: Population, running: RunningStatistics) -> Rows:
        """Return a batch of the pools that were drawn for the population's cases."""
        cases = population.cases.take(pools.cases)
        members = population.members(pools.members)
        return CaseRows(
            pools.sizes,
            cases.time,
            cases.tick,
            members,
            running=running,
            event=self.positions[pools.cases],
            **self.log_fields,
        )

    def pooled(self, source: PoolSource, size: int, rng: np.random.Generator) -> Iterator[Pooled]:
        """Yield about `size` weighted rows for each case. A small risk set is listed."""
        population = self.population
        running = RunningStatistics()
        for pools in source.draw(population.cases, size, rng):
            log_weight = -pools.log_inclusion
            log_weight[np.cumsum(pools.sizes) - pools.sizes] = 0  # a case stands only for itself
            rows = self.pool_rows(pools, population, running)
            yield Pooled(source, size, pools, rows, log_weight)

    def facts(self, outcome: Any) -> dict[str, str]:
        """Say how the controls of a table were drawn."""
        has_all = outcome.n_events == len(self.positions)
        cases = slice(None) if has_all else np.searchsorted(self.positions, outcome.events)
        return {"controls": self.sampler.describe(outcome.sizes - 1, cases)}

    def describe_pools(self, size: int | None, noun: str) -> str:
        """Say among how many members the last round of a fit drew."""
        return f", in the last among {f'pools of about {size:,}' if size else 'all'} {noun}s"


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
