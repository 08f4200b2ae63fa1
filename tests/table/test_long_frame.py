import numpy as np
import pandas as pd
import pytest
from other_rows import all_at_risk, redrawn, scope_for
from pandas.testing import assert_frame_equal
from small_logs import random_log

import remgof_r as rg

from_frame = rg.CaseControl.from_frame


@pytest.fixture
def long():
    return pd.DataFrame(
        {
            "event": ["late", "early", "tied", "early", "late", "tied", "late"],
            "case": [0, 0, 1, 1, 1, 0, 0],
            "time": [5, 2, 2, 2, 5, 2, 5],
            "x": range(7),
        }
    )


def test_sets_are_put_in_time_order_with_the_case_first(long):
    data = from_frame(long.assign(p=(long["x"] + 1) / 10), probability="p")
    order = np.array([3, 1, 2, 5, 4, 0, 6])
    assert data.scope.column("x").tolist() == order.tolist()
    assert data.scope.rows.event.tolist() == ["early", "tied", "late"]
    assert (data.outcome.start.tolist(), data.outcome.tick.tolist()) == (
        [0, 2, 4, 7],
        [0, 0, 1],
    )
    np.testing.assert_allclose(data.outcome.offset, np.log((order + 1) / 10))


@pytest.mark.parametrize(
    "marks",
    [(False, True), ("0", "1"), ("FALSE", "TRUE"), ("no", " Yes"), (0.0, 1.0), ("control", "case")],
)
@pytest.mark.parametrize("dtype", [None, object, "category"])
def test_case_may_be_text_or_booleans(long, marks, dtype):
    case = pd.Series([marks[flag] for flag in long["case"]], dtype=dtype)
    assert_frame_equal(from_frame(long.assign(case=case)).to_frame(), from_frame(long).to_frame())


def test_a_sampled_table_survives_shuffling_and_a_file(tmp_path):
    frame = (
        rg.sample(random_log(40, 12), design="uniform", rng=1).assign(x="sender == 3").to_frame()
    )
    shuffled = frame.sample(frac=1, random_state=1)
    shuffled.to_csv(tmp_path / "long.csv", index=False)
    for source in (shuffled, tmp_path / "long.csv"):
        assert_frame_equal(from_frame(source).to_frame(), frame, check_dtype=source is shuffled)


def test_other_names_and_dates(long):
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(long["time"], unit="D")
    frame = long.assign(time=dates).set_axis(["set", "y", "when", "x"], axis=1)
    data = from_frame(frame, event="set", case="y", time="when")
    assert data.outcome.time.tolist() == [0, 0, 3]
    assert data.outcome.clock.dates(3)[0] == pd.Timestamp("2020-01-06")
    assert scope_for(data, frame).column("time").tolist() == (long["time"] - 2).tolist()


def test_the_table_is_independent_of_the_frame_and_of_its_own_output(long):
    data = from_frame(long)
    for frame in (long, data.to_frame()):
        frame.loc[:, "x"] = -1
    assert data.scope.column("x").min() == 0


def test_a_lone_sender_and_an_own_dyad_column_are_labels(long):
    assert list(from_frame(long.assign(sender=7)).scope.column("sender").categories) == ["7"]
    data = from_frame(long.assign(sender="a", receiver="b", dyad="mine"))
    assert set(data.scope.column("dyad")) == set(data.to_frame()["dyad"]) == {"mine"}


def test_a_set_without_controls_is_reported(long):
    with pytest.warns(rg.RemgofWarning, match="1 set"):
        data = from_frame(long.drop(index=1))
    assert data.scope.column("x").tolist() == [2, 5, 4, 0, 6]
    assert data.facts()["no possible control"] == "1"


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"case": [0, 0, 1, 0, 1, 0, 0]}, {}, "'early' has none"),
        ({"case": [1, 0, 1, 1, 1, 0, 0]}, {}, "'late' has several"),
        ({"case": [0, 0, 2, 1, 1, 0, 0]}, {}, "'2' in row 2"),
        ({"case": [None, 0, 1, 1, 1, 0, 0]}, {}, "missing value in row 0"),
        ({"time": [4, 2, 2, 2, 5, 2, 5]}, {}, "second time"),
        ({"time": np.nan}, {}, "'time'"),
        ({"event": range(7), "case": 1}, {}, "No set has a control"),
        ({}, {"case": "cases"}, "Did you mean 'case'"),
        ({}, {"time": "x"}, "also a column 'time'"),
        ({}, {"probability": "x"}, "above 0"),
    ],
)
def test_mistakes_are_named(long, change, options, message):
    with pytest.raises(rg.DataError, match=message):
        from_frame(long.assign(**change), **options)


def test_what_needs_a_log_says_so(long):
    data = from_frame(long.assign(sender="a", receiver="b"))
    for call in (
        lambda: data.assign(y="reciprocity()"),
        lambda: redrawn(data, 1),
        lambda: all_at_risk(data),
    ):
        with pytest.raises(rg.RemgofError, match="from_frame"):
            call()
