"""The score test of added columns, against least squares."""

import numpy as np
import pytest
from scipy.stats import chi2

from remgof_r.diagnostics.scores import ScoreTest


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize(("columns", "df"), [("ab", 2), ("aab", 2), ("xa", 1), ("sa", 1), ("x", 0)])
def test_the_statistic_is_the_fall_of_the_residual_sum_of_squares(columns, df, unit):
    x, z, a, b, y = np.random.default_rng(0).normal(size=(5, 200))
    named = {"x": x, "a": a * unit, "b": b, "s": a + z}
    model = np.column_stack([x, z])
    added = np.column_stack([named[name] for name in columns])

    def residuals(values, regressors):
        return values - regressors @ np.linalg.lstsq(regressors, values, rcond=None)[0]

    left = residuals(added, model)
    test = ScoreTest(left.T @ y, left.T @ left, added.T @ added)
    fall = np.sum(residuals(y, model) ** 2 - residuals(y, np.hstack([model, added])) ** 2)
    assert (test.statistic, test.df) == (pytest.approx(fall, abs=1e-8), df)
    assert test.p_value == pytest.approx(chi2.sf(fall, df), nan_ok=True)
