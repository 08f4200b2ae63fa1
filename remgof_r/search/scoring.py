"""The probability and the rank of later events among all that was at risk: `Fit.score`.

If the risk sets are too large to list, a pool stands for each: a member that entered it with the
probability pi counts 1 / pi times. Several independent pools give the error.
"""

import warnings
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import digamma

from remgof_r.arrays import Floats
from remgof_r.covariates.expression import parse_expression
from remgof_r.covariates.statistic import RunningStatistics
from remgof_r.display import Displayed, Section
from remgof_r.errors import DataError, RemgofWarning, check_count, is_count, warn
from remgof_r.events.labels import as_series
from remgof_r.parallel import one_thread
from remgof_r.progress import with_progress
from remgof_r.results.fit import Fit
from remgof_r.results.prediction import log_hazard
from remgof_r.risk.pools import PoolSource
from remgof_r.table.plan import Plan
from remgof_r.table.rows import Rows

EXACT_ROWS = 50_000_000  # members of all risk sets that are listed by default
_ROWS = 1_000_000  # at a time
_POOLS = 4
_POOL_ROWS = 5_000_000
_POOL_SIZES = (100, 2_000)
_LARGEST_LOG = 700  # whose exponential a float can hold
_RECENT = "{0}(form='indicator'{1}) / (1 + {0}(form='elapsed'{1}))"


class Score(Displayed):
    """How well a fit predicts who acts next in later events, from `Fit.score`.

    Attributes
    ----------
    log_likelihood : float
        The mean over the events of the log probability of what happened.
    mrr : float
        The mean of 1 / rank. The most likely member has the rank 1, and a tie counts as half.
    exact : bool
        Whether every member of every risk set was evaluated.
    log_likelihood_error, mrr_error : float
        If not, the Monte Carlo errors, with bias included. They are 0 for exact scores.
    """

    def __init__(self, scored: tuple[Plan, Floats, Floats]) -> None:
        # by_pool has the three quantities of `_measured`, for each pool and each event.
        self.plan, self.log_size, by_pool = scored
        self.log_probability, self.rank, self.recent_rank = _over_pools(by_pool)
        self.log_likelihood = float(self.log_probability.mean())
        self.mrr = float(np.mean(1 / self.rank))
        self.exact = len(by_pool) == 1
        errors = [0.0] * 3 if self.exact else _jackknife_errors(by_pool)
        self.log_likelihood_error, self.mrr_error, self.recent_error = errors

    def tidy(self, *, k: int | Iterable[int] = (1, 10)) -> pd.DataFrame:
        """Compare the model with two simple rules.

        Parameters
        ----------
        k : int or list of int
            The ranks for the recall.

        Returns
        -------
        pandas.DataFrame
            `predictor`, `log_likelihood`, `mrr` and, for each k, `recall_at_k`: the share of events
            with a rank up to k. "most recent contact" ranks by the time of the last event in either
            direction, and gives no probability. "uniform guess" has the means for a random order.
        """
        limits = as_series(k).tolist()
        if not all(map(is_count, limits)):
            raise DataError(f"k={k!r} is not valid. Give whole numbers from 1, such as k=(1, 10).")
        ranks = np.array([self.rank, self.recent_rank])
        size = _exp(self.log_size)
        by_chance = np.mean((digamma(size + 1) + np.euler_gamma) / size)  # the harmonic series
        columns = {
            "predictor": ["model", "most recent contact", "uniform guess"],
            "log_likelihood": [self.log_likelihood, np.nan, -self.log_size.mean()],
            "mrr": [*np.mean(1 / ranks, axis=1), by_chance],
        }
        for limit in limits:
            recalls = np.mean(ranks <= limit + 1e-9, axis=1)
            columns[f"recall_at_{limit}"] = [*recalls, np.minimum(limit / size, 1).mean()]
        return pd.DataFrame(columns)

    def to_frame(self) -> pd.DataFrame:
        """Tabulate each event.

        Returns
        -------
        pandas.DataFrame
            `event`, its position in the log, with its actors and time. Then the number `at_risk`,
            its `log_likelihood` and `rank`, and its `recent_rank` by the most recent contact.
        """
        log = self.plan.log
        positions = self.plan.positions
        frame = pd.DataFrame(log.columns()).iloc[positions].set_axis(log.positions(positions))
        frame = frame.reset_index(names="event")
        if log.clock is not None:
            frame["date"] = log.clock.dates(log.calendar_times[positions])
        if log.stream.type is not None:
            frame["type"] = np.array(log.types, dtype=object)[log.stream.type[positions]]
        return frame.assign(
            at_risk=_exp(self.log_size).round(),
            log_likelihood=self.log_probability,
            rank=self.rank,
            recent_rank=self.recent_rank,
        )

    def surprises(self, n: int = 10) -> pd.DataFrame:
        """List the events that the model expected least.

        Parameters
        ----------
        n : int
            How many.

        Returns
        -------
        pandas.DataFrame
            Rows of `to_frame`, from the lowest log-likelihood on.
        """
        check_count("n", n)
        return self.to_frame().nsmallest(n, "log_likelihood").reset_index(drop=True)

    def _sections(self) -> list[Section]:
        plan = self.plan
        among = "the whole risk set"
        if plan.strata.names:
            among = f"the members with its {' and '.join(plan.strata.names)}"
        title = f"Scores of {len(plan.positions):,} events, each among {among}"
        if plan.not_present:
            title += f"\n{plan.not_present:,} events are not scored: each is an actor's first."
        if not self.exact:
            title += (
                f"\nThey are estimates, with errors of {self.log_likelihood_error:.2g} for the "
                f"log-likelihood, {self.mrr_error:.2g} for the model's mrr and "
                f"{self.recent_error:.2g} for that of the most recent contact. A recall is less "
                "exact than its mrr. exact=True evaluates every member."
            )
        return [title, self.tidy(), "The most surprising events", self.surprises(5)]


def _exp(logs: Floats) -> Floats:
    """The number of possible hyperedges can be too large for a float."""
    return np.exp(np.minimum(logs, _LARGEST_LOG))


def _over_pools(by_pool: Floats) -> Floats:
    """Return each event's log probability, its rank, and its rank by the most recent contact."""
    means: Floats = by_pool.mean(axis=0)
    means[0] = np.log(len(by_pool)) - np.logaddexp.reduce(by_pool[:, 0])
    return means


def _jackknife_errors(by_pool: Floats) -> list[float]:
    """Return the errors of the mean log probability and of the two mean reciprocal ranks.

    The jackknife gives their variance and their bias. The bias does not fall with more events.
    """
    count, _, events = by_pool.shape
    without = [_over_pools(np.delete(by_pool, i, axis=0)) for i in range(count)]
    values = np.array([_over_pools(by_pool), *without])
    values[:, 1:] = 1 / values[:, 1:]
    changes = values[1:] - values[0]
    variance = (count - 1) * changes.var(axis=0).sum(axis=1) / events**2
    bias = (count - 1) * changes.mean(axis=(0, 2))
    return [float(x) for x in np.sqrt(variance + bias**2)]


@with_progress("Scoring")
def scored(
    model: Fit, plan: Plan, exact: bool | None, rng: np.random.Generator
) -> tuple[Plan, Floats, Floats]:
    """Score the plan's events, and return what `Score` takes."""
    log_size = plan.population.log_sizes()
    sizes = _exp(log_size)
    with warnings.catch_warnings(record=True) as caught, one_thread():
        warnings.simplefilter("always", RemgofWarning)
        if exact or (exact is None and sizes.sum() <= EXACT_ROWS):
            by_pool = [_listed(model, plan, sizes, rng)]
        else:
            source = plan.population.pools()  # which learns from one pool for the next
            by_pool = [_pooled(model, plan, source, sizes, rng) for _ in range(_POOLS)]
    # Each batch gives its own warning for a term: keep the first.
    texts = [str(x.message) for x in reversed(caught)]
    by_term = {text.partition(" has not seen")[0].partition(" for ")[0]: text for text in texts}
    warn(*by_term.values())
    return plan, log_size, np.array(by_pool)


def _listed(model: Fit, plan: Plan, sizes: Floats, rng: np.random.Generator) -> Floats:
    running = RunningStatistics()
    values: Floats = np.ones((3, len(sizes)))
    values[0] = 0  # an event without a rival is certain, and has the rank 1
    batch = np.cumsum(sizes) // _ROWS
    for events in np.split(np.arange(len(sizes)), np.flatnonzero(np.diff(batch)) + 1):
        part = replace(plan, positions=plan.positions[events])
        draw = part.population.draw_uniform(None, rng)
        events = events[draw.counts > 0]
        if len(events):
            rows = replace(part.with_draw(draw)[0], running=running)
            values[:, events] = _measured(model, plan, rows, np.zeros(rows.size), sizes[events])[0]
    return values


def _pooled(
    model: Fit, plan: Plan, source: PoolSource, sizes: Floats, rng: np.random.Generator
) -> Floats:
    size = int(np.clip(_POOL_ROWS // len(sizes), *_POOL_SIZES))
    values = np.empty((3, len(sizes)))
    for batch in plan.pooled(source, size, rng):
        events = batch.pools.cases
        values[:, events], eta = _measured(model, plan, batch.rows, batch.log_weight, sizes[events])
        batch.learn(np.exp(batch.log_expected(eta)))
    return values


def _measured(
    model: Fit, plan: Plan, rows: Rows, log_weight: Floats, at_risk: Floats
) -> tuple[list[Floats], Floats]:
    """Return log(total hazard / the case's), the case's rank, and its rank by the last contact.

    Also return each row's log hazard. A tie counts as half.
    """
    scope = model.data.scope_on(rows)
    first = np.cumsum(rows.sizes) - rows.sizes
    eta = log_hazard(model, scope, hold_time=True)
    measures = [np.logaddexp.reduceat(eta + log_weight, first) - eta[first]]
    weight = _exp(log_weight)
    weight[first] = 0  # a case is not its own rival
    for values in (eta, parse_expression(_recency(plan)).evaluate(scope)):
        gap = values - values[first].repeat(rows.sizes)
        gap[np.abs(gap) <= 1e-13 * np.abs(values)] = 0  # equal rows can differ by rounding error
        ahead = np.add.reduceat(weight * np.heaviside(gap, 0.5), first)
        measures.append(np.minimum(1 + ahead, at_risk))
    return measures, eta


def _recency(plan: Plan) -> str:
    """An expression that is larger the more recent the last contact is, in either direction."""
    if plan.risk.of_senders:
        sent = _RECENT.format("sender_outdegree", "")
        return f"maximum({sent}, {_RECENT.format('sender_indegree', '')})"
    contact = _RECENT.format("repetition", "")
    if plan.risk.directed:
        contact = f"maximum({contact}, {_RECENT.format('reciprocity', ', closes=False')})"
    return f"mean({contact})"
