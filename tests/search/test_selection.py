"""`select` ranks the fits that `fit` gives."""

import numpy as np
import pandas as pd
import pytest
from small_logs import random_log
from synthetic import long_table, table_of

import remgof_r as rg
from remgof_r.design import building
from remgof_r.errors import FormulaError, ModelError, RemgofWarning
from remgof_r.fitting import fit as fitting

DATA = table_of(long_table(400, rng=1))
EFFECTS = {"u": ["u", "s(u)"], "x": "x", "group": [None, "re(g)"]}


@pytest.fixture(scope="module")
def selection():
    return rg.select(EFFECTS, DATA, n_jobs=1)


def test_every_combination_is_ranked(selection):
    fits = [rg.fit(u + " + x" + g, DATA) for u in ("u", "s(u)") for g in ("", " + re(g)")]
    fits.sort(key=lambda fit: fit.aic)
    expected = [
        [f.formula, f.aic, f.aic - fits[0].aic, f.edf, f.log_likelihood, True, ""] for f in fits
    ]
    table = selection.tidy().drop(columns=["criterion", "delta_criterion"])
    assert table.to_numpy().tolist() == expected
    assert selection.formula == "s(u) + x + re(g)"
    assert selection.best.aic == fits[0].aic
    assert "4 models by their criterion" in repr(selection)


def test_the_models_share_a_basis(monkeypatch):
    built, build = [], building.build_spline
    monkeypatch.setattr(building, "build_spline", lambda *x: built.append(x[0].label) or build(*x))
    rg.select({"u": "s(u)", "v": [None, "s(v)"], "x": [None, "x"]}, DATA, n_jobs=1)
    assert built == ["s(u)", "s(v)"]


def test_workers_change_nothing(selection):
    found = rg.select(EFFECTS, DATA.assign(x=lambda frame: frame["x"]), n_jobs=2)
    pd.testing.assert_frame_equal(found.tidy(), selection.tidy(), check_exact=True)


def test_the_method_is_passed_on():
    found = rg.select(["u", "s(u)"], DATA, method="ML", n_jobs=1)
    assert found.tidy()["aic"][0] == found.best.aic == rg.fit("s(u)", DATA, method="ML").aic


def test_a_model_that_fails_comes_last_with_its_reason():
    with pytest.warns(RemgofWarning, match="1 of 2 models failed"):
        table = rg.select(["x + s(x)", "z"], DATA, n_jobs=1).tidy()
    assert table["formula"].tolist() == ["z", "x + s(x)"]
    assert table["converged"].tolist() == [True, False]
    assert "collinear" in table["note"][1]


@pytest.mark.parametrize(
    ("candidates", "reason"),
    [
        (["log(x)", "x"], "undefined"),
        (["offset(z)", "x"], "only offsets"),
        (["re(z)", "x"], "needs groups"),
        (["(factor(hour) == 'noon')", "x"], "no row has the label"),
        ({"one": "x", "other": [None, "x"]}, "has x twice"),
    ],
)
def test_one_bad_model_does_not_end_the_search(candidates, reason):
    with pytest.warns(RemgofWarning, match="1 of 2 models failed"):
        table = rg.select(candidates, DATA, n_jobs=1).tidy()
    assert table["converged"].tolist() == [True, False]
    assert table["aic"][0] == rg.fit("x", DATA).aic
    assert reason in table["note"][1]


def test_a_model_that_the_method_cannot_fit_comes_last():
    data = rg.sample(random_log(60, 6), design="uniform", controls=2, rng=1)
    with pytest.warns(RemgofWarning, match="needs the binomial engine"):
        found = rg.select(["re(sender)", "repetition()"], data, method="ML", n_jobs=1)
    assert found.formula == "repetition()"


@pytest.mark.parametrize("error", [rg.RError("no"), np.linalg.LinAlgError("no")])
def test_a_leader_that_fails_on_its_own_controls_comes_last(monkeypatch, error):
    def fit_table(formula, *arguments, **options):
        if formula == "reciprocity()":
            raise error
        return fitting.fit_table(formula, *arguments, **options)

    monkeypatch.setattr("remgof_r.search.selection.fit_table", fit_table)
    events = rg.simulate({"reciprocity()": 2.0}, actors=6, n_events=200, rng=1)
    data = rg.sample(events, design="adaptive", rng=1)
    with pytest.warns(RemgofWarning, match="2 of 3 models failed"):
        found = rg.select(["reciprocity()", "repetition()", "s(log(0 * time))"], data, n_jobs=1)
    assert found.best.formula == "repetition()"
    assert found.tidy()["note"][1].endswith("no")


@pytest.mark.parametrize(
    ("candidates", "error", "message"),
    [
        ("x + z", FormulaError, "list of formulas"),
        ([], FormulaError, "no models"),
        ({"x": None}, FormulaError, "no models"),
        ({"x": "x", "z": []}, FormulaError, "For 'z'"),
        ({"x": ["x", 0]}, FormulaError, "For 'x'"),
        (["x", "s(huor)"], FormulaError, "Did you mean 'hour'"),
        (["log(x)"], ModelError, "No model could be fitted.*undefined"),
        (["x", "s(x"], FormulaError, None),
        (["time"], ModelError, "No model could be fitted.* is the same"),
        ({i: [None, f"x{i}"] for i in range(20)}, ModelError, "1,048,576 models"),
    ],
)
def test_mistakes(candidates, error, message):
    with pytest.raises(error, match=message):
        rg.select(candidates, DATA, n_jobs=1)


def test_a_comparison_stays_a_term_of_its_own():
    found = rg.select({"x": "x", "u": "u > 0.5"}, DATA, n_jobs=1)
    assert found.best.coef_names == ["x", "u > 0.5"]
