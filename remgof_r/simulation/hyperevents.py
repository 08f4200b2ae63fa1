"""Simulating hyperevents, with the hazard of every possible set at every event.

The times are a Poisson process, and each event's size is drawn independently. The event is then one
of all hyperedges of that size at risk, with a probability proportional to exp(sum of the effects).
So the partial likelihood is exactly right, and no bound of the hazard is needed.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import combinations
from math import comb
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.arrays import Bools, Floats, Ints
from remgof_r.covariates.scaling import RiskMoments
from remgof_r.covariates.statistic import RunningStatistics
from remgof_r.errors import DataError, is_count
from remgof_r.events.actor_sets import ActorSets
from remgof_r.events.log import Events
from remgof_r.events.stream import HyperKind, HyperStream
from remgof_r.risk.at_risk import AtRisk
from remgof_r.risk.members import Hyperedges, SetMembers
from remgof_r.simulation.candidates import Weights
from remgof_r.simulation.columns import SetColumns
from remgof_r.simulation.effects import Effect, is_real
from remgof_r.simulation.limits import MOST_EVENTS
from remgof_r.table.rows import Rows

MOST_SETS = 1_000_000  # of one size
Size = tuple[int, int]  # the number of senders, and of receivers


def read_sizes(sizes: Any, risk: AtRisk, two_mode: bool) -> dict[Size, float]:
    """Return the share of the events that has each size."""
    if not isinstance(sizes, Mapping):
        listed = list(sizes) if isinstance(sizes, Iterable) else [sizes]
        sizes = pd.Series(listed, dtype=object).value_counts(sort=False).to_dict()
    shares: dict[Size, float] = {}
    for given, share in sizes.items():
        is_pair = two_mode and isinstance(given, tuple) and len(given) == 2
        if not (all(map(is_count, given if is_pair else [given])) and is_real(share) and share > 0):
            raise DataError(
                "sizes= lists the numbers of receivers or participants, as in [1, 2, 3], or maps "
                "each to its positive share of the events. With RiskSet(two_mode=True), a size can "
                f"be a pair for senders and receivers. {given!r} is not valid."
            )
        size = given if is_pair else (int(risk.directed), given)
        shares[size] = shares.get(size, 0) + share
    if not shares:
        raise DataError("sizes= is empty. Give at least one, as in [1, 2, 3].")
    return {size: share / sum(shares.values()) for size, share in shares.items()}


def event_times(
    rate: Any, n_events: int | None, end: float | None, rng: np.random.Generator
) -> Floats:
    """Draw a Poisson process, up to so many events or up to the end."""
    if not is_real(rate) or rate <= 0:
        raise DataError(
            "With sizes=, baseline= is the rate of all events together. Give a positive number."
        )
    expected = np.inf if end is None else rate * end
    if min(n_events or np.inf, expected) > MOST_EVENTS:
        raise DataError(f"A log has at most {MOST_EVENTS:,} events. Lower n_events= or end=.")
    if end is not None and expected < (n_events or np.inf):
        return np.sort(rng.uniform(0, end, rng.poisson(expected)))[:n_events]
    times = np.cumsum(rng.exponential(1 / rate, n_events))
    return times if end is None else times[times <= end]


def draw_hyperevents(
    effects: list[Effect],
    columns: SetColumns,
    risk: AtRisk,
    shares: Mapping[Size, float],
    time: Floats,
    weights: Weights | None,
    rng: np.random.Generator,
) -> HyperStream:
    """Choose the actors and the type of each event in turn."""
    count = len(time)
    sizes = list(shares)
    kind: HyperKind = "directed" if risk.directed else "undirected"
    kind = "two-mode" if any(senders > 1 for senders, _ in sizes) else kind
    possible = [SetMembers(_all_sets(x, risk), risk.actors, risk.types, kind) for x in sizes]
    chosen = rng.choice(len(sizes), count, p=list(shares.values()))
    # A statistic reads only earlier events, so the later ones can be filled in afterwards.
    senders, receivers = (
        ActorSets.of_sizes(own, np.zeros(own.sum(), np.int32)) for own in np.array(sizes)[chosen].T
    )
    types = np.zeros(count, np.int32) if risk.types else None
    weight = None if weights is None else weights(rng, count)
    stream = HyperStream(senders, receivers, time, np.arange(count), types, weight)
    log = Events.of(stream=stream, actors=risk.actors, types=risk.types, extra=pd.DataFrame())
    blank = Rows(np.arange(0), None, None, None, log=log, running=RunningStatistics())
    blank = replace(blank, moments=RiskMoments(risk, np.arange(0)))
    for k, members in enumerate(possible[i] for i in chosen):
        if risk.presence is not None:
            members = members.take(_all_present(members.edges, risk, time[k]))
        edges = members.edges
        now = slice(k, k + 1)
        size = np.array([len(edges.receivers)])
        if not size[0]:
            raise DataError(
                f"At time {time[k]:.6g}, too few actors are present for an event of its size. "
                "Give smaller sizes=, or an earlier end=."
            )
        rows = replace(blank, sizes=size, time=time[now], tick=stream.tick[now], members=members)
        row = _choice(effects, columns, rows, rng)
        for sets, own in ((senders, edges.senders), (receivers, edges.receivers)):
            sets.actor[sets.start[k] : sets.start[k + 1]] = own[row : row + 1].actor
        if types is not None and edges.type is not None:
            types[k] = edges.type[row]
    return stream


def _choice(
    effects: list[Effect], columns: SetColumns, rows: Rows, rng: np.random.Generator
) -> int:
    scope = columns.scope_of(rows)
    total = np.zeros(rows.size)
    for effect in effects:
        total += effect.evaluate(scope)
        if not -np.inf < total.max() < np.inf:
            raise DataError(
                f"With {effect.label}, the hazard at time {scope.column('time')[0]:.6g} is missing "
                "or infinite for some set, or 0 for all. Make the term finite."
            )
    cumulated = np.cumsum(np.exp(total - total.max()))
    return int(np.searchsorted(cumulated, rng.random() * cumulated[-1], "right"))


def _all_sets(size: Size, risk: AtRisk) -> Hyperedges:
    """List the hyperedges of one size, whatever the time."""
    n = len(risk.actors)
    n_types = max(1, len(risk.types))
    sides = [range(n) if x is None else np.flatnonzero(x) for x in (risk.senders, risk.receivers)]
    counts = [comb(len(actors), k) for actors, k in zip(sides, size, strict=True)]
    if counts[0] * counts[1] * n_types > MOST_SETS:
        raise DataError(
            f"There are more than {MOST_SETS:,} possible events with {size[1]} of these actors, "
            "and the simulation evaluates all at each event. Use fewer actors=, or smaller sizes=."
        )
    senders, receivers = (
        np.array(list(combinations(actors, k)), dtype=np.int32).reshape(count, k)
        for actors, k, count in zip(sides, size, counts, strict=True)
    )
    one, other, kind = np.indices((*counts, n_types), dtype=np.int32).reshape(3, -1)
    if not risk.loops and size[0] == 1:
        kept = (receivers[other] != senders[one]).all(axis=1)
        one = one[kept]
        other = other[kept]
        kind = kind[kept]
    if not len(one):
        raise DataError(f"There are too few actors for events of the size {size[1]}. Add actors=.")
    return Hyperedges(_sets(senders[one]), _sets(receivers[other]), kind if risk.types else None)


def _sets(rows: Ints) -> ActorSets:
    return ActorSets.of_columns(len(rows), *rows.T)


def _all_present(edges: Hyperedges, risk: AtRisk, time: float) -> Bools:
    assert risk.presence is not None
    absent = ~risk.presence.during(time, time)
    kept = np.ones(len(edges.receivers), dtype=bool)
    for sets in (edges.senders, edges.receivers):
        kept[sets.row[absent[sets.actor]]] = False
    return kept
