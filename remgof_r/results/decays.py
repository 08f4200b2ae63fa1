"""What follows from estimated decays: a wider covariance, intervals, and corrected tests."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import exp, lgamma, log, pi, sqrt
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import chdtrc, chdtri

from remgof_r.arrays import Floats
from remgof_r.covariates.expression import parse_expression
from remgof_r.design.decays import estimated_calls, slope
from remgof_r.design.design import Part
from remgof_r.design.formula import LINEAR, Term
from remgof_r.design.inputs import Inputs, read_inputs
from remgof_r.engines.solution import Covariance, DenseCovariance, Inference
from remgof_r.likelihood.chunks import SummedLikelihood
from remgof_r.likelihood.store import Store, likelihood_of
from remgof_r.uncertainty.errors import AUTO, Clustering, normal_quantile
from remgof_r.uncertainty.terms import tested_df

if TYPE_CHECKING:
    from remgof_r.results.fit import Fit


def free_decays(model: Fit) -> list[int]:
    """List the decays that are not at an edge of the search. The others count as known."""
    return [i for i, decay in enumerate(model.fitted_decays) if not decay.at_edge]


def with_slope_columns(model: Fit) -> Fit:
    """Append a linear term with the coefficient 0 for each free decay: see `Fit.with_slopes`."""
    table = model.data
    solution = model.solution
    slopes = [
        slope(model.design, solution.coef, table.scope, model.fitted_decays, i)
        for i in free_decays(model)
    ]
    if not slopes:
        return model.at_known_decays
    terms = (Term(f"decay {i + 1}", LINEAR, (parse_expression("0"),)) for i in range(len(slopes)))
    design = replace(model.design, parts=(*model.design.parts, *map(Part, terms)))
    inputs = [read_inputs(part.term, table.scope) for part in model.design.parts]
    inputs += [Inputs((column,)) for column in slopes]
    given = model.likelihood
    is_lean = isinstance(given, SummedLikelihood) and not given.covariates.keeps
    store = Store("memory" if is_lean else "auto", given.workers.threads)
    likelihood = likelihood_of(design, inputs, given.offset, table.outcome, model.engine, store)
    coef = np.append(solution.coef, np.zeros(len(slopes)))
    point = likelihood.at(coef)
    old = solution.inference
    covariance = old.covariance.for_model(design, point, solution.smoothing)
    ones = np.ones(len(slopes))
    inference = Inference(
        covariance, np.append(old.edf, ones), np.append(old.edf1, ones), old.df + len(slopes)
    )
    solution = replace(solution, coef=coef, inference=inference, lines=None)
    return replace(model, design=design, likelihood=likelihood, solution=solution, fitted_decays=())


@dataclass(frozen=True, eq=False)
class Marginal:
    """The covariance of the first `width` coefficients of a model with `full_width`."""

    wider: Covariance
    width: int
    full_width: int

    def variances(self, columns: slice, matrix: Any) -> Floats:
        """See `Covariance`."""
        return self.wider.variances(columns, matrix)

    def block(self, columns: slice) -> Floats:
        """See `Covariance`."""
        return self.wider.block(columns)

    def times(self, values: Floats) -> Floats:
        """See `Covariance`."""
        padded = np.zeros((self.full_width, *values.shape[1:]))
        padded[: self.width] = values
        return self.wider.times(padded)[: self.width]

    def dense(self) -> DenseCovariance:
        """The information is what remains after the other coefficients are estimated."""
        whole = self.wider.dense()
        first = slice(self.width)
        rest = slice(self.width, None)
        shared = whole.information[rest, first]
        used = shared.T @ np.linalg.pinv(whole.information[rest, rest]) @ shared
        return DenseCovariance(
            whole.information[first, first] - used,
            whole.penalty[first, first],
            whole.matrix[first, first],
        )


def theta_covariance(model: Fit) -> Floats:
    """Return the model's covariance of the thetas. It is 0 for those at an edge."""
    count = len(model.fitted_decays)
    covariance = np.zeros((count, count))
    if free := free_decays(model):
        wider = model.with_slopes
        columns = slice(model.design.width, wider.design.width)
        covariance[np.ix_(free, free)] = wider.covariance().block(columns)
    return covariance


def theta_errors(model: Fit) -> Floats:
    """Return the model's standard error of each theta. At an edge it is infinite."""
    variances = theta_covariance(model).diagonal()
    return np.sqrt(np.where(variances > 0, variances, np.inf))


def roots_needed(model: Fit, level: float, clustered: Clustering) -> Floats:
    """Return the signed root of the profile likelihood at which each decay's interval ends."""
    errors = model.errors(clustered)
    roots = np.full(len(model.fitted_decays), normal_quantile(level))
    for column, i in enumerate(free_decays(model), model.design.width):
        spread = errors.of_term(slice(column, column + 1))
        roots[i] = (spread.quantile(level) * spread.error).item() / theta_errors(model)[i]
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


def path_lengths(model: Fit, part: Part) -> list[float]:
    """Return the length of the search for each decay of a term."""
    calls = estimated_calls([part.term])
    return [x.path_length for x in model.fitted_decays if x.call in calls and x.path_length]


def p_values_after_search(model: Fit, test: Callable[[Fit], Floats]) -> Floats:
    """Test each term against no effect, and allow for the search for its decays.

    `test` gives the p-values of a model without estimated decays.
    """
    p_values = test(model.with_slopes)[: len(model.design.parts)]
    if not model.fitted_decays:
        return p_values
    known = test(model.at_known_decays)
    for i, (part, at) in enumerate(model.design.blocks()):
        if lengths := path_lengths(model, part):
            df = tested_df(model.solution.inference, at)
            p_values[i] = max(p_values[i], searched_p_value(known[i], df, lengths))
    return p_values


def searched_p_value(p_value: float, dimension: float, lengths: Sequence[float]) -> float:
    """Correct a p-value that takes the decays as known, for one search after another.

    Without an effect every decay is as good as any other, and the search finds the largest of many
    chi-squared statistics. The chance that it exceeds u is at most that of a single one, plus the
    expected number of times that the statistic crosses u upwards along the search. That number is
    proportional to the angle through which the term's standardised score turns.

    Davies, R. B. (1987). Hypothesis testing when a nuisance parameter is present only under the
    alternative. Biometrika 74, 33-43.
    """
    for length in lengths:
        if 0 < p_value < 1:
            half = float(chdtri(dimension, p_value)) / 2
            log_crossings = (dimension - 1) / 2 * log(half) - half - lgamma(dimension / 2)
            p_value = min(1.0, p_value + length * exp(log_crossings) / sqrt(pi))
    return p_value


def critical_z(alpha: float, lengths: Sequence[float]) -> float:
    """The value of a standard normal statistic from which the corrected test rejects."""

    def excess(z: float) -> float:
        return searched_p_value(float(chdtrc(1, z**2)), 1, lengths) - alpha

    return float(brentq(excess, 0, 40))
