"""All that follows a fit works on an adaptive one."""

import json
import subprocess

import numpy as np
import pytest
from dense_tests import Dense

import remgof_r as rg

pytestmark = pytest.mark.slow
FORMULA = "reciprocity() + s(repetition(), k=4) + re(sender)"
TRUTH = {"reciprocity()": 1.5, "s(repetition())": lambda x: 6 * (x - 0.5) ** 2, "re(sender)": 0.7}


@pytest.fixture(scope="module")
def events():
    return rg.simulate(TRUTH, actors=10, n_events=300, baseline=0.2, rng=1)


@pytest.fixture(scope="module")
def fit(events):
    return rg.fit(FORMULA, rg.sample(events, design="adaptive", rng=2))


@pytest.fixture(scope="module")
def full(events):
    return rg.fit(FORMULA, rg.sample(events, controls="all"))


def test_the_process_is_the_whole_risk_sets_plus_a_little_noise(fit, full):
    ours, exact = (rg.gof(f, null="resample", rng=1).process(0)["value"] for f in (fit, full))
    # The noise is a Brownian bridge over the root of 10, whose maximum is below 2 / sqrt(10).
    assert (ours - exact).abs().max() < 2 / np.sqrt(10)
    path = Dense(fit).corrected(slice(0, 1), 1, 1)
    np.testing.assert_allclose(ours**2, Dense(fit).norms(slice(0, 1), path)[0][0], atol=1e-8)


def test_the_other_tests_find_what_a_model_lacks(fit):
    wrong = rg.fit("reciprocity() + repetition()", fit.data)
    assert rg.gof_shape(wrong, "repetition()", rng=1).p_value == 0.001
    assert rg.gof_auxiliary(wrong, "sender", rng=1).p_value == 0.001
    assert rg.gof_auxiliary(wrong, wrong.data.to_frame()["sender"], rng=1).dimension == 1


def test_each_further_draw_is_an_adaptive_fit_with_its_seed(events, fit):
    stability = rg.gof_stability(fit, draws=2, null="resample", n_resamples=99, n_jobs=1, rng=1)
    tables = [rg.sample(events, design="adaptive", rng=seed) for seed in stability.p_values.index]
    estimates = [rg.fit(FORMULA, table).coef[0] for table in tables]
    assert stability.estimates()["mean"][0] == pytest.approx(np.mean(estimates))
    low, high = np.sort(stability.p_values["omnibus"])
    assert stability.p_value == min(2 * low, high)


def test_predictions_and_residuals(fit, full):
    ours, exact = (
        f.predict().set_index(["sender", "receiver"])["probability"] for f in (fit, full)
    )
    assert (ours - exact).abs().sum() / 2 < 0.05
    scored = fit.predict(fit.data)
    np.testing.assert_allclose(scored.query("case == 1")["probability"], fit.probability)
    np.testing.assert_allclose(fit.residuals(), scored["case"] - scored["probability"], atol=1e-12)


def test_plain_mgcv_agrees_with_the_export(events, tmp_path):
    data = rg.sample(
        events, design="adaptive", controls=3, start=events.to_frame()["time"][150], rng=2
    )
    rg.fit(FORMULA, data).export(tmp_path)
    command = ["Rscript", "--no-init-file", str(tmp_path / "refit.R")]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert "agrees" in done.stdout, done.stdout + done.stderr


def test_select_gives_the_differences_of_the_whole_risk_sets_aic(events, fit, full):
    formulas = [
        "reciprocity()",
        "reciprocity() + re(sender)",
        FORMULA,
        "s(sender_outdegree(), k=500)",
    ]
    with pytest.warns(rg.RemgofWarning, match="1 of 4 models failed"):
        chosen = rg.select(formulas, rg.sample(events, design="adaptive", rng=2), n_jobs=1)
    table = chosen.tidy().set_index("formula")
    assert list(table.index) == [*formulas[2::-1], formulas[3]]
    np.testing.assert_array_equal(chosen.best.coef, fit.coef)
    exact = [rg.fit(formula, full.data).aic - full.aic for formula in formulas[2::-1]]
    # Differences of AIC below 2 mean nothing.
    np.testing.assert_allclose(table["delta_aic"][:3], exact, atol=2)


def test_adaptive_fits_compare_by_the_whole_risk_sets_likelihood(events, fit, full):
    small, exact = (rg.fit("reciprocity()", data) for data in (fit.data, full.data))
    error = 2 * np.hypot(small.log_likelihood_error, fit.log_likelihood_error)
    assert abs((small.aic - fit.aic) - (exact.aic - full.aic)) < 4 * error < exact.aic - full.aic


def test_summary_and_report_say_how_the_estimates_depend_on_the_controls(
    events, fit, full, tmp_path
):
    uniform = rg.fit("reciprocity()", rg.sample(events, design="uniform", controls=3, rng=1))
    enough = rg.fit("reciprocity()", rg.sample(events, design="uniform", controls=100, rng=1))
    assert [("depend on the controls" in f.summary()) for f in (uniform, fit, full, enough)] == [
        True, False, False, False
    ]  # fmt: skip
    assert all(
        text in fit.summary() for text in ("rounds", "mc_error", "mc_ratio", "whole risk set")
    )
    for name, model, text in [("u", uniform, "depend on the controls"), ("a", fit, "mc_error")]:
        page = rg.write_report(model, tmp_path / name, null="resample", shape=False, rng=1)
        assert text in page.read_text(encoding="utf-8")
    saved = json.loads((tmp_path / "a" / "results.json").read_text())["model"]
    assert saved["log_likelihood_error"] == fit.log_likelihood_error > 0
