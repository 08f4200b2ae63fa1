"""Judging from their values which columns without names hold the actors and the time.

Two columns of actors have labels in common, and of one form, but seldom in the same row. Times are
dates, or Unix times, or in order.
"""

from collections.abc import Hashable
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from remgof_r.errors import DataError
from remgof_r.files.dates import look_like_dates

_ROWS = 50_000  # so many rows are judged
_COLUMNS = 4  # the actors are looked for in so many columns


class Signs(NamedTuple):
    """The ways in which a column looks like times."""

    is_stamp: bool  # it has dates or Unix times
    in_order: bool  # its numbers hardly ever fall
    always_rises: bool


def first_cells(column: pd.Series) -> pd.Series:
    """Return the start of a column as trimmed text."""
    return column.iloc[:20].dropna().astype(str).str.strip()


def has_dates(column: pd.Series) -> bool:
    """Say whether a column starts with dates."""
    text = first_cells(column)
    return bool(look_like_dates(text).sum() > len(text) / 2)


def signs_of_time(column: pd.Series) -> Signs:
    """Judge the first rows of a column."""
    numbers = pd.to_numeric(column.iloc[:_ROWS].dropna().astype(str), errors="coerce").astype(float)
    steps = numbers.diff().iloc[1:]
    # Unlike large amounts, Unix times are of one size.
    low, high = numbers.quantile([0.1, 0.9])
    is_stamp = (low > 1e8 and high < 2 * low) or has_dates(column)
    return Signs(is_stamp, (steps > 0).sum() > 20 * (steps < 0).sum(), (steps > 0).all())


def likely_ends(frame: pd.DataFrame, taken: list[Hashable]) -> tuple[int, int]:
    """Return the positions of the two columns that look most like actors; the first, if equal."""
    first = frame.iloc[:_ROWS, :_COLUMNS]
    cells = first.astype(str).replace(r"\.0$", "", regex=True)
    cells.columns = range(first.shape[1])
    forms = cells.replace([r"[^\W\d]+", r"\d"], ["a", "9"], regex=True)
    # The weights were chosen on generated logs. Files are often sorted by an actor, and ids can
    # be as large as Unix times, but an actor's id hardly rises in every row.
    signs = {
        i: signs_of_time(column)
        for i, (name, column) in enumerate(first.items())
        if i < 2 or (name not in taken and cells[i].nunique() > 1)
    }

    def score(pair: tuple[int, int]) -> float:
        a, b = pair
        alike = _overlap(cells[a], cells[b]) + _overlap(forms[a], forms[b])
        loops = (cells[a] == cells[b]).mean()
        may_be_classes = a > 1  # of the actors before them
        like_time = np.dot([signs[a], signs[b]], [0.5, 0.1, 1.5]).sum()
        one_is_stamp = signs[a].is_stamp != signs[b].is_stamp
        return float(alike - 2 * loops - like_time - may_be_classes - 2 * one_is_stamp)

    return max(combinations(signs, 2), key=score)


def _overlap(one: pd.Series, other: pd.Series) -> float:
    """Return the share of two columns' distinct values that both have."""
    return len({*one} & {*other}) / len({*one, *other})


def ask_for_positions(frame: pd.DataFrame, ends: tuple[int, ...]) -> DataError:
    """Return the error that asks for the roles, with the positions that the data suggest."""
    signs = {i: signs_of_time(frame.iloc[:, i]) for i in range(frame.shape[1]) if i not in ends}
    times = [i for i in signs if signs[i].is_stamp] or [i for i in signs if signs[i].in_order]
    time = f"time={times[0]}, " if len(times) == 1 else "time= and "
    return DataError(
        "The columns have no names, and their values leave doubt about which are the sender, the "
        f"receiver and the time. Give their positions from 0, like {time}sender={ends[0]}, "
        f"receiver={ends[1]}. These are a guess, so check them. If no column is a time, as in a "
        "list of weights, set time=False to use the order of the rows."
    )
