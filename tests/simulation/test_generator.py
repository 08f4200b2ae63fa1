"""What `simulate` accepts, returns and refuses."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import remgof_r as rg
from remgof_r.simulation import thinning


def test_a_fit_recovers_the_coefficients():
    x = np.random.default_rng(1).normal(size=15)
    truth = {"reciprocity()": 2.0, "cyclic_closure(rate=4)": -0.8, "sender_x": 0.5}
    events = rg.simulate(truth, actors=15, n_events=6000, baseline=0.05, covariates={"x": x}, rng=1)
    data = rg.sample(events, design="uniform", rng=1).attach(
        actors=pd.DataFrame({"actor": range(15), "x": x})
    )
    table = rg.fit(" + ".join(truth), data).tidy()
    assert (abs(table["estimate"] - list(truth.values())) < 3.3 * table["std_error"]).all()
    assert (table["std_error"] < 0.15).all()


def test_a_seed_decides_the_log():
    def run(seed):
        effects = {"reciprocity()": 1, "re(dyad)": 0.5}
        return rg.simulate(effects, actors=["a", "b", "c"], n_events=99, rng=seed).to_frame()

    assert run(1).equals(run(1))
    assert not run(1).equals(run(2))
    assert set(run(1)["sender"]) == {"a", "b", "c"}


def test_it_stops_at_whichever_limit_comes_first():
    assert len(rg.simulate({}, actors=3, n_events=10, end=100, recipients=3, rng=1)) == 10
    early = rg.simulate({}, actors=3, n_events=10**6, end=100, rng=1).to_frame()
    assert 98 < early["time"].max() <= 100


def test_a_random_effect_has_its_standard_deviation():
    events = rg.simulate({"re(receiver)": 0.5}, actors=400, n_events=200_000, rng=2)
    spread = np.log(np.bincount(events.stream.receiver)).std()
    assert spread == pytest.approx(0.5, abs=3.3 * 0.5 / np.sqrt(800))


def test_levels_and_actors_are_matched_by_label():
    team = pd.Series({"c": "y", "b": "x", "a": "x"})
    effects = {"sender_team": {"y": -50, "x": 0}, "re(receiver)": {"c": 0, "b": -50, "a": -50}}
    events = rg.simulate(effects, actors=list("abc"), end=20, covariates={"team": team}, rng=3)
    assert set(zip(*events.to_frame().iloc[:, :2].T.to_numpy(), strict=True)) == {
        ("a", "c"),
        ("b", "c"),
    }


def test_types_have_hazards_of_their_own():
    effects = {"type == 'b'": np.log(3)}
    log = rg.simulate(effects, actors=2, end=1000, types=["a", "b"], rng=4).to_frame()
    counts = log["type"].value_counts()
    assert abs(counts["a"] - 2000) < 3.3 * np.sqrt(2000)
    assert abs(counts["b"] - 6000) < 3.3 * np.sqrt(6000)


def test_a_baseline_can_switch_off():
    log = rg.simulate({}, actors=2, end=900, baseline=lambda t: t % 3 < 1, rng=5).to_frame()
    assert (log["time"] % 3 < 1).all()
    assert abs(len(log) - 600) < 3.3 * np.sqrt(600)


@pytest.mark.parametrize(
    ("options", "exposure"),
    [
        ({"directed": False}, 6 * 200),
        ({"loops": True}, 16 * 200),
        ({"two_mode": True, "senders": [0]}, 3 * 200),
        ({"allowed": [(0, 1), (2, 3)]}, 2 * 200),
        ({"forbidden": [(0, 1)]}, 11 * 200),
        (
            {"presence": [(0, 0, None), (1, 0, 150), (2, 50, 60), (2, 100, None), (3, 190, None)]},
            680,
        ),
    ],
)
def test_events_fill_the_risk_set(options, exposure):
    risk = rg.RiskSet(**options)
    events = rg.simulate({"repetition()": 0.0}, actors=4, end=200, risk_set=risk, rng=6)
    stream = events.stream
    assert risk.resolve(events.actors).contains(stream.sender, stream.receiver, stream.time).all()
    assert stats.poisson.ppf(5e-4, exposure) < len(events) < stats.poisson.isf(5e-4, exposure)


def test_dyads_that_fire_once_wait_an_exponential_time():
    log = rg.simulate({}, actors=20, end=30, risk_set=rg.RiskSet(once=True), rng=7).to_frame()
    assert len(log) == len(log.drop_duplicates(["sender", "receiver"])) == 380
    assert stats.kstest(log["time"], "expon").pvalue > 1e-3


def test_a_missing_value_matters_only_at_risk():
    x = np.where(np.eye(3, dtype=bool), np.nan, 30.0)
    assert len(rg.simulate({"x": 1}, actors=3, n_events=50, covariates={"x": x}, rng=8)) == 50
    x[0, 1] = np.nan
    with pytest.raises(rg.DataError, match=r"0 -> 1 .* is nan, because of x"):
        rg.simulate({"x": 1}, actors=3, n_events=50, covariates={"x": x}, rng=8)


def test_a_peak_between_the_grid_points_is_reported():
    def comb(t):
        return np.where(np.abs(t * 1024 % 1 - 0.5) < 0.2, 3.0, 1.0)

    options = {"actors": 5, "end": 1.0, "baseline": lambda t: 10 * comb(t), "rng": 9}
    with pytest.warns(rg.RemgofWarning, match="max_hazard"):
        rg.simulate({}, **options)
    assert abs(len(rg.simulate({}, max_hazard=30, **options)) - 360) < 3.3 * np.sqrt(360)


def test_a_bound_need_only_hold_up_to_the_last_event():
    effects = {"offset(log1p(repetition(form='count')))": None}
    assert len(rg.simulate(effects, actors=2, n_events=20, max_hazard=21.5, rng=1)) == 20


@pytest.mark.parametrize(
    ("effects", "options", "message"),
    [
        ({}, {"n_events": None}, "when to stop"),
        ({}, {"n_events": 1.5}, "whole number"),
        ({}, {"actors": 1}, "2 or more"),
        ({}, {"baseline": -2}, "not its logarithm"),
        ({}, {"baseline": lambda t: -1 - t}, "because of baseline"),
        ({}, {"end": 1e-12}, "No event occurred"),
        ({}, {"types": "ab"}, "each event type once"),
        ({}, {"weights": lambda rng, size: 1.0}, "finite numbers"),
        ({}, {"covariates": {"x": [1, 2]}}, "has shape"),
        ({}, {"covariates": {"x": {0: 1, 1: 2}}}, "each actor once: see '2'"),
        ({}, {"covariates": {"time": np.eye(3)}}, "Rename"),
        ({}, {"risk_set": rg.RiskSet(senders=[7])}, "names '7'"),
        ({}, {"risk_set": rg.RiskSet(presence="first")}, "needs a log"),
        ({}, {"risk_set": rg.RiskSet(directed=False), "recipients": 2}, "Leave recipients=1"),
        ({}, {"risk_set": rg.RiskSet(once=True)}, "stalled after 6 events"),
        ({}, {"risk_set": rg.RiskSet(presence=[(a, 0, 1) for a in range(3)])}, "stalled"),
        ("reciprocity()", {}, "maps each term"),
        ({"reciprocity() + repetition()": 1}, {}, "one entry"),
        ({"reciprocity()": np.sin}, {}, "finite coefficient"),
        ({"s(reciprocity())": 1}, {}, "needs a function"),
        ({"s(reciprocity())": lambda x: 1 if x else 0}, {}, "numpy.where"),
        ({"offset(time)": 2}, {}, "no coefficient"),
        ({"re(sender)": -1}, {}, "standard deviation"),
        ({"sender": 1}, {}, "holds labels"),
        ({"sender": {0: 1}}, {}, "no value for '1', '2'"),
        ({"x": 1}, {}, "no column 'x'"),
        ({"re(dyad)": 1}, {"actors": 5000}, "limit is 2,000 actors"),
        ({"reciprocity()": 2}, {"max_hazard": 3}, "above the bound"),
        ({"repetition(form='count')": 1}, {"n_events": None, "end": 50}, "explodes"),
        ({"s(reciprocity(), by=reciprocity() > 0)": lambda x: -np.log1p(-x) / 2}, {}, "bounded"),
    ],
)
def test_mistakes_are_named(effects, options, message, monkeypatch):
    monkeypatch.setattr(thinning, "_MOST_IDLE_POINTS", 50_000)
    with pytest.raises(rg.RemgofError, match=message):
        rg.simulate(effects, **{"actors": 3, "n_events": 100, "rng": 1} | options)
