"""The compiled cubics against SciPy's, and the knots of a long column against those from R."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import CubicSpline
from synthetic import long_table, table_of

import remgof_r as rg
from remgof_r.design import building, spline


@given(st.integers(3, 70), st.integers(0, 2**32))
def test_cubics_and_their_differences(count, seed):
    rng = np.random.default_rng(seed)
    breaks, values = np.cumsum(rng.uniform(0.1, 1, count)), rng.normal(size=(count, 3))
    values[-1] = values[0]
    exact = CubicSpline(breaks, values, bc_type="periodic")
    nodes = np.interp(np.arange(3 * count - 2) / 3, np.arange(count), breaks)
    cubics = spline.Margin(breaks, exact(nodes), cyclic=True).cubics
    x = rng.choice([*rng.uniform(-50, 50, 6), *breaks[[0, 1, -1]]], 12)
    assert_allclose(cubics(x), exact(x), atol=1e-10)

    start, by, out = np.array([0, 2, 7, 12]), rng.integers(1, 3, 12) / 3, np.full((9, 5), 7.0)
    control = np.setdiff1d(np.arange(12), start)
    case = start[np.searchsorted(start, control) - 1]
    cubics.write_differences(x, cubics.pieces(x), by, start, out, 1)
    columns = exact(x) * by[:, None]
    assert_allclose(out[:, 1:4], columns[case] - columns[control], atol=1e-10)
    assert (out[:, [0, 4]] == 7).all()
    assert not out[(x[case] == x[control]) & (by[case] == by[control]), 1:4].any()


@given(st.lists(st.integers(0, 9), min_size=1, max_size=30))
def test_distinct_values(values):
    assert_array_equal(spline.distinct_values(np.array(values, float)), np.unique(values))


@pytest.mark.parametrize(
    "term",
    [
        "s(x)",
        "s(tiny)",
        "s(rough, k=6)",
        "s(u, bs='cr')",
        "s(u, bs='ps')",
        "s(hour, bs='cc', knots=(0, 24))",
        "s(u, bs='cc')",
        "te(u, v, bs='tp', k=4)",
        "tv(z)",
    ],
)
def test_a_long_column_gets_the_basis_that_r_chooses(term, monkeypatch):
    frame = long_table(2500)
    data = table_of(frame.assign(tiny=np.exp(-60 * frame["u"] ** 4)))
    expected = rg.fit(term, data)
    for module in (building, spline):
        monkeypatch.setattr(module, "LONG", 100)
    found = rg.fit(term, data)
    margins = (fit.design.parts[0].spline.margins for fit in (found, expected))
    for ours, theirs in zip(*margins, strict=True):
        assert_allclose(ours.breaks, theirs.breaks, rtol=0, atol=1e-13)
    assert_allclose(found.smoothing_parameters, expected.smoothing_parameters, rtol=1e-5)
    assert_allclose(found.probability, expected.probability, atol=1e-7)
