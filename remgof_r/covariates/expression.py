"""Expressions over columns and statistics, checked against a whitelist and interpreted.

A missing value stays missing through every operator and function.
"""

import ast
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, Protocol

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats
from remgof_r.covariates.catalogue import STATISTICS
from remgof_r.covariates.exogenous import DEGREES
from remgof_r.covariates.statistic import Statistic
from remgof_r.covariates.syntax import (
    COLON,
    check_nesting,
    constant,
    is_number,
    keywords,
    parse_text,
)
from remgof_r.covariates.values import CALENDAR, WEEKDAY, Values, as_factor, same_label
from remgof_r.errors import FormulaError, suggest

TERM_FUNCTIONS = ("s", "tv", "te", "re", "offset")
_COLUMN_FUNCTIONS = ("col", "factor", "same", "difference")
LIFTS = ("mean", "total", "least", "greatest", "spread")


def _logical(function: Callable[..., Any]) -> Callable[..., Floats]:
    """Make a logical function return 0 or 1, and NaN where an operand is NaN."""

    def apply(*operands: Floats) -> Floats:
        result = np.asarray(function(*operands), dtype=float)
        for operand in operands:
            result = np.where(np.isnan(operand), np.nan, result)
        return result

    return apply


def _where(condition: Floats, yes: Floats, no: Floats) -> Floats:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, yes, no))


_OPERATORS: dict[type[ast.AST], Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Not: _logical(np.logical_not),
    ast.And: _logical(np.logical_and),
    ast.Or: _logical(np.logical_or),
    ast.BitAnd: _logical(np.logical_and),
    ast.BitOr: _logical(np.logical_or),
    ast.Eq: _logical(np.equal),
    ast.NotEq: _logical(np.not_equal),
    ast.Lt: _logical(np.less),
    ast.LtE: _logical(np.less_equal),
    ast.Gt: _logical(np.greater),
    ast.GtE: _logical(np.greater_equal),
}

# name -> (function, number of arguments)
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    "I": (np.positive, 1),
    "abs": (np.abs, 1),
    "cos": (np.cos, 1),
    "exp": (np.exp, 1),
    "floor": (np.floor, 1),
    "log": (np.log, 1),
    "log1p": (np.log1p, 1),
    "maximum": (np.maximum, 2),
    "minimum": (np.minimum, 2),
    "sin": (np.sin, 1),
    "sqrt": (np.sqrt, 1),
    "where": (_where, 3),
}


class Scope(Protocol):
    """A table on which an expression can be evaluated."""

    @property
    def size(self) -> int:
        """The number of rows."""

    def names(self) -> list[str]:
        """List the columns."""

    def column(self, name: str) -> Values:
        """Return one column."""

    def statistic(self, stat: Statistic) -> Floats:
        """Return one statistic of the history."""

    def lifted(self, function: str, expression: "Expression") -> Floats:
        """Summarise an expression over the pairs or the members of each row, by one of `LIFTS`."""


_Evaluator = Callable[[Scope], Any]


@dataclass(frozen=True)
class Expression:
    """A checked expression. Two are equal when their normalised text is.

    `columns` and `statistics` are those that it reads outside the `LIFTS`, whose arguments are in
    `inner`.
    """

    text: str
    node: ast.expr = field(compare=False, repr=False)
    columns: tuple[str, ...] = field(compare=False, repr=False)
    statistics: tuple[Statistic, ...] = field(compare=False, repr=False)
    evaluator: _Evaluator = field(compare=False, repr=False)
    inner: tuple["Expression", ...] = field(compare=False, repr=False)

    @property
    def all_columns(self) -> tuple[str, ...]:
        """The columns that it reads anywhere."""
        return (*self.columns, *(name for x in self.inner for name in x.all_columns))

    @property
    def all_statistics(self) -> tuple[Statistic, ...]:
        """The statistics that it reads anywhere."""
        return (*self.statistics, *(stat for x in self.inner for stat in x.all_statistics))

    def evaluate(self, scope: Scope) -> Values:
        """Return one value for each row: a float array or a Categorical."""
        with np.errstate(all="ignore"):
            values = self.evaluator(scope)
        if isinstance(values, str):
            raise FormulaError(f"{self.text} is text. To name a column, write col({self.text}).")
        return np.full(scope.size, float(values)) if np.ndim(values) == 0 else values

    @property
    def bare_statistic(self) -> Statistic | None:
        """The statistic, if the expression is one and nothing else."""
        is_bare = isinstance(self.node, ast.Call) and ast.unparse(self.node.func) in STATISTICS
        return self.statistics[0] if is_bare and self.statistics else None

    def __reduce__(self) -> tuple[Any, ...]:
        # The evaluator is a closure, which cannot be pickled.
        return parse_expression, (self.text,)


def parse_expression(text: str) -> Expression:
    """Read and check one expression."""
    return expression_of(parse_text(text))


def product_of(factors: Iterable[Expression]) -> Expression:
    """Multiply expressions of numbers."""
    nodes = (factor.node for factor in factors)
    return expression_of(reduce(lambda left, right: ast.BinOp(left, ast.Mult(), right), nodes))


def expression_of(node: ast.expr, *, numeric: bool = False) -> Expression:
    """Check one parsed expression. If it must be `numeric`, its evaluation refuses labels."""
    check_nesting(node)
    compiler = _Compiler()
    evaluator = compiler.number(node) if numeric else compiler.any_value(node)
    columns = tuple(dict.fromkeys(compiler.columns))
    statistics = tuple(dict.fromkeys(compiler.statistics))
    inner = tuple(compiler.inner)
    return Expression(ast.unparse(node), node, columns, statistics, evaluator, inner)


class _Compiler:
    """Turns each allowed node into a function of the scope, and refuses all others."""

    def __init__(self) -> None:
        self.columns: list[str] = []
        self.statistics: list[Statistic] = []
        self.inner: list[Expression] = []

    def any_value(self, node: ast.expr) -> _Evaluator:
        match node:
            case ast.Name(id=name):
                return self.column(name)
            case ast.BinOp(op=binary) if isinstance(binary, COLON):
                raise FormulaError(
                    "':' only joins the factors of a term. Inside a function or any other "
                    "expression, write the product as x * z. Put a factor that has an operator "
                    "in brackets, as in x:(z > 0) or (2 * x):z."
                )
            case ast.Constant(value=value) if isinstance(value, str | bool) or is_number(value):
                literal = value if isinstance(value, str) else np.float64(value)  # type: ignore[arg-type]
                return lambda _: literal
            case ast.UnaryOp(op=unary, operand=operand) if type(unary) in _OPERATORS:
                return self.apply(_OPERATORS[type(unary)], [operand])
            case ast.BinOp(left=left, op=binary, right=right) if type(binary) in _OPERATORS:
                return self.apply(_OPERATORS[type(binary)], [left, right])
            case ast.BoolOp(op=logical, values=values):
                return self.apply(lambda *v: reduce(_OPERATORS[type(logical)], v), values)
            case ast.Compare(ops=[comparison]) if type(comparison) in _OPERATORS:
                return self.compare(node)
            case ast.Call(func=ast.Name(id=name)):
                return self.call(name, node)
        raise FormulaError(f"{ast.unparse(node)} is not allowed in a formula. {_hint(node)}")

    def column(self, name: str) -> _Evaluator:
        self.columns.append(name)
        return lambda scope: scope.column(name)

    def number(self, node: ast.expr) -> _Evaluator:
        evaluator = self.any_value(node)

        def checked(scope: Scope) -> Any:
            values = evaluator(scope)
            if isinstance(values, pd.Categorical | str):
                text = ast.unparse(node)
                if text == WEEKDAY:  # its labels are numbers too
                    return np.asarray(values, dtype=float)
                raise FormulaError(
                    f"{text} holds labels, but numbers are needed here. Convert the column "
                    f"to numbers, or pick out one label with ({text} == 'label')."
                )
            return values

        return checked

    def apply(self, function: Callable[..., Any], nodes: list[ast.expr]) -> _Evaluator:
        evaluators = [self.number(node) for node in nodes]
        return lambda scope: function(*(evaluator(scope) for evaluator in evaluators))

    def compare(self, node: ast.Compare) -> _Evaluator:
        operator = type(node.ops[0])
        sides = [node.left, node.comparators[0]]
        if any(isinstance(getattr(side, "op", None), ast.BitAnd | ast.BitOr) for side in sides):
            raise FormulaError(
                f"In {ast.unparse(node)}, '&' and '|' bind before the comparison. "
                "Put each comparison in brackets: (x > 0) & (z > 0)."
            )
        if operator not in (ast.Eq, ast.NotEq):
            return self.apply(_OPERATORS[operator], sides)
        evaluators = [self.any_value(side) for side in sides]
        text = ast.unparse(node)

        def equality(scope: Scope) -> Any:
            left, right = (evaluator(scope) for evaluator in evaluators)
            if not any(isinstance(side, pd.Categorical | str) for side in (left, right)):
                return _OPERATORS[operator](left, right)
            # Rows to predict for may lack a label; it was checked on the fitted table.
            same = same_label(left, right, text, getattr(scope, "fitted", None) is not None)
            return same if operator is ast.Eq else 1 - same

        return equality

    def call(self, name: str, node: ast.Call) -> _Evaluator:
        if f"{name}()" in CALENDAR:
            if node.args or node.keywords:
                raise FormulaError(f"{name}() takes no argument: it is that of the row's time.")
            return self.column(f"{name}()")
        if name in DEGREES and node.args:
            if node.keywords or len(node.args) > 1:
                raise FormulaError(f"With a network, {name}() takes only the name of its column.")
            return self.column(f"{name}({_name_in(name, node.args[0], 'a network', 'friend')})")
        if name in STATISTICS:
            statistic = _statistic(name, node)
            self.statistics.append(statistic)
            return lambda scope: scope.statistic(statistic)
        if name in TERM_FUNCTIONS:
            raise FormulaError(
                f"{ast.unparse(node)} must be a term of its own, joined to the others by '+'. "
                "To multiply a smooth or a random effect by z, give it by=z."
            )
        if name not in (*FUNCTIONS, *_COLUMN_FUNCTIONS, *LIFTS):
            known = [*STATISTICS, *FUNCTIONS, *TERM_FUNCTIONS, *_COLUMN_FUNCTIONS, *LIFTS]
            known += [x.removesuffix("()") for x in CALENDAR]
            raise FormulaError(f"There is no function {name!r}. {suggest(name, known)}")
        count = FUNCTIONS[name][1] if name in FUNCTIONS else 1
        if node.keywords or len(node.args) != count:
            raise FormulaError(f"{name}() takes {count} argument(s) and no options.")
        if name in LIFTS:
            inner = expression_of(node.args[0], numeric=name != "spread")
            self.inner.append(inner)
            return lambda scope: scope.lifted(name, inner)
        if name == "col":
            return self.column(str(constant(node.args[0], "The name in col()")))
        if name == "factor":
            evaluator = self.any_value(node.args[0])
            return lambda scope: _factor(evaluator(scope), scope.size)
        if name in ("same", "difference"):
            return self.any_value(_expand_attribute(name, node.args[0]))
        return self.apply(FUNCTIONS[name][0], node.args)


def _expand_attribute(function: str, argument: ast.expr) -> ast.expr:
    """Rewrite same(x) as sender_x == receiver_x, and difference(x) as sender_x - receiver_x."""
    name = _name_in(function, argument, "an actor attribute", "age")
    sender = ast.Name(f"sender_{name}")
    receiver = ast.Name(f"receiver_{name}")
    if function == "same":
        return ast.Compare(sender, [ast.Eq()], [receiver])
    return ast.BinOp(sender, ast.Sub(), receiver)


def _name_in(function: str, argument: ast.expr, what: str, example: str) -> str:
    match argument:
        case (
            ast.Name(id=name)
            | ast.Constant(value=str(name))
            | ast.Call(func=ast.Name(id="col"), args=[ast.Constant(value=str(name))])
        ):
            return name
    options = " Give the options by name." if function in STATISTICS else ""
    raise FormulaError(
        f"{function}() takes the name of {what}, as in {function}({example}).{options}"
    )


def _factor(values: Any, size: int) -> Values:
    if isinstance(values, str):
        raise FormulaError(f"factor() needs a column. Write factor(col({values!r})).")
    return as_factor(np.full(size, values) if np.ndim(values) == 0 else values)


def _statistic(name: str, node: ast.Call) -> Statistic:
    entry = STATISTICS[name]
    if node.args:
        raise FormulaError(f"Give the options of {name}() by name: {', '.join(entry.defaults)}.")
    options = keywords(node).items()
    return entry(**{option: constant(value, f"{option} in {name}()") for option, value in options})


def _hint(node: ast.expr) -> str:
    match node:
        case ast.Attribute():
            return f'Write a column name with a dot as col("{ast.unparse(node)}").'
        case ast.Call(func=ast.Attribute(attr=name)):
            return f"Call functions by their bare name, as in {name}(x)."
        case ast.BinOp(op=ast.BitXor()):
            return "Write a power as x ** 2."
        case ast.UnaryOp(op=ast.Invert()):
            return "A formula has no '~'. To negate a condition, write (not x)."
        case ast.Compare():
            return "Join simple comparisons, as in (0 < x) & (x < 1)."
    return "Use columns, numbers, arithmetic, comparisons, statistics and functions."
