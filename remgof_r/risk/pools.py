"""For each event, a pool: its case, and a random part of its risk set with known probabilities.

A dyad j is in the pool with the probability pi_j, whichever dyad is the case. So exp(eta_j) / pi_j,
summed over the pool, estimates the sum of exp(eta) over the whole risk set. The estimate is precise
if pi_j is about proportional to the hazard. The dyads therefore come from several sources: uniform
actors, weighted actors, the actors of recent events, and the dyads of earlier events and their
reverses, by how long ago they were. After each batch of events, the rates of the sources and the
weights of the actors move towards those that carried most of the hazard.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from remgof_r.arrays import Floats, Ints
from remgof_r.compiled import kernel_input
from remgof_r.events.stream import Stream
from remgof_r.risk.at_risk import AtRisk
from remgof_r.risk.candidates import Candidates, batches
from remgof_r.risk.lookup import oriented
from remgof_r.risk.members import Codes, Dyads
from remgof_r.risk.pool_kernel import (
    CASE,
    LATEST,
    RECENT_ACTOR,
    WEIGHTED,
    Batch,
    Marks,
    Side,
    draw_pools,
)
from remgof_r.risk.strata import Strata
from remgof_r.risk.uniform import every_candidate, with_cases

_ROWS = 150_000  # in a batch: enough to hide Python's overhead, few enough for the cache
_FIRST_ROWS = 10_000  # the first batches are smaller, so that the rates are learnt early
_POINT_COST = 0.1  # of scattering a point, against that of evaluating a member
LISTED = 3  # list a risk set that is at most this many times the size of a pool


class Pools(NamedTuple):
    """The pools of consecutive cases, each with its case first."""

    cases: slice
    sizes: Ints
    members: Codes
    inclusion: Floats  # pi, of each row
    log_inclusion: Floats  # also where pi is rounded to 0
    source: Ints | None  # of each row; None if the pools are the whole risk sets


class PoolSampler:
    """Draws pools from one log, and keeps what it has learnt for the next draw."""

    def __init__(self, log: Stream, risk: AtRisk, strata: Strata) -> None:
        self._log = log
        self._risk = risk
        self._strata = strata
        self._ends = np.column_stack([log.sender, log.receiver]).ravel().astype(np.int64)
        self._marks, self._mark_strata, self._mark_order = _marks(log, risk, strata)
        windows = len(self._marks.sender).bit_length()
        # The share of a pool's size that each source scatters. At first, half go to earlier dyads.
        self._rates = np.full(LATEST + 2 * windows, 0.5 / windows)
        self._rates[:LATEST] = [0.2, 0.1, 0.1, *np.full(LATEST - RECENT_ACTOR, 0.02)]
        self._weights = np.ones((2, len(risk.actors)))  # of the senders, and of the receivers
        self._rows = _FIRST_ROWS

    def draw(self, cases: Stream, size: int, rng: np.random.Generator) -> Iterator[Pools]:
        """Yield pools of about this size, a batch at a time."""
        risk = self._risk
        group = self._strata.sender
        done = 0
        if not risk.directed:  # so that the order of the two groups does not depend on the case
            swap = group[cases.sender] > group[cases.receiver]
            sender = np.where(swap, cases.receiver, cases.sender)
            cases = replace(cases, sender=sender, receiver=cases.sender + cases.receiver - sender)
        most = max(_ROWS, 20 * len(risk.actors))
        for batch in batches(cases, risk, self._strata, max(1, most // size)):
            first = 0
            count = len(batch.size)
            while first < count:
                part = slice(first, min(first + max(1, self._rows // size), count))
                few = batch.size[part].mean() <= LISTED * size
                found = self._whole(batch, part) if few else self._sampled(batch, part, size, rng)
                sizes, dyads, inclusion, source = found
                own = slice(done + part.start, done + part.stop)
                yield Pools(own, sizes, dyads, inclusion, np.log(inclusion), source)
                first = part.stop
                self._rows = min(self._rows * 3 // 2, most)
            done += count

    def learn(self, pools: Pools, shares: Floats, size: int) -> None:
        """Adapt to `shares`: each row's exp(eta) / pi, over the sum in its pool."""
        if pools.source is None:
            return
        assert isinstance(pools.members, Dyads)
        self._rates = adapted_rates(self._rates, pools, shares, size, pools.sizes)
        free = (pools.source != CASE) & (pools.source <= WEIGHTED)
        ends = [pools.members.sender[free], pools.members.receiver[free]]
        deviation = np.sqrt((shares**2 * (1 - pools.inclusion))[free])
        if not self._risk.directed:
            ends = [np.concatenate(ends)] * 2
            deviation = np.tile(deviation, 2)
        for weights, actors in zip(self._weights, ends, strict=True):
            # The actors who were drawn keep their total, so that none falls behind the absent ones.
            counts = np.bincount(actors, minlength=len(weights))
            drawn = counts > 0
            sums = np.bincount(actors, deviation, len(weights)).astype(float)
            new = weights[drawn] * _relative_means(sums, counts, 5)[drawn] ** 0.7
            weights[drawn] = np.maximum(new * weights[drawn].sum() / (new.sum() or 1), 0.01)

    def _whole(self, batch: Candidates, part: slice) -> tuple[Ints, Dyads, Floats, None]:
        events = np.arange(part.start, part.stop)
        cases = batch.events.take(part)
        event, number = map(np.concatenate, zip(*every_candidate(batch, events), strict=True))
        counts = np.bincount(event - part.start, minlength=len(events))
        sender, receiver, kind = with_cases(cases, counts, batch.dyads(event, number))
        dyads = Dyads(*oriented(sender, receiver, self._risk.directed), kind)
        return counts + 1, dyads, np.ones(len(sender)), None

    def _sampled(
        self, batch: Candidates, part: slice, size: int, rng: np.random.Generator
    ) -> tuple[Ints, Dyads, Floats, Ints]:
        risk = self._risk
        cases = batch.events.take(part)
        past = np.searchsorted(self._log.tick, cases.tick)
        stratum = self._strata.of(cases.sender, cases.receiver, risk)
        base = np.searchsorted(self._mark_strata, stratum) * len(self._log.tick)
        # The kernel numbers only the types that are at risk.
        kinds = np.zeros(len(past)) if cases.type is None else risk.kinds.searchsorted(cases.type)
        first, end = (np.searchsorted(self._mark_order, at) for at in (base, base + past))
        columns = _integers(cases.sender, cases.receiver, kinds, past, first, end)
        given = Batch._make(
            [*columns, batch.n_types, bool(risk.directed), batch.listed is not None]
        )
        senders, receivers = self._sides(batch, part)
        rates = self._rates * size
        sizes, rows, intensity = draw_pools(
            given, senders, receivers, self._marks, self._ends, rates, rng
        )
        if risk.history_types is not None:
            rows[2] = risk.kinds[rows[2]]
        time = cases.time.repeat(sizes)
        tick = cases.tick.repeat(sizes)
        kept = risk.contains(rows[0], rows[1], time, None if cases.type is None else rows[2], tick)
        kept |= rows[3] == CASE  # at a moment without an event, it may not be at risk
        sender, receiver, kind, source = (line[kept] for line in rows)
        sizes = np.add.reduceat(kept, np.cumsum(sizes) - sizes, dtype=np.int64)
        dyads = Dyads(sender, receiver, None if cases.type is None else kind)
        return sizes, dyads, -np.expm1(-intensity[kept]), source

    def _sides(self, batch: Candidates, part: slice) -> list[Side]:
        sides = []
        for end, group in enumerate((self._strata.sender, self._strata.receiver)):
            items, first, length = batch.choices[end if batch.listed is None else 0]
            if batch.listed is None:
                weights = self._weights[end, items]
            else:
                pairs = batch.listed.sender[items], batch.listed.receiver[items]
                items = pairs[end]
                weights = self._weights[0, pairs[0]] * self._weights[1, pairs[1]]
            items, first, length, group = _integers(items, first[part], length[part], group)
            cumulated = np.concatenate([[0], np.cumsum(weights)])
            sides.append(Side(items, first, length, cumulated, self._weights[end], group))
        return sides


def adapted_rates(rates: Floats, pools: Pools, shares: Floats, size: int, sampled: Ints) -> Floats:
    """Return the sources' next rates. `sampled` are the sizes of the pools that were not listed.

    The variance of a pool's sum of exp(eta) / pi is the sum of shares^2 (1 - pi). For a given cost
    it is least if this term, over its cost, is the same in all sources.
    """
    assert pools.source is not None
    drawn = pools.source != CASE
    source = pools.source[drawn]
    rows = np.bincount(source, minlength=len(rates))
    variance = np.bincount(source, (shares**2 * (1 - pools.inclusion))[drawn], len(rates))
    # A point is discarded if it repeats a member, or hits none that is at risk.
    cost = rows + _POINT_COST * rates * size * len(sampled)
    factors = np.sqrt(_relative_means(variance.astype(float), cost, 20))
    if rows.any():
        factors *= rows.sum() / (rows @ factors)
    # No source stops, since the hazard may move there.
    rates = np.clip(rates * factors * np.clip(size / sampled.mean(), 0.5, 2), 0.003, 2)
    return np.asarray(rates * min(1, 8 / rates.sum()))


def _integers(*columns: Ints | Floats) -> list[Ints]:
    return [kernel_input(column, np.int64) for column in columns]


def _relative_means(sums: Floats, counts: Floats | Ints, prior: int) -> Floats:
    """Each group's mean over the mean of all, from 1/4 to 4. `prior` rows pull it towards 1."""
    if not sums.sum() > 0:
        return np.ones(len(sums))
    means = (sums * (counts.sum() / sums.sum()) + prior) / (counts + prior)
    return np.asarray(np.clip(means, 0.25, 4))


def _marks(log: Stream, risk: AtRisk, strata: Strata) -> tuple[Marks, Ints, Ints]:
    """Return the marks, their distinct strata, and each one's stratum * events + event, sorted."""
    n = len(log.tick)
    ways = 2 if risk.directed else 1
    sender, receiver = oriented(log.sender, log.receiver, risk.directed)
    event, reverse = np.divmod(np.arange(n * ways), ways)
    sender, receiver = (
        np.where(reverse, two[event], one[event])
        for one, two in [(sender, receiver), (receiver, sender)]
    )
    known, stratum = np.unique(strata.of(sender, receiver, risk), return_inverse=True)
    order = np.argsort(stratum, kind="stable")
    sender, receiver, reverse = _integers(sender[order], receiver[order], reverse[order])
    keys = sender * len(risk.actors) + receiver
    by_dyad = np.argsort(keys, kind="stable")
    keys = keys[by_dyad]
    total = len(order)
    following = np.full(total, total)
    count = np.empty(total, np.int64)
    again = keys[1:] == keys[:-1]
    following[by_dyad[:-1][again]] = by_dyad[1:][again]
    count[by_dyad] = np.arange(total) - np.searchsorted(keys, keys) + 1
    start = np.searchsorted(sender[by_dyad], np.arange(len(risk.actors) + 1))
    columns = _integers(following, count, start, receiver[by_dyad] * total + by_dyad)
    return Marks(sender, receiver, reverse, *columns), known, (stratum * n + event)[order]
