"""Fits of sequences and of events that last, against other packages and handwritten models."""

import json

import numpy as np
import pandas as pd
import pytest
from advice import advised, followed
from lasting import random_rows, spells_of
from numpy.testing import assert_allclose, assert_array_equal
from oracle import run_r
from scipy.stats import chi2

import remgof_r as rg

REDEEM = {
    "ended": "log1p(repetition(form='count', of='ended'))",
    "ongoing": "log1p(shared_partners(of='ongoing'))",
    "ever": "log1p(shared_partners(distinct=True))",
}
UNDIRECTED = rg.RiskSet(directed=False, presence="always")


@pytest.fixture(scope="module")
def published(reference_dir):
    return json.loads((reference_dir / "peers.json").read_text())


@pytest.fixture(scope="module")
def contacts(data_dir):
    return rg.read_events(data_dir / "rfid_contacts.csv", sender="a", receiver="b", until="end")


def assert_as_published(fit, expected):
    table = fit.tidy(clustered=False)
    assert_allclose(table["estimate"], expected["estimate"], rtol=0, atol=1e-4)
    if "std_error" in expected:
        assert_allclose(table["std_error"], expected["std_error"], rtol=0, atol=1e-4)
    if "log_likelihood" in expected:
        assert fit.log_likelihood == pytest.approx(expected["log_likelihood"], abs=1e-3)


@pytest.mark.parametrize("model", ["start_rate", "end_rate", "start_order", "end_order"])
def test_the_fits_of_redeem(model, contacts, published):
    expected = published["redeem_rfid"][model]
    outcome, kind = model.split("_")
    design = "rate" if kind == "rate" else "auto"
    data = rg.sample(
        contacts, outcome=outcome, design=design, controls="all", risk_set=UNDIRECTED, start=0
    )
    formula = " + ".join(REDEEM[term] for term in expected["terms"] if term in REDEEM)
    assert_as_published(rg.fit(formula, data), expected)


@pytest.mark.slow
@pytest.mark.parametrize("outcome", ["start", "end"])
@pytest.mark.parametrize("design", ["adaptive", "rate"])
def test_drawn_controls_estimate_the_whole_risk_set(outcome, design, contacts):
    formula = f"{REDEEM['ended']} + {REDEEM['ongoing']}"
    options = {"outcome": outcome, "risk_set": UNDIRECTED, "start": 0}
    whole = rg.sample(
        contacts, design=design.replace("adaptive", "auto"), controls="all", **options
    )
    exact = rg.fit(formula, whole)
    drawn = rg.fit(formula, rg.sample(contacts, design=design, rng=1, **options))
    assert (abs(drawn.coef - exact.coef) < 3.5 * drawn.tidy()["mc_error"]).all()
    assert abs(drawn.log_likelihood - exact.log_likelihood) < 4 * drawn.log_likelihood_error


@pytest.mark.slow
def test_the_advice_on_a_least_length_gives_a_usable_curve(contacts):
    data = rg.sample(contacts, outcome="end", risk_set=UNDIRECTED)
    advice = advised(lambda: rg.fit("s(log(age()))", data), r"Add (offset.*) in the curve")
    offset, age = advice.split(", and write ")
    fit = followed(lambda: rg.fit(f"s(log({age})) + {offset}", data), "No event is shorter")
    assert fit.effect(0)["std_error"].max() < 2


def test_the_pooled_fit_of_remstats_and_clogit(data_dir, published):
    expected = published["remx_logs"]
    events = rg.read_events(data_dir / "remx_logs.csv", sequence="log")
    assert_as_published(rg.fit(expected["formula"], events), expected)


@pytest.mark.parametrize("design", ["auto", "adaptive", "uniform", "rate"])
def test_one_sequence_is_a_plain_log(design):
    truth = {"reciprocity()": 1.0, "participation_shift()": 3.0}
    frame = rg.simulate(truth, actors=12, n_events=300, baseline=0.1, rng=1).to_frame()
    frame["time"] += 100
    results = []
    for events in (rg.Events(frame), rg.Events(frame.assign(team="x"), sequence="team")):
        controls = 20 if design == "uniform" else None
        data = rg.sample(events, design=design, controls=controls, end=frame["time"][250], rng=1)
        fit = rg.fit("reciprocity() + participation_shift() + re(sender)", data)
        tables = [
            fit.tidy(),
            fit.terms(),
            rg.gof(fit).tidy(),
            fit.score().tidy(),
            fit.effect("re(sender)"),
        ]
        results.append(tables)
    for plain, single in zip(*results, strict=True):
        pd.testing.assert_frame_equal(plain, single, check_exact=True)


def endings_by_survival(spells, x):
    """Cox's model on the intervals of the events, with Efron's rule, which is its default."""
    table = pd.DataFrame(spells).assign(x=x).drop(columns="type")
    code = """
    fit <- survival::coxph(survival::Surv(time, until, 0 * time + 1) ~ x + strata(team), d)
    put("fit", list(coef = coef(fit), se = sqrt(vcov(fit)), value = fit$loglik[2]))
    """
    return run_r("library(survival)\n" + code, d=table)["fit"]


@pytest.fixture(scope="module")
def tied_endings():
    rows = random_rows(1, teams=4, size=150, actors=12, grid=True)
    rows["stop"] += rows["sender"] % 3
    spells = spells_of(rows)
    expected = endings_by_survival(spells, [x.sender % 3 for x in spells])
    people = pd.DataFrame({"actor": range(12), "x": np.arange(12) % 3})
    return rg.Events(rows, sequence="team", until="stop"), people, expected


def test_tied_endings_have_efrons_rule(tied_endings, tmp_path):
    events, people, expected = tied_endings
    data = rg.sample(events, outcome="end").attach(actors=people)
    rg.fit("sender_x", data).save(tmp_path / "fit")
    fit = rg.load(tmp_path / "fit")
    assert_allclose(fit.coef, expected["coef"], atol=1e-6)
    assert_allclose(fit.tidy(clustered=False)["std_error"], expected["se"].ravel(), atol=1e-6)
    assert fit.log_likelihood == pytest.approx(expected["value"][0], abs=1e-5)
    assert "Efron" in fit.summary()
    assert_allclose(rg.fit("sender_x", rg.CaseControl.from_frame(data.to_frame())).coef, fit.coef)


@pytest.mark.slow
@pytest.mark.parametrize("design", ["adaptive", "uniform"])
def test_many_drawn_controls_have_efrons_rule(tied_endings, design):
    events, people, expected = tied_endings
    data = rg.sample(events, outcome="end", design=design, controls=200, rng=1)
    fit = rg.fit("sender_x", data.attach(actors=people))
    # Breslow's rule is more than a standard error away here.
    assert abs(fit.coef[0] - expected["coef"][0]) < 0.25 * expected["se"].item()
    assert fit.log_likelihood == pytest.approx(expected["value"][0], abs=1)


@pytest.mark.slow
def test_one_uniform_control_estimates_a_true_effect_from_tied_events():
    rng = np.random.default_rng(1)
    x = rng.integers(2, size=20_000)
    time = np.ceil(rng.exponential(np.exp(-0.5 * x)) * 10)
    events = rg.Events(pd.DataFrame({"sender": range(len(x)), "receiver": "item", "time": time}))
    data = rg.sample(events, design="uniform", risk_set=rg.RiskSet(two_mode=True, once=True), rng=1)
    fit = rg.fit("sender_x", data.attach(actors={"actor": range(len(x)), "x": x}))
    assert fit.coef[0] == pytest.approx(0.5, abs=0.05)  # 2.5 standard errors


def test_tied_adoptions_have_efrons_rule():
    x = [1, 1, 1, 1, 0, 1, 1, 0, 0, 1, 0, 0, 0, 0]
    log = pd.DataFrame(
        {"sender": range(14), "receiver": "item", "time": [1] * 5 + [2] * 4 + [3] * 5}
    )
    data = rg.sample(rg.Events(log), controls="all", risk_set=rg.RiskSet(two_mode=True, once=True))
    fit = rg.fit("sender_x", data.attach(actors={"actor": range(14), "x": x}))
    code = """
    fit <- survival::coxph(survival::Surv(time, 0 * time + 1) ~ x, d)
    steps <- survival::basehaz(fit, centered = FALSE)
    put("fit", list(coef = coef(fit), cumulative = steps$hazard))
    """
    expected = run_r(code, d={"time": log["time"], "x": x})["fit"]
    assert_allclose(fit.coef, expected["coef"], atol=1e-6)
    assert_allclose(fit.baseline()["cumulative"], expected["cumulative"], rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "starts", "ends"),
    [
        ({}, None, None),
        ({"start": 0}, 0, None),
        ({"start": 0, "end": 50}, 0, 50),
        ({"start": {0: 0, 1: -1, 2: 0}, "end": {0: 31, 1: 40, 2: 35}}, [0, -1, 0], [31, 40, 35]),
    ],
)
def test_each_sequence_is_at_risk_from_its_start_to_its_end(options, starts, ends):
    rows = random_rows(1, teams=3).iloc[:, :4]
    rows["time"] *= 1 - rows["team"] / 4
    times = rows.groupby("team")["time"]
    lengths = np.subtract(
        times.max() if ends is None else ends, times.min() if starts is None else starts
    )
    count = len(rows) - (3 if starts is None else 0)
    rate = count / (12 * np.broadcast_to(lengths, 3).sum())
    events = rg.Events(rows, sequence="team", actors=range(4))
    exact = rg.fit("1", rg.sample(events, design="rate", controls="all", **options))
    assert np.exp(exact.coef[0]) == pytest.approx(rate, rel=1e-6)
    drawn = rg.fit("1", rg.sample(events, design="rate", controls=100, rng=1, **options))
    assert np.exp(drawn.coef[0]) == pytest.approx(rate, rel=0.05)


def test_a_cut_does_not_lengthen_a_sequence_that_has_ended():
    rows = random_rows(1, teams=2).iloc[:, :4]
    rows["time"] *= 1 - rows["team"] / 2
    data = rg.sample(
        rg.Events(rows, sequence="team"), design="rate", controls="all", start=0, end=25
    )
    exposure = data.to_frame().groupby("team")["exposure"].sum() / 12
    assert_allclose(exposure, [25, rows.loc[rows["team"] == 1, "time"].max()])


SLOPES = dict(enumerate([-1.0, -0.5, 0.0, 0.0, 0.5, 1.0]))
VARYING = "re(team, by=reciprocity())"


@pytest.fixture(scope="module")
def teams():
    truth = {"reciprocity()": 1.5, "re(sequence, by=reciprocity())": SLOPES, "repetition()": 0.5}
    events = rg.simulate(truth, actors=6, n_events=400, baseline=0.1, sequences=6, rng=1)
    return rg.Events(events.to_frame().rename(columns={"sequence": "team"}), sequence="team")


def test_errors_are_those_of_leaving_out_each_sequence(teams):
    fit = rg.fit("reciprocity()", teams)
    rows = teams.to_frame()
    without = [
        rg.fit("reciprocity()", rg.Events(rows[rows["team"] != team], sequence="team")).coef[0]
        for team in SLOPES
    ]
    row = fit.tidy().iloc[0]
    assert row["std_error"] == pytest.approx(np.linalg.norm(without - fit.coef), rel=0.1)
    assert row["std_error"] > 3 * fit.tidy(clustered=False)["std_error"][0]
    assert row["df"] <= 5
    assert "within sequences" in fit.summary()


def test_the_tests_say_which_effect_differs_between_sequences(teams):
    report = rg.gof(rg.fit("reciprocity() + repetition()", teams))
    between = report.tidy().set_index("term")["p_between"]
    assert between["reciprocity()"] < 1e-6 < 0.01 < between["repetition()"]
    assert report.p_value < 1e-5


def test_the_test_between_sequences_is_near_the_likelihood_ratio_test():
    events = rg.simulate(
        {"reciprocity()": 1.0}, actors=6, n_events=1000, baseline=0.1, sequences=4, rng=2
    )
    pooled = rg.fit("reciprocity()", events)
    ratio = 2 * (rg.fit("reciprocity():sequence", events).log_likelihood - pooled.log_likelihood)

    assert rg.gof(pooled).tidy()["p_between"][0] == pytest.approx(chi2.sf(ratio, 3), abs=0.03)


def test_each_sequence_has_its_total_effect(teams):
    fit = rg.fit(f"reciprocity() + repetition() + {VARYING}", teams)
    table = fit.effect(VARYING, clustered=False)
    assert_allclose(table["total"], fit.coef[0] + fit.coef[2:])
    variances = fit.cov[0, 0] + 2 * fit.cov[0, 2:] + fit.cov.diagonal()[2:]
    assert_allclose(table["total_error"], np.sqrt(variances))
    table = fit.effect(VARYING)
    assert (1.5 + pd.Series(SLOPES)).between(table["total_low"], table["total_high"]).all()
    ax = fit.plot(VARYING)
    assert ax.get_xlabel() == "coefficient of reciprocity()"
    assert_allclose(ax.lines[-1].get_xdata(), np.sort(table["total"])[::-1])
    assert rg.gof(fit).tidy()["p_between"].isna().tolist() == [True, False, True]


def test_a_slope_without_its_common_term_is_drawn_as_a_deviation(teams):
    fit = rg.fit(f"s(reciprocity(), k=4) + {VARYING}", teams)
    assert "total" not in fit.effect(VARYING)
    assert fit.plot(VARYING).get_xlabel().startswith("deviation")


@pytest.mark.slow
def test_improve_lets_the_effect_vary(teams):
    found = rg.improve(rg.fit("reciprocity() + repetition()", teams), budget=4, rng=1)
    assert "re(sequence, by=reciprocity())" in found.best.formula


def test_whole_sequences_are_held_out(teams):
    rows = teams.to_frame()
    people = pd.DataFrame({"team": np.arange(36) // 6, "actor": np.arange(36) % 6})
    people["x"] = np.random.default_rng(1).normal(size=36)

    def data_of(chosen):
        events = rg.Events(rows, sequence="team", where={"team": chosen}, actors=people)
        return events, rg.sample(events, controls="all").attach(actors=people)

    fit = rg.fit("reciprocity() + receiver_x", data_of([0, 1, 2, 3])[1])
    later, table = data_of([4, 5])
    expected = np.log(fit.predict(table).query("case == 1")["probability"])
    for events in (later, data_of(list(SLOPES))[0]):
        scores = fit.score(events).to_frame()
        assert_allclose(scores["log_likelihood"], expected)
        assert_array_equal(np.unique(scores["team"]), [4, 5])


def test_each_sequence_is_ranked_after_its_own_last_event(teams):
    fit = rg.fit("reciprocity()", teams)
    ranking = fit.predict()
    assert_allclose(ranking.groupby("team")["probability"].sum(), 1)
    last = teams.to_frame().groupby("team").last()
    best = ranking.groupby("team").first()
    assert_array_equal(best[["receiver", "sender", "time"]], last[["sender", "receiver", "time"]])
    rows = ranking[["team", "sender", "receiver"]].assign(time=ranking["time"] + 1e-9)
    assert_allclose(fit.predict(rows)["log_hazard"], ranking["log_hazard"], atol=1e-6)
    with pytest.raises(rg.DataError, match="needs a column 'team'"):
        fit.predict(rows.drop(columns="team"))
