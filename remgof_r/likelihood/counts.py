"""The exact likelihood of rates that are constant within intervals.

A row is one member in one interval, with y events. With eta the row's linear predictor, it expects
mu = length * exp(eta), and adds y eta - mu to the log-likelihood. That is a Poisson regression.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from remgof_r.arrays import Floats
from remgof_r.likelihood.likelihood import Directions, Likelihood, Point


@dataclass(frozen=True, eq=False)
class CountLikelihood(Likelihood):
    """`differences` holds the rows' own columns, and a set is an interval."""

    counts: Floats  # of each row
    length: Floats  # of each set

    def flat(self) -> Point:
        """Evaluate at the means y + 0.1, where gam starts. The engine multiplies them by 3 / 4."""
        expected = (self.counts + 0.1) / 0.75
        return CountPoint(self, self.counts - expected, np.zeros(len(self)), expected)

    def at(self, coef: Floats) -> Point:
        """Evaluate at one vector of coefficients."""
        eta = self.differences.dot(coef) + self.offset
        expected = self.length[self.set_of] * np.exp(np.minimum(eta, 600))
        values = self.total(self.counts * eta - expected)
        return CountPoint(self, self.counts - expected, values, expected)

    def responses(self, rows: slice) -> dict[str, Floats]:
        """See `Likelihood`."""
        return {"length": self.length[self.set_of[rows]], "events": self.counts[rows]}

    def sets(self, part: slice) -> Likelihood:
        """Restrict to consecutive sets."""
        own = Likelihood.sets(self, part)
        rows = slice(self.start[part.start], self.start[part.stop])
        return replace(own, counts=self.counts[rows], length=self.length[part])  # type: ignore[call-arg]


@dataclass(frozen=True, eq=False)
class CountPoint(Point):
    """`controls` holds y - mu, and `log_cases` the log-likelihood of each interval."""

    expected: Floats

    def directions(self, d_beta: Floats) -> Directions:
        """See `Point`."""
        return CountDirections(self, d_beta)

    def weighted_information(self, weights: Floats) -> Floats:
        """See `Point`."""
        return self.likelihood.differences.cross(weights[self.likelihood.set_of] * self.expected)

    def set_variances(self) -> Floats:
        """See `Point`."""
        return self.likelihood.total(self.expected)

    def variance_weights(self) -> Floats:
        """The paper has none for intervals."""
        return np.ones(len(self.likelihood))

    def weigh(self, moves: Floats) -> Floats:
        """See `Point`."""
        return (moves.T * self.expected).T

    def sets(self, part: slice) -> Point:
        """See `Point`."""
        rows = slice(self.likelihood.start[part.start], self.likelihood.start[part.stop])
        own = self.controls[rows], self.log_cases[part], self.expected[rows]
        return CountPoint(self.likelihood.sets(part), *own)


class CountDirections(Directions):
    """A row has the weight mu in H, and so do both its derivatives in eta."""

    def __init__(self, point: CountPoint, d_beta: Floats) -> None:
        self.rows = point.likelihood.differences
        self._expected = point.expected
        self.d_eta = self.rows.dot(d_beta)

    def slopes(self) -> list[Floats]:
        """See `Directions`."""
        return self.rows.crosses(self._expected[:, None] * self.d_eta)

    def traces(self, matrix: Floats, d2_beta: Floats) -> Floats:
        """See `Directions`."""
        weights = self.rows.quadratic(matrix) * self._expected
        second_order = self.d_eta.T @ (weights[:, None] * self.d_eta)
        traces: Floats = second_order[np.triu_indices(len(second_order))]
        return traces + self.rows.transposed_dot(weights) @ d2_beta
