"""The loop over queries and events: a query sees exactly the events with a smaller tick."""

from remgof_r.arrays import Floats, Ints
from remgof_r.compiled import kernel
from remgof_r.covariates.statistics.chains import NONE, value_of
from remgof_r.covariates.statistics.graph import Graph, add_event, last_event, last_tick
from remgof_r.covariates.statistics.paths import count_from_sender, four_cycles, two_paths
from remgof_r.covariates.statistics.recency import inverse_rank, partners, shift
from remgof_r.covariates.statistics.rule import DYAD, FOUR_CYCLE, PARTNERS, RANK, TWO_PATH, Rule

_SHORTEST_RUN = 16  # of queries that are worth answering together


@kernel
def sweep(
    graph: Graph,
    rule: Rule,
    seen: int,
    count: int,
    senders: Ints,
    receivers: Ints,
    times: Floats,
    aged_to: Floats,
    ticks: Ints,
    sums: Floats,
    out: Floats,
) -> None:
    """Add the events seen:count to the graph, and write the value of each query to `out`.

    If `sums` is not empty, a run of queries with one sender and time may use `count_from_sender`.
    """
    links = graph.links
    end = 0 if len(sums) else len(out)
    answered = 0
    for query in range(len(out) + 1):
        done = query == len(out)
        while seen < count and (done or links[seen].tick < ticks[query]):
            add_event(graph, seen, rule)
            seen += 1
        if done:
            break
        sender = senders[query]
        receiver = receivers[query]
        now = times[query]
        if query == end:  # a run starts
            own = (sender, now, ticks[query])
            end = end + 1
            while end < len(out) and (senders[end], times[end], ticks[end]) == own:
                end += 1
            if end - query >= _SHORTEST_RUN and count_from_sender(
                graph, sender, receivers[query:end], now, rule, sums, out[query:end]
            ):
                answered = end
        if query < answered:
            continue
        one, two = (receiver, sender) if rule.reverse else (sender, receiver)
        if rule.family == DYAD:
            head = last_event(graph, one, two)
            after = last_tick(graph, sender, receiver) if rule.closes and head != NONE else NONE
            out[query] = value_of(links, head, now, aged_to[query], after, rule)
        elif rule.family == TWO_PATH:
            after = last_tick(graph, sender, receiver) if rule.closes else NONE
            out[query] = two_paths(graph, one, two, now, after, rule)
        elif rule.family == FOUR_CYCLE:
            out[query] = four_cycles(graph, sender, receiver, now, rule)
        elif rule.family == PARTNERS:
            out[query] = partners(graph, sender, now, rule)
        elif rule.family == RANK:
            out[query] = inverse_rank(graph, sender, receiver, now, rule)
        else:
            out[query] = shift(links, seen, sender, receiver, now, rule)
