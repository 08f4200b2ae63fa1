"""Models ranked by an information criterion: `select` and its result."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import product
from math import prod
from typing import Any, get_args

import numpy as np
import pandas as pd

from remgof_r.bridge.session import r_versions
from remgof_r.design.building import smooth_parts
from remgof_r.design.decays import Decay
from remgof_r.design.formula import RANDOM, Term, formula_of, parse_formula
from remgof_r.design.inputs import read_inputs
from remgof_r.design.resolving import resolve, split_for_terms, with_actors
from remgof_r.display import Displayed, Section
from remgof_r.engines.choice import needs_one_control
from remgof_r.engines.solution import Method
from remgof_r.errors import FormulaError, ModelError, RemgofError, check_choice, warn
from remgof_r.events.log import Events
from remgof_r.fitting.drawing import check_covariates
from remgof_r.fitting.fit import adaptive_if_default, fit_as_drawn, fit_table
from remgof_r.fitting.pilot import Pilot
from remgof_r.parallel import run_tasks
from remgof_r.progress import with_progress
from remgof_r.results.fit import Fit
from remgof_r.results.time_scales import refuse_default_rates
from remgof_r.search.whole import log_likelihoods
from remgof_r.table.rows import ENDS
from remgof_r.table.sampling import table_of
from remgof_r.table.scope import warn_if_one_sided
from remgof_r.table.table import CaseControl
from remgof_r.uncertainty.errors import Clustering, checked_clustering
from remgof_r.uncertainty.terms import added_df

MAX_CANDIDATES = 10_000
_FEW_EVENTS = 20  # for each level
# What one model can raise without anything being wrong with the others.
FAILURES = (RemgofError, np.linalg.LinAlgError, ArithmeticError, MemoryError)

Candidates = Iterable[str] | Mapping[str, str | Iterable[str | None]]


@dataclass(frozen=True, eq=False, repr=False)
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

    formula: str
    ranking: pd.DataFrame
    data: CaseControl
    method: Method

    @cached_property
    def best(self) -> Fit:
        """The fit of `formula`, as `fit` gives it on the same data."""
        return fit_table(self.formula, self.data, self.method, "auto")

    def tidy(self) -> pd.DataFrame:
        """Tabulate the models, best first; those that failed or did not converge come last.

        Returns
        -------
        pandas.DataFrame
            `formula`; `criterion` and mgcv's `aic`, each with its distance from the lowest,
            `delta_criterion` and `delta_aic`; `edf`, `log_likelihood`, `converged`, and `note`,
            which holds mgcv's warnings or the reason for a failure.
        """
        return self.ranking.copy()

    def _sections(self) -> list[Section]:
        title = f"{len(self.ranking):,} models by their criterion"
        if len(self.ranking) > 10:
            title += "; the best ten:"
        return [title, self.ranking.head(10).drop(columns="note")]


@with_progress("Comparing models")
def select(
    candidates: Candidates,
    data: CaseControl | Events,
    *,
    method: Method = "REML",
    clustered: bool | str = "auto",
    n_jobs: int | None = -1,
    progress: bool | None = None,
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
    progress : bool, optional
        Whether to show a line of progress on standard error. By default it appears after two
        seconds in a terminal or a notebook.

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
    data = table_of(data)
    check_choice("method", method, get_args(Method), ModelError)
    clustered = checked_clustering(clustered, data)
    formulas = _formulas(candidates)
    uses = _readable_terms(formulas, data)
    refuse_default_rates(uses, data)
    table = split_for_terms(uses, data)
    warn_if_one_sided(table.scope, [x for term in uses for x in term.expressions])
    if needs_one_control(tuple(uses), method, "auto"):
        table = adaptive_if_default(table)
    if table.is_adaptive:
        check_covariates(table)
        fit = partial(fit_table, table=table, method=method, engine="auto")
    else:  # a basis that several models use is built once
        bases = smooth_parts([term for term in uses if uses[term] > 1], table, FAILURES)
        fit = partial(fit_as_drawn, table=table, method=method, engine="auto", bases=bases)
    task = partial(try_model, fit, clustered=clustered, keep_estimates=table.is_adaptive)
    tried = list(run_tasks(task, formulas, n_jobs=n_jobs, noun="models"))
    _compare_on_common_pools([x for x in tried if x.pilot], table)
    ranking = _ranking(tried)
    if len(noted := ranking[ranking["note"] != ""]):
        warn(
            f"{len(noted):,} of {len(ranking):,} models failed or raised warnings; see the column "
            f"'note' of tidy(). The first, {noted['formula'].iloc[0]}: {noted['note'].iloc[0]}"
        )
    return Selection(ranking["formula"][0], ranking, data, method)


@dataclass
class Tried:
    """One model of a search. It is far smaller than a `Fit`, so workers return this."""

    formula: str
    note: str
    converged: bool = False
    aic: float = np.nan
    edf: float = np.nan
    log_likelihood: float = np.nan
    surcharge: float = 0.0  # see `surcharge`
    noise: float = 0.0  # of adaptive controls; see `Adaptation`
    fitted_decays: tuple[Decay, ...] = ()
    pilot: Any = None  # a `Pilot`, if the fit succeeded and its estimates are wanted
    # By label: the term's degrees of freedom, at least 1, and what dependence adds to each.
    term_df: dict[str, float] = field(default_factory=dict)
    charges: dict[str, float] = field(default_factory=dict)


def try_model(
    fit: Callable[[str], Fit],
    formula: str,
    clustered: Clustering = False,
    keep_estimates: bool = True,
) -> Tried:
    """Fit one formula. A failure gives a note, not an error."""
    try:
        model = fit(formula)
        tried = Tried(
            formula,
            " ".join(model.warnings),
            model.converged,
            model.aic,
            model.edf,
            model.log_likelihood,
            surcharge(model),
            model.adaptation.noise.mean() if model.adaptation else 0.0,
            model.fitted_decays,
            Pilot.of(model) if keep_estimates else None,
        )
        if clustered:
            errors = model.errors(clustered)
            # The further column of an estimated decay counts as a term.
            decays = [f"decay of {x.call}" for x in model.fitted_decays if not x.at_edge]
            for i, label in enumerate(model.design.labels + decays):
                df = max(errors.solution.inference.edf[errors.design.slices[i]].sum(), 1)
                tried.term_df[label] = df
                tried.charges[label] = added_df(errors, i) / df
    except FAILURES as error:
        return Tried(formula, reason_of(error))
    return tried


def reason_of(error: Exception) -> str:
    """Say why a model failed."""
    return str(error) if isinstance(error, RemgofError) else f"{type(error).__name__}: {error}"


def surcharge(model: Fit) -> float:
    """What the AIC grows by if random effects with few events for each level are integrated out.

    Such a level's estimate comes from later events too. Beside a statistic of the history it so
    seems to predict what it has only seen. The marginal likelihood does not have this fault.
    """
    total = 0.0
    for smoothing, (part, at) in zip(model.solution.smoothing, model.design.penalised, strict=True):
        if part.term.kind == RANDOM and model.data.outcome.n_events < _FEW_EVENTS * part.width:
            edf = model.solution.inference.edf[at].clip(0, 0.99)
            effects = model.coef[at]
            total += smoothing * effects @ effects - np.log1p(-edf).sum() - 2 * edf.sum()
    return max(total, 0.0)


def _compare_on_common_pools(tried: list[Tried], table: CaseControl) -> None:
    """Replace the fits' own log-likelihoods, whose errors would hide a small difference."""
    if not tried:
        return
    for one, value in zip(tried, log_likelihoods([x.pilot for x in tried], table), strict=True):
        # The estimates of the whole risk sets would be better by the share of the noise.
        value += one.edf * one.noise / 2
        one.aic += 2 * (one.log_likelihood - value)
        one.log_likelihood = value


def _ranking(tried: list[Tried]) -> pd.DataFrame:
    """Return the table of `Selection.tidy`."""
    names = ["formula", "aic", "edf", "log_likelihood", "converged", "note"]
    ranking = pd.DataFrame(map(vars, tried), columns=names)
    if not ranking["converged"].any():
        r_versions()  # if R itself is the cause, raise its own error
        raise ModelError(f"No model could be fitted. The first: {tried[0].note}")
    # A term has one charge in all models, or its chance changes would decide between them.
    charges = pd.DataFrame(x.charges for x in tried).median()
    criteria = [
        x.aic + 2 * sum(df * charges[term] for term, df in x.term_df.items()) for x in tried
    ]
    ranking.insert(1, "criterion", criteria)
    for place, name in [(2, "criterion"), (4, "aic")]:
        lowest = ranking.loc[ranking["converged"], name].min()
        ranking.insert(place, f"delta_{name}", ranking[name] - lowest)
    return ranking.sort_values(
        ["converged", "criterion"], ascending=[False, True], kind="stable", ignore_index=True
    )


def _readable_terms(formulas: list[str], table: CaseControl) -> dict[Term, int]:
    """Count the uses of each term that can be computed. Workers then share their statistics.

    An unknown column is a mistake in the request, so it is an error before any model is fitted.
    """
    uses: Counter[Term] = Counter()
    for formula in formulas:
        with suppress(FormulaError):  # two effects may have an alternative in common
            uses.update([with_actors(term, table) for term in parse_formula(formula)])
    readable = {}
    known = [*table.scope.names(), *(ENDS if table.rows.members else ())]
    for term, count in uses.items():
        for name in (name for x in term.expressions for name in x.all_columns):
            if name not in known and not table.scope.attribute_role(name):
                table.scope.column(name)
        with suppress(*FAILURES):
            read_inputs(resolve(term, table)[0], table.scope)
            readable[term] = count
    return readable


def _formulas(candidates: Candidates) -> list[str]:
    if isinstance(candidates, str) or not isinstance(candidates, Iterable):
        raise FormulaError("Give a list of formulas, or a dict of alternative terms by effect.")
    if isinstance(candidates, Mapping):
        choices = [_alternatives(name, given) for name, given in candidates.items()]
        if (count := prod(map(len, choices))) > MAX_CANDIDATES:
            raise ModelError(
                f"The alternatives make {count:,} models; the limit is {MAX_CANDIDATES:,}. "
                "Search a few effects at a time, with the others fixed."
            )
        models = ([term for term in terms if term] for terms in product(*choices))
        formulas = [formula_of(terms) for terms in models if terms]
    else:
        formulas = list(candidates)
        for formula in formulas:
            parse_formula(formula)
    if not formulas:
        raise FormulaError("There are no models to compare. Give at least one formula.")
    return formulas


def _alternatives(effect: object, given: Any) -> list[Any]:
    terms = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not terms or not all(term is None or isinstance(term, str) for term in terms):
        raise FormulaError(
            f"For {effect!r}, give a term or a list of terms as text, with None for leaving it out."
        )
    for term in filter(None, terms):
        parse_formula(term)
    return terms
