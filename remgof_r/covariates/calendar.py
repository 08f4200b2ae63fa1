"""The time of day and the day of the week, on the log's clock."""

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats
from remgof_r.covariates.operations import Values
from remgof_r.errors import FormulaError
from remgof_r.events.clock import SECONDS, Clock

HOUR, WEEKDAY = CALENDAR = "hour()", "weekday()"  # as the names of columns


def calendar_values(name: str, time: Floats | None, clock: Clock | None) -> Values:
    """Return hours from 0 up to 24, or labels from 0 for Monday to 6 for Sunday."""
    if time is None or clock is None:
        raise FormulaError(
            f"{name} needs dates, but these rows have none. If the times are seconds since 1970, "
            "read the events with time_format='unix'. Otherwise write the cycle on their scale, "
            "as in time % 24."
        )
    local = clock.dates(time).tz_localize(None).as_unit("ms").asi8
    days, milliseconds = np.divmod(local, 86_400_000)
    if name == HOUR:
        return milliseconds / 3_600_000
    return pd.Categorical.from_codes((days + 3) % 7, np.arange(7))  # 1970 began on a Thursday


def midnights(clock: Clock, start: float, end: float) -> Floats:
    """Return the times at which a day begins, from `start` to `end` and a little beyond."""
    first, last = clock.dates([start, end]).tz_localize(None).normalize()
    days = pd.date_range(first, last + pd.Timedelta(days=1))
    summer = np.ones(len(days), dtype=bool)  # the first of two midnights, if the clocks go back
    days = days.tz_localize(clock.origin.tz, ambiguous=summer, nonexistent="shift_forward")
    return np.asarray((days - clock.origin).total_seconds() / SECONDS[clock.unit])
