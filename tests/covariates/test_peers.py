"""What docs/from-r.md says of goldfish, remstats and relevent."""

import json

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from small_logs import log_of, value_at

import remgof_r as rg


@pytest.fixture(scope="module")
def published(reference_dir):
    return json.loads((reference_dir / "peers.json").read_text())


def test_the_choice_model_of_goldfish(data_dir, published):
    calls, actors, friends = (
        pd.read_csv(data_dir / f"social_evolution_{name}.csv")
        for name in ("calls", "actors", "friendship")
    )
    actors = actors.rename(columns={"label": "actor"})
    actors["gradeType"] = actors["gradeType"].fillna(actors["gradeType"].mean())
    back = friends.rename(columns={"sender": "receiver", "receiver": "sender", "replace": "back"})
    data = rg.sample(rg.Events(calls, actors=actors["actor"]), controls="all", strata="sender")
    data = data.attach(actors=actors).attach(dyads=friends, default=0).attach(dyads=back, default=0)
    fit = rg.fit(
        "repetition(form='indicator') + reciprocity(form='indicator', closes=False)"
        " + repetition(form='indicator', window=300)"
        " + reciprocity(form='indicator', closes=False, window=300)"
        " + replace + back + same(gradeType) + same(floor)",
        data,
    )
    choice = published["goldfish_social_evolution"]["choice"]
    assert fit.warnings == ()
    assert_allclose(fit.coef, choice["estimate"], rtol=0, atol=1e-4)
    assert fit.log_likelihood == pytest.approx(choice["log_likelihood"], abs=0.05)


def test_events_are_aged_to_the_time_of_the_event_to_explain():
    data = rg.sample(log_of("ab1 bc2 ab5"), controls="all")
    assert value_at(data, "repetition(form='count', half_life=1)", 2, "ab") == pytest.approx(2**-4)
    assert value_at(data, "repetition(form='count', window=2)", 2, "ab") == 0


def test_a_change_of_an_attribute_applies_only_to_later_events():
    ranks = pd.DataFrame({"actor": list("aba"), "time": [0, 0, 2], "rank": [1, 1, 9]})
    data = rg.sample(log_of("ab1 ab2 ab3"), controls="all").attach(actors=ranks)
    assert [value_at(data, "sender_rank", event, "ab") for event in range(3)] == [1, 1, 9]


def test_shared_receivers_count_each_partner_once_in_both_directions():
    data = rg.sample(log_of("ac1 ac2 bc3 ab4"), controls="all")
    assert [value_at(data, "shared_receivers()", 3, dyad) for dyad in ("ab", "ba")] == [1, 1]
