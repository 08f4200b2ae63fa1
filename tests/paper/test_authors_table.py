"""The paper's three models on the authors' own table, against mgcv's values for it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import remgof_r as rg

# The bridge is an unreliable null for the random effects here, and gof says so.
pytestmark = pytest.mark.filterwarnings("ignore:Information accrues unevenly")

# The reference gives four digits, and the tail of 158 dimensions magnifies a statistic's error.
P_VALUE = 2e-3


@pytest.fixture(scope="module")
def table(authors_frame):
    return rg.CaseControl.from_frame(authors_frame)


@pytest.fixture(scope="module")
def wanted(expected):
    return expected["authors_table"]


@pytest.fixture(scope="module")
def final(table, wanted):
    return rg.fit(" + ".join(wanted["final"]["terms"]), table)


@pytest.mark.parametrize("name", ["indicators", "best_linear_of_80"])
def test_linear_model_and_its_tests(name, table, wanted):
    fit = rg.fit(" + ".join(wanted[name]["terms"]), table)
    assert_allclose(
        fit.tidy(clustered=False)["estimate"], wanted[name]["estimate"], rtol=0, atol=1e-3
    )
    assert_allclose(fit.tidy(clustered=False)["std_error"], wanted[name]["std_error"], rtol=1e-3)
    assert fit.aic == pytest.approx(wanted[name]["aic"], abs=0.01)

    report = rg.gof(fit, null="bridge")
    assert_allclose(report.tidy()["statistic"], wanted[name]["statistic"], rtol=1e-3)
    # This far out, Kolmogorov's series is its first term.
    tail = 2 * np.exp(-2 * np.square(wanted[name]["statistic"]))
    assert_allclose(np.log(report.tidy()["p_value"]), np.log(tail), rtol=2e-3)
    assert report.p_value < 0.05


@pytest.mark.slow
def test_search_among_80_finds_the_papers_model(table, wanted):
    effects = {
        name: [None, name, f"time{name.title()}"] for name in ("rec", "iner", "triad", "cyc")
    }
    selection = rg.select(effects, table, clustered=False, n_jobs=1)
    best, ranked = wanted["best_linear_of_80"], selection.tidy()
    assert ranked["formula"].nunique() == 80
    assert selection.formula == " + ".join(best["terms"])
    assert_allclose(ranked["aic"][:2], [best["aic"], best["runner_up_aic"]], rtol=0, atol=0.01)


@pytest.mark.slow
def test_final_model(final, wanted):
    wanted, terms = wanted["final"], final.terms()
    assert final.converged
    for name in ("log_likelihood", "edf", "aic"):
        assert getattr(final, name) == pytest.approx(wanted[name], abs=0.01), name
    assert_allclose(terms["edf"], wanted["term_edf"], rtol=0, atol=0.01)
    assert_allclose(terms["std_dev"][4:], wanted["std_dev"], rtol=0, atol=1e-3)


@pytest.mark.parametrize("weights", ["auto", "unit"])
def test_final_models_tests(weights, final, wanted):
    tests, values = (
        rg.gof(final, null="bridge", weights=weights).tidy(),
        wanted["final"][f"{weights}_weights"],
    )
    assert list(tests["dimension"]) == wanted["final"]["dimension"]
    assert_allclose(tests["statistic"], values["statistic"], rtol=1e-3)
    assert_allclose(tests["p_value"], values["p_value"], rtol=P_VALUE)
    smooths = rg.gof(final, null="bridge", terms=range(4), weights=weights)
    assert smooths.p_value == pytest.approx(values["omnibus_of_smooths"], rel=P_VALUE)


def test_reciprocity_over_the_hours(final, wanted):
    curve = wanted["final"]["reciprocity_effect_minus_never"]
    effect = final.effect("s(timeRec)", np.exp(-np.array(curve["hours"]) / 24), reference=0)
    assert_allclose(effect["estimate"], curve["value"], rtol=0, atol=1e-3)
