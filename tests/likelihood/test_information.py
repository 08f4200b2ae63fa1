"""Products with the information, against the matrix and against finite differences."""

import numpy as np
import pytest
from hypothesis import given
from likelihoods import problems
from numpy.testing import assert_allclose

from remgof_r.likelihood import information
from remgof_r.likelihood.information import Clustered, Expected, Information, Products


@pytest.fixture(autouse=True, scope="module")
def short_blocks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(information, "_CELLS", 20)
        yield


@given(problems())
def test_products_and_the_diagonal(problem):
    likelihood, rng = problem
    point = likelihood.at(rng.normal(size=likelihood.differences.width))
    found, values = Information(point), rng.normal(size=(likelihood.differences.width, 3))
    assert_allclose(found.diagonal(), point.information.diagonal(), atol=1e-10)
    assert_allclose(found @ values, point.information @ values, atol=1e-10)
    assert_allclose(found @ values[:, 0], point.information @ values[:, 0], atol=1e-10)


@given(problems())
def test_the_two_halves_of_a_product(problem):
    likelihood, rng = problem
    rows = likelihood.differences
    point, values = likelihood.at(rng.normal(size=rows.width)), rng.normal(size=(rows.width, 9))
    weights = rng.normal(size=(len(rows), 9))
    assert_allclose(rows.transposed_dot(weights), rows.to_array().T @ weights, atol=1e-10)
    expected = weights - point.weigh(rows.to_array() @ values)
    Products(point).subtract_weights(values, weights)
    assert_allclose(weights, expected, atol=1e-10)


@given(problems())
def test_slopes_of_a_trace(problem):
    likelihood, rng = problem
    width = likelihood.differences.width
    coef, (left, right) = rng.normal(size=width), rng.normal(size=(2, width, 2))

    def trace(at):
        return np.diag(left.T @ likelihood.at(at).information @ right)

    expected = [(trace(coef + step) - trace(coef - step)) / 2e-5 for step in 1e-5 * np.eye(width)]
    slopes = Information(likelihood.at(coef)).slopes(left, right, np.eye(width))
    assert_allclose(slopes, expected, atol=1e-5)


class UnitVector:
    """Stands for a generator. Its numbers are all 0, except that number `place` is 1."""

    def __init__(self, place):
        self.place = place

    def standard_normal(self, shape):
        size = shape[0]
        self.place -= size
        return 1.0 * (np.arange(size) == self.place + size)[:, None]


@given(problems())
def test_draws_have_the_stated_covariance(problem):
    likelihood, rng = problem
    point, sets = likelihood.at(rng.normal(size=likelihood.differences.width)), len(likelihood)
    runs = np.unique([0, *rng.integers(sets, size=3), sets])
    for kind in (Expected(rng.uniform(1, 2, sets)), Clustered(runs)):
        # A draw is linear in its normal numbers, so unit vectors give a root of its covariance.
        weights = [
            kind.weights_drawn(point, UnitVector(i), 1)
            for i in range(len(likelihood.offset) + sets)
        ]
        root = likelihood.differences.transposed_dot(np.column_stack(weights))
        assert_allclose(root @ root.T, kind.matrix(point), atol=1e-10)
