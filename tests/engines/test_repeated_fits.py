"""A study fits thousands of models in one process."""

import gc
import sys

import pytest
from synthetic import long_table, table_of

import remgof_r as rg


@pytest.mark.slow
def test_fits_drop_no_reference_to_none():
    # Python 3.11 aborts when that count reaches zero; reading R's vectors once cost 60 a fit.
    data = table_of(long_table(100))
    counts = []
    for _ in range(4):
        rg.fit("s(u, k=5) + re(g)", data)
        gc.collect()
        counts.append(sys.getrefcount(None))
    assert counts[-1] > counts[1] - 20
