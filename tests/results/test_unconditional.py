"""The note on linear terms whose estimates depend on a smoothing parameter."""

import numpy as np
import pandas as pd
import pytest
from oracle import run_r

import remgof_r as rg
from remgof_r.results.unconditional import error_ratios

NOTE = "depends on the variance of a random effect"


@pytest.fixture(scope="module")
def frame():
    """The mean of x in a group is related to the group's effect, and that of z is not."""
    rng, count = np.random.default_rng(0), 1000
    means, group = np.linspace(-1, 1, 12), rng.integers(12, size=(count, 2))
    effects = means + 0.2 * (-1) ** np.arange(12)
    x, z = means[group] + rng.normal(0, 0.3, group.shape), rng.normal(size=group.shape)
    order = np.argsort(-(x + z + effects[group] + rng.gumbel(size=group.shape)), axis=1)
    x, z, group = (np.take_along_axis(v, order, 1).ravel() for v in (x, z, group))
    sets = {"event": np.arange(count).repeat(2), "case": np.tile([1, 0], count)}
    return pd.DataFrame(sets | {"time": sets["event"], "x": x, "z": z, "g": group})


@pytest.fixture(scope="module")
def fit(frame):
    return rg.fit("x + z + re(g)", rg.CaseControl.from_frame(frame))


def test_the_ratios_are_those_from_the_derivatives_of_a_handwritten_gam(frame, fit):
    code = """
    contrast <- function(m) { m <- as.matrix(m); m[d$case == 1, ] - m[d$case == 0, ] }
    x <- contrast(d$x); z <- contrast(d$z); G <- contrast(model.matrix(~ factor(d$g) - 1))
    y <- rep(1, length(x))
    m <- gam(y ~ x + z + G - 1, family = binomial, method = "REML",
             paraPen = list(G = list(diag(12))))
    added <- m$db.drho[1:2]^2 / c(m$outer.info$hess)
    put("gam", list(ratios = sqrt(1 + added / diag(m$Vp)[1:2])))
    """
    expected = dict(zip("xz", run_r(code, d=frame)["gam"]["ratios"], strict=True))
    assert error_ratios(fit._record) == pytest.approx(expected, rel=1e-3)


def test_only_the_competing_term_is_named_also_in_a_file_and_the_report(fit, tmp_path):
    fit.save(tmp_path / "fit")
    rg.write_report(fit, tmp_path / "out", shape=False, null="resample", n_resamples=19, rng=1)
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert f"The estimate of 'x' {NOTE}" in rg.load(tmp_path / "fit").summary()
    assert NOTE in page


@pytest.mark.parametrize("formula", ["z + re(g)", "x + z"])
def test_without_a_competing_term_there_is_no_note(frame, formula):
    assert NOTE not in rg.fit(formula, rg.CaseControl.from_frame(frame)).summary()
