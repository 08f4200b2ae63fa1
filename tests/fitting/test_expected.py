"""Expected counts, against their definition on the listed risk sets."""

import numpy as np
import pandas as pd
import pytest
from hyper_logs import hyper_log
from numpy.testing import assert_allclose

import remgof_r as rg
from remgof_r.search import whole

TRUTH = {"reciprocity()": 1.0, "re(dyad)": 1.0}


@pytest.fixture(scope="module")
def events():
    return rg.simulate(TRUTH, actors=20, n_events=400, baseline=0.05, rng=1)


def by_definition(fit, events, name):
    frame = rg.sample(events, controls="all").assign(x="reciprocity()").to_frame()
    hazard = np.exp(fit.coef[0] * frame["x"])
    frame["expected"] = hazard / hazard.groupby(frame["event"]).transform("sum")
    ends = ["sender", "receiver"] if name == "actor" else [name]
    rows = pd.concat([frame.assign(level=frame[end]) for end in ends])
    return rows.groupby("level")[["case", "expected"]].sum()


@pytest.mark.parametrize("name", ["sender", "actor"])
@pytest.mark.parametrize("design", ["auto", "adaptive", "uniform"])
def test_any_table_gives_the_counts_of_the_whole_risk_set(events, design, name):
    fit = rg.fit("reciprocity()", rg.sample(events, design=design, rng=1))
    wanted = by_definition(fit, events, name)
    found = fit.expected(name).set_index("level").loc[wanted.index]
    np.testing.assert_array_equal(found["observed"], wanted["case"])
    assert_allclose(found["expected"], wanted["expected"], rtol=1e-6)


def test_pools_stand_for_large_risk_sets_with_the_stated_error(events, monkeypatch):
    monkeypatch.setattr(whole, "_SIZES", (40, 40))
    fit = rg.fit("reciprocity()", rg.sample(events, design="adaptive", rng=1))
    wanted = by_definition(fit, events, "sender")
    found = fit.expected("sender").set_index("level").loc[wanted.index]
    z = (found["expected"] - wanted["expected"]) / found["mc_error"]
    # The root mean square of 20 standard normal values is in this range 999 times in 1,000.
    assert 0.5 < np.sqrt(np.mean(z**2)) < 1.55


def test_a_model_of_rates_expects_the_integral_of_its_hazard(events):
    formula = "repetition(form='indicator', window=2)"
    fit = rg.fit(formula, rg.sample(events, design="rate", rng=1))
    frame = rg.sample(events, design="rate", controls="all").assign(x=formula).to_frame()
    integral = frame["exposure"] * np.exp(fit.coef[0] + fit.coef[1] * frame["x"])
    wanted = integral.groupby(frame["sender"]).sum()
    found = fit.expected("sender").set_index("level").loc[wanted.index]
    assert ((found["expected"] - wanted).abs() < 3 * found["mc_error"]).all()
    assert (found["mc_error"] < 0.05 * wanted).all()


def test_a_hyperevent_counts_for_each_of_its_receivers():
    log = hyper_log("directed", 1)
    fit = rg.fit("subset_repetition()", rg.sample(log, design="adaptive", rng=1))
    every = rg.sample(log, controls="all")
    rows = every.to_frame().assign(probability=fit.predict(every)["probability"])
    wanted = rows.explode("receivers").groupby("receivers")[["case", "probability"]].sum()
    found = fit.expected("receiver").set_index("level").loc[wanted.index]
    assert_allclose(found[["observed", "expected"]], wanted.astype(float), rtol=1e-6)


def test_a_loaded_fit_expects_the_same(events, tmp_path):
    fit = rg.fit("reciprocity()", rg.sample(events, design="adaptive", rng=1))
    fit.save(tmp_path / "fit.remgof")
    pd.testing.assert_frame_equal(rg.load(tmp_path / "fit.remgof").expected(), fit.expected())


def test_a_table_without_a_log_is_refused(events):
    frame = rg.sample(events, design="uniform", rng=1).assign(x="reciprocity()").to_frame()
    with pytest.raises(rg.DataError, match="Expected counts need the whole risk set"):
        rg.fit("x", rg.CaseControl.from_frame(frame)).expected()
