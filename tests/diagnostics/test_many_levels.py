"""The tests after the iterative engine, which form no square matrix over the levels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import kstest
from synthetic import long_table, table_of

import remgof_r as rg
from remgof_r.diagnostics.resampling import over_time
from remgof_r.diagnostics.resampling.draws import Draws, Target
from remgof_r.diagnostics.resampling.refitted import LevelWalk
from remgof_r.diagnostics.scores import scores_of

LEVELS, FORMULA = 320, "x + re(g)"


def table(seed, fault=lambda d, effects: 0, sets=1200, **options):
    rng = np.random.default_rng([seed, 1])
    effects = rng.normal(0, 0.7, (2, LEVELS))

    def truth(d):
        d["g"], d["h"] = rng.integers(LEVELS, size=(2, len(d)))
        return 0.6 * d.x + effects[0, d.g] + fault(d, effects[1])

    return table_of(long_table(sets, truth=truth, rng=seed, **options))


def fitted(data):
    return rg.fit(FORMULA, data, engine="iterative")


def p_values(fit, **options):
    return rg.gof(fit, null="resample", n_resamples=99, rng=1, **options).tidy()["p_value"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*too few to test")
@pytest.mark.parametrize("engine", ["structured", "iterative"])
def test_the_solver_decides_the_null(engine):
    fit = rg.fit(FORMULA, table(1), engine=engine)
    target = Target("x", "linear", fit.design.slices[0], None)
    tests = over_time(scores_of(fit), None, [target], Draws.of(99, "sign", 1))
    assert tests.processes[0].p_value == p_values(fit)[0]


@pytest.mark.slow
def test_a_correct_model_has_uniform_p_values():
    found = []
    for seed in range(40):
        fit, options = fitted(table(seed)), {"n_resamples": 99, "rng": seed}
        report, shape = rg.gof(fit, null="resample", **options), rg.gof_shape(fit, "x", **options)
        left_out = rg.gof_auxiliary(fit, "z", **options)
        found.append([*report.tidy()["p_value"][:2], shape.p_value, left_out.p_value])
    assert min(kstest(column, "uniform").pvalue for column in np.transpose(found)) > 0.001


def test_a_drifting_effect_is_found_and_the_levels_are_not_blamed():
    found = p_values(fitted(table(1, lambda d, _: 0.15 * d.x * (d.time - 5))))
    assert found[0] == 0.01 < found[1]


def test_drifting_levels_are_found():
    fit = fitted(table(1, lambda d, e: 0.4 * e[d.g] * (d.time - 5), sets=4000, controls=3))
    assert p_values(fit)[1] == 0.01


def test_a_wrong_shape_and_an_omitted_covariate_or_grouping_are_found():
    fit = fitted(table(1, lambda d, e: 0.3 * d.x**2 + 0.4 * d.z + 1.5 * e[d.h], sets=2500))
    options = {"n_resamples": 99, "rng": 1}
    assert rg.gof_shape(fit, "x", **options).p_value == 0.01
    assert rg.gof_auxiliary(fit, "z", **options).p_value == 0.01
    assert rg.gof_auxiliary(fit, "re(h)", **options).p_value == 0.01


def test_the_bridge_gives_way_to_the_resampled_null_with_a_warning():
    fit = fitted(table(2))
    with pytest.warns(rg.RemgofWarning, match="The tests use the resampled null"):
        found = rg.gof(fit, null="bridge", n_resamples=99, rng=1)
    assert found.null == "resample"
    pd.testing.assert_series_equal(found.tidy()["p_value"], p_values(fit))


@pytest.mark.parametrize("centred", [False, True])
def test_the_walk_of_the_levels_equals_its_definition(centred, monkeypatch):
    frame = table(3, sets=500, controls=(1, 3)).to_frame()
    fit = fitted(rg.CaseControl.from_frame(frame.assign(time=frame["time"].round(1))))
    made, make = [], LevelWalk.__init__

    def recording(self, refitted, columns, cuts, target):
        make(self, refitted, columns, cuts, target._replace(in_model=centred))
        made.append((self, refitted, columns.sparse.toarray(), cuts))

    monkeypatch.setattr(LevelWalk, "__init__", recording)
    p_values(fit)
    ((walk, refitted, x, cuts),) = made
    q, sets = refitted.point.controls[:, None], refitted.point.likelihood.start[:-1]
    of_sets = np.add.reduceat(q * x**2, sets) - np.add.reduceat(q * x, sets) ** 2
    information = np.add.reduceat(of_sets, np.searchsorted(sets, refitted.start[:-1]))
    residuals, total = np.add.reduceat(refitted.observed * x, refitted.start[:-1]), of_sets.sum(0)
    if centred:
        residuals -= information / np.where(total > 0, total, 1) * residuals.sum(axis=0)
    expected = np.cumsum(residuals, axis=0)[cuts[1:] - 1] ** 2 @ (1 / (total + 1))
    assert_allclose(walk.observed, expected, atol=1e-9)
