"""Which rows of a table are events: those that where= selects, except a closing row."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from remgof_r.arrays import Bools, Ints
from remgof_r.errors import DataError, suggest
from remgof_r.events.actor_sets import ActorSets
from remgof_r.events.ends import read_end
from remgof_r.events.entries import Entries, read_entries
from remgof_r.events.labels import as_series, label_key, label_kind, label_text, labels_from_text
from remgof_r.events.options import Options, makes_sets
from remgof_r.events.times import exact_times
from remgof_r.files.columns import LINE, ROW, find_column, refuse_error_cells, titled
from remgof_r.files.numerals import MISSING

_NOBODY = ("", "NA", "NaN", "nan", "<NA>", "NULL", "null", "None", ".")  # as programs write it


def select_rows(
    table: pd.DataFrame, ends: tuple[Hashable, Hashable], options: Options
) -> tuple[pd.DataFrame, int]:
    """Keep the rows that have, in each column of where=, one of the values given for it.

    In a log of dyads, a row then keeps only its wanted receivers. Count what is left out.
    """
    frame = table.copy(deep=False)
    keep = np.ones(len(frame), dtype=bool)
    unwanted = np.arange(0)  # the row of each such receiver
    for asked, values in options["where"].items():
        name = find_column(asked, list(frame.columns), "where=")
        column = titled(frame, name)
        is_receiver = name == ends[1]
        entries = read_end(column, is_receiver, options) if name in ends else read_entries(column)
        is_wanted = _is_wanted(entries, values, asked)
        keep &= np.bincount(entries.rows[is_wanted], minlength=len(frame)) > 0
        if name in ends and entries.in_lists:
            if is_receiver and not makes_sets(options):
                unwanted = entries.rows[~is_wanted]
                entries = entries.only(is_wanted)
            # The whole column has shown how its cells are split. The kept rows alone might not.
            sizes = np.bincount(entries.rows, minlength=len(frame))
            lists = ActorSets.of_sizes(sizes, np.arange(len(entries.code)))
            frame[name] = lists.tuples(pd.Index(entries.labels, dtype=object))
    if not keep.any():
        raise DataError("The log has no rows that match where=.")
    return frame[keep], int((~keep).sum() + keep[unwanted].sum())


def _is_wanted(entries: Entries, values: object, name: object) -> Bools:
    """Mark the entries that are among `values`, and refuse a value that none is."""
    refuse_error_cells(entries.labels)
    wanted = [label_key(value) for value in as_series(values)]
    texts = entries.texts
    if "" in wanted and entries.labels.index.name in (LINE, ROW):  # as in a file's other columns
        texts = ["" if text in MISSING and text not in wanted else text for text in texts]
    if (entries.code < 0).any():
        texts = [*texts, ""]
    if not set(wanted) <= set(texts):
        texts, wanted = ([_as_value(text) for text in side] for side in (texts, wanted))
    if absent := sorted(set(wanted) - set(texts)):
        raise DataError(f"where=: no row has {name} {absent[0]!r}. {suggest(absent[0], texts)}")
    return np.asarray(pd.Index(texts).isin(wanted)[entries.code])


def _as_value(text: str) -> str:
    """Write 2.0, 1,50 and TRUE as `label_text` writes those values. 1,000 may be a thousand."""
    if text.casefold() in ("true", "false"):
        return text.capitalize()
    is_decimal = re.fullmatch(r"-?[0-9]{1,12}[.,][0-9]{1,2}", text)
    return label_text(float(text.replace(",", "."))) if is_decimal else text


def without_closing_rows(
    frame: pd.DataFrame, ends: tuple[Hashable, Hashable], times: pd.Series, sequence: Ints | None
) -> tuple[pd.DataFrame, Ints]:
    """Take out the rows that only end an observation: they name nobody, and have its latest time.

    A text such as "NA" names nobody only if no other row has it as a label. Returns the other
    rows, and the positions of the closing ones.
    """
    stamps = exact_times(times)
    actors = frame[list(set(ends))]
    last = (
        stamps.max() if sequence is None else pd.Series(stamps).groupby(sequence).transform("max")
    )
    latest = np.flatnonzero(stamps == last)
    cells = actors.iloc[latest]
    nobody = cells.isna() | cells.astype(str).apply(lambda end: end.str.strip().isin(_NOBODY))
    closing = latest[nobody.all(axis=1).to_numpy()]
    texts = {cell for row in closing for cell in actors.iloc[row] if isinstance(cell, str)}
    closed = 1 if sequence is None else len(set(sequence[closing]))
    if len(closing) != closed or not 0 < closed < len(frame):
        return frame, closing[:0]
    if actors.isin(list(texts)).any(axis=1).sum() > closed:
        return frame, closing[:0]
    others = np.delete(np.arange(len(frame)), closing)
    frame = frame.take(others)
    for end in ends:
        if frame.index.name in (LINE, ROW) and label_kind(frame[end]) == "string":
            frame[end] = labels_from_text(titled(frame, end))  # without that row, maybe integers
    return frame, closing
