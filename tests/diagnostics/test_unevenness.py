"""The warning that the Brownian bridge is the wrong null."""

import warnings

import numpy as np
import pytest
from dense_tests import DESIGNS, Dense, inverse, mixed_fit
from synthetic import long_table, table_of

import remgof_r as rg


@pytest.mark.filterwarnings("ignore::remgof_r.RemgofWarning")
@pytest.mark.parametrize("design", DESIGNS)
def test_the_definition(design):
    fit = mixed_fit(design)
    dense, found = Dense(fit), rg.gof(fit, null="bridge").unevenness
    for label, at in zip(found, fit.design.slices, strict=True):
        w = np.sqrt(dense.spread) if at.stop - at.start > 1 else np.ones(len(fit.data))
        own = dense.information[:, at, at]
        matrix, q = inverse(np.tensordot(w**2, own, 1))
        means = []
        for end in dense.ends(20):
            # The process is a sum of independent scores, each times this factor.
            factor = w * ((dense.instant <= end) - (end + 1) / len(dense.times))
            lead = np.tensordot(factor, dense.information[:, at], 1)
            means.append(
                np.trace(matrix @ (np.tensordot(factor**2, own, 1) - lead @ fit.cov @ lead.T))
            )
        assert found[label] == pytest.approx(abs(max(means) - q / 4) / (np.sqrt(2 * q) / 4))


def test_turnover_warns_and_names_the_term_and_the_remedy():
    staff = rg.RiskSet(presence=[(a, a / 2 - 2.5, a / 2 + 2.5) for a in range(20)])
    events = rg.simulate({"re(sender)": 0.5}, actors=20, end=10, baseline=2, risk_set=staff, rng=1)
    fit = rg.fit(
        "reciprocity() + re(sender)", rg.sample(events, design="uniform", risk_set=staff, rng=1)
    )
    with pytest.warns(rg.RemgofWarning, match=r"unevenly for re\(sender\) .*null='resample'") as w:
        report = rg.gof(fit, null="bridge")
    assert w[0].filename == __file__
    assert report.warnings[0] in repr(report)
    assert rg.gof(fit, null="resample", n_resamples=9).warnings == ()


def test_even_accrual_and_a_mere_change_of_pace_do_not_warn():
    data = table_of(long_table(2000, truth=lambda d: 0.5 * np.sin(2.0 * d.g)))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        report = rg.gof(rg.fit("x + I(z * time ** 2) + re(g)", data), null="bridge")
    assert max(report.unevenness.values()) < 0.1


def test_a_p_value_near_one_that_hides_a_misfit_is_pointed_out():
    frame = long_table(1500, truth=lambda d: 0.4 * d.x * (d.time > 5) + np.sin(2.0 * d.g))
    # Each period has levels of its own, so the random effect's process stays far too low.
    frame["g"] += 12 * (frame["time"] // 2).astype(int)
    with pytest.warns(rg.RemgofWarning):
        report = rg.gof(rg.fit("x + re(g)", table_of(frame)), null="bridge")
    assert report.tidy()["p_value"][0] < 0.005 < 0.05 < report.p_value
    assert "hides the misfit of x, because the p-value of re(g)" in report.warnings[-1]


def test_the_information_cannot_see_ties():
    with pytest.warns(rg.RemgofWarning, match="share their timestamp.*variance='empirical'"):
        rg.gof(mixed_fit("tied"), null="bridge", terms="x", variance="information")
