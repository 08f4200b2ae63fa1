"""How much the values within each run differ."""

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats, Ints
from remgof_r.compiled import kernel, kernel_input
from remgof_r.covariates.operations import Values

_LONG = 32  # a longer run has too many pairs to compare them all


def spread(values: Values, counts: Ints) -> Floats:
    """The mean over all pairs of |x - y|, or for labels of x != y. A missing value gives NaN."""
    is_label = isinstance(values, pd.Categorical)
    long = np.flatnonzero(counts > _LONG)
    numbers = np.where(values.codes < 0, np.nan, values.codes) if is_label else values.astype(float)
    for end, size in zip(np.cumsum(counts)[long], counts[long], strict=True):
        numbers[end - size : end].sort()
    out = np.empty(len(counts))
    _mean_differences(numbers, kernel_input(counts, np.int64), is_label, out)
    return out


@kernel
def _mean_differences(numbers: Floats, counts: Ints, is_label: bool, out: Floats) -> None:
    """Compare all pairs of a short run. In a long one, which is sorted, add up the gaps."""
    end = np.uint64(0)
    for run in range(len(out)):
        first = end
        end = end + np.uint64(counts[run])
        size = counts[run]
        total = 0.0
        before = 0
        for i in range(first, end):
            value = numbers[i]
            total += 0 * value  # NaN stays
            if size <= _LONG:
                for j in range(first, i):
                    total += numbers[j] != value if is_label else abs(numbers[j] - value)
            elif i > first:
                place = int(np.int64(i - first))
                gap = value - numbers[i - np.uint64(1)]
                if is_label:  # a value differs from all before the first of its label
                    before = place if gap > 0 else before
                    total += before
                else:  # each gap lies between so many pairs
                    total += gap * (place * (size - place))
        out[run] = total / (size * (size - 1) // 2) if size > 2 else total
