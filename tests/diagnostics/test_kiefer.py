"""The distribution of the supremum of a Brownian bridge's squared norm."""

import json

import numpy as np
import pytest
from scipy.stats import chi2

from remgof_r.diagnostics import kiefer


def test_reference_quantiles(reference_dir):
    reference = json.loads((reference_dir / "bridge_quantiles.json").read_text())
    for q, quantiles in reference["by_dimension"].items():
        for alpha, x in zip(reference["tail_probability"], quantiles, strict=True):
            assert kiefer.critical_value(alpha, int(q)) == pytest.approx(x, abs=1e-5)
            assert kiefer.tail(x, int(q)) == pytest.approx(alpha, rel=1e-4)


@pytest.mark.parametrize("q", [1, 2, 9])
def test_simulated_bridges(q):
    rng, steps, count = np.random.default_rng(q), 200, 4000
    squares = np.zeros((count, steps))
    for _ in range(q):
        moves = rng.normal(size=(count, steps)) / np.sqrt(steps)
        squares += np.cumsum(moves - moves.mean(axis=1, keepdims=True), axis=1) ** 2
    # On a grid, the peak of a Brownian path falls short by 0.5826 standard deviations of a step.
    peaks = (np.sqrt(squares.max(axis=1)) + 0.5826 / np.sqrt(steps)) ** 2
    for alpha in (0.9, 0.5, 0.05):
        error = np.sqrt(alpha * (1 - alpha) / count)
        assert abs(np.mean(peaks > kiefer.critical_value(alpha, q)) - alpha) < 4 * error


@pytest.mark.parametrize("x", [0.3, 1, 3, 8, 11, 13, 20, 60, 300])
def test_three_dimensions_have_a_closed_form_also_far_in_the_tail(x):
    k = np.arange(1, 50)
    exact = 2 * np.sum((4 * k**2 * x - 1) * np.exp(-2 * k**2 * x))
    assert kiefer.tail(x, 3) == pytest.approx(exact, rel=1e-5 if exact > 1e-8 else 0.02, abs=0)


@pytest.mark.parametrize("q", [1, 2, 4, 9, 158, 1000, 4999])
def test_the_tail_falls_and_exceeds_that_of_the_midpoint(q):
    x = np.linspace(1e-3, q / 4 + 8 * np.sqrt(q) + 60, 400)
    tail, midpoint = np.array([kiefer.tail(value, q) for value in x]), chi2.sf(4 * x, q)
    assert tail[0] == pytest.approx(1)
    assert np.all(np.diff(tail) <= 0)
    assert np.all(np.diff(tail[tail < 0.999]) < 0)
    assert np.all(tail >= midpoint * (1 - 1e-9))
    assert np.all(tail <= 1000 * midpoint)


@pytest.mark.parametrize("q", [1, 5, 158])
def test_extremes(q):
    assert kiefer.tail(0, q) == 1
    assert kiefer.tail(1e-12, q) == 1
    assert kiefer.tail(1e9, q) == 0
    for alpha in (1e-100, 1e-9, 0.999):
        assert kiefer.tail(kiefer.critical_value(alpha, q), q) == pytest.approx(alpha, 1e-6, 0)
