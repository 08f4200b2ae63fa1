"""The functions `gof`, `gof_shape` and `gof_auxiliary`."""

from typing import Any

import numpy as np

from remgof_r.arrays import Seed
from remgof_r.design.decays import term_at
from remgof_r.design.formula import Term
from remgof_r.diagnostics.auxiliary import auxiliary_test
from remgof_r.diagnostics.outside import read_covariate
from remgof_r.diagnostics.records import Scores
from remgof_r.diagnostics.reports import AuxiliaryTest, GofReport, ShapeTest
from remgof_r.diagnostics.resampling.draws import Draws, MultiplierKind
from remgof_r.diagnostics.shape import shape_test
from remgof_r.diagnostics.terms import (
    Null,
    TermOptions,
    Terms,
    Variance,
    Weights,
    choose_terms,
    term_tests,
)
from remgof_r.engines.iterative.covariance import Factored
from remgof_r.errors import DataError, warn
from remgof_r.results.fit import Fit
from remgof_r.results.time_scales import naming_time_scales, statistics_of, time_scale_warnings
from remgof_r.table.table import CaseControl


def gof(
    fit: Fit,
    *,
    terms: Terms = None,
    null: Null | None = None,
    weights: Weights | None = None,
    variance: Variance | None = None,
    n_resamples: int = 999,
    rng: Seed = None,
) -> GofReport:
    """Test each term by its martingale residuals, cumulated over time.

    Simultaneous events count as one. To find a wrong shape that stays the same over time, use
    `gof_shape`. To find a missing covariate, use `gof_auxiliary`.

    Parameters
    ----------
    fit : Fit
        The model to test, from `fit` or `load`.
    terms : str or int or list, optional
        The terms to test and to combine in the omnibus test, by label or position. By default all.
    null : {"resample", "bridge"}, optional
        By default "resample", or "bridge" if `weights` or `variance` is given. "bridge" is the
        test of Boschi and Wit. It assumes that information accrues evenly, and warns when it does
        not. "resample" does not assume that.
    weights : "auto" or "unit" or "variance" or array_like, optional
        For the bridge: each event's weight. With one control, "variance" is sqrt(p (1 - p)). Its
        default "auto", as in the paper, uses "variance" for terms of several columns and 1 for the
        others.
    variance : {"empirical", "information"}, optional
        For the bridge: whiten by the scores' cross-product, which is its default, or by the
        observed information.
    n_resamples : int
        For "resample": the number of replicates. No p-value is below 1 / (n_resamples + 1).
    rng : int or numpy.random.Generator, optional
        For "resample": the seed. Without it the seed is 0, so that the result repeats.

    Returns
    -------
    GofReport
        The test of each term, and the omnibus test.

    Notes
    -----
    An event's score for a term is the term's columns for the case, minus their fitted mean over the
    set. With "resample", the process is

        C(u) = G(u) - D(u) I^+ G(1),

    where G and D are the cumulated scores and information up to the share u of the instants, and
    I^+ is a generalised inverse of D(1). Each replicate gives each instant's step of C a random
    sign.

    For the bridge, the scores are weighted, centred, scaled to unit covariance and cumulated in
    time order. The statistic is the largest absolute value of this process, or its largest squared
    norm for a term of several dimensions. It is compared with the same maximum of a Brownian
    bridge.

    For "resample", the omnibus test is the terms' least p-value, compared with that of each
    replicate. For the bridge, it is the Cauchy combination of their p-values.

    References
    ----------
    - Boschi, M. and Wit, E. C. (2024). Goodness of fit of relational event models.
      arXiv:2407.08599.
    - Lin, D. Y., Wei, L. J. and Ying, Z. (1993). Checking the Cox model with cumulative sums of
      martingale-based residuals. *Biometrika* 80, 557-572.
    - Liu, Y. and Xie, J. (2020). Cauchy combination test: a powerful test with analytic p-value
      calculation under arbitrary dependency structures. *Journal of the American Statistical
      Association* 115, 393-402.

    Examples
    --------
    >>> import remgof_r as rg
    >>> truth = {"tv(reciprocity())": lambda t: 3.0 - t / 2}
    >>> events = rg.simulate(truth, actors=20, end=10, rng=1)
    >>> fit = rg.fit("reciprocity()", events)
    >>> rg.gof(fit).p_value < 0.01
    True
    """
    model = model_of(fit)
    chosen = choose_terms(model.design, terms)
    options = TermOptions.of(null, weights, variance, n_resamples)
    tests = term_tests(scores_of(model), model.design, chosen, options, rng)
    warn(*tests.warnings)
    return GofReport(tests)


def gof_shape(fit: Fit, covariate: Any, *, n_resamples: int = 999, rng: Seed = None) -> ShapeTest:
    """Test the shape of a covariate's effect, by residuals cumulated over its values.

    `gof` cumulates over time, and so misses a wrong shape that is the same at all times.

    Parameters
    ----------
    fit : Fit
        The model to test, from `fit` or `load`.
    covariate : str or int or array_like or callable
        A linear or smooth term of the model, by label or position, or any numeric covariate as in
        `gof_auxiliary`. For a term with `by`, the residuals are multiplied by it.
    n_resamples : int
        The number of replicates.
    rng : int or numpy.random.Generator, optional
        The seed. Without it, a new one is drawn.

    Returns
    -------
    ShapeTest
        The test, with its process over the covariate's values.

    Notes
    -----
    For about 100 values z, the process is the sum of the martingale residuals of all rows whose
    covariate is at most z, corrected for the estimated coefficients. The statistic is its largest
    absolute value. It is compared with replicates that give the residuals of each instant a random
    sign.

    References
    ----------
    - Lin, D. Y., Wei, L. J. and Ying, Z. (1993). Checking the Cox model with cumulative sums of
      martingale-based residuals. *Biometrika* 80, 557-572.

    Examples
    --------
    >>> import remgof_r as rg
    >>> truth = {"s(reciprocity())": lambda x: 6 * (x - 0.5) ** 2}
    >>> events = rg.simulate(truth, actors=20, n_events=3000, baseline=0.2, rng=1)
    >>> fit = rg.fit("reciprocity()", events)
    >>> rg.gof_shape(fit, "reciprocity()", rng=3).p_value
    0.001
    """
    model = model_of(fit)
    draws = Draws.of(n_resamples, "sign", rng)
    if isinstance(covariate, int | np.integer):
        term = model.design.parts[model.design.find(covariate)].term
        table = model.data
    else:
        term, table = _read(model, covariate)
    with naming_time_scales([term], table, statistics_of(model.design.terms, model.data)):
        test = shape_test(scores_of(model), term, table, draws)
    warn(*time_scale_warnings([term], table), *test.warnings)
    return ShapeTest(test)


def gof_auxiliary(
    fit: Fit,
    covariate: Any,
    *,
    n_resamples: int = 999,
    multipliers: MultiplierKind = "sign",
    rng: Seed = None,
) -> AuxiliaryTest:
    """Test whether the model reproduces a covariate that it need not contain.

    The covariate's observed minus expected values are cumulated over time, corrected for the
    estimated coefficients, and compared with replicates. Penalised fits are allowed.

    Parameters
    ----------
    fit : Fit
        The model to test, from `fit` or `load`.
    covariate : str or array_like or callable
        A statistic, column or expression; a term such as ``"s(x)"``; one value for each row of
        ``fit.data.to_frame()``; or a function of that frame. Labels, such as ``"sender"``, are a
        grouping, whose levels are tested together. ``"actor"`` groups by both ends of a dyad.
    n_resamples : int
        The number of replicates.
    multipliers : {"sign", "normal"}
        What a replicate multiplies each instant's residual by. The paper uses normal numbers.
    rng : int or numpy.random.Generator, optional
        The seed. Without it, a new one is drawn.

    Returns
    -------
    AuxiliaryTest
        The tests of the process's peak and of its end point.

    Notes
    -----
    The process is

        C(u) = G_z(u) - D_z(u) I^+ G(1).

    G_z is the cumulated score of the covariate up to the share u of the instants, and D_z is the
    cumulated information between the covariate and the model's columns. G(1) is the model's total
    score, and I^+ is a generalised inverse of its information. The peak of C is compared with
    replicates, and C(1) with a chi-squared distribution.

    References
    ----------
    - Boschi, M. and Wit, E. C. (2024). Goodness of fit of relational event models.
      arXiv:2407.08599.
    - Lin, D. Y., Wei, L. J. and Ying, Z. (1993). Checking the Cox model with cumulative sums of
      martingale-based residuals. *Biometrika* 80, 557-572.

    Examples
    --------
    >>> import remgof_r as rg
    >>> truth = {"reciprocity()": 1.0, "repetition()": 1.0}
    >>> events = rg.simulate(truth, actors=20, n_events=3000, rng=1)
    >>> fit = rg.fit("reciprocity()", events)
    >>> rg.gof_auxiliary(fit, "repetition()", rng=3).p_value
    0.001
    """
    model = model_of(fit)
    draws = Draws.of(n_resamples, multipliers, rng)
    term, table = _read(model, covariate)
    with naming_time_scales([term], table, statistics_of(model.design.terms, model.data)):
        test = auxiliary_test(scores_of(model), term, table, draws)
    warn(*time_scale_warnings([term], table), *test.warnings)
    return AuxiliaryTest(test)


def _read(model: Fit, covariate: Any) -> tuple[Term, CaseControl]:
    """Read a covariate. A decay that the model has estimated takes its estimate."""
    term, table = read_covariate(model.data, covariate)
    return term_at(term, model.fitted_decays), table


def model_of(fit: Fit) -> Fit:
    """Refuse anything except a fit, and warn of one whose tests cannot be trusted."""
    if not isinstance(fit, Fit):
        raise DataError(f"The first argument must be a Fit, from fit(), not {type(fit).__name__}.")
    if not fit.converged:
        warn("The fit did not converge, so its tests cannot be trusted.")
    warn(*fit.time_scale_warnings)
    return fit


def scores_of(model: Fit) -> Scores:
    """Return what the tests need to know of a model."""
    model = model.with_slopes if model.fitted_decays else model
    table = model.data
    factored = Factored(model.design, model.point, model.solution.smoothing)
    return Scores(model.point, model.covariance(), table.outcome, factored, table.better_controls)
