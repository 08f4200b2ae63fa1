"""Advice on risk sets, controls and covariates, held to the rows that should result."""

import numpy as np
import pandas as pd
import pytest
from advice import advised, arguments, followed, short
from small_logs import controls_of, log_of, random_log

import remgof_r as rg
from remgof_r.risk import population
from remgof_r.table import plan

LOG = log_of("ab1 bc2")
ALL = "ac ba bc ca cb|ab ac ba ca cb"


def table(text):
    head, *rows = (row.split() for row in text.split(";"))
    cells = [[None if x == "-" else int(x) if x.isdigit() else x for x in row] for row in rows]
    return pd.DataFrame(cells, columns=head)


def sampled(log=LOG, strata=None, controls="all", design="uniform", start=None, end=None, **risk):
    options = {"strata": strata, "controls": controls, "design": design, "start": start, "end": end}
    return rg.sample(log, risk_set=rg.RiskSet(**risk), rng=1, **options)


TYPED = rg.Events(LOG.to_frame().assign(kind=["x", "y"]), type="kind")
SHARED = table("sender receiver time; a b 1; b a 2")
GIVEN = table("event sender receiver; 0 a z; 1 b a")
# Options, the advice, the options that follow it (None: those in the message), and the controls.
RISK = [
    ({"directed": False, "senders": ["a"]}, "leave out directed=False",
     {"directed": None, "senders": ["a", "b"]}, "ac ba bc|ab ac ba"),
    ({"log": log_of("ab1 ba2 bc3 ca4"), "presence": "last"}, "or 'first'", {"presence": "first"},
     "ab|ab ac ba bc cb"),
    ({"presence": "first"}, "or (presence='always')", None, ALL),
    ({"senders": ["a"]}, "Widen the risk set", {"senders": list("abc")}, ALL),
    ({"forbidden": [("b", "c")]}, "remove them", {"log": log_of("ab1 cb2")},
     "ac ba ca cb|ab ac ba ca"),
    ({"presence": table("actor enter; a 0; b 0")}, "with empty times",
     {"presence": table("actor enter; a 0; b 0; c -")}, ALL),
    ({"presence": [("a", 0, 9), ("b", 0, 9), ("c", 1.5, 0.5)]}, "a row of its own",
     {"presence": [("a", 0, 9), ("b", 0, 9), ("c", 0, 0.5), ("c", 1.5, 9)]}, "ba|ab ac ba ca cb"),
    ({"forbidden": table("x receiver; c a")}, "Rename the one",
     {"forbidden": table("sender receiver; c a")}, "ac ba bc cb|ab ac ba cb"),
    ({"log": log_of("ab1 cd2"), "forbidden": np.eye(4, k=-1), "strata": "sender"},
     r"pd.DataFrame\(matrix",
     {"forbidden": pd.DataFrame(np.eye(4, k=-1), index=list("abcd"), columns=list("abcd"))},
     "ac ad|ca"),
    ({"forbidden": [("X", "Y")]}, "same labels", {"forbidden": [("c", "a")]},
     "ac ba bc cb|ab ac ba cb"),
    ({"log": rg.Events(SHARED), "two_mode": True}, "read the log with two_mode=True",
     {"log": rg.Events(SHARED, two_mode=True)}, "aa ba bb|aa ab bb"),
    ({"log": rg.Events(SHARED, two_mode=True), "directed": False}, "Leave out directed=False",
     {"directed": True}, "aa ba bb|aa ab bb"),
    ({"log": log_of("ax1 by2", actors=list("abxyz")), "two_mode": True}, "List the actors of each",
     {"senders": list("ab"), "receivers": list("xyz")}, "ay az bx by bz|ax ay az bx bz"),
    ({"strata": "type"}, r"Events\(type=\)", {"log": TYPED}, ALL),
    ({"strata": "sendr"}, "Did you mean 'sender'", {"strata": "sender"}, "ac|ba"),
    ({"strata": "dyad"}, "Widen the risk set or the strata", {"strata": "receiver"}, "cb|ac"),
    ({"strata": "sender", "directed": False}, "a grouping of actors",
     {"strata": {"a": 1, "b": 1, "c": 2}}, "ac"),
    ({"strata": {"a": 1, "b": 1}}, "Add one", {"strata": dict.fromkeys("abc", 1)}, ALL),
    ({"start": 5}, "an earlier one", {"start": 2}, "ab ac ba ca cb"),
    ({"end": 0}, "a later one", {"end": 1.5}, "ba"),
    ({"start": "2021-01-01"}, "numbers on their scale", {"start": 2}, "ab ac ba ca cb"),
    ({"design": "adaptive"}, "leave out design=", {"design": "auto"}, ALL),
    ({"controls": GIVEN}, r"Events\(actors=\)", {"log": log_of("ab1 bc2", actors=list("abcz"))},
     "az|ba"),
    ({"controls": sampled().to_frame()}, "only its controls' rows",
     {"controls": sampled().to_frame().query("case == 0")}, ALL),
]  # fmt: skip


@pytest.mark.parametrize(("options", "pattern", "remedy", "right"), RISK, ids=short)
def test_a_risk_set(options, pattern, remedy, right):
    advice = advised(lambda: sampled(**options), pattern)
    data = followed(lambda: sampled(**options | (remedy or arguments(advice))), pattern)
    assert "|".join(" ".join(rows) for rows in controls_of(data).values()) == right


def test_too_many_rows(monkeypatch):
    for module in (population, plan):
        monkeypatch.setattr(module, "MAX_ROWS", 600)
    log = random_log(50, 8)
    most = advised(lambda: sampled(log), r"at most (\d+) controls")
    assert len(sampled(log, controls=int(most)).to_frame()) == 600
    advised(lambda: sampled(log), "Without design= and controls=")
    assert len(rg.sample(log, rng=1).to_frame()) == 550
    assert len(sampled(log, strata="sender").to_frame()) == 350


DATA = sampled(strata="sender")  # its rows are ab, ac; bc, ba
PEOPLE = table("actor age team; a 1 x; b 2 y")
SEASON = table("time heat; 1 7")
# What attach gets, a column, the advice, what attach gets then, and the column's values.
ATTACHED = [
    ({"actors": PEOPLE}, "receiver_age", "give default=", {"default": 0}, [2, 0, 0, 1]),
    ({"actors": PEOPLE, "default": "z"}, "receiver_age", r"in (default=\{.*\})", None,
     [2, 0, 0, 1]),
    ({"actors": PEOPLE, "default": {"agee": 0}}, "receiver_age", "mean 'age'",
     {"default": {"age": 9}}, [2, 9, 9, 1]),
    ({"series": SEASON}, "heat", "an empty time means always",
     {"series": table("time heat; - 5; 1 7")}, [5, 5, 7, 7]),
    ({"actors": table("actor age; a 1; b 2; b 3")}, "sender_age", "in a column 'time'",
     {"actors": table("actor age time; a 1 0; b 2 0; b 3 1")}, [1, 1, 3, 3]),
    ({"actors": table("actor age; A 1; B 2")}, "sender_age", "same labels", {"actors": PEOPLE},
     [1, 1, 2, 2]),
]  # fmt: skip


@pytest.mark.parametrize(("given", "name", "pattern", "remedy", "right"), ATTACHED, ids=short)
def test_an_attached_table(given, name, pattern, remedy, right):
    def values(options):
        return DATA.attach(**options).assign(v=name).to_frame()["v"].tolist()

    advice = advised(lambda: rg.fit(name, DATA.attach(**given)), pattern)
    assert values(given | (remedy or arguments(advice))) == right


LONG = table("event case time x; 0 1 1 5; 0 0 1 6; 1 1 2 7; 1 0 2 8")
WIDE = table("time x_a x_b; 1 5 6; 2 7 8")
TABLES = [
    (WIDE, {}, "like suffixes=", WIDE, {"suffixes": ("_a", "_b")}),
    (WIDE.assign(x=-1), {"suffixes": ("_b", "_a")}, "case's ending first", WIDE.assign(x=-1),
     {"suffixes": ("_a", "_b")}),
    (LONG.assign(case=[2, 1] * 2), {}, "Mark cases 1 or True", LONG.assign(case=[True, False] * 2),
     {}),
    (LONG.assign(event=0), {}, "a set of its own", LONG, {}),
    (LONG.assign(time=[1, 0, 2, 0]), {}, "another column", LONG.assign(seen=[1, 0, 2, 0]), {}),
    (LONG.assign(y=LONG["case"], case=3), {"case": "y"}, "Rename it",
     LONG.assign(y=LONG["case"]).rename(columns={"case": "other"}), {"case": "y"}),
]  # fmt: skip


@pytest.mark.parametrize(("frame", "options", "pattern", "fixed", "remedy"), TABLES, ids=short)
def test_a_table_made_elsewhere(frame, options, pattern, fixed, remedy):
    advised(lambda: rg.CaseControl.from_frame(frame, **options), pattern)
    found = followed(lambda: rg.CaseControl.from_frame(fixed, **remedy), pattern).to_frame()
    assert found[list(LONG)].to_numpy().tolist() == LONG.to_numpy().tolist()


def test_statistics_for_a_table_made_elsewhere():
    log = log_of("ab1 ba2")
    frame = rg.sample(log, design="uniform", rng=1).to_frame()
    data = rg.CaseControl.from_frame(frame)
    advised(lambda: data.assign(r="reciprocity()").to_frame(), r"sample\(events, controls=table\)")
    found = rg.sample(log, controls=frame.query("case == 0")).assign(r="reciprocity()").to_frame()
    assert found["r"].tolist() == pytest.approx([0, 0, np.exp(-1), 0])
