"""The levels of a random effect, or the cells of a product of labels, on some rows.

A row has one level in each of several columns that share their categories: one column for an
ordinary group, and one for each end of a dyad in re(actor). The code -1 is no level. A hyperedge
has any number of levels, in one `LabelSets`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats, Ints
from remgof_r.design.formula import Term
from remgof_r.errors import FormulaError
from remgof_r.events.actor_sets import run_sums
from remgof_r.events.clock import Clock
from remgof_r.events.labels import label_index, label_text
from remgof_r.risk.members import Labels, LabelSets

_LINK = " @ "  # between a level and the number of its period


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


def with_stored(column: Any, store: Callable[[Any], Any]) -> Any:
    """Apply `store` to a column with one value for each row. Sets of labels stay in memory."""
    return column if isinstance(column, LabelSets) else store(column)


def row_keys(columns: Sequence[Labels]) -> list[Any]:
    """Return columns of numbers that are equal in rows with the same levels, in any order."""
    if not isinstance(first := columns[0], LabelSets):
        return [first.codes] if len(columns) == 1 else list(np.sort([x.codes for x in columns], 0))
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
    if len(used) and used[0] < 0:
        codes = codes - 1
        used = used[1:]
    return codes.reshape(keys.shape), used


def _columns(columns: Sequence[Labels], codes: Ints, levels: pd.Index) -> tuple[Labels, ...]:
    dtype = pd.CategoricalDtype(levels)
    return tuple(recoded(*pair, dtype) for pair in zip(columns, codes, strict=True))
