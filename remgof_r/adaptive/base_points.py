"""Draw base points with m times the hazard of a pilot.

A row of a pool stands for w expected events, and gives a Poisson number of points with the mean
m w. So the points have the rate m exp(eta) on average, however small the pools are. Small pools
only add noise.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from remgof_r.arrays import Floats
from remgof_r.events.stream import Stream, join
from remgof_r.risk.adaptive import PoolErrors, PoolSource
from remgof_r.risk.candidates import part_of
from remgof_r.risk.members import Dyads
from remgof_r.table.plan import Plan
from remgof_r.table.pooled import Pooled, pooled
from remgof_r.table.rates import case_base
from remgof_r.table.scope import TableScope
from remgof_r.table.sets import Exposure
from remgof_r.table.table import Table

# An early pilot can expect far too many events, all among a few members. Its hazard then gets a
# ceiling, so that the others keep their points. Any known rate is valid.
_MOST = 2  # times the wanted number of points
_LOWERED = 0.5  # a step of the ceiling
_EXTREME = 300  # a log hazard beyond which sums could overflow


class _Points(NamedTuple):
    """The base points from one batch of pools."""

    members: Stream
    eta: Floats  # the log hazard that each was drawn with
    excess: Floats  # the expected events that its row stood for, unless the row was certain


def draw_base_points(
    log_hazard: Callable[[TableScope], Floats],
    table: Table,
    plan: Plan,
    source: PoolSource,
    size: int,
    controls: int,
    rng: np.random.Generator,
) -> tuple[Table, PoolErrors]:
    """Return a table like `table` for the plan's events, with about `controls` points for each."""
    most = _MOST * controls * len(plan.positions)
    ceiling = float(_EXTREME)  # of the log hazard that the points follow
    drawn: list[_Points] = []
    total = 0.0  # of the events that the pilot expects
    variance = 0.0
    for batch in pooled(plan, source, size, rng):
        eta = np.maximum(log_hazard(table.scope_on(batch.rows)), -_EXTREME)
        weights = np.exp(batch.log_weight)
        while _count(drawn, ceiling) + controls * weights @ np.exp(eta.clip(max=ceiling)) > most:
            highest = max([eta.max(), *(x.eta.max(initial=-_EXTREME) for x in drawn)])
            ceiling = min(ceiling, highest) - _LOWERED
        eta = eta.clip(max=ceiling)
        expected = weights * np.exp(eta)
        batch.learn(expected)
        total += expected.sum()
        variance += batch.variance(expected)
        chosen = np.repeat(np.arange(len(expected)), rng.poisson(controls * expected))
        excess = batch.variances(expected)[chosen] / expected[chosen]
        drawn.append(_Points(part_of(_members(batch), chosen), eta[chosen], excess))

    eta = np.concatenate([x.eta for x in drawn])
    kept = np.flatnonzero(rng.random(len(eta)) < np.exp((ceiling - eta).clip(max=0)))
    rows, order = case_base(plan, part_of(join([x.members for x in drawn]), kept))
    is_event = order >= len(kept)
    # A part of the events may lack a label that the formula names.
    is_whole = len(plan.positions) == table.sets.n_events
    scope = table.scope.repeated_on(TableScope(rows, fitted=None if is_whole else table.scope))
    eta = log_hazard(scope).clip(-_EXTREME, ceiling)
    exposure = Exposure(is_event.astype(float), np.exp(-eta) / controls)

    # The noise of the moments is what the rows' own variances leave of the whole.
    excess = np.concatenate([x.excess for x in drawn])[kept]
    mean = variance / len(plan.positions)
    excess += max(mean - excess.sum() / max(len(excess), 1), 0)
    excess = np.append(excess, np.full(len(plan.positions), mean))[order]
    errors = PoolErrors(excess, float(eta[is_event].sum() - total), variance, controls)
    return replace(table, scope=scope, exposure=exposure), errors


def _count(drawn: list[_Points], ceiling: float) -> float:
    """Return how many of the points a lower ceiling would leave."""
    if ceiling >= _EXTREME:
        return sum(len(x.eta) for x in drawn)
    return sum(np.exp((ceiling - x.eta).clip(max=0)).sum() for x in drawn)


def _members(batch: Pooled) -> Stream:
    rows = batch.rows
    members = batch.pools.members
    assert isinstance(members, Dyads)
    time = rows.spread(rows.time)
    return Stream(members.sender, members.receiver, time, rows.spread(rows.tick), members.type)
