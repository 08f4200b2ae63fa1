"""What a log shows about its roles: pairs in sorted order, and two modes."""

import re

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from small_logs import random_log

import remgof_r as rg
from remgof_r.cli import main

NAMES = ["ann", "Bo", "cy", "Di", "ed", "Flo", "gus", "Hal", "ida", "Jo", "kim", "Lu"]
# The labels, in the order in which every pair has them.
ORDERS = {
    "numbers": list(range(12)),
    "descending": list(range(12))[::-1],
    "numbers as text": sorted(map(str, range(12))),
    "numbered names": sorted(f"id{i}" for i in range(12)),
    "text": sorted(NAMES),
    "text in any case": NAMES,
    "roster": NAMES[5:] + NAMES[:5],
}


def contacts(labels, count=200):
    pairs = np.sort(random_log(count, 12).to_frame()[["sender", "receiver"]])
    frame = pd.DataFrame(np.array(labels)[pairs], columns=["sender", "receiver"])
    return frame.assign(time=range(count))


def purchases(count=300):
    """Users 0 to 7 choose among the items 100 to 111, without any preference."""
    rng = np.random.default_rng(1)
    users = rng.integers(8, size=count)
    items = rng.integers(100, 112, size=count)
    return pd.DataFrame({"sender": users, "receiver": items, "time": range(count)})


def set_sizes(events, **rules):
    data = rg.sample(events, controls="all", risk_set=rg.RiskSet(**rules))
    return set(data.to_frame().groupby("event").size())


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("remgof_r.report.writing.render", lambda *_: b"")  # plots take long

    def run(frame, *flags):
        frame.to_csv("log.csv", index=False)
        line = "fit log.csv --formula repetition(rate=0.1) --out out --overwrite --no-shape"
        status = main([*line.split(), "--resamples", "99", *flags])
        return status, capsys.readouterr().err

    return run


def saved_set_sizes():
    return set(rg.load("out/fit.remgof").data.to_frame().groupby("event").size())


@pytest.mark.parametrize("order", ORDERS)
def test_sorted_pairs_are_refused_until_the_direction_is_given(order):
    labels = ORDERS[order]
    events = rg.Events(contacts(labels), actors=labels if order == "roster" else None)
    with pytest.raises(rg.DataError, match=r"RiskSet\(directed=False\).*RiskSet\(directed=True\)"):
        rg.fit("repetition()", events)
    assert set_sizes(events, directed=False) == {66}
    assert set_sizes(events, directed=True) == {132}


def test_the_command_refuses_sorted_pairs_and_both_of_its_remedies_work(command):
    frame = contacts(NAMES)
    status, said = command(frame)
    remedies = re.findall(r"give (--[a-z]+)\.", said)
    assert (status, remedies) == (1, ["--undirected", "--directed"])
    for flag, size in zip(remedies, (66, 132), strict=True):
        assert command(frame, flag)[0] == 0
        assert saved_set_sizes() == {size}
    status, said = command(frame, *remedies)
    assert status == 1
    assert "--directed contradicts --undirected" in said


def test_one_pair_in_the_other_order_or_a_short_log_is_taken_as_directed():
    frame = contacts(range(12))
    assert set_sizes(rg.Events(frame[:19], actors=range(12))) == {132}
    frame.loc[150, ["sender", "receiver"]] = [5, 2]
    assert set_sizes(rg.Events(frame)) == {132}
    with pytest.raises(rg.DataError, match="sorted order"):
        rg.sample(rg.Events(frame), end=149)


def test_two_modes_are_noticed_and_an_absent_effect_stays_absent():
    events = rg.Events(purchases())
    assert set_sizes(events) == {8 * 12}
    assert set_sizes(events, two_mode=False) == {20 * 19}
    fit = rg.fit("log1p(repetition(form='count'))", events)
    assert "two-mode" in repr(fit.data)
    assert abs(fit.tidy()["statistic"][0]) < 3


def test_two_modes_are_noticed_in_hyperevents():
    frame = purchases()
    baskets = [(item, 100 + (item + 1) % 12) for item in frame.pop("receiver")]
    events = rg.Events(frame.assign(receivers=baskets), group="row")
    assert set_sizes(events) == {12 * 11 // 2}
    assert set_sizes(events, two_mode=False) == {19 * 18 // 2}


def test_only_users_can_act_next():
    assert set_sizes(rg.Events(purchases()), unit="sender") == {8}


def test_types_that_are_only_history_do_not_hide_the_modes_or_the_order():
    friendships = random_log(30, 8).to_frame().assign(type="friend")

    def with_friendships(frame):
        return rg.Events(pd.concat([friendships, frame.assign(type="own")]), type="type")

    rules = {"history_types": "friend", "presence": "always"}
    assert set_sizes(with_friendships(purchases()), **rules) == {8 * 12}
    with pytest.raises(rg.DataError, match="sorted order"):
        set_sizes(with_friendships(contacts(range(12))), **rules)


def test_a_listed_actor_without_events_needs_a_mode(command, tmp_path):
    users = [*range(8), 50]
    items = list(range(100, 112))
    events = rg.Events(purchases(), actors=users + items)
    with pytest.raises(rg.DataError, match=r"'50' is unknown.*senders=.*two_mode=False"):
        rg.sample(events)
    assert set_sizes(events, senders=users, receivers=items) == {9 * 12}

    pd.DataFrame({"actor": users + items}).to_csv(tmp_path / "actors.csv", index=False)
    status, said = command(purchases(), "--actors", "actors.csv")
    assert status == 1
    assert "give --no-two-mode" in said
    assert command(purchases(), "--actors", "actors.csv", "--no-two-mode")[0] == 0
    assert saved_set_sizes() == {21 * 20}


def test_events_after_the_end_do_not_decide_on_the_modes():
    frame = purchases()
    frame.loc[290, ["sender", "receiver"]] = [200, 3]  # a new actor addresses a user
    frame.loc[295, ["sender", "receiver"]] = [4, 200]
    whole, truncated = (
        rg.fit("repetition(rate=0.1)", rg.sample(rg.Events(log), end=249))
        for log in (frame, frame[:250])
    )
    assert_frame_equal(whole.data.to_frame(), truncated.data.to_frame())
    longer = rg.Events(frame)
    assert_frame_equal(whole.score(end=280).to_frame(), truncated.score(longer, end=280).to_frame())
    with pytest.raises(rg.DataError, match=r"cannot be both.*RiskSet\(two_mode=False\)"):
        truncated.score(longer)
    one_mode = truncated.score(longer, risk_set=rg.RiskSet(two_mode=False))
    assert one_mode.to_frame()["at_risk"].iloc[-1] == 21 * 20
