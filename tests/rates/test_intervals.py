"""The exact likelihood of rates, against its definition, mgcv and published values."""

import json
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracle import run_r
from small_logs import log_of

import remgof_r as rg

SEEN, BACK = "repetition(form='indicator'{})", "reciprocity(form='indicator', closes=False{})"
DEGREES = (
    "sender_indegree(distinct=True) + sender_outdegree(distinct=True) + sender_indegree(friend)"
)


def exact(events, **options):
    return rg.sample(events, design="rate", controls="all", **options)


@pytest.fixture(scope="module")
def published(reference_dir):
    return json.loads((reference_dir / "peers.json").read_text())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:With ties=")
@settings(max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from(["keep", "order"]), st.booleans(), st.booleans())
def test_events_and_time_at_risk_equal_brute_force(seed, ties, directed, is_rounded):
    """For each value of the covariates. All changes are at whole times, so halves are exact.

    Many events at whole times show a grid. Then each time of the grid is at risk for one step.
    """
    rng = np.random.default_rng(seed)
    times = np.sort(rng.integers(20, size=80 if is_rounded else 10))
    spells = {"a": (0, 30), "b": (0, 30), "c": (0, 30), "d": (int(rng.integers(8)), 14)}
    log = pd.DataFrame(
        [(*rng.choice(list("abcd"), 2, False), t) for t in times],
        columns=["sender", "receiver", "time"],
    )
    log = log[
        [all(spells[x][0] <= t <= spells[x][1] for x in (s, r)) for s, r, t in log.to_numpy()]
    ]
    moments = np.arange(2.5, 22)
    if is_rounded:  # events at the start show that the times are rounded down
        moments = np.arange(2, 22) if (log["time"] == 2).any() else np.arange(3, 23)
    rain = pd.DataFrame({"time": [-1, *rng.choice(22, 3, False)], "rain": range(4)})
    risk = rg.RiskSet(directed=directed, presence=[(k, *x) for k, x in spells.items()])
    data = exact(rg.Events(log, ties=ties), risk_set=risk, start=2, end=22).attach(series=rain)
    frame = data.assign(x="repetition(form='count', window=3)").to_frame()

    def key(s, r, t, history):
        same = [x for x in history if x[:2] == [s, r] or (not directed and x[:2] == [r, s])]
        level = rain[rain["time"] < t].sort_values("time")["rain"].iloc[-1]
        return (
            "".join([s, r] if directed else sorted([s, r])),
            level,
            sum(t - x[2] <= 3 for x in same),
        )

    rows, found = log.to_numpy().tolist(), []
    for i, (s, r, t) in enumerate(rows):
        if t >= 2:
            found.append(
                (*key(s, r, t, [x for x in rows[:i] if ties == "order" or x[2] < t]), 1, 0)
            )
    for t in moments:
        for s, r in permutations([k for k, x in spells.items() if x[0] <= t <= x[1]], 2):
            found.append((*key(s, r, t, [x for x in rows if x[2] < t]), 0, 1 if directed else 0.5))
    names = ["dyad", "rain", "x", "case", "exposure"]
    ends = zip(frame["sender"], frame["receiver"], strict=True)
    frame["dyad"] = ["".join(x if directed else sorted(x)) for x in ends]
    wanted, got = (
        x.groupby(names[:3]).sum().reset_index()
        for x in (pd.DataFrame(found, columns=names), frame[names])
    )
    pd.testing.assert_frame_equal(got, wanted, check_dtype=False)


@pytest.mark.slow
def test_a_model_with_every_kind_of_term_equals_a_poisson_gam():
    truth = {
        "repetition(form='indicator', window=1)": 1.0,
        "re(sender)": 0.5,
        "s(receiver_x)": np.cos,
    }
    x = np.linspace(-2, 2, 8)
    events = rg.simulate(truth, actors=8, end=5, baseline=0.4, covariates={"x": x}, rng=1)
    data = exact(events, start=0, end=5).attach(actors=pd.DataFrame({"actor": range(8), "x": x}))
    data = data.assign(recent=next(iter(truth)))
    fit = rg.fit("recent + s(receiver_x, k=5, bs='cr') + re(sender) + offset(sender_x / 4)", data)
    found = run_r(
        """d$g <- factor(d$sender)
        fit <- gam(case ~ recent + s(receiver_x, k = 5, bs = "cr") + s(g, bs = "re") +
                     offset(sender_x / 4 + log(exposure)), poisson, d, method = "REML")
        put("fit", list(mu = fitted(fit), b = coef(fit)[2], se = vcov(fit)[2, 2]^0.5,
                        edf = sum(fit$edf), deviance = residuals(fit)))""",
        d=data.to_frame(),
    )["fit"]
    assert_allclose(fit.predict(data)["expected"], found["mu"], rtol=2e-4)
    assert_allclose(
        fit.tidy(clustered=False).loc[1, ["estimate", "std_error"]].tolist(),
        [*found["b"], *found["se"]],
        atol=1e-5,
    )
    assert_allclose(fit.edf, found["edf"], atol=1e-2)
    assert_allclose(fit.residuals("deviance"), found["deviance"], atol=1e-3)


def test_the_values_of_remstimate(data_dir, published):
    log, tie = pd.read_csv(data_dir / "remstimate_tie.csv"), published["remstimate_tie"]
    data = exact(rg.Events(log, sender="actor1", receiver="actor2"), start=log["time"][0] - 1)
    table = rg.fit(" + ".join(tie["terms"][1:]), data).tidy(clustered=False)
    assert table["term"].tolist() == tie["terms"]
    assert_allclose(table["estimate"], tie["estimate"], rtol=0, atol=1e-5)
    assert_allclose(table["std_error"], tie["std_error"], rtol=0, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["rate_ordinal", "rate", "dyadic_rate"])
def test_the_rate_models_of_goldfish(model, data_dir, published):
    """It observes from the first call, which is an event too, to the last change of a table."""
    calls, actors, friends = (
        pd.read_csv(data_dir / f"social_evolution_{x}.csv")
        for x in ("calls", "actors", "friendship")
    )
    actors = actors.rename(columns={"label": "actor"})
    actors["gradeType"] = actors["gradeType"].fillna(actors["gradeType"].mean())
    friends = friends.rename(columns={"replace": "friend"})
    back = friends.rename(columns={"sender": "receiver", "receiver": "sender", "friend": "back"})
    events, formula = rg.Events(calls, actors=actors["actor"]), DEGREES
    options = {"risk_set": rg.RiskSet(unit="dyad" if model == "dyadic_rate" else "sender")}
    if model != "rate_ordinal":
        options |= {
            "design": "rate",
            "start": calls["time"].min(),
            "end": max(calls["time"].max(), friends["time"].max()),
        }
    data = rg.sample(events, controls="all", **options).attach(dyads=friends, default=0)
    if model == "dyadic_rate":
        data = data.attach(actors=actors).attach(dyads=back, default=0)
        history = [x.format(window) for window in ("", ", window=300") for x in (SEEN, BACK)]
        formula = " + ".join([formula, *history, "friend + back + same(gradeType) + same(floor)"])
    fit, wanted = rg.fit(formula, data), published["goldfish_social_evolution"][model]
    assert_allclose(fit.coef, wanted["estimate"], rtol=0, atol=1e-3)
    assert fit.log_likelihood == pytest.approx(wanted["log_likelihood"], abs=0.05)


def test_the_intercept_alone_is_events_over_time_at_risk():
    events = log_of("ab1 ba2.5 ca4")
    assert rg.fit("1", exact(events, start=0, end=9)).coef == pytest.approx([np.log(3 / 54)])
    default = exact(events)
    assert rg.fit("1", default).coef == pytest.approx([np.log(2 / 18)])
    assert "history only  1" in repr(default)


def test_weekdays_and_periods_split_the_intervals_and_own_their_first_moment():
    """The clocks go forward on this Sunday, which so has 23 hours."""
    dates = ["2021-03-26 12:00", "2021-03-27 00:00", "2021-03-28 00:00", "2021-03-29 06:00"]
    log = pd.DataFrame({"sender": "a", "receiver": "b", "time": dates})
    events = rg.Events(log, time_zone="Europe/Warsaw", time_unit="hour")
    data = exact(events, start=0)
    days = data.assign(day="weekday()").to_frame().groupby("day", observed=True)
    assert days["case"].sum().to_dict() == {0: 1, 4: 1, 5: 1, 6: 1}
    assert days["exposure"].sum().to_dict() == pytest.approx({0: 12, 4: 24, 5: 48, 6: 46})
    assert_allclose(
        rg.fit("weekday()", data).coef, np.log([1 / 12, 1 / 2, 1 / 4, 12 / 46]), atol=1e-5
    )
    frame = rg.fit("re(sender, every=20)", data).data.to_frame()
    assert_allclose(frame.groupby(frame["time"] // 20)["exposure"].sum(), [40, 40, 40, 10])


@pytest.mark.parametrize(
    "term",
    [
        "reciprocity()",
        "s(time)",
        "degree(half_life=2)",
        "repetition(form='elapsed')",
        "named",
        "code",
        "tv(degree())",
        "offset(time)",
    ],
)
def test_what_changes_within_an_interval_is_refused_and_the_remedy_works(term):
    events = rg.simulate({}, actors=4, n_events=100, rng=1)
    covariates = {"named": "sqrt(repetition())", "code": lambda frame: frame["time"] % 1}
    with pytest.raises(rg.ModelError, match=r"changes between two events.*controls=10"):
        rg.fit(term, exact(events).assign(**covariates))
    assert rg.fit(
        term, rg.sample(events, design="rate", controls=10, rng=1).assign(**covariates)
    ).converged


def test_a_test_of_a_window_needs_its_intervals():
    data, recent = exact(rg.simulate({}, actors=4, n_events=100, rng=1)), "degree(window=0.3)"
    with pytest.raises(rg.ModelError, match=r"data\.assign before the fit"):
        rg.gof_auxiliary(rg.fit("1", data), recent)
    assert 0 < rg.gof_auxiliary(rg.fit("1", data.assign(x=recent)), recent, rng=1).p_value <= 1
    plain = data.assign(x=np.arange(len(data.to_frame())) % 2)
    with pytest.raises(rg.DataError, match="Assign it last"):
        rg.fit(f"x + {recent}", plain)
