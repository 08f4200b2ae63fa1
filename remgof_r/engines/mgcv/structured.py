"""The Python half of the structured engine: the likelihood and derivatives that mgcv requests."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse as sp

from remgof_r.arrays import Floats
from remgof_r.errors import ModelError
from remgof_r.likelihood.chunks import AnyLikelihood, AnyPoint
from remgof_r.likelihood.likelihood import Directions, SummedDirections


class Oracle:
    """Evaluates the likelihood in mgcv's coordinates. r/structured.R makes the requests.

    "map" and "value" set the coordinates and the coefficients for the requests that follow them.
    """

    def __init__(self, likelihood: AnyLikelihood, on_step: Callable[[], object]) -> None:
        self.likelihood = likelihood
        self.on_step = on_step
        self.map: Any = None  # from mgcv's coefficients to ours
        self.coef = np.empty(0)
        self.point: AnyPoint
        self.directions: Directions | SummedDirections
        self.slopes: list[Floats] = []

    def __call__(self, request: str, values: Floats) -> Any:
        return getattr(self, f"_{request}")(values)

    def _map(self, values: Floats) -> float:
        matrix = values.reshape(self.likelihood.width, -1, order="F")
        self.map = sp.csr_array(matrix) if len(matrix) >= 100 else matrix
        return 0.0

    def _value(self, values: Floats) -> float:
        coef = self.map @ values
        if not np.array_equal(coef, self.coef):
            with np.errstate(all="ignore"):  # mgcv halves a step that overflows
                self.coef, self.point = coef, self.likelihood.at(coef)
        return self.point.value

    def _gradient(self, _: Floats) -> Any:
        return self.map.T @ self.point.gradient

    def _hessian(self, _: Floats) -> Floats:
        if not self.point.information.any():  # gam would try to correct it without end
            raise ModelError(
                "Every set has a member with a fitted probability of 1, so the model has no "
                "information. Check the offsets and the sampling probabilities, or remove the term "
                "that separates cases from controls."
            )
        return -_congruence(self.map.T, self.point.information)

    def _directions(self, values: Floats) -> int:
        d_beta = self.map @ values.reshape(self.map.shape[1], -1, order="F")
        self.directions = self.point.directions(d_beta)
        self.slopes = self.directions.slopes()
        self.on_step()
        return int(d_beta.shape[1])

    def _slope(self, values: Floats) -> Floats:
        return -_congruence(self.map.T, self.slopes[int(values[0]) - 1])

    def _traces(self, values: Floats) -> Floats:
        size = self.map.shape[1]
        columns = values.reshape(size, -1, order="F")
        inverse = _congruence(self.map, columns[:, :size]).T
        return -self.directions.traces(inverse, self.map @ columns[:, size:])


def _congruence(outer: Any, symmetric: Floats) -> Floats:
    """Return outer @ symmetric @ outer', in R's order of the elements."""
    product: Floats = outer @ (outer @ symmetric).T
    return product.T
