"""Breslow's estimator, against survival and against the whole risk set."""

import numpy as np
import pandas as pd
import pytest
from hyper_logs import KINDS, hyper_log
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracle import run_r

import remgof_r as rg

FORMULA = "reciprocity() + log1p(receiver_indegree(half_life=1))"


@pytest.fixture(scope="module")
def events():
    return rg.simulate(
        {"reciprocity()": 1.0}, actors=6, end=12, baseline=lambda t: 0.5 + t / 12, rng=1
    )


@pytest.mark.parametrize("strata", [None, "sender"])
def test_the_cumulative_hazard_and_its_error_equal_survivals(events, strata):
    data = rg.sample(events, controls="all", strata=strata)
    data = data.assign(**dict(zip("xz", FORMULA.split(" + "), strict=True)))
    found = rg.fit("x + z", data).baseline(clustered=False)
    frame = data.to_frame().assign(g=lambda x: x["sender"] * bool(strata))
    wanted = run_r(
        """library(survival); d <- as.data.frame(d)
        fit <- coxph(Surv(event, event + 1, case) ~ x + z + strata(g), d, ties = "breslow")
        curve <- survfit(fit, data.frame(x = 0, z = 0))
        put("fit", list(total = basehaz(fit, centered = FALSE)$hazard, error = curve$std.err,
                        low = curve$cumhaz))""",
        d=frame,
    )["fit"]
    assert_allclose(found["cumulative"], wanted["total"], rtol=1e-5)
    assert_allclose(found["cumulative_error"], wanted["error"], rtol=1e-5)
    assert ("stratum" in found) == bool(strata)


@pytest.mark.parametrize(
    "options", [{"controls": 5}, {"design": "adaptive"}, {"controls": 5, "cases": 0.5}]
)
def test_every_sampler_estimates_the_true_baseline(events, options):
    found = rg.fit("reciprocity()", rg.sample(events, rng=1, **options)).baseline([3, 6, 9])
    time = found["time"]
    assert (
        np.abs(found["cumulative"] - time / 2 - time**2 / 24) < 3 * found["cumulative_error"]
    ).all()
    assert (np.abs(found["hazard"] - 0.5 - time / 12) < 3 * found["hazard_error"]).all()
    assert (found["hazard_error"] < 0.3 * found["hazard"]).all()


def test_the_smoothed_hazard_is_a_kernel_sum_of_the_steps(events):
    fit = rg.fit("reciprocity()", rg.sample(events, design="uniform", controls=3, rng=1))
    table = fit.baseline(bandwidth=2)
    steps = np.diff(table["cumulative"], prepend=0)
    kernel = 0.75 * np.maximum(1 - ((table["time"] - 5) / 2) ** 2, 0) / 2
    assert fit.baseline([5], bandwidth=2)["hazard"][0] == pytest.approx(kernel @ steps)
    assert np.interp(5, table["time"], table["hazard"]) == pytest.approx(kernel @ steps, rel=0.02)
    assert table["hazard"].iloc[-1] == pytest.approx(1.45, rel=0.3)  # not halved at the edge


@pytest.mark.filterwarnings("ignore::remgof_r.RemgofWarning")
@settings(max_examples=60)
@given(st.integers(0, 10**6), st.data())
def test_the_size_of_a_risk_set_is_that_of_its_list(seed, data):
    rng, pick = np.random.default_rng(seed), lambda *x: data.draw(st.sampled_from(x))
    pairs = [(s, r) for s in range(6) for r in range(6) if rng.random() < 0.6]
    rules = {"directed": pick(True, False), "loops": pick(True, False), "once": pick(True, False)}
    rules |= pick({}, {"allowed": pairs}, {"forbidden": pairs[::3]})
    spells = [(a, rng.integers(2) * rng.random(), 1 + 3 * rng.random()) for a in range(6)]
    rules |= pick({}, {"presence": spells})
    types = pick(None, ["x", "y"])
    events = rg.simulate({}, actors=6, end=2, risk_set=rg.RiskSet(**rules), types=types, rng=rng)
    rules |= pick({}, {} if "allowed" in rules else {"presence": "first_to_last"})
    groups = {(s, r): (s + r) % 2 for s in range(6) for r in range(6)}
    strata = pick(
        None,
        {a: a % 2 for a in range(6)},
        groups,
        "type" if types else None,
        "sender" if rules["directed"] else None,
    )
    try:
        data = rg.sample(events, controls="all", risk_set=rg.RiskSet(**rules), strata=strata)
    except rg.DataError as error:
        assume("is the first or the last of one of its actors" not in str(error))
        raise
    sizes = np.exp(data.plan.population.log_sizes())
    assert_allclose(
        sizes[np.searchsorted(data.plan.positions, data.outcome.events)], data.outcome.sizes
    )


@pytest.mark.parametrize("strata", ["none", None])
@pytest.mark.parametrize("kind", KINDS)
def test_hyperevents_have_a_baseline_for_each_size(kind, strata):
    data = rg.sample(hyper_log(kind, 1), controls="all", strata=strata)
    fit = rg.fit("subset_repetition()", data)
    steps = 1 / np.exp(fit.predict(data)["log_hazard"]).groupby(data.to_frame()["event"]).sum()
    found = fit.baseline()
    assert found.groupby("stratum")["cumulative"].max().sum() == pytest.approx(steps.sum())
    assert found["stratum"].str.contains("size 2").any()


def test_strata_are_chosen_by_label_and_drawn(events):
    fit = rg.fit(
        "reciprocity() + re(receiver)",
        rg.sample(events, design="uniform", strata="sender", controls=2, rng=1),
    )
    whole, one = fit.baseline([6]), fit.baseline([6], stratum=3)
    pd.testing.assert_frame_equal(one, whole.query("stratum == 3").reset_index(drop=True))
    assert [len(ax.lines) for ax in fit.plot_baseline()] == [5, 5]
    with pytest.raises(rg.DataError, match="No event is in the stratum 9"):
        fit.baseline(stratum=9)


def test_a_fit_with_many_levels_has_the_same_baseline():
    events = rg.simulate({"re(dyad)": 0.7}, actors=20, n_events=600, rng=1)
    data = rg.sample(events, design="uniform", controls=2, rng=1)
    dense, iterative = (
        rg.fit("re(dyad)", data, engine=x).baseline([0.5, 1]) for x in ("auto", "iterative")
    )
    assert_allclose(iterative, dense, rtol=0.03)


def test_a_table_without_a_log_has_no_baseline(events):
    frame = rg.sample(events, design="uniform", rng=1).assign(x="reciprocity()").to_frame()
    with pytest.raises(rg.DataError, match="has no event log"):
        rg.fit("x", rg.CaseControl.from_frame(frame)).baseline()


@pytest.fixture(scope="module")
def by_birth():
    """Later years of birth send more."""
    rng = np.random.default_rng(1)
    sender = rng.choice(4, 200, p=[0.05, 0.1, 0.25, 0.6])
    receiver = (sender + rng.integers(1, 4, 200)) % 4
    log = pd.DataFrame({"sender": sender, "receiver": receiver, "time": np.arange(1, 201) / 10})
    born = pd.DataFrame({"actor": range(4), "born": 1990 + np.arange(4)})
    return lambda **options: rg.sample(rg.Events(log), rng=1, **options).attach(actors=born)


def test_a_far_covariate_is_held_at_its_mean_as_in_survival(by_birth):
    data = by_birth(controls="all")
    found = rg.fit("sender_born", data).baseline()
    frame = data.to_frame()
    mean = float(found["reference"][0].removeprefix("sender_born = "))
    assert mean == pytest.approx(frame.query("case == 1")["sender_born"].mean(), abs=0.01)
    wanted = run_r(
        f"""library(survival); d <- as.data.frame(d)
        fit <- coxph(Surv(event, event + 1, case) ~ sender_born, d, ties = "breslow")
        curve <- survfit(fit, data.frame(sender_born = {mean}))
        put("fit", list(total = curve$cumhaz, error = curve$std.err))""",
        d=frame,
    )["fit"]
    assert_allclose(found["cumulative"], wanted["total"], rtol=1e-5)
    assert_allclose(found["cumulative_error"], wanted["error"], rtol=1e-5)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("I(-{x}) + re(receiver)", {"design": "uniform", "controls": 3}),
        ("tv({x}, k=4)", {"controls": "all"}),
        ("offset({x}) + re(receiver)", {"controls": "all"}),
        ("I({x})", {"design": "rate", "controls": "all", "start": 0, "end": 20}),
        ("I({x}) + s(time, k=4)", {"design": "rate", "controls": 5, "start": 0, "end": 20}),
    ],
)
def test_it_is_the_baseline_of_the_centred_covariate(by_birth, formula, options):
    data = by_birth(**options)
    found = rg.fit(formula.format(x="sender_born"), data).baseline([5, 15])
    mean = abs(float(found["reference"][0].rpartition("= ")[2]))
    wanted = rg.fit(formula.format(x=f"(sender_born - {mean})"), data).baseline([5, 15])
    assert_allclose(found.drop(columns="reference"), wanted, rtol=1e-4)


def test_plots_and_the_report_say_what_it_refers_to(by_birth, tmp_path):
    fit = rg.fit("sender_born", by_birth(controls="all"))
    assert "sender_born = 1992" in fit.plot_baseline()[0].texts[0].get_text()
    page = rg.write_report(fit, tmp_path, shape=False, n_resamples=19)
    assert "The hazard at sender_born = 1992" in page.read_text(encoding="utf-8")
