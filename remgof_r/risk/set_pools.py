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
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from remgof_r.arrays import Floats, Ints
from remgof_r.compiled import helper, matrix_kernel
from remgof_r.events.actor_sets import ActorSets, stacked, starts_of
from remgof_r.events.stream import DIRECTED, HyperStream
from remgof_r.risk.at_risk import AtRisk, Strata
from remgof_r.risk.lookup import ROLES, first_from, is_new_row, new_slots, run_entries
from remgof_r.risk.pools import CASE, LISTED, WHOLE, Pools, PoolSource
from remgof_r.risk.sets import (
    Space,
    begin_pool,
    competes,
    copy_nodes,
    draw_uniform_set,
    edges_of,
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


class _SetMarks(NamedTuple):
    """The marks of one role. Mark i has the sorted nodes node[start[i]:start[i + 1]]."""

    order: Ints  # of each mark, sorted: (anchor * _CLASSES + class) * n_events + event
    start: Ints
    node: Ints
    first_of: Ints  # the marks with node a are by_node[first_of[a]:first_of[a + 1]], in order
    by_node: Ints
    possible: Ints  # the nodes that can have this role
    everyone: int  # the anchor after the last actor
    n_events: int
    log_factorial: Floats
    # Each set uses these anew:
    spans: Ints  # rows of (first mark, end); see `_SPANS`
    shared: Ints  # of each mark, from the latest back: the number of the set's nodes in it
    log_q: Floats  # likewise, the sum of their log q
    touched: Ints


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
        self._rates = np.array([0.2] + [0.8 / _WINDOWS] * _WINDOWS + [0.2])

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
            rates = self._rates * size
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
            sizes, entries, source, log_intensity = _scatter(space, batch, self._marks, rates, rng)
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
        starts_of(np.bincount(node, minlength=2 * n)),
        marks.row[np.argsort(node, kind="stable")],
        np.flatnonzero(risk.can_be(ROLES[role])) + role * n,
        n,
        n_events,
        log_factorial=gammaln(np.arange(n + 1) + 1.0),
        spans=np.zeros((len(_SPANS), 2), np.int64),
        shared=np.zeros(_LONGEST, np.int64),
        log_q=np.zeros(_LONGEST),
        touched=np.zeros(_LONGEST, np.int64),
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
        begin_pool(space, batch.first + k, case, rows, slots, batch.listed[k], rng)
        if not batch.listed[k]:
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
                        if not _propose(space, marks, free, past, cumulated, source, row, rng):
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
            _find_spans(marks[role], row, first, end, past)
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
            _find_spans(marks[role], row, first, end, past)
            total += _log_intensity(marks[role], rates, row[first:end]) - log_rate
    if row[-1] >= 2 * space.n:
        total -= log(space.size[space.group[row[-1]]])
    return total


@helper
def _find_spans(marks: _SetMarks, row: Ints, first: int, end: int, past: int) -> None:
    """Find the marks for the nodes row[first:end], among the events before the position `past`."""
    anchor = row[0] if first else marks.everyone
    size_class = frexp(float(end - first))[1] - 1
    for i, longest in enumerate(_SPANS):
        key = (anchor if i else marks.everyone) * _CLASSES + (size_class if i == 3 else 0)
        low = first_from(marks.order, 0, len(marks.order), key * marks.n_events)
        high = first_from(marks.order, low, len(marks.order), key * marks.n_events + past)
        marks.spans[i, 0] = max(low, high - longest)
        marks.spans[i, 1] = high


@helper
def _draw_from_q(marks: _SetMarks, rng: np.random.Generator) -> int:
    """A span without marks gives its share to the uniform nodes."""
    i = int(4 * rng.random())
    first = marks.start[marks.spans[i, 0]]
    end = marks.start[marks.spans[i, 1]]
    if i == 3 or first == end:
        return int(marks.possible[int(rng.random() * len(marks.possible))])
    return int(marks.node[first + int(rng.random() * (end - first))])


@helper
def _log_q(marks: _SetMarks, node: int) -> float:
    uniform = 1 / len(marks.possible)
    high = marks.first_of[node + 1]
    total = uniform
    for i in range(3):
        first = marks.spans[i, 0]
        end = marks.spans[i, 1]
        if first == end:
            total += uniform
        else:
            since = first_from(marks.by_node, marks.first_of[node], high, first)
            count = first_from(marks.by_node, since, high, end) - since
            total += count / (marks.start[end] - marks.start[first])
    return log(total / 4)


@helper
def _draw_nodes(marks: _SetMarks, source: int, out: Ints, rng: np.random.Generator) -> bool:
    """Write sorted nodes to `out`, or fail. The caller rejects repeated nodes."""
    done = 0
    first = 0
    end = 0
    if source >= _MARK:
        width = min(4 ** (source - _MARK), marks.spans[3, 1] - marks.spans[3, 0])
        if width == 0:
            return False
        mark = marks.spans[3, 1] - 1 - int(rng.random() * width)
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
    first = marks.spans[3, 0]
    end = marks.spans[3, 1]
    count = 0  # of the marks that share a node with the set
    all_log_q = 0.0
    for node in nodes:
        log_q = _log_q(marks, node)
        all_log_q += log_q
        high = marks.first_of[node + 1]
        at = first_from(marks.by_node, marks.first_of[node], high, first)
        while at < high and marks.by_node[at] < end:
            age = end - 1 - marks.by_node[at]
            if marks.shared[age] == 0:
                marks.touched[count] = age
                marks.log_q[age] = 0.0
                count += 1
            marks.shared[age] += 1
            marks.log_q[age] += log_q
            at += 1
    total = log(rates[_POPULAR]) + factorial[size]
    # Consecutive marks often share the same nodes with the set. They need only one logarithm.
    chances = 0.0
    scale = -inf
    for age in marks.touched[:count]:
        shared = marks.shared[age]
        marks.shared[age] = 0
        mark_size = marks.start[end - age] - marks.start[end - 1 - age]
        most = min(mark_size, size)
        chance = 0.0
        for w in range(_WINDOWS - 1, -1, -1):
            if age >> (2 * w):
                break
            chance += rates[_MARK + w] / min(1 << (2 * w), end - first)
        chance *= (most + 1) / (most * (most - shared + 1) * (most - shared + 2))
        next_scale = factorial[size - shared] - marks.log_q[age]
        if shared == 1:
            chance /= mark_size
        else:
            next_scale -= factorial[mark_size] - factorial[shared] - factorial[mark_size - shared]
        if next_scale != scale and chances:
            total = np.logaddexp(total, scale + log(chances))
            chances = 0.0
        chances += chance
        scale = next_scale
    return float(all_log_q + np.logaddexp(total, scale + np.log(chances)))
