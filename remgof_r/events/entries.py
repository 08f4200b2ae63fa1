"""Reading a column whose cells hold one label, a collection of labels, or text that lists them."""

from collections.abc import Callable, Mapping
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
)
from remgof_r.files.columns import LINE, ROW, reject

_COLLECTIONS = (list, tuple, set, frozenset, np.ndarray, pd.Index, pd.Series)
TextReader = Callable[[list[str]], Mapping[str, Any]]


class Entries(NamedTuple):
    """The labels in a column, one at a time. An empty cell has one, whose code is -1."""

    row: Ints | slice  # of each member. A slice, which needs no memory, if no cell is a list
    code: Ints  # its position among the texts
    texts: list[str]
    labels: pd.Series  # as written, with the column's name and lines for messages

    @property
    def in_lists(self) -> bool:
        """Whether any cell is a list."""
        return not isinstance(self.row, slice)

    @property
    def rows(self) -> Ints:
        """`row` as an array."""
        return np.arange(len(self.code)) if isinstance(self.row, slice) else self.row

    def only(self, kept: Bools) -> Self:
        """Keep some of the members."""
        return self._replace(row=self.rows[kept], code=self.code[kept], labels=self.labels[kept])


def read_entries(column: pd.Series, read_texts: TextReader | None = None) -> Entries:
    """Read each distinct cell once. `read_texts` turns those that list actors into lists."""
    try:
        cell, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError):  # lists, in Python or in Arrow
        cell, distinct = np.arange(len(column)), column
    cells = distinct.tolist()
    if read_texts is not None:
        lists = read_texts([x for x in cells if isinstance(x, str)])
        cells = [lists.get(x, x) if isinstance(x, str) else x for x in cells]
    if distinct is not column and not any(isinstance(x, _COLLECTIONS) for x in cells):
        code, labels = factorize_labels([*cells, None])
        return Entries(slice(None), code[cell], labels, column)
    return _from_lists(column, cell, [*cells, None])


def _from_lists(column: pd.Series, cell: Ints, cells: list[Any]) -> Entries:
    """Give each row the members of its cell."""
    lists = [(list(x) or [None]) if isinstance(x, _COLLECTIONS) else [x] for x in cells]
    start, entries = taken_runs(starts_of(np.array(list(map(len, lists)))), cell)
    row = np.arange(len(column)).repeat(np.diff(start))
    flat = as_series(chain.from_iterable(lists), column.name)
    labels = flat.iloc[entries].set_axis(column.index[row])
    nested = ~flat.map(pd.api.types.is_hashable).to_numpy(dtype=bool)[entries]
    reject(labels, nested, "{}, which is not a label,", "Give a label, or a flat list of labels.")
    if column.index.name in (LINE, ROW) and label_kind(labels) == "string":
        # Numbers are spelled as in the file's other columns.
        labels = labels_from_text(labels).cat.rename_categories(str)
    return Entries(row, *factorize_labels(labels), labels)
