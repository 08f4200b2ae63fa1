"""Reading a column whose cells hold one label, a collection of labels, or text that lists them."""

from collections.abc import Callable
from itertools import chain
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from remgof_r.arrays import Bools, Ints
from remgof_r.events.actor_sets import starts_of, taken_runs
from remgof_r.events.labels import (
    as_series,
    factorize_labels,
    label_kind,
    labels_from_text,
    single_labels,
)
from remgof_r.files.columns import LINE, ROW

_COLLECTIONS = (list, tuple, set, frozenset, np.ndarray, pd.Index, pd.Series)


class Entries(NamedTuple):
    """The labels in a column, one at a time. An empty cell has one, whose code is -1."""

    row: Ints | slice  # of each member. A slice, which needs no memory, if no cell is a list
    code: Ints  # its position among the texts
    texts: list[str]
    labels: pd.Series  # as written, with the column's name and lines for messages
    in_lists: bool = False  # whether any cell is a list

    @property
    def rows(self) -> Ints:
        """`row` as an array."""
        return np.arange(len(self.code)) if isinstance(self.row, slice) else self.row

    def only(self, kept: Bools) -> Self:
        """Keep some of the members."""
        return self._replace(row=self.rows[kept], code=self.code[kept], labels=self.labels[kept])


def read_entries(column: pd.Series, with_lists: Callable[[list[Any]], list[Any]] = list) -> Entries:
    """Read each distinct cell once. `with_lists` turns the texts that list actors into lists."""
    try:
        cell, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError):  # lists, in Python or in Arrow
        cell, distinct = np.arange(len(column)), column
    cells = [*with_lists(distinct.tolist()), None]  # the last for the code -1
    if distinct is not column and not any(isinstance(x, _COLLECTIONS) for x in cells):
        code, texts = factorize_labels(cells)
        return Entries(slice(None), code[cell], texts, column)
    lists = [(tuple(x) or (None,)) if isinstance(x, _COLLECTIONS) else (x,) for x in cells]
    start, taken = taken_runs(starts_of(np.array(list(map(len, lists)))), cell)
    row = np.arange(len(column)).repeat(np.diff(start))
    labels = as_series(chain.from_iterable(lists), column.name).iloc[taken]
    labels.index = column.index[row]
    if column.index.name in (LINE, ROW) and label_kind(labels) == "string":
        # Numbers are spelled as in the file's other columns.
        labels = labels_from_text(labels).cat.rename_categories(str)
    return Entries(row, *single_labels(labels), labels, in_lists=True)
