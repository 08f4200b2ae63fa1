"""Base points from the model give the exact likelihood's estimates, although the model is wrong."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracle import run_r
from scipy.stats import poisson

import remgof_r as rg
from remgof_r.fitting.base_points import poisson_counts
from remgof_r.fitting.fit import fit_as_drawn
from remgof_r.risk.moments import draw_moments

pytestmark = pytest.mark.filterwarnings("error::remgof_r.RemgofWarning")
FORMULA = "log1p(repetition(form='count'))"


@pytest.fixture(scope="module")
def events():
    truth = {"log1p(repetition(form='count', window=2))": 0.5, "re(dyad)": 1.5}
    return rg.simulate(truth, actors=15, n_events=600, baseline=0.01, rng=1)


@pytest.fixture(scope="module")
def exact(events):
    return rg.fit(FORMULA, rg.sample(events, design="rate", controls="all"))


@pytest.mark.slow
def test_the_estimates_vary_around_the_exact_ones_as_stated(events, exact):
    fits = [rg.fit(FORMULA, rg.sample(events, design="rate", rng=seed)) for seed in range(20)]
    gaps = np.array([fit.coef - exact.coef for fit in fits])
    stated = np.mean([fit.tidy()["mc_error"] for fit in fits], axis=0)
    assert (np.abs(gaps) < 1.3 * exact.tidy()["std_error"].to_numpy()).all()
    # With 20 seeds, a root mean square has a relative error of 0.16.
    assert_allclose(np.sqrt(np.mean(gaps**2, axis=0)), stated, rtol=0.5)
    assert all(
        abs(fit.log_likelihood - exact.log_likelihood) < 4 * fit.log_likelihood_error
        for fit in fits
    )


def test_the_last_fit_is_a_logistic_regression_with_the_offset(events):
    fit = rg.fit(FORMULA, rg.sample(events, design="rate", rng=1))
    found = run_r(
        """fit <- glm(case ~ x + offset(log(exposure)), binomial, as.data.frame(d))
        put("fit", list(b = coef(fit)))""",
        d=fit.data.assign(x=FORMULA).to_frame()[["case", "x", "exposure"]],
    )["fit"]
    assert_allclose(fit.coef, found["b"], atol=1e-5)


def test_the_binomial_engine_fits_the_same_base_points(events):
    data = rg.sample(events, design="rate", controls=5, rng=1)
    default, binomial = (rg.fit(FORMULA, data, engine=x) for x in ("auto", "binomial"))
    assert binomial.engine == "binomial"
    assert_allclose(binomial.coef, default.coef, atol=1e-5)


def test_uniform_base_points_give_another_answer(events, exact):
    uniform = fit_as_drawn(FORMULA, rg.sample(events, design="rate", rng=1), "REML", "auto")
    assert (np.abs(uniform.solution.coef - exact.coef) / exact.tidy()["std_error"]).max() > 2


def test_poisson_counts_are_the_quantiles_of_one_uniform_number_each():
    means = np.append(0, np.geomspace(1e-6, 2_000, 5_000))
    counts = poisson_counts(means, np.random.default_rng(1))
    uniform = np.random.default_rng(1).random(len(means))
    assert counts.tolist() == poisson.ppf(uniform, means).tolist()


@pytest.mark.slow
def test_the_social_evolution_calls(data_dir):
    actors = pd.read_csv(data_dir / "social_evolution_actors.csv")["label"]
    calls = rg.read_events(data_dir / "social_evolution_calls.csv", actors=actors)
    formula = "repetition(form='indicator') + repetition(form='indicator', window=300)"
    fit, full = (
        rg.fit(formula, rg.sample(calls, design="rate", **options)).tidy()
        for options in ({"rng": 1}, {"controls": "all"})
    )
    assert ((fit["estimate"] - full["estimate"]).abs() < 1.3 * full["std_error"]).all()


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.floats(-2, 3))
def test_the_moments_integrate_a_hazard_that_decays_after_each_event(seed, log_rate):
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.lognormal(0, 1.5, 30))
    rate = 10**log_rate / 10
    moments = draw_moments(times, (times[0], times[-1]), 20_000, rng)
    last = times[np.searchsorted(times, moments.time) - 1]
    integral = moments.length @ np.exp(-rate * (moments.time - last))
    assert integral == pytest.approx(-np.expm1(-rate * np.diff(times)).sum() / rate, rel=0.02)
