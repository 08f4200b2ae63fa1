"""What a user gets without any option."""

import numpy as np
import pandas as pd
import pytest

import remgof_r as rg

pytestmark = pytest.mark.filterwarnings("error::remgof_r.RemgofWarning")
FORMULA = "reciprocity() + repetition()"
TRUTH = {"reciprocity()": 2.0, "s(repetition())": lambda x: 4 * x**3}


def log(actors, n_events):
    return rg.simulate(TRUTH, actors=actors, n_events=n_events, baseline=0.3 / actors, rng=1)


def gaps(fit, full):
    """Of the linear terms, in the standard errors of the whole risk set."""
    return (fit.tidy()["estimate"] - full.tidy()["estimate"]).abs() / full.tidy()["std_error"]


@pytest.fixture(scope="module")
def large():
    return log(40, 300)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("actors", "n_events", "size"), [(12, 300, 12 * 11), (5, 11_000, 5 * 4), (40, 300, 11)]
)
def test_the_whole_risk_set_is_listed_where_that_is_as_cheap(actors, n_events, size):
    frame = rg.sample(log(actors, n_events), rng=1).to_frame()
    assert set(frame.groupby("event").size()) == {size}


def test_a_number_of_controls_is_adaptive_too(large):
    fit = rg.fit(FORMULA, rg.sample(large, controls=30, rng=1))
    assert set(fit.data.to_frame().groupby("event").size()) == {31}
    assert gaps(fit, rg.fit(FORMULA, rg.sample(large, controls="all"))).max() < 1


@pytest.mark.slow
def test_a_log_gives_the_same_fit_each_time(large):
    first, second = (rg.fit(FORMULA, large) for _ in range(2))
    np.testing.assert_array_equal(first.coef, second.coef)
    assert gaps(first, rg.fit(FORMULA, rg.sample(large, controls="all"))).max() < 1.3


def test_the_tests_are_resampled_and_the_same_each_time():
    fit = rg.fit(FORMULA, log(8, 300))
    pd.testing.assert_frame_equal(rg.gof(fit).tidy(), rg.gof(fit, null="resample").tidy())


@pytest.mark.slow
@pytest.mark.parametrize("actors", [12, 40], ids=["listed", "adaptive"])
@pytest.mark.parametrize("options", [{"method": "ML"}, {"method": "GCV"}, {"engine": "binomial"}])
def test_the_binomial_form_works_and_states_its_error(actors, options):
    events, formula = log(actors, 300), "reciprocity() + s(repetition(), k=4)"
    fit = rg.fit(formula, events, **options)
    full = rg.fit(formula, rg.sample(events, controls="all"))
    assert abs(fit.coef[0] - full.coef[0]) < 3.3 * fit.tidy()["mc_error"][0]
    # One adaptive control has half of the whole risk set's information.
    assert fit.tidy()["std_error"][0] < 2 * full.tidy()["std_error"][0]


@pytest.mark.parametrize("design", ["adaptive", "rate"])
def test_an_offset_may_rule_dyads_out(design):
    """The answer is that of a risk set without them."""
    risk_set = rg.RiskSet(forbidden=[(0, 1), (2, 3)])
    events = rg.simulate({"reciprocity()": 1.5}, actors=6, n_events=400, risk_set=risk_set, rng=1)
    closed = pd.DataFrame({"sender": [0, 2], "receiver": [1, 3], "closed": 1})
    data = rg.sample(events, design=design, rng=1).attach(dyads=closed, default=0)
    fit = rg.fit("reciprocity() + offset(-30 * closed)", data)
    without = rg.sample(events, design=design, risk_set=risk_set, controls=100, rng=2)
    assert gaps(fit, rg.fit("reciprocity()", without)).max() < 1.3


@pytest.mark.slow
def test_select_gives_a_large_difference_of_aic_too():
    x, z = np.random.default_rng(1).normal(size=(2, 25, 25))
    truth = {"x": 0.5, "z": 2.0}
    events = rg.simulate(truth, covariates={"x": x, "z": z}, actors=25, n_events=500, rng=1)
    lookups = {"x": lambda f: x[f.sender, f.receiver], "z": lambda f: z[f.sender, f.receiver]}
    found, exact = (
        rg.select(["x", "x + z"], rg.sample(events, **options).assign(**lookups), n_jobs=1).tidy()
        for options in ({"rng": 1}, {"controls": "all"})
    )
    np.testing.assert_allclose(found["delta_aic"], exact["delta_aic"], atol=2)
