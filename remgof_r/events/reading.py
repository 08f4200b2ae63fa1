"""Reading logs and other tables of actors from files, with their labels kept as typed."""

import os
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import pandas as pd

from remgof_r.events.grouping import group_column
from remgof_r.events.labels import as_series, labels_from_text
from remgof_r.events.roles import certain_time, find_ends, recognised
from remgof_r.events.table_choice import OF_PAIRS, likely_logs, likely_side_tables
from remgof_r.files.columns import error_cells, find_column, plain, titled
from remgof_r.files.dates import ISO_OFFSET, plain_dates
from remgof_r.files.formats import FileOptions, read_file, to_pandas
from remgof_r.files.header import Hints
from remgof_r.files.pieces import ChooseForms, Form, Forms, shared_texts

_Finder = Callable[[pd.DataFrame], list[Hashable]]


def read_rows(
    path: str | os.PathLike[str],
    layout: FileOptions,
    options: Mapping[str, Any],
    *,
    dates: bool = False,
) -> pd.DataFrame:
    """Read a log's file. The `options` of `Events` say which columns stay as typed.

    With `dates`, text that `Events` would certainly read as the times may be date-times already.
    """
    where = options.get("where")
    time = options.get("time")
    where = where if isinstance(where, Mapping) else {}
    times = list(time) if isinstance(time, list | tuple) else [time]
    ends = [options.get(role) for role in ("sender", "receiver", "participant")]
    names = [*ends, *times]
    expected = [str(name) for name in names if type(name) in (str, int)]

    def find(cells: pd.DataFrame, role: str, names: Iterable[object]) -> list[Hashable]:
        given = [name for name in names if name is not None and name is not False]
        return [find_column(name, list(cells.columns), f"{role}=") for name in given]

    def find_labels(cells: pd.DataFrame) -> list[Hashable]:
        # A number or a truth value in where= is matched by value, as it is in a frame.
        texts = [n for n in where if any(isinstance(x, str) for x in as_series(where[n]))]
        found = find(cells, "where", texts) + find(cells, "type", [options.get("type")])
        if "%" in str(options.get("time_format")):  # as a number, 2021.10 would be 2021.1
            found += recognised("time", cells) + find(cells, "time", times)
        if (group := group_column(cells, options.get("group"))) is not None:
            found.append(group)
        return [*find_ends(cells, *ends), *found]

    def find_needed(cells: pd.DataFrame) -> list[Hashable]:
        found = find(cells, "where", where) + find(cells, "weight", [options.get("weight")])
        return found + (find(cells, "time", times) or recognised("time", cells))

    def forms(head: pd.DataFrame) -> Forms:
        labels = find_labels(head)
        chosen: dict[Hashable, list[Form]] = {name: [lambda text: text] for name in labels}
        chosen |= {name: [shared_texts()] for name in labels[:2]}
        if not dates or time is False or options.get("time_format") is not None:
            return chosen
        taken = labels + find(head, "weight", [options.get("weight")])
        named = find(head, "time", times) or certain_time(head, taken)
        if len(named) == 1 and named[0] not in taken + find(head, "where", where):
            # The log's zone depends on the offsets of only the rows that where= keeps.
            zones = ("", "Z", r"\+00:00" if where else ISO_OFFSET)
            chosen[named[0]] = [partial(plain_dates, zone=zone) for zone in zones]
        return chosen

    hints = Hints(expected, _is_log_header, lambda tables: likely_logs(tables, expected))
    return _read(path, layout, hints, find_labels, find_needed, forms)


def as_frame(table: Any, what: str = "The table", *, labels: Collection[str] = ()) -> pd.DataFrame:
    """Return a pandas, Polars or Arrow frame, or the file at a path, as a pandas frame.

    A pandas frame comes back as it is. A file's frame is indexed by line, and its columns
    named in `labels`, or named like a sender or a receiver, stay as typed. `what` is the argument
    that takes the table, and so decides which of a file's tables fit.
    """
    if not isinstance(table, str | os.PathLike):
        return to_pandas(table, what)
    square = what in OF_PAIRS

    def find_labels(cells: pd.DataFrame) -> list[Hashable]:
        if square and set(cells.iloc[:, 0]) == set(cells.columns[1:]):
            return [cells.columns[0]]
        if square and isinstance(cells.columns[0], str) and not recognised("receiver", cells):
            return [cells.columns[0]]  # a matrix of senders by other receivers
        wanted = {plain(name) for name in labels}
        named = [name for name in cells.columns if plain(name) in wanted]
        return named + recognised("sender", cells) + recognised("receiver", cells)

    def find_needed(cells: pd.DataFrame) -> list[Hashable]:
        return list(cells.columns) if what == "presence=" else recognised("time", cells)

    hints = Hints(
        labels, _is_log_header, lambda tables: likely_side_tables(tables, what), True, square
    )
    return _read(table, FileOptions(), hints, find_labels, find_needed)


def _read(
    path: str | os.PathLike[str],
    layout: FileOptions,
    hints: Hints,
    find_labels: _Finder,
    find_needed: _Finder,
    forms: ChooseForms | None = None,
) -> pd.DataFrame:
    """Read a file. In the needed columns, #N/A stays to be refused: an empty cell has a meaning."""

    def convert(cells: pd.DataFrame, head: pd.DataFrame) -> dict[Hashable, pd.Series]:
        labels = find_labels(cells if forms is None else head)
        columns = {name: labels_from_text(titled(cells, name)) for name in cells if name in labels}
        for name in find_needed(cells):
            text = cells[name]
            is_text = name not in columns and text.dtype.kind == "O"
            if is_text and error_cells(text[text.str.startswith("#")]).any():
                columns[name] = text.mask(text.isin(["", "NA"]))
        return columns

    return read_file(path, layout, hints, convert, forms)


def _is_log_header(row: Sequence[str]) -> bool:
    names = [cell for cell in row if len(plain(cell)) > 1]  # "s" and "r" could be actors
    return bool(recognised("sender", names) and recognised("receiver", names))
