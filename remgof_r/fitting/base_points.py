"""Draw base points with m times the hazard of a pilot.

A row of a pool stands for w expected events, and gives a Poisson number of points with the mean
m w. So the points have the rate m exp(eta) on average, however small the pools are. Small pools
only add noise.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from remgof_r.arrays import Floats
from remgof_r.events.stream import Stream, join
from remgof_r.risk.population import PoolErrors
from remgof_r.table.outcomes import CaseBase, Outcome
from remgof_r.table.plan import Pooled
from remgof_r.table.rates import RatePlan
from remgof_r.table.rows import Rows
from remgof_r.table.scope import TableScope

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
    plan: RatePlan,
    batches: Iterable[Pooled],
    pool_scope: Callable[[Rows], TableScope],
    table_scope: Callable[[Rows], TableScope],
    controls: int,
    rng: np.random.Generator,
) -> tuple[TableScope, Outcome, PoolErrors]:
    """Return the plan's events among about `controls` points for each."""
    most = _MOST * controls * len(plan.positions)
    ceiling = float(_EXTREME)  # of the log hazard that the points follow
    drawn: list[_Points] = []
    total = 0.0  # of the events that the pilot expects
    variance = 0.0
    for batch in batches:
        eta = np.maximum(log_hazard(pool_scope(batch.rows)), -_EXTREME)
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
        drawn.append(_Points(_members(batch).take(chosen), eta[chosen], excess))

    eta = np.concatenate([x.eta for x in drawn])
    kept = np.flatnonzero(rng.random(len(eta)) < np.exp((ceiling - eta).clip(max=0)))
    rows, order = plan.with_base_points(join([x.members for x in drawn]).take(kept))
    is_event = order >= len(kept)
    scope = table_scope(rows)
    eta = log_hazard(scope).clip(-_EXTREME, ceiling)
    outcome = CaseBase.of(rows, plan.positions, is_event.astype(float), np.exp(-eta) / controls)

    # The noise of the moments is what the rows' own variances leave of the whole.
    excess = np.concatenate([x.excess for x in drawn])[kept]
    mean = variance / len(plan.positions)
    excess += max(mean - excess.sum() / max(len(excess), 1), 0)
    excess = np.append(excess, np.full(len(plan.positions), mean))[order]
    errors = PoolErrors(excess, float(eta[is_event].sum() - total), variance, controls)
    return scope, outcome, errors


def _count(drawn: list[_Points], ceiling: float) -> float:
    """Return how many of the points a lower ceiling would leave."""
    if ceiling >= _EXTREME:
        return sum(len(x.eta) for x in drawn)
    return sum(np.exp((ceiling - x.eta).clip(max=0)).sum() for x in drawn)


def _members(batch: Pooled) -> Stream:
    rows = batch.rows
    members: Any = batch.pools.members
    time, tick = map(rows.spread, rows.when)
    return Stream(members.sender, members.receiver, time, tick, members.type)
