"""The plan for scoring later events: a longer log, with the fit's risk set and strata."""

from dataclasses import replace
from typing import Any

import numpy as np

from remgof_r.errors import DataError, warn
from remgof_r.events.log import Log
from remgof_r.risk.rules import RiskRules
from remgof_r.risk.strata import NO_STRATA, strata_of
from remgof_r.table.plan import Plan
from remgof_r.table.sampling import make_plan
from remgof_r.table.table import Table

_NAMED = {"sender", "receiver", "dyad", "type"}


def later_plan(
    table: Table, log: Log | None, rules: RiskRules | None, strata: Any, start: Any, end: Any
) -> Plan:
    """Apply the arguments of `Fit.score`."""
    old = table.required_plan("Later events cannot be scored")
    log, seen = old.log if log is None else log, int(table.events[-1]) + 1
    times = log.stream.time
    if log.clock != old.log.clock or not np.array_equal(times[:seen], old.log.stream.time[:seen]):
        raise DataError(
            "The events to score must continue the fitted log, which is their history. Give one "
            "log with both periods, read with the same options, and start= for the later one."
        )
    if start is None:
        if times[-1] == times[seen - 1]:
            raise DataError(
                "No event is later than those of the fit. Give a longer log, or fit only the "
                "earlier events with sample(events, end=)."
            )
        start = times[np.searchsorted(times, times[seen - 1], "right")]
    is_same = len(log) == len(old.log) and log.actors.equals(old.log.actors)
    fixed = old.risk.first_tick is None and not old.risk.once
    keeps_risk = rules is None and (is_same or (fixed and log.actors.equals(old.log.actors)))
    keeps_risk &= log.types == old.log.types
    plan = make_plan(log, rules or _rules(old, keeps_risk), NO_STRATA, start, end, "uniform")
    if keeps_risk:
        plan = replace(plan, risk=old.risk, moments=replace(plan.moments, risk=old.risk))
    if strata is None and not keeps_risk:
        if not set(old.strata.names) <= _NAMED:
            raise DataError("The new log has other actors. Give their groups in strata=.")
        strata = list(old.strata.names)
    plan = replace(plan, strata=old.strata if strata is None else strata_of(strata, plan.risk))
    plan.risk.check(plan.cases(), plan.positions)
    if count := np.count_nonzero(np.isin(plan.positions, table.events)):
        warn(f"The model was fitted to {count:,} of these events, so their scores are too good.")
    return plan


def _rules(plan: Plan, will_be_replaced: bool) -> RiskRules:
    """Return the rules of a risk set that names no actor."""
    risk = plan.risk
    lists: list[Any] = [risk.presence, risk.allowed, risk.forbidden]
    lists += [risk.senders, risk.receivers] if risk.modes is None else []
    lists[1] = None if risk.of_senders else lists[1]
    is_listed = any(x is not None for x in lists) or len(risk.actors) > len(plan.log.actors)
    if is_listed and not will_be_replaced:
        raise DataError(
            "The fit's risk set was made for its own log. Give the one for the longer log in "
            "risk_set=."
        )
    flags = () if risk.history_types is None else risk.history_types
    history = tuple(x for x, flag in zip(risk.types, flags, strict=False) if flag)
    loops = None if risk.of_senders or not risk.loops else True
    return RiskRules(
        risk.directed, False, risk.once, loops, history_types=history, of_senders=risk.of_senders
    )
