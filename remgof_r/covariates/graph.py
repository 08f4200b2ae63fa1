"""The events so far, stored so that a statistic reads only those that it needs.

Each dyad's events are a linked list (a *chain*) from its newest event (the *head*) to its oldest.
A link does not change once it is written, so removing the newest events changes no link. It holds
a total over earlier links, so that a count or a mean needs few of them. Totals are only ever added:
a difference of two would keep the rounding error of the events that are left out.

Each actor has a list of its receivers and one of its senders, in the order of their last contact;
without direction the two are one. Each list is a slice of one shared array, the *pool*, so that a
scan reads adjacent memory. A full list moves to a slice twice as long. No array grows with the
square of the number of actors.
"""

import sys
from math import exp, inf
from typing import NamedTuple

import numpy as np

from remgof_r.compiled import HASH_MULTIPLIER, Array, helper, kernel
from remgof_r.covariates.rule import (
    COUNT,
    DECAY,
    FIRST,
    IN,
    INDICATOR,
    LAST,
    MEAN,
    ORDERED_PAIRS,
    OUT,
    SHIFT,
    WITHOUT_LISTS,
    Rule,
)

NONE = -1  # in place of an event, a tick or a position
_EPSILON = 2.0**-52
LINK = np.dtype(
    [
        ("time", "f8"),
        ("tick", "i8"),
        ("weight", "f8"),  # for when="mean", `attach` sets it to the time since the first event
        ("total", "f8"),
        ("sender", "i4"),
        ("receiver", "i4"),
        ("previous", "i4"),
        ("jump", "i4"),  # a link further back, spaced so that a search takes logarithmic time
        ("first", "i4"),
        ("depth", "i4"),  # the earlier links; for a rule that `grows`, the ongoing events
    ]
)


@helper
def _takes_all(rule: Rule) -> bool:
    """Whether every event of a chain is always in range."""
    return rule.window == inf and not rule.closes and rule.combine != ORDERED_PAIRS


@helper
def _aged(value: float, age: float, rule: Rule) -> float:
    """Apply the half-life of a count."""
    return value * exp(-rule.rate * age) if rule.form == COUNT and rule.rate > 0 else value


@helper
def _grown(links: Array, head: int, now: float) -> float:
    """Return the time that the events of a chain have lasted."""
    return float(links[head].total + links[head].depth * (now - links[head].time))


@helper
def attach(links: Array, event: int, previous: int, rule: Rule) -> None:
    """Put an event at the head of its dyad's chain, and set its total.

    That is the sum of the weights, aged to this event's time. If the rule `_takes_all`, it runs
    over the whole chain, and otherwise over the events after `jump`.
    """
    link = links[event]
    link.previous = previous
    if rule.grows:
        link.depth = 1 if link.weight > 0 else -1
        link.total = min(link.weight, 0.0) if rule.ongoing else 0.0
        if previous != NONE:
            link.depth += links[previous].depth
            link.total += _grown(links, previous, link.time)
        if rule.ongoing and link.depth == 0:  # no rounding error may stay
            link.total = 0.0
        return
    if previous == NONE:
        link.jump = event
        link.first = event
        link.depth = 0
        if rule.when == MEAN:
            link.weight = 0.0
        link.total = link.weight if _takes_all(rule) else 0.0
        return
    before = links[previous]
    link.first = before.first
    link.depth = before.depth + 1
    far = links[before.jump]
    # Two jumps of one length are joined, as in a skew binary number.
    equal_jumps = before.depth - far.depth == far.depth - links[far.jump].depth
    link.jump = far.jump if equal_jumps else previous
    if rule.when == MEAN:
        link.weight = link.time - links[link.first].time
    link.total = link.weight
    if equal_jumps or _takes_all(rule):
        link.total += _aged(before.total, link.time - before.time, rule)
    if equal_jumps and not _takes_all(rule):
        link.total += _aged(far.total, link.time - far.time, rule)


@helper
def in_range(links: Array, event: int, now: float, after: int, rule: Rule) -> bool:
    """Whether an event exists, lies in the window and is later than the tick `after`.

    An age that equals the window may exceed it by the rounding errors of the three numbers.
    """
    if event == NONE:
        return False
    time = links[event].time
    rounding = _EPSILON * (abs(now) + abs(time) + rule.window)
    return bool(links[event].tick > after and now - time <= rule.window + rounding)


@helper
def oldest(links: Array, head: int, now: float, after: int, rule: Rule) -> int:
    """Return the oldest event that is `in_range`. The head must be in range."""
    if in_range(links, links[head].first, now, after, rule):
        return int(links[head].first)
    while True:
        link = links[head]
        if in_range(links, link.jump, now, after, rule):
            head = link.jump
        elif in_range(links, link.previous, now, after, rule):
            head = link.previous
        else:
            return head


@helper
def from_elapsed(elapsed: float, rule: Rule) -> float:
    """Convert an elapsed time to the statistic's form: exp(-rate * elapsed), 1, or the time."""
    if rule.form == DECAY:
        return exp(-rule.rate * elapsed)
    return 1.0 if rule.form == INDICATOR else elapsed


@helper
def _sum_in_range(
    links: Array, head: int, now: float, aged_to: float, after: int, rule: Rule
) -> tuple[float, int, int]:
    """Return the sum of the aged weights that are `in_range`, their number, and the next event."""
    if _takes_all(rule):
        last = links[head]
        return _aged(last.total, aged_to - last.time, rule), last.depth + 1, NONE
    total = 0.0
    count = 0
    while in_range(links, head, now, after, rule):
        link = links[head]
        if link.depth > 0 and in_range(links, link.jump, now, after, rule):
            value = link.total
            size = link.depth - links[link.jump].depth
            head = link.jump
        else:
            value = link.weight
            size = 1
            head = link.previous
        total += _aged(value, aged_to - link.time, rule)
        count += size
    return total, count, head


@helper
def value_of(links: Array, head: int, now: float, aged_to: float, after: int, rule: Rule) -> float:
    """Return the statistic of the events of one chain that are `in_range`.

    A half-life applies to their ages at the time `aged_to`.
    """
    if not in_range(links, head, now, after, rule):
        return 0.0
    last = links[head]
    if rule.distinct:
        return 0.0 if rule.ongoing and last.total == 0 else 1.0
    if rule.grows:
        return _grown(links, head, now)
    if rule.form != COUNT and rule.when == LAST:
        return from_elapsed(now - last.time, rule)
    if rule.when == FIRST:
        return from_elapsed(now - links[oldest(links, head, now, after, rule)].time, rule)
    total, count, _ = _sum_in_range(links, head, now, aged_to, after, rule)
    if rule.form == COUNT:
        return total
    return from_elapsed(max(now - links[last.first].time - total / count, 0.0), rule)


@helper
def ordered_pairs(links: Array, first: int, second: int, now: float, rule: Rule) -> float:
    """Sum the products of the weights of an event of one chain and a later event of another.

    Going back in time, it takes a run of events from each chain in turn.
    """
    total = 0.0
    later = 0.0
    while in_range(links, first, now, NONE, rule):
        run, _, second = _sum_in_range(links, second, now, now, links[first].tick, rule)
        later += run
        after = NONE if second == NONE else links[second].tick - 1
        run, _, first = _sum_in_range(links, first, now, now, after, rule)
        total += run * later
    return min(total, 1.0) if rule.distinct else total


LIST = np.dtype([("start", "i8"), ("end", "i8"), ("limit", "i8")])
ENTRY = np.dtype([("partner", "i4"), ("event", "i4")])  # the last event with that partner
_MIN_SIZE = 4  # of the slice for a list


class Graph(NamedTuple):
    """The state of a machine."""

    links: Array  # LINK, one for each event
    heads: Array  # a hash table of each dyad's last event, at most half full
    lists: Array  # LIST; one extra row at the end holds the first free place in the pool
    pool: Array  # ENTRY, the most recent partner last
    # Work space, one for each actor: see `index_partners`. For a shift, each sequence's last event.
    places: Array
    sequence: Array  # of each actor
    in_offset: int  # rows from an actor's list of receivers to its list of senders


@helper
def list_of(graph: Graph, actor: int, side: int) -> int:
    """Return the row of `graph.lists` for an actor's receivers (OUT) or senders (IN)."""
    return actor + side * graph.in_offset


@helper
def place_of(graph: Graph, row: int, partner: int) -> int:
    """Return where in the pool a list holds a partner, or NONE."""
    pool = graph.pool
    span = graph.lists[row]
    # Numba tests a signed index for a negative value, so the busiest loops use unsigned ones.
    for place in range(span.end - 1, span.start - 1, -1):
        if pool[np.uint64(place)].partner == partner:
            return place
    return NONE


@helper
def _slot(graph: Graph, sender: int, receiver: int) -> int:
    """Return a dyad's slot in the hash table, or the empty slot where it belongs."""
    heads = graph.heads
    directed = graph.in_offset > 0
    one, two = (sender, receiver) if directed or sender < receiver else (receiver, sender)
    key = np.uint64(one) * np.uint64(len(graph.places)) + np.uint64(two)
    # The high bits of the product are well mixed. The length of the table is a power of two.
    slot = np.int64((key * HASH_MULTIPLIER) >> np.uint64(32)) & (len(heads) - 1)
    while heads[slot] != NONE:
        link = graph.links[heads[slot]]
        if link.sender == one and link.receiver == two:
            break
        if not directed and link.sender == two and link.receiver == one:
            break
        slot = (slot + 1) & (len(heads) - 1)
    return int(slot)


@helper
def last_event(graph: Graph, sender: int, receiver: int) -> int:
    """Return the head of a dyad's chain, or NONE."""
    return int(graph.heads[_slot(graph, sender, receiver)])


@helper
def last_tick(graph: Graph, sender: int, receiver: int) -> int:
    """Return the tick of a dyad's last event, or NONE."""
    event = last_event(graph, sender, receiver)
    return NONE if event == NONE else int(graph.links[event].tick)


@helper
def index_partners(graph: Graph, row: int) -> None:
    """Prepare `indexed_event` for one list. It detects old entries, so none is cleared."""
    pool = graph.pool
    span = graph.lists[row]
    for place in range(span.start, span.end):
        graph.places[np.uint64(pool[np.uint64(place)].partner)] = place


@helper
def indexed_event(graph: Graph, row: int, partner: int) -> int:
    """Return the last event with a partner in the list last indexed, or NONE."""
    place = graph.places[partner]
    span = graph.lists[row]
    if span.start <= place < span.end and graph.pool[place].partner == partner:
        return int(graph.pool[place].event)
    return NONE


@helper
def _move_to_end(graph: Graph, row: int, partner: int, event: int, is_new: bool) -> None:
    """Make `partner` the last entry of a list, with `event` as its last event."""
    pool = graph.pool
    span = graph.lists[row]
    if is_new:
        if span.end == span.limit:
            free = graph.lists[len(graph.lists) - 1]
            size = span.end - span.start
            for i in range(size):
                pool[free.end + i] = pool[span.start + i]
            span.start = free.end
            span.end = free.end + size
            free.end += max(2 * size, _MIN_SIZE)
            span.limit = free.end
        span.end += 1
    else:
        for place in range(place_of(graph, row, partner), span.end - 1):
            pool[np.uint64(place)] = pool[np.uint64(place + 1)]
    newest = pool[span.end - 1]
    newest.partner = partner
    newest.event = event


@helper
def _move_back(graph: Graph, row: int, previous: int) -> None:
    """Undo `_move_to_end`. `previous` is the earlier event with that partner, or NONE."""
    pool = graph.pool
    span = graph.lists[row]
    if previous == NONE:
        span.end -= 1
        return
    place = span.end - 1
    partner = pool[place].partner
    while place > span.start and pool[place - 1].event > previous:
        pool[place] = pool[place - 1]
        place -= 1
    pool[place].partner = partner
    pool[place].event = previous


@helper
def add_event(graph: Graph, event: int, rule: Rule) -> None:
    """Add the next event to the hash table, its chain and the lists of its actors."""
    sender = graph.links[event].sender
    receiver = graph.links[event].receiver
    if rule.family == SHIFT:  # its chains are the sequences
        graph.links[event].previous = graph.places[graph.sequence[sender]]
        graph.places[graph.sequence[sender]] = event
        return
    slot = _slot(graph, sender, receiver)
    previous = graph.heads[slot]
    graph.heads[slot] = event
    attach(graph.links, event, previous, rule)
    if rule.family in WITHOUT_LISTS:
        return
    sent = list_of(graph, sender, OUT)
    received = list_of(graph, receiver, IN)
    _move_to_end(graph, sent, receiver, event, previous == NONE)
    if received != sent:
        _move_to_end(graph, received, sender, event, previous == NONE)


@kernel
def remove_events(graph: Graph, rule: Rule, keep: int, count: int) -> None:
    """Undo `add_event` for the events keep:count."""
    for event in range(count - 1, keep - 1, -1):
        link = graph.links[event]
        if rule.family == SHIFT:
            graph.places[graph.sequence[link.sender]] = link.previous
            continue
        if rule.family not in WITHOUT_LISTS:
            sent = list_of(graph, link.sender, OUT)
            received = list_of(graph, link.receiver, IN)
            _move_back(graph, sent, link.previous)
            if received != sent:
                _move_back(graph, received, link.previous)
        # Dyads are removed in reverse order of insertion, so linear probing finds all others.
        graph.heads[_slot(graph, link.sender, link.receiver)] = link.previous


@kernel
def _rehash(graph: Graph, count: int) -> None:
    """Fill an empty hash table from the first `count` events."""
    for event in range(count):
        link = graph.links[event]
        graph.heads[_slot(graph, link.sender, link.receiver)] = event


def empty_graph(n_actors: int, directed: bool, n_events: int = 0) -> Graph:
    """Return a graph with links for so many events. Growing later holds two copies at once."""
    return Graph(
        links=np.empty(n_events, LINK),
        heads=np.full(1, NONE, np.int32),
        lists=np.zeros(2 * n_actors + 1, LIST),
        pool=np.empty(0, ENTRY),
        places=np.full(n_actors, NONE, np.int64),
        sequence=np.zeros(n_actors, np.int32),
        in_offset=int(n_actors) if directed else 0,
    )


def with_room(
    graph: Graph, rule: Rule, seen: int, count: int, most_dyads: int = sys.maxsize
) -> Graph:
    """Enlarge a graph of `seen` events to hold `count`, since a kernel cannot allocate arrays."""
    graph = graph._replace(links=grown(graph.links, seen, count))
    dyads = min(len(graph.links), most_dyads)
    if rule.family not in WITHOUT_LISTS:
        # A dyad is in two lists, and all slices that a list has used sum to less than four times
        # its length. Pages that are never written use no physical memory.
        used = int(graph.lists["end"][-1])
        needed = used + 8 * dyads + _MIN_SIZE * len(graph.lists)
        graph = graph._replace(pool=grown(graph.pool, used, needed))
    if rule.family != SHIFT and 2 * dyads > len(graph.heads):
        graph = graph._replace(heads=np.full(1 << (2 * dyads - 1).bit_length(), NONE, np.int32))
        _rehash(graph, seen)
    return graph


def grown(array: Array, used: int, needed: int) -> Array:
    """Return an array with room for `needed` values that starts with the first `used`."""
    if needed <= len(array):
        return array
    larger = np.empty(max(needed, 2 * len(array)), array.dtype)
    larger[:used] = array[:used]
    return larger
