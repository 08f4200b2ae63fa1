"""Read a term's variables on some rows: numbers, or the levels of groups.

A row has one level in each of several columns that share their categories: one column for an
ordinary group, and one for each end of a dyad in re(actor). The code -1 is no level. A hyperedge
has any number of levels, in one `LabelSets`.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats, Ints
from remgof_r.covariates.expression import Expression, Scope
from remgof_r.covariates.values import Values, as_factor
from remgof_r.design.formula import LINEAR, RANDOM, TIME, Term
from remgof_r.errors import DataError, FormulaError, listing
from remgof_r.events.actor_sets import run_sums, starts_of
from remgof_r.events.clock import Clock
from remgof_r.events.labels import label_codes, label_index, label_text
from remgof_r.risk.members import Labels, LabelSets
from remgof_r.table.scope import TableScope

_LINK = " @ "  # between a level and the number of its period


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


def recoded(column: Labels, codes: Ints, dtype: pd.CategoricalDtype) -> Labels:
    """Replace the labels of a column."""
    labels = pd.Categorical.from_codes(codes, dtype=dtype)
    return LabelSets(column.start, labels) if isinstance(column, LabelSets) else labels


def by_row(column: Labels, values: Floats) -> Floats:
    """Add up values, one for each label, within each row."""
    return run_sums(values, np.diff(column.start)) if isinstance(column, LabelSets) else values


def per_label(column: Labels, values: Any) -> Any:
    """Repeat each row's value for each of its labels."""
    return values.repeat(np.diff(column.start)) if isinstance(column, LabelSets) else values


def flat_labels(column: Labels) -> tuple[pd.Categorical, Ints | slice]:
    """Return all labels of a column, and where each row starts among them and the last one ends."""
    return (column.labels, column.start) if isinstance(column, LabelSets) else (column, slice(None))


def row_keys(columns: Sequence[Labels]) -> list[Any]:
    """Return columns of numbers that are equal in rows with the same levels, in any order."""
    if not isinstance(first := columns[0], LabelSets):
        return [first.codes] if len(columns) == 1 else list(np.sort([x.codes for x in columns], 0))
    # Sums of random whole numbers are exact in any order, and differ for different sets.
    keys = np.random.default_rng(0).integers(2**24, size=len(first.categories))
    return [by_row(first, keys[first.codes].astype(float))]


def without_unused(columns: Sequence[Labels]) -> tuple[Labels, ...]:
    """Keep the categories that occur in any of the columns."""
    codes, used = _renumbered(np.stack([x.codes for x in columns]))
    return _columns(columns, codes, columns[0].categories[used])


def cells_of(factors: Sequence[pd.Categorical]) -> pd.Categorical:
    """Make a level of each combination of labels that occurs. As in R, the first varies fastest."""
    if len(factors) == 1:
        return factors[0]
    codes = np.zeros(len(factors[0]), np.int64)
    cells: list[tuple[object, ...]] = [()]
    for factor in factors:
        count = len(cells)
        keys = factor.codes.astype(np.int64) * count + codes
        codes, used = _renumbered(np.where((codes < 0) | (factor.codes < 0), -1, keys))
        labels = factor.categories[used // count]
        cells = [(*cells[i], label) for i, label in zip(used % count, labels, strict=True)]
    return pd.Categorical.from_codes(codes, pd.Index(list(map(cell_name, cells)), dtype=str))


def cell_name(labels: Iterable[object]) -> str:
    """Join labels by ':'. Quotes keep the name unique if a label has that sign itself."""
    texts = map(label_text, labels)
    return ":".join(repr(x) if ":" in x or x.startswith(("'", '"')) else x for x in texts)


def period_length(term: Term, clock: Clock | None) -> float:
    """Return `every` in the log's time unit."""
    assert term.every is not None
    if clock is not None:
        return term.every.in_unit(clock.unit).value
    if term.every.has_unit:
        raise FormulaError(
            f"In {term.label}, every has a unit, but the events' times are plain numbers. "
            "Give it as a number on their scale."
        )
    return term.every.value


def period_numbers(time: Floats, length: float) -> Ints:
    """Return the k for which k * length <= time < (k + 1) * length."""
    ratio = time / length
    if np.abs(ratio).max(initial=0) > 1e12:
        raise FormulaError(
            f"every={length:g} is too short for times as large as {np.abs(time).max():g}. "
            "Give a longer period."
        )
    # 0.3 / 0.1 is just below 3 in floating point, and must count as 3.
    return np.floor(ratio + 4 * np.finfo(float).eps * np.abs(ratio)).astype(np.int64)


def in_periods(columns: Sequence[Labels], period: Ints) -> tuple[Labels, ...]:
    """Make a level of each pair of a level and a period that occurs, ordered by level."""
    place, periods = pd.factorize(per_label(columns[0], period), sort=True)
    level, used = _renumbered(np.stack([x.codes for x in columns]))
    codes, pairs = _renumbered(np.where(level < 0, -1, level * len(periods) + place))
    names = np.array([label_text(x) + _LINK for x in columns[0].categories[used]], dtype=object)
    numbers = periods.astype(str).astype(object)
    levels = pd.Index(names[pairs // len(periods)] + numbers[pairs % len(periods)])
    return _columns(columns, codes, levels)


def split_periods(levels: pd.Index) -> tuple[pd.Index, Ints]:
    """Return the level and the period of each pair that `in_periods` made."""
    names, _, numbers = zip(*(text.rpartition(_LINK) for text in levels), strict=True)
    return label_index(names, integers=True), np.array(numbers).astype(np.int64)


def _renumbered(keys: Ints) -> tuple[Ints, Ints]:
    """Return each key's position among the sorted keys that occur, and those keys."""
    codes, used = pd.factorize(keys.ravel(), sort=True)
    if len(used) and used[0] < 0:  # -1 is no level, and keeps its code
        codes = codes - 1
        used = used[1:]
    return codes.reshape(keys.shape), used


def _columns(columns: Sequence[Labels], codes: Ints, levels: pd.Index) -> tuple[Labels, ...]:
    dtype = pd.CategoricalDtype(levels)
    return tuple(recoded(x, new, dtype) for x, new in zip(columns, codes, strict=True))
