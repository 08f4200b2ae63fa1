"""Turning the cells of a file, which are all text, into named and typed columns."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from remgof_r.errors import DataError
from remgof_r.files.columns import NOT_AVAILABLE, error_cells, place
from remgof_r.files.numerals import MISSING, all_match, look_numeric, parse_numbers
from remgof_r.files.pieces import Pieces, StartAgain


def named_cells(pieces: Pieces, names: Sequence[str] | None) -> Pieces:
    """Name the cells; drop empty rows, and empty columns that have no name."""
    kept = {i for i, name in enumerate(names or ()) if name}

    def named() -> Iterator[pd.DataFrame]:
        repeated = None
        for number, cells in enumerate(pieces()):
            filled = ~np.column_stack([cells[i].isin([""]) for i in cells.columns])
            if more := set(np.flatnonzero(filled.any(axis=0)).tolist()) - kept:
                kept.update(more)
                if number:
                    raise StartAgain
            used = sorted(kept)
            rows = filled.any(axis=1)
            cells = cells[used] if rows.all() else cells.loc[rows, used]
            if names is None:
                yield cells.set_axis(range(len(used)), axis=1)
                continue
            repeats = cells
            for i in used:
                if len(repeats):
                    repeats = repeats[repeats[i].isin([names[i]])]
            if len(repeats) and not repeated:
                repeated = place(repeats.index, 0)
            yield cells.set_axis([names[i] or f"column_{i}" for i in used], axis=1)
        if repeated:
            raise DataError(
                f"The header comes again in {repeated}, as in joined files. Remove it there."
            )

    return named


def typed_column(text: pd.Series, decimal: str | None, usual: str, *, first: bool) -> pd.Series:
    """Give a column the type of its values. `usual` is the file's likely decimal mark.

    R and Excel write NA and #N/A for missing text. In the `first` column these stay text, because
    that column often holds names.
    """
    unavailable = text.str.startswith("#").to_numpy(dtype=bool, copy=True)
    unavailable[unavailable] = error_cells(text[unavailable], NOT_AVAILABLE)
    if unavailable.any() and first:
        return text.mask(text == "")
    missing = text.isin(MISSING).to_numpy() | unavailable
    present = text[~missing] if missing.any() else text
    if len(present) and look_numeric(present.iloc[:100]).all() and not _are_codes(present):
        # With a bad cell the column stays text. Code that needs it as numbers reports that cell.
        with suppress(DataError):
            numbers = parse_numbers(present, decimal, usual)
            if not missing.any() or numbers.dtype.kind == "f" or numbers.abs().max() < 2**53:
                return numbers.reindex(text.index) if missing.any() else numbers
    if len(present) and all_match(present, "(?i:true|false)"):
        truth = present.str.lower() == "true"
        return truth.astype("boolean").reindex(text.index) if missing.any() else truth.astype(bool)
    return text.mask(text.isin([""] if first else ["", "NA"]) | unavailable)


def _are_codes(text: pd.Series) -> bool:
    """Say whether digits would change by becoming numbers, as 007 and very long ids do."""
    return not all_match(text, r"(?!(?:0[0-9]+|[0-9]{20,}|9[2-9][0-9]{17})\0)[^\0]*")
