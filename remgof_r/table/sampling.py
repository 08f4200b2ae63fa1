"""From an event log to a case-control table."""

from dataclasses import replace
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from remgof_r.arrays import Ints, Seed
from remgof_r.covariates.statistics.scaling.standardised import RiskMoments
from remgof_r.errors import DataError, check_choice, listing, warn
from remgof_r.events.log import Log
from remgof_r.events.side_tables import is_path
from remgof_r.events.stream import DIRECTED, UNDIRECTED, HyperStream
from remgof_r.events.times import to_time
from remgof_r.risk.adaptive import DEFAULT_CONTROLS, Adaptive
from remgof_r.risk.exposure import Period
from remgof_r.risk.rules import RiskRules
from remgof_r.risk.strata import strata_of
from remgof_r.risk.uniform import Uniform
from remgof_r.seeds import seed_of
from remgof_r.table.given import given_controls
from remgof_r.table.plan import Plan
from remgof_r.table.rates import DEFAULT_BASE_POINTS, Cuts, case_base, intervals
from remgof_r.table.scope import TableScope
from remgof_r.table.table import Table

_COARSE, _FEWEST_EVENTS = 0.05, 100  # for the warning on rounded times
SamplingDesign = Literal["uniform", "adaptive", "rate"]


def make_plan(
    log: Log, rules: RiskRules, strata: Any, start: Any, end: Any, design: SamplingDesign
) -> Plan:
    """Apply the arguments of `sample` to a log. The plan has the default number of controls."""
    check_choice("design", design, get_args(SamplingDesign))
    uniform = Uniform(DEFAULT_BASE_POINTS if design == "rate" else 1)
    sampler = Adaptive(DEFAULT_CONTROLS) if design == "adaptive" else uniform
    of_sets = isinstance(log.stream, HyperStream) and not rules.of_senders
    if isinstance(log.stream, HyperStream) and rules.of_senders and log.stream.kind != DIRECTED:
        raise DataError("unit='sender' needs events with one sender each. Leave it out.")
    if isinstance(log.stream, HyperStream) and of_sets:
        rules = rules.for_hyperevents(log.stream.kind != UNDIRECTED)
        strata = "sender" if strata is None and rules.directed else strata
    risk = rules.resolve(log.actors, log.types, log.clock, log.stream, log.two_mode)
    if rules.two_mode and (loops := log.dropped.get("loops")):
        warn(
            f"{loops:,} row(s) of the log were dropped as self-loops. If they join a sender and a "
            "receiver who only share a label, read the log with two_mode=True to keep them."
        )
    text = replace(rules, two_mode=rules.two_mode or log.two_mode).describe()
    if rules.of_senders:
        risk = risk.for_senders()
    elif risk.loops:
        text += ", with self-loops"
    if len(risk.kinds) > 1:
        text += f", {len(risk.kinds)} event types"
    positions = _case_positions(log, start, end)
    after_end = len(log) - 1 - int(positions[-1])
    period = None
    if design == "rate":
        period = _period(log, start, end, of_sets)
        if start is None:  # the wait for the first event is not known
            positions = positions[log.stream.time[positions] > period[0]]
    if risk.history_types is not None:
        positions = positions[risk.is_modelled(log.stream)[positions]]
    if not len(positions):
        raise DataError(
            "All events from start= to end= have a type in history_types=, so none is a case. "
            "Choose a longer period, or fewer history types."
        )
    moments, strata = RiskMoments(risk, positions), strata_of(strata, risk)
    if period is not None and strata.names:
        raise DataError(
            "A stratum has a baseline that is not estimated, so strata= cannot go with "
            "design='rate'. Give the groups a term instead, such as re(sender) or s(time, by=type)."
        )
    if of_sets:
        text += ", sets of the case's size"
        if strata.dyads is not None:
            raise DataError(
                "A hyperevent has several dyads, so strata= cannot group dyads. Give groups of "
                "actors: a control then has as many of each group as its case."
            )
    return Plan(log, risk, text, strata, positions, sampler, moments, after_end, period=period)


def sample_table(plan: Plan, controls: Any, rng: Seed, cases: Any = None) -> Table:
    """Make the table for the arguments `controls` and `cases` of `sample`."""
    is_table = not pd.api.types.is_scalar(controls) or (controls != "all" and is_path(controls))
    if plan.period is not None and is_table:
        raise DataError(
            "With design='rate', controls= takes the number of base points for each event, or "
            "'all'."
        )
    if plan.period is not None and controls == "all" and cases is not None:
        raise DataError("The exact likelihood needs the intervals of all events. Leave out cases=.")
    if is_table and not isinstance(plan.sampler, Adaptive):
        if cases is not None:
            raise DataError(
                "A table of controls already chooses the cases: events without a row in it are "
                "history only. Leave out cases=."
            )
        plan, given = given_controls(plan, controls)
        plan.risk.check(plan.cases(), plan.positions)
        return Table(TableScope(plan.rows(given)), plan, given=True)
    plan.risk.check(plan.cases(), plan.positions)  # all of them, so that no error depends on rng
    seed = seed_of(rng)
    plan = (plan if cases is None else plan.with_cases(cases, seed)).with_controls(controls)
    table = draw_table(plan, seed)
    if table.without_control:
        alone = np.setdiff1d(plan.positions, table.rows.event, assume_unique=True)
        warn(
            f"{len(alone):,} event(s) have no possible control, and count as history only: "
            f"event {listing(alone)}."
        )
    return table


def draw_table(plan: Plan, rng: Seed) -> Table:
    """Draw the controls with the plan's sampler."""
    seed = seed_of(rng)
    if plan.period is not None:
        if plan.sampler.controls is None:
            rows, exposure = intervals(plan, Cuts())
            return Table(TableScope(rows), plan, exposure=exposure)
        rows, exposure = case_base(plan, np.random.default_rng(seed))
        return Table(TableScope(rows), plan, seed=seed, exposure=exposure)
    draw = plan.sampler.draw(
        plan.stream, plan.cases(), plan.risk, plan.strata, np.random.default_rng(seed)
    )
    if not draw.counts.any():
        raise DataError(
            "No event has a possible control: nothing else is at risk in its stratum. "
            "Widen the risk set or the strata."
        )
    return Table(
        TableScope(plan.rows(draw)),
        plan,
        draw.log_probability,
        seed=None if plan.sampler.controls is None and not plan.not_sampled else seed,
        without_control=int(np.count_nonzero(draw.counts == 0)),
    )


def redraw(table: Table, rng: Seed, controls: Any = None) -> Table:
    """Draw new controls with the same options, and add the same covariates to them."""
    plan = table.required_plan("New controls cannot be drawn")
    for covariate in table.scope.covariates:
        if covariate.definition is None:
            raise DataError(
                f"New controls cannot be drawn: {covariate.name!r} was assigned as plain "
                "values, which belong to the old ones. Assign it as an expression or a "
                "function of the long frame, or attach it as a table."
            )
    drawn = draw_table(plan if controls is None else plan.with_controls(controls), rng)
    return replace(drawn, scope=table.scope.repeated_on(drawn.scope))


def _case_positions(log: Log, start: Any, end: Any) -> Ints:
    """Return the positions of the events from `start` to `end`, both included."""
    times, first, last = log.stream.time, _time(log, start, "start="), _time(log, end, "end=")
    if first is not None and first > times[-1]:
        raise DataError(
            f"start={start!r} is after the last event, at {_shown(log, times[-1])}. "
            "Give an earlier one."
        )
    begin = 0 if first is None else int(np.searchsorted(times, first))
    if last is not None and last < times[begin]:
        which = "the first event" if first is None else f"the first event from start={start!r} on"
        raise DataError(
            f"end={end!r} is before {which}, at {_shown(log, times[begin])}. Give a later one."
        )
    return np.arange(begin, len(log) if last is None else np.searchsorted(times, last, "right"))


def _period(log: Log, start: Any, end: Any, of_sets: bool) -> Period:
    """Return the start and the end of the observation, and refuse a log without rates."""
    times = log.stream.time
    if of_sets:
        raise DataError(
            "Hyperevents of different sizes have no common risk set, so design='rate' cannot model "
            "their sets. For the rate at which each actor sends, use RiskSet(unit='sender')."
        )
    if log.numbered or (log.clock is None and len(times) > 2 and (np.diff(times) == 1).all()):
        raise DataError(
            "The times of this log only number its events, so it has an order but no rates. Name "
            "a column of real times with time=, or use design='adaptive'."
        )
    first, last = _time(log, start, "start="), _time(log, end, "end=")
    first = float(times[0]) if first is None else first
    if last is None:
        last = float(times[-1]) if log.end is None else log.end
    if not -np.inf < first < last < np.inf or (
        start is None and not (times[times <= last] > first).any()
    ):
        raise DataError(
            f"The observation from {_shown(log, first)} to {_shown(log, last)} has no waiting time "
            "for an event. Give an earlier start= or a later end=, both finite."
        )
    if log.end is not None and last > log.end:
        warn(
            f"The log's closing row is at {_shown(log, log.end)}, but end= is later. The time "
            f"between counts as observed without an event, which lowers the rates."
        )
    if tied := np.count_nonzero((np.diff(times) == 0) & (np.diff(log.stream.tick) > 0)):
        warn(
            f"With ties='order', {tied:,} events have no waiting time. They see a history that "
            "lasts no time, so a model of rates overstates the effects of recent events. Read the "
            "log with ties='keep'."
        )
    gaps = np.diff(times)[np.diff(times) > 0]
    if len(times) >= _FEWEST_EVENTS and len(gaps) and gaps.min() > _COARSE * gaps.mean():
        warn(
            f"The times seem rounded to {gaps.min():.6g}, which is not much less than their gaps. "
            f"A model of rates takes them as exact, so effects of recent events and of the time "
            "within that unit can be far off. Use finer times, or a model of the order: "
            "design='adaptive'."
        )
    return first, last


def _time(log: Log, given: Any, what: str) -> float | None:
    if given is None:
        return None
    times = to_time(given, log.clock, what)
    if len(times) != 1:
        raise DataError(f"{what} takes one time or date.")
    return float(times[0])


def _shown(log: Log, time: float) -> str:
    return f"time {time:.10g}" + (f" ({log.clock.dates(time)[0]})" if log.clock else "")
