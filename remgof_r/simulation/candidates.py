"""Candidate events for thinning.

Take a Poisson process of unit intensity on (time, dyad, u), with u > 0. The points with
u < hazard(time, dyad) are the events of the model. Only the points with u below an upper bound of
the hazard need to be drawn. When the bound is raised, the points between the old and the new bound
are added. No point is drawn twice or discarded, so the log stays exact even though the bounds and
the steps depend on the points drawn so far.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from remgof_r.arrays import Floats
from remgof_r.events.stream import Stream, join
from remgof_r.simulation.hazard import Hazard
from remgof_r.simulation.rates import LogRate

Weights = Callable[[np.random.Generator, int], Floats]


class Proposals(NamedTuple):
    """Candidate events in time order. Their ticks are set when a step is solved."""

    stream: Stream
    height: Floats  # log(u): the point is an event if its log hazard is larger
    exogenous: Floats  # the part of the log hazard that no event can change
    weights: Floats  # one for each recipient

    def take(self, rows: np.ndarray | slice) -> Proposals:
        """Select points."""
        return Proposals(self.stream.take(rows), *(column[rows] for column in self[1:]))


@dataclass
class Step:
    """An interval of time, with all the points below its bound."""

    start: float
    end: float
    bound: LogRate | None = None
    points: Proposals | None = None

    def split(self, time: float) -> Step:
        """End this step at `time`, and return the rest."""
        rest = Step(time, self.end, self.bound)
        self.end = time
        if self.points is not None:
            cut = int(np.searchsorted(self.points.stream.time, time))
            rest.points = self.points.take(slice(cut, None))
            self.points = self.points.take(slice(cut))
        return rest


@dataclass(frozen=True)
class PointProcess:
    """Draws points. Each gives `recipients` rows, so their rate is divided by that number."""

    hazard: Hazard
    recipients: int
    weights: Weights | None
    rng: np.random.Generator

    def rate(self, bound: LogRate) -> float:
        """Return the number of points in a unit of time."""
        return bound.total() * max(len(self.hazard.columns.types), 1) / self.recipients

    def raise_bound(self, step: Step, bound: LogRate) -> Proposals:
        """Raise a step's bound, and add the points between the old and the new one."""
        rng = self.rng
        types = self.hazard.columns.types
        size = rng.poisson(self.rate(bound) * (step.end - step.start))
        sender, receiver = bound.draw(size, rng)
        time = np.sort(rng.uniform(step.start, step.end, size))
        kind = rng.integers(len(types), size=size, dtype=np.int32) if types else None
        stream = Stream(sender, receiver, time, np.zeros(size, np.int64), kind)
        height = bound.at(sender, receiver) - rng.standard_exponential(size)
        keep = self.hazard.at_risk(stream)
        if step.bound is not None:
            keep &= height >= step.bound.at(sender, receiver)
        rows = np.flatnonzero(keep)
        stream = stream.take(rows)
        size = len(rows)
        weights = np.empty((size, 0))
        if self.weights is not None:
            weights = self.weights(rng, size * self.recipients).reshape(size, self.recipients)
        points = Proposals(stream, height[rows], self.hazard.exogenous(stream), weights)
        if step.points is not None:
            stream = join([step.points.stream, stream])
            rest = map(np.concatenate, zip(step.points[1:], points[1:], strict=True))
            points = Proposals(stream, *rest).take(np.argsort(stream.time, kind="stable"))
        step.bound = bound
        step.points = points
        return points
