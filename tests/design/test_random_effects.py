"""re(actor) and re(group, every=), against mgcv on columns that R makes itself."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracle import run_r
from sameness import assert_same

import remgof_r as rg
from remgof_r.design.formula import parse_formula
from remgof_r.design.inputs import in_periods, period_numbers, split_periods
from remgof_r.results.time_scales import time_scale_warnings

N = 8
TRUE = np.linspace(-1, 1, N)
R = r"""
d <- transform(as.data.frame(d), one = 1, period = floor(time / 2))
ends <- function(a, b) {
  levels <- sort(unique(c(a, b)))
  outer(a, levels, "==") + outer(b, levels, "==")
}
cox <- function(name, Z) {
  fit <- gam(cbind(one, event) ~ Z, family = cox.ph, data = c(d, list(Z = Z)), weights = case,
             paraPen = list(Z = list(diag(ncol(Z)))), method = "REML")
  put(name, list(coef = coef(fit), error = sqrt(diag(fit$Vp)), std_dev = fit$sp^-0.5))
}
cox("re(actor)", ends(d$sender, d$receiver))
cox("re(actor, by=w)", d$w * ends(d$sender, d$receiver))
cox("re(actor, every=2)", ends(100 * d$sender + d$period, 100 * d$receiver + d$period))
d$pair <- factor(100 * d$sender + d$period)
cox("re(sender, every=2)", model.matrix(~ pair - 1, d))
cox("re(sender, by=w, every=2)", d$w * model.matrix(~ pair - 1, d))
"""
FORMULAS = [line.split('"')[1] for line in R.splitlines() if line.startswith("cox(")]


@cache
def log():
    """Events with self-loops. Actor 0 joins in the second period."""
    stays = pd.DataFrame({"actor": range(N), "start": [2.5] + [0] * (N - 1), "end": 99})
    risk = rg.RiskSet(loops=True, presence=stays)
    truth = {"re(actor)": TRUE}
    return rg.simulate(truth, actors=N, end=5.9, baseline=0.5, risk_set=risk, rng=1), risk


@cache
def table():
    events, risk = log()
    return rg.sample(events, design="uniform", controls=3, risk_set=risk, rng=2).assign(
        w="1 + sin(time) / 2"
    )


@cache
def fitted(formula):
    return rg.fit(formula, table())


@pytest.fixture(scope="module")
def gams():
    frame = table().to_frame()
    assert (frame["sender"] == frame["receiver"]).any()
    return run_r(R, d=frame[["event", "case", "time", "sender", "receiver", "w"]])


@pytest.mark.parametrize("formula", FORMULAS)
def test_against_mgcv(gams, formula):
    fit, gam = fitted(formula), gams[formula]
    effect = fit.effect(0, clustered=False)
    assert_allclose(effect["estimate"], gam["coef"], atol=1e-3)
    assert_allclose(effect["std_error"], gam["error"], atol=1e-3)
    assert_allclose(fit.terms()["std_dev"], gam["std_dev"], rtol=1e-3)


def test_only_pairs_that_occur_have_an_effect_and_others_predict_zero():
    fit = fitted("re(actor, every=2)")
    effect = fit.effect(0).set_index(["level", "period"])
    assert list(effect.index) == [(a, k) for a in range(N) for k in range(3)][1:]
    assert list(effect.loc[1, "start"]) == [0, 2, 4]
    b = effect["estimate"]
    rows = pd.DataFrame({"sender": [1, 3, 0, 1], "receiver": [2, 3, 4, 2], "time": [2, 1.9, 1, 6]})
    with pytest.warns(rg.RemgofWarning, match="has not seen '0 @ 0', '1 @ 3', '2 @ 3'"):
        found = fit.predict(rows)["log_hazard"]
    assert_allclose(found, [b[1, 1] + b[2, 1], 2 * b[3, 0], b[4, 0], 0])
    assert_allclose(fit.effect(0, at=2)["estimate"], b[2])
    pairs = {"level": [3, 1], "period": [2, 0]}
    found = fit.effect(0, at=pairs, reference={"level": 1, "period": 0})
    assert_allclose(found["estimate"], [b[3, 2] - b[1, 0], 0])
    with pytest.raises(rg.DataError, match="no effect for '0' in period 0"):
        fit.effect(0, at={"level": 0, "period": 0})


def test_the_order_of_undirected_actors_does_not_matter():
    frame, found = log()[0].to_frame().query("sender != receiver"), []
    for order in (range(N), [5, 2, 7, 0, 1, 6, 4, 3]):
        events = rg.Events(frame, actors=list(order))
        data = rg.sample(events, controls="all", risk_set=rg.RiskSet(directed=False))
        found.append(rg.fit("re(actor)", data).effect(0).sort_values("level")["estimate"])
    assert_allclose(*found, atol=1e-6)
    with pytest.warns(rg.RemgofWarning, match=r"undirected.*re\(actor\)"):
        rg.fit("re(sender)", data)


def test_the_two_modes_share_no_effect(tmp_path):
    frame = log()[0].to_frame()[["sender", "receiver", "time"]]
    shared = rg.fit("re(actor)", rg.sample(rg.Events(frame, two_mode=True), controls="all"))
    apart = rg.Events(frame.assign(receiver=frame["receiver"] + 100), two_mode=True)
    assert_allclose(shared.coef, rg.fit("re(actor)", rg.sample(apart, controls="all")).coef)
    shared.save(tmp_path / "fit")
    b = shared.effect(0).set_index("level")["estimate"]
    assert len(b) == 2 * N
    found = rg.load(tmp_path / "fit").predict(pd.DataFrame({"sender": [1], "receiver": [1]}))
    assert_allclose(found["log_hazard"], b["sender 1"] + b["receiver 1"])


def test_a_column_named_actor_keeps_its_meaning():
    own = rg.fit("re(actor)", table().assign(actor="receiver"))
    assert_allclose(own.coef, fitted("re(receiver)").coef)
    rows, fit = pd.DataFrame({"sender": [1], "receiver": [2], "actor": [5]}), fitted("re(actor)")
    assert_allclose(own.predict(rows)["log_hazard"], own.coef[5])
    assert_allclose(fit.predict(rows)["log_hazard"], fit.coef[1] + fit.coef[2])
    with pytest.raises(rg.ModelError, match="'actor' is your own column"):
        rg.fit("re(actor)", table().assign(actor="floor(time)"))


def test_periods_of_a_log_with_dates():
    frame = log()[0].to_frame()[["sender", "receiver", "time"]].query("sender != receiver")
    first = pd.Timestamp("2020-03-01 09:00")
    dates = first + pd.to_timedelta(frame["time"] - frame["time"].min(), "D")
    data = rg.sample(rg.Events(frame.assign(time=dates)), design="uniform", controls=3, rng=1)
    fit = rg.fit("re(sender, every='48h')", data)
    assert_allclose(fit.coef, rg.fit("re(sender, every=2)", data).coef)
    assert list(fit.effect(0, at=3)["date"]) == list(pd.date_range(first, periods=3, freq="2D"))
    later = rg.sample(rg.Events(frame.assign(time=dates).iloc[5:]), design="uniform", rng=1)
    with pytest.raises(rg.DataError, match="another origin"):
        fit.predict(later)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("re(sender, every='2d')", "times are plain numbers"),
        ("re(sender, every=0)", "positive number"),
        ("re(sender, every=1e-20)", "too short"),
        ("s(w, every=2)", "no option 'every'"),
        ("actor", r"only in re\(actor\)"),
    ],
)
def test_refusals(formula, message):
    with pytest.raises(rg.FormulaError, match=message):
        rg.fit(formula, table())


def test_periods_that_do_not_suit_the_log_are_pointed_out():
    with pytest.warns(rg.RemgofWarning, match="all fall in one period"):
        rg.fit("re(sender, every=30)", table())
    terms = parse_formula("re(sender, every=0.01) + re(sender, every=0.5)")
    (found,) = time_scale_warnings(terms, table())
    assert "every=0.01" in found
    assert "fewer than two events" in found


def test_an_event_on_a_boundary_starts_the_period():
    hours = np.arange(-1000, 100_000)
    assert (period_numbers(hours * 3600 / 86_400, 3600 / 86_400) == hours).all()
    assert (period_numbers((hours * 3600 - 1e-3) / 86_400, 3600 / 86_400) == hours - 1).all()


LABELS = ["a", "a @ 1", "7", "@"]


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.tuples(*[st.sampled_from(LABELS)] * 2, st.integers(-3, 10**11)), min_size=1))
def test_each_pair_of_level_and_period_is_one_level(rows):
    *ends, period = zip(*rows, strict=True)
    columns = in_periods([pd.Categorical(x, LABELS) for x in ends], np.array(period))
    levels, periods = split_periods(columns[0].categories)
    assert len(levels) == len({(row[i], row[2]) for row in rows for i in (0, 1)})
    for given_labels, column in zip(ends, columns, strict=True):
        assert tuple(map(str, levels[column.codes])) == given_labels
        assert tuple(periods[column.codes]) == period


def test_tests_saving_and_selection(tmp_path):
    fit = fitted("re(actor, every=2)")
    fit.save(tmp_path / "fit")
    assert_same(fit.design, rg.load(tmp_path / "fit").design)
    assert_allclose(rg.load(tmp_path / "fit").probability, fit.probability)
    assert "1 @ 0" in set(rg.gof(fit, null="resample", n_resamples=19).contributions(0)["level"])
    test = rg.gof_auxiliary(fitted("re(sender)"), "actor", n_resamples=199, rng=1)
    assert test.p_value < 0.05
    assert set(test.contributions()["level"]) == set(range(N))
    ranking = rg.select(["re(sender, every=2)", "re(actor)"], table(), n_jobs=1).tidy()
    assert list(ranking["aic"]) == [fitted(x).aic for x in ["re(actor)", "re(sender, every=2)"]]


def test_the_report_tells_the_periods_apart(tmp_path):
    fit = fitted("re(actor, every=2)")
    rg.write_report(fit, tmp_path, null="resample", n_resamples=99, rng=1)
    columns = ["level", "period", "start", "estimate"]
    assert_allclose(pd.read_csv(tmp_path / "effects.csv")[columns], fit.effect(0)[columns])


def test_simulated_counts_follow_the_effects_of_each_period():
    def effects(period):
        return np.roll([1.0, 0, -1], period)

    truth = {"re(actor, every=0.01)": effects}
    frame = rg.simulate(truth, actors=3, end=0.6, baseline=2000, rng=1).to_frame()
    frame["phase"] = (frame["time"] // 0.01 % 3).astype(int)
    counts = frame.groupby(["phase", "sender", "receiver"]).size()
    expected = np.array([400 * np.exp(effects(k)[[i, j]].sum()) for k, i, j in counts.index])
    assert len(counts) == 18
    assert np.sum((counts - expected) ** 2 / expected) < 42.3  # chi-squared(18) at 0.999


def test_adaptive_controls_recover_a_simulated_deviation():
    term, risk = "re(actor, every=1)", rg.RiskSet(directed=False)
    events = rg.simulate({term: 0.6}, actors=15, end=5.99, baseline=1.5, risk_set=risk, rng=1)
    whole = rg.fit(term, rg.sample(events, controls="all", risk_set=risk))
    assert whole.terms()["std_dev"][0] == pytest.approx(0.6, abs=0.15)
    fit = rg.fit(term, rg.sample(events, design="adaptive", risk_set=risk, rng=2))
    assert np.abs((fit.coef - whole.coef) / whole.effect(0, clustered=False)["std_error"]).max() < 1
