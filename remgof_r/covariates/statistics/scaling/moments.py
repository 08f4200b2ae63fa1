"""The mean and the spread of a statistic over a set of members, at several instants."""

from typing import NamedTuple

import numpy as np

from remgof_r.arrays import Floats, Ints

_ROUNDING = 1e-10  # values that differ by less than this share of their size are equal
_SMALLEST = 1e-290  # smaller numbers lose digits


class Moments(NamedTuple):
    """Each field has one number for each instant."""

    members: Floats  # their number
    mean: Floats
    root: Floats  # of the sum of squared deviations; the sum itself could be rounded to 0
    low: Floats
    high: Floats

    def take(self, instants: Ints) -> "Moments":
        """Select or repeat instants."""
        return Moments._make(field[instants] for field in self)

    def times(self, factor: Floats) -> "Moments":
        """From one instant, make one for each factor by which all values are multiplied."""
        if not self.members[0]:
            return of_zeros(0, len(factor))
        return Moments(self.members.repeat(len(factor)), *(field * factor for field in self[1:]))

    def joined(self, other: "Moments") -> "Moments":
        """Return the moments of the members of both sets."""
        count = self.members + other.members
        difference = other.mean - self.mean
        share = other.members / np.maximum(count, 1)
        return Moments(
            count,
            self.mean * (1 - share) + other.mean * share,
            np.hypot(np.hypot(self.root, other.root), difference * np.sqrt(self.members * share)),
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
        )

    def standardise(self, values: Floats, sizes: Ints | int = 1) -> Floats:
        """Return (value - mean) / standard deviation, or 0 if all members have one value.

        Each instant has `sizes` consecutive values.
        """
        size = np.maximum(np.abs(self.low), np.abs(self.high))
        varies = (self.high - self.low > _ROUNDING * size) & (size > _SMALLEST)
        deviation = self.root / np.sqrt(np.maximum(self.members - 1, 1))
        centred = values - self.mean.repeat(sizes)
        out = np.zeros(len(values))
        return np.divide(centred, deviation.repeat(sizes), out=out, where=varies.repeat(sizes))


def of_zeros(count: float, instants: int) -> Moments:
    """Return the moments of members whose value is 0."""
    low = np.full(instants, 0.0 if count else np.inf)
    return Moments(
        np.full(instants, float(count)), np.zeros(instants), np.zeros(instants), low, -low
    )


def of_values(values: Floats, members: Ints) -> Moments:
    """Summarise a row of values for each instant. Each column stands for some `members`."""
    if not len(members):
        return of_zeros(0, len(values))
    weights = members.astype(float)
    low = values.min(axis=1)
    high = values.max(axis=1)
    count = weights.sum()
    mean = values @ weights / count
    scale = np.maximum(np.maximum(high, -low), _SMALLEST)
    deviations = values - mean[:, None]
    deviations /= scale[:, None]
    root = scale * np.sqrt(np.square(deviations, out=deviations) @ weights)
    return Moments(np.full(len(values), count), mean, root, low, high)
