"""Advice on a default rate that does not suit the log, and on a baseline that overflows."""

import numpy as np
import pandas as pd
import pytest
from advice import advised, followed

import remgof_r as rg


@pytest.fixture(scope="module")
def log():
    """In Unix seconds, with a true rate of one a day."""
    events = rg.simulate({"repetition()": 1.5}, actors=8, n_events=600, baseline=0.1, rng=4)
    return events.to_frame().assign(time=lambda x: 1.7e9 + (86_400 * x["time"]).round())


def sampled(log, **options):
    return rg.sample(rg.Events(log, **options), design="uniform", controls=5, rng=1)


@pytest.mark.parametrize("pattern", [r"try (rate=\S+)\. ", "(rate='estimate')"])
def test_another_rate(log, pattern):
    option = advised(lambda: rg.fit("repetition()", sampled(log)), pattern)
    fit = followed(lambda: rg.fit(f"repetition({option})", sampled(log)), "far too")
    assert fit.tidy()["statistic"][0] > 3


def test_another_unit(log):
    advised(lambda: rg.fit("repetition()", sampled(log)), "time_format='unix'")
    fit = followed(lambda: rg.fit("repetition()", sampled(log, time_format="unix")), "far too")
    assert fit.coef[0] == pytest.approx(1.5, abs=3 * fit.tidy()["std_error"][0])


def test_a_far_covariate_inside_a_product():
    born = pd.DataFrame({"actor": range(4), "born": 1990 + np.arange(4)})
    rng = np.random.default_rng(1)
    sender = rng.choice(4, 200, p=[0.05, 0.1, 0.25, 0.6])
    log = pd.DataFrame({"sender": sender, "receiver": (sender + 1) % 4, "time": np.arange(200)})
    data = rg.sample(rg.Events(log), controls="all").attach(actors=born)
    advised(rg.fit("I(sender_born * time)", data).baseline, "Subtract a typical value")
    found = rg.fit("I((sender_born - 1992) * time)", data).baseline()
    assert (found["cumulative_low"] > 0).all()
