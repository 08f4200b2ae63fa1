"""The test of an effect's shape."""

import numpy as np
import pytest
from dense_tests import DESIGNS, Dense, mixed_fit, share_as_large
from synthetic import long_table, table_of

import remgof_r as rg

pytestmark = pytest.mark.filterwarnings("ignore::remgof_r.RemgofWarning")


@pytest.mark.parametrize(
    ("covariate", "column", "by"),
    [("x", "x", None), (2, "u", None), ("w", "w", None), (7, "rough", "on"), (4, "time", "z")],
)
@pytest.mark.parametrize("design", DESIGNS[::3])
def test_the_definition(design, covariate, column, by):
    fit = mixed_fit(design)
    frame, test = fit.data.to_frame(), rg.gof_shape(fit, covariate, n_resamples=29, rng=3)
    points = test.process()["x"].to_numpy()
    below = frame[[column]].to_numpy() <= points
    factor = frame[by].to_numpy() if by else np.ones(len(frame))
    dense = Dense(fit, below * factor[:, None])
    paths = dense.corrected(dense.extra, 29, 3, blocks=1)[:, 0]
    peaks = np.abs(paths).max(axis=1)
    np.testing.assert_allclose(test.process()["value"], paths[0], atol=1e-7)
    np.testing.assert_allclose(test.process()["u"], below[factor != 0].mean(axis=0))
    np.testing.assert_allclose(test.cumulated.replicates, peaks[1:], rtol=1e-7)
    assert test.statistic == pytest.approx(peaks[0])
    assert (test.p_value, test.peak) == (share_as_large(peaks), points[np.abs(paths[0]).argmax()])
    assert points[-1] == frame[column][factor != 0].max()


def test_a_quadratic_effect_escapes_the_test_over_time_but_not_this_one():
    data = table_of(long_table(2000, truth=lambda d: 8 * (d.u - 0.5) ** 2))
    linear, smooth = rg.fit("u", data), rg.fit("s(u)", data)
    test = rg.gof_shape(linear, "u", rng=1)
    assert test.p_value == 0.001
    assert rg.gof(linear, null="bridge").p_value > 0.01
    assert rg.gof_shape(smooth, "u", rng=1).p_value > 0.01
    # The hazard is too low at both ends, where the process rises, and too high between.
    low, high = np.interp([0.2, 0.8], test.process()["x"], test.process()["value"])
    assert low > test.process()["critical"][0] > 0 > -test.process()["critical"][0] > high


def test_only_the_order_of_the_values_matters():
    fit = mixed_fit("one")
    plain, stretched = (rg.gof_shape(fit, x, n_resamples=99, rng=1) for x in ("w", "exp(w)"))
    assert (stretched.statistic, stretched.p_value) == (plain.statistic, plain.p_value)
    assert stretched.peak == pytest.approx(np.exp(plain.peak))


def test_a_value_that_most_rows_share_leaves_the_grid_to_the_others():
    test = rg.gof_shape(mixed_fit("three"), lambda f: f["v"] * (f["u"] > 0.85), n_resamples=1)
    points = test.process()["x"]
    assert points[0] == 0
    assert len(points) >= 99
    assert points.diff().max() < 0.05


@pytest.mark.parametrize("covariate", ["c", "re(g)", 5, "te(u, v)"])
def test_what_has_no_order_is_refused(covariate):
    with pytest.raises(rg.ModelError, match="no order.*gof_auxiliary"):
        rg.gof_shape(mixed_fit("one"), covariate)


def test_a_fitted_indicator_has_no_shape_and_one_outside_the_model_has():
    fit = rg.fit("on", mixed_fit("one").data)
    with pytest.raises(rg.ModelError, match="no shape to test.*2 values"):
        rg.gof_shape(fit, "on")
    assert rg.gof_shape(fit, "x > 0", n_resamples=99, rng=1).p_value == 0.01
