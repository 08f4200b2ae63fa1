"""Case-base samples, and all that a fit of rates offers."""

import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hyper_logs import hyper_log
from numpy.testing import assert_allclose
from oracle import run_r
from sameness import assert_same
from scipy import stats
from small_logs import log_of, random_log

import remgof_r as rg
from remgof_r.cli import main
from remgof_r.fitting.fit import fit_as_drawn
from remgof_r.likelihood import chunks

pytestmark = pytest.mark.filterwarnings("ignore:.*(bridge|little power)")
CYCLE, SEEN = "s(hour(), bs='cc', knots=(0, 24), k=6)", "repetition(form='indicator', window=1)"
MONDAY = pd.Timestamp("2024-01-01")
RAIN = pd.DataFrame(
    {"time": MONDAY + pd.to_timedelta(np.arange(-1, 60), "D"), "rain": np.arange(61) % 3}
)


def log_rate(days):
    rain = (np.floor(days) + 1) % 3
    return np.log(0.5) - np.cos(2 * np.pi * days) - 0.3 * rain - 0.7 * (days % 7 >= 5)


@pytest.fixture(scope="module")
def events():
    truth = {"reciprocity()": 1.0, "re(sender)": 0.3}
    frame = rg.simulate(
        truth, actors=8, end=42, baseline=lambda t: np.exp(log_rate(t)), rng=1
    ).to_frame()
    return rg.Events(frame.assign(time=MONDAY + pd.to_timedelta(frame["time"], "D")))


def sampled(events, **options):
    period = {"start": MONDAY, "end": MONDAY + pd.Timedelta(days=42)}
    return rg.sample(events, design="rate", rng=2, **period | options).attach(series=RAIN)


@pytest.fixture(scope="module")
def fit(events):
    return rg.fit(
        f"reciprocity() + rain + (weekday() >= 5) + {CYCLE} + re(sender)", sampled(events)
    )


@pytest.fixture(scope="module", params=["case-base", "exact", "senders"])
def any_fit(request, events, fit):
    if request.param == "senders":
        data = sampled(events, risk_set=rg.RiskSet(unit="sender"))
        return rg.fit(f"log1p(sender_indegree(half_life=1)) + {CYCLE} + re(actor)", data)
    exact = f"{SEEN} + weekday() + s(sender_outdegree(window=2), k=4) + re(sender)"
    return (
        fit
        if request.param == "case-base"
        else rg.fit(exact, sampled(events, controls="all", end=9))
    )


def test_global_and_dyadic_effects_are_recovered(fit):
    table = fit.tidy(clustered=False)
    assert table["term"][0] == "intercept"
    assert (np.abs(table["estimate"] - [np.log(0.5), 1, -0.3, -0.7]) < 3 * table["std_error"]).all()
    curve = fit.effect(CYCLE, at=[6, 12], reference=0)
    assert (np.abs(curve["estimate"] - [1, 2]) < 3 * curve["std_error"]).all()


@pytest.mark.slow
def test_the_fit_equals_a_handwritten_logistic_gam(events, fit):
    # On the uniform points before the first round, by which gam places the knots as we do.
    fit = fit_as_drawn(fit.formula, sampled(events), "REML", "auto")
    frame = fit.data.assign(x="reciprocity()").to_frame()
    dates = fit.data.rows.clock.dates(frame["time"])
    frame = frame.assign(
        hour=(dates - dates.normalize()) / pd.Timedelta(hours=1), free=dates.day_of_week >= 5
    )
    found = run_r(
        """d$g <- factor(d$sender)
        fit <- gam(case ~ x + rain + free + s(hour, bs = "cc", k = 6) + s(g, bs = "re") +
                     offset(log(exposure)), binomial, d, method = "REML",
                   knots = list(hour = c(0, 24)))
        put("fit", list(p = fitted(fit), b = coef(fit)[1:4], se = diag(vcov(fit))[1:4]^0.5))""",
        d=frame,
    )["fit"]
    assert_allclose(fit.probability, found["p"], atol=1e-4)
    assert_allclose(fit.tidy(clustered=False)["estimate"], found["b"], atol=1e-4)
    assert_allclose(fit.tidy(clustered=False)["std_error"], found["se"], rtol=1e-3)
    assert_allclose(fit.residuals(), frame["case"] - found["p"], atol=1e-4)


RULES = {
    "presence": {"presence": [(a, 3 if a == 0 else 0, 7 if a == 1 else None) for a in range(5)]},
    "undirected": {"directed": False, "loops": True},
    "forbidden": {"forbidden": [(0, 1), (2, 3)]},
    "allowed": {"allowed": [(0, 1), (1, 0), (2, 3), (4, 0)]},
    "once": {"once": True},
}


@pytest.mark.parametrize("rule", RULES)
def test_base_points_stand_for_the_time_at_risk_of_each_dyad(rule):
    risk = rg.RiskSet(**RULES[rule])
    events = rg.simulate(
        {}, actors=5, end=10, baseline=0.05, risk_set=risk, types=["x", "y"], rng=1
    )
    options = {"design": "rate", "risk_set": risk, "start": 0, "end": 10}
    names = ["sender", "receiver", "type"]
    at_risk = (
        rg.sample(events, controls="all", **options).to_frame().groupby(names)["exposure"].sum()
    )
    points = rg.sample(events, controls=2000, rng=1, **options).to_frame().query("case == 0")
    assert len(points) == pytest.approx(2000 * len(events), rel=0.1)
    counts, expected = (
        points.groupby(names).size().align(at_risk / points["exposure"].iloc[0], fill_value=0)
    )
    assert stats.chi2.sf(((counts - expected) ** 2 / expected).sum(), len(counts)) > 0.001


def test_a_base_point_has_the_statistics_of_its_own_moment():
    data = rg.sample(log_of("ab1 ab4 ba6"), design="rate", start=0, end=8, controls=30, rng=1)
    frame = data.assign(x="repetition()").to_frame().query("sender == 'a'")
    last = np.select([frame["time"] > 4, frame["time"] > 1], [4, 1], -np.inf)
    assert_allclose(frame["x"], np.exp(last - frame["time"]))


@pytest.mark.parametrize("options", [{"controls": 300}, {"controls": 300, "cases": 0.5}])
def test_many_base_points_give_the_exact_estimates(events, options):
    exact = rg.fit(f"{SEEN} + rain", sampled(events, controls="all", end=14)).tidy()
    found = rg.fit(f"{SEEN} + rain", sampled(events, end=14, **options)).tidy()
    limit = 3 if "cases" in options else 0.3
    assert (np.abs(found["estimate"] - exact["estimate"]) < limit * exact["std_error"]).all()


@pytest.mark.parametrize("controls", [10, "all"])
@pytest.mark.parametrize("null", ["bridge", "resample"])
def test_a_baseline_that_is_not_constant_is_rejected(controls, null):
    events = rg.simulate({}, actors=5, end=10, baseline=lambda t: 1 + t / 5, rng=1)
    fit = rg.fit("1", rg.sample(events, design="rate", controls=controls, start=0, rng=2))
    assert rg.gof(fit, terms="intercept", null=null, rng=3).p_value <= 0.001


@pytest.mark.slow
def test_the_other_tests_and_the_search_find_what_is_left_out(events):
    fit = rg.fit("reciprocity()", sampled(events))
    assert rg.gof_shape(fit, "hour()", n_resamples=199, rng=1).p_value == 0.005
    assert rg.gof_auxiliary(fit, "weekday()", n_resamples=199, rng=1).p_value == 0.005
    assert len(rg.gof_stability(fit, null="bridge", draws=2, n_jobs=1, rng=1).tidy()) == 3
    for controls in (10, "all"):
        found = rg.select(["1", "rain", SEEN], sampled(events, controls=controls), n_jobs=1)
        assert found.tidy()["formula"].iloc[-1] == "1"


@pytest.mark.parametrize("engine", ["binomial", "iterative"])
def test_the_engines_agree(fit, engine):
    """On the same base points. Each engine's own rounds would draw others."""
    found, wanted = (fit_as_drawn(fit.formula, fit.data, "REML", x) for x in (engine, "auto"))
    assert_allclose(found.solution.coef, wanted.solution.coef, atol=2e-3)


@pytest.mark.slow
def test_chunks_give_the_same_fit_and_tests(any_fit, monkeypatch):
    monkeypatch.setattr(chunks, "CONTROLS", 2_000)
    on_disk = rg.fit(any_fit.formula, any_fit.data, store="disk")
    assert_allclose(on_disk.probability, any_fit.probability, atol=1e-7)
    tests = (rg.gof(x, null="resample", n_resamples=19, rng=1).tidy() for x in (on_disk, any_fit))
    assert_allclose(*(x["statistic"] for x in tests), rtol=1e-4)


@pytest.mark.slow
def test_a_saved_fit_is_the_same_and_its_export_agrees(any_fit, tmp_path):
    any_fit.save(tmp_path / "fit.remgof")
    loaded = rg.load(tmp_path / "fit.remgof")
    assert_same(any_fit, loaded)
    assert loaded.predict().equals(any_fit.predict())
    assert loaded.baseline().equals(any_fit.baseline())
    loaded.export(tmp_path / "export")
    done = subprocess.run(
        ["Rscript", "refit.R"], cwd=tmp_path / "export", capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.slow
def test_the_report_has_the_baseline_and_tests_the_intercept(any_fit, tmp_path):
    page = rg.write_report(any_fit, tmp_path, null="resample", n_resamples=19, rng=1)
    assert "The baseline: hazard" in page.read_text(encoding="utf-8")
    assert "intercept" in pd.read_csv(tmp_path / "tests.csv")["term"].tolist()
    assert len(any_fit.check_basis(rng=1)) == 1


def test_the_expected_counts_add_up_to_the_events(any_fit):
    assert any_fit.predict(any_fit.data)["expected"].sum() == pytest.approx(
        len(any_fit.data), rel=1e-4
    )


def test_rates_and_expected_counts_follow_the_formula():
    events = rg.simulate({"repetition()": 1.0}, actors=3, n_events=200, rng=1)
    last = events.to_frame()["time"].max()
    risk = rg.RiskSet(presence=[(0, 0, None), (1, 0, None), (2, 0, last + 0.75)])
    fit = rg.fit("repetition()", rg.sample(events, design="rate", risk_set=risk, rng=2))
    found = fit.predict(end=last + 3)
    x = (found["log_hazard"] - fit.coef[0]) / fit.coef[1]
    assert_allclose(found["rate"], np.exp(found["log_hazard"]))
    for (_, row), now in zip(found.iterrows(), x, strict=True):
        time = np.linspace(0, 0.75 if 2 in (row["sender"], row["receiver"]) else 3, 2000)
        rate = np.exp(fit.coef[0] + fit.coef[1] * now * np.exp(-time))
        assert row["expected"] == pytest.approx(rate.mean() * time[-1], rel=2e-3)


def test_the_baseline_of_rates_is_the_terms_of_time(fit):
    found = fit.baseline()
    days = (found["date"] - MONDAY) / pd.Timedelta(days=1)
    assert (
        (found["hazard_low"] < np.exp(log_rate(days)))
        & (np.exp(log_rate(days)) < found["hazard_high"])
    ).mean() > 0.9
    total = np.exp(log_rate(np.linspace(0, 42, 10**5))).mean() * 42
    assert found["cumulative_low"].iloc[-1] < total < found["cumulative_high"].iloc[-1]


def test_a_continued_log_follows_the_fit(events):
    data = sampled(events, end=30).assign(reply="reciprocity(rate='1/d')")
    formula = "reply + log1p(transitive_closure(form='count', half_life='6h'))"
    fit = rg.fit(f"{formula} + rain + weekday() + {CYCLE} + re(actor)", data)
    longer = rg.simulate(fit, end=58, rng=1)
    old = events.to_frame().query("time <= 30")
    assert longer.to_frame().iloc[: len(old)].equals(old)
    later = rg.sample(longer, design="rate", start=30, controls=200, rng=1).attach(series=RAIN)
    scored = fit.predict(later.assign(reply="reciprocity(rate='1/d')"))
    residual, p = scored["case"] - scored["expected"], scored["expected"]
    for x in (
        1 + 0 * p,
        scored["reply"],
        scored["rain"],
        scored["log_hazard"],
        scored["sender"] == 0,
    ):
        assert abs(residual @ x) < 3.3 * np.sqrt((p * (1 - p)) @ x**2)
    assert len(rg.simulate(fit, n_events=7, rng=1)) == len(old) + 7


def test_a_continued_log_starts_from_its_history():
    """No dyad of a log with once=True fires again."""
    risk = rg.RiskSet(once=True)
    events = rg.simulate({}, actors=6, n_events=20, risk_set=risk, rng=1)
    fit = rg.fit("1", rg.sample(events, design="rate", risk_set=risk, controls="all"))
    frame = rg.simulate(fit, n_events=10, rng=1).to_frame()
    assert len(frame.drop_duplicates(["sender", "receiver"])) == 30


def test_the_command_fits_the_rates_of_senders(events, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    events.to_frame().to_csv("log.csv", index=False)
    line = "fit log.csv --design rate --unit sender --start -1 --seed 2 --resamples 19 --out out"
    assert main([*line.split(), "--formula", "re(sender)"]) == 0
    data = rg.sample(
        rg.read_events("log.csv"),
        design="rate",
        risk_set=rg.RiskSet(unit="sender"),
        start=-1,
        rng=2,
    )
    assert_allclose(rg.load("out/fit.remgof").coef, rg.fit("re(sender)", data).coef)
    assert "log rate" in Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("log", "options", "message"),
    [
        (random_log(20, 4), {}, "an order but no rates"),
        (hyper_log("directed", 1), {}, r"RiskSet\(unit='sender'\)"),
        (log_of("ab1 ba3"), {"strata": "sender"}, "cannot go with design='rate'"),
        (log_of("ab1 ba3"), {"controls": "all", "cases": 1}, "Leave out cases="),
        (log_of("ab1 ba3"), {"controls": pd.DataFrame({"event": [0]})}, "number of base points"),
        (log_of("ab1 ba3"), {"end": 2}, "no waiting time"),
        (log_of("ab1 ba3"), {"end": np.inf}, "finite"),
        (log_of("ab1 ba3"), {"controls": 10**9}, "the limit is"),
    ],
)
def test_sampling_that_cannot_work_is_refused(log, options, message):
    with pytest.raises(rg.DataError, match=message):
        rg.sample(log, design="rate", **options)


def test_what_needs_rates_or_dates_says_so(events):
    ordinal = rg.fit("reciprocity()", rg.sample(events, design="uniform", rng=1))
    for call in (
        lambda: rg.simulate(ordinal, end=99),
        lambda: ordinal.predict(end=99),
        lambda: rg.fit("hour()", ordinal.data),
        lambda: rg.fit("1", ordinal.data),
    ):
        with pytest.raises(rg.RemgofError, match="design='rate'"):
            call()
    with pytest.raises(rg.FormulaError, match="needs dates"):
        rg.fit("hour()", rg.sample(log_of("ab1 ba3"), design="rate"))
    with pytest.raises(rg.ModelError, match="sample base points"):
        rg.fit("rain", sampled(events, controls="all", end=3), engine="iterative")
    with pytest.raises(rg.ModelError, match="separation"):
        rg.fit("I(time > 42)", sampled(events, end=50))


def test_numbered_and_unobserved_times_are_pointed_out():
    log = rg.simulate({}, actors=5, end=30, baseline=0.5, rng=1).to_frame()
    loop = log.assign(receiver=log["receiver"].mask(log.index == 7, log["sender"]))
    with pytest.raises(rg.DataError, match="an order but no rates"):
        rg.sample(rg.Events(loop, time=False), design="rate")
    closed = rg.Events(pd.concat([log, pd.DataFrame({"time": [60.0]})]))
    with pytest.warns(rg.RemgofWarning, match="closing row is at time 60"):
        rg.sample(closed, design="rate", end=90)


@pytest.mark.parametrize("end", [20, 60])
def test_a_forecast_starts_where_the_observation_ends_and_sees_short_changes(end):
    events = rg.simulate({}, actors=5, end=30, baseline=0.5, rng=1)
    sale = pd.DataFrame({"time": [-1, 3, 9, end + 20, end + 20.05], "sale": [0, 1, 0, 1, 0]})
    data = rg.sample(events, design="rate", start=0, end=end, rng=1).attach(series=sale)
    fit = rg.fit("offset(3 * sale)", data)
    wanted = 20 * np.exp(fit.coef[0]) * (29.95 + 0.05 * np.exp(3))
    assert fit.predict(end=end + 30)["expected"].sum() == pytest.approx(wanted)


def test_a_continued_log_knows_only_the_actors_that_had_appeared():
    events = log_of("ab1 ba2.5 ab3 ac4.2 ca5 ad9")
    first, both = (
        rg.fit(
            "1",
            rg.sample(
                events, design="rate", controls="all", end=6, risk_set=rg.RiskSet(presence=x)
            ),
        )
        for x in ("first", "first_to_last")
    )
    for fit in (first, both):
        assert set(rg.simulate(fit, n_events=100, rng=1).to_frame()["sender"]) == set("abc")


@pytest.mark.parametrize("controls", [10, "all"])
def test_ties_in_order_have_a_warning_and_its_remedy_finds_no_effect(controls):
    """Mails to two at random times. A mail's second row would see the first as its history."""
    rng = np.random.default_rng(0)
    sender, time = rng.integers(8, size=300).repeat(2), np.sort(rng.uniform(0, 50, 300)).repeat(2)
    log = pd.DataFrame({"sender": sender, "receiver": (sender + [1, 2] * 300) % 8, "time": time})
    options = {"design": "rate", "controls": controls, "rng": 1}
    with pytest.warns(rg.RemgofWarning, match="300 events have no waiting time.*ties='keep'"):
        rg.sample(rg.Events(log, ties="order"), **options)
    fit = rg.fit("sender_outdegree(window=0.05)", rg.sample(rg.Events(log), **options))
    assert fit.tidy(clustered=True)["p_value"][1] > 0.01


def test_a_continued_log_shows_its_simulated_weights():
    log = rg.simulate({"reciprocity()": 1.0}, actors=6, end=10, rng=1).to_frame().dropna()
    fit = rg.fit("1", rg.sample(rg.Events(log.assign(w=1.5), weight="w"), design="rate", rng=1))
    longer = rg.simulate(fit, end=12, weights=lambda _, size: np.full(size, 2.0), rng=1).to_frame()
    assert longer["w"].tolist() == [1.5] * len(log) + [2.0] * (len(longer) - len(log))
    assert len(longer) > len(log)
