"""Simulating hyperevents, with the hazard of every possible set at every event.

The times are a Poisson process, and each event's size is drawn independently. The event is then one
of all hyperedges of that size at risk, with a probability proportional to exp(sum of the effects).
So the partial likelihood is exactly right, and no bound of the hazard is needed.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import lru_cache, partial
from itertools import combinations, groupby
from math import comb, prod
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from remgof_r.arrays import Floats
from remgof_r.covariates.scaling import RiskMoments
from remgof_r.covariates.statistic import RunningStatistics
from remgof_r.design.formula import Term
from remgof_r.design.inputs import by_row, flat_labels, per_label, read_inputs
from remgof_r.errors import DataError, check_count, is_count
from remgof_r.events.actor_sets import ActorSets
from remgof_r.events.log import Events
from remgof_r.events.stream import HyperKind, HyperStream
from remgof_r.risk.at_risk import AtRisk
from remgof_r.risk.lookup import ROLES
from remgof_r.risk.members import Hyperedges, SetMembers
from remgof_r.simulation.model import Effect, Factor, GivenColumns, is_real
from remgof_r.simulation.thinning import MOST_EVENTS, Weights
from remgof_r.table.rows import Rows
from remgof_r.table.scope import TableScope

_Sides = tuple[tuple[int, ...], ...]  # the actors who can send, and those who can receive
MOST_SETS = 1_000_000  # of one size
Size = tuple[int, int]  # the number of senders, and of receivers


class SetColumns(GivenColumns):
    """The columns of a model of hyperevents."""

    by_position = ROLES

    def check_column(self, name: str) -> None:
        """Accept any name. One that is unknown is refused when its term is evaluated."""

    def random_factors(self, term: Term, function: Callable[..., Floats]) -> list[Factor]:
        """See `GivenColumns`. A set can have several levels, whose effects are added."""
        groups = replace(term, by=None, every=None)

        def evaluate(rows: TableScope) -> Floats:
            levels = read_inputs(groups, rows).variables[0]
            time = [per_label(levels, rows.column("time"))] if term.every else []
            return by_row(levels, function(flat_labels(levels)[0], *time))

        return [Factor(evaluate)]


def read_sizes(sizes: Any, risk: AtRisk, two_mode: bool | None) -> dict[Size, float]:
    """Return the share of the events that has each size."""
    if not isinstance(sizes, Mapping):
        listed = list(sizes) if isinstance(sizes, Iterable) else [sizes]
        sizes = pd.Series(listed, dtype=object).value_counts(sort=False).to_dict()
    shares: dict[Size, float] = defaultdict(float)
    for given, share in sizes.items():
        is_pair = two_mode and isinstance(given, tuple) and len(given) == 2
        if not (all(map(is_count, given if is_pair else [given])) and is_real(share) and share > 0):
            raise DataError(
                "sizes= lists the numbers of receivers or participants, as in [1, 2, 3], or maps "
                "each to its positive share of the events. With RiskSet(two_mode=True), a size can "
                f"be a pair for senders and receivers. {given!r} is not valid."
            )
        size = given if is_pair else (int(risk.directed), given)
        check_count("sizes", max(size), most=len(risk.actors))
        shares[size] += share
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
    shares: Mapping[Size, float],
    time: Floats,
    weights: Weights | None,
    rng: np.random.Generator,
) -> HyperStream:
    """Choose the actors and the type of each event in turn."""
    risk = columns.risk
    count = len(time)
    kind: HyperKind = "directed" if risk.directed else "undirected"
    if any(n_senders > 1 for n_senders, _ in shares):
        kind = "two-mode"

    def sides_at(k: int) -> _Sides:
        return tuple(_actors_at_risk(risk, role, time[k : k + 1]) for role in ROLES)

    # A rare size is refused now, and not when it is first drawn.
    for sides, _ in groupby(map(sides_at, range(count))):
        for size in shares:
            _checked_shape(risk, size, sides)
    sizes = rng.choice(list(shares), count, p=list(shares.values()))
    # A statistic reads only earlier events, so the later ones can be filled in afterwards.
    senders, receivers = (ActorSets.of_sizes(x, np.zeros(x.sum(), np.int32)) for x in sizes.T)
    types = np.zeros(count, np.int32) if risk.types else None
    weight = None if weights is None else weights(rng, count)
    stream = HyperStream(senders, receivers, time, np.arange(count), types, weight)
    log = Events.of(stream=stream, actors=risk.actors, types=risk.types, extra=pd.DataFrame())
    running = RunningStatistics()
    moments = RiskMoments(risk, np.arange(0))
    # The sets of a size are listed again only when the actors at risk change.
    all_sets = lru_cache(len(shares))(partial(_all_sets, risk))

    for k, size in enumerate(sizes.tolist()):
        now = slice(k, k + 1)
        edges = all_sets(tuple(size), sides_at(k))
        if not len(edges.receivers):
            raise DataError(
                f"At time {time[k]:.6g}, too few actors are present for an event of the size "
                f"{size[1]}. Add actors=, or give smaller sizes= or an earlier end=."
            )
        rows = Rows(
            np.array([len(edges.receivers)]),
            time[now],
            stream.tick[now],
            SetMembers(edges, risk.actors, risk.types, kind),
            log=log,
            running=running,
            moments=moments,
        )
        row = _choice(effects, columns.scope_of(rows), rng)
        for sets, listed in ((senders, edges.senders), (receivers, edges.receivers)):
            sets.actor[sets.start[k] : sets.start[k + 1]] = listed[row : row + 1].actor
        if types is not None and edges.type is not None:
            types[k] = edges.type[row]
    return stream


def _choice(effects: list[Effect], scope: TableScope, rng: np.random.Generator) -> int:
    """Draw a row in proportion to its hazard."""
    total = np.zeros(scope.size)
    for effect in effects:
        total += effect.evaluate(scope)
        if not np.isfinite(total.max()):
            raise DataError(
                f"With {effect.label}, the hazard at time {scope.column('time')[0]:.6g} is missing "
                "or infinite for some set, or 0 for all. Make the term finite."
            )
    return int(rng.choice(scope.size, p=softmax(total)))


def _actors_at_risk(risk: AtRisk, role: str, time: Floats) -> tuple[int, ...]:
    everyone = np.arange(len(risk.actors))
    inside = np.ones(len(everyone), dtype=bool)
    for _, holds in risk.actor_rules(role, everyone, time, None):
        inside &= holds
    return tuple(everyone[inside].tolist())


def _checked_shape(risk: AtRisk, size: Size, sides: _Sides) -> tuple[int, ...]:
    """Count the sets of senders, those of receivers, and the types."""
    shape = (*map(comb, map(len, sides), size), len(risk.types) or 1)
    if prod(shape) > MOST_SETS:
        raise DataError(
            f"There are more than {MOST_SETS:,} possible events with {size[1]} of these actors, "
            "and the simulation evaluates all at each event. Use fewer actors=, or smaller sizes=."
        )
    return shape


def _all_sets(risk: AtRisk, size: Size, sides: _Sides) -> Hyperedges:
    """List the hyperedges of one size."""
    shape = _checked_shape(risk, size, sides)
    senders, receivers = (
        np.array(list(combinations(actors, k)), dtype=np.int32).reshape(count, k)
        for actors, k, count in zip(sides, size, shape, strict=False)
    )
    cells = np.indices(shape, dtype=np.int32).reshape(3, -1)
    if not risk.loops and size[0] == 1:
        cells = cells[:, (senders[cells[0]] != receivers[cells[1]]).all(axis=1)]
    one, other, kind = cells
    return Hyperedges(
        ActorSets.of_columns(len(one), *senders[one].T),
        ActorSets.of_columns(len(one), *receivers[other].T),
        kind if risk.types else None,
    )
