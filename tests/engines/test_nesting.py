"""The preconditioner for nested groupings."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse as sp

import remgof_r as rg
from remgof_r.arrays import changed
from remgof_r.design.matrix import MixedMatrix
from remgof_r.engines.system import CoreAndLevels, Preconditioner, System
from remgof_r.likelihood.likelihood import Likelihood


def system_of(formula):
    events = rg.simulate({"re(sender)": 1.0}, actors=8, n_events=3000, baseline=5.0, rng=1)
    model = rg.fit(
        formula, rg.sample(events, design="uniform", controls=3, rng=1), engine="iterative"
    )
    penalty = model.design.sparse_penalty(np.ones(len(model.design.level_counts)))
    return System(CoreAndLevels(model.design, model.point), model.point, penalty)


def eigenvalues(system, nestings):
    unit = np.eye(len(system.ridge))
    split = changed(system.split, nestings=nestings)
    inverse = Preconditioner(split, system.level_diagonal, system.ridge, system.level_times)(unit)
    np.testing.assert_allclose(inverse, inverse.T, atol=1e-12)
    values = np.sort(np.linalg.eigvals(inverse @ system.level_times(unit)).real)
    assert values[0] > 0
    return values


def condition(system, nestings):
    values = eigenvalues(system, nestings)
    return values[-1] / values[7]  # a few small ones, such as a common shift, cost few iterations


@pytest.mark.parametrize(
    ("formula", "count"),
    [
        ("re(sender) + re(sender, every=3)", 1),
        ("re(actor) + re(actor, every=3)", 1),
        ("re(dyad) + re(sender) + re(receiver)", 2),
        ("re(sender) + re(dyad) + re(sender, every=3)", 2),
    ],
)
def test_nested_groupings_are_found_and_better_conditioned(formula, count):
    system = system_of(formula)
    assert len(system.split.nestings) == count
    assert condition(system, system.split.nestings) < condition(system, []) / 3


def test_a_common_shift_of_a_grouping_is_no_slow_direction():
    system = system_of("re(sender) + re(receiver)")
    scaled = system.level_times(np.diag(1 / system.level_diagonal))
    assert np.linalg.eigvals(scaled).real.min() < 0.02
    assert eigenvalues(system, [])[0] > 0.5


def test_crossed_groupings_are_not_nested():
    assert system_of("re(receiver) + re(sender, every=3)").split.nestings == []


@given(st.integers(0, 1000), st.floats(-8, 8), st.floats(-8, 8))
def test_it_is_the_inverse_if_the_fine_information_is_diagonal(seed, log_coarse, log_fine):
    rng = np.random.default_rng(seed)
    fine = np.eye(9)[np.r_[:9, rng.integers(9, size=30)]]
    rows = np.column_stack([fine @ np.eye(3)[rng.integers(3, size=9)], fine])
    ridge = np.exp(np.repeat([log_coarse, log_fine], [3, 9]))
    matrix = rows.T @ rows + np.diag(ridge)
    design = SimpleNamespace(level_counts=[3, 9], is_level=np.ones(12, bool))
    columns = MixedMatrix(np.empty((len(rows), 0)), sp.csr_array(rows), ~design.is_level)
    point = Likelihood(columns, np.zeros(len(rows)), np.arange(len(rows) + 1)).flat()
    inverse = Preconditioner(CoreAndLevels(design, point), matrix.diagonal(), ridge, matrix.dot)
    np.testing.assert_allclose(inverse(matrix), np.eye(12), atol=1e-7)
