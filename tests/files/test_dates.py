import datetime as dt
import warnings

import pandas as pd
import pytest

import remgof_r as rg


def log(times):
    return pd.DataFrame({"sender": "a", "receiver": "b", "time": times})


def hours(times, **options):
    return rg.Events(log(times), time_unit="hour", **options).to_frame().time.tolist()


@pytest.mark.parametrize(
    ("first", "second", "gap"),
    [
        ("14:30 (EST)", "13:30 (PST)", 2),
        ("14:30 [EST]", "13:30 ( PST )", 2),
        ("14:30 (UTC-05:00)", "13:30 (GMT-8)", 2),
        ("14:30 (+0100)", "15:30 (Z)", 2),
        ("14:30 +0800 (CST)", "14:30 +01:00[Europe/Paris]", 7),
        ("14:30 GMT+0100 (Mitteleuropäische Zeit)", "14:30 UTC (GMT)", 1),
        ("2:30 (AM)", "2:30 (p.m.)", 12),
        ("2:30 (Thu)", "3:30 Thu", 1),
    ],
)
def test_what_follows_the_time_counts(first, second, gap):
    assert hours([f"2021-03-04 {first}", f"2021-03-04 {second}"]) == [0, gap]


@pytest.mark.parametrize(
    ("times", "form", "gap"),
    [
        (["Thu 04/03/2021", "Fri 05/03/2021"], None, 24),
        (["Sat 04/03/2021", "Mon 05/03/2021"], None, 720),
        (["14:30 Oct 4 2021", "14:30 Sat 9 Oct 2021"], None, 120),
        (["21年03月04日", "21年03月05日"], None, 24),
        (["21/03/04", "21/03/05"], "yearfirst", 24),
        (["21-Mar-04", "21-Mar-05"], "yearfirst", 24),
        (["21/03/04", "21/03/05"], "dayfirst", 365 * 24),
        (["31/12/99", "01/01/00"], None, 24),
        ([44259.25, 44260.5], "excel", 30),
        (["44259 6:00", "44260 12:00"], "excel", 30),
        ([20210131.0, 20210201.0], "%Y%m%d", 24),
        ([1112021, 2112021], "%d%m%Y", 24),
        ([1019, 1020], "%y%m%d", 24),
        (["14:30 04.03.21", "15:30 04.03.21"], None, 1),
        (["14:30 05年10月24日", "14:30 05年10月25日"], "monthfirst", 24),
        (["30 Apr 2021", "1 May 2021 6:00"], None, 30),
        (["30 Sept. 2021 23:00:00", "1 October 2021 0:30"], None, 1.5),
        (["3/25/2021\xa011:00\u202fAM", "3/25/2021 1 pm"], None, 2),
        (["2021-03-04 12:00 GMT+1", "2021-03-04 12:00 GMT-0:30"], None, 1.5),
        ([dt.date(2021, 3, 4), dt.date(2021, 3, 5)], "%d/%m/%Y", 24),
        (["Thu 4.3.21 14:00 PM", "Fri 5.3.21 02:00 AM"], "%a %d.%m.%y %H:%M %p", 12),
        (["Thu 4.3.21 23 -0500", "Fri 5.3.21 01 -0500"], "%a %d.%m.%y %H %z", 2),
    ],
)
def test_gaps(times, form, gap):
    assert hours(times, time_format=form) == [0, gap]


@pytest.mark.parametrize(
    ("times", "form", "message"),
    [
        (["2021-03-04 14:30 (Eastern)"], None, "cannot be read"),
        (["2021-03-04 14:30 (next day)"], None, "cannot be read"),
        (["2021-03-04 2:30 +01:00 (PM)"], None, "cannot be read"),
        (["2021-03-04 09:00-17:00"], None, "cannot be read"),
        (["2021-03-04 09:00 10:00"], None, "cannot be read"),
        (["2021-03-04 14:30 PM"], None, "cannot be read"),
        (["2021-03-04 14:75"], None, "cannot be read"),
        (["2021-03 14:30"], None, "in full"),
        (["4 March 14:30"], None, "in full"),
        (["today 14:30"], None, "cannot be read"),
        (["Thu Fri 4 March 2021"], None, "cannot be read"),
        (["2021-03-04 14:30 EST (PST)"], None, "zone is not known"),
        (["2021-03-04 14:30 +01:00 (UTC+2)"], None, "zone is not known"),
        (["2021-03-04 14:30 (EST)", "2021-03-04 15:30"], None, "no time zone"),
        (["Fri 4 March 2021"], None, "weekday"),
        (["Fri 04/03/2021"], "%a %d/%m/%Y", "weekday"),
        (["31/12/68", "13/01/69"], None, "century"),
        (["31/12/68", "13/01/69"], "%d/%m/%y", "century"),
        (["21/03/04", "21/03/05"], None, "ambiguous.*yearfirst"),
        (["21.03.04", "21.03.05"], None, "ambiguous"),
        (["2021-03-04", "2021-03"], None, "in full"),
        (["2021-04-03", "25/03/2021"], None, "swapped"),
        (["2021-03-04 2:30 PM"], "%Y-%m-%d %H:%M %p", "%I"),
        (["2021-03-04 12:30"], "%Y-%m-%d %I:%M", "%p"),
        (["2021-03-04"], "%Y-%M-%d", "no month"),
        ([2021.09, 2021.1], "%Y.%m", "lost a final zero"),
        ([3], "excel", "Excel date"),
    ],
)
def test_no_part_is_dropped_or_guessed(times, form, message):
    with pytest.raises(rg.DataError, match=message):
        hours(times, time_format=form)


def test_a_format_keeps_the_zone():
    night = ["2021-03-28T00:30Z", "2021-03-28T03:30Z"]
    assert hours(night, time_format="%Y-%m-%dT%H:%MZ", time_zone="Europe/Warsaw") == [0, 3]
    times = ["2021-03-04 10:00+05:00", "2021-03-04 12:00+05:00"]
    events = rg.Events(log(times), time_format="%Y-%m-%d %H:%M%z")
    assert len(rg.sample(events, design="uniform", start="2021-03-04 11:00")) == 1


@pytest.mark.parametrize(
    ("offsets", "origin"),
    [
        (["+01:00", "+0100", "+01"], "10:00:00+01:00"),
        (["-03:30", "-03:30", "-03:30"], "10:00:00-03:30"),
        (["+01:00", "+01:00", "+02:00"], "09:00:00+00:00"),
    ],
)
@pytest.mark.parametrize("day", ["2021-03-0{}T10:00", "{} March 2021 10:00 "])
def test_a_log_is_shown_in_the_offset_that_all_its_times_have(day, offsets, origin):
    times = [day.format(number) + offset for number, offset in enumerate(offsets, 1)]
    assert f"since 2021-03-01 {origin}" in repr(rg.Events(log(times)))


def test_all_rows_of_a_long_column_decide_its_order():
    times = ["01/02/2021 10:00"] * 70_000 + ["01/13/2021 11:00"]
    assert hours(times)[-1] == 11 * 24 + 1


def test_nanoseconds_count_in_any_spelling():
    for day in ("2021-03-25", "25/03/2021"):
        events = rg.Events(log([f"{day} 10:00:00.00000000{digit}" for digit in "212"]))
        assert events.stream.tick.tolist() == [0, 1, 1]


def test_dates_without_years_around_a_new_year():
    with pytest.warns(rg.RemgofWarning, match="no years"):
        hours(["Dec 31", "Jan 01"], time_format="%b %d")


def test_a_numeric_date_beside_a_time_of_day_is_not_dropped():
    frame = log(["18:00", "06:00"]).assign(date=[20210304, 20210305])
    assert rg.Events(frame).to_frame().time.tolist() == [0, 0.5]
    serial = log([0.75, 0.25]).assign(date=[44259, 44260])
    with pytest.raises(rg.DataError, match="different orders"):
        rg.Events(serial)
    events = rg.Events(serial, time=("date", "time"), time_format="excel")
    assert events.to_frame().time.tolist() == [0, 0.5]


@pytest.mark.parametrize("number", [44259, 20210304])
def test_dates_as_numbers_in_other_places(number):
    events = rg.Events(log(["2021-03-01", "2021-03-09"]))
    with pytest.raises(rg.DataError, match="looks like .*date"):
        rg.sample(events, design="uniform").attach(
            series=pd.DataFrame({"time": [0, number], "x": [1, 2]})
        )


def test_blanks_between_cells_do_not_cut_off_a_zone(tmp_path):
    (tmp_path / "log").write_text("a b 2021-03-04 11:30 am EST\nb a 2021-03-04 1:30 pm PST\n")
    assert rg.read_events(tmp_path / "log", time_unit="hour").to_frame().time.tolist() == [0, 5]


def two_events(**columns):
    return pd.DataFrame({"sender": ["a", "b"], "receiver": ["b", "a"], **columns})


@pytest.mark.parametrize(
    ("columns", "message", "confirmed"),
    [
        ({"time": ["2021-03-04 14:30"] * 2, "tz": ["EST", "PST"]}, "column 'tz'", None),
        ({"date": "2021-03-04", "time": ["2:30", "11:30"], "x": ["PM", "AM"]}, "column 'x'", None),
        ({"date": "2021-03-04", "hour": [14, 9]}, "column 'hour'", "date"),
        ({"date": "2021-03-04", "start": ["14:30", "09:00"]}, "'start'", ("date", "start")),
        ({"day": ["Mon", "Tue"], "time": ["14:30", "09:00"]}, "column 'day'", "time"),
        ({"time": ["23:30", "00:10"]}, "pass midnight", "time"),
    ],
)
def test_parts_of_the_time_in_other_columns(columns, message, confirmed):
    with pytest.warns(rg.RemgofWarning, match=message):
        rg.Events(two_events(**columns))
    if confirmed:
        with warnings.catch_warnings(action="error"):
            assert len(rg.Events(two_events(**columns), time=confirmed)) == 2


def test_columns_that_add_nothing_to_the_time():
    times = ["2021-03-04 09:30", "2021-03-05 14:30"]
    log = two_events(time=times, tz="CET", half=["AM", "PM"], hour=[9, 14], day=[4, 5])
    with warnings.catch_warnings(action="error"):
        assert rg.Events(log, time_unit="hour").to_frame().time.tolist() == [0, 29]
        assert len(rg.Events(two_events(date="2021-03-04", duration=["0:30", "1:10"]))) == 2
