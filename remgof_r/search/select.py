"""The function `select`, and its result."""

from functools import cached_property

import pandas as pd

from remgof_r.display import Displayed, Section
from remgof_r.engines.solution import Method
from remgof_r.events.log import Events
from remgof_r.fitting.fit import fit_table
from remgof_r.results.fit import Fit
from remgof_r.search.selection import Candidates, rank_models
from remgof_r.table.sampling import table_of
from remgof_r.table.table import CaseControl


class Selection(Displayed):
    """Models ranked by an information criterion, from `select`.

    Attributes
    ----------
    formula : str
        The converged model with the lowest `criterion`.

    Examples
    --------
    >>> import remgof_r as rg
    >>> events = rg.simulate({"reciprocity()": 2.0}, actors=10, n_events=500, rng=1)
    >>> formulas = ["repetition()", "reciprocity()"]
    >>> rg.select(formulas, events, n_jobs=1).best.formula
    'reciprocity()'
    """

    def __init__(self, ranking: pd.DataFrame, table: CaseControl, method: Method) -> None:
        self._ranking = ranking
        self._table = table
        self._method = method
        self.formula: str = ranking["formula"].iloc[0]

    @cached_property
    def best(self) -> Fit:
        """The fit of `formula`, as `fit` gives it on the same data."""
        return fit_table(self.formula, self._table, self._method, "auto")

    def tidy(self) -> pd.DataFrame:
        """Tabulate the models, best first; those that failed or did not converge come last.

        Returns
        -------
        pandas.DataFrame
            `formula`; `criterion` and mgcv's `aic`, each with its distance from the lowest,
            `delta_criterion` and `delta_aic`; `edf`, `log_likelihood`, `converged`, and `note`,
            which holds mgcv's warnings or the reason for a failure.
        """
        return self._ranking.copy()

    def _sections(self) -> list[Section]:
        title = f"{len(self._ranking):,} models by their criterion"
        if len(self._ranking) > 10:
            title += "; the best ten:"
        return [title, self._ranking.head(10).iloc[:, :-1]]


def select(
    candidates: Candidates,
    data: CaseControl | Events,
    *,
    method: Method = "REML",
    clustered: bool | str = "auto",
    n_jobs: int | None = -1,
    progress: bool = False,
) -> Selection:
    """Fit several models to the same events, and rank them by an information criterion.

    Parameters
    ----------
    candidates : list or dict
        Formulas; or, for each effect under any name, its alternative terms, with None for leaving
        it out. Then every combination with at least one term is fitted.
    data : CaseControl or Events
        What all models are fitted to, as in `fit`.
    method : {"REML", "ML", "GCV"}
        How mgcv chooses the smoothing parameters, as in `fit`.
    clustered : str or bool
        The dependence that the criterion allows for, as in `Fit.tidy`. False ranks by the AIC.
    n_jobs : int
        Workers, through joblib; -1 uses every core. The results do not depend on it.
    progress : bool
        Show a progress bar.

    Returns
    -------
    Selection
        The ranking, and the best model. A model that cannot be fitted comes last, with the reason.

    Raises
    ------
    FormulaError
        Before any fit, if a formula is malformed or names an unknown column.
    ModelError
        If none of the models can be fitted.

    Notes
    -----
    AIC = 2 (df - log-likelihood), where df is the effective degrees of freedom, corrected for the
    estimation of the smoothing parameters as in ``AIC(gam)``. With uniform or given controls the
    likelihood is that of the sample, so only values from one sample can be compared.

    If events depend on each other, a useless term gains more than the AIC charges for it. So
    `criterion` multiplies each term's degrees of freedom by its clustered variance over the model's
    own. A term has the same factor in all models: its median over those that hold it. So compare
    values only within one table. They are never below the AIC.

    With adaptive controls or base points, each model draws its own. All are then evaluated on the
    whole risk sets, or on one large weighted sample of them. So `best.aic` can differ from the
    table's by its Monte Carlo error, and the differences in the table are more precise.

    References
    ----------
    - Wood, S. N., Pya, N. and Säfken, B. (2016). Smoothing parameter and model selection for
      general smooth models. *Journal of the American Statistical Association* 111, 1548-1575.

    Examples
    --------
    >>> import remgof_r as rg
    >>> events = rg.simulate({"reciprocity()": 2.0}, actors=10, n_events=500, rng=1)
    >>> effects = {
    ...     "reciprocity": ["reciprocity()", "reciprocity(form='indicator')"],
    ...     "repetition": [None, "repetition()"],
    ... }
    >>> len(rg.select(effects, events, n_jobs=1).tidy())
    4
    """
    table = table_of(data)
    ranking = rank_models(candidates, table, method, clustered, n_jobs, progress)
    return Selection(ranking, table, method)
