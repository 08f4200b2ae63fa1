"""Which columns are the sender, the receiver and the time; and which are the ends of a spell."""

import re
from collections import namedtuple
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from advice import arguments
from pandas.testing import assert_frame_equal

import remgof_r as rg

pytestmark = pytest.mark.filterwarnings("error::remgof_r.RemgofWarning")

N = 120
ROW = np.arange(N)
IDS = {
    "from 1": np.arange(1, 13),
    "from 1098": np.arange(1098, 1110),
    "phone numbers": 5_550_000_000 + 7919 * np.arange(12),
    "text": np.array([f"p{i}" for i in range(12)]),
}
TIMES = {
    "counting": ROW + 1,
    "several at a time": 20 * (ROW // 2 + 1),
    "among the ids": ROW // 4 + 1,
    "fractions": ROW * 0.37,
    "unix": 1_400_000_000 + 20 * (ROW // 3),
}
each_id = pytest.mark.parametrize("ids", IDS.values(), ids=IDS)
each_time = pytest.mark.parametrize("times", TIMES.values(), ids=TIMES)


def contacts(ids=IDS["from 1"], times=TIMES["unix"]):
    rng = np.random.default_rng(1)
    i = rng.integers(12, size=N)
    j = (i + rng.integers(1, 12, size=N)) % 12
    classes = np.array(list("ABC"))
    log = pd.DataFrame({"t": times, "i": ids[i], "j": ids[j], "Ci": classes[i % 3]})
    return log.assign(Cj=classes[j % 3], one=1, id=ROW + 1, rating=rng.integers(1, 6, size=N))


def unnamed(log, layout):
    return log[layout.split()].set_axis(range(len(layout.split())), axis=1)


def triples(events):
    return events.to_frame()[["sender", "receiver", "time"]].to_numpy().tolist()


def right(log):
    return log.sort_values("t", kind="stable")[["i", "j", "t"]].to_numpy().tolist()


def advised_positions(table):
    with pytest.raises(rg.DataError, match="no names") as refusal:
        rg.Events(table)
    return arguments(", ".join(re.findall(r"\w+=\d", str(refusal.value))))


@each_id
@each_time
@pytest.mark.parametrize("layout", ["i j t", "i j t Ci Cj", "i j one t"])
def test_plain_columns_need_no_argument(ids, times, layout):
    log = contacts(ids, times)
    assert triples(rg.Events(unnamed(log, layout))) == right(log)


@each_id
@pytest.mark.parametrize("order", ["i", "j", "rating"])
def test_unix_times_need_not_be_in_order(ids, order):
    log = contacts(ids).sort_values(order, kind="stable")
    one_log = {"sequence": False} if order == "rating" else {}
    assert triples(rg.Events(unnamed(log, "i j t"), **one_log)) == right(log)


@each_id
@each_time
@pytest.mark.parametrize("layout", ["t i j", "t i j Ci Cj", "i t j", "i j rating t"])
def test_other_layouts_are_asked_for_with_positions_that_work(ids, times, layout):
    log = contacts(ids, times)
    table = unnamed(log, layout)
    assert triples(rg.Events(table, **advised_positions(table))) == right(log)


@each_id
@each_time
@pytest.mark.parametrize("layout", ["t i j", "t i j Ci Cj", "id i j t", "id t i j"])
def test_times_or_row_numbers_never_become_senders(ids, times, layout):
    log = contacts(ids, times)
    restarting = log.assign(t=np.tile(times[:40], 3))
    for rows in (log, log[::-1], log.sample(frac=1, random_state=1), restarting):
        assert advised_positions(unnamed(rows, layout))


@pytest.mark.parametrize("time", [3, False])
def test_naming_the_time_does_not_confirm_the_actors(time):
    with pytest.raises(rg.DataError, match="sender=1, receiver=2"):
        rg.Events(unnamed(contacts(), "id i j t"), time=time)


@pytest.mark.parametrize("weights", [1, 1 + ROW % 5, np.sin(ROW), 10.0 ** (8 + ROW % 4), "mail"])
def test_a_third_column_need_not_be_the_time(weights):
    log = contacts(times=ROW + 1).assign(weight=weights)
    table = unnamed(log, "i j weight")
    for given in (table, table.to_numpy(str)):
        assert advised_positions(given) == {"sender": 0, "receiver": 1}
    assert triples(rg.Events(table, time=False)) == right(log)


@pytest.mark.parametrize(
    "text",
    [
        "1 2 1, 2 3 2, 3 1 3",
        "1 2 1, 1 3 2, 2 1 3",
        "1 2 1, 1 3 2, 1 4 3",
        "1 2 10, 2 3 10, 3 1 20",
        "0 1 0.5, 1 2 1.5, 2 0 4",
        "a b 1, b c 2, c a 3",
        "u1 f1 7, u2 f1 8, u2 f2 9",
    ],
)
def test_three_rows_typed_by_hand(text, tmp_path):
    (path := tmp_path / "log.txt").write_text(text.replace(", ", "\n"))
    frame = rg.read_events(path).to_frame()
    assert ", ".join(f"{e.sender} {e.receiver} {e.time:g}" for e in frame.itertuples()) == text


@pytest.mark.parametrize(
    "text", ["1 1 2, 2 2 3, 3 1 3", "1 2 1, 2 1 3, 3 3 2", "100 1 2, 200 3 4", "1 a b, 2 b c"]
)
def test_the_time_first_in_a_few_rows(text, tmp_path):
    (path := tmp_path / "log.txt").write_text(text.replace(", ", "\n"))
    with pytest.raises(rg.DataError, match="time=0, sender=1, receiver=2"):
        rg.read_events(path)


def test_arrays_and_the_names_of_r():
    log = contacts()
    for make in (lambda x: x.to_numpy(float), lambda x: x.set_axis(["V1", "V2", "V3"], axis=1)):
        assert triples(rg.Events(make(log[["i", "j", "t"]]))) == right(log)
        assert advised_positions(make(log[["t", "i", "j"]]))["time"] == 0


def test_a_public_log_in_every_order_of_its_columns(data_dir):
    log = pd.read_csv(data_dir / "social_evolution_calls.csv")
    expected = triples(rg.Events(log))
    for layout in permutations(log.columns):
        if layout.index("sender") < layout.index("receiver"):
            table = unnamed(log, " ".join(layout))
            given = {} if layout[:2] == ("sender", "receiver") else advised_positions(table)
            assert triples(rg.Events(table, **given)) == expected


SECONDS = 1_600_000_020 + 20 * np.arange(12)
EXACT = pd.to_datetime(SECONDS, unit="s")
MINUTES = EXACT.strftime("%d/%m/%Y %H:%M")
DAYS = EXACT.strftime("%Y-%m-%d")


def timed(**columns):
    return pd.DataFrame({"from": list("ab") * 6, "to": list("bc") * 6, **columns})


@pytest.mark.parametrize(
    ("columns", "finer"),
    [
        ({"DateTime": MINUTES, "t": SECONDS}, "t"),
        ({"DateTime": MINUTES.str.replace("13/", "03/"), "t": SECONDS}, "t"),
        ({"time": SECONDS // 60, "timestamp": EXACT}, "timestamp"),
        ({"date": DAYS, "created_at": EXACT.astype(str)}, "created_at"),
        ({"date": DAYS, "unix": SECONDS}, "unix"),
        ({"date": DAYS, "start": EXACT, "end": EXACT + pd.Timedelta("9s")}, "start"),
        ({"datetime": MINUTES, "t_ms": SECONDS * 1000}, "t_ms"),
        ({"date": DAYS, "time": EXACT.strftime("%H:%M"), "ts": SECONDS}, "ts"),
        ({"time": [30, 5, 12, 7, 90, 1, 2, 3, 44, 8, 9, 10], "timestamp": SECONDS}, "timestamp"),
        ({"start": SECONDS, "end": SECONDS + 90}, "start"),
    ],
)
def test_a_coarser_or_another_time_is_never_taken_silently(columns, finer):
    for log in (timed(**columns), timed(**columns).iloc[::-1, ::-1]):
        with pytest.raises(rg.DataError, match=f"'{finer}'.*time="):
            rg.Events(log)
        assert rg.Events(log, time=finer).to_frame()["time"].nunique() == 12


@pytest.mark.parametrize(
    ("columns", "chosen"),
    [
        ({"time": SECONDS, "DateTime": MINUTES}, "time"),
        ({"date": DAYS, "order": range(12)}, "date"),
        ({"time": SECONDS // 60, "sent": [0, 1] * 6}, "time"),
        ({"datetime": MINUTES, "timestamp": SECONDS}, "timestamp"),
        ({"DateTime": EXACT, "t": SECONDS, "date": DAYS, "order": range(12)}, "DateTime"),
        ({"created": EXACT - pd.Timedelta("1h"), "sent": SECONDS}, "sent"),
        ({"terminus": SECONDS + 90, "onset": SECONDS}, "onset"),
        ({"time": SECONDS // 60, "born": EXACT[::-1], "id": range(12), "sent": True}, "time"),
        ({"date": DAYS, "time": EXACT.strftime("%X"), "ts": SECONDS}, ("date", "time")),
    ],
)
def test_columns_that_add_nothing_to_the_time_need_no_argument(columns, chosen):
    log = timed(**columns).sample(frac=1, random_state=1)
    assert_frame_equal(rg.Events(log).to_frame(), rg.Events(log, time=chosen).to_frame())


def test_dates_without_a_name_are_not_preferred_to_finer_numbers():
    with pytest.raises(rg.DataError, match="'3', '2' could each be the time"):
        rg.Events(unnamed(timed(t=SECONDS, day=DAYS), "from to t day"))


SPELLS = [("007", None, None), ("7", 1.5, None), ("8", None, 2.5)]


def at_risk(presence):
    log = pd.DataFrame({"sender": "007", "receiver": ["8", "8", "7"], "time": [1, 2, 3]})
    data = rg.sample(rg.Events(log), controls="all", risk_set=rg.RiskSet(presence=presence))
    return data.to_frame().groupby("event")["sender"].agg(set).tolist()


PRESENT = [{"007", "8"}, {"007", "7", "8"}, {"007", "7"}]


@pytest.mark.parametrize(
    "names",
    [
        "actor from to",
        "Who START End",
        "vertex.id onset terminus",
        "person entry exit",
        "name joined left",
        "employee hire_date termination_date",
        "id begin until",
        "member valid_from valid_to",
    ],
)
def test_spells_are_read_by_their_names_in_any_order(names, tmp_path):
    spells = pd.DataFrame(SPELLS, columns=names.split())
    for order in ([0, 1, 2], [2, 1, 0]):
        table = spells.iloc[:, order]
        table.to_csv(path := tmp_path / "spells.csv", index=order[0] == 0, na_rep="NA")
        assert at_risk(table) == at_risk(path) == PRESENT


def test_named_tuples_are_read_by_their_names():
    spell = namedtuple("Spell", "actor end start")
    assert at_risk([spell(who, end, start) for who, start, end in SPELLS]) == PRESENT


@pytest.mark.parametrize("names", ["who von bis", "who start bis", "who start joined", "0 1 2"])
def test_unclear_spells_list_their_columns(names):
    listed = ", ".join(map(repr, names.split()))
    with pytest.raises(rg.DataError, match=f"'actor', 'enter' and 'leave'.*it has {listed}"):
        rg.RiskSet(presence=pd.DataFrame(SPELLS, columns=names.split()))
