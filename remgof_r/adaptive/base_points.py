"""Draw base points with m times the hazard of a pilot.

A row of a pool stands for w expected events, and gives a Poisson number of points with the mean
m w. So the points have the rate m exp(eta) on average, however small the pools are. Small pools
only add noise.
"""

from collections.abc import Callable
from dataclasses import replace
from math import log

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

_MOST = 2  # times the wanted number of points; a pilot that expects more gives a thinner sample
_EXTREME = 600  # a log hazard beyond which the exposure would overflow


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
    log_most = log(_MOST * controls * len(plan.positions))
    log_factor = log(controls)  # from the pilot's hazard to the rate of the points
    log_total = -np.inf  # of the events that the pilot expects
    batches, variance = [], 0.0
    for batch in pooled(plan, source, size, rng):
        log_expected = batch.log_expected(_bounded(log_hazard(table.scope_on(batch.rows))))
        log_total = np.logaddexp(log_total, np.logaddexp.reduce(log_expected))
        log_factor = min(log_factor, log_most - log_total)
        expected = np.exp(log_expected + log_factor) / controls
        batch.learn(expected)
        variance += batch.variance(expected)
        chosen = np.repeat(np.arange(len(expected)), rng.poisson(controls * expected))
        excess = batch.variances(expected)[chosen] / expected[chosen]
        batches.append((part_of(_points(batch), chosen), excess, log_factor))

    points = join([drawn for drawn, _, _ in batches])
    excess = np.concatenate([own for _, own, _ in batches])
    drawn_with = np.concatenate([np.full(len(own), used) for _, own, used in batches])
    kept = np.flatnonzero(rng.random(len(excess)) < np.exp(log_factor - drawn_with))
    rows, order = case_base(plan, part_of(points, kept))
    is_event = order >= len(kept)
    # A part of the events may lack a label that the formula names.
    is_whole = len(plan.positions) == table.sets.n_events
    scope = table.scope.repeated_on(TableScope(rows, fitted=None if is_whole else table.scope))
    eta = _bounded(log_hazard(scope))
    exposure = Exposure(is_event.astype(float), np.exp(-log_factor - eta))

    # The noise of the moments is what the rows' own variances leave of the whole.
    excess = excess[kept]
    mean = variance / len(plan.positions)
    excess += max(mean - excess.sum() / max(len(excess), 1), 0)
    excess = np.append(excess, np.full(len(plan.positions), mean))[order]
    log_likelihood = float(eta[is_event].sum() - np.exp(min(log_total, _EXTREME)))
    drawn = replace(table, scope=scope, exposure=exposure)
    return drawn, PoolErrors(excess, log_likelihood, variance, float(np.exp(log_factor)))


def _bounded(eta: Floats) -> Floats:
    return np.clip(eta, -_EXTREME, _EXTREME)


def _points(batch: Pooled) -> Stream:
    rows, members = batch.rows, batch.pools.members
    assert isinstance(members, Dyads)
    time = rows.spread(rows.time)
    return Stream(members.sender, members.receiver, time, rows.spread(rows.tick), members.type)
