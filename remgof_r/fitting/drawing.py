"""Draw a table of controls or base points from a pilot."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any, ClassVar, NamedTuple, Self, cast

import numpy as np
from scipy.special import pdtrik

from remgof_r.arrays import Floats, Ints
from remgof_r.covariates.exogenous import Attribute
from remgof_r.covariates.expression import Expression
from remgof_r.covariates.statistic import CustomStatistic, Statistic
from remgof_r.covariates.values import same_values
from remgof_r.errors import DataError
from remgof_r.events.stream import Stream, join
from remgof_r.fitting.pilot import Pilot
from remgof_r.fitting.stretches import Stretch, Stretches, compute_statistics
from remgof_r.likelihood.likelihood import Point, total
from remgof_r.results.fit import Fit
from remgof_r.risk.pools import Pools
from remgof_r.risk.population import Draw, PoolErrors, draw_from
from remgof_r.table.contrasts import Pairs
from remgof_r.table.lifting import new_scope
from remgof_r.table.outcomes import CaseBase
from remgof_r.table.plan import Plan
from remgof_r.table.rates import RatePlan
from remgof_r.table.rows import Rows, stored
from remgof_r.table.sampling import redraw
from remgof_r.table.scope import Covariate, TableScope, row_values
from remgof_r.table.table import CaseControl
from remgof_r.workers import Workers

_BY_ROW = (Expression, Attribute, CustomStatistic)  # definitions that treat each row by itself
_MILDER = "Narrow the risk set, or make extreme covariates milder, as with log1p."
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


@dataclass(frozen=True, eq=False)
class ControlDrawer:
    """Draws new controls for one table. Its pools learn from each draw."""

    table: CaseControl
    plan: Plan
    stretches: Stretches
    rng: np.random.Generator

    excess_limit: ClassVar[float] = 0.1  # for the mean of `PoolErrors.excess`

    def for_part(self, count: int) -> Self:
        """Draw for only so many of the events, chosen at random."""
        plan = self.plan
        positions = np.sort(self.rng.choice(plan.positions, count, replace=False))
        not_sampled = plan.not_sampled + len(plan.positions) - count
        return replace(self, plan=replace(plan, positions=positions, not_sampled=not_sampled))

    def draw(
        self, pilot: Pilot | None, size: int, controls: int, mixed: float = 0
    ) -> tuple[CaseControl, PoolErrors]:
        """Draw from pools of this size. A share `mixed` of the draws does not follow the pilot."""
        task = partial(_controls, pilot, size, controls, mixed)
        n_rows = len(self.plan.positions) * (controls + 1)
        draws = []
        errors = []
        statistics = defaultdict(list)
        for draw, error, computed in self.stretches.run(task, self.plan, pilot, size, self.rng):
            draws.append(draw)
            errors.append(error)
            for stat, values in computed.items():
                statistics[stat].append(stored([values].copy, len(values), n_rows))
        all_errors = PoolErrors.joined(errors)
        draw = Draw.joined(draws)
        del draws, errors  # a long table has no room for further copies
        rows, outcome = self.plan.with_draw(draw)
        for stat in list(statistics):
            rows.keep(stat, partial(map, itemgetter(slice(None)), statistics.pop(stat)))
        return replace(self.table, scope=self.scope_on(rows), outcome=outcome), all_errors

    def scope_on(self, rows: Rows) -> TableScope:
        """Add the table's covariates to the rows of a draw."""
        scope = self.table.scope
        # A part of the events may lack a label that the formula names.
        is_whole = len(self.plan.positions) == self.table.outcome.n_events
        return scope.repeated_on(new_scope(rows, None if is_whole else scope))

    def for_logistic_regression(self, controls: int) -> int:
        """Return how many to draw for the binomial engine."""
        return 1 if self.plan.default_controls else controls

    def pool_bias(self, model: Fit, errors: PoolErrors) -> Floats:
        """Estimate how the coefficients differ from those with pools of unlimited size.

        With u the `excess`, a pool adds -(observed - expected) u (x - mean of x) to the score, to
        first order. So the bias is 0 for a correct model, and otherwise falls as 1 / (pool size).
        """
        pairs = model.data.outcome.pairs

        def task_for(sets: slice) -> Callable[[Point], Floats]:
            part, rows = pairs.part(sets)
            return partial(_pool_score, errors.excess[rows], part)

        return -model.covariance().times(total(model.point.each(task_for)))

    def gain(self, model: Fit, controls: int) -> float:
        """Return the rise of the whole risk sets' log-likelihood from the pilot to the estimates.

        The controls are draws from the pilot, so the mean of exp(change of eta) over them is the
        factor by which the total hazard changes.
        """
        point = model.point
        sets = model.data.outcome
        totals = np.add.reduceat(point.controls, sets.pairs.row_start(np.arange(len(sets))))
        return float(np.sum(point.log_cases - np.log(totals / controls)))

    def harm_of_small_pools(self, label: str, bias: float) -> str:
        """Say what small pools do to the term with the largest bias, and what helps."""
        text = (
            f"{label} may be {bias:.1f} or more standard errors from the whole risk set's "
            f"estimate. {_MILDER}"
        )
        groups = self.plan.strata.sender
        if self.plan.risk.directed and len(np.unique(groups)) < len(groups):  # no such strata yet
            text += " To model only the choice of the receiver, use strata='sender'."
        return text


def _controls(
    pilot: Pilot | None, size: int, controls: int, mixed: float, stretch: Stretch
) -> tuple[Draw, PoolErrors, dict[Statistic, Floats]]:
    """Draw the controls of a stretch. The pools had their statistics, so return those too."""
    plan = replace(stretch.plan, positions=stretch.plan.positions[stretch.cases])
    population = plan.population
    evaluated: list[Rows] = []
    statistics = defaultdict(list)

    def log_hazard(model: Pilot, pools: Pools) -> Floats:
        evaluated.append(plan.pool_rows(pools, population, stretch.running))
        return model.log_hazard(stretch.scope_on(evaluated[0]))

    def keep_statistics(chosen: Ints) -> None:
        for rows in evaluated:
            for stat in rows.computed:
                statistics[stat].append(rows.statistic(stat)[chosen])
        evaluated.clear()

    hazard = None if pilot is None else partial(log_hazard, pilot)
    draw, errors = draw_from(
        hazard,
        stretch.source,
        population.cases,
        controls,
        size,
        mixed,
        stretch.rng,
        keep_statistics,
    )
    return draw, errors, {stat: np.concatenate(x) for stat, x in statistics.items()}


def _pool_score(excess: Floats, pairs: Pairs, point: Point) -> Floats:
    likelihood = point.likelihood
    of_controls = excess[pairs.control]
    residual = excess[pairs.start[:-1]] * (1 - point.cases)
    residual -= likelihood.total(point.controls * of_controls)
    weights = point.controls * (residual[likelihood.set_of] + of_controls)
    return likelihood.differences.transposed_dot(weights)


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
        results = list(self.stretches.run(task, plan, pilot, size, self.rng))
        # All stretches must follow one rate.
        ceiling = min(x.ceiling for x in results)
        drawn = [points for x in results for points in x.points]
        if any(x.ceiling > ceiling for x in results):
            drawn = [x.under(ceiling, self.rng) for x in drawn]
        total = sum(x.total for x in results)
        variance = sum(x.variance for x in results)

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
        return f"the standard errors are too small: add mc_error to them. {_MILDER}"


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
    """Draw at most about `most` points."""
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


def check_covariates(table: CaseControl) -> None:
    """Refuse a covariate that does not follow from a row's dyad, time and history alone."""
    for covariate in table.scope.covariates:
        definition = covariate.definition
        if definition is None:
            problem = "it was assigned as plain values, which belong to the old controls"
        elif isinstance(definition, _BY_ROW) or _is_by_row(covariate, definition):
            continue
        else:
            problem = (
                "its function gives other values on a part of the table, or reads the column 'case'"
            )
        raise DataError(
            f"A fit draws new controls from its model, but {covariate.name!r} cannot "
            f"be computed for them: {problem}. Assign it as an expression, or as a function "
            "whose value for a row depends on that row only, or attach it as a table. To keep "
            "one table for all fits, use sample(controls='all')."
        )


def _is_by_row(covariate: Covariate, function: Callable[..., Any]) -> bool:
    """Try the function on a few rows from different sets, with the marks of the cases reversed."""
    rows = covariate.scope.rows
    chosen = np.unique(np.random.default_rng(0).integers(rows.size, size=min(300, rows.size // 3)))
    part = covariate.scope.frame().iloc[chosen].reset_index(drop=True)
    try:
        values = function(part.assign(case=1 - part["case"]) if "case" in part else part)
        again = row_values(values, covariate.name, replace(rows, sizes=np.array([len(chosen)])))
    except Exception:  # whatever the function raises, it cannot do without the other rows
        return False
    return same_values(again, covariate.values[chosen])
