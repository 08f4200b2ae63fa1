"""The studies against the authors' rejection rates, with few replicates: a coarse check."""

import json

import numpy as np
import pytest

from remgof_r.paper.studies import STUDIES, run_replicate

pytestmark = pytest.mark.slow
OURS, THEIRS = 60, 500  # replicates
KEYS = {
    ("nonlinear", "wrong"): "nonlinear_wrong_model_by_events",
    ("random", "correct"): "random_effect_correct_model_by_actors",
    ("random", "wrong"): "random_effect_wrong_model_by_actors",
    ("omnibus", "correct"): "omnibus_correct_model_by_terms",
}


@pytest.fixture(scope="module")
def published(reference_dir):
    rates = json.loads((reference_dir / "simulations.json").read_text())
    return {cell: rates[key] for cell, key in KEYS.items()}


def test_every_published_rate_has_its_cell(published):
    for (study, model), rates in published.items():
        sizes = [size for size, models in STUDIES[study].models.items() if model in models]
        assert sizes == list(map(int, rates))


@pytest.mark.parametrize(
    ("study", "size"), [("nonlinear", 1000), ("nonlinear", 5000), ("random", 100), ("omnibus", 2)]
)
def test_the_first_replicates_are_within_three_standard_errors(published, study, size, monkeypatch):
    # Only the models with a published rate are fitted. The logs do not depend on the models.
    models = {model: STUDIES[study].models[size][model] for name, model in KEYS if name == study}
    monkeypatch.setitem(STUDIES[study].models, size, models)
    # These are the first replicates of the documented run, whose seed is the default.
    records = [run_replicate(1, (study, size, number))["models"] for number in range(OURS)]
    for model in models:
        ours = np.mean([record[model]["p_value"] <= 0.05 for record in records])
        theirs = published[study, model][str(size)]
        pooled = (OURS * ours + THEIRS * theirs) / (OURS + THEIRS)
        error = np.sqrt(pooled * (1 - pooled) * (1 / OURS + 1 / THEIRS))
        assert abs(ours - theirs) <= 3 * error, model
