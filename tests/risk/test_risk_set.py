import pickle

import numpy as np
import pandas as pd
import pytest
from small_logs import controls_of, log_of, value_at

import remgof_r as rg


def everyone(events, **options):
    return rg.sample(events, controls="all", risk_set=rg.RiskSet(**options))


def test_an_actor_who_joins_at_10_is_never_a_control_at_5():
    spells = [("a", None, None), ("b", 0, None), ("c", 10, None)]
    controls = controls_of(everyone(log_of("ab5 ab10"), presence=spells))
    assert controls == {0: ["ba"], 1: ["ac", "ba", "bc", "ca", "cb"]}


def test_actors_without_events_are_at_risk_and_reported():
    data = everyone(log_of("ab1"), allowed=[("a", "b"), ("a", "z")])
    assert controls_of(data) == {0: ["az"]}
    assert data.facts()["actors"] == "3, of whom 1 come from the risk set"


def test_actors_leave_and_return():
    spells = [("a", 0, 9), ("b", 0, 9), ("c", 0, 2), ("c", 1, 1), ("c", 4, 9)]
    controls = controls_of(everyone(log_of("ab2 ab3 ab4"), presence=spells))
    assert [len(found) for found in controls.values()] == [5, 1, 5]


def test_first_appearance_follows_the_row_order_of_ties():
    text = "ab1 bc2 ba2"
    assert controls_of(everyone(log_of(text), presence="first")) == {2: ["ab"]}
    in_order = everyone(log_of(text, ties="order"), presence="first")
    assert controls_of(in_order) == {2: ["ab", "ac", "bc", "ca", "cb"]}


def test_spells_from_a_file_with_dates_and_labels_as_typed(tmp_path):
    path = tmp_path / "staff.csv"
    path.write_text("Who;Start;End\n007;;\n7;2020-01-01;\n8;2020-01-01;2020-01-03\n")
    dates = pd.to_datetime(["2020-01-02", "2020-01-04"])
    events = rg.Events(pd.DataFrame({"sender": "007", "receiver": "7", "time": dates}))
    controls = controls_of(everyone(events, presence=path))
    assert (len(controls[0]), controls[1]) == (5, ["7007"])


def test_two_actors_with_the_reverse_forbidden_have_no_control():
    with pytest.raises(rg.DataError, match="No event has a possible control"):
        everyone(log_of("ab1 ab2"), forbidden=[("b", "a")])


def test_an_event_without_a_control_is_counted_and_stays_in_the_history():
    spells = [("a", 0, 9), ("b", 0, 9), ("c", 2, 9)]
    with pytest.warns(rg.RemgofWarning, match="1 event.* no possible control"):
        data = everyone(log_of("ab1 ab2"), forbidden=[("b", "a")], presence=spells)
    assert (len(data), data.facts()["no possible control"]) == (1, "1")
    assert value_at(data, "repetition(form='indicator')", 1, "ab") == 1


def test_two_modes_come_from_the_log_or_from_a_list():
    events = log_of("ax1 by2")
    assert controls_of(everyone(events, two_mode=True))[0] == ["ay", "bx", "by"]
    listed = everyone(events, two_mode=True, senders={"a", "b", "c"})
    assert controls_of(listed)[0] == ["ay", "bx", "by", "cx", "cy"]
    assert controls_of(everyone(events, two_mode=True, receivers=["x", "y"]))[1][0] == "ax"


def test_undirected_dyads_have_one_form_and_one_history():
    data = everyone(log_of("ba1 ab2 cb3"), directed=False)
    assert data.to_frame().query("case == 1")["sender"].tolist() == ["a", "a", "b"]
    assert value_at(data, "repetition(form='count')", 2, "ab") == 2
    assert list(data.scope.column("dyad").categories) == ["a -- b", "a -- c", "b -- c"]


def test_self_loops_are_at_risk_only_if_the_log_has_one():
    data = everyone(log_of("aa1 ab2", loops="keep"))
    assert controls_of(data)[1] == ["aa", "ba", "bb"]
    assert "self-loops" in repr(data)
    assert controls_of(everyone(log_of("ab2", loops="keep")))[0] == ["ba"]


def test_events_before_start_need_not_be_at_risk():
    risk_set = rg.RiskSet(forbidden=[("a", "b")])
    assert len(rg.sample(log_of("ab1 bc2"), design="uniform", risk_set=risk_set, start=2)) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"forbidden": [("b", "c")]}, r"Event 1 \('b' to 'c' at time 2\).*forbidden"),
        ({"allowed": [("a", "b")]}, "Event 1 .*not among the allowed"),
        ({"once": True}, "Event 2 .*fired before"),
        ({"senders": ["a"]}, "sender is not among the senders"),
        ({"presence": [("a", 0, 9), ("b", 0, 9), ("c", 3, 9)]}, "receiver is not present"),
        ({"presence": [("a", 0, 9), ("b", 0, 9)]}, "no row for 'c'"),
        ({"presence": [("a", 9, 0), ("b", 0, 9), ("c", 0, 9)]}, "'a' leaves before entering"),
        ({"presence": {"actor": ["a"], "enter": [0], "quit": [1]}}, "'enter' and 'leave'"),
        ({"presence": "frist"}, "or 'first'"),
        ({"two_mode": True}, "'b' cannot be both"),
        ({"two_mode": True, "senders": ["a"], "receivers": ["b"]}, "mode of 'c' is unknown"),
        ({"two_mode": True, "directed": False}, "Without direction"),
        ({"forbidden": [(1, 2)]}, "same labels"),
        ({"forbidden": [("a", None)]}, "missing value"),
        ({"forbidden": ("a", "b")}, "list of equally long tuples"),
        ({"forbidden": [("a", "c", "call")]}, "no types"),
        ({"allowed": {"one": ["a"], "other": ["b"]}}, "one column 'sender'"),
        ({"senders": "abc"}, "list of labels"),
        ({"once": "no"}, "True or False"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(rg.DataError, match=message):
        everyone(log_of("ab1 bc2 ab3"), **options)


def test_a_risk_set_keeps_its_own_copy_and_can_be_pickled():
    pairs = pd.DataFrame({"from": ["a"], "to": ["c"]})
    risk_set = rg.RiskSet(forbidden=pairs, once=True)
    pairs.loc[0, "to"] = "b"
    risk_set = pickle.loads(pickle.dumps(risk_set))
    assert repr(risk_set) == "RiskSet: directed, 1 forbidden pair(s), each dyad fires once"
    assert (
        "ac"
        not in controls_of(
            rg.sample(log_of("ab1 bc2"), design="uniform", controls=9, risk_set=risk_set)
        )[0]
    )


def test_it_can_be_asked_without_a_log():
    spells = [(0, 0, 5), (1, 0, None), (2, 3, None)]
    risk = rg.RiskSet(presence=spells, forbidden=[(1, 2)]).resolve(pd.Index([0, 1]))
    found = risk.contains(np.array([0, 2, 1]), np.array([1, 1, 2]), np.array([[1.0], [6.0]]))
    assert found.tolist() == [[True, False, False], [False, True, False]]
    with pytest.raises(rg.DataError, match="needs a log"):
        rg.RiskSet(presence="first").resolve(pd.Index([0, 1]))
