"""The function `gof_stability`, and its result."""

from typing import Any

import numpy as np
import pandas as pd

from remgof_r.arrays import Seed
from remgof_r.diagnostics.gof import model_of
from remgof_r.diagnostics.process import check_alpha
from remgof_r.diagnostics.terms import Null, TermOptions, Terms, choose_terms
from remgof_r.display import Displayed, Section, format_p, warning_lines
from remgof_r.errors import DataError, is_count, warn
from remgof_r.front import Front
from remgof_r.results.fit import Fit
from remgof_r.search.stability import DrawTests, draw_tests
from remgof_r.seeds import seed_of


class Stability(Front[DrawTests], Displayed):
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

    def __init__(self, tests: DrawTests) -> None:
        self._record = tests
        self.p_values = tests.p_values
        self.warnings = tests.warnings
        self.p_value = tests.combine(self.p_values.iloc[:, -1])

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
            (term, np.mean(p <= alpha), self._record.combine(p), p.min(), p.median(), p.max())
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
        groups = self._record.estimates.groupby(["term", "quantity"], sort=False)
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
        from remgof_r.plots.stability import plot_stability

        return plot_stability(self._record, ax, alpha)

    def _sections(self) -> list[Section]:
        draws = len(self.p_values)
        title = f"Over {draws} draws of controls: combined p = {format_p(self.p_value)}"
        estimates = self.estimates().dropna(axis="columns", how="all")
        return [title, self.tidy(), estimates, *warning_lines(self.warnings)]


def gof_stability(
    fit: Fit,
    *,
    draws: int = 20,
    controls: int | None = None,
    terms: Terms = None,
    null: Null | None = None,
    n_resamples: int = 999,
    n_jobs: int | None = -1,
    progress: bool = False,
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
    progress : bool
        Show a progress bar.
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
    model = model_of(fit)
    options = TermOptions.of(null, n_resamples=n_resamples)
    if not is_count(draws) or draws < 2:
        raise DataError(f"draws={draws!r} is not valid. Give a whole number, 2 or more.")
    seeds = np.random.default_rng(seed_of(rng)).choice(2**32, draws, replace=False).tolist()
    chosen = choose_terms(model.design, terms)
    tests = draw_tests(model, seeds, controls, chosen, options, n_jobs, progress)
    warn(*tests.warnings)
    return Stability(tests)
