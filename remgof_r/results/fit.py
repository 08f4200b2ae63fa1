"""The class `Fit`. A method that needs a later stage imports it when called."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats, Seed, frozen
from remgof_r.design.decays import Decay, estimated_calls
from remgof_r.design.design import Design
from remgof_r.design.formula import RANDOM
from remgof_r.design.matrix import MAX_CELLS, MixedMatrix
from remgof_r.display import Displayed, Section, Summary
from remgof_r.engines.solution import Covariance, Method, Solution, term_p_values
from remgof_r.errors import DataError, ModelError, check_choice
from remgof_r.events.log import Events
from remgof_r.likelihood.chunks import AnyLikelihood, AnyPoint
from remgof_r.results.baseline import baseline_table
from remgof_r.results.decays import (
    Marginal,
    decay_table,
    p_values_after_search,
    with_slope_columns,
)
from remgof_r.results.effects import term_effect
from remgof_r.results.estimates import basis_table, coefficient_table, term_table
from remgof_r.results.prediction import rank_dyads, score_table
from remgof_r.results.summary import brief, sections
from remgof_r.results.time_scales import time_scale_warnings
from remgof_r.risk.rules import RiskSet, rules_of
from remgof_r.seeds import generator_of
from remgof_r.table.table import CaseControl
from remgof_r.uncertainty.errors import (
    AUTO,
    Clustering,
    Errors,
    MonteCarloCovariance,
    checked_clustering,
)

if TYPE_CHECKING:
    from remgof_r.search.scoring import Score

ResidualKind = Literal["martingale", "deviance", "schoenfeld"]


@dataclass(frozen=True, eq=False)
class Adaptation:
    """How a fit drew its controls, and what they say of the whole risk sets."""

    rounds: int
    pool_size: int | None  # None if the pools were the whole risk sets
    log_likelihood: float  # an estimate for the whole risk sets
    log_likelihood_error: float  # its Monte Carlo standard error
    noise: Floats  # of each set: the variance that the draw adds to its score, over its information
    warnings: tuple[str, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Displayed):
    """A fitted relational event model, from `fit` or `load`. Its arrays are read-only.

    The square matrices `hessian`, `penalty` and `cov` are refused above 5,000 coefficients. `tidy`
    and `effect` give standard errors for a model of any size.

    Attributes
    ----------
    formula : str
        The formula, as it was given.
    method : str
        How the smoothing parameters were chosen: "REML", "ML" or "GCV".
    engine : str
        The engine that was used: "structured", "binomial" or "iterative". The last does not use
        `gam`.
    data : CaseControl
        The table that the model was fitted to. With adaptive controls, it is the last draw.
    coef : numpy.ndarray
        The coefficients, in the order of the formula.
    coef_names : list of str
        The name of each coefficient.
    smoothing_parameters : numpy.ndarray
        One for each penalty, in the order of the formula.
    probability : numpy.ndarray
        The fitted probability of each case within its sampled risk set. For a model of rates, the
        probability that each row of the table has an event.
    log_likelihood : float
        The sampled partial log-likelihood at the estimates, without the penalty. With adaptive
        controls, it is an estimate for the whole risk sets, so that such fits can be compared.
    log_likelihood_error : float
        The Monte Carlo standard error of that estimate. It is 0 for other controls.
    edf : float
        The effective degrees of freedom of the whole model.
    aic : float
        Akaike's criterion. Like ``AIC(gam)``, it also counts the smoothing parameters.
    converged : bool
        Whether the fit converged. If not, its estimates and tests cannot be trusted.
    warnings : tuple of str
        mgcv's warnings, and ours if the fit did not converge, or if adaptive controls did not
        settle or did not mix.
    hessian : numpy.ndarray
        The Hessian of the negative log-likelihood: the observed information.
    penalty : numpy.ndarray
        The sum of the penalties, each times its element of `smoothing_parameters`.
    cov : numpy.ndarray
        The Bayesian covariance, the inverse of ``hessian + penalty``: mgcv's ``Vp``.
    versions : dict
        The versions of the software that made the fit.

    Examples
    --------
    >>> import remgof_r as rg
    >>> events = rg.simulate({"re(sender)": 0.5}, actors=20, n_events=1000, rng=1)
    >>> fit = rg.fit("reciprocity() + re(sender)", events)
    >>> fit.terms()[["term", "kind", "columns"]]
                term    kind  columns
    0  reciprocity()  linear        1
    1     re(sender)  random       20
    """

    formula: str
    method: Method
    engine: str
    data: CaseControl
    design: Design
    likelihood: AnyLikelihood
    solution: Solution
    versions: dict[str, str]
    adaptation: Adaptation | None = None
    saved_p_values: Floats | None = None  # from a file, so that `p_values` needs no R
    fitted_decays: tuple[Decay, ...] = ()  # `solution` takes their values as known

    @property
    def coef(self) -> Floats:
        """The coefficients, in the order of the formula."""
        return frozen(self.solution.coef)

    @property
    def coef_names(self) -> list[str]:
        """The name of each coefficient."""
        return self.design.names

    @property
    def smoothing_parameters(self) -> Floats:
        """One for each penalty, in the order of the formula."""
        return frozen(self.solution.smoothing)

    @property
    def probability(self) -> Floats:
        """That of each case within its set. For a model of rates, that of an event in a row."""
        return frozen(self.data.outcome.probability(self.point))

    @property
    def converged(self) -> bool:
        """Whether the fit converged. If not, its estimates and tests cannot be trusted."""
        return self.solution.converged

    @property
    def log_likelihood_error(self) -> float:
        """The Monte Carlo standard error of `log_likelihood`. It is 0 without adaptive controls."""
        return self.adaptation.log_likelihood_error if self.adaptation else 0.0

    @property
    def edf(self) -> float:
        """The effective degrees of freedom."""
        return float(self.solution.inference.edf.sum()) + len(self.fitted_decays)

    @property
    def log_likelihood(self) -> float:
        """That of the table, or for adaptive controls that of the whole risk sets.

        On its own adaptive table every model has about the same sampled likelihood.
        """
        value = self.point.value if self.adaptation is None else self.adaptation.log_likelihood
        return value - self.data.outcome.tie_constant

    @property
    def aic(self) -> float:
        """Akaike's criterion, which also counts the smoothing parameters."""
        return 2 * (self.solution.inference.df + len(self.fitted_decays) - self.log_likelihood)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The reasons to doubt the fit."""
        solution = self.solution
        texts = [
            *self.time_scale_warnings,
            *(f"mgcv: {x}" for x in solution.warnings),
            *solution.notes,
        ]
        for decay in self.fitted_decays:
            if decay.at_edge:
                is_slow = decay.theta > decay.limits[0]
                cause = "need no decay" if is_slow else "matter only for the very next events"
                texts.append(
                    f"In {decay.call}, the likelihood is highest at the edge of the search, "
                    f"{decay.parameter}={decay.value():.3g}. The statistic may have no effect, or "
                    f"{cause}. The standard errors take this value as known."
                )
        if not solution.converged:
            texts.append(
                f"{'The search' if solution.probes else 'mgcv'} did not converge, so the "
                "estimates and tests cannot be trusted. Simplify the "
                "model, rescale skewed covariates, or draw more controls."
            )
        if self.adaptation:
            texts += self.adaptation.warnings
        return tuple(texts)

    @property
    def hessian(self) -> Floats:
        """The Hessian of the negative log-likelihood: the observed information."""
        return frozen(self.covariance().dense().information)

    @property
    def penalty(self) -> Floats:
        """The sum of the penalties, each times its element of `smoothing_parameters`."""
        return frozen(self.covariance().dense().penalty)

    @property
    def cov(self) -> Floats:
        """The Bayesian covariance, the inverse of ``hessian + penalty``: mgcv's ``Vp``."""
        return frozen(self.covariance().dense().matrix)

    def tidy(self, *, level: float = 0.95, clustered: bool | str = "auto") -> pd.DataFrame:
        """Tabulate the coefficients of the linear terms.

        Parameters
        ----------
        level : float
            The level of the confidence intervals.
        clustered : str or bool
            "auto" allows for dependence within actors and pairs and among simultaneous events, and
            for the estimation of variances and smoothing parameters. Five or more sequences take
            the place of the actors. The name of a column puts its groups in place of the actors,
            pairs and timestamps. True allows only for dependence among simultaneous events, and
            needs 20 distinct timestamps. False gives mgcv's errors.

        Returns
        -------
        pandas.DataFrame
            `term`, `estimate`, `std_error`, `statistic`, `p_value`, `conf_low` and `conf_high`.
            With adaptive controls also `mc_error`: the standard deviation of the estimate over the
            seeds. `df` comes last.

        Notes
        -----
        `statistic` is compared with Student's t distribution with `df` degrees of freedom. These
        are few if few actors or groups decide the error. With ``clustered=False`` the errors come
        from V = (H + S)^-1, where H is `hessian` and S is `penalty`. With True they come from
        V (J + S) V, where J is the cross-product of the scores summed by timestamp. Both use the
        normal distribution, and have no column `df`. With an estimated decay, the p-value and the
        interval also allow for its search, by the bound of Davies (1987).

        References
        ----------
        - Wood, S. N. (2017). *Generalized Additive Models: An Introduction with R*, 2nd edition.
          Chapman and Hall/CRC.
        """
        return coefficient_table(self, level, clustered)

    def terms(self, *, level: float = 0.95, clustered: bool | str = "auto") -> pd.DataFrame:
        """Tabulate all terms except offsets.

        Parameters
        ----------
        level : float
            The level of the intervals of the standard deviations.
        clustered : str or bool
            Which standard errors, as in `tidy`.

        Returns
        -------
        pandas.DataFrame
            `term`, `kind`, `columns`, `edf`, `std_dev` and `p_value`. `kind` is "linear", "smooth",
            "time-varying" or "random". Only a random term has a `std_dev`, with the interval from
            `std_dev_low` to `std_dev_high`. With adaptive controls, `mc_ratio` is the Monte Carlo
            error of the coefficients over mgcv's standard error.

        Notes
        -----
        `p_value` tests that the term has no effect. With ``clustered=False`` it is that of mgcv's
        ``summary.gam``, and the intervals are those of ``gam.vcomp``. To test whether the term
        fits, use `gof`. `edf` is the sum of the diagonal of (H + S)^-1 H over the term's columns,
        where H is `hessian` and S is `penalty`. `std_dev` is 1 / sqrt(lambda), where lambda is the
        term's smoothing parameter.

        References
        ----------
        - Wood, S. N. (2013). On p-values for smooth components of an extended generalized additive
          model. *Biometrika* 100, 221-228.
        - Wood, S. N. (2013). A simple test for random effects in regression models. *Biometrika*
          100, 1005-1010.
        """
        return term_table(self, level, clustered)

    def effect(
        self,
        term: str | int,
        at: Any = None,
        *,
        elapsed: bool | str = False,
        reference: Any = None,
        level: float = 0.95,
        clustered: bool | str = "auto",
    ) -> pd.DataFrame:
        """Tabulate one term's effect on the log hazard, with a pointwise confidence band.

        Parameters
        ----------
        term : str or int
            The term's label, or its position in `terms` from 0. ``"s(x, by=team)"`` gives the
            curves of all labels, with a column `level`, and ``"s(x, by=team)[a]"`` gives one.
        at : array_like or table, optional
            Values of the term's variable (for `tv`, times or dates; for `te`, one column for each
            variable), a table with columns named as the variables, or levels. By default an even
            grid over the data, or all levels. With `every`: levels, or a table with the columns
            `level` and `period`.
        elapsed : bool or str
            For a decayed statistic: `at` is the time since its event, in the log's unit or in a
            named one such as "hour".
        reference : scalar or array_like, optional
            Subtract the effect at this value of the variable, or at this level. For a decayed
            statistic, 0 means that there was no such event.
        level : float
            The level of the confidence band.
        clustered : str or bool
            Which standard errors, as in `tidy`.

        Returns
        -------
        pandas.DataFrame
            `x` (or `x1`, `x2`, or `level`; also `elapsed` or `date` where they apply), then
            `estimate`, `std_error`, `conf_low` and `conf_high`. With `by`, and for `tv`, the
            estimate is the coefficient of that variable. Adaptive controls add `mc_error`.
            For ``x + re(group, by=x)`` it is a level's deviation, and `total`, `total_error`,
            `total_low` and `total_high` give the level's own coefficient of x.
            With `every`, each `level` has a row for each `period`, with the time of its `start`.

        Notes
        -----
        Let b(x) be the term's columns at x, minus those at `reference` if it is given. The estimate
        is b(x)' beta. With ``clustered=False`` its variance is b(x)' V b(x), where beta and V are
        the term's parts of `coef` and `cov`.

        References
        ----------
        - Wood, S. N. (2017). *Generalized Additive Models: An Introduction with R*, 2nd edition.
          Chapman and Hall/CRC.
        """
        return term_effect(self, term, at, elapsed, reference, level, clustered)

    def baseline(
        self,
        at: Any = None,
        *,
        stratum: Any = None,
        bandwidth: float | None = None,
        level: float = 0.95,
        clustered: bool | str = "auto",
    ) -> pd.DataFrame:
        """Tabulate the baseline hazard: the rate of one member for which all terms are 0.

        Parameters
        ----------
        at : array_like, optional
            Times or dates. By default those of the events, or for a very large fit some of them.
        stratum : label or list, optional
            Only these strata, by their labels in the column `stratum`.
        bandwidth : float, optional
            How far the smoothing reaches to each side, in the log's time unit. By default, half
            the span of the events divided by the fifth root of their number in the stratum.
        level : float
            The level of the pointwise bands.
        clustered : str or bool
            Which standard errors, as in `tidy`.

        Returns
        -------
        pandas.DataFrame
            `stratum` if there are strata, `time`, `date` if the log has dates, and `cumulative` and
            `hazard`, each with its `_error`, `_low` and `_high`. If floating point cannot hold the
            baseline at 0, it is that at the covariates' means, which a column `reference` states.

        Notes
        -----
        This is Breslow's estimator for sampled risk sets. Each event adds 1 / sum_j a_j exp(eta_j),
        where member j of its set stands for a_j members of the risk set. The variance includes that
        of the coefficients. `hazard` smooths these steps with Epanechnikov's kernel.

        For a model of rates, `hazard` is the exponential of the intercept plus the terms that
        depend on the time alone, and `cumulative` is its integral.

        References
        ----------
        - Borgan, Ø., Goldstein, L. and Langholz, B. (1995). Methods for the analysis of sampled
          cohort data in the Cox proportional hazards model. *The Annals of Statistics* 23,
          1749-1778.
        """
        return baseline_table(self, at, stratum, bandwidth, level, clustered)

    def plot_baseline(self, *, ax: Any = None, **options: Any) -> Any:
        """Draw the cumulative and the smoothed baseline hazard.

        Parameters
        ----------
        ax : array_like, optional
            Two Axes to draw in. By default, a new figure.
        **options : dict
            Arguments of `baseline`. Without `stratum`, the five with the most events are drawn.

        Returns
        -------
        numpy.ndarray
            The two Axes.
        """
        from remgof_r.plots.effects import plot_baseline

        return plot_baseline(self, ax, options)

    def predict(
        self, data: Any = None, *, time: Any = None, sender: Any = None, end: Any = None
    ) -> pd.DataFrame:
        """Rank the dyads at risk, or score a new table.

        Parameters
        ----------
        data : CaseControl or table, optional
            Rows to score. Statistics and assigned covariates that a plain table lacks are
            computed from the fitted log, for its `sender`, `receiver` and `time`. Hyperevents
            need such a table, with a set in each cell of `receivers` or `participants`.
        time : number or date, optional
            Without `data`: when to rank the dyads. By default, just after the last event, or for a
            model of rates at the end of its observation.
        sender : label, optional
            Without `data`: rank only this actor's dyads.
        end : number or date, optional
            For a model of rates: also integrate each row's rate from its time to this one, with no
            further event in its history.

        Returns
        -------
        pandas.DataFrame
            The rows with `log_hazard`, which leaves out the baseline. A ranking, most likely first,
            also has the `probability` of being the next event. A `CaseControl` has the
            `probability` of being the case of its set.
            With strata, each `stratum` is ranked by itself, and probabilities are within it.
            A model of rates includes its baseline, and adds `rate`. With `end`, or for a table of
            rates, it adds the `expected` number of events.
            A column of `data` that has one of these names gets the suffix `_original`.
        """
        if data is None:
            return rank_dyads(self, time, sender, end)
        if time is not None or sender is not None:
            raise DataError("Give either a table to score, or time= and sender= to rank dyads.")
        return score_table(self, data, end)

    def score(
        self,
        events: Events | None = None,
        *,
        start: Any = None,
        end: Any = None,
        strata: Any = None,
        risk_set: RiskSet | None = None,
        exact: bool | None = None,
        rng: Seed = 0,
    ) -> Score:
        """Score later events: how likely the model found each, and how high it ranked it.

        The estimates stay as they are, and the history grows with each event.

        Parameters
        ----------
        events : Events, optional
            A log that starts with the fitted events. By default the fit's own log, which goes on
            after them if it was sampled with `end`. Or a log with sequences that the fit lacks:
            these are then scored, each from its beginning.
        start : number or date, optional
            The time of the first event to score. By default, that after the last fitted one.
        end : number or date, optional
            Later events are not scored.
        strata : str or mapping or table or list, optional
            What an event competes with, as in `sample`: "sender" for its sender's receivers, and
            "none" for the whole risk set. By default, the fit's strata.
        risk_set : RiskSet, optional
            By default the fit's. A longer log needs its own, if the fit's names actors or spells.
        exact : bool, optional
            Whether to evaluate all members of the risk sets, or to estimate from samples of them.
            By default all, if they are at most 50 million.
        rng : int or numpy.random.Generator
            The seed of those samples.

        Returns
        -------
        Score
            The log-likelihood and the ranks, beside those of two simple rules.

        Notes
        -----
        The probability is that of the event's member, given that something happened then. So for a
        model of rates, the waiting times are not scored. An effect that changes with time keeps its
        last fitted value. A new level of a random effect has the effect 0.

        Examples
        --------
        >>> import remgof_r as rg
        >>> events = rg.simulate({"reciprocity()": 3.0}, actors=10, end=10, baseline=0.1, rng=1)
        >>> fit = rg.fit("reciprocity()", rg.sample(events, end=8, rng=2))
        >>> table = fit.score(events, start=8).tidy().set_index("predictor")
        >>> bool(table.loc["model", "mrr"] > table.loc["uniform guess", "mrr"])
        True
        """
        if not isinstance(events, Events | None):
            raise DataError(
                f"score needs an event log, not {type(events).__name__}. Make one with "
                "Events(frame) or read_events(path)."
            )
        from remgof_r.search.later import later_plan
        from remgof_r.search.scoring import Score, scored

        rules = None if risk_set is None else rules_of(risk_set)
        plan = later_plan(self.data, events, rules, strata, start, end)
        return Score(scored(self, plan, exact, generator_of(rng)))

    def expected(self, by: str = "dyad") -> pd.DataFrame:
        """Count the observed and the expected events in each group, over the whole risk set.

        Parameters
        ----------
        by : str
            "dyad", "sender", "receiver", "actor", or any other grouping that ``re()`` takes, such
            as "type" or "same(team)". An event with several actors counts for each of them.

        Returns
        -------
        pandas.DataFrame
            `level`, `observed`, `expected` and `mc_error`, for the events that the model explains.

        Notes
        -----
        Each event adds the probabilities of all members of its risk set, given the observed
        history. For a model of rates, the expected count is the integral of the hazard. Large risk
        sets, and that integral, are estimated from a weighted sample with a fixed seed. `mc_error`
        is its standard error, or for rates an upper limit of it. It is 0 for an exact count.

        Examples
        --------
        >>> import remgof_r as rg
        >>> events = rg.simulate({"re(sender)": 1.0}, actors=4, n_events=400, rng=1)
        >>> counts = rg.fit("reciprocity()", events).expected("sender")
        >>> int(counts["observed"].sum()), round(counts["expected"].sum())
        (400, 400)
        """
        from remgof_r.search.whole import expected_counts

        return expected_counts(self, by)

    def decays(self, *, level: float = 0.95, clustered: bool | str = "auto") -> pd.DataFrame:
        """Tabulate the rates and half-lives that the formula gave as ``"estimate"``.

        Parameters
        ----------
        level : float
            The level of the confidence intervals.
        clustered : str or bool
            Which standard errors, as in `tidy`.

        Returns
        -------
        pandas.DataFrame
            `term`, `parameter` ("rate" or "half_life"), `estimate`, `conf_low` and `conf_high`, in
            the log's time unit. `statistic` is the call within the term. With `at_edge`, the
            likelihood has no maximum within the search, and the interval is from 0 to infinity.

        Notes
        -----
        The intervals come from the profile likelihood, scaled to the standard errors. One is open
        at an end if the likelihood stays high up to the edge of the search. All standard errors and
        tests of the fit include a further column for each decay: the derivative of the log hazard
        in its logarithm.
        """
        return decay_table(self, level, clustered)

    def decay_profile(self) -> pd.DataFrame:
        """Tabulate the likelihood along each estimated decay. For a smooth of one, this needs R.

        Returns
        -------
        pandas.DataFrame
            `statistic`, `parameter`, `value` and `log_likelihood`: the penalised log-likelihood on
            the fit's controls, minus that at the estimate. The coefficients are fitted at each
            value. The other decays and the smoothing parameters keep their estimates.
        """
        from remgof_r.fitting.decays import profile_table

        return profile_table(self)

    def plot_decays(self, *, ax: Any = None) -> Any:
        """Draw `decay_profile`.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or array_like, optional
            Where to draw: one Axes for each decay. By default, in a new figure.

        Returns
        -------
        numpy.ndarray
            The Axes.
        """
        from remgof_r.plots.effects import plot_decays

        return plot_decays(self, ax)

    def residuals(self, kind: ResidualKind = "martingale") -> Floats:
        """Return residuals, defined as for a Cox model with one stratum for each set.

        Parameters
        ----------
        kind : {"martingale", "deviance", "schoenfeld"}
            Which residuals to compute.

        Returns
        -------
        numpy.ndarray
            For "martingale" and "deviance", one value for each row of ``data.to_frame()``. For
            "schoenfeld", one row for each event and one column for each coefficient.

        Notes
        -----
        Let y be 1 for a case and 0 for a control, p the row's fitted probability within its set,
        and x its columns.

            martingale:  m = y - p

            deviance:    sign(m) sqrt(-2 (m + y log p))

            Schoenfeld:  x of the case - sum over the set of p x

        References
        ----------
        - Schoenfeld, D. (1982). Partial residuals for the proportional hazards regression model.
          *Biometrika* 69, 239-241.
        - Lin, D. Y., Wei, L. J. and Ying, Z. (1993). Checking the Cox model with cumulative sums of
          martingale-based residuals. *Biometrika* 80, 557-572.
        """
        check_choice("kind", kind, get_args(ResidualKind))
        outcome = self.data.outcome
        if kind == "schoenfeld":
            if (cells := len(outcome) * self.design.width) > MAX_CELLS:
                raise ModelError(
                    f"The Schoenfeld residuals would need {8 * cells / 1e9:,.0f} GB. "
                    "gof(fit).process(term) cumulates them without holding them."
                )
            return np.vstack([scores.to_array() for scores in self.set_scores()])
        residuals = outcome.martingale(self.point)
        if kind == "martingale":
            return residuals
        half = outcome.log_ratios(self.point) - residuals  # of each row's Poisson deviance
        return np.asarray(np.sign(residuals) * np.sqrt(2 * np.maximum(half, 0)))

    def check_basis(self, *, rng: Seed = None) -> pd.DataFrame:
        """Check whether the basis of each smooth is large enough, with mgcv's ``k.check``.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional
            The seed. Without it, a new one is drawn.

        Returns
        -------
        pandas.DataFrame
            `term`, `columns`, `edf`, `k_index` and `p_value`, with one row for each smooth.

        Notes
        -----
        `k_index` is the variance of the martingale residuals as estimated from differences between
        neighbouring values of the variable, divided by their overall variance. A value below 1
        means that a pattern remains. The p-value comes from permuting the residuals, of which at
        most 5,000 are used. A small `p_value` together with an `edf` near `columns` suggests a
        larger `k`.

        References
        ----------
        - Wood, S. N. (2017). *Generalized Additive Models: An Introduction with R*, 2nd edition.
          Chapman and Hall/CRC.
        """
        return basis_table(self, rng)

    def summary(self, *, clustered: bool | str = "auto") -> str:
        """Describe the data, the model and its terms.

        Parameters
        ----------
        clustered : str or bool
            Which standard errors, as in `tidy`.

        Returns
        -------
        str
            Text with tables. A notebook shows it as HTML.
        """
        return Summary.of(sections(self, clustered))

    def plot(self, term: str | int | None = None, *, ax: Any = None, **options: Any) -> Any:
        """Draw the effect of one term, or of each term.

        Parameters
        ----------
        term : str or int, optional
            The term's label, or its position in the formula from 0. By default, one panel for each
            term.
        ax : matplotlib.axes.Axes or array_like, optional
            Where to draw: one Axes for each panel. By default, in a new figure.
        **options : dict
            Arguments of `effect`: `at`, `elapsed`, `reference`, `level`, `clustered`.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            One Axes if `term` is given, otherwise an array with one for each term. A smooth by
            labels also gives an array, if it has several curves.
        """
        from remgof_r.plots.effects import plot_effects

        return plot_effects(self, term, ax, options)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the fit with all its data to one file, which `load` reads without R.

        Parameters
        ----------
        path : str or path
            No suffix is added; the usual one is ``.remgof``. A failure leaves no partial file.
        overwrite : bool
            Replace a file of that name. By default that is an error.

        Warns
        -----
        RemgofWarning
            For a covariate from a Python function or a `CustomStatistic`: the file holds its
            values, but not the code.
        """
        from remgof_r.storage.saving import save

        save(self, path, overwrite)

    def export(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the design as CSV, with an R script that refits it in plain mgcv and compares.

        ``Rscript refit.R`` then needs neither Python nor this package. It fits a binomial model
        for one control or for base points, ``cox.ph`` for more controls, and a Poisson model for
        the exact likelihood of rates.

        Parameters
        ----------
        folder : str or path
            The folder to write into. It is created if it does not exist.
        overwrite : bool
            Replace the files of an earlier export. By default that is an error.
        """
        from remgof_r.storage.export import export

        export(self, folder, overwrite)

    def _sections(self) -> list[Section]:
        return brief(self)

    # The rest serves the later stages, and is not public.

    @cached_property
    def point(self) -> AnyPoint:
        """The likelihood at the estimates."""
        return self.likelihood.at(self.solution.coef)

    def set_scores(self) -> Iterator[MixedMatrix]:
        """Yield the score of each set, a chunk at a time."""
        return self.point.each(lambda _: attrgetter("scores"))

    @property
    def with_slopes(self) -> Fit:
        """The model with a further column for each decay: the log hazard's derivative in it.

        Its covariance and its tests allow for the estimation of the decays. The further columns
        come last, so they change no term's place.
        """
        return self._widened if self.fitted_decays else self

    @cached_property
    def _widened(self) -> Fit:
        return with_slope_columns(self)

    @cached_property
    def at_known_decays(self) -> Fit:
        """The model as if its decays had been given."""
        return replace(self, fitted_decays=())

    def covariance(self) -> Covariance | Marginal:
        """Return the Bayesian covariance."""
        wider = self.with_slopes
        covariance = wider.solution.inference.covariance
        if wider is self:
            return covariance
        return Marginal(covariance, self.design.width, wider.design.width)

    @property
    def has_dense_covariance(self) -> bool:
        """Whether the covariance is a matrix. Otherwise each variance costs a solve."""
        return self.solution.inference.covariance.is_dense

    def errors(self, clustered: Clustering = AUTO) -> Errors:
        """Return the standard errors."""
        clustered = checked_clustering(clustered, self.data)
        wider = self.with_slopes
        errors = Errors(
            wider.design, wider.solution, self.method, wider.point, self.data, clustered
        )
        return self._errors.setdefault(clustered, errors)

    @cached_property
    def _errors(self) -> dict[Clustering, Errors]:
        """Each keeps what it has computed."""
        return {}

    @cached_property
    def monte_carlo_covariance(self) -> MonteCarloCovariance | None:
        """For adaptive controls: the covariance of the estimates over the seeds."""
        if self.adaptation is None:
            return None
        return MonteCarloCovariance(self.errors(False), self.adaptation.noise)

    @cached_property
    def time_scale_warnings(self) -> tuple[str, ...]:
        """The rates, half-lives and windows that do not suit the log."""
        given = [term for term in self.design.terms if not estimated_calls([term])]
        return time_scale_warnings(given, self.data)

    @cached_property
    def p_values(self) -> Floats:
        """Each term's test against no effect, with mgcv's errors."""
        if self.saved_p_values is not None:
            return self.saved_p_values
        return p_values_after_search(self, lambda fit: term_p_values(fit.design, fit.solution))

    def term_sizes(self) -> pd.DataFrame:
        """Return the table of `Fit.terms` without its p-values, which need R."""
        smoothing = dict(
            zip((part for part, _ in self.design.penalised), self.solution.smoothing, strict=True)
        )
        rows = []
        for part, at in self.design.blocks():
            std_dev = smoothing[part] ** -0.5 if part.term.kind == RANDOM else np.nan
            edf = self.solution.inference.edf[at].sum()
            rows.append((part.term.label, part.term.kind, part.width, edf, std_dev))
        return pd.DataFrame(rows, columns=["term", "kind", "columns", "edf", "std_dev"])

    def decay_rate(self, term: str | int) -> float | None:
        """Return the rate, if the term's one variable is a decayed statistic or a name for one."""
        part = self.design.parts[self.design.find(term)]
        definitions = self.data.scope.definitions
        variable = part.term.variables[0]
        for _ in definitions:  # a name can stand for another name, at most so many times
            if len(variable.columns) == 1 and variable.text == variable.columns[0]:
                variable = definitions.get(variable.text, variable)
        statistic = variable.bare_statistic
        if statistic is None or len(part.term.variables) > 1 or part.levels is not None:
            return None
        return statistic.on_clock(self.data.outcome.clock).decay_rate or None
