"""The loop that draws each event's pool of dyads. `risk/pools.py` describes the method.

Each source scatters points over the dyads as a Poisson process. A dyad with the total intensity
lambda is then in the pool with the probability 1 - exp(-lambda), independently of all others.
"""

from typing import NamedTuple

import numpy as np

from remgof_r.arrays import Floats, Ints
from remgof_r.compiled import HASH_MULTIPLIER, matrix_helper, matrix_kernel

RECENT = (1, 16, 256)  # numbers of latest events whose actors are sources
# The sources. RECENT_ACTOR + 2 w + end puts an actor of the last RECENT[w] events at that end.
# LATEST + 2 w + reverse is a dyad whose latest mark is 2^w to 2^(w + 1) - 1 marks back.
UNIFORM, WEIGHTED, ANY_MARK, RECENT_ACTOR = range(4)
LATEST = RECENT_ACTOR + 2 * len(RECENT)
CASE = -1


class Marks(NamedTuple):
    """The dyad of each event of the log, and its reverse, sorted by stratum and then by time."""

    sender: Ints
    receiver: Ints
    reverse: Ints  # 0 or 1
    following: Ints  # the position of the next mark on the same dyad; else the number of marks
    earlier: Ints  # the number of marks on its dyad, up to and including this one
    start: Ints  # actor a's marks as a sender are by_sender[start[a]:start[a + 1]]
    by_sender: Ints  # receiver * (number of marks) + position, sorted within each sender


class Side(NamedTuple):
    """The senders or the receivers: event k may take items[first[k]:first[k] + length[k]]."""

    items: Ints
    first: Ints
    length: Ints
    cumulated: Floats  # the weights of the items, cumulated from 0
    weight: Floats  # of each actor
    group: Ints  # of each actor, in the strata


class Batch(NamedTuple):
    """Some cases in time order, and what each may know of the log."""

    sender: Ints
    receiver: Ints
    type: Ints
    past: Ints  # the number of earlier events in the log
    first_mark: Ints  # the earlier marks in the case's stratum are first_mark:end_mark
    end_mark: Ints
    n_types: int  # 1 if controls have the type of their case
    directed: bool
    listed: bool  # whether the two sides hold the ends of listed dyads, in one order


@matrix_helper
def _total(side: Side, k: int) -> float:
    return float(side.cumulated[side.first[k] + side.length[k]] - side.cumulated[side.first[k]])


@matrix_helper
def _last_at_most(values: Floats | Ints, low: int, high: int, limit: float) -> int:
    """Return the last position in low:high whose value is at most `limit`, or else `low`."""
    size = high - low
    while size > 1:
        half = size >> 1
        low = low + half if values[np.uint64(low + half)] <= limit else low
        size -= half
    return low


@matrix_helper
def _pick(side: Side, k: int, u: float, weighted: bool) -> int:
    """Turn a uniform number into a position among the items."""
    first = side.first[k]
    length = side.length[k]
    if not weighted:
        return int(first + min(int(u * length), length - 1))
    limit = side.cumulated[first] + u * _total(side, k)
    return _last_at_most(side.cumulated, first, first + length, limit)


@matrix_helper
def _from_marks(marks: Marks, rates: Floats, first: int, end: int, one: int, two: int) -> float:
    """Return the intensity that the marks first:end give to a dyad."""
    low = marks.start[one]
    high = marks.start[one + 1]
    base = two * len(marks.sender)
    if low == high:
        return 0.0
    mark = marks.by_sender[_last_at_most(marks.by_sender, low, high, base + end - 1)] - base
    if not first <= mark < end:
        return 0.0
    window = 0
    while (end - mark) >> (window + 1):
        window += 1
    latest = rates[LATEST + 2 * window + marks.reverse[mark]] / (1 << window)
    return float(latest + rates[ANY_MARK] * marks.earlier[mark] / (end - first))


@matrix_kernel
def draw_pools(
    batch: Batch,
    senders: Side,
    receivers: Side,
    marks: Marks,
    ends: Ints,
    rates: Floats,
    rng: np.random.Generator,
) -> tuple[Ints, Ints, Floats]:
    """Return the sizes of the pools, their rows, and each row's intensity.

    The four lines of the rows are the sender, the receiver, the type and the first source. Each
    pool begins with its case. `ends` holds the sender and the receiver of each event of the log.
    """
    n = len(batch.past)
    n_actors = len(senders.weight)
    mean = rates.sum()
    room = int(n * (mean + 1) + 12 * np.sqrt(n * mean) + 100)
    sizes = np.zeros(n, np.int64)
    rows = np.empty((4, room), np.int32)
    intensity = np.empty(room)
    slots = 1 << int(np.log2(4 * mean + 400) + 1)  # of a hash table that finds repeated dyads
    keys = np.zeros(slots, np.int64)
    owner = np.full(slots, -1)
    recent = np.zeros((n_actors, len(RECENT)), np.int32)  # how often each actor is in each window
    oldest = seen = 2 * max(batch.past[0] - RECENT[-1], 0)
    used = 0
    for k in range(n):
        while seen < 2 * batch.past[k]:
            for w in range(len(RECENT)):
                recent[ends[seen], w] += 1
                if seen - 2 * RECENT[w] >= oldest:
                    recent[ends[seen - 2 * RECENT[w]], w] -= 1
            seen += 1
        first = batch.first_mark[k]
        end = batch.end_mark[k]
        begin = used
        sender_group = senders.group[batch.sender[k]]
        receiver_group = receivers.group[batch.receiver[k]]

        # Draw the points: their gaps on the line of all sources' rates are exponential.
        source = CASE
        place = 0.0
        s = batch.sender[k]
        r = batch.receiver[k]
        kind = batch.type[k]
        while True:
            if s >= 0 and used < room - (n - k):
                if not batch.directed and r < s:
                    s, r = r, s
                key = (s * n_actors + r) * batch.n_types + kind
                slot = np.int64(np.uint64(key) * HASH_MULTIPLIER >> np.uint64(40))
                while owner[slot & (slots - 1)] == k and keys[slot & (slots - 1)] != key:
                    slot += 1
                if owner[slot & (slots - 1)] != k:
                    owner[slot & (slots - 1)] = k
                    keys[slot & (slots - 1)] = key
                    rows[0, used] = s
                    rows[1, used] = r
                    rows[2, used] = kind
                    rows[3, used] = source
                    used += 1
            source = max(source, 0)
            place = place + rng.standard_exponential()
            while source < len(rates) and place >= rates[source]:
                place -= rates[source]
                source += 1
            if source == len(rates):
                break
            u = place / rates[source]
            s = -1
            if batch.n_types > 1:
                kind = int(rng.random() * batch.n_types)
            if source <= WEIGHTED:
                at = _pick(senders, k, u, source == WEIGHTED)
                s = senders.items[at]
                at = at if batch.listed else _pick(receivers, k, rng.random(), source == WEIGHTED)
                r = receivers.items[at]
            elif source == ANY_MARK:
                if end > first:
                    mark = min(first + int(u * (end - first)), end - 1)
                    s = marks.sender[mark]
                    r = marks.receiver[mark]
            elif source < LATEST:
                at = seen - 1 - int(u * 2 * RECENT[(source - RECENT_ACTOR) >> 1])
                if at >= 0 and not batch.listed:
                    if (source - RECENT_ACTOR) & 1 == 0:
                        if senders.group[ends[at]] == sender_group:
                            s = ends[at]
                            r = receivers.items[_pick(receivers, k, rng.random(), True)]
                    elif receivers.group[ends[at]] == receiver_group:
                        s = senders.items[_pick(senders, k, rng.random(), True)]
                        r = ends[at]
            else:
                mark = end - int((1 + u) * (1 << ((source - LATEST) >> 1)))
                is_latest = mark >= first and marks.following[mark] >= end
                if is_latest and marks.reverse[mark] == (source - LATEST) & 1:
                    s = marks.sender[mark]
                    r = marks.receiver[mark]
        sizes[k] = used - begin

        # Sum the intensity that all sources give to each dyad.
        per_sender = 1 / _total(senders, k)
        per_receiver = 1 / _total(receivers, k)
        uniform = rates[UNIFORM] / senders.length[k] / (1 if batch.listed else receivers.length[k])
        weighted = rates[WEIGHTED] * per_sender * (1.0 if batch.listed else per_receiver)
        for row in range(begin, used):
            s = rows[0, row]
            r = rows[1, row]
            total = _from_marks(marks, rates, first, end, s, r)
            if batch.listed:
                total += uniform + weighted * senders.weight[s] * receivers.weight[r]
            for _ in range(0 if batch.listed else 1 if batch.directed or s == r else 2):
                if senders.group[s] == sender_group and receivers.group[r] == receiver_group:
                    a = senders.weight[s]
                    b = receivers.weight[r]
                    total += uniform + weighted * a * b
                    for w in range(len(RECENT)):
                        sends = rates[RECENT_ACTOR + 2 * w] * recent[s, w] * b * per_receiver
                        gets = rates[RECENT_ACTOR + 2 * w + 1] * recent[r, w] * a * per_sender
                        total += (sends + gets) * (0.5 / RECENT[w])
                s, r = r, s
            intensity[row] = total / batch.n_types
    return sizes, rows[:, :used], intensity[:used]
