"""Drawing controls in proportion to a model's hazard.

The controls of an event are m independent draws from its pool, with replacement, and the case is
one of the choices. If member j is drawn with the probability s_j, then the probability of the set,
had j been the case, is proportional to 1 / (pi_j s_j). That holds for any pool size and any model.
With s_j proportional to exp(eta_j) / pi_j, it is exp(-eta_j).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from remgof_r.arrays import Floats, Ints
from remgof_r.events.actor_sets import stacked
from remgof_r.events.stream import AnyStream
from remgof_r.risk.pools import Pools
from remgof_r.risk.population import Population
from remgof_r.risk.sampler import Draw, PoolSource, per_event

DEFAULT_CONTROLS = 10
ADAPTIVE = "adaptive: a fit draws them from its model"
_STARTING_POOL = 30

LogHazard = Callable[[Pools], Floats]  # of each row; it is called for the batches in time order


class PoolErrors(NamedTuple):
    """What the pools say of the whole risk sets, for the model that the controls came from."""

    # Of each row of the table: its share of its pool's hazard, times 1 - pi. It is 0 if the pool is
    # the whole risk set, and near 1 if the pool is too small to stand for it.
    excess: Floats
    log_likelihood: float  # an estimate of that of the whole risk sets
    variance: float  # of that estimate
    controls: int  # drawn for each event


@dataclass(frozen=True)
class Adaptive:
    """The sampler of a table whose controls `fit` draws again from the model.

    Without a model, all members of a small pool are equally likely. Such controls resemble the
    cases, since many are dyads of earlier events.
    """

    controls: int

    def draw(self, population: Population, rng: np.random.Generator) -> Draw:
        """See `Sampler`."""
        one_each = population.draw_uniform(1, rng)
        if not one_each.counts.any():
            return one_each
        cases = population.cases.take(np.flatnonzero(one_each.counts))
        draw = draw_from(None, population.pools(), cases, self.controls, _STARTING_POOL, 1.0, rng)[
            0
        ]
        return draw._replace(counts=self.controls * one_each.counts)

    def describe(self, counts: Ints, cases: Ints | slice) -> str:
        """See `Sampler`."""
        return f"{per_event(counts)}, {ADAPTIVE}"


def draw_from(
    log_hazard: LogHazard | None,
    sampler: PoolSource,
    cases: AnyStream,
    controls: int,
    size: int,
    mixed: float,
    rng: np.random.Generator,
) -> tuple[Draw, PoolErrors]:
    """Draw from pools of this size. A share `mixed` of the draws is uniform within the pool."""
    chosen = []
    log_probability = []
    excess = []
    log_likelihood = 0.0
    variance = 0.0
    for pools in sampler.draw(cases, size, rng):
        sizes = pools.sizes
        first = np.cumsum(pools.sizes) - pools.sizes
        log_inclusion = pools.log_inclusion
        log_weights = -log_inclusion if log_hazard is None else log_hazard(pools) - log_inclusion
        log_weights -= np.maximum.reduceat(log_weights, first).repeat(sizes)
        shares = np.exp(log_weights)
        totals = np.add.reduceat(shares, first)
        shares /= totals.repeat(sizes)
        if log_hazard is not None:
            sampler.learn(pools, shares, size)

        chances = (1 - mixed) * shares + (mixed / sizes).repeat(sizes) if mixed else shares
        uniform = np.arange(len(sizes))[:, None] + rng.random((len(sizes), controls))
        picks = np.searchsorted(np.cumsum(chances), uniform)
        picks = np.clip(picks, first[:, None], (first + sizes - 1)[:, None])
        rows = np.column_stack([first, picks])
        log_chances = (
            np.log(chances[rows]) if mixed else log_weights[rows] - np.log(totals)[:, None]
        )
        chosen.append([None if codes is None else codes[picks.ravel()] for codes in pools.members])
        log_probability.append(-(log_inclusion[rows] + log_chances).ravel())
        excess.append((shares[rows] * (1 - pools.inclusion[rows])).ravel())

        # The case is in its pool for certain, so in an unbiased sum it stands only for itself.
        log_case = log_weights[first] - np.log(totals) + log_inclusion[first]
        log_shares = log_weights - np.log(totals).repeat(sizes)
        log_shares[first] = log_case
        largest = np.maximum.reduceat(log_shares, first)  # a case can hold all but 1e-400 of a pool
        shares = np.exp(log_shares - largest.repeat(sizes))
        sums = np.add.reduceat(shares, first)
        shares[first] = 0
        noise = np.sum(np.add.reduceat(shares**2 * (1 - pools.inclusion), first) / sums**2)
        # The log of an unbiased sum is too small by half its relative variance.
        log_likelihood += np.sum(log_case - largest - np.log(sums)) - noise / 2
        variance += noise
    members = type(pools.members)(*map(stacked, zip(*chosen, strict=True)))
    draw = Draw(np.full(len(cases.time), controls), members, np.concatenate(log_probability))
    return draw, PoolErrors(
        np.concatenate(excess), float(log_likelihood), float(variance), controls
    )
