"""What a model already holds of an interaction: its lower orders, or *margins*.

This decides which terms `*` adds, and which cells of a product with labels get a column.
"""

from collections.abc import Iterable, Sequence
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import sparse as sp
from scipy.sparse.csgraph import connected_components

from remgof_r.arrays import Bools, Floats, Ints, chunks
from remgof_r.covariates.expression import Expression, Scope, parse_expression
from remgof_r.design.design import Part
from remgof_r.design.formula import INTERCEPT, LINEAR, RANDOM, SMOOTH, Term
from remgof_r.design.inputs import read_inputs
from remgof_r.errors import ModelError
from remgof_r.table.contrasts import Pairs
from remgof_r.table.scope import TableScope

Factors = frozenset[Expression]


def is_contained(term: Term, model: Sequence[Term], scope: Scope) -> bool:
    """Whether a smooth or a random effect of the model holds this linear term."""
    others = (other for other in model if other.kind != LINEAR)
    return any(frozenset(term.variables) in _held(other, term, scope) for other in others)


def coded(term: Term, model: Sequence[Term], scope: TableScope, pairs: Pairs) -> Part:
    """Give a column to each cell of a product that adds to its margins and does not cancel.

    The other cells are references. Those with the most first labels are taken for that, which
    gives R's treatment contrasts. Where R would report a coefficient as NA, it is one more.
    """
    inputs = read_inputs(term, scope)
    cells = inputs.variables[0].remove_unused_categories()
    rows = np.unique(cells.codes, return_index=True)[1]  # one of each cell
    labels = {x: x.evaluate(scope).codes[rows] for x in term.variables if _has_labels(x, scope)}
    numbers = frozenset(term.variables).difference(labels)
    # Each column of these is a combination of cells that cancels, or that the model has already.
    known = [_cancelling(cells, inputs.by, pairs)]
    for margin in _margins(term, model, scope):
        if margin.difference(labels) == numbers:
            codes = [np.zeros(len(rows)), *(labels[x] for x in margin - numbers)]
            known.append(_indicators(np.unique(codes, axis=1, return_inverse=True)[1].ravel()))
    first_labels = np.sum([codes == codes.min() for codes in labels.values()], axis=0)
    order = np.argsort(first_labels, kind="stable")[::-1]
    is_reference = _independent_rows(np.hstack(known), order)
    if is_reference.all():
        raise ModelError(
            f"{term.label} adds nothing to the other terms: too few combinations of its factors "
            "occur, or differ within a set. Join its factors by '+', or merge labels."
        )
    levels = cells.categories[np.argsort(~is_reference, kind="stable")]
    return Part(term, levels=levels, references=int(is_reference.sum()))


def _margins(term: Term, model: Sequence[Term], scope: Scope) -> set[Factors]:
    """Return the sets of a product's factors whose effect the rest of the model has."""
    factors = frozenset(term.variables)
    linear = sorted((x for x in model if x.kind == LINEAR), key=lambda x: len(x.variables))
    margins = {held for x in model if x.kind != LINEAR for held in _held(x, term, scope)}
    for earlier in linear[: linear.index(term)]:
        # Summed over its labels, x:team is x.
        if earlier == INTERCEPT or all(
            _has_labels(x, scope) for x in set(earlier.variables) - factors
        ):
            margins.add(factors.intersection(earlier.variables))
    return {margin for margin in margins if margin < factors}


def _held(term: Term, wanted: Term, scope: Scope) -> list[Factors]:
    """Return the products that a smooth or a random effect holds, for comparison with `wanted`."""
    by = frozenset([term.by] if term.by else [])
    if term.kind == RANDOM:
        if term.every or term.actors:
            return []
        group = term.variables[0]
        names = [parse_expression(f"factor({group.text})")]
        # Of a group of whole numbers, the levels are held, and not the slope.
        if group in wanted.variables and _has_labels(group, scope):
            names.append(group)
        return [by | {name} for name in names]
    lines = [x for x, bs in zip(term.variables, term.bs, strict=True) if bs != "cc"]
    products = [frozenset(x) for size in range(len(lines)) for x in combinations(lines, size + 1)]
    with_by = [by | product for product in products]
    # The curves of a smooth by labels are centred, and add up to a curve for all labels.
    if term.kind == SMOOTH and term.labels:
        return products + with_by
    return [by, *with_by] if by else products


def _has_labels(factor: Expression, scope: Scope) -> bool:
    return isinstance(factor.evaluate(scope), pd.Categorical)


def _cancelling(cells: pd.Categorical, by: Floats | None, pairs: Pairs) -> Floats:
    """Return an indicator of each group of cells whose columns add up to one that cancels.

    Cells are in one group if a set holds both. One more node stands for the value 0: a cell that
    is compared with it, or whose `by` differs within a set, does not cancel.
    """
    zero = len(cells.categories)
    by = np.ones(len(cells)) if by is None else by
    links = sp.csr_array((zero + 1, zero + 1))
    for some, rows in map(pairs.part, chunks(len(pairs.start) - 1, 65_536)):
        values = by[rows]
        nodes = np.where(values != 0, cells.codes[rows].astype(np.int64), zero)
        for pair in some.links(nodes, values, zero):
            links += sp.csr_array((np.ones(len(pair[0])), pair), links.shape)
    group = connected_components(links, directed=False)[1]
    return np.delete(_indicators(group)[:zero], group[zero], axis=1)


def _indicators(codes: Ints) -> Floats:
    return np.eye(codes.max() + 1)[codes]


def _independent_rows(matrix: Floats, order: Iterable[int]) -> Bools:
    """Mark each row that is no combination of those before it in this order."""
    chosen = np.zeros(len(matrix), bool)
    basis = np.empty((0, matrix.shape[1]))
    for i in order:
        rest = matrix[i] - (basis @ matrix[i]) @ basis
        if (size := np.linalg.norm(rest)) > 1e-6:
            basis = np.vstack([basis, rest / size])
            chosen[i] = True
    return chosen
