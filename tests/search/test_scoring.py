"""Scores of later events, against rankings that are made one at a time."""

import numpy as np
import pandas as pd
import pytest
from hyper_logs import hyper_log
from numpy.testing import assert_allclose
from scipy.stats import rankdata

import remgof_r as rg
from remgof_r.search import scoring

FORMULA = "reciprocity() + log1p(repetition(form='count', half_life=2))"


@pytest.fixture(scope="module")
def events():
    return rg.simulate(
        dict.fromkeys(FORMULA.split(" + "), 1.5), actors=30, n_events=600, baseline=0.02, rng=1
    )


@pytest.fixture(scope="module")
def fit(events):
    return rg.fit(
        FORMULA,
        rg.sample(events, design="uniform", end=events.to_frame()["time"][549], controls=5, rng=2),
    )


@pytest.mark.parametrize("strata", [None, "sender"])
def test_each_event_has_its_place_in_the_ranking_at_its_time(events, fit, strata, monkeypatch):
    monkeypatch.setattr(scoring, "_ROWS", 500)
    score, log = fit.score(strata=strata), events.to_frame()
    frame, wanted = score.to_frame(), []
    for row in log.iloc[550:].itertuples():
        ranking = fit.predict(time=row.time, sender=row.sender if strata else None)
        own = ((ranking["sender"] == row.sender) & (ranking["receiver"] == row.receiver)).argmax()
        last = {frozenset(x[:2]): x[2] for x in log.iloc[: row.Index].to_numpy()}
        contact = [last.get(frozenset(x), -1) for x in ranking[["sender", "receiver"]].to_numpy()]
        ranks = [rankdata(-np.array(x))[own] for x in (ranking["log_hazard"], contact)]
        wanted.append((row.Index, len(ranking), np.log(ranking["probability"][own]), *ranks))
    assert_allclose(frame[["event", "at_risk", "log_likelihood", "rank", "recent_rank"]], wanted)
    table, size = score.tidy(k=3).set_index("predictor"), frame["at_risk"][0]
    assert_allclose(
        table.loc["model"],
        [frame["log_likelihood"].mean(), (1 / frame["rank"]).mean(), (frame["rank"] <= 3).mean()],
    )
    assert_allclose(
        table.loc["uniform guess"], [-np.log(size), np.mean(1 / np.arange(1, size + 1)), 3 / size]
    )
    assert score.surprises(1)["log_likelihood"][0] == frame["log_likelihood"].min()
    assert (score.exact, score.mrr_error) == (True, 0)


def test_estimated_scores_are_within_their_errors(fit, monkeypatch):
    monkeypatch.setattr(scoring, "_POOL_SIZES", (60, 60))
    exact, found = fit.score(), [fit.score(exact=False, rng=seed) for seed in range(12)]
    for name in ("log_likelihood", "mrr"):
        gaps = np.array([getattr(x, name) - getattr(exact, name) for x in found])
        error = np.mean([getattr(x, f"{name}_error") for x in found])
        assert 0.4 < np.sqrt(np.mean(gaps**2)) / error < 2


def test_the_errors_of_reciprocal_ranks_include_their_bias():
    """1 / rank is convex, so noise in the ranks raises its mean, however many events there are."""
    found = np.random.default_rng(1).uniform(5, 15, (4, 3, 100_000))
    found[:, 2] = 2 * found[:, 2] - 5
    ranks = found.mean(axis=0)[1:]
    gaps = np.mean(1 / ranks, axis=1) - [1 / 10, 1 / 15]
    assert_allclose(scoring._jackknife_errors(found)[1:], gaps, rtol=0.2)


def test_a_longer_log_gives_the_same_scores_and_may_have_new_actors(events, fit):
    log = events.to_frame()
    early = rg.fit(
        FORMULA,
        rg.sample(rg.Events(log.iloc[:550], actors=range(30)), design="uniform", controls=5, rng=2),
    )
    assert early.score(events, start=log["time"][550]).tidy().equals(fit.score().tidy())
    late = pd.DataFrame({"sender": [99], "receiver": [0], "time": [log["time"].max() + 1]})
    assert early.score(rg.Events(pd.concat([log, late]))).to_frame()["at_risk"].iloc[-1] == 31 * 30
    with pytest.raises(rg.DataError, match="No event is later"):
        early.score()
    with pytest.raises(rg.DataError, match="must continue the fitted log"):
        early.score(rg.Events(log.iloc[550:]))
    with pytest.warns(rg.RemgofWarning, match="fitted to 50 of these events"):
        early.score(start=log["time"][500])


def test_a_risk_set_that_names_actors_must_be_given_for_a_longer_log(events):
    log = events.to_frame()
    risk = rg.RiskSet(senders=range(30))
    fit = rg.fit(
        FORMULA,
        rg.sample(rg.Events(log.iloc[:550]), design="uniform", risk_set=risk, controls=5, rng=2),
    )
    longer = rg.Events(log, actors=range(31))
    with pytest.raises(rg.DataError, match="risk_set="):
        fit.score(longer)
    assert (fit.score(longer, risk_set=risk).to_frame()["at_risk"] == 30 * 30).all()


def test_a_time_varying_effect_keeps_its_last_value(events, fit):
    drifting = rg.fit("tv(reciprocity(), k=4)", fit.data)
    last = drifting.effect(0)["estimate"].iloc[-1]
    later = rg.sample(events, start=events.to_frame()["time"][550], controls="all")
    frame = later.assign(x=f"exp({last} * reciprocity())").to_frame()
    wanted = np.log(frame["x"] / frame.groupby("event")["x"].transform("sum"))[frame["case"] == 1]
    assert drifting.score().log_likelihood == pytest.approx(wanted.mean())


@pytest.mark.parametrize("kind", ["senders", "rates", "undirected", "hyperevents"])
def test_other_tables_score_as_their_whole_risk_sets(events, kind):
    formula, options = "log1p(sender_indegree())", {"risk_set": rg.RiskSet(unit="sender")}
    if kind == "undirected":
        formula, options = "repetition()", {"risk_set": rg.RiskSet(directed=False)}
    elif kind == "hyperevents":
        events, formula, options = (
            hyper_log("directed", 1, n=80, ties=False),
            "subset_repetition()",
            {},
        )
    time = events.to_frame()["time"].iloc[[-21, -20]].tolist()
    design = "rate" if kind == "rates" else "uniform"
    fit = rg.fit(
        formula, rg.sample(events, design=design, end=time[0], controls=5, rng=1, **options)
    )
    later = fit.predict(rg.sample(events, start=time[1], controls="all", **options))
    wanted = np.log(later.query("case == 1")["probability"]).mean()
    assert fit.score().log_likelihood == pytest.approx(wanted)
    assert fit.score(exact=False).log_likelihood == pytest.approx(wanted)


@pytest.mark.slow
def test_the_most_recent_contact_on_collegemsg(data_dir):
    events = rg.read_events(data_dir / "college_msg.rda")
    end = events.to_frame()["time"][int(0.85 * len(events)) - 1]
    options = {"end": end, "cases": 2000, "strata": "sender", "controls": 20, "rng": 1}
    data = rg.sample(events, design="uniform", risk_set=rg.RiskSet(presence="always"), **options)
    fit = rg.fit("repetition(form='indicator')", data)
    assert_allclose(fit.score().tidy()["mrr"][:2], [0.080, 0.642], atol=0.001)


def test_a_sample_of_the_cases_does_not_move_the_start(events, fit):
    end = events.to_frame()["time"][549]
    sampled = rg.fit(
        FORMULA, rg.sample(events, design="uniform", end=end, cases=50, controls=20, rng=3)
    )
    assert sampled.score().to_frame()["event"].equals(fit.score().to_frame()["event"])


def test_a_log_with_other_events_or_fewer_actors_is_refused(events):
    log = events.to_frame()
    fit = rg.fit(
        FORMULA,
        rg.sample(rg.Events(log.iloc[:550], actors=range(40)), design="uniform", controls=5, rng=2),
    )
    with pytest.raises(rg.DataError, match=r"lacks the actor.*Events\(actors=\)"):
        fit.score(events)
    with pytest.raises(rg.DataError, match="must continue the fitted log"):
        fit.score(rg.Events(log, sender="receiver", receiver="sender", actors=range(40)))
    assert fit.score(rg.Events(log, actors=range(40))).to_frame()["at_risk"][0] == 40 * 39


@pytest.mark.parametrize(
    "other", [{"ties": "keep"}, {"type": "k"}, {"weight": "k"}, {"time_zone": "UTC"}]
)
def test_a_log_that_was_read_with_other_options_is_refused(events, other):
    log = events.to_frame().assign(time=1.6e9 + 3600 * (np.arange(600) // 2), k=[1, 2] * 300)
    options = {"ties": "order", "time_format": "unix", "time_zone": "America/Chicago"}
    fit = rg.fit(
        "repetition()",
        rg.sample(rg.Events(log[:550], **options), design="uniform", controls=5, rng=2),
    )
    assert len(fit.score(rg.Events(log, **options)).to_frame()) == 50
    with pytest.raises(rg.DataError, match="read with the same options"):
        fit.score(rg.Events(log, **options | other))


def test_the_modes_and_a_list_within_a_mode_are_not_lost_for_a_longer_log():
    rng, risk = np.random.default_rng(0), rg.RiskSet(receivers=range(6))
    log = pd.DataFrame(rng.integers(6, size=(300, 2)), columns=["sender", "receiver"])
    log["time"], log.loc[:9, "receiver"], log.loc[290, "sender"] = np.arange(300), range(10, 20), 77
    data = rg.sample(
        rg.Events(log[:250], two_mode=True), design="uniform", start=20, risk_set=risk, rng=1
    )
    fit, longer = rg.fit("repetition()", data), rg.Events(log, two_mode=True)
    with pytest.raises(rg.DataError, match="Give the one for the longer log"):
        fit.score(longer)
    assert set(fit.score(longer, risk_set=risk).to_frame()["at_risk"]) == {7 * 6}
    with pytest.raises(rg.DataError, match="read with the same options"):
        fit.score(rg.Events(log, loops="keep"), risk_set=risk)
