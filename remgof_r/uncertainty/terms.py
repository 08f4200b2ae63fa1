"""Tests of whole terms against no effect, and intervals for the variances of random effects."""

from __future__ import annotations

from math import ceil

import numpy as np
from scipy.linalg import eigh
from scipy.special import chdtri, fdtrc

from remgof_r.arrays import Floats
from remgof_r.design.formula import LINEAR
from remgof_r.engines.solution import Inference, Line, smoothing_root
from remgof_r.uncertainty.errors import Errors, Spread, normal_quantile, squared_edf, unit_rows
from remgof_r.uncertainty.jackknife import row_forms

_NO_BEND = 0.1  # degrees of freedom that add no dimension to a smooth's test
_AS_INFINITE = 1e7  # degrees of freedom


def term_p_value(errors: Errors, i: int) -> float:
    """Test a term with these errors. For a penalised term, mgcv's own test must reject too.

    The statistic is the model's Wald statistic. Its null distribution is a weighted sum of squares,
    approximated by F (Rao and Scott 1984). A Wald test with the clustered covariance would invert
    a matrix that few clusters estimate badly.
    """
    part, at = errors.design.blocks()[i]
    if part.term.kind == LINEAR and part.width == 1:
        return float(errors.of_term(at).p_value(errors.solution.coef[at])[0])
    if not errors.jackknife.has_axes[i]:  # levels of a random effect, for which only ties count
        if not errors.has_ties:
            return 0.0  # mgcv's test decides alone
        if (p_value := errors.sandwich.levels_p_value(errors.solution.coef, at)) is not None:
            return p_value
    contrasts = _contrasts(errors, i)
    weights = errors.at_fixed_smoothing(at, contrasts).variance
    total = errors.at_fixed_smoothing(at, contrasts, together=True)
    if part.null_dimension == 0:  # under the null, the term's true coefficients add no variance
        penalty = errors.design.sparse_penalty(errors.solution.smoothing)[at, at]
        others = Spread.known(-row_forms(contrasts @ errors.covariance.block(at), penalty))
    elif errors.is_full:
        others = errors.from_variances(at, contrasts)
    else:
        others = Spread.known(np.zeros(len(contrasts)))
    weights = (weights + others.variance).clip(1e-12)
    total += Spread(others.variance.sum(), others.noise.sum())
    ratio = np.sum((contrasts @ errors.solution.coef[at]) ** 2) / total.variance.clip(1e-12)
    df = weights.sum() ** 2 / np.sum(weights**2)
    return float(fdtrc(df, total.df.clip(max=_AS_INFINITE), ratio)[0])


def inflation(errors: Errors, i: int) -> Spread:
    """Return the factor by which dependence between instants enlarges a term's variance."""
    if not (errors.is_full and errors.jackknife.has_axes[i]):
        return Spread.known(np.ones(1))
    at = errors.design.slices[i]
    contrasts = _contrasts(errors, i)
    spread = errors.at_fixed_smoothing(at, contrasts, together=True)
    _, within = errors.without_clusters(at, contrasts, together=True)
    return Spread(spread.variance / within, spread.noise / within**2)


def added_df(errors: Errors, i: int) -> float:
    """Return how much more a term without an effect gains in twice the log-likelihood."""
    at = errors.design.slices[i]
    if errors.jackknife.has_axes[i]:
        contrasts = _contrasts(errors, i)
        variance = errors.at_fixed_smoothing(at, contrasts, together=True).variance
        return max(float(variance[0]) - len(contrasts), 0.0)
    if not errors.has_ties:
        return 0.0
    # Many levels are nearly uncorrelated, so each stands for one direction.
    levels = unit_rows(at)
    ratios = errors.sandwich.variances(at, levels) / errors.covariance.variances(at, levels)
    return max(float(np.sum(ratios - 1)), 0.0)


def tested_df(inference: Inference, columns: slice) -> float:
    """Return the degrees of freedom of a term's test against no effect."""
    return max(1.0, float(np.fmax(inference.edf1[columns], inference.edf[columns]).sum()))


def _contrasts(errors: Errors, i: int) -> Floats:
    """Return combinations of a term's coefficients whose covariance under the model is I.

    If a smooth has an unpenalised part, they are those that matter most for its values, as in
    Wood (2013). They are rotated so that the clusters' moves along them are uncorrelated too.
    """
    part, at = errors.design.blocks()[i]
    values, vectors = eigh(errors.covariance.block(at))
    kept = values > 1e-14 * values[-1]
    contrasts = (vectors[:, kept] / np.sqrt(values[kept])).T
    if part.spline is not None and part.null_dimension:
        root = np.zeros((errors.design.width, len(contrasts)))  # of the term's covariance
        root[at] = vectors[:, kept] * np.sqrt(values[kept])
        sizes = root.T @ (errors.solution.inference.covariance.information @ root)
        rank = ceil(tested_df(errors.solution.inference, at) - _NO_BEND)
        contrasts = eigh(sizes)[1][:, -rank:].T @ contrasts
    loadings = contrasts @ errors.jackknife.axes[at]
    rotation = eigh(loadings @ errors.jackknife.squared_moves @ loadings.T)[1]
    return np.asarray(rotation.T @ contrasts)


def std_dev_interval(errors: Errors, index: int, level: float) -> tuple[float, float]:
    """Return the interval of the standard deviation that goes with one smoothing parameter."""
    std_dev = errors.solution.smoothing[index] ** -0.5
    for line in errors.lines if errors.is_full else ():
        if line.index == index:  # an estimate by ML or GCV can be far from REML's
            low, high = _from_line(line, level)
            return min(low, std_dev), max(high, std_dev)
    error = np.linalg.norm(smoothing_root(errors.solution, errors.method)[index])
    if not error:
        return np.nan, np.nan
    if errors.is_full:
        # The variance plus that of a level's error is taken as a multiple of chi-squared. This is
        # exact if the levels have equal information. `share` is the variance's part of that sum.
        at = errors.design.penalised[index][1]
        inference = errors.solution.inference
        share = min(squared_edf(inference, at) / inference.edf[at].sum(), 1)
        df = 2 / (share * error) ** 2
        ratios = df / chdtri(df, [(1 - level) / 2, (1 + level) / 2])
        low, high = std_dev * np.sqrt(np.maximum(1 + (ratios - 1) / share, 0))
        return low, high
    with np.errstate(over="ignore"):  # as mgcv's gam.vcomp
        factor = np.exp(normal_quantile(level) * error / 2)
    return std_dev / factor, std_dev * factor


def _from_line(line: Line, level: float) -> tuple[float, float]:
    """Return the least and the greatest value that the restricted likelihood does not reject."""
    limit = line.score.min() + chdtri(1, 1 - level) / 2
    inside = np.flatnonzero(line.score <= limit)
    std_devs = np.exp(-line.log_sp / 2)

    def crossing(inner: int, outer: int) -> float:
        return float(np.interp(limit, line.score[[inner, outer]], std_devs[[inner, outer]]))

    first = inside[0]
    last = inside[-1]
    low = crossing(first, first - 1) if first else 0.0
    high = crossing(last, last + 1) if last + 1 < len(std_devs) else np.inf
    # A distant second minimum, or few levels, put more weight far above than that test assumes.
    weights = np.exp(line.score.min() - line.score) * np.gradient(std_devs)
    return low, max(high, np.interp((1 + level) / 2, weights.cumsum() / weights.sum(), std_devs))
