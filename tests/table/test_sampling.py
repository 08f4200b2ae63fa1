import numpy as np
import pandas as pd
import pytest
from other_rows import redrawn
from pandas.testing import assert_frame_equal
from small_logs import controls_of, log_of, random_log, value_at

import remgof_r as rg

REPLY = "reciprocity(form='indicator')"


def table(*rows):
    return pd.DataFrame(rows, columns=["event", "sender", "receiver"])


def test_the_long_frame_has_each_case_first():
    events = random_log(50, 5)
    data = rg.sample(events, design="uniform", controls=3, rng=1)
    frame = data.to_frame()
    assert list(frame) == ["event", "case", "time", "sender", "receiver"]
    assert frame["case"].tolist() == [1, 0, 0, 0] * len(data)
    cases = frame.query("case == 1").set_index("event").rename_axis(None)
    assert_frame_equal(cases[["sender", "receiver", "time"]], events.to_frame())


@pytest.mark.parametrize("rng", [None, 5, np.random.default_rng(1), np.random.SeedSequence(2)])
def test_the_recorded_seed_repeats_the_draw(rng):
    events = random_log(50, 9)
    data = rg.sample(events, design="uniform", rng=rng)
    seed = int(data.facts()["seed"])
    assert_frame_equal(rg.sample(events, design="uniform", rng=seed).to_frame(), data.to_frame())
    assert not rg.sample(events, design="uniform", rng=seed + 1).to_frame().equals(data.to_frame())


def test_simultaneous_events_see_no_reciprocity_and_stay_at_risk():
    data = rg.sample(log_of("ab1 ba1"), design="uniform")
    assert controls_of(data) == {0: ["ba"], 1: ["ab"]}
    assert not data.assign(x=REPLY).to_frame()["x"].any()


def test_a_control_does_not_make_a_later_event_reciprocal():
    data = rg.sample(log_of("ca1 ab2"), controls=table((0, "b", "a"), (1, "a", "c")))
    assert (value_at(data, REPLY, 1, "ab"), value_at(data, REPLY, 1, "ac")) == (0, 1)


def test_events_before_start_count_as_history_also_in_windows():
    data = rg.sample(log_of("ab1 ab4 ab5 ab6"), design="uniform", start=5)
    assert (data.scope.rows.event.tolist(), data.facts()["history only"]) == (
        [2, 3],
        "2",
    )
    assert value_at(data, "repetition(form='count')", 2, "ab") == 2
    assert value_at(data, "repetition(form='count', window=2.5)", 2, "ab") == 1


def test_start_may_be_a_date():
    dates = pd.date_range("2020-01-01", periods=4)
    events = rg.Events(pd.DataFrame({"sender": "a", "receiver": "b", "time": dates}))
    assert rg.sample(events, design="uniform", start="2020-01-03").scope.rows.event.tolist() == [
        2,
        3,
    ]


def test_unsorted_input_equals_sorted():
    events = random_log(60, 6)
    shuffled = rg.Events(events.to_frame().sample(frac=1, random_state=1))
    frames = [
        rg.sample(log, design="uniform", rng=1).assign(x=REPLY).to_frame()
        for log in (events, shuffled)
    ]
    assert_frame_equal(*frames)


def test_fewer_at_risk_than_asked_for_are_all_taken_and_reported():
    risk = rg.RiskSet(presence=[("a", 0, 9), ("b", 0, 9), ("c", 2, 9)])
    data = rg.sample(log_of("ab1 bc2"), design="uniform", controls=4, risk_set=risk)
    assert data.outcome.sizes.tolist() == [2, 5]
    assert "1 to 4 per event, drawn uniformly; 1 event(s) have fewer" in repr(data)


def test_given_controls_are_taken_as_they_are(tmp_path):
    given = table((2, "c", "c"), (1, "a", "c"), (2, "c", "a"), (2, "c", "c"))
    given.to_csv(tmp_path / "controls.csv", index=False)
    for controls in (given, tmp_path / "controls.csv", str(tmp_path / "controls.csv")):
        data = rg.sample(log_of("ab1 bc2 ca3"), design="uniform", controls=controls)
        assert controls_of(data) == {1: ["ac"], 2: ["ca", "cc", "cc"]}
    assert (data.seed, data.facts()["history only"]) == (None, "1")
    assert redrawn(data, 1).outcome.sizes.tolist() == [2, 4]
    assert len(rg.sample(log_of("ab1 bc2 ca3"), controls=given, start=3)) == 1


def test_the_published_email_controls_keep_their_self_loops(data_dir):
    data = rg.sample(rg.datasets.emails(), controls=rg.datasets.email_controls())
    frame = data.to_frame()
    assert (len(data), (frame["sender"] == frame["receiver"]).sum()) == (57_790, 337)


def test_a_control_has_a_type_of_its_own_under_either_name():
    frame = pd.DataFrame({"sender": "a", "receiver": "b", "time": [1, 2], "kind": ["x", "y"]})
    events = rg.Events(frame.assign(tags=[["p"], []]), type="kind")
    long = rg.sample(events, controls="all").assign(y="kind == 'y'").to_frame().query("event == 0")
    assert long["type"].tolist() == long["kind"].tolist() == ["x", "y", "x", "y"]
    assert long["y"].tolist() == [0, 1, 0, 1]
    untyped = rg.sample(events, controls=table((1, "b", "a")))
    assert untyped.to_frame()["type"].tolist() == ["y", "y"]
    assert_frame_equal(redrawn(untyped, 1).to_frame(), untyped.to_frame())
    typed = rg.sample(events, controls=table((1, "a", "b")).assign(type="x"))
    assert typed.to_frame()["type"].tolist() == ["y", "x"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"controls": bad}, "whole number from 1") for bad in (0, -1, 1.5, True, "every")),
        ({"controls": [1, 2]}, "a number, 'all', or a table"),
        ({"controls": table((2, "a", "b"))}, "from 0 to 1"),
        ({"controls": table((0.5, "a", "b"))}, "from 0 to 1"),
        ({"controls": table((0, "a", "z"))}, "unknown 'z'"),
        ({"controls": table((0, "a", None))}, "missing value"),
        ({"controls": table()}, "no row"),
        ({"controls": table((0, "a", "b")).assign(case=1)}, "holds cases"),
        ({"controls": table((0, "a", "b")).drop(columns="event")}, "column 'event'"),
        ({"start": 3}, "after the last event"),
        ({"start": [1, 2]}, "one time"),
        ({"rng": -1}, "rng=-1"),
        ({"rng": "seed"}, "rng='seed'"),
        ({"risk_set": "all"}, "takes a RiskSet"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(rg.DataError, match=message):
        rg.sample(log_of("ab1 bc2"), **options)


def test_a_frame_is_not_a_log():
    with pytest.raises(rg.DataError, match=r"Events\(frame\)"):
        rg.sample(pd.DataFrame(), design="uniform")


def test_dropped_rows_are_described_as_the_log_does():
    log = pd.DataFrame({"sender": list("aba"), "receiver": list("bab"), "kind": list("xxy")})
    assert "1 not selected by where=" in repr(
        rg.sample(rg.Events(log, where={"kind": "x"}), design="uniform")
    )


def test_sets_of_equal_size_store_their_size_once():
    log = pd.DataFrame({"sender": [0, 1, 2, 0], "receiver": [1, 2, 0, 2], "time": [1, 2, 3, 4]})
    table = rg.sample(rg.Events(log), design="uniform", controls=2, rng=1)
    assert table.rows.sizes.strides == (0,)
    assert table.outcome.start.tolist() == [0, 3, 6, 9, 12]


def test_controls_do_not_repeat_the_random_numbers_that_made_the_log():
    """With one stream for both, the control of each event had the event's sender."""
    senders = np.random.default_rng(1).integers(50, size=2_000)
    log = pd.DataFrame({"sender": senders, "receiver": (senders + 1) % 50, "time": range(2_000)})
    for controls in (1, 3):
        frame = rg.sample(rg.Events(log), design="uniform", controls=controls, rng=1).to_frame()
        drawn = frame.query("case == 0")["sender"].to_numpy()[:2_000].astype(int)
        assert abs(np.corrcoef(senders, drawn)[0, 1]) < 0.1
