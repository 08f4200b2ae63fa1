"""The tables of a fit's linear coefficients, of its terms, and of the check of their bases."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtrit

from remgof_r.arrays import Floats, Seed
from remgof_r.bridge.session import call
from remgof_r.design.formula import LINEAR, RANDOM
from remgof_r.design.inputs import read_inputs
from remgof_r.engines.solution import Covariance
from remgof_r.progress import with_progress
from remgof_r.results.decays import (
    critical_z,
    p_values_after_search,
    path_lengths,
    searched_p_value,
)
from remgof_r.seeds import generator_of
from remgof_r.uncertainty.errors import (
    AUTO,
    Clustering,
    MonteCarloCovariance,
    check_level,
    unit_rows,
)
from remgof_r.uncertainty.terms import std_dev_interval, term_p_value

if TYPE_CHECKING:
    from remgof_r.results.fit import Fit


_COLUMNS = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
_CHECKED_ROWS = 5_000  # as in mgcv's k.check


@with_progress("Computing standard errors")
def coefficient_table(
    model: Fit, level: float = 0.95, clustered: Clustering = AUTO
) -> pd.DataFrame:
    """Return the table of `Fit.tidy`."""
    check_level(level)
    errors = model.errors(clustered)
    linear = {part: at for part, at in model.design.blocks() if part.term.kind == LINEAR}
    rows: list[tuple[float, ...]] = []
    for part, at in linear.items():
        estimate = model.coef[at]
        spread = errors.of_term(at)
        error = spread.error
        p_value = spread.p_value(estimate)
        half = spread.quantile(level) * error
        if lengths := path_lengths(model, part):
            known = model.at_known_decays.errors(clustered).of_term(at)
            searched = np.array([searched_p_value(x, 1, lengths) for x in known.p_value(estimate)])
            p_value = np.maximum(p_value, searched)
            # Where this test accepts 0, the interval must contain it.
            quantile = -stdtrit(known.df, ndtr(-critical_z(1 - level, lengths)))
            half = np.where(searched > 1 - level, np.maximum(half, quantile * known.error), half)
        ends = estimate - half, estimate + half
        rows += zip(estimate, error, estimate / error, p_value, *ends, spread.df, strict=True)
    table = pd.DataFrame(rows, columns=[*_COLUMNS, "df"], dtype=float)
    table.insert(0, "term", np.array([name for part in linear for name in part.names], str))
    df = table.pop("df")
    if (noise := model.monte_carlo_covariance) is not None:
        table["mc_error"] = np.sqrt(variances(noise, linear.values()))
    return table.assign(df=df) if errors.is_full else table


@with_progress("Computing standard errors")
def term_table(model: Fit, level: float = 0.95, clustered: Clustering = AUTO) -> pd.DataFrame:
    """Return the table of `Fit.terms`."""
    check_level(level)
    errors = model.errors(clustered)
    p_values = model.p_values
    if errors.clustered:  # for a penalised term, mgcv's test must reject too
        is_penalised = [part.term.kind != LINEAR for part in model.design.parts]
        p_values = np.maximum(p_values * is_penalised, clustered_p_values(model, clustered))
    table = model.term_sizes().assign(p_value=p_values)
    if (noise := model.monte_carlo_covariance) is not None:
        noise = noise.for_means()
        whole = errors.covariance.for_means()
        table["mc_ratio"] = [
            np.sqrt(np.mean(variances(noise, [at]) / variances(whole, [at])))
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

    def test(fit: Fit) -> Floats:
        errors = fit.errors(clustered)
        return np.array([term_p_value(errors, i) for i in range(len(model.design.parts))])

    return p_values_after_search(model, test)


def variances(covariance: Covariance | MonteCarloCovariance, blocks: Iterable[slice]) -> Floats:
    """Return the variance of each coefficient in these blocks of columns."""
    return np.concatenate(
        [np.empty(0), *(covariance.variances(at, unit_rows(at)) for at in blocks)]
    )


def basis_table(model: Fit, rng: Seed) -> pd.DataFrame:
    """Run `k.check` for each smooth, on the martingale residuals times its `by`."""
    generator = generator_of(rng)
    sets = model.data.outcome
    rows = []
    pairs = sets.pairs
    residuals = sets.martingale(model.point)
    for part, at in model.design.blocks():
        if part.spline is None:
            continue
        inputs = read_inputs(part.term, model.data.scope)
        scores = residuals if inputs.by is None else residuals * inputs.by
        if not any(pairs.differ(x) for x in inputs.variables):
            # A set's residuals would be each other's neighbours, and they sum to zero.
            inputs = inputs[sets.cases]
            scores = np.add.reduceat(scores, sets.cases)
        chosen = generator.permutation(np.flatnonzero(scores))[:_CHECKED_ROWS]
        check = call(
            "basis_check",
            values=[x[chosen] / np.ptp(x) for x in inputs.variables],
            residuals=scores[chosen],
            seed=generator.integers(2**31 - 1),
        ).value
        edf = model.solution.inference.edf[at].sum()
        rows.append((part.term.label, part.width, edf, check["k_index"][0], check["p_value"][0]))
    return pd.DataFrame(rows, columns=["term", "columns", "edf", "k_index", "p_value"])
