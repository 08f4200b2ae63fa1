"""A rate, half-life or window that does not suit the log is named, with a value that does."""

import json
import re
import warnings

import numpy as np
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
    return time_scale_warnings(parse_formula(formula), data)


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
        ("repetition(rate=1)", "rate=1 .* too fast"),
        ("s(repetition())", "rate=1 .* too fast"),
        ("tv(reciprocity())", "rate=1 .* too fast"),
        ("log(repetition(rate=1))", "infinite.* rate=1 .* too fast"),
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
    option = re.search("try (rate='.*?')", message)[1]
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


def test_contacts_that_never_repeat_within_seconds(data_dir):
    """With the default rate, the coefficient would be about -10,000."""
    log = pd.read_csv(data_dir / "rfid_contacts.csv")
    events = rg.Events(log, sender="a", receiver="b", time="start")
    data = rg.sample(events, design="uniform", risk_set=rg.RiskSet(directed=False), rng=1)
    assert "the default rate=1" in said("repetition()", data)


REFUSAL = r"the default rate=1 .* far too {}.* try rate=.*rate='estimate'"


@pytest.mark.parametrize("design", ["uniform", "adaptive", "rate"])
def test_an_absurd_default_is_an_error_before_the_fit(log, design, monkeypatch):
    monkeypatch.setattr("remgof_r.fitting.solving.likelihood_on", pytest.fail)
    data = rg.sample(rg.Events(log), design=design, rng=1).assign(x="repetition()")
    for formula in ("repetition(scaling='std')", "log1p(x)", "x * reciprocity(rate='estimate')"):
        with pytest.raises(rg.ModelError, match=REFUSAL.format("fast")):
            rg.fit(formula, data)


def test_searches_and_tests_refuse_it_too(seconds):
    with pytest.raises(rg.ModelError, match=REFUSAL.format("fast")):
        rg.select(["degree()", "repetition()"], seconds, n_jobs=1)
    fit = rg.fit("degree()", seconds)
    for test in (rg.gof_shape, rg.gof_auxiliary):
        with pytest.raises(rg.ModelError, match=REFUSAL.format("fast")):
            test(fit, "repetition()")


def test_a_slow_default_is_refused_unless_the_log_is_short_for_its_many_dyads(log):
    squeezed = rg.Events(log.assign(time=(log["time"] - log["time"].min()) / 1e9))
    data = rg.sample(squeezed, design="uniform", rng=1)
    with pytest.raises(rg.ModelError, match=REFUSAL.format("slow")):
        rg.fit("repetition()", data)
    with pytest.warns(rg.RemgofWarning, match="too slow"):
        rg.fit("repetition(rate=1)", data)
    events = rg.simulate({"sender_outdegree(form='decay')": 1.0}, actors=300, n_events=500, rng=1)
    with pytest.warns(rg.RemgofWarning, match="too slow"):
        rg.fit("sender_outdegree(form='decay')", rg.sample(events, design="uniform", rng=1))


@pytest.mark.filterwarnings("ignore::remgof_r.RemgofWarning")
def test_a_saved_fit_with_such_a_default_can_be_tested(log, tmp_path, monkeypatch):
    data = rg.sample(rg.Events(log.assign(time=log["time"] * 1e-9)), design="uniform", rng=1)
    with monkeypatch.context() as patched:
        patched.setattr("remgof_r.results.time_scales.refuse_default_rates", lambda *_: None)
        rg.fit("repetition()", data).save(tmp_path / "fit.remgof")
    loaded = rg.load(tmp_path / "fit.remgof")
    assert "too slow" in loaded.summary()
    assert 0 < rg.gof(loaded).p_value <= 1
    assert 0 < rg.gof_auxiliary(loaded, "repetition()", n_resamples=19).p_value <= 1


def test_summaries_and_reports_give_each_half_life(log, tmp_path):
    events = rg.Events(log, time_format="unix", time_unit="hour")
    data = rg.sample(events, design="uniform", controls=3, rng=1)
    data = data.assign(x="degree(half_life='90min')", unused="cyclic_closure()")
    formula = "repetition(rate='estimate') + reciprocity() + log1p(x) + sender_outdegree(window=5)"
    fit = rg.fit(formula, data)
    page = rg.write_report(fit, tmp_path, shape=False, n_resamples=19)
    found = json.loads((tmp_path / "results.json").read_bytes())["half_lives"]
    estimate = pytest.approx(np.log(2) / fit.decays()["estimate"][0])
    assert [tuple(row.values()) for row in found] == [
        ("repetition(rate='estimate')", estimate, "hours", "estimated"),
        ("reciprocity()", pytest.approx(np.log(2)), "hours", "default"),
        ("degree(half_life='90min')", pytest.approx(1.5), "hours", "given"),
    ]
    for text in (fit.summary(), repr(fit), page.read_text(encoding="utf-8")):
        assert re.search(r"0\.6931\b.*hours", text)
