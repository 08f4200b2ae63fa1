"""Continuing the log of a fit: its terms as effects, and the steps on a grid of rounded times.

If the times are rounded, the model gives each dyad a Poisson count in each cell of the grid, from
the history of earlier cells. It says nothing about shorter lags, at which its hazard can be far too
high. So such a log is continued a cell at a time, and not by thinning.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats, Ints, changed
from remgof_r.covariates.exogenous import Attribute
from remgof_r.covariates.expression import Expression, parse_expression
from remgof_r.covariates.values import as_factor
from remgof_r.design.design import Part
from remgof_r.design.formula import RANDOM, Term
from remgof_r.design.inputs import Inputs, has_level, product_inputs, read_inputs
from remgof_r.errors import DataError, listing, warn
from remgof_r.events.log import END, Events
from remgof_r.events.sequences import sequence_of, several
from remgof_r.events.spells import in_instants
from remgof_r.events.stream import Stream, join
from remgof_r.results.fit import Fit
from remgof_r.risk.dyads import listed_at
from remgof_r.risk.lookup import ROLES
from remgof_r.risk.moments import Grid
from remgof_r.simulation.extremes import at_instant
from remgof_r.simulation.hazard import Hazard
from remgof_r.simulation.lasting import with_lengths
from remgof_r.simulation.model import Columns, Effect, Factor
from remgof_r.simulation.thinning import MOST_EVENTS, PointProcess
from remgof_r.table.rates import RatePlan

_MOST_CELLS = 100_000
_MOST_DYADS = 10_000_000
_MOST_ROWS = 2_000_000_000  # in all cells together
_NEGLIGIBLE = 0.01  # a change of a log hazard in one cell, or a dyad's expected events there
_TOO_LONG = (
    "The times of the log are rounded, so it is continued for all dyads one step at a time. "
    "With these actors the limit is {:,} steps. Give an earlier end=, or fit fewer actors."
)


def check_continuable(model: Fit, endings: Any) -> RatePlan:
    """Refuse a fit that does not say when the next event happens, or to whom."""
    plan = model.data.rate_plan(
        "This fit does not model when events happen, so its log cannot be continued. Fit it to a "
        "table from sample(design='rate')."
    )
    if plan.risk.of_senders or plan.risk.history_types is not None:
        raise DataError(
            "With unit='sender' or history_types=, a fit has no hazard for a part of its log, so "
            "the log cannot be continued. Fit the rates of the dyads, for all types."
        )
    if plan.log.event_of is None:
        if endings is not None:
            raise DataError("The events of this fit do not last. Leave out endings=.")
        return plan
    refusal = (
        "Events that last need two models of rates of one log. Give the fit of the starts, and in "
        "endings= a fit to sample(events, outcome='end', design='rate')."
    )
    if plan.log.outcome == END or not isinstance(endings, Fit):
        raise DataError(refusal)
    other = endings.data.rate_plan(refusal)
    is_same = np.array_equal(other.log.stream.time, plan.log.stream.time)
    if other.log.outcome != END or not is_same or other.risk.directed != plan.risk.directed:
        raise DataError(refusal)
    read = endings.data.scope.sources_of(endings.design.terms)
    of_events = set(map(str, other.log.extra)) - {*other.log.of_sequences, *other.log.type_columns}
    if own := read.columns & of_events:
        raise DataError(f"A new event has no {listing(own)}, so its end cannot be simulated.")
    return plan


def observed_rows(plan: RatePlan) -> Ints:
    """Return the positions of the events up to the end of each sequence's observation."""
    return np.flatnonzero(plan.log.stream.time <= plan.ends[plan.log.sequence])


def fitted_effects(model: Fit, columns: Columns) -> list[Effect]:
    """Return the terms of the fitted log hazard."""
    design = model.design
    scope = columns.template
    for covariate in scope.sources_of(design.terms).covariates:
        if not isinstance(covariate.definition, Attribute | Expression):
            raise DataError(
                f"A simulation cannot compute {covariate.name!r}, which came from Python code "
                "or plain values. Assign it as an expression, or attach it as a table."
            )
    effects = [Effect(x.label, [columns.factor(np.asarray, *x.variables)]) for x in design.offsets]
    for part, at in design.blocks():
        term = part.term
        factors = [_fitted_factor(columns, part, model.solution.coef[at])]
        if term.by is not None:
            factors.append(columns.factor(partial(_by_values, term), term.by))
        effects.append(Effect(term.label, factors))
        if term.every or ("time" in scope.sources(term.variables).columns and "cc" not in term.bs):
            warn(
                f"{term.label} was fitted only up to the end of the observation. After it, a curve "
                "goes on as a line, and a new period has the effect 0."
            )
    return effects


def _fitted_factor(columns: Columns, part: Part, coef: Floats) -> Factor:
    """Return a fitted term without its `by` variable."""
    effect = part.times(coef)
    term = replace(part.term, by=None)

    def function(*values: Floats) -> Floats:
        inputs = product_inputs(values) if term.is_product else Inputs(values)
        if part.levels is None:
            return effect(inputs)
        labels = as_factor(inputs.variables[0])
        return np.where(part.codes(labels) < 0, np.nan, effect(Inputs((labels,), inputs.by)))

    if term.kind != RANDOM:
        return columns.factor(function, *term.variables)
    # Unlike a category, a random level that the fit has not seen has an effect, which is 0.
    roles = map(parse_expression, ROLES) if term.actors else ()
    factor = columns.factor(effect, *term.expressions, *roles, every=columns.period(term))
    return replace(factor, evaluate=lambda rows: effect(read_inputs(term, rows)))


def _by_values(term: Term, by: Any) -> Floats:
    return by if term.level is None else has_level(term, as_factor(by))


def is_coarse(grid: Grid, hazard: Hazard, history: Stream) -> bool:
    """Whether a grid is coarse enough to differ from exact times.

    Decays are fastest just after an event, so the dyads of the last one's actors show that.
    """
    n = hazard.n
    last = history.take(slice(-1, None))
    ends = np.append(last.sender, last.receiver).repeat(n)
    others = np.tile(np.arange(n), 2)
    rows = last.with_ends(np.append(ends, others), np.append(others, ends), 4 * n)
    rows = replace(rows.as_queries, tick=rows.tick + 1).take(hazard.at_risk(rows))
    no_events = history.take(slice(0))
    now = hazard.evaluate(rows, no_events).log_hazard
    later = hazard.evaluate(replace(rows, time=rows.time + grid.step), no_events).log_hazard
    return bool(np.any(np.fmax(np.abs(now - later), np.exp(now) * grid.step) > _NEGLIGIBLE))


def draw_cells(
    process: PointProcess, grid: Grid, history: Stream, n_events: int | None, end: float, now: float
) -> Stream:
    """Return the events in the cells after `now` up to `end`, and at most `n_events`."""
    hazard = process.hazard
    rng = process.rng
    tick = int(history.tick[-1]) + 1
    # The dyads are listed once, whoever is present. Each cell then takes those at risk in it.
    always = replace(hazard.risk.timeless(), first_tick=None, last_tick=None)
    _, dyads = listed_at(
        always, np.array([now]), np.array([tick]), _MOST_DYADS, _TOO_LONG.format(0)
    )
    most = min(_MOST_CELLS, _MOST_ROWS // max(len(dyads.sender), 1))
    if n_events is None and (end - now) / grid.step > most:
        raise DataError(_TOO_LONG.format(most))
    no_events = history.take(slice(0))
    parts = [no_events]
    last = end if end == np.inf else grid.down(np.array([end]))[0]
    total = 0
    while (time := grid.after(np.array([now]))[0]) <= last and total < (n_events or np.inf):
        if len(parts) > most:
            raise DataError(_TOO_LONG.format(most))
        rows = replace(at_instant(dyads.sender, dyads.receiver, (time, tick)), type=dyads.type)
        rows = rows.take(hazard.at_risk(rows))
        expected = (time - now) * np.exp(hazard.evaluate(rows, no_events).log_hazard)
        if not total + expected.sum() < MOST_EVENTS:
            raise DataError(
                f"The hazards at time {time:.6g} are missing, or give over {MOST_EVENTS:,} "
                "events. Weaken the effects that feed on themselves, for example with log1p() "
                "around a count, or stop sooner."
            )
        if history.is_end is None:
            counts = rng.poisson(expected).clip(max=1 if always.once else MOST_EVENTS)
        else:  # a cell has room for one start or end, so the fitted count is its probability
            counts = (rng.random(len(expected)) < expected).astype(np.int64)
        events = rows.take(rng.permutation(np.arange(len(counts)).repeat(counts)))
        if process.weights is not None:
            events = replace(events, weight=process.weights(rng, len(events.time)))
        events = hazard.marked(events)
        hazard.add(events)
        parts.append(events)
        total += len(events.time)
        tick += 1
        now = time
    return join(parts).take(slice(n_events))


def continued(plan: RatePlan, parts: list[Stream], ends: Floats) -> Events:
    """Append simulated events to the observed. `ends` is NaN where the last event is the end.

    Of the other columns, new events have the type, the weight and those of their sequence.
    """
    log = plan.log
    rows = observed_rows(plan)
    old = log.stream.pairs().take(rows)
    stream = join([old, *(replace(x, tick=0 * x.tick) for x in parts)])
    sequences = plan.risk.sequences
    sequence = sequence_of(sequences, stream)
    observed = log.extra.iloc[rows].reset_index(drop=True)
    extra = observed.reindex(pd.RangeIndex(len(stream.time)))
    for name in extra:
        if name in log.of_sequences:
            extra[name] = log.of_sequences[name].array.take(sequence)
        if str(name) in log.type_columns:
            extra[name] = np.array(log.types, dtype=object)[stream.type]
        # The log does not record which column its weights came from.
        if old.weight is not None and observed[name].tolist() == old.weight.tolist():
            extra[name] = stream.weight
    order, tick = in_instants(stream.time, sequence, stream.tick)
    end = None if several(sequences) or np.isnan(ends[0]) else float(ends[0])
    log = changed(
        log, stream=replace(stream.take(order), tick=tick), actors=plan.risk.actors, end=end,
        extra=extra.take(order).reset_index(drop=True),
        sequences=sequences and replace(sequences, end=ends),
    )  # fmt: skip
    return with_lengths(log, plan.risk.directed)
