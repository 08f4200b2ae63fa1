"""With many levels, gam searches on our REML score. It must end where it does with its own."""

import numpy as np
import pytest
from handwritten import handwritten_gams
from synthetic import long_table, table_of

import remgof_r as rg
from remgof_r.engines.mgcv import gam as engines
from remgof_r.engines.mgcv import integrated

FORMULAS = ["re(g)", "x + s(u) + re(g) + re(h)", "te(u, v, k=4) + c + tv(z) + re(g, by=w)"]


@pytest.fixture
def searches(monkeypatch):
    """Integrate in every model with a level, and list the results."""
    found, search = [], engines.integrated_search

    def listed(*arguments):
        found.append(search(*arguments))
        return found[-1]

    monkeypatch.setattr(engines, "MANY_LEVELS", 1)
    monkeypatch.setattr(engines, "integrated_search", listed)
    return found


def by_gam_alone(monkeypatch, formula, data):
    with monkeypatch.context() as patch:
        patch.setattr(engines, "MANY_LEVELS", np.inf)
        return rg.fit(formula, data)


@pytest.mark.parametrize("warm", [True, False])
@pytest.mark.parametrize("controls", [1, (1, 4)])
@pytest.mark.parametrize("formula", FORMULAS)
def test_gam_takes_the_steps_that_it_takes_with_the_coefficients(
    monkeypatch, searches, formula, controls, warm
):
    if not warm:
        monkeypatch.setattr(engines, "warm_start", lambda at, _: at)
    data = table_of(long_table(500, controls=controls))
    fit, expected = rg.fit(formula, data), by_gam_alone(monkeypatch, formula, data)
    ours, gams = fit._record.solution, expected._record.solution
    assert len(searches) == 1
    assert searches[0] is not None
    assert (ours.iterations, ours.converged, ours.warnings) == (gams.iterations, True, ())
    assert ours.criterion == pytest.approx(gams.criterion, abs=1e-6)
    assert ours.smoothing == pytest.approx(gams.smoothing, rel=1e-4)
    assert ours.curvature == pytest.approx(gams.curvature, abs=1e-5)
    assert fit.probability == pytest.approx(expected.probability, abs=1e-6)
    assert fit.aic == pytest.approx(expected.aic, abs=1e-4)


def test_the_summary_says_so_also_after_saving(monkeypatch, searches, tmp_path):
    data, note = table_of(long_table(500)), "this package computed the coefficients"
    rg.fit("re(g)", data).save(tmp_path / "fit")
    assert note in rg.load(tmp_path / "fit").summary()
    assert note not in by_gam_alone(monkeypatch, "re(g)", data).summary()


def test_the_fit_is_that_of_a_handwritten_gam(searches):
    formula, frame = "x + s(u) + re(g) + re(h)", long_table(600, rng=1)
    fit = rg.fit(formula, table_of(frame))
    gam = handwritten_gams({"model": (formula, frame, "REML")})["model"]
    assert searches[0] is not None
    assert fit.probability == pytest.approx(gam["probability"], abs=1e-4)
    assert fit.aic == pytest.approx(gam["aic"][0], abs=0.01)


@pytest.mark.parametrize("trouble", ["nearly singular", "criterion", "gradient", "curvature"])
def test_in_doubt_gam_gets_the_coefficients(monkeypatch, searches, trouble):
    """An mgcv that changed its formulas for a general family would report other values."""
    call = integrated.call

    def misreported(*arguments, **named):
        answer = call(*arguments, **named)
        answer.value[trouble] += 1e-5
        return answer

    if trouble == "nearly singular":
        monkeypatch.setattr(integrated, "_MOST_INFLATION", 1)
    else:
        monkeypatch.setattr(integrated, "call", misreported)
    data = table_of(long_table(300))
    fit = rg.fit(FORMULAS[1], data)
    assert searches == [None]
    assert np.array_equal(fit.coef, by_gam_alone(monkeypatch, FORMULAS[1], data).coef)
