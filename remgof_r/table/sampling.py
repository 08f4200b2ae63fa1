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
from remgof_r.risk.at_risk import AtRisk
from remgof_r.risk.exposure import Period
from remgof_r.risk.grid import grid_step
from remgof_r.risk.rules import RiskRules
from remgof_r.risk.strata import strata_of
from remgof_r.risk.turnover import ALWAYS, with_turnover
from remgof_r.risk.uniform import Uniform
from remgof_r.seeds import seed_of
from remgof_r.table.given import given_controls
from remgof_r.table.plan import Plan
from remgof_r.table.rates import Cuts, intervals, uniform_case_base
from remgof_r.table.scope import TableScope
from remgof_r.table.table import Table

SamplingDesign = Literal["auto", "uniform", "adaptive", "rate"]


def sampled(
    log: Log,
    rules: RiskRules,
    design: SamplingDesign,
    controls: Any,
    cases: Any,
    strata: Any,
    start: Any,
    end: Any,
    rng: Seed,
) -> Table:
    """Make the table for the arguments of `sample`."""
    check_choice("design", design, get_args(SamplingDesign))
    is_all = isinstance(controls, str) and controls == "all"
    is_table = not is_all and (not pd.api.types.is_scalar(controls) or is_path(controls))
    _check_controls(design, is_all, is_table, cases)
    if is_table and rules.presence is None and rules.spells is None:
        rules = replace(rules, presence=ALWAYS)  # whoever chose the controls decided on that
    plan = make_plan(log, rules, strata, start, end, is_rate=design == "rate").among_present()
    if is_table:
        plan, given = given_controls(plan, controls)
        plan.risk.check(plan.cases(), plan.positions)
        return Table(TableScope(plan.rows(given)), plan, given=True)
    plan.risk.check(plan.cases(), plan.positions)  # all of them, so that no error depends on rng
    seed = seed_of(rng)
    if cases is not None:
        plan = plan.with_cases(cases, seed)
    if controls is not None:
        plan = plan.with_controls(controls, is_adaptive=design != "uniform")
    elif design != "uniform":
        plan = plan.with_default_controls(may_list=design == "auto")
    table = draw_table(plan, seed)
    # Where actors enter one by one, the first events often have no rival. The table counts them.
    if table.without_control and not plan.not_present:
        alone = np.setdiff1d(plan.positions, table.rows.event, assume_unique=True)
        warn(
            f"{len(alone):,} event(s) have no possible control, and count as history only: "
            f"event {listing(alone)}."
        )
    return table


def _check_controls(design: SamplingDesign, is_all: bool, is_table: bool, cases: Any) -> None:
    if design == "adaptive" and (is_all or is_table):
        raise DataError(
            "With design='adaptive', controls= must be a whole number from 1, such as 10. "
            "For controls='all' or a table of controls, leave out design=."
        )
    if design == "rate" and is_table:
        raise DataError(
            "With design='rate', controls= takes the number of base points for each event, or "
            "'all'."
        )
    if design == "rate" and is_all and cases is not None:
        raise DataError("The exact likelihood needs the intervals of all events. Leave out cases=.")
    if is_table and cases is not None:
        raise DataError(
            "A table of controls already chooses the cases: events without a row in it are "
            "history only. Leave out cases=."
        )


def make_plan(
    log: Log, rules: RiskRules, strata: Any, start: Any, end: Any, is_rate: bool = False
) -> Plan:
    """Choose the events to explain, their risk set and strata. The plan draws one control."""
    of_sets = isinstance(log.stream, HyperStream) and not rules.of_senders
    if isinstance(log.stream, HyperStream) and rules.of_senders and log.stream.kind != DIRECTED:
        raise DataError("unit='sender' needs events with one sender each. Leave it out.")
    if isinstance(log.stream, HyperStream) and of_sets:
        rules = rules.for_hyperevents(log.stream.kind != UNDIRECTED)
        strata = "sender" if strata is None and rules.directed else strata
    positions = _case_positions(log, start, end)
    n_seen = int(positions[-1]) + 1
    risk, text = _risk_set(log, rules.for_log(log, n_seen), n_seen)
    period = None
    if is_rate:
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
    moments = RiskMoments(risk, positions)
    strata = strata_of(strata, risk)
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
    plan = Plan(log, risk, text, strata, positions, Uniform(1), moments, len(log) - n_seen)
    if period is None:
        return plan
    return replace(plan, period=period, grid_step=grid_step(log.stream.time[:n_seen]))


def _risk_set(log: Log, rules: RiskRules, n_seen: int) -> tuple[AtRisk, str]:
    """Resolve the rules, and describe the result."""
    risk = rules.resolve(log.actors, log.types, log.clock, log.stream, log.two_mode, n_seen)
    if rules.two_mode and not log.two_mode and (loops := log.dropped.get("loops")):
        warn(
            f"{loops:,} row(s) of the log were dropped as self-loops. If they join a sender and a "
            "receiver who only share a label, read the log with two_mode=True to keep them."
        )
    text = rules.describe()
    if rules.leaves_presence_to(log):
        risk, presence = with_turnover(risk, log.stream, rules.presence, n_seen)
        text = f"{replace(rules, presence=None).describe()}, {presence}"
    if rules.of_senders:
        risk = risk.for_senders()
    elif risk.loops:
        text += ", with self-loops"
    if len(risk.kinds) > 1:
        text += f", {len(risk.kinds)} event types"
    return risk, text


def draw_table(plan: Plan, rng: Seed) -> Table:
    """Draw the controls with the plan's sampler."""
    seed = seed_of(rng)
    if plan.period is not None:
        if plan.sampler.controls is None:
            rows, exposure = intervals(plan, Cuts())
            return Table(TableScope(rows), plan, exposure=exposure)
        rows, exposure = uniform_case_base(plan, np.random.default_rng(seed))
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
        seed=seed if plan.is_random or plan.default_controls else None,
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
    if controls is not None:
        is_whole = plan.sampler.controls is None  # only adaptive controls give its estimates
        plan = plan.with_controls(controls, table.is_adaptive or is_whole)
    drawn = draw_table(plan, rng)
    return replace(drawn, scope=table.scope.repeated_on(drawn.scope))


def _case_positions(log: Log, start: Any, end: Any) -> Ints:
    """Return the positions of the events from `start` to `end`, both included."""
    times = log.stream.time
    first = _time(log, start, "start=")
    last = _time(log, end, "end=")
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
            "a column of real times with time=, or leave out design=."
        )
    first = _time(log, start, "start=")
    last = _time(log, end, "end=")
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
