import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal
from small_logs import log_of, value_at

import remgof_r as rg

STAFF = pd.DataFrame({"actor": list("abc"), "age": [30, 45, 50], "team": list("uuv")})


@pytest.fixture(scope="module")
def data():
    return rg.sample(log_of("ab1 bc2 ca3"), controls="all")


def test_sender_receiver_same_and_difference(data):
    data = data.attach(actors=STAFF)
    expected = {"sender_age": 30, "receiver_age": 50, "difference(age)": -20, "same(team)": 0}
    assert {text: value_at(data, text, 0, "ac") for text in expected} == expected
    assert value_at(data, "same('team') + same(age)", 0, "ba") == 1


CHANGES = st.dictionaries(
    st.tuples(
        st.sampled_from("abcz"), st.sampled_from("abc"), st.sampled_from([-np.inf, 1, 2, 2.5])
    ),
    st.integers(0, 99),
    min_size=1,
)


@settings(max_examples=25)
@given(changes=CHANGES)
def test_a_value_is_the_last_one_strictly_before(data, changes):
    rows = [(*key, value) for key, value in {("a", "b", 9): 0, **changes}.items()]
    dyads = pd.DataFrame(rows, columns=["sender", "receiver", "time", "x"])
    actors = dyads.drop(columns="receiver").drop_duplicates(["sender", "time"])
    series = dyads[["time", "x"]].drop_duplicates("time")
    for argument, table, keys, name in (
        ("dyads", dyads, ["sender", "receiver"], "x"),
        ("actors", actors, ["sender"], "sender_x"),
        ("series", series, [], "x"),
    ):
        frame = data.attach(**{argument: table.replace(-np.inf, np.nan)}).to_frame()
        known = table.sort_values("time").to_dict("records")
        expected = [
            [np.nan]
            + [
                k["x"]
                for k in known
                if k["time"] < row["time"] and all(k[c] == row[c] for c in keys)
            ]
            for row in frame.to_dict("records")
        ]
        assert_array_equal(frame[name], [values[-1] for values in expected])


def test_an_extra_actor_and_a_repeated_row_change_nothing(data):
    more = pd.concat([pd.DataFrame({"actor": ["z"], "team": ["w"]}), STAFF, STAFF[:1]])
    frames = [data.attach(actors=t[list(STAFF)]).to_frame() for t in (more, STAFF)]
    assert_frame_equal(*frames, check_categorical=False)


@pytest.mark.parametrize("table", [STAFF[:2], STAFF.assign(age=[30, 45, None])])
def test_a_missing_actor_matters_only_while_at_risk(data, table):
    with pytest.raises(rg.DataError, match="'sender_age' is missing.*no value for 'c'"):
        data.attach(actors=table).assign(x="sender_age")
    gone = rg.RiskSet(presence=[("a", 0, 9), ("b", 0, 9), ("c", 0, 1)])
    later = rg.sample(log_of("ca1 ab2"), design="uniform", risk_set=gone, start=2).attach(
        actors=table
    )
    assert value_at(later, "difference(age)", 1, "ab") == -15


def test_a_table_of_senders_only_serves_two_mode_data():
    data = rg.sample(log_of("ax1 by2"), controls="all", risk_set=rg.RiskSet(two_mode=True))
    assert value_at(data.attach(actors=STAFF), "sender_age", 0, "by") == 45


def test_defaults_fill_absent_rows_and_empty_cells(data):
    ties = {"from": ["a", "b"], "to": ["b", "c"], "met": [1, None], "how": ["work", "club"]}
    data = data.attach(dyads=ties, default={"met": 0, "how": "not"})
    assert [value_at(data, "met", 0, dyad) for dyad in ("ab", "ba", "bc")] == [1, 0, 0]
    assert [value_at(data, "how", 0, dyad) for dyad in ("ab", "ba")] == ["work", "not"]


def test_undirected_dyads_are_found_either_way_round():
    data = rg.sample(log_of("ab1 bc2"), controls="all", risk_set=rg.RiskSet(directed=False))
    data = data.attach(dyads={"from": ["c"], "to": ["a"], "km": [4]}, default=0)
    assert value_at(data, "km", 0, "ac") == 4


def test_files_and_dates(tmp_path):
    dates = pd.to_datetime(["2020-01-02", "2020-01-04"])
    data = rg.sample(
        rg.Events(pd.DataFrame({"sender": "007", "receiver": "7", "time": dates})), design="uniform"
    )
    path = tmp_path / "staff.csv"
    path.write_text("badge;Date;pay\n007;;1,5\n7;2019-06-01;2\n7;2020-01-03;3\n")
    rain = pd.Series([1, 2], index=pd.to_datetime(["2020-01-01", "2020-01-02"]), name="rain")
    cases = data.attach(actors=path, series=rain).to_frame().query("case == 1")
    assert cases[["sender_pay", "receiver_pay", "rain"]].to_numpy().tolist() == [
        [1.5, 2, 1],
        [1.5, 3, 2],
    ]


@pytest.mark.parametrize(
    "table",
    [
        STAFF.set_index("actor"),
        STAFF.set_index("actor").rename_axis(None),
        STAFF.set_index("actor")["age"],
        STAFF.rename(columns={"actor": "person"}),
        STAFF.rename(columns={"actor": "ID"}).iloc[::-1, ::-1],
        STAFF.rename(columns={"team": "name"}).set_index("actor").rename_axis("person"),
    ],
)
def test_the_key_of_an_actor_table_is_found(data, table):
    assert value_at(data.attach(actors=table), "sender_age", 0, "bc") == 45


def test_a_table_made_elsewhere_takes_attributes_too(data):
    own = rg.CaseControl.from_frame(data.to_frame())
    assert_frame_equal(own.attach(actors=STAFF).to_frame(), data.attach(actors=STAFF).to_frame())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs a table"),
        ({"actors": STAFF.assign(actor=[1, 2, 3]), "default": 0}, "same labels"),
        ({"actors": STAFF.assign(actor=list("aab"))}, "different values for 'a'"),
        ({"actors": STAFF[["actor"]]}, "no values"),
        ({"actors": STAFF, "default": "none"}, "'age' holds numbers"),
        ({"actors": STAFF, "default": {"agee": 0}}, "Did you mean 'age'"),
        ({"actors": STAFF.assign(date="2020-01-01")}, "plain numbers"),
        ({"dyads": STAFF}, "one column 'sender'"),
        ({"series": {"rain": [1]}}, "one column 'time'"),
        ({"series": {"time": [1], "sender": [1]}}, "already is a column 'sender'"),
    ],
)
def test_mistakes_are_named(data, options, message):
    with pytest.raises(rg.DataError, match=message):
        data.attach(**options)
