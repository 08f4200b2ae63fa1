"""The random points from which events are picked.

Picture points scattered with unit density over time, dyads and heights. The events are the points
below their dyad's hazard, so the scatter alone decides the log. Only points under a ceiling need to
be drawn. Raising it uncovers more of the same scatter, and a point once drawn is never drawn again
or thrown away: that is why the ceiling and the steps may depend on what has been seen.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from remgof_r.arrays import Floats
from remgof_r.events.stream import Stream
from remgof_r.risk.candidates import part_of
from remgof_r.simulation.hazard import Hazard
from remgof_r.simulation.rows import join
from remgof_r.simulation.surface import Surface

Weights = Callable[[np.random.Generator, int], Floats]


class Points(NamedTuple):
    """Candidate events in time order. Their ticks are set when a step is solved."""

    stream: Stream
    height: Floats  # on the scale of the log hazard
    exogenous: Floats  # the part of the log hazard that no event can change
    weights: Floats  # one for each recipient

    def take(self, rows: np.ndarray | slice) -> Points:
        """Select points."""
        return Points(part_of(self.stream, rows), *(column[rows] for column in self[1:]))


@dataclass
class Step:
    """A stretch of time, with all the points under its ceiling."""

    start: float
    end: float
    ceiling: Surface | None = None
    points: Points | None = None

    def split(self, time: float) -> Step:
        """End this step at `time`, and return the rest."""
        rest = Step(time, self.end, self.ceiling)
        self.end = time
        if self.points is not None:
            cut = int(np.searchsorted(self.points.stream.time, time))
            rest.points = self.points.take(slice(cut, None))
            self.points = self.points.take(slice(cut))
        return rest


@dataclass(frozen=True)
class Scatter:
    """Draws points. Each stands for `recipients` rows, so they are that much rarer."""

    hazard: Hazard
    recipients: int
    weights: Weights | None
    rng: np.random.Generator

    def rate(self, ceiling: Surface) -> float:
        """Return the number of points in a unit of time."""
        return ceiling.total() * max(len(self.hazard.columns.types), 1) / self.recipients

    def uncover(self, step: Step, ceiling: Surface) -> Points:
        """Raise a step's ceiling, and add the points between the old and the new one."""
        rng, types = self.rng, self.hazard.columns.types
        size = rng.poisson(self.rate(ceiling) * (step.end - step.start))
        sender, receiver = ceiling.draw(size, rng)
        time = np.sort(rng.uniform(step.start, step.end, size))
        kind = rng.integers(len(types), size=size, dtype=np.int32) if types else None
        stream = Stream(sender, receiver, time, np.zeros(size, np.int64), kind)
        height = ceiling.at(sender, receiver) - rng.standard_exponential(size)
        keep = self.hazard.at_risk(stream)
        if step.ceiling is not None:
            keep &= height >= step.ceiling.at(sender, receiver)
        rows = np.flatnonzero(keep)
        stream, size = part_of(stream, rows), len(rows)
        weights = np.empty((size, 0))
        if self.weights is not None:
            weights = self.weights(rng, size * self.recipients).reshape(size, self.recipients)
        points = Points(stream, height[rows], self.hazard.exogenous(stream), weights)
        if step.points is not None:
            stream = join([step.points.stream, stream])
            rest = map(np.concatenate, zip(step.points[1:], points[1:], strict=True))
            points = Points(stream, *rest).take(np.argsort(stream.time, kind="stable"))
        step.ceiling, step.points = ceiling, points
        return points
