"""Estimated rates and half-lives, against a likelihood that is maximised directly."""

import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sameness import assert_same
from scipy import optimize
from scipy.special import chdtrc, logsumexp

import remgof_r as rg
from remgof_r.likelihood import chunks
from remgof_r.likelihood.chunks import SummedLikelihood
from remgof_r.results.decays import critical_z, searched_p_value

pytestmark = pytest.mark.filterwarnings("ignore:.*(bridge|little power)")
REPLY, HABIT = "reciprocity(rate={})", "log1p(repetition(form='count', half_life={}))"
OPEN = "'estimate'"
BOTH = f"{REPLY.format(OPEN)} + {HABIT.format(OPEN)}"


@pytest.fixture(scope="module")
def events():
    truth = {REPLY.format(4): 2.0, HABIT.format(0.5): 1.0}
    return rg.simulate(truth, actors=15, n_events=1500, baseline=0.1, rng=1)


@pytest.fixture(scope="module")
def fit(events):
    return rg.fit(BOTH, rg.sample(events, design="uniform", controls=4, rng=2))


@pytest.fixture(scope="module")
def log_hazard(fit, events):
    """Of each row, from the definitions, for (two coefficients, log rate, log half-life)."""
    rows, log = fit.data.to_frame(), events.to_frame()
    age = rows["time"].to_numpy()[:, None] - log["time"].to_numpy()
    sender, receiver = (rows[x].to_numpy()[:, None] for x in ("sender", "receiver"))
    same = (
        (sender == log["sender"].to_numpy()) & (receiver == log["receiver"].to_numpy()) & (age > 0)
    )
    back = (
        (receiver == log["sender"].to_numpy()) & (sender == log["receiver"].to_numpy()) & (age > 0)
    )
    last_same, last_back = (np.where(x, age, np.inf).min(axis=1) for x in (same, back))
    waiting, row, ages = (
        np.where(last_back < last_same, last_back, np.inf),
        same.nonzero()[0],
        age[same],
    )

    def eta(x):
        count = np.bincount(row, 2 ** (-ages / np.exp(x[3])), len(rows))
        return (x[0] * np.exp(-np.exp(x[2]) * waiting) + x[1] * np.log1p(count)).reshape(-1, 5)

    return eta


def test_estimates_errors_and_aic_are_those_of_the_joint_likelihood(fit, log_hazard):
    def loss(x):
        return np.sum(logsumexp(log_hazard(x), 1) - log_hazard(x)[:, 0])

    best = optimize.minimize(loss, [1, 1, 1, 0])
    decays = fit.decays(clustered=False)
    found = np.append(fit.coef, np.log(decays["estimate"]))
    slopes = np.stack(
        [(log_hazard(found + h) - log_hazard(found - h)) / 2e-5 for h in 1e-5 * np.eye(4)], -1
    )
    p = np.exp(log_hazard(found) - logsumexp(log_hazard(found), 1, keepdims=True))
    centred = slopes - np.einsum("kj,kja->ka", p, slopes)[:, None]
    errors = np.sqrt(np.linalg.inv(np.einsum("kj,kja,kjb->ab", p, centred, centred)).diagonal())
    assert (np.abs(found - best.x) < 0.05 * errors).all()
    assert_allclose(fit.tidy(clustered=False)["std_error"], errors[:2], rtol=1e-4)
    for i in (2, 3):
        for end in decays.loc[i - 2, ["conf_low", "conf_high"]]:
            held = optimize.minimize(
                lambda x, i=i, end=end: loss(np.insert(x, i, np.log(end))), np.delete(found, i)
            )
            assert 2 * (held.fun - best.fun) == pytest.approx(3.84, abs=0.15)
    assert_allclose(np.linalg.inv(fit.hessian), fit.cov, rtol=1e-6)
    assert fit.aic == pytest.approx(2 * best.fun + 8, abs=0.01)
    assert decays["parameter"].tolist() == ["rate", "half_life"]
    assert decays["term"].tolist() == fit.tidy()["term"].tolist() == BOTH.split(" + ")


def test_the_profile_is_the_likelihood_of_fits_with_given_values(fit):
    profile, half_life = (
        fit.decay_profile().query("parameter == 'rate'"),
        fit.decays()["estimate"][1],
    )
    for row in profile.iloc[[1, len(profile) // 2]].itertuples():
        given = rg.fit(f"{REPLY.format(row.value)} + {HABIT.format(half_life)}", fit.data)
        assert row.log_likelihood == pytest.approx(
            given.log_likelihood - fit.log_likelihood, abs=1e-4
        )
    assert len(fit.plot_decays()) == 2


def test_the_axis_of_an_effect_shows_the_estimate_in_four_digits(fit):
    rate = fit.decays()["estimate"][0]
    assert fit.plot(0).get_xlabel() == f"reciprocity(rate={rate:.4g})"


def test_the_grid_finds_the_higher_of_two_maxima():
    truth = {"repetition(rate=300)": 5.0, "log1p(repetition(form='count', half_life=20))": 0.5}
    events = rg.simulate(truth, actors=12, n_events=1500, baseline=0.1, rng=1)
    fit = rg.fit(
        "repetition(rate='estimate')", rg.sample(events, design="uniform", controls=5, rng=2)
    )
    others = [
        rg.fit(f"repetition(rate={x})", fit.data).log_likelihood
        for x in np.geomspace(0.02, 2000, 11)
    ]
    assert fit.log_likelihood > max(others) - 0.01


def test_a_decay_that_is_not_needed_ends_at_the_edge():
    """The first contact counts more the older it is, so the likelihood prefers no decay at all."""
    truth = {"repetition(form='elapsed', when='first')": 0.1, "repetition(form='indicator')": 1.0}
    events = rg.simulate(truth, actors=20, n_events=600, baseline=0.02, rng=1)
    with pytest.warns(rg.RemgofWarning, match="highest at the edge.*need no decay"):
        fit = rg.fit(
            "repetition(when='first', rate='estimate')",
            rg.sample(events, design="uniform", controls=5, rng=2),
        )
    assert fit.decays().loc[0, ["conf_low", "conf_high", "at_edge"]].tolist() == [0, np.inf, True]


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"design": "adaptive"}, {"design": "rate", "controls": 30}])
def test_the_other_designs_estimate_the_decays_of_the_whole_risk_set(events, options):
    whole = rg.fit(BOTH, rg.sample(events, controls="all")).decays(clustered=False)
    found = rg.fit(BOTH, rg.sample(events, rng=1, **options))
    assert (
        (whole["conf_low"] < found.decays()["estimate"])
        & (found.decays()["estimate"] < whole["conf_high"])
    ).all()
    assert found.warnings == ()


@pytest.mark.slow
def test_engines_and_chunks_agree(events, monkeypatch):
    data, formula = (
        rg.sample(events, design="uniform", controls=4, rng=2),
        f"{REPLY.format(OPEN)} + re(dyad) + re(dyad, every=40)",
    )
    fits = [rg.fit(formula, data, engine=x) for x in ("structured", "iterative")]
    monkeypatch.setattr(chunks, "CONTROLS", 2_000)
    fits.append(rg.fit(formula, data, store="memory"))
    for other in fits[1:]:
        assert_allclose(other.decays().iloc[:, 2:5], fits[0].decays().iloc[:, 2:5], rtol=0.03)
        assert_allclose(
            other.tidy(clustered=True)["std_error"],
            fits[0].tidy(clustered=True)["std_error"],
            rtol=0.03,
        )
        assert 0 < rg.gof(other, terms=0, null="resample", n_resamples=19, rng=1).p_value <= 1


def test_the_test_of_shape_passes_with_the_estimate_and_fails_without(fit):
    assert rg.gof_shape(fit, REPLY.format(OPEN), rng=1).p_value > 0.01
    assert rg.gof_shape(rg.fit("reciprocity(rate=0.3)", fit.data), 0, rng=1).p_value <= 0.01


@pytest.mark.slow
def test_saving_export_selection_and_the_report_follow(events, tmp_path):
    data = rg.sample(events, design="uniform", controls=2, rng=2)
    fit = rg.fit(f"s({REPLY.format(OPEN)}, k=4) + {HABIT.format(OPEN)}", data)
    fit.save(tmp_path / "fit.remgof")
    loaded = rg.load(tmp_path / "fit.remgof")
    assert_same(fit, loaded)
    assert loaded.decays().equals(fit.decays())
    assert loaded.predict().equals(fit.predict())
    loaded.export(tmp_path)
    assert (
        subprocess.run(
            ["Rscript", "refit.R"], cwd=tmp_path, capture_output=True, check=False
        ).returncode
        == 0
    )
    page = rg.write_report(
        loaded, tmp_path / "report", null="bridge", n_resamples=19, rng=1
    ).read_text(encoding="utf-8")
    assert page.count("The likelihood of") == 2
    assert rg.select(
        [REPLY.format(0.3), REPLY.format(OPEN)], data, n_jobs=1
    ).formula == REPLY.format(OPEN)


def test_a_decay_is_estimated_only_in_a_formula(fit):
    with pytest.raises(rg.FormulaError, match="works only in the formula of a fit"):
        fit.data.assign(x=REPLY.format(OPEN))
    with pytest.raises(rg.FormulaError, match="works only in the formula of a fit"):
        rg.gof_auxiliary(fit, "cyclic_closure(rate='estimate')")
    with pytest.raises(rg.FormulaError, match="window must be a positive number"):
        rg.fit("degree(window='estimate')", fit.data)


@pytest.mark.parametrize("options", [{"design": "uniform", "controls": 50}, {"design": "adaptive"}])
def test_no_point_of_a_profile_is_above_the_estimate_on_a_real_log(data_dir, options):
    calls = rg.read_events(data_dir / "WTC_data.csv", where={"type": "call"})
    for seed in range(3):
        fit = rg.fit(
            "reciprocity(rate='estimate') + repetition(rate='estimate')",
            rg.sample(calls, rng=seed, **options),
        )
        assert fit.decay_profile()["log_likelihood"].max() < 0.1


def test_what_has_no_derivative_in_the_decay_is_refused(events, fit):
    with pytest.raises(rg.FormulaError, match="changes in steps"):
        rg.fit(f"I({REPLY.format(OPEN)} > 0.5)", fit.data)
    with pytest.raises(rg.ModelError, match="Sample base points"):
        rg.fit(BOTH, rg.sample(events, design="rate", controls="all", end=1))


def without_effect(seed, **options):
    events = rg.simulate({}, actors=15, n_events=400, baseline=0.1, rng=seed)
    return rg.sample(events, rng=seed, **options)


@pytest.mark.filterwarnings("ignore:.*edge of the search")
@pytest.mark.parametrize("design", ["uniform", "adaptive", "rate"])
def test_without_an_effect_the_coefficient_is_finite_and_the_interval_agrees(design):
    for seed in range(4):
        fit = rg.fit(REPLY.format(OPEN), without_effect(seed, design=design, controls=5))
        row = fit.tidy().iloc[-1]
        assert abs(row["estimate"]) < 10
        assert row["p_value"] == pytest.approx(fit.terms()["p_value"].iloc[-1])
        for alpha, has_zero in [(0.98 * row["p_value"], True), (row["p_value"] ** 0.98, False)]:
            if alpha < 1:
                ends = fit.tidy(level=1 - alpha).iloc[-1]
                assert (ends["conf_low"] < 0 < ends["conf_high"]) == has_zero


@pytest.mark.filterwarnings("ignore:.*edge of the search")
@pytest.mark.parametrize("other", ["sender_outdegree()", "reciprocity(form='indicator')"])
def test_the_search_is_allowed_for_as_by_simulating_the_largest_score(other):
    """Under the null, the scores at all rates are normal, with the covariance of the columns."""
    data = without_effect(1, design="uniform", controls=4)
    (decay,) = rg.fit(f"{other} + {REPLY.format(OPEN)}", data).fitted_decays
    rates = [decay.value(x) for x in np.linspace(*decay.limits, 40)]
    named = {f"x{i}": x for i, x in enumerate([other, *map(REPLY.format, rates)])}
    columns = data.assign(**named).to_frame()[list(named)].to_numpy().reshape(-1, 5, len(named))
    centred = (columns - columns.mean(axis=1, keepdims=True)).reshape(-1, len(named))
    root = np.linalg.qr(centred, mode="r")[1:, 1:]  # without what the other term explains
    scores = np.random.default_rng(0).normal(size=(40_000, 40)) @ root
    largest = np.abs(scores / np.linalg.norm(root, axis=0)).max(axis=1)
    assert np.mean(largest > 1.96) > 0.1
    assert np.mean(largest > critical_z(0.05, [decay.path_length])) == pytest.approx(0.05, abs=0.01)


def test_the_correction_in_several_dimensions():
    """Three independent normal processes, each of which turns through the angle 2."""
    angles = np.linspace(0, 2, 50)
    draws = np.random.default_rng(0).normal(size=(20_000, 3, 2)) @ [np.cos(angles), np.sin(angles)]
    limit = np.quantile((draws**2).sum(axis=1).max(axis=1), 0.95)
    assert searched_p_value(chdtrc(3, limit), 3, [2]) == pytest.approx(0.05, abs=0.01)


@pytest.mark.filterwarnings("ignore:.*edge of the search")
def test_the_correction_is_saved_and_is_the_same_in_chunks(tmp_path, monkeypatch):
    data = without_effect(2, design="uniform", controls=4)
    fit = rg.fit(BOTH, data)
    fit.save(tmp_path / "fit.remgof")
    assert rg.load(tmp_path / "fit.remgof").tidy(clustered=True).equals(fit.tidy(clustered=True))
    monkeypatch.setattr(chunks, "CONTROLS", 500)
    lengths = [
        [x.path_length for x in one.fitted_decays]
        for one in (fit, rg.fit(BOTH, data, store="memory"))
    ]
    assert_allclose(*lengths, rtol=1e-3)


def test_the_errors_of_a_fit_by_chunks_make_no_whole_matrix():
    events = rg.simulate({"reciprocity()": 2.0}, actors=10, n_events=500, rng=1)
    data = rg.sample(events, design="uniform", controls=3, rng=1)
    fit = rg.fit("reciprocity(rate='estimate')", data, store="disk")
    assert isinstance(fit.with_slopes.likelihood, SummedLikelihood)
