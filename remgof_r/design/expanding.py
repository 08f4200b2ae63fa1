"""Expand `+`, `*` and `:` in a formula into products of factors, by R's rules."""

import ast
from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

from remgof_r.covariates.expression import FUNCTIONS, Expression, expression_of
from remgof_r.covariates.syntax import COLON, colon_text, has_operator
from remgof_r.errors import FormulaError

MAX_PRODUCTS = 1_000  # from one summand; each further `*` doubles their number


class Product(NamedTuple):
    """The factors of one term. It is `implied` if it is there only as a lower order of a `*`."""

    factors: tuple[Expression, ...]
    implied: bool = False


def summands(root: ast.expr) -> list[ast.expr]:
    """Split a sum, without recursion: a formula may have hundreds of terms."""
    pending = [root]
    found = []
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
            found.append(node)
    return found


def is_interaction(node: ast.expr) -> bool:
    """Whether this joins factors by `*` or `:`. With a number among them, it is arithmetic."""
    operands = [operand for group in _groups(node) for operand in group]
    return len(operands) > 1 and not any(map(_is_constant, operands))


def expanded(node: ast.expr) -> list[Product]:
    """Return the terms of an interaction, the lower orders first."""
    groups = (reduce(_joined, map(_operand, group)) for group in _groups(node))
    return sorted(reduce(_crossed, groups), key=lambda product: len(product.factors))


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


def _operand(node: ast.expr) -> list[Product]:
    found = []
    for summand in summands(node):
        if _is_constant(summand):
            raise FormulaError(
                f"A number cannot be a term within ({ast.unparse(node)}). To use the sum as one "
                f"factor, write I({ast.unparse(node)})."
            )
        is_plain = not is_interaction(summand)
        found += [Product((expression_of(summand),))] if is_plain else expanded(summand)
    return found


def _crossed(left: list[Product], right: list[Product]) -> list[Product]:
    lower = [product._replace(implied=True) for product in (*left, *right)]
    return _merged([*lower, *_joined(left, right)])


def _joined(left: list[Product], right: list[Product]) -> list[Product]:
    if len(left) * len(right) > MAX_PRODUCTS:
        raise FormulaError(
            f"An interaction makes more than {MAX_PRODUCTS:,} terms. Write those that you need "
            "with ':', as in x + z + x:z."
        )
    if left == right and len(left) == 1 == len(left[0].factors):
        text = colon_text([left[0].factors[0].node])
        raise FormulaError(
            f"{text} cannot interact with itself. For its square, write {text} ** 2."
        )
    return _merged(
        Product(tuple(dict.fromkeys(one.factors + other.factors)), one.implied or other.implied)
        for one in left
        for other in right
    )


def _merged(products: Iterable[Product]) -> list[Product]:
    """Keep the first of those with the same factors. It is implied only if all of them are."""
    found: dict[frozenset[Expression], Product] = {}
    for product in products:
        first = found.setdefault(key := frozenset(product.factors), product)
        found[key] = first._replace(implied=first.implied and product.implied)
    return list(found.values())
