"""The test of covariates outside the model."""

import numpy as np
import pandas as pd
import pytest
from dense_tests import DESIGNS, Dense, as_reported, indicators, mixed_fit, share_as_large
from scipy.stats import chi2
from synthetic import long_table, table_of

import remgof_r as rg

pytestmark = pytest.mark.filterwarnings("ignore::remgof_r.RemgofWarning")


def band(frame):
    return np.array(["low", "middle", "high"])[(3 * frame["v"]).astype(int)]


COVARIATES = {
    "column": ("h", lambda f: f["h"]),
    "expression": ("x * z", lambda f: f["x"] * f["z"]),
    "function": (lambda f: f["x"] ** 2, lambda f: f["x"] ** 2),
    "truth values": (lambda f: f["x"] > 1, lambda f: 1.0 * (f["x"] > 1)),
    "labels": (band, lambda f: indicators(band(f))),
    "numbered groups": ("re(h)", lambda f: indicators(f["h"])),
    "slopes": ("re(g, by=z)", lambda f: indicators(f["g"]) * f[["z"]].to_numpy()),
}


def compare(fit, covariate, columns, multipliers):
    dense = Dense(fit, columns)
    test = rg.gof_auxiliary(fit, covariate, n_resamples=29, multipliers=multipliers, rng=3)
    paths = dense.corrected(dense.extra, 29, 3, multipliers)
    norms, rank = dense.norms(dense.extra, paths)
    if rank > 1:  # here, every covariate with several columns is a grouping
        norms[1:] *= dense.size_ratio(dense.extra, 3, multipliers)
    values = as_reported(norms, rank)
    sign = np.sign(paths[0, :, 0]) if rank == 1 else 1
    np.testing.assert_allclose(test.process()["value"], sign * values[0], atol=1e-7)
    np.testing.assert_allclose(test.cumulated.replicates, values.max(axis=1)[1:], rtol=1e-7)
    assert (test.dimension, test.p_value) == (rank, share_as_large(values.max(axis=1)))
    assert test.statistic == pytest.approx(values[0].max())
    assert test.peak_time == dense.times[dense.ends()[values[0].argmax()]]
    statistic, df = dense.end_point(dense.extra)
    assert (test.end_statistic, test.end_df) == (pytest.approx(statistic), df)
    assert test.end_p_value == pytest.approx(chi2.sf(statistic, df))


@pytest.mark.parametrize("kind", COVARIATES)
@pytest.mark.parametrize("design", DESIGNS)
def test_each_kind_of_covariate_on_a_penalised_fit(design, kind):
    fit, (covariate, columns) = mixed_fit(design), COVARIATES[kind]
    multipliers = "normal" if design == "three" else "sign"
    compare(fit, covariate, columns(fit.data.to_frame()), multipliers)


@pytest.fixture(scope="module")
def mails():
    truth = {"reciprocity()": 1.0, "repetition()": 1.0, "re(sender)": 0.5}
    events = rg.simulate(truth, actors=8, n_events=600, baseline=0.1, recipients=2, rng=1)
    return rg.fit("reciprocity()", rg.sample(events, design="uniform", controls=2, rng=2))


def test_a_statistic_and_the_senders_of_a_log(mails):
    frame = mails.data.assign(habit="repetition()").to_frame()
    compare(mails, "repetition()", frame["habit"], "sign")
    compare(mails, frame["habit"].to_numpy(), frame["habit"], "sign")
    compare(mails, "sender", indicators(frame["sender"]), "sign")


def test_without_a_penalty_the_process_is_observed_less_expected(mails):
    frame, test = mails.data.to_frame(), rg.gof_auxiliary(mails, "sender", rng=1)
    residual = pd.Series(mails.data.assign(r="reciprocity()").to_frame()["r"] * mails.coef[0])
    hazard = np.exp(residual)
    residual = frame["case"] - hazard / hazard.groupby(frame["event"]).transform("sum")
    expected = residual[frame["time"] <= test.peak_time].groupby(frame["sender"]).sum()
    found = test.contributions().set_index("level")["residual"].sort_index()
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize(("covariate", "term"), [("x", 0), ("3 * x - 1", 0), ("re(g)", 3)])
def test_a_covariate_that_the_model_spans_has_its_terms_test_and_no_end_point(covariate, term):
    fit = mixed_fit("tied")
    test = rg.gof_auxiliary(fit, covariate, n_resamples=99, rng=1)
    row = rg.gof(fit, terms=term, null="resample", n_resamples=99, rng=1).tidy().iloc[0]
    assert (test.statistic, test.p_value) == pytest.approx((row["statistic"], row["p_value"]))
    assert test.end_df == 0
    assert np.isnan(test.end_p_value)


def test_a_smooth_finds_a_curve_that_the_column_misses():
    data = table_of(long_table(1500, truth=lambda d: d.x + 8 * (d.u - 0.5) ** 2))
    fit = rg.fit("x + u", data)
    test = rg.gof_auxiliary(fit, "s(u, k=5)", n_resamples=99, rng=1)
    assert (test.dimension, test.end_df, test.p_value) == (4, 3, 0.01)
    assert test.end_p_value < 1e-10


@pytest.mark.parametrize("shift", [1e3, 1e6])
def test_the_end_point_ignores_what_the_model_holds_of_the_covariate(shift):
    fit = mixed_fit("one")
    plain, mixed = (rg.gof_auxiliary(fit, c, n_resamples=1) for c in ("h", f"h + {shift} * x"))
    assert mixed.end_df == (1 if shift < 1e4 else 0)
    assert mixed.end_statistic == pytest.approx(plain.end_statistic * mixed.end_df, rel=1e-4)


def test_labels_of_the_result_and_names_that_need_care():
    frame = long_table(200).rename(columns={"z": "odd name", "w": "covariate"})
    fit = rg.fit("x + covariate", table_of(frame))

    def tidy(covariate):
        return rg.gof_auxiliary(fit, covariate, n_resamples=19, rng=1).tidy().iloc[0]

    named, plain = tidy("odd name"), tidy(frame["odd name"].to_numpy())
    assert (named["covariate"], plain["covariate"]) == ("odd name", "covariate")
    assert named["statistic"] == pytest.approx(plain["statistic"])
    assert [tidy(band)["covariate"], tidy(frame["u"])["covariate"]] == ["band", "u"]
    assert "covariate_" not in fit.data.to_frame()
