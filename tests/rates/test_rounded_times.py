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
from remgof_r.risk.grid import grid_step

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
