"""Statistics of the order of contacts: partners, their rank, and participation shifts."""

from remgof_r.compiled import Array, helper
from remgof_r.covariates.statistics.chains import NONE, in_range
from remgof_r.covariates.statistics.graph import Graph, list_of, place_of
from remgof_r.covariates.statistics.rule import Rule

# The role that an actor had in the previous event.
SENDER, RECEIVER, OTHER = range(3)


@helper
def partners(graph: Graph, actor: int, now: float, rule: Rule) -> float:
    """Count an actor's partners in the window, by bisection: they are the end of its list."""
    span = graph.lists[list_of(graph, actor, rule.first)]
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
def inverse_rank(graph: Graph, sender: int, receiver: int, now: float, rule: Rule) -> float:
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
def shift(links: Array, count: int, sender: int, receiver: int, now: float, rule: Rule) -> float:
    """Whether the two actors had the given roles in an event of the previous instant."""
    event = count - 1
    while in_range(links, event, now, NONE, rule) and links[event].tick == links[count - 1].tick:
        sender_matches = _has_role(links, event, sender, rule.first)
        if sender_matches and _has_role(links, event, receiver, rule.second):
            return 1.0
        event -= 1
    return 0.0
