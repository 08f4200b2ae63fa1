"""Any table that a user may hand over, as a pandas data frame."""

from __future__ import annotations

import os
from collections.abc import Collection
from typing import Any

import pandas as pd

from remgof_r.events.places import LINE


def as_frame(table: Any, what: str = "The table", *, labels: Collection[str] = ()) -> pd.DataFrame:
    """Return a pandas, Polars or Arrow frame, or the file at a path, as a pandas frame."""
    if isinstance(table, pd.DataFrame):
        return table
    if isinstance(table, str | os.PathLike):
        with open(table, encoding="utf-8-sig") as file:
            sep = max(",;\t", key=file.readline().count)
        frame = pd.read_csv(
            table, sep=sep, dtype=dict.fromkeys(labels, str), float_precision="round_trip"
        )
        return frame.set_axis(pd.RangeIndex(2, len(frame) + 2, name=LINE))
    import narwhals

    return narwhals.from_native(table, eager_only=True).to_pandas()
