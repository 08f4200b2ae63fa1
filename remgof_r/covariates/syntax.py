"""Turn formula text into a syntax tree, within limits. Nothing is ever executed."""

import ast
import io
import tokenize
import warnings
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from remgof_r.errors import FormulaError

_MAX_LENGTH = 20_000
_MAX_NESTING = 50
COLON = ast.MatMult  # Python has no operator ":", so the tree has "@" in its place

_WITH_OPERATOR = ast.BinOp | ast.UnaryOp | ast.BoolOp | ast.Compare
_HINTS = {
    "~": "A formula has no response and no '~': write only the terms.",
    "$": 'Write an unusual column name as col("name").',
    "`": 'Write an unusual column name as col("name").',
}


def parse_text(text: object) -> ast.expr:
    """Parse `text` as one expression, or say where and why that fails."""
    if not isinstance(text, str):
        raise FormulaError(f"A formula must be text, not {type(text).__name__}.")
    if len(text) > _MAX_LENGTH:
        raise FormulaError(
            f"The formula has {len(text):,} characters; the limit is {_MAX_LENGTH:,}. "
            "Name its long parts first, with data.assign."
        )
    line = " ".join(part.strip() for part in text.splitlines()).strip()
    if not line:
        raise FormulaError("The formula is empty. Give at least one term, such as reciprocity().")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(_without_colons(line), mode="eval").body
    except FormulaError:
        raise
    except (SyntaxError, ValueError) as error:
        raise FormulaError(_malformed(line, error)) from None
    except (RecursionError, MemoryError):
        raise FormulaError(
            "The formula is too deeply nested, or has too many terms, to be read. "
            "Name its parts first, with data.assign."
        ) from None
    tokens = tokenize.generate_tokens(io.StringIO(line).readline)
    if "#" in line and any(token.type == tokenize.COMMENT for token in tokens):
        raise FormulaError(
            "A formula cannot hold a '#' comment. Remove it, or write a column name "
            'that has one as col("name").'
        )
    if not line.isascii():
        _restore_names(tree, line)
    return tree


def has_operator(node: ast.AST, operators: Any) -> bool:
    """Whether a node joins two operands by this operator, or by one of a union of them."""
    return isinstance(node, ast.BinOp) and isinstance(node.op, operators)


def operands(node: ast.expr, operators: Any) -> list[ast.expr]:
    """Split a node wherever it has these operators, down to the first other one."""
    if not (isinstance(node, ast.BinOp) and has_operator(node, operators)):
        return [node]
    return operands(node.left, operators) + operands(node.right, operators)


def text_of(node: ast.expr) -> str:
    """Return the normalised text of one term."""
    factors = operands(node, COLON)
    return ast.unparse(node) if len(factors) == 1 else colon_text(factors)


def colon_text(factors: Iterable[ast.expr]) -> str:
    """Join factors by ':', with brackets around any that has an operator."""
    return ":".join(
        f"({ast.unparse(x)})" if isinstance(x, _WITH_OPERATOR) else ast.unparse(x) for x in factors
    )


def swallows_sum(text: str) -> bool:
    """Whether a '+' outside all brackets belongs to an operand, as it does in `x + z > 0`."""
    root = parse_text(text)
    if has_operator(root, ast.Add | ast.Sub):
        return False
    if not any(isinstance(node, ast.Add) for node in ast.walk(root)):  # a sign, as in x > +1
        return False
    depth = 0
    line = " ".join(text.split())
    for token in tokenize.generate_tokens(io.StringIO(line).readline):
        depth += (token.string in ("(", "[", "{")) - (token.string in (")", "]", "}"))
        if token.string == "+" and not depth:
            return True
    return False


def check_nesting(node: ast.AST) -> None:
    """Refuse a tree deeper than `_MAX_NESTING`, before a recursive function reads it."""
    level = [node]
    for _ in range(_MAX_NESTING + 1):
        level = [c for n in level for c in ast.iter_child_nodes(n) if not isinstance(c, ast.Load)]
        if not level:
            return
    raise FormulaError(
        f"A term is nested more than {_MAX_NESTING} deep. Name its parts first, with data.assign."
    )


def constant(node: ast.expr, what: str) -> Any:
    """Return the plain value of an option such as k=10 or bs='cr'."""
    if isinstance(node, ast.Tuple | ast.List):
        return tuple(constant(element, what) for element in node.elts)
    if isinstance(node, ast.Constant):
        return node.value
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        value = constant(node.operand, what)
        if is_number(value):
            return -value
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div | ast.Mult):
        left = constant(node.left, what)
        right = constant(node.right, what)
        if is_number(left) and is_number(right) and right != 0:
            return left / right if isinstance(node.op, ast.Div) else left * right
    raise FormulaError(
        f"{what} must be a number, True, False or text in quotes, not {ast.unparse(node)}."
    )


def keywords(call: ast.Call) -> dict[str, ast.expr]:
    """Return a call's keyword arguments by name."""
    by_name: dict[str, ast.expr] = {}
    for keyword in call.keywords:
        if keyword.arg is None or keyword.arg in by_name:
            raise FormulaError(f"In {ast.unparse(call)}, write each option once, as name=value.")
        by_name[keyword.arg] = keyword.value
    return by_name


def is_number(value: object) -> bool:
    """Whether `value` is an int or a float that fits in a float64."""
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e308


def _without_colons(line: str) -> str:
    """Put "@" for each ":" outside quotes. All positions stay as they are."""
    if ":" not in line and "@" not in line:
        return line
    characters = list(line)
    with suppress(tokenize.TokenError):  # the parser says better what is wrong
        for token in tokenize.generate_tokens(io.StringIO(line).readline):
            if token.string == "@":
                raise FormulaError(f"'@' is not allowed in a formula. {_HINTS['$']}")
            if token.string == ":":
                characters[token.start[1]] = "@"
    return "".join(characters)


def _malformed(line: str, error: Exception) -> str:
    offset = getattr(error, "offset", None) or len(line)
    hint = next(
        (hint for sign, hint in _HINTS.items() if sign in line),
        "Join terms with '+', close every bracket, and write an unusual column name "
        'as col("name").',
    )
    near = line[max(0, offset - 30) : offset + 20]
    reason = getattr(error, "msg", error)
    return f"The formula is malformed at character {offset}, near {near!r}: {reason}. {hint}"


def _restore_names(tree: ast.AST, line: str) -> None:
    """Undo Python's Unicode normalisation of names, so that columns match as typed."""
    encoded = line.encode()
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = encoded[node.col_offset : node.end_col_offset].decode()
