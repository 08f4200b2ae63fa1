"""Random sets of actors that resemble earlier ones, and the exact probability of each.

A *mark* is a set of actors from an earlier event. Marks are listed for an *anchor*: an actor who
took part in the event, or everyone. A set of L actors comes from one of these sources:

- POPULAR: L independent draws from a distribution q. It mixes uniform actors with the actors of all
  marks, of the anchor's marks, and of the anchor's latest marks.
- MARK + w: one of the anchor's latest 4^w marks whose size t is about L or more. From it come
  o = min(t, L) - d actors, where d has a probability proportional to 1 / ((d + 1) (d + 2)). The
  other L - o are draws from q. So d = 0 repeats a set or a part of it, and d = 1 swaps one actor.

A draw fails if an actor from q is in the mark or comes twice. So a set that shares o actors with a
mark has the probability P(mark) P(d) (L - o)! (product of q over the others) / C(t, o) from it.
"""

from math import exp, inf, log
from typing import NamedTuple

import numpy as np

from remgof_r.arrays import Floats, Ints
from remgof_r.compiled import matrix_kernel

POPULAR, MARK = range(2)
WINDOWS = 8  # the longest has 4^7 marks
CLASSES = 32  # a mark is listed under each class c with 2^c <= its size
_SPANS = (1024, 16)  # of the anchor's latest marks, in q


class Marks(NamedTuple):
    """Mark i has the sorted actors actor[start[i]:start[i + 1]]."""

    order: Ints  # of each mark, sorted: (anchor * CLASSES + class) * n_events + event
    start: Ints
    actor: Ints
    first_of: Ints  # the marks with actor a are by_actor[first_of[a]:first_of[a + 1]], in order
    by_actor: Ints
    possible: Ints  # the actors who can have this role
    n_events: int


class Work(NamedTuple):
    """Arrays that each set uses anew."""

    spans: Ints  # rows of (first mark, end): three for q, and then those to choose a mark from
    shared: Ints  # of each mark, from the latest back: the number of the set's actors in it
    log_q: Floats  # likewise, the sum of their log q
    touched: Ints
    log_factorial: Floats


@matrix_kernel
def _first_from(values: Ints, low: int, high: int, limit: int) -> int:
    """Return the first position in low:high whose value is at least `limit`, or else `high`."""
    while low < high:
        middle = (low + high) >> 1
        if values[middle] < limit:
            low = middle + 1
        else:
            high = middle
    return low


@matrix_kernel
def log_sum(one: float, other: float) -> float:
    """Return log(exp(one) + exp(other))."""
    high = max(one, other)
    low = min(one, other)
    return high if low == -inf else high + log(1 + exp(low - high))


@matrix_kernel
def find_spans(marks: Marks, anchor: int, size: int, past: int, spans: Ints) -> None:
    """Find the marks of the events before the position `past`. The last anchor is everyone."""
    everyone = len(marks.first_of) - 1
    size_class = 0
    while size >> (size_class + 1):
        size_class += 1
    for i in range(4):
        key = (anchor if i else everyone) * CLASSES + (size_class if i == 3 else 0)
        first = _first_from(marks.order, 0, len(marks.order), key * marks.n_events)
        end = _first_from(marks.order, first, len(marks.order), key * marks.n_events + past)
        longest = end if i == 0 else 4 ** (WINDOWS - 1) if i == 3 else _SPANS[i - 1]
        spans[i, 0] = max(first, end - longest)
        spans[i, 1] = end


@matrix_kernel
def _draw_actor(marks: Marks, spans: Ints, rng: np.random.Generator) -> int:
    """Draw from q. A span without marks gives its share to the uniform actors."""
    i = int(4 * rng.random())
    u = rng.random()
    if i == 3 or spans[i, 0] == spans[i, 1]:
        return int(marks.possible[int(u * len(marks.possible))])
    first = marks.start[spans[i, 0]]
    end = marks.start[spans[i, 1]]
    return int(marks.actor[first + int(u * (end - first))])


@matrix_kernel
def _log_q(marks: Marks, spans: Ints, actor: int) -> float:
    uniform = 1 / len(marks.possible)
    low = marks.first_of[actor]
    high = marks.first_of[actor + 1]
    total = uniform
    for i in range(3):
        first = spans[i, 0]
        end = spans[i, 1]
        if first == end:
            total += uniform
        else:
            since = _first_from(marks.by_actor, low, high, first)
            count = _first_from(marks.by_actor, since, high, end) - since
            total += count / (marks.start[end] - marks.start[first])
    return log(total / 4)


@matrix_kernel
def try_set(
    marks: Marks, spans: Ints, source: int, out: Ints, shift: int, rng: np.random.Generator
) -> bool:
    """Write actors plus `shift` to `out`, or fail. The caller rejects repeated actors."""
    size = len(out)
    done = 0
    first = 0
    end = 0
    if source >= MARK:
        width = min(4 ** (source - MARK), spans[3, 1] - spans[3, 0])
        if width == 0:
            return False
        mark = spans[3, 1] - 1 - int(rng.random() * width)
        first = marks.start[mark]
        end = marks.start[mark + 1]
        most = min(end - first, size)
        kept = max(1, most + 1 - int(1 / (1 - rng.random() * most / (most + 1))))
        for entry in range(first, end):
            if rng.random() * (end - entry) < kept - done:
                out[done] = marks.actor[entry] + shift
                done += 1
    for i in range(done, size):
        actor = _draw_actor(marks, spans, rng)
        at = _first_from(marks.actor, first, end, actor)
        if at < end and marks.actor[at] == actor:
            return False
        out[i] = actor + shift
    return True


@matrix_kernel
def log_intensity(marks: Marks, work: Work, rates: Floats, nodes: Ints, shift: int) -> float:
    """Return the log of the sum over the sources of their rate times the set's probability."""
    spans = work.spans
    size = len(nodes)
    factorial = work.log_factorial
    first = spans[3, 0]
    end = spans[3, 1]
    count = 0
    all_log_q = 0.0
    for node in nodes:
        actor = node - shift
        own = _log_q(marks, spans, actor)
        high = marks.first_of[actor + 1]
        all_log_q += own
        at = _first_from(marks.by_actor, marks.first_of[actor], high, first)
        while at < high and marks.by_actor[at] < end:
            age = end - 1 - marks.by_actor[at]
            if work.shared[age] == 0:
                work.touched[count] = age
                work.log_q[age] = 0.0
                count += 1
            work.shared[age] += 1
            work.log_q[age] += own
            at += 1
    total = log(rates[POPULAR]) + factorial[size]
    # Consecutive marks often share the same actors with the set. They need only one logarithm.
    chances = 0.0
    scale = inf
    for i in range(count):
        age = work.touched[i]
        shared = work.shared[age]
        own_size = marks.start[end - age] - marks.start[end - 1 - age]
        work.shared[age] = 0
        most = min(own_size, size)
        chance = 0.0
        for w in range(WINDOWS - 1, -1, -1):
            if age >> (2 * w):
                break
            chance += rates[MARK + w] / min(1 << (2 * w), end - first)
        chance *= (most + 1) / (most * (most - shared + 1) * (most - shared + 2))
        own_scale = factorial[size - shared] - work.log_q[age]
        if shared == 1:
            chance /= own_size
        else:
            own_scale -= factorial[own_size] - factorial[shared] - factorial[own_size - shared]
        if own_scale != scale and chances:
            total = log_sum(total, scale + log(chances))
            chances = 0.0
        chances = chances + chance
        scale = own_scale
    return all_log_q + (log_sum(total, scale + log(chances)) if chances else total)
