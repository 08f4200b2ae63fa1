"""The test of each term over time, and the omnibus test: `gof` and its result."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from remgof_r.arrays import Seed
from remgof_r.design.design import Design, Part
from remgof_r.design.formula import RANDOM, find_term
from remgof_r.diagnostics.between import between_sequences
from remgof_r.diagnostics.brownian import bridge_tests, bridge_warnings
from remgof_r.diagnostics.first_controls import with_first_controls
from remgof_r.diagnostics.process import Process, cauchy, little_power, resampled_omnibus
from remgof_r.diagnostics.resampling import over_time
from remgof_r.diagnostics.resampling.draws import MOST_RESAMPLES, Draws, Target
from remgof_r.diagnostics.scores import Scores, check_fit, scores_of
from remgof_r.display import Displayed, Section, format_p, warning_lines
from remgof_r.errors import DataError, ModelError, check_choice, check_count, listing, warn
from remgof_r.events.clock import Clock
from remgof_r.parallel import threads_for
from remgof_r.progress import with_progress
from remgof_r.results.fit import Fit

Terms = str | int | Iterable[str | int] | None
Null = Literal["bridge", "resample"]
Variance = Literal["empirical", "information"]
Weights = Literal["auto", "unit", "variance"] | Sequence[float] | np.ndarray
DEFAULT_SEED = 0  # of the replicates, so that a verdict repeats from call to call
_ONLY_FOR_BRIDGE = (
    "null='resample' always uses unit weights and the empirical variance. "
    "Leave out weights= and variance="
)
_NO_BRIDGE = (
    "The Brownian bridge needs square matrices over the levels, which the iterative engine does "
    "not form. The tests use the resampled null. For the bridge, fit with engine='structured'."
)


@dataclass(frozen=True, eq=False, repr=False)
class GofReport(Displayed):
    """The tests of a model's terms, from `gof`.

    Attributes
    ----------
    p_value : float
        The omnibus test of the tested terms. For the bridge it is their Cauchy combination. For
        the resampled null it is their least p-value, compared with that of each replicate.
        With several sequences it also covers the tests between them.
    null : str
        The null distribution that was used: "bridge" or "resample".
    unevenness : dict
        For the bridge: how much each term's process differs from a Brownian bridge if the model is
        right.
    warnings : tuple of str
        The warnings that the test issued.

    Examples
    --------
    >>> import remgof_r as rg
    >>> events = rg.simulate({"re(sender)": 0.5}, actors=10, n_events=2000, rng=1)
    >>> report = rg.gof(rg.fit("re(sender)", events))
    >>> report.tidy()[["term", "dimension"]]
             term  dimension
    0  re(sender)          9
    """

    p_value: float
    null: Null
    unevenness: dict[str, float]
    warnings: tuple[str, ...]
    processes: list[Process]  # of the tested terms
    labels: list[str]  # of all the model's terms
    clock: Clock | None
    between: dict[str, float] = field(default_factory=dict)  # p-values, by term

    def tidy(self) -> pd.DataFrame:
        """Tabulate the test of each term.

        Returns
        -------
        pandas.DataFrame
            `term`, `kind`, `dimension`, `statistic`, `p_value` and `peak_time`. The statistic is
            the largest absolute value of a process in one dimension, and the largest squared norm
            in more. `peak_time` is when it is reached: a date if the log has dates. With several
            sequences, `p_value` is for a change within them, on their own clocks. `p_between` then
            tests that the effect is the same in all, unless the model lets it vary.
        """
        rows = [
            (p.label, p.kind, p.dimension, p.statistic, p.p_value, p.peak_time(self.clock))
            for p in self.processes
        ]
        names = ["term", "kind", "dimension", "statistic", "p_value", "peak_time"]
        table = pd.DataFrame(rows, columns=names)
        return table.assign(p_between=table["term"].map(self.between)) if self.between else table

    def process(self, term: str | int, *, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate a term's process.

        Parameters
        ----------
        term : str or int
            The term's label, or its position in the formula from 0.
        alpha : float
            The level of the test, which sets the critical value.

        Returns
        -------
        pandas.DataFrame
            `u` (the share of instants so far), `time` (and `date`), `value` and `critical`. The
            test rejects if the absolute `value` exceeds `critical`. Above 20 million instants,
            the bridge keeps only every hundredth and the peaks; its test uses all.
        """
        return self._find(term).table(self.clock, alpha)

    def contributions(self, term: str | int) -> pd.DataFrame:
        """Rank the levels of a random effect by their share of its statistic.

        Parameters
        ----------
        term : str or int
            The term's label, or its position in the formula from 0.

        Returns
        -------
        pandas.DataFrame
            `level`, `share` and `residual`, the level's cumulated residual at the peak. It is
            positive if the level was more active than the model expects before the peak, and less
            active after it.
        """
        return self._find(term).contributions()

    def plot(self, term: str | int | None = None, *, ax: Any = None, alpha: float = 0.05) -> Any:
        """Draw the process of one term, or of each term, with the critical line.

        Parameters
        ----------
        term : str or int, optional
            The term's label, or its position in the formula from 0. By default, one panel for each
            term.
        ax : matplotlib.axes.Axes or array_like, optional
            Where to draw: one Axes for each panel. By default, in a new figure.
        alpha : float
            The level of the test, which sets the critical value.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            One Axes if `term` is given, otherwise an array with one for each term.
        """
        from remgof_r.plots.tests import plot_processes

        if term is None:
            return plot_processes(self.processes, self.clock, ax, alpha)
        return plot_processes([self._find(term)], self.clock, ax, alpha)[0]

    def _find(self, term: str | int) -> Process:
        label = self.labels[find_term(term, self.labels)]
        tested = {p.label: p for p in self.processes}
        if label not in tested:
            raise ModelError(f"{label} was not tested, only {listing(tested)}.")
        return tested[label]

    def _sections(self) -> list[Section]:
        replicates = self.processes[0].replicates
        null = "the Brownian bridge"
        if replicates is not None:
            null = f"{len(replicates):,} resampled replicates"
        title = f"Goodness of fit against {null}: omnibus p = {format_p(self.p_value)}"
        misfit_levels = [
            f"Levels that add most to the misfit of {p.label}: {listing(p.levels['level'][:3])}."
            for p in self.processes
            if p.levels is not None and p.p_value <= 0.05
        ]
        return [title, self.tidy(), *misfit_levels, *warning_lines(self.warnings)]


@with_progress("Testing")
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
    check_fit(fit)
    chosen = choose_terms(fit.design, terms)
    report = term_tests(fit, chosen, TermOptions.of(null, weights, variance, n_resamples), rng)
    warn(*report.warnings)
    return report


@dataclass(frozen=True)
class TermOptions:
    """The arguments of `gof` that choose the test."""

    null: Null = "resample"
    weights: Weights = "auto"
    variance: Variance = "empirical"
    n_resamples: int = 999

    @classmethod
    def of(
        cls,
        null: Null | None = None,
        weights: Weights | None = None,
        variance: Variance | None = None,
        n_resamples: int = 999,
    ) -> TermOptions:
        """Check the user's options. Only the bridge has weights and a variance to choose."""
        if null is None:
            null = "resample" if weights is None and variance is None else "bridge"
        if variance is None:
            variance = "empirical"
        check_count("n_resamples", n_resamples, MOST_RESAMPLES)
        check_choice("null", null, get_args(Null))
        check_choice("variance", variance, get_args(Variance))
        options = cls(null, "auto" if weights is None else weights, variance, n_resamples)
        if null == "resample" and not options.allows_resampling:
            raise ModelError(f"{_ONLY_FOR_BRIDGE}, or use null='bridge'.")
        return options

    @property
    def allows_resampling(self) -> bool:
        """Whether the weights and the variance are those of the resampled null."""
        is_unit = isinstance(self.weights, str) and self.weights in ("auto", "unit")
        return is_unit and self.variance == "empirical"


def choose_terms(design: Design, terms: Terms) -> list[int]:
    """The positions of the wanted terms, in formula order."""
    if terms is None:
        return list(range(len(design.parts)))
    wanted = terms if isinstance(terms, Iterable) and not isinstance(terms, str) else [terms]
    chosen = sorted({i for term in wanted for i in design.find_all(term)})
    if not chosen:
        raise DataError("terms is empty. Name at least one term, or leave it out to test all.")
    return chosen


def term_tests(model: Fit, chosen: list[int], options: TermOptions, rng: Seed) -> GofReport:
    """Test the terms at the `chosen` positions. The caller issues the warnings."""
    report = _over_time(model, chosen, options, rng)
    if not (between := between_sequences(model, chosen)):
        return report
    # The two questions share the level equally. Their tests are nearly independent.
    least = min(report.p_value, min(between.values()) * len(between))
    return replace(report, p_value=least * (2 - least), between=between)


def _over_time(model: Fit, chosen: list[int], options: TermOptions, rng: Seed) -> GofReport:
    scores = scores_of(model)
    if (thinned := with_first_controls(model, scores)) is not None:
        with suppress(ModelError):  # a rare term may need the other controls
            return _tests_on(thinned, model, chosen, options, rng)
    return _tests_on(scores, model, chosen, options, rng)


def _tests_on(
    scores: Scores, model: Fit, chosen: list[int], options: TermOptions, rng: Seed
) -> GofReport:
    blocks = [scores.factored.design.blocks()[i] for i in chosen]
    null = "resample" if scores.has_many_levels else options.null
    if null == "bridge":
        with threads_for(scores.width):
            processes, unevenness = bridge_tests(scores, blocks, options.weights, options.variance)
        p_value = cauchy([process.p_value for process in processes])
        # The observed information ignores the dependence of simultaneous events.
        tied_share = scores.ordering.tied_share if options.variance == "information" else 0
        notes = list(bridge_warnings(processes, unevenness, p_value, tied_share))
    else:
        if not options.allows_resampling:
            raise ModelError(f"A model with so many levels has no bridge. {_ONLY_FOR_BRIDGE}.")
        draws = Draws.of(options.n_resamples, "sign", DEFAULT_SEED if rng is None else rng)
        tests = over_time(scores, None, [_target(part, at) for part, at in blocks], draws)
        processes = tests.processes
        unevenness = {}
        p_value = resampled_omnibus(tests.peaks)
        notes = [_NO_BRIDGE] if options.null == "bridge" else []
    warnings = (*little_power(scores, processes), *notes)
    labels = model.design.labels
    return GofReport(p_value, null, unevenness, warnings, processes, labels, scores.ordering.clock)


def _target(part: Part, columns: slice) -> Target:
    term = part.term
    return Target(term.label, term.kind, columns, part.levels if term.kind == RANDOM else None)
