"""The plan for scoring later events: a longer log, with the fit's risk set and strata."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress
from typing import Any, cast

import numpy as np

from remgof_r.arrays import Ints, changed
from remgof_r.errors import DataError, listing, warn
from remgof_r.events.clock import SECONDS
from remgof_r.events.labels import label_codes
from remgof_r.events.log import END, Events
from remgof_r.events.sequences import SEQUENCE, Sequences
from remgof_r.risk.inferred import ALWAYS, FIRST, actors_in_roles, of_modelled_types, with_turnover
from remgof_r.risk.lookup import ROLES
from remgof_r.risk.rules import RiskSet
from remgof_r.risk.strata import NAMED_STRATA, NO_STRATA, strata_of
from remgof_r.table.plan import Plan
from remgof_r.table.sampling import make_plan
from remgof_r.table.table import CaseControl


def later_plan(
    table: CaseControl, log: Events | None, rules: RiskSet | None, strata: Any, start: Any, end: Any
) -> Plan:
    """Apply the arguments of `Fit.score`."""
    old = table.required_plan("Later events cannot be scored")
    log = old.log if log is None else log.explaining(old.log.outcome, old.risk.directed)
    if len(held_out := _new_sequences(log, old.log)):
        return _held_out_plan(old, log, held_out, rules, strata, start, end)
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
    # The fit's own risk set serves if the actors and types are the same, and no dyad has left it.
    keeps_risk = rules is None and log.actors.equals(old.log.actors) and log.types == old.log.types
    keeps_risk &= len(log) == len(old.log) or not (old.risk.once or old.log.event_of is not None)
    rules = rules or _rules(old, keeps_risk)
    from_log = rules.leaves_presence_to(log) and log.outcome != END
    if rules.spells is None:
        rules = changed(rules, presence=ALWAYS)
    plan = make_plan(log, rules, NO_STRATA, start, end)
    risk = replace(old.risk, observed=None) if keeps_risk else plan.risk
    if from_log:  # only earlier events may say who is at risk, so nobody leaves
        risk = with_turnover(risk, log.stream, FIRST, seen)[0]
    plan = replace(plan, risk=risk, moments=replace(plan.moments, risk=risk)).among_present()
    if strata is None and not (keeps_risk and old.strata.names):
        strata = _named_strata(old, log)
    plan = replace(plan, strata=old.strata if strata is None else strata_of(strata, plan.risk, log))
    plan.population.check(plan.positions)
    if count := np.count_nonzero(np.isin(plan.positions, table.outcome.events)):
        warn(f"The model was fitted to {count:,} of these events, so their scores are too good.")
    return plan


def _named_strata(old: Plan, log: Events) -> list[str]:
    if not set(old.strata.names) <= {*NAMED_STRATA, SEQUENCE, *log.extra.columns}:
        raise DataError("With another log or risk set, give the groups again in strata=.")
    return list(old.strata.names)


def _new_sequences(log: Events, old: Events) -> Ints:
    """Return the positions of the sequences that the fitted log does not have."""
    if log.sequences is None or old.sequences is None:
        return np.arange(0)
    return np.flatnonzero(label_codes(log.sequences.labels, old.sequences.labels) < 0)


def _held_out_plan(
    old: Plan, log: Events, held_out: Ints, rules: RiskSet | None, strata: Any, start: Any, end: Any
) -> Plan:
    """Score whole sequences, each with its own history."""
    log = _on_clock_of(log, old.log)
    rules = rules or _rules(old, will_be_replaced=False)
    from_log = rules.leaves_presence_to(log) and log.outcome != END
    if rules.spells is None:
        rules = changed(rules, presence=ALWAYS)
    strata = (_named_strata(old, log) or NO_STRATA) if strata is None else strata
    plan = make_plan(log, rules, strata, start, end)
    if from_log:
        plan = replace(plan, risk=with_turnover(plan.risk, log.stream, FIRST, len(log))[0])
    positions = plan.positions[np.isin(log.sequence[plan.positions], held_out)]
    if not len(positions):
        raise DataError("The new sequences have no event to score. Widen start= and end=.")
    plan = plan.with_positions(positions).among_present()
    plan.population.check(plan.positions)
    return plan


def _on_clock_of(log: Events, old: Events) -> Events:
    """Count the origins of the sequences as the tables that are attached to the fit do."""
    sequences = cast(Sequences, log.sequences)
    clock = log.clock
    if (
        clock
        and old.clock
        and (clock.unit, clock.origin.tz) == (old.clock.unit, old.clock.origin.tz)
    ):
        lead = (clock.origin - old.clock.origin).total_seconds() / SECONDS[clock.unit]
        sequences = replace(sequences, origin=sequences.origin + lead)
        return changed(log, sequences=sequences, clock=replace(old.clock, is_relative=True))
    is_alike = sequences.origin.any() == cast(Sequences, old.sequences).origin.any()
    if clock or old.clock or not is_alike:
        raise DataError(
            "The new sequences count their time in another way than the fitted ones. Give one log "
            "with both, read with the same options."
        )
    return log


def _continues(log: Events, old: Events, count: int) -> bool:
    """Whether two logs have the same first events."""
    if log.clock != old.clock or log.two_mode != old.two_mode or len(log) < count:
        return False
    if type(log.stream) is not type(old.stream):
        return False
    return all(map(np.array_equal, _first_events(log, count, log), _first_events(old, count, log)))


def _first_events(log: Events, count: int, longer: Events) -> Iterator[Any]:
    """Yield all that the options of reading decide, with the actors' codes of the longer log."""
    first = log.stream.take(slice(count))
    yield from (first.time, first.tick, first.weight, first.is_end)
    if log.clock is not None:  # the time zone decides hours and weekdays
        yield log.clock.dates(longer.stream.time).tz_localize(None)
    yield None if first.type is None else np.array(log.types)[first.type]
    labels = longer.actors.unique()
    codes = label_codes(log.actors, labels)
    for role in ROLES:
        actors, events = first.in_role(role)
        yield np.sort(codes[actors] + len(labels) * np.arange(count)[events])


def _rules(plan: Plan, will_be_replaced: bool) -> RiskSet:
    """Return the rules of a risk set that names no actor."""
    risk = plan.risk
    n_seen = len(plan.log) - plan.after_end
    modelled, n_seen = of_modelled_types(plan.log.stream, risk.history_types, n_seen)
    in_roles = actors_in_roles(modelled, len(risk.actors), n_seen)
    if risk.modes is not None:
        in_roles = [risk.modes == 0, risk.modes == 1]
    flags: list[Any] = [risk.senders] if risk.of_senders else [risk.senders, risk.receivers]
    two_mode = all(map(np.array_equal, flags, in_roles)) and not (in_roles[0] & in_roles[1]).any()
    # What the user has listed, unlike what follows from the log, holds only for that log.
    lists = [
        None if risk.presence_from_log else risk.presence,
        None if risk.of_senders or plan.log.outcome == END else risk.allowed,
        *(rule for rule in risk.timed if not rule.on_ticks),
        risk.forbidden,
        *([] if two_mode else flags),
    ]
    is_listed = any(x is not None for x in lists) or len(risk.actors) > len(plan.log.actors)
    if is_listed and not will_be_replaced:
        raise DataError(
            "The fit's risk set was made for its own log. Give the one for the longer log in "
            "risk_set=."
        )
    is_history = () if risk.history_types is None else risk.history_types
    return RiskSet(
        directed=risk.directed,
        two_mode=two_mode and not will_be_replaced,
        presence=FIRST if risk.presence_from_log else ALWAYS,
        once=risk.once,
        exclusive=risk.free is not None,
        loops=True if risk.loops and not risk.of_senders else None,
        history_types=tuple(compress(risk.types, is_history)),
        unit="sender" if risk.of_senders else "dyad",
    )
