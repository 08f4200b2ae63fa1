"""Where an effect is given and against what. Its values are held to mgcv's in test_parity.py."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import t
from synthetic import long_table, table_of

import remgof_r as rg
from remgof_r.errors import DataError, ModelError, RemgofWarning

FRAME = long_table(400, rng=1)
START = pd.Timestamp("2024-03-01")


@pytest.fixture(scope="module")
def fit():
    return rg.fit("x + c + s(hour) + re(g) + te(u, v, k=3)", table_of(FRAME))


@pytest.fixture(scope="module")
def dated():
    log = rg.simulate({"reciprocity(rate=2)": 2.0}, actors=8, n_events=400, baseline=0.1, rng=1)
    log = log.to_frame()
    log["time"] = START + pd.to_timedelta(log["time"] - log["time"][0], unit="D")
    data = rg.sample(rg.Events(log), design="uniform", rng=1).assign(reply="reciprocity(rate=2)")
    return rg.fit("s(reply, k=4) + tv(repetition(), k=4) + cyclic_closure(rate=3)", data)


def test_a_linear_term_is_its_coefficient_times_the_value(fit):
    row, found = fit.tidy(level=0.9).iloc[0], fit.effect("x", [1, -2], level=0.9)
    assert_allclose(found["estimate"], np.array([1, -2]) * row["estimate"])
    assert_allclose(found["std_error"], np.array([1, 2]) * row["std_error"])
    assert_allclose(
        found["conf_high"] - found["estimate"], t.ppf(0.95, row["df"]) * found["std_error"]
    )
    assert found["conf_low"][0] == pytest.approx(row["conf_low"])


def test_the_default_grid_spans_the_data(fit):
    grid = fit.effect("s(hour)")["x"]
    assert (grid.iloc[0], grid.iloc[-1]) == (FRAME["hour"].min(), FRAME["hour"].max())
    assert fit.effect("re(g)")["level"].tolist() == list(range(12))


def test_a_reference_level_is_a_change_of_contrasts(fit):
    other = rg.fit("x + (c == 'a') + (c == 'c') + s(hour) + re(g) + te(u, v, k=3)", fit.data)
    found = fit.effect("c", ["a", "c", "b"], reference="b")[["estimate", "std_error"]]
    assert_allclose(found[:2], other.tidy()[["estimate", "std_error"]][1:], atol=1e-5)
    assert found.iloc[2].tolist() == [0, 0]


def test_a_reference_value_is_subtracted(fit):
    plain, found = fit.effect("s(hour)", [3, 12]), fit.effect("s(hour)", [3, 12], reference=3)
    assert_allclose(found["estimate"], plain["estimate"] - plain["estimate"][0], atol=1e-12)
    assert found["std_error"][0] == pytest.approx(0)


def test_a_table_is_read_by_the_names_of_its_columns(fit):
    expected = fit.effect(-1, [[0.1, 0.8], [0.3, 0.8]])
    for at in (pd.DataFrame({"v": 0.8, "u": [0.1, 0.3]}), {"v": 0.8, "u": [0.1, 0.3]}, expected):
        pd.testing.assert_frame_equal(fit.effect(-1, at), expected)


@pytest.mark.parametrize(("term", "rate"), [("s(reply, k=4)", 2), ("cyclic_closure(rate=3)", 3)])
def test_elapsed_time(dated, term, rate):
    expected = dated.effect(term, np.exp(-rate * np.array([0.25, 1])))["estimate"]
    assert_allclose(dated.effect(term, [0.25, 1], elapsed=True)["estimate"], expected)
    assert_allclose(dated.effect(term, [6, 24], elapsed="hour")["estimate"], expected)


def test_a_time_varying_effect_at_dates(dated):
    found = dated.effect(1, ["2024-03-03", "2024-03-11 12:00"])
    assert_allclose(found["x"], [2, 10.5])
    assert found["date"][0] == START + pd.Timedelta(days=2)
    assert_allclose(found["estimate"], dated.effect(1, [2, 10.5])["estimate"])


def test_extrapolation_is_pointed_out(fit):
    with pytest.warns(RemgofWarning, match="extrapolated as a line for 1 value"):
        fit.effect("s(hour)", [12, 40])


@pytest.mark.parametrize(
    ("term", "options", "error", "message"),
    [
        ("x", {"at": [np.nan]}, DataError, "finite numbers"),
        ("x", {"at": []}, DataError, "finite numbers"),
        ("x", {"at": np.array(["2024-01-01"], "M8[D]")}, DataError, "finite numbers"),
        ("x", {"at": [[1, 2], [3, 4]]}, DataError, "needs 1 column"),
        ("x", {"level": 95}, DataError, "such as 0.95"),
        ("x", {"level": "0.9"}, DataError, "such as 0.95"),
        ("x", {"reference": [0, 1]}, DataError, "one value"),
        ("x", {"elapsed": True}, ModelError, "form='decay'"),
        ("c", {"at": "B"}, DataError, "Did you mean 'b'"),
        (-1, {"at": [0.1, 0.2, 0.3]}, DataError, "needs 2 column"),
        (-1, {"at": {"u": [0.1]}}, DataError, "'u', 'v'"),
    ],
)
def test_places_that_make_no_sense(fit, term, options, error, message):
    with pytest.raises(error, match=message):
        fit.effect(term, **options)


@pytest.mark.parametrize("at", [[-1], pd.to_timedelta([6], unit="h")])
def test_elapsed_times_that_make_no_sense(dated, at):
    with pytest.raises(DataError, match=r"negative|finite numbers"):
        dated.effect(0, at, elapsed=True)


@pytest.mark.parametrize("column", ["receiver", "level"])
def test_levels_can_be_given_as_a_table(column):
    events = rg.simulate({"re(receiver)": 1.0}, actors=6, n_events=200, rng=1)
    fit = rg.fit("re(receiver)", events)
    from_table = fit.effect("re(receiver)", pd.DataFrame({column: [2, 1]}))
    assert from_table.equals(fit.effect("re(receiver)", [2, 1]))
