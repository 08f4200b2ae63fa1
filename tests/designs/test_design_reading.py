"""Reading sequences and lengths as users save them, and the tables that go with them."""

import numpy as np
import pandas as pd
import pytest
from advice import followed
from lasting import random_rows, spells_of
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import remgof_r as rg

COLUMNS = ["team", "sender", "receiver", "time"]
MONDAY = pd.Timestamp("2021-03-01 09:00")


@pytest.fixture
def teams():
    return random_rows(1, teams=3, size=40)[COLUMNS].sort_values(
        ["team", "time"], ignore_index=True
    )


@pytest.fixture
def meetings(teams):
    """One a day, an hour later each time, with the times in minutes."""
    seconds = (teams["time"] * 60).round() + teams["team"] * 25 * 3600
    return teams.assign(time=MONDAY + pd.to_timedelta(seconds, unit="s"))


def frame_of(log, **options):
    return rg.Events(log, **options).to_frame()


def test_times_that_restart_need_an_answer(teams):
    with pytest.raises(rg.DataError, match=r"start again 2 time.*'team' changes.*sequence="):
        rg.Events(teams)
    assert len(followed(lambda: rg.Events(teams, sequence=False), "start again")) == 120
    with pytest.warns(rg.RemgofWarning, match="No column tells the parts apart"):
        rg.Events(teams.drop(columns="team"))


@pytest.mark.parametrize(
    "saved",
    [
        lambda rows: rows[::-1],
        lambda rows: rows[(rows["team"] == 0) | (rows["time"] < 12)],
        lambda rows: rows[rows.index % 8 == 0],
    ],
    ids=["newest first", "shorter", "few events"],
)
def test_other_restarts_need_an_answer_too(teams, saved):
    with pytest.raises(rg.DataError, match="'team' changes"):
        rg.Events(saved(teams))


def test_a_length_with_one_colon_is_ambiguous(meetings):
    with pytest.raises(rg.DataError, match="or minutes and seconds"):
        rg.Events(meetings.assign(length="02:30"), sequence="team", duration="length")


@pytest.mark.parametrize("typed", ["NORTH", "north."])
def test_two_spellings_of_a_sequence_are_pointed_out(teams, typed):
    teams["team"] = teams["team"].map({0: "north", 1: typed, 2: "south"})
    with pytest.warns(rg.RemgofWarning, match="'north'.* differ only in their spelling"):
        rg.Events(teams, sequence="team")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("order", [["sender"], ["receiver"], ["sender", "receiver"], ["kind"]])
def test_rows_sorted_by_a_role_are_one_log(order):
    rows = random_rows(1, size=400, types=("a", "b")).sort_values([*order, "time"])
    assert len(rg.Events(rows, type="kind")) == 400


def test_separate_groups_need_an_answer(teams):
    log = teams.assign(sender=teams["sender"] + 10 * teams["team"])
    log = log.assign(receiver=log["receiver"] + 10 * log["team"]).sort_values("time")
    with pytest.raises(rg.DataError, match=r"3 groups with no event between them.*sequence="):
        rg.sample(rg.Events(log))
    with pytest.warns(rg.RemgofWarning, match="turn-taking"):
        rg.sample(rg.Events(log), strata="team")
    data = rg.sample(rg.Events(log, sequence=False), strata="team")
    assert (data.to_frame().groupby("event").size() == 12).all()
    assert rg.Events(log, sequence="team").actors.tolist() == sorted(set(log["sender"]))


def test_a_column_of_occasions_only_divides_the_baseline():
    log = random_rows(1, size=200).assign(half=lambda x: np.where(x["time"] < 15, "am", "pm"))
    events = rg.Events(log)
    fit = rg.fit("reciprocity()", rg.sample(events, strata="half"))
    assert_allclose(fit.coef, rg.fit("reciprocity()", events).coef)
    assert fit.baseline().groupby("stratum")["time"].max()["am"] < 15


def test_each_sequence_has_its_own_clock(teams, meetings):
    own = teams["time"] - teams.groupby("team")["time"].transform("min")
    in_a_row = teams.assign(time=teams["time"] + 1000 * teams["team"])
    for log, options, expected in [
        (teams, {}, teams["time"]),
        (in_a_row, {}, own),
        (meetings, {"time_unit": "minute"}, own),
        (teams.drop(columns="time"), {"time": False}, teams.index % 40 + 1),
    ]:
        found = frame_of(log, sequence="team", **options).sort_values(["team", "time"])
        assert_allclose(found["time"], expected, atol=0.02)


def test_the_calendar_keeps_the_real_dates(meetings):
    events = rg.Events(meetings, sequence="team", time_unit="minute")
    change = meetings["time"][60]
    series = pd.DataFrame({"time": [None, change], "late": [0, 1]})
    spells = pd.DataFrame({"actor": range(4), "enter": None, "leave": meetings["time"].max()})
    data = rg.sample(events, risk_set=rg.RiskSet(presence=spells)).attach(series=series)
    frame = data.assign(day="weekday() * 1", hour="floor(hour())").to_frame()
    cases = frame.query("case == 1").sort_values(["team", "time"])
    assert_array_equal(cases["day"], meetings["time"].dt.weekday)
    assert_array_equal(cases["hour"], meetings["time"].dt.hour)
    assert_array_equal(cases["late"], meetings["time"] > change)
    fit = rg.fit("tv(reciprocity(), k=4)", data)
    assert "date" not in fit.effect(0)
    with pytest.raises(rg.DataError, match="each sequence has its own clock"):
        rg.sample(events, start="2021-03-02")


@pytest.mark.parametrize("dated", [False, True])
def test_each_file_is_a_sequence(teams, meetings, dated, tmp_path):
    log = meetings if dated else teams
    paths = [tmp_path / f"{team}.csv" for team in range(3)]
    for (team, rows), path in zip(log.groupby("team"), paths, strict=True):
        rows = rows.drop(columns="team").rename(columns=str.upper if team else str)
        rows.to_csv(path, index=False, sep=";" if team == 2 else ",")
    expected = frame_of(log, sequence="team").drop(columns="team")
    found = rg.read_events(paths).to_frame().astype({"sequence": int})
    assert_frame_equal(found, expected)
    assert set(rg.read_events(dict(zip("abc", paths, strict=True))).to_frame()["sequence"]) == set(
        "abc"
    )
    paths[1].write_text(paths[1].read_text() + f"1,,{log['time'][50]}\n")
    with pytest.raises(rg.DataError, match=r"line 42 of .*1\.csv"):
        rg.read_events(paths)


def test_closing_rows_end_their_own_sequences(teams):
    closing = pd.DataFrame({"team": [0, 2], "time": [40, 60]})
    events = rg.Events(pd.concat([teams, closing], ignore_index=True), sequence="team")
    frame = rg.sample(events, design="rate", controls="all", start=0).to_frame()
    assert_allclose(frame.groupby("team")["exposure"].sum() / 12, [40, teams["time"][79], 60])


def test_tables_may_be_keyed_by_sequence(teams):
    people = pd.DataFrame({"Team": np.arange(15) // 5, "id": np.arange(15) % 5, "x": range(15)})
    events = rg.Events(teams, sequence="team", actors=people[:14])
    pairs = pd.DataFrame({"sequence": [1], "sender": [4], "receiver": [0]})
    data = rg.sample(events, risk_set=rg.RiskSet(forbidden=pairs))
    data = data.attach(
        actors=people,
        dyads=pairs.assign(sender=2, tie=1),
        sequences=pd.DataFrame({"team": [2, 1, 0, 7], "size": [30, 20, 10, 0]}),
        default={"tie": 0},
    ).attach(actors={"actor": range(5), "role": list("abcde")})
    frame = data.to_frame()
    assert frame.groupby("team").size().tolist() == [40 * 20, 40 * 19, 40 * 12]
    assert_array_equal(frame["sender_x"], 5 * frame["team"] + frame["sender"])
    assert_array_equal(frame["tie"], frame.eval("team == 1 and sender == 2 and receiver == 0"))
    assert_array_equal(frame["size"], 10 * frame["team"] + 10)
    assert_array_equal(frame["receiver_role"], np.array(list("abcde"))[frame["receiver"]])
    assert len(rg.fit("reciprocity() + re(sender)", data).effect(1)) == 14
    with pytest.raises(rg.DataError, match="'2: 4', but that sequence has no such actor"):
        rg.sample(events, risk_set=rg.RiskSet(senders=people))


@pytest.mark.parametrize("design", ["auto", "rate"])
def test_a_column_of_the_sequence_modifies_an_effect(teams, design):
    log = teams.assign(big=(teams["team"] == 1) * 1.0)
    data = rg.sample(rg.Events(log, sequence="team"), design=design, rng=1)
    by_column = rg.fit("reciprocity() * big", data)
    by_label = rg.fit("reciprocity() * (team == 1)", data)
    assert_allclose(by_column.coef, by_label.coef)


def test_hyperevents_may_number_their_ids_in_each_sequence(teams):
    log = teams.assign(id=teams.index % 40 // 2, time=teams.index % 40 // 2)
    events = rg.Events(
        log[["team", "id", "receiver", "time"]], participant="receiver", group="id", sequence="team"
    )
    assert len(events) == 60


@pytest.mark.parametrize("grid", [False, True])
def test_rows_that_touch_or_overlap_are_merged(grid):
    rows = random_rows(3, size=100, grid=grid)
    expected = pd.DataFrame(spells_of(rows))[["sender", "receiver", "time", "until", "weight"]]
    with pytest.warns(rg.RemgofWarning, match="has that of its first row"):
        events = rg.Events(rows, until="stop", weight="weight")
    assert_frame_equal(events.to_frame()[expected.columns], expected)
    assert events.dropped == {"merged": 100 - len(expected)}


@pytest.mark.parametrize(
    ("times", "options", "unit"),
    [
        ([20, 40, 60, 100], {"duration": 20}, 1),
        ([0.1, 0.2, 0.3, 0.5], {"duration": 0.1}, 200),
        ([20, 40, 60, 100], {"duration": "20s", "time_format": "unix"}, 86400),
        ([20, 40, 60, 100], {"duration": 20, "time_format": "unix", "time_unit": "second"}, 1),
        ([20, 40, 60, 100], {"duration": 20, "time_format": "unix", "time_unit": "hour"}, 3600),
        ([20, 40, 60, 100], {"duration": "20", "time_format": "unix"}, 86400),
    ],
)
def test_the_ticks_of_a_sensor(times, options, unit):
    frame = frame_of(pd.DataFrame({"i": 1, "j": 2, "t": times}), **options)
    assert_allclose((frame["until"] - frame["time"]) * unit, [60, 20])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (
            "from,to,start,end\na,b,2021-03-01 09:00,2021-03-01 09:30\nb,c,2021-03-01 10:00,\n",
            {"until": "end"},
        ),
        (
            "From;To;Begin;End\na;b;01.03.2021 09:00;01.03.2021 09:30\nb;c;01.03.2021 10:00;NA\n",
            {"until": "end", "time_format": "dayfirst"},
        ),
        (
            "from,to,time,len\na,b,2021-03-01 09:00,00:30:00\nb,c,2021-03-01 10:00,\n",
            {"duration": "len"},
        ),
        (
            "from;to;time;len\na;b;2021-03-01 09:00;0,5\nb;c;2021-03-01 10:00;\n",
            {"duration": "LEN"},
        ),
        (
            "from,to,date,start,end\na,b,2021-03-01,09:00,09:30\nb,c,2021-03-01,10:00,\n",
            {"until": "end"},
        ),
        (
            "from,to,start,end\na,b,2021-03-01T09:00+01:00,2021-03-01T10:30+02:00\n"
            "b,c,2021-03-01T10:00+01:00,9999-12-31\n",
            {"until": "end"},
        ),
    ],
)
def test_a_file_with_a_missing_end(text, options, tmp_path):
    (tmp_path / "log.csv").write_text(text)
    events = rg.read_events(tmp_path / "log.csv", time_unit="hour", **options)
    assert_array_equal(events.to_frame()[["time", "until"]], [[0, 0.5], [1, np.nan]])
    assert "1 censored" in repr(events)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ([(1, 2), (5, 4)], {"until": "x"}, r"ends before it starts, in row 1"),
        ([(1, 2), (5, -1)], {"duration": "x"}, r"ends before it starts, in row 1"),
        ([(1, None), (5, 6)], {"until": "x"}, r"row 0 .* has no end.* starts again in row 1"),
        ([(None, 2), (5, 6)], {"until": "x"}, r"missing start in row 0.*start="),
        ([(1, None), (5, None)], {"until": "x"}, "is empty"),
        ([("2021-03-01", 5), ("2021-03-02", 5)], {"duration": "x"}, "time_unit='second'"),
        ([("2021-03-01", 5), ("2021-03-02", 5)], {"until": "x"}, "not written like the times"),
        ([(1, 2), (5, 6)], {"duration": "20s"}, "has a unit"),
        ([(1, 2), (5, 6)], {"duration": -1}, "one positive length"),
        ([(1, 2), (5, 6)], {"duration": "x", "until": "x"}, "Give one of them"),
        ([(1, 2), (5, 6)], {"duration": "x", "group": True}, "Hyperevents cannot last"),
    ],
)
def test_bad_ends_are_refused(rows, options, message):
    log = pd.DataFrame(rows, columns=["time", "x"]).assign(sender="a", receiver="b")
    with pytest.raises(rg.DataError, match=message):
        rg.Events(log, **options)


def test_a_censored_event_stays_at_risk_and_never_ends():
    rows = [
        ("a", "b", 0, None),
        ("c", "d", 0, 2),
        ("d", "a", 1, 3),
        ("c", "d", 5, 20),
        (None, None, 10, None),
    ]
    events = rg.Events(
        pd.DataFrame(rows, columns=["sender", "receiver", "time", "end"]), until="end"
    )
    fit = rg.fit("1", rg.sample(events, outcome="end", design="rate", controls="all"))
    assert np.exp(fit.coef[0]) == pytest.approx(2 / (10 + 2 + 2 + 5))
    assert rg.sample(events, outcome="end").to_frame()["event"].unique().tolist() == [1, 2]
    starts = rg.sample(events, risk_set=rg.RiskSet(presence="always")).to_frame()
    assert starts["event"].unique().tolist() == [2, 3]  # the first two were there from the start


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("age()", {}, "needs sample\\(outcome='end'\\)"),
        ("degree(of='ongoing', window=3)", {}, "cannot go with window"),
        ("repetition(of='ongoing', form='decay')", {}, "cannot go with form='decay'"),
        ("recency_rank(of='ongoing')", {}, "a rank or a shift"),
        ("age()", {"outcome": "end", "design": "rate", "controls": "all"}, "changes between two"),
        ("age()", {"outcome": "end", "risk_set": rg.RiskSet(unit="sender")}, "not a sender"),
    ],
)
def test_what_cannot_work_is_refused(formula, options, message):
    events = rg.Events(random_rows(1, size=60), until="stop")
    with pytest.raises(rg.RemgofError, match=message):
        rg.fit(formula, rg.sample(events, **options))


def test_a_log_of_instants_has_no_ends():
    events = rg.Events(random_rows(1, size=60))
    for action in (
        lambda: rg.sample(events, outcome="end"),
        lambda: rg.sample(events, risk_set=rg.RiskSet(exclusive=True)),
        lambda: rg.fit("repetition(of='ended')", events),
    ):
        with pytest.raises(rg.RemgofError, match="duration= or until="):
            action()
    assert (
        "has a column 'stop', but its events are taken as instants"
        in rg.fit("repetition()", events).summary()
    )
