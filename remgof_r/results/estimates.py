"""The tables of the linear coefficients and of the terms."""

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtrit

from remgof_r.arrays import Floats
from remgof_r.design.formula import LINEAR, RANDOM
from remgof_r.results.davies import critical_z, searched_p_value
from remgof_r.results.model import FittedModel, variances
from remgof_r.uncertainty.errors import AUTO, Clustering
from remgof_r.uncertainty.spread import check_level
from remgof_r.uncertainty.terms import std_dev_interval, term_p_value

_COLUMNS = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]


def coefficient_table(
    model: FittedModel, level: float = 0.95, clustered: Clustering = AUTO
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


def term_table(
    model: FittedModel, level: float = 0.95, clustered: Clustering = AUTO
) -> pd.DataFrame:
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


def clustered_p_values(model: FittedModel, clustered: Clustering) -> Floats:
    """Return `term_p_value` of each term, allowing for a search for its decays. It needs no R."""
    errors = model.errors(clustered)
    p_values = np.array([term_p_value(errors, i) for i in range(len(model.design.parts))])
    for i, lengths in model.searches.items():
        known = term_p_value(model.at_known_decays.errors(clustered), i)
        p_values[i] = max(p_values[i], searched_p_value(known, model.dimension(i), lengths))
    return p_values
