"""The operators and functions of the expression language. A missing value stays missing."""

import ast
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats
from remgof_r.errors import FormulaError, suggest
from remgof_r.events.labels import label_codes, label_text

Values: TypeAlias = Any  # a float64 array or a pandas Categorical, one value for each row
_ARITHMETIC = (np.add, np.subtract, np.multiply, np.divide)  # they round alike in every loop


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


def applied(function: Callable[..., Any], operands: list[Any], spare: int | None) -> Any:
    """Call a function. It may write its result over the operand number `spare`, to save memory."""
    out: Any = None if spare is None else operands[spare]
    is_usable = function in _ARITHMETIC and isinstance(out, np.ndarray) and out.dtype == float
    if is_usable and all(np.shape(operand) in ((), np.shape(out)) for operand in operands):
        return function(*operands, out=out)
    return function(*operands)


OPERATORS: dict[type[ast.AST], Callable[..., Any]] = {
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


def as_factor(values: Values) -> pd.Categorical:
    """Treat each distinct value as a level; whole numbers are labelled without a decimal point."""
    if isinstance(values, pd.Categorical):
        return values
    factor = pd.Categorical(values)
    levels = factor.categories.to_numpy()
    if np.all(np.abs(levels) < 2**53) and np.all(levels == np.round(levels)):
        return factor.rename_categories(levels.astype(np.int64))
    return factor


def same_label(left: Values, right: Values, text: str, may_be_absent: bool = False) -> Floats:
    """Compare a categorical with another, or with one label. Labels match by their text."""
    if not isinstance(left, pd.Categorical):
        left, right = right, left
    if not isinstance(left, pd.Categorical):
        raise FormulaError(f"{text} compares numbers with text. Remove the quotes.")
    levels = left.categories
    missing = left.codes < 0
    if isinstance(right, np.ndarray) and right.ndim:
        right = as_factor(right)
    if isinstance(right, pd.Categorical):
        missing = missing | (right.codes < 0)
        codes = np.append(label_codes(right.categories, levels), -1)[right.codes]
    else:
        label = label_text(right if isinstance(right, str) else float(right))
        codes = label_codes([label], levels)
        if codes[0] < 0 and not may_be_absent:
            hint = suggest(label, levels)
            raise FormulaError(f"In {text}, no row has the label {label!r}. {hint}")
    return np.where(missing, np.nan, left.codes == codes)
