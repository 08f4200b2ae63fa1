"""What mgcv asks of the likelihood, against its definition and against finite differences."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from likelihoods import problems
from numpy.testing import assert_allclose
from scipy import sparse as sp
from scipy.special import logsumexp

from remgof_r.design.matrix import MixedMatrix
from remgof_r.engines.gam import Oracle
from remgof_r.errors import ModelError
from remgof_r.likelihood.likelihood import Likelihood

STEP = 1e-4


class Asked:
    """Makes the requests of r/structured.R, in coordinates of its own as mgcv has."""

    def __init__(self, likelihood, rng):
        self.oracle, self.size = Oracle(likelihood, lambda: None), likelihood.differences.width
        self.map = rng.normal(size=(self.size, self.size)) / np.sqrt(self.size)
        self.oracle("map", self.map.ravel("F"))

    def value(self, coef):
        return self.oracle("value", coef)

    def gradient(self, coef):
        self.value(coef)
        return np.array(self.oracle("gradient", np.zeros(1)))

    def hessian(self, coef):
        self.value(coef)
        return np.array(self.oracle("hessian", np.zeros(1))).reshape(self.size, self.size)

    def slopes(self, coef, steps):
        self.value(coef)
        count = self.oracle("directions", steps.ravel("F"))
        flat = [np.array(self.oracle("slope", np.array([i + 1.0]))) for i in range(count)]
        return np.reshape(flat, (count, self.size, self.size))


def derivative(function, at, along):
    return (function(at + STEP * along) - function(at - STEP * along)) / (2 * STEP)


@settings(max_examples=50)
@given(problems(), st.sampled_from([1.0, 1e3]))
def test_value_is_the_log_of_each_cases_share(problem, size):
    likelihood, rng = problem
    coef = size * rng.normal(size=likelihood.differences.width)
    gaps = likelihood.differences.to_array() @ coef + likelihood.offset
    expected = [-logsumexp([0, *-part]) for part in np.split(gaps, likelihood.start[1:-1])]
    point = likelihood.at(coef)
    assert_allclose(point.log_cases, expected, rtol=1e-10, atol=1e-12)
    assert_allclose(point.cases + likelihood.total(point.controls), 1)


@settings(max_examples=50)
@given(problems())
def test_gradient_and_hessian(problem):
    asked, rng = Asked(*problem), problem[1]
    coef, axes = rng.normal(size=asked.size), np.eye(asked.size)
    gradient = [derivative(asked.value, coef, axis) for axis in axes]
    assert_allclose(asked.gradient(coef), gradient, rtol=1e-5, atol=1e-6)
    hessian = [derivative(asked.gradient, coef, axis) for axis in axes]
    assert_allclose(asked.hessian(coef), hessian, rtol=1e-5, atol=1e-6)


@settings(max_examples=50)
@given(problems(), st.integers(1, 3))
def test_third_and_fourth_derivatives(problem, count):
    """d1H and trHid2H, along a surface of coefficients with given first and second derivatives."""
    asked, rng = Asked(*problem), problem[1]
    pairs = list(zip(*np.triu_indices(count), strict=True))
    coef, steps = rng.normal(size=asked.size), rng.normal(size=(asked.size, count)) / 2
    bends, root = rng.normal(size=(asked.size, len(pairs))), rng.normal(size=asked.map.shape)
    inverse = root @ root.T / asked.size

    slopes = [derivative(asked.hessian, coef, step) for step in steps.T]
    traces = []
    for (i, j), bend in zip(pairs, bends.T, strict=True):
        curved = derivative(lambda at: asked.slopes(at, steps), coef, steps[:, j])[i]
        traces.append(np.vdot(inverse, curved + derivative(asked.hessian, coef, bend)))

    assert_allclose(asked.slopes(coef, steps), slopes, rtol=1e-5, atol=1e-5)
    found = asked.oracle("traces", np.hstack([inverse, bends]).ravel("F"))
    assert_allclose(found, traces, rtol=1e-5, atol=1e-5)


def test_a_point_without_information_is_refused():
    rows = MixedMatrix(np.ones((3, 1)), sp.csr_array((3, 0)), np.array([True]))
    asked = Asked(Likelihood(rows, np.full(3, 1e4), np.arange(4)), np.random.default_rng(0))
    with pytest.raises(ModelError, match="fitted probability of 1"):
        asked.hessian(np.zeros(1))
