"""A log-likelihood to second order, on which a search needs no pass through the rows.

Its information does not depend on the coefficients. With many events for each coefficient, that
hardly changes the smoothing parameters (Breslow and Clayton 1993).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from remgof_r.arrays import Floats


@dataclass(frozen=True, eq=False)
class Quadratic:
    """It stands for a likelihood, and for its `Point` at `coef`."""

    coef: Floats
    value: float
    gradient: Floats
    information: Floats

    @property
    def likelihood(self) -> Quadratic:
        """See `Point`."""
        return self

    def at(self, coef: Floats) -> Quadratic:
        """See `Likelihood`."""
        step = coef - self.coef
        gradient = self.gradient - self.information @ step
        value = self.value + float(step @ (self.gradient + gradient)) / 2
        return Quadratic(coef, value, gradient, self.information)

    def eta_range(self, coef: Floats) -> tuple[float, float]:
        """No step is too long for it."""
        return 0.0, 0.0

    def slopes(self, d_beta: Floats) -> list[Floats]:
        """See `Point`."""
        return [np.zeros(self.information.shape)] * d_beta.shape[1]

    def traces(self, d_beta: Floats, matrix: Floats, d2_beta: Floats) -> Floats:
        """See `Point`."""
        return np.zeros(d2_beta.shape[1])
