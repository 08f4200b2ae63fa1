"""Decide what the terms of a formula mean on a table.

The table says whether there is an intercept, whether `actor` is a column, and whether `by` holds
labels. A fit keeps the resolved terms, so they have the same meaning on any other rows.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats
from remgof_r.covariates.expression import Expression
from remgof_r.design.formula import (
    INTERCEPT,
    NO_INTERCEPT,
    SMOOTH,
    TIME_VARYING,
    Term,
    parse_formula,
)
from remgof_r.design.inputs import complete_values, period_length
from remgof_r.errors import FormulaError, ModelError, listing
from remgof_r.events.labels import label_text
from remgof_r.risk.dyads import Period
from remgof_r.table.rates import jumps
from remgof_r.table.table import CaseControl

MAX_CURVES = 50  # of one term; each has its own smoothing parameters


def resolve(term: Term, table: CaseControl) -> tuple[Term, ...]:
    """Return the term, or one for each curve of a smooth by labels."""
    if term.kind not in (SMOOTH, TIME_VARYING) or term.by is None or term.level is not None:
        return (with_actors(term, table),)
    by = complete_values(term.by, table.scope, term.label)
    if not isinstance(by, pd.Categorical):
        return (term,)
    labels = _labels(term, by.remove_unused_categories(), table)
    # As in a linear term, the first label is the reference of tv(labels).
    curves = labels[1:] if term.kind == TIME_VARYING else labels
    return tuple(replace(term, label=f"{term.label}[{x}]", level=x, labels=labels) for x in curves)


def with_actors(term: Term, table: CaseControl) -> Term:
    """Mark re(actor) as an effect of each row's actors, unless the table has such a column."""
    if not term.names_actor or "actor" in table.scope.names():
        return term
    two_mode = table.plan is not None and table.plan.risk.modes is not None
    return replace(term, actors="two-mode" if two_mode else "one-mode")


def _labels(term: Term, by: pd.Categorical, table: CaseControl) -> tuple[str, ...]:
    """Return the labels in `by`, and refuse them if their curves cannot be estimated."""
    assert term.by is not None
    text = term.by.text
    count = len(by.categories)
    pairs = table.outcome.pairs
    if count > MAX_CURVES:
        raise ModelError(
            f"In {term.label}, {text} has {count:,} labels; the limit is {MAX_CURVES} curves. "
            f"Merge labels, or use a random effect, such as re({text}, by=x) for slopes or "
            f"re({text}, every=30) for changes over time."
        )
    labels = tuple(map(label_text, by.categories))
    events = np.bincount(by.codes[table.outcome.cases], minlength=count)
    if not events.all():
        raise ModelError(
            f"In {term.label}, only controls have the label(s) "
            f"{listing(by.categories[events == 0])}, so they have no curve to estimate. Merge "
            "them with other labels, or remove those dyads from the risk set."
        )
    if term.kind == TIME_VARYING:
        if count == 1:
            raise ModelError(
                f"{term.label} compares labels, but {text} is {labels[0]!r} in every row. "
                "Remove the term."
            )
        return labels
    values = [complete_values(x, table.scope, term.label) for x in term.variables]
    numbers = [x for x in values if not isinstance(x, pd.Categorical)]
    if numbers and pairs.differ(by.codes) and not any(map(pairs.differ, numbers)):
        names = [x.text for x in term.variables]
        remedy = f"write the term with by={text} == {labels[1]!r}, for each label except the first"
        raise ModelError(
            f"In {term.label}, {' and '.join(names)} is the same for a whole set, so the sum of "
            "the curves cancels from the likelihood. For the differences between them, "
            f"{f'write tv({text})' if names == ['time'] else remedy}."
        )
    return labels


def model_terms(formula: str, table: CaseControl) -> tuple[Term, ...]:
    """Parse a formula. The intercept comes first, whether or not the formula has it."""
    terms = parse_formula(formula)
    if table.outcome.pairs.is_centred:  # then a constant cancels
        if INTERCEPT in terms:
            raise FormulaError(NO_INTERCEPT.format(1))
        return terms
    others = tuple(term for term in terms if term != INTERCEPT)
    if INTERCEPT.label in [term.label for term in others]:
        raise FormulaError(
            "A model of rates has its intercept already. Remove the term intercept, or write 1. "
            "For a column of that name, write col('intercept')."
        )
    return (INTERCEPT, *others)


def split_for_terms(terms: Iterable[Term], table: CaseControl) -> CaseControl:
    """Split the intervals of an exact table wherever one of these terms changes."""
    return table.outcome.split_for(table, *_changes(terms, table))


def jumps_of(terms: Iterable[Term], table: CaseControl, span: Period) -> Floats:
    """Return the times within a span at which these terms jump, if there is no event."""
    expressions, periods = _changes(terms, table)
    return jumps(table, expressions, periods, span)


def check_intervals(term: Term, table: CaseControl) -> None:
    """Refuse a term that changes within an interval of an exact table."""
    table.outcome.check_constant(table, term.label, *_changes([term], table))


def _changes(terms: Iterable[Term], table: CaseControl) -> tuple[list[Expression], list[float]]:
    """Return what makes these terms change: their expressions, and the lengths of their periods."""
    expressions: list[Expression] = []
    periods = []
    for term in terms:
        # Periods read the time too, but change only at their ends.
        expressions += replace(term, every=None).expressions
        if term.every:
            periods.append(period_length(term, table.rows.clock))
    return expressions, periods
