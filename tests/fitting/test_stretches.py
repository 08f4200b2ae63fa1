"""Draws over stretches of the log: on any number of threads, they stand for the whole risk set."""

import threading
from concurrent.futures import CancelledError

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import remgof_r as rg
from remgof_r.fitting import stretches
from remgof_r.fitting.base_points import new_drawer
from remgof_r.fitting.pilot import Pilot
from remgof_r.parallel import check_wanted, in_threads
from remgof_r.workers import Workers

COUNTS = "reciprocity(form='indicator') + log1p(repetition(form='count'))"


@pytest.fixture(autouse=True)
def short_stretches(monkeypatch):
    monkeypatch.setattr(stretches, "ROWS", 2_000)


@pytest.fixture(scope="module")
def events():
    truth = {"reciprocity()": 2.5, "re(sender)": 0.5}
    return rg.simulate(truth, actors=35, n_events=300, baseline=0.02, rng=1)


def hyperevents():
    rng = np.random.default_rng(0)
    groups = [rng.choice(40, rng.integers(2, 5), replace=False) for _ in range(25)]
    mails = [groups[i] for i in rng.integers(25, size=200)]
    rows = [(i, mail[0], receiver) for i, mail in enumerate(mails) for receiver in mail[1:]]
    log = pd.DataFrame(rows, columns=["time", "sender", "receiver"])
    return rg.Events(log.assign(mail=log["time"]), group="mail", actors=range(40))


@given(st.lists(st.integers(0, 30), min_size=1, max_size=60), st.integers(0, 10**6))
def test_stretches_hold_every_case_once_and_split_no_time(times, rows):
    times = np.sort(times)
    cuts = stretches._cuts(times, rows, len(times))
    assert [i for x in cuts for i in range(len(times))[x]] == list(range(len(times)))
    assert all(times[x.start - 1] < times[x.start] for x in cuts[1:])


@pytest.mark.slow
@pytest.mark.parametrize("design", ["adaptive", "rate"])
def test_stretches_give_the_estimates_of_the_whole_risk_set(events, design):
    whole = rg.fit(
        COUNTS, rg.sample(events, design="auto" if design == "adaptive" else design, controls="all")
    )
    fit = rg.fit(COUNTS, rg.sample(events, design=design, controls=100, rng=1))
    assert (np.abs(fit.coef - whole.coef) < 4 * fit.tidy()["mc_error"]).all()
    assert abs(fit.log_likelihood - whole.log_likelihood) < 4 * fit.log_likelihood_error


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["adaptive", "rate", "sets"])
def test_the_number_of_threads_changes_no_bit(events, kind, monkeypatch):
    threads, scope_on = set(), stretches.Stretch.scope_on

    def noted(*arguments):
        threads.add(threading.current_thread())
        return scope_on(*arguments)

    monkeypatch.setattr(stretches.Stretch, "scope_on", noted)
    formula = f"{COUNTS} + transitive_closure(form='count', scaling='std')"
    if kind == "sets":
        formula = "log1p(subset_repetition(order=2, half_life=20)) + mean(repetition(rate=0.1))"
        data = rg.sample(hyperevents(), design="adaptive", rng=1)
    else:
        formula = COUNTS if kind == "rate" else formula
        data = rg.sample(events, design=kind, rng=1)
    one = rg.fit(formula, data, n_jobs=1)
    assert threads == {threading.current_thread()}
    three = rg.fit(formula, data, n_jobs=3)
    assert len(threads) > 2
    assert three.data.to_frame().equals(one.data.to_frame())
    assert (three.coef.tolist(), three.aic) == (one.coef.tolist(), one.aic)


def test_the_statistics_from_the_pools_are_those_of_the_drawn_rows(events):
    fit = rg.fit(f"{COUNTS} + cyclic_closure()", rg.sample(events, design="adaptive", rng=1))
    rows = fit.data.rows
    fresh = rows.take(slice(None), slice(None))
    assert len(rows.computed) >= 3
    for stat in rows.computed:
        assert_array_equal(rows.statistic(stat), fresh.statistic(stat))


def test_threads_compute_the_statistics_of_one_pass(events):
    tables = [rg.sample(events, design="uniform", controls=40, rng=1) for _ in range(2)]
    formula = (
        f"{COUNTS} + sender_outdegree(scaling='std') + repetition(form='count', scaling='share')"
    )
    one, three = (rg.fit(formula, x, n_jobs=n) for x, n in zip(tables, [1, 3], strict=True))
    assert_array_equal(three.likelihood.differences.dense, one.likelihood.differences.dense)


def test_a_stretch_knows_a_label_that_only_another_has(events):
    log = events.to_frame().assign(season=np.repeat(["early", "late"], 150))
    data = rg.sample(rg.Events(log), design="adaptive", rng=1)
    by_label = rg.fit("I(reciprocity() * (season == 'late'))", data, n_jobs=2)
    by_time = rg.fit(f"I(reciprocity() * (time >= {float(log['time'][150])!r}))", data, n_jobs=2)
    assert_allclose(by_label.coef, by_time.coef)


def test_a_stretch_of_rates_may_have_no_length(events):
    log = events.to_frame()
    start = log["time"][100]
    tied = rg.Events(log.assign(time=log["time"].clip(lower=start)), ties="keep")
    fit = rg.fit("reciprocity()", rg.sample(tied, design="rate", start=start, rng=1))
    expected = fit.data.outcome.expected(fit.point).sum()
    assert expected == pytest.approx(len(fit.data), rel=1e-4)


def test_all_stretches_together_keep_the_limit_on_base_points(events):
    data = rg.sample(events, design="rate", rng=1)
    pilot = Pilot.of(rg.fit("reciprocity()", data), np.array([6.0, 0.0]))
    table, _ = new_drawer(data, np.random.default_rng(0), Workers(2)).draw(pilot, 100, 10)
    assert 5 * len(data) < table.rows.size <= 21 * len(data)
    # Each point stands for its share of the time at risk, whatever the ceiling.
    assert_allclose(table.outcome.time_at_risk.sum(), data.outcome.time_at_risk.sum(), rtol=0.1)


def test_the_users_code_runs_in_the_users_thread(events):
    threads = set()

    def odd(frame):
        threads.add(threading.current_thread())
        return frame["receiver"] % 2

    data = rg.sample(events, design="adaptive", rng=1).assign(odd=odd)
    rg.fit("reciprocity() + odd", data, n_jobs=3)
    assert threads == {threading.current_thread()}


def test_a_model_finds_its_dyads_by_number_as_by_label(events):
    fit = rg.fit("re(dyad)", rg.sample(events, design="uniform", controls=2, rng=1))
    other = rg.sample(events, design="uniform", controls=20, rng=2)
    effects = fit.effect(0).set_index("level")["estimate"]
    frame = other.to_frame()
    labels = frame["sender"].astype(str) + " -> " + frame["receiver"].astype(str)
    assert not labels.isin(effects.index).all()
    scope = fit.data.scope_on(other.rows)
    assert_allclose(Pilot.of(fit).log_hazard(scope), effects.reindex(labels, fill_value=0))
    assert "_dyad_labels" not in vars(other.rows.members)


def test_threads_stop_when_nobody_waits_for_them():
    is_running, is_stopped = threading.Event(), threading.Event()

    def interrupted():
        assert is_running.wait(60)
        raise KeyboardInterrupt

    def endless():
        is_running.set()
        try:
            while True:
                check_wanted()
        except CancelledError:
            is_stopped.set()

    with pytest.raises(KeyboardInterrupt):
        list(in_threads([interrupted, endless], 2))
    assert is_stopped.wait(60)
