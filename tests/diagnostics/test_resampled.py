"""The resampled null against its definition, and its use of memory."""

import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pytest
from dense_tests import DESIGNS, Dense, as_reported, mixed_fit, share_as_large
from synthetic import long_table, table_of

import remgof_r as rg
from remgof_r.diagnostics.resampling import multiplier
from remgof_r.diagnostics.resampling.draws import Draws, Multipliers
from remgof_r.diagnostics.scores import scores_of

pytestmark = pytest.mark.filterwarnings("ignore::remgof_r.RemgofWarning")


@pytest.mark.parametrize("design", DESIGNS)
def test_every_kind_of_term(design):
    fit = mixed_fit(design)
    dense, report = Dense(fit), rg.gof(fit, null="resample", n_resamples=39, rng=5)
    peaks = []
    for row, columns in zip(report.tidy().itertuples(), fit.design.slices, strict=True):
        paths = dense.corrected(columns, 39, 5)
        norms, rank = dense.norms(columns, paths)
        if row.term.startswith("re("):
            norms[1:] *= dense.size_ratio(columns, 5)
        values, process = as_reported(norms, rank), report.process(row.term)
        sign = np.sign(paths[0, :, 0]) if rank == 1 else 1
        peaks.append(values.max(axis=1))
        np.testing.assert_allclose(process["value"], sign * values[0], atol=1e-7)
        np.testing.assert_allclose(report._find(row.term).replicates, peaks[-1][1:], rtol=1e-7)
        np.testing.assert_array_equal(process["time"], dense.times[dense.ends()])
        assert row.dimension == rank
        assert row.p_value == share_as_large(peaks[-1])
        assert row.peak_time == dense.times[dense.ends()[values[0].argmax()]]
    peaks = np.array(peaks)
    least = (peaks[:, None, :] >= peaks[:, :, None]).sum(axis=2).min(axis=0)
    assert np.mean(least < least[0]) < report.p_value <= np.mean(least <= least[0])


def test_a_terms_test_does_not_depend_on_which_others_are_tested():
    fit, options = mixed_fit("tied"), {"null": "resample", "n_resamples": 99, "rng": 1}
    one = rg.gof(fit, terms=3, **options)
    pd.testing.assert_frame_equal(
        one.tidy(), rg.gof(fit, **options).tidy().iloc[[3]].reset_index(drop=True)
    )
    assert one.p_value == one.tidy()["p_value"][0]


def test_a_replicates_residuals_are_halfway_to_those_of_a_fit_without_their_instant():
    # The fit shrinks a residual's variance, and leaving its instant out swells it as much.
    frame = long_table(600, controls=(1, 3)).assign(time=lambda f: f["time"].round(1))
    fit, controls = rg.fit("x + z + c", table_of(frame)), frame[frame["case"] == 0]
    inverse, scores = np.linalg.inv(fit.hessian), scores_of(fit)
    [own] = scores.each(lambda span: partial(multiplier.Steps, span, None))
    restored = own._restored(multiplier.Restoring(inverse, inverse @ scores.point.gradient))
    for time in np.unique(frame["time"])[10::40]:
        without = rg.fit("x + z + c", table_of(frame[frame["time"] != time]))
        rows = (controls["time"] == time).to_numpy()
        fitted = fit.point.controls[rows]
        gap = fit.likelihood.at(without.coef).controls[rows] - fitted
        assert np.linalg.norm(restored[rows] - fitted - gap / 2) < 0.1 * np.linalg.norm(gap / 2)


@pytest.mark.parametrize("multipliers", ["sign", "normal"])
def test_multipliers_are_standard_and_independent(multipliers):
    values = Multipliers(Draws.of(599, multipliers, 0), slice(0, 600)).take(2000)
    assert abs(values.mean()) < 4 / np.sqrt(values.size)
    assert values.var() == pytest.approx(1, abs=0.01)
    assert (np.unique(values).tolist() == [-1, 1]) == (multipliers == "sign")
    for matrix in (values, values[:600].T):
        assert np.abs(np.corrcoef(matrix.T) - np.eye(600)).max() < 6 / np.sqrt(len(matrix))


@pytest.mark.parametrize("sizes", [{"_BATCH": 70}, {"_ROWS": 1}, {"_STORED_CELLS": 0}])
def test_results_do_not_depend_on_blocks_and_batches(sizes, monkeypatch):
    fit = rg.fit("x + re(g)", mixed_fit("unequal").data)

    def replicates():
        options = {"n_resamples": 299, "rng": 1}
        tests = [
            rg.gof(fit, null="resample", **options)._find(1),
            rg.gof_auxiliary(fit, "z", multipliers="normal", **options).cumulated,
            rg.gof_shape(fit, "u", **options).cumulated,
        ]
        return [[test.statistic, *test.replicates] for test in tests]

    expected = replicates()
    for name, size in sizes.items():
        monkeypatch.setattr(multiplier, name, size)
    np.testing.assert_allclose(replicates(), expected, rtol=1e-10)


def test_the_seed_fixes_the_replicates_and_more_of_them_extend_the_list():
    def replicates(count, rng):
        report = rg.gof(mixed_fit("one"), terms=0, null="resample", n_resamples=count, rng=rng)
        return report._find(0).replicates

    np.testing.assert_allclose(replicates(1100, 1)[:50], replicates(50, 1))
    assert not np.allclose(replicates(50, 2), replicates(50, 1))
    np.testing.assert_array_equal(replicates(50, None), replicates(50, None))
    assert len(np.unique(replicates(1100, np.random.default_rng(1)))) == 1100


@pytest.mark.slow
def test_no_matrix_of_events_by_replicates_or_by_levels_is_held():
    events, levels, replicates = 60_000, 200, 199
    frame = long_table(events, truth=lambda d: d.x)[["event", "case", "time", "x", "u"]]
    frame["g"] = np.random.default_rng(1).integers(0, levels, len(frame))
    fit = rg.fit("x + re(g)", table_of(frame))
    tests = [
        lambda: rg.gof(fit, null="bridge"),
        lambda: rg.gof(fit, null="resample", n_resamples=replicates),
        lambda: rg.gof_auxiliary(fit, "re(g)", n_resamples=replicates),
        lambda: rg.gof_shape(fit, "u", n_resamples=replicates),
    ]
    rg.gof(mixed_fit("one"), null="bridge")  # so that the kernels are loaded
    for test in tests:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(multiplier, "_STORED_CELLS", 0)  # a cache of fixed size
            tracemalloc.start()
            test()
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        assert peak < 8 * events * replicates / 2
