"""Tables for models of rates: a case-base sample, or the intervals of the exact likelihood."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from math import sqrt
from operator import attrgetter
from typing import TYPE_CHECKING, Any, NamedTuple, Self, cast

import numpy as np

from remgof_r.arrays import Floats, Ints, joined
from remgof_r.covariates.builtin import BuiltIn
from remgof_r.covariates.exogenous import Attribute
from remgof_r.covariates.expression import Expression
from remgof_r.covariates.rule import ELAPSED
from remgof_r.covariates.statistic import RunningStatistics
from remgof_r.covariates.values import HOUR, WEEKDAY, midnights, same_values
from remgof_r.errors import DataError, ModelError
from remgof_r.events.actor_sets import starts_of
from remgof_r.events.clock import SECONDS, Clock
from remgof_r.events.log import END, Events
from remgof_r.events.sequences import moved
from remgof_r.events.stream import Stream, join
from remgof_r.files.rounding import at_events
from remgof_r.risk.at_risk import AtRisk
from remgof_r.risk.dyads import Period, base_points, draw_dyads, listed_at, without_events
from remgof_r.risk.inferred import known_before
from remgof_r.risk.lookup import find
from remgof_r.risk.members import Dyads
from remgof_r.risk.moments import PER_DRAW, Grid, WeightedMoments, draw_moments, ticks_at
from remgof_r.risk.pools import PoolSource
from remgof_r.risk.population import ADAPTIVE, MAX_ROWS, Adaptive
from remgof_r.table.contrasts import Pairs, Points
from remgof_r.table.outcomes import CaseBase, Outcome, Rates, instant_edges
from remgof_r.table.plan import Plan, Pooled
from remgof_r.table.rows import Rows
from remgof_r.table.scope import Covariate, Sources, TableScope

if TYPE_CHECKING:
    from remgof_r.likelihood.chunks import AnyPoint
    from remgof_r.table.table import CaseControl

_SAMPLE = "Sample base points instead, such as with controls=10."
_TOO_MANY = (
    "The exact likelihood has up to {:,.0f} rows, one for each member at risk in each interval; "
    "the limit is {:,}. " + _SAMPLE
)
_USUAL_SIZE = 200  # with larger pools, a model of rates also gets more moments
HOURS = "factor(floor(hour()))"


@dataclass(frozen=True, eq=False)
class PooledMoments(Pooled):
    """The pools of some moments, at which a model of rates is integrated."""

    moments: WeightedMoments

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
        clock = self.log.clock
        return Grid.of(self.log.stream.time, self.grid_step, SECONDS[clock.unit] if clock else 1)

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
        return self.population.cases.pairs().as_queries

    @property
    def ends(self) -> Floats:
        """The end of each sequence's observation."""
        if (observed := self.risk.observed) is None or self.risk.sequences is None:
            return np.array(self.period[1:])
        first_actors = np.unique(self.risk.sequences.of_actor, return_index=True)[1]
        return np.asarray(observed.leave[first_actors])

    def recordable(self, moments: Floats) -> Floats:
        return moments if self.grid is None else self.grid.up(moments)

    def for_rates(self, refusal: str) -> RatePlan:
        return self

    def forecast_time(self, time: Floats | None) -> tuple[Floats, bool]:
        if self.grid is None:
            return (self.ends, True) if time is None else (time, False)
        # The model holds only at the times that the log can record.
        if time is None:
            return self.grid.after(self.ends.clip(max=self.span[1])), False
        return self.grid.up(time), False

    def risk_known_before(self, tick: int) -> AtRisk:
        """The silence after the last event counts too."""
        stream = self.log.stream
        n_seen = len(stream.time) - self.after_end
        quiet = 0.0
        if tick == stream.tick[n_seen - 1] + 1 and self.risk.observed is None:
            # A pause as long as an earlier one, such as a weekend, shows nobody's exit.
            pauses = np.diff(stream.time[:n_seen], prepend=stream.time[0])
            excess = self.period[1] - stream.time[n_seen - 1] - pauses.max()
            quiet = max(excess, 0) * tick / (pauses.sum() or 1)
        return known_before(self.risk, stream, tick, quiet)

    def draw(self, rng: np.random.Generator) -> tuple[Rows, Outcome]:
        """List the intervals, or pool the events with base points of one constant rate."""
        if self.sampler.controls is None:
            return _intervals(self, Cuts())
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
        sizes = np.broadcast_to(np.int64(1), len(order))  # takes no memory
        members = self.population.members(Dyads(points.sender, points.receiver, points.type))
        return Rows(sizes, points.time, points.tick, members, **self.log_fields), order

    def pooled(
        self,
        source: PoolSource,
        size: int,
        rng: np.random.Generator,
        part: slice | None = None,
        running: RunningStatistics | None = None,
    ) -> Iterator[Pooled]:
        """Draw several moments for each case, and a pool at each.

        A `part` of the cases has the time from the case before it to its own last one.
        """
        # A larger size goes partly to more moments, and partly to a larger pool at each.
        per_event = PER_DRAW * max(1, round(sqrt(size / _USUAL_SIZE)))
        size = max(1, 2 * size // per_event)
        log = self.log.stream
        cases = self.cases
        first, end, _ = (part or slice(None)).indices(len(cases.time))
        edges = np.concatenate([self.span[:1], cases.time[:-1], self.span[1:]])
        span = cast(Period, tuple(edges[[first, end]].clip(*self.span)))
        if span[0] == span[1]:  # its cases are all at the start
            return
        moments = draw_moments(log.time, span, per_event * (end - first), rng)
        time = self.recordable(moments.time)
        # A pool starts with a given member. That of the next event is likely to have a high hazard.
        following = np.minimum(np.searchsorted(cases.time, time), len(cases.time) - 1)
        points = replace(cases.take(following), time=time, tick=ticks_at(log, time))
        if self.log.outcome == END:
            points, moments = self._among_ongoing(points, moments, rng)
            if not len(points.time):
                return
        population = self.population
        running = running or RunningStatistics()
        for pools in source.draw(points, size, rng):
            at = points.take(pools.cases)
            members = population.members(pools.members)
            rows = Rows(pools.sizes, at.time, at.tick, members, running=running, **self.log_fields)
            drawn = WeightedMoments._make(column[pools.cases] for column in moments)
            log_weight = -pools.log_inclusion
            # The given member stands for itself if it is at risk at that moment, else for nothing.
            is_at_risk = self.risk.contains(at.sender, at.receiver, at.time, at.type, at.tick)
            log_weight[np.cumsum(pools.sizes) - pools.sizes] = np.where(is_at_risk, 0, -np.inf)
            log_weight += rows.spread(np.log(drawn.length * self.sampled_share))
            yield PooledMoments(source, size, pools, rows, log_weight, drawn)

    def _among_ongoing(
        self, points: Stream, moments: WeightedMoments, rng: np.random.Generator
    ) -> tuple[Stream, WeightedMoments]:
        """Start each pool with an ongoing event, since no other has an age."""
        nobody = without_events(self.risk, points.time, points.tick)
        counts, dyads = draw_dyads(nobody, self.risk, self.strata, np.ones_like(points.tick), rng)
        kept = WeightedMoments._make(column[counts > 0] for column in moments)
        return replace(points.take(counts > 0), **dyads._asdict()), kept

    def facts(self, outcome: Any) -> dict[str, str]:
        """Also say when the log was observed."""
        clock = self.log.clock
        if self.sampler.controls is None:
            controls = f"all at risk, in {np.count_nonzero(outcome.length):,} intervals"
        else:
            controls = f"{len(outcome) - outcome.n_events:,} base points, "
            controls += ADAPTIVE if isinstance(self.sampler, Adaptive) else "drawn uniformly"
        start, end = self.period
        unit = f", in{clock.since}" if clock else ""
        facts = {"controls": controls, "observed": f"{start:.10g} to {end:.10g}{unit}"}
        if self.risk.observed is not None:
            facts["observed"] += "; each sequence from its own start to its own end"
        if self.grid_step is not None:
            length = f"{self.grid_step:.4g}" + (f" {clock.unit}s" if clock else "")
            facts["times"] = f"rounded to {length}; the time at risk is on the same grid"
        return facts

    def describe_pools(self, size: int | None, noun: str) -> str:
        """The size of a pool depends on the number of moments, so it says little."""
        return ""


class Cuts(NamedTuple):
    """Sorted times at which covariates change, other than those of the events."""

    after: Floats = np.empty(0)  # the new value holds just after the time
    at: Floats = np.empty(0)  # it holds at the time itself


def _on_grid(plan: RatePlan, cuts: Cuts) -> Cuts:
    """With rounded times, move each cut to the last grid time that has the old value."""
    if (grid := plan.grid) is None:
        return cuts
    return Cuts(np.union1d(grid.down(cuts.after), grid.before(cuts.at)))


def _edges(plan: RatePlan, cuts: Cuts) -> Floats:
    """Return the ends of the intervals in which the history and the risk set stay the same."""
    times = [plan.log.stream.time, *cuts]
    changes = at_events(plan.risk.changes(), plan.log.stream.time)
    times += _on_grid(plan, Cuts(after=changes, at=changes))
    every = np.concatenate(times)
    start, end = plan.span
    return np.unique(np.concatenate([every[(start < every) & (every < end)], plan.span]))


def _intervals(plan: RatePlan, cuts: Cuts) -> tuple[Rows, Outcome]:
    """Give each member at risk a row for each interval. Its covariates are those of the middle."""
    events = plan.cases
    edges = _edges(plan, cuts)
    risk = plan.risk
    stop = edges[1:]
    length = np.diff(edges)
    time = plan.recordable(stop - length / 2)
    tick = ticks_at(plan.log.stream, stop)
    sizes, dyads = listed_at(risk, time, tick, MAX_ROWS, _TOO_MANY)
    # An event counts in the interval that it ends, if its member has a row there with the history
    # and the covariates that the event had.
    interval = np.searchsorted(stop, events.time)
    keys = _keys(np.repeat(np.arange(len(sizes)), sizes), dyads, risk)
    row = find(keys, _keys(interval, Dyads(events.sender, events.receiver, events.type), risk))
    apart = (row < 0) | (events.time != stop[interval]) | (events.tick != tick[interval])
    apart |= np.isin(events.time, cuts.at)
    count = np.bincount(row[~apart], minlength=len(keys)).astype(float)
    del keys  # the columns are copied below

    # Every other event gets a set of length 0, after the interval that it ends.
    alone = events.take(np.flatnonzero(apart))
    kept = sizes > 0
    place = np.searchsorted(stop[kept], alone.time, "right")
    first_row = starts_of(sizes[kept])[place]
    dyads = Dyads(
        np.insert(dyads.sender, first_row, alone.sender),
        np.insert(dyads.receiver, first_row, alone.receiver),
        None if dyads.type is None else np.insert(dyads.type, first_row, cast(Ints, alone.type)),
    )
    count = np.insert(count, first_row, 1)
    sizes = np.insert(sizes[kept], place, 1)
    time = np.insert(time[kept], place, alone.time)
    tick = np.insert(tick[kept], place, alone.tick)
    length = np.insert(length[kept], place, 0)
    stop = np.insert(stop[kept], place, alone.time)
    if not length.any():
        raise DataError("Nothing is at risk for any length of time. Widen the risk set.")
    rows = Rows(sizes, time, tick, plan.population.members(dyads), **plan.log_fields)
    return rows, Intervals.of(rows, plan.positions, count, length, stop)


def _keys(interval: Ints, dyads: Dyads, risk: AtRisk) -> Ints:
    """Number the rows in the order in which `listed_at` lists them."""
    keys = interval * len(risk.actors) ** 2 + risk.keys(dyads.sender, dyads.receiver)
    return keys if dyads.type is None else keys * len(risk.types) + dyads.type


class Intervals(Rates):
    """A set is an interval, with a row for each member at risk. Its `time` is its end.

    An event that ends no interval in which its member was at risk has a set of length 0.
    """

    is_sampled = False

    @classmethod
    def of(cls, rows: Rows, events: Ints, count: Floats, length: Floats, stop: Floats) -> Self:
        """Intervals with one end are simultaneous."""
        instant = starts_of(instant_edges(stop))[1:-1]
        return cls(starts_of(rows.sizes), stop, instant, rows.clock, events, count, length)

    @property
    def pairs(self) -> Pairs:
        return Points(self.start, self.count, self.length)

    @property
    def time_at_risk(self) -> Floats:
        return self.length.repeat(self.sizes)

    def expected(self, point: AnyPoint) -> Floats:
        return joined(point.each(lambda _: attrgetter("expected")), self.n_rows)

    def probability(self, point: AnyPoint) -> Floats:
        return -np.expm1(-self.expected(point))

    def set_probabilities(self, point: AnyPoint) -> Floats:
        """Those of no event in each interval."""
        return np.exp(-np.add.reduceat(self.expected(point), self.start[:-1]))

    def predicted(self, log_hazard: Floats) -> dict[str, Floats]:
        return {"rate": np.exp(log_hazard), "expected": np.exp(self._log_means(log_hazard))}

    def split_for(
        self,
        table: CaseControl,
        expressions: Iterable[Expression] = (),
        periods: Sequence[float] = (),
    ) -> CaseControl:
        """Split the intervals where something changes, or a period ends."""
        plan = table.rate_plan()
        sources = table.scope.sources(expressions, everything=True)
        cuts = _on_grid(plan, _cuts(plan, sources, periods, plan.period))
        if self._respects(plan, cuts):
            return table
        for covariate in table.scope.covariates:
            if covariate.definition is None:
                raise DataError(
                    "The intervals must be split where a covariate changes, but "
                    f"{covariate.name!r} was assigned as plain values for the old ones. Assign it "
                    "last, after all tables and all statistics with a window, or assign it as an "
                    "expression or a function."
                )
        # The old intervals stay apart, and so do the events that had a set of their own.
        alone = self.time[self.length == 0]
        both = Cuts(np.union1d(cuts.after, self.time), np.union1d(cuts.at, alone))
        rows, outcome = _intervals(plan, both)
        return replace(table, scope=table.scope.repeated_on(TableScope(rows)), outcome=outcome)

    def check_constant(
        self,
        table: CaseControl,
        label: str,
        expressions: Iterable[Expression],
        periods: Sequence[float],
    ) -> None:
        plan = table.rate_plan()
        sources = table.scope.sources(expressions)
        varying = [name for name in ("time", HOUR) if name in sources.columns]
        varying += [
            f"{x.name}()"
            + ("" if x.rule.grows else " with a decay, a half-life or an elapsed time")
            for x in _built_in(sources)
            if x.rule.form == ELAPSED
            or x.rule.grows
            or any(option.name != "window" for option in x.time_options)
        ]
        varying += [repr(x.name) for x in sources.covariates if self._is_varying_code(x, table)]
        if varying:
            raise ModelError(
                f"{label} changes between two events, because {varying[0]} does. The exact "
                "likelihood of controls='all' needs covariates that are constant in each interval, "
                f"such as statistics with form='count' or 'indicator'. {_SAMPLE}"
            )
        if not self._respects(plan, _on_grid(plan, _cuts(plan, sources, periods, plan.period))):
            raise ModelError(
                f"{label} changes within some intervals of this fit. Add it to the table with "
                f"data.assign before the fit, which splits them. Or: {_SAMPLE}"
            )

    def _is_varying_code(self, covariate: Covariate, table: CaseControl) -> bool:
        """Compare the values of a user's code with those at both ends of each interval."""
        if isinstance(covariate.definition, Expression | Attribute | None):
            return False
        with suppress(DataError):  # a loaded fit has no code, and was checked when it was made
            for share in (0.01, 0.99):
                time = table.rate_plan().recordable(self.time - share * self.length)
                moved = replace(table.rows, time=time)
                again = next(x for x in table.scope_on(moved).covariates if x.original is covariate)
                if not same_values(again.values, covariate.values):
                    return True
        return False

    def _respects(self, plan: RatePlan, cuts: Cuts) -> bool:
        """Whether no interval has a cut inside, or ends with an event that has the next value."""
        edges = _edges(plan, cuts)
        inside = self.time - edges[np.searchsorted(edges, self.time) - 1] < self.length
        counts = np.add.reduceat(self.count, self.start[:-1])
        return not (inside | (np.isin(self.time, cuts.at) & (counts > 0)))[self.length > 0].any()


def _built_in(sources: Sources) -> list[BuiltIn]:
    return [x.unscaled for x in sources.statistics if isinstance(x.unscaled, BuiltIn)]


def jumps(
    table: CaseControl, expressions: Iterable[Expression], periods: Sequence[float], span: Period
) -> Floats:
    """Return the times within a span at which expressions or the risk set jump without an event."""
    plan = table.rate_plan()
    sources = table.scope.sources(expressions)
    times = [*_cuts(plan, sources, periods, span), plan.risk.changes()]
    if HOUR in sources.columns and (clock := table.rows.clock) is not None:
        hours = np.arange(24) * 3600 / SECONDS[clock.unit]
        times.append(np.add.outer(_midnights(plan.log, clock, span), hours).ravel())
    every = np.unique(np.concatenate(times))
    return every[(span[0] < every) & (every < span[1])]


def _own_times(log: Events, calendar: Floats) -> Floats:
    """Return the times on the clocks of all sequences."""
    if (sequences := moved(log.sequences)) is None:
        return calendar
    origins = np.unique(sequences.origin)
    times = np.unique(calendar)
    return log.own_times(np.tile(times, len(origins)), origins.repeat(len(times)))


def _midnights(log: Events, clock: Clock, span: Period) -> Floats:
    latest = 0 if log.sequences is None else log.sequences.origin.max()
    return _own_times(log, midnights(clock, span[0], span[1] + latest))


def _cuts(plan: Plan, sources: Sources, periods: Sequence[float], span: Period) -> Cuts:
    """Find where attached tables change, events leave a window, or a period or a day begins."""
    log = plan.log
    start, end = span
    keys = [x.definition.keys for x in sources.covariates if isinstance(x.definition, Attribute)]
    after = [np.empty(0), *(_own_times(log, x.timeline.times) for x in keys if x.timeline)]
    after += [log.stream.time + x.on_clock(log.clock).rule.window for x in _built_in(sources)]
    if periods and (end - start) / min(periods) > MAX_ROWS:
        raise ModelError(f"every={min(periods):g} is too short for this log. Give a longer period.")
    at = [x * np.arange(start // x, end // x + 2) for x in periods]
    if WEEKDAY in sources.columns and log.clock is not None:
        at.append(_midnights(log, log.clock, span))
    return Cuts(np.unique(np.concatenate(after)), np.unique(np.concatenate([np.empty(0), *at])))
