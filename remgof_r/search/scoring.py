"""The probability and the rank of each event among all that was at risk.

If the risk sets are too large to list, a pool stands for each: a member that entered it with the
probability pi counts 1 / pi times. Several independent pools give the error.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats, Ints, changed
from remgof_r.covariates.expression import parse_expression
from remgof_r.covariates.statistic import RunningStatistics
from remgof_r.errors import RemgofWarning, warn
from remgof_r.parallel import one_thread
from remgof_r.results.fit import Fit
from remgof_r.results.prediction import log_hazard
from remgof_r.table.plan import Plan
from remgof_r.table.rows import Rows

EXACT_ROWS = 50_000_000  # members of all risk sets that are listed by default
_ROWS = 1_000_000  # at a time
_POOLS = 4
_POOL_ROWS = 5_000_000
_POOL_SIZES = (100, 2_000)
_RECENT = "{0}(form='indicator'{1}) / (1 + {0}(form='elapsed'{1}))"


@dataclass(frozen=True, eq=False)
class Scored:
    """For each event and each pool: the three quantities of `_measured`."""

    plan: Plan
    log_size: Floats  # of each event's risk set
    found: Floats  # (pools, 3, events); one pool if the risk sets were listed

    @property
    def is_exact(self) -> bool:
        """Whether the risk sets were listed."""
        return len(self.found) == 1

    def by_event(self, pools: slice | Ints = slice(None)) -> tuple[Floats, Floats, Floats]:
        """Return the log probability, the rank, and the rank by the most recent contact."""
        log_total, rank, recent = self.found[pools].transpose(1, 0, 2)
        return np.log(len(log_total)) - np.logaddexp.reduce(log_total), rank.mean(0), recent.mean(0)

    def errors(self) -> list[float]:
        """Return the errors of the mean log probability and of the two mean reciprocal ranks.

        The jackknife gives their variance and their bias. The bias does not fall with more events.
        """
        if self.is_exact:
            return [0.0] * 3
        count = len(self.found)
        chosen = [np.arange(count), *(np.delete(np.arange(count), i) for i in range(count))]
        values = np.array([self.by_event(pools) for pools in chosen])
        values[:, 1:] = 1 / values[:, 1:]
        whole = values[0]
        without = values[1:]
        variance = (count - 1) * without.var(axis=0).sum(axis=1) / whole.shape[1] ** 2
        bias = (count - 1) * (without.mean(axis=0) - whole).mean(axis=1)
        return [float(x) for x in np.sqrt(variance + bias**2)]

    def frame(self) -> pd.DataFrame:
        """Return the table of `Score.to_frame`."""
        log = self.plan.log
        positions = self.plan.positions
        frame = (
            changed(log, extra=log.extra.iloc[:, :0])
            .to_frame()
            .iloc[positions]
            .reset_index(drop=True)
        )
        frame.insert(0, "event", positions)
        if log.clock is not None:
            frame["date"] = log.clock.dates(frame["time"])
        if log.stream.type is not None:
            frame["type"] = np.array(log.types, dtype=object)[log.stream.type[positions]]
        values = self.by_event()
        at_risk = np.exp(self.log_size.clip(max=700)).round()
        return frame.assign(
            at_risk=at_risk, log_likelihood=values[0], rank=values[1], recent_rank=values[2]
        )


def scored(model: Fit, plan: Plan, exact: bool | None, rng: np.random.Generator) -> Scored:
    """Score the plan's events."""
    log_size = plan.population.log_sizes()
    sizes = np.exp(log_size.clip(max=700))
    with warnings.catch_warnings(record=True) as caught, one_thread():
        warnings.simplefilter("always", RemgofWarning)
        if exact or (exact is None and sizes.sum() <= EXACT_ROWS):
            found = [np.hstack(list(_listed(model, plan, sizes, rng)))]
        else:
            found = _pooled(model, plan, sizes, rng)
    # Each batch gives its own warning for a term: keep the first.
    texts = [str(x.message) for x in reversed(caught)]
    warn(
        *{text.partition(" has not seen")[0].partition(" for ")[0]: text for text in texts}.values()
    )
    return Scored(plan, log_size, np.array(found))


def _listed(model: Fit, plan: Plan, sizes: Floats, rng: np.random.Generator) -> Iterator[Floats]:
    running = RunningStatistics()
    batch = np.cumsum(sizes) // _ROWS
    for own in np.split(np.arange(len(sizes)), np.flatnonzero(np.diff(batch)) + 1):
        part = replace(plan, positions=plan.positions[own])
        draw = part.population.draw_uniform(None, rng)
        found = np.array([[0.0], [1], [1]]).repeat(len(own), axis=1)
        has_others = draw.counts > 0
        if has_others.any():
            rows = replace(part.with_draw(draw)[0], running=running)
            found[:, has_others] = _measured(
                model, plan, rows, np.zeros(rows.size), sizes[own][has_others]
            )[0]
        yield found


def _pooled(model: Fit, plan: Plan, sizes: Floats, rng: np.random.Generator) -> list[Floats]:
    source = plan.population.pools()
    size = int(np.clip(_POOL_ROWS // len(sizes), *_POOL_SIZES))
    found = []
    for _ in range(_POOLS):
        parts = []
        for batch in plan.pooled(source, size, rng):
            own, eta = _measured(
                model, plan, batch.rows, batch.log_weight, sizes[batch.pools.cases]
            )
            batch.learn(np.exp(batch.log_expected(eta)))
            parts.append(own)
        found.append(np.hstack(parts))
    return found


def _measured(
    model: Fit, plan: Plan, rows: Rows, log_weight: Floats, at_risk: Floats
) -> tuple[Floats, Floats]:
    """Return log(total hazard / the case's), the case's rank, and its rank by the last contact.

    Also return each row's log hazard. A tie counts as half.
    """
    scope = model.data.scope_on(rows)
    first = np.cumsum(rows.sizes) - rows.sizes
    eta = log_hazard(model, scope, hold_time=True)
    log_total = np.logaddexp.reduceat(eta + log_weight, first) - eta[first]
    weight = np.exp(log_weight.clip(max=700))
    ranks = []
    weight[first] = 0
    for values in (eta, parse_expression(_recency(plan)).evaluate(scope)):
        gap = values - values[first].repeat(rows.sizes)
        # Equal rows can differ by rounding error.
        gap[np.abs(gap) <= 1e-13 * np.abs(values)] = 0
        ranks.append(
            np.minimum(1 + np.add.reduceat(weight * (np.sign(gap) + 1) / 2, first), at_risk)
        )
    return np.array([log_total, *ranks]), eta


def _recency(plan: Plan) -> str:
    """An expression that is larger the more recent the last contact is, in either direction."""
    if plan.risk.of_senders:
        sent, received = (_RECENT.format(f"sender_{x}degree", "") for x in ("out", "in"))
        return f"maximum({sent}, {received})"
    own = _RECENT.format("repetition", "")
    if plan.risk.directed:
        own = f"maximum({own}, {_RECENT.format('reciprocity', ', closes=False')})"
    return f"mean({own})"
