"""The fitted log hazard on rows that the model has not seen."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats, Ints
from remgof_r.covariates.exogenous import Attribute
from remgof_r.covariates.expression import Expression
from remgof_r.covariates.operations import as_factor
from remgof_r.design.design import Design
from remgof_r.design.formula import RANDOM
from remgof_r.design.matrix import chunks
from remgof_r.design.parts import Inputs, Part, read_inputs
from remgof_r.errors import DataError, listing, warn
from remgof_r.events.reading import as_frame
from remgof_r.results.effects import warn_outside
from remgof_r.results.model import FittedModel
from remgof_r.risk.members import Members
from remgof_r.table.new_rows import rows_at_risk, scope_of
from remgof_r.table.rows import with_columns
from remgof_r.table.scope import TableScope
from remgof_r.table.table import Table


def rank_dyads(model: FittedModel, time: Any, sender: object) -> pd.DataFrame:
    """All dyads at risk at one time, the most likely first.

    Each stratum has a baseline of its own, which is not estimated, so each is ranked by itself.
    """
    rows, plan = rows_at_risk(model.table, time, sender), model.table.plan
    assert plan is not None
    assert isinstance(rows.members, Members)
    dyads = rows.members.dyads
    stratum = plan.strata.of(dyads.sender, dyads.receiver, plan.risk)
    listed = stratum >= 0  # a dyad in no stratum can have no event
    if plan.strata.by_type:
        assert dyads.type is not None
        stratum = stratum * len(plan.risk.types) + dyads.type
    if not listed.any():
        raise DataError("No dyad at risk then is in a stratum. Choose another time or sender.")
    rows = replace(rows, sizes=np.array([listed.sum()]), members=rows.members.take(listed))
    _, stratum, sizes = np.unique(stratum[listed], return_inverse=True, return_counts=True)
    values = log_hazard(model, model.table.scope_on(rows))
    order = np.lexsort((-values, stratum))
    frame = TableScope(replace(rows, log=None)).frame().iloc[order].reset_index(drop=True)
    if plan.strata.names:
        frame["stratum"] = stratum[order]
    shares = _softmax_by_set(values[order], np.concatenate([[0], np.cumsum(sizes)]))
    return frame.assign(log_hazard=values[order], probability=shares)


def score_table(model: FittedModel, new: Any) -> pd.DataFrame:
    """The rows of a table in their own order; for a case-control table, with probabilities."""
    if not isinstance(new, Table):
        frame = as_frame(new, "data", labels=["sender", "receiver", "participants"])
        return with_columns(frame, log_hazard=log_hazard(model, scope_of(model.table, frame)))
    if new.sets.clock != model.table.sets.clock:
        _check_clocks(model.design, new, model.table)
    values = log_hazard(model, _with_fitted_labels(new, model.table))
    sampled = values if new.log_probability is None else values + new.log_probability
    shares = _softmax_by_set(sampled, new.sets.start)
    return with_columns(new.frame(), log_hazard=values, probability=shares)


def _with_fitted_labels(new: Table, old: Table) -> TableScope:
    """Return the new table's scope, with the labels and event types of the fitted one too."""
    rows, log = new.rows, new.rows.log
    if log is not None and log.types and old.rows.log is not None:
        types = tuple(dict.fromkeys([*log.types, *old.rows.log.types]))
        rows = rows if types == log.types else replace(rows, log=replace(log, types=types))
    return replace(new.scope, rows=rows, fitted=old.scope)


def log_hazard(model: FittedModel, scope: TableScope) -> Floats:
    """The linear predictor: the log hazard, up to the baseline."""
    design, coef, total = model.design, model.solution.coef, np.zeros(scope.size)
    for term in design.offsets:
        total += read_inputs(term, scope).variables[0]
    for part, at in design.blocks():
        inputs = _checked_inputs(part, read_inputs(part.term, scope))
        warn_outside(part, inputs)
        effect = part.times(coef[at])
        for rows in chunks(scope.size, 65_536):
            total[rows] += effect(inputs[rows])
    return total


def _check_clocks(design: Design, new: Table, old: Table) -> None:
    """Refuse a table on another time axis if the model uses that axis, and warn if it may."""
    terms = [*(part.term for part in design.parts), *design.offsets]
    read = {name for term in terms for x in term.expressions for name in x.all_columns}
    unchecked = []
    for covariate in reversed(new.scope.covariates):
        if covariate.name in read:
            read.remove(covariate.name)
            if isinstance(covariate.definition, Expression):
                read.update(covariate.definition.all_columns)
            elif not isinstance(covariate.definition, Attribute):
                unchecked.append(covariate.name)
    rows = new.rows
    dated = [n for n in rows.names() if n in read and rows.shown(n).dtype.kind == "M"]
    units = {clock.unit for clock in (new.sets.clock, old.sets.clock) if clock is not None}
    problem = "The new table counts time from another origin, or in another unit, than the fitted"
    remedy = "Put both periods in one log, and sample the later one with start=."
    if "time" in read or dated or len(units) > 1:
        raise DataError(f"{problem} one. {remedy}")
    if unchecked:
        warn(f"{problem} one, so {listing(unchecked)} must not depend on the time. {remedy}")


def _checked_inputs(part: Part, inputs: Inputs) -> Inputs:
    label = part.term.label
    if part.levels is None:
        if inputs.labelled:
            raise DataError(f"{label} was fitted to numbers, but the new rows hold labels.")
        return inputs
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


def _softmax_by_set(values: Floats, start: Ints) -> Floats:
    sizes = np.diff(start)
    terms = np.exp(values - np.repeat(np.maximum.reduceat(values, start[:-1]), sizes))
    shares: Floats = terms / np.repeat(np.add.reduceat(terms, start[:-1]), sizes)
    return shares
