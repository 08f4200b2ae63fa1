"""The size of a misfit, against the truth and against a refit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import remgof_r as rg
from remgof_r.likelihood import chunks

pytestmark = pytest.mark.filterwarnings("ignore:.*(bridge|little power)")
X = np.random.default_rng(0).normal(size=(20, 20))


def table_of(truth, baseline=2.5, **options):
    events = rg.simulate(truth, actors=20, end=10, baseline=baseline, covariates={"x": X}, rng=1)
    return rg.sample(events, **{"controls": 5} | options, rng=2).attach(
        dyads={"x": pd.DataFrame(X)}
    )


def measured(formula, data):
    found = rg.misfit(rg.fit(formula, data), n_resamples=199, rng=1)
    return found, found.tidy().set_index(["term", "over"])


@pytest.mark.parametrize(
    ("mean", "wave", "verdict"),
    [
        (1, 0.15, "detectable but small"),
        (0.5, 0.3, "changes the conclusion"),
        (1, 0, "not detected"),
    ],
)
def test_the_drift_of_a_coefficient_is_its_standard_deviation_over_time(mean, wave, verdict):
    found, table = measured("x", table_of({"tv(x)": lambda t: mean + wave * np.cos(np.pi * t / 5)}))
    assert table.loc[("x", "time"), "size"] == pytest.approx(wave / np.sqrt(2), abs=0.03)
    assert table.loc[("x", "time"), ["unit", "verdict"]].tolist() == ["coefficient", verdict]
    curve = found.effect("x")
    assert (
        np.abs(curve["estimate"] - mean - wave * np.cos(np.pi * curve["x"] / 5))
        < 3.5 * curve["std_error"]
    ).all()


@pytest.mark.parametrize("options", [{}, {"design": "rate"}, {"design": "rate", "controls": "all"}])
def test_the_effect_of_a_period_is_near_that_of_a_refit(options):
    data = table_of({"tv(x)": lambda t: 0.7 + t / 30}, 0.4, **options)
    curve = (
        measured("x + sender_indegree(window=1)" if not options else "x", data)[0]
        .effect("x")
        .iloc[1]
    )
    events = data.plan.log
    part = rg.sample(events, start=curve["from"], end=curve["to"], **options | {"controls": "all"})
    refit = rg.fit("x", part.attach(dyads={"x": pd.DataFrame(X)})).tidy(clustered=False).iloc[-1]
    assert abs(curve["estimate"] - refit["estimate"]) < 1.5 * curve["std_error"]
    assert 0.8 < curve["std_error"] / refit["std_error"] < 1.6


def test_a_wrong_shape_is_measured_in_log_hazard():
    found, table = measured("x", table_of({"s(x)": lambda x: 0.3 * x + 0.3 * np.cos(2 * x)}))
    assert table.index[0] == ("x", "shape")
    assert table["size"].iloc[0] == pytest.approx(np.std(0.3 * np.cos(2 * X)), rel=0.25)
    curve = found.effect("x", over="shape")
    errors = curve["estimate"] - 0.3 * curve["x"] - 0.3 * np.cos(2 * curve["x"])
    assert errors.std() < 0.07
    assert found.plot("x", over="shape").get_title() == "x"


@pytest.mark.slow
def test_levels_that_drift_and_a_curve_that_changes_its_shape_are_measured(monkeypatch):
    truth = {
        "re(sender)": 0.5,
        "re(sender, every=1)": 0.3,
        "te(x, time)": lambda x, t: 0.3 * np.cos(2 * x) * np.sign(t - 5) + x / 2,
    }
    data = table_of(truth)
    table = measured("s(x, k=6) + re(sender)", data)[1]
    assert table.loc[("re(sender)", "time"), "size"] == pytest.approx(0.3, rel=0.3)
    assert table.loc[("s(x, k=6)", "time"), "size"] == pytest.approx(
        np.std(0.3 * np.cos(2 * X)), rel=0.3
    )
    monkeypatch.setattr(chunks, "CONTROLS", 7_000)
    in_chunks = rg.misfit(
        rg.fit("s(x, k=6) + re(sender)", data, store="disk"), n_resamples=199, rng=1
    )
    assert_allclose(in_chunks.tidy()["size"], table["size"], atol=1e-5)


def test_the_noise_of_many_columns_does_not_hide_that_a_smooth_grows():
    truth = {"tv(reciprocity())": lambda t: 2 + 0.5 * np.sign(t - 5)}
    events = rg.simulate(truth, actors=20, end=10, baseline=0.15, rng=12)  # its size was 0
    data = rg.sample(events, design="uniform", controls=20, rng=2)
    found = measured("s(reciprocity(), k=20)", data)[1].xs("time", level="over").iloc[0]
    assert found["p_value"] < 0.05
    assert found["share"] == pytest.approx(0.5 / 2, rel=0.5)


@pytest.mark.slow
def test_the_report_leads_with_the_largest_misfit(tmp_path):
    truth = {
        "tv(x)": lambda t: 1 + 0.15 * np.cos(t),
        "tv(reciprocity())": lambda t: 1.5 * np.cos(t / 3),
    }
    fit = rg.fit("x + reciprocity()", table_of(truth, 1.5))
    page = rg.write_report(fit, tmp_path, null="resample", shape=False, rng=1).read_text(
        encoding="utf-8"
    )
    table = pd.read_csv(tmp_path / "misfit.csv")
    assert table[["term", "verdict"]].to_numpy().tolist() == [
        ["reciprocity()", "changes the conclusion"],
        ["x", "detectable but small"],
    ]
    assert page.index("<li>reciprocity() does not fit") < page.index("<li>x does not fit")
    assert (
        page.index("Misfit that changes")
        < page.index("Misfit that is detectable")
        < page.index('id="data"')
    )


def test_a_term_without_a_shape_says_so():
    found = measured("x > 0", table_of({"x": 0.5}, 0.1))[0]
    with pytest.raises(rg.ModelError, match="no misfit over shape"):
        found.effect(0, over="shape")


def test_drift_is_measured_in_a_log_of_a_few_waves():
    events = rg.simulate(
        {"tv(x)": lambda t: 0.6 - t / 10}, actors=20, end=10, covariates={"x": X}, rng=1
    )
    waves = rg.Events(events.to_frame().assign(time=lambda x: x["time"] // 1))
    with pytest.warns(rg.RemgofWarning, match="too few to test"):
        table = measured(
            "x",
            rg.sample(waves, design="uniform", controls=5, rng=2).attach(
                dyads={"x": pd.DataFrame(X)}
            ),
        )[1]
    assert table.loc[("x", "time"), "size"] == pytest.approx(np.std(np.arange(10) / 10), rel=0.15)


def test_a_gross_misfit_on_a_real_log_promises_no_more_than_is_possible(data_dir):
    calls = rg.read_events(data_dir / "WTC_data.csv", where={"type": "call"})
    everyone = rg.RiskSet(presence="always")
    data = rg.sample(calls, design="uniform", controls=20, risk_set=everyone, rng=1)
    count = "repetition(form='count')"
    found, table = measured(count, data)
    gain = (
        rg.fit(f"s(log1p({count}))", data).log_likelihood - rg.fit(count, data).log_likelihood
    ) / len(data)
    assert gain / 3 < table.loc[(count, "shape"), "gain"] < 3 * gain
    assert found.effect(0, over="shape").eval("abs(estimate - fitted)").max() < 10
