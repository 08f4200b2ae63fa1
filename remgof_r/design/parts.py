"""The columns of one term: how they are made from its variables, on any rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse as sp

from remgof_r.arrays import Floats, Ints
from remgof_r.covariates.expression import Expression, Scope
from remgof_r.covariates.values import Values, as_factor
from remgof_r.design.formula import LINEAR, RANDOM, TIME, Term
from remgof_r.design.groups import (
    by_row,
    cells_of,
    flat_labels,
    in_periods,
    per_label,
    period_length,
    period_numbers,
)
from remgof_r.design.spline import Spline
from remgof_r.errors import DataError, FormulaError, listing
from remgof_r.events.actor_sets import starts_of
from remgof_r.events.labels import label_codes
from remgof_r.risk.members import Labels, LabelSets
from remgof_r.table.scope import TableScope


@dataclass(frozen=True, eq=False)
class Inputs:
    """A term's variables, and its `by`, on some rows.

    re(actor) has one variable for each end of a dyad, and their effects are added.
    """

    variables: tuple[Values, ...]
    by: Floats | None = None

    def __getitem__(self, rows: Ints | slice) -> Inputs:
        by = None if self.by is None else self.by[rows]
        return Inputs(tuple(x[rows] for x in self.variables), by)

    @property
    def labelled(self) -> bool:
        """Whether the variable holds labels, not numbers."""
        return hasattr(self.variables[0], "categories")


@dataclass(frozen=True, eq=False)
class Part:
    """A term with all that it learnt from the data: its levels or its basis."""

    term: Term
    levels: pd.Index | None = None
    spline: Spline | None = None
    quantiles: tuple[Floats, ...] = ()  # of each numeric variable, from least to greatest
    references: int = 1  # of a linear term, so many levels come first and have no column

    @property
    def names(self) -> list[str]:
        """A name for each column."""
        label = self.term.label
        if self.levels is not None:
            return [f"{label}[{level}]" for level in self.levels[self._skipped :]]
        if self.spline is not None:
            return [f"{label}.{j + 1}" for j in range(self.width)]
        return [label]

    @property
    def width(self) -> int:
        """The number of columns."""
        if self.levels is not None:
            return len(self.levels) - self._skipped
        return 1 if self.spline is None else self.spline.transform.shape[1]

    @property
    def penalties(self) -> tuple[Floats, ...]:
        """One matrix for each smoothing parameter."""
        if self.term.kind == RANDOM:
            return (np.eye(self.width),)
        return () if self.spline is None else self.spline.penalties

    @property
    def ranks(self) -> tuple[int, ...]:
        """The rank of each penalty."""
        if self.term.kind == RANDOM:
            return (self.width,)
        return () if self.spline is None else self.spline.ranks

    @property
    def null_dimension(self) -> int:
        """The dimension of the unpenalised space."""
        if self.spline is not None:
            return self.spline.null_dimension
        return 0 if self.term.kind == RANDOM else self.width

    @cached_property
    def penalty_axes(self) -> Floats:
        """Orthonormal directions, the unpenalised ones first."""
        if self.spline is None:
            return np.eye(self.width)
        total = sum(matrix / np.linalg.norm(matrix) for matrix in self.penalties)
        return np.linalg.eigh(total).eigenvectors

    @property
    def free_axes(self) -> Floats:
        """Orthonormal directions that are not penalised."""
        if self.term.kind == RANDOM:
            return np.empty((self.width, 0))
        return self.penalty_axes[:, : self.null_dimension]

    @cached_property
    def log_penalty_size(self) -> float:
        """The log of the product of a single penalty's positive eigenvalues."""
        if self.spline is None:
            return 0.0
        values = np.linalg.eigvalsh(self.penalties[0])[self.null_dimension :]
        return float(np.log(np.maximum(values, values[-1] * 1e-16)).sum())

    @property
    def _skipped(self) -> int:
        """The number of levels without a column: the references of a linear term."""
        return self.references if self.term.kind == LINEAR else 0

    def codes(self, labels: Labels) -> Ints:
        """Find each label among the levels, by its text; -1 if it is not there."""
        assert self.levels is not None
        if labels.categories.identical(self.levels):
            return np.asarray(labels.codes, dtype=np.int64)
        if self.term.every:  # these levels are normalised text already, and may be very many
            places = self.levels.get_indexer(labels.categories)
        else:
            places = label_codes(labels.categories, self.levels)
        codes: Ints = np.append(places, -1)[labels.codes]
        return codes

    def times(self, coef: Floats) -> Callable[[Inputs], Floats]:
        """Return the function for `matrix(inputs) @ coef`, which does not form the matrix."""
        spline = None if self.spline is None else self.spline.combined(coef)

        def effect(inputs: Inputs) -> Floats:
            if self.levels is not None:
                by_level = np.concatenate([np.zeros(self._skipped), coef, [0]])
                values = reduce(
                    np.add, (by_row(x, by_level[self.codes(x)]) for x in inputs.variables)
                )
            elif spline is not None:
                values = spline(inputs.variables)[:, 0]
            else:
                values = coef[0] * inputs.variables[0]
            return values if inputs.by is None else values * inputs.by

        return effect

    def matrix(self, inputs: Inputs) -> Any:
        """The columns on these rows: sparse for levels, else dense. An unknown level is 0."""
        if self.levels is not None:
            return reduce(add, (self._indicators(x, inputs.by) for x in inputs.variables))
        x = inputs.variables
        matrix = x[0][:, None] if self.spline is None else self.spline(x)
        return matrix if inputs.by is None else matrix * inputs.by[:, None]

    def _indicators(self, labels: Labels, by: Floats | None) -> Any:
        column = self.codes(labels) - self._skipped
        kept = column >= 0
        values = per_label(labels, np.ones(len(labels)) if by is None else by)
        start = starts_of(kept)[flat_labels(labels)[1]]
        matrix = sp.csr_array((values[kept], column[kept], start), (len(labels), self.width))
        matrix.sum_duplicates()  # several members can have one level
        return matrix


def read_inputs(term: Term, scope: TableScope) -> Inputs:
    """Evaluate a term's variables, and refuse missing values and labels where numbers belong."""
    if term.is_product:
        return product_inputs([complete_values(x, scope, term.label) for x in term.variables])
    if term.kind == RANDOM:
        variables = _random_levels(term, scope)
    else:
        variables = tuple(complete_values(x, scope, term.written) for x in term.variables)
    by = None if term.by is None else complete_values(term.by, scope, term.written)
    if term.level is not None:
        by = has_level(term, as_factor(by))
    takes_labels = term.kind in (LINEAR, RANDOM)
    numeric = [] if takes_labels else list(zip(term.variables, variables, strict=True))
    for expression, values in [*numeric, (term.by, by)]:
        if expression is not None and isinstance(values, pd.Categorical):
            raise FormulaError(
                f"{term.written} needs numbers, but {expression.text} holds labels, such as "
                f"{str(values[0])!r}. Convert it to numbers, or pick out one label with "
                f"({expression.text} == {str(values[0])!r}). For one curve for each label, write "
                f"s(x, by={expression.text})."
            )
    return Inputs(variables, by)


def product_inputs(factors: Sequence[Values]) -> Inputs:
    """Multiply the factors that hold numbers. If others hold labels, that is their cells' `by`."""
    labels = [x for x in factors if isinstance(x, pd.Categorical)]
    numbers = [x for x in factors if not isinstance(x, pd.Categorical)]
    product = reduce(np.multiply, numbers) if numbers else None
    return Inputs((cells_of(labels),), product) if labels else Inputs((product,))


def has_level(term: Term, labels: pd.Categorical) -> Floats:
    """Return 1 for the rows of this curve, and 0 for the rows of the term's other labels."""
    assert term.level is not None
    codes = label_codes(labels.categories, term.labels)[labels.codes]
    if (codes < 0).any():
        raise DataError(
            f"{term.written} was not fitted with the label(s) "
            f"{listing(labels[codes < 0].unique())}, so their curve is unknown. Remove those "
            "rows, or give them a known label."
        )
    return np.asarray(codes == term.labels.index(term.level), dtype=float)


def _random_levels(term: Term, scope: TableScope) -> tuple[Labels, ...]:
    group = term.variables[0]
    members = scope.rows.members
    levels: tuple[Labels, ...]
    if term.actors is None and scope.is_single(group):
        levels = (_groups(term, complete_values(group, scope, term.label)),)
    elif term.actors is None:
        dyads = scope.in_dyads("re", group)
        labels = _groups(term, complete_values(group, dyads, term.label))
        levels = (LabelSets(starts_of(dyads.rows.sizes), labels),)
    elif members is None:
        raise DataError(f"{term.label} needs the columns sender and receiver. Add them.")
    else:
        levels = members.participants(by_role=term.actors == "two-mode")
    if term.every is None:
        return levels
    time = complete_values(TIME, scope, term.label)
    return in_periods(levels, period_numbers(time, period_length(term, scope.rows.clock)))


def _groups(term: Term, values: Values) -> pd.Categorical:
    if not isinstance(values, pd.Categorical) and (values != np.round(values)).any():
        text = term.variables[0].text
        raise FormulaError(
            f"{term.label} needs groups, but {text} holds fractions. For a random slope, write "
            f"re(group, by={text}); to make each value a group, re(factor({text}))."
        )
    return as_factor(values)


def complete_values(expression: Expression, scope: Scope, label: str) -> Values:
    """Evaluate an expression that must have a value in every row."""
    values = expression.evaluate(scope)
    bad = values.codes < 0 if isinstance(values, pd.Categorical) else ~np.isfinite(values)
    if not bad.any():
        return values
    row = int(bad.argmax())
    gaps = [name for name in expression.columns if pd.isna(scope.column(name)[row])]
    shown = [name for name in ("sender", "receiver", "time") if name in scope.names()]
    where = ", ".join(f"{name} {scope.column(name)[row]}" for name in shown)
    count = f"in {bad.sum():,} of {len(bad):,} rows, first in row {row:,}"
    if where:
        count += f" ({where})"
    if gaps:
        raise DataError(
            f"{label} cannot be computed: {gaps[0]!r} has missing values {count}. "
            "Fill them in, or remove those events or actors; no row is dropped for you."
        )
    raise DataError(
        f"{label} cannot be computed: {expression.text} is infinite or undefined {count}. "
        "Change the expression, for example log(x) to log1p(x), or fix those values."
    )
