"""Each dyad's events as a linked list (a chain) from its newest event (the head) to its oldest.

A link does not change once it is written, so removing the newest events changes no link. It holds
a total over earlier links, so that a count or a mean needs few of them. Totals are only ever added:
a difference of two would keep the rounding error of the events that are left out.
"""

from math import exp, inf

import numpy as np

from remgof_r.compiled import Array, helper
from remgof_r.covariates.statistics.rule import (
    COUNT,
    DECAY,
    FIRST,
    INDICATOR,
    LAST,
    MEAN,
    ORDERED_PAIRS,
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
        ("depth", "i4"),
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
def attach(links: Array, event: int, previous: int, rule: Rule) -> None:
    """Put an event at the head of its dyad's chain, and set its total.

    That is the sum of the weights, aged to this event's time. If the rule `_takes_all`, it runs
    over the whole chain, and otherwise over the events after `jump`.
    """
    link = links[event]
    link.previous = previous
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
        return 1.0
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
