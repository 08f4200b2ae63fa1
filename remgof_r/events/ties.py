"""The three rules for events that share a timestamp."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from remgof_r.arrays import Ints

TIES = ("keep", "first", "order")


def order_rows(
    rows: Ints, stamps: NDArray[Any], ties: str, identity: list[Ints]
) -> tuple[Ints, Ints, dict[str, int]]:
    """Sort `rows` stably by time and apply a tie rule.

    Returns the rows that stay, their ticks, and the count of dropped rows by reason. A dropped
    row is a duplicate if an earlier one has its timestamp and its `identity` columns.
    """
    rows = rows[np.argsort(stamps[rows], kind="stable")]
    if ties == "order":
        return rows, np.arange(len(rows)), {}
    ordered = stamps[rows]
    opens = np.concatenate([[True], ordered[1:] != ordered[:-1]])
    ticks = np.cumsum(opens, dtype=np.int64) - 1
    if ties == "keep":
        return rows, ticks, {}
    tied = ~(opens & np.append(opens[1:], True))
    keys = [ticks[tied], *(column[rows[tied]] for column in identity)]
    duplicates = int(pd.DataFrame(dict(enumerate(keys))).duplicated().sum())
    dropped = {"duplicates": duplicates, "ties": int((~opens).sum()) - duplicates}
    return rows[opens], ticks[opens], dropped
