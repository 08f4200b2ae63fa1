"""The paper's four statistics against the authors' own table."""

import json

import numpy as np
import pytest

from remgof_r import datasets
from remgof_r.covariates.catalogue import STATISTICS
from remgof_r.events.stream import History

COLUMNS = {
    "reciprocity": ("rec1", "timeRec1"),
    "repetition": ("iner1", "timeIner1"),
    "transitive_closure": ("triad1", "timeTriad1"),
    "cyclic_closure": ("cyc1", "timeCyc1"),
}


@pytest.fixture(scope="module")
def emails(data_dir):
    events = datasets.emails()
    return History(events.stream, len(events.actors)), datasets._authors_table()


@pytest.mark.parametrize("name", COLUMNS)
def test_every_case_matches_the_published_table(name, emails, reference_dir):
    history, table = emails
    sums = json.loads((reference_dir / "emails.json").read_text())["cases"]
    place = sums["order"].index(name)

    def cases(**options):
        return STATISTICS[name](**options).compute(history, history.events)[1:]

    indicator, decay = cases(form="indicator"), cases()
    assert len(decay) == 57_790
    np.testing.assert_array_equal(indicator, table[COLUMNS[name][0]])
    np.testing.assert_allclose(decay, table[COLUMNS[name][1]], rtol=0, atol=1e-9)
    assert indicator.sum() == sums["indicator_sums"][place]
    assert decay.sum() == pytest.approx(sums["decay_sums"][place], abs=1e-6)
    if "closure" in name:
        strict = cases(form="indicator", first_leg="latest")
        assert strict.sum() == sums["indicator_sums_first_leg_latest"][place]
