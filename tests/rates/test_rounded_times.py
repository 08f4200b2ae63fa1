"""With rounded times, a model of rates is a Poisson model of the counts in each cell."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracle import run_r

import remgof_r as rg
from remgof_r.risk.moments import grid_step

pytestmark = pytest.mark.filterwarnings("error::remgof_r.RemgofWarning")
ACTORS, DAYS = 5, 200


@pytest.fixture(scope="module")
def log():
    truth = {"repetition()": 1.0}
    frame = rg.simulate(truth, actors=ACTORS, end=DAYS, baseline=0.1, rng=2).to_frame().dropna()
    return frame.assign(time=np.floor(frame["time"]))


@pytest.fixture(scope="module")
def poisson(log):
    """A row for each dyad and day, with the statistic from the days before."""
    rows = []
    for sender, receiver in permutations(range(ACTORS), 2):
        own = log["time"][(log["sender"] == sender) & (log["receiver"] == receiver)].to_numpy()
        for day in np.arange(log["time"].min() + 1, log["time"].max() + 1):
            last = own[own < day].max(initial=-np.inf)
            rows.append({"count": np.sum(own == day), "x": np.exp(last - day)})
    code = """
        fit <- glm(count ~ x, poisson, as.data.frame(d))
        put("fit", list(b = coef(fit), se = sqrt(diag(vcov(fit)))))
    """
    return run_r(code, d=pd.DataFrame(rows))["fit"]


def test_the_default_is_the_model_of_the_grid(log, poisson):
    end = log["time"].max()
    fit = rg.fit("repetition()", rg.sample(rg.Events(log), design="rate", end=end, rng=1))
    assert (np.abs(fit.coef - poisson["b"]) < 1.3 * poisson["se"]).all()
    assert fit.coef[1] > 0


def test_many_base_points_give_its_estimates_for_dates_too(log, poisson):
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(log["time"], "D")
    data = rg.sample(rg.Events(log.assign(time=dates)), design="rate", controls=200, rng=1)
    fit = rg.fit("repetition(rate='1/d')", data)
    assert_allclose((fit.coef - poisson["b"]) / poisson["se"], 0, atol=4 / np.sqrt(200))


@given(st.integers(0, 10**6), st.sampled_from([1, 0.1, 20, 1 / 3600]), st.floats(0, 1e5))
def test_a_grid_is_found_in_rounded_times_only(seed, step, origin):
    times = np.sort(np.random.default_rng(seed).uniform(0, 100, 200))
    assert grid_step(origin + step * np.floor(times)) == pytest.approx(step, rel=1e-4)
    assert grid_step(origin + step * times) is None


@given(st.integers(0, 10**6), st.integers(2, 10))
def test_a_few_crowded_times_show_their_grid(seed, years):
    times = np.sort(np.random.default_rng(seed).integers(years, size=300)) + 1990.0
    assert grid_step(times) == 1


def test_a_time_beside_the_grid_changes_little(log, poisson):
    stray = log.assign(time=log["time"] + 0.5 * (log.index == 200))
    fit = rg.fit("repetition()", rg.sample(rg.Events(stray), design="rate", rng=1))
    assert (np.abs(fit.coef - poisson["b"]) < 1.3 * poisson["se"]).all()


@pytest.fixture(scope="module")
def fit(log):
    return rg.fit("repetition()", rg.sample(rg.Events(log), design="rate", rng=1))


def test_a_forecast_adds_up_the_cells(log, fit):
    today = log["time"].max()
    last = log.groupby(["sender", "receiver"])["time"].max()
    rates = [np.exp(fit.coef[0] + fit.coef[1] * np.exp(last - today - day)) for day in (1, 2, 3)]
    found = fit.predict(end=today + 3).set_index(["sender", "receiver"]).loc[last.index]
    assert_allclose(found["rate"], rates[0])
    assert_allclose(found["expected"], sum(rates))
    within = fit.predict(last.index.to_frame(index=False).assign(time=today + 0.1))
    assert_allclose(within["rate"], rates[0])


def test_a_continued_log_stays_on_the_grid_and_follows_the_fit(log, fit):
    longer = rg.simulate(fit, end=3 * DAYS, rng=1)
    new = longer.to_frame()["time"].dropna()[len(log) :]
    assert (new == new.round()).all()
    again = rg.fit("repetition()", rg.sample(longer, design="rate", start=DAYS, rng=1))
    assert (np.abs(again.coef - fit.coef) < 3.3 * again.tidy()["std_error"]).all()
    assert len(rg.simulate(fit, n_events=7, rng=1)) == len(log) + 7
    with pytest.raises(rg.DataError, match="the limit is 100,000 steps"):
        rg.simulate(fit, end=10**6)
