"""The numbers that tell the kernels which statistic to compute."""

from math import inf
from typing import NamedTuple

DYAD, TWO_PATH, FOUR_CYCLE, PARTNERS, RANK, SHIFT = range(6)
WITHOUT_LISTS = (DYAD, SHIFT)  # families that do not use the lists of partners
FORMS = ("decay", "indicator", "elapsed", "count")
DECAY, INDICATOR, ELAPSED, COUNT = range(4)
WHEN = ("last", "first", "mean")
LAST, FIRST, MEAN = range(3)
LEG_COMBINATIONS = ("min", "product", "ordered")
MIN, PRODUCT, ORDERED_PAIRS = range(3)
OUT, IN = range(2)  # an actor's list of receivers, and its list of senders


class Rule(NamedTuple):
    """One statistic, as the kernels read it."""

    family: int
    form: int = COUNT
    when: int = LAST
    rate: float = 0.0  # of the decay, or log(2) / half_life for a count
    window: float = inf
    closes: bool = False
    ordered: bool = False  # a closure: the first leg of a two-path must come before the second
    latest: bool = False  # first_leg="latest"
    distinct: bool = False
    reverse: bool = False  # exchange the sender and the receiver
    # Which list of the first and of the second actor is read. For a shift, their roles.
    first: int = OUT
    second: int = IN
    combine: int = MIN  # how the count of a two-path follows from the events of its legs
    # An end has a negative weight in these counts. They have no window and no half-life.
    ongoing: bool = False  # an event counts only until it ends
    grows: bool = False  # an event counts with the time that it has lasted so far
