"""The plan for scoring later events: a longer log, with the fit's risk set and strata."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress
from typing import Any, cast

import numpy as np
import pandas as pd

from remgof_r.arrays import Bools, changed
from remgof_r.errors import DataError, listing, warn
from remgof_r.events.clock import SECONDS
from remgof_r.events.labels import label_codes
from remgof_r.events.log import END, Events
from remgof_r.events.sequences import SEQUENCE, Sequences, moved
from remgof_r.risk.inferred import ALWAYS, FIRST, actors_in_roles, of_modelled_types, with_turnover
from remgof_r.risk.lookup import ROLES, earlier_equals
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
    is_held_out = _is_in_new_sequence(log, old.log)
    keeps_risk = False
    fitted = np.arange(0)  # the rows of this log that were cases of the fit
    if is_held_out.any():
        log = _on_clock_of(log, old.log)
        is_seen = np.ones(len(log), dtype=bool)
        is_wanted = is_held_out
    else:
        is_seen = _fitted_rows(old, log, has_rules=rules is not None)
        is_wanted = _later_rows(log, is_seen) if start is None else np.ones(len(log), dtype=bool)
        fitted = np.flatnonzero(is_seen)[old.is_seen.cumsum()[table.outcome.events] - 1]
        # The fit's risk set serves if the actors and types are the same, and no dyad has left it.
        keeps_risk = rules is None and log.actors.equals(old.log.actors)
        keeps_risk &= log.types == old.log.types
        keeps_risk &= len(log) == len(old.log) or not (old.risk.once or log.event_of is not None)
        start = log.stream.time[is_wanted.argmax()] if start is None else start
    rules = rules or _rules(old, keeps_risk)
    from_log = rules.leaves_presence_to(log) and log.outcome != END
    if rules.spells is None:
        rules = changed(rules, presence=ALWAYS)
    plan = make_plan(log, rules, NO_STRATA, start, end)
    risk = replace(old.risk, observed=None) if keeps_risk else plan.risk
    if from_log:  # only earlier events may say who is at risk, so nobody leaves
        risk = with_turnover(risk, log.stream, FIRST, is_seen)[0]
    positions = plan.positions[is_wanted[plan.positions]]
    if not len(positions):
        raise DataError("There is no new event to score. Widen start= and end=.")
    plan = replace(plan, risk=risk).with_positions(positions).among_present()
    if strata is None and not (keeps_risk and old.strata.names):
        strata = _named_strata(old, log)
    plan = replace(plan, strata=old.strata if strata is None else strata_of(strata, plan.risk, log))
    plan.population.check(plan.positions)
    if count := np.count_nonzero(np.isin(plan.positions, fitted)):
        warn(f"The model was fitted to {count:,} of these events, so their scores are too good.")
    return plan


def _fitted_rows(old: Plan, log: Events, has_rules: bool) -> Bools:
    """Mark the rows that the fit has seen. They must be the first of each sequence."""
    if log is old.log:
        return old.is_seen
    counts = np.bincount(old.log.sequence[old.is_seen], minlength=log.sequence.max() + 1)
    is_seen: Bools = earlier_equals(log.sequence) < counts[log.sequence]
    if not _continues(log, is_seen, old):
        raise DataError(
            "The events to score must continue the fitted log, which is their history. Give one "
            "log with both periods, read with the same options, and start= for the later one."
        )
    lost = old.log.actors[label_codes(old.log.actors, log.actors.unique()) < 0]
    # If the log said who is present, the lost actors had not entered by the end of the fit.
    if len(lost) and not (has_rules or old.risk.presence_from_log):
        raise DataError(
            f"The new log lacks the actor(s) {listing(lost)}, so its risk set is another one. List "
            "them in Events(actors=)."
        )
    return is_seen


def _later_rows(log: Events, is_seen: Bools) -> Bools:
    """Mark the rows that are later than all that the fit has seen of their sequence."""
    seen_times = pd.Series(np.where(is_seen, log.stream.time, -np.inf))
    is_later = log.stream.time > seen_times.groupby(log.sequence).transform("max").to_numpy()
    if not is_later.any():
        raise DataError(
            "No event is later than those of the fit. Give a longer log, or fit only the "
            "earlier events with sample(events, end=)."
        )
    return np.asarray(is_later)


def _named_strata(old: Plan, log: Events) -> list[str]:
    if not set(old.strata.names) <= {*NAMED_STRATA, SEQUENCE, *log.extra.columns}:
        raise DataError("With another log or risk set, give the groups again in strata=.")
    return list(old.strata.names)


def _is_in_new_sequence(log: Events, old: Events) -> Bools:
    """Mark the rows of the sequences that the fitted log does not have."""
    if log.sequences is None or old.sequences is None:
        return np.zeros(len(log), dtype=bool)
    return (label_codes(log.sequences.labels, old.sequences.labels) < 0)[log.sequence]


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
    if clock or old.clock:
        raise DataError(
            "The new sequences count their time in another way than the fitted ones. Read both "
            "with the same options."
        )
    if moved(old.sequences) and len(sequences) == 1:  # alone, it could not show that times run on
        first = log.stream.time[:1]
        stream = replace(log.stream, time=log.stream.time - first)
        return changed(log, stream=stream, sequences=replace(sequences, origin=first))
    if bool(moved(sequences)) != bool(moved(old.sequences)):
        raise DataError(
            "Only the fitted sequences, or only the new ones, have clocks that start at their "
            "first event. In both logs, subtract the beginning of each sequence from its times."
        )
    return log


def _continues(log: Events, is_seen: Bools, old: Plan) -> bool:
    """Whether these rows of a log are those that a plan has seen."""
    if log.clock != old.log.clock or log.two_mode != old.log.two_mode:
        return False
    if type(log.stream) is not type(old.log.stream):
        return False
    both = (_first_events(log, is_seen, log), _first_events(old.log, old.is_seen, log))
    return all(map(np.array_equal, *both))


def _first_events(log: Events, is_seen: Bools, longer: Events) -> Iterator[Any]:
    """Yield all that the options of reading decide, with the actors' codes of the longer log."""
    first = log.stream.take(is_seen)
    yield from (first.time, np.diff(first.tick) > 0, first.weight, first.is_end)
    if log.clock is not None:  # the time zone decides hours and weekdays
        yield log.clock.dates(longer.stream.time).tz_localize(None)
    yield None if first.type is None else np.array(log.types)[first.type]
    labels = longer.actors.unique()
    codes = label_codes(log.actors, labels)
    for role in ROLES:
        actors, events = first.in_role(role)
        yield np.sort(codes[actors] + len(labels) * np.arange(len(first.time))[events])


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
