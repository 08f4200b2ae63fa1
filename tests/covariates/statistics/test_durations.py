"""Durations with units, and the exactness of windows."""

from math import fsum

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import remgof_r as rg

pytestmark = pytest.mark.filterwarnings("ignore:Information accrues")


def minutes_log(count=300):
    """Events among four actors at whole minutes."""
    rng = np.random.default_rng(0)
    sender = rng.integers(4, size=count)
    receiver = (sender + rng.integers(1, 4, count)) % 4
    time = np.cumsum(rng.integers(1, 4, count))
    return pd.DataFrame({"sender": sender, "receiver": receiver, "time": time})


def dated(log, **options):
    dates = pd.Timestamp("2024-03-01") + pd.to_timedelta(log["time"], unit="min")
    return rg.Events(log.assign(time=dates), **options)


def values(events, text):
    return rg.sample(events, controls="all").assign(x=text).to_frame()["x"].to_numpy()


@pytest.mark.parametrize("unit", ["second", "minute", "hour", "day", "week"])
@pytest.mark.parametrize(
    ("with_unit", "in_minutes"),
    [
        ("repetition(form='count', window='5min')", "repetition(form='count', window=5)"),
        ("degree(half_life='1.5 Hours', window='600s')", "degree(half_life=90, window=10)"),
        ("shared_partners(half_life='7d')", "shared_partners(half_life=7 * 1440)"),
        ("reciprocity(rate='3/h')", "reciprocity(rate=3 / 60)"),
        ("cyclic_closure(rate='1/20min')", "cyclic_closure(rate=1 / 20)"),
        ("participation_shift(window='2min')", "participation_shift(window=2)"),
    ],
)
def test_a_duration_means_the_same_in_every_time_unit(with_unit, in_minutes, unit):
    log = minutes_log()
    expected = values(rg.Events(log), in_minutes)
    assert_allclose(values(dated(log, time_unit=unit), with_unit), expected, rtol=1e-10)


def test_an_event_as_old_as_the_window_counts_despite_rounding():
    log = minutes_log()
    expected = values(rg.Events(log), "degree(window=3)")
    assert_array_equal(values(dated(log), "degree(window=3 / 1440)"), expected)
    for time, window in [(log["time"] / 10, 0.3), (log["time"] + 1_700_000_000_000_000, 3)]:
        found = values(rg.Events(log.assign(time=time)), f"degree(window={window})")
        assert_array_equal(found, expected)


@pytest.mark.parametrize("half_life", [None, 7])
@pytest.mark.parametrize("statistic", ["repetition(window=40", "reciprocity(closes=True"])
def test_weights_that_are_left_out_leave_no_rounding_error(statistic, half_life):
    log = minutes_log(200)
    log["w"] = np.random.default_rng(1).choice([0, 0, 0, 0.1, 0.7, 1e18], len(log))
    text = f"{statistic}, form='count', weighted=True, half_life={half_life})"
    frame = rg.sample(rg.Events(log, weight="w"), design="uniform", rng=1).assign(x=text).to_frame()
    events, expected = list(log.itertuples(index=False)), []
    for row in frame.itertuples():
        dyad = int(row.sender), int(row.receiver)
        own, back = (
            [e for e in events if e[:2] == d and e.time < row.time] for d in (dyad, dyad[::-1])
        )
        if "window" in statistic:
            counted = [e for e in own if row.time - e.time <= 40]
        else:
            counted = [e for e in back if not own or e.time > own[-1].time]
        expected.append(
            fsum(e.w * 2 ** ((e.time - row.time) / (half_life or np.inf)) for e in counted)
        )
    assert 0 in expected
    assert_allclose(frame["x"], expected, rtol=1e-12, atol=0)


@pytest.mark.parametrize(
    "text", ["5m", "1 month", "2y", "7", "0d", "-1d", "1h30min", "1/d", "1e999d"]
)
def test_text_that_is_no_clear_duration_is_refused(text):
    with pytest.raises(rg.FormulaError, match="window must be .* s, min, h, d and w"):
        values(dated(minutes_log(9)), f"degree(window={text!r})")


@pytest.mark.parametrize("text", ["7d", "1/0d", "0/d"])
def test_a_rate_is_a_number_per_duration(text):
    with pytest.raises(rg.FormulaError, match="'1/7d'"):
        values(dated(minutes_log(9)), f"repetition(rate={text!r})")


def test_a_unit_needs_dates():
    log = minutes_log()
    seconds = log.assign(time=1_700_000_000 + 60 * log["time"])
    with pytest.raises(rg.FormulaError, match="no dates.*time_format='unix'"):
        values(rg.Events(seconds), "degree(window='5min')")
    found = values(rg.Events(seconds, time_format="unix"), "degree(window='5min')")
    assert_array_equal(found, values(rg.Events(seconds), "degree(window=300)"))
    with pytest.raises(rg.FormulaError, match="no dates"):
        rg.simulate({"repetition(rate='1/d')": 1.0}, actors=4, n_events=20, rng=1)


@pytest.mark.slow
@pytest.mark.parametrize("design", ["uniform", "adaptive"])
def test_units_survive_saving_prediction_and_elapsed_time(design, tmp_path):
    def fitted(events, rate, half_life):
        data = rg.sample(events, controls=4, design=design, rng=1)
        data = data.assign(habit=f"repetition(form='count', half_life={half_life})")
        return rg.fit(f"reciprocity(rate={rate}) + habit", data)

    log = minutes_log()
    plain, fit = fitted(rg.Events(log), 0.1, 30), fitted(dated(log), "'6/h'", "'30min'")
    fit.save(tmp_path / "fit.remgof")
    for found in (fit, rg.load(tmp_path / "fit.remgof")):
        assert found.warnings == ()
        assert_allclose(found.coef, plain.coef, rtol=1e-6)
        assert_allclose(found.predict()["probability"], plain.predict()["probability"], rtol=1e-6)
        curve = found.effect(0, [0, 10], elapsed="minute")["estimate"]
        assert_allclose(curve, plain.coef[0] * np.exp([0, -1]), rtol=1e-6)
