"""A search that starts where the REML score is flat must not end there."""

from types import SimpleNamespace

import numpy as np
import pytest
from synthetic import long_table, table_of

import remgof_r as rg
from remgof_r.engines import gam as engines
from remgof_r.engines import solution
from remgof_r.engines.solution import Start
from remgof_r.errors import RError
from remgof_r.fitting.solving import fit_design

DATA = table_of(long_table(500))


def start_too_high(monkeypatch, by):
    search = engines.warm_start

    def raised(here, on_step):
        last = search(here, on_step)
        return SimpleNamespace(log_sp=last.log_sp + by, mode=last.mode)

    monkeypatch.setattr(engines, "warm_start", raised)


@pytest.mark.parametrize(
    ("formula", "by"),
    [
        ("x + s(u) + re(g)", 20),
        ("x + s(u) + re(g)", 14),
        ("x + s(u) + re(g)", np.array([0, 20])),
        ("te(u, v, k=4) + tv(z)", 20),
    ],
)
def test_the_fit_is_that_of_an_ordinary_gam(monkeypatch, formula, by):
    ordinary = rg.fit(formula, DATA, engine="binomial")
    start_too_high(monkeypatch, by)
    fit = rg.fit(formula, DATA)
    assert (fit.converged, fit.warnings) == (True, ())
    assert fit.probability == pytest.approx(ordinary.probability, abs=2e-3)
    assert fit.aic == pytest.approx(ordinary.aic, abs=0.05)


@pytest.mark.parametrize("raised", ["before the search", "after it"])
def test_a_flat_stretch_that_is_a_local_minimum(monkeypatch, raised):
    """The effect is so wiggly that a little less smoothing gains nothing."""
    data = table_of(long_table(500, truth=lambda d: np.cos(8 * np.pi * d.u)))
    ordinary, first = rg.fit("s(u, k=15)", data, engine="binomial"), solution._first_smoothing
    if raised == "after it":
        start_too_high(monkeypatch, 20)
    else:
        monkeypatch.setattr(solution, "_first_smoothing", lambda *a: first(*a) * np.exp(20))
    fit = rg.fit("s(u, k=15)", data)
    assert fit.converged
    assert fit.aic == pytest.approx(ordinary.aic, abs=0.05)


@pytest.mark.parametrize("highest", [solution._HIGHEST_START, 50])
def test_a_given_start_that_is_too_high(monkeypatch, highest):
    monkeypatch.setattr(solution, "_HIGHEST_START", highest)
    model = rg.fit("x + s(u) + re(g)", DATA)
    start = Start(model.solution.coef, model.solution.smoothing * np.exp(20))
    again = fit_design(
        model.formula, model.data, model.design, start, method="REML", engine="structured"
    )
    assert again.solution.converged
    assert again.aic == pytest.approx(model.aic, abs=0.05)


def test_a_fit_that_stays_there_has_not_converged(monkeypatch):
    start_too_high(monkeypatch, 20)
    monkeypatch.setattr(engines, "_MOST_RESTARTS", 0)
    with pytest.warns(rg.RemgofWarning, match="did not converge"):
        assert not rg.fit("x + s(u) + re(g)", DATA).converged


@pytest.mark.parametrize("failure", ["converged", "rank", "covariance", "R"])
def test_the_first_result_stands_however_the_new_search_fails(monkeypatch, failure):
    """Near separation, rounding error decides which of these failures occurs."""
    start_too_high(monkeypatch, 20)
    monkeypatch.setattr("remgof_r.fitting.solving.lines_of", lambda *_: ())  # it would try again
    with monkeypatch.context() as patch:
        patch.setattr(engines, "_lower_smoothing", lambda *_: None)
        first = rg.fit("x + s(u) + re(g)", DATA)
    calls, call = [], engines.call

    def second_fails(function, *callback, **arguments):
        answer = call(function, *callback, **arguments)
        calls.append(function)
        if calls.count("fit_structured") == 2:
            if failure == "R":
                raise RError("indefinite penalized likelihood")
            name, value = ("sp", -1e9) if failure == "covariance" else (failure, 0)
            answer.value[name] = np.full_like(answer.value[name], value)
        return answer

    monkeypatch.setattr(engines, "call", second_fails)
    with pytest.warns(rg.RemgofWarning, match="REML score is flat"):
        fit = rg.fit("x + s(u) + re(g)", DATA)
    assert fit.probability == pytest.approx(first.probability, abs=1e-12)


def test_terms_that_the_penalty_rightly_removes_cause_no_further_search(monkeypatch):
    searches, find = [], engines.find_first_mode
    monkeypatch.setattr(engines, "find_first_mode", lambda *a: searches.append(1) or find(*a))
    fit = rg.fit("s(x) + tv(z) + re(g) + re(h)", table_of(long_table(150, rng=105)))
    assert fit.solution.curvature.diagonal().min() < 0.01
    assert (fit.converged, searches) == (True, [1])
