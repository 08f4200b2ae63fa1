"""The test of a term against no effect, after a search for its decay.

Without an effect every decay is as good as any other, and the search finds the largest of many
chi-squared statistics. The chance that it exceeds u is at most that of a single one, plus the
expected number of times that the statistic crosses u upwards along the search. That number is
proportional to the angle through which the term's standardised score turns.

References
----------
Davies, R. B. (1987). Hypothesis testing when a nuisance parameter is present only under the
alternative. Biometrika 74, 33-43.
"""

from collections.abc import Sequence
from math import exp, lgamma, log, pi, sqrt

from scipy.optimize import brentq
from scipy.special import chdtrc, chdtri


def searched_p_value(p_value: float, dimension: float, path_lengths: Sequence[float]) -> float:
    """Correct a p-value that takes the decays as known, for one search after another."""
    for length in path_lengths:
        if 0 < p_value < 1:
            half = float(chdtri(dimension, p_value)) / 2
            log_crossings = (dimension - 1) / 2 * log(half) - half - lgamma(dimension / 2)
            p_value = min(1.0, p_value + length * exp(log_crossings) / sqrt(pi))
    return p_value


def critical_z(alpha: float, path_lengths: Sequence[float]) -> float:
    """The value of a standard normal statistic from which the corrected test rejects."""

    def excess(z: float) -> float:
        return searched_p_value(float(chdtrc(1, z**2)), 1, path_lengths) - alpha

    return float(brentq(excess, 0, 40))
