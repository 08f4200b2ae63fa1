"""From `simulate` through `sample` to `fit`, each kind of effect comes back."""

import numpy as np
import pandas as pd
import pytest

import remgof_r as rg

ACTORS = 25
RNG = np.random.default_rng(1)
ACTIVITY, SLOPES = RNG.normal(0, 0.6, (2, ACTORS))
DYADIC = {name: RNG.random((ACTORS, ACTORS)) for name in ("u", "v", "w", "x", "z")}
TEAM = np.array(["a", "b", "c"])[np.arange(ACTORS) % 3]
TRUTH = {
    "repetition()": 0.8,
    "receiver_team": {"a": 0.0, "b": 0.5, "c": -0.4},
    "s(reciprocity(), k=6)": lambda x: 1.2 * np.sin(2.5 * x),
    "tv(x, k=6)": lambda time: 1.5 * np.cos(time / 3),
    "te(u, v, k=3)": lambda u, v: 4 * (u - 0.5) * (v - 0.5),
    "re(sender)": ACTIVITY,
    "re(receiver, by=2 * w - 1)": SLOPES,
    "offset(z)": None,
}


@pytest.fixture(scope="module")
def events():
    covariates = {**DYADIC, "team": TEAM}
    return rg.simulate(TRUTH, covariates=covariates, actors=ACTORS, end=15, baseline=0.2, rng=2)


@pytest.fixture(scope="module", params=[1, 4])
def fit(request, events):
    sender, receiver = np.indices((ACTORS, ACTORS)).reshape(2, -1)
    values = {name: matrix.ravel() for name, matrix in DYADIC.items()}
    data = rg.sample(events, design="uniform", controls=request.param, rng=3).attach(
        actors=pd.DataFrame({"actor": range(ACTORS), "team": TEAM}),
        dyads=pd.DataFrame({"sender": sender, "receiver": receiver, **values}),
    )
    return rg.fit(" + ".join(TRUTH), data)


def check(found, truth):
    """Within four standard errors everywhere, and those are small enough to tell it from 0."""
    assert (np.abs(found["estimate"] - truth) < 4 * found["std_error"]).all()
    assert (np.abs(truth) > 4 * found["std_error"]).any()


@pytest.mark.slow
def test_linear_and_categorical(fit):
    check(fit.tidy(), np.array([0.8, 0.5, -0.4]))


def test_smooth(fit):
    term, at = "s(reciprocity(), k=6)", np.linspace(0.1, 1, 10)
    check(fit.effect(term, at, reference=0), TRUTH[term](at))


def test_time_varying(fit):
    at = np.arange(1, 15)
    check(fit.effect("tv(x, k=6)", at), TRUTH["tv(x, k=6)"](at))


def test_surface(fit):
    term, at = "te(u, v, k=3)", np.array([[0.1, 0.1], [0.1, 0.9], [0.9, 0.3], [0.8, 0.9]])
    check(fit.effect(term, at, reference=[0.5, 0.5]), TRUTH[term](*at.T))


@pytest.mark.parametrize("term", ["re(sender)", "re(receiver, by=2 * w - 1)"])
def test_random_effects(fit, term):
    truth = TRUTH[term] - TRUTH[term].mean() * (term == "re(sender)")  # a constant cancels
    check(fit.effect(term, range(ACTORS)), truth)
    std_dev = fit.terms().set_index("term")["std_dev"][term]
    assert std_dev == pytest.approx(np.sqrt(np.mean(truth**2)), rel=0.3)
