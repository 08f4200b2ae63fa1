"""The record of a fitted model."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter

import numpy as np
import pandas as pd
from scipy import sparse as sp
from scipy.special import ndtri

from remgof_r.arrays import Floats, joined
from remgof_r.design.decays import Decay, estimated_calls, slope
from remgof_r.design.design import Design
from remgof_r.design.formula import RANDOM
from remgof_r.engines.iterative.inference import term_p_values
from remgof_r.engines.solution import Covariance, Method, Solution
from remgof_r.likelihood.summed import AnyLikelihood, AnyPoint
from remgof_r.results.davies import searched_p_value
from remgof_r.results.monte_carlo import MonteCarloCovariance
from remgof_r.results.slopes import Marginal, widened
from remgof_r.results.time_scales import time_scale_warnings
from remgof_r.table.table import Table
from remgof_r.uncertainty.errors import AUTO, Clustering, Errors, checked_clustering
from remgof_r.uncertainty.spread import check_level


@dataclass(frozen=True, eq=False)
class Adaptation:
    """How a fit drew its controls, and what they say of the whole risk sets."""

    rounds: int
    pool_size: int | None  # None if the pools were the whole risk sets
    log_likelihood: float  # an estimate for the whole risk sets
    log_likelihood_error: float  # its Monte Carlo standard error
    noise: Floats  # of each set: the variance that the draw adds to its score, over its information
    warnings: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class FittedModel:
    """A design, the table that it was fitted to, and the engine's solution."""

    formula: str
    method: Method
    engine: str
    table: Table
    design: Design
    likelihood: AnyLikelihood
    solution: Solution
    versions: dict[str, str]
    adaptation: Adaptation | None = None
    saved_p_values: Floats | None = None  # from a file, so that `p_values` needs no R
    decays: tuple[Decay, ...] = ()  # `solution` takes their values as known

    @cached_property
    def with_slopes(self) -> "FittedModel":
        """The model with a further column for each decay: the log hazard's derivative in it.

        Its covariance and its tests allow for the estimation of the decays.
        """
        given = self.design, self.solution.coef, self.table.scope, self.decays
        slopes = [slope(*given, i) for i, x in enumerate(self.decays) if not x.at_edge]
        if not slopes:
            return self.at_known_decays
        design, likelihood, solution = widened(
            self.design, self.likelihood, self.solution, self.table, slopes
        )
        return replace(self, design=design, likelihood=likelihood, solution=solution, decays=())

    @cached_property
    def point(self) -> AnyPoint:
        """The likelihood at the estimates."""
        return self.likelihood.at(self.solution.coef)

    @property
    def expected(self) -> Floats:
        """For a model of rates: the expected number of events in each row of the table."""
        exposure = self.table.exposure
        point = self.point
        assert exposure is not None
        if exposure.stop is None:
            return np.where(exposure.count, point.cases, point.controls)
        return joined(point.each(lambda _: attrgetter("expected")), len(exposure.count))

    @property
    def probability(self) -> Floats:
        """See `Fit.probability`."""
        if self.table.exposure is None:
            return self.point.cases
        return -np.expm1(-self.expected) if self.table.sets.is_exact else self.expected

    @property
    def edf(self) -> float:
        """The effective degrees of freedom."""
        return float(self.solution.inference.edf.sum()) + len(self.decays)

    @property
    def log_likelihood(self) -> float:
        """That of the table, or for adaptive controls that of the whole risk sets.

        On its own adaptive table every model has about the same sampled likelihood.
        """
        return self.point.value if self.adaptation is None else self.adaptation.log_likelihood

    @cached_property
    def monte_carlo_covariance(self) -> MonteCarloCovariance | None:
        """For adaptive controls: the covariance of the estimates over the seeds."""
        if self.adaptation is None:
            return None
        if self.decays:  # the further columns come last, so they change no term's place
            return self.with_slopes.monte_carlo_covariance
        noise = self.adaptation.noise
        return MonteCarloCovariance.of(self.design, self.solution, self.method, self.point, noise)

    @property
    def aic(self) -> float:
        """Akaike's criterion, which also counts the smoothing parameters."""
        return 2 * (self.solution.inference.df + len(self.decays) - self.log_likelihood)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The reasons to doubt the fit."""
        found = [*self.time_scale_warnings, *(f"mgcv: {text}" for text in self.solution.warnings)]
        found += self.solution.notes
        found += [
            f"In {x.call}, the likelihood is highest at the edge of the search, "
            f"{x.parameter}={x.value():.3g}. The statistic may have no effect, or "
            + ("need no decay" if x.theta > x.limits[0] else "matter only for the very next events")
            + ". The standard errors take this value as known."
            for x in self.decays
            if x.at_edge
        ]
        if not self.solution.converged:
            found.append(
                f"{'The search' if self.solution.probes else 'mgcv'} did not converge, so the "
                "estimates and tests cannot be trusted. Simplify the "
                "model, rescale skewed covariates, or draw more controls."
            )
        return (*found, *(self.adaptation.warnings if self.adaptation else ()))

    @cached_property
    def time_scale_warnings(self) -> tuple[str, ...]:
        """The rates, half-lives and windows that do not suit the log."""
        given = [term for term in self.design.terms if not estimated_calls([term])]
        return time_scale_warnings(given, self.table)

    @cached_property
    def p_values(self) -> Floats:
        """Each term's test against no effect, with mgcv's errors."""
        if self.saved_p_values is not None:
            return self.saved_p_values
        wider = self.with_slopes if self.decays else self
        p_values = term_p_values(wider.design, wider.solution)[: len(self.design.parts)]
        if self.searches:
            known = term_p_values(self.design, self.solution)
            for i, lengths in self.searches.items():
                searched = searched_p_value(known[i], self.dimension(i), lengths)
                p_values[i] = max(p_values[i], searched)
        return p_values

    @cached_property
    def searches(self) -> dict[int, list[float]]:
        """For each part with estimated decays, the lengths of their searches."""
        calls = (estimated_calls([part.term]) for part in self.design.parts)
        lengths = (
            [x.path_length for x in self.decays if x.call in own and x.path_length] for own in calls
        )
        return {i: own for i, own in enumerate(lengths) if own}

    def dimension(self, i: int) -> float:
        """The degrees of freedom of a term's test against no effect."""
        inference = self.solution.inference
        at = self.design.slices[i]
        return max(1.0, float(np.fmax(inference.edf1[at], inference.edf[at]).sum()))

    def covariance(self) -> Covariance:
        """Return the Bayesian covariance."""
        if self.decays:
            return Marginal.of(self.with_slopes.covariance(), self.design.width)
        return self.solution.inference.covariance

    def errors(self, clustered: Clustering = AUTO) -> Errors:
        """Return the standard errors. The further columns of decays change no term's place."""
        if self.decays:
            return self.with_slopes.errors(clustered)
        clustered = checked_clustering(clustered, self.table)
        given = self.design, self.solution, self.method, self.point, self.table
        return self._errors.setdefault(clustered, Errors(*given, clustered))

    @cached_property
    def _errors(self) -> dict[Clustering, Errors]:
        return {}

    @cached_property
    def at_known_decays(self) -> "FittedModel":
        """The model as if its decays had been given."""
        return replace(self, decays=())

    def term_sizes(self) -> pd.DataFrame:
        """Return the table of `Fit.terms` without its p-values, which need R."""
        rows = []
        first = 0
        for part, at in self.design.blocks():
            random = part.term.kind == RANDOM
            std_dev = self.solution.smoothing[first] ** -0.5 if random else np.nan
            edf = self.solution.inference.edf[at].sum()
            rows.append((part.term.label, part.term.kind, part.width, edf, std_dev))
            first += len(part.ranks)
        return pd.DataFrame(rows, columns=["term", "kind", "columns", "edf", "std_dev"])

    def decay_rate(self, term: str | int) -> float | None:
        """Return the rate, if the term's one variable is a decayed statistic or a name for one."""
        part = self.design.parts[self.design.find(term)]
        definitions = self.table.scope.definitions
        variable = part.term.variables[0]
        for _ in definitions:
            if len(variable.columns) == 1 and variable.text == variable.columns[0]:
                variable = definitions.get(variable.text, variable)
        statistic = variable.bare_statistic
        if statistic is None or len(part.term.variables) > 1 or part.levels is not None:
            return None
        return statistic.on_clock(self.table.sets.clock).decay_rate or None


def variances(covariance: Covariance | MonteCarloCovariance, blocks: Iterable[slice]) -> Floats:
    """Return the variance of each coefficient in these blocks of columns."""
    unit = ((at, sp.csr_array(sp.identity(at.stop - at.start))) for at in blocks)
    return np.concatenate([np.empty(0), *(covariance.variances(*x) for x in unit)])


def normal_quantile(level: float) -> float:
    """Half the width of a confidence interval, in standard errors."""
    check_level(level)
    return float(ndtri((1 + level) / 2))
