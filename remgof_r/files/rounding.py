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
    ordered = times[np.isfinite(times)].to_numpy(copy=True)
    ordered.sort()
    gaps = np.diff(ordered)
    # No gap is explained that is too wide for the largest time. This leaves few to look at.
    largest = np.abs(ordered).max(initial=0)
    close = np.flatnonzero((gaps > 0) & (gaps <= _rounding(largest)))
    close = close[gaps[close] <= _rounding(ordered[close])]
    if not len(close):
        return times
    near = pd.Series(np.union1d(ordered[close], ordered[close + 1]))
    del ordered, gaps
    run = (near.diff() > _rounding(near.shift())).cumsum()
    shortest = near[near.astype(str).str.len().groupby(run).transform("idxmin")]
    # A longer run is a dense log in a coarse type, and no instant.
    runs = near.groupby(run)
    is_instant = runs.transform("max") - runs.transform("min") <= _rounding(near)
    merged = shortest.set_axis(near)[is_instant.to_numpy()]
    values = times.to_numpy(copy=True)
    rows = np.flatnonzero(times.isin(merged.index))
    values[rows] = merged.loc[values[rows]]
    return pd.Series(values, index=times.index, name=times.name, copy=False)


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
