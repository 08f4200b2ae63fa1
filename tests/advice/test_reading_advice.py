"""Advice on files and logs. Each case: a file, options, the advice, its use, and the events."""

import csv

import numpy as np
import pandas as pd
import pytest
from advice import advised, arguments, followed, messages_of, short

import remgof_r as rg

HEAD = "sender,receiver,time\n"
PLAIN, AB = HEAD + "a,b,1\nb,a,2\n", "a>b@1 b>a@2"
DAY = "a>b@0 b>a@1"


def at(first, second):
    return f"{HEAD}a,b,{first}\nb,a,{second}\n"


# The remedy is None for the arguments in the message, a dict of options, or (old, new) in the file.
# An option that becomes ... is left out.
CASES = [
    ("x,y,time\na,b,1\nb,a,2\n", {}, "Name it with sender=", {"sender": "x", "receiver": "y"}, AB),
    ("a,b,1\nb,a,2\n", {"header": True}, r"set (header=False)", None, AB),
    ("from,src,to,time\na,x,b,1\nb,x,a,2\n", {}, "one with sender=", {"sender": "from"}, AB),
    ("2021-01-01,a,b\n2021-01-02,b,a\n", {}, r"like (time=0, .*2)\.", None, DAY),
    ("from,to,week\na,b,1\nb,a,2\n", {}, "Choose one with time=", {"time": "week"}, AB),
    ("from,to,week\na,b,5\nb,a,9\n", {}, "set (time=False)", None, AB),
    ("from,to\na,b\nb,a\n", {"time_unit": "hour"}, "Leave it out", {"time_unit": ...}, AB),
    ("from,to,day,day2,time\na,b,2021-01-01,2020-01-01,09:00\nb,a,2021-01-02,2020-01-05,09:00\n",
     {"time": ("day", "tim")}, "Did you mean 'time'", {"time": ("day", "time")}, DAY),
    ("from,to,date,time\na,b,2021-01-01,930\nb,a,2021-01-02,800\n", {}, "Choose one with time=",
     {"time": "date"}, DAY),
    ("from,to,date,time\na,b,2021-01-01,930\nb,a,2021-01-02,330\n", {}, "like 09:30",
     ("930\nb,a,2021-01-02,330", "09:30\nb,a,2021-01-02,03:30"), "a>b@0 b>a@0.75"),
    (HEAD + "a,b;c,1\nb,a,2\n", {}, r"set (split='.')", None, "a>b@1 a>c@1 b>a@2"),
    (HEAD + "a,b|c,1\nb,a,2\n", {}, r"set (split='.')", None, "a>b@1 a>c@1 b>a@2"),
    (HEAD + "a,a,1\n", {}, "Set (loops='keep')", None, "a>a@1"),
    (HEAD + "a,a,1\n", {}, "set (two_mode=True)", None, "a>a@1"),
    (PLAIN + "a,a,3\n", {"loops": "error"}, "Set (loops='keep')", None, AB + " a>a@3"),
    (PLAIN, {"actors": ["a", "c"]}, "Add the actor", {"actors": list("abc")}, AB),
    (PLAIN, {"actors": list("aab")}, "each actor once", {"actors": list("ab")}, AB),
    (PLAIN, {"where": {"sender": "A"}}, "Did you mean 'a'", {"where": {"sender": "a"}}, "a>b@1"),
    (PLAIN, {"sheet": "x", "sep": ";;"}, "Give one character", {"sep": ","}, AB),
    (PLAIN, {"encoding": "utf-9"}, "Try 'utf-8'", {"encoding": "utf-8"}, AB),
    (PLAIN + PLAIN, {}, "Remove it there", ("2\n" + HEAD, "2\n"), "a>b@1 a>b@1 b>a@2 b>a@2"),
    (PLAIN + "c,,3\n", {}, "Fill it in or remove the row", ("c,,3\n", ""), AB),
    (PLAIN + "c,d,e,3\n", {}, "Put quotes", ("c,d,e", '"c,d",e'), AB + " c,d>e@3"),
    (PLAIN + '"c"d",e,3\n"', {}, 'as ""', ('"c"d",e,3\n"', '"c""d",e,3'), AB + ' c"d>e@3'),
    (PLAIN + '"c"d,e,3\n', {}, 'inside as ""', ('"c"d', '"""c""d"'), AB + ' "c"d>e@3'),
    (PLAIN + 'e, "c,f" d,3\n', {}, "'\"c,f\" d' in line 4", (', "c,f" d', ",cd"), AB + " e>cd@3"),
    ('from to time\n"a" "b" 1\n"b"x a 2\n', {}, "in line 3 goes on", ('"b"x', "b"), AB),
    ('from\tto\ttime\n"a"\t"b" \t1\n""b\ta\t2', {}, "in line 3 goes on", ('""b', "b"), AB),
    (PLAIN + "#b,a,3\n", {}, "put a space after", ("#b", "# b"), AB),
    (PLAIN + "c,#REF!,3\n", {}, "Correct that cell", ("#REF!", "a"), AB + " c>a@3"),
    (PLAIN + "1.23457E+11,a,3\n", {}, "as text", ("1.23457E+11", "123456789012"),
     AB + " 123456789012>a@3"),
    ("from,to,time,time\na,b,1,5\nb,a,2,6\n", {}, "its own name", ("time,time", "time,x"), AB),
    ("from;to;time\na;b;999\nb;a;1.000\n", {}, "(decimal='.') or", None, "b>a@1 a>b@999"),
    ("from;to;time\na;b;999\nb;a;1.000\n", {}, "or (decimal=',')", None, "a>b@999 b>a@1000"),
    (at("03/04/2021", "04/04/2021"), {}, "'dayfirst'", {"time_format": "dayfirst"}, DAY),
    (at("03/04/2021", "03/05/2021"), {}, "'monthfirst'", {"time_format": "monthfirst"}, DAY),
    (at("21/03/14", "21/03/15"), {}, "'yearfirst'", {"time_format": "yearfirst"}, DAY),
    (at(20210331, 20210401), {}, "set (time_format='.*')", None, DAY),
    (at(202103310930, 202104010930), {}, "set (time_format='.*')", None, DAY),
    (at(20210331093000, 20210401093000), {}, "set (time_format='.*')", None, DAY),
    (at(1600000000, 1600086400), {"time_zone": "UTC"}, "set (time_format='unix')", None, DAY),
    (at(1600000000, 1600003600), {"time_unit": "hour"}, "set (time_format='unix')", None, DAY),
    (at(1600000000000, 1600086400000), {"time_format": "unix"}, "'unix_ms'",
     {"time_format": "unix_ms"}, DAY),
    (at("2021-01-01", "2021-01-02"), {"time_format": "unix"}, "leave out", {"time_format": None},
     DAY),
    (at("2021-01-01", "2021-01-02"), {"time_format": "%Y-%M-%d"}, "Use %m",
     {"time_format": "%Y-%m-%d"}, DAY),
    (at("2021-01-01 1", "2021-01-02 1"), {"time_format": "%Y-%m-%d %I"}, "use %H",
     {"time_format": "%Y-%m-%d %H"}, DAY),
    (at("2021-01-01 1 AM", "2021-01-01 1 PM"), {"time_format": "%Y-%m-%d %H %p"}, "Use %I",
     {"time_format": "%Y-%m-%d %I %p"}, "a>b@0 b>a@0.5"),
    (at("2021_001", "2021_002"), {}, "with time_format=", {"time_format": "%Y_%j"}, DAY),
    (at("1 Jan 2021", "Feb 2021"), {}, "each date in full", ("Feb", "1 Feb"), "a>b@0 b>a@31"),
    (at("2021-01-01 09:00Z", "2021-01-02 09:00"), {}, "or none", ("Z", ""), DAY),
    (at("2021-01-01 09:00 IST", "2021-01-02 09:00 IST"), {}, r"like \+05:30", (" IST", "+05:30"),
     DAY),
    (at("2021-01-01", "2021-01-02"), {"time_zone": "Europe/Warsow"}, "mean 'Europe/Warsaw'",
     {"time_zone": "Europe/Warsaw"}, DAY),
    (at("2021-10-30 02:30", "2021-10-31 02:30"), {"time_zone": "Europe/Warsaw"}, r"02:30\+02:00",
     (":30", ":30+02:00"), DAY),
    (at("Mon 2021-01-01", "Sat 2021-01-02"), {}, "Correct one of them", ("Mon", "Fri"), DAY),
]  # fmt: skip


@pytest.mark.parametrize(("text", "options", "pattern", "remedy", "right"), CASES, ids=short)
def test_a_log(tmp_path, text, options, pattern, remedy, right):
    (path := tmp_path / "log.csv").write_text(text)
    advice = advised(lambda: rg.read_events(path, **options), pattern)
    if isinstance(remedy, tuple):
        path.write_text(text.replace(*remedy))
    else:
        options = {k: v for k, v in (options | (remedy or arguments(advice))).items() if v != ...}
    frame = followed(lambda: rg.read_events(path, **options), pattern).to_frame()
    assert " ".join(f"{e.sender}>{e.receiver}@{e.time:g}" for e in frame.itertuples()) == right


@pytest.mark.parametrize("cell", ['c"d', 'c "d" e', '"c,""d"" e"', ' "c" ', '""""', '"c"\t'])
def test_quotes_that_lose_nothing_get_no_advice(tmp_path, cell):
    (path := tmp_path / "log.csv").write_text(f"{PLAIN}{cell},a,3\r\n")
    log, messages = messages_of(lambda: rg.read_events(path))
    (right,) = next(csv.reader([cell.strip()]))
    assert (log.to_frame()["sender"].iloc[-1], messages) == (right, [])


@pytest.mark.parametrize(
    "columns",
    [
        "s1 r1 s2 r2 time",
        "sender1 receiver1 sender2 receiver2 timestamp",
        "sender_case receiver_case sender_control receiver_control when",
        "from_ev to_ev from_ctrl to_ctrl t",
        "sender receiver sender2 receiver2 time",
        "sender receiver control_sender control_receiver time",
        "s1 r1 s2 r2 s3 r3 time",
    ],
)
@pytest.mark.parametrize("marked", [False, True])
def test_a_wide_table_read_as_a_log(columns, marked):
    *ends, time = columns.split()
    dyads = np.arange(6 * len(ends)).reshape(6, -1)
    wide = pd.DataFrame(dyads, columns=ends).assign(**{time: np.arange(6.0)})
    given, named = wide.copy(), {"sender": ends[0], "receiver": ends[1]}
    if marked:  # in every other row, the event is the second dyad
        given.loc[1::2, ends[:4]] = dyads[1::2, [2, 3, 0, 1]]
        given["observed"] = [1, 0] * 3
    else:
        named = {"sender": ends[2], "receiver": ends[3]}
    (message,) = (
        messages_of(lambda: rg.Events(given, **named))[1]
        or messages_of(lambda: rg.Events(given))[1]
    )
    assert ("swap values" in message and "remove 'observed'" in message) == marked
    assert f"time={time!r}" in message
    assert "suffixes=" in message
    if ends[2] == "control_sender":
        assert "rename columns" in message
        wide.columns = ["sender1", "receiver1", "sender2", "receiver2", time]
    undetected = {"from_ctrl": ("_ev", "_ctrl"), "sender2": (ends[0].removeprefix("sender"), "2")}
    suffixes = undetected.get(ends[2])
    found = rg.CaseControl.from_frame(wide, time=time, suffixes=suffixes).to_frame()
    assert found[["sender", "receiver"]].to_numpy().tolist() == dyads.reshape(-1, 2).tolist()
    assert found["case"].tolist() == ([1] + [0] * (len(ends) // 2 - 1)) * 6


@pytest.mark.parametrize("times", [["03/04/2021", "04/04/2021"], [20210403, 20210404]])
def test_a_table_of_controls_is_not_advised_an_option_that_it_lacks(times):
    def table(times):
        frame = pd.DataFrame({"event": [0, 0, 1, 1], "case": [1, 0] * 2})
        return rg.CaseControl.from_frame(frame.assign(time=np.repeat(times, 2)))

    first = advised(lambda: table(times), r"like (2021-04-03)\.$")
    assert table([first, "2021-04-04"]).to_frame()["time"].tolist() == [0, 0, 1, 1]


def test_a_side_table_is_not_advised_an_option_that_it_lacks(tmp_path):
    (path := tmp_path / "people.csv").write_text("actor,age\na,1\nb,2,3\nc,3\n")
    data = rg.sample(rg.Events(pd.DataFrame({"from": ["a"], "to": ["b"]})), design="uniform", rng=1)
    advised(lambda: data.attach(actors=path), "But sep= applies only to an event log")
    frame = pd.read_csv(path, usecols=[0, 1])
    assert data.attach(actors=frame).to_frame()["sender_age"].tolist() == [1, 2]
