"""The compiled products of a design's rows, against NumPy on the dense matrix."""

import numpy as np
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse as sp
from scipy.special import logsumexp
from subprocesses import run_python

from remgof_r.design.matrix import MixedMatrix
from remgof_r.likelihood.likelihood import Likelihood

COLUMNS = st.sampled_from([0, 1, 3, 9, 17, 36])
ROWS = st.sampled_from([1, 3, 33, 255, 256, 257, 600])  # a cross-product takes 256 at a time
SHAPES = st.tuples(ROWS, COLUMNS, COLUMNS).filter(lambda shape: sum(shape[1:]))
SEEDS = st.integers(0, 2**32)


def matrix(shape, rng):
    """The two kinds of column are mixed, and a row's sparse entries are in any order or repeat."""
    size, dense, levels = shape
    start = np.cumsum([0, *rng.integers(0, 5 if levels else 1, size)])
    entries = rng.normal(size=start[-1]), rng.integers(0, max(levels, 1), start[-1]), start
    is_dense = rng.permutation(dense + levels) < dense
    sparse = sp.csr_array(entries, shape=(size, levels))
    rows = MixedMatrix(rng.normal(size=(size, dense)), sparse, is_dense)
    return rows, rows.to_array()


def runs(size, rng):
    return np.flatnonzero([True, *(rng.random(size - 1) < 0.6), True])


@settings(max_examples=150)
@given(SHAPES, st.sampled_from([1, 2, 6, 8, 9]), SEEDS)
def test_weighted_cross_products(shape, count, seed):
    rng = np.random.default_rng(seed)
    rows, x = matrix(shape, rng)
    weights = rng.normal(size=(len(x), count))
    expected = np.array([x.T @ (w[:, None] * x) for w in weights.T])
    assert_allclose(rows.crosses(weights), expected, atol=1e-11)

    start = runs(len(x), rng)
    q = rng.normal(size=len(x))
    g, *others = (np.add.reduceat(w[:, None] * x, start[:-1]) for w in [q, *weights.T])
    expected -= [g.T @ v + v.T @ g for v in others]
    assert_allclose(rows.crosses(weights, (start, q)), expected, atol=1e-10)


@settings(max_examples=150)
@given(SHAPES, SEEDS)
def test_quadratic_forms(shape, seed):
    rng = np.random.default_rng(seed)
    rows, x = matrix(shape, rng)
    half = rng.normal(size=(rows.width, rows.width))
    middle = half + half.T
    assert_allclose(rows.quadratic(middle), np.einsum("ij,jk,ik->i", x, middle, x), atol=1e-11)

    start = runs(len(x), rng)
    weights = rng.normal(size=(len(x), 3))
    g, *others = (np.add.reduceat(w[:, None] * x, start[:-1]) for w in weights.T)
    run_of = np.repeat(np.arange(len(g)), np.diff(start))
    expected = (x @ middle * g[run_of]).sum(axis=1)
    sums = rows.combine(weights[:, 0], start)
    assert_allclose(rows.paired(middle, sums, run_of), expected, atol=1e-10)
    with_sum, among = rows.paired_sums(middle, start, weights)
    assert_allclose(with_sum, expected, atol=1e-10)
    assert_allclose(among, [[np.vdot(a @ middle, b) for a in others] for b in others], atol=1e-9)


@settings(max_examples=150)
@given(SHAPES, st.sampled_from([1.0, 1e3]), SEEDS)
@example((5, 0, 3), 1e3, 0)
def test_probabilities_and_gradient(shape, size, seed):
    rng = np.random.default_rng(seed)
    rows, x = matrix(shape, rng)
    coef, offset, start = (
        size * rng.normal(size=rows.width),
        rng.normal(size=len(x)),
        runs(len(x), rng),
    )
    point = Likelihood(rows, offset, start).at(coef)
    gaps = x @ coef + offset
    log_cases = np.array([-logsumexp([0, *-part]) for part in np.split(gaps, start[1:-1])])
    controls = np.exp(np.repeat(log_cases, np.diff(start)) - gaps)
    assert_allclose(point.log_cases, log_cases, rtol=1e-10, atol=1e-10)
    assert_allclose(point.controls, controls, atol=1e-10)
    assert_allclose(point.gradient, x.T @ controls, atol=1e-9)


def test_a_coefficient_that_is_not_a_number_gives_no_finite_likelihood():
    rows, _ = matrix((9, 9, 3), np.random.default_rng(0))
    likelihood = Likelihood(rows, np.zeros(9), np.arange(10))
    for value in (np.nan, np.inf):
        assert not np.isfinite(likelihood.at(np.full(12, value)).value)


def test_the_kernels_in_python_give_the_same_and_stay_inside_their_arrays():
    """Compiled code does not check an index."""
    code = f"""
        import runpy
        tests = runpy.run_path({__file__!r})
        for shape in [(300, 2, 3), (5, 16, 0), (33, 0, 9), (3, 13, 17)]:
            for count in (1, 9):
                tests["test_weighted_cross_products"].hypothesis.inner_test(shape, count, 0)
            tests["test_quadratic_forms"].hypothesis.inner_test(shape, 0)
            tests["test_probabilities_and_gradient"].hypothesis.inner_test(shape, 1.0, 0)
        print("equal")
    """
    assert run_python(code, NUMBA_DISABLE_JIT=1).stdout.strip() == "equal"
