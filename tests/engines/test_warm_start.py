"""The warm start must leave gam where gam would have gone by itself."""

import numpy as np
import pytest
from synthetic import long_table

import remgof_r as rg
from remgof_r.bridge import session
from remgof_r.engines.mgcv import gam as engines
from remgof_r.likelihood.criterion import Criterion
from remgof_r.likelihood.mode import Cholesky, find_mode


def test_a_last_step_on_the_edge_of_convergence_is_not_taken_twice():
    # Two smoothing parameters run to infinity, and gam stops with 5% of its tolerance to spare.
    data = rg.CaseControl.from_frame(long_table(150, rng=105))
    binomial, structured = (
        rg.fit("s(x) + tv(z) + re(g) + re(h)", data, engine=engine)
        for engine in ("binomial", "structured")
    )
    assert structured.aic == pytest.approx(binomial.aic, abs=0.01)
    assert structured.smoothing_parameters == pytest.approx(binomial.smoothing_parameters, rel=0.01)


@pytest.mark.parametrize("controls", [1, (1, 4)])
def test_gam_finds_the_same_fit_without_it(monkeypatch, controls):
    data = rg.CaseControl.from_frame(long_table(600, controls=controls))
    formula = "x + s(u, bs='cr') + re(g)"
    warm = rg.fit(formula, data)
    monkeypatch.setattr(engines, "warm_start", lambda at, _: at)
    cold = rg.fit(formula, data)
    assert warm._record.solution.iterations < cold._record.solution.iterations
    assert warm.probability == pytest.approx(cold.probability, abs=1e-4)
    assert warm.aic == pytest.approx(cold.aic, abs=0.01)


@pytest.mark.parametrize("controls", [1, (1, 4)])
def test_its_score_is_gams_and_its_derivatives_are_its_differences(controls):
    data = rg.CaseControl.from_frame(long_table(300, controls=controls))
    fit = rg.fit("x + te(u, v, k=3) + re(g)", data)
    design = fit._record.design

    def at(log_sp):
        penalty, coef = design.total_penalty(np.exp(log_sp)), fit.coef
        for _ in range(3):
            mode = find_mode(fit._record.likelihood, penalty, coef, Cholesky)
            coef = mode.coef + mode.step
        return Criterion(design, log_sp, mode)

    steps, away = 1e-4 * np.eye(3), np.array([0.5, -0.5, 1.0])
    gradient, curvature = at(away).derivatives
    pairs = [(at(away + step), at(away - step)) for step in steps]
    assert gradient == pytest.approx([(a.score - b.score) / 2e-4 for a, b in pairs], abs=1e-6)
    differences = [(a.derivatives[0] - b.derivatives[0]) / 2e-4 for a, b in pairs]
    assert curvature == pytest.approx(np.array(differences), abs=1e-6)
    if controls == 1:
        binomial = rg.fit(fit.formula, data, engine="binomial")
        score = at(np.log(binomial.smoothing_parameters)).score
        assert score == pytest.approx(binomial._record.solution.criterion, abs=1e-5)


@pytest.mark.parametrize("controls", [1, (1, 4)])
@pytest.mark.parametrize("distance", [0.1, 5.0])
def test_steps_with_an_earlier_information_end_at_the_same_mode(controls, distance):
    fit = rg.fit("x + s(u) + re(g)", rg.CaseControl.from_frame(long_table(600, controls=controls)))
    design, likelihood = fit._record.design, fit._record.likelihood
    penalty = design.total_penalty(fit._record.solution.smoothing * np.exp(-distance))
    near = likelihood.at(fit.coef)
    newton, approached = (
        find_mode(likelihood, penalty, fit.coef, Cholesky, near=x) for x in (None, near)
    )
    assert newton.converged
    assert approached.converged
    assert approached.coef + approached.step == pytest.approx(newton.coef + newton.step, abs=1e-6)


@pytest.mark.parametrize("formula", ["x + s(u) + re(g)", "te(u, v, k=3) + re(g)", "re(g)"])
def test_gam_finds_the_same_fit_with_its_unused_correction(monkeypatch, formula):
    data = rg.CaseControl.from_frame(long_table(300))
    monkeypatch.setattr(engines, "warm_start", lambda at, _: at)  # gam takes all the steps
    without = rg.fit(formula, data)._record.solution
    r, code = session._session.r, session._session.code
    original, code["without_correction"] = code["without_correction"], r.evalr("function(G) list()")
    try:
        expected = rg.fit(formula, data)._record.solution
    finally:
        code["without_correction"] = original
    assert without.iterations == expected.iterations > 1
    assert without.criterion == expected.criterion
    assert np.array_equal(without.coef, expected.coef)
