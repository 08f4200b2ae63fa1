"""How much the values within each run differ."""

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats, Ints
from remgof_r.compiled import kernel
from remgof_r.covariates.operations import Values
from remgof_r.events.actor_sets import starts_of

_LONG = 32  # the kernel's sort is slow for a longer run


def spread(values: Values, counts: Ints) -> Floats:
    """The mean over all pairs of |x - y|, or for labels of x != y. A missing value gives NaN."""
    is_label, start = isinstance(values, pd.Categorical), starts_of(counts)
    numbers = np.where(values.codes < 0, np.nan, values.codes) if is_label else values.astype(float)
    for run in np.flatnonzero(counts > _LONG):
        numbers[start[run] : start[run + 1]].sort()
    out = np.empty(len(counts))
    _mean_differences(numbers, start, is_label, out)
    return out


@kernel
def _mean_differences(numbers: Floats, start: Ints, is_label: bool, out: Floats) -> None:
    """Sort each run, and add up the gaps between its neighbours."""
    for run in range(len(out)):
        own, total, before = numbers[start[run] : start[run + 1]], 0.0, 0
        for place, value in enumerate(own):
            total += 0 * value  # NaN stays
            while place and own[place - 1] > value:
                own[place] = own[place - 1]
                place -= 1
            own[place] = value
        for place in range(1, len(own)):
            gap = own[place] - own[place - 1]
            if is_label:  # a value differs from all before the first of its label
                before = place if gap > 0 else before
                total += before
            else:  # each gap lies between so many pairs
                total += gap * (place * (len(own) - place))
        out[run] = total / max(len(own) * (len(own) - 1) / 2, 1)
