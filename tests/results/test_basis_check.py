"""`check_basis`: mgcv's k.check on the residuals of the long table."""

import numpy as np
import pytest
from oracle import run_r
from synthetic import long_table, table_of

import remgof_r as rg


def wiggly(d):
    return 2 * np.sin(25 * d.u) + 2 * np.sin(3 * d.time) * d.z


@pytest.fixture(scope="module")
def data():
    return table_of(long_table(1200, truth=wiggly, rng=1))


@pytest.mark.slow
def test_against_k_check(data):
    fit = rg.fit("x + s(u, k=4) + s(v, k=4) + re(g)", data)
    frame = data.to_frame()[["u", "v"]].assign(r=fit.residuals())
    theirs = run_r(
        """fit <- gam(r ~ s(u, k = 4) + s(v, k = 4), data = d)
        fit$fitted.values[] <- 0 # so that its residuals are ours
        set.seed(1)
        put("k", list(table = k.check(fit, n.rep = 2000)))""",
        d=frame,
    )["k"]["table"]
    found = fit.check_basis(rng=1)
    assert found["term"].tolist() == ["s(u, k=4)", "s(v, k=4)"]
    assert found["columns"].tolist() == theirs[:, 0].tolist()
    assert found["edf"].tolist() == fit.terms()["edf"][1:3].tolist()
    assert found["k_index"].tolist() == pytest.approx(theirs[:, 2], rel=1e-9)
    # Both p-values are simulated: 0.1 is at least 3.6 standard errors of their difference.
    assert found["p_value"].tolist() == pytest.approx(theirs[:, 3], abs=0.1)
    assert found.equals(fit.check_basis(rng=1))


def test_too_small_a_basis_is_found_and_a_larger_one_passes(data):
    small = rg.fit("s(u, k=4) + tv(z, k=4)", data).check_basis(rng=1)
    large = rg.fit("s(u, k=25, bs='cr') + tv(z, k=25, bs='cr')", data).check_basis(rng=1)
    assert (small["p_value"] < 0.01).all()
    assert (large["p_value"] > 0.01).all()


def test_a_surface():
    frame = long_table(1000, truth=lambda d: 3 * np.sin(12 * d.u) * np.sin(12 * d.v), rng=1)
    assert rg.fit("te(u, v, k=3)", table_of(frame)).check_basis(rng=1)["p_value"][0] < 0.01


def test_a_model_without_smooths(data):
    assert rg.fit("x + re(g)", data).check_basis().shape == (0, 5)
