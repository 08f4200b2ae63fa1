"""Who is at risk when the log has no roster: entries, exits, and forecasts that know neither."""

import html
from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from hyper_logs import KINDS, competitors, events_of, hyper_frame, sides
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from small_logs import random_log

import remgof_r as rg
from remgof_r.cli import main

FORMULA = "reciprocity() + repetition()"
STANDARDISED = "repetition(form='count', scaling='std')"
ENTERING = [(actor, max(0, actor - 5), None) for actor in range(24)]
PASSING = [(actor, max(0, actor - 5), actor + 7) for actor in range(24)]
THROUGHOUT = "all actors throughout"
BETWEEN = "actors between their first and their last event"


def simulated(spells, seed=0, baseline=0.1):
    """Return a frame, which no longer says who was present."""
    truth = {"reciprocity()": 2.0, "repetition()": 1.5}
    risk = rg.RiskSet(presence=spells)
    events = rg.simulate(truth, actors=24, end=24, baseline=baseline, risk_set=risk, rng=seed)
    return events.to_frame()


def facts(data):
    return data.facts()


def ends_of(frame):
    """Return the times of each actor's first and last event."""
    times = frame.melt("time", ["sender", "receiver"], value_name="actor").groupby("actor")["time"]
    return times.min(), times.max()


@pytest.fixture(scope="module")
def log():
    return simulated(PASSING)


@pytest.fixture(scope="module")
def fit(log):
    return rg.fit(f"reciprocity() + {STANDARDISED}", rg.Events(log))


@pytest.mark.parametrize(
    ("spells", "baseline", "found"),
    [
        (None, 0.03, THROUGHOUT),
        (ENTERING, 0.05, "actors after their first event"),
        (PASSING, 0.1, BETWEEN),
    ],
    ids=["all present", "entries", "entries and exits"],
)
def test_true_effects_are_recovered(spells, baseline, found):
    logs = [rg.Events(simulated(spells, seed, baseline)) for seed in range(6)]
    tables = [rg.sample(events, controls="all") for events in logs]
    fits = [rg.fit(f"{FORMULA} + log1p(shared_partners())", data) for data in tables]
    error_of_mean = np.mean([fit.tidy()["std_error"] for fit in fits], axis=0) / np.sqrt(len(fits))
    bias = np.mean([fit.coef for fit in fits], axis=0) - [2, 1.5, 0]
    assert (abs(bias) < 3 * error_of_mean).all()
    assert pd.Series([facts(data)["risk set"] for data in tables]).mode()[0].endswith(found)


@pytest.mark.parametrize(
    ("n_events", "n_actors", "tied"), [(60, 30, 1), (400, 12, 1), (400, 40, 50)]
)
def test_constant_presence_is_rarely_taken_for_turnover(n_events, n_actors, tied):
    flagged = 0
    for seed in range(50):
        frame = random_log(n_events, n_actors, seed).to_frame()
        events = rg.Events(frame.assign(time=frame["time"] // tied))
        flagged += THROUGHOUT not in facts(rg.sample(events, design="uniform"))["risk set"]
    assert flagged <= 4  # two tests at the level of 1% exceed this with a probability of 0.3%


def test_a_roster_keeps_everyone(log):
    actors = list(range(24))
    pairs = list(product(actors, actors))
    first_of_each_dyad = log.drop_duplicates(["sender", "receiver"])
    simulation = rg.simulate({}, actors=24, end=24, risk_set=rg.RiskSet(presence=PASSING), rng=1)
    reversed_events = log.assign(sender=log["receiver"], receiver=log["sender"], event=log.index)
    cases = {
        "actors": (rg.Events(log, actors=actors), {}),
        "simulated": (simulation, {}),
        "once": (rg.Events(first_of_each_dyad), {"risk_set": rg.RiskSet(once=True)}),
        "always": (rg.Events(log), {"risk_set": rg.RiskSet(presence="always")}),
        "senders": (rg.Events(log), {"risk_set": rg.RiskSet(senders=actors)}),
        "receivers": (rg.Events(log), {"risk_set": rg.RiskSet(receivers=actors)}),
        "allowed": (rg.Events(log), {"risk_set": rg.RiskSet(allowed=pairs)}),
        "spells": (rg.Events(log), {"risk_set": rg.RiskSet(presence=PASSING)}),
        "given": (rg.Events(log), {"controls": reversed_events.drop(columns="time")}),
    }
    for name, (events, options) in cases.items():
        data = rg.sample(events, design="uniform", rng=1, **options)
        assert len(data) == len(events), name
        assert "left out" not in facts(data), name


def test_every_output_says_what_was_left_out(log, fit, tmp_path, monkeypatch, capsys):
    first, last = ends_of(log)
    count = log["time"].isin([*first, *last]).sum()
    said = f"{count} events that are an actor's first or last are history only"
    assert said in repr(fit.data)
    assert said in " ".join(fit.summary().split())

    monkeypatch.chdir(tmp_path)
    log.to_csv("log.csv", index=False)
    line = ["fit", "log.csv", "--formula", "reciprocity()", "--no-shape", "--resamples", "99"]
    assert main([*line, "--out", "out"]) == 0
    page = html.unescape((tmp_path / "out" / "report.html").read_text(encoding="utf-8"))
    for text in (" ".join(capsys.readouterr().out.split()), page):
        assert said in text
        assert "give --presence always" in text
    monkeypatch.setattr("remgof_r.report.writing.render", lambda *_: b"")  # plots take long
    assert main([*line, "--presence", "always", "--out", "all"]) == 0
    assert f"Fitted to {len(log)} events" in capsys.readouterr().out


def test_exits_alone_leave_out_only_last_events():
    frame = simulated([(actor, 0, actor + 4) for actor in range(24)], baseline=0.05)
    count = frame["time"].isin(ends_of(frame)[1]).sum()
    left_out = facts(rg.sample(rg.Events(frame)))["left out"]
    assert left_out.startswith(f"{count} events that are an actor's last are")


def present_actors(history, k, rule, ties):
    """Those with an event before the k-th and, if they leave, with one after it."""
    instants = range(len(history)) if ties == "order" else [event["time"] for event in history]
    before = set()
    after = set()
    for event, instant in zip(history, instants, strict=True):
        actors = set().union(*actors_of(event))
        before |= actors if instant < instants[k] else set()
        after |= actors if instant > instants[k] else set()
    return before if rule == "first" else before & after


def actors_of(event):
    return ({event["sender"]}, {event["receiver"]}) if "receiver" in event else sides(event)


def parity(actor):
    return int(actor[1:]) % 2


def member_of(row, kind):
    """The actors and the type of an event or a control."""
    if kind == "senders":
        return (row["sender"],), row["type"]
    pair = (row["sender"], row["receiver"])
    return tuple(sorted(pair)) if kind == "undirected" else pair, row["type"]


def stratum_of(member, kind, strata):
    actors, event_type = member
    groups = [parity(actor) for actor in actors]
    groups = sorted(groups) if kind == "undirected" else groups
    return {None: 0, "type": event_type, "groups": groups}[strata]


RULES = st.sampled_from(["first", "first_to_last"])
TIES = st.sampled_from(["keep", "order"])
SEEDS = st.integers(0, 10**6)


@pytest.mark.filterwarnings("ignore:.*no possible control")
@pytest.mark.parametrize("kind", ["directed", "undirected", "two-mode", "senders"])
@settings(max_examples=25, derandomize=True)
@given(SEEDS, RULES, TIES, st.sampled_from([None, "type", "groups"]), st.booleans())
def test_the_dyads_at_risk_equal_their_definition(kind, seed, rule, ties, strata, has_history):
    rng = np.random.default_rng(seed)
    sender = rng.integers(5, size=18)
    receiver = (sender + rng.integers(1, 5, size=18)) % 5
    prefix = "b" if kind == "two-mode" else "a"
    frame = pd.DataFrame({"sender": [f"a{i}" for i in sender]})
    frame["receiver"] = [f"{prefix}{i}" for i in receiver]
    frame["time"] = np.sort(rng.integers(12, size=18))
    frame["type"] = rng.permutation(["x", "y", "z"] * 6)
    history = frame.to_dict("records")
    types = "xy" if has_history else "xyz"
    expected = {}
    for k, event in enumerate(history):
        present = sorted(present_actors(history, k, rule, ties))
        members = {
            "directed": [pair for pair in product(present, present) if pair[0] != pair[1]],
            "undirected": list(combinations(present, 2)),
            "two-mode": [(s, r) for s, r in product(present, present) if s[0] + r[0] == "ab"],
            "senders": [(actor,) for actor in present],
        }[kind]
        case = member_of(event, kind)
        own = stratum_of(case, kind, strata)
        listed = [x for x in product(members, types) if stratum_of(x, kind, strata) == own]
        if case in listed and len(listed) > 1:
            expected[k] = sorted(listed)
    assume(expected)

    events = rg.Events(frame, type="type", ties=ties, two_mode=kind == "two-mode")
    risk = rg.RiskSet(
        directed=kind != "undirected",
        unit="sender" if kind == "senders" else "dyad",
        presence=rule,
        history_types="z" if has_history else None,
    )
    groups = {actor: parity(actor) for actor in events.actors} if strata == "groups" else strata
    rows = rg.sample(events, controls="all", risk_set=risk, strata=groups).to_frame()
    found = {
        k: sorted(member_of(row, kind) for row in members.to_dict("records"))
        for k, members in rows.groupby("event")
    }
    assert found == expected


@pytest.mark.filterwarnings("ignore:.*no possible control")
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=15, derandomize=True)
@given(SEEDS, RULES, TIES, st.sampled_from([None, "none", "groups"]))
def test_the_sets_at_risk_equal_their_definition(kind, seed, rule, ties, strata):
    frame = hyper_frame(kind, seed, n=18, actors=6, largest=3).drop(columns=["type", "weight"])
    history = frame.to_dict("records")
    group = parity if strata == "groups" else lambda _: 0
    expected = {}
    for k, case in enumerate(history):
        present = present_actors(history, k, rule, ties)
        ends = [[a for a in present if a[0] in letters] for letters in ("as", "ar")]
        listed = competitors(case, *ends, group, same_senders=strata is None)
        if set().union(*sides(case)) <= present and len(listed) > 1:
            expected[k] = listed
    assume(expected)

    events = events_of(frame, ties=ties)
    groups = {actor: parity(actor) for actor in events.actors} if strata == "groups" else strata
    data = rg.sample(events, controls="all", strata=groups, risk_set=rg.RiskSet(presence=rule))
    found = {k: set(map(sides, x.to_dict("records"))) for k, x in data.to_frame().groupby("event")}
    assert found == expected
    assert len(data.to_frame()) == sum(map(len, expected.values()))


def with_other_future(log, time):
    """Keep the actors and the times, but mix up who acts after `time`."""
    is_later = log["time"] > time
    mixed = log.copy()
    pairs = log.loc[is_later, ["receiver", "sender"]].to_numpy()[::-1]
    mixed.loc[is_later, ["sender", "receiver"]] = pairs
    mixed.loc[log.index[-1], ["sender", "receiver"]] = [0, 1]  # both had long gone
    return mixed


@pytest.mark.parametrize("design", ["auto", "rate"])
def test_a_fit_up_to_a_time_is_the_fit_of_the_log_up_to_it(log, design):
    formula = f"{FORMULA} + re(sender)"
    if design == "rate":
        formula = "repetition(form='indicator')"  # the exact likelihood needs steps
    whole, truncated = (
        rg.fit(formula, rg.sample(rg.Events(frame), design=design, controls="all", end=14))
        for frame in (log, log.query("time <= 14"))
    )
    assert BETWEEN in repr(whole.data)
    assert list(whole.coef_names) == list(truncated.coef_names)
    assert_allclose(whole.coef, truncated.coef, atol=1e-6)
    assert whole.log_likelihood == pytest.approx(truncated.log_likelihood)


def test_scores_and_predictions_do_not_depend_on_later_events(log):
    one, other = (
        rg.fit(f"reciprocity() + {STANDARDISED}", rg.sample(rg.Events(frame), end=12))
        for frame in (log, with_other_future(log, 16))
    )
    assert_frame_equal(one.score(end=16).to_frame(), other.score(end=16).to_frame())
    for time in (8, 12, 15):
        ranked = one.predict(time=time)
        assert_frame_equal(ranked, other.predict(time=time))
        dyads = ranked[["sender", "receiver", "time"]]
        assert_frame_equal(one.predict(dyads), other.predict(dyads))


def test_a_continued_log_does_not_depend_on_later_events(log):
    continued = []
    for frame in (log, with_other_future(log, 14)):
        data = rg.sample(rg.Events(frame), design="rate", controls="all", end=14)
        fit = rg.fit("repetition(form='indicator')", data)
        continued.append(rg.simulate(fit, end=16, rng=1).to_frame().query("time > 14"))
    assert_frame_equal(*continued)
    first = ends_of(log)[0]
    active = {*continued[0]["sender"], *continued[0]["receiver"]}
    assert set() < active <= set(first.index[first <= 14]) - {0, 1}


def test_a_forecast_ranks_those_who_have_entered_and_not_clearly_gone(log, fit):
    first, last = ends_of(log)
    listed = set(fit.predict(time=16)["sender"])
    assert set(first.index[(first < 16) & (last > 16)]) <= listed <= set(first.index[first < 16])
    assert not listed & {0, 1}
    assert set(last.index[last > 23]) <= set(fit.predict()["sender"])


@pytest.mark.parametrize("end", [None, 14])
@pytest.mark.parametrize("two_mode", [False, True])
def test_later_events_are_scored_among_those_who_have_appeared(log, end, two_mode, tmp_path):
    frame = log.assign(receiver=log["receiver"] + 100 * two_mode)
    fitted = frame if end else frame.query("time <= 14")
    fit = rg.fit("repetition()", rg.sample(rg.Events(fitted), design="uniform", end=end, rng=1))
    fit.save(tmp_path / "fit.remgof")

    first = ends_of(frame)[0]
    later = frame[(frame["time"] > 14) & ~frame["time"].isin(first)]
    appeared = first.to_numpy() < later[["time"]].to_numpy()
    senders = appeared[:, first.index < 100].sum(axis=1)
    receivers = appeared[:, first.index >= 100].sum(axis=1) if two_mode else senders - 1
    for model in (fit, rg.load(tmp_path / "fit.remgof")):
        score = model.score(None if end else rg.Events(frame))
        assert score.to_frame()["event"].tolist() == later.index.tolist()
        assert score.to_frame()["at_risk"].tolist() == (senders * receivers).tolist()
        assert f"{(first > 14).groupby(first).any().sum()} events are not scored" in repr(score)


def test_a_log_to_score_need_not_have_the_actors_who_came_after_the_fit(log):
    fit = rg.fit(FORMULA, rg.sample(rg.Events(log), end=12))
    shorter = rg.Events(log.query("time <= 15"))
    assert len(shorter.actors) < 24
    assert_frame_equal(fit.score(shorter).to_frame(), fit.score(end=15).to_frame())


def citations(first_cited):
    """Each of 60 papers cites three earlier ones, or three of ten works of another kind."""
    rng = np.random.default_rng(0)
    rows = []
    for paper in range(10, 70):
        cited = first_cited + rng.choice(10 if first_cited else paper, 3, replace=False)
        rows += [(paper, work, paper) for work in cited]
    return pd.DataFrame(rows, columns=["sender", "receiver", "time"])


@pytest.mark.parametrize("presence", [None, "first"])
@pytest.mark.parametrize("first_cited", [0, 100], ids=["one mode", "two modes"])
def test_a_role_with_single_events_keeps_them(first_cited, presence):
    frame = citations(first_cited)
    risk = rg.RiskSet(directed=True, presence=presence)
    data = rg.sample(rg.Events(frame), controls="all", risk_set=risk)
    rows = data.to_frame()
    first, last = (frame["receiver"].map(times) for times in ends_of(frame))
    is_inside = (first < frame["time"]) & (frame["time"] < last)
    assert is_inside.mean() > 0.5
    assert set(frame.index[is_inside]) <= set(rows["event"])
    if presence or not first_cited:
        assert "except senders, who mostly have one event" in facts(data)["risk set"]
        assert (rows["receiver"].map(ends_of(frame)[0]) < rows["time"]).all()


def test_a_statistic_is_standardised_over_those_present(fit):
    rows = fit.data.assign(z=STANDARDISED, x="repetition(form='count')").to_frame()
    raw = rows.groupby("event")["x"]
    expected = (rows["x"] - raw.transform("mean")) / raw.transform("std")
    assert_allclose(rows["z"], expected.fillna(0), atol=1e-9)


def test_a_forecast_standardises_over_the_dyads_that_it_ranks(log):
    fit = rg.fit(STANDARDISED, rg.Events(log))
    for time in (16, None):
        values = fit.predict(time=time)["log_hazard"] / fit.coef[0]
        assert_allclose([values.mean(), values.std()], [0, 1], atol=1e-9)

    columns = ["sender", "receiver", "time"]
    forecast = fit.predict(time=25)
    fitted = fit.predict(fit.data).query("case == 1")
    for known in (forecast, fitted, pd.concat([forecast, fitted])):
        assert_allclose(fit.predict(known[columns])["log_hazard"], known["log_hazard"], atol=1e-9)


def test_the_baseline_is_that_of_those_present(log):
    data = rg.sample(rg.Events(log), controls="all")
    fit = rg.fit("reciprocity()", data)
    rows = data.assign(x="reciprocity()").to_frame()
    total = np.exp(fit.coef[0] * rows["x"]).groupby(rows["event"]).sum()
    assert_allclose(fit.baseline()["cumulative"], (1 / total).cumsum())


def test_an_actor_with_one_old_event_is_not_forecast(log):
    visit = pd.DataFrame({"sender": [99], "receiver": [5], "time": [3.0]})
    fit = rg.fit("repetition()", rg.Events(pd.concat([log, visit])))
    assert 99 in set(fit.predict(time=3.001)["sender"])
    assert 99 not in set(fit.predict()["sender"])


def test_a_forecast_of_real_calls_is_of_the_size_of_the_fitted_weeks(data_dir):
    """Most actors have few calls. With all of them at risk, it would be five times too high."""
    calls = pd.read_csv(data_dir / "social_evolution_calls.csv")[["sender", "receiver", "time"]]
    days = (calls["time"] - calls["time"].min()) / 86_400
    fit = rg.fit("1", rg.sample(rg.Events(calls.assign(time=days)), design="rate", end=30, rng=1))
    observed = days.between(30, 37).sum()
    assert observed / 3 < fit.predict(end=37)["expected"].sum() < 3 * observed


def test_a_long_silence_of_all_actors_shows_that_they_have_gone(log):
    last = log["time"].max()
    soon, late = (
        rg.fit("1", rg.sample(rg.Events(log), design="rate", end=end, rng=1))
        for end in (last + 0.01, 3 * last)
    )
    assert len(soon.predict()) > 0
    with pytest.raises(rg.DataError, match="No dyad is at risk"):
        late.predict()


@pytest.mark.parametrize("unit", ["dyad", "sender"])
@pytest.mark.parametrize("presence", ["first", "first_to_last"])
def test_counts_equal_the_lists_also_where_one_role_is_exempt(log, presence, unit):
    risk = rg.RiskSet(directed=True, presence=presence, unit=unit)
    for frame in (log, citations(0), citations(100)):
        data = rg.sample(rg.Events(frame), controls="all", risk_set=risk)
        population = replace(data.plan, positions=data.outcome.events).population
        assert population.sizes().tolist() == data.outcome.sizes.tolist()
