"""What the log itself shows of its risk set: two modes, no direction, entries and exits.

An actor's first event shows that it is there. So it is at risk after that event, which is history
only. This depends on the past alone, and is exact for entries. Likewise an actor is at risk only
before its last event. That uses later events, so it serves fits, and never forecasts.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from remgof_r.arrays import Bools, Floats, Ints
from remgof_r.errors import DataError
from remgof_r.events.labels import label_order, label_text
from remgof_r.events.sequences import first_actors, own_ticks, several
from remgof_r.events.stream import AnyStream
from remgof_r.risk.at_risk import NEVER, AtRisk
from remgof_r.risk.lookup import ROLES, distinct
from remgof_r.risk.spells import Presence

ALWAYS = "always"
FIRST = "first"
FIRST_TO_LAST = "first_to_last"
PRESENCE_RULES = {
    ALWAYS: "all actors throughout",
    FIRST: "actors after their first event",
    FIRST_TO_LAST: "actors between their first and their last event",
}
_LEVEL = 0.01  # of the tests for entries and exits
_FEWEST_EVENTS = 20  # a shorter log can show any pattern of roles by chance


def actors_in_roles(log: AnyStream, n_actors: int, n_seen: int) -> list[Bools]:
    """Mark the actors who send in the first `n_seen` events, and those who receive.

    An actor who appears only later has the role of its first event.
    """
    n_events = len(log.time)
    first = np.full((len(ROLES), n_actors), n_events)
    for in_this_role, role in zip(first, ROLES, strict=True):
        actor, event = log.in_role(role)
        np.minimum.at(in_this_role, actor, np.arange(n_events)[event])
    is_first_role = (first == first.min(axis=0)) & (first < n_events)
    return list((first < n_seen) | is_first_role)


def has_two_modes(log: AnyStream, n_actors: int) -> bool:
    """Whether no sender ever receives."""
    sends, receives = actors_in_roles(log, n_actors, len(log.time))
    return len(log.time) >= _FEWEST_EVENTS and bool(sends.any() and not (sends & receives).any())


def of_modelled_types(
    log: AnyStream, history_types: Bools | None, n_seen: int
) -> tuple[AnyStream, int]:
    """Leave out the types that are history only, and count those of the seen events that stay."""
    if history_types is None:
        return log, n_seen
    kept = np.flatnonzero(~history_types[log.type])
    return log.take(kept), int(np.searchsorted(kept, n_seen))


def refuse_sorted_pairs(log: AnyStream, actors: pd.Index) -> None:
    """Refuse a log whose every pair is in one order, as files of undirected contacts have them."""
    if len(log.time) < _FEWEST_EVENTS:
        return
    texts = [label_text(actor) for actor in actors]
    positions = range(len(texts))
    # The file may be sorted as the actors are listed, by value, or by text with or without case.
    keys: Sequence[Any]
    for keys in (positions, [*map(label_order, texts)], texts, [*map(str.casefold, texts)]):
        order = sorted(positions, key=keys.__getitem__)
        if log.is_sorted_by(np.argsort(order)):
            raise DataError(
                "Every event has its two actors in sorted order, as in a file of contacts without "
                "direction. If a-b and b-a are the same, give RiskSet(directed=False). If the "
                "first actor really is the sender, give RiskSet(directed=True)."
            )


class _Activity(NamedTuple):
    """When each actor has events."""

    instants: Ints  # their number
    first: Ints  # the first tick, or `NEVER`
    last: Ints  # the last tick, or -1


def with_turnover(
    risk: AtRisk, log: AnyStream, rule: str | None, is_seen: Bools
) -> tuple[AtRisk, str]:
    """Apply `FIRST` or `FIRST_TO_LAST`, and say it in words. Without a rule, tests choose one.

    Only the events that are seen decide. An actor who has none of them enters later in any case.
    """
    n_actors = len(risk.actors)
    seen = (log if is_seen.all() else log.take(is_seen)).starts  # an end shows nobody new
    log = log.starts
    activity = _activity(seen, n_actors)
    exempt = _role_of_single_events(seen, risk)
    is_timed = np.ones(n_actors, dtype=bool)
    if exempt is not None and not (risk.can_be("sender") & risk.can_be("receiver")).any():
        is_timed = ~risk.can_be(exempt)  # with two modes, the others never have that role
    enters = rule is not None
    leaves = rule == FIRST_TO_LAST
    tested = is_timed & (activity.instants > 0)
    if rule is None:
        in_own, last = _in_own_instants(seen, risk)
        own = activity if in_own is seen else _activity(in_own, n_actors)
        before = (own.first / (last + 1))[tested]
        after = ((last - own.last) / (last + 1))[tested]
        enters = _is_too_silent(before, activity.instants[tested])
        leaves = _is_too_silent(after, activity.instants[tested])
    risk = replace(risk, presence_from_log=True)
    text = _described(enters, leaves, exempt)
    is_late = (is_timed & enters) | (activity.instants == 0)
    if not (leaves or is_late.any()):
        return risk, text

    first = _activity(log, n_actors).first
    times = np.append(log.time, np.inf)
    # The spells hold both events, and the ticks then take them out.
    enter = np.where(is_late, times[np.searchsorted(log.tick, first)], -np.inf)
    first_tick = np.where(is_late, np.minimum(first, NEVER - 1) + 1, 0)
    leave = np.where(tested & leaves, times[np.searchsorted(log.tick, activity.last)], np.inf)
    last_tick = np.where(tested, activity.last - 1, NEVER) if leaves else None
    spells = Presence(np.arange(n_actors), enter, leave, n_actors)
    risk = replace(risk, presence=spells, first_tick=first_tick, last_tick=last_tick)
    return replace(risk, exempt_role=exempt), text


def _in_own_instants(log: AnyStream, risk: AtRisk) -> tuple[AnyStream, Ints]:
    """Number the instants of each sequence from 0. Also return the last one for each actor."""
    sequences = several(risk.sequences)
    if sequences is None and np.diff(log.tick, prepend=-1).max(initial=0) <= 1:
        return log, np.full(len(risk.actors), log.tick.max(initial=0))
    of_actor = np.zeros(len(risk.actors), np.int64) if sequences is None else sequences.of_actor
    sequence = of_actor[first_actors(log)]
    tick = own_ticks(log.tick, sequence)
    lasts = np.zeros(of_actor.max() + 1, np.int64)
    np.maximum.at(lasts, sequence, tick)
    return replace(log, tick=tick), lasts[of_actor]


def _described(enters: bool, leaves: bool, exempt: str | None) -> str:
    if not (enters or leaves):
        return PRESENCE_RULES[ALWAYS]
    text = "actors before their last event"
    if enters:
        text = PRESENCE_RULES[FIRST_TO_LAST if leaves else FIRST]
    return text if exempt is None else f"{text}, except {exempt}s, who mostly have one event"


def known_before(risk: AtRisk, log: AnyStream, tick: int, quiet: float = 0) -> AtRisk:
    """Return the risk set for a forecast from the events before this tick.

    Nobody enters later. If the fit let actors leave, those who have clearly gone are left out.
    `quiet` is a silence of all actors after those events, in ticks.
    """
    risk = replace(risk, observed=None)
    if risk.first_tick is None or risk.presence is None:
        return risk
    return _without(with_exits_before(risk, log, tick, quiet), risk.first_tick > tick)


def with_exits_before(risk: AtRisk, log: AnyStream, tick: int, quiet: float = 0) -> AtRisk:
    """Leave out the actors who have clearly gone before this tick. The others never leave."""
    if risk.last_tick is None:
        return risk
    past = log.take(slice(int(np.searchsorted(log.tick, tick)))).starts
    has_gone = _has_gone(*_in_own_instants(past, risk), quiet)
    return _without(risk, (risk.last_tick < NEVER) & has_gone)


def _without(risk: AtRisk, is_absent: Bools) -> AtRisk:
    """Let these actors never enter, and the others never leave."""
    spells = cast(Presence, risk.presence)  # one with `last_tick` has spells too
    enter = np.where(is_absent[spells.actor], np.inf, spells.enter)
    presence = Presence(spells.actor, enter, np.full_like(enter, np.inf), spells.n_actors)
    return replace(risk, presence=presence, last_tick=None)


def _activity(log: AnyStream, n_actors: int, roles: tuple[str, ...] = ROLES) -> _Activity:
    instants = np.zeros(n_actors, dtype=np.int64)
    first = np.full(n_actors, NEVER)
    last = np.full(n_actors, -1)
    # Only simultaneous events can repeat an actor's instant, so only they have to be sorted.
    is_tied = np.bincount(log.tick)[log.tick] > 1
    tied = []
    for actor, event in (log.in_role(role) for role in roles):
        np.minimum.at(first, actor, log.tick[event])
        np.maximum.at(last, actor, log.tick[event])
        instants += np.bincount(actor[~is_tied[event]], minlength=n_actors)
        tied.append((log.tick[event] * n_actors + actor)[is_tied[event]])
    instants += np.bincount(distinct(np.concatenate(tied)) % n_actors, minlength=n_actors)
    return _Activity(instants, first, last)


def _role_of_single_events(log: AnyStream, risk: AtRisk) -> str | None:
    """Find a role whose actors mostly have one event, such as papers that cite.

    The rules would leave out nearly all events if they applied to it.
    """
    if not risk.directed or len(log.time) < _FEWEST_EVENTS:
        return None
    shares = {}
    for role in ROLES:
        count = _activity(log, len(risk.actors), (role,)).instants
        shares[role] = np.mean(count[log.in_role(role)[0]] == 1)
    role = max(shares, key=shares.__getitem__)
    return role if shares[role] > 0.5 else None


def _is_too_silent(share: Floats, count: Ints) -> bool:
    """Test whether actors are silent for too long at one end of the log, by Fisher's method.

    An actor who is always present, with n events, has none in a share u with the probability
    (1 - u)^n.
    """
    return bool(chdtrc(2 * len(count), -2 * count @ np.log1p(-share)) < _LEVEL)


def _has_gone(past: AnyStream, now: Ints, quiet: float) -> Bools:
    """Mark the actors whose present silence is their longest, and is too long for chance.

    That is tested at their own pace, and at that of all actors. A few events show no pace.
    """
    n_actors = len(now)
    activity = _activity(past, n_actors)
    n_ticks = now.max() + 1
    entries = [past.in_role(role) for role in ROLES]
    keys = [actor.astype(np.int64) * n_ticks + past.tick[event] for actor, event in entries]
    actor, tick = np.divmod(distinct(np.concatenate(keys)), n_ticks)
    longest = np.zeros(n_actors, dtype=np.int64)
    np.maximum.at(longest, actor[1:], np.diff(tick) * (np.diff(actor) == 0))
    stay = (activity.last - np.minimum(activity.first, now)).clip(0)
    gaps = (activity.instants - 1).clip(0)
    silence = now + quiet - activity.last
    at_own_pace = (stay / np.maximum(stay + silence, 1)) ** gaps
    at_common_pace = np.exp(-silence * gaps.sum() / max(stay.sum(), 1))
    return np.asarray((silence > longest) & (np.minimum(at_own_pace, at_common_pace) < _LEVEL))
