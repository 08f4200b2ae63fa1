"""Random moments with weights, to integrate a hazard over the observation.

A hazard is high where events are frequent, and it can be far higher just after an event. So the
moments come from three sources: uniform in time, uniform in each gap between events, and at lags
after each event that are uniform in the logarithm. A moment's weight is 1 over their joint density.
"""

from typing import NamedTuple

import numpy as np

from remgof_r.arrays import Floats, Ints

PER_DRAW = 10  # moments for each event
_SHARES = (0.2, 0.4, 0.4)  # of the three sources
_LOGARITHMIC = 2


class Moments(NamedTuple):
    """Sorted moments. They are two independent halves, whose difference shows the error."""

    time: Floats
    length: Floats  # the time that each stands for
    gap: Ints  # the gap between events in which it lies
    sign: Floats  # 1 in the first half, -1 in the second


def draw_moments(
    times: Floats, span: tuple[float, float], count: int, rng: np.random.Generator
) -> Moments:
    """Draw about `count` moments within `span`. `times` are those of the events."""
    inside = times[(span[0] < times) & (times <= span[1])]
    ends, events = np.unique(np.append(inside, span[1]), return_counts=True)
    events[-1] = max(events[-1] - 1, 1)
    starts = np.append(span[0], ends[:-1])
    lengths = ends - starts
    shortest = float(np.quantile(lengths, 0.05)) / 10
    decades = np.log1p(lengths / shortest)
    counts = [max(1, round(share * count / 2)) for share in _SHARES]
    by_time = lengths / lengths.sum()
    by_events = events / events.sum()

    gaps = []
    lags = []
    signs = []
    for sign in (1.0, -1.0):
        for source, chances in enumerate([by_time, by_events, by_events]):
            gap, place = _spread(chances, counts[source], rng)
            gaps.append(gap)
            signs.append(np.full(len(gap), sign))
            if source == _LOGARITHMIC:
                lags.append(np.expm1(place * decades[gap]) * shortest)
            else:
                lags.append(place * lengths[gap])
    gap = np.concatenate(gaps)
    lag = np.concatenate(lags)
    density = (counts[0] * by_time[gap] + counts[1] * by_events[gap]) / lengths[gap]
    density += counts[2] * by_events[gap] / (decades[gap] * (lag + shortest))
    time = np.clip(starts[gap] + lag, np.nextafter(starts[gap], np.inf), ends[gap])
    order = np.argsort(time, kind="stable")
    return Moments(time[order], 0.5 / density[order], gap[order], np.concatenate(signs)[order])


def _spread(chances: Floats, count: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """Draw a point in each of `count` equally likely parts. Return its gap and its place there."""
    cumulated = np.cumsum(chances)
    points = (np.arange(count) + rng.random(count)) / count
    gap = np.minimum(np.searchsorted(cumulated, points), len(chances) - 1)
    return gap, np.clip(1 - (cumulated[gap] - points) / chances[gap], 0, 1)
