"""Both engines against the `gam` call that a user of mgcv would write."""

import warnings
from functools import cache

import numpy as np
import pytest
from handwritten import GRID, TERMS, handwritten_gams
from numpy.testing import assert_allclose
from synthetic import long_table, table_of

import remgof_r as rg

TOGETHER = "x + c + offset(z) + s(hour, bs='cc', knots=(0, 24)) + tv(z) + re(g) + re(g, by=w)"
TOGETHER += " + te(u, v)"
MIXED = "s(u) + x + tv(z, bs='cr', k=6) + c + re(g)"
WITH_TIME = "te(u, time, k=4)"
ORDINARY = long_table(600, rng=1)
LINEAR_TRUTH = long_table(500, truth=lambda d: 0.8 * d.x, rng=2)
FEW = long_table(40, rng=3)

MODELS = {
    **{term: (term, ORDINARY, "REML") for term in TERMS if term not in ("offset(z)", WITH_TIME)},
    "offset": ("x + offset(z)", ORDINARY, "REML"),
    "together": (TOGETHER, ORDINARY, "REML"),
    "mixed": (MIXED, ORDINARY, "REML"),
    "mixed by ML": (MIXED, ORDINARY, "ML"),
    "mixed by GCV": (MIXED, ORDINARY, "GCV"),
    "tensor by ML": ("te(u, v) + offset(z) + re(h)", ORDINARY, "ML"),
    "tensor by GCV": ("te(u, v) + offset(z) + re(h)", ORDINARY, "GCV"),
    "linear truth": ("s(x)", LINEAR_TRUTH, "REML"),
    "nil smooths": ("x + s(u) + s(hour, bs='cc', knots=(0, 24)) + tv(z)", LINEAR_TRUTH, "REML"),
    "nil random effects": ("x + re(h) + re(g, by=w)", LINEAR_TRUTH, "REML"),
    "nil tensor": ("s(x) + te(u, v)", LINEAR_TRUTH, "REML"),
    "few events": ("x + s(u) + re(g)", FEW, "REML"),
}
CASES = [
    (name, engine)
    for name, (_, _, method) in MODELS.items()
    for engine in ("structured", "binomial")
    if method == "REML" or engine == "binomial"
]
each_case = pytest.mark.parametrize(("name", "engine"), CASES)


@pytest.fixture(scope="module")
def gams():
    return handwritten_gams({**MODELS, WITH_TIME: (WITH_TIME, ORDINARY, "REML")})


@cache
def ours(name, engine):
    formula, frame, method = MODELS[name]
    return rg.fit(formula, table_of(frame), method=method, engine=engine)


@each_case
def test_fit(gams, name, engine):
    fit, gam = ours(name, engine), gams[name]
    assert fit.converged
    assert fit.warnings == ()
    assert_allclose(fit.probability, gam["probability"], rtol=0, atol=1e-4)
    assert fit.edf == pytest.approx(gam["edf"][0], abs=0.01)
    assert fit.aic == pytest.approx(gam["aic"][0], abs=0.01)
    assert fit.log_likelihood == pytest.approx(gam["log_likelihood"][0], abs=0.005)


@each_case
def test_tables(gams, name, engine):
    fit, gam = ours(name, engine), gams[name]
    linear, terms, count = (
        fit.tidy(clustered=False),
        fit.terms(clustered=False),
        int(gam["linear"][0]),
    )
    assert_allclose(linear["estimate"], gam["coef"][:count], rtol=0, atol=1e-4)
    assert_allclose(linear["std_error"], np.sqrt(gam["cov"].diagonal()[:count]), rtol=1e-4)
    is_linear = terms["kind"] == "linear"
    assert_allclose(terms["p_value"][is_linear], gam["linear_p"], rtol=0.01)
    assert_allclose(terms["edf"][~is_linear], gam["term_edf"], rtol=0, atol=0.01)
    # mgcv integrates these p-values numerically, to 2e-5.
    assert_allclose(terms["p_value"][~is_linear], gam["term_p"], rtol=0.01, atol=2e-5)
    assert_allclose(terms["std_dev"][~is_linear], gam.get("std_dev", []), rtol=0, atol=1e-3)


@each_case
def test_effects_with_their_errors(gams, name, engine):
    fit, gam = ours(name, engine), gams[name]
    penalised = [part.term for part in fit.design.parts if part.term.kind != "linear"]
    for number, term in enumerate(penalised, 1):
        at = None
        if term.kind != "random":
            at = np.column_stack([GRID[variable.text] for variable in term.variables])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* is extrapolated")
            found = fit.effect(term.label, at, clustered=False)[["estimate", "std_error"]]
        assert_allclose(found, gam[f"effect{number}"], rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("engine", ["structured", "binomial"])
@pytest.mark.parametrize(("unit", "origin"), [(1e9, 0), (1e-9, 0), (86_400, 1.7e9)])
def test_units_and_origins_do_not_matter(gams, engine, unit, origin):
    moved = {name: origin + unit * ORDINARY[name] for name in ("x", "u", "time")}
    frame, gam = ORDINARY.assign(**moved, z=unit * ORDINARY["z"]), gams["mixed"]
    fit = rg.fit(MIXED, table_of(frame), engine=engine)
    assert fit.converged
    assert_allclose(fit.probability, gam["probability"], rtol=0, atol=1e-4)
    assert fit.edf == pytest.approx(gam["edf"][0], abs=0.01)
    assert fit.aic == pytest.approx(gam["aic"][0], abs=0.01)
    assert fit.tidy(clustered=False)["std_error"][0] * unit == pytest.approx(
        gam["cov"][0, 0] ** 0.5, rel=1e-4
    )
    others = fit.terms(clustered=False).query("kind != 'linear'")
    assert_allclose(others["p_value"], gam["term_p"], rtol=0.01, atol=2e-5)


@pytest.mark.parametrize("name", ["together", "mixed", "few events"])
def test_the_engines_minimise_the_same_score(name):
    structured, binomial = (ours(name, engine).solution for engine in ("structured", "binomial"))
    assert structured.criterion == pytest.approx(binomial.criterion, abs=1e-3)


@pytest.mark.parametrize("engine", ["structured", "binomial"])
def test_a_surface_over_time_of_which_a_part_cancels(gams, engine):
    # gam finds this design rank deficient and sets a coefficient to 0: only the fit is comparable.
    fit, gam = rg.fit(WITH_TIME, table_of(ORDINARY), engine=engine), gams[WITH_TIME]
    assert_allclose(fit.probability, gam["probability"], rtol=0, atol=1e-4)
    assert fit.edf == pytest.approx(gam["edf"][0], abs=0.01)
