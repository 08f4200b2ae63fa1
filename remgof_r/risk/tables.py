"""Putting a side table's pairs, labels and times on those of a log."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats, Ints
from remgof_r.errors import DataError, listing
from remgof_r.events.clock import Clock
from remgof_r.events.labels import label_codes, label_index, label_text
from remgof_r.events.roles import recognised
from remgof_r.events.side_tables import read_table, without_row_numbers
from remgof_r.events.table_choice import OF_PAIRS
from remgof_r.events.times import to_time
from remgof_r.risk.matrices import matrix_pairs


def pair_table(table: Any, what: str, actors: pd.Index | None = None) -> pd.DataFrame:
    """Read a table of pairs or a matrix, and call its keys `sender` and `receiver`.

    Given the `actors`, a matrix needs no labels if they are its row numbers.
    """
    if isinstance(table, np.ndarray) and _is_matrix(table, actors):
        table = pd.DataFrame(table)
    frame = read_table(table, what, ("sender", "receiver", "type"))
    if what in OF_PAIRS and (pairs := matrix_pairs(frame, what, actors)) is not None:
        return pairs
    for role in ("sender", "receiver"):
        found = recognised(role, frame.columns)
        if len(found) != 1:
            raise DataError(
                f"{what} needs one column {role!r}; it has {listing(frame.columns, 12)}. "
                f"Rename the one that holds the {role}."
                + (" A matrix needs actors' labels on both axes." if what in OF_PAIRS else "")
            )
        frame = frame.rename(columns={found[0]: role})
    return without_row_numbers(frame)


def _is_matrix(array: np.ndarray, actors: pd.Index | None) -> bool:
    """A narrow square array that may start with two columns of actors is a list of tuples."""
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        return False
    if len(array) > 3 or actors is None or array.dtype.kind not in "biuf":
        return len(array) > 3
    return len(array) == len(actors) and bool((label_codes(array[:, :2], actors) < 0).any())


def joined(actors: pd.Index, more: pd.Index) -> pd.Index:
    """Append to `actors` those of `more` that are new."""
    new = more[label_codes(more, actors) < 0]
    if not len(new) or not len(actors):
        return actors if len(actors) else new
    texts = [*map(label_text, actors), *map(label_text, new)]
    return label_index(texts, actors.dtype.kind in "iu")


def known_codes(labels: pd.Series, known: Iterable[object], what: str, remedy: str) -> Ints:
    """Return each label's position among the `known` ones, and refuse any other label."""
    codes = label_codes(labels, known)
    if (codes < 0).any():
        raise DataError(f"{what} has the unknown {listing(labels[codes < 0].unique())}. {remedy}")
    return codes


def open_times(values: pd.Series, clock: Clock | None, what: str, blank: float) -> Floats:
    """Put a column on the log's time axis, with `blank` for its empty cells."""
    times = np.full(len(values), blank)
    given = values.notna().to_numpy()
    if given.any():
        times[given] = to_time(values[given], clock, what)
    return times
