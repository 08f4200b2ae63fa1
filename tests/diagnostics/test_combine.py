"""Combining p-values."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from remgof_r.diagnostics.process import cauchy, monte_carlo, resampled_omnibus


@given(st.lists(st.floats(1e-6, 0.9999), min_size=1, max_size=8))
def test_the_papers_formula(p_values):
    statistic = np.mean(np.tan(np.pi * (0.5 - np.array(p_values))))
    assert cauchy(p_values) == pytest.approx(0.5 - np.arctan(statistic) / np.pi, rel=1e-7)


@given(st.lists(st.floats(0, 1), min_size=1, max_size=8))
def test_any_p_values_give_a_p_value_in_any_order(p_values):
    assert 0 <= cauchy(p_values) <= 1
    assert cauchy(p_values[::-1]) == pytest.approx(cauchy(p_values))


def test_zero_and_one():
    assert cauchy([0.0, 1.0]) < 1e-290
    assert cauchy([0.0] * 500) < 1e-290
    assert cauchy([1.0, 1.0]) > 0.999
    assert cauchy([1e-8, 1.0]) == pytest.approx(2e-8, rel=1e-3)
    assert cauchy([1e-40, 0.5, 0.5]) == pytest.approx(3e-40, rel=1e-9, abs=0)


@pytest.mark.parametrize("correlation", [0, 0.3, 0.6, 0.95])
def test_the_level_holds_roughly_under_dependence(correlation):
    rng = np.random.default_rng(0)
    shared, own = rng.normal(size=(10_000, 1)), rng.normal(size=(10_000, 20))
    z = np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * own
    combined = np.array([cauchy(p) for p in 2 * stats.norm.sf(np.abs(z))])
    assert 0.04 < np.mean(combined <= 0.05) < 0.08


def test_monte_carlo_counts_the_observed_value_and_ties():
    assert monte_carlo(np.array([5.0, 1, 2, 3])) == 0.25
    assert monte_carlo(np.array([2.0, 1, 2 - 1e-14, 3])) == 0.75
    assert monte_carlo(np.zeros(4)) == 1


def test_the_resampled_omnibus_is_exact_whatever_the_dependence():
    rng = np.random.default_rng(0)
    statistics = (rng.normal(size=100) + 0.5 * rng.normal(size=(4, 100))) ** 2
    p_values = np.array([resampled_omnibus(np.roll(statistics, -i, axis=1)) for i in range(100)])
    for count in (1, 5, 20, 50):
        assert np.sum(p_values <= count / 100) == count


@given(st.integers(0, 10**6), st.integers(2, 6))
def test_no_large_p_value_can_cancel_a_small_one_in_the_resampled_omnibus(seed, terms):
    statistics = np.random.default_rng(seed).exponential(size=(terms, 200))
    statistics[1:, 0] = 0
    assert resampled_omnibus(statistics) <= terms * monte_carlo(statistics[0])
    statistics[0, 0] = 1e3
    assert resampled_omnibus(statistics) == 1 / 200
