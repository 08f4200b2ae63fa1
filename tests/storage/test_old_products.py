"""In a file up to version 3, the term x * z is the product alone."""

import json

import numpy as np
from saved_models import FIXTURES

import remgof_r as rg

PATH = FIXTURES / "version-3-product.remgof"
SAVED = json.loads(PATH.with_suffix(".json").read_text())


def test_the_results_are_unchanged_also_after_saving_again(tmp_path):
    rg.load(PATH).save(again := tmp_path / "again.remgof")
    for fit in map(rg.load, (PATH, again)):
        assert fit.tidy(clustered=False)["term"].tolist() == SAVED["term"]
        for name in ("estimate", "std_error"):
            np.testing.assert_allclose(fit.tidy(clustered=False)[name], SAVED[name], rtol=1e-6)
        np.testing.assert_allclose(fit.predict()["log_hazard"][:5], SAVED["log_hazard"])
        assert fit.formula.startswith("I(receiver_age * reciprocity(rate='estimate')) + (")


def test_a_refit_has_the_product_alone():
    fit = rg.load(PATH)
    np.testing.assert_allclose(rg.fit(fit.formula, fit.data).coef, SAVED["estimate"], rtol=1e-4)
    draws = rg.gof_stability(fit, draws=2, terms=SAVED["term"][0], n_resamples=19, n_jobs=1, rng=1)
    assert len(draws.estimates()) == 3
    assert rg.improve(fit, budget=1, n_jobs=1, rng=1).formula == fit.formula
