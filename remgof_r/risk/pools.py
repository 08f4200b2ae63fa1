"""For each event, a pool: its case, and a random part of its risk set with known probabilities.

A member j is in the pool with the probability pi_j, whichever member is the case. So
exp(eta_j) / pi_j, summed over the pool, estimates the sum of exp(eta) over the whole risk set. The
estimate is precise if pi_j is about proportional to the hazard.

The members therefore come from several *sources*. Each scatters points over them as a Poisson
process. A member with the total intensity lambda is then in the pool with the probability
1 - exp(-lambda), independently of all others. After each batch of events, the rates of the sources
move towards those that carried most of the hazard.

The sources of dyads are here: uniform actors, weighted actors, the actors of recent events, and the
dyads of earlier events and their reverses. `set_pools.py` has those of hyperedges.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass
from math import frexp
from typing import Any, NamedTuple, Self

import numpy as np

from remgof_r.arrays import Floats, Ints, changed
from remgof_r.compiled import helper, kernel_input, matrix_kernel
from remgof_r.events.actor_sets import starts_of
from remgof_r.events.stream import AnyStream, Stream
from remgof_r.risk.at_risk import AtRisk, Strata
from remgof_r.risk.dyads import Candidates, batches
from remgof_r.risk.lookup import (
    first_from,
    is_new_row,
    new_slots,
    oriented,
    pair_keys,
)
from remgof_r.risk.members import Codes, Dyads

LISTED = 3  # list a risk set that is at most this many times the size of a pool
CASE = -1  # in place of a source: the case of a sampled pool
WHOLE = -2  # likewise, any row of a pool that is the whole risk set
# The load of a batch is the number of actors in its rows. A dyad takes about as long as four.
_LOAD = 600_000  # enough to hide Python's overhead, little enough for the processor's cache
_FIRST_LOAD = 40_000  # the first batches are smaller, so that the rates are learnt early
_DYAD_LOAD = 4
_POINT_COST = 0.1  # of scattering a point, against that of evaluating a member

_RECENT = (1, 16, 256)  # numbers of latest events whose actors are sources
# The sources of dyads. _RECENT_ACTOR + 2 w + end puts an actor of the last _RECENT[w] events at
# that end. _LATEST + 2 w + reverse is a dyad whose latest mark is 2^w to 2^(w + 1) - 1 marks back.
_UNIFORM, _WEIGHTED, _ANY_MARK, _RECENT_ACTOR = range(4)
_LATEST = _RECENT_ACTOR + 2 * len(_RECENT)


class Pools(NamedTuple):
    """The pools of consecutive cases, each with its case first."""

    cases: slice
    sizes: Ints
    members: Codes
    inclusion: Floats  # pi, of each row
    log_inclusion: Floats  # also where pi is rounded to 0
    source: Ints  # of each row: the first that hit it, `CASE` or `WHOLE`


@dataclass
class Learnt:
    """What the pools so far say about the hazard."""

    rates: Floats  # the share of a pool's size that each source scatters
    weights: Floats  # of each actor, as a sender and as a receiver; only dyads have them
    load: int = _FIRST_LOAD  # of the next batch


class PoolSource(ABC):
    """Draws the pools of one log, and keeps what it has learnt for the next draw."""

    learnt: Learnt

    def __init__(self, log: AnyStream, risk: AtRisk, strata: Strata) -> None:
        self._ticks = log.tick
        self._risk = risk
        self._strata = strata

    def knowing(self, learnt: Learnt) -> Self:
        """Return a source that goes on from there, and that another thread can use."""
        return changed(self, learnt=deepcopy(learnt))

    @abstractmethod
    def draw(self, cases: Any, size: int, rng: np.random.Generator) -> Iterator[Pools]:
        """Yield pools of about this size, a batch at a time."""

    def learn(self, pools: Pools, shares: Floats, size: int) -> None:
        """Adapt to `shares`: each row's exp(eta) / pi, over the sum in its pool."""
        sampled = pools.sizes[pools.source[starts_of(pools.sizes)[:-1]] == CASE]
        if not len(sampled):
            return
        # The variance of a pool's sum of exp(eta) / pi is the sum of these terms. For a given cost
        # it is least if their sum, over its cost, is the same in all sources.
        variances = shares**2 * (1 - pools.inclusion)
        drawn = pools.source >= 0
        source = pools.source[drawn]
        rates = self.learnt.rates
        rows = np.bincount(source, minlength=len(rates))
        # A point is discarded if it repeats a member, or hits none that is at risk.
        cost = rows + _POINT_COST * rates * size * len(sampled)
        factors = np.sqrt(_relative_means(source, variances[drawn], cost, 20))
        if rows.any():
            factors *= rows.sum() / (rows @ factors)
        # No source stops, since the hazard may move there.
        rates = np.clip(rates * factors * np.clip(size / sampled.mean(), 0.5, 2), 0.003, 2)
        self.learnt.rates = rates * min(1, 8 / rates.sum())
        self._learn_actors(pools, variances)

    def _learn_actors(self, pools: Any, variances: Floats) -> None:  # noqa: B027
        """Adapt what the sources know of single actors, if anything."""

    def _cuts(self, start: Ints, size: int) -> list[int]:
        """Divide cases into batches. A row of case k has the load start[k + 1] - start[k]."""
        # Setting up a batch takes time for each actor.
        most = max(_LOAD, 80 * len(self._risk.actors))
        cuts = [0]
        while (first := cuts[-1]) < len(start) - 1:
            end = np.searchsorted(start, start[first] + self.learnt.load // size, "right") - 1
            cuts.append(max(int(end), first + 1))
            self.learnt.load = min(self.learnt.load * 3 // 2, most)
        return cuts


def _relative_means(group: Ints, values: Floats, counts: Floats | Ints, prior: int) -> Floats:
    """Each group's mean over the mean of all, from 1/4 to 4. `prior` rows pull it towards 1."""
    if not values.sum() > 0:
        return np.ones(len(counts))
    sums = np.bincount(group, values, len(counts)) * (counts.sum() / values.sum())
    return np.asarray(np.clip((sums + prior) / (counts + prior), 0.25, 4))


class _DyadMarks(NamedTuple):
    """The dyad of each event of the log, and its reverse, sorted by stratum and then by time."""

    sender: Ints
    receiver: Ints
    reverse: Ints  # 0 or 1
    following: Ints  # the position of the next mark on the same dyad; else the number of marks
    earlier: Ints  # the number of marks on its dyad, up to and including this one
    start: Ints  # actor a's marks as a sender are by_sender[start[a]:start[a + 1]]
    by_sender: Ints  # receiver * (number of marks) + position, sorted within each sender
    ends: Ints  # the sender and the receiver of each event, in the order of the log


class _Side(NamedTuple):
    """The senders or the receivers. The first four fields are those of `ActorChoices`."""

    items: Ints
    first: Ints
    length: Ints
    wanted: Ints
    cumulated: Floats  # the weights of the items, cumulated from 0
    weight: Floats  # of each actor
    group: Ints  # of each actor, in the strata


class _DyadBatch(NamedTuple):
    """Some cases in time order, and what each may know of the log."""

    cases: Ints  # rows of sender, receiver and type
    senders: _Side
    receivers: _Side
    past: Ints  # the number of earlier events in the log
    first_mark: Ints  # the earlier marks in the case's stratum are first_mark:end_mark
    end_mark: Ints
    kinds: Ints  # the types that are at risk
    n_types: int  # 1 if controls have the type of their case
    directed: bool
    listed: bool  # whether the two sides hold the ends of listed dyads, in one order


class DyadPools(PoolSource):
    """The source of pools of dyads. It also learns a weight for each actor."""

    def __init__(self, log: Stream, risk: AtRisk, strata: Strata) -> None:
        super().__init__(log, risk, strata)
        ways = 2 if risk.directed else 1
        ends = np.column_stack(oriented(log.sender, log.receiver, risk.directed)).astype(np.int32)
        sender = ends[:, :ways].ravel()
        receiver = ends[:, ::-1][:, :ways].ravel()
        self._mark_strata, rank = np.unique(strata.of(sender, receiver, risk), return_inverse=True)
        order = np.argsort(rank, kind="stable")
        event, reverse = np.divmod(order, ways)
        self._mark_order = rank[order] * len(ends) + event
        self._marks = _indexed(
            sender[order], receiver[order], reverse.astype(np.int8), ends, len(risk.actors)
        )

        windows = len(order).bit_length()
        rates = np.full(_LATEST + 2 * windows, 0.5 / windows)  # half go to earlier dyads
        rates[:_RECENT_ACTOR] = 0.2, 0.1, 0.1
        rates[_RECENT_ACTOR:_LATEST] = 0.02
        self.learnt = Learnt(rates, np.ones((2, len(risk.actors))))

    def draw(self, cases: Stream, size: int, rng: np.random.Generator) -> Iterator[Pools]:
        cuts = self._cuts(_DYAD_LOAD * np.arange(len(cases.time) + 1), size)
        for part, candidates in batches(cases, self._risk, self._strata, cuts):
            if candidates.size.mean() <= LISTED * size:
                counts, controls = candidates.controls(candidates.size, None)
                dyads = controls.after_cases(candidates.cases, counts)
                ones = np.ones(len(dyads.sender))
                yield Pools(part, counts + 1, dyads, ones, ones - 1, np.full(len(ones), WHOLE))
            else:
                yield self._sampled(part, candidates, size, rng)

    def _learn_actors(self, pools: Any, variances: Floats) -> None:
        free = (pools.source == _UNIFORM) | (pools.source == _WEIGHTED)
        ends = [pools.members.sender[free], pools.members.receiver[free]]
        deviation = np.sqrt(variances[free])
        if not self._risk.directed:
            ends = [np.concatenate(ends)] * 2
            deviation = np.tile(deviation, 2)
        for weights, actors in zip(self.learnt.weights, ends, strict=True):
            # The actors who were drawn keep their total, so that none falls behind the absent ones.
            counts = np.bincount(actors, minlength=len(weights))
            drawn = counts > 0
            new = weights[drawn] * _relative_means(actors, deviation, counts, 5)[drawn] ** 0.7
            weights[drawn] = np.maximum(new * weights[drawn].sum() / (new.sum() or 1), 0.01)

    def _sampled(
        self, part: slice, candidates: Candidates, size: int, rng: np.random.Generator
    ) -> Pools:
        risk = self._risk
        cases = candidates.cases
        past = np.searchsorted(self._ticks, cases.tick)
        stratum = self._strata.of(cases.sender, cases.receiver, risk)
        base = np.searchsorted(self._mark_strata, stratum) * len(self._ticks)
        kind = np.zeros_like(past) if cases.type is None else cases.type
        senders, receivers = self._sides(candidates)
        batch = _DyadBatch(
            np.column_stack([cases.sender, cases.receiver, kind]).astype(np.int32),
            senders,
            receivers,
            past,
            np.searchsorted(self._mark_order, base),
            np.searchsorted(self._mark_order, base + past),
            risk.kinds,
            candidates.n_types,
            bool(risk.directed),
            candidates.is_listed,
        )
        sizes, rows, source, intensity = _scatter(batch, self._marks, self.learnt.rates * size, rng)
        dyads = Dyads(rows[:, 0], rows[:, 1], None if cases.type is None else rows[:, 2])
        time = cases.time.repeat(sizes)
        kept = risk.contains(
            dyads.sender, dyads.receiver, time, dyads.type, cases.tick.repeat(sizes)
        )
        kept |= source == CASE  # at a moment without an event, it may not be at risk
        sizes = np.add.reduceat(kept, starts_of(sizes)[:-1], dtype=np.int64)
        inclusion = -np.expm1(-intensity[kept])
        return Pools(part, sizes, dyads.take(kept), inclusion, np.log(inclusion), source[kept])

    def _sides(self, candidates: Candidates) -> Iterator[_Side]:
        choices = candidates.senders, candidates.receivers
        weights = [self.learnt.weights[end, choices[end].items] for end in range(2)]
        if candidates.is_listed:
            weights = [weights[0] * weights[1]] * 2
        for end, group in enumerate([self._strata.sender, self._strata.receiver]):
            cumulated = np.append(0, np.cumsum(weights[end]))
            yield _Side(
                *choices[end], cumulated, self.learnt.weights[end], kernel_input(group, np.int64)
            )


def _indexed(sender: Ints, receiver: Ints, reverse: Ints, ends: Ints, n_actors: int) -> _DyadMarks:
    """Link the marks of each dyad, and index them by sender."""
    total = len(sender)
    keys = pair_keys(sender, receiver, n_actors)
    by_dyad = np.argsort(keys, kind="stable")
    keys = keys[by_dyad]
    again = np.diff(keys) == 0
    following = np.full(total, total, np.int32)
    following[by_dyad[:-1][again]] = by_dyad[1:][again]
    start = starts_of(np.bincount(sender, minlength=n_actors))
    by_sender = receiver[by_dyad].astype(np.int64) * total + by_dyad
    earlier = np.empty(total, np.int32)
    earlier[by_dyad] = np.arange(1, total + 1) - np.searchsorted(keys, keys)
    return _DyadMarks(sender, receiver, reverse, following, earlier, start, by_sender, ends.ravel())


@matrix_kernel
def _scatter(
    batch: _DyadBatch, marks: _DyadMarks, rates: Floats, rng: np.random.Generator
) -> tuple[Ints, Ints, Ints, Floats]:
    """Return the sizes of the pools, their rows, and each row's source and intensity."""
    n = len(batch.past)
    mean = rates.sum()
    room = int(n * (mean + 1) + 12 * np.sqrt(n * mean) + 100)  # 12 standard deviations to spare
    sizes = np.empty(n, np.int64)
    rows = np.empty((room, 3), np.int32)
    sources = np.empty(room, np.int32)
    intensity = np.empty(room)
    slots = new_slots(int(2 * mean) + 200)
    # How often each actor is in each window of the latest events.
    recent = np.zeros((len(batch.senders.weight), len(_RECENT)), np.int32)
    oldest = 2 * max(batch.past[0] - _RECENT[-1], 0)
    seen = oldest
    used = 0
    for k in range(n):
        while seen < 2 * batch.past[k]:
            for w, width in enumerate(_RECENT):
                recent[marks.ends[seen], w] += 1
                if seen - 2 * width >= oldest:
                    recent[marks.ends[seen - 2 * width], w] -= 1
            seen += 1
        begin = used
        kind = batch.cases[k, 2]
        _add_row(rows, begin, used, slots, batch.cases[k, 0], batch.cases[k, 1], kind)
        sources[used] = CASE
        used += 1
        # With the sources' rates laid end to end, the gaps between the points are exponential.
        place = rng.standard_exponential()
        for source, rate in enumerate(rates):
            while place < rate:
                s, r = _dyad_at(batch, marks, k, source, place / rate, rng)
                if not batch.directed and r < s:
                    s, r = r, s
                if batch.n_types > 1:
                    kind = batch.kinds[int(rng.random() * batch.n_types)]
                if s >= 0 and used < room - n + k:
                    sources[used] = source
                    used += _add_row(rows, begin, used, slots, s, r, kind)
                place += rng.standard_exponential()
            place -= rate
        sizes[k] = used - begin
        for row in range(begin, used):
            s = rows[row, 0]
            r = rows[row, 1]
            total = _from_marks(batch, marks, rates, k, s, r)
            total += _from_actors(batch, recent, rates, k, s, r)
            if not (batch.directed or batch.listed or s == r):
                total += _from_actors(batch, recent, rates, k, r, s)
            intensity[row] = total / batch.n_types
    return sizes, rows[:used], sources[:used], intensity[:used]


@helper
def _add_row(rows: Ints, begin: int, row: int, slots: Ints, s: int, r: int, kind: int) -> bool:
    """Write a row, and say whether it is new to the pool that starts at `begin`."""
    rows[row, 0] = s
    rows[row, 1] = r
    rows[row, 2] = kind
    return is_new_row(rows, begin, row, slots)


@helper
def _dyad_at(
    batch: _DyadBatch, marks: _DyadMarks, k: int, source: int, u: float, rng: np.random.Generator
) -> tuple[int, int]:
    """Turn a uniform number into a dyad of this source for case k; (-1, -1) if it hits none."""
    senders = batch.senders
    receivers = batch.receivers
    if source <= _WEIGHTED:
        at = _pick(senders, k, u, source == _WEIGHTED)
        to = at if batch.listed else _pick(receivers, k, rng.random(), source == _WEIGHTED)
        return senders.items[at], receivers.items[to]
    if _RECENT_ACTOR <= source < _LATEST:
        w, end = divmod(source - _RECENT_ACTOR, 2)
        at = 2 * batch.past[k] - 1 - int(u * 2 * _RECENT[w])
        if at >= 0 and not batch.listed:
            actor = marks.ends[at]
            if end == 0 and senders.group[actor] == senders.wanted[k]:
                return actor, receivers.items[_pick(receivers, k, rng.random(), True)]
            if end == 1 and receivers.group[actor] == receivers.wanted[k]:
                return senders.items[_pick(senders, k, rng.random(), True)], actor
        return -1, -1
    first = batch.first_mark[k]
    end = batch.end_mark[k]
    if source == _ANY_MARK:
        mark = end - 1 - int(u * (end - first))
        is_hit = mark >= first
    else:
        w, reverse = divmod(source - _LATEST, 2)
        mark = end - int((1 + u) * (1 << w))
        is_hit = mark >= first and marks.following[mark] >= end and marks.reverse[mark] == reverse
    return (marks.sender[mark], marks.receiver[mark]) if is_hit else (-1, -1)


@helper
def _pick(side: _Side, k: int, u: float, weighted: bool) -> int:
    """Turn a uniform number into a position among the items."""
    first = int(side.first[k])
    if not weighted:
        return first + int(u * side.length[k])
    limit = side.cumulated[first] + u * _total_weight(side, k)
    return first_from(side.cumulated, first + 1, first + side.length[k], limit) - 1


@helper
def _total_weight(side: _Side, k: int) -> float:
    return float(side.cumulated[side.first[k] + side.length[k]] - side.cumulated[side.first[k]])


@helper
def _from_marks(
    batch: _DyadBatch, marks: _DyadMarks, rates: Floats, k: int, s: int, r: int
) -> float:
    """Return the intensity that the earlier marks of case k give to a dyad."""
    first = batch.first_mark[k]
    end = batch.end_mark[k]
    base = r * len(marks.sender)
    at = first_from(marks.by_sender, marks.start[s], marks.start[s + 1], base + end) - 1
    mark = marks.by_sender[at] - base  # the dyad's latest, if it has one
    if at < marks.start[s] or mark < first:
        return 0.0
    w = frexp(float(end - mark))[1] - 1
    latest = rates[_LATEST + 2 * w + marks.reverse[mark]] / (1 << w)
    return float(latest + rates[_ANY_MARK] * marks.earlier[mark] / (end - first))


@helper
def _from_actors(batch: _DyadBatch, recent: Ints, rates: Floats, k: int, s: int, r: int) -> float:
    """Return the intensity that the other sources give to a dyad, written this way round."""
    senders = batch.senders
    receivers = batch.receivers
    uniform = rates[_UNIFORM] / senders.length[k]
    of_sender = senders.weight[s] / _total_weight(senders, k)
    if batch.listed:
        return float(uniform + rates[_WEIGHTED] * of_sender * receivers.weight[r])
    if senders.group[s] != senders.wanted[k] or receivers.group[r] != receivers.wanted[k]:
        return 0.0
    of_receiver = receivers.weight[r] / _total_weight(receivers, k)
    total = uniform / receivers.length[k] + rates[_WEIGHTED] * of_sender * of_receiver
    for w in range(len(_RECENT)):
        sends = rates[_RECENT_ACTOR + 2 * w] * recent[s, w] * of_receiver
        gets = rates[_RECENT_ACTOR + 2 * w + 1] * recent[r, w] * of_sender
        total += (sends + gets) * (0.5 / _RECENT[w])
    return float(total)
