"""The plan for scoring later events: a longer log, with the fit's risk set and strata."""

from dataclasses import replace
from typing import Any

import numpy as np

from remgof_r.arrays import changed
from remgof_r.errors import DataError, listing, warn
from remgof_r.events.labels import label_codes
from remgof_r.events.log import Events
from remgof_r.risk.direction import actors_in_roles, of_modelled_types
from remgof_r.risk.modes import ROLES
from remgof_r.risk.rules import RiskSet
from remgof_r.risk.strata import NO_STRATA, strata_of
from remgof_r.risk.turnover import ALWAYS, FIRST, with_turnover
from remgof_r.table.plan import Plan
from remgof_r.table.sampling import make_plan
from remgof_r.table.table import CaseControl

_NAMED = {"sender", "receiver", "dyad", "type"}


def later_plan(
    table: CaseControl, log: Events | None, rules: RiskSet | None, strata: Any, start: Any, end: Any
) -> Plan:
    """Apply the arguments of `Fit.score`."""
    old = table.required_plan("Later events cannot be scored")
    log = old.log if log is None else log
    seen = len(old.log) - old.after_end
    times = log.stream.time
    if log is not old.log and not _continues(log, old.log, seen):
        raise DataError(
            "The events to score must continue the fitted log, which is their history. Give one "
            "log with both periods, read with the same options, and start= for the later one."
        )
    lost = old.log.actors[label_codes(old.log.actors, log.actors.unique()) < 0]
    # If the log said who is present, the lost actors had not entered by the end of the fit.
    if rules is None and len(lost) and not old.risk.presence_from_log:
        raise DataError(
            f"The new log lacks the actor(s) {listing(lost)}, so its risk set is another one. List "
            "them in Events(actors=)."
        )
    if start is None:
        if times[-1] == times[seen - 1]:
            raise DataError(
                "No event is later than those of the fit. Give a longer log, or fit only the "
                "earlier events with sample(events, end=)."
            )
        start = times[np.searchsorted(times, times[seen - 1], "right")]
    keeps_risk = rules is None and log.actors.equals(old.log.actors) and log.types == old.log.types
    keeps_risk &= len(log) == len(old.log) or not old.risk.once
    rules = rules or _rules(old, keeps_risk)
    from_log = rules.leaves_presence_to(log)
    if rules.spells is None:
        rules = changed(rules, presence=ALWAYS)
    plan = make_plan(log, rules, NO_STRATA, start, end)
    risk = old.risk if keeps_risk else plan.risk
    if from_log:  # only earlier events may say who is at risk, so nobody leaves
        risk = with_turnover(risk, log.stream, FIRST, seen)[0]
    plan = replace(plan, risk=risk, moments=replace(plan.moments, risk=risk)).among_present()
    if strata is None and not keeps_risk:
        if not set(old.strata.names) <= _NAMED:
            raise DataError("With another log or risk set, give the groups again in strata=.")
        strata = list(old.strata.names)
    plan = replace(plan, strata=old.strata if strata is None else strata_of(strata, plan.risk))
    plan.population.check(plan.positions)
    if count := np.count_nonzero(np.isin(plan.positions, table.outcome.events)):
        warn(f"The model was fitted to {count:,} of these events, so their scores are too good.")
    return plan


def _continues(log: Events, old: Events, count: int) -> bool:
    """Whether two logs have the same first events."""
    if log.clock != old.clock or len(log) < count:
        return False
    new, known = (x.stream.take(slice(count)) for x in (log, old))
    if type(new) is not type(known) or log.two_mode != old.two_mode:
        return False
    if not all(map(np.array_equal, _settings(log, count, log), _settings(old, count, log))):
        return False
    labels = log.actors.unique()
    codes = [label_codes(x.actors, labels) for x in (log, old)]
    for role in ROLES:
        ends = [
            np.sort(code[x.in_role(role)[0]] + len(labels) * np.arange(count)[x.in_role(role)[1]])
            for x, code in zip((new, known), codes, strict=True)
        ]
        if not np.array_equal(ends[0], ends[1]):
            return False
    return True


def _settings(log: Events, count: int, longer: Events) -> list[Any]:
    """List what the options of reading decide, apart from the actors."""
    first = log.stream.take(slice(count))
    types = None if first.type is None else np.array(log.types)[first.type]
    local = None if log.clock is None else log.clock.dates(longer.stream.time).tz_localize(None)
    return [first.time, first.tick, first.weight, types, local]


def _rules(plan: Plan, will_be_replaced: bool) -> RiskSet:
    """Return the rules of a risk set that names no actor."""
    risk = plan.risk
    lists: list[Any] = [
        None if risk.presence_from_log else risk.presence,
        None if risk.of_senders else risk.allowed,
        risk.forbidden,
    ]
    n_seen = len(plan.log) - plan.after_end
    modelled, n_seen = of_modelled_types(plan.log.stream, risk.history_types, n_seen)
    in_roles = actors_in_roles(modelled, len(risk.actors), n_seen)
    if risk.modes is not None:
        in_roles = [risk.modes == 0, risk.modes == 1]
    flags: list[Any] = [risk.senders, risk.receivers][: 1 if risk.of_senders else 2]
    two_mode = all(map(np.array_equal, flags, in_roles)) and not (in_roles[0] & in_roles[1]).any()
    lists += [] if two_mode else flags
    is_listed = any(x is not None for x in lists) or len(risk.actors) > len(plan.log.actors)
    if is_listed and not will_be_replaced:
        raise DataError(
            "The fit's risk set was made for its own log. Give the one for the longer log in "
            "risk_set=."
        )
    marks = () if risk.history_types is None else risk.history_types
    history = tuple(x for x, flag in zip(risk.types, marks, strict=False) if flag)
    loops = None if risk.of_senders or not risk.loops else True
    presence = FIRST if risk.presence_from_log else ALWAYS
    return RiskSet(
        directed=risk.directed,
        two_mode=two_mode and not will_be_replaced,
        presence=presence,
        once=risk.once,
        loops=loops,
        history_types=history,
        unit="sender" if risk.of_senders else "dyad",
    )
