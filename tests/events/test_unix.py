import pandas as pd
import pytest
from other_rows import all_at_risk

import remgof_r as rg
from remgof_r.events.times import to_time

pytestmark = pytest.mark.filterwarnings("error")
YEAR = 31_557_600


def log_at(times, unit="second"):
    frame = pd.DataFrame({"sender": "a", "receiver": "b", "time": times})
    return rg.Events(frame, time_format="unix", time_unit=unit)


@pytest.mark.parametrize("unit", ["second", "minute", "day"])
@pytest.mark.parametrize("first", [400_000_000, 1_600_000_000])
@pytest.mark.parametrize("shift", [-YEAR, 50, YEAR])
def test_a_unix_number_is_refused_wherever_a_time_is_given(unit, first, shift):
    events, when = log_at([first, first + 100], unit), first + shift
    spells = rg.RiskSet(presence=[("a", None, when), ("b", None, None)])
    for call in (
        lambda: rg.sample(events, design="uniform", start=when),
        lambda: rg.sample(events, design="uniform", risk_set=spells),
        lambda: rg.sample(events, design="uniform").attach(
            series=pd.DataFrame({"time": [when], "x": 1})
        ),
        lambda: all_at_risk(rg.sample(events, design="uniform"), when),
    ):
        with pytest.raises(rg.DataError, match="looks like a Unix time"):
            call()


@pytest.mark.parametrize(("first", "length"), [(20 * YEAR, 30 * YEAR), (140, 10_000)])
def test_a_number_that_fits_both_ways_is_pointed_out(first, length):
    events = log_at([first, first + 20, first + length])
    with pytest.warns(rg.RemgofWarning, match="start=.*taken as seconds since the first event"):
        assert len(rg.sample(events, design="uniform", start=first + 10)) == 1
    assert len(rg.sample(events, design="uniform", start=pd.Timestamp(first + 10, unit="s"))) == 2


@pytest.mark.parametrize("first", [0, 20 * YEAR, 40 * YEAR])
def test_a_long_logs_own_numbers_pass(first):
    events = log_at([first + years * YEAR for years in (0, 5, 25, 30)])
    times = [*events.to_frame()["time"], 31 * YEAR][: 4 if first else 5]
    assert to_time(times, events.clock, "time=").tolist() == times


@pytest.mark.filterwarnings("error::remgof_r.RemgofWarning")
@pytest.mark.parametrize(("unit", "elapsed"), [("day", 1), ("hour", 24)])
def test_a_time_unit_that_would_be_ignored_gets_a_warning(unit, elapsed):
    frame = pd.DataFrame({"from": "a", "to": "b", "time": [1_600_000_000, 1_600_086_400]})
    with pytest.warns(rg.RemgofWarning, match=f"time_unit='{unit}' is ignored.*'unix'"):
        rg.Events(frame, time_unit=unit)
    with pytest.warns(rg.RemgofWarning, match="row numbers"):
        rg.Events(frame, time=False, time_unit=unit)
    assert rg.Events(frame, time_unit=unit, time_format="unix").to_frame()["time"][1] == elapsed
    assert len(rg.Events(frame)) == 2
