"""Joining simulated logs into the sequences of one."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.arrays import changed
from remgof_r.events.actor_sets import ActorSets
from remgof_r.events.log import Events
from remgof_r.events.sequences import SEQUENCE, Sequences
from remgof_r.events.spells import in_instants
from remgof_r.events.stream import join


def as_sequences(logs: list[Events], end: float | None) -> Events:
    """Number the logs from 0. They have the same actors' labels, and the same other columns."""
    count = len(logs)
    n_actors = len(logs[0].actors)
    streams: list[Any] = []
    for i, log in enumerate(logs):
        moved = {name: _plus(x, i * n_actors) for name, x in log.stream.actor_fields().items()}
        streams.append(replace(log.stream, **moved))
    stream = join(streams)
    order, tick = in_instants(stream.time, np.arange(count).repeat(list(map(len, logs))))
    sequences = Sequences(
        SEQUENCE,
        pd.Index(np.arange(count)),
        np.arange(count).repeat(n_actors),
        logs[0].actors[np.tile(np.arange(n_actors), count)],
        np.zeros(count),
        np.full(count, np.nan if end is None else end),
    )
    extra = pd.concat([log.extra for log in logs]).take(order).reset_index(drop=True)
    stream = replace(stream.take(order), tick=tick)
    return changed(
        logs[0], stream=stream, actors=sequences.actors, extra=extra, sequences=sequences
    )


def _plus(actors: Any, shift: int) -> Any:
    if isinstance(actors, ActorSets):
        return ActorSets(actors.start, actors.actor + shift)
    return actors + shift
