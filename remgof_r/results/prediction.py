"""The fitted log hazard on rows that the model has not seen."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats, changed, chunks
from remgof_r.covariates.exogenous import Attribute
from remgof_r.covariates.expression import Expression
from remgof_r.covariates.values import as_factor
from remgof_r.design.design import Design, Part
from remgof_r.design.formula import RANDOM, TIME
from remgof_r.design.inputs import Inputs, read_inputs
from remgof_r.design.resolving import check_intervals, jumps_of, split_for_terms
from remgof_r.errors import DataError, listing, warn
from remgof_r.events.actor_sets import starts_of
from remgof_r.events.reading import as_frame
from remgof_r.events.sequences import several
from remgof_r.events.times import to_time
from remgof_r.results.effects import warn_outside
from remgof_r.risk.members import DyadMembers
from remgof_r.risk.population import set_shares
from remgof_r.table.frames import scope_of
from remgof_r.table.rows import Rows, with_columns
from remgof_r.table.sampling import rows_at_risk
from remgof_r.table.scope import TableScope
from remgof_r.table.table import CaseControl

if TYPE_CHECKING:
    from remgof_r.results.fit import Fit

_NODES = (16, 32, 64, 128, 256, 512, 1024)  # of an integral over time, until two results agree
_ACCURACY = 1e-3
_MOST_JUMPS = 10_000
_ROWS = 65_536  # at a time, because the basis of a surface is wide


def rank_dyads(model: Fit, time: Any, sender: object, end: Any) -> pd.DataFrame:
    """All dyads at risk at one time, the most likely first.

    Each stratum has a baseline of its own, which is not estimated, so each is ranked by itself.
    """
    rows = rows_at_risk(model.data, time, sender)
    plan = model.data.required_plan()
    members = cast(DyadMembers, rows.members)  # sets cannot be listed
    dyads = members.dyads
    stratum = plan.strata.of(dyads.sender, dyads.receiver, plan.risk)
    listed = stratum >= 0  # a dyad in no stratum can have no event
    if not listed.any():
        raise DataError("No dyad at risk then is in a stratum. Choose another time or sender.")
    if plan.strata.by_type and dyads.type is not None:
        stratum = stratum * len(plan.risk.types) + dyads.type
    if plan.strata.names == () and several(rows.sequences):  # a model of rates
        stratum = rows.sequence
    sizes = np.add.reduceat(listed, starts_of(rows.sizes)[:-1], dtype=np.int64)
    rows = replace(rows, sizes=sizes, members=members.take(listed))
    _, stratum, sizes = np.unique(stratum[listed], return_inverse=True, return_counts=True)
    values = log_hazard(model, model.data.scope_on(rows))
    frame = TableScope(replace(rows, log=None)).frame()
    if plan.strata.names:
        frame["stratum"] = stratum
    frame = frame.assign(log_hazard=values, probability=0.0, **_rates(model, values, rows, end))
    order = np.lexsort((-values, stratum))
    shares, _ = set_shares(values[order], sizes)
    return frame.iloc[order].reset_index(drop=True).assign(probability=shares)


def score_table(model: Fit, new: Any, end: Any) -> pd.DataFrame:
    """The rows of a table in their own order; for a case-control table, with probabilities."""
    if not isinstance(new, CaseControl):
        frame = as_frame(new, "data", labels=["sender", "receiver", "participants"])
        scope = scope_of(model.data, frame)
        values = log_hazard(model, scope)
        return with_columns(frame, log_hazard=values, **_rates(model, values, scope.rows, end))
    if end is not None:
        raise DataError("The rows of a CaseControl have their own periods. Leave out end=.")
    new.outcome.check_scored_by(model.data)
    new = split_for_terms(model.design.terms, new)
    for term in model.design.terms:
        check_intervals(term, new)
    if new.outcome.clock != model.data.outcome.clock:
        _check_clocks(model.design, new, model.data)
    values = log_hazard(model, _with_fitted_labels(new, model.data))
    return with_columns(new.to_frame(), log_hazard=values, **new.outcome.predicted(values))


def _rates(model: Fit, values: Floats, rows: Rows, end: Any) -> dict[str, Floats]:
    """Return the columns that only a model of rates has."""
    if end is None:
        return model.data.outcome.rate_columns(values)
    plan = model.data.rate_plan(
        "Expected counts need a model of rates. Fit one to sample(design='rate'), or leave out "
        "end=."
    )
    last = to_time(end, rows.clock, "end=")
    if rows.time is not None and (grid := plan.grid) is not None:
        rows = replace(rows, time=grid.before(rows.time))  # a row's cell counts too
    if rows.time is None or len(last) != 1 or not rows.time.max() < last[0] < np.inf:
        raise DataError("end= takes one finite time or date, later than the time of every row.")
    integrals = (_integral(model, rows, last[0], count) for count in _NODES)
    for before, expected in pairwise(integrals):
        if (change := np.abs(expected - before).sum() / (expected.sum() or 1)) < _ACCURACY:
            break
    else:
        warn(f"The expected counts have an error of about {change:.1%}. Give an earlier end=.")
    return {"rate": np.exp(values), "expected": expected}


def _integral(model: Fit, rows: Rows, end: float, count: int) -> Floats:
    """Integrate each row's rate while it is at risk, if no event is added to its history.

    The steps grow with the square, because decays change fastest at first. They also end at jumps.
    """
    start, start_tick = rows.when
    plan = model.data.rate_plan()
    risk = plan.risk_known_before(int(start_tick.min()))
    total = np.zeros(rows.size)
    first = float(start.min())
    cuts = jumps_of(model.design.terms, model.data, (first, end))
    if len(cuts) > _MOST_JUMPS:
        raise DataError(
            f"The rates change {len(cuts):,} times before end=; the limit is {_MOST_JUMPS:,}. Give "
            f"an earlier end, or use simulate."
        )
    nodes = np.union1d(first + np.linspace(0, 1, count + 1) ** 2 * (end - first), cuts)
    if plan.grid is not None:
        nodes = np.union1d(plan.grid.down(nodes), [end])
    # A row's steps before its own time have the length 0.
    for low, high in pairwise(np.maximum(node, start) for node in nodes):
        later = replace(rows, time=plan.recordable((low + high) / 2))
        rate = np.exp(log_hazard(model, model.data.scope_on(later)))
        # The risk set says nothing of actors that the log lacks.
        if rows.members is not None and not rows.members.strangers:
            sender, receiver, kind = rows.members.pairs().dyads
            time = rows.spread(later.time)
            tick = rows.spread(start_tick)
            rate *= risk.contains(sender, receiver, time, kind, tick)
        total += rate * rows.spread(high - low)
    return total


def _with_fitted_labels(new: CaseControl, old: CaseControl) -> TableScope:
    """Return the new table's scope, with the labels and event types of the fitted one too."""
    rows = new.rows
    log = rows.log
    if log is not None and log.types and old.rows.log is not None:
        types = tuple(dict.fromkeys([*log.types, *old.rows.log.types]))
        rows = rows if types == log.types else replace(rows, log=changed(log, types=types))
    return replace(new.scope, rows=rows, fitted=old.scope)


def log_hazard(model: Fit, scope: TableScope, hold_time: bool = False) -> Floats:
    """The log hazard without a baseline. With `hold_time`, curves of time keep their last value."""
    total = offset_on(model.design, scope)
    for part, at in model.design.blocks():
        inputs = checked_inputs(part, scope, hold_time)
        effect = part.times(model.coef[at])
        for rows in chunks(scope.size, _ROWS):
            total[rows] += effect(inputs[rows])
    return total


def offset_on(design: Design, scope: TableScope) -> Floats:
    """Add up the offsets of a model."""
    offsets = (read_inputs(term, scope).variables[0] for term in design.offsets)
    return sum(offsets, np.zeros(scope.size))


def _check_clocks(design: Design, new: CaseControl, old: CaseControl) -> None:
    """Refuse a table on another time axis if the model uses that axis, and warn if it may."""
    read, _, used = new.scope.sources_of(design.terms)
    unchecked = [x.name for x in used if not isinstance(x.definition, Expression | Attribute)]
    rows = new.rows
    dated = [n for n in rows.names() if n in read and rows.shown(n).dtype.kind == "M"]
    units = {clock.unit for clock in (new.outcome.clock, old.outcome.clock) if clock is not None}
    problem = "The new table counts time from another origin, or in another unit, than the fitted"
    remedy = "Put both periods in one log, and sample the later one with start=."
    if "time" in read or dated or len(units) > 1:
        raise DataError(f"{problem} one. {remedy}")
    if unchecked:
        warn(f"{problem} one, so {listing(unchecked)} must not depend on the time. {remedy}")


def checked_inputs(part: Part, scope: TableScope, hold_time: bool = False) -> Inputs:
    """Read a term's inputs on new rows, and point out values that the fit has not seen."""
    label = part.term.label
    inputs = read_inputs(part.term, scope)
    if part.levels is None:
        if inputs.labelled:
            raise DataError(f"{label} was fitted to numbers, but the new rows hold labels.")
        if hold_time and part.spline is not None:
            described = zip(inputs.variables, part.term.variables, part.quantiles, strict=True)
            held = (np.minimum(x, seen[-1]) if name == TIME else x for x, name, seen in described)
            inputs = Inputs(tuple(held), inputs.by)
        warn_outside(part, inputs)
        return inputs
    if part.term.is_product and not inputs.labelled:
        raise DataError(
            f"{label} was fitted to labels, but the new rows hold numbers. Give the labels as text."
        )
    columns = inputs.variables if inputs.labelled else tuple(map(as_factor, inputs.variables))
    codes = np.concatenate([x.codes[(part.codes(x) < 0) & (x.codes >= 0)] for x in columns])
    unknown = columns[0].categories[pd.unique(codes)]
    if len(unknown) and part.term.kind != RANDOM:
        raise DataError(
            f"{label} was not fitted with the level(s) {listing(unknown)}, so their effect is "
            "unknown. Remove those rows, or give them a known level."
        )
    if len(unknown):
        warn(f"{label} has not seen {listing(unknown)}; they get the mean effect, 0.")
    return Inputs(columns, inputs.by)
