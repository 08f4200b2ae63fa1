"""What builds on the errors: tests of terms, `select`, `misfit`, decays, the baseline and files."""

import json

import numpy as np
import pandas as pd
import pytest
from unlike import HABIT, unlike_actors, unlike_receivers, with_noise

import remgof_r as rg

pytestmark = pytest.mark.filterwarnings("ignore:The test has little power")
LOG = unlike_actors(1, n=16, count=500)


def noisy(seed):
    return with_noise(LOG, seed, n=16, strata="sender")


@pytest.mark.slow
@pytest.mark.parametrize("term", ["receiver_a", "s(receiver_a, k=4)", "re(receiver_a > 0)"])
def test_noise_among_unlike_actors_is_seldom_significant(term):
    fits = [rg.fit(term, noisy(seed)) for seed in range(40)]
    default, plain = ([x.terms(clustered=c)["p_value"][0] for x in fits] for c in ("auto", False))
    assert np.mean(np.less(plain, 0.05)) > 0.4
    assert np.sum(np.less(default, 0.05)) <= 6  # at a size of 5%, more has the chance 0.3%


def test_select_seldom_prefers_noise_and_ranks_by_the_aic_on_request():
    formulas = ["reciprocity(rate=0.1)", "reciprocity(rate=0.1) + receiver_a"]
    tables = [rg.select(formulas, noisy(seed), n_jobs=1).tidy() for seed in range(30)]
    assert np.mean([x["formula"][x["aic"].idxmin()] == formulas[1] for x in tables]) > 0.55
    assert np.mean([x["formula"][0] == formulas[1] for x in tables]) < 0.35
    for table in tables:
        assert (table["criterion"] >= table["aic"]).all()
        assert table["delta_criterion"][0] == table["delta_aic"].min() == 0
    plain = rg.select(formulas, noisy(0), clustered=False, n_jobs=1).tidy()
    assert plain["aic"].is_monotonic_increasing
    assert plain["criterion"].equals(plain["aic"])


def test_the_misfit_of_noise_seldom_changes_the_conclusion():
    tables = [
        rg.misfit(rg.fit("receiver_a", noisy(seed)), n_resamples=99, rng=1).tidy()
        for seed in range(20)
    ]
    shapes = pd.concat(tables).query("over == 'shape'")
    assert ((shapes["p_value"] < 0.05) & (shapes["share"] > 0.25)).mean() > 0.8
    assert (shapes["verdict"] == "no clear effect").mean() > 0.7


def test_an_effect_that_is_there_only_in_parts_changes_the_conclusion():
    truth = {"tv(reciprocity())": lambda t: np.where(t < 5, 1.0, -1.5)}
    events = rg.simulate(truth, actors=15, end=10, baseline=1, rng=1)
    data = rg.sample(events, design="uniform", controls=5, rng=1)
    offset = rg.fit("reciprocity()", data).coef[0]
    fit = rg.fit(f"reciprocity() + offset({offset} * reciprocity())", data)
    assert fit.tidy()["p_value"][0] > 0.9
    row = rg.misfit(fit, rng=1).tidy().query("over == 'time'").iloc[0]
    assert row["verdict"] == "changes the conclusion"


def test_copies_of_each_event_add_no_precision():
    """Three receivers in one instant, who all stand for the same choice."""
    log = unlike_actors(2, n=30, count=200)
    truth = "reciprocity(form='indicator', closes=False)"
    fits = [
        rg.fit(
            truth,
            rg.sample(
                rg.Events(pd.concat([log] * copies), actors=range(30), sequence=False),
                controls="all",
            ),
        )
        for copies in (1, 3)
    ]
    at = [log["time"].median()]
    for table in (
        lambda x, c: x.tidy(clustered=c)["std_error"],
        lambda x, c: x.baseline(at, bandwidth=30, clustered=c).eval("hazard_error / hazard"),
    ):
        assert table(fits[1], False)[0] == pytest.approx(
            table(fits[0], False)[0] / 3**0.5, rel=0.01
        )
        assert table(fits[1], "auto")[0] == pytest.approx(table(fits[0], "auto")[0], rel=0.1)


def test_the_interval_of_a_decay_widens_with_the_errors():
    fit = rg.fit("repetition(rate='estimate')", noisy(0))
    default, plain = (fit.decays(clustered=x).iloc[0] for x in ("auto", False))
    assert default["conf_low"] < plain["conf_low"] < plain["conf_high"] < default["conf_high"]


@pytest.mark.parametrize("place", ["disk", "file"])
def test_chunks_and_a_loaded_fit_give_the_same_tables(place, tmp_path, monkeypatch):
    formula = "x + s(repetition(rate=0.1), k=4) + re(receiver)"
    data = unlike_receivers(12)
    fit = rg.fit(formula, data)
    if place == "file":
        fit.save(tmp_path / "fit")
        other = rg.load(tmp_path / "fit")
    else:
        monkeypatch.setattr("remgof_r.likelihood.chunks.CONTROLS", 1000)
        other = rg.fit(formula, data, store=place)
    for table in (
        rg.Fit.tidy,
        rg.Fit.terms,
        rg.Fit.baseline,
        lambda x: x.effect(1),
        lambda x: x.effect(2),
    ):
        pd.testing.assert_frame_equal(table(other), table(fit), rtol=1e-4)


@pytest.mark.parametrize(
    ("clustered", "line"),
    [
        ("auto", "allow for dependence within actors and pairs, and for the estimated smoothing"),
        ("receiver", "allow for dependence within groups of receiver"),
        (True, "allow for dependence among simultaneous events."),
        (False, "are mgcv"),
    ],
)
def test_the_summary_and_the_report_say_which_errors_they_show(clustered, line, tmp_path):
    fit = rg.fit(f"receiver_a + s({HABIT}, k=4)", noisy(0))
    assert f"Standard errors {line}" in " ".join(fit.summary(clustered=clustered).split())
    page = rg.write_report(fit, tmp_path / "out", clustered=clustered, shape=False, n_resamples=19)
    assert line in page.read_text(encoding="utf-8")
    for name, table in {"coefficients": fit.tidy, "terms": fit.terms}.items():
        written = pd.read_csv(page.with_name(f"{name}.csv"))
        np.testing.assert_allclose(written["p_value"], table(clustered=clustered)["p_value"])
    results = json.loads(page.with_name("results.json").read_text(encoding="utf-8"))
    assert line in results["model"]["note_on_errors"]


def mails_to_four(seed, n, controls=3):
    """All senders are alike."""
    rng = np.random.default_rng(seed)
    rows = [
        (sender, (sender + step) % n, time)
        for time, sender in enumerate(rng.integers(n, size=4 * n))
        for step in 1 + rng.choice(n - 1, 4, replace=False)
    ]
    events = rg.Events(pd.DataFrame(rows, columns=["sender", "receiver", "time"]), actors=range(n))
    return rg.sample(events, design="uniform", controls=controls, rng=seed)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "engine"), [(30, "auto"), (80, "auto"), (310, "iterative")])
def test_mails_to_many_do_not_show_that_senders_differ(n, engine):
    fits = [rg.fit("re(sender)", mails_to_four(seed, n, 20), engine=engine) for seed in range(18)]
    assert sum(x.terms(clustered=False)["p_value"][0] < 0.05 for x in fits) >= 12
    for clustered in ("auto", True):
        assert sum(x.terms(clustered=clustered)["p_value"][0] < 0.05 for x in fits) <= 3
    assert sum(x.terms()["std_dev_low"][0] > 0 for x in fits) <= 3


def test_select_charges_the_senders_effects_for_mails_to_many():
    formulas = ["reciprocity(rate=0.1)", "reciprocity(rate=0.1) + re(sender)"]
    table = rg.select(formulas, mails_to_four(0, 80), n_jobs=1).tidy().set_index("formula")
    assert table.loc[formulas[0], "delta_aic"] > 20
    assert table.index[0] == formulas[0]


def test_an_estimate_by_gcv_lies_in_its_interval():
    for seed in range(4):
        data = rg.sample(rg.Events(unlike_actors(seed)), design="uniform", rng=1)
        fit = rg.fit("log1p(receiver_indegree()) + re(receiver)", data, method="GCV")
        row = fit.terms().iloc[1]
        assert row["std_dev_low"] <= row["std_dev"] <= row["std_dev_high"]


def test_no_levels_give_an_empty_table_and_no_times_an_error():
    fit = rg.fit("x + re(receiver)", unlike_receivers(1))
    assert fit.effect(1, at=[]).empty
    with pytest.raises(rg.DataError, match="at least one time"):
        fit.baseline([])
