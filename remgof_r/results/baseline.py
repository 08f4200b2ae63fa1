"""The baseline hazard: Breslow's estimator, or for a model of rates its terms of time alone.

Let member j of a set stand for a_j members of the risk set. The event of set k adds

    dL_k = 1 / sum_j a_j exp(eta_j)

to the cumulative hazard. A weighted sum of these steps has the variance sum of (w_k dL_k)^2 + b' V
b, where b is the sum of w_k dL_k times the mean columns of set k (Borgan, Goldstein and Langholz
1995).

The baseline is that of a member whose terms are all 0. If floating point cannot hold it, as with a
year of birth, the member has the cases' mean of each numeric covariate instead.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse as sp

from remgof_r.arrays import Floats, Ints, chunks
from remgof_r.covariates.expression import Expression
from remgof_r.covariates.syntax import is_number
from remgof_r.design.design import Part
from remgof_r.design.formula import Term
from remgof_r.design.inputs import Inputs, read_inputs
from remgof_r.design.matrix import MixedMatrix
from remgof_r.engines.solution import DenseCovariance
from remgof_r.errors import DataError, ModelError, suggest, warn
from remgof_r.events.clock import SECONDS
from remgof_r.events.labels import label_codes
from remgof_r.events.times import to_time
from remgof_r.likelihood.chunks import Regressors
from remgof_r.results.estimates import normal_quantile
from remgof_r.results.prediction import checked_inputs
from remgof_r.risk.population import stratum_labels
from remgof_r.table.outcomes import Rates
from remgof_r.table.rows import Rows
from remgof_r.table.scope import TableScope
from remgof_r.uncertainty.errors import AUTO, Clustering, Errors
from remgof_r.uncertainty.spread import Spread

if TYPE_CHECKING:
    from remgof_r.results.fit import Fit

_CELLS = 20_000_000  # times, by coefficients, in the default table
_SOLVES = 200  # times in the default table, if each needs a solve
_NODES_PER_BANDWIDTH = 5
_MOST_NODES = 20_000
# in which a fitted rate is integrated
_GRID = (5_000, 100_000)
_STEPS_A_DAY = 48
# Floating point ends near exp(709). A variance holds the square of a step.
_LARGEST_LOG_STEP = 340
_LARGEST_LOG_SHIFT = 300
_LARGEST_LOG_BAND = 650
_PROBES = 20  # times at which the shift to a member with all terms 0 is measured

Reference = dict[Expression, float]  # the covariates that the baseline's member has not at 0


class _Steps(NamedTuple):
    """The steps of one stratum's cumulative hazard, in time order."""

    time: Floats
    size: Floats
    columns: MixedMatrix  # the derivative of log(size) in the coefficients, up to its sign
    repeats: Floats  # an event's own variance over its squared size; 0 for a fitted rate


class _Curve(NamedTuple):
    estimate: Floats
    variance: Floats  # over the squared estimate, which may be near the limits of floating point
    noise: Floats  # see `Spread`


def baseline_table(
    model: Fit,
    at: Any = None,
    stratum: Any = None,
    bandwidth: float | None = None,
    level: float = 0.95,
    clustered: Clustering = AUTO,
) -> pd.DataFrame:
    """Return the table of `Fit.baseline`."""
    table = model.data
    quantile = normal_quantile(level)
    table.required_plan("The baseline cannot be estimated")
    if not (bandwidth is None or (is_number(bandwidth) and bandwidth > 0)):
        raise DataError(f"bandwidth={bandwidth!r} is not valid. Give a positive length of time.")
    clock = table.outcome.clock
    frames = {}
    wanted = None if at is None else to_time(at, clock, "at")
    if wanted is not None and not (len(wanted) and np.isfinite(wanted).all()):
        raise DataError("at= needs at least one time, and the times must be finite.")
    errors = model.errors(clustered)
    reference = _reference(model, quantile)
    labels = None
    if isinstance(table.outcome, Rates):
        if stratum is not None or bandwidth is not None:
            raise DataError(
                "A model of rates has one smooth baseline. Leave out stratum= and bandwidth=."
            )
        frames[0] = _of_rates(model, errors, reference, wanted, level)
    else:
        codes, labels = _chosen(stratum, *stratum_labels(table.explained.population))
        span = table.outcome.time[[0, -1]]
        dense = isinstance(model.covariance(), DenseCovariance)
        budget = _CELLS // model.design.width if dense else _SOLVES
        for code, steps in _breslow(model, reference, codes, _repeats(errors)):
            most = max(2, budget * len(steps.time) // int(np.count_nonzero(codes >= 0)))
            time = _thinned(np.unique(steps.time), most) if wanted is None else wanted
            width = bandwidth or np.ptp(span) * len(steps.time) ** -0.2 / 2
            smooth = _smoothed(errors, steps, time, span, width, most)
            frames[code] = _frame(time, _cumulated(errors, steps, time), smooth, level)
    frame = pd.concat(frames, names=["stratum", None]).reset_index(0).reset_index(drop=True)
    if clock is not None:
        frame.insert(2, "date", clock.dates(frame["time"]))
    if reference:
        frame["reference"] = ", ".join(f"{x.text} = {value:.15g}" for x, value in reference.items())
    frame.attrs["has_steps"] = not isinstance(table.outcome, Rates)
    if labels is None:
        return frame.drop(columns="stratum")
    return frame.assign(stratum=labels[frame["stratum"]])


def _chosen(stratum: Any, codes: Ints, labels: pd.Index | None) -> tuple[Ints, pd.Index | None]:
    """Give the sets of the strata that are not wanted the code -1."""
    if stratum is None:
        return codes, labels
    if labels is None:
        raise DataError("This fit has no strata. Leave out stratum=.")
    given = list(stratum) if pd.api.types.is_list_like(stratum) else [stratum]
    if not given or ((found := label_codes(given, labels)) < 0).any():
        unknown = given[int(found.argmin())] if given else ""
        raise DataError(f"No event is in the stratum {unknown!r}. {suggest(unknown, labels)}")
    return np.where(np.isin(codes, found), codes, -1), labels


def _reference(model: Fit, quantile: float) -> Reference:
    """Return no covariate if the baseline and its band can be held with all terms at 0."""
    table = model.data
    cases = table.outcome.cases
    terms = [*(x.term for x in model.design.parts if _has_origin(x)), *model.design.offsets]
    means = {}
    for x in dict.fromkeys(x for term in terms for x in term.expressions):
        if not table.is_global([x]):
            values = x.evaluate(table.scope)[cases]
            # Rounded to a hundredth of the spread, so that the output states it exactly.
            digits = 2 - int(np.floor(np.log10(np.std(values) or 1e-6)))
            means[x] = round(float(np.mean(values)), digits)
    probes = cases[np.linspace(0, len(cases) - 1, _PROBES).astype(np.int64)]
    columns, offset = _at_reference(model, means, table.scope, probes)
    shift = np.abs(columns @ model.solution.coef + offset).max()
    slopes = columns.toarray()
    variance = np.einsum("ij,ji->i", slopes, model.covariance().times(slopes.T)).max()
    band = shift + quantile * np.sqrt(max(variance, 0))
    return means if shift > _LARGEST_LOG_SHIFT or band > _LARGEST_LOG_BAND else {}


def _has_origin(part: Part) -> bool:
    """Whether the term is 0 where a numeric covariate is. Other curves and levels are centred."""
    has_factor = part.term.by is not None and part.term.level is None
    return part.levels is None and (part.spline is None or has_factor)


def _at_reference(
    model: Fit, reference: Reference, scope: TableScope, rows: Ints
) -> tuple[Any, Floats]:
    """Return the sparse columns and the offset of the reference, at the times of these rows."""

    def inputs(term: Term) -> Inputs:
        values = [
            np.full(len(rows), reference[x]) if x in reference else x.evaluate(scope)[rows]
            for x in term.expressions
        ]
        return Inputs(tuple(values[: len(term.variables)]), None if term.by is None else values[-1])

    def is_moved(term: Term) -> bool:
        return any(x in reference for x in term.expressions)

    blocks = [
        sp.csr_array(part.matrix(inputs(part.term)))
        if _has_origin(part) and is_moved(part.term)
        else sp.csr_array((len(rows), part.width))
        for part in model.design.parts
    ]
    offsets = (inputs(term).variables[0] for term in model.design.offsets if is_moved(term))
    return sp.hstack(blocks, format="csr"), sum(offsets, np.zeros(len(rows)))


def _exponential(log_values: Floats) -> Floats:
    """Refuse steps whose variance would be 0 or infinite in floating point."""
    if np.abs(log_values).max() > _LARGEST_LOG_STEP:
        raise ModelError(
            "The baseline is too large or too small to compute, even at the covariates' means. "
            "Subtract a typical value from each covariate that is far from 0, before you "
            "multiply it by another."
        )
    return np.exp(log_values)


def _repeats(errors: Errors) -> Floats:
    """Count for each event those of its sender at its instant. They are taken as one step."""
    sets = errors.table.outcome
    members = errors.table.rows.members
    if errors.clustered is False or not sets.tied_share or members is None:
        return np.ones(len(sets))
    return members.take(sets.cases).message_sizes(sets.tick)


def _breslow(
    model: Fit, reference: Reference, codes: Ints, repeats: Floats
) -> Iterator[tuple[int, _Steps]]:
    table = model.data
    design = model.design
    sets = table.outcome
    if table.without_control:
        warn(f"The baseline leaves out the {table.without_control:,} event(s) without a control.")
    log_at_risk = (
        table.explained.population.log_sizes() if sets.offset is None else sets.offset[sets.cases]
    )
    log_weight = log_at_risk - np.log(sets.sizes)
    inputs = [read_inputs(part.term, table.scope)[sets.cases] for part in design.parts]
    of_cases = Regressors(design.parts, inputs, sets.pairs).columns(np.ones(len(sets)))
    eta = of_cases.dot(model.solution.coef)
    for term in design.offsets:
        eta += read_inputs(term, table.scope).variables[0][sets.cases]
    columns, offset = _at_reference(model, reference, table.scope, sets.cases)
    eta -= columns @ model.solution.coef + offset
    # The case has the probability a exp(eta) dL. A sample of the events stands for all of them.
    log_size = model.point.log_cases - log_weight - eta
    log_size -= np.log(table.required_plan().sampled_share)
    scores = list(model.point.each(lambda _: _scores))
    dense = of_cases.dense - np.vstack([x.dense for x in scores])
    if reference:
        dense -= columns[:, np.flatnonzero(of_cases.is_dense)].toarray()
    sparse = sp.csr_array(of_cases.sparse - sp.vstack([x.sparse for x in scores]))
    for code, own in pd.Series(codes).groupby(codes).indices.items():
        if code >= 0:
            means = MixedMatrix(dense[own], sparse[own], of_cases.is_dense)
            size = _exponential(log_size[own])
            yield int(code), _Steps(sets.time[own], size, means, repeats[own])


def _scores(point: Any) -> MixedMatrix:
    scores: MixedMatrix = point.scores
    return scores


def _of_rates(
    model: Fit, errors: Errors, reference: Reference, wanted: Floats | None, level: float
) -> pd.DataFrame:
    """Integrate the exponential of the intercept and of the terms that are the same for all."""
    table = model.data
    design = model.design
    start, end = table.rate_plan().period
    days = (
        0 if (clock := table.outcome.clock) is None else (end - start) * SECONDS[clock.unit] / 86400
    )
    grid = np.linspace(start, end, int(np.clip(_STEPS_A_DAY * days, *_GRID)) + 1)
    time = grid[1:] if wanted is None else wanted
    if not ((start <= time) & (time <= end)).all():
        raise DataError(f"The times in at= must be in the observed period, {start:g} to {end:g}.")
    edges = np.union1d(grid, time)
    nodes = np.concatenate([(edges[1:] + edges[:-1]) / 2, time])
    rows = Rows(np.ones(len(nodes), np.int64), nodes, None, None, clock=table.outcome.clock)
    scope = table.scope_on(rows)
    eta = np.zeros(len(nodes))
    columns = []
    for term in design.offsets:
        if table.is_global(term.expressions):
            eta += read_inputs(term, scope).variables[0]
    for part in design.parts:
        if part.term.actors is None and table.is_global(part.term.expressions):
            columns.append(sp.csr_array(part.matrix(checked_inputs(part, scope))))
        else:
            columns.append(sp.csr_array((len(nodes), part.width)))
    moved, offset = _at_reference(model, reference, scope, np.arange(len(nodes)))
    matrix = sp.hstack(columns, format="csr") + moved
    rate = _exponential(eta + offset + matrix @ model.solution.coef)
    mixed = MixedMatrix(np.empty((len(nodes), 0)), matrix, np.zeros(design.width, bool))
    count = len(edges) - 1
    steps = _Steps(
        edges[1:], rate[:count] * np.diff(edges), mixed.rows(slice(count)), np.zeros(count)
    )
    at_times = _Steps(time, rate[count:], mixed.rows(slice(count, None)), 0 * time)
    own = _sums(errors, at_times, sp.eye_array(len(time), format="csr"))
    return _frame(time, _cumulated(errors, steps, time), own, level)


def _sums(errors: Errors, steps: _Steps, weights: Any, cumulated: bool = False) -> _Curve:
    """Return weighted sums of the steps, or their running totals."""
    weights = weights @ sp.diags_array(steps.size)
    columns = steps.columns
    estimate = weights.sum(axis=1)
    variance = weights.power(2) @ steps.repeats
    if cumulated:
        estimate = np.cumsum(estimate)
        variance = np.cumsum(variance)
    size = np.where(estimate > 0, estimate, 1)
    curve = _Curve(estimate, variance / size**2, np.zeros(len(size)))
    before = np.zeros(columns.width)
    is_dense = isinstance(errors.solution.inference.covariance, DenseCovariance)
    step = max(1, _CELLS // 4 // columns.width)
    for rows in chunks(len(estimate), step if is_dense else min(step, _SOLVES)):
        own = weights[rows]
        slopes = MixedMatrix(own @ columns.dense, own @ columns.sparse, columns.is_dense).to_array()
        if cumulated:
            slopes = before + np.cumsum(slopes, axis=0)
            before = slopes[-1]
        spread = errors.of(slice(0, columns.width), slopes / size[rows, None])
        curve.variance[rows] += spread.variance
        curve.noise[rows] = spread.noise
    return curve


def _cumulated(errors: Errors, steps: _Steps, time: Floats) -> _Curve:
    ordered, place = np.unique(time, return_inverse=True)
    first = np.append(0, np.searchsorted(steps.time, ordered, "right"))
    shape = len(ordered), len(steps.time)
    weights = sp.csr_array((np.ones(first[-1]), np.arange(first[-1]), first), shape)
    return _Curve._make(x[place] for x in _sums(errors, steps, weights, cumulated=True))


def _smoothed(
    errors: Errors, steps: _Steps, time: Floats, span: Floats, width: float, most: int
) -> _Curve:
    """Epanechnikov's kernel, divided by its part within the span, and interpolated from a grid."""
    if span[0] == span[1]:
        return _Curve._make(np.full((3, len(time)), np.nan))
    count = int(_NODES_PER_BANDWIDTH * np.ptp(span) / width) + 2
    nodes = (
        np.linspace(span[0], span[1], count)
        if count < min(len(time), _MOST_NODES, most)
        else np.unique(time)
    )
    first, end = (np.searchsorted(steps.time, nodes + x) for x in (-width, width))
    start = np.append(0, np.cumsum(end - first))
    node = np.repeat(np.arange(len(nodes)), end - first)
    step = np.arange(start[-1]) + (first - start[:-1])[node]
    low, high = (np.clip((x - nodes) / width, -1, 1) for x in span)
    area = np.maximum(width * (high - low - (high**3 - low**3) / 3), 1e-300)
    kernel = (1 - ((steps.time[step] - nodes[node]) / width) ** 2) / area[node]
    found = _sums(errors, steps, sp.csr_array((kernel, step, start), (len(nodes), len(steps.time))))
    inside = np.where((span[0] <= time) & (time <= span[1]), 1, np.nan)
    return _Curve._make(inside * np.interp(time, nodes, x) for x in found)


def _thinned(time: Floats, most: int) -> Floats:
    places: Ints = np.linspace(0, len(time) - 1, min(most, len(time))).round().astype(np.int64)
    return time[places]


def _frame(time: Floats, cumulative: _Curve, hazard: _Curve, level: float) -> pd.DataFrame:
    """The bands are symmetric on the log scale."""
    columns = {"time": time}
    for name, (estimate, variance, noise) in {"cumulative": cumulative, "hazard": hazard}.items():
        spread = Spread(variance, noise)
        factor = np.exp(np.minimum(spread.quantile(level) * spread.error, 700))
        columns |= {name: estimate, f"{name}_error": estimate * spread.error}
        columns |= {f"{name}_low": estimate / factor, f"{name}_high": estimate * factor}
    return pd.DataFrame(columns)
