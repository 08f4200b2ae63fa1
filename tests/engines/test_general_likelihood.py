"""Any number of controls, unequal probabilities and strata, against survival and mgcv's cox.ph."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import run_r
from synthetic import long_table, mixed_truth, table_of

import remgof_r as rg

LINEAR = "x + c + x:z + offset(w)"
PENALISED = "x + s(u) + tv(z, bs='cr', k=6) + re(g) + re(g, by=w)"

# With one stratum for each set, a Cox model has the sampled partial likelihood.
R = r"""
library(survival)
long <- function(d) transform(as.data.frame(d), one = 1)
conditional <- function(name, formula, d) {
  d <- long(d)
  environment(formula) <- environment()
  fit <- clogit(formula, d, method = "breslow", eps = 1e-12, toler.chol = 1e-13)
  robust <- clogit(formula, d, method = "breslow", cluster = time)
  put(name, list(
    coef = coef(fit), cov = vcov(fit), log_likelihood = fit$loglik[2], aic = AIC(fit),
    expected = predict(fit, type = "expected"), robust = vcov(robust),
    martingale = residuals(fit), deviance = residuals(fit, "deviance"),
    schoenfeld = residuals(fit, "schoenfeld")
  ))
}
cox <- function(name, formula, d) {
  d <- transform(long(d), g = factor(g))
  environment(formula) <- environment()
  fit <- gam(formula, family = cox.ph, data = d, weights = case, method = "REML")
  hazard <- exp(fit$linear.predictors)
  put(name, list(
    probability = (hazard / ave(hazard, d$event, FUN = sum))[d$case == 1], edf = sum(fit$edf),
    x = c(coef(fit)[1], sqrt(fit$Vp[1, 1])), term_edf = summary(fit)$edf,
    term_p = summary(fit)$s.pv
  ))
}
linear <- case ~ x + factor(c) + I(x * z) + offset(w + log(chance)) + strata(event)
for (name in c("one", "five", "unequal", "weighted")) conditional(name, linear, get(name))
for (name in c("all", "by_sender", "by_team")) {
  conditional(name, case ~ reply + habit + strata(event), get(name))
}
penalised <- cbind(one, event) ~ x + s(u) + s(time, by = z, bs = "cr", k = 6) + s(g, bs = "re") +
  s(g, by = w, bs = "re")
cox("cox_five", penalised, five)
cox("cox_unequal", penalised, unequal)
cox("cox_tensor", cbind(one, event) ~ x + te(u, v, k = 4) + s(g, bs = "re"), unequal)
cox("cox_all", cbind(one, event) ~ habit + s(reply, k = 5) + s(g, bs = "re"), all)
"""


def tied(frame):
    return frame.assign(time=frame["time"].round(1))


@cache
def tables():
    """Each case's table, and its long frame for R."""
    frames = {
        "one": tied(long_table(300, rng=1)).assign(chance=1.0),
        "five": tied(long_table(200, controls=5, rng=2)).assign(chance=1.0),
        "unequal": tied(long_table(300, controls=(1, 6), rng=3)).assign(chance=1.0),
        "weighted": tied(long_table(300, controls=(1, 3), rng=4)),
    }
    found = {name: (table_of(d, probability="chance"), d) for name, d in frames.items()}
    truth = {"reciprocity()": 1.5, "repetition()": 0.5, "re(receiver)": 0.7}
    events = rg.simulate(truth, actors=6, n_events=120, baseline=0.05, recipients=2, rng=5)
    options = {
        "all": {"controls": "all"},
        "by_sender": {"controls": 2, "strata": "sender"},
        "by_team": {"controls": "all", "strata": {actor: actor % 2 for actor in range(6)}},
    }
    for name, chosen in options.items():
        data = rg.sample(events, design="uniform", rng=6, **chosen)
        data = data.assign(reply="reciprocity()", habit="repetition()")
        found[name] = data, data.to_frame().assign(g=lambda d: d["receiver"])
    return found


@pytest.fixture(scope="module")
def theirs():
    return run_r(R, **{name: frame for name, (_, frame) in tables().items()})


@pytest.fixture(
    scope="module", params=["one", "five", "unequal", "weighted", "all", "by_sender", "by_team"]
)
def linear(request, theirs):
    data, frame = tables()[request.param]
    return rg.fit(LINEAR if "x" in frame else "reply + habit", data), theirs[request.param]


def test_linear_fit_is_clogit(linear):
    fit, clogit = linear
    assert (fit.converged, fit.warnings) == (True, ())
    assert_allclose(fit.coef, clogit["coef"], rtol=0, atol=1e-5)
    assert_allclose(fit.cov, clogit["cov"], rtol=1e-5, atol=1e-8)
    assert_allclose(np.linalg.inv(fit.hessian), clogit["cov"], rtol=1e-5, atol=1e-8)
    assert fit.log_likelihood == pytest.approx(clogit["log_likelihood"][0], abs=1e-7)
    assert fit.aic == pytest.approx(clogit["aic"][0], abs=1e-6)
    is_case = fit.data.to_frame()["case"] == 1
    assert_allclose(fit.probability, clogit["expected"][is_case], rtol=0, atol=1e-5)


@pytest.mark.parametrize("kind", ["martingale", "deviance", "schoenfeld"])
def test_residuals_are_survivals(linear, kind):
    fit, clogit = linear
    assert_allclose(fit.residuals(kind), clogit[kind], rtol=0, atol=1e-5)


def test_clustered_errors_are_survivals_robust_ones(linear):
    fit, clogit = linear
    errors = fit.tidy(clustered=True)["std_error"]
    assert_allclose(errors, np.sqrt(clogit["robust"].diagonal()), rtol=1e-5)


def test_scoring_the_fitted_table_gives_each_rows_expectation(linear):
    fit, clogit = linear
    assert_allclose(fit.predict(fit.data)["probability"], clogit["expected"], rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "table", "formula"),
    [
        ("cox_five", "five", PENALISED),
        ("cox_unequal", "unequal", PENALISED),
        ("cox_tensor", "unequal", "x + te(u, v, k=4) + re(g)"),
        ("cox_all", "all", "habit + s(reply, k=5) + re(receiver)"),
    ],
)
def test_penalised_fit_is_cox_ph(theirs, name, table, formula):
    fit, gam = rg.fit(formula, tables()[table][0]), theirs[name]
    assert (fit.converged, fit.warnings) == (True, ())
    assert_allclose(fit.probability, gam["probability"], rtol=0, atol=1e-4)
    assert_allclose(fit.terms(clustered=False)["edf"][1:], gam["term_edf"], rtol=0, atol=0.01)
    assert_allclose(fit.terms(clustered=False)["p_value"][1:], gam["term_p"], rtol=0.01, atol=2e-5)
    assert_allclose(
        fit.tidy(clustered=False)[["estimate", "std_error"]].iloc[0], gam["x"], rtol=0, atol=1e-4
    )


def test_sampling_probabilities_act_as_an_offset_with_smooths():
    frame = long_table(300, controls=2, truth=lambda d: mixed_truth(d) + np.log(d.chance))
    weighted = rg.fit("s(u) + re(g)", table_of(frame, probability="chance"))
    shifted = rg.fit("s(u) + re(g) + offset(log(chance))", table_of(frame))
    assert_allclose(weighted.coef, shifted.coef, rtol=0, atol=1e-8)
    assert weighted.aic < rg.fit("s(u) + re(g)", table_of(frame)).aic
