"""Risk sets of senders, and the degrees of an attached network."""

import numpy as np
import pandas as pd
import pytest
from hyper_logs import hyper_log
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from small_logs import random_log

import remgof_r as rg

SENDERS, BUSY = rg.RiskSet(unit="sender"), "log1p(sender_indegree(half_life=1))"


@pytest.fixture(scope="module")
def events():
    return rg.simulate({BUSY: 0.7}, actors=12, n_events=600, baseline=0.05, rng=1)


@pytest.mark.parametrize("design", ["uniform", "rate"])
def test_terms_of_the_sender_have_their_estimates_among_dyads(events, design):
    """Each sender has 11 dyads, so only the intercept differs."""
    formula = "sender_indegree(window=1) + log1p(sender_outdegree())"
    of_dyads, of_senders = (
        rg.fit(formula, rg.sample(events, design=design, controls="all", risk_set=x)).coef
        for x in (None, SENDERS)
    )
    of_dyads = of_dyads + np.log(11) * (np.arange(len(of_dyads)) == 0) * (design == "rate")
    assert_allclose(of_senders, of_dyads, atol=1e-5)


def test_all_samplers_work(events):
    whole = rg.fit(BUSY, rg.sample(events, controls="all", risk_set=SENDERS))
    adaptive = rg.fit(BUSY, rg.sample(events, design="adaptive", risk_set=SENDERS, rng=1))
    assert abs(adaptive.coef[0] - whole.coef[0]) < 3 * adaptive.tidy()["mc_error"][0]
    frame = rg.sample(events, design="uniform", controls=3, risk_set=SENDERS, rng=1).to_frame()
    assert list(frame) == ["event", "case", "time", "sender"]
    given = rg.sample(events, controls=frame.query("case == 0"), risk_set=SENDERS)
    assert given.to_frame().equals(frame)
    ranking = whole.predict()
    assert sorted(ranking["sender"]) == list(range(12))
    later = ranking[["sender"]].assign(time=ranking["time"] + 1e-12)
    assert_allclose(whole.predict(later)["log_hazard"], ranking["log_hazard"])


def test_a_statistic_is_standardised_over_the_senders(events):
    data = rg.sample(events, controls="all", risk_set=SENDERS, start=2)
    frame = data.assign(x="sender_outdegree()", z="sender_outdegree(scaling='std')").to_frame()
    centred = frame["x"] - frame.groupby("event")["x"].transform("mean")
    assert_allclose(frame["z"], centred / frame.groupby("event")["x"].transform("std"), atol=1e-9)


@pytest.mark.parametrize("two_mode", [False, True])
def test_a_mail_to_many_is_one_act_of_its_sender(two_mode):
    log = hyper_log("directed", 1).to_frame()
    events = rg.Events(log, group="row", two_mode=two_mode)
    data = rg.sample(events, design="rate", controls="all", risk_set=SENDERS, start=-1)
    frame = data.assign(sent="sender_outdegree()").to_frame()
    assert frame.groupby("sender")["case"].sum().to_dict() == log["sender"].value_counts().to_dict()
    assert (
        frame["sent"].iloc[-1]
        == ((log["sender"] == frame["sender"].iloc[-1]) & (log["time"] < log["time"].max())).sum()
    )
    assert len(rg.fit("re(actor)", data).predict(log[["sender", "time"]])) == len(log)


@pytest.mark.parametrize(
    "term",
    [
        "reciprocity()",
        "re(receiver)",
        "re(dyad)",
        "same(age)",
        "receiver_age",
        "mean(degree())",
        "receiver_indegree(tie)",
    ],
)
def test_terms_that_need_a_receiver_are_refused(events, term):
    data = rg.sample(events, design="uniform", risk_set=SENDERS, rng=1)
    data = data.attach(actors=pd.DataFrame({"actor": range(12), "age": range(12)}))
    data = data.attach(dyads=pd.DataFrame({"sender": [0], "receiver": [1], "tie": [1]}), default=0)
    with pytest.raises(rg.FormulaError, match=r"needs a receiver.*strata='sender'"):
        rg.fit(term, data)


@pytest.mark.parametrize(
    "rule", [{"once": True}, {"directed": False}, {"receivers": [1]}, {"forbidden": [(0, 1)]}]
)
def test_rules_for_dyads_are_refused(rule):
    with pytest.raises(rg.DataError, match="a rule for dyads"):
        rg.RiskSet(unit="sender", **rule)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_the_degrees_of_a_network_equal_brute_force(seed, directed, changes):
    rng, keys = np.random.default_rng(seed), ["sender", "receiver", *["time"] * changes]
    ties = pd.DataFrame(
        rng.integers([5, 5, 10, 3], size=(25, 4)), columns=["sender", "receiver", "time", "tie"]
    )
    if not directed:
        ties[["sender", "receiver"]] = np.sort(ties[["sender", "receiver"]])
    ties = ties[[*keys, "tie"]].drop_duplicates(keys)
    data = rg.sample(
        random_log(12, 6, seed), design="uniform", risk_set=rg.RiskSet(directed=directed), rng=1
    )
    frame = (
        data.attach(dyads=ties, default=0)
        .assign(a="sender_outdegree(tie)", b="receiver_indegree(tie)")
        .to_frame()
    )
    for row in frame.itertuples():
        now = ties[ties["time"] < row.time].sort_values("time") if changes else ties
        now = now.drop_duplicates(keys[:2], keep="last").query("tie != 0 and sender != receiver")
        for value, role, other in [(row.a, "sender", "receiver"), (row.b, "receiver", "sender")]:
            ends = [role] if directed else [role, other]
            assert value == (now[ends] == getattr(row, role)).sum().sum()


def test_a_network_must_be_an_attached_table_of_numbers(events):
    ties = pd.DataFrame({"sender": [0], "receiver": [1], "kind": ["kin"]})
    data = rg.sample(events, design="uniform", rng=1).attach(dyads=ties, default="none")
    for term, message in [("kind", "must hold numbers"), ("knd", "attached with dyads=")]:
        with pytest.raises(rg.FormulaError, match=message):
            rg.fit(f"sender_indegree({term})", data)


def test_a_fit_with_a_degree_scores_its_own_long_frame(events):
    ties = pd.DataFrame({"sender": [0, 2, 3], "receiver": [1, 1, 4], "tie": 1})
    fit = rg.fit(
        "sender_indegree(tie)",
        rg.sample(events, design="uniform", rng=1).attach(dyads=ties, default=0),
    )
    assert_allclose(
        fit.predict(fit.data.to_frame())["log_hazard"], fit.predict(fit.data)["log_hazard"]
    )


def test_the_senders_of_hyperevents_have_no_statistic_of_sets():
    data = rg.sample(hyper_log("directed", 1), design="rate", risk_set=SENDERS, rng=1)
    for term in ("exact_repetition()", "subset_repetition(order=2)", "among_receivers()"):
        with pytest.raises(rg.FormulaError, match="needs a receiver"):
            rg.fit(term, data)
    assert "repetition" not in rg.improve(rg.fit("1", data), budget=6, n_jobs=1, rng=1).formula
