"""Adaptive controls give the fit on the whole risk set, although the model is wrong."""

import json

import numpy as np
import pandas as pd
import pytest

import remgof_r as rg
from remgof_r.fitting import effort, rounds

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::remgof_r.RemgofWarning")]
ACTORS = 30
GROUPS = {actor: actor % 2 for actor in range(ACTORS)}
TRUTH = {"s(repetition())": lambda x: 5 * x**3, "reciprocity()": 2.0, "re(sender)": 0.7}


class LastReceiver(rg.CustomStatistic):
    def __init__(self):
        self.last = {}

    def update(self, event):
        self.last[event.sender] = event.receiver

    def value(self, sender, receiver, time):
        return self.last.get(sender) == receiver


@pytest.fixture(scope="module")
def log():
    frame = rg.simulate(TRUTH, actors=ACTORS, n_events=400, baseline=0.002, rng=1).to_frame()
    return frame.assign(kind=np.where(frame["sender"] % 3 == np.arange(400) % 2, "call", "mail"))


@pytest.fixture
def _small_pools(monkeypatch):
    """These risk sets would be listed. The pools start at 100 dyads, as on a long log."""
    monkeypatch.setattr(effort, "_EVALUATIONS", 0)


def assert_near(fit, full):
    """Estimates, curves and levels are within one standard error, in the mean square for a term.

    Monte Carlo error alone is 0.3 standard errors, so that single values may reach 1.3.
    """
    for term, kind in full.terms()[["term", "kind"]].to_numpy():
        at = [1] if kind == "linear" and term in full.coef_names else None
        ours = fit.effect(term, at, clustered=False)
        at = ours["level"] if "level" in ours else ours.filter(regex=r"^x\d?$")
        exact = full.effect(term, at, clustered=False)
        gaps = ((ours["estimate"] - exact["estimate"]) / exact["std_error"]).dropna()
        assert np.sqrt(np.mean(gaps**2)) < 1, term
        assert gaps.abs().max() < 1.3, term
    assert abs(fit.log_likelihood - full.log_likelihood) < 4 * fit.log_likelihood_error


def compare(formula, events, add=lambda data: data, **options):
    fit = rg.fit(formula, add(rg.sample(events, design="adaptive", rng=1, **options)))
    assert_near(fit, rg.fit(formula, add(rg.sample(events, controls="all", **options))))
    return fit


@pytest.mark.usefixtures("_small_pools")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"strata": "sender", "start": 20},
        {"strata": GROUPS},
        {"strata": {(s, r): (s + r) % 2 for s in GROUPS for r in GROUPS}},
        {"risk_set": rg.RiskSet(directed=False)},
        {"risk_set": rg.RiskSet(presence="first", loops=True)},
    ],
    ids=["plain", "sender", "groups", "dyad groups", "undirected", "presence"],
)
def test_risk_sets_and_strata(log, options):
    compare("repetition() + log1p(degree())", rg.Events(log), **options)


@pytest.mark.usefixtures("_small_pools")
def test_dyads_that_fire_once(log):
    events = rg.Events(log.drop_duplicates(["sender", "receiver"]))
    compare("reciprocity() + sender_outdegree()", events, risk_set=rg.RiskSet(once=True))


@pytest.mark.usefixtures("_small_pools")
@pytest.mark.parametrize("strata", [None, "type"])
def test_types_and_ties(log, strata):
    events = rg.Events(log.assign(time=log["time"].round(1)), type="kind")
    formula = "repetition(type='mail') + reciprocity() + I(repetition() * (type == 'call'))"
    compare(formula + ("" if strata else " + type"), events, strata=strata)


@pytest.mark.usefixtures("_small_pools")
def test_attached_and_custom_covariates(log):
    rng = np.random.default_rng(2)
    staff = pd.DataFrame({"actor": range(ACTORS), "team": list("abc") * 10})
    near = pd.DataFrame([(s, r) for s in GROUPS for r in GROUPS], columns=["sender", "receiver"])
    near = pd.concat([near.assign(time=t, near=rng.random(len(near))) for t in (np.nan, 30)])

    def add(data):
        data = data.attach(actors=staff, dyads=near)
        return data.assign(again=LastReceiver(), gap=lambda f: (f["sender"] - f["receiver"]).abs())

    formula = "again + gap + near + sender_team + I(reciprocity() * (kind == 'call'))"
    compare(formula, rg.Events(log), add)


@pytest.mark.usefixtures("_small_pools")
@pytest.mark.parametrize(
    "formula",
    [
        "s(repetition(), k=5) + tv(reciprocity(), k=4) + re(sender) + offset(cyclic_closure())",
        "te(repetition(), reciprocity(), k=3, bs='tp') + re(sender, by=log1p(degree()))",
    ],
)
def test_every_kind_of_term(formula):
    # In the other log replies are too rare for a curve of them, even on the whole risk set.
    truth = {"s(repetition())": np.square, "reciprocity()": 1.5, "re(sender)": 0.7}
    compare(formula, rg.simulate(truth, actors=20, n_events=500, baseline=0.1, rng=1), start=2)


def test_a_long_log_starts_on_a_part_of_its_events_and_from_earlier_estimates(log, monkeypatch):
    monkeypatch.setattr(effort, "LONG_LOG", 300)
    monkeypatch.setattr(rounds, "_EARLY_EVENTS", 100)
    monkeypatch.setattr(rounds, "_WARM_EVENTS", 0)
    log = log.assign(rare=np.where(np.arange(len(log)) % 100 == 99, "yes", "no"))
    formula = "s(repetition(), k=5) + re(sender) + I(reciprocity() + degree() * (rare == 'yes'))"
    compare(formula, rg.Events(log), start=log["time"][50])


def test_uniform_controls_give_another_answer(log):
    events, formula = rg.Events(log), "repetition() + reciprocity()"
    full = rg.fit(formula, rg.sample(events, controls="all"))
    tables = [rg.sample(events, design="uniform", controls=3, rng=seed) for seed in range(20)]
    gaps = np.array([rg.fit(formula, data).coef - full.coef for data in tables])
    gaps /= full.tidy(clustered=False)["std_error"].to_numpy()
    assert np.sqrt(np.mean(gaps**2)) > 1  # which `assert_near` would refuse


@pytest.mark.usefixtures("_small_pools")
def test_the_monte_carlo_errors_are_the_spread_over_the_seeds(log):
    events = rg.Events(log)
    tables = [rg.sample(events, design="adaptive", rng=seed) for seed in range(40)]
    fits = [rg.fit("repetition() + reciprocity()", data) for data in tables]
    found = np.array([[*fit.coef, fit.log_likelihood] for fit in fits])
    stated = np.array([[*fit.tidy()["mc_error"], fit.log_likelihood_error] for fit in fits])
    # With 40 seeds, a standard deviation has a relative error of 0.11.
    np.testing.assert_allclose(found.std(axis=0, ddof=1), stated.mean(axis=0), rtol=0.35)


def test_the_wtc_calls_with_counts(data_dir):
    path = data_dir / "WTC_data.csv"
    calls = rg.read_events(path, where={"type": "call"}, actors=rg.read_attributes(path))
    counts = "reciprocity(form='count') + repetition(form='count')"
    compare(f"{counts} + sender_outdegree() + receiver_indegree()", calls)


@pytest.mark.parametrize("strata", [None, "sender"])
def test_the_social_evolution_calls(data_dir, strata):
    actors = pd.read_csv(data_dir / "social_evolution_actors.csv")["label"]
    calls = rg.read_events(data_dir / "social_evolution_calls.csv", actors=actors)
    terms = ["repetition(form='indicator'", "reciprocity(form='indicator', closes=False"]
    formula = " + ".join(f"{term}{window})" for term in terms for window in ("", ", window=300"))
    compare(formula, calls, strata=strata)


@pytest.mark.usefixtures("data_dir")
def test_a_stretch_of_the_emails_with_smooths_and_random_effects():
    mail = rg.datasets.emails().to_frame()
    busy = pd.concat([mail["sender"], mail["receiver"]]).value_counts().index[:30]
    mail = mail[mail["sender"].isin(busy) & mail["receiver"].isin(busy)].iloc[:1300]
    formula = "s(reciprocity()) + s(repetition()) + re(sender) + re(receiver)"
    compare(formula, rg.Events(mail), start=mail["time"].iloc[1000])


@pytest.mark.usefixtures("data_dir")
def test_all_emails_against_a_direct_program(reference_dir):
    exact = json.loads((reference_dir / "peers.json").read_text())["emails_full_risk_set"]
    events = rg.datasets.emails()
    everyone = rg.RiskSet(presence="always")
    data = rg.sample(events, risk_set=everyone, start=events.to_frame()["time"][1], rng=1)
    fit = rg.fit(exact["formula"], data)
    assert (np.abs(fit.coef - exact["estimate"]) / exact["std_error"]).max() < 1.5
    assert (fit.tidy(clustered=False)["std_error"] / exact["std_error"]).max() < 1.1
    assert abs(fit.log_likelihood - exact["log_likelihood"]) < 4 * fit.log_likelihood_error
