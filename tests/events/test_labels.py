"""Which labels are one actor."""

import numpy as np
import pandas as pd
import pytest

import remgof_r as rg
from remgof_r.covariates.values import as_labels
from remgof_r.events.labels import label_codes

pytestmark = pytest.mark.filterwarnings("error::remgof_r.RemgofWarning")

SPACES = "\xa0\u2002\u2007\u2009\u202f\u205f\u3000"
UNSEEN = "\xad\u200b\u200c\u200d\u200e\u200f\u202a\u202c\u2060\u2066\u2069\ufeff\u061c"
ALIKE = [
    *(("North desk", f"North{space}desk") for space in SPACES),
    *(("Caf\xe9 Nord", f"{mark} Cafe{mark}\u0301 No{mark}rd {mark}") for mark in UNSEEN),
    ("K.-H.", "K.\u2011H."),
    ("\u0645\u06cc", "\u0645\u06cc\u200c"),  # nothing follows that could be joined
    ("\u062f\u0631\u0633", "\u062f\u0631\u200c\u0633"),  # this letter never joins the next
]
UNLIKE = [
    ("anna", "Anna"),
    ("m2", "m\xb2"),
    ("a b", "ab"),
    ("a-b", "a\u2013b"),
    ("\u0645\u06cc\u0631\u0648\u0645", "\u0645\u06cc\u200c\u0631\u0648\u0645"),
    ("\u0915\u094d\u0937", "\u0915\u094d\u200d\u0937"),
    ("\U0001f469\U0001f52c", "\U0001f469\u200d\U0001f52c"),
    ("\U0001f3f3\ufe0f\U0001f308", "\U0001f3f3\ufe0f\u200d\U0001f308"),
]


def exchange(one, other):
    return pd.DataFrame({"sender": [one, "x"], "receiver": ["x", other], "time": [1, 2]})


def test_labels_match_by_their_text():
    frame = pd.DataFrame([("7", "007", 1), (" NA", "7 ", 2), ("e\u0301", "\xe9x", 3)])
    events = rg.Events(frame, sender=0, receiver=1, time=2)
    assert list(events.actors) == ["7", "007", "NA", "\xe9", "\xe9x"]
    codes = label_codes([7, 7.0, "007", "07", None, "NA"], events.actors)
    assert codes.tolist() == [0, 0, 1, -1, -1, 2]
    assert label_codes([str(2**62 + 1), 2**62, None], [2**62, 2**62 + 1]).tolist() == [1, 0, -1]


@pytest.mark.parametrize(("plain", "odd"), ALIKE)
def test_labels_that_look_the_same_are_one_actor(plain, odd, tmp_path):
    frame = exchange(plain, odd)
    frame.to_csv(tmp_path / "log.csv", index=False)
    for events in (rg.Events(frame), rg.read_events(tmp_path / "log.csv")):
        assert set(events.actors) == {plain, "x"}
    assert len(rg.Events(frame, where={"sender": odd})) == 1
    assert len(rg.Events(frame, where={"receiver": plain})) == 1
    assert list(rg.Events(frame, actors=["x", odd]).actors) == ["x", plain]
    assert set(rg.Events(exchange(plain, f"y;\xa0{odd}"), split="; ").actors) == {plain, "x", "y"}


@pytest.mark.parametrize(("one", "other"), UNLIKE)
def test_labels_that_look_different_are_kept(one, other):
    assert set(rg.Events(exchange(one, other)).actors) == {one, other, "x"}


def test_a_table_of_actors_may_have_the_other_spelling():
    events = rg.Events(exchange("North desk", "Depot"))
    people = pd.DataFrame({"actor": ["North\xa0desk", "De\xadpot", "x"], "age": [1, 2, 3]})
    table = rg.sample(events, controls="all", risk_set=rg.RiskSet(presence="always"))
    cases = table.attach(actors=people).to_frame().query("case == 1")
    assert cases[["sender_age", "receiver_age"]].to_numpy().tolist() == [[1, 3], [3, 2]]


def test_a_special_space_as_the_separator_is_pointed_out():
    with pytest.warns(rg.RemgofWarning, match="every kind of space"):
        assert len(rg.Events(exchange("a", "b\xa0c"), split="\xa0")) == 3
    with pytest.raises(rg.DataError, match="not valid"):
        rg.Events(exchange("a", "b"), split="\u200b")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::remgof_r.RemgofWarning")
def test_a_saved_fit_keeps_actors_that_look_the_same(tmp_path):
    """Such a fit must give what it gives with the second actor under another name."""
    rng = np.random.default_rng(0)
    sender = rng.integers(5, size=200)
    receiver = (sender + rng.integers(1, 5, size=200)) % 5
    log = rg.Events(pd.DataFrame({"sender": sender, "receiver": receiver, "time": range(200)}))
    predictions = []
    for second in ("a\xa0b", "other"):
        actors = pd.Index(["a b", second, "c", "d", "e"])
        events = rg.Events.of(**vars(log) | {"actors": actors})
        table = rg.sample(events, design="uniform", rng=1)
        rg.fit("reciprocity() + re(receiver)", table).save(tmp_path / "fit", overwrite=True)
        fit = rg.load(tmp_path / "fit")
        assert set(fit.data.to_frame()["sender"]) == set(actors)
        rows = pd.DataFrame({"sender": "c", "receiver": actors[:2], "time": 200})
        predictions.append(fit.predict(rows)["log_hazard"].tolist())
    assert predictions[0] == pytest.approx(predictions[1])
    assert predictions[0][0] != predictions[0][1]


def test_a_matrix_may_have_both_spellings():
    events = rg.Events(exchange("a b", "a b"))
    matrix = pd.DataFrame([[0, 1], [2, 0]], ["a\xa0b", "x"], ["a b", "x\u200e"])
    table = rg.sample(events, controls="all").attach(dyads={"far": matrix})
    assert table.to_frame().query("case == 1")["far"].tolist() == [1, 2]


def test_saved_levels_that_look_the_same_stay_apart():
    levels = pd.Index(["a b", "a\xa0b"])
    assert as_labels(pd.Categorical(levels), "team", levels).codes.tolist() == [0, 1]
