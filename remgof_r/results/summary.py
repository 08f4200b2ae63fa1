"""A fit in words and tables."""

from __future__ import annotations

import ast
from math import log
from typing import TYPE_CHECKING

import pandas as pd

from remgof_r.covariates.builtin import BuiltIn
from remgof_r.covariates.catalogue import STATISTICS
from remgof_r.covariates.expression import Expression, expression_of
from remgof_r.design.decays import with_numbers
from remgof_r.design.formula import LINEAR
from remgof_r.display import Section, approximate, warning_lines
from remgof_r.engines.iterative_fit import DRAWS
from remgof_r.events.side_tables import named
from remgof_r.progress import with_progress
from remgof_r.results.decays import decay_table
from remgof_r.results.estimates import coefficient_table, term_table
from remgof_r.results.time_scales import time_units
from remgof_r.table.outcomes import COMMON_TIES
from remgof_r.uncertainty.errors import AUTO, Clustering

if TYPE_CHECKING:
    from remgof_r.results.fit import Fit

_ENDS = ("duration", "until", "end", "endtime", "enddate", "stop", "terminus")
_FEW_DECAYS = 6  # the display of a fit lists the half-lives of at most so many


def _headline(model: Fit) -> str:
    """The formula, the method and the measures of fit, in a few lines."""
    method: str = (
        "GCV (for this likelihood, mgcv's UBRE)" if model.method == "GCV" else model.method
    )
    if not len(model.solution.smoothing):
        method = f"maximum {model.data.outcome.likelihood_name}"
    scope = f" (whole risk set, error {model.log_likelihood_error:.1f})" if model.adaptation else ""
    state = "converged" if model.converged else "DID NOT CONVERGE"
    fitter = f"{model.engine} engine" + (", not by gam" if model.solution.probes else "")
    return (
        f"Relational event model: {' '.join(model.formula.split())}\n"
        f"Fitted to {model.data.outcome.n_events:,} events by {method}, {fitter}; {state}\n"
        f"Log-likelihood {model.log_likelihood:.2f}{scope}, "
        f"edf {model.edf:.2f}, AIC {model.aic:.2f}"
    )


def half_lives(model: Fit) -> pd.DataFrame:
    """The half-life of each decay that the terms use, also through assigned expressions."""
    clock = model.data.outcome.clock
    written = [x for term in model.design.terms for x in term.expressions]
    assigned = [x.definition for x in model.data.scope.sources(written).covariates]
    estimated = {with_numbers(x.call, model.fitted_decays): x.call for x in model.fitted_decays}
    nodes = (
        n for x in [*written, *assigned] if isinstance(x, Expression) for n in ast.walk(x.node)
    )
    calls = (x for x in nodes if isinstance(x, ast.Call) and ast.unparse(x.func) in STATISTICS)
    rows = []
    for text, call in {ast.unparse(x): x for x in calls}.items():
        for statistic in (x.unscaled for x in expression_of(call).statistics):
            if isinstance(statistic, BuiltIn) and (rate := statistic.on_clock(clock).rule.rate):
                given = "default" if statistic.has_default_rate else "given"
                source = "estimated" if text in estimated else given
                rows.append((estimated.get(text, text), log(2) / rate, time_units(clock), source))
    return pd.DataFrame(rows, columns=["statistic", "half_life", "unit", "source"])


def engine_note(model: Fit) -> str | None:
    """A note on a fit that gam did not make, or made only in part."""
    if model.solution.integrated:
        return (
            "With so many levels, this package computed the coefficients and the exact REML score. "
            "mgcv's gam took the last steps of the search on that score, and judged convergence."
        )
    if (probes := model.solution.probes) is None:
        return None
    note = "mgcv's gam did not fit this model. The iterative engine solved the same REML equations"
    if not probes.smoothing:
        note += ", with exact traces."
    else:
        note += (
            f" with {probes.count:,} fixed random probes. Their error, as a standard deviation, is "
            f"at most {probes.coefficients:.2g} standard errors for the effects, "
            f"{probes.smoothing:.2g} for the log smoothing parameters, and {probes.edf:.2g} for "
            "the edf."
        )
    if not model.has_dense_covariance:
        note += (
            f" The standard errors of more than {DRAWS} levels at once are estimated, with a "
            f"relative error of at most {(2 * DRAWS) ** -0.5:.0%}."
        )
    if probes.smoothing:
        note += " The AIC can differ from gam's by a few units."
    return note


def controls_note(model: Fit) -> str | None:
    """A note on how far the estimates depend on the draw of controls."""
    table = model.data
    drawn = table.outcome.drawn
    if (adaptation := model.adaptation) is not None:
        among = table.required_plan().describe_pools(adaptation.pool_size, table.rows.member_name)
        return (
            f"The {drawn} were drawn from the model in {adaptation.rounds} rounds"
            f"{among}. The estimates and the log-likelihood "
            "estimate those of the whole risk set. mc_error is the Monte Carlo error of an "
            "estimate, and mc_ratio is that over mgcv's standard error. The log-likelihood has a "
            f"Monte Carlo error of {model.log_likelihood_error:.1f}, and the AIC twice that."
        )
    if not table.is_uniform_sample:
        return None
    return (
        f"These estimates depend on the {drawn}. Unless the model is exactly right, a few uniform "
        "ones give other estimates than the whole risk set, often by many standard errors, and "
        f"tests with less power. For the whole risk set's answer, {table.better_controls}."
    )


def terms_note(model: Fit) -> str | None:
    """A note on the terms that the formula does not show: those left out, and the intercept."""
    notes = [_cancelled_note(model), model.data.outcome.intercept_note(model.data.rows.member_name)]
    return " ".join(filter(None, notes)) or None


def errors_note(model: Fit, clustered: Clustering) -> str:
    """One line on which standard errors are shown."""
    errors = model.errors(clustered)
    if errors.clustered is False:
        return (
            "Standard errors are mgcv's: they take events as independent, and smoothing as known."
        )
    within = " and ".join(x.name for x in errors.clusters())
    kinds = [f"within {within}"] if within else []
    if errors.clustered is True or errors.has_ties:
        kinds.append("among simultaneous events")
    allowed = [f"dependence {' and '.join(kinds)}"] if kinds else ["a wrong model"]
    if errors.is_full and model.design.penalised:
        allowed.append("the estimated smoothing and variances")
    note = f"Standard errors allow for {', and for '.join(allowed)}."
    if errors.clustered == AUTO and not within:
        note += " The table names no actors; to name groups, give clustered=."
    return note


def _hyperevents_note(model: Fit) -> str | None:
    """A note on a log of dyads that looks like hyperevents split into pairs."""
    log = model.data.rows.log
    if log is None or (share := log.stream.split_share()) < COMMON_TIES:
        return None
    return (
        f"{share:.0%} of events have the sender and the time of an event to another receiver. If "
        "these are messages to several receivers, Events(group=True) makes each one hyperevent, "
        "and the model can ask whether the same group is addressed again."
    )


def _lengths_note(model: Fit) -> str | None:
    """A note on a log of instants that has a column like the ends of events."""
    log = model.data.rows.log
    if log is None or log.event_of is not None or (name := named(log.extra, _ENDS)) is None:
        return None
    return (
        f"The log has a column {name!r}, but its events are taken as instants, so a pair is at "
        "risk during its own event. If they last, read the log with duration= or until=."
    )


@with_progress("Computing standard errors")
def sections(model: Fit, clustered: Clustering) -> list[Section]:
    """All that `Fit.summary` shows."""
    facts = model.data.facts()
    shown: list[Section] = [_headline(model), "\n".join(f"{k}: {v}" for k, v in facts.items())]
    linear = coefficient_table(model, clustered=clustered)
    terms = term_table(model, clustered=clustered)
    others = terms[terms["kind"] != LINEAR].dropna(axis="columns", how="all")
    if len(linear):
        shown += ["Linear terms", linear]
    if len(others):
        shown += ["Smooth and random terms", approximate(others)]
    if len(decays := half_lives(model)):
        shown += ["Half-lives", decays]
    if model.fitted_decays:
        columns = ["statistic", "parameter", "estimate", "conf_low", "conf_high"]
        shown += ["Estimated decays", decay_table(model, clustered=clustered)[columns]]
    shown.append(errors_note(model, clustered))
    notes = terms_note, engine_note, controls_note, _hyperevents_note, _lengths_note
    shown += filter(None, (note(model) for note in notes))
    return shown + warning_lines(model.warnings)


def brief(model: Fit) -> list[Section]:
    """The display of a `Fit`. It needs no R."""
    tables = [model.term_sizes().dropna(axis="columns", how="all")]
    tables.append(coefficient_table(model).iloc[:, :5])
    if len(decays := half_lives(model)) <= _FEW_DECAYS:
        tables.append(decays)
    tables.append(decay_table(model).iloc[:, :5])
    notes = filter(None, [_cancelled_note(model)])
    return [_headline(model), *filter(len, tables), *notes, *warning_lines(model.warnings)]


def _cancelled_note(model: Fit) -> str | None:
    """One sentence that names the implied terms that cancel, if there are any."""
    if not model.design.cancelled:
        return None
    *others, last = model.design.cancelled
    names = f"{', '.join(others)} and {last} are" if others else f"{last} is"
    where = model.data.outcome.pairs.compared
    return f"{names} left out, because {'each' if others else 'it'} is the same {where}."
