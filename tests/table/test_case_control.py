import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from other_rows import all_at_risk, redrawn, scope_for
from pandas.testing import assert_frame_equal
from small_logs import log_of, random_log

import remgof_r as rg
from remgof_r.covariates.expression import parse_expression
from remgof_r.risk import population

COUNT = "repetition(form='count')"


def with_covariates(data):
    levels = pd.DataFrame({"actor": [*range(6), 2], "time": [None] * 6 + [20], "level": range(7)})
    return data.attach(actors=levels).assign(
        n=COUNT,
        side=lambda frame: np.where(frame["sender"] < 3, "low", "high"),
        x="n + sender_level + (side == 'low')",
    )


@pytest.fixture(scope="module")
def events():
    return random_log(40, 6)


@pytest.fixture(scope="module")
def data(events):
    return with_covariates(
        rg.sample(events, design="uniform", controls=2, strata="receiver", start=5, rng=1)
    )


def test_assign_returns_a_new_table_and_copies_arrays():
    data, values = rg.sample(log_of("ab1 ba2"), design="uniform"), np.arange(4.0)
    more = data.assign(x=values, y="2 * x", x2=lambda frame: frame["y"] + 1, one=1, self=values)
    values[:] = 0
    assert more.to_frame()["x2"].tolist() == [1, 3, 5, 7]
    assert more.scope.column("x").tolist() == [0, 1, 2, 3]
    assert "x" not in data.to_frame()


def test_the_class_says_how_to_make_a_table():
    with pytest.raises(TypeError, match="sample.*from_frame"):
        rg.CaseControl(pd.DataFrame())


def test_a_reordered_series_is_aligned_with_the_rows():
    data = rg.sample(log_of("ab1 ba2"), design="uniform")
    frame = data.assign(t=lambda f: f.sort_values("time", ascending=False)["time"]).to_frame()
    assert frame["t"].tolist() == [1, 1, 2, 2]


def test_replacing_a_covariate_leaves_earlier_ones_alone():
    data = (
        rg.sample(log_of("ab1 ba2"), design="uniform")
        .assign(x="time", y="x", z="time")
        .assign(x="10 * x")
    )
    for table in (data, redrawn(data, 1)):
        assert table.to_frame()[["x", "y"]].iloc[-1].tolist() == [20, 2]
        assert list(table.scope.definitions) == ["z"]


def test_the_logs_columns_are_repeated_over_each_set():
    dates = pd.date_range("2020-01-01", periods=3)
    extra = {
        "size": pd.array([1, None, 3], dtype="Int64"),
        "urgent": [True, False, True],
        "topic": ["v", "u", None],
        "due": dates + pd.Timedelta(hours=12),
        "thread": [0, 2**60, 2**60 + 1],
    }
    log = pd.DataFrame({"sender": "a", "receiver": "b", "time": dates, **extra})
    column = rg.sample(rg.Events(log), design="uniform", start=1).scope.column
    assert_array_equal(column("size"), [np.nan, np.nan, 3, 3])
    assert_array_equal(column("urgent"), np.array([0.0, 0, 1, 1]), strict=True)
    assert_array_equal(column("due"), [1.5, 1.5, 2.5, 2.5])
    assert column("topic").codes.tolist() == [0, 0, -1, -1]
    assert column("thread").codes.tolist() == [0, 0, 1, 1]


def test_dyads_stay_apart_whatever_their_labels():
    log = pd.DataFrame({"sender": ["a -> b", "a"], "receiver": ["c", "b -> c"], "time": [1, 2]})
    assert len(rg.sample(rg.Events(log), controls="all").scope.column("dyad").categories) == 12


def test_statistics_are_computed_once_and_cannot_be_changed(data):
    count = parse_expression(COUNT)
    values = count.evaluate(data.scope)
    assert values is count.evaluate(data.assign(y="time").scope)
    assert not values.flags.writeable


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        ({"y": "sidd"}, "Did you mean 'side'"),
        ({"y": "reciprocity"}, r"write reciprocity\(\)"),
        ({"y": "level"}, r"same\(level\)"),
        ({"y": [1, 2]}, "2 values, but the table has 105 rows"),
        ({"y": np.zeros((105, 2))}, "one column at a time"),
        ({"y": lambda frame: None}, "it is NoneType"),
        ({"y": [[1]] * 105}, "lists"),
        ({"y": pd.date_range("2020", periods=105)}, "plain numbers"),
        ({"time": "x"}, "Choose another name"),
    ],
)
def test_mistakes_are_named(data, covariates, message):
    with pytest.raises(rg.RemgofError, match=message):
        data.assign(**covariates)


@pytest.mark.parametrize("controls", [None, 3, "all"])
def test_a_redraw_equals_a_fresh_sample(events, data, controls):
    fresh = rg.sample(
        events, design="uniform", controls=controls or 2, strata="receiver", start=5, rng=2
    )
    again = redrawn(data, 2, controls)
    assert_frame_equal(again.to_frame(), with_covariates(fresh).to_frame())
    assert again.facts() == fresh.facts()


def test_plain_values_cannot_be_redrawn_and_matter_to_predictions_only_if_used(data):
    data = data.assign(noise=np.zeros(105))
    with pytest.raises(rg.DataError, match="'noise' was assigned as plain values"):
        redrawn(data, 1)
    scope = all_at_risk(data)[1]
    assert len(scope.column("n")) == 30
    with pytest.raises(rg.DataError, match="'noise' was assigned as plain values"):
        scope.column("noise")


def test_a_table_can_be_pickled(events):
    data = rg.sample(events, design="uniform", risk_set=rg.RiskSet(presence="first"), rng=1).assign(
        n=COUNT
    )
    copy = pickle.loads(pickle.dumps(data))
    assert_frame_equal(redrawn(copy, 2).to_frame(), redrawn(data, 2).to_frame())


def test_the_dyads_at_risk_are_the_full_set_of_an_event_at_that_time(events, data):
    full = with_covariates(rg.sample(events, controls="all")).to_frame()
    expected = full.query("time == 25").sort_values(["sender", "receiver"])
    frame, scope = all_at_risk(data, 25)
    assert_array_equal(frame[["sender", "receiver"]], expected[["sender", "receiver"]])
    assert_array_equal(scope.column("x"), expected["x"])
    assert_array_equal(all_at_risk(data, 25, 4)[1].column("x"), expected.query("sender == 4")["x"])


def test_without_a_time_everything_up_to_the_last_event_is_known():
    data = rg.sample(log_of("ab1 bc2"), design="uniform", risk_set=rg.RiskSet(once=True))
    frame, scope = all_at_risk(data.attach(series={"time": [0, 2], "level": [5, 6]}))
    assert (frame["sender"] + frame["receiver"]).tolist() == ["ac", "ba", "ca", "cb"]
    assert parse_expression("level * reciprocity(form='indicator')").evaluate(scope)[3] == 6
    assert len(all_at_risk(data, 2)[0]) == 5


def test_an_undirected_actor_is_at_either_end():
    frame, _ = all_at_risk(
        rg.sample(log_of("ab1 bc2"), design="uniform", risk_set=rg.RiskSet(directed=False)),
        None,
        "b",
    )
    assert (frame["sender"] + frame["receiver"]).tolist() == ["ab", "bc"]


def test_listing_those_at_risk_has_limits(data, monkeypatch):
    monkeypatch.setattr(population, "MAX_AT_RISK", 10)
    assert len(all_at_risk(data, None, 1)[0]) == 5
    with pytest.raises(rg.DataError, match="one sender at a time"):
        all_at_risk(data)
    with pytest.raises(rg.DataError, match="no actor 'z'"):
        all_at_risk(data, None, "z")
    with pytest.raises(rg.DataError, match="No dyad is at risk"):
        all_at_risk(rg.sample(log_of("ab1 ba2"), risk_set=rg.RiskSet(presence="first")), 0)


def test_new_rows_in_any_order_get_the_tables_values(data):
    rows = data.to_frame().sample(frac=1, random_state=1)
    bare = rows[["sender", "receiver", "time"]]
    assert_array_equal(scope_for(data, bare).column("x"), rows["x"])
    assert_array_equal(scope_for(data, bare.assign(n=0)).column("x"), rows["x"] - rows["n"])


def test_new_rows_know_the_tables_levels(data):
    high = data.to_frame().query("side == 'high'")
    for columns in (["side"], ["sender", "receiver", "time"]):
        assert not parse_expression("side == 'low'").evaluate(scope_for(data, high[columns])).any()
    grouped = data.assign(group="factor(n)")
    levels = list(grouped.scope.column("group").categories)
    assert list(scope_for(grouped, {"group": [99, 1]}).column("group").categories) == [*levels, 99]


def test_a_tables_own_rows_keep_their_place_among_ordered_ties():
    data = rg.sample(log_of("ab1 ab1 ab1", ties="order"), design="uniform").assign(n=COUNT)
    frame = data.to_frame()
    assert_array_equal(scope_for(data, frame.drop(columns="n")).column("n"), [0, 0, 1, 0, 2, 0])
    assert not scope_for(data, frame.drop(columns=["n", "event"])).column("n").any()


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({"sender": [1], "receiver": [2]}, "need sender, receiver and time"),
        ({"sender": [1], "receiver": [77], "time": [3]}, "no actor '77'"),
        ({"sender": [], "receiver": [], "time": []}, "no rows"),
    ],
)
def test_new_rows_that_cannot_be_completed(data, rows, message):
    with pytest.raises(rg.DataError, match=message):
        scope_for(data, rows).column("n")


def test_a_replaced_column_in_new_rows_is_ambiguous():
    long = pd.DataFrame({"event": 0, "case": [1, 0], "time": 0, "x": [1, 2]})
    with pytest.warns(rg.RemgofWarning, match="already replaced"):
        scope_for(rg.CaseControl.from_frame(long).assign(x="log(x)"), long)
