"""Rankings and scores of new rows, against a log hazard computed by hand."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax
from synthetic import long_table, table_of

import remgof_r as rg
from remgof_r.errors import DataError, FormulaError, RemgofWarning

ACTORS = list("abcdef")
STAFF = pd.DataFrame(
    {"actor": ACTORS, "age": [3.0, 4.5, 2.8, 6.1, 5.0, 3.3], "team": list("uuuvvw")}
)
TEAM = dict(zip(ACTORS, STAFF["team"], strict=True))
FORMULA = "s(reciprocity(), k=4) + habit + re(receiver) + offset(receiver_age / 10)"


def log_of(**options):
    truth = {"reciprocity()": 2.0, "repetition()": 0.5, "re(receiver)": 0.8}
    return rg.simulate(truth, actors=ACTORS, n_events=400, baseline=0.05, rng=1, **options)


def fitted(events, formula=FORMULA, design="uniform", **options):
    data = rg.sample(events, design=design, controls=3, rng=2, **options).attach(actors=STAFF)
    return rg.fit(formula, data.assign(habit="repetition()"))


@pytest.fixture(scope="module")
def events():
    return log_of()


@pytest.fixture(scope="module")
def fit(events):
    return fitted(events)


def by_hand(fit, past, rows):
    """The log hazard of each (sender, receiver, time), from the events in `past` before it."""
    reply, habit = [], []
    for sender, receiver, time in rows:
        last = (
            past[past["time"] < time].groupby(["sender", "receiver"], observed=True)["time"].max()
        )
        sent, got = last.get((sender, receiver), -np.inf), last.get((receiver, sender), -np.inf)
        reply.append(np.exp(got - time) * (got > sent))
        habit.append(np.exp(sent - time))
    coef, age = dict(zip(fit.coef_names, fit.coef, strict=True)), STAFF.set_index("actor")["age"]
    own = [coef[f"re(receiver)[{receiver}]"] + age[receiver] / 10 for _, receiver, _ in rows]
    return fit.effect(0, reply)["estimate"].to_numpy() + coef["habit"] * np.array(habit) + own


def check_ranking(ranking, fit, events, time, dyads):
    rows = [(sender, receiver, time) for sender, receiver in dyads]
    expected = pd.Series(by_hand(fit, events.to_frame(), rows), pd.MultiIndex.from_tuples(dyads))
    listed = list(zip(ranking["sender"], ranking["receiver"], strict=True))
    assert sorted(listed) == sorted(dyads)
    assert_allclose(ranking["log_hazard"], expected[listed], atol=1e-9)
    assert_allclose(ranking["probability"], softmax(expected[listed].to_numpy()), atol=1e-9)
    assert ranking["log_hazard"].is_monotonic_decreasing


def test_the_next_event(fit, events):
    after = np.nextafter(events.to_frame()["time"].iloc[-1], np.inf)
    check_ranking(fit.predict(), fit, events, after, list(permutations(ACTORS, 2)))


def test_at_an_events_time_it_is_not_yet_history(fit, events):
    time = events.to_frame()["time"][150]
    check_ranking(fit.predict(time=time), fit, events, time, list(permutations(ACTORS, 2)))


def test_one_sender(fit, events):
    check_ranking(fit.predict(time=9, sender="c"), fit, events, 9, [("c", r) for r in "abdef"])


def test_only_dyads_at_risk_are_ranked():
    spells = [(actor, 20 * (actor == "f"), None) for actor in ACTORS]
    risk_set = rg.RiskSet(presence=spells, forbidden=[("a", "b")])
    events = log_of(risk_set=risk_set)
    fit, dyads = fitted(events, risk_set=risk_set), list(permutations("abcde", 2))[1:]
    check_ranking(fit.predict(time=10), fit, events, 10, dyads)


@pytest.mark.parametrize(
    ("strata", "key"),
    [("sender", lambda s, r: s), (TEAM, lambda s, r: (TEAM[s], TEAM[r]))],
    ids=["sender", "teams"],
)
@pytest.mark.filterwarnings("ignore:.*no possible control")
def test_each_stratum_is_ranked_by_itself(events, strata, key):
    fit, dyads = fitted(events, strata=strata), list(permutations(ACTORS, 2))
    ranking = fit.predict(time=30)
    assert len(ranking) == len(dyads)
    assert ranking["stratum"].is_monotonic_increasing
    for _, part in ranking.groupby("stratum"):
        own = key(part["sender"].iloc[0], part["receiver"].iloc[0])
        check_ranking(part, fit, events, 30, [dyad for dyad in dyads if key(*dyad) == own])


def test_a_dyad_in_no_stratum_is_not_ranked_and_needs_no_covariate():
    dyads = list(permutations(ACTORS[:4], 2))
    events = log_of(risk_set=rg.RiskSet(allowed=dyads))
    table = pd.DataFrame(dyads, columns=["sender", "receiver"]).assign(distance=range(12))
    data = rg.sample(
        events, design="uniform", strata={dyad: dyad[0] < "c" for dyad in dyads}, rng=1
    )
    ranking = rg.fit("distance", data.attach(dyads=table)).predict()
    assert sorted(zip(ranking["sender"], ranking["receiver"], strict=True)) == dyads
    assert_allclose(ranking.groupby("stratum")["probability"].sum(), [1, 1])


def test_types_as_strata():
    fit = fitted(log_of(types=["call", "mail"]), "habit", strata="type")
    ranking = fit.predict().groupby("stratum")
    assert ranking["type"].nunique().tolist() == [1, 1]
    assert_allclose(ranking["probability"].sum(), [1, 1])


def test_a_plain_table_keeps_its_order_and_gets_its_statistics_from_the_log(fit, events):
    rows = [("b", "a", 40.0), ("a", "f", 3.5), ("e", "c", 1e4), ("b", "a", 12.0)]
    table = pd.DataFrame(rows, columns=["sender", "receiver", "time"], index=[9, 7, 7, 1])
    scored = fit.predict(table)
    assert scored[["sender", "receiver", "time"]].to_numpy().tolist() == [list(r) for r in rows]
    assert_allclose(scored["log_hazard"], by_hand(fit, events.to_frame(), rows), atol=1e-9)


def test_a_later_period_is_scored_by_its_own_history(events):
    log = events.to_frame()
    fit = fitted(rg.Events(log[:300]))
    later = rg.sample(events, design="uniform", start=log["time"][380], rng=3).attach(actors=STAFF)
    scored = fit.predict(later.assign(habit="repetition()"))
    expected = by_hand(fit, log, scored[["sender", "receiver", "time"]].to_numpy())
    assert_allclose(scored["log_hazard"], expected, atol=1e-9)
    assert_allclose(scored["probability"], softmax(expected.reshape(-1, 2), axis=1).ravel())


def test_another_origin_of_time_is_refused_where_it_matters(events):
    log = events.to_frame()
    log["time"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(log["time"], unit="D")
    early, late = (
        rg.sample(rg.Events(part), design="uniform", rng=1) for part in (log[:300], log[300:])
    )
    assert len(rg.fit("repetition()", early).predict(late)) == 200
    with pytest.raises(DataError, match="another origin"):
        rg.fit("tv(repetition(), k=3)", early).predict(late)

    def scored(**covariates):
        return rg.fit("x", early.assign(**covariates)).predict(late.assign(**covariates))

    assert len(scored(x="repetition()", unused="time")) == 200
    with pytest.raises(DataError, match="another origin"):
        scored(y="time * repetition()", x="y")
    with pytest.warns(RemgofWarning, match="'x' must not depend on the time"):
        scored(y="repetition()", x=lambda frame: frame["y"] * frame["time"])
    early, late = (data.assign(x="repetition()") for data in (early, late))
    with pytest.raises(DataError, match="another origin"):
        scored(x="x * time")


@pytest.fixture(scope="module")
def levelled():
    frame = long_table(300, rng=1)
    return rg.fit("c + factor(on / 2) + re(g, by=w) + s(u)", table_of(frame))


def test_levels_are_matched_by_label_not_by_position(levelled):
    coef = dict(zip(levelled.coef_names, levelled.coef, strict=True))
    new = pd.DataFrame({"c": pd.Categorical(["c", "a"], ["c", "a"]), "on": 0, "g": [11, 3]})
    found = levelled.predict(new.assign(w=2.0, u=0.5))["log_hazard"]
    expected = [coef["c[c]"] + 2 * coef["re(g, by=w)[11]"], 2 * coef["re(g, by=w)[3]"]]
    assert_allclose(found - levelled.effect("s(u)", 0.5)["estimate"][0], expected)


def test_unseen_levels_and_values(levelled):
    row = pd.DataFrame({"c": ["a"], "on": 0, "g": 3, "w": 1.0, "u": 0.5})
    with pytest.warns(RemgofWarning, match="has not seen '99'; they get the mean effect"):
        found = levelled.predict(row.assign(g=99))
    assert found["log_hazard"][0] == pytest.approx(levelled.effect("s(u)", 0.5)["estimate"][0])
    with pytest.warns(RemgofWarning, match=r"s\(u\) is extrapolated"):
        levelled.predict(row.assign(u=2))
    with pytest.raises(DataError, match=r"not fitted with the level\(s\) 'd'"):
        levelled.predict(row.assign(c="d"))
    with pytest.raises(DataError, match="'u' has missing values"):
        levelled.predict(row.assign(u=np.nan))
    with pytest.raises(FormulaError, match="no column 'w'"):
        levelled.predict(row.drop(columns="w"))
    with pytest.raises(DataError, match="no event log"):
        levelled.predict()


def test_requests_that_make_no_sense(fit):
    with pytest.raises(DataError, match="either a table"):
        fit.predict(fit.data, time=3)
    with pytest.raises(DataError, match="no actor 'A'. Did you mean 'a'"):
        fit.predict(sender="A")
