"""Where the misfit is, the critical line, and bad arguments."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from dense_tests import mixed_fit
from synthetic import long_table, table_of

import remgof_r as rg

pytestmark = pytest.mark.filterwarnings("ignore::remgof_r.RemgofWarning")
NULLS = ["bridge", "resample"]
ORIGIN = pd.Timestamp("2021-03-01 09:00", tz="Europe/Warsaw")


@pytest.fixture(scope="module")
def change():
    """For the first 4 days of 10, the actor "c" sends far more, and "f" far less."""
    early = {"I((sender == 'c') * (time < 4))": 1.5, "I((sender == 'f') * (time < 4))": -3.0}
    log = rg.simulate(early, actors=list("abcdefgh"), end=10, baseline=4, rng=1).to_frame()
    dates = (ORIGIN + pd.to_timedelta(log["time"], unit="D")).dt.round("s")
    events = rg.Events(log.assign(time=dates), time_unit="hour")
    return rg.fit("re(sender)", rg.sample(events, design="uniform", controls=3, rng=1)), dates


@pytest.mark.parametrize("null", NULLS)
def test_the_date_and_the_actors_of_a_change(change, null):
    report = rg.gof(change[0], null=null, n_resamples=99, rng=1)
    peak, process = report.tidy()["peak_time"][0], report.process(0)
    assert abs(peak - (ORIGIN + pd.Timedelta(days=4))) < pd.Timedelta(hours=12)
    assert process["date"].isin(change[1]).all()
    assert process["date"][process["value"].idxmax()] == peak
    top = report.contributions("re(sender)").set_index("level")
    assert set(top.index[:2]) == {"c", "f"}
    assert top["residual"]["c"] > 0 > top["residual"]["f"]
    assert top["share"].sum() == pytest.approx(1)
    assert f"misfit of re(sender): '{top.index[0]}', '{top.index[1]}'" in repr(report)
    assert "re(sender)" in report._repr_html_()


def test_the_auxiliary_test_has_dates_too(change):
    test = rg.gof_auxiliary(change[0], "sender == 'c'", n_resamples=99, rng=1)
    assert abs(test.peak_time - (ORIGIN + pd.Timedelta(days=4))) < pd.Timedelta(hours=12)
    assert "outside the model" in repr(test)


@pytest.mark.parametrize("null", NULLS)
def test_a_process_crosses_its_line_exactly_when_the_test_rejects(null):
    report = rg.gof(mixed_fit("one"), null=null, n_resamples=99, rng=1)
    for term, p_value in enumerate(report.tidy()["p_value"]):
        at_p = [p_value] if null == "resample" else []
        for alpha in [0.001, p_value * 0.999, p_value * 1.001, *at_p]:
            process = report.process(term, alpha=min(alpha, 0.99999))
            crosses = (process["value"].abs() > process["critical"]).any()
            assert crosses == (p_value <= min(alpha, 0.99999))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"null": "bootstrap"}, "null='bootstrap' is not valid"),
        ({"variance": 1}, "variance=1 is not valid"),
        ({"weights": "equal"}, "weights='equal' is not valid"),
        *(
            ({"weights": weights}, "450 finite numbers")
            for weights in (1, [1, 2], np.zeros(450), np.full(450, np.nan), ["a"] * 450)
        ),
        ({"null": "resample", "weights": "variance"}, "always uses unit weights"),
        ({"null": "resample", "weights": np.ones(450)}, "always uses unit weights"),
        ({"null": "resample", "variance": "information"}, "always uses unit weights"),
        *(
            ({"null": "resample", "n_resamples": count}, "n_resamples=.* is not valid")
            for count in (0, -1, 9.5, True, "999", 10**7)
        ),
        ({"null": "resample", "rng": -1}, "rng=-1 is not valid"),
        ({"null": "resample", "rng": "seed"}, "rng='seed' is not valid"),
        ({"terms": []}, "terms is empty"),
        ({"terms": 8}, "no term 8"),
        ({"terms": "re(gg)"}, r"Did you mean 're\(g\)'"),
        ({"terms": [True, False]}, "no term True"),
    ],
)
def test_bad_options_of_gof(options, message):
    with pytest.raises(rg.RemgofError, match=message):
        rg.gof(mixed_fit("one"), **options)


@pytest.mark.parametrize("test", [rg.gof_auxiliary, rg.gof_shape])
@pytest.mark.parametrize(
    ("covariate", "message"),
    [
        ("ww", "ww"),
        ("time", "same for the case and its controls"),
        ("log(x)", "infinite or undefined"),
        ("reciprocity()", "log"),
        ("s(x) + z", r"s\("),
        ("", "empty"),
        (None, "NoneType"),
        (np.ones(450), "900"),
        (np.r_[np.nan, np.arange(899)], "missing values"),
    ],
)
def test_bad_covariates(test, covariate, message):
    with pytest.raises(rg.RemgofError, match=message):
        test(mixed_fit("one"), covariate)


@pytest.mark.parametrize(
    "options",
    [{"draws": 1}, {"draws": 2.5}, {"null": "x"}, {"controls": 0}, {"n_jobs": 0}, {"rng": -1}],
)
def test_bad_options_of_gof_stability(change, options):
    with pytest.raises(rg.DataError, match=f"{next(iter(options))}=.* is not valid"):
        rg.gof_stability(change[0], **{"n_jobs": 1} | options)


@pytest.mark.parametrize("alpha", [0, 1.0, 5, np.nan, "0.05", None])
def test_bad_levels(change, alpha):
    with pytest.raises(rg.DataError, match="Give a level such as 0.05"):
        rg.gof(change[0], null="bridge").process(0, alpha=alpha)


def test_questions_that_a_report_cannot_answer():
    report = rg.gof(mixed_fit("one"), null="bridge", terms="x")
    with pytest.raises(rg.ModelError, match="c was not tested"):
        report.process("c")
    with pytest.raises(rg.ModelError, match="x has no levels"):
        report.contributions("x")


TESTS = {
    "bridge": rg.gof,
    "information": lambda fit: rg.gof(fit, null="bridge", variance="information"),
    "resample": lambda fit: rg.gof(fit, null="resample", n_resamples=9),
    "auxiliary": lambda fit: rg.gof_auxiliary(fit, "z", n_resamples=9),
    "shape": lambda fit: rg.gof_shape(fit, "x", n_resamples=9),
}


@pytest.mark.parametrize("test", TESTS.values(), ids=TESTS)
def test_fits_that_cannot_be_tested_or_trusted(test):
    data = table_of(long_table(100).assign(time=1.0))
    with pytest.raises(rg.DataError, match="must be a Fit"):
        test(data)
    with pytest.raises(rg.ModelError, match="several instants"):
        test(rg.fit("x", data))
    fit = mixed_fit("one")
    stuck = replace(fit, solution=replace(fit.solution, converged=False))
    with pytest.warns(rg.RemgofWarning, match="did not converge"):
        test(stuck)


@pytest.mark.parametrize("test", TESTS.values(), ids=TESTS)
def test_few_instants_are_warned_of(test):
    frame = long_table(300)
    with pytest.warns(rg.RemgofWarning, match="only 5 distinct times"):
        result = test(rg.fit("x", table_of(frame.assign(time=frame["time"] // 2))))
    assert "only 5 distinct times" in result.warnings[0]
    assert result.warnings[0] in repr(result)


@pytest.mark.parametrize("null", NULLS)
def test_few_instants_for_the_dimension_are_warned_of(null):
    frame = long_table(300)
    fit = rg.fit("x + re(g)", table_of(frame.assign(time=frame["time"] * 3 // 1)))
    with pytest.warns(rg.RemgofWarning, match=r"30 distinct times, too few to test re\(g\),"):
        rg.gof(fit, null=null, n_resamples=9)
