"""From users' numbers, dates and date text to a log's numeric time."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats
from remgof_r.errors import DataError
from remgof_r.events.clock import SECONDS, Clock
from remgof_r.events.labels import as_series
from remgof_r.events.places import reject


def parse_times(column: pd.Series) -> pd.Series:
    """Return a column as finite numbers or as date-times."""
    if column.isna().any():
        reject(column, column.isna().to_numpy(), "a missing value", "Fill it in or remove the row.")
    if column.dtype.kind in "iufM":
        return column
    try:
        return pd.to_numeric(column)
    except (ValueError, TypeError):
        dates = pd.to_datetime(column, format="ISO8601", errors="coerce")
    if dates.isna().any():
        reject(column, dates.isna().to_numpy(), "{}, which is not a time,", "Correct it.")
    return dates


def elapsed(dates: pd.Series, clock: Clock) -> Floats:
    """Count the clock's units since its origin, to the same bit at every date resolution."""
    seconds, nanos = _seconds_and_nanos(pd.DatetimeIndex(dates))
    first, first_nanos = _seconds_and_nanos(pd.DatetimeIndex([clock.origin]))
    times: Floats = ((seconds - first) + (nanos - first_nanos) / 1e9) / SECONDS[clock.unit]
    return times


def _seconds_and_nanos(dates: pd.DatetimeIndex) -> tuple[Any, Any]:
    per_second = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[dates.unit]
    seconds, rest = np.divmod(dates.values.view(np.int64), per_second)
    return seconds, rest * (10**9 // per_second)


def to_time(values: Any, clock: Clock | None, what: str) -> Floats:
    """Put numbers, dates or date text on the time axis of a log; `what` names them in errors."""
    parsed = parse_times(as_series(values, what).infer_objects())
    if parsed.dtype.kind != "M":
        return np.array(parsed, dtype=float)
    if clock is None:
        raise DataError(f"{what} has dates, but the events' times are numbers. Give numbers.")
    return elapsed(parsed, clock)
