import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import remgof_r as rg

COLUMNS = ["sender", "receiver", "time", "type", "value"]
CALL = ("a", "b", 1, "call", 1)


def test_enron_attributes_equal_a_pivot_of_their_rows(data_dir):
    path = data_dir / "enron_events.csv"
    rows = pd.read_csv(path).query("type != 'email'")
    expected = rows.pivot_table(index="sender.id", columns="type", values="weight").fillna(0)
    people = rg.read_attributes(path).set_index("actor")
    assert people.shape == expected.shape == (156, 6)
    for name in expected:
        assert people[name.replace(".", "_")].to_dict() == expected[name].to_dict()


def test_listed_actors_who_never_call_are_at_risk(data_dir):
    path = data_dir / "WTC_data.csv"
    people = rg.read_attributes(path)
    assert people.query("is_ICR == 1")["actor"].tolist() == [13, 14, 32]
    assert len(rg.read_events(path, where={"type": "call"}).actors) == 35
    calls = rg.read_events(path, where={"type": "call"}, actors=people)
    frame = rg.sample(calls, controls="all", start=481).attach(actors=people).to_frame()
    assert (len(frame), frame["sender_is_ICR"].sum()) == (37 * 36, 3 * 36)


def test_labels_stay_as_typed_and_each_attribute_gets_its_own_type(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text(
        "From;To;Date;Kind;Says\n007;;;age;30,5\nNA;NA;;age;41\n7;;;team;x\n007;;;team;01\n"
        "NA;;;is boss;\n7;7;01.02.2021;mail;\n007;NA;02.02.2021;mail;\n"
    )
    people = rg.read_attributes(path, type="kind", value="says").set_index("actor")
    assert people.columns.tolist() == ["age", "team", "is_boss"]
    assert people["age"].dropna().to_dict() == {"007": 30.5, "NA": 41}
    assert people["team"].dropna().to_dict() == {"7": "x", "007": "01"}
    assert people["is_boss"].to_dict() == {"7": 0, "007": 0, "NA": 1}


@settings(max_examples=20)
@given(
    changes=st.dictionaries(
        st.tuples(st.sampled_from("abc"), st.integers(0, 5), st.sampled_from("xy")),
        st.integers(2, 9),
    ),
    dated=st.booleans(),
)
def test_a_later_row_holds_from_its_time_until_the_next(changes, dated):
    changes = {("a", 0, "x"): 2, ("b", 3, "y"): 3, ("c", 2, "flag"): 1} | changes
    rows = [(who, who, when, name, value) for (who, when, name), value in changes.items()]
    rows += [("a", "b", when, "call", 1) for when in range(1, 7)]
    log, options = pd.DataFrame(rows, columns=COLUMNS), {}
    if dated:
        log["time"], options = 1_600_000_000 + 86_400 * log["time"], {"time_format": "unix"}
    people = rg.read_attributes(log, **options)
    events = rg.Events(log, where={"type": "call"}, actors=people, **options)
    frame = rg.sample(events, controls="all").attach(actors=people).to_frame()
    for name, absent in (("x", np.nan), ("y", np.nan), ("flag", 0)):
        expected = []
        for who, event in zip(frame["sender"], frame["event"], strict=True):
            held = [changes[who, t, name] for t in range(event + 1) if (who, t, name) in changes]
            expected.append(held[-1] if held else absent)
        np.testing.assert_array_equal(frame[f"sender_{name}"], expected)


def test_values_under_an_unknown_name_do_not_pass_for_flags():
    rows = [("a", "a", 0, "age", 30), ("b", "b", 0, "age", 40), CALL]
    log = pd.DataFrame(rows, columns=[*COLUMNS[:4], "amount"])
    with pytest.raises(rg.DataError, match="'amount' could hold"):
        rg.read_attributes(log)
    assert rg.read_attributes(log, value="amount")["age"].tolist() == [30, 40]
    assert rg.read_attributes(log, value=False)["age"].tolist() == [1, 1]


def test_attributes_between_events_without_times_are_pointed_out():
    log = pd.DataFrame([CALL, ("a", "a", 2, "boss", 1), CALL], columns=COLUMNS)
    with pytest.warns(rg.RemgofWarning, match="from the beginning"):
        rg.read_attributes(log, time=False)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([], "No value of 'type'"),
        ([("a", "a", 0, "x", 2), ("a", "a", 0, "x", 3)], "second value.* row 1"),
        ([("a", "a", 0, "x", 2), ("b", "b", 0, "x", None)], "missing value in row 1"),
        ([("a", "a", 0, "x.y", 2), ("a", "a", 0, "x y", 3)], "column 'x_y'"),
        ([("a", "a", 0, "Date", 2)], "column 'Date'"),
    ],
)
def test_mistakes_are_named(rows, message):
    with pytest.raises(rg.DataError, match=message):
        rg.read_attributes(pd.DataFrame([*rows, CALL], columns=COLUMNS))
