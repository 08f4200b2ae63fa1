"""Who is at risk when only the log can say so.

An actor's first event shows that it is there. So it is at risk after that event, which is history
only. This depends on the past alone, and is exact for entries. Likewise an actor is at risk only
before its last event. That uses later events, so it serves fits, and never forecasts.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from remgof_r.arrays import Bools, Floats, Ints
from remgof_r.events.stream import AnyStream
from remgof_r.risk.at_risk import AtRisk
from remgof_r.risk.lookup import distinct
from remgof_r.risk.modes import ROLES
from remgof_r.risk.presence import Presence

ALWAYS = "always"
FIRST = "first"
FIRST_TO_LAST = "first_to_last"
PRESENCE_RULES = {
    ALWAYS: "all actors throughout",
    FIRST: "actors after their first event",
    FIRST_TO_LAST: "actors between their first and their last event",
}
_LEVEL = 0.01  # of the tests for entries and exits
_FEWEST_EVENTS = 20  # in a shorter log, a single event says nothing about a role
_NEVER = np.iinfo(np.int64).max


class _Activity(NamedTuple):
    """When each actor has events."""

    instants: Ints  # their number
    first: Ints  # the first tick, or `_NEVER`
    last: Ints  # the last tick, or -1


def with_turnover(
    risk: AtRisk, log: AnyStream, rule: str | None, n_seen: int
) -> tuple[AtRisk, str]:
    """Apply `FIRST` or `FIRST_TO_LAST`, and say it in words. Without a rule, tests choose one.

    Only the first `n_seen` events decide. An actor who has none of them enters later in any case.
    """
    seen = log.take(slice(n_seen))
    activity = _activity(seen, len(risk.actors), ROLES)
    exempt = _role_of_single_events(seen, risk)
    is_timed = np.ones(len(risk.actors), dtype=bool)
    if exempt is not None and _has_two_modes(risk):
        is_timed = ~getattr(risk, f"{exempt}s")
    enters = rule is not None
    leaves = rule == FIRST_TO_LAST
    if rule is None:
        tested = is_timed & (activity.instants > 0)
        ticks = distinct(seen.tick)
        before = np.searchsorted(ticks, activity.first[tested])
        after = len(ticks) - 1 - np.searchsorted(ticks, activity.last[tested])
        enters = _is_too_silent(before / len(ticks), activity.instants[tested])
        leaves = _is_too_silent(after / len(ticks), activity.instants[tested])
    risk = replace(risk, presence_from_log=True)
    text = _described(enters, leaves, exempt)
    is_late = (is_timed & enters) | (activity.instants == 0)
    if not (leaves or is_late.any()):
        return risk, text

    first = _activity(log, len(risk.actors), ROLES).first
    times = np.append(log.time, np.inf)
    # The spells hold both events, and the ticks then take them out.
    enter = np.where(is_late, times[np.searchsorted(log.tick, first)], -np.inf)
    first_tick = np.where(is_late, np.minimum(first, _NEVER - 1) + 1, 0)
    leave = np.full(len(enter), np.inf)
    last_tick = None
    if leaves:
        is_early = is_timed & (activity.instants > 0)
        leave[is_early] = times[np.searchsorted(log.tick, activity.last[is_early])]
        last_tick = np.where(is_early, activity.last - 1, _NEVER)
    spells = Presence(np.arange(len(enter)), enter, leave, len(enter))
    risk = replace(risk, presence=spells, first_tick=first_tick, last_tick=last_tick)
    return replace(risk, exempt_role=exempt), text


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
    if risk.first_tick is None or risk.presence is None:
        return risk
    return _without(with_exits_before(risk, log, tick, quiet), risk.first_tick > tick)


def with_exits_before(risk: AtRisk, log: AnyStream, tick: int, quiet: float = 0) -> AtRisk:
    """Leave out the actors who have clearly gone before this tick. The others never leave."""
    if risk.last_tick is None:
        return risk
    past = log.take(slice(int(np.searchsorted(log.tick, tick))))
    return _without(risk, (risk.last_tick < _NEVER) & _has_gone(past, len(risk.actors), quiet))


def _without(risk: AtRisk, is_absent: Bools) -> AtRisk:
    spells = risk.presence
    assert spells is not None
    enter = np.where(is_absent[spells.actor], np.inf, spells.enter)
    presence = Presence(spells.actor, enter, np.full(len(enter), np.inf), spells.n_actors)
    return replace(risk, presence=presence, last_tick=None)


def _activity(log: AnyStream, n_actors: int, roles: tuple[str, ...]) -> _Activity:
    instants = np.zeros(n_actors, dtype=np.int64)
    first = np.full(n_actors, _NEVER)
    last = np.full(n_actors, -1)
    is_tied = np.bincount(log.tick)[log.tick] > 1
    tied = []
    for actor, event in (log.in_role(role) for role in roles):
        np.minimum.at(first, actor, log.tick[event])
        np.maximum.at(last, actor, log.tick[event])
        instants += np.bincount(actor[~is_tied[event]], minlength=n_actors)
        tied.append((log.tick[event] * n_actors + actor)[is_tied[event]])
    instants += np.bincount(distinct(np.concatenate(tied)) % n_actors, minlength=n_actors)
    return _Activity(instants, first, last)


def _has_two_modes(risk: AtRisk) -> bool:
    if risk.senders is None or risk.receivers is None:
        return False
    return not (risk.senders & risk.receivers).any()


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


def _has_gone(past: AnyStream, n_actors: int, quiet: float) -> Bools:
    """Mark the actors whose present silence is their longest, and is too long for chance.

    That is judged at their own pace, and at that of all actors. A few events show no pace.
    """
    activity = _activity(past, n_actors, ROLES)
    now = past.tick.max(initial=0)
    entries = [past.in_role(role) for role in ROLES]
    keys = [actor.astype(np.int64) * (now + 1) + past.tick[event] for actor, event in entries]
    actor, tick = np.divmod(distinct(np.concatenate(keys)), now + 1)
    longest = np.zeros(n_actors, dtype=np.int64)
    np.maximum.at(longest, actor[1:], np.diff(tick) * (np.diff(actor) == 0))
    stay = (activity.last - np.minimum(activity.first, now)).clip(0)
    gaps = (activity.instants - 1).clip(0)
    silence = now + quiet - activity.last
    at_own_pace = (stay / np.maximum(stay + silence, 1)) ** gaps
    at_common_pace = np.exp(-silence * gaps.sum() / max(stay.sum(), 1))
    return np.asarray((silence > longest) & (np.minimum(at_own_pace, at_common_pace) < _LEVEL))
