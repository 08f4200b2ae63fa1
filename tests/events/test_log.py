import json
import pickle
from itertools import pairwise

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import remgof_r as rg


def log(*rows, columns=("sender", "receiver", "time")):
    return pd.DataFrame(list(rows), columns=list(columns))


def rows(events):
    return [tuple(row) for row in events.to_frame().itertuples(index=False)]


def test_email_cleaning_matches_the_paper(data_dir, reference_dir):
    expected = json.loads((reference_dir / "emails.json").read_text())["cleaning"]
    events = rg.read_events(data_dir / "manufacturing.csv", ties="first")
    dropped = events.dropped
    assert (len(events), len(events.actors)) == (expected["events"], expected["actors"])
    assert len(events) + sum(dropped.values()) == expected["rows"]
    assert expected["rows"] - dropped["loops"] == expected["without_loops"]
    assert len(events) + dropped["ties"] == expected["without_duplicates"]
    assert "51 self-loops, 313 duplicates, 24,772 tied" in repr(events)
    raw = pd.read_csv(data_dir / "manufacturing.csv", sep=";", parse_dates=["EventDate"])
    pd.testing.assert_frame_equal(events.to_frame(), rg.Events(raw, ties="first").to_frame())
    kept = raw[raw.Sender != raw.Recipient].drop_duplicates("EventDate").EventDate.sort_values()
    days = (kept - kept.min()).dt.total_seconds() / 86400
    np.testing.assert_array_equal(events.to_frame().time, days)


def test_public_logs_with_attribute_rows_read_in_one_call(data_dir):
    mail = rg.read_events(
        data_dir / "enron_events.csv", where={"type": "email"}, time_format="unix"
    )
    assert (len(mail) + mail.dropped.get("loops", 0), mail.dropped["where"]) == (38388, 514)
    assert mail.clock.origin == pd.Timestamp(910930020, unit="s", tz="UTC")
    calls = rg.read_events(data_dir / "WTC_data.csv", where={"type": "call"})
    assert calls.to_frame().time.tolist() == list(range(1, 482))
    assert (len(calls.actors), calls.dropped) == (35, {"where": 40})


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3), st.integers(0, 4)), max_size=14),
    st.sampled_from(["keep", "first", "order"]),
    st.sampled_from(["drop", "keep"]),
)
def test_tie_and_loop_rules_match_their_definition(given_rows, ties, loops):
    given_rows = [*given_rows, (0, 1, 2)]
    expected = [row for row in given_rows if loops == "keep" or row[0] != row[1]]
    expected.sort(key=lambda row: row[2])
    if ties == "first":
        expected = [r for i, r in enumerate(expected) if i == 0 or r[2] != expected[i - 1][2]]
    events = rg.Events(log(*given_rows), ties=ties, loops=loops)
    assert rows(events) == expected
    assert list(events.actors) == sorted({actor for row in expected for actor in row[:2]})
    assert len(events) + sum(events.dropped.values()) == len(given_rows)
    steps = [ties == "order" or a[2] != b[2] for a, b in pairwise(expected)]
    assert events.stream.tick.tolist() == np.cumsum([0, *steps]).tolist()
    assert events.stream.sender.dtype == events.stream.receiver.dtype == np.int32


def test_unsorted_input_and_label_types_do_not_change_the_codes():
    frame = log((10, 9, 1), (9, 2, 2), (2, 100, 3))
    clean = rg.Events(frame)
    for other in (frame[::-1], frame.astype(str), frame.astype(float), frame.astype("category")):
        events = rg.Events(other)
        assert [str(actor) for actor in events.actors] == ["2", "9", "10", "100"]
        np.testing.assert_equal(vars(events.stream), vars(clean.stream))


def test_given_actors_keep_their_order_and_may_be_silent():
    events = rg.Events(log(("a", "b", 1)), actors=["c", "b", "a"])
    assert list(events.actors) == ["c", "b", "a"]
    assert rows(events) == [("a", "b", 1)]


def test_types_weights_and_other_columns_follow_their_events():
    frame = log(("a", "b", 2), ("b", "a", 1), ("a", "a", 0))
    frame = frame.assign(type=["mail", "call", "note"], weight=[2, 3, 4])
    plain = rg.Events(frame).stream
    assert (plain.type, plain.weight) == (None, None)
    events = rg.Events(frame, type="type", weight="weight")
    assert events.types == ("call", "mail")
    assert (events.stream.type.tolist(), events.stream.weight.tolist()) == (
        [0, 1],
        [3, 2],
    )
    assert rows(events) == [("b", "a", 1, "call", 3), ("a", "b", 2, "mail", 2)]
    assert rows(pickle.loads(pickle.dumps(events))) == rows(events)


def test_a_column_named_like_a_main_one_is_kept():
    frame = log(("a", "b", 5)).assign(wave=1)
    assert rg.Events(frame, time="wave").to_frame().iloc[0].to_dict() == {
        "sender": "a",
        "receiver": "b",
        "time": 1,
        "time_original": 5,
    }


def test_the_log_and_the_users_frame_are_independent():
    frame = log(("a", "b", 1.0), ("b", "a", 2.0)).assign(x=[1.0, 2.0])
    before, events = frame.copy(), rg.Events(frame, weight="x")
    pd.testing.assert_frame_equal(frame, before)
    out = events.to_frame()
    frame.loc[0, ["time", "x"]] = out.loc[0, ["time", "x"]] = 9.0
    assert rows(events)[0] == ("a", "b", 1, 1)


def test_filtered_rows_are_counted_and_not_checked():
    frame = log(("a", "b", 1), ("a", None, None), ("b", "a", 2)).assign(kind=[1, 2, 3])
    events = rg.Events(frame, where={"Kind": ["1", 3]})
    assert (len(events), events.dropped) == (2, {"where": 1})


@pytest.mark.parametrize(("cell", "split"), [("b; c;a;", ";"), (["b", "c", "a"], None)])
def test_recipients_of_one_message_are_simultaneous(cell, split):
    events = rg.Events(log(("a", cell), ("b", "a"), columns=["from", "to"]), split=split)
    assert rows(events) == [("a", "b", 1), ("a", "c", 1), ("b", "a", 2)]
    assert (events.stream.tick.tolist(), events.dropped) == ([0, 0, 1], {"loops": 1})


def test_an_unsplit_list_of_recipients_is_pointed_out():
    with pytest.warns(rg.RemgofWarning, match="split=';'"):
        rg.Events(log(("a", "b;c", 1), ("b", "a", 2)))


@pytest.mark.parametrize("make", [pl.DataFrame, pl.LazyFrame, pa.table, dict])
def test_other_kinds_of_table(make):
    dates = pd.to_datetime(["2021-01-02", "2021-01-01"]).to_pydatetime().tolist()
    table = make({"src": [2**62, 1], "dst": [[1, 2], [2**62 + 1]], "ts": dates})
    assert rows(rg.Events(table)) == [(1, 2**62 + 1, 0), (2**62, 1, 1), (2**62, 2, 1)]


@pytest.mark.parametrize(
    "names",
    [
        ("FROM", "To", "Date"),
        ("source", "target", "TimeStamp"),
        ("sender.id", "Recipient ID", "event_time"),
        ("actor1", "actor2", "Time (days)"),
        ("from_id", "to_id", "created_at"),
        (0, 1, 2),
    ],
)
def test_usual_column_names(names):
    assert rows(rg.Events(log(("a", "b", 4), columns=names))) == [("a", "b", 4)]


def test_times_in_the_index():
    frame = log(("a", "b", pd.Timestamp("2021-01-03")), ("b", "a", pd.Timestamp("2021-01-01")))
    assert rows(rg.Events(frame.set_index("time"))) == [("b", "a", 0), ("a", "b", 2)]


GOOD = log(("a", "b", 1), ("b", "c", 2))


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (GOOD, {"sender": "sendr"}, "Did you mean 'sender'"),
        (GOOD, {"receiver": "sender", "sender": 0}, "both name"),
        (GOOD, {"ties": "random"}, "ties='random'"),
        (GOOD, {"actors": ["a", "b"]}, "'c', who is not in actors=, in row 1"),
        (GOOD, {"actors": ["a", "b", "c", "a"]}, "'a' more than once"),
        (GOOD, {"actors": "abc"}, "list of labels"),
        (GOOD, {"where": {"sender": "A"}}, "Did you mean 'a'"),
        (GOOD, {"where": "sender=a"}, "maps columns"),
        (GOOD, {"weight": "sender"}, "not a number, in row 0"),
        (GOOD.assign(w=[1, None]), {"weight": "w"}, "missing value in row 1"),
        (GOOD.assign(sender=["a", None]), {}, "'sender' has a missing value in row 1"),
        (GOOD.assign(receiver=[" ", "c"]).set_axis(["x", "y"]), {}, "row with index x"),
        (GOOD.assign(time=[1, np.nan]), {}, "'time' has a missing value in row 1"),
        (GOOD.assign(time=[1, np.inf]), {}, "not finite"),
        (GOOD.assign(time=[True, False]), {}, "cannot be read as a time"),
        (GOOD.assign(sender=[1e18, 2.0]), {}, "too long for floating point"),
        (GOOD.assign(receiver="b"), {"loops": "error"}, "self-loop of 'b' in row 1"),
        (GOOD.assign(receiver=["a", "b"]), {}, "no other event is left"),
        (GOOD.rename(columns={"time": "moment"}), {}, "'moment' could be it.*time=False"),
        (GOOD.rename(columns={"sender": "who"}), {}, "sender="),
        (GOOD.rename(columns={"sender": "from"}).assign(source=1), {}, "could each be the sender"),
        (GOOD.set_axis(["sender", "time", "time"], axis=1), {}, "more than one column"),
        (GOOD[:0], {}, "no rows"),
        ("mail.csv", {}, "read_events"),
        (3, {}, "not int"),
    ],
)
def test_bad_input_names_its_cause(frame, options, message):
    with pytest.raises(rg.DataError, match=message):
        rg.Events(frame, **options)


def test_a_log_cannot_be_changed():
    events = rg.Events(pd.DataFrame({"sender": ["a"], "receiver": ["b"], "time": [1]}))
    with pytest.raises(AttributeError, match="cannot be changed"):
        events.actors = pd.Index(["c", "d"])
    assert pickle.loads(pickle.dumps(events)).actors.tolist() == ["a", "b"]
