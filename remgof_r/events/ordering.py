"""Sorting events by time, and the rules for ties."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from remgof_r.arrays import Ints
from remgof_r.events.actor_sets import ActorSets


def order_events(
    events: Ints, stamps: NDArray[Any], ties: str, identity: list[Any]
) -> tuple[Ints, Ints, dict[str, int]]:
    """Sort `events` stably by time and apply a tie rule.

    Returns the events that stay, their ticks, and the count of dropped ones by reason. A dropped
    event is a duplicate if an earlier one has its timestamp and its `identity` columns.
    """
    if (stamps[1:] < stamps[:-1]).any():
        events = events[np.argsort(stamps[events], kind="stable")]
    if ties == "order":
        return events, np.arange(len(events)), {}
    stamps = stamps[events]
    is_first = np.append(True, stamps[1:] != stamps[:-1])
    del stamps
    ticks = is_first.astype(np.int64)
    ticks[0] = 0
    np.cumsum(ticks, out=ticks)
    if ties == "keep":
        return events, ticks, {}
    tied = ~(is_first & np.append(is_first[1:], True))
    duplicates = count_repeats([ticks[tied], *(set_numbers(x[events[tied]]) for x in identity)])
    dropped = {"duplicates": duplicates, "ties": int((~is_first).sum()) - duplicates}
    return events[is_first], ticks[is_first], dropped


def set_numbers(sets: ActorSets | Ints) -> Ints:
    """Give equal sets the same number. Codes are such numbers already."""
    if not isinstance(sets, ActorSets):
        return sets
    if len(sets.actor) == 0:
        return sets.sizes
    return sets.actor if sets.are_single else pd.factorize(sets.tuples(pd.RangeIndex(2**31)))[0]


def count_repeats(columns: Iterable[Ints]) -> int:
    """Count the rows that equal an earlier one in all columns."""
    return int(pd.DataFrame(dict(enumerate(columns))).duplicated().sum())
