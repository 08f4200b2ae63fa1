"""The sources of pools of hyperedges: random sets that resemble earlier ones.

`pools.py` describes pools, and `sets.py` nodes. The last source is uniform. The others draw the
senders, and then the receivers.

A *mark* is a set of nodes from an earlier event. Marks are listed for an *anchor*: an actor who
took part in the event, or everyone. The first sender is the anchor of the receivers. A set of L
nodes comes from one of these sources:

- _POPULAR: L independent draws from a distribution q. It mixes uniform nodes with the nodes of all
  marks, of the anchor's marks, and of the anchor's latest marks.
- _MARK + w: one of the anchor's latest 4^w marks whose size t is about L or more. From it come
  o = min(t, L) - d nodes, where d has a probability proportional to 1 / ((d + 1) (d + 2)). The
  other L - o are draws from q. So d = 0 repeats a set or a part of it, and d = 1 swaps one node.

A draw fails if a node from q is in the mark or comes twice. So a set that shares o nodes with a
mark has the probability P(mark) P(d) (L - o)! (product of q over the others) / C(t, o) from it.
"""

from collections.abc import Iterator
from math import frexp, inf, log
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import gammaln

from remgof_r.arrays import Floats, Ints
from remgof_r.compiled import Array, helper, matrix_kernel
from remgof_r.events.actor_sets import ActorSets, set_keys, stacked, starts_of
from remgof_r.events.stream import DIRECTED, HyperStream
from remgof_r.risk.at_risk import AtRisk, Strata
from remgof_r.risk.lookup import ROLES, first_from, is_new_row, new_slots, run_entries
from remgof_r.risk.pools import CASE, LISTED, WHOLE, Learnt, Pools, PoolSource
from remgof_r.risk.sets import (
    Space,
    begin_pool,
    competes,
    copy_nodes,
    draw_uniform_set,
    edges_of,
    list_sets,
    log_count_sets,
    nodes_of,
    random_node,
    rounded_counts,
    sort_nodes,
    space_of,
    tally,
)

_POPULAR, _MARK = range(2)
_WINDOWS = 8
_UNIFORM = _MARK + _WINDOWS
_LONGEST = 4 ** (_WINDOWS - 1)  # marks in a window
_CLASSES = 32  # a mark is listed under each class c with 2^c <= its size
# The most marks in each span. Those for q are everyone's and twice the anchor's. The last span has
# the marks that are large enough to be copied.
_SPANS = (2**62, 1024, 16, _LONGEST)
_MOST_COPIES = 4_096  # actors in the marks of one event, if all its actors are anchors
# `count` says for which context a record holds. A node's kinds are listed[first:end].
_NODE = np.dtype([("count", "i8"), ("log_q", "f8"), ("first", "i8"), ("end", "i8")])
# `finder` is the node that met it first, and `last` the node that met it last. `shared` and `log_q`
# are the number of a set's nodes in it, and the sum of their log q.
_KIND = np.dtype(
    [(name, "i8") for name in ("count", "finder", "last", "size", "shared")]
    + [("log_q", "f8"), ("chance", "f8")]
)


class _Work(NamedTuple):
    """What the sets of a pool share while they have one anchor, and work space.

    The same set is often a mark many times. Here it is one *kind*, with the sum of their chances.
    """

    context: Ints  # the anchor, the class and the past that the rest is for; and a count of changes
    spans: Ints  # rows of (first mark, end); see `_SPANS`
    by_window: Floats  # the chance of a mark, by the first window that holds it
    nodes: Array  # _NODE
    kinds: Array  # _KIND
    listed: Ints  # the kinds with a node, at the places of its marks in `by_node`
    touched: Ints  # the kinds that share a node with a set


class _SetMarks(NamedTuple):
    """The marks of one role. Mark i has the sorted nodes node[start[i]:start[i + 1]]."""

    order: Ints  # of each mark, sorted: (anchor * _CLASSES + class) * n_events + event
    start: Ints
    node: Ints
    kind: Ints  # of each mark: a number for its set of nodes
    first_of: Ints  # the marks with node a are by_node[first_of[a]:first_of[a + 1]], in order
    by_node: Ints
    possible: Ints  # the nodes that can have this role
    everyone: int  # the anchor after the last actor
    n_events: int
    log_factorial: Floats
    work: Any = None  # a `_Work`, which the kernels need

    def with_work(self) -> Self:
        """Add empty work space."""
        work = _Work(
            context=np.array([-1, 0, 0, 0]),
            spans=np.zeros((len(_SPANS), 2), np.int64),
            by_window=np.zeros(_WINDOWS),
            nodes=np.zeros(len(self.first_of), _NODE),
            kinds=np.zeros(self.kind.max(initial=0) + 1, _KIND),
            listed=np.empty(len(self.by_node), np.int64),
            touched=np.empty(_LONGEST, np.int64),
        )
        return self._replace(work=work)


_Roles = tuple[_SetMarks, _SetMarks]
_Parts = tuple[tuple[int, int], tuple[int, int]]  # of each role; see `_free_part`


class _SetBatch(NamedTuple):
    """Consecutive cases as sets of nodes, from the case `first` of the space on."""

    first: int
    start: Ints
    nodes: Ints
    past: Ints  # the number of earlier events in the log
    log_count: Floats  # of the hyperedges at risk
    listed: Ints  # the number of possible controls, if the pool has them all; else 0
    points: Ints  # a row for each case: how many each source scatters


class SetPools(PoolSource):
    """The source of pools of hyperedges."""

    def __init__(self, log: HyperStream, risk: AtRisk, strata: Strata) -> None:
        super().__init__(log, risk, strata)
        self._marks = _marks_of(log, risk)
        self.learnt = Learnt(np.array([0.2] + [0.8 / _WINDOWS] * _WINDOWS + [0.2]), np.empty(0))

    def draw(self, cases: HyperStream, size: int, rng: np.random.Generator) -> Iterator[Pools]:
        risk = self._risk
        space = space_of(cases, risk, self._strata)
        log_counts = log_count_sets(cases, risk, self._strata)
        controls = rounded_counts(log_counts) - 1
        listed = np.where(controls < LISTED * size, controls, 0).astype(np.int64)
        nodes = nodes_of(cases, len(risk.actors))
        past = np.searchsorted(self._ticks, cases.tick)
        cuts = self._cuts(nodes.start, size)
        for part in map(slice, cuts, cuts[1:]):
            sets = nodes[part]
            rates = self.learnt.rates * size
            points = rng.poisson(rates, (len(sets), len(rates))) * (listed[part, None] == 0)
            batch = _SetBatch(
                part.start,
                sets.start,
                sets.actor,
                past[part],
                log_counts[part],
                listed[part],
                points,
            )
            # The rates change with each batch, and other threads use the same marks.
            marks = self._marks[0].with_work(), self._marks[1].with_work()
            sizes, entries, source, log_intensity = _scatter(space, batch, marks, rates, rng)
            edges = edges_of(ActorSets.of_sizes(sets.sizes.repeat(sizes), entries), risk)
            # pi = 1 - exp(-intensity). It can be far below the smallest floating-point number.
            inclusion = -np.expm1(-np.exp(np.clip(log_intensity, -700, 700)))
            log_inclusion = np.where(log_intensity < -700, log_intensity, np.log(inclusion))
            yield Pools(part, sizes, edges, inclusion, log_inclusion, source)


def _marks_of(log: HyperStream, risk: AtRisk) -> _Roles:
    """With one mode, each actor of an event is likely to send next, and to write to the others."""
    n = len(risk.actors)
    senders = log.senders
    receivers = log.receivers
    is_one_mode = log.kind == DIRECTED and risk.modes is None
    if is_one_mode:
        senders = senders.union(receivers)
        receivers = senders
    # The first sender of an event is always an anchor. An actor who never sends needs no marks.
    is_small = senders.sizes * receivers.sizes <= _MOST_COPIES
    first_senders = log.senders.only(np.diff(log.senders.row, prepend=-1) > 0)
    anchors = senders.only(is_small[senders.row]).union(first_senders)
    anchors = anchors.only(np.isin(anchors.actor, log.senders.actor))
    anchored = receivers[anchors.row]
    if is_one_mode and not risk.loops:
        anchored = anchored.only(anchored.actor != anchors.actor[anchored.row])
    events = np.arange(len(senders))
    everyone = np.full(len(events), n)
    anchor = np.append(anchors.actor, everyone)
    event = np.append(anchors.row, events)
    return (
        _indexed(everyone, events, senders, 0, risk),
        _indexed(anchor, event, stacked([anchored, log.receivers]), 1, risk),
    )


def _indexed(anchor: Ints, event: Ints, sets: ActorSets, role: int, risk: AtRisk) -> _SetMarks:
    """List each set under each class of its size. `role` is a position in `ROLES`."""
    n = len(risk.actors)
    n_events = int(event.max()) + 2
    mark, size_class = run_entries(np.frexp(sets.sizes)[1])
    keys = (anchor[mark] * _CLASSES + size_class) * n_events + event[mark]
    order = np.argsort(keys)
    marks = sets[mark[order]]
    node = marks.actor + role * n
    return _SetMarks(
        keys[order],
        marks.start,
        node,
        pd.factorize(set_keys(sets, n))[0][mark[order]],
        starts_of(np.bincount(node, minlength=2 * n)),
        marks.row[np.argsort(node, kind="stable")],
        np.flatnonzero(risk.can_be(ROLES[role])) + role * n,
        n,
        n_events,
        log_factorial=gammaln(np.arange(n + 1) + 1.0),
    )


@matrix_kernel
def _scatter(
    space: Space, batch: _SetBatch, marks: _Roles, rates: Floats, rng: np.random.Generator
) -> tuple[Ints, Ints, Ints, Floats]:
    """Return the sizes of the pools, their nodes, and each row's source and log intensity."""
    sizes = 1 + batch.listed + batch.points.sum(axis=1)  # at most
    out = np.empty((sizes * np.diff(batch.start)).sum(), np.int32)
    intensity = np.full(sizes.sum(), inf)
    sources = np.full(sizes.sum(), WHOLE)
    cumulated = np.cumsum(rates[:_UNIFORM])
    used = 0
    done = 0
    for k, past in enumerate(batch.past):
        case = batch.nodes[batch.start[k] : batch.start[k + 1]]
        rows = out[used : used + sizes[k] * len(case)].reshape(-1, len(case))
        slots = new_slots(len(rows))
        begin_pool(space, batch.first + k, case, rows, slots)
        if batch.listed[k]:
            list_sets(space, case, rows)
        else:
            free = _free_part(space, case, 0), _free_part(space, case, 1)
            sources[done] = CASE
            count = 1
            for source, points in enumerate(batch.points[k]):
                for _ in range(points):
                    row = rows[count]
                    if source == _UNIFORM:
                        draw_uniform_set(space, case, row, rng)
                    else:
                        copy_nodes(case, row)
                        if not _propose(
                            space, marks, free, past, rates, cumulated, source, row, rng
                        ):
                            continue
                    if is_new_row(rows, 0, count, slots):
                        sources[done + count] = source
                        count += 1
            sizes[k] = count
            log_uniform = log(rates[_UNIFORM]) - batch.log_count[k]
            for i in range(count):
                proposed = _log_proposal(space, marks, free, past, rates[:_UNIFORM], rows[i])
                intensity[done + i] = np.logaddexp(proposed, log_uniform)
        tally(space, space.wanted, case, -1)
        used += sizes[k] * len(case)
        done += sizes[k]
    return sizes, out[:used], sources[:done], intensity[:done]


@helper
def _free_part(space: Space, case: Ints, role: int) -> tuple[int, int]:
    """Return the range of a row's nodes in a role; (0, 0) if all rows have those of the case."""
    first = first_from(case, 0, len(case), role * space.n)
    end = first_from(case, first, len(case), (role + 1) * space.n)
    for node in case[first:end]:
        if space.size[space.group[node]] > space.wanted[space.group[node]]:
            return first, end
    return 0, 0


@helper
def _propose(
    space: Space,
    marks: _Roles,
    free: _Parts,
    past: int,
    rates: Floats,
    cumulated: Floats,
    source: int,
    row: Ints,
    rng: np.random.Generator,
) -> bool:
    """Replace the free parts of a copy of the case, or fail. `cumulated` are the sources' rates."""
    for role, (first, end) in enumerate(free):
        if first < end:
            chosen = source
            if end < free[1][1]:  # the source is that of the receivers; the senders get any
                chosen = first_from(cumulated, 0, _UNIFORM - 1, rng.random() * cumulated[-1])
            _find_spans(marks[role], rates, row, first, end, past)
            if not _draw_nodes(marks[role], chosen, row[first:end], rng):
                return False
    if row[-1] >= 2 * space.n:
        row[-1] = random_node(space, space.group[row[-1]], rng)
    return competes(space, row)


@helper
def _log_proposal(
    space: Space, marks: _Roles, free: _Parts, past: int, rates: Floats, row: Ints
) -> float:
    """Return the log intensity that all sources of `_propose` give to a hyperedge."""
    log_rate = log(rates.sum())
    total = log_rate
    for role, (first, end) in enumerate(free):
        if first < end:
            _find_spans(marks[role], rates, row, first, end, past)
            total += _log_intensity(marks[role], rates, row[first:end]) - log_rate
    if row[-1] >= 2 * space.n:
        total -= log(space.size[space.group[row[-1]]])
    return total


@helper
def _find_spans(
    marks: _SetMarks, rates: Floats, row: Ints, first: int, end: int, past: int
) -> None:
    """Find the marks for the nodes row[first:end], among the events before the position `past`."""
    work = marks.work
    anchor = row[0] if first else marks.everyone
    size_class = frexp(float(end - first))[1] - 1
    context = work.context
    if context[0] == anchor and context[1] == size_class and context[2] == past:
        return
    context[0] = anchor
    context[1] = size_class
    context[2] = past
    context[3] += 1
    for i, longest in enumerate(_SPANS):
        key = (anchor if i else marks.everyone) * _CLASSES + (size_class if i == 3 else 0)
        low = first_from(marks.order, 0, len(marks.order), key * marks.n_events)
        high = first_from(marks.order, low, len(marks.order), key * marks.n_events + past)
        work.spans[i, 0] = max(low, high - longest)
        work.spans[i, 1] = high
    chance = 0.0
    for w in range(_WINDOWS - 1, -1, -1):
        chance += rates[_MARK + w] / max(min(1 << (2 * w), work.spans[3, 1] - work.spans[3, 0]), 1)
        work.by_window[w] = chance


@helper
def _draw_from_q(marks: _SetMarks, rng: np.random.Generator) -> int:
    """A span without marks gives its share to the uniform nodes."""
    i = int(4 * rng.random())
    first = marks.start[marks.work.spans[i, 0]]
    end = marks.start[marks.work.spans[i, 1]]
    if i == 3 or first == end:
        return int(marks.possible[int(rng.random() * len(marks.possible))])
    return int(marks.node[first + int(rng.random() * (end - first))])


@helper
def _look_up(marks: _SetMarks, node: int) -> None:
    """Find a node's log q, and the kinds that can be copied with it, once for each context."""
    work = marks.work
    record = work.nodes[node]
    if record.count == work.context[3]:
        return
    record.count = work.context[3]
    uniform = 1 / len(marks.possible)
    high = marks.first_of[node + 1]
    total = uniform
    for i in range(len(_SPANS)):
        first = work.spans[i, 0]
        end = work.spans[i, 1]
        since = first_from(marks.by_node, marks.first_of[node], high, first)
        until = first_from(marks.by_node, since, high, end)
        if i < 3:
            total += (
                (until - since) / (marks.start[end] - marks.start[first])
                if first < end
                else uniform
            )
    record.log_q = log(total / 4)
    record.first = since
    record.end = since
    for mark in marks.by_node[since:until]:
        kind = work.kinds[marks.kind[mark]]
        if kind.count != record.count:
            kind.count = record.count
            kind.finder = node
            kind.last = -1
            kind.size = marks.start[mark + 1] - marks.start[mark]
            kind.chance = 0.0
        if kind.finder == node:
            kind.chance += work.by_window[(frexp(float(end - 1 - mark))[1] + 1) // 2]
        if kind.last != node:
            kind.last = node
            work.listed[record.end] = marks.kind[mark]
            record.end += 1


@helper
def _draw_nodes(marks: _SetMarks, source: int, out: Ints, rng: np.random.Generator) -> bool:
    """Write sorted nodes to `out`, or fail. The caller rejects repeated nodes."""
    done = 0
    first = 0
    end = 0
    if source >= _MARK:
        width = min(4 ** (source - _MARK), marks.work.spans[3, 1] - marks.work.spans[3, 0])
        if width == 0:
            return False
        mark = marks.work.spans[3, 1] - 1 - int(rng.random() * width)
        first = marks.start[mark]
        end = marks.start[mark + 1]
        most = min(end - first, len(out))
        # This inverts the distribution function of d.
        kept = max(1, most + 1 - int(1 / (1 - rng.random() * most / (most + 1))))
        for entry in range(first, end):
            if rng.random() * (end - entry) < kept - done:
                out[done] = marks.node[entry]
                done += 1
    for i in range(done, len(out)):
        out[i] = _draw_from_q(marks, rng)
        at = first_from(marks.node, first, end, out[i])
        if at < end and marks.node[at] == out[i]:
            return False
    sort_nodes(out)
    return True


@helper
def _log_intensity(marks: _SetMarks, rates: Floats, nodes: Ints) -> float:
    """Return the log of the sum over the sources of their rate times the set's probability."""
    size = len(nodes)
    factorial = marks.log_factorial
    work = marks.work
    count = 0  # of the kinds that share a node with the set
    all_log_q = 0.0
    for node in nodes:
        _look_up(marks, node)
        record = work.nodes[node]
        all_log_q += record.log_q
        for number in work.listed[record.first : record.end]:
            kind = work.kinds[number]
            if kind.shared == 0:
                work.touched[count] = number
                kind.log_q = 0.0
                count += 1
            kind.shared += 1
            kind.log_q += record.log_q
    total = log(rates[_POPULAR]) + factorial[size]
    # Consecutive kinds often share the same nodes with the set. They need only one logarithm.
    chances = 0.0
    scale = -inf
    for number in work.touched[:count]:
        kind = work.kinds[number]
        shared = kind.shared
        kind.shared = 0
        most = min(kind.size, size)
        chance = kind.chance * (most + 1) / (most * (most - shared + 1) * (most - shared + 2))
        next_scale = factorial[size - shared] - kind.log_q
        if shared == 1:
            chance /= kind.size
        else:
            next_scale -= factorial[kind.size] - factorial[shared] - factorial[kind.size - shared]
        if next_scale != scale and chances:
            total = np.logaddexp(total, scale + log(chances))
            chances = 0.0
        chances += chance
        scale = next_scale
    return float(all_log_q + np.logaddexp(total, scale + np.log(chances)))
