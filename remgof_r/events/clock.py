"""The link between a log's numeric times and its dates."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

SECONDS = {"second": 1.0, "minute": 60.0, "hour": 3600.0, "day": 86400.0, "week": 604800.0}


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
