"""Simulated sequences and lengths have their known distributions, and fits continue them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import kstest

import remgof_r as rg

UNDIRECTED = rg.RiskSet(directed=False)


def test_lengths_and_pauses_have_their_distributions():
    """With the hazard (1 + age) / 2, the cumulated hazard of a length is exponential."""
    events = rg.simulate(
        {},
        actors=4,
        n_events=3000,
        baseline=0.3,
        duration=2.0,
        endings={"log1p(age())": 1.0},
        rng=1,
    )
    log = events.to_frame()
    length = (log["until"] - log["time"]).dropna()
    pause = (log["time"] - log.groupby(["sender", "receiver"])["until"].shift()).dropna()
    assert len(log) == 3000
    assert kstest((length + length**2 / 2) / 2, "expon").pvalue > 0.01
    assert kstest(0.3 * pause, "expon").pvalue > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("sequences", [None, 4])
def test_both_models_are_recovered(sequences):
    truth = {
        "start": {"repetition(of='ended')": 1.0, "log1p(shared_partners(of='ongoing'))": 0.7},
        "end": {"log1p(age())": 0.8, "log1p(degree(of='ongoing'))": -0.5},
    }
    events = rg.simulate(
        truth["start"], actors=8, end=400 / (sequences or 1), baseline=0.1, duration=0.5,
        endings=truth["end"], risk_set=UNDIRECTED, sequences=sequences, rng=1,
    )  # fmt: skip
    for outcome, rate in {"start": 0.1, "end": 2.0}.items():
        data = rg.sample(events, outcome=outcome, design="rate", risk_set=UNDIRECTED, rng=1)
        table = rg.fit(" + ".join(truth[outcome]), data).tidy(clustered=False)
        expected = [np.log(rate), *truth[outcome].values()]
        assert (abs(table["estimate"] - expected) < 3 * table["std_error"]).all()


def test_sequences_are_the_logs_of_one_generator():
    options = {"actors": 5, "n_events": 30, "sizes": [1, 2], "types": ["a", "b"]}
    rng = np.random.default_rng(1)
    alone = [rg.simulate({"exact_repetition()": 0.1}, rng=rng, **options) for _ in range(3)]
    rng = np.random.default_rng(1)
    together = rg.simulate({"exact_repetition()": 0.1}, sequences=3, rng=rng, **options).to_frame()
    for one, (_, rows) in zip(alone, together.groupby("sequence"), strict=True):
        found = rows.drop(columns="sequence").reset_index(drop=True)
        pd.testing.assert_frame_equal(found, one.to_frame())


@pytest.mark.slow
def test_each_sequence_goes_on_from_its_own_end():
    logs = [
        rg.simulate({}, actors=4, end=20 + 10 * team, baseline=0.5 + team, rng=team).to_frame()
        for team in range(2)
    ]
    log = pd.concat(x.assign(team=team, fast=team) for team, x in enumerate(logs))
    fit = rg.fit("fast", rg.sample(rg.Events(log, sequence="team"), design="rate", controls="all"))
    longer = rg.simulate(fit, end=300, rng=1).to_frame()
    for team, rows in longer.groupby("team"):
        old = logs[team]
        assert_allclose(rows["time"][: len(old)], old["time"])
        assert (rows["fast"] == team).all()
        expected = 12 * np.exp(fit.coef @ [1, team]) * (300 - old["time"].max())
        assert abs(len(rows) - len(old) - expected) < 3.5 * np.sqrt(expected)


@pytest.mark.slow
@pytest.mark.parametrize("tick", [None, 0.25])
def test_two_fits_continue_events_that_last(tick):
    log = rg.simulate({}, actors=5, end=100, baseline=0.2, duration=2.0, rng=1).to_frame()
    if tick:
        log[["time", "until"]] = np.ceil(log[["time", "until"]] / tick) * tick + [0, tick]
    events = rg.Events(log, until="until")
    starts, ends = (
        rg.fit("1", rg.sample(events, outcome=outcome, design="rate", controls="all"))
        for outcome in ("start", "end")
    )
    with pytest.raises(rg.DataError, match="need two models of rates"):
        rg.simulate(starts, end=200)
    longer = rg.simulate(starts, endings=ends, n_events=2000, rng=1)
    new = longer.to_frame()[len(events) :]
    assert len(new) == 2000
    assert longer.to_frame()["until"][: len(events)].notna().all()
    assert (new["until"] - new["time"]).mean() == pytest.approx(np.exp(-ends.coef[0]), rel=0.08)
    assert rg.Events(longer.to_frame(), until="until").dropped == {}
