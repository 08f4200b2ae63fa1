"""Estimated variances, with their degrees of freedom."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy.special import stdtr, stdtrit

from remgof_r.arrays import Floats
from remgof_r.errors import DataError

_AS_NORMAL = 1e10  # degrees of freedom


@dataclass(frozen=True, eq=False)
class Spread:
    """Independent parts of a variance add up in both fields (Satterthwaite 1946)."""

    variance: Floats
    noise: Floats  # the sum of each part's square over its degrees of freedom

    @classmethod
    def known(cls, variance: Floats) -> Spread:
        """Take variances as exact."""
        return cls(variance, np.zeros(len(variance)))

    def __add__(self, other: Spread) -> Spread:
        return Spread(self.variance + other.variance, self.noise + other.noise)

    def total(self) -> Spread:
        """Add up all parts."""
        return Spread(self.variance.sum(keepdims=True), self.noise.sum(keepdims=True))

    @property
    def error(self) -> Floats:
        """The standard errors."""
        return np.sqrt(self.variance)

    @property
    def df(self) -> Floats:
        """The degrees of freedom: at least 1, and infinite for an exact variance."""
        is_noisy = self.noise * _AS_NORMAL > self.variance**2
        df = np.full(len(self.noise), np.inf)
        df[is_noisy] = self.variance[is_noisy] ** 2 / self.noise[is_noisy]
        return df.clip(1)

    def quantile(self, level: float) -> Floats:
        """Half the width of each confidence interval, in standard errors."""
        check_level(level)
        return np.asarray(stdtrit(self.df, (1 + level) / 2))

    def p_value(self, estimate: Floats) -> Floats:
        """Test each estimate against 0."""
        return np.asarray(2 * stdtr(self.df, -np.abs(estimate / self.error)))


def check_level(level: float) -> None:
    """Refuse what is no level of confidence."""
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise DataError(f"level={level!r} is not valid. Give a share such as 0.95.")
