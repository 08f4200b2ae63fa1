"""From a file's cells, all text, to typed columns. Labels stay as they were typed."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Sequence

import numpy as np
import pandas as pd

from remgof_r.errors import DataError
from remgof_r.events.labels import factorize_labels, label_index
from remgof_r.events.numerals import MISSING, look_numeric, matches, parse_numbers
from remgof_r.events.places import place, reject

# Given a table of text, say which of its columns hold labels.
LabelFinder = Callable[[pd.DataFrame], Collection[Hashable]]


def named_cells(cells: pd.DataFrame, names: Sequence[str] | None) -> pd.DataFrame:
    """Trim and name the cells; drop empty rows, and empty columns that have no name."""
    cells = pd.DataFrame({i: cells[i].str.strip() for i in cells.columns}, index=cells.index)
    filled = (cells != "").to_numpy(dtype=bool)
    kept = [i for i in cells.columns if (names and names[i]) or filled[:, i].any()]
    rows = filled.any(axis=1)
    cells = cells[kept] if rows.all() else cells.loc[rows, kept]
    if names is None:
        return cells.set_axis(range(len(kept)), axis=1)
    again = np.logical_and.reduce([(cells[i] == names[i]).to_numpy(dtype=bool) for i in kept])
    if again.any():
        where = place(cells.index, int(again.argmax()))
        raise DataError(f"The header comes again in {where}, as in joined files. Remove it there.")
    return cells.set_axis([names[i] or f"column_{i}" for i in kept], axis=1)


def typed_cells(
    cells: pd.DataFrame, labels: Collection[Hashable], decimal: str | None, usual: str
) -> pd.DataFrame:
    """Give each column the type of its values; `usual` is the file's likely decimal mark."""
    columns = {}
    for name in cells.columns:
        text = cells[name].rename(f"Column {name!r}")
        columns[name] = _labels(text) if name in labels else _values(text, decimal, usual)
    return pd.DataFrame(columns, index=cells.index, copy=False)


def _labels(text: pd.Series) -> pd.Series:
    codes, texts = factorize_labels(text)
    distinct = pd.Series(texts, dtype=str)
    rounded = np.append(matches(distinct, r"[0-9][.,][0-9]+[eE]\+[1-9][0-9]"), False)[codes]
    if rounded.any():
        remedy = "Different ids may have become one: export the column as text."
        reject(text, rounded, "an id that a spreadsheet has rounded, {},", remedy)
    if matches(distinct, r"(?:0|-?[1-9][0-9]{0,14})\.0").all():
        # Integers that went through a float column; the other end may have them as 7, not 7.0.
        texts = [label[:-2] for label in texts]
    index = label_index(texts, integers=bool((codes >= 0).all()))
    return pd.Series(pd.Categorical.from_codes(codes, index), index=text.index).astype(
        index.dtype if (codes >= 0).all() else object
    )


def _values(text: pd.Series, decimal: str | None, usual: str) -> pd.Series:
    missing = text.isin(MISSING).to_numpy()
    present = text[~missing] if missing.any() else text
    if present.empty:
        return text.mask(text == "")
    first = present.iloc[:100]
    if look_numeric(first).all() and not _are_codes(present):
        try:
            numbers = parse_numbers(present, decimal, usual)
        except DataError:
            # Whoever needs this column as numbers reports the cell; other columns may be anything.
            return text.mask(text == "")
        if not missing.any():
            return numbers
        if numbers.dtype.kind == "f" or numbers.abs().max() < 2**53:
            return numbers.reindex(text.index)
    if matches(first, "(?i:true|false)").all() and matches(present, "(?i:true|false)").all():
        truth = present.str.lower() == "true"
        return truth.astype("boolean").reindex(text.index) if missing.any() else truth.astype(bool)
    return text.mask(text == "")


def _are_codes(text: pd.Series) -> bool:
    """Say whether digits would change by becoming numbers, as 007 and very long ids do."""
    return bool(matches(text, "0[0-9]+|[0-9]{20,}|9[2-9][0-9]{17}").any())
