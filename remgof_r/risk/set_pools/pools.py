"""Pools of hyperedges, with the same meaning as the pools of dyads in `risk/pools.py`.

Each source scatters points over the hyperedges as a Poisson process. One source is uniform. The
others draw the senders, and then the receivers, as in `proposal.py`. A small risk set is listed.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import gammaln

from remgof_r.arrays import Bools, Floats, Ints
from remgof_r.events.actor_sets import ActorSets, starts_of
from remgof_r.events.stream import DIRECTED, HyperStream
from remgof_r.risk.at_risk import AtRisk
from remgof_r.risk.pools import LISTED, Pools, adapted_rates
from remgof_r.risk.set_pools.pool_kernel import Batch, draw_pools
from remgof_r.risk.set_pools.proposal import CLASSES, MARK, WINDOWS, Marks, Work
from remgof_r.risk.sets.space import edges_of, nodes_of, space_of
from remgof_r.risk.sets.uniform import possible_controls
from remgof_r.risk.strata import Strata

_NODES = 600_000  # in a batch
_FIRST_NODES = 40_000  # the first batches are smaller, so that the rates are learnt early
_MOST_COPIES = 4_096  # actors in the marks of one event, if all its actors are anchors


class SetPoolSampler:
    """Draws pools from one log, and keeps the rates that it has learnt for the next draw."""

    def __init__(self, log: HyperStream, risk: AtRisk, strata: Strata) -> None:
        self._log = log
        self._risk = risk
        self._strata = strata
        self._marks = _sender_marks(log, risk), _receiver_marks(log, risk)
        longest = 4 ** (WINDOWS - 1)
        largest = int((log.senders.sizes + log.receivers.sizes).max())
        shared, touched = np.zeros((2, longest), np.int64)
        factorials = gammaln(np.arange(largest + 1) + 1.0)
        self._work = Work(
            np.zeros((4, 2), np.int64), shared, np.zeros(longest), touched, factorials
        )
        self._rates = np.array([0.2] * MARK + [0.8 / WINDOWS] * WINDOWS + [0.2])
        self._nodes = _FIRST_NODES

    def draw(self, cases: HyperStream, size: int, rng: np.random.Generator) -> Iterator[Pools]:
        """Yield pools of about this size, a batch at a time."""
        n = len(self._risk.actors)
        space = space_of(cases, self._risk, self._strata)
        listed = possible_controls(cases, self._risk, self._strata, LISTED * size)
        listed[listed == LISTED * size] = 0
        nodes = nodes_of(cases, n)
        past = np.searchsorted(self._log.tick, cases.tick)
        first = 0
        while first < len(nodes):
            end = np.searchsorted(nodes.start, nodes.start[first] + self._nodes // size, "right")
            part = slice(first, max(int(end) - 1, first + 1))
            own = nodes[part]
            rates = self._rates * size
            points = rng.poisson(rates, (len(own), len(rates))) * (listed[part] == 0)[:, None]
            batch = Batch(first, own.start, own.actor, past[part], listed[part], points)
            sizes, found, log_intensity, source = draw_pools(
                space, batch, self._marks, self._work, rates, rng
            )
            edges = edges_of(
                ActorSets.of_sizes(own.sizes.repeat(sizes), found), n, bool(self._risk.types)
            )
            # pi = 1 - exp(-intensity). It can be far below the smallest floating-point number.
            inclusion = -np.expm1(-np.exp(np.clip(log_intensity, -700, 700)))
            log_inclusion = np.where(log_intensity < -700, log_intensity, np.log(inclusion))
            yield Pools(part, sizes, edges, inclusion, log_inclusion, source)
            first = part.stop
            self._nodes = min(self._nodes * 3 // 2, _NODES)

    def learn(self, pools: Pools, shares: Floats, size: int) -> None:
        """See `PoolSampler`."""
        assert pools.source is not None
        sampled = np.maximum.reduceat(pools.source, starts_of(pools.sizes)[:-1]) >= 0
        if sampled.any():
            self._rates = adapted_rates(self._rates, pools, shares, size, pools.sizes[sampled])


def _sender_marks(log: HyperStream, risk: AtRisk) -> Marks:
    """With one mode, the receivers of an event are likely to send next."""
    sets = log.senders.union(log.receivers) if _is_one_mode(log, risk) else log.senders
    events = np.arange(len(sets))
    return _marks(np.full(len(sets), len(risk.actors)), events, sets, risk.senders, risk)


def _receiver_marks(log: HyperStream, risk: AtRisk) -> Marks:
    """With one mode, each actor of an event is likely to write to the others next."""
    n = len(risk.actors)
    count = len(log.time)
    one_mode = _is_one_mode(log, risk)
    sets = log.senders.union(log.receivers) if one_mode else log.receivers
    anchors = sets if one_mode else log.senders
    few = (anchors.sizes * sets.sizes <= _MOST_COPIES)[anchors.row]
    first_senders = log.senders.only(np.diff(log.senders.row, prepend=-1) > 0)
    anchors = anchors.only(few).union(first_senders)
    sends = np.bincount(log.senders.actor, minlength=n) > 0
    anchors = anchors.only(sends[anchors.actor])
    own = sets[anchors.row]
    if one_mode and not risk.loops:
        own = own.only(own.actor != anchors.actor[own.row])
    sizes = np.concatenate([own.sizes, log.receivers.sizes])
    marks = ActorSets.of_sizes(sizes, np.concatenate([own.actor, log.receivers.actor]))
    anchor = np.concatenate([anchors.actor, np.full(count, n)])
    return _marks(
        anchor, np.concatenate([anchors.row, np.arange(count)]), marks, risk.receivers, risk
    )


def _is_one_mode(log: HyperStream, risk: AtRisk) -> bool:
    return log.kind == DIRECTED and risk.modes is None


def _marks(anchor: Ints, event: Ints, sets: ActorSets, can: Bools | None, risk: AtRisk) -> Marks:
    """List each set under each class of its size."""
    n = len(risk.actors)
    n_events = int(event.max()) + 2
    classes = np.frexp(sets.sizes)[1]
    mark = np.repeat(np.arange(len(sets)), classes)
    size_class = np.arange(len(mark)) - starts_of(classes)[mark]
    keys = (anchor[mark].astype(np.int64) * CLASSES + size_class) * n_events + event[mark]
    order = np.argsort(keys)
    marks = sets[mark[order]]
    by_actor = marks.row[np.argsort(marks.actor, kind="stable")]
    first_of = starts_of(np.bincount(marks.actor, minlength=n))
    possible = np.arange(n) if can is None else np.flatnonzero(can)
    return Marks(keys[order], marks.start, marks.actor, first_of, by_actor, possible, n_events)
