"""Choose mgcv's knots for a very long column here, because R would hold several copies of it."""

import numpy as np

from remgof_r.arrays import Floats
from remgof_r.bridge.session import call

LONG = 1_000_000  # values


def distinct_values(x: Floats, minus: float = 0) -> Floats:
    """Return the sorted distinct values of x - minus. This needs less memory than a hash table."""
    ordered = x - minus
    if (ordered[1:] < ordered[:-1]).any():
        ordered.sort()
    count = 1
    for first in range(1, len(ordered), LONG):  # move them to the front
        block = ordered[first - 1 : first + LONG]
        new = block[1:][block[1:] != block[:-1]]
        ordered[count : count + len(new)] = new
        count += len(new)
    return ordered[:count] if 2 * count > len(ordered) else ordered[:count].copy()


def exact_mean(x: Floats) -> float:
    """The mean in extended precision, as in R. It decides which centred values are equal."""
    return float(x.sum(dtype=np.longdouble) / len(x))


def with_same_knots(x: Floats, k: int, bs: str, ends: tuple[float, ...]) -> Floats:
    """Return values for which `choose_knots` of r/basis.R finds the knots of `x`."""
    if len(x) <= LONG:
        return x
    if bs == "tp":
        distinct = distinct_values(x, centre := exact_mean(x))
        places = call("thin_plate_places", count=len(distinct)).value["places"]
        return np.asarray(distinct[places.astype(np.int64) - 1] + centre)
    if bs in ("cr", "cc"):
        distinct = distinct_values(np.append(x, ends) if bs == "cc" and ends else x)
        places = np.linspace(0, len(distinct) - 1, k)
        below, above = (distinct[x.astype(np.int64)] for x in (np.floor(places), np.ceil(places)))
        return np.asarray(below + places % 1 * (above - below))
    return x[:1]  # the knots follow from the range
