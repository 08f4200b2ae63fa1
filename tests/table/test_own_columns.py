"""A user's column is never replaced, and is known by its name and not by its values."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from small_logs import random_log

import remgof_r as rg

_RNG = np.random.default_rng(1)
LOG = random_log(80, 5).to_frame().assign(channel=_RNG.choice(["call", "mail"], 80, p=[0.7, 0.3]))
OWN = np.arange(80) % 7 + 0.5


@pytest.mark.parametrize("name", ["type", "event", "case", "dyad", "sampling_probability"])
def test_a_column_whose_name_the_table_needs_is_kept(name):
    events = rg.Events(LOG.assign(**{name: OWN}), type="channel")
    cases = rg.sample(events, design="adaptive", rng=1).to_frame().query("case == 1")
    assert cases[f"{name}_original"].tolist() == OWN.tolist() == events.to_frame()[name].tolist()
    assert cases["type"].tolist() == LOG["channel"].tolist()


def test_a_column_that_equals_the_type_still_describes_the_event(tmp_path):
    data = rg.sample(
        rg.Events(LOG.assign(asked=LOG["channel"]), type="channel"),
        design="uniform",
        controls=3,
        rng=1,
    )
    frame = data.to_frame()
    assert frame["asked"].tolist() == LOG["channel"].repeat(4).tolist() != frame["type"].tolist()
    assert frame["channel"].tolist() == frame["type"].tolist()
    rg.fit("channel", data).save(tmp_path / "fit.remgof")
    assert_frame_equal(rg.load(tmp_path / "fit.remgof").data.to_frame(), frame)


@pytest.mark.parametrize("term", ["type", "channel"])
def test_predictions_find_the_type_under_either_name(term):
    log = LOG.assign(type=LOG["channel"].to_numpy()[::-1])
    fit = rg.fit(
        f"({term} == 'mail')", rg.sample(rg.Events(log, type="channel"), design="uniform", rng=1)
    )
    assert_allclose(fit.predict(log)["log_hazard"], fit.coef[0] * (log["channel"] == "mail"))
    ranking = fit.predict()
    assert_allclose(ranking["log_hazard"], fit.coef[0] * (ranking["type"] == "mail"))


def test_predictions_keep_columns_with_their_names():
    log = LOG.assign(probability=OWN, log_hazard=-OWN)
    data = rg.sample(rg.Events(log), design="uniform", rng=1)
    fit = rg.fit("repetition()", data)
    assert fit.predict(log)["log_hazard_original"].tolist() == (-OWN).tolist()
    scored = fit.predict(data)
    assert scored["probability_original"].tolist() == OWN.repeat(2).tolist()
    assert_allclose(scored.groupby("event")["probability"].sum(), 1)


def test_given_controls_without_types_are_stratified_and_say_so():
    events = rg.Events(LOG, type="channel")
    drawn = rg.sample(events, design="uniform", strata="type", rng=1)
    given = drawn.to_frame().query("case == 0")[["event", "sender", "receiver"]]
    data = rg.sample(events, controls=given)
    assert "strata type" in " ".join(repr(data).split())
    ranking = rg.fit("repetition()", data).predict()
    assert_frame_equal(ranking, rg.fit("repetition()", drawn).predict())
    assert_allclose(ranking.groupby("stratum")["probability"].sum(), [1, 1])


def test_new_rows_need_not_hold_a_label_that_the_formula_names():
    def table(teams, floors):
        rows = {"event": np.arange(200) // 2, "case": [1, 0] * 100, "time": 0}
        return pd.DataFrame(rows).assign(
            team=_RNG.choice(teams, 200), floor=_RNG.choice(floors, 200)
        )

    data = rg.CaseControl.from_frame(table(list("uvw"), [1, 2, 3]))
    fit = rg.fit("(team != 'v') + (factor(floor) == 3)", data)
    new = table(list("uw"), [1, 2])
    for rows in (new, rg.CaseControl.from_frame(new)):
        assert_allclose(fit.predict(rows)["log_hazard"], fit.coef[0])


def test_a_new_log_need_not_hold_a_type_that_the_formula_names():
    formula = "repetition(type='mail') + (type == 'call')"
    fit = rg.fit(formula, rg.sample(rg.Events(LOG, type="channel"), design="uniform", rng=1))
    calls = rg.sample(
        rg.Events(LOG.query("channel == 'call'"), type="channel"), design="uniform", rng=1
    )
    assert_allclose(fit.predict(calls)["log_hazard"], fit.coef[1])
