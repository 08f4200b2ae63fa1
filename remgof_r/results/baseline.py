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

from collections.abc import Callable
from math import floor, log10
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse as sp
from scipy.spatial import KDTree

from remgof_r.arrays import Floats, Ints, chunks
from remgof_r.covariates.expression import Expression
from remgof_r.covariates.syntax import is_number
from remgof_r.design.design import Design, Part
from remgof_r.design.inputs import Inputs, read_inputs
from remgof_r.design.matrix import MixedMatrix
from remgof_r.errors import DataError, ModelError, listing, warn
from remgof_r.events.clock import SECONDS, with_dates
from remgof_r.events.times import to_time
from remgof_r.progress import with_progress
from remgof_r.results.effects import positions_of
from remgof_r.results.prediction import checked_inputs
from remgof_r.table.outcomes import Rates
from remgof_r.table.rows import Rows
from remgof_r.table.scope import TableScope
from remgof_r.uncertainty.errors import AUTO, Clustering, Errors, Spread, normal_quantile

if TYPE_CHECKING:
    from remgof_r.results.fit import Fit


_CELLS = 20_000_000  # times, by coefficients, in the default table
_SOLVES = 200  # times in the default table, if each needs a solve
_NODES_PER_BANDWIDTH = 5
_MOST_NODES = 20_000
_GRID = (5_000, 100_000)  # the least and the most steps in which a fitted rate is integrated
_STEPS_A_DAY = 48
# Floating point ends near exp(709). A variance holds the square of a step.
_LARGEST_LOG_STEP = 340
_LARGEST_LOG_SHIFT = 300
_LARGEST_LOG_BAND = 650
_PROBES = 20  # times at which the shift to a member with all terms 0 is measured

_Reference = dict[Expression, float]  # the covariates that the baseline's member has not at 0


class _Steps(NamedTuple):
    """The steps of one stratum's cumulative hazard, in time order."""

    time: Floats
    size: Floats
    columns: Any  # sparse: the derivative of log(size) in the coefficients, up to its sign
    repeats: Floats  # an event's own variance over its squared size; 0 for a fitted rate


@with_progress("Computing the baseline")
def baseline_table(
    model: Fit,
    at: Any = None,
    stratum: Any = None,
    bandwidth: float | None = None,
    level: float = 0.95,
    clustered: Clustering = AUTO,
) -> pd.DataFrame:
    """Return the table of `Fit.baseline`."""
    model.data.required_plan("The baseline cannot be estimated")
    if not (bandwidth is None or (is_number(bandwidth) and bandwidth > 0)):
        raise DataError(f"bandwidth={bandwidth!r} is not valid. Give a positive length of time.")
    clock = model.data.outcome.clock
    wanted = None if at is None else to_time(at, clock, "at")
    if wanted is not None and not (len(wanted) and np.isfinite(wanted).all()):
        raise DataError("at= needs at least one time, and the times must be finite.")
    errors = model.errors(clustered)
    reference = _reference(model, level)
    has_steps = not isinstance(model.data.outcome, Rates)
    if has_steps:
        frame = _of_strata(model, errors, reference, wanted, level, stratum, bandwidth)
    elif stratum is None and bandwidth is None:
        frame = _of_rates(model, errors, reference, wanted, level)
    else:
        raise DataError(
            "A model of rates has one smooth baseline. Leave out stratum= and bandwidth=."
        )
    if clock := with_dates(clock):
        frame.insert(frame.columns.get_loc("cumulative"), "date", clock.dates(frame["time"]))
    if reference:
        frame["reference"] = ", ".join(f"{x.text} = {value:.15g}" for x, value in reference.items())
    frame.attrs["has_steps"] = has_steps
    return frame


def _of_strata(
    model: Fit,
    errors: Errors,
    reference: _Reference,
    wanted: Floats | None,
    level: float,
    stratum: Any,
    bandwidth: float | None,
) -> pd.DataFrame:
    """Cumulate and smooth the steps of Breslow's estimator in each stratum."""
    codes, labels = model.data.explained.stratum_labels()
    events_of = pd.Series(codes).groupby(codes).indices
    if stratum is not None:
        if labels is None:
            raise DataError("This fit has no strata. Leave out stratum=.")
        chosen = positions_of(stratum, labels, "No event is in the stratum")
        if not len(chosen):
            raise DataError(f"stratum= names no stratum. Available: {listing(labels, 12)}.")
        events_of = {code: events_of[code] for code in sorted(chosen)}
    all_steps = _breslow(model, errors, reference)
    span = all_steps.time[[0, -1]]
    # The strata share the rows of the default table by their events.
    budget = _CELLS // model.design.width if model.has_dense_covariance else _SOLVES
    n_events = sum(map(len, events_of.values()))
    frames = []
    for code, events in events_of.items():
        steps = _Steps._make(field[events] for field in all_steps)
        steps = steps._replace(size=_exponential(steps.size))
        most = max(2, budget * len(events) // n_events)
        time = _thinned(np.unique(steps.time), most) if wanted is None else wanted
        width = bandwidth or np.ptp(span) * len(events) ** -0.2 / 2
        hazard = _smoothed(errors, steps, time, span, width, most)
        frames.append(_frame(errors, steps, time, hazard, level))
        if labels is not None:
            frames[-1].insert(0, "stratum", labels[code])
    return pd.concat(frames, ignore_index=True)


def _breslow(model: Fit, errors: Errors, reference: _Reference) -> _Steps:
    """Return a step for each event, with the log of its size, which a stratum may not need."""
    table = model.data
    sets = table.outcome
    cases = sets.cases
    if table.without_control:
        warn(f"The baseline leaves out the {table.without_control:,} event(s) without a control.")
    log_at_risk = (
        table.explained.population.log_sizes() if sets.offset is None else sets.offset[cases]
    )
    log_weight = log_at_risk - np.log(sets.sizes)
    columns, eta = _columns(model, len(cases), lambda x: read_inputs(x.term, table.scope)[cases])
    shift_columns, shift = _at_reference(model, reference, table.scope, cases)
    # The case has the probability a exp(eta) dL. A sample of the events stands for all of them.
    log_size = model.point.log_cases - log_weight - (eta - shift)
    log_size -= np.log(table.required_plan().sampled_share)
    # A set's score is its case's columns minus their mean.
    means = columns - shift_columns - sp.vstack([_as_sparse(x) for x in model.set_scores()])
    repeats = np.ones(len(sets))
    members = table.rows.members
    if errors.clustered and sets.tied_share and members is not None:
        # The events of one sender at one instant are taken as one step.
        repeats = members.take(cases).message_sizes(sets.tick)
    return _Steps(sets.time, log_size, means, repeats)


def _as_sparse(matrix: MixedMatrix) -> Any:
    dense_first = sp.hstack([sp.csr_array(matrix.dense), matrix.sparse], format="csr")
    return dense_first[:, np.argsort(np.argsort(~matrix.is_dense, kind="stable"))]


def _of_rates(
    model: Fit, errors: Errors, reference: _Reference, wanted: Floats | None, level: float
) -> pd.DataFrame:
    """Integrate the exponential of the intercept and of the terms that are the same for all."""
    table = model.data
    clock = table.outcome.clock
    start, end = table.rate_plan().period
    days = 0 if clock is None else (end - start) * SECONDS[clock.unit] / SECONDS["day"]
    grid = np.linspace(start, end, int(np.clip(_STEPS_A_DAY * days, *_GRID)) + 1)
    time = grid[1:] if wanted is None else wanted
    if not ((start <= time) & (time <= end)).all():
        raise DataError(f"The times in at= must be in the observed period, {start:g} to {end:g}.")
    edges = np.union1d(grid, time)
    # The rate is needed in the middle of each step, and then at each time of the table.
    nodes = np.concatenate([(edges[1:] + edges[:-1]) / 2, time])
    scope = table.scope_on(Rows(np.ones(len(nodes), np.int64), nodes, None, None, clock=clock))

    def inputs_of(part: Part) -> Inputs | None:
        is_global = part.term.actors is None and table.is_global(part.term.expressions)
        return checked_inputs(part, scope) if is_global else None

    columns, eta = _columns(model, len(nodes), inputs_of)
    shift_columns, shift = _at_reference(model, reference, scope, np.arange(len(nodes)))
    rates = _Steps(nodes, _exponential(eta + shift), columns + shift_columns, np.zeros(len(nodes)))
    steps = _Steps._make(field[: len(edges) - 1] for field in rates)
    steps = steps._replace(time=edges[1:], size=steps.size * np.diff(edges))
    hazard = _sums(errors, rates, sp.eye_array(len(nodes), format="csr")[-len(time) :])
    return _frame(errors, steps, time, hazard, level)


def _parts(design: Design) -> list[Part]:
    """Return the parts, and then each offset as a linear term."""
    return [*design.parts, *map(Part, design.offsets)]


def _columns(
    model: Fit, size: int, inputs_of: Callable[[Part], Inputs | None]
) -> tuple[Any, Floats]:
    """Return the sparse columns and the log hazard of some rows. A term without inputs is 0."""
    design = model.design
    blocks = []
    for part in _parts(design):
        inputs = inputs_of(part)
        blocks.append(sp.csr_array((size, part.width) if inputs is None else part.matrix(inputs)))
    matrix = sp.hstack(blocks, format="csr")
    return matrix[:, : design.width], matrix @ np.append(model.coef, np.ones(len(design.offsets)))


def _reference(model: Fit, level: float) -> _Reference:
    """Return no covariate if the baseline and its band can be held with all terms at 0."""
    table = model.data
    cases = table.outcome.cases
    means = {}
    for part in filter(_has_origin, _parts(model.design)):
        for x in part.term.expressions:
            if not table.is_global([x]):
                values = x.evaluate(table.scope)[cases]
                # Rounded to a hundredth of the spread, so that the output states it exactly.
                digits = 2 - floor(log10(np.nan_to_num(values.std()) or 1e-6))
                means[x] = round(float(values.mean()), digits)
    columns, shifts = _at_reference(model, means, table.scope, _thinned(cases, _PROBES))
    shift = np.abs(shifts).max()
    variances = model.covariance().variances(slice(0, model.design.width), columns.toarray())
    band = shift + normal_quantile(level) * np.sqrt(variances.clip(0).max())
    return means if shift > _LARGEST_LOG_SHIFT or band > _LARGEST_LOG_BAND else {}


def _has_origin(part: Part) -> bool:
    """Whether the term is 0 where a numeric covariate is. Other curves and levels are centred."""
    has_factor = part.term.by is not None and part.term.level is None
    return part.levels is None and (part.spline is None or has_factor)


def _at_reference(
    model: Fit, reference: _Reference, scope: TableScope, rows: Ints
) -> tuple[Any, Floats]:
    """Return the `_columns` of the reference, at the times of these rows."""

    def inputs_of(part: Part) -> Inputs | None:
        term = part.term
        if not _has_origin(part) or reference.keys().isdisjoint(term.expressions):
            return None
        values = [
            np.full(len(rows), reference[x]) if x in reference else x.evaluate(scope)[rows]
            for x in term.expressions
        ]
        return Inputs(tuple(values[: len(term.variables)]), None if term.by is None else values[-1])

    return _columns(model, len(rows), inputs_of)


def _exponential(log_values: Floats) -> Floats:
    """Refuse steps whose variance would be 0 or infinite in floating point."""
    if np.abs(log_values).max() > _LARGEST_LOG_STEP:
        raise ModelError(
            "The baseline is too large or too small to compute, even at the covariates' means. "
            "Subtract a typical value from each covariate that is far from 0, before you "
            "multiply it by another."
        )
    return np.exp(log_values)


def _sums(errors: Errors, steps: _Steps, weights: Any, cumulated: bool = False) -> Floats:
    """Return weighted sums of the steps, or their running totals, as a *curve*.

    A curve has three rows: the estimates, and the two fields of the `Spread` of their logarithms.
    An estimate itself may be near the limits of floating point.
    """
    weights = weights @ sp.diags_array(steps.size)
    estimate = weights.sum(axis=1)
    variance = weights.power(2) @ steps.repeats
    if cumulated:
        estimate = np.cumsum(estimate)
        variance = np.cumsum(variance)
    size = np.where(estimate > 0, estimate, 1)
    variance /= size**2
    noise = np.zeros(len(size))
    width = steps.columns.shape[1]
    before = 0
    for rows in chunks(len(size), int(np.clip(_CELLS // 4 // width, 1, _SOLVES))):
        slopes = (weights[rows] @ steps.columns).toarray()
        if cumulated:
            slopes = before + np.cumsum(slopes, axis=0)
            before = slopes[-1]
        spread = errors.of(slice(0, width), slopes / size[rows, None])
        variance[rows] += spread.variance
        noise[rows] = spread.noise
    return np.array([estimate, variance, noise])


def _smoothed(
    errors: Errors, steps: _Steps, time: Floats, span: Floats, width: float, most: int
) -> Floats:
    """Return the curve of the hazard, by Epanechnikov's kernel over its part within the span."""
    start, end = span
    if start == end:
        return np.full((3, len(time)), np.nan)
    # The curve is interpolated from a grid, if that has fewer points.
    count = int(_NODES_PER_BANDWIDTH * (end - start) / width) + 2
    nodes = np.unique(time)
    if count < min(len(time), _MOST_NODES, most):
        nodes = np.linspace(start, end, count)
    low, high = np.clip((span[:, None] - nodes) / width, -1, 1)
    area = np.maximum(width * (high - low - (high**3 - low**3) / 3), 1e-300)
    kernel = KDTree(nodes[:, None]).sparse_distance_matrix(
        KDTree(steps.time[:, None]), width, p=1, output_type="coo_matrix"
    )
    kernel.data = (1 - (kernel.data / width) ** 2) / area[kernel.row]
    curve = [np.interp(time, nodes, row) for row in _sums(errors, steps, sp.csr_array(kernel))]
    return np.where((start <= time) & (time <= end), curve, np.nan)


def _thinned(values: Any, most: int) -> Any:
    """Take evenly spaced values, with the first and the last."""
    return values[np.linspace(0, len(values) - 1, min(most, len(values))).round().astype(int)]


def _frame(
    errors: Errors, steps: _Steps, time: Floats, hazard: Floats, level: float
) -> pd.DataFrame:
    """Tabulate the cumulated steps beside the hazard. The bands are symmetric on the log scale."""
    ordered, place = np.unique(time, return_inverse=True)
    first = np.append(0, np.searchsorted(steps.time, ordered, "right"))
    shape = len(ordered), len(steps.time)
    since_last = sp.csr_array((np.ones(first[-1]), np.arange(first[-1]), first), shape)
    cumulative = _sums(errors, steps, since_last, cumulated=True)[:, place]
    columns = {"time": time}
    for name, (estimate, variance, noise) in {"cumulative": cumulative, "hazard": hazard}.items():
        spread = Spread(variance, noise)
        factor = np.exp(np.minimum(spread.quantile(level) * spread.error, 700))
        columns |= {name: estimate, f"{name}_error": estimate * spread.error}
        columns |= {f"{name}_low": estimate / factor, f"{name}_high": estimate * factor}
    return pd.DataFrame(columns)
