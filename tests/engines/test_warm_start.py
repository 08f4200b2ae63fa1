"""The warm start must leave gam where gam would have gone by itself."""

import numpy as np
import pytest
from synthetic import long_table

import remgof_r as rg
from remgof_r.engines import gam as engines
from remgof_r.engines.criterion import Criterion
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
    assert warm.solution.iterations < cold.solution.iterations
    assert warm.probability == pytest.approx(cold.probability, abs=1e-4)
    assert warm.aic == pytest.approx(cold.aic, abs=0.01)


@pytest.mark.parametrize("controls", [1, (1, 4)])
def test_its_score_is_gams_and_its_derivatives_are_its_differences(controls):
    data = rg.CaseControl.from_frame(long_table(300, controls=controls))
    fit = rg.fit("x + te(u, v, k=3) + re(g)", data)
    design = fit.design

    def at(log_sp):
        penalty, coef = design.total_penalty(np.exp(log_sp)), fit.coef
        for _ in range(3):
            mode = find_mode(fit.likelihood, penalty, coef, Cholesky)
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
        assert score == pytest.approx(binomial.solution.criterion, abs=1e-5)
