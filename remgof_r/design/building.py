"""Learn each term's levels or basis from a table, and refuse terms that cannot be fitted."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from math import isqrt, prod

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats, chunks
from remgof_r.design.design import Design, Part
from remgof_r.design.formula import INTERCEPT, LINEAR, OFFSET, RANDOM, SMOOTH, TIME_VARYING, Term
from remgof_r.design.inputs import Inputs, read_inputs, row_keys, without_unused
from remgof_r.design.margins import coded, is_contained
from remgof_r.design.resolving import check_intervals, resolve
from remgof_r.design.spline import LONG, Spline, build_spline
from remgof_r.errors import FormulaError, ModelError
from remgof_r.parallel import one_thread
from remgof_r.table.contrasts import Pairs
from remgof_r.table.table import CaseControl

MAX_COEFFICIENTS = 5_000  # in a square matrix
MAX_LEVELS = 1_000_000  # of all random effects
MAX_PRODUCTS = 4 * 10**12  # in one Hessian: controls times the square of the dense columns


def build_design(terms: Sequence[Term], table: CaseControl, bases: Sequence[Part] = ()) -> Design:
    """Evaluate the terms. Take a spline from its term in `bases`, or else from mgcv.

    A term that `*` implies is left out if another term holds it, or if it cancels.
    """
    fitted = [x for term in terms if term.kind != OFFSET for x in resolve(term, table)]
    offsets = tuple(term for term in terms if term.kind == OFFSET)
    if not fitted:
        raise FormulaError("The formula has only offsets, so nothing to estimate. Add a term.")
    pairs = table.outcome.pairs
    for term in offsets:
        check_intervals(term, table)
        values = read_inputs(term, table.scope).variables[0]
        pairs.check_offset(term.label, values, _causes(term, table))
    needless = [x for x in fitted if x.implied and is_contained(x, fitted, table.scope)]
    implied = (x for x in fitted if x.implied and x not in needless)
    cancelled = [x for x in implied if _cancels(read_inputs(x, table.scope), pairs)]
    kept = [x for x in fitted if x not in needless + cancelled]
    return Design(make_parts(kept, table, bases), offsets, tuple(x.label for x in cancelled))


def smooth_parts(
    terms: Sequence[Term], table: CaseControl, skipped: tuple[type[Exception], ...]
) -> tuple[Part, ...]:
    """Build the smooth terms one by one, as `bases`. One that raises a `skipped` is left out."""
    parts: list[Part] = []
    for term in (term for term in terms if term.k):
        with one_thread(), suppress(*skipped):
            parts += build_design([term], table).parts
    return tuple(parts)


def varying_inputs(term: Term, table: CaseControl, pairs: Pairs) -> Inputs:
    """Read a term's inputs, and refuse a term that cancels in every set."""
    check_intervals(term, table)
    inputs = read_inputs(term, table.scope)
    if inputs.labelled:
        inputs = Inputs(without_unused(inputs.variables), inputs.by)
    if term != INTERCEPT and _cancels(inputs, pairs):
        raise ModelError(f"{term.label} {pairs.why_cancelled(_causes(term, table))}")
    return inputs


def _causes(term: Term, table: CaseControl) -> str:
    """List what can make this term the same for a case and its controls."""
    causes = "an attribute of the sender under strata='sender', or an indicator that is "
    causes += "already 1 for every dyad"
    if term.kind != TIME_VARYING:
        causes = "time, a property of the event, " + causes
    if table.rows.members is not None:
        causes += table.rows.members.why_constant
    if term.names_actor and not term.actors:
        causes += ". Here 'actor' is your own column; rename it to get an effect of both ends"
    return causes


def _cancels(inputs: Inputs, pairs: Pairs) -> bool:
    values = row_keys(inputs.variables) if inputs.labelled else list(inputs.variables)
    if inputs.by is not None:
        values = [inputs.by, *(x * (inputs.by != 0) for x in values)]
    return not any(map(pairs.differ, values))


def check_size(terms: Sequence[Term], levels_of: Mapping[Term, pd.Index], rows: int) -> None:
    """Refuse a model past the limits, before anything of its size is allocated."""
    widths = [len(levels_of[term]) if term in levels_of else prod(term.k) for term in terms]
    levels = sum(w for w, term in zip(widths, terms, strict=True) if term.kind == RANDOM)
    if levels > MAX_LEVELS:
        raise ModelError(
            f"The random effects have {levels:,} levels; the limit is {MAX_LEVELS:,}. Each control "
            "can add a level to re(dyad), so draw fewer controls, or use a coarser grouping, such "
            "as re(sender) + re(receiver)."
        )
    others = [0 if term.kind == RANDOM else w for w, term in zip(widths, terms, strict=True)]
    if (total := sum(others)) > MAX_COEFFICIENTS:
        widest = int(np.argmax(others))
        raise ModelError(
            f"The model has about {total:,} coefficients outside random effects, "
            f"{others[widest]:,} of them in {terms[widest].label}; the limit is "
            f"{MAX_COEFFICIENTS:,}. Enter a grouping as a random effect, re(group), or lower k."
        )
    dense = sum(w for w, term in zip(widths, terms, strict=True) if term not in levels_of)
    if rows * dense**2 > MAX_PRODUCTS:
        raise ModelError(
            f"The design has {rows:,} controls and {dense:,} dense columns. For so many controls, "
            f"the limit is {isqrt(MAX_PRODUCTS // rows):,} columns, because a fit would take many "
            "hours. Use a smaller k, fewer controls, or a sample of the events, such as cases=0.1."
        )


def make_parts(
    terms: Sequence[Term], table: CaseControl, bases: Sequence[Part] = ()
) -> tuple[Part, ...]:
    """Learn each resolved term's levels or basis from the data, unless it is among `bases`.

    Only one term's values are in memory at a time.
    """
    pairs = table.outcome.pairs
    levels = {}
    for term in terms:
        if (inputs := varying_inputs(term, table, pairs)).labelled:
            levels[term] = inputs.variables[0].categories
        del inputs  # before those of the next term are read
    check_size(terms, levels, len(pairs))
    known = {part.term: part.spline for part in bases}
    built: dict[str, Spline] = {}

    def learnt_part(term: Term) -> Part:
        if term not in levels:
            inputs = read_inputs(term, table.scope)
            return _numeric_part(term, inputs, pairs, known.get(term), built)
        if term.is_product and term.kind == LINEAR:
            return coded(term, terms, table.scope, pairs)
        return Part(term, levels=levels[term])

    return tuple(map(learnt_part, terms))


def _numeric_part(
    term: Term, inputs: Inputs, pairs: Pairs, known: Spline | None, built: dict[str, Spline]
) -> Part:
    """The curves of a smooth by labels share one basis, which `built` keeps."""
    used = inputs if inputs.by is None else inputs[np.flatnonzero(inputs.by)]
    quantiles = tuple(_quantiles(x) for x in used.variables)
    if known is not None or not term.k:
        return Part(term, spline=known, quantiles=quantiles)
    # A constant cancels from the differences, unless a `by` that varies multiplies it.
    cancels = inputs.by is None or not pairs.differ(inputs.by)
    # As in mgcv, the curves of a smooth by labels are centred in any case, over all rows.
    by_labels = term.kind == SMOOTH and term.level is not None
    if term.written not in built:
        values = inputs.variables
        if pairs.start[-1] <= LONG:  # the rounding of a basis depends on the order of the rows
            values = inputs[pairs.in_gam_order()].variables
        whole = replace(term, label=term.written, level=None)
        built[term.written] = build_spline(whole, values, cancels or by_labels)
    part = Part(term, spline=built[term.written], quantiles=quantiles)
    # A function of time that all labels share cancels too: remove it from the first.
    cancels |= by_labels and term.level == term.labels[0]
    if cancels and not all(pairs.differ(x) for x in inputs.variables):
        return _without_cancelled(part, Inputs(inputs.variables), pairs)
    return part


def _without_cancelled(part: Part, inputs: Inputs, pairs: Pairs) -> Part:
    """Remove the unpenalised functions of time alone from a surface such as te(x, time).

    They belong to the baseline: neither the likelihood nor a penalty depends on them.
    """
    assert part.spline is not None
    free, penalised = np.split(part.penalty_axes, [part.null_dimension], axis=1)
    cancelled = prod(
        1 if bs == "cc" else 2  # a constant, and a line
        for x, bs in zip(inputs.variables, part.term.bs, strict=True)
        if not pairs.differ(x)
    )
    cancelled -= 1  # centring has removed the constant
    if not cancelled:
        return part
    # The directions that cancel are those in which the contrasts of the rows have no size.
    squares = np.zeros((part.null_dimension, part.null_dimension))
    for some, rows in map(pairs.part, chunks(len(pairs.start) - 1, 65_536)):
        functions = part.matrix(inputs[rows]) @ free
        gaps = np.array([some.contrast(x) for x in functions.T])
        squares += gaps @ gaps.T
    axes = np.linalg.eigh(squares).eigenvectors
    kept = np.hstack([penalised, free @ axes[:, cancelled:]])
    return replace(part, spline=part.spline.restricted(kept))


def _quantiles(values: Floats) -> Floats:
    """For the range and the rug of a plot. A long column is thinned; its ends stay exact."""
    ordered = np.sort(values[:: 2 * (len(values) // 200_000) + 1])
    quantiles: Floats = ordered[np.linspace(0, len(ordered) - 1, 101).astype(int)]
    quantiles[[0, -1]] = values.min(), values.max()
    return quantiles
