"""The link between a log's numeric times and its dates."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from remgof_r.arrays import Floats
from remgof_r.errors import DataError, warn
from remgof_r.files.columns import reject
from remgof_r.files.date_formats import EXCEL_EPOCH

SECONDS = {"second": 1.0, "minute": 60.0, "hour": 3600.0, "day": 86400.0, "week": 604800.0}
_LEAST_UNIX_TIME = 1e8  # March 1973
_YEAR = 365 * 86400


@dataclass(frozen=True)
class Clock:
    """Numeric time counts `unit`s since `origin`. Only logs with dates have one."""

    origin: pd.Timestamp
    unit: str
    span: float | None = field(default=None, compare=False)  # the time of the last event
    # If so, a time is that since the first event of its sequence, and has no date by itself.
    is_relative: bool = False

    @property
    def since(self) -> str:
        """The words that follow a time."""
        origin = "the first event of the sequence" if self.is_relative else self.origin
        return f" {self.unit}s since {origin}"

    def dates(self, times: ArrayLike) -> pd.DatetimeIndex:
        """Turn numeric times back into date-times, to the millisecond."""
        seconds = np.atleast_1d(np.asarray(times, dtype=float)) * SECONDS[self.unit]
        try:
            return self.origin + pd.to_timedelta(np.round(seconds * 1e3), unit="ms")
        except (OverflowError, ValueError) as error:
            raise DataError("A time is too far from the first event to be a date.") from error


def rounded(times: Floats, clock: Clock | None) -> Floats:
    """Round computed times to microseconds, so that they equal those read from the same dates."""
    if clock is None:
        return times
    return np.round(times * SECONDS[clock.unit], 6) / SECONDS[clock.unit]


def with_dates(clock: Clock | None) -> Clock | None:
    """Return the clock if its times can be shown as dates."""
    return None if clock is None or clock.is_relative else clock


def check_not_dates(column: pd.Series, clock: Clock) -> None:
    """Refuse numbers that suit the log better as dates: Unix times, Excel's days, or 20210304.

    Warn if they are within the log both as Unix times and on its own scale.
    """
    column = column[np.isfinite(column)]
    numbers = column.astype(float)
    unit = SECONDS[clock.unit]
    # From here on, times are in seconds since 1970.
    first = clock.origin.timestamp()
    last = first + unit * (np.inf if clock.span is None else clock.span)
    past_end = first + unit * numbers - last
    remedy = f"Give dates like 2021-03-04, or {clock.unit}s since the first event."

    outside = (numbers - numbers.clip(first, last)).abs()
    may_be_unix = (numbers > _LEAST_UNIX_TIME) | ((outside == 0) & (unit == 1 and first > 0))
    is_unix = may_be_unix & ((outside < past_end) | (unit * numbers > 1000 * _YEAR))
    reject(column, is_unix, "{}, which looks like a Unix time,", remedy)
    if len(numbers) and (may_be_unix & (outside == 0)).all():
        warn(
            f"{column.name} has {column.iloc[0]}, which is taken as {clock.unit}s since the first "
            "event. If it is a Unix time, give it as a date."
        )

    digits = numbers.where(numbers.between(19e6, 21e6)).astype(str)
    dates = pd.to_datetime(digits, format="%Y%m%d.0", errors="coerce")
    as_date = (dates - pd.Timestamp(0)).dt.total_seconds()
    if unit >= 3600:  # in smaller units, Excel's numbers are ordinary times
        as_date = as_date.fillna(EXCEL_EPOCH.timestamp() + 86400 * numbers)
    during = (past_end > 0) & as_date.between(first - 86400, last + 86400)
    far = (past_end > 50 * _YEAR) & (numbers > 20_000) & (as_date <= last + _YEAR)
    reject(column, during | far, "{}, which looks like a date, or Excel's number for one,", remedy)
