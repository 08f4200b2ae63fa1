"""The tests of one covariate, in the model or not: over its values, and over time."""

import ast
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats, Seed
from remgof_r.covariates.expression import TERM_FUNCTIONS, parse_expression
from remgof_r.covariates.syntax import COLON, check_nesting, has_operator, parse_text
from remgof_r.design.building import make_parts, varying_inputs
from remgof_r.design.decays import term_at
from remgof_r.design.design import Part
from remgof_r.design.formula import (
    INTERCEPT,
    LINEAR,
    RANDOM,
    SMOOTH,
    Term,
    factor_texts,
    find_term,
    parse_term,
    split_level,
)
from remgof_r.design.inputs import Inputs
from remgof_r.design.resolving import resolve
from remgof_r.diagnostics.process import Process, little_power
from remgof_r.diagnostics.resampling import over_time, over_values
from remgof_r.diagnostics.resampling.draws import Draws, MultiplierKind, Target
from remgof_r.diagnostics.scores import Scores, check_fit, scores_of
from remgof_r.display import Displayed, Section, warning_lines
from remgof_r.errors import ModelError, warn
from remgof_r.likelihood.chunks import Regressors
from remgof_r.progress import with_progress
from remgof_r.results.fit import Fit
from remgof_r.results.time_scales import naming_time_scales, statistics_of, time_scale_warnings
from remgof_r.table.table import CaseControl

_SHAPE_POINTS = 100


class ShapeTest(Displayed):
    """The test of an effect's shape, from `gof_shape`.

    Attributes
    ----------
    statistic : float
        The largest difference between observed and expected events with the covariate up to some
        value.
    p_value : float
        The resampled p-value of `statistic`.
    peak : float
        The value of the covariate at which that difference is largest.
    warnings : tuple of str
        The warnings that the test issued.

    Examples
    --------
    >>> import remgof_r as rg
    >>> events = rg.simulate({"reciprocity()": 2.0}, actors=10, n_events=1000, rng=1)
    >>> fit = rg.fit("reciprocity()", events)
    >>> list(rg.gof_shape(fit, "reciprocity()", rng=3).process())
    ['u', 'x', 'value', 'critical']
    """

    def __init__(self, cumulated: Process, warnings: tuple[str, ...]) -> None:
        self.cumulated = cumulated
        self.warnings = warnings
        self.statistic = cumulated.statistic
        self.p_value = cumulated.p_value
        self.peak = float(cumulated.place[cumulated.peak])

    def tidy(self) -> pd.DataFrame:
        """Tabulate the test in one row.

        Returns
        -------
        pandas.DataFrame
            `covariate`, `statistic`, `p_value` and `peak`.
        """
        return _one_row(self, "statistic", "p_value", "peak")

    def process(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the process.

        Parameters
        ----------
        alpha : float
            The level of the test, which sets the critical value.

        Returns
        -------
        pandas.DataFrame
            `u` (the share of rows up to `x`), `x`, `value` and `critical`. Where `value` rises, the
            model's hazard is too low; where it falls, too high.
        """
        return self.cumulated.table(None, alpha, "x")

    def plot(self, *, ax: Any = None, alpha: float = 0.05) -> Any:
        """Draw the process, some replicates under the null, and the critical line.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.
        alpha : float
            The level of the test, which sets the critical value.

        Returns
        -------
        matplotlib.axes.Axes
            The axes with the plot.
        """
        from remgof_r.plots.tests import plot_shape

        return plot_shape(self.cumulated, ax, alpha)

    def _sections(self) -> list[Section]:
        return ["Test of shape", self.tidy(), *warning_lines(self.warnings)]


class AuxiliaryTest(Displayed):
    """The test of a covariate outside the model, from `gof_auxiliary`.

    Attributes
    ----------
    statistic : float
        The peak of the process over time.
    p_value : float
        The resampled p-value of `statistic`.
    dimension : int
        The rank of the covariate's scores.
    peak_time : float or pandas.Timestamp
        When the peak is reached: a date if the log has dates.
    end_statistic : float
        The chi-squared statistic of the end point. It tests whether the covariate would improve the
        model.
    end_df : int
        Its degrees of freedom; 0 if the covariate is a linear combination of the model's columns.
    end_p_value : float
        Its p-value; NaN if `end_df` is 0.
    warnings : tuple of str
        The warnings that the test issued.

    Examples
    --------
    >>> import remgof_r as rg
    >>> events = rg.simulate({"re(sender)": 0.5}, actors=10, n_events=2000, rng=1)
    >>> fit = rg.fit("reciprocity()", events)
    >>> rg.gof_auxiliary(fit, "sender", rng=3).end_df
    9
    """

    def __init__(
        self, scores: Scores, cumulated: Process, end_point: tuple[float, int, float]
    ) -> None:
        self.cumulated = cumulated
        self.clock = scores.ordering.clock
        self.warnings = little_power(scores, [cumulated])
        self.statistic = cumulated.statistic
        self.p_value = cumulated.p_value
        self.dimension = cumulated.dimension
        self.peak_time = cumulated.peak_time(self.clock)
        self.end_statistic, self.end_df, self.end_p_value = end_point

    def tidy(self) -> pd.DataFrame:
        """Tabulate the test in one row.

        Returns
        -------
        pandas.DataFrame
            `covariate`, `dimension`, `statistic`, `p_value`, `peak_time`, `end_statistic`, `end_df`
            and `end_p_value`.
        """
        of_peak = ["dimension", "statistic", "p_value", "peak_time"]
        return _one_row(self, *of_peak, "end_statistic", "end_df", "end_p_value")

    def process(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the process.

        Parameters
        ----------
        alpha : float
            The level of the test, which sets the critical value.

        Returns
        -------
        pandas.DataFrame
            `u` (the share of instants so far), `time` (and `date`), `value` and `critical`. The
            test rejects if the absolute `value` exceeds `critical`.
        """
        return self.cumulated.table(self.clock, alpha)

    def contributions(self) -> pd.DataFrame:
        """For a grouping, rank its levels by their share of the statistic.

        Returns
        -------
        pandas.DataFrame
            `level`, `share` and `residual`: the level's observed minus expected events up to the
            peak.
        """
        return self.cumulated.contributions()

    def plot(self, *, ax: Any = None, alpha: float = 0.05) -> Any:
        """Draw the process, some replicates under the null, and the critical line.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.
        alpha : float
            The level of the test, which sets the critical value.

        Returns
        -------
        matplotlib.axes.Axes
            The axes with the plot.
        """
        from remgof_r.plots.tests import plot_processes

        return plot_processes([self.cumulated], self.clock, ax, alpha)[0]

    def _sections(self) -> list[Section]:
        return ["Test of a covariate outside the model", self.tidy(), *warning_lines(self.warnings)]


def _one_row(test: ShapeTest | AuxiliaryTest, *names: str) -> pd.DataFrame:
    row = {name: getattr(test, name) for name in names}
    return pd.DataFrame([{"covariate": test.cumulated.label} | row])


@with_progress("Testing")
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
    check_fit(fit)
    draws = Draws.of(n_resamples, "sign", rng)
    if isinstance(covariate, int | np.integer):
        term = fit.design.parts[fit.design.find(covariate)].term
        return _run(_shape_test, fit, term, fit.data, draws)
    return _run(_shape_test, fit, *read_covariate(fit.data, covariate), draws)


@with_progress("Testing")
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
    check_fit(fit)
    draws = Draws.of(n_resamples, multipliers, rng)
    return _run(_auxiliary_test, fit, *read_covariate(fit.data, covariate), draws)


_Test = TypeVar("_Test", ShapeTest, AuxiliaryTest)


def _run(
    test: Callable[..., _Test], model: Fit, term: Term, table: CaseControl, draws: Draws
) -> _Test:
    """Test a term that the user has asked for, and issue the warnings."""
    term = term_at(term, model.fitted_decays)  # a decay of the model takes its estimate
    with naming_time_scales([term], table, statistics_of(model.design.terms, model.data)):
        result = test(scores_of(model), term, table, draws)
    warn(*time_scale_warnings([term], table), *result.warnings)
    return result


def read_covariate(table: CaseControl, covariate: Any) -> tuple[Term, CaseControl]:
    """Return a term for text, an array or a function, and a table on which it can be evaluated."""
    if isinstance(covariate, str):
        return _term_of(covariate, table), table
    name = "covariate"
    while name in table.scope.names():
        name += "_"
    given = getattr(covariate, "__name__", None) or getattr(covariate, "name", None)
    label = given if isinstance(given, str) and given != "<lambda>" else "covariate"
    return Term(label, LINEAR, (parse_expression(name),)), table.assigned(name, covariate)


def _term_of(text: str, table: CaseControl) -> Term:
    """Read a column's name, one term, or an expression in which `+` adds values."""
    columns = table.scope.names()
    if text in columns and not text.isidentifier():
        return Term(text, LINEAR, (parse_expression(f"col({text!r})"),))
    if text.strip() == "actor" and "actor" not in columns:
        return Term("actor", RANDOM, (parse_expression("actor"),))
    written, level = split_level(text)
    if level:
        return _curve_named(text, parse_term(written), table)
    node = parse_text(text)
    check_nesting(node)
    is_call_of_term = isinstance(node, ast.Call) and ast.unparse(node.func) in TERM_FUNCTIONS
    if is_call_of_term or has_operator(node, COLON):
        return parse_term(text)
    expression = parse_expression(text)
    return Term(expression.text, LINEAR, (expression,))


def _curve_named(label: str, term: Term, table: CaseControl) -> Term:
    """A smooth by labels has a curve for each label. Any other term is its own only curve."""
    curves = resolve(term, table)
    return curves[find_term(label, [curve.label for curve in curves])]


def shape_tests(
    model: Fit, chosen: list[int], draws: Draws, announce: Callable[[str], object] = lambda _: None
) -> tuple[dict[str, ShapeTest], list[str]]:
    """Test the chosen terms that have one numeric variable. Also list those without a shape."""
    scores = scores_of(model)
    tests = {}
    untested = []
    for i in chosen:
        part = model.design.parts[i]
        term = part.term
        is_curve = term.kind in (LINEAR, SMOOTH) and term != INTERCEPT
        if is_curve and part.levels is None and len(part.quantiles) == 1:
            announce(f"Testing the shape of {term.label}")
            try:
                tests[term.label] = _shape_test(scores, term, model.data, draws)
            except ModelError:  # the model has an effect for each value already
                untested.append(term.label)
    return tests, untested


def _shape_test(scores: Scores, term: Term, table: CaseControl, draws: Draws) -> ShapeTest:
    """Cumulate the residuals over the variable of a term (Lin, Wei and Ying 1993)."""
    pairs = table.outcome.pairs
    term = _curve_named(term.label, term, table)
    inputs = varying_inputs(term, table, pairs)
    if inputs.labelled or len(inputs.variables) > 1:
        raise ModelError(
            f"{term.label} has no order to cumulate over. Give one numeric covariate; "
            "for a grouping or a surface, use gof_auxiliary."
        )
    values = inputs.variables[0]
    used = values if inputs.by is None else values[inputs.by != 0]
    points, share = cut_points(used, _SHAPE_POINTS)
    part, ranges = in_ranges(term, inputs, points)
    resampled = over_values(scores, Regressors([part], [ranges], pairs), draws)
    if resampled is None:
        raise ModelError(
            f"{term.label} has no shape to test: the model already fits a separate effect to "
            f"each of its {len(points)} values. Test it over time, with gof."
        )
    paths, replicates, effective = resampled
    label = term.variables[0].text if term.k and term.by is None else term.label
    process = Process(
        label, "shape", 1, share, points, paths[:, 0], effective, replicates, paths[:, 1:]
    )
    return ShapeTest(process, little_power(scores, [process]))


def cut_points(values: Floats, most: int) -> tuple[Floats, Floats]:
    """All distinct values if they are few, else quantiles; and the share of rows up to each."""
    ordered = np.sort(values)
    ends = np.flatnonzero(np.append(ordered[1:] != ordered[:-1], True))  # of each distinct value
    if len(ends) > most:
        # A value that many rows share, such as 0 for "never", must not use up the quantiles.
        spread = np.ediff1d(ends, to_begin=ends[0] + 1)
        common = np.flatnonzero(spread > 2 * len(values) / most)
        np.cumsum(np.minimum(spread, len(ends) // most, out=spread), out=spread)
        wanted = np.arange(1, most + 1) * spread[-1] // most
        ends = ends[np.union1d(np.searchsorted(spread, wanted), common)]
    return ordered[ends], (ends + 1) / len(values)


def in_ranges(term: Term, inputs: Inputs, points: Floats) -> tuple[Part, Inputs]:
    """Return a term with a column for the values up to each point, and above the one before."""
    codes = np.searchsorted(points[:-1], inputs.variables[0])
    ranges = pd.Categorical.from_codes(codes, np.arange(len(points)))
    part = Part(Term(term.label, RANDOM, term.variables), ranges.categories)
    return part, Inputs((ranges,), inputs.by)


def _auxiliary_test(scores: Scores, term: Term, table: CaseControl, draws: Draws) -> AuxiliaryTest:
    """Cumulate the residuals of a term that is evaluated on the table of the scores."""
    pairs = table.outcome.pairs
    terms = resolve(term, table)  # the curves of a smooth by labels are tested together
    inputs = [varying_inputs(one, table, pairs) for one in terms]
    if inputs[0].labelled:
        terms = (replace(terms[0], kind=RANDOM),)
    added = Regressors(make_parts(terms, table), inputs, pairs)
    columns = slice(scores.width, scores.width + added.width)
    in_model = _unspelt(terms[0]) in [_unspelt(part.term) for part in scores.factored.design.parts]
    target = Target(term.label, "auxiliary", columns, added.parts[0].levels, in_model)
    tests = over_time(scores, added, [target], draws)
    return AuxiliaryTest(scores, tests.processes[0], tests.end_point())


def _unspelt(term: Term) -> Term:
    """Remove what only the spelling decides: the label, and the order of a product's factors."""
    if term.kind != LINEAR:
        return replace(term, label="")
    texts = sorted(text for x in term.variables for text in factor_texts(x.text))
    return Term(":".join(texts), LINEAR, ())
