"""The iterative engine against handwritten calls of `gam`, and against dense matrices."""

import json
import pickle
import subprocess
import tracemalloc
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from handwritten import GRID, handwritten_gams
from numpy.testing import assert_allclose, assert_array_equal
from recorded_draw import recorded_draw
from sameness import assert_same
from scipy.special import ndtri
from synthetic import long_table, mixed_truth, table_of

import remgof_r as rg
from remgof_r.engines import probes
from remgof_r.engines.criterion import Criterion
from remgof_r.engines.probes import ProbedCriterion, Probes
from remgof_r.engines.system import CoreAndLevels, System
from remgof_r.likelihood.mode import Cholesky, find_mode

CLOSE = 0.1  # standard errors


def with_levels(n, levels, rng, spread=0.8, controls=1):
    """A table whose groups `g` have normal effects."""
    effects = np.random.default_rng([rng, 1]).normal(0, spread, levels)

    def truth(d):
        base = mixed_truth(d.assign(g=0))
        d["g"] = np.random.default_rng([rng, 2]).integers(levels, size=len(d))
        return base + effects[d["g"]]

    return long_table(n, truth=truth, rng=rng, controls=controls)


ORDINARY, SOME, MANY = long_table(600, rng=1), with_levels(700, 80, 2), with_levels(900, 330, 3)
LINEAR_TRUTH = long_table(500, truth=lambda d: 0.8 * d.x, rng=2)
MODELS = {
    "no penalty": ("x + c + offset(z)", ORDINARY),
    "no levels": ("s(u) + tv(z) + s(hour, bs='cc', knots=(0, 24))", ORDINARY),
    "tensor and slopes": ("x + te(u, v) + re(g) + re(g, by=w)", ORDINARY),
    "nil variances": ("x + re(h) + re(g, by=w)", LINEAR_TRUTH),
    "nil smooths": ("x + s(u) + tv(z)", LINEAR_TRUTH),
    "probed": ("x + s(u, bs='ps') + re(g)", SOME),
    "many levels": ("x + s(u, bs='cr') + re(g) + re(h)", MANY),
}


@pytest.fixture(scope="module")
def gams():
    return handwritten_gams({name: (*model, "REML") for name, model in MODELS.items()})


@cache
def ours(name):
    formula, frame = MODELS[name]
    return rg.fit(formula, table_of(frame), engine="iterative")


@pytest.mark.filterwarnings("ignore:.* is extrapolated")
@pytest.mark.parametrize("name", MODELS)
def test_estimates_and_errors_are_those_of_gam(gams, name):
    fit, gam = ours(name), gams[name]
    assert (fit.converged, fit.warnings, fit.engine) == (True, (), "iterative")
    count = int(gam["linear"][0])
    errors = np.sqrt(gam["cov"].diagonal()[:count])
    assert (np.abs(fit.tidy()["estimate"] - gam["coef"][:count]) < CLOSE * errors).all()
    assert_allclose(fit.tidy(clustered=False)["std_error"], errors, rtol=0.01)
    penalised = [part.term for part in fit.design.parts if part.term.kind != "linear"]
    for number, term in enumerate(penalised, 1):
        at = None
        if term.kind != "random":
            at = np.column_stack([GRID[variable.text] for variable in term.variables])
        found, (estimate, error) = (
            fit.effect(term.label, at, clustered=False),
            gam[f"effect{number}"].T,
        )
        if term.kind == "random" and gam["term_edf"][number - 1] < 0.01:
            # Both searches stop somewhere on the way to a variance of 0.
            assert found["estimate"].abs().max() < 1e-3
            continue
        assert (np.abs(found["estimate"] - estimate) < CLOSE * error).all()
        # Where a straight line crosses 0, its error is only what remains of the search.
        clear = error > 0.02 * error.max()
        assert_allclose(found["std_error"][clear], error[clear], rtol=0.05)


@pytest.mark.parametrize("name", MODELS)
def test_edf_and_aic_are_those_of_gam(gams, name):
    fit, gam = ours(name), gams[name]
    assert fit.edf == pytest.approx(gam["edf"][0], rel=0.02, abs=0.02)
    assert fit.aic == pytest.approx(gam["aic"][0], abs=1)
    others = fit.terms(clustered=False).query("kind != 'linear'")
    assert_array_equal(others["p_value"] < 0.01, np.array(gam.get("term_p", [])) < 0.01)


def test_a_variance_of_zero_has_no_negative_edf():
    found = []
    for seed in range(8):
        frame = MANY.assign(h=np.random.default_rng(seed).integers(400, size=len(MANY)))
        found.append(
            rg.fit("x + re(g) + re(h)", table_of(frame), engine="iterative").terms()["edf"][2]
        )
    assert 0 < min(found) < 1e-3


@pytest.mark.parametrize("controls", [1, (1, 4)])
@pytest.mark.parametrize("log_sp", [(0, 1, 0, 2), (3, -1, 9, 0)])
def test_a_probe_for_each_level_gives_the_exact_gradient(controls, log_sp):
    data = table_of(with_levels(400, 40, 6, controls=controls))
    model = rg.fit("x + te(u, v, k=3) + re(g) + re(h)", data, engine="iterative")
    design, likelihood, log_sp = model.design, model.likelihood, np.array(log_sp, float)
    penalty, coef = design.sparse_penalty(np.exp(log_sp)), model.solution.coef
    mode = find_mode(likelihood, penalty.toarray(), coef, Cholesky)
    coef = mode.coef + mode.step
    exact = Criterion(design, log_sp, find_mode(likelihood, penalty.toarray(), coef, Cholesky))
    mode = find_mode(likelihood, penalty, coef, partial(System, CoreAndLevels(design, model.point)))
    probed = ProbedCriterion(Probes(design, design.level_counts), log_sp, mode)
    assert_allclose(probed.gradient, exact.derivatives[0], rtol=2e-3, atol=2e-4)
    step = np.array([1, -1, 0.7, 0.7])
    change = exact.moved(step).score - exact.score
    assert probed.moved(step).score - probed.score == pytest.approx(change, abs=0.01)


def test_the_stated_errors_of_the_probes_are_their_spread(monkeypatch):
    data, found, stated = table_of(MANY), [], []
    for seed in range(40):
        monkeypatch.setattr(probes, "_SEED", seed)
        fit = rg.fit("x + re(g)", data, engine="iterative")
        solution = fit.solution
        found.append([np.log(solution.smoothing[0]), fit.edf])
        stated.append(
            [solution.probes.smoothing / solution.curvature[0, 0] ** 0.5, solution.probes.edf]
        )
    ratios = np.std(found, axis=0) / np.sqrt(np.mean(np.square(stated), axis=0))
    assert ((ratios > 0.5) & (ratios < 1.4)).all(), ratios


def test_probes_are_added_until_their_error_is_small(monkeypatch):
    (formula, frame), first = MODELS["many levels"], ours("many levels")
    monkeypatch.setattr(probes, "COEFFICIENT_ERROR", 1e-4)
    found = rg.fit(formula, table_of(frame), engine="iterative")
    assert found.converged
    assert found.solution.probes.coefficients < 1e-4
    assert (np.abs(found.coef - first.coef) < CLOSE * np.sqrt(first.cov.diagonal()) + 1e-3).all()


@pytest.mark.parametrize("spread", [0.3, 0.8])
def test_the_curvature_is_that_of_the_exact_score(spread):
    """The AIC and the intervals of variances depend on it."""
    data = table_of(with_levels(900, 330, 3, spread))
    fit = rg.fit("x + s(u, bs='cr') + re(g)", data, engine="iterative")
    exact = Criterion.at(fit.design, fit.likelihood, np.log(fit.smoothing_parameters), fit.coef)
    assert_allclose(
        fit.solution.curvature.diagonal(), exact.derivatives[1].diagonal(), rtol=0.05, atol=1e-3
    )


def test_several_controls():
    data = table_of(with_levels(500, 150, 4, controls=(1, 6)))
    exact, found = (rg.fit("x + s(u) + re(g)", data, engine=e) for e in ("structured", "iterative"))
    assert (np.abs(found.coef - exact.coef) < CLOSE * np.sqrt(exact.cov.diagonal())).all()


@pytest.mark.parametrize("clustered", [False, True])
def test_errors_without_a_square_matrix_equal_those_with_one(clustered):
    frame = MANY.assign(time=MANY["time"].round(1))
    fit = rg.fit("x + s(u, bs='cr') + re(g)", table_of(frame), engine="iterative")
    design, covariance = fit.design, fit.solution.inference.covariance
    cov = np.linalg.inv(fit.hessian + fit.penalty)
    if clustered:
        scores = (
            pd.DataFrame(fit.residuals("schoenfeld")).groupby(frame["time"][::2].to_numpy()).sum()
        )
        cov = cov @ (scores.T @ scores + fit.penalty).to_numpy() @ cov
    assert type(covariance).__name__ == "IterativeCovariance"
    assert fit.tidy(clustered=clustered)["std_error"][0] == pytest.approx(cov[0, 0] ** 0.5, 1e-5)
    exact = np.sqrt(cov.diagonal()[design.slices[2]])
    levels = fit.effect("re(g)", clustered=clustered)
    # These come from 256 draws, which give a standard error to 1 / sqrt(512) = 4.4%.
    assert np.std(levels["std_error"] / exact) < 0.05
    assert np.mean(levels["std_error"] / exact) == pytest.approx(1, abs=0.01)
    few = fit.effect("re(g)", levels.iloc[:5, 0], clustered=clustered)
    assert_allclose(few["std_error"], exact[:5], rtol=1e-5)


def test_results_repeat_exactly():
    formula, frame = MODELS["many levels"]
    first, again = ours("many levels"), rg.fit(formula, table_of(frame), engine="iterative")
    assert_array_equal(first.coef, again.coef)
    assert first.summary() == again.summary()
    pd.testing.assert_frame_equal(first.effect("re(g)"), again.effect("re(g)"), check_exact=True)


def test_the_summary_and_the_report_say_that_gam_did_not_fit(tmp_path):
    fit = ours("many levels")
    assert "mgcv's gam did not fit this model" in fit.summary()
    assert "probes" in fit.summary()
    with pytest.warns(rg.RemgofWarning, match="use the resampled null"):
        page = rg.write_report(fit, tmp_path, null="bridge", n_resamples=39, rng=1)
    results = json.loads((tmp_path / "results.json").read_text())
    assert "probes" in results["model"]["note_on_engine"]
    assert "probes" in page.read_text()


@pytest.mark.parametrize("name", ["no penalty", "probed", "many levels"])
def test_a_saved_fit_is_whole(name, tmp_path):
    fit = ours(name)
    fit.save(tmp_path / "fit.remgof")
    loaded = rg.load(tmp_path / "fit.remgof")
    assert_same(fit.solution, loaded.solution)
    for copy in (loaded, pickle.loads(pickle.dumps(fit))):
        assert copy.summary() == fit.summary()
        assert_array_equal(*(x.predict(fit.data)["probability"] for x in (copy, fit)))
        p_values = [rg.gof(x, null="resample", n_resamples=39, rng=1).p_value for x in (fit, copy)]
        assert p_values[0] == p_values[1]


def test_a_fit_that_gam_made_without_the_coefficients_still_says_so(tmp_path):
    """Saved fits can have this flag, though no engine sets it."""
    fit = rg.fit("re(g)", table_of(ORDINARY))
    replace(fit, solution=replace(fit.solution, integrated=True)).save(tmp_path / "fit")
    assert "this package computed the coefficients" in rg.load(tmp_path / "fit").summary()


@pytest.mark.parametrize("method", ["ML", "GCV"])
def test_only_reml(method):
    with pytest.raises(rg.ModelError, match="REML"):
        rg.fit("s(u)", table_of(ORDINARY), engine="iterative", method=method)


def test_separation_is_refused():
    frame = MANY.assign(x=MANY["case"] + 0.1 * MANY["u"])
    with pytest.raises(rg.ModelError, match="separat"):
        rg.fit("x + re(g)", table_of(frame), engine="iterative")


def test_plain_mgcv_confirms_an_export(tmp_path):
    ours("tensor and slopes").export(tmp_path)
    command = ["Rscript", "--no-init-file", tmp_path / "refit.R"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert "agrees" in done.stdout, done.stdout


def test_auto_takes_it_beyond_gam_and_forms_no_square_matrix(tmp_path):
    data = table_of(with_levels(20_000, 8_000, 5))
    ours("many levels").summary()  # compiles the kernels
    tracemalloc.start()
    try:
        fit = rg.fit("x + re(g)", data)
        levels, terms = fit.effect("re(g)"), fit.terms()
        rg.gof(fit, null="resample", n_resamples=19, rng=1)
        assert tracemalloc.get_traced_memory()[1] < 8 * len(levels) ** 2 / 4
    finally:
        tracemalloc.stop()
    assert (fit.engine, len(levels) > 7_500) == ("iterative", True)
    assert terms["p_value"][1] < 1e-6
    for name in ("cov", "hessian", "penalty"):
        with pytest.raises(rg.ModelError, match=r"square matrix.* effect\(term\)"):
            getattr(fit, name)
    with pytest.raises(rg.ModelError, match=r"Use save\(\)"):
        fit.export(tmp_path)
    difference = fit.effect("re(g)", levels.iloc[:1, 0], reference=levels.iloc[1, 0])
    assert difference["estimate"][0] == pytest.approx(-np.diff(levels["estimate"][:2])[0])


def test_adaptive_controls_give_the_answer_of_all_dyads():
    truth = {"reciprocity()": 2.0, "re(sender)": 0.7}
    events = rg.simulate(truth, actors=25, n_events=300, baseline=0.05, rng=1)
    formula = " + ".join(truth)
    exact = rg.fit(formula, rg.sample(events, controls="all"))
    found = rg.fit(formula, rg.sample(events, design="adaptive", rng=1), engine="iterative")
    assert found.engine == "iterative"
    assert (np.abs(found.coef - exact.coef) < np.sqrt(exact.cov.diagonal())).all()


@pytest.mark.slow
def test_college_msg_has_the_estimates_of_gam(data_dir, reference_dir):
    gam = json.loads((reference_dir / "peers.json").read_text())["college_msg"]
    events = rg.read_events(data_dir / "college_msg.rda")
    data = recorded_draw(events, risk_set=rg.RiskSet(presence="always"))
    fit = rg.fit(gam["formula"], data, engine="iterative")
    linear, random = fit.tidy(), fit.terms().query("kind == 'random'")
    assert (np.abs(linear["estimate"] - gam["estimate"]) < CLOSE * linear["std_error"]).all()
    assert_allclose(random["std_dev"], gam["std_dev"], rtol=0.01)
    assert_allclose(random["edf"], gam["edf"], rtol=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_the_test_of_a_variance_is_that_of_gam_where_events_raise_the_information(seed):
    """A dyad with many events gets many replies, so its information depends on its own score."""
    events = rg.simulate({"reciprocity()": 1.5}, actors=20, n_events=300, baseline=0.05, rng=seed)
    data = rg.sample(events, design="uniform", controls=30, rng=1)
    found, wanted = (
        rg.fit("reciprocity() + re(dyad)", data, engine=engine).terms()["p_value"].iloc[-1]
        for engine in ("iterative", "structured")
    )
    # The mean of 64 draws has an error of 1/8 of their spread.
    assert abs(ndtri(found) - ndtri(wanted)) < 4 / 8


def test_levels_without_events_do_not_hide_the_others(data_dir):
    path = data_dir / "WTC_data.csv"
    calls = rg.read_events(path, where={"type": "call"}, actors=rg.read_attributes(path))
    data = rg.sample(calls, design="uniform", controls=50, rng=1)
    fit = rg.fit("reciprocity() + re(dyad)", data, engine="iterative")
    assert fit.terms()["p_value"].iloc[-1] < 1e-6


def test_a_failed_measurement_of_the_hessian_does_not_end_the_fit():
    """With so heavy a tail, the penalised likelihood has no clear maximum beside the estimate."""
    rng = np.random.default_rng(1)
    g, h = rng.integers(40, size=800), rng.integers(40, size=800)
    x, z = rng.normal(size=800), np.exp(3 * rng.normal(size=800))
    rng.integers(20, size=800)
    utility = np.sin(2 * x) + 0.3 * rng.normal(size=40)[g] + rng.gumbel(size=800) + np.log1p(z)
    case = utility == utility.reshape(-1, 2).max(axis=1).repeat(2)
    event = np.arange(800) // 2
    columns = {"event": event, "time": event, "case": case, "x": x, "z": z, "g": g, "h": h}
    data = rg.CaseControl.from_frame(pd.DataFrame(columns))
    formula = "s(x) + s(z) + re(g) + re(h)"
    ours, by_gam = (rg.fit(formula, data, engine=x) for x in ("iterative", "structured"))
    assert ours.converged
    assert ours.aic == pytest.approx(by_gam.aic, abs=1)
