"""Event types that feed the statistics, but are neither cases nor at risk."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from small_logs import random_log

import remgof_r as rg
from remgof_r.cli.loading import load
from remgof_r.cli.parser import build_parser

TYPES = ["call", "friend", "mail"]
FORMULA = "repetition(type='friend', rate=0.01) + reciprocity(type=('call', 'mail'), rate=0.01)"


def typed_log(n_events, n_actors):
    log = random_log(n_events, n_actors).to_frame()
    return log.assign(type=np.random.default_rng(1).choice(TYPES, n_events, p=[0.2, 0.4, 0.4]))


def sample(log, history, **options):
    risk_set = rg.RiskSet(history_types=history)
    return rg.sample(rg.Events(log, type="type"), risk_set=risk_set, rng=1, **options)


@pytest.mark.parametrize("history", [["call"], ["friend"], ["call", "friend"]])
@pytest.mark.parametrize("strata", [None, "type", "sender"])
def test_the_table_is_the_whole_one_without_those_types(history, strata):
    log, options = typed_log(40, 4), {"controls": "all", "strata": strata}
    whole = sample(log, None, **options).assign(x=FORMULA).to_frame()
    kept = ~whole["type"].isin(history) & ~log["type"].isin(history).to_numpy()[whole["event"]]
    data = sample(log, history, **options)
    pd.testing.assert_frame_equal(
        data.assign(x=FORMULA).to_frame(), whole[kept].reset_index(drop=True)
    )
    assert "as history only" in repr(data)


@pytest.mark.parametrize("history", [["call"], ["call", "friend"]])
def test_adaptive_controls_estimate_the_whole_risk_set(history):
    log = typed_log(3100, 60).iloc[:250]
    formula = FORMULA + " + type" * (len(history) == 1)
    data = sample(log, history, design="adaptive", controls=40)
    assert set(data.to_frame()["type"]) == set(TYPES) - set(history)
    fit = rg.fit(formula, data)
    assert set(fit.data.to_frame()["type"]) == set(TYPES) - set(history)
    if len(history) == 1:  # the type's effect is the log ratio of the two counts
        counts = log["type"].value_counts()
        error = np.asarray(fit.coef)[-1] - np.log(counts["mail"] / counts["friend"])
        assert abs(error) < 0.5 * np.sqrt(np.diag(fit.cov))[-1]


@pytest.mark.parametrize("history", [["call"], ["call", "friend"]])
def test_predictions_and_saved_fits(history, tmp_path):
    fit = rg.fit(FORMULA, sample(typed_log(200, 5), history, design="uniform", controls=3))
    fit.save(tmp_path / "fit.remgof")
    ranked = rg.load(tmp_path / "fit.remgof").predict(time=100)
    pd.testing.assert_frame_equal(ranked, fit.predict(time=100))
    assert ranked["type"].value_counts().to_dict() == {t: 20 for t in TYPES if t not in history}
    columns = ["sender", "receiver", "time"] + ["type"] * (len(history) == 1)
    assert_allclose(fit.predict(ranked[columns])["log_hazard"], ranked["log_hazard"])


def test_history_neither_fires_a_dyad_nor_puts_loops_at_risk():
    rows = [("a", "b", 1, "call"), ("a", "a", 2, "call"), ("a", "b", 3, "friend")]
    log = pd.DataFrame(rows, columns=["sender", "receiver", "time", "type"])
    risk_set = rg.RiskSet(history_types="call", once=True)
    data = rg.sample(rg.Events(log, type="type", loops="keep"), controls="all", risk_set=risk_set)
    assert data.to_frame()[["event", "sender"]].values.tolist() == [[2, "a"], [2, "b"]]


def test_given_controls():
    log = typed_log(20, 4)
    controls = sample(log, None, strata="type").to_frame().query("case == 0")
    frame = sample(log, "call", controls=controls).to_frame()
    assert frame["event"].unique().tolist() == log.index[log["type"] != "call"].tolist()
    with pytest.raises(rg.DataError, match="not at risk"):
        sample(log, "call", controls=controls.assign(type="call"))


def test_the_command_line(tmp_path):
    typed_log(30, 4).to_csv(tmp_path / "log.csv", index=False)
    words = ["fit", str(tmp_path / "log.csv"), "--formula", FORMULA, "--type", "type"]
    words += ["--out", str(tmp_path / "out")]
    data = load(build_parser().parse_args([*words, "--history-types", "call", "friend"]))
    assert set(data.to_frame()["type"]) == {"mail"}


def test_refusals():
    log = typed_log(30, 4)
    with pytest.raises(rg.DataError, match=r"unknown 'cal'.*'call'"):
        sample(log, "cal")
    with pytest.raises(rg.DataError, match="names every type"):
        sample(log, TYPES)
    with pytest.raises(rg.DataError, match="none is a case"):
        sample(log, log["type"][0], end=0)
    with pytest.raises(rg.DataError, match="has no types"):
        rg.sample(rg.Events(log), design="uniform", risk_set=rg.RiskSet(history_types="call"))
    with pytest.raises(rg.DataError, match="give it to sample"):
        rg.simulate({}, actors=3, end=1, types=TYPES, risk_set=rg.RiskSet(history_types="call"))
