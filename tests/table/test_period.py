"""`end=`, and presence from an actor's first to its last event."""

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from small_logs import controls_of, log_of, random_log

import remgof_r as rg

SPAN = rg.RiskSet(presence="first_to_last")


def test_later_events_get_no_set():
    text = "ab1 bc2 ca3 ba3"
    data = rg.sample(log_of(text + " ac4 cb5"), design="uniform", start=2, end=3, rng=1)
    assert_frame_equal(
        data.to_frame(), rg.sample(log_of(text), design="uniform", start=2, rng=1).to_frame()
    )
    assert "history only 1 after the end 2" in " ".join(repr(data).split())
    given = pd.DataFrame({"event": [0, 3], "sender": "c", "receiver": "b"})
    assert controls_of(rg.sample(log_of(text), controls=given, end=2)) == {0: ["cb"]}


def test_the_end_can_be_a_date():
    log = pd.DataFrame({"from": "a", "to": "b", "date": ["2021-01-01", "2021-01-05", "2021-02-01"]})
    assert len(rg.sample(rg.Events(log), design="uniform", end="2021-01-05")) == 2


@pytest.mark.parametrize(
    "period", [{"end": 0.5}, {"start": 2, "end": 1}, {"start": 1.2, "end": 1.8}]
)
def test_a_period_without_events_is_refused(period):
    with pytest.raises(rg.DataError, match="is before the first event"):
        rg.sample(log_of("ab1 bc2"), **period)


def test_presence_from_first_to_last_event_is_that_of_such_spells_without_their_ends():
    events = random_log(30, 12)
    times = events.to_frame().melt("time", value_name="actor").groupby("actor")["time"]
    spells = rg.RiskSet(presence=times.agg(enter="min", leave="max").reset_index())
    found, inclusive = (
        rg.sample(events, controls="all", risk_set=risk).to_frame() for risk in (SPAN, spells)
    )
    is_inside = pd.Series(True, inclusive.index)
    for role in ("sender", "receiver"):
        first, last = (inclusive[role].map(ends) for ends in (times.min(), times.max()))
        is_inside &= inclusive["time"].between(first, last, inclusive="neither")
    kept_events = inclusive.loc[is_inside & (inclusive["case"] == 1), "event"]
    expected = inclusive[is_inside & inclusive["event"].isin(kept_events)]
    assert_frame_equal(found, expected.reset_index(drop=True))


def test_row_order_decides_who_has_left():
    def controls(ties):
        events = log_of("ab0 bc1 bc2 ab2 bc3", ties=ties, actors=list("abcd"))
        return controls_of(rg.sample(events, controls="all", risk_set=SPAN))

    assert controls("order") == {2: ["ab", "ac", "ba", "ca", "cb"]}
    assert controls("keep") == {2: ["cb"]}


def test_both_are_saved(tmp_path):
    log = random_log(60, 12).to_frame()
    events = rg.Events(log.assign(time=log["time"] // 10), ties="order")
    fit = rg.fit(
        "repetition()", rg.sample(events, design="uniform", risk_set=SPAN, end=4, controls=3, rng=1)
    )
    fit.save(tmp_path / "fit.remgof")
    loaded = rg.load(tmp_path / "fit.remgof")
    assert repr(loaded.data) == repr(fit.data)
    assert_frame_equal(loaded.predict(time=4), fit.predict(time=4))
    assert_frame_equal(loaded.predict(), fit.predict())
