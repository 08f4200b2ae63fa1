"""Putting a table together from pieces of text, with its columns in forms that need little memory.

A *form* converts a piece of a column, but only if that gives what the whole column would give.
Otherwise it returns None. The column is then read again in its next form, and at last as text, for
the code that sees it whole. So no result and no message depends on where the pieces end.
"""

import sys
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain

import numpy as np
import pandas as pd

from remgof_r.errors import DataError

HEAD_ROWS = 1000  # from so many rows, the caller chooses the forms

Pieces = Callable[[], Iterator[pd.DataFrame]]  # each call starts at the first row; never no piece
Form = Callable[[pd.Series], pd.Series | None]
Forms = Mapping[Hashable, Sequence[Form]]
ChooseForms = Callable[[pd.DataFrame], Forms]


class StartAgain(Exception):
    """A piece has shown that the earlier ones must be read in another way."""


def chosen_forms(choose: ChooseForms, head: pd.DataFrame) -> Forms:
    """Return no forms if a column is not found. That is reported after any fault of the file."""
    try:
        return choose(head)
    except DataError:
        return {}


def collect(pieces: Pieces, choose: ChooseForms) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the table, and its first rows as they were read."""
    failures: Counter[tuple[int, Hashable]] = Counter()
    while True:
        with suppress(StartAgain):
            return _collect_once(pieces(), choose, failures)


def _collect_once(
    pieces: Iterator[pd.DataFrame], choose: ChooseForms, failures: Counter[tuple[int, Hashable]]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    first = [next(pieces)]
    while sum(map(len, first)) < HEAD_ROWS and (piece := next(pieces, None)) is not None:
        first.append(piece)
    head = pd.concat([piece.iloc[:HEAD_ROWS] for piece in first]).iloc[:HEAD_ROWS]
    forms = choose(head)
    parts: list[list[pd.Series]] = [[] for _ in head.columns]
    indexes = []
    for piece in filter(len, chain(first, pieces)):
        indexes.append(piece.index)
        for (name, text), done in zip(piece.items(), parts, strict=True):
            # with another width, names can move
            key = (len(parts), name)
            converted = None
            for form in forms.get(name, ())[failures[key] :]:
                if (converted := form(text)) is not None:
                    break
                failures[key] += 1
                if done:
                    raise StartAgain
            done.append(text.copy() if converted is None else converted)
    if not indexes:
        return head, head
    index = indexes[0].append(indexes[1:])
    columns = {i: _joined(done).set_axis(index) for i, done in enumerate(parts)}
    frame = pd.DataFrame(columns, index=index, copy=False)
    frame.columns = head.columns
    return frame, head


def _joined(parts: list[pd.Series]) -> pd.Series:
    """Join a column and free its parts. Times with different offsets are shown in UTC."""
    if len({getattr(part.dtype, "tz", None) for part in parts}) > 1:
        parts[:] = [part.dt.tz_convert("UTC") for part in parts]
    column = pd.concat(parts, ignore_index=True)
    parts.clear()
    if len(column) > HEAD_ROWS**2:
        release_memory()
    return column


def shared_texts() -> Form:
    """Make the form for labels: all equal cells refer to one string."""
    known: dict[str, str] = {}

    def form(text: pd.Series) -> pd.Series:
        codes, distinct = pd.factorize(text)
        shared = [known.setdefault(label, label) for label in distinct.tolist()]
        return pd.Series(np.array([*shared, np.nan], dtype=object)[codes], dtype=object)

    return form


def release_memory() -> None:
    """Return to the system what Arrow keeps of the memory that was freed."""
    if arrow := sys.modules.get("pyarrow"):
        arrow.default_memory_pool().release_unused()
