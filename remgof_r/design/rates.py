"""The terms of a formula on a table: a model of rates has an intercept, and no other has one."""

from collections.abc import Iterable

from remgof_r.arrays import Floats
from remgof_r.covariates.expression import Expression
from remgof_r.design.formula import INTERCEPT, NO_INTERCEPT, TIME, Term, parse_formula
from remgof_r.design.groups import period_length
from remgof_r.errors import FormulaError
from remgof_r.risk.dyads import Period
from remgof_r.table.outcomes import Rates
from remgof_r.table.rates import jumps
from remgof_r.table.table import CaseControl


def model_terms(formula: str, table: CaseControl) -> tuple[Term, ...]:
    """Parse a formula. The intercept comes first, whether or not the formula has it."""
    terms = parse_formula(formula)
    if not isinstance(table.outcome, Rates):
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


def refined_for(terms: Iterable[Term], table: CaseControl) -> CaseControl:
    """Split the intervals of an exact table wherever one of these terms changes."""
    terms = list(terms)
    periods = [x for term in terms for x in _periods(term, table)]
    return table.outcome.refined(table, [x for term in terms for x in _expressions(term)], periods)


def jumps_of(terms: Iterable[Term], table: CaseControl, span: Period) -> Floats:
    """Return the times within a span at which these terms jump, if there is no event."""
    terms = list(terms)
    periods = [x for term in terms for x in _periods(term, table)]
    return jumps(table, [x for term in terms for x in _expressions(term)], periods, span)


def check_intervals(term: Term, table: CaseControl) -> None:
    """Refuse a term that changes within an interval of an exact table."""
    table.outcome.check_constant(table, term.label, _expressions(term), _periods(term, table))


def _expressions(term: Term) -> tuple[Expression, ...]:
    return (
        term.expressions[:-1] if term.every and term.expressions[-1] is TIME else term.expressions
    )


def _periods(term: Term, table: CaseControl) -> list[float]:
    return [period_length(term, table.rows.clock)] if term.every else []
