"""Read a covariate that need not be in the model."""

import ast
from typing import Any

from remgof_r.covariates.expression import TERM_FUNCTIONS, parse_expression
from remgof_r.covariates.syntax import COLON, check_nesting, has_operator, parse_text
from remgof_r.design.formula import LINEAR, RANDOM, Term, find_term, parse_term, split_level
from remgof_r.design.resolving import resolve
from remgof_r.table.table import CaseControl


def read_covariate(table: CaseControl, covariate: Any) -> tuple[Term, CaseControl]:
    """Return a term for text, an array or a function, and a table on which it can be evaluated."""
    if isinstance(covariate, str):
        if covariate in table.scope.names() and not covariate.isidentifier():
            return Term(covariate, LINEAR, (parse_expression(f"col({covariate!r})"),)), table
        if covariate.strip() == "actor" and "actor" not in table.scope.names():
            return Term("actor", RANDOM, (parse_expression("actor"),)), table
        written, level = split_level(covariate)
        if level:
            curves = resolve(parse_term(written), table)
            return curves[find_term(covariate, [curve.label for curve in curves])], table
        node = parse_text(covariate)
        check_nesting(node)
        is_call_of_term = isinstance(node, ast.Call) and ast.unparse(node.func) in TERM_FUNCTIONS
        if is_call_of_term or has_operator(node, COLON):
            return parse_term(covariate), table
        expression = parse_expression(covariate)
        return Term(expression.text, LINEAR, (expression,)), table
    name = "covariate"
    while name in table.scope.names():
        name += "_"
    given = getattr(covariate, "__name__", None) or getattr(covariate, "name", None)
    label = given if isinstance(given, str) and given != "<lambda>" else "covariate"
    return Term(label, LINEAR, (parse_expression(name),)), table.assigned(name, covariate)
