"""The rounds of an adaptive fit: their seed, their refusals, and their warnings."""

import numpy as np
import pandas as pd
import pytest
from oracle import run_r
from small_logs import log_of

import remgof_r as rg
from remgof_r.fitting import effort, rounds

FORMULA = "reciprocity() + repetition()"


@pytest.fixture(scope="module")
def events():
    truth = {"reciprocity()": 3.0, "s(repetition())": lambda x: 3 * x**2}
    return rg.simulate(truth, actors=40, n_events=500, baseline=0.01, rng=1)


@pytest.fixture(scope="module")
def data(events):
    return rg.sample(events, design="adaptive", rng=2)


@pytest.fixture(scope="module")
def fit(data):
    return rg.fit(FORMULA, data)


@pytest.mark.parametrize(("given", "size"), [({}, 11), ({"controls": 1}, 2), ({"controls": 4}, 5)])
def test_ten_controls_unless_a_number_is_given(events, given, size):
    data = rg.fit(FORMULA, rg.sample(events, design="adaptive", rng=1, **given)).data
    assert set(data.to_frame().groupby("event").size()) == {size}


def test_the_seed_decides_and_the_table_does_not_change(events, data, fit):
    before = rg.sample(events, design="adaptive", rng=2).to_frame()
    pd.testing.assert_frame_equal(data.to_frame(), before)
    assert not fit.data.to_frame().equals(before)
    np.testing.assert_array_equal(rg.fit(FORMULA, data).coef, fit.coef)
    np.testing.assert_array_equal(rg.fit(FORMULA, fit.data).coef, fit.coef)
    assert (rg.fit(FORMULA, rg.sample(events, design="adaptive", rng=3)).coef != fit.coef).all()


@pytest.mark.slow
def test_the_last_fit_is_a_conditional_logit_with_the_offset(fit):
    frame = fit.data.assign(a="reciprocity()", b="repetition()").to_frame()
    code = """
        library(survival)
        m <- clogit(case ~ a + b + offset(log(p)) + strata(event), as.data.frame(d))
        put("m", list(coef = coef(m), se = sqrt(diag(vcov(m)))))
    """
    table = frame[["event", "case", "a", "b"]].assign(p=frame["sampling_probability"])
    expected = run_r(code, d=table)["m"]
    np.testing.assert_allclose(fit.coef, expected["coef"], atol=1e-5)
    np.testing.assert_allclose(fit.tidy(clustered=False)["std_error"], expected["se"], rtol=1e-5)
    for named in ({}, {"probability": "sampling_probability"}):
        again = rg.CaseControl.from_frame(frame, **named)
        np.testing.assert_allclose(rg.fit("a + b", again).coef, fit.coef, atol=1e-5)


@pytest.mark.parametrize("controls", ["all", pd.DataFrame({"event": [1]}), "controls.csv"])
def test_only_a_number_of_controls_is_taken(events, controls):
    with pytest.raises(rg.DataError, match="design='adaptive', controls= must be a whole number"):
        rg.sample(events, design="adaptive", controls=controls)


def test_a_misspelt_design_is_refused(events):
    with pytest.raises(rg.DataError, match="'uniform', 'adaptive'"):
        rg.sample(events, design="adaptiv")


def test_events_without_a_possible_control_are_left_out_with_a_warning():
    events, risk_set = (
        log_of("ab1 ba2 ac3 ab4"),
        rg.RiskSet(allowed=[*zip("aab", "bca", strict=True)]),
    )
    with pytest.warns(rg.RemgofWarning, match="1 event.* no possible control"):
        data = rg.sample(events, design="adaptive", risk_set=risk_set, strata="sender", rng=1)
    assert set(data.to_frame()["event"]) == {0, 2, 3}
    with pytest.raises(rg.DataError, match="No event has a possible control"):
        rg.sample(events, design="adaptive", strata="dyad")


@pytest.mark.parametrize(
    "covariate",
    [
        lambda data: np.arange(11.0 * len(data)),
        lambda _: lambda f: f["sender"] - f["sender"].mean(),
        lambda _: lambda f: f["sender"] - f.groupby("event")["sender"].transform("mean"),
        lambda _: lambda f: f["sender"] * f["case"],
        lambda _: lambda f: np.random.default_rng().random(len(f)),
    ],
    ids=["values", "whole table", "its set", "the case", "random"],
)
def test_a_covariate_that_cannot_be_computed_again_is_refused_by_name(data, covariate):
    table = data.assign(awkward=covariate(data))
    for call in (lambda: rg.fit("awkward", table), lambda: rg.select(["awkward"], table)):
        with pytest.raises(rg.DataError, match="'awkward' cannot be computed"):
            call()


def sparse_log(actors=2000, count=600):
    """Half of the mails get an answer at once, and nothing else happens twice."""
    rng = np.random.default_rng(0)
    sender, time = rng.integers(actors, size=count), np.sort(rng.uniform(0, 100, count))
    mail = pd.DataFrame(
        {"sender": sender, "receiver": (sender + rng.integers(1, actors, count)) % actors}
    )
    answers = mail[::2].rename(columns={"sender": "receiver", "receiver": "sender"})
    log = pd.concat([mail.assign(time=time), answers.assign(time=time[::2] + 0.01)])
    return rg.Events(log, actors=range(actors), sequence=False)


def test_a_sparse_log_that_separates_uniform_controls_gives_the_exact_estimate():
    events, formula = sparse_log(), "participation_shift(kind='AB-BA')"
    with pytest.raises(rg.ModelError, match="separation"):
        rg.fit(formula, rg.sample(events, design="uniform", controls=10, rng=1))
    fit = rg.fit(formula, rg.sample(events, design="adaptive", rng=1))
    # At each event one dyad of the n (n - 1) has the value 1.
    share = fit.data.assign(x=formula).to_frame().query("case == 1")["x"][1:].mean()
    exact = np.log(share / (1 - share) * (2000 * 1999 - 1))
    assert abs(fit.coef[0] - exact) < fit.tidy(clustered=False)["std_error"][0]
    assert fit.warnings == ()


@pytest.mark.slow
def test_a_start_that_separates_is_overcome():
    # Each dyad fires once, so the first controls are uniform. Friends are one pair in 3,000.
    friends = pd.DataFrame({"sender": range(30), "receiver": range(1, 31), "friend": 1.0})
    others = pd.DataFrame({"sender": range(40, 60), "receiver": range(100, 120)})
    log = pd.concat([friends.iloc[:10, :2], others]).sample(frac=1, random_state=0)
    events = rg.Events(log.assign(time=range(30)), actors=range(300))

    def fitted(**options):
        data = rg.sample(events, risk_set=rg.RiskSet(once=True, directed=True), rng=1, **options)
        return rg.fit("friend", data.attach(dyads=friends, default=0))

    with pytest.raises(rg.ModelError, match="separation"):
        fitted(design="uniform", controls=10)
    full = fitted(controls="all")
    assert abs(fitted(design="adaptive").coef[0] - full.coef[0]) < full.tidy()["std_error"][0]


def test_a_term_that_separates_the_whole_risk_set_is_refused(events):
    data = rg.sample(rg.Events(events.to_frame(), actors=range(45)), design="adaptive", rng=1)
    with pytest.raises(rg.ModelError, match="separation"):
        rg.fit("reciprocity() + absent", data.assign(absent=lambda f: f["sender"] >= 40))


def test_a_fit_that_did_not_settle_says_so(data, monkeypatch):
    monkeypatch.setattr(rounds, "MOST_ROUNDS", 3)
    monkeypatch.setattr(rounds, "_SETTLED", 0)
    with pytest.warns(rg.RemgofWarning, match="did not settle in 3 rounds"):
        fit = rg.fit(FORMULA, data)
    assert "did not settle" in fit.summary()


def test_pools_grow_as_needed_and_warn_if_they_cannot(data, monkeypatch):
    for name, value in {"_EVALUATIONS": 0, "POOL": 4}.items():
        monkeypatch.setattr(effort, name, value)
    grown = rg.fit(FORMULA, data)
    assert (grown.warnings, grown.adaptation.pool_size > 4) == ((), True)
    monkeypatch.setattr(effort, "LARGEST_POOL", 4)
    with pytest.warns(rg.RemgofWarning, match="did not mix"):
        rg.fit(FORMULA, data)
