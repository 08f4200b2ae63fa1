"""All that follows a fit, for terms with `*` and `:`."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt

import remgof_r as rg
from remgof_r.search.repairs import _of_shape, _over_time

ATTRIBUTES = {"age": np.linspace(0, 1, 9), "team": list("uvw") * 3}
ACTORS = {"actor": range(9), **ATTRIBUTES}
SLOPES = "receiver_team:reciprocity()"
CELLS = "sender_team:receiver_team"
PRODUCT = "receiver_age:repetition()"
FORMULA = "receiver_team * reciprocity() + sender_team * receiver_team + " + PRODUCT


def simulated(truth, n_events=100):
    return rg.simulate(
        truth, covariates=ATTRIBUTES, actors=9, n_events=n_events, baseline=0.05, rng=1
    )


@pytest.fixture(scope="module")
def events():
    return simulated({SLOPES: {"u": 0.5, "v": 1.5, "w": 0.0}, PRODUCT: 1.0}, 1200)


@pytest.fixture(scope="module")
def data(events):
    return rg.sample(events, design="uniform", controls=3, strata="sender", rng=2).attach(
        actors=ACTORS
    )


@pytest.fixture(scope="module")
def fit(data):
    return rg.fit(FORMULA, data)


def test_simulated_slopes_are_recovered(data):
    table = rg.fit(f"{SLOPES} + {PRODUCT}", data).tidy()
    assert (abs(table["estimate"] - [0.5, 1.5, 0, 1]) < 3 * table["std_error"]).all()


def test_a_key_of_simulate_is_the_product_alone():
    logs = [simulated({x: 1.0}).to_frame() for x in (PRODUCT, PRODUCT.replace(":", " * "))]
    assert logs[0].equals(logs[1])
    cells = {(a, b): float(a == b) for a in "uvw" for b in "uvw"}
    assert simulated({CELLS: cells}).to_frame().equals(simulated({"same(team)": 1.0}).to_frame())
    for truth, message in [
        ({SLOPES: 1.0}, "holds labels"),
        ({PRODUCT: {"u": 1.0}}, "hold numbers"),
        ({"(time + sender_age):repetition()": 1.0}, "several terms"),
        ({PRODUCT: 1.0, "repetition() * receiver_age": 1.0}, "one entry"),
    ]:
        with pytest.raises(rg.FormulaError, match=message):
            simulated(truth)


def test_effects_and_plots(fit):
    coef = fit.tidy().set_index("term")["estimate"]
    assert fit.terms()["columns"].tolist() == [2, 1, 2, 4, 1]
    cells = fit.effect(CELLS).set_index("level")["estimate"]
    assert (cells["u:v"], cells["v:w"]) == (0, coef[f"{CELLS}[v:w]"])
    for at in (6, {"x": 6}, {"receiver_age": 2, "repetition()": [3]}):
        assert fit.effect(PRODUCT, at=at)["estimate"][0] == pytest.approx(6 * coef[PRODUCT])
    assert fit.plot()[-1].get_xlabel() == PRODUCT
    plt.close("all")


def test_new_rows_with_few_labels_are_predicted(fit, data):
    whole = fit.predict(data)
    rows = whole[whole["receiver_team"] == "w"].iloc[-3:]
    new = rows[["sender", "receiver", "time"]]
    np.testing.assert_allclose(fit.predict(new)["log_hazard"], rows["log_hazard"])
    with pytest.raises(rg.DataError, match="not fitted with"):
        fit.predict(new.assign(sender_team="new"))


def test_the_tests(fit):
    few = {"n_resamples": 19, "rng": 1}
    assert (
        rg.gof(fit, terms=["repetition():receiver_age", CELLS], **few).tidy()["term"][1] == PRODUCT
    )
    for test in (rg.gof_shape, rg.gof_auxiliary):
        colon, star = (test(fit, x, **few) for x in (PRODUCT, PRODUCT.replace(":", " * ")))
        assert (colon.statistic, colon.p_value) == (star.statistic, star.p_value)
    assert 0 < rg.gof_auxiliary(fit, "sender_team:repetition()", **few).p_value <= 1
    assert {CELLS, PRODUCT} < set(rg.misfit(fit, **few).tidy()["term"])
    assert CELLS in rg.gof_stability(fit, draws=2, n_jobs=1, **few).p_values


def test_select_shares_a_main_effect(data):
    effects = {
        "a": ["reciprocity()", "s(reciprocity(), k=4)"],
        "b": "receiver_team * reciprocity()",
    }
    assert rg.select(effects, data, n_jobs=1).tidy()["converged"].all()


def test_improve_repairs_a_model_whose_main_effect_cancels(data):
    with pytest.warns(rg.RemgofWarning, match="A search chose"):
        found = rg.improve(rg.fit("sender_age * receiver_age", data), budget=3, n_jobs=1, rng=1)
    assert found.formula.startswith("receiver_age + sender_age:receiver_age + ")


def test_the_repairs_of_a_product_keep_it_one_term(fit):
    model = fit
    *_, cells, product = model.design.parts
    assert not list(_over_time(cells, model))
    assert [x[2] for x in (*_over_time(product, model), *_of_shape(product, model))] == [
        "tv(receiver_age * repetition())",
        "s(receiver_age * repetition())",
        "I(receiver_age * repetition(rate='estimate'))",
    ]


def test_save_chunks_and_export(fit, data, tmp_path):
    fit.save(tmp_path / "fit.remgof")
    loaded = rg.load(tmp_path / "fit.remgof")
    assert loaded.design.cancelled == ("sender_team",)
    pd.testing.assert_frame_equal(loaded.effect(CELLS), fit.effect(CELLS))
    pd.testing.assert_frame_equal(loaded.predict(), fit.predict())
    np.testing.assert_allclose(rg.fit(FORMULA, data, store="disk").coef, fit.coef, atol=1e-6)
    fit.export(tmp_path / "export")


def test_a_decay_is_estimated_inside_a_factor(data):
    fit = rg.fit("sender_team * reciprocity(rate='estimate') + (time / 9):repetition()", data)
    [rate] = fit.decays()["estimate"]
    fixed = rg.fit(fit.formula.replace("'estimate'", repr(rate)), data)
    np.testing.assert_allclose(fit.coef, fixed.coef, atol=1e-5)
    assert fit.design.cancelled == ("sender_team",)


def test_adaptive_controls_agree_with_the_whole_risk_set(events):
    formula = f"time * repetition() + {SLOPES} + sender_team + {CELLS}"
    adaptive, whole = (
        rg.fit(formula, rg.sample(events, **x).attach(actors=ACTORS)).tidy()
        for x in ({"design": "adaptive", "controls": 20, "rng": 2}, {"controls": "all"})
    )
    assert adaptive["term"].equals(whole["term"])
    assert (abs(adaptive["estimate"] - whole["estimate"]) < whole["std_error"]).all()


def test_a_model_of_rates_has_the_rate_of_each_cell(events):
    data = rg.sample(events, design="rate", controls="all").attach(actors=ACTORS)
    log = events.to_frame()
    counts = pd.crosstab(log["sender"] % 3, log["receiver"] % 3).to_numpy()
    new = pd.DataFrame({"sender": [0, 1, 2], "receiver": [3, 2, 0], "time": 1.0})
    expected = counts[new["sender"] % 3, new["receiver"] % 3] / [6, 9, 9]
    for formula in (CELLS, "sender_team * receiver_team"):
        fit = rg.fit(formula, data)
        rates = fit.predict(new)["rate"]
        assert len(fit.coef) == 9
        np.testing.assert_allclose(rates / rates[0], expected / expected[0], rtol=0.02)


def test_a_fit_of_rates_is_continued(events):
    data = rg.sample(events, design="rate", controls=2, rng=2).attach(actors=ACTORS)
    by_hand = [f"I((receiver_team == {x!r}) * reciprocity())" for x in "uvw"]
    formulas = [f"{SLOPES} + {PRODUCT}", " + ".join([*by_hand, "I(receiver_age * repetition())"])]
    logs = [rg.simulate(rg.fit(x, data), n_events=20, rng=1).to_frame() for x in formulas]
    pd.testing.assert_frame_equal(*logs)


def test_the_size_of_a_hyperevent_cancels():
    sets = rg.simulate({"re(actor)": 0.5}, actors=9, n_events=200, sizes=[1, 2, 3], rng=1)
    data = rg.sample(sets, design="uniform", controls=2, rng=2).attach(actors=ACTORS)
    fit = rg.fit("(size + sender_team) * mean(receiver_age)", data)
    assert fit.design.cancelled == ("size", "sender_team")
    assert fit.terms()["columns"].tolist() == [1, 1, 2]
