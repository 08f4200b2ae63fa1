import numpy as np
import pandas as pd
import pytest

import remgof_r as rg


def events_at(times, **options):
    return rg.Events(pd.DataFrame({"sender": "a", "receiver": "b", "time": times}), **options)


def with_next(time):
    return np.array([np.nextafter(time, 2 * time), time])


@pytest.mark.parametrize(
    ("times", "time_format"),
    [
        ([0.1 + 0.2, 0.3], None),
        ([-0.1 - 0.2, -0.3], None),
        (["0.30000000000000004", "0.3"], None),
        ([np.cumsum([0.1] * 100)[-1], 10.0], None),
        ([1 / 3, 0.333333333333333], None),
        (with_next(np.float32(0.3)), None),
        (with_next(np.float32(1234.5)), None),
        (with_next(1_600_000_000.1), None),
        (with_next(1_600_000_000_000.1), None),
        ([1_600_000_000.0000002, 1_600_000_000.0000007], "unix"),
        ([44259.6041666667, 44259 + 14.5 / 24], None),
        ([44259.6041666667, 44259 + 14.5 / 24], "excel"),
        (pd.array([44259.6041666667, 44259 + 14.5 / 24], dtype="Float64"), "excel"),
        (pd.array([44259.6041666667, 44259 + 14.5 / 24], dtype="double[pyarrow]"), "excel"),
    ],
)
def test_times_that_differ_by_rounding_are_one_instant(times, time_format):
    stream = events_at(times, time_format=time_format).stream
    assert stream.tick.tolist() == [0, 0]
    assert stream.time[0] == stream.time[1]


@pytest.mark.parametrize(
    ("times", "time_format"),
    [
        (1.6e9 + np.arange(0, 2000, 20).repeat(2) + np.tile([0, 1e-6], 100), None),
        ([1_600_000_000.000001, 1_600_000_000.000002], "unix"),
        ([4_000_000_000.000001, 4_000_000_000.000002], None),
        ([2.0**53 - 1, 2.0**53], None),
        (np.float32([2**24 - 1, 2**24]), None),
        ([0, 1e-20, 2e-20, 1, 1 + 1e-13], None),
        (np.float32(44259 + np.arange(50) / 256), None),  # each is the float after the one before
    ],
)
def test_times_that_truly_differ_stay_apart(times, time_format):
    assert events_at(times, time_format=time_format).stream.tick.tolist() == list(range(len(times)))


def test_an_instant_has_the_value_that_one_would_type_and_keeps_the_order_of_its_rows():
    times = [0.9, 0.8, 0.1 + 0.7, 0.1 + 0.2, 0.3]
    log = pd.DataFrame({"sender": list("abcde"), "receiver": "z", "time": times}, index=[7] * 5)
    events = rg.Events(log).to_frame()
    assert events["time"].tolist() == [0.3, 0.3, 0.8, 0.8, 0.9]
    assert "".join(events["sender"]) == "debca"


@pytest.mark.parametrize("group", [True, "message"])
def test_the_rows_of_a_hyperevent_may_differ_by_rounding(group):
    log = pd.DataFrame({"sender": "a", "receiver": ["b", "c"], "time": [0.1 + 0.2, 0.3]})
    events = rg.Events(log.assign(message=1), group=group)
    assert events.to_frame()["receivers"].tolist() == [("b", "c")]


@pytest.mark.parametrize(("written", "given"), [(0.1 + 0.2, 0.3), (0.1 + 0.7, 0.8)])
def test_a_time_given_elsewhere_is_the_events_time(written, given):
    def results(event_time):
        log = pd.DataFrame({"from": list("abc"), "to": list("bca"), "time": [0.1, event_time, 1]})
        events = rg.Events(log)
        spells = [("a", 0, 2), ("b", 0, given), ("c", given, 2)]
        series = pd.DataFrame({"time": [0, given], "level": [1, 2]})
        tables = [
            rg.sample(events, controls="all", start=given),
            rg.sample(events, controls="all", end=given),
            rg.sample(events, controls="all", risk_set=rg.RiskSet(presence=spells)),
            rg.sample(events, controls="all").attach(series=series),
        ]
        return [table.to_frame().drop(columns="time").to_dict("list") for table in tables]

    assert results(written) == results(given)
