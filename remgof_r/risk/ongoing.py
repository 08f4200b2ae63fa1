"""What events that last do to the risk set: an ongoing event can end, and cannot start."""

from dataclasses import replace

import numpy as np

from remgof_r.arrays import Ints
from remgof_r.errors import DataError
from remgof_r.events.log import END, Events
from remgof_r.events.spells import end_rows
from remgof_r.events.stream import Stream
from remgof_r.risk.at_risk import AtRisk
from remgof_r.risk.lookup import Timeline, pair_keys
from remgof_r.risk.spells import PairRule, Presence


def with_ongoing(risk: AtRisk, log: Events, exclusive: bool) -> AtRisk:
    """Add the rules for the log's outcome. An event is ongoing after its start, up to its end."""
    if log.event_of is None:
        if exclusive:
            raise DataError(
                "exclusive=True is for events that last. Read the log with duration= or until=."
            )
        return risk
    stream = log.stream.pairs()
    starts, ends = end_rows(stream, risk.directed)
    events = stream.take(starts)
    if exclusive:
        until = np.where(ends < 0, np.inf, np.nextafter(stream.time[ends], -np.inf))
        since = np.nextafter(events.time, np.inf)
        lasts = np.tile(since <= until, 2)
        actor = np.append(events.sender, events.receiver)[lasts]
        busy = Presence(actor, np.tile(since, 2)[lasts], np.tile(until, 2)[lasts], len(risk.actors))
        risk = replace(risk, free=busy.gaps())
    if risk.of_senders:  # a sender can always turn to another receiver
        return risk
    n_types = len(risk.types) or 1
    keys = typed_keys(events, len(risk.actors), n_types, risk.directed)
    # The halves keep each tick clearly on one side.
    ticks = (
        events.tick.astype(np.float64) + 0.5,
        np.where(ends < 0, np.inf, stream.tick[ends] + 0.5),
    )
    can_end = log.outcome == END
    reason = "its pair has no ongoing event" if can_end else "its pair has an ongoing event"
    rule = replace(PairRule.of(reason, keys, n_types, ticks, can_end), on_ticks=True)
    return replace(risk, timed=(*risk.timed, rule), allowed=rule.pairs if can_end else risk.allowed)


def typed_keys(dyads: Stream, n_actors: int, n_types: int, directed: bool) -> Ints:
    """Number each dyad with its type."""
    keys = pair_keys(dyads.sender, dyads.receiver, n_actors, directed)
    return keys if dyads.type is None else keys * n_types + dyads.type


def latest_rows(log: Events, queries: Stream, directed: bool) -> Ints:
    """Return the row of the log at which each query's ongoing event started."""
    stream = log.stream.pairs()
    n_actors = max(len(log.actors), queries.sender.max() + 1, queries.receiver.max() + 1)
    keys, asked = (typed_keys(x, n_actors, len(log.types), directed) for x in (stream, queries))
    wanted = np.flatnonzero(np.isin(keys, asked))
    timeline = Timeline(keys[wanted], stream.tick[wanted].astype(float))
    return wanted[timeline.latest(asked, queries.tick.astype(float))]
