"""Making one instant of times that differ only by the rounding of floats, as 0.1 + 0.2 and 0.3."""

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats

_MOST_STEPS = 64  # from one float to the next; so many are lost in a long sum, or in 15 digits
_BELOW_MICROSECOND = 7.5e-7  # Unix seconds that are a microsecond apart are only four steps apart


def merge_rounded(times: pd.Series) -> pd.Series:
    """Give floats that differ only by rounding one value: the one with the fewest digits."""
    if times.dtype.kind != "f":
        return times
    distinct = np.unique(times[np.isfinite(times)])
    close = np.flatnonzero(np.diff(distinct) <= _rounding(distinct[:-1]))
    if not len(close):
        return times
    near = pd.Series(np.union1d(distinct[close], distinct[close + 1]))
    run = (near.diff() > _rounding(near.shift())).cumsum()
    shortest = near[near.astype(str).str.len().groupby(run).transform("idxmin")]
    # A longer run is a dense log in a coarse type, and no instant.
    runs = near.groupby(run)
    is_instant = runs.transform("max") - runs.transform("min") <= _rounding(near)
    return times.map(shortest.set_axis(near)[is_instant.to_numpy()]).fillna(times)


def at_events(times: Floats, event_times: Floats) -> Floats:
    """Give a time that differs from an event's only by rounding exactly that event's value."""
    events = pd.Series(np.unique(event_times))
    rounding = _rounding(np.nan_to_num(times, posinf=0, neginf=0))
    nearest = events.set_axis(events).reindex(times, method="nearest", tolerance=rounding)
    return np.where(nearest.isna(), times, nearest)


def _rounding(times: Floats) -> Floats:
    """Return the largest gap that rounding explains. Whole numbers always stay apart."""
    step = np.spacing(np.abs(times))
    gap: Floats = np.clip(_BELOW_MICROSECOND, step, _MOST_STEPS * step)
    return np.minimum(gap, 0.5)
