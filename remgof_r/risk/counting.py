"""The size of each event's risk set, without listing the dyads."""

from dataclasses import replace

import numpy as np

from remgof_r.arrays import Floats, Ints
from remgof_r.errors import DataError
from remgof_r.events.stream import Stream
from remgof_r.risk.at_risk import AtRisk
from remgof_r.risk.strata import Strata

# checks of a rule: at once, and in all
_CELLS = 2_000_000
_MOST_CELLS = 5_000_000_000


def log_sizes(cases: Stream, risk: AtRisk, strata: Strata) -> Floats:
    """Return the log of the number of members at risk in each case's stratum, itself included."""
    # Count once for each stratum and each stretch of time without a change.
    keys = [strata.of(cases.sender, cases.receiver, risk)]
    if strata.by_type and cases.type is not None:
        keys.append(cases.type)
    if risk.fired is not None or risk.first_tick is not None:
        changes = [risk.first_tick, risk.last_tick, risk.fired and risk.fired[1]]
        keys.append(_stretch(np.concatenate([x for x in changes if x is not None]), cases.tick))
    if risk.presence is not None:
        keys.append(_stretch(risk.presence.changes(), cases.time))
    key = np.zeros(len(cases.time), dtype=np.int64)
    for more in keys:
        key = np.unique(key * (int(more.max()) + 1) + more, return_inverse=True)[1]
    first, place = np.unique(np.unique(key, return_index=True)[1], return_inverse=True)
    return np.asarray(np.log(_sizes(cases.take(first), risk, strata))[place[key]])


def _stretch(changes: Floats | Ints, at: Floats | Ints) -> Ints:
    changes = np.sort(changes)  # type: ignore[assignment]
    return np.searchsorted(changes, at) + np.searchsorted(changes, at, "right")


def _sizes(cases: Stream, risk: AtRisk, strata: Strata) -> Floats:
    if risk.allowed is not None:
        return _listed(risk.allowed.dyads(), cases, risk, strata)
    if strata.dyads is not None:
        return _listed(strata.dyads[0], cases, risk, strata)
    plain = replace(risk, forbidden=None, fired=None)
    sizes = _product(cases, plain, strata)
    lists = [
        risk.forbidden.dyads() if risk.forbidden else None,
        risk.fired[0] if risk.fired else None,
    ]
    if keys := [x for x in lists if x is not None]:
        removed = np.unique(np.concatenate(keys))
        sizes -= _listed(removed, cases, plain, strata) - _listed(removed, cases, risk, strata)
    return sizes


def _blocks(cases: Stream, width: int) -> list[Stream]:
    if len(cases.time) * width > _MOST_CELLS:
        raise DataError(
            f"The risk set changes {len(cases.time):,} times, too often to count it each time. "
            "List fewer pairs in the risk set, or take fewer events, as with cases=0.1."
        )
    step = max(1, _CELLS // max(width, 1))
    return [cases.take(slice(i, i + step)) for i in range(0, len(cases.time), step)]


def _product(cases: Stream, risk: AtRisk, strata: Strata) -> Floats:
    """The senders times the receivers, without the pairs that the risk set lacks."""
    actor, first_sent, end_sent = risk.spells_among(cases, "sender")
    _, first_received, end_received = risk.spells_among(cases, "receiver")
    of_senders = strata.sender[cases.sender].astype(np.int64)
    of_receivers = strata.receiver[cases.receiver].astype(np.int64)
    senders = _within(strata.sender[actor], first_sent, end_sent, of_senders)
    receivers = _within(strata.receiver[actor], first_received, end_received, of_receivers)
    # The actors who can take both roles in the case's stratum.
    width = int(strata.receiver.max()) + 1
    groups = strata.sender[actor].astype(np.int64) * width + strata.receiver[actor]
    first = np.maximum(first_sent, first_received)
    end = np.maximum(first, np.minimum(end_sent, end_received))
    both = _within(groups, first, end, of_senders * width + of_receivers)
    pairs = senders * receivers.astype(float) - both
    if not risk.directed:  # within one group, each pair was counted both ways
        pairs /= np.where(both > 0, 2, 1)
    return np.asarray((pairs + both * risk.loops) * (1 if strata.by_type else len(risk.kinds) or 1))


def _within(group: Ints, first: Ints, end: Ints, wanted: Ints) -> Ints:
    """For each case k, count the ranges first:end that hold k and are of its `wanted` group."""
    numbers = np.unique(np.concatenate([group, wanted]), return_inverse=True)[1] * (len(wanted) + 1)
    at = numbers[len(group) :] + np.arange(len(wanted))
    started, ended = (np.sort(numbers[: len(group)] + x) for x in (first, end))
    return np.searchsorted(started, at, "right") - np.searchsorted(ended, at, "right")


def _listed(keys: Ints, cases: Stream, risk: AtRisk, strata: Strata) -> Floats:
    """Count among the dyads with these keys."""
    sender, receiver = np.divmod(keys, len(risk.actors))
    stratum = strata.of(sender, receiver, risk)
    found = []
    for block in _blocks(cases, len(keys)):
        own = stratum == strata.of(block.sender, block.receiver, risk)[:, None]
        kinds = [None] if block.type is None else [np.full((1, 1), x) for x in risk.kinds]
        if strata.by_type and block.type is not None:
            kinds = [block.type[:, None]]
        time = block.time[:, None]
        tick = block.tick[:, None]
        inside = (own & risk.contains(sender, receiver, time, kind, tick) for kind in kinds)
        found.append(sum(x.sum(axis=1) for x in inside))
    return np.concatenate(found).astype(float)
