"""The weights of the events in the paper's test."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from remgof_r.arrays import Floats
from remgof_r.errors import DataError, check_choice
from remgof_r.likelihood.likelihood import Point


@dataclass(frozen=True, eq=False)
class EventWeights:
    """The user's weights, or else 1, or a standard deviation from the fitted probabilities."""

    given: Floats | None = None
    by_variance: bool = False

    def part(self, sets: slice) -> Self:
        """Take consecutive sets."""
        return self if self.given is None else type(self)(self.given[sets])

    def at(self, point: Point) -> Floats:
        """Return the weight of each set."""
        if self.by_variance:
            return point.variance_weights()
        return np.ones(len(point.likelihood)) if self.given is None else self.given


def event_weights(choice: Any, count: int) -> tuple[EventWeights, EventWeights]:
    """The weights in the test of a single column, and in that of several."""
    if isinstance(choice, str):
        check_choice("weights", choice, ("auto", "unit", "variance"))
        several = EventWeights(by_variance=choice != "unit")
        return (EventWeights() if choice == "auto" else several), several
    try:
        given = np.array(choice, dtype=float)
    except (TypeError, ValueError):
        given = np.empty(0)
    if given.shape != (count,) or not np.isfinite(given).all() or not given.any():
        raise DataError(
            f"weights must be 'auto', 'unit', 'variance', or {count:,} finite numbers that are "
            "not all zero: one for each event, in time order."
        )
    weights = EventWeights(given)
    return weights, weights
