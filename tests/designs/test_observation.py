"""When each sequence is observed, on which clock, and which rows are cases."""

import numpy as np
import pandas as pd
import pytest
from lasting import random_rows
from numpy.testing import assert_allclose, assert_array_equal

import remgof_r as rg

COLUMNS = ["team", "sender", "receiver", "time"]
MONDAY = pd.Timestamp("2021-03-01 09:00")
PAIRS = 12  # of four actors
pytestmark = pytest.mark.filterwarnings("ignore:The times run on")


@pytest.fixture
def teams():
    return random_rows(1, teams=3, size=60)[COLUMNS].sort_values("time", ignore_index=True)


def exposures(log, **options):
    frame = rg.sample(log, design="rate", controls="all", **options).to_frame()
    return frame.groupby("team")["exposure"].sum().to_numpy() / PAIRS


def as_dates(minutes, team):
    return MONDAY + pd.to_timedelta(minutes + 1777 * team, unit="m")


@pytest.mark.parametrize("written", [as_dates, lambda time, team: time + 1000 * team])
def test_the_period_of_each_sequence_is_written_like_the_log(teams, written):
    log = teams.assign(time=written(teams["time"], teams["team"]))
    unit = {"time_unit": "minute"} if written is as_dates else {}
    events = rg.Events(log, sequence="team", **unit)
    start = {team: written(-1, team) for team in range(3)}
    end = {team: written(20 + team, team) for team in range(3)}
    assert_allclose(exposures(events, start=start, end=end), [21, 22, 23])


def test_a_period_on_another_clock_is_refused(teams):
    with pytest.warns(rg.RemgofWarning, match="The times run on"):
        events = rg.Events(teams.assign(time=teams["time"] + 1000 * teams["team"]), sequence="team")
    for option in ("start", "end"):
        with pytest.raises(rg.DataError, match="do not fit the events of '1', '2'"):
            rg.sample(events, **{option: dict.fromkeys(range(3), 10)})


def test_short_sequences_keep_their_clocks():
    events = rg.Events(random_rows(1, teams=200, size=2)[COLUMNS], sequence="team")
    assert not events.sequences.origin.any()


def test_a_table_for_dated_sequences_needs_dates(teams):
    events = rg.Events(teams.assign(time=as_dates(teams["time"], teams["team"])), sequence="team")
    with pytest.raises(rg.DataError, match="Give dates"):
        rg.sample(events).attach(series={"time": [-1, 0.01], "phase": [0, 1]})


def test_the_event_that_sets_a_clock_has_no_wait(teams):
    events = rg.Events(teams.assign(time=as_dates(teams["time"], teams["team"])), sequence="team")
    assert len(rg.sample(events, design="rate", start=0, rng=1)) == len(teams) - 3


@pytest.mark.slow
def test_each_sequence_is_cut_at_its_own_end(teams, tmp_path):
    is_new = (teams["team"] == 0) & (teams["time"] > 20)
    teams.loc[is_new, "receiver"] = 9
    ends = {0: 15, 1: 25, 2: 40}
    data = rg.sample(rg.Events(teams, sequence="team"), end=ends)
    assert 9 not in data.to_frame()["receiver"].to_numpy()
    rg.fit("reciprocity()", data).save(tmp_path / "fit.remgof")
    scored = rg.load(tmp_path / "fit.remgof").score().to_frame()
    later = teams.drop(index=is_new.idxmax()).query("time > team.map(@ends)")
    assert_array_equal(scored["time"], later["time"])


def test_a_longer_log_continues_each_sequence(teams):
    is_fitted = teams.groupby("team").cumcount() < 20 + 10 * teams["team"]
    fit = rg.fit("reciprocity()", rg.Events(teams[is_fitted], sequence="team"))
    scored = fit.score(rg.Events(teams, sequence="team")).to_frame()
    assert_array_equal(scored["time"], teams.loc[~is_fitted, "time"])


def test_one_new_sequence_is_scored_on_its_own_clock(teams):
    log = teams.assign(time=teams["time"] + 1000 * teams["team"])
    fit = rg.fit("reciprocity():time", rg.Events(log[log["team"] < 2], sequence="team"))
    alone = fit.score(rg.Events(log[log["team"] == 2], sequence="team")).to_frame()
    together = fit.score(rg.Events(log, sequence="team")).to_frame()
    assert_allclose(alone["log_likelihood"], together["log_likelihood"])
    with pytest.raises(rg.DataError, match="subtract the beginning"):
        fit.score(rg.Events(teams.assign(team=teams["team"] + 5), sequence="team"))


def test_one_end_for_all_must_not_add_a_long_silence(teams):
    events = rg.Events(teams.assign(time=teams["time"] / (1 + teams["team"])), sequence="team")
    with pytest.warns(rg.RemgofWarning, match="2 sequence.s. are silent"):
        assert_allclose(exposures(events, start=0, end=30), 30)


def test_one_long_event_does_not_lengthen_the_observation():
    rows = random_rows(1, size=100, actors=12).sort_values("time", ignore_index=True)
    rows.loc[99, "stop"] = 400
    with pytest.warns(rg.RemgofWarning, match="taken to end at that start"):
        data = rg.sample(rg.Events(rows, until="stop"), design="rate", controls="all")
    assert data.plan.period[1] == rows["time"].max()


@pytest.mark.parametrize("design", ["auto", "rate"])
def test_rounded_times_give_no_effect_of_age(design):
    rows = random_rows(1, size=1500, actors=150)[["sender", "receiver", "time", "stop"]]
    events = rg.Events(np.floor(rows), until="stop")
    with pytest.warns(rg.RemgofWarning, match="have no length, so their ends are history only"):
        data = rg.sample(events, outcome="end", design=design, rng=1)
    assert abs(rg.fit("log1p(age())", data).tidy()["statistic"].iloc[-1]) < 3


def test_sequences_out_of_step_have_no_rates(teams):
    ticks = teams.assign(time=20 * teams["time"].round() + 7 * teams["team"])
    with pytest.raises(rg.DataError, match="20 apart.*out of step"):
        rg.sample(rg.Events(ticks, sequence="team"), design="rate")
    ticks["time"] -= ticks.groupby("team")["time"].transform("min")
    assert rg.sample(rg.Events(ticks, sequence="team"), design="rate").plan.grid_step == 20


@pytest.mark.parametrize("count", [1, 3])
def test_tables_meet_the_grid_of_dates_exactly(count):
    rows = random_rows(1, teams=count, size=80)[COLUMNS]
    rows["time"] = (rows["time"] * 10).round()
    rows["time"] -= rows.groupby("team")["time"].transform("min")
    series = pd.DataFrame({"minute": np.arange(-1, 4000)})
    series["time"] = as_dates(series["minute"], 0)
    events = rg.Events(rows.assign(time=as_dates(rows["time"], rows["team"])), sequence="team")
    frame = rg.sample(events, design="rate", rng=1).attach(series=series).to_frame()
    assert_allclose(frame["minute"], frame["time"] * 1440 + 1777 * frame["team"] - 1, atol=1e-6)


def test_a_column_must_give_every_member_its_stratum():
    rows = random_rows(1, size=200, actors=8).query("receiver < 6")
    events = rg.Events(rows.assign(floor=rows["receiver"] % 2), until="stop")
    with pytest.raises(rg.DataError, match="no group for '6', '7'"):
        rg.sample(events, strata="floor")
    with pytest.raises(rg.DataError, match="type='weight'"):
        rg.sample(events, outcome="end", strata="weight")


def test_spells_of_pairs_under_other_names_are_pointed_out():
    pairs = pd.DataFrame({"sender": [0], "receiver": [1], "since": [2015]})
    with pytest.warns(rg.RemgofWarning, match="as given by 'since'"):
        rules = rg.RiskSet(forbidden=pairs)
    assert "with spells" in repr(rules)
    with pytest.raises(rg.DataError, match="hold back the ends"):
        rg.simulate({}, actors=4, n_events=10, duration=1.0, risk_set=rules)
