"""The function `misfit`, and its result."""

from typing import Any

import pandas as pd

from remgof_r.arrays import Seed
from remgof_r.design.formula import find_term
from remgof_r.diagnostics.gof import model_of
from remgof_r.diagnostics.misfits import RULE, Misfits
from remgof_r.diagnostics.process import check_alpha
from remgof_r.diagnostics.resampling.draws import Draws
from remgof_r.diagnostics.terms import Terms, choose_terms
from remgof_r.display import Displayed, Section
from remgof_r.errors import ModelError, check_choice, warn
from remgof_r.front import Front, front_of
from remgof_r.results.fit import Fit
from remgof_r.search.examining import examined


class Misfit(Front[Misfits], Displayed):
    """How large the misfit of each term is, from `misfit`."""

    def tidy(self) -> pd.DataFrame:
        """Tabulate the misfits: first those that change the conclusion, each kind by its `gain`.

        Returns
        -------
        pandas.DataFrame
            `term`; `over`, which is "time" or "shape"; `size` and `effect`, both in the `unit`;
            their ratio, `share`; `gain`, the log-likelihood for each event that a repair could add;
            the `p_value` of the resampled test; and the `verdict`.
        """
        return self._record.table()

    def effect(self, term: str | int, *, over: str = "time", level: float = 0.95) -> pd.DataFrame:
        """Tabulate a term's effect in each period, or in each range of its variable.

        Parameters
        ----------
        term : str or int
            The term's label, or its position in `Fit.terms` from 0.
        over : {"time", "shape"}
            Which table.
        level : float
            The level of the pointwise band.

        Returns
        -------
        pandas.DataFrame
            `from`, `to` and their median `x`, with its `date` if there is one. Then the `fitted`
            effect, and its `estimate` from the residuals with `std_error`, `conf_low` and
            `conf_high`. Over time, the effect of a smooth, of labels or of a random term is its
            standard deviation within the sets.
        """
        [i] = self._chosen(term, over)
        return self._record.curve(self._record.sizes[i], level)

    def plot(self, term: str | int | None = None, *, over: str = "time", ax: Any = None) -> Any:
        """Draw the tables of `effect`.

        Parameters
        ----------
        term : str or int, optional
            One term. By default, a panel for each, in the order of `tidy`.
        over : {"time", "shape"}
            Which tables.
        ax : matplotlib.axes.Axes or array_like, optional
            Where to draw: one Axes for each panel. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            One Axes if `term` is given, otherwise an array.
        """
        from remgof_r.plots.panels import panels
        from remgof_r.plots.sizes import draw_size

        chosen = self._chosen(term, over)
        axes = panels(ax, len(chosen))
        for i, one in zip(chosen, axes, strict=True):
            draw_size(self._record, i, one)
        return axes if term is None else axes[0]

    def _chosen(self, term: str | int | None, over: str) -> list[int]:
        check_choice("over", over, ("time", "shape"))
        labels = self._record.labels
        sizes = self._record.sizes
        wanted = labels if term is None else [labels[find_term(term, labels)]]
        if not (found := [i for i, x in enumerate(sizes) if x.over == over and x.label in wanted]):
            raise ModelError(
                f"There is no misfit over {over} for {', '.join(wanted)}. tidy() lists those that "
                "were measured. Only a term of one variable with several values has a shape."
            )
        return found

    def _sections(self) -> list[Section]:
        return ["The size of the misfit", self.tidy(), RULE]


def misfit(
    fit: Fit, *, terms: Terms = None, alpha: float = 0.05, n_resamples: int = 999, rng: Seed = None
) -> Misfit:
    """Measure how far each term's effect drifts over time, and how far it is from its fitted shape.

    A long log rejects almost any model. This says whether that matters. It needs no refit, and no
    R.

    Parameters
    ----------
    fit : Fit
        The model, from `fit` or `load`.
    terms : str or int or list, optional
        The terms to measure, by label or position. By default all.
    alpha : float
        The level of the tests, which are those of `gof` and `gof_shape`.
    n_resamples : int
        The number of replicates in each test.
    rng : int or numpy.random.Generator, optional
        The seed of the tests. The sizes do not depend on it.

    Returns
    -------
    Misfit
        The sizes, with a table and a plot for each.

    Notes
    -----
    The events are cut into up to 10 periods. In each, one Newton step from the fit estimates the
    term's effect, while the other terms may change in size. `size` is the root mean square of these
    changes, less what noise alone would give. For shape, the step is for up to 12 ranges of the
    variable. One step is exact only to first order, so a large size is a rough figure.

    A misfit whose test rejects "changes the conclusion" if its size is at least a quarter of the
    effect, or if the effect has both signs at the level `alpha`. Otherwise it is "detectable but
    small". But a term has "no clear effect" unless it differs from 0, as a whole or in one of the
    periods or ranges, by the default standard errors of `Fit.tidy`.

    References
    ----------
    - Grambsch, P. M. and Therneau, T. M. (1994). Proportional hazards tests and diagnostics based
      on weighted residuals. *Biometrika* 81, 515-526.

    Examples
    --------
    >>> import remgof_r as rg
    >>> truth = {"tv(reciprocity())": lambda t: 3.0 - t / 2}
    >>> events = rg.simulate(truth, actors=20, end=10, baseline=0.2, rng=1)
    >>> fit = rg.fit("reciprocity()", events)
    >>> rg.misfit(fit, rng=3).tidy().loc[0, ["over", "verdict"]].tolist()
    ['time', 'changes the conclusion']
    """
    model = model_of(fit)
    check_alpha(alpha)
    draws = Draws.of(n_resamples, "sign", rng)
    misfits, tests = examined(model, choose_terms(model.design, terms), draws, alpha)
    warn(*tests.warnings)
    return front_of(Misfit, misfits)
