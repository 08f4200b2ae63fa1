"""Adaptive controls give the whole risk set's random effects, also where levels are sparse."""

import numpy as np
import pandas as pd
import pytest

import remgof_r as rg

pytestmark = pytest.mark.filterwarnings("error::remgof_r.RemgofWarning")
FORMULA = "repetition(form='indicator') + re(dyad)"
ACTORS, EVENTS = 30, 300


@pytest.fixture(scope="module")
def events():
    """A few dyads have most events, and most have none."""
    rng = np.random.default_rng(3)
    weights = np.exp(rng.normal(0, 2, (ACTORS, ACTORS))) * (1 - np.eye(ACTORS))
    dyads = rng.choice(ACTORS**2, EVENTS, p=(weights / weights.sum()).ravel())
    sender, receiver = np.divmod(dyads, ACTORS)
    log = pd.DataFrame({"sender": sender, "receiver": receiver, "time": np.arange(EVENTS) / 10})
    return rg.Events(log, actors=range(ACTORS))


@pytest.fixture(scope="module")
def full(events):
    return rg.fit(FORMULA, rg.sample(events, controls="all"), engine="iterative")


@pytest.fixture(scope="module")
def fits(events):
    return [rg.fit(FORMULA, rg.sample(events, rng=seed), engine="iterative") for seed in range(3)]


@pytest.mark.slow
def test_the_estimates_are_within_their_stated_monte_carlo_errors(fits, full):
    for fit in fits:
        assert abs(fit.coef[0] - full.coef[0]) < 4 * fit.tidy()["mc_error"][0]
        assert fit.tidy()["mc_error"][0] < full.tidy()["std_error"][0] / 2
        assert abs(fit.log_likelihood - full.log_likelihood) < 4 * fit.log_likelihood_error


def test_the_variance_is_that_of_the_whole_risk_set(fits, full):
    for fit in fits:
        ratio = np.sqrt(full.smoothing_parameters / fit.smoothing_parameters)
        np.testing.assert_allclose(ratio, 1, atol=0.1)


def test_every_level_at_risk_has_its_coefficient(fits, full):
    assert len(full.coef) == 1 + ACTORS * (ACTORS - 1)
    assert set(fits[0].coef_names) == set(full.coef_names)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_variance_of_zero_settles(seed):
    """A count of earlier events competes with the levels, so the variance is often near 0."""
    statistic = "log1p(sender_outdegree())"
    log = rg.simulate({statistic: 0.7}, actors=20, n_events=400, baseline=0.05, rng=seed)
    fit = rg.fit(f"{statistic} + re(sender)", rg.sample(log, design="adaptive", rng=seed))
    assert fit.warnings == ()


def test_pools_keep_their_size_where_actors_come_and_go():
    rng = np.random.default_rng(0)
    time = np.sort(rng.uniform(0, 1500, 4000))
    sender = time.astype(int) + rng.integers(60, size=len(time))
    receiver = time.astype(int) + (sender - time.astype(int) + rng.integers(1, 60, len(time))) % 60
    log = rg.Events(pd.DataFrame({"sender": sender, "receiver": receiver, "time": time}))
    spells = [(actor, actor - 60, actor + 1) for actor in np.union1d(sender, receiver)]
    plan = rg.sample(log, risk_set=rg.RiskSet(presence=spells), rng=1).plan
    source = plan.population.pools()
    for _ in range(2):
        sizes = []
        for batch in plan.pooled(source, 100, rng):
            batch.learn(np.exp(batch.log_expected(np.zeros(batch.rows.size))))
            sizes.append(batch.pools.sizes)
    assert np.quantile(np.concatenate(sizes), 0.05) > 30
