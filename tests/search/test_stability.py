"""The verdict over several draws of controls."""

import numpy as np
import pandas as pd
import pytest
from dense_tests import mixed_fit

import remgof_r as rg

pytestmark = pytest.mark.filterwarnings("ignore::remgof_r.RemgofWarning")
FORMULA = "reciprocity() + s(habit, k=4, bs='ps') + re(receiver)"


@pytest.fixture(scope="module")
def events():
    truth = {"reciprocity()": 1.5, "re(receiver)": 0.7}
    return rg.simulate(truth, actors=8, n_events=400, baseline=0.2, rng=1)


def fit_of(events, seed, controls=1):
    data = rg.sample(
        events, design="uniform", controls=controls, strata="sender", start=1.0, rng=seed
    )
    return rg.fit(FORMULA, data.assign(habit="repetition()"))


@pytest.mark.parametrize("controls", [None, 3])
def test_each_draw_is_what_its_seed_gives_by_hand(events, controls):
    stability = rg.gof_stability(
        fit_of(events, 0), null="bridge", draws=3, controls=controls, n_jobs=1, rng=1
    )
    fits = [fit_of(events, seed, controls or 1) for seed in stability.p_values.index]
    reports = [rg.gof(fit, null="bridge") for fit in fits]
    p = np.array([[*report.tidy()["p_value"], report.p_value] for report in reports])
    np.testing.assert_allclose(stability.p_values, p, rtol=1e-6)
    assert len(np.unique(p)) == p.size

    table = stability.tidy(alpha=0.5)
    combined = 0.5 - np.arctan(np.tan(np.pi * (0.5 - p)).mean(axis=0)) / np.pi
    spread = [p.min(axis=0), np.median(p, axis=0), p.max(axis=0)]
    assert table["term"].tolist() == [*FORMULA.split(" + "), "omnibus"]
    np.testing.assert_allclose(table.iloc[:, 1:].T, [(p <= 0.5).mean(0), combined, *spread], 1e-6)
    assert stability.p_value == pytest.approx(combined[-1])

    values = [(f.coef[0], f.terms()["edf"][1], f.terms()["std_dev"][2]) for f in fits]
    estimates = stability.estimates()
    assert estimates["quantity"].tolist() == ["estimate", "edf", "std_dev"]
    expected = pd.DataFrame(values).agg(["mean", "std", "min", "max"])
    np.testing.assert_allclose(estimates[expected.index].T, expected, atol=1e-6)
    assert estimates["std_error"][0] == pytest.approx(
        np.mean([f.tidy()["std_error"][0] for f in fits])
    )
    assert "Over 3 draws" in repr(stability)


def test_workers_change_nothing(events):
    options = {"draws": 3, "terms": [0, 2], "null": "resample", "n_resamples": 99, "rng": 1}
    one, two = (rg.gof_stability(fit_of(events, 0), n_jobs=n, **options) for n in (1, 2))
    assert list(one.p_values) == ["reciprocity()", "re(receiver)", "omnibus"]
    np.testing.assert_allclose(100 * one.p_values, np.round(100 * one.p_values))
    pd.testing.assert_frame_equal(one.p_values, two.p_values, check_exact=True)
    pd.testing.assert_frame_equal(one.estimates(), two.estimates(), check_exact=True)


def test_given_controls_are_replaced_by_as_many_fresh_ones(events):
    frame = rg.sample(events, design="uniform", controls=2, rng=1).to_frame()
    given = frame.loc[frame["case"] == 0, ["event", "sender", "receiver"]]
    fit = rg.fit("reciprocity()", rg.sample(events, controls=given))
    p_values = rg.gof_stability(fit, null="bridge", draws=2, n_jobs=1, rng=1).p_values["omnibus"]
    for seed, p_value in p_values.items():
        again = rg.fit("reciprocity()", rg.sample(events, design="uniform", controls=2, rng=seed))
        assert p_value == pytest.approx(rg.gof(again, null="bridge").p_value)


@pytest.mark.parametrize(("fitted", "asked"), [("all", None), (1, "all"), (55, None)])
def test_the_full_risk_set_leaves_nothing_to_draw(events, fitted, asked):
    fit = rg.fit("reciprocity()", rg.sample(events, design="uniform", controls=fitted, rng=1))
    with pytest.warns(rg.RemgofWarning, match="same in every draw"):
        rg.gof_stability(fit, null="bridge", draws=2, controls=asked, n_jobs=1)


def test_warnings_are_counted_over_the_draws(events):
    fit = rg.fit("tv(reciprocity(), bs='ps')", rg.sample(events, design="uniform", rng=1))
    with pytest.warns(rg.RemgofWarning, match="In 2 of 2 draws: Information accrues unevenly"):
        found = rg.gof_stability(fit, null="bridge", draws=2, n_jobs=1, rng=1).warnings
    assert sum("accrues unevenly" in text for text in found) == 1


def test_tables_that_cannot_be_drawn_again(events):
    with pytest.raises(rg.DataError, match="from_frame"):
        rg.gof_stability(mixed_fit("one"), null="bridge", n_jobs=1)
    data = rg.sample(events, design="uniform", rng=1).assign(x=np.sin(np.arange(800) ** 2))
    with pytest.raises(rg.DataError, match="'x' was assigned as plain values"):
        rg.gof_stability(rg.fit("x", data), null="bridge", n_jobs=1)


def test_draws_for_a_fit_on_all_dyads_are_adaptive():
    """Uniform controls give other estimates than the whole risk set if the model is wrong."""
    events = rg.simulate({"reciprocity(rate=8)": 4.0}, actors=12, n_events=400, baseline=0.1, rng=1)
    default, explicit = (
        rg.gof_stability(rg.fit("reciprocity()", data), draws=2, controls=3, n_jobs=1, rng=1)
        for data in (rg.sample(events), rg.sample(events, controls="all"))
    )
    pd.testing.assert_frame_equal(explicit.estimates(), default.estimates())
