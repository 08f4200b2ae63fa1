"""The state of a statistic of subsets among few actors, and when to use it."""

import numpy as np
from scipy.special import comb

from remgof_r.arrays import Floats
from remgof_r.compiled import Array
from remgof_r.covariates.statistics.chains import NONE
from remgof_r.covariates.statistics.dense_sums import StoredSums, is_dense
from remgof_r.covariates.statistics.rule import Rule
from remgof_r.covariates.statistics.sets.blocks import WORD, Blocks, Orders, sum_dense
from remgof_r.covariates.statistics.sets.machines import as_sets, reach_of
from remgof_r.events.stream import History, HyperStream, weights_of

_MOST_EVENTS = 4096  # of one owner that count at one time; a query reads all of its blocks


def has_dense_overlaps(rule: Rule, history: History, orders: Orders) -> bool:
    """Whether `DenseOverlaps` applies, and is faster than `Overlaps`."""
    p, q = orders
    events = history.events
    if not is_dense(rule, history):
        return False
    if p + q <= 2:
        return True
    if p > 1:  # a block has one owner
        return False
    assert isinstance(events, HyperStream)
    rows = np.flatnonzero(events.receivers.sizes >= q)
    if p:
        senders = events.senders[rows]
        rows = rows[senders.row[senders.actor == np.bincount(senders.actor, minlength=1).argmax()]]
    time = events.time[rows]
    earlier = np.arange(len(time)) - np.searchsorted(time, time - reach_of(rule))
    return bool((earlier < _MOST_EVENTS).all())


class DenseOverlaps:
    """Sums weight * C(shared senders, p) * C(shared receivers, q) over the earlier events."""

    def __init__(self, rule: Rule, history: History, orders: Orders) -> None:
        n_actors = history.n_actors
        self._orders = orders
        shape = (0, WORD) if sum(orders) > 2 else (n_actors, n_actors)
        self._counts = StoredSums.zeros(*shape, rule.rate)
        self._blocks = Blocks(
            words=np.zeros((0, n_actors), np.uint64),
            sizes=np.zeros((0, WORD), np.int32),
            last=np.zeros((0, WORD)),
            previous=np.zeros(0, np.int64),
            heads=np.full(n_actors, NONE, np.int64),
            used=np.zeros(1, np.int64),
            binomials=comb(np.arange(n_actors + 1), orders[1]),
            reach=reach_of(rule),
        )

    def advance(self, events: HyperStream, queries: HyperStream) -> Floats:
        """See `Follower`."""
        out = np.empty(len(queries.time))
        done = (0, 0)
        given = as_sets(events), weights_of(events), as_sets(queries)
        while True:
            done = sum_dense(self._counts, self._blocks, self._orders, *given, done, out)
            if done[0] == len(events.time):
                return out
            self._grow()

    def _grow(self) -> None:
        values: Array
        values, *of_blocks = (
            np.concatenate([x, np.zeros((len(x) + 1, *x.shape[1:]), x.dtype)])
            for x in (self._counts.values, *self._blocks[:4])
        )
        self._counts = self._counts._replace(values=values)
        self._blocks = Blocks._make([*of_blocks, *self._blocks[4:]])
