"""A rate, half-life or window that does not suit the log is named, with a value that does."""

import re
import warnings

import pandas as pd
import pytest

import remgof_r as rg
from remgof_r.design.formula import parse_formula
from remgof_r.results.time_scales import time_scale_warnings

pytestmark = pytest.mark.filterwarnings("ignore:Information accrues")
TIMED = ("repetition", "reciprocity", "transitive_closure", "cyclic_closure")


@pytest.fixture(scope="module")
def log():
    """The true rate is one an hour, and the times are whole minutes in Unix seconds."""
    log = rg.simulate(
        {"repetition()": 1.5}, actors=8, n_events=900, baseline=0.05, rng=4
    ).to_frame()
    return log.assign(time=1_700_000_000 + 60 * (60 * log["time"]).astype(int))


@pytest.fixture(scope="module")
def seconds(log):
    return rg.sample(rg.Events(log), design="uniform", controls=3, rng=1)


def notes(formula, data):
    return time_scale_warnings(parse_formula(formula), data._record)


def said(formula, data):
    """Return the warnings of a fit, or its error."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            rg.fit(formula, data)
    except (rg.ModelError, rg.DataError) as error:
        return str(error)
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("repetition()", "rate=1 .* too fast"),
        ("s(repetition())", "rate=1 .* too fast"),
        ("tv(reciprocity())", "rate=1 .* too fast"),
        ("log(repetition())", "infinite.* rate=1 .* too fast"),
        ("sender_outdegree() + offset(repetition())", "rate=1 .* too fast"),
        ("twice", "rate=1 .* too fast"),
        ("transitive_closure(form='count', half_life=1)", "half_life=1 .* too short"),
        ("repetition(form='indicator', window=7)", "cancels.* window=7 .* too short"),
        ("receiver_indegree(distinct=True, window=7)", "window=7 .* too short"),
        ("recency_rank(window=7)", "window=7 .* too short"),
        ("participation_shift(window=1)", "window=1 .* too short"),
        ("repetition(rate=1e-9)", "rate=1e-09 .* too slow"),
        ("degree(half_life=1e9)", "half_life=1e.09 .* too long"),
        ("degree(window=1e9)", "window=1e.09 .* too long"),
    ],
)
def test_the_option_and_the_unit_are_named_and_the_remedy_works(seconds, formula, expected):
    data = seconds.assign(twice="repetition()").assign(twice="2 * twice")
    message = said(formula, data)
    assert re.search(f"{expected}.*time unit", message)
    name, option = re.search(r"In (\w+)\(\), .* try (\w+=\S+)\. ", message).groups()
    if name in TIMED and not option.startswith("rate"):
        option += ", form='count'"
    assert said(f"{name}({option})", data) == ""


def test_with_dates_the_remedy_has_a_unit(log):
    data = rg.sample(
        rg.Events(log, time_format="unix", time_unit="second"), design="uniform", controls=3, rng=1
    )
    message = said("repetition()", data)
    assert "rate=1 (per second)" in message
    option = re.search("try (rate='.*')", message)[1]
    assert said(f"repetition({option})", data) == ""
    fit = rg.fit("repetition(rate='1/h')", data)
    assert fit.coef[0] == pytest.approx(1.5, abs=3 * fit.tidy()["std_error"][0])


def test_a_covariate_that_is_replaced_or_unused_does_not_count(seconds):
    data = seconds.assign(x="repetition()", z="reciprocity()").assign(x="repetition(rate=1/3600)")
    assert notes("x", data) == ()


def test_adaptive_controls_name_it_too(log):
    data = rg.sample(rg.Events(log), design="adaptive", rng=1)
    assert "window=7 (in time units) is far too short" in said("degree(window=7)", data)


def test_saved_fits_tests_and_searches_repeat_it(seconds, tmp_path):
    with pytest.warns(rg.RemgofWarning, match="too slow"):
        fit = rg.fit("repetition(rate=1e-9)", seconds)
    fit.save(tmp_path / "fit.remgof")
    assert rg.load(tmp_path / "fit.remgof").warnings == fit.warnings
    assert "too slow" in fit.summary()
    with pytest.warns(rg.RemgofWarning, match="too slow"):
        rg.gof(fit, null="bridge")
    with pytest.warns(rg.RemgofWarning, match="too long"):
        rg.gof_auxiliary(rg.fit("degree()", seconds), "sender_outdegree(window=1e9)", n_resamples=9)
    with pytest.warns(rg.RemgofWarning, match="too short"):
        rg.select(["degree()", "degree(window=7)"], seconds, n_jobs=1)


@pytest.mark.filterwarnings("ignore::remgof_r.RemgofWarning")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("manufacturing.csv", {}),
        ("college_msg.rda", {}),
        ("enron_events.csv", {"where": {"type": "email"}}),
        ("social_evolution_calls.csv", {}),
    ],
)
def test_public_logs_are_flagged_in_seconds_and_not_in_days(data_dir, name, options):
    log = rg.read_events(data_dir / name, **options).to_frame()[["sender", "receiver", "time"]]
    time = log["time"] if log["time"].min() > 1e8 else (log["time"] * 86_400).round()
    log["time"] = pd.to_datetime(time, unit="s")
    days, seconds = (
        rg.sample(rg.Events(log, time_unit=u), design="uniform", rng=1) for u in ("day", "second")
    )
    sensible = ["", "rate=0.1", "rate=0.01", "rate=24", "form='count', half_life=30"]
    sensible += [f"form='count', window='{window}'" for window in ("5min", "1h", "30d")]
    for statistic in TIMED[:2] if "calls" in name else TIMED:
        assert notes(" + ".join(f"{statistic}({x})" for x in sensible), days) == ()
        # Half of the calls back come within 23 seconds, so there one a second is a possible rate.
        possible = "calls" in name and statistic == "reciprocity"
        assert len(notes(f"{statistic}()", seconds)) == (0 if possible else 1)
