"""`sample(cases=)`: some events are fitted, and all are history."""

import numpy as np
import pandas as pd
import pytest

import remgof_r as rg

COUNT = "repetition(form='count')"


@pytest.fixture(scope="module")
def events():
    return rg.simulate({"reciprocity()": 1.5}, actors=8, n_events=600, baseline=0.2, rng=1)


def cases_of(data):
    return data.assign(earlier=COUNT).to_frame().query("case == 1")


@pytest.mark.parametrize(
    ("cases", "count"), [(50, 50), (0.25, 150), (1, 1), (1.0, 600), (999, 600)]
)
def test_each_case_sees_the_whole_history(events, cases, count):
    found, log = (
        cases_of(rg.sample(events, design="uniform", cases=cases, rng=1)),
        events.to_frame(),
    )
    earlier = log.groupby(["sender", "receiver"], observed=True).cumcount().set_axis(log["time"])
    assert len(found) == found["time"].nunique() == count
    assert found["time"].is_monotonic_increasing
    assert found["earlier"].tolist() == earlier[found["time"]].tolist()


def test_every_event_of_the_period_is_equally_likely(events):
    times = events.to_frame()["time"]
    drawn = pd.concat(
        rg.sample(events, design="uniform", cases=10, start=times[560], rng=seed)
        .to_frame()
        .query("case == 1")
        for seed in range(100)
    )
    counts = drawn["time"].value_counts().reindex(times[560:], fill_value=0)
    assert counts.sum() == 1000
    assert np.sum((counts - 25) ** 2 / (25 * 0.75)) < 75  # chi-squared with about 39 df


def test_all_events_as_cases_have_the_same_controls_as_without_the_option(events):
    with_option, without = (
        rg.sample(events, design="uniform", cases=x, rng=3).to_frame() for x in (1.0, None)
    )
    pd.testing.assert_frame_equal(with_option, without)


def test_the_summary_and_a_saved_fit_tell_of_the_sample(events, tmp_path):
    fit = rg.fit("reciprocity()", rg.sample(events, cases=200, controls="all", rng=1))
    fit.save(tmp_path / "fit.remgof")
    loaded = rg.load(tmp_path / "fit.remgof").data
    assert "200, a random sample of 600" in repr(fit.data)
    assert repr(loaded) == repr(fit.data)
    pd.testing.assert_frame_equal(cases_of(loaded), cases_of(fit.data))


def test_adaptive_controls_keep_the_cases(events):
    exact, found = (
        rg.fit("reciprocity()", rg.sample(events, cases=200, rng=1, **options))
        for options in ({"controls": "all"}, {"design": "adaptive"})
    )
    assert cases_of(found.data)["time"].tolist() == cases_of(exact.data)["time"].tolist()
    assert abs(found.coef[0] - exact.coef[0]) < exact.tidy()["std_error"][0]


@pytest.mark.parametrize("cases", [0, -1, 1.5, 0.0, np.nan, True, "all", [1, 2]])
def test_bad_values(events, cases):
    with pytest.raises(rg.DataError, match=r"cases=.* is not valid.* cases=0.1"):
        rg.sample(events, design="uniform", cases=cases)


def test_a_table_of_controls_chooses_its_own_cases(events):
    given = (
        rg.sample(events, design="uniform", rng=1)
        .to_frame()
        .query("case == 0")[["event", "sender", "receiver"]]
    )
    with pytest.raises(rg.DataError, match="Leave out cases="):
        rg.sample(events, controls=given, cases=10)
    assert len(rg.sample(events, controls=given[:10])) == 10
