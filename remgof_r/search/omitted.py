"""Score tests of the terms that a model leaves out. They need no fit."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from remgof_r.covariates.catalogue import STATISTICS
from remgof_r.covariates.exogenous import Attribute
from remgof_r.design.building import varying_inputs
from remgof_r.design.differences import Regressors
from remgof_r.design.formula import RANDOM, Term, parse_formula
from remgof_r.design.parts import Part
from remgof_r.design.resolving import with_actors
from remgof_r.diagnostics.sizes import level_moments
from remgof_r.errors import RemgofError
from remgof_r.results.fit import Fit
from remgof_r.table.rates import HOURS
from remgof_r.table.table import CaseControl

_DECAYED = ("repetition", "reciprocity", "transitive_closure", "cyclic_closure")
_DEGREES = ("sender_outdegree", "sender_indegree", "receiver_outdegree", "receiver_indegree")
_RANKS = ("recency_rank(among='sent')", "recency_rank(among='received')")
_SCALES = 4
CURVE_OF = {HOURS: "s(hour(), bs='cc', knots=(0, 24))"}  # what a test of the first proposes


class Omitted(NamedTuple):
    """A term that may belong in the model."""

    term: str
    p_value: float
    gain: float  # in log-likelihood for each event, to second order
    columns: int = 1


def omitted_terms(model: Fit) -> list[Omitted]:
    """Test each candidate. Of the forms and time scales of one statistic, keep the best."""
    found = []
    present = {term.written for term in model.design.terms}
    for variants in _candidates(model.data):
        tests = []
        for text in (x for x in variants if x not in present):
            with suppress(RemgofError):  # it does not apply to this log, or it cancels
                tests.append(_test(model, with_actors(parse_formula(text)[0], model.data)))
        model.data.rows.forget(model.design.statistics)
        if tests:
            best = max(tests, key=lambda x: x.gain)
            found.append(best._replace(p_value=min(1.0, best.p_value * len(tests))))
    return found


def _test(model: Fit, term: Term) -> Omitted:
    table = model.data
    point = model.point.whole()
    pairs = table.outcome.pairs
    instants = table.outcome.instants
    inputs = varying_inputs(term, table, pairs)
    part = Part(term)
    if inputs.labelled:
        part = Part(replace(term, kind=RANDOM), inputs.variables[0].categories)
    column = Regressors([part], [inputs], pairs).differences()
    own = point.with_columns(column)
    if inputs.labelled:  # the test of a variance of the levels' effects
        score, information, cross = level_moments(own, instants)
        weights = 1 / (1 + information)
        excess = float(weights @ (score**2 - cross))
        z = excess / np.sqrt(2 * np.sum((weights * cross) ** 2) or 1)
        variance = max(excess, 0) / (float(weights @ information**2) or 1)
        gain = float(np.sum(variance**2 * information**2 / (1 + variance * information))) / 2
        return Omitted(term.label, float(ndtr(-z)), gain / table.outcome.n_events, part.width)
    weighed = point.weigh(column.dense[:, 0])
    shared = point.likelihood.differences.transposed_dot(weighed)
    whole = column.dense[:, 0] @ weighed
    left = whole - shared @ model.covariance().times(shared)
    square = float(own.gradient[0] ** 2 / left) if left > 1e-6 * whole else 0.0
    return Omitted(
        term.label, float(2 * ndtr(-np.sqrt(square))), square / 2 / table.outcome.n_events
    )


def time_scales(table: CaseControl) -> list[float]:
    """Return a few half-lives, from some tens of events to a third of the log."""
    assert table.rows.log is not None
    time = table.rows.log.stream.time[: int(table.outcome.events[-1]) + 1]
    gaps = np.diff(time)[np.diff(time) > 0]
    ends = sorted([10 * float(np.median(gaps)), float(gaps.sum()) / 3])
    return [float(f"{x:.2g}") for x in np.geomspace(ends[0], ends[1], _SCALES)]


def _candidates(table: CaseControl) -> Iterator[list[str]]:
    """Yield lists of alternatives. Most logs allow only some of them."""
    rows = table.rows
    lift = "{}" if rows.members is None else rows.members.summary_of("{}")
    if rows.members is not None:
        groups = ["sender", "receiver"] if rows.directed else ["actor"]
        yield from ([f"re({group})"] for group in [*groups, "dyad"])
    for covariate in table.scope.covariates:
        name = covariate.name if covariate.name.isidentifier() else f"col({covariate.name!r})"
        is_of_actors = isinstance(covariate.definition, Attribute) and len(covariate.ends) == 1
        if rows.directed or not is_of_actors:
            yield [name if rows.has_one(covariate.ends) else lift.format(name)]
        if is_of_actors and name.startswith("sender_"):
            yield [
                lift.format(x.format(name.removeprefix("sender_")))
                for x in ("same({})", "abs(difference({}))")
            ]
    if rows.log is None:
        return
    scales = time_scales(table)
    rates = [float(f"{1 / x:.2g}") for x in scales]
    for name in (*_DECAYED, *_DEGREES, "shared_partners", "degree"):
        counts = "form='count', " if name in _DECAYED else ""
        variants = [f"log1p({name}({counts}half_life={x}))" for x in scales]
        if name in _DECAYED:
            variants += [f"{name}(rate={x})" for x in rates]
            variants.append(f"{name}(form='indicator')")
        if name != "degree" or not rows.directed:
            yield [x if rows.has_one(STATISTICS[name]().ends) else lift.format(x) for x in variants]
    # The last contact in either direction is not a sum of the effects of the two directions.
    yield [lift.format(f"maximum(reciprocity(rate={x}), repetition(rate={x}))") for x in rates]
    for text in (*_RANKS, f"maximum({', '.join(_RANKS)})", "participation_shift()"):
        yield [lift.format(text)]
    for call in ("exact_repetition(", "subset_repetition(order=2, ", "among_receivers("):
        yield [f"log1p({call}half_life={x}))" for x in scales]
    yield from ([text] for text in table.required_plan().time_terms)
