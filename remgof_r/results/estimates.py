"""The tables of the linear coefficients and of the terms."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse as sp
from scipy.special import ndtr, ndtri, stdtrit

from remgof_r.arrays import Floats
from remgof_r.design.decays import estimated_calls
from remgof_r.design.formula import LINEAR, RANDOM
from remgof_r.engines.solution import Covariance
from remgof_r.results.davies import critical_z, searched_p_value
from remgof_r.results.monte_carlo import MonteCarloCovariance
from remgof_r.uncertainty.errors import AUTO, Clustering
from remgof_r.uncertainty.spread import check_level
from remgof_r.uncertainty.terms import std_dev_interval, term_p_value

if TYPE_CHECKING:
    from remgof_r.results.fit import Fit

_COLUMNS = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]


def coefficient_table(
    model: Fit, level: float = 0.95, clustered: Clustering = AUTO
) -> pd.DataFrame:
    """Return the table of `Fit.tidy`."""
    check_level(level)
    errors = model.errors(clustered)
    linear = [i for i, part in enumerate(model.design.parts) if part.term.kind == LINEAR]
    rows = [np.empty((0, len(_COLUMNS) + 1))]
    for i in linear:
        at = model.design.slices[i]
        estimate = model.solution.coef[at]
        spread = errors.of_term(at)
        p_value = spread.p_value(estimate)
        half = spread.quantile(level) * spread.error
        if lengths := model.searches.get(i):
            known = model.at_known_decays.errors(clustered).of_term(at)
            searched = np.array([searched_p_value(x, 1, lengths) for x in known.p_value(estimate)])
            p_value = np.maximum(p_value, searched)
            # Where this test accepts 0, the interval must contain it.
            quantile = -stdtrit(known.df, ndtr(-critical_z(1 - level, lengths)))
            half = np.where(searched > 1 - level, np.maximum(half, quantile * known.error), half)
        test = spread.error, estimate / spread.error, p_value
        rows.append(np.column_stack([estimate, *test, estimate - half, estimate + half, spread.df]))
    values = np.vstack(rows)
    table = pd.DataFrame(values[:, :-1], columns=_COLUMNS)
    table.insert(0, "term", np.array([x for i in linear for x in model.design.parts[i].names], str))
    if (noise := model.monte_carlo_covariance) is not None:
        table["mc_error"] = np.sqrt(variances(noise, [model.design.slices[i] for i in linear]))
    return table.assign(df=values[:, -1]) if errors.is_full else table


def term_table(model: Fit, level: float = 0.95, clustered: Clustering = AUTO) -> pd.DataFrame:
    """Return the table of `Fit.terms`."""
    check_level(level)
    errors = model.errors(clustered)
    p_values = model.p_values
    if errors.clustered:
        is_penalised = [part.term.kind != LINEAR for part in model.design.parts]
        p_values = np.maximum(p_values * is_penalised, clustered_p_values(model, clustered))
    table = model.term_sizes().assign(p_value=p_values)
    if (noise := model.monte_carlo_covariance) is not None:
        table["mc_ratio"] = [
            np.sqrt(np.mean(variances(noise, [at]) / variances(model.covariance(), [at])))
            for at in model.design.slices
        ]
    ends = np.full((len(table), 2), np.nan)
    for index, (part, _) in enumerate(model.design.penalised):
        if part.term.kind == RANDOM:
            ends[model.design.parts.index(part)] = std_dev_interval(errors, index, level)
    if errors.is_full:  # dependence also inflates a variance, which only its test allows for
        ends[(table["kind"] == RANDOM) & (p_values > 1 - level), 0] = 0
    return table.assign(std_dev_low=ends[:, 0], std_dev_high=ends[:, 1])


def clustered_p_values(model: Fit, clustered: Clustering) -> Floats:
    """Return `term_p_value` of each term, allowing for a search for its decays. It needs no R."""
    errors = model.errors(clustered)
    p_values = np.array([term_p_value(errors, i) for i in range(len(model.design.parts))])
    for i, lengths in model.searches.items():
        known = term_p_value(model.at_known_decays.errors(clustered), i)
        p_values[i] = max(p_values[i], searched_p_value(known, model.dimension(i), lengths))
    return p_values


def theta_errors(model: Fit) -> Floats:
    """Return the model's standard error of each theta. At a limit of the search it is infinite."""
    errors = np.full(len(model.fitted_decays), np.inf)
    wider = model.with_slopes
    blocks = wider.design.slices[len(model.design.parts) :]
    errors[[not x.at_edge for x in model.fitted_decays]] = np.sqrt(
        variances(wider.covariance(), blocks)
    )
    return errors


def roots_needed(model: Fit, level: float, clustered: Clustering) -> Floats:
    """Return the signed root of the profile likelihood at which each decay's interval ends."""
    errors = model.errors(clustered)
    roots = np.full(len(model.fitted_decays), normal_quantile(level))
    free = np.flatnonzero([not x.at_edge for x in model.fitted_decays])
    blocks = errors.design.slices[len(model.design.parts) :]
    for i, at, own in zip(free, blocks, theta_errors(model)[free], strict=True):
        spread = errors.of_term(at)
        roots[i] = (spread.quantile(level) * spread.error).item() / own
    return roots


def decay_table(model: Fit, level: float = 0.95, clustered: Clustering = AUTO) -> pd.DataFrame:
    """Return the table of `Fit.decays`."""
    rows = []
    for decay, root in zip(model.fitted_decays, roots_needed(model, level, clustered), strict=True):
        ends = decay.interval(root)
        label = next(x.written for x in model.design.terms if decay.call in estimated_calls([x]))
        rows.append((label, decay.parameter, decay.value(), *ends, decay.call, decay.at_edge))
    names = ["term", "parameter", "estimate", "conf_low", "conf_high", "statistic", "at_edge"]
    return pd.DataFrame(rows, columns=names)


def variances(covariance: Covariance | MonteCarloCovariance, blocks: Iterable[slice]) -> Floats:
    """Return the variance of each coefficient in these blocks of columns."""
    unit = ((at, sp.csr_array(sp.identity(at.stop - at.start))) for at in blocks)
    return np.concatenate([np.empty(0), *(covariance.variances(*x) for x in unit)])


def normal_quantile(level: float) -> float:
    """Half the width of a confidence interval, in standard errors."""
    check_level(level)
    return float(ndtri((1 + level) / 2))
