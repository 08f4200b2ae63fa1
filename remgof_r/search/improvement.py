"""The function `improve`, and its result."""

from typing import Any

import pandas as pd

from remgof_r.arrays import Seed
from remgof_r.diagnostics.gof import model_of
from remgof_r.diagnostics.misfits import NONE
from remgof_r.display import Displayed, Section, stated_p, warning_lines
from remgof_r.errors import DataError, is_count, warn
from remgof_r.front import Front, front_of
from remgof_r.parallel import check_jobs
from remgof_r.results.fit import Fit
from remgof_r.search.improving import Improved, improved
from remgof_r.search.misfit import Misfit
from remgof_r.seeds import seed_of


class Improvement(Front[Improved], Displayed):
    """A repaired model, from `improve`.

    Attributes
    ----------
    best : Fit
        The last model that was kept, fitted to all events. If none was, the fit that was given.
    formula : str
        Its formula.
    start : float or None
        If a later start was kept: the time before which events are history only.
    misfit : Misfit
        What still does not fit in `best`.
    p_value : float
        The omnibus test of `best` over time. After a search, it is optimistic.
    seed : int
        The seed that repeats the search.
    """

    def __init__(self, found: Improved, seed: int) -> None:
        self._record = found
        self.seed = seed
        self.start = found.start
        self.best = found.model
        self.formula = found.model.formula
        self.p_value = found.tests.p_value
        self.misfit = front_of(Misfit, found.misfits)

    def tidy(self) -> pd.DataFrame:
        """Tabulate every repair that was fitted.

        Returns
        -------
        pandas.DataFrame
            `step`; the `kind` of repair and the `repair` itself; its `reason`, which is a test that
            failed; `delta_aic`, its change of the AIC on the events that chose it; for the best
            ones the `gain` in log-likelihood for each held-out event, with `gain_error`; whether it
            was `kept`; and a `note` on a fit that failed or warned.
        """
        return self._record.steps.copy()

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the gain of each repair that was tried on the held-out events.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The Axes.
        """
        from remgof_r.plots.panels import panels
        from remgof_r.plots.steps import draw_steps, steps_height

        (one,) = panels(ax, 1, steps_height(self._record.steps))
        if ax is None:
            one.figure.set_figwidth(8.5)
        draw_steps(self._record.steps, one)
        return one

    def _sections(self) -> list[Section]:
        found = self._record
        left = self.misfit.tidy()
        kept = found.steps[found.steps["kept"]]
        left = left[left["verdict"] != NONE]
        title = f"Kept {len(kept)} of {len(found.steps)} repairs. {found.ending}\n{self.formula}"
        sections: list[Section] = [title]
        sections += [kept[["step", "repair", "gain", "gain_error"]]] if len(kept) else []
        outcome = "rejects" if self.p_value <= 0.05 else "does not reject"
        sections.append(
            f"At the 5% level, the omnibus test {outcome} this model ({stated_p(self.p_value)})."
        )
        if len(left):
            sections += ["What still does not fit", left.drop(columns=["share", "gain"])]
        return sections + warning_lines([*self.best.warnings, *found.tests.warnings])


def improve(
    fit: Fit, *, budget: int = 60, n_jobs: int | None = -1, progress: bool = False, rng: Seed = None
) -> Improvement:
    """Search for a better model, by repairing what the tests reject.

    Parameters
    ----------
    fit : Fit
        The model to start from.
    budget : int
        The most repairs to fit.
    n_jobs : int
        Workers, through joblib; -1 uses every core. The results do not depend on it.
    progress : bool
        Show a progress bar.
    rng : int or numpy.random.Generator, optional
        The seed. Without it one is drawn, and the result has it.

    Returns
    -------
    Improvement
        The best model, all that was tried, and what still does not fit.

    Notes
    -----
    The search uses at most 20,000 of the events, and holds out a third of those. On the others,
    each step tests the terms over time and in shape, and tests statistics, covariates and groupings
    that the model leaves out. Each failed test proposes repairs. The six most promising are fitted
    and ranked by AIC, as in `select`. The best is kept if it lowers the AIC by 8, and if its gain
    on the held-out events is above two standard errors.

    The search removes only terms that it added. It aims at prediction, so a term that it adds need
    not be a cause. The p-values of the result are optimistic. For an honest test, leave out the
    last events with ``sample(end=)``, and use `Fit.score` on them.

    Examples
    --------
    >>> import remgof_r as rg
    >>> truth = {"reciprocity()": 1.0, "re(receiver)": 0.7}
    >>> events = rg.simulate(truth, actors=15, n_events=2000, rng=1)
    >>> fit = rg.fit("reciprocity()", events)
    >>> rg.improve(fit, n_jobs=1, rng=3).formula
    'reciprocity() + re(receiver)'
    """
    model = model_of(fit)
    seed = seed_of(rng)
    if not is_count(budget):
        raise DataError(f"budget={budget!r} is not valid. Give a whole number from 1, such as 60.")
    check_jobs(n_jobs)
    result = Improvement(improved(model, budget, seed, n_jobs, progress), seed)
    if result.best is not fit:
        warn(*result.best.warnings)
    return result
