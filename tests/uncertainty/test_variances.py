"""What the estimation of variances and smoothing parameters adds, against fits of plain gam."""

import numpy as np
import pandas as pd
import pytest
from oracle import run_r
from scipy import stats
from scipy.interpolate import CubicSpline
from unlike import teams_table, unlike_receivers

import remgof_r as rg

COMPETING = "x + re(receiver)"
STD_DEVS = np.linspace(0.005, 3.605, 25)
ON_GRID = """
d <- as.data.frame(d); d$one <- 1; d$receiver <- factor(d$receiver)
fits <- lapply(grid$sigma, function(sigma) gam(cbind(one, event) ~ x + s(receiver, bs = "re"),
  family = cox.ph, weights = case, data = d, sp = 1 / sigma^2, method = "REML"))
put("grid", list(score = sapply(fits, function(m) m$gcv.ubre), x = sapply(fits, coef)[1, ]))
"""


@pytest.fixture(scope="module")
def two_minima():
    """From its own start, gam stops at a standard deviation of 1.15. The score is lower at 0."""
    data = unlike_receivers(12)
    frame = data.to_frame()[["event", "case", "receiver", "x"]]
    return data, run_r(ON_GRID, d=frame, grid={"sigma": STD_DEVS})["grid"]


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["structured", "iterative"])
def test_the_fit_is_at_the_lower_of_two_minima_and_its_interval_holds_both(two_minima, engine):
    data, grid = two_minima
    score = grid["score"]
    [other] = np.flatnonzero((score[1:-1] < score[:-2]) & (score[1:-1] < score[2:])) + 1
    assert score.argmin() == 0
    fit = rg.fit(COMPETING, data, engine=engine)
    assert fit.coef[0] == pytest.approx(grid["x"][0], abs=0.01)
    row, plain = fit.tidy().iloc[0], fit.tidy(clustered=False).iloc[0]
    assert row["conf_low"] < grid["x"][other] < plain["conf_low"]
    weights = np.exp(score.min() - score)
    added = np.average((grid["x"] - fit.coef[0]) ** 2, weights=weights)
    assert row["std_error"] ** 2 - plain["std_error"] ** 2 == pytest.approx(added, rel=0.15)


def test_the_interval_of_a_standard_deviation_is_where_the_score_is_low(two_minima):
    data, grid = two_minima
    fit = rg.fit(COMPETING, data)
    rising = STD_DEVS > 1.2
    for level in (0.9, 0.99):
        limit = grid["score"].min() + stats.chi2.ppf(level, 1) / 2
        row = fit.terms(level=level).iloc[1]
        expected = np.interp(limit, grid["score"][rising], STD_DEVS[rising])
        fine = np.linspace(*STD_DEVS[[0, -1]], 1000)
        weights = np.exp(grid["score"].min() - CubicSpline(STD_DEVS, grid["score"])(fine))
        quantile = np.interp((1 + level) / 2, weights.cumsum() / weights.sum(), fine)
        assert row["std_dev_high"] == pytest.approx(max(expected, quantile), abs=0.02)
        assert row["std_dev_low"] == 0
    assert fit.terms().loc[0, ["std_dev_low", "std_dev_high"]].isna().all()


def test_levels_whose_variance_is_estimated_as_zero_are_not_known_to_be_zero(two_minima):
    fit = rg.fit(COMPETING, two_minima[0])
    assert fit.effect(1, clustered=False)["std_error"].max() < 0.02
    assert fit.effect(1)["std_error"].min() > 0.3


@pytest.mark.slow
def test_many_levels_give_the_errors_of_dense_matrices():
    data = unlike_receivers(3, n=320, count=400)
    dense, iterative = (rg.fit(COMPETING, data, engine=x) for x in ("structured", "iterative"))
    assert dense.tidy()["std_error"][0] > 2 * dense.tidy(clustered=False)["std_error"][0]
    assert iterative.tidy()["std_error"][0] == pytest.approx(dense.tidy()["std_error"][0], rel=0.05)
    ends = ["std_dev_low", "std_dev_high"]
    np.testing.assert_allclose(iterative.terms()[ends], dense.terms()[ends], atol=0.05)


@pytest.mark.slow
def test_a_sharp_score_gives_the_correction_and_the_interval_of_gam():
    rng, count = np.random.default_rng(0), 3000
    means, group = np.linspace(-1, 1, 70), rng.integers(70, size=(count, 2))
    x = means[group] + rng.normal(0, 0.6, group.shape)
    eta = x + (means + rng.normal(0, 0.5, 70))[group]
    order = np.argsort(-eta - rng.gumbel(size=group.shape), axis=1)
    x, group = (np.take_along_axis(v, order, 1).ravel() for v in (x, group))
    sets = {"event": np.arange(count).repeat(2), "case": np.tile([1, 0], count)}
    frame = pd.DataFrame(sets | {"time": sets["event"], "x": x, "g": group})
    code = """
    contrast <- function(m) { m <- as.matrix(m); m[d$case == 1, ] - m[d$case == 0, ] }
    x <- contrast(d$x); G <- contrast(model.matrix(~ factor(d$g) - 1)); y <- rep(1, length(x))
    m <- gam(y ~ x + G - 1, family = binomial, method = "REML", paraPen = list(G = list(diag(70))))
    capture.output(sigma <- gam.vcomp(m))
    if (is.list(sigma)) sigma <- sigma$vc  # as later versions of mgcv return it
    put("gam", list(added = m$db.drho[1]^2 / c(m$outer.info$hess), sigma = c(sigma)))
    """
    gam = run_r(code, d=frame)["gam"]
    fit = rg.fit("x + re(g)", rg.CaseControl.from_frame(frame))
    added = fit.tidy()["std_error"][0] ** 2 - fit.tidy(clustered=True)["std_error"][0] ** 2
    floor = fit.cov[0, 0] - fit.tidy(clustered=True)["std_error"][0] ** 2
    assert added - max(floor, 0) == pytest.approx(gam["added"][0], rel=1e-3)
    columns = ["std_dev", "std_dev_low", "std_dev_high"]
    np.testing.assert_allclose(
        fit.terms(clustered=False).loc[1, columns].astype(float), gam["sigma"], 1e-3
    )


def test_with_equal_information_the_interval_of_a_variance_is_that_of_the_analysis_of_variance():
    frame = teams_table(25, n=400)
    fits = [rg.fit("x", rg.CaseControl.from_frame(x)) for _, x in frame.groupby("team")]
    squares = 24 * np.var([x.coef[0] for x in fits], ddof=1)
    own = np.mean([x.cov[0, 0] for x in fits])
    expected = np.sqrt(squares / stats.chi2.ppf([0.975, 0.025], 24) - own)
    fit = rg.fit("x + re(team, by=x)", rg.CaseControl.from_frame(frame))
    assert not fit.solution.lines
    ends = fit.terms().loc[1, ["std_dev_low", "std_dev_high"]].astype(float)
    np.testing.assert_allclose(ends, expected, rtol=0.03)


def test_with_five_teams_a_pooled_slope_has_about_the_t_interval_of_their_slopes():
    frame = teams_table(5, n=2000)
    slopes = [rg.fit("x", rg.CaseControl.from_frame(x)).coef[0] for _, x in frame.groupby("team")]
    row = rg.fit("x + re(team, by=x)", rg.CaseControl.from_frame(frame)).tidy().iloc[0]
    assert row["df"] == pytest.approx(4, abs=0.1)
    expected = stats.ttest_1samp(slopes, 0).confidence_interval()
    assert [row["conf_low"], row["conf_high"]] == pytest.approx(list(expected), abs=0.02)


def test_the_band_of_a_straight_smooth_allows_for_a_bend_as_fits_of_gam_do():
    rng, count = np.random.default_rng(1), 600
    x = rng.uniform(size=(count, 2))
    x = np.take_along_axis(x, np.argsort(-x - rng.gumbel(size=x.shape), axis=1), 1)
    sets = {"event": np.arange(count).repeat(2), "case": np.tile([1, 0], count)}
    data = rg.CaseControl.from_frame(pd.DataFrame(sets | {"time": sets["event"], "x": x.ravel()}))
    fit = rg.fit("s(x, k=5)", data)
    assert fit.edf < 1.01
    [line] = fit.solution.lines
    code = """
    X <- do.call(cbind, rows); S <- matrix(penalty$values, 4); y <- rep(1, nrow(X))
    fits <- lapply(exp(grid$log_sp), function(sp)
      gam(y ~ X - 1, family = binomial, method = "REML", paraPen = list(X = list(S, sp = sp))))
    put("grid", list(score = sapply(fits, function(m) m$gcv.ubre), coef = sapply(fits, coef),
                     cov = sapply(fits, function(m) m$Vp)))
    """
    rows = pd.DataFrame(fit.likelihood.differences.to_array(), columns=list("abcd"))
    penalty = {"values": fit.design.parts[0].penalties[0].ravel()}
    grid = run_r(code, rows=rows, penalty=penalty, grid={"log_sp": line.log_sp})["grid"]
    weights = np.exp(grid["score"].min() - grid["score"])
    weights /= weights.sum()
    moves = grid["coef"] - fit.coef[:, None]
    expected = (grid["cov"] @ weights).reshape(4, 4) + moves * weights @ moves.T
    np.testing.assert_allclose(
        fit.cov + line.root @ line.root.T, expected, atol=0.03 * expected.max()
    )
    bands = [fit.effect(0, [0.5], clustered=x)["std_error"][0] for x in ("auto", False)]
    assert bands[0] > 2 * bands[1]
