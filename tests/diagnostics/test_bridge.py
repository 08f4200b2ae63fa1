"""The paper's test against its definition."""

import numpy as np
import pandas as pd
import pytest
from dense_tests import DESIGNS, Dense, as_reported, mixed_fit
from scipy.linalg import sqrtm
from scipy.stats import kstwobign
from synthetic import long_table, table_of

import remgof_r as rg
from remgof_r.diagnostics import kiefer

pytestmark = pytest.mark.filterwarnings("ignore::remgof_r.RemgofWarning")


@pytest.mark.parametrize("variance", ["empirical", "information"])
@pytest.mark.parametrize("weights", ["auto", "unit", "variance", "given"])
@pytest.mark.parametrize("design", DESIGNS)
def test_every_kind_of_term(design, weights, variance):
    fit = mixed_fit(design)
    dense, given = Dense(fit), np.random.default_rng(0).uniform(size=len(fit.data))
    report = rg.gof(
        fit, null="bridge", weights=given if weights == "given" else weights, variance=variance
    )
    table = report.tidy()
    assert table[["term", "kind"]].equals(fit.terms()[["term", "kind"]])
    for row, columns in zip(table.itertuples(), fit.design.slices, strict=True):
        factors = {"unit": np.ones(len(given)), "variance": np.sqrt(dense.spread), "given": given}
        factors["auto"] = factors["unit" if columns.stop - columns.start == 1 else "variance"]
        path, norms, rank = dense.bridge(columns, factors[weights], variance)
        expected = np.sign(path[:, 0]) * np.sqrt(norms) if rank == 1 else norms
        process = report.process(row.term)
        np.testing.assert_allclose(process["value"], expected, atol=1e-7)
        np.testing.assert_array_equal(process["time"], dense.times)
        np.testing.assert_allclose(process["u"], np.linspace(0, 1, len(norms) + 1)[1:])
        assert row.dimension == rank
        assert row.statistic == pytest.approx(as_reported(norms.max(), rank))
        assert row.peak_time == dense.times[norms.argmax()]
        assert row.p_value == pytest.approx(kiefer.tail(norms.max(), rank))
    assert table["p_value"][0] == pytest.approx(kstwobign.sf(table["statistic"][0]))


def test_one_control_has_the_authors_weights():
    fit = mixed_fit("one")
    given = rg.gof(fit, null="bridge", weights=np.sqrt(fit.probability * (1 - fit.probability)))
    pd.testing.assert_frame_equal(
        given.tidy(), rg.gof(fit, null="bridge", weights="variance").tidy()
    )


def test_a_random_intercept_loses_one_dimension_and_a_slope_none():
    dimension = rg.gof(mixed_fit("one"), null="bridge").tidy().set_index("term")["dimension"]
    assert dimension[["c", "re(g)", "re(h, by=w)"]].tolist() == [2, 11, 8]


def test_the_omnibus_combines_the_chosen_terms_in_formula_order():
    fit = mixed_fit("one")
    every, some = (
        rg.gof(fit, null="bridge").tidy(),
        rg.gof(fit, null="bridge", terms=["re( g )", 0, "x", -1]),
    )
    pd.testing.assert_frame_equal(some.tidy(), every.iloc[[0, 3, 7]].reset_index(drop=True))
    statistic = np.tan(np.pi * (0.5 - some.tidy()["p_value"])).mean()
    assert some.p_value == pytest.approx(0.5 - np.arctan(statistic) / np.pi)
    assert rg.gof(fit, null="bridge", terms="x").p_value == every["p_value"][0]


def test_contributions_split_the_statistic_by_the_symmetric_root():
    fit = mixed_fit("tied")
    dense, columns = Dense(fit), fit.design.slices[6]
    path, norms, _ = dense.bridge(columns, np.ones(len(fit.data)), "empirical")
    steps, peak = np.diff(path, axis=0, prepend=0), path[norms.argmax()]
    whitened = np.linalg.solve(sqrtm(np.corrcoef(steps.T)), peak / np.linalg.norm(steps, axis=0))
    table = rg.gof(fit, null="bridge", weights="unit").contributions(6)
    assert table["share"].is_monotonic_decreasing
    table = table.sort_values("level")
    np.testing.assert_allclose(table["residual"], peak, atol=1e-9)
    np.testing.assert_allclose(table["share"], whitened**2 / norms.max(), atol=1e-9)


def test_a_log_longer_than_one_chunk():
    fit = rg.fit("s(u, k=4, bs='cr')", table_of(long_table(17_000)))
    steps = fit.point.scores.to_array()
    steps = steps - steps.mean(axis=0)
    path = steps.cumsum(axis=0)
    expected = np.einsum("ki,ik->k", path, np.linalg.solve(steps.T @ steps, path.T))
    np.testing.assert_allclose(
        rg.gof(fit, null="bridge", weights="unit").process(0)["value"], expected, atol=1e-8
    )
