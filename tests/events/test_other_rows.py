"""Rows that are not events: the controls of a case-control table, and a closing row."""

import ast
import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from small_logs import random_log

import remgof_r as rg

pytestmark = pytest.mark.filterwarnings("error::remgof_r.RemgofWarning")

EVENTS = random_log(30, 6)
LOG = EVENTS.to_frame()
LONG = rg.sample(EVENTS, design="uniform", controls=3, rng=1).to_frame()
CASE = LONG["case"] == 1


def advised_selections(error):
    return [ast.literal_eval(text) for text in re.findall(r"where=(\{.*?\})", str(error))]


@pytest.mark.parametrize(
    "table",
    [
        LONG,
        LONG.sample(frac=1, random_state=1),
        LONG.drop(columns="event"),
        LONG.assign(case=np.where(CASE, "TRUE", "FALSE")),
        LONG.assign(time=LONG["time"] // 4).rename(columns={"case": "IS_OBSERVED"}),
        LONG.rename(columns={"event": "stratum", "case": "y"}),
        LONG.assign(case=CASE).rename(columns={"event": "id", "case": "event"}),
        LONG.assign(case=np.where(CASE, "case", "control")).rename(columns={"case": "kind"}),
    ],
)
def test_a_long_table_is_refused_and_each_remedy_works(table, tmp_path):
    table.to_csv(path := tmp_path / "long.csv", index=False)
    with pytest.raises(rg.DataError, match="the 90 control") as refusal:
        rg.read_events(path)
    only_events, every_row = advised_selections(refusal.value)
    found = rg.read_events(path, where=only_events).to_frame()
    assert_frame_equal(found[["sender", "receiver"]], LOG[["sender", "receiver"]])
    assert len(rg.read_events(path, where=every_row)) == 120
    sets = next(name for name in ("stratum", "id", "event", "time") if name in table)
    assert len(rg.CaseControl.from_frame(path, event=sets, case=next(iter(only_events)))) == 30


@pytest.mark.parametrize(
    "marks", [{"is_control": 1 - LONG["case"]}, {"status": np.where(CASE, "seen", "drawn")}]
)
def test_other_ways_to_mark_cases(marks):
    table = LONG.drop(columns="case").assign(**marks)
    with pytest.raises(rg.DataError, match="one that is 1 for cases") as refusal:
        rg.Events(table)
    assert len(rg.Events(table, where=advised_selections(refusal.value)[0])) == 30


@pytest.mark.parametrize(
    "table",
    [
        LONG.rename(columns={"case": "z"}),
        LONG[:12].rename(columns={"case": "y"}),
        LONG.assign(time=range(120)).drop(columns="event"),
        LONG.assign(time=LONG["time"] // 4).drop(columns="event"),
        LONG.assign(time=LONG["time"] // 4).drop(columns="event").rename(columns={"case": "y"}),
    ],
)
def test_a_table_that_may_hold_controls_gets_a_warning(table):
    with pytest.warns(rg.RemgofWarning, match="from_frame"):
        rg.Events(table)


@pytest.mark.parametrize("name", ["status", "y", "urgent"])
def test_an_ordinary_flag_is_not_taken_for_cases(name):
    flag = np.random.default_rng(1).integers(2, size=120)
    assert len(rg.Events(LONG.drop(columns="case").assign(**{name: flag}))) == 120
    assert len(rg.Events(LOG.assign(case=[1, 1, 0] * 10))) == 30


@pytest.mark.parametrize(
    ("name", "case", "control"),
    [
        ("case", 1, None),
        ("y", True, None),
        ("observed", "x", None),
        ("is_control", None, 1),
        ("kind", None, "control"),
        ("case", None, 0),
        ("control_no", 0, 1),
    ],
)
def test_a_mark_that_is_empty_in_the_other_rows(name, case, control, tmp_path):
    table = LONG.drop(columns="case").assign(**{name: [case if c else control for c in CASE]})
    table.to_csv(path := tmp_path / "long.csv", index=False, na_rep="NA")
    for read in (partial(rg.Events, table), partial(rg.read_events, path)):
        with pytest.raises(rg.DataError, match="the 90 control") as refusal:
            read()
        only_events, every_row = advised_selections(refusal.value)
        assert_frame_equal(read(where=only_events).to_frame()[list(LOG)], LOG)
        assert len(read(where=every_row)) == 120


def numbered(name, start=0, controls=3, **options):
    data = rg.sample(EVENTS, controls=controls, rng=1, **{"design": "uniform"} | options)
    table = data.to_frame().drop(columns="case")
    return table.assign(**{name: table.groupby("event").cumcount() + start})


UNEVEN = numbered("j").query("j <= 1 + event % 3")


@pytest.mark.parametrize(
    "table",
    [
        numbered("j"),
        numbered("j", 1),
        numbered("j", 1, controls=1),
        numbered("draw", controls=1),
        numbered("case"),
        numbered("rank", 1),
        numbered("member_id", strata="sender"),
        numbered("j").drop(columns="event"),
        numbered("j").drop(columns="event").assign(time=LONG["time"] // 4),
        numbered("j").drop(columns="time"),
        numbered("j").query("event > 2 or j < 2"),
        UNEVEN.rename(columns={"j": "control"}),
        UNEVEN.rename(columns={"event": "stratum"}),
    ],
)
def test_sets_whose_rows_are_numbered(table, tmp_path):
    table.to_csv(path := tmp_path / "long.csv", index=False)
    read = partial(rg.read_events, path, time="time" if "time" in table else False)
    with pytest.warns(rg.RemgofWarning, match=f" {len(table) - 30} control") as caught:
        read()
    only_events, every_row = advised_selections(caught[0].message)
    ends = ["sender", "receiver"]
    assert_frame_equal(read(where=only_events).to_frame()[ends], LOG[ends])
    assert len(read(where=every_row)) == len(table)


@pytest.mark.parametrize(
    "log",
    [
        numbered("recipient_index", strata="sender"),
        numbered("position", 1, strata="sender"),
        numbered("j", strata="sender").query("j <= 1 + event % 3"),
        UNEVEN.drop(columns="event"),  # the events of each day
        numbered("turn").assign(time=range(120)),
        LONG.drop(columns="case").assign(weight=np.random.default_rng(1).geometric(0.4, 120)),
        LOG.assign(round_id=LOG["time"] // 5, seq=LOG["time"] % 5),
        LOG.assign(urgent=[1, None, None] * 10, case=["A12", None] * 15),
    ],
)
def test_an_ordinary_numbering_is_not_taken_for_sets(log):
    assert len(rg.Events(log)) == len(log)


def test_a_wide_table():
    wide = LOG.set_axis(["s1", "r1", "time"], axis=1).assign(s2=7, r2=8, y=1)
    with pytest.warns(rg.RemgofWarning, match="wide case-control table.*Only the first"):
        rg.Events(wide)
    assert len(rg.Events(wide, sender="s1", receiver="r1")) == 30
    with pytest.warns(rg.RemgofWarning, match="named like controls"):
        rg.Events(wide, sender="s2", receiver="r2")
    with pytest.raises(rg.DataError, match="'y' says which"):
        rg.Events(wide.assign(y=[0, 1] * 15), sender="s1", receiver="r1")


@pytest.mark.parametrize("nobody", ["", "NA"])
@pytest.mark.parametrize("options", [{}, {"loops": "error"}, {"two_mode": True}])
def test_a_closing_row_only_ends_the_observation(nobody, options, tmp_path):
    rows = "time,sender,receiver,kind,w\n1,1,2,a,1.5\n2,10,1,b,2.5\n"
    (tmp_path / "open.csv").write_text(rows)
    (tmp_path / "closed.csv").write_text(rows + ",".join(["9.5"] + [nobody] * 4) + "\n")
    options = {"type": "kind", "weight": "w", **options}
    expected = rg.read_events(tmp_path / "open.csv", **options).to_frame()
    frame = pd.read_csv(tmp_path / "closed.csv")
    for events in (rg.read_events(tmp_path / "closed.csv", **options), rg.Events(frame, **options)):
        assert events.to_frame().to_dict() == expected.to_dict()
        assert events.dropped == {"closing": 1}
        assert "observed until: 9.5" in repr(events)


def test_a_closing_date_is_on_the_logs_clock():
    log = pd.DataFrame(
        {"from": [None, "a"], "to": [None, "b"], "date": ["2021-01-11", "2021-01-01"]}
    )
    assert "observed until: 10\n" in repr(rg.Events(log))


@pytest.mark.parametrize(
    "rows", [[(None, None, 1)], [("a", None, 9)], [(None, None, 8), (None, None, 9)]]
)
def test_other_rows_without_actors_are_errors(rows):
    with pytest.raises(rg.DataError, match="missing value"):
        rg.Events(pd.DataFrame([("a", "b", 5), *rows], columns=["sender", "receiver", "time"]))


def test_an_actor_called_na_is_not_a_closing_row():
    log = pd.DataFrame({"sender": ["NA", "NA"], "receiver": ["b", "NA"], "time": [1, 2]})
    assert len(rg.Events(log, loops="keep")) == 2


@pytest.mark.parametrize("words", [("observed", "sampled"), ("real", "fake")])
def test_other_words_for_cases_and_controls(words):
    times = sorted([*range(6)] * 2)
    table = pd.DataFrame({"sender": "a", "receiver": ["b", "c"] * 6, "time": times})
    table["kind"] = words * 6
    with pytest.warns(rg.RemgofWarning, match=f"'kind' is '{words[0]}' only for the events"):
        rg.Events(table)
    frame = rg.CaseControl.from_frame(table, event="time", case="kind").to_frame()
    assert frame.query("case == 1").receiver.tolist() == ["b"] * 6


@pytest.mark.parametrize("values", [[1, 1.5], [0, 0.5], [0, 1.5]])
def test_a_column_of_fractions_is_not_taken_for_a_numbering(values):
    log = pd.DataFrame({"sender": ["a", "b"] * 20, "receiver": ["b", "a"] * 20, "time": range(40)})
    assert len(rg.Events(log.assign(share=values * 20))) == 40
