"""A number of events that cannot be reached is refused before anything is simulated."""

import pytest

import remgof_r as rg


def test_more_events_than_memory_holds():
    with pytest.raises(rg.DataError, match="from 1 to 50,000,000"):
        rg.simulate({}, actors=5, n_events=10**12)
    assert len(rg.simulate({}, actors=5, n_events=10**12, end=1, rng=1)) < 60


@pytest.mark.parametrize(
    ("rules", "dyads"),
    [
        ({}, 12),
        ({"directed": False}, 6),
        ({"directed": False, "loops": True}, 10),
        ({"senders": [0, 1]}, 6),
        ({"two_mode": True, "senders": [0]}, 3),
        ({"allowed": [(0, 1), (1, 1), (2, 3)]}, 2),
        ({"forbidden": [(0, 1), (2, 2)]}, 11),
        ({"forbidden": [(0, 1, "a"), (0, 1, "b"), (1, 0, "a")]}, 11),
    ],
)
def test_more_events_than_dyads_that_fire_once(rules, dyads):
    options = {"actors": 4, "types": ["a", "b"], "risk_set": rg.RiskSet(once=True, **rules)}
    with pytest.raises(rg.DataError, match=f"cannot be reached.* after {dyads} events"):
        rg.simulate({}, n_events=dyads + 1, **options)
    assert len(rg.simulate({}, n_events=dyads, rng=1, **options)) == dyads


def test_a_rare_size_with_too_many_sets():
    with pytest.raises(rg.DataError, match="more than 1,000,000 possible events"):
        rg.simulate({}, actors=60, n_events=30, sizes={1: 0.999, 5: 0.001}, rng=1)
