"""Each dyad's last event, and each actor's partners in the order of their last contact.

An actor has a list of receivers and a list of senders; without direction the two are one. Each list
is a slice of one shared array, the pool, so that a scan reads adjacent memory. A full list moves
to a slice twice as long. No array grows with the square of the number of actors.
"""

from typing import NamedTuple

import numpy as np

from remgof_r.compiled import HASH_MULTIPLIER, Array, helper, kernel
from remgof_r.covariates.statistics.chains import NONE, attach
from remgof_r.covariates.statistics.rule import IN, OUT, WITHOUT_LISTS, Rule

LIST = np.dtype([("start", "i8"), ("end", "i8"), ("limit", "i8")])
ENTRY = np.dtype([("partner", "i4"), ("event", "i4")])  # the last event with that partner
MIN_SIZE = 4  # of the slice for a list


class Graph(NamedTuple):
    """The state of a machine."""

    links: Array  # LINK, one for each event
    heads: Array  # a hash table of each dyad's last event, at most half full
    lists: Array  # LIST; one extra row at the end holds the first free place in the pool
    pool: Array  # ENTRY, the most recent partner last
    places: Array  # work space, one for each actor: see `index_partners`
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
    for place in range(span.end - 1, span.start - 1, -1):
        if pool[np.uint64(place)].partner == partner:
            return place
    return NONE


@helper
def dyad_hash(graph: Graph, one: int, two: int) -> np.uint64:
    """Return a hash of an ordered pair. Use its high bits."""
    return (np.uint64(one) * np.uint64(len(graph.places)) + np.uint64(two)) * HASH_MULTIPLIER


@helper
def _slot(graph: Graph, sender: int, receiver: int) -> int:
    """Return a dyad's slot in the hash table, or the empty slot where it belongs."""
    heads = graph.heads
    directed = graph.in_offset > 0
    one, two = (sender, receiver) if directed or sender < receiver else (receiver, sender)
    slot = np.int64(dyad_hash(graph, one, two) >> np.uint64(32)) & (len(heads) - 1)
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
            free.end += max(2 * size, MIN_SIZE)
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
        if rule.family not in WITHOUT_LISTS:
            sent = list_of(graph, link.sender, OUT)
            received = list_of(graph, link.receiver, IN)
            _move_back(graph, sent, link.previous)
            if received != sent:
                _move_back(graph, received, link.previous)
        # Dyads are removed in reverse order of insertion, so linear probing finds all others.
        graph.heads[_slot(graph, link.sender, link.receiver)] = link.previous


@kernel
def rehash(graph: Graph, count: int) -> None:
    """Fill an empty hash table from the first `count` events."""
    for event in range(count):
        link = graph.links[event]
        graph.heads[_slot(graph, link.sender, link.receiver)] = event
