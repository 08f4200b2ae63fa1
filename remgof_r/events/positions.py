"""Judging from their values whether columns without names are sender, receiver and time.

Two columns of actors share their labels. Times are dates, or Unix times, or in order.
"""

from collections.abc import Hashable
from itertools import combinations, permutations
from typing import NamedTuple

import pandas as pd

from remgof_r.errors import DataError
from remgof_r.files.dates import look_like_dates

_ROWS = 50_000  # so many rows are judged
_COLUMNS = 6  # actors and times are looked for in so many columns
_MARGIN = 0.5  # the share of common labels that outweighs a column's signs of being the time


class _Signs(NamedTuple):
    """What the values of a column say about its role."""

    labels: set[str]
    order: int  # 2 if its numbers rise in every row, 1 if they hardly ever fall, else 0
    of_time: int  # `order`, and 3 more for dates or Unix times

    def overlap(self, other: "_Signs") -> float:
        """Return the share of the two columns' labels that both have."""
        return len(self.labels & other.labels) / max(len(self.labels | other.labels), 1)


def first_cells(column: pd.Series) -> pd.Series:
    """Return the start of a column as trimmed text."""
    return column.iloc[:20].dropna().astype(str).str.strip()


def has_dates(column: pd.Series) -> bool:
    """Say whether a column starts with dates."""
    text = first_cells(column)
    return bool(look_like_dates(text).sum() > len(text) / 2)


def _signs(column: pd.Series) -> _Signs:
    text = column.iloc[:_ROWS].dropna().astype(str)
    numbers = pd.to_numeric(text, errors="coerce").astype(float)
    steps = numbers.diff().iloc[1:]
    rises = (steps > 0).sum()
    order = int(rises == len(steps)) + int(rises > 20 * (steps < 0).sum())
    # Unlike large amounts, Unix times and numbers like 20210304 are close to each other.
    low, high = numbers.quantile([0.1, 0.9])
    is_stamp = (low > 1e7 and high < 2 * low) or has_dates(column)
    return _Signs(set(text.str.removesuffix(".0")), order, order + 3 * is_stamp)


def may_be_weights(column: pd.Series) -> bool:
    """Say whether a column has numbers that show no sign of being times."""
    return column.dtype.kind in "iuf" and not _signs(column).of_time


def ends_in_doubt(frame: pd.DataFrame, others: list[Hashable]) -> bool:
    """Say whether one of the `others` suits the role of an actor better than a first column."""
    ends = [_signs(frame[name]) for name in frame.columns[:2]]
    for name in others[:_COLUMNS]:
        rival = _signs(frame[name])
        for end, partner in permutations(ends):
            lead = rival.overlap(partner) - end.overlap(partner)
            if end.of_time > rival.of_time and len(rival.labels) > 1:
                lead += _MARGIN
            elif rival.order > end.order:
                lead -= _MARGIN
            if lead > 0:
                return True
    return False


def ask_for_positions(frame: pd.DataFrame, taken: list[Hashable]) -> DataError:
    """Return the error that asks for the roles, with the positions that the data suggest."""
    names = enumerate(frame.columns[:_COLUMNS])
    signs = {i: _signs(frame[name]) for i, name in names if i < 2 or name not in taken}

    def as_actors(pair: tuple[int, int]) -> float:
        one, other = (signs[i] for i in pair)
        # Actors have more labels in common than their classes do.
        shared = len(one.labels & other.labels) * one.overlap(other)
        return (shared + 0.1) / (1 + one.of_time + other.of_time)

    sender, receiver = max(combinations(signs, 2), key=as_actors)
    rest = [i for i in signs if i not in (sender, receiver)]
    time = max(rest, key=lambda i: signs[i].of_time, default=False)
    first_row = ", ".join(frame.iloc[0, :_COLUMNS].map(str))
    return DataError(
        "The columns have no names, and their values leave doubt about which are the sender, the "
        f"receiver and the time. The first row starts with {first_row}. Give their positions from "
        f"0, like time={time}, sender={sender}, receiver={receiver}. If no column is a time, as "
        "in a list of weights, set time=False to use the order of the rows."
    )
