"""Split a formula into its terms, and expand its interactions by R's rules."""

from __future__ import annotations

import ast
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, Literal

import numpy as np

from remgof_r.covariates.durations import TimeOption, time_option
from remgof_r.covariates.expression import (
    FUNCTIONS,
    TERM_FUNCTIONS,
    Expression,
    expression_of,
    parse_expression,
)
from remgof_r.covariates.syntax import (
    COLON,
    check_nesting,
    colon_text,
    constant,
    has_operator,
    is_number,
    keywords,
    operands,
    parse_text,
    swallows_sum,
    text_of,
)
from remgof_r.errors import FormulaError, check_choice, listing, suggest

LINEAR = "linear"
SMOOTH = "smooth"
TIME_VARYING = "time-varying"
RANDOM = "random"
OFFSET = "offset"

SMALLEST_K = {"tp": 3, "cr": 3, "cc": 4, "ps": 4, "bs": 5}
TIME = parse_expression("time")
MAX_THIN_PLATE_K = 500  # mgcv takes very long to build a larger one
MAX_TERMS = 1_000  # from one summand; each further `*` doubles their number
_OPTIONS = {
    "s": ("k", "bs", "by", "knots"),
    "tv": ("k", "bs", "knots"),
    "te": ("k", "bs", "by"),
    "re": ("by", "every"),
    "offset": (),
}


@dataclass(frozen=True)
class Term:
    """One term of a formula. `tv(x)` is a smooth of `time` with `by=x`.

    The variables of the linear term `x:z` are its factors.
    """

    label: str
    kind: str
    variables: tuple[Expression, ...]
    by: Expression | None = None
    k: tuple[int, ...] = ()  # basis size, for each variable of a smooth
    bs: tuple[str, ...] = ()  # basis type, likewise
    knots: tuple[float, ...] = ()  # the two ends of a cyclic basis, if given
    every: TimeOption | None = None  # the length of a random effect's periods
    implied: bool = field(default=False, compare=False)  # only by a `*`, so it may be left out
    # The rest depends on the table, and `resolve` sets it.
    actors: Literal["one-mode", "two-mode"] | None = None  # for an effect of each row's actors
    labels: tuple[str, ...] = ()  # all that `by` holds, if it holds labels
    level: str | None = None  # the one of them whose curve this is

    @property
    def expressions(self) -> tuple[Expression, ...]:
        """All that the term reads from a table's columns: variables, `by`, the time of periods."""
        read = [*(() if self.actors else self.variables), self.by, TIME if self.every else None]
        return tuple(x for x in read if x is not None)

    @property
    def is_product(self) -> bool:
        """Whether the term joins several factors by ':'."""
        return not self.k and len(self.variables) > 1

    @property
    def axis(self) -> str:
        """The name of what the term's effect is a function of; for a surface, of the first."""
        return self.label if self.is_product else self.variables[0].text

    @property
    def names_actor(self) -> bool:
        """Whether the term is re(actor), with any options."""
        return self.kind == RANDOM and self.variables[0].text == "actor"

    @property
    def written(self) -> str:
        """The label in the formula, which the curves of a smooth by labels share."""
        return self.label if self.level is None else self.label.removesuffix(f"[{self.level}]")


INTERCEPT = Term("intercept", LINEAR, (parse_expression("1"),))
NO_INTERCEPT = (
    "The constant {} cannot be a term: an intercept cancels between a case and its controls. "
    "Remove it. A model of rates, from sample(design='rate'), always has an intercept."
)


def parse_formula(text: str) -> tuple[Term, ...]:
    """Read and check a formula; return its terms in order."""
    if swallows_sum(text):
        raise FormulaError(
            "'+' binds before a comparison or a logical operator, which would make the whole "
            "formula one term. Add brackets: x + (z > 0) is two terms, and (x + z) > 0 is one."
        )
    terms = []
    alone = set()  # the labels that are written outside any interaction
    for node in summands(parse_text(text)):
        check_nesting(node)
        if is_interaction(node):
            terms += _expanded(node)
        else:
            term = _term(node)
            if term.label in alone:
                raise FormulaError(f"The formula has {term.label} twice. Remove one.")
            alone.add(term.label)
            terms.append(term)
    return tuple(_merged(terms))


def parse_term(text: str) -> Term:
    """Read text that stands for one term. Here `x * z` is the product alone, as `x:z` is."""
    node = parse_text(text)
    if has_operator(node, ast.Mult):
        check_nesting(node)
        return _term(node)
    term, *others = parse_formula(text)
    if others:
        raise FormulaError(
            f"{text} is several terms, such as {term.label} and {others[0].label}. Give each term "
            "on its own."
        )
    return term


def formula_of(terms: Iterable[str]) -> str:
    """Join terms. In brackets, one such as `x > 0` stays separate from those added to it."""
    return " + ".join(f"({term})" if swallows_sum(f"x + {term}") else term for term in terms)


def factor_texts(text: str) -> list[str]:
    """Return the same for x:z, z:x and x * z, in any spacing."""
    node = parse_text(text)
    check_nesting(node)
    return sorted(map(ast.unparse, operands(node, ast.Mult | COLON)))


def find_term(wanted: object, labels: Sequence[str]) -> int:
    """Return the position of one term. See `find_terms`."""
    positions = find_terms(wanted, labels)
    if len(positions) > 1:
        raise FormulaError(
            f"{wanted} has one curve for each label. Name one of "
            f"{listing(labels[i] for i in positions)}."
        )
    return positions[0]


def find_terms(wanted: object, labels: Sequence[str]) -> list[int]:
    """Return the position of a term given by position, or by label in any spacing or quoting.

    s(x, by=team) stands for all its curves: s(x, by=team)[a], s(x, by=team)[b] and so on. The
    factors of a product may be in any order.
    """
    if isinstance(wanted, int | np.integer) and not isinstance(wanted, bool):
        if not -len(labels) <= wanted < len(labels):
            raise FormulaError(f"There is no term {wanted}: use 0 to {len(labels) - 1}.")
        return [int(wanted) % len(labels)]
    label = wanted
    if isinstance(wanted, str) and wanted not in labels:
        written, level = split_level(wanted)
        node = parse_text(written)
        check_nesting(node)
        label = text_of(node) + level
    if label in labels:
        return [labels.index(label)]
    if curves := [i for i, known in enumerate(labels) if split_level(known)[0] == label]:
        return curves
    if isinstance(wanted, str) and not split_level(wanted)[1]:
        for i, known in enumerate(labels):
            with suppress(FormulaError):  # the label of a curve is no formula
                if factor_texts(known) == factor_texts(wanted):
                    return [i]
    raise FormulaError(f"There is no term {wanted!r}. {suggest(label, labels)}")


def split_level(label: str) -> tuple[str, str]:
    """Split "s(x, by=team)[a]" into "s(x, by=team)" and "[a]". Other labels end with ""."""
    written, mark, level = label.strip().partition(")[")
    return (f"{written})", f"[{level}") if mark and level.endswith("]") else (label, "")


def _product(factors: tuple[Expression, ...], implied: bool = False) -> Term:
    label = factors[0].text if len(factors) == 1 else colon_text(x.node for x in factors)
    return Term(label, LINEAR, factors, implied=implied)


def _term(node: ast.expr) -> Term:
    label = ast.unparse(node)
    if not (isinstance(node, ast.Call) and ast.unparse(node.func) in TERM_FUNCTIONS):
        if isinstance(node, ast.Constant) and not isinstance(node.value, str):
            if label == "1":
                return INTERCEPT
            raise FormulaError(NO_INTERCEPT.format(label))
        return Term(label, LINEAR, (expression_of(node),))
    name = ast.unparse(node.func)
    options = keywords(node)
    for option in options:
        if option not in _OPTIONS[name]:
            raise FormulaError(
                f"{name}() has no option {option!r}. {suggest(option, _OPTIONS[name])}"
            )
    if len(node.args) not in ((2, 3) if name == "te" else (1,)):
        wanted = "two or three variables" if name == "te" else "one variable"
        raise FormulaError(
            f"{label} must have {wanted}, with options given by name. "
            "A smooth of one variable is s(x); of several, te(x, z)."
        )
    variables = tuple(expression_of(argument) for argument in node.args)
    given_by = options.pop("by", None)
    by = None if given_by is None or ast.unparse(given_by) == "None" else expression_of(given_by)
    values = {key: constant(value, f"{key} in {label}") for key, value in options.items()}
    if name in ("re", "offset"):
        given = values.get("every")
        every = None if given is None else time_option(name, "every", given)
        return Term(label, RANDOM if name == "re" else OFFSET, variables, by, every=every)
    k, bs, knots = _basis_options(label, values, len(variables))
    if name == "tv":
        return Term(label, TIME_VARYING, (TIME,), variables[0], k, bs, knots)
    return Term(label, SMOOTH, variables, by, k, bs, knots)


def _basis_options(
    label: str, options: dict[str, Any], count: int
) -> tuple[tuple[int, ...], tuple[str, ...], tuple[float, ...]]:
    def each(name: str, default: object) -> tuple[Any, ...]:
        value = options.get(name, default)
        values = value if isinstance(value, tuple) else (value,) * count
        if len(values) != count:
            raise FormulaError(f"In {label}, give one {name}, or one for each variable.")
        return values

    sizes = each("k", 10 if count == 1 else 5)
    bases = each("bs", "tp" if count == 1 else "cr")
    for k, bs in zip(sizes, bases, strict=True):
        if bs == "re":
            raise FormulaError(f"In place of {label}, write a random effect as re(group).")
        check_choice("bs", bs, SMALLEST_K, FormulaError)
        if not isinstance(k, int) or k < SMALLEST_K[bs]:
            raise FormulaError(f"In {label}, k must be a whole number, {SMALLEST_K[bs]} or more.")
        if bs == "tp" and k > MAX_THIN_PLATE_K:
            raise FormulaError(
                f"In {label}, k is above {MAX_THIN_PLATE_K}, the limit for a thin-plate basis. "
                "Lower k, or use bs='cr' or bs='ps'."
            )
    knots = options.get("knots", ())
    two_ends = isinstance(knots, tuple) and len(knots) == 2 and all(map(is_number, knots))
    if knots != () and not (bases == ("cc",) and two_ends and knots[0] < knots[1]):
        raise FormulaError(
            f"In {label}, knots gives the two ends of a cycle, as in bs='cc', knots=(0, 24)."
        )
    return sizes, bases, tuple(float(end) for end in knots)


def summands(root: ast.expr) -> list[ast.expr]:
    """Split a sum, without recursion: a formula may have hundreds of terms."""
    pending = [root]
    parts = []
    while pending:
        node = pending.pop()
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
            pending += [node.right, node.left]
        elif has_operator(node, ast.Sub):
            raise FormulaError(
                "A formula cannot subtract a term, and has no intercept to remove. "
                "For a difference write I(x - z), also within a product: I(x - 40) * z."
            )
        else:
            parts.append(node)
    return parts


def is_interaction(node: ast.expr) -> bool:
    """Whether this joins factors by `*` or `:`. With a number among them, it is arithmetic."""
    operands = [operand for group in _groups(node) for operand in group]
    return len(operands) > 1 and not any(map(_is_constant, operands))


def _expanded(node: ast.expr) -> list[Term]:
    """Return the terms of an interaction, the lower orders first."""
    groups = (reduce(_joined, map(_operand, group)) for group in _groups(node))
    return sorted(reduce(_crossed, groups), key=lambda product: len(product.variables))


def _groups(node: ast.expr) -> list[list[ast.expr]]:
    """Split `a * b:c` into [a] and [b, c]. In the tree, both operators have one precedence."""
    groups: list[list[ast.expr]] = [[]]
    start = node.col_offset  # a left operand starts later only if it is in brackets
    while isinstance(node, ast.BinOp) and has_operator(node, ast.Mult | COLON):
        if node.col_offset > start:
            break
        groups[0].insert(0, node.right)
        if isinstance(node.op, ast.Mult):
            groups.insert(0, [])
        node = node.left
    groups[0].insert(0, node)
    return groups


def _is_constant(node: ast.expr) -> bool:
    """Whether an expression names nothing except functions of numbers, as log(2) does."""
    nodes = list(ast.walk(node))
    functions = [x.func for x in nodes if isinstance(x, ast.Call)]
    return all(x in functions and x.id in FUNCTIONS for x in nodes if isinstance(x, ast.Name))


def _operand(node: ast.expr) -> list[Term]:
    products = []
    for summand in summands(node):
        if _is_constant(summand):
            raise FormulaError(
                f"A number cannot be a term within ({ast.unparse(node)}). To use the sum as one "
                f"factor, write I({ast.unparse(node)})."
            )
        if is_interaction(summand):
            products += _expanded(summand)
        else:
            products.append(_product((expression_of(summand),)))
    return products


def _crossed(left: list[Term], right: list[Term]) -> list[Term]:
    lower = [replace(product, implied=True) for product in (*left, *right)]
    return _merged([*lower, *_joined(left, right)])


def _joined(left: list[Term], right: list[Term]) -> list[Term]:
    if len(left) * len(right) > MAX_TERMS:
        raise FormulaError(
            f"An interaction makes more than {MAX_TERMS:,} terms. Write those that you need "
            "with ':', as in x + z + x:z."
        )
    if left == right and len(left) == 1 == len(left[0].variables):
        text = colon_text([left[0].variables[0].node])
        raise FormulaError(
            f"{text} cannot interact with itself. For its square, write {text} ** 2."
        )
    return _merged(
        _product(
            tuple(dict.fromkeys(one.variables + other.variables)), one.implied or other.implied
        )
        for one in left
        for other in right
    )


def _merged(terms: Iterable[Term]) -> list[Term]:
    """Keep the first of those with the same factors. It is implied only if all of them are."""
    merged: dict[object, Term] = {}
    for term in terms:
        key = frozenset(term.variables) if term.kind == LINEAR else term.label
        first = merged.get(key, term)
        merged[key] = replace(first, implied=first.implied and term.implied)
    return list(merged.values())
