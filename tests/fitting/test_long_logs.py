"""The short cuts of a long log change the work, and not the answer."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import remgof_r as rg
from remgof_r.diagnostics import first_controls
from remgof_r.diagnostics.scores import scores_of
from remgof_r.engines import gam
from remgof_r.fitting import effort, rounds
from remgof_r.fitting.base_points import new_drawer
from remgof_r.fitting.pilot import Pilot
from remgof_r.fitting.solving import fit_design
from remgof_r.likelihood.store import likelihood_on
from remgof_r.workers import Workers

FORMULA = "s(reciprocity(), k=5) + repetition() + re(sender)"


@pytest.fixture(scope="module")
def events():
    """No formula here has the effects of the dyads."""
    truth = {"s(reciprocity())": lambda x: 3 * x**2, "re(sender)": 0.5, "re(dyad)": 1.0}
    return rg.simulate(truth, actors=20, n_events=1500, baseline=0.05, rng=1)


@pytest.fixture
def as_long(monkeypatch):
    monkeypatch.setattr(effort, "LONG_LOG", 1000)
    monkeypatch.setattr(rounds, "_EARLY_EVENTS", 400)
    monkeypatch.setattr(rounds, "_WARM_EVENTS", 0)


@pytest.fixture
def gam_calls(monkeypatch):
    calls, call = [], gam.call
    monkeypatch.setattr(gam, "call", lambda name, **x: calls.append(name) or call(name, **x))
    return calls


def test_gam_fits_only_the_last_round(events, gam_calls):
    fit = rg.fit(FORMULA, rg.sample(events, design="adaptive", rng=1))
    assert fit.adaptation.rounds >= 3
    assert gam_calls.count("fit_structured") == 1
    assert (fit.converged, fit.solution.finish) == (True, None)


@pytest.mark.slow
@pytest.mark.parametrize("design", ["adaptive", "rate"])
def test_a_long_log_ends_at_the_fit_of_its_last_table(events, as_long, gam_calls, design):
    fit = rg.fit(FORMULA, rg.sample(events, design=design, rng=1))
    assert gam_calls.count("fit_structured") == 1
    direct = fit_design(FORMULA, fit.data, fit.design, None, method="REML", engine="structured")
    assert (np.abs(fit.coef - direct.coef) < 0.02 * np.sqrt(direct.cov.diagonal())).all()
    assert_allclose(fit.edf, direct.edf, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["structured", "iterative"])
def test_a_long_log_gives_the_estimate_of_the_whole_risk_set(events, as_long, engine):
    whole = rg.fit(FORMULA, rg.sample(events, controls="all")).tidy(clustered=False)
    tables = [rg.sample(events, design="adaptive", rng=seed) for seed in range(12)]
    fits = [rg.fit(FORMULA, data, engine=engine).tidy(clustered=False) for data in tables]
    gaps = np.array([(x["estimate"][0] - whole["estimate"][0]) / x["mc_error"][0] for x in fits])
    assert abs(gaps.mean()) < 3 / np.sqrt(len(gaps))
    assert gaps.std() < 1.6


def test_the_next_move_comes_from_the_information_that_the_controls_estimate(events):
    formula, controls = "repetition(form='count')", 3
    whole = rg.fit(formula, rg.sample(events, controls="all"))
    pilot, data = Pilot.of(whole), rg.sample(events, design="adaptive", rng=1)
    table, _ = new_drawer(data, np.random.default_rng(0), Workers()).draw(pilot, 200, controls)
    x = table.assign(x=formula).to_frame()["x"].to_numpy().reshape(-1, controls + 1)
    of_controls = x[:, 1:].var(axis=1, ddof=1).sum()
    assert of_controls == pytest.approx(whole.hessian[0, 0], rel=0.15)

    fit = fit_design(formula, table, whole.design, None, method="REML", engine="structured")
    move = 1e-7
    near = replace(fit, solution=replace(fit.solution, coef=pilot.coef + move))
    left = x.var(axis=1).sum() - controls / (controls + 1) * of_controls
    assert_allclose(effort.next_move(pilot, near, controls), fit.cov[0] * left * move, rtol=1e-3)


def test_the_gain_over_a_distant_pilot_is_that_of_the_whole_risk_set(events):
    formula, controls = "log1p(repetition(form='count'))", 3
    whole = rg.fit(formula, rg.sample(events, controls="all"))
    pilot = Pilot.of(whole, 10 * np.sqrt(whole.cov[0]))
    drawer = new_drawer(
        rg.sample(events, design="adaptive", rng=1), np.random.default_rng(0), Workers()
    )
    gains = []
    for _ in range(30):
        table, _ = drawer.draw(pilot, 200, controls)
        there = SimpleNamespace(point=likelihood_on(whole.design, table).at(whole.coef))
        gains.append(drawer.gain(there, controls))
    exact = whole.log_likelihood - whole.likelihood.at(pilot.coef).value
    error = np.std(gains) / np.sqrt(len(gains))
    assert abs(np.mean(gains) - exact) < 3 * error < exact / controls / 2


def test_a_rough_fit_that_misleads_is_not_trusted_again(events, gam_calls, monkeypatch):
    rough = gam._Gam.rough_solution

    def misleading(self, last):
        solution = rough(self, last)
        return replace(solution, coef=solution.coef * 1.3)

    data = rg.sample(events, design="adaptive", rng=1)
    expected = rg.fit("repetition()", data).tidy()
    monkeypatch.setattr(gam._Gam, "rough_solution", misleading)
    fit = rg.fit("repetition()", data)
    assert fit.warnings == ()
    assert abs(fit.coef[0] - expected["estimate"][0]) < 4 * expected["mc_error"][0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*little power")
def test_the_tests_of_many_levels_take_the_first_controls(monkeypatch):
    events = rg.simulate({"reciprocity()": 2.0, "re(dyad)": 0.8}, actors=22, n_events=900, rng=1)
    data = rg.sample(events, design="adaptive", controls=4, rng=1)
    fit = rg.fit("reciprocity() + re(dyad)", data, engine="iterative")
    frame = fit.data.assign(x="reciprocity()").to_frame()
    assert len(frame) > 20 * len(data)
    monkeypatch.setattr(first_controls, "_TESTED_ROWS", 0)
    thinned = first_controls.with_first_controls(fit, scores_of(fit))

    first = rg.CaseControl.from_frame(frame.groupby("event").head(5))
    by_hand = rg.fit("x + re(dyad)", first, engine="iterative")
    assert thinned.factored.design.parts[1].levels.equals(by_hand.design.parts[1].levels)
    rows = thinned.point.likelihood
    assert_allclose(rows.differences.to_array(), by_hand.likelihood.differences.to_array())
    assert_allclose(rows.offset, by_hand.likelihood.offset, atol=1e-9)
    assert abs(thinned.point.gradient[0]) < 1e-2
    assert len(rg.gof(fit, n_resamples=19).contributions(1)) == by_hand.design.parts[1].width


@pytest.mark.filterwarnings("ignore:.*little power")
def test_a_term_that_the_first_controls_cannot_test_gets_all(monkeypatch):
    monkeypatch.setattr("remgof_r.engines.iterative_fit.SMALL_MODEL", 0)
    events = rg.simulate({"reciprocity()": 2.0}, actors=40, n_events=150, rng=1)
    late = float(events.to_frame()["time"].iloc[-2])
    formula = f"reciprocity() + re(receiver, by=I(time >= {late!r}))"
    fit = rg.fit(
        formula, rg.sample(events, design="adaptive", controls=1, rng=1), engine="iterative"
    )
    expected = rg.gof(fit, n_resamples=19).tidy()
    monkeypatch.setattr(first_controls, "_TESTED_ROWS", 0)
    assert first_controls.with_first_controls(fit, scores_of(fit)) is not None
    assert rg.gof(fit, n_resamples=19).tidy().equals(expected)
