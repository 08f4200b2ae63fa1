"""Reading logs and other tables of actors from files, with their labels kept as typed."""

import os
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import pandas as pd

from remgof_r.errors import DataError
from remgof_r.events.labels import as_series, labels_from_text
from remgof_r.events.roles import find_ends, recognised
from remgof_r.events.table_choice import OF_PAIRS, likely_logs, likely_side_tables
from remgof_r.files.columns import error_cells, find_column, matches, plain, titled
from remgof_r.files.dates import ISO, parse_dates
from remgof_r.files.formats import FileOptions, read_file, to_pandas
from remgof_r.files.header import Hints


def read_rows(
    path: str | os.PathLike[str], layout: FileOptions, options: Mapping[str, Any]
) -> pd.DataFrame:
    """Read a log's file. The `options` of `Events` say which columns stay as typed."""
    where = options.get("where")
    where = where if isinstance(where, Mapping) else {}
    time = options.get("time")
    times = list(time) if isinstance(time, list | tuple) else [time]
    given_ends = [options.get(role) for role in ("sender", "receiver", "participant")]

    def ends(cells: pd.DataFrame) -> list[Hashable]:
        with suppress(DataError):  # `Events` reports it, after any fault of the file
            return list(find_ends(cells, *given_ends))
        return []

    def convert(cells: pd.DataFrame) -> dict[Hashable, pd.Series]:
        time_columns = _present(cells, times) or recognised("time", cells)
        # A number or a truth value in where= is matched by value, as it is in a frame.
        texts = [name for name in where if any(isinstance(x, str) for x in as_series(where[name]))]
        labels = _present(cells, [*texts, *map(options.get, ("type", "group", "sequence"))])
        if "%" in str(options.get("time_format")):  # as a number, 2021.10 would be 2021.1
            labels += time_columns + _present(cells, [options.get("until")])
        lengths = [x for x in map(options.get, ("until", "duration")) if isinstance(x, str)]
        converted = _converted(
            cells, labels, _present(cells, [*where, *time_columns, *lengths, options.get("weight")])
        )
        # Dates need far less memory than their text. With where=, only some rows have to be dates.
        if len(time_columns) == 1 and not (where or time is False or options.get("time_format")):
            column = cells[time_columns[0]]
            with suppress(DataError):
                if len(column) and matches(column, ISO).all() and column.name not in labels:
                    converted[column.name] = parse_dates(column, None, offer_format=True)
        return converted | {name: labels_from_text(titled(cells, name)) for name in ends(cells)}

    given = [str(name) for name in given_ends + times if type(name) in (str, int)]
    wanted = {plain(name) for name in given if not name.isdecimal()}

    enough = 2 if len(wanted) > 1 else 1

    def is_header(row: Sequence[str]) -> bool:
        return _has_ends(row) or len(wanted.intersection(map(plain, row))) >= enough

    hints = Hints(
        is_header,
        partial(likely_logs, expected=given),
        ends,
        by_position=bool(given and not wanted),
    )
    return read_file(path, layout, hints, convert)


def as_frame(table: Any, what: str = "The table", *, labels: Collection[str] = ()) -> pd.DataFrame:
    """Return a pandas, Polars or Arrow frame, or the file at a path, as a pandas frame.

    A pandas frame comes back as it is. A file's frame is indexed by line, and its columns
    named in `labels`, or named like a sender or a receiver, stay as typed. `what` is the argument
    that takes the table, and so decides which of a file's tables fit.
    """
    if not isinstance(table, str | os.PathLike):
        return to_pandas(table, what)
    square = what in OF_PAIRS

    keys = set(map(plain, labels))

    def is_header(row: Sequence[str]) -> bool:
        return _has_ends(row) or plain(next(filter(None, row), "")) in keys

    def convert(cells: pd.DataFrame) -> dict[Hashable, pd.Series]:
        named = [name for name in cells if plain(name) in keys]
        named += recognised("sender", cells) + recognised("receiver", cells)
        if what == "presence=":  # here, these are times
            named = [name for name in named if plain(name) not in ("from", "to")]
        is_square = square and set(cells.iloc[:, 0]) == set(cells.columns[1:])
        if is_square or (square and not recognised("receiver", cells)):
            named = [cells.columns[0]]  # of a matrix
        return _converted(cells, named, cells if what == "presence=" else recognised("time", cells))

    likely = partial(likely_side_tables, what=what)
    hints = Hints(is_header, likely, lambda _: [], side=True, square=square)
    return read_file(table, FileOptions(), hints, convert)


def _present(cells: pd.DataFrame, names: Iterable[object]) -> list[Hashable]:
    """Return the columns that these names or positions mean, as far as the file has them."""
    columns = []
    for name in names:
        with suppress(DataError):
            columns.append(find_column(name, list(cells), ""))
    return columns


def _converted(
    cells: pd.DataFrame, labels: Iterable[Hashable], needed: Iterable[Hashable]
) -> dict[Hashable, pd.Series]:
    """Convert the labels. Where `needed`, #N/A stays to be refused: an empty cell may be valid."""
    converted = {
        name: cells[name].mask(cells[name].isin(["", "NA"]))
        for name in needed
        if error_cells(cells[name]).any()
    }
    for name in labels:
        column = labels_from_text(titled(cells, name))
        converted[name] = column.astype(object if column.hasnans else column.cat.categories.dtype)
    return converted


def _has_ends(row: Sequence[str]) -> bool:
    names = [cell for cell in row if len(plain(cell)) > 1]  # "s" and "r" could be actors
    return bool(recognised("sender", names) and recognised("receiver", names))
