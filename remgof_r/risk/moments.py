"""Times without an event, at which a model of rates looks at the risk set.

If a log's times are rounded, an event sees only the history of earlier grid times. The time at risk
must have the same history, so each moment stands at the grid time that ends its cell.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from remgof_r.arrays import Bools, Floats, Ints
from remgof_r.errors import DataError
from remgof_r.events.stream import AnyStream

_FEWEST_GAPS = 10  # short ones; so many are not multiples of one step by chance
_CROWDED = 10  # events for each distinct time, which show a grid with fewer gaps too
_SHORT = 5.5  # steps
_UNEVEN = 0.12  # of a step: months, and days at a change of the clocks, differ by less
_STRAY = 0.1  # the share of the short gaps that times beside the grid may cause
_ROUNDING = 1e-6  # of a step
_DIGITS = 8  # of a step that a computed grid time keeps
PER_DRAW = 10  # moments for each event
_SHARES = (0.2, 0.4, 0.4)  # of the three sources in `draw_moments`


def ticks_at(log: AnyStream, time: Floats) -> Ints:
    """Return the tick whose history is exactly the events strictly before each time."""
    position = np.searchsorted(log.time, time)
    return np.asarray(log.tick.take(position, mode="clip") + (position == len(log.tick)))


def grid_step(times: Floats) -> float | None:
    """Return the step to which sorted times are rounded. None if they seem exact."""
    gaps = np.diff(times)
    gaps = gaps[gaps > 0]
    fewest = 1 if len(times) >= _CROWDED * (len(gaps) + 1) else _FEWEST_GAPS
    if len(gaps) < fewest:
        return None
    for usual in np.quantile(gaps, [_STRAY, 0], method="lower"):
        step = float(np.median(gaps[np.abs(gaps / usual - 1) < 2 * _UNEVEN]))
        steps = gaps[gaps < _SHORT * step] / step
        if len(steps) >= fewest and _is_broken(steps).mean() <= _STRAY:
            return step
    return None


def check_phases(times: Floats, sequence: Ints, step: float | None) -> None:
    """Refuse sequences that each have a grid, if all times together have only this `step`."""
    own = grid_step(np.sort(times - pd.Series(times).groupby(sequence).transform("min")))
    if own is not None and (step or 0) < own / (1 + 2 * _UNEVEN):
        raise DataError(
            f"The times of each sequence are {own:.4g} apart, or a multiple of that, but the "
            "sequences are out of step. A model of rates needs one grid for all: subtract the "
            "first time of each sequence from its times."
        )


def _is_broken(steps: Floats) -> Bools:
    """Mark the gaps that are no whole number of steps."""
    return np.asarray(np.abs(steps - steps.round().clip(1)) > _UNEVEN)


@dataclass(frozen=True, eq=False)
class Grid:
    """The recorded times, and equal cells of about `step` between and beyond them."""

    times: Floats  # sorted and distinct
    step: float
    seconds: float  # in a unit of time; 1 if the times are no dates

    @classmethod
    def of(cls, times: Floats, step: float, seconds: float = 1) -> Self:
        """Leave out the times that lie beside the grid, so that they divide no cell."""
        times = np.unique(times)
        steps = np.diff(times) / step
        is_stray = np.zeros(len(times), dtype=bool)
        is_near = np.minimum(steps[:-1], steps[1:]) < 1
        is_stray[1:-1] = is_near & _is_broken(steps[:-1]) & _is_broken(steps[1:])
        return cls(times[~is_stray], step, seconds)

    def up(self, moments: Floats) -> Floats:
        """Return the first grid time at or after each moment."""
        return self._cells(moments)[0]

    def before(self, moments: Floats) -> Floats:
        """Return the last grid time strictly before each moment."""
        end, width = self._cells(moments)
        return self.up(end - 1.01 * width)

    def after(self, moments: Floats) -> Floats:
        """Return the first grid time strictly after each moment."""
        return self.up(moments + 4 * _ROUNDING * self.step)

    def down(self, moments: Floats) -> Floats:
        """Return the last grid time at or before each moment."""
        return self.before(moments + 4 * _ROUNDING * self.step)

    def _cells(self, moments: Floats) -> tuple[Floats, Floats]:
        """Count back from the next recorded time, so that this is returned without any error."""
        moments = moments - _ROUNDING * self.step
        following = np.searchsorted(self.times, moments)
        gap = np.concatenate([[self.step], np.diff(self.times), [self.step]])[following]
        width = gap / np.maximum(np.round(gap / self.step), 1)
        anchor = self.times.take(following, mode="clip")
        back = np.floor((anchor - moments) / width)
        # Rounding gives the bits that the same time has when it is read from a user's table.
        digits = _DIGITS - int(np.log10(self.step * self.seconds))
        end = np.round((anchor - back * width) * self.seconds, digits) / self.seconds
        return np.where(back == 0, anchor, end), width


class WeightedMoments(NamedTuple):
    """Sorted moments. They are two independent halves, whose difference shows the error."""

    time: Floats
    length: Floats  # the time that each stands for
    gap: Ints  # the gap between events in which it lies
    sign: Floats  # 1 in the first half, -1 in the second


def draw_moments(
    times: Floats, span: tuple[float, float], count: int, rng: np.random.Generator
) -> WeightedMoments:
    """Draw about `count` moments within `span`. `times` are those of the events.

    A hazard is high where events are frequent, and it can be far higher just after an event. So the
    moments come from three sources: uniform in time, uniform in each gap between events, and at
    lags after each event that are uniform in the logarithm. A moment's weight is 1 over their
    joint density.
    """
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

    # Each half has a row.
    sources = zip([by_time, by_events, by_events], counts, strict=True)
    place, whole = np.modf(np.hstack([_spread(*source, rng) for source in sources]))
    gap = whole.astype(np.int64)
    lag = place * lengths[gap]
    logarithmic = np.s_[:, -counts[2] :]
    lag[logarithmic] = np.expm1(place * decades[gap])[logarithmic] * shortest
    density = (counts[0] * by_time[gap] + counts[1] * by_events[gap]) / lengths[gap]
    density += counts[2] * by_events[gap] / (decades[gap] * (lag + shortest))
    time = np.clip(starts[gap] + lag, np.nextafter(starts[gap], np.inf), ends[gap])
    order = np.argsort(time, axis=None, kind="stable")
    sign = np.where(order < sum(counts), 1.0, -1.0)
    return WeightedMoments(time.take(order), 0.5 / density.take(order), gap.take(order), sign)


def _spread(chances: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Draw two points in each of `count` equally likely parts. Return gap plus place in the gap."""
    points = (np.arange(count) + rng.random((2, count))) / count
    places = np.interp(points, np.append(0, np.cumsum(chances)), np.arange(len(chances) + 1))
    return np.asarray(places.clip(max=np.nextafter(len(chances), 0)))
