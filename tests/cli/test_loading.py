"""Each option for the data builds the table that the same Python call builds."""

import shlex
from pathlib import Path

import pandas as pd
import pytest

import remgof_r as rg
from remgof_r.cli.loading import load
from remgof_r.cli.parser import build_parser

FILES = {
    "log.csv": "from,to,t,kind,size\n007,7,1,a,2\n7,NA,2,b,1\nNA,NA,2,a,1\nNA,x,2,a,3\nx,7,4,c,1",
    "odd.txt": "01.02.2021\t10:00\t1,5\té\tb+c\n01.02.2021\t12:00\t2,5\tb\té\n",
    "turnover.csv": "sender,receiver,time\na,b,1\nb,c,2\nc,a,3\na,b,4\nb,c,5\nc,a,6\na,d,7",
    "modes.csv": "sender,receiver,time\na,u,1\nb,v,2\na,v,3",
    "shared.csv": "sender,receiver,time\n1,1,1\n2,1,2\n1,2,3",
    "rows.csv": "from,to,t,what,value\nz,z,0,age,5\na,a,0,age,6\nb,b,0,age,1\na,b,1,call,1",
    "long.csv": "set,y,t,p,x\n1,yes,1,0.2,3\n1,no,1,0.8,4",
    "actors.csv": "actor\n007\n7\nNA\nx\nsilent",
    "people.csv": "actor,age,team\n007,30,u\n7,40,v\nNA,50,u",
    "groups.csv": "actor,group\n007,u\n7,v\nNA,u\nx,v",
    "spells.csv": "actor,enter,leave\n007,0,1\n7,,\nNA,2,\nx,2,",
    "pairs.csv": "sender,receiver,km\n007,7,1\n7,NA,2\nNA,x,3\nx,7,4\n7,x,5",
    "never.csv": "sender,receiver\n7,007",
    "season.csv": "time,busy\n0,0\n3,1",
    "controls.csv": "event,sender,receiver\n1,007,x",
}


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        Path(name).write_text(text, encoding="cp1252")


def loaded(line):
    words = ["fit", *shlex.split(line), "--formula", "x", "--out", "out", "--seed", "1"]
    return load(build_parser().parse_args(words))


def table(file="log.csv", risk=None, sampling=None, **reading):
    events = rg.read_events(file, **reading)
    return rg.sample(events, risk_set=rg.RiskSet(**risk or {}), rng=1, **sampling or {})


def assert_same(data, expected):
    pd.testing.assert_frame_equal(data.to_frame(), expected.to_frame())
    assert repr(data) == repr(expected)


@pytest.mark.parametrize(
    ("options", "arguments"),
    [
        ("--sender to --receiver 0", {"sender": "to", "receiver": 0}),
        ("--no-time", {"time": False}),
        ("--time size --ties first", {"time": "size", "ties": "first"}),
        ("--time-format unix --time-unit hour", {"time_format": "unix", "time_unit": "hour"}),
        ("--type kind --weight size", {"type": "kind", "weight": "size"}),
        ("--where kind=a --where kind=c", {"where": {"kind": ["a", "c"]}}),
        ("--where kind=a --where size=2", {"where": {"kind": "a", "size": 2}}),
        ("--loops keep", {"loops": "keep"}),
        ("--actors actors.csv", {"actors": ["007", "7", "NA", "x", "silent"]}),
        ("--undirected --once", {"risk": {"directed": False, "once": True}}),
        ("--loops-at-risk", {"risk": {"loops": True}}),
        ("--senders actors.csv", {"risk": {"senders": "actors.csv"}}),
        ("--receivers actors.csv", {"risk": {"receivers": "actors.csv"}}),
        ("--end 2", {"sampling": {"end": 2}}),
        ("--presence spells.csv", {"risk": {"presence": "spells.csv"}}),
        ("--allowed pairs.csv", {"risk": {"allowed": "pairs.csv"}}),
        ("--forbidden never.csv", {"risk": {"forbidden": [("7", "007")]}}),
        ("--controls 3 --start 2", {"sampling": {"controls": 3, "start": 2}}),
        ("--controls all", {"sampling": {"controls": "all"}}),
        ("--controls controls.csv", {"sampling": {"controls": "controls.csv"}}),
        ("--strata sender --strata groups.csv", {"sampling": {"strata": ["sender", "groups.csv"]}}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*no possible control")
def test_an_option_is_its_argument(options, arguments):
    assert_same(loaded(f"log.csv {options}"), table(**arguments))


@pytest.mark.parametrize("rule", ["always", "first", "first_to_last"])
def test_a_rule_of_presence(rule):
    assert_same(
        loaded(f"turnover.csv --presence {rule}"), table("turnover.csv", {"presence": rule})
    )


def test_two_mode():
    assert_same(loaded("modes.csv --two-mode"), table("modes.csv", risk={"two_mode": True}))
    assert_same(loaded("shared.csv --two-mode"), table("shared.csv", two_mode=True))
    assert len(loaded("shared.csv --two-mode")) == 3


def test_an_awkward_file():
    data = loaded(
        "odd.txt --sep tab --decimal , --encoding cp1252 --no-header --time 0 --time 1 "
        "--weight 2 --sender 3 --receiver 4 --split + --time-format dayfirst "
        "--time-zone Europe/Warsaw --start '2021-02-01 11:00'"
    )
    log = data.rows.log.to_frame()
    assert log[["sender", "receiver"]].to_numpy().tolist() == [["é", "b"], ["é", "c"], ["b", "é"]]
    assert data.rows.log.stream.weight.tolist() == [1.5, 1.5, 2.5]
    assert data.outcome.clock.origin == pd.Timestamp("2021-02-01 09:00", tz="UTC")
    assert len(data) == 1


def test_a_sheet():
    with pd.ExcelWriter("book.xlsx") as book:
        for name in ("pairs", "modes"):
            pd.read_csv(f"{name}.csv").to_excel(book, sheet_name=name, index=False)
    assert_same(loaded("book.xlsx --sheet modes"), table("modes.csv"))


def test_tables_keep_their_labels_and_take_their_defaults():
    data = loaded(
        "log.csv --actor-attributes people.csv --dyad-attributes pairs.csv --series season.csv "
        "--default 0 --default age=35 --default team=01 --assign 'old = sender_age >= 40'"
    )
    expected = table().attach(series="season.csv").attach(dyads="pairs.csv", default=0)
    expected = expected.attach(actors="people.csv", default={"age": 35, "team": "01"})
    frame = data.to_frame()
    pd.testing.assert_frame_equal(
        frame, expected.assign(old="sender_age >= 40").to_frame(), check_like=True
    )
    assert frame.query("case == 1")["sender_age"].tolist() == [30, 40, 50, 35]
    with pytest.raises(rg.DataError, match="names 'agee'"):
        loaded("log.csv --actor-attributes people.csv --default agee=1")


def test_attribute_rows_add_silent_actors_only_on_request():
    line = "rows.csv --where what=call --attribute-rows what --controls all"
    ages = [
        loaded(line + more).to_frame().groupby("sender", observed=True)["sender_age"].max()
        for more in ("", " --actors attributes")
    ]
    assert [age.to_dict() for age in ages] == [{"a": 6, "b": 1}, {"a": 6, "b": 1, "z": 5}]


def test_a_long_table():
    names = {"event": "set", "case": "y", "time": "t", "probability": "p"}
    data = loaded("long.csv --long " + " ".join(f"--{k} {v}" for k, v in names.items()))
    assert_same(data, rg.CaseControl.from_frame("long.csv", **names))
