"""Draw the base points of a model of rates from a pilot."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.special import pdtrik

from remgof_r.arrays import Floats, Ints
from remgof_r.events.stream import Stream, join
from remgof_r.fitting.drawing import MILDER, ControlDrawer
from remgof_r.fitting.pilot import Pilot
from remgof_r.fitting.stretches import Stretch, Stretches, compute_statistics
from remgof_r.results.fit import Fit
from remgof_r.risk.population import PoolErrors
from remgof_r.table.outcomes import CaseBase
from remgof_r.table.rates import RatePlan
from remgof_r.table.sampling import redraw
from remgof_r.table.scope import TableScope
from remgof_r.table.table import CaseControl
from remgof_r.workers import Workers

# An early pilot can expect far too many events, all among a few members. Its hazard then gets a
# ceiling, so that the others keep their base points. Any known rate is valid.
_MOST_POINTS = 2  # times the wanted number
_LOWERED = 0.5  # a step of the ceiling
_EXTREME = 300.0  # a log hazard beyond which sums could overflow


def new_drawer(table: CaseControl, rng: np.random.Generator, workers: Workers) -> ControlDrawer:
    """Start without any knowledge of the hazard. The draws do not depend on the table's own."""
    plan = table.explained
    if not isinstance(plan, RatePlan):
        return ControlDrawer(table, plan, Stretches(table, plan, workers), rng)
    uniform = redraw(table, table.seed)  # only uniform base points give the constant rate
    constant = uniform.outcome.starting_intercept(float) or 0.0
    return PointDrawer(uniform, plan, Stretches(uniform, plan, workers), rng, constant)


class _BasePoints(NamedTuple):
    """The base points from one batch of pools."""

    members: Stream
    eta: Floats  # the log hazard that each was drawn with
    excess: Floats  # the expected events that its row stood for, unless the row was certain

    def under(self, ceiling: float, rng: np.random.Generator) -> _BasePoints:
        """Thin the points, as if they had been drawn with a lower ceiling."""
        eta = self.eta.clip(max=ceiling)
        kept = np.flatnonzero(rng.random(len(eta)) < np.exp(eta - self.eta))
        return _BasePoints(self.members.take(kept), eta[kept], self.excess[kept])


@dataclass(frozen=True, eq=False)
class PointDrawer(ControlDrawer):
    """Draws base points instead, with m times the hazard of a pilot.

    A row of a pool stands for w expected events, and gives a Poisson number of points with the mean
    m w. So the points have the rate m exp(eta) on average, however small the pools are. Small pools
    only add noise.
    """

    plan: RatePlan
    constant: float  # the one log rate that explains all events

    excess_limit = 0.03

    def draw(
        self, pilot: Pilot | None, size: int, controls: int, mixed: float = 0
    ) -> tuple[CaseControl, PoolErrors]:
        plan = self.plan
        n_events = len(plan.positions)
        most = _MOST_POINTS * controls * n_events
        log_rate = partial(_log_rate, pilot, mixed, self.constant)
        task = partial(_base_points, log_rate, size, controls, most)
        ceiling = _EXTREME  # all stretches must follow one rate
        drawn: list[_BasePoints] = []
        total = 0.0
        variance = 0.0
        for stretch in self.stretches.run(task, plan, pilot, size, self.rng):
            drawn += stretch.points
            ceiling = min(ceiling, stretch.ceiling)
            if ceiling < _EXTREME:
                drawn = [x.under(ceiling, self.rng) for x in drawn]
            while sum(len(x.eta) for x in drawn) > most:
                ceiling = np.concatenate([x.eta for x in drawn]).max() - _LOWERED
                drawn = [x.under(ceiling, self.rng) for x in drawn]
            total += stretch.total
            variance += stretch.variance

        excess = np.concatenate([x.excess for x in drawn])
        rows, order = plan.with_base_points(join([x.members for x in drawn]))
        is_event = order >= len(excess)
        scope = self.scope_on(rows)
        compute_statistics(scope, pilot.design.terms if pilot else [], self.stretches.workers)
        eta = log_rate(scope).clip(-_EXTREME, ceiling)
        outcome = CaseBase.of(rows, plan.positions, is_event.astype(float), np.exp(-eta) / controls)

        # The noise of the moments is what the rows' own variances leave of the whole.
        mean = variance / n_events
        excess += max(mean - excess.sum() / max(len(excess), 1), 0)
        excess = np.append(excess, np.full(n_events, mean))[order]
        errors = PoolErrors(excess, float(eta[is_event].sum() - total), variance, controls)
        return replace(self.table, scope=scope, outcome=outcome), errors

    def for_logistic_regression(self, controls: int) -> int:
        """Each base point is a row of one already."""
        return controls

    def pool_bias(self, model: Fit, errors: PoolErrors) -> Floats:
        """A total of hazards needs no ratio, and so has no bias."""
        return np.zeros(model.design.width)

    def gain(self, model: Fit, controls: int) -> float:
        point = model.point
        is_event = model.data.outcome.observed > 0
        log_odds = point.log_cases - np.log(point.controls)  # of what the row is, against the other
        changes = np.where(is_event, log_odds, -log_odds) + np.log(controls)
        return float(changes[is_event].sum() - np.expm1(changes[~is_event]).sum() / controls)

    def harm_of_small_pools(self, label: str, bias: float) -> str:
        return f"the standard errors are too small: add mc_error to them. {MILDER}"


def _log_rate(pilot: Pilot | None, mixed: float, constant: float, scope: TableScope) -> Floats:
    if pilot is None:
        return np.full(scope.size, constant)
    eta = pilot.log_hazard(scope)
    if not mixed:
        return eta
    return np.asarray(np.logaddexp(eta + np.log1p(-mixed), constant + np.log(mixed)))


class _OfStretch(NamedTuple):
    """The base points of a stretch."""

    points: list[_BasePoints]
    ceiling: float  # of the log hazard that they follow
    total: float  # of the events that the pilot expects
    variance: float  # of that total


def _base_points(
    log_rate: Callable[[TableScope], Floats], size: int, controls: int, most: int, stretch: Stretch
) -> _OfStretch:
    """Draw at most about `most` points. A quiet stretch can rightly have most of the log's."""
    plan = cast(RatePlan, stretch.plan)
    rng = stretch.rng
    ceiling = _EXTREME
    drawn: list[_BasePoints] = []
    total = 0.0
    variance = 0.0
    for batch in plan.pooled(stretch.source, size, rng, stretch.cases, stretch.running):
        rows = batch.rows
        eta = log_rate(stretch.scope_on(rows)).clip(-_EXTREME, ceiling)
        weights = np.exp(batch.log_weight)
        while sum(len(x.eta) for x in drawn) + controls * weights @ np.exp(eta) > most:
            ceiling = np.concatenate([eta, *(x.eta for x in drawn)]).max() - _LOWERED
            eta = eta.clip(max=ceiling)
            drawn = [x.under(ceiling, rng) for x in drawn]
        expected = weights * np.exp(eta)
        batch.learn(expected)
        total += expected.sum()
        variance += batch.variance(expected)
        chosen = np.repeat(np.arange(len(eta)), poisson_counts(controls * expected, rng))
        excess = batch.variances(expected)[chosen] / expected[chosen]
        dyads: Any = batch.pools.members
        time, tick = map(rows.spread, rows.when)
        members = Stream(dyads.sender, dyads.receiver, time, tick, dyads.type)
        drawn.append(_BasePoints(members.take(chosen), eta[chosen], excess))
    return _OfStretch(drawn, ceiling, total, variance)


def poisson_counts(means: Floats, rng: np.random.Generator) -> Ints:
    """Draw Poisson numbers by inversion, each from one uniform number.

    A small change of the pilot, as from another engine, then changes few of the points. With
    `rng.poisson`, one other count would shift the random numbers of all later rows.
    """
    uniform = rng.random(len(means))
    of_none = np.exp(-means)
    counts = (uniform > of_none).astype(np.int64)
    several = np.flatnonzero(uniform > of_none * (1 + means))  # the inverse is slow
    counts[several] = np.ceil(pdtrik(uniform[several], means[several]))
    return counts
