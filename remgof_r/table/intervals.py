"""The exact likelihood of rates needs intervals in which no covariate changes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from remgof_r.arrays import Floats, Ints, joined
from remgof_r.covariates.calendar import HOUR, WEEKDAY, midnights
from remgof_r.covariates.exogenous import Attribute
from remgof_r.covariates.expression import Expression
from remgof_r.covariates.statistics.builtin import BuiltIn
from remgof_r.covariates.statistics.rule import ELAPSED
from remgof_r.covariates.values import same_values
from remgof_r.errors import DataError, ModelError
from remgof_r.events.actor_sets import starts_of
from remgof_r.events.clock import SECONDS
from remgof_r.risk.at_risk import AtRisk
from remgof_r.risk.exposure import Period, listed_at, ticks_at
from remgof_r.risk.lookup import find
from remgof_r.risk.members import Dyads
from remgof_r.risk.sampler import MAX_ROWS
from remgof_r.table.contrasts import Pairs, Points
from remgof_r.table.outcomes import Outcome, Rates, instant_edges
from remgof_r.table.plan import Plan
from remgof_r.table.rows import Rows
from remgof_r.table.scope import Covariate, Sources, TableScope

if TYPE_CHECKING:
    from remgof_r.likelihood.summed import AnyPoint
    from remgof_r.table.rates import RatePlan
    from remgof_r.table.table import CaseControl
_SAMPLE = "Sample base points instead, such as with controls=10."
_TOO_MANY = (
    "The exact likelihood has up to {:,.0f} rows, one for each member at risk in each interval; "
    "the limit is {:,}. Sample base points instead, such as with controls=10."
)


class Cuts(NamedTuple):
    """Sorted times at which covariates change, other than those of the events."""

    after: Floats = np.empty(0)  # the new value holds just after the time
    at: Floats = np.empty(0)  # it holds at the time itself


def on_grid(plan: RatePlan, cuts: Cuts) -> Cuts:
    """With rounded times, move each cut to the last grid time that has the old value."""
    if (grid := plan.grid) is None:
        return cuts
    return Cuts(np.union1d(grid.down(cuts.after), grid.before(cuts.at)))


def _edges(plan: RatePlan, cuts: Cuts) -> Floats:
    """Return the ends of the intervals in which the history and the risk set stay the same."""
    times = [plan.log.stream.time, *cuts]
    if (spells := plan.risk.presence) is not None:
        leave = spells.leave[np.isfinite(spells.leave)]
        enter = spells.enter[np.isfinite(spells.enter)]
        times += on_grid(plan, Cuts(leave, enter))
    every = np.concatenate(times)
    start, end = plan.span
    return np.unique(np.concatenate([every[(start < every) & (every < end)], plan.span]))


def intervals(plan: RatePlan, cuts: Cuts) -> tuple[Rows, Outcome]:
    """Give each member at risk a row for each interval. Its covariates are those of the middle."""
    events = plan.cases
    edges = _edges(plan, cuts)
    risk = plan.risk
    stop = edges[1:]
    length = np.diff(edges)
    time = plan.recordable(stop - length / 2)
    tick = ticks_at(plan.log.stream, stop)
    sizes, dyads = listed_at(risk, time, tick, MAX_ROWS, _TOO_MANY)
    interval = np.searchsorted(stop, events.time)
    keys = _keys(np.repeat(np.arange(len(sizes)), sizes), dyads, risk)
    row = find(keys, _keys(interval, Dyads(events.sender, events.receiver, events.type), risk))
    apart = (row < 0) | (events.time != stop[interval]) | (events.tick != tick[interval])
    apart |= np.isin(events.time, cuts.at)
    count = np.bincount(row[~apart], minlength=len(keys)).astype(float)
    del keys

    own = events.take(np.flatnonzero(apart))
    kept = sizes > 0
    place = np.searchsorted(stop[kept], own.time, "right")  # after the interval that it ends
    first_row = np.concatenate([[0], np.cumsum(sizes[kept])])[place]
    old: list[Any] = [*dyads, count]
    new: list[Any] = [own.sender, own.receiver, own.type, 1]
    *codes, count = map(partial(_inserted, first_row), old, new)
    old = [sizes, time, tick, length, stop]
    new = [1, own.time, own.tick, 0, own.time]
    sizes, time, tick, length, stop = map(partial(_inserted, place), (x[kept] for x in old), new)
    if not length.any():
        raise DataError("Nothing is at risk for any length of time. Widen the risk set.")
    rows = plan.rows_of(sizes, time, tick, plan.population.members(Dyads(*codes)))
    return rows, Intervals.of(rows, plan.positions, count, length, stop)


def _inserted(places: Ints, values: Any, more: Any) -> Any:
    return None if values is None else np.insert(values, places, more)


def _keys(interval: Ints, dyads: Dyads, risk: AtRisk) -> Ints:
    """Number the rows in the order in which `listed_at` lists them."""
    keys = interval * len(risk.actors) ** 2 + risk.keys(dyads.sender, dyads.receiver)
    return keys if dyads.type is None else keys * len(risk.types) + dyads.type


class Intervals(Rates):
    """A set is an interval, with a row for each member at risk. Its `time` is its end.

    An event that ends no interval in which its member was at risk has a set of length 0.
    """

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

    def require_sample(self, refusal: str) -> None:
        raise ModelError(refusal)

    def refined(
        self,
        table: CaseControl,
        expressions: Iterable[Expression] = (),
        periods: Sequence[float] = (),
    ) -> CaseControl:
        """Split the intervals where something changes, or a period ends."""
        plan = table.rate_plan()
        sources = table.scope.sources(expressions, everything=True)
        cuts = on_grid(plan, _cuts(plan, sources, periods, plan.period))
        if self._respects(plan, cuts):
            return table
        for covariate in table.scope.covariates:
            if covariate.definition is None:
                raise DataError(
                    f"The intervals must be split where a covariate changes, but {covariate.name!r} "
                    "was assigned as plain values for the old ones. Assign it last, after all tables "
                    "and all statistics with a window, or assign it as an expression or a function."
                )
        alone = self.time[self.length == 0]
        both = Cuts(np.union1d(cuts.after, self.time), np.union1d(cuts.at, alone))
        rows, outcome = intervals(plan, both)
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
            f"{x.name}() with a decay, a half-life or an elapsed time"
            for x in _built_in(sources)
            if x.rule.form == ELAPSED or any(option.name != "window" for option in x.time_options)
        ]
        varying += [repr(x.name) for x in sources.covariates if self._is_varying_code(x, table)]
        if varying:
            raise ModelError(
                f"{label} changes between two events, because {varying[0]} does. The exact likelihood "
                f"of controls='all' needs covariates that are constant in each interval, such as "
                f"statistics with form='count' or 'indicator'. {_SAMPLE}"
            )
        if not self._respects(plan, on_grid(plan, _cuts(plan, sources, periods, plan.period))):
            raise ModelError(
                f"{label} changes within some intervals of this fit. Add it to the table with "
                f"data.assign before the fit, which splits them. Or: {_SAMPLE}"
            )

    def _is_varying_code(self, covariate: Covariate, table: CaseControl) -> bool:
        """Compare the values of a user's function or statistic with those later in each interval."""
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
    presence = plan.risk.presence
    times = [*_cuts(plan, sources, periods, span), presence.changes() if presence else np.empty(0)]
    if HOUR in sources.columns and (clock := table.rows.clock) is not None:
        times.append(
            np.add.outer(
                midnights(clock, *span), np.arange(24) * 3600 / SECONDS[clock.unit]
            ).ravel()
        )
    found = np.unique(np.concatenate(times))
    return found[(span[0] < found) & (found < span[1])]


def _cuts(plan: Plan, sources: Sources, periods: Sequence[float], span: Period) -> Cuts:
    log = plan.log
    start, end = span
    keys = [x.definition.keys for x in sources.covariates if isinstance(x.definition, Attribute)]
    after = [np.empty(0), *(x.timeline.times for x in keys if x.timeline is not None)]
    after += [log.stream.time + x.on_clock(log.clock).rule.window for x in _built_in(sources)]
    if periods and (end - start) / min(periods) > MAX_ROWS:
        raise ModelError(f"every={min(periods):g} is too short for this log. Give a longer period.")
    at = [x * np.arange(start // x, end // x + 2) for x in periods]
    if WEEKDAY in sources.columns and log.clock is not None:
        at.append(midnights(log.clock, start, end))
    return Cuts(np.unique(np.concatenate(after)), np.unique(np.concatenate([np.empty(0), *at])))
