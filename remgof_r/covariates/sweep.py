"""The loop over queries and events, and the value of each family of statistics.

A query sees exactly the events with a smaller tick.
"""

from math import inf
from typing import NamedTuple

from remgof_r.arrays import Floats, Ints
from remgof_r.compiled import Array, helper, kernel
from remgof_r.covariates.graph import (
    NONE,
    Graph,
    add_event,
    from_elapsed,
    in_range,
    index_partners,
    indexed_event,
    last_event,
    last_tick,
    list_of,
    oldest,
    ordered_pairs,
    place_of,
    value_of,
)
from remgof_r.covariates.rule import (
    COUNT,
    DYAD,
    FIRST,
    FOUR_CYCLE,
    IN,
    INDICATOR,
    MEAN,
    ORDERED_PAIRS,
    OUT,
    PARTNERS,
    PRODUCT,
    RANK,
    TWO_PATH,
    Rule,
)

# The role that an actor had in the previous event.
SENDER, RECEIVER, OTHER = range(3)
N_ANSWERS = 1 << 14  # that `sweep` remembers; they stay in the processor's cache
_SENDER_STEP = 1021  # a prime, which spreads the senders over these


@helper
def _add_path(summary: float, n_paths: int, value: float, rule: Rule) -> float:
    """Add one path to the summary. `value` is its count for a count, else its age."""
    if n_paths == 0 or rule.form == COUNT or rule.when == MEAN:
        return summary + value
    return max(summary, value) if rule.when == FIRST else min(summary, value)


@helper
def _finish(summary: float, n_paths: int, rule: Rule) -> float:
    """Convert the summary of `n_paths` paths to the value of the statistic."""
    if n_paths == 0 or rule.form == COUNT:
        return summary
    return from_elapsed(summary / n_paths if rule.when == MEAN else summary, rule)


@helper
def _two_paths(graph: Graph, one: int, two: int, now: float, after: int, rule: Rule) -> float:
    """Summarise the third actors in a list of `one` (first leg) and of `two` (second leg)."""
    links = graph.links
    pool = graph.pool
    row = list_of(graph, one, rule.first)
    span = graph.lists[list_of(graph, two, rule.second)]
    if span.start == span.end or not in_range(links, pool[span.end - 1].event, now, after, rule):
        return 0.0
    index_partners(graph, row)
    ordered = rule.ordered and rule.form != COUNT
    one_is_enough = rule.form == INDICATOR or (ordered and rule.when not in (FIRST, MEAN))
    summary = 0.0
    n_paths = 0
    for place in range(span.end - 1, span.start - 1, -1):
        third = pool[place].partner
        second = pool[place].event
        first = indexed_event(graph, row, third)
        if first == NONE or third in (one, two):
            continue
        if not in_range(links, second, now, after, rule):
            break  # the rest of the list is even older
        if not in_range(links, first, now, after if rule.latest else NONE, rule):
            continue
        if rule.combine == ORDERED_PAIRS:
            value = ordered_pairs(links, first, second, now, rule)
        elif rule.form == COUNT:
            value = value_of(links, first, now, now, NONE, rule)
            other = value_of(links, second, now, now, NONE, rule)
            value = value * other if rule.combine == PRODUCT else min(value, other)
        elif ordered:
            # Some event of the first leg must precede the last one of the second.
            if links[first].tick >= links[second].tick and (
                rule.latest
                or links[oldest(links, first, now, NONE, rule)].tick >= links[second].tick
            ):
                continue
            value = now - links[second].time
        else:
            value = now - links[max(first, second)].time
        summary = _add_path(summary, n_paths, value, rule)
        n_paths += 1
        if one_is_enough:
            break
    return _finish(summary, n_paths, rule)


@helper
def _four_cycles(graph: Graph, sender: int, receiver: int, now: float, rule: Rule) -> float:
    """Summarise the paths sender -> target <- peer -> receiver through two further actors."""
    links = graph.links
    pool = graph.pool
    row = list_of(graph, sender, OUT)
    peers = graph.lists[list_of(graph, receiver, IN)]
    index_partners(graph, row)
    summary = 0.0
    n_paths = 0
    for outer in range(peers.end - 1, peers.start - 1, -1):
        peer = pool[outer].partner
        third = pool[outer].event
        if not in_range(links, third, now, NONE, rule):
            break
        if peer in (sender, receiver):
            continue
        third_count = value_of(links, third, now, now, NONE, rule) if rule.form == COUNT else inf
        targets = graph.lists[list_of(graph, peer, OUT)]
        for inner in range(targets.end - 1, targets.start - 1, -1):
            target = pool[inner].partner
            second = pool[inner].event
            first = indexed_event(graph, row, target)
            if first == NONE or target in (sender, receiver, peer):
                continue
            if not in_range(links, min(first, second), now, NONE, rule):
                continue
            if rule.form == INDICATOR:
                return 1.0
            if rule.form == COUNT:
                value = min(third_count, value_of(links, first, now, now, NONE, rule))
                value = min(value, value_of(links, second, now, now, NONE, rule))
            else:
                value = now - links[max(first, second, third)].time
            summary = _add_path(summary, n_paths, value, rule)
            n_paths += 1
    return _finish(summary, n_paths, rule)


@helper
def _partners(graph: Graph, actor: int, now: float, rule: Rule) -> float:
    """Count an actor's partners in the window, by bisection: they are the end of its list."""
    span = graph.lists[list_of(graph, actor, rule.first)]
    if rule.ongoing:  # these are anywhere in the list
        count = 0.0
        for place in range(span.start, span.end):
            count += graph.links[graph.pool[place].event].total > 0
        return count
    low = span.start
    high = span.end
    while low < high:
        middle = (low + high) // 2
        if in_range(graph.links, graph.pool[middle].event, now, NONE, rule):
            high = middle
        else:
            low = middle + 1
    return float(span.end - low)


@helper
def _inverse_rank(graph: Graph, sender: int, receiver: int, now: float, rule: Rule) -> float:
    """Return 1 / (the receiver's rank among the sender's partners). Ties get the lowest rank."""
    links = graph.links
    pool = graph.pool
    row = list_of(graph, sender, rule.first)
    place = place_of(graph, row, receiver)
    end = graph.lists[row].end
    if place == NONE or not in_range(links, pool[place].event, now, NONE, rule):
        return 0.0
    tick = links[pool[place].event].tick
    while place + 1 < end and links[pool[place + 1].event].tick == tick:
        place += 1
    return float(1.0 / (end - place))


@helper
def _has_role(links: Array, event: int, actor: int, role: int) -> bool:
    is_sender = links[event].sender == actor
    is_receiver = links[event].receiver == actor
    if role == OTHER:
        return not (is_sender or is_receiver)
    return bool(is_sender if role == SENDER else is_receiver)


@helper
def _shift(graph: Graph, sender: int, receiver: int, now: float, rule: Rule) -> float:
    """Whether the two actors had the given roles in an event of their sequence's last instant."""
    links = graph.links
    last = graph.places[graph.sequence[sender]]
    event = last
    while in_range(links, event, now, NONE, rule) and links[event].tick == links[last].tick:
        sender_matches = _has_role(links, event, sender, rule.first)
        if sender_matches and _has_role(links, event, receiver, rule.second):
            return 1.0
        event = links[event].previous
    return 0.0


class Queries(NamedTuple):
    """Dyads in time order. In the count of one dyad, a half-life applies up to `aged_to`."""

    sender: Ints
    receiver: Ints
    time: Floats
    tick: Ints
    aged_to: Floats


@helper
def _answer(graph: Graph, rule: Rule, queries: Queries, row: int) -> float:
    """Return the value of one query."""
    sender = queries.sender[row]
    receiver = queries.receiver[row]
    now = queries.time[row]
    one, two = (receiver, sender) if rule.reverse else (sender, receiver)
    if rule.family == DYAD:
        head = last_event(graph, one, two)
        after = last_tick(graph, sender, receiver) if rule.closes and head != NONE else NONE
        return value_of(graph.links, head, now, queries.aged_to[row], after, rule)
    if rule.family == TWO_PATH:
        after = last_tick(graph, sender, receiver) if rule.closes else NONE
        return _two_paths(graph, one, two, now, after, rule)
    if rule.family == FOUR_CYCLE:
        return _four_cycles(graph, sender, receiver, now, rule)
    if rule.family == PARTNERS:
        return _partners(graph, sender, now, rule)
    if rule.family == RANK:
        return _inverse_rank(graph, sender, receiver, now, rule)
    return _shift(graph, sender, receiver, now, rule)


@kernel
def sweep(
    graph: Graph, rule: Rule, seen: int, count: int, queries: Queries, answered: Ints, out: Floats
) -> None:
    """Add the events seen:count to the graph, and write the value of each query to `out`.

    The sets in a pool of hyperevents share most of their pairs, so a dyad that is asked for again
    at one instant gets the earlier answer. `answered` is work space: for each hash of a dyad, the
    last query that had it. Old entries are detected, so none is cleared.
    """
    senders, receivers, times, ticks, _ = queries
    first = 0  # the first query of the instant
    for row in range(len(out)):
        while seen < count and graph.links[seen].tick < ticks[row]:
            add_event(graph, seen, rule)
            seen += 1
        if ticks[row] != ticks[first] or times[row] != times[first]:
            first = row
        slot = (senders[row] * _SENDER_STEP + receivers[row]) & (N_ANSWERS - 1)
        earlier = answered[slot]
        if (
            first <= earlier < row
            and senders[earlier] == senders[row]
            and receivers[earlier] == receivers[row]
        ):
            out[row] = out[earlier]
        else:
            out[row] = _answer(graph, rule, queries, row)
            answered[slot] = row
    for event in range(seen, count):
        add_event(graph, event, rule)
