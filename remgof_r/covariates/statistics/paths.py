"""Statistics of the paths that join two actors through others."""

from math import inf, isnan, nan

import numpy as np

from remgof_r.arrays import Floats, Ints
from remgof_r.compiled import helper
from remgof_r.covariates.statistics.chains import (
    NONE,
    from_elapsed,
    in_range,
    oldest,
    ordered_pairs,
    value_of,
)
from remgof_r.covariates.statistics.graph import Graph, index_partners, indexed_event, list_of
from remgof_r.covariates.statistics.rule import (
    COUNT,
    FIRST,
    IN,
    INDICATOR,
    MEAN,
    ORDERED_PAIRS,
    OUT,
    PRODUCT,
    Rule,
)

_READS_A_PATH = 2  # counting a path takes as long as reading so many more entries of a list


@helper
def _add_path(summary: float, found: int, value: float, rule: Rule) -> float:
    """Add one path to the summary. `value` is its count for a count, else its age."""
    if found == 0 or rule.form == COUNT or rule.when == MEAN:
        return summary + value
    return max(summary, value) if rule.when == FIRST else min(summary, value)


@helper
def both_legs(one: float, two: float, rule: Rule) -> float:
    """Combine the counts of the two legs of a path."""
    return one * two if rule.combine == PRODUCT else min(one, two)


@helper
def _finish(summary: float, found: int, rule: Rule) -> float:
    """Convert the summary of `found` paths to the value of the statistic."""
    if found == 0 or rule.form == COUNT:
        return summary
    return from_elapsed(summary / found if rule.when == MEAN else summary, rule)


@helper
def two_paths(graph: Graph, one: int, two: int, now: float, after: int, rule: Rule) -> float:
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
    found = 0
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
            value = both_legs(value, other, rule)
        elif ordered:
            if links[first].tick >= links[second].tick and (
                rule.latest
                or links[oldest(links, first, now, NONE, rule)].tick >= links[second].tick
            ):
                continue
            value = now - links[second].time
        else:
            value = now - links[max(first, second)].time
        summary = _add_path(summary, found, value, rule)
        found += 1
        if one_is_enough:
            break
    return _finish(summary, found, rule)


@helper
def count_from_sender(
    graph: Graph, sender: int, receivers: Ints, now: float, rule: Rule, sums: Floats, out: Floats
) -> bool:
    """Count the two-paths between one sender and many receivers, unless that is the slower way.

    It follows each path from the sender once, where `two_paths` reads two lists for each receiver.
    `sums` is work space with a number for each actor. It is NaN except for the receivers, so that
    the paths to other actors are not counted. Return whether `out` was written.
    """
    links = graph.links
    pool = graph.pool
    near, far = (rule.second, rule.first) if rule.reverse else (rule.first, rule.second)
    thirds = graph.lists[list_of(graph, sender, near)]
    paths = 0
    reads = 0
    for place in range(thirds.start, thirds.end):
        span = graph.lists[list_of(graph, pool[place].partner, 1 - far)]
        paths += span.end - span.start
    for receiver in receivers:
        span = graph.lists[list_of(graph, receiver, far)]
        reads += span.end - span.start + thirds.end - thirds.start
    if paths * (1 + _READS_A_PATH * min(1, len(receivers) / len(sums))) > reads:
        return False
    for receiver in receivers:
        sums[receiver] = 0.0
    for place in range(thirds.end - 1, thirds.start - 1, -1):
        third = pool[place].partner
        first = pool[place].event
        if third == sender or not in_range(links, first, now, NONE, rule):
            continue
        value = value_of(links, first, now, now, NONE, rule)
        span = graph.lists[list_of(graph, third, 1 - far)]
        for entry in pool[span.start : span.end]:
            if isnan(sums[np.uint64(entry.partner)]) or entry.partner == third:
                continue
            if in_range(links, entry.event, now, NONE, rule):
                other = value_of(links, entry.event, now, now, NONE, rule)
                sums[entry.partner] += both_legs(value, other, rule)
    for i, receiver in enumerate(receivers):
        out[i] = sums[receiver]
    for receiver in receivers:
        sums[receiver] = nan
    return True


@helper
def four_cycles(graph: Graph, sender: int, receiver: int, now: float, rule: Rule) -> float:
    """Summarise the paths sender -> target <- peer -> receiver through two further actors."""
    links = graph.links
    pool = graph.pool
    row = list_of(graph, sender, OUT)
    peers = graph.lists[list_of(graph, receiver, IN)]
    index_partners(graph, row)
    summary = 0.0
    found = 0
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
            summary = _add_path(summary, found, value, rule)
            found += 1
    return _finish(summary, found, rule)
