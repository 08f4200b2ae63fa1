"""Compare models by an information criterion."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import product
from math import prod
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd

from remgof_r.bridge.session import r_versions
from remgof_r.covariates.syntax import swallows_sum
from remgof_r.design.building import smooth_parts
from remgof_r.design.decays import Decay
from remgof_r.design.formula import RANDOM, Term, parse_formula
from remgof_r.design.parts import Part, read_inputs
from remgof_r.design.rates import refined_for
from remgof_r.design.resolving import resolve, with_actors
from remgof_r.engines.choice import needs_one_control
from remgof_r.engines.solution import Method
from remgof_r.errors import FormulaError, ModelError, RemgofError, check_choice, warn
from remgof_r.fitting.drawing import check_covariates
from remgof_r.fitting.fit import adaptive_if_default, fit_as_drawn, fit_table
from remgof_r.fitting.pilot import Pilot
from remgof_r.parallel import run_tasks
from remgof_r.results.fit import Fit
from remgof_r.results.time_scales import refuse_default_rates
from remgof_r.search.whole import log_likelihoods
from remgof_r.table.rows import ENDS
from remgof_r.table.scope import warn_if_one_sided
from remgof_r.table.table import CaseControl
from remgof_r.uncertainty.errors import Clustering, checked_clustering
from remgof_r.uncertainty.terms import added_df

MAX_CANDIDATES = 10_000
_FEW_EVENTS = 20  # for each level
# What one model can raise without anything being wrong with the others.
FAILURES = (RemgofError, np.linalg.LinAlgError, ArithmeticError, MemoryError)

Candidates = Iterable[str] | Mapping[str, str | Iterable[str | None]]


class Charge(NamedTuple):
    """What dependence adds to the degrees of freedom of one term in one model."""

    label: str
    edf: float  # at least 1
    rate: float  # for each of them


class Tried(NamedTuple):
    """One model of a search."""

    formula: str
    aic: float
    edf: float
    log_likelihood: float
    converged: bool
    note: str
    pilot: Pilot | None = None
    fitted_decays: tuple[Decay, ...] = ()
    surcharge: float = 0.0  # see `surcharge`
    noise: float = 0.0  # of adaptive controls; see `Adaptation`
    charges: tuple[Charge, ...] = ()


def surcharge(model: Fit) -> float:
    """What the AIC grows by if random effects with few events for each level are integrated out.

    Such a level's estimate comes from later events too. Beside a statistic of the history it so
    seems to predict what it has only seen. The marginal likelihood does not have this fault.
    """
    design = model.design
    solution = model.solution
    total = 0.0
    for smoothing, (part, at) in zip(solution.smoothing, design.penalised, strict=True):
        if part.term.kind == RANDOM and model.data.outcome.n_events < _FEW_EVENTS * part.width:
            edf = solution.inference.edf[at].clip(0, 0.99)
            effects = solution.coef[at]
            total += smoothing * effects @ effects - np.log1p(-edf).sum() - 2 * edf.sum()
    return max(float(total), 0.0)


def rank_models(
    candidates: Candidates,
    table: CaseControl,
    method: Method,
    clustered: Clustering,
    n_jobs: int | None,
    progress: bool,
) -> pd.DataFrame:
    """Return the table of `Selection.tidy`."""
    check_choice("method", method, get_args(Method), ModelError)
    clustered = checked_clustering(clustered, table)
    formulas = _formulas(candidates)
    terms = _readable_terms(formulas, table)
    refuse_default_rates(terms, table)
    table = refined_for(terms, table)
    warn_if_one_sided(table.scope, [x for term in terms for x in term.expressions])
    if needs_one_control(tuple(terms), method, "auto"):
        table = adaptive_if_default(table)
    if table.is_adaptive:
        check_covariates(table)
        fit = partial(fit_table, table=table, method=method, engine="auto")
    else:  # a basis that several models use is built once
        bases = smooth_parts([term for term, uses in terms.items() if uses > 1], table, FAILURES)
        fit = partial(fit_as_drawn, table=table, method=method, engine="auto", bases=bases)
    task = partial(_tried, fit, table.is_adaptive, clustered)
    tried = list(run_tasks(task, formulas, n_jobs=n_jobs, progress="models" if progress else None))
    tried = _on_common_pools(tried, table)
    ranking = pd.DataFrame(tried).drop(columns=list(Tried._field_defaults))
    ranking.insert(1, "criterion", _criteria(tried))
    if not ranking["converged"].any():
        r_versions()  # if R itself is the cause, raise its own error
        raise ModelError(f"No model could be fitted. The first: {ranking['note'].iloc[0]}")
    ranking = ranking.sort_values(
        ["converged", "criterion"], ascending=[False, True], kind="stable", ignore_index=True
    )
    for place, name in [(2, "criterion"), (4, "aic")]:
        lowest = ranking.loc[ranking["converged"], name].min()
        ranking.insert(place, f"delta_{name}", ranking[name] - lowest)
    if len(noted := ranking[ranking["note"] != ""]):
        warn(
            f"{len(noted):,} of {len(ranking):,} models failed or raised warnings; see the column "
            f"'note' of tidy(). The first, {noted['formula'].iloc[0]}: {noted['note'].iloc[0]}"
        )
    return ranking


def _charges(model: Fit, clustered: Clustering) -> tuple[Charge, ...]:
    """The further column of an estimated decay counts as a term."""
    errors = model.errors(clustered)
    charges = []
    decays = [x.call for x in model.fitted_decays if not x.at_edge]
    labels = [*(x.term.label for x in model.design.parts), *(f"decay of {x}" for x in decays)]
    for i, (label, at) in enumerate(zip(labels, errors.design.slices, strict=True)):
        edf = max(float(errors.solution.inference.edf[at].sum()), 1.0)
        charges.append(Charge(label, edf, added_df(errors, i) / edf))
    return tuple(charges)


def _criteria(tried: list[Tried]) -> list[float]:
    """A term has one rate in all models, or its chance changes would decide between them."""
    charges = pd.DataFrame([x for one in tried for x in one.charges], columns=Charge._fields)
    rates = charges.groupby("label")["rate"].median()
    return [one.aic + 2 * sum(x.edf * rates[x.label] for x in one.charges) for one in tried]


def _on_common_pools(tried: list[Tried], table: CaseControl) -> list[Tried]:
    """Replace the fits' own log-likelihoods, whose errors would hide a small difference."""
    pilots = {i: x.pilot for i, x in enumerate(tried) if x.pilot is not None}
    if not pilots:
        return tried
    compared = list(tried)
    for i, value in zip(pilots, log_likelihoods(list(pilots.values()), table), strict=True):
        # The estimates of the whole risk sets would be better by the share of the noise.
        value += tried[i].edf * tried[i].noise / 2
        aic = tried[i].aic + 2 * (tried[i].log_likelihood - value)
        compared[i] = tried[i]._replace(aic=aic, log_likelihood=value)
    return compared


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


def fit_all(
    formulas: list[str],
    table: CaseControl,
    method: Method,
    engine: str,
    bases: Sequence[Part],
    n_jobs: int | None,
) -> list[Tried]:
    """Fit each formula to the table's controls, and return the estimates too."""
    fit = partial(fit_as_drawn, table=table, method=method, engine=engine, bases=bases)
    return list(
        run_tasks(partial(_tried, fit, True, False), formulas, n_jobs=n_jobs, progress=None)
    )


def _tried(fit: Callable[[str], Fit], keep: bool, clustered: Clustering, formula: str) -> Tried:
    try:
        model = fit(formula)
        charges = _charges(model, clustered) if clustered else ()
    except FAILURES as error:
        return Tried(formula, np.nan, np.nan, np.nan, False, reason_of(error))
    measures = model.aic, model.edf, model.log_likelihood, model.solution.converged
    found = Tried(formula, *measures, " ".join(model.warnings), charges=charges)
    if not keep:
        return found
    noise = 0.0 if model.adaptation is None else float(model.adaptation.noise.mean())
    pilot = Pilot.of(model)
    return found._replace(
        pilot=pilot, fitted_decays=model.fitted_decays, surcharge=surcharge(model), noise=noise
    )


def reason_of(error: Exception) -> str:
    """Say why a model failed."""
    return str(error) if isinstance(error, RemgofError) else f"{type(error).__name__}: {error}"


def _alternatives(effect: object, given: Any) -> list[Any]:
    terms = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not terms or not all(term is None or isinstance(term, str) for term in terms):
        raise FormulaError(
            f"For {effect!r}, give a term or a list of terms as text, with None for leaving it out."
        )
    for term in filter(None, terms):
        parse_formula(term)
    return terms


def formula_of(terms: Iterable[str]) -> str:
    """Join terms. In brackets, one such as `x > 0` stays separate from those added to it."""
    return " + ".join(f"({term})" if swallows_sum(f"x + {term}") else term for term in terms)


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
