"""The link between a log's numeric times and its dates."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from remgof_r.arrays import Bools, Floats
from remgof_r.errors import warn
from remgof_r.files.columns import reject
from remgof_r.files.date_formats import EXCEL_EPOCH

SECONDS = {"second": 1.0, "minute": 60.0, "hour": 3600.0, "day": 86400.0, "week": 604800.0}
_LEAST_UNIX_TIME = 1e8  # March 1973
_MILLENNIUM = 3e10  # in seconds


@dataclass(frozen=True)
class Clock:
    """Numeric time counts `unit`s since `origin`. Only logs with dates have one."""

    origin: pd.Timestamp
    unit: str
    span: float | None = field(default=None, compare=False)  # the time of the last event

    def dates(self, times: ArrayLike) -> pd.DatetimeIndex:
        """Turn numeric times back into date-times, to the millisecond."""
        seconds = np.atleast_1d(np.asarray(times, dtype=float)) * SECONDS[self.unit]
        return self.origin + pd.to_timedelta(np.round(seconds * 1e3), unit="ms")


def check_not_dates(column: pd.Series, numbers: Floats, clock: Clock) -> None:
    """Refuse numbers past the log's end that suit it as Excel's serial days, or as 20210304."""
    if clock.span is None:
        return
    days = SECONDS[clock.unit] / 86400
    first = (clock.origin.timestamp() - EXCEL_EPOCH.timestamp()) / 86400
    last = first + clock.span * days
    beyond = (numbers - clock.span) * days

    def suits(serial: Floats) -> Bools:
        during = (beyond > 0) & (serial >= first - 1) & (serial <= last + 1)
        far = (beyond > 50 * 365) & (serial > 20_000) & (serial <= last + 365)
        return np.asarray(during | far)

    remedy = f"Give dates like 2021-03-04, or {clock.unit}s since the first event."
    if days >= 1 / 24:  # in smaller units, such numbers are ordinary times
        reject(column, suits(numbers), "{}, which looks like an Excel date,", remedy)
    whole = (numbers > 19e6) & (numbers < 21e6) & (np.floor(numbers) == numbers)
    if whole.any():
        digits = np.where(whole, numbers, 0).astype(np.int64).astype(str)
        dates = pd.to_datetime(digits, format="%Y%m%d", errors="coerce").as_unit("s")
        serial = ((dates - EXCEL_EPOCH.as_unit("s")).total_seconds() / 86400).to_numpy()
        reject(column, whole & suits(serial), "{}, which looks like a date,", remedy)


def check_not_unix(column: pd.Series, numbers: Floats, clock: Clock) -> None:
    """Refuse numbers that suit the log better as Unix times; warn if both readings suit it."""
    unit = SECONDS[clock.unit]
    origin = clock.origin.timestamp()
    remedy = f"Give dates, or {clock.unit}s since the first event."
    finite = np.isfinite(numbers)
    suspect = finite & (numbers > _LEAST_UNIX_TIME)
    wrong = suspect & (numbers > _MILLENNIUM / unit)
    either = np.zeros(len(numbers), dtype=bool)
    if clock.span is not None:
        # For each reading, the seconds by which it lies outside the period of the log.
        length = clock.span * unit
        miss = np.maximum(numbers * unit - length, 0)
        unix_miss = np.abs(numbers - np.clip(numbers, origin, origin + length))
        if unit == 1 and origin > 0:
            suspect |= finite & (unix_miss == 0)
        wrong |= suspect & (unix_miss < miss)
        either = suspect & (unix_miss == 0)
    reject(column, wrong, "{}, which looks like a Unix time,", remedy)
    if either.any() and either[finite].all():
        first = numbers[either][0]
        warn(
            f"{column.name} has {first:.12g}, which is taken as {clock.unit}s since the first "
            f"event: {clock.dates(first)[0]}. If it is a Unix time, give it as a date."
        )
