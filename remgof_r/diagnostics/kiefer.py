"""The supremum of the squared norm of a Brownian bridge in q dimensions (Kiefer 1959)."""

from functools import cache, partial

import numpy as np
from scipy.optimize import bisect, newton
from scipy.special import gammaln, jv, jvp, kolmogorov

from remgof_r.arrays import Floats

# One minus the series has an absolute error of up to 1e-11, so smaller tails are extrapolated.
_SERIES_DOWN_TO = 1e-8


def tail(x: float, q: int) -> float:
    """The probability that the supremum exceeds x."""
    if x <= 0:
        return 1.0
    if q == 1:
        return float(kolmogorov(np.sqrt(x)))
    limit = _series_limit(q)
    if x <= limit:
        return min(1.0, 1 - _series(x, q))
    return float(_SERIES_DOWN_TO * np.exp(_log_tail_shape(x, q) - _log_tail_shape(limit, q)))


def critical_value(alpha: float, q: int) -> float:
    """The x that the supremum exceeds with probability alpha."""
    return float(bisect(lambda x: tail(x, q) - alpha, 1e-3, _upper_bound(q) + 400))


def _series(x: float, q: int) -> float:
    squares, log_weights = _terms(q)
    return float(np.exp(log_weights - squares / (2 * x) - q / 2 * np.log(2 * x)).sum())


def _log_tail_shape(x: float, q: int) -> float:
    """The tail up to a constant: that of the norm at the midpoint, times a crossing rate."""
    return float((q - 1) / 2 * np.log(x) - 2 * x + np.log1p(-(q - 1) / (4 * x)) / 2)


@cache
def _series_limit(q: int) -> float:
    """The largest x for which the series is used."""
    return float(bisect(lambda x: 1 - _series(x, q) - _SERIES_DOWN_TO, q / 4, _upper_bound(q)))


def _upper_bound(q: int) -> float:
    """An x above `_series_limit`."""
    return float(q / 4 + 3 * np.sqrt(q) + 15)


@cache
def _terms(q: int) -> tuple[Floats, Floats]:
    """The squared zeros of the Bessel function, and the log weight of each in the series."""
    order = q / 2 - 1
    # The zeros are about 3 apart, so a grid of step 1 separates them.
    grid = np.arange(max(order, 1.0), np.sqrt(_upper_bound(q)) * (np.sqrt(q) + 10))
    signs = np.signbit(jv(order, grid))
    near = grid[:-1][np.diff(signs)] + 0.5
    zeros = newton(partial(jv, order), near, partial(jvp, order))
    log_weights = 2 * order * np.log(zeros) - 2 * np.log(np.abs(jv(order + 1, zeros)))
    return zeros**2, log_weights + np.log(4) - gammaln(q / 2)
