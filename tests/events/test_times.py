import datetime as dt

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import remgof_r as rg
from remgof_r.events.times import to_time

MOMENTS = [dt.datetime(2021, 3, 4, 0, 5), dt.datetime(2021, 3, 25, 12), dt.datetime(2022, 1, 2, 23)]


def events_at(times, **options):
    return rg.Events(pd.DataFrame({"sender": "a", "receiver": "b", "time": times}), **options)


def times_of(times, **options):
    return events_at(times, **options).to_frame().time.tolist()


def dates_of(events):
    return list(events.clock.dates(events.stream.time))


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M",
        "%Y/%m/%d %H:%M:%S,%f",
        "%Y%m%dT%H%M%S",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%m/%d/%y, %I:%M%p",
        "%d.%m.%Y %H:%M",
        "%d-%m-%Y %H.%M.%S",
        "%d-%b-%y %H:%M",
        "%d%b%Y %H:%M:%S",
        "%d/%b/%Y:%H:%M:%S",
        "%A, %B %dth, %Y at %I:%M %p",
        "%a %b %d %H:%M:%S %Y",
        "%H:%M %d %B %Y",
        "%Y年%m月%d日 %H:%M",
    ],
)
def test_usual_spellings(form):
    assert dates_of(events_at([moment.strftime(form) for moment in MOMENTS])) == MOMENTS


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.lists(
        st.datetimes(dt.datetime(1700, 1, 1), dt.datetime(2200, 1, 1)), min_size=1, max_size=4
    ),
    st.sampled_from([("%d/%m/%Y", "dayfirst"), ("%m/%d/%Y", "monthfirst"), ("%b %d, %Y", None)]),
)
def test_text_gives_the_same_bits_as_dates(moments, spelling):
    form, time_format = spelling
    text = [moment.strftime(f"{form} %I:%M:%S.%f %p") for moment in moments]
    events = events_at(text, time_format=time_format)
    assert events.stream.time.tolist() == times_of(moments)
    assert to_time(sorted(moments), events.clock, "start=").tolist() == times_of(moments)


def test_ambiguous_dates_name_the_argument():
    text = ["03/04/2021", "03/05/2021"]
    with pytest.raises(rg.DataError, match=r"ambiguous.*time_format="):
        events_at(text)
    assert times_of(text, time_format="dayfirst") == times_of(text, time_format="%d/%m/%Y")
    assert times_of(text, time_format="dayfirst") == [0, 30]
    assert times_of(text, time_format="monthfirst") == [0, 1]
    assert times_of(["03.04.2021", "03.05.2021"]) == [0, 30]


def test_one_late_row_decides_the_order_for_all():
    assert times_of(["01/02/2021"] * 300 + ["13/02/2021"])[-1] == 12


@pytest.mark.parametrize(
    "text",
    [
        ["2021-03-28T01:30:00+01:00", "2021-03-28T03:30:00+02:00"],
        ["2021-03-28T00:30:00Z", "2021-03-28 01:30:00 UTC"],
        ["2021-03-28 01:30 CET", "2021-03-28 03:30 CEST"],
        ["Sat, 27 Mar 2021 17:30:00 -0700 (PDT)", "Sun Mar 28 07:00:00 GMT+0530 2021"],
        [pd.Timestamp("2021-03-28 00:30Z"), pd.Timestamp("2021-03-28 03:30", tz="Europe/Rome")],
    ],
)
def test_offsets_across_a_clock_change(text):
    events = events_at(text, time_unit="hour")
    assert events.stream.time.tolist() == [0, 1]
    assert events.clock.origin == pd.Timestamp("2021-03-28 00:30Z")


@pytest.mark.parametrize("zone", ["Europe/Warsaw", "Europe/Dublin"])
@pytest.mark.parametrize("start", ["2021-03-27 22:00", "2021-10-30 22:00"])
def test_local_times_across_a_clock_change(zone, start):
    true = pd.date_range(start, periods=20, freq="20min", tz="UTC").tz_convert(zone)
    wall = true.strftime("%Y-%m-%d %H:%M")
    expected = list(range(0, 400, 20))
    assert times_of(wall, time_zone=zone, time_unit="minute") == expected
    assert times_of(true, time_unit="minute") == expected


@pytest.mark.parametrize(
    ("time_format", "scale"),
    [("unix", 1), ("unix_ms", 1e3), ("unix_us", 10**6), ("unix_ns", 10**9)],
)
def test_unix_times(time_format, scale):
    counts = [int(moment.replace(tzinfo=dt.UTC).timestamp()) * scale for moment in MOMENTS]
    assert times_of(counts) == counts
    assert times_of(counts, time_format=time_format) == times_of(MOMENTS)


def test_equal_times_in_the_hour_that_occurs_twice():
    wall = [f"2021-10-31 {clock}" for clock in ("02:30", "02:30", "02:10", "02:10", "03:00")]
    assert times_of(wall, time_zone="Europe/Warsaw", time_unit="minute") == [0, 0, 40, 40, 90]
    with pytest.raises(rg.DataError, match="twice"):
        events_at(wall[::-1], time_zone="Europe/Warsaw")


def test_integer_times_closer_than_floats_are_not_simultaneous():
    assert events_at([2**62 + 1, 2**62]).stream.tick.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ([dt.date(2021, 1, 1), dt.date(2021, 1, 3)], [0, 2]),
        (pd.period_range("2021-01", periods=2, freq="M"), [0, 31]),
        (["2021-01", "Feb 2021"], [0, 31]),
        (["1500-01-01", "1500-01-03 00:00"], [0, 2]),
        (["2021-01-01", "2021-01-02 24:00"], [0, 2]),
        pytest.param(
            ["1 Jan 1500", "1500-01-02 24:00"],
            [0, 2],
            marks=pytest.mark.skipif(pd.__version__ < "3", reason="pandas 2 starts in 1677"),
        ),
        (pd.to_timedelta([6, 36], unit="h"), [0.25, 1.5]),
        (["6:00", "36:00:00"], [0.25, 1.5]),
        (pd.array([1, 2], dtype="Int64"), [1, 2]),
        (pd.array(MOMENTS[:1], dtype="timestamp[ms][pyarrow]"), [0]),
        (pd.Categorical(["10", "9"]), [9, 10]),
    ],
)
def test_other_kinds_of_time(times, expected):
    assert times_of(times) == expected


def test_date_and_time_of_day_in_two_columns():
    frame = pd.DataFrame({"from": "a", "to": "b", "Date": ["2021-01-01", "2021-01-02"]})
    frame["Time"] = ["6:00 PM", "6:00 AM"]
    assert rg.Events(frame).to_frame().time.tolist() == [0, 0.5]
    assert rg.Events(frame, time=("Date", "Time")).to_frame().time.tolist() == [0, 0.5]
    assert rg.Events(frame, time="Date").to_frame().time.tolist() == [0, 1]


@pytest.mark.parametrize("form", ["2021-01-{}", "{}/01/2021"])
def test_a_numeric_time_must_agree_with_the_date_beside_it(form):
    dates = [form.format(day) for day in (20, 20, 21)]
    frame = pd.DataFrame({"from": "a", "to": "b", "date": dates, "time": [930, 1400, 1000]})
    with pytest.raises(rg.DataError, match="different orders"):
        rg.Events(frame)
    assert rg.Events(frame.assign(time=[1, 2, 3])).to_frame().time.tolist() == [1, 2, 3]


def test_numbers_that_look_like_dates_are_pointed_out():
    with pytest.warns(rg.RemgofWarning, match="%Y%m%d"):
        assert times_of([20210131, 20210201]) == [20210131, 20210201]
    assert times_of([20210131, 20210201], time_format="%Y%m%d") == [0, 1]


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (["2021-02-28", "2021-02-30"], {}, "'2021-02-30'.*row 1"),
        (["2021-02-28", "now"], {}, "'now'"),
        (["2021-02-28", "2021"], {}, "'2021'"),
        (["2021-02-28", "2021-02-28 25:00"], {}, "row 1"),
        (["13/01/2021", "14/01/2021", "01/15/2021"], {}, "row 2"),
        (["21-03-14", "21-03-15"], {}, "ambiguous"),
        (["1", "2", "x"], {}, "'x', which is not a number, in row 2"),
        (["2021-01-01 10:00Z", "2021-01-01 11:00"], {}, "no time zone, in row 1"),
        (["2021-01-01 10:00 IST"], {}, "zone is not known"),
        (["2021-03-28 02:30"], {"time_zone": "Europe/Warsaw"}, "skipped"),
        (["2021-10-31 02:30"], {"time_zone": "Europe/Warsaw"}, "twice"),
        (["2021-10-31"], {"time_zone": "Europe/Warsow"}, "Did you mean 'Europe/Warsaw'"),
        ([1, 2], {"time_zone": "UTC"}, "time_format='unix'"),
        ([-np.inf, 1.6e9], {"time_format": "unix"}, "not finite"),
        (pd.array([44259.5, None]), {"time_format": "excel"}, "missing value"),
        ([1.6e12], {"time_format": "unix"}, "unix_ms"),
        (["2021-10-31"], {"time_format": "%d.%m.%Y"}, "does not fit"),
        (["2021-10-31"], {"time_format": "iso"}, "not valid"),
    ],
)
def test_bad_times_name_their_cause(times, options, message):
    with pytest.raises(rg.DataError, match=message):
        events_at(times, **options)


@pytest.mark.parametrize("resolution", ["s", "ms", "us", "ns"])
def test_other_tables_land_on_the_logs_own_times(resolution):
    dates = pd.DatetimeIndex(MOMENTS).tz_localize("Asia/Tokyo")
    events = events_at(dates, time_unit="week")
    naive = pd.DatetimeIndex(MOMENTS).as_unit(resolution)
    for values in (naive, naive.to_numpy(), naive.astype(str), dates.tz_convert("UTC")):
        np.testing.assert_array_equal(to_time(values, events.clock, "x"), events.stream.time)
    assert to_time("2021-03-11 00:05", events.clock, "start=").tolist() == [1]
    assert to_time([-np.inf, 2], events.clock, "x").tolist() == [-np.inf, 2]
    assert to_time("2.5", events.clock, "x").tolist() == [2.5]


@pytest.mark.parametrize(
    ("times", "value", "message"),
    [
        ([1, 2], "2021-01-01", "plain numbers"),
        (MOMENTS, "2021-04-01 00:00Z", "time_zone="),
        (MOMENTS, "03/04/2021", "year-month-day"),
        (MOMENTS, 1_617_000_000, "Unix time"),
        (MOMENTS, [1, None], "missing value in row 1"),
    ],
)
def test_times_that_do_not_fit_the_log(times, value, message):
    with pytest.raises(rg.DataError, match=f"start=.*{message}"):
        to_time(value, events_at(times).clock, "start=")
