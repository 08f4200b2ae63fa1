"""Smooths by labels, against mgcv's own factor `by` in a Cox model with a stratum for each set."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from oracle import run_r
from sameness import assert_same
from synthetic import long_table, table_of

import remgof_r as rg
from remgof_r.fitting.pilot import Pilot


def truth(d):
    return 1.5 * np.sin(5 * d.u + 2 * d.c) + d.c * np.sin(d.time / 2) + 3 * d.u * (d.v - 0.5) ** 2


FRAME = long_table(350, controls=2, truth=truth, rng=1)
CURVES = "c + s(u, by=c, k=6)"
MODELS = {
    CURVES: "c + s(u, by = c, k = 6)",
    "s(floor(9 * u**2), by=c, bs='bs', k=5)": "s(steps, by = c, bs = 'bs', k = 5)",
    "te(u, v, by=factor(on), k=3)": "te(u, v, by = factor(on), k = 3)",
    "tv(c, k=5)": "s(time, by = is_b, k = 5) + s(time, by = is_c, k = 5)",
}
AT = [0.05, 0.4, 0.9]
R = r"""
d <- transform(as.data.frame(d), one = 1, c = factor(c), is_b = 0 + (c == 1), is_c = 0 + (c == 2))
d$steps <- floor(9 * d$u^2) # repeated values, which all count in the centring
cox <- function(name, formula) {
  fit <- gam(formula, family = cox.ph, data = d, weights = case, method = "REML")
  hazard <- exp(fit$linear.predictors)
  at <- expand.grid(u = c(0.05, 0.4, 0.9), c = levels(d$c), v = 0, on = 0, time = 0, is_b = 0,
                    is_c = 0, steps = 0, one = 1, event = 0)
  X <- do.call(cbind, lapply(fit$smooth, PredictMat, data = at))
  own <- fit$smooth[[1]]$first.para:length(coef(fit))
  put(name, list(
    probability = (hazard / ave(hazard, d$event, FUN = sum))[d$case == 1], edf = summary(fit)$edf,
    curves = cbind(X %*% coef(fit)[own], sqrt(rowSums(X %*% fit$Vp[own, own] * X)))
  ))
}
"""


@cache
def fitted(formula):
    return rg.fit(formula, table_of(FRAME))


@pytest.fixture(scope="module")
def gams():
    calls = [f'cox("{ours}", cbind(one, event) ~ {theirs})' for ours, theirs in MODELS.items()]
    return run_r(R + "\n".join(calls), d=FRAME)


@pytest.mark.parametrize("formula", MODELS)
def test_against_mgcv(gams, formula):
    fit, gam = fitted(formula), gams[formula]
    assert_allclose(fit.probability, gam["probability"], atol=1e-4)
    assert_allclose(fit.terms().query("kind != 'linear'")["edf"], gam["edf"], atol=0.01)


def test_the_curves_are_centred_as_in_mgcv_and_named(gams):
    fit = fitted(CURVES)
    assert list(fit.terms()["term"]) == ["c", *(f"s(u, by=c, k=6)[{x}]" for x in "abc")]
    curves = fit.effect("s(u,by=c,k=6)", AT, clustered=False)
    assert "".join(curves["level"]) == "aaabbbccc"
    assert_allclose(curves[["estimate", "std_error"]], gams[CURVES]["curves"], atol=1e-3)
    assert_allclose(fit.effect("s(u,by=c,k=6)[b]", AT)["estimate"], curves["estimate"][3:6])
    found = fit.predict(pd.DataFrame({"u": AT, "c": "b"}))["log_hazard"]
    assert_allclose(found, fit.coef[0] + curves["estimate"][3:6])
    axes = fit.plot("s(u, by=c, k=6)", ax=Figure().subplots(3))
    assert [ax.get_title()[-3:] for ax in axes] == ["[a]", "[b]", "[c]"]


def test_an_unknown_label_has_no_prediction():
    rows = pd.DataFrame({"time": 1.0, "c": ["a", "new"]})
    assert fitted("tv(c, k=5)").predict(rows[:1])["log_hazard"][0] == 0
    with pytest.raises(rg.DataError, match=r"not fitted with the label\(s\) 'new'"):
        fitted("tv(c, k=5)").predict(rows)


@pytest.mark.parametrize(("label", "columns"), [("c", [7, 8, 8]), ("factor(half)", [7, 7])])
def test_surfaces_over_time_lose_only_the_lines_that_cancel(label, columns):
    data = table_of(FRAME.assign(half=FRAME["event"] % 2))
    fit = rg.fit(f"te(u, time, by={label}, k=3)", data)
    assert fit.converged
    assert list(fit.terms()["columns"]) == columns


def test_the_tests_take_all_curves_or_one():
    fit, term = fitted(CURVES), "s(u, by=c, k=6)"
    report = rg.gof(fit, null="bridge", terms=term)
    assert list(report.tidy()["term"][:3]) == list(fit.terms()["term"][1:])
    options = {"n_resamples": 99, "rng": 1}
    shape = rg.gof_shape(fit, f"{term}[b]", **options)
    assert shape.statistic == rg.gof_shape(fit, 2, **options).statistic
    assert shape.statistic == rg.gof_shape(fit, "s(u, by=c == 'b')", **options).statistic
    with pytest.raises(rg.FormulaError, match=r"Name one of 's\(u, by=c, k=6\)\[a\]'"):
        rg.gof_shape(fit, term)
    assert rg.gof_auxiliary(fitted("c + u"), term, **options).p_value == 0.01
    assert list(fit.check_basis(rng=1)["term"]) == list(fit.terms()["term"][1:])


def test_saving_and_selection(tmp_path):
    fit = fitted(CURVES)
    fit.save(tmp_path / "fit")
    loaded = rg.load(tmp_path / "fit")
    assert_same(fit.design, loaded.design)
    assert_allclose(loaded.probability, fit.probability)
    assert rg.select(["c + u", CURVES], table_of(FRAME), n_jobs=1).tidy()["aic"][0] == fit.aic


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("s(time, by=c)", r"write tv\(c\)"),
        ("s(floor(time), by=c)", "by=c == 'b', for each label except the first"),
        ("s(u, by=factor(x))", "the limit is 50 curves"),
        ("s(u, by=factor(only))", r"only controls have the label\(s\) '1'"),
        ("tv(factor(0 * u))", "in every row"),
        ("s(u, k=6) + s(u, by=c, k=6)", "collinear"),
    ],
)
def test_refusals(formula, message):
    with pytest.raises(rg.ModelError, match=message):
        rg.fit(formula, table_of(FRAME.assign(only=(1 - FRAME["case"]) * FRAME["on"])))


def test_a_pilot_that_lacked_a_label_starts_the_other_terms():
    formula, two = "x + s(u, by=c, k=4)", table_of(FRAME.assign(c=FRAME["c"] % 2))
    pilot = rg.fit(formula, two)
    start = Pilot.of(pilot).start_for(fitted(formula).design)
    assert list(start.coef) == [pilot.coef[0]] + [0] * 9
    assert np.isnan(start.smoothing).sum() == 3


def test_adaptive_controls_recover_simulated_curves():
    rng, term = np.random.default_rng(1), "s(x, by=sender_team, k=6)"
    x, team = rng.uniform(-1, 1, (16, 16)), np.array(["u", "v"] * 8)
    curves = {"u": lambda x: np.sin(3 * x), "v": np.square}
    covariates = {"x": x, "team": team}
    events = rg.simulate({term: curves}, actors=16, n_events=1200, covariates=covariates, rng=2)
    data = rg.sample(events, design="adaptive", rng=3)
    data = data.attach(actors=pd.DataFrame({"actor": range(16), "team": team}))
    data = data.assign(x=lambda f: x[f["sender"], f["receiver"]])
    fit = rg.fit(f"sender_team + {term}", data)
    for label, curve in curves.items():
        found = fit.effect(f"{term}[{label}]", [-0.8, -0.4, 0.4, 0.8], reference=0)
        assert (abs(found["estimate"] - curve(found["x"])) < 3 * found["std_error"]).all()
    with pytest.raises(rg.FormulaError, match="no value for 'v'"):
        rg.simulate({term: {"u": np.sin}}, actors=16, n_events=9, covariates=covariates)
