"""A fit and its tests, repeated on new draws of controls: `gof_stability` and its result."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from remgof_r.arrays import Seed
from remgof_r.design.formula import LINEAR, RANDOM
from remgof_r.diagnostics.gof import Null, TermOptions, Terms, choose_terms, term_tests
from remgof_r.diagnostics.process import cauchy, check_alpha, simes
from remgof_r.diagnostics.scores import check_fit
from remgof_r.display import Displayed, Section, format_p, warning_lines
from remgof_r.errors import ModelError, check_count, warn
from remgof_r.fitting.fit import fit_table
from remgof_r.parallel import run_tasks
from remgof_r.progress import with_progress
from remgof_r.results.estimates import coefficient_table
from remgof_r.results.fit import Fit
from remgof_r.seeds import seed_of
from remgof_r.table.sampling import redraw
from remgof_r.table.table import CaseControl

MOST_DRAWS = 100_000  # each is a fit


@dataclass(frozen=True, eq=False, repr=False)
class Stability(Displayed):
    """Tests and estimates over several draws of controls, from `gof_stability`.

    Attributes
    ----------
    p_value : float
        The combination of the draws' omnibus tests, which allows for their dependence.
    p_values : pandas.DataFrame
        One row for each draw, indexed by its seed; one column for each term, then "omnibus".
    warnings : tuple of str
        The warnings of the fits and tests, each with the number of draws that issued it.

    Examples
    --------
    >>> import remgof_r as rg
    >>> events = rg.simulate({"reciprocity()": 2.0}, actors=30, n_events=500, rng=1)
    >>> fit = rg.fit("reciprocity()", events)
    >>> rg.gof_stability(fit, draws=3, n_jobs=1, rng=3).p_values.shape
    (3, 2)
    """

    p_values: pd.DataFrame
    warnings: tuple[str, ...]
    by_draw: pd.DataFrame  # term, quantity, value and std_error
    combine: Callable[[ArrayLike], float]  # makes one p-value from those of the draws

    @property
    def p_value(self) -> float:
        """The combination of the draws' omnibus tests."""
        return self.combine(self.p_values.iloc[:, -1])

    def tidy(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate each term's test, then the omnibus test, over the draws.

        Parameters
        ----------
        alpha : float
            The level of each draw's test.

        Returns
        -------
        pandas.DataFrame
            `term`, `rejected` (the share of draws that reject), `p_value` (the combination
            of the draws), `min_p_value`, `median_p_value` and `max_p_value`.
        """
        check_alpha(alpha)
        rows = [
            (term, np.mean(p <= alpha), self.combine(p), p.min(), p.median(), p.max())
            for term, p in self.p_values.items()
        ]
        names = ["term", "rejected", "p_value", "min_p_value", "median_p_value", "max_p_value"]
        return pd.DataFrame(rows, columns=names)

    def estimates(self) -> pd.DataFrame:
        """Tabulate how the estimates vary over the draws.

        Returns
        -------
        pandas.DataFrame
            `term`, `quantity`, `mean`, `std`, `min`, `max` and `std_error`. The quantity is a
            linear term's `estimate`, a random effect's `std_dev`, or a smooth's `edf`. `std_error`
            is the mean standard error of a linear term.
        """
        groups = self.by_draw.groupby(["term", "quantity"], sort=False)
        table = groups["value"].agg(["mean", "std", "min", "max"])
        return table.assign(std_error=groups["std_error"].mean()).reset_index()

    def plot(self, *, ax: Any = None, alpha: float = 0.05) -> Any:
        """Draw the p-values and the estimates of each draw.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or array_like, optional
            Two Axes, or one for the p-values only. By default, a new figure with both panels.
        alpha : float
            The level of each draw's test.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            The one Axes that was given, otherwise an array of two.
        """
        from remgof_r.plots.tests import plot_stability

        return plot_stability(self, ax, alpha)

    def _sections(self) -> list[Section]:
        draws = len(self.p_values)
        title = f"Over {draws} draws of controls: combined p = {format_p(self.p_value)}"
        estimates = self.estimates().dropna(axis="columns", how="all")
        return [title, self.tidy(), estimates, *warning_lines(self.warnings)]


@with_progress("Testing")
def gof_stability(
    fit: Fit,
    *,
    draws: int = 20,
    controls: int | None = None,
    terms: Terms = None,
    null: Null | None = None,
    n_resamples: int = 999,
    n_jobs: int | None = -1,
    progress: bool | None = None,
    rng: Seed = None,
) -> Stability:
    """Draw new controls several times, and repeat the fit and `gof` on each draw.

    Parameters
    ----------
    fit : Fit
        Its data must come from `sample`. The risk set, strata, cases and covariates stay the same.
    draws : int
        The number of new samples of controls, at least 2.
    controls : int, optional
        Controls for each event. By default as many as the fit has.
    terms : str or int or list, optional
        The terms to test and to combine in the omnibus test, by label or position. By default all.
    null : {"resample", "bridge"}, optional
        The null distribution of the tests over time, as in `gof`. By default "resample".
    n_resamples : int
        The number of replicates in each resampled test.
    n_jobs : int
        Workers, through joblib; -1 uses every core. The results do not depend on it.
    progress : bool, optional
        Whether to show a line of progress on standard error. By default it appears after two
        seconds in a terminal or a notebook.
    rng : int or numpy.random.Generator, optional
        The seed. Without it, a new one is drawn.

    Returns
    -------
    Stability
        The tests and the estimates of all draws.

    Notes
    -----
    The p-values of the n draws are combined by Simes's rule: the least of n p_(i) / i over the
    sorted p-values. For the bridge, they are combined as

        T = mean of tan(pi (1/2 - p_i)),    p = 1/2 - arctan(T) / pi.

    A resampled p-value can be exactly 1, which would cancel the others in this Cauchy combination.
    The draws share their cases, so they are dependent, and both levels are approximate.

    References
    ----------
    - Liu, Y. and Xie, J. (2020). Cauchy combination test: a powerful test with analytic p-value
      calculation under arbitrary dependency structures. *Journal of the American Statistical
      Association* 115, 393-402.
    - Simes, R. J. (1986). An improved Bonferroni procedure for multiple tests of significance.
      *Biometrika* 73, 751-754.

    Examples
    --------
    >>> import remgof_r as rg
    >>> events = rg.simulate({"reciprocity()": 2.0}, actors=30, n_events=500, rng=1)
    >>> fit = rg.fit("reciprocity()", events)
    >>> rg.gof_stability(fit, draws=3, n_jobs=1, rng=3).tidy()["term"].tolist()
    ['reciprocity()', 'omnibus']
    """
    check_fit(fit)
    options = TermOptions.of(null, n_resamples=n_resamples)
    check_count("draws", draws, MOST_DRAWS, least=2)
    seeds = np.random.default_rng(seed_of(rng)).choice(2**32, draws, replace=False).tolist()
    chosen = choose_terms(fit.design, terms)
    # The fit's own engine may not take another number of controls.
    engine = fit.engine if controls is None else "auto"
    refit = partial(fit_table, fit.formula, method=fit.method, engine=engine)
    task = partial(_one_draw, fit.data, controls, refit, chosen, options)
    results = run_tasks(task, seeds, n_jobs=n_jobs, noun="draws")
    p_values, nulls, estimates, notes, log_likelihoods = zip(*results, strict=True)

    counts = Counter(chain.from_iterable(notes))
    warnings = [f"In {count} of {draws} draws: {text}" for text, count in counts.most_common()]
    if np.allclose(log_likelihoods, log_likelihoods[0], rtol=1e-10, atol=0):
        warnings.append(
            "The fit is the same in every draw, as when the controls are the whole risk set. "
            "There is no variation to measure: use gof, or leave out draws=."
        )
    warn(*warnings)
    labels = [*(fit.design.labels[i] for i in chosen), "omnibus"]
    table = pd.DataFrame(p_values, pd.Index(seeds, name="seed"), labels)
    combine = simes if "resample" in nulls else cauchy
    return Stability(table, tuple(warnings), pd.concat(estimates), combine)


def _one_draw(
    table: CaseControl,
    controls: int | None,
    refit: Callable[[CaseControl], Fit],
    chosen: list[int],
    options: TermOptions,
    seed: int,
) -> tuple[Any, ...]:
    """Return the p-values, their null, the estimates, the warnings and the log-likelihood."""
    table = redraw(table, seed, controls=controls)
    try:
        model = refit(table)
    except ModelError as error:
        raise ModelError(f"With the controls of seed {seed}: {error}") from error
    report = term_tests(model, chosen, options, np.random.default_rng([seed, 1]))
    p_values = [*report.tidy()["p_value"], report.p_value]
    notes = model.warnings + report.warnings
    return p_values, report.null, _estimates(model), notes, model.point.value


def _estimates(model: Fit) -> pd.DataFrame:
    linear = coefficient_table(model).itertuples()
    rows = [(row.term, "estimate", row.estimate, row.std_error) for row in linear]
    for row in model.term_sizes().itertuples():
        if row.kind != LINEAR:
            quantity = "std_dev" if row.kind == RANDOM else "edf"
            rows.append((row.term, quantity, getattr(row, quantity), np.nan))
    return pd.DataFrame(rows, columns=["term", "quantity", "value", "std_error"])
