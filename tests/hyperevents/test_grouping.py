"""Reading hyperevents in each of their layouts."""

import pandas as pd
import pytest
from advice import advised
from hyper_logs import KINDS, events_of, hyper_frame, sides
from hypothesis import given, settings
from hypothesis import strategies as st

import remgof_r as rg


def rows(text, columns="id sender receiver time"):
    return pd.DataFrame([row.split() for row in text.split("|")], columns=columns.split()).astype(
        {"time": float}
    )


def listed(events):
    return [(*map(sorted, sides(x)), x["time"]) for x in events.to_frame().to_dict("records")]


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=15)
@given(seed=st.integers(0, 10**6))
def test_all_layouts_give_the_same_events(kind, seed, tmp_path_factory):
    frame = hyper_frame(kind, seed, n=12, ties=False)
    expected = [(*map(sorted, sides(x)), x["time"]) for x in frame.to_dict("records")]
    sets = [name for name in ("senders", "receivers", "participants") if name in frame]
    options = {"participant": sets[0]} if kind == "undirected" else {"two_mode": kind == "two-mode"}
    long = frame.assign(id=range(len(frame)))
    for name in sets:
        long = long.explode(name)
    long = long.sample(frac=1, random_state=seed)
    text = frame.assign(**{name: frame[name].str.join("; ") for name in sets})
    folder = tmp_path_factory.mktemp("layouts")
    long.to_csv(folder / "long.csv", index=False)
    text.to_csv(folder / "text.csv", index=False)
    frame.to_parquet(folder / "lists.parquet")
    layouts = [
        events_of(frame),
        events_of(events_of(frame).to_frame()),
        rg.Events(long, group="id", **options),
        rg.read_events(folder / "long.csv", group="id", **options),
        rg.read_events(folder / "text.csv", group=True, split=";", **options),
        rg.read_events(folder / "lists.parquet", group="row", **options),
    ]
    if kind != "two-mode":
        layouts.append(rg.Events(long, group=True, **options))
    for events in layouts:
        assert listed(events) == expected
        assert not events.dropped
    assert layouts[1].to_frame().equals(layouts[0].to_frame())


def test_enron_mails_are_the_groups_of_their_ids(data_dir):
    path = data_dir / "enron_events.csv"
    events = rg.read_events(path, where={"type": "email"}, time_format="unix", group="message.id")
    mails = pd.read_csv(path).query("type == 'email'").groupby("message.id")["receiver.id"]
    assert len(events) == 21_635
    receivers = events.to_frame().set_index("message.id")["receivers"]
    assert receivers.to_dict() == mails.agg(lambda x: tuple(sorted(x))).to_dict()


def test_repeated_members_and_the_sender_among_the_receivers_are_counted():
    log = rows("1 a b 1|1 a b 1|1 a a 1|1 a c 1|2 b b 2|3 c a 3")
    events = rg.Events(log, group="id")
    assert listed(events) == [(["a"], ["b", "c"], 1), (["c"], ["a"], 3)]
    assert events.dropped == {"loops": 2, "repeated": 1}
    assert "2 self-loops, 1 repeated members" in repr(events)
    kept = rg.Events(log, group="id", loops="keep")
    assert listed(kept)[:2] == [(["a"], ["a", "b", "c"], 1), (["b"], ["b"], 2)]
    assert len(rg.sample(kept, controls="all", start=2).to_frame()) == 6
    with pytest.raises(rg.DataError, match="a self-loop of 'a' in row 2"):
        rg.Events(log, group="id", loops="error")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("7 a b 1|7 a c 2", {}, "Event '7' has two times, '1.0' in row 0 .* and '2.0' in row 1"),
        ("7 a b 1|7 d c 1", {}, "Event '7' has two senders, 'a' .* 'd' .* two_mode=True"),
        ("7 a b 1|7 a c 1", {"type": "receiver"}, "Event '7' has two types"),
        ("7 a 1 1|7 a 2 1", {"weight": "receiver"}, "Event '7' has two weights"),
        ("7 a b 1", {"group": "ide"}, "Did you mean 'id'"),
        ("7 a b 1", {"group": True, "time": False}, "the log has no times"),
        ("7 a b 1", {"participant": "sender", "group": None}, "Each row names one participant"),
        ("7 a b 1", {"participant": "sender", "receiver": "receiver"}, "Give it alone"),
        ("7 a b 1", {"participant": "sender", "two_mode": True}, "Leave out participant="),
    ],
)
def test_refusals(text, options, message):
    with pytest.raises(rg.DataError, match=message):
        rg.Events(rows(text), **{"group": "id"} | options)


def test_ties_are_between_events():
    log = rows("1 a b 1|1 a c 1|2 a c 1|2 a b 1|3 b a 1|4 b c 2")
    assert len(rg.Events(log, group="id")) == 4
    first = rg.Events(log, group="id", ties="first")
    assert (len(first), first.dropped) == (2, {"duplicates": 1, "ties": 1})
    data = rg.sample(
        rg.Events(log, group="id", ties="order", actors=list("abcd")), design="uniform", rng=1
    )
    again = data.assign(x="exact_repetition()").to_frame().query("case == 1")["x"]
    assert again.tolist() == [0, 1, 0, 0]


def test_joining_rows_that_list_their_receivers_is_pointed_out():
    log = rows("1 a b;c 1|2 a d 1")
    group = advised(
        lambda: rg.Events(log.drop(columns="id"), group=True, split=";"), "set group='(.*)'"
    )
    assert len(rg.Events(log, group=group, split=";")) == 2


def test_a_column_that_varies_within_an_event_is_named():
    log = rows("1 a b 1 to 9|1 a c 1 cc 9", "id sender receiver time field size")
    with pytest.warns(rg.RemgofWarning, match="'field' differ between the rows of one event"):
        frame = rg.Events(log, group="id").to_frame()
    assert frame.iloc[0].to_dict() == {
        "sender": "a", "receivers": ("b", "c"), "time": 1, "size": 2, "id": "1",
        "size_original": "9",
    }  # fmt: skip


def test_two_modes_may_share_labels():
    log = rows("1 1 1 1|1 2 1 1|1 1 2 1|1 2 2 1|2 3 1 2")
    events = rg.Events(log, group="id", two_mode=True)
    assert (len(events.actors), events.dropped) == (5, {})
    data = rg.sample(events, controls="all", strata="none").assign(
        x="subset_repetition(order=(1, 1))"
    )
    assert data.to_frame().query("event == 1")["x"].sum() == 4


def test_the_summary_of_split_hyperevents_points_to_group():
    events = rg.simulate({"reciprocity()": 1.0}, actors=12, n_events=300, recipients=2, rng=1)
    plain = rg.simulate({"reciprocity()": 1.0}, actors=12, n_events=300, rng=1)
    split, other = (
        str(rg.fit("reciprocity()", rg.sample(x, design="uniform", rng=2)).summary())
        for x in (events, plain)
    )
    assert "Events(group=True)" in " ".join(split.split())
    assert "group=" not in other
    assert len(rg.Events(events.to_frame(), group=True)) == 150


def test_the_column_that_groups_can_be_the_time():
    dates = ["2021-03-01"] * 2 + ["2021-01-05"] * 3
    events = rg.Events(
        pd.DataFrame({"date": dates, "who": list("ababc")}), group="date", participant="who"
    )
    assert events.to_frame()[["time", "size"]].to_numpy().tolist() == [[0, 3], [55, 2]]


@pytest.mark.parametrize("split", [None, ","])
@pytest.mark.parametrize("labels", [[0, 1, 2], ["a", "b, jr", "c"]])
def test_a_log_that_pandas_wrote_is_read_again(labels, split, tmp_path):
    a, b, c = labels
    frame = pd.DataFrame({"sender": [a, c], "receivers": [(b, c), (a,)], "time": [1, 2]})
    events = rg.Events(frame, group="row")
    events.to_frame().to_csv(tmp_path / "log.csv", index=False)
    assert (
        rg.read_events(tmp_path / "log.csv", group="row", split=split)
        .to_frame()
        .equals(events.to_frame())
    )


def test_lists_that_were_not_split_are_refused():
    frame = pd.DataFrame({"who": ["a;b", "b;c"], "to": ["c", "a"], "time": [1, 2]})
    with pytest.raises(rg.DataError, match="split=';'"):
        rg.Events(frame, participant="who", group="row")
    with pytest.raises(rg.DataError, match="several senders"):
        rg.Events(frame, sender="who", receiver="to", group="row", split=";")


@pytest.mark.parametrize("group", [None, "row"])
@pytest.mark.parametrize("cells", [("2;3", "1e+05;3"), ("2.0;3.0", "100000.0;3.0")])
def test_numbers_in_a_list_are_the_actors_of_the_other_column(tmp_path, cells, group):
    """R writes the id 100000 as 1e+05, and a column of floats writes it as 100000.0."""
    path = tmp_path / "mail.csv"
    path.write_text("sender,receiver,time\n100000,{},1\n2,{},2\n".format(*cells))
    events = rg.read_events(path, split=";", group=group)
    assert sorted(map(str, events.actors)) == ["100000", "2", "3"]
