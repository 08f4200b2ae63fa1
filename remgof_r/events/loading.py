"""The functions `read_events` and `read_attributes`."""

import inspect
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Literal, Unpack

import pandas as pd
import pyarrow as pa

from remgof_r.errors import DataError, listing, suggest
from remgof_r.events.attributes import attribute_table
from remgof_r.events.log import Events
from remgof_r.events.options import (
    LogOptions,
    TimeColumn,
)
from remgof_r.events.reading import read_rows
from remgof_r.events.sequences import SEQUENCE
from remgof_r.events.side_tables import named
from remgof_r.files.columns import plain
from remgof_r.files.formats import FileOptions
from remgof_r.progress import with_progress

_Path = str | os.PathLike[str]


@with_progress("Reading")
def read_events(
    path: _Path | Iterable[_Path] | Mapping[Any, _Path],
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    sheet: str | None = None,
    **options: Unpack[LogOptions],
) -> Events:
    """Read an event log from a file.

    The file is delimited text, JSON Lines, .xlsx, Parquet, Arrow, or from R, Stata or SPSS, and
    may be compressed.
    Its layout is detected; the arguments below are for when that is ambiguous or fails.
    Labels stay as typed: "007" is not "7", and "NA" is a name.

    Parameters
    ----------
    path : str or path or list or mapping
        The file. Of a list of files, each is a sequence that has the file's name as its label; a
        mapping gives other labels. With `sequence`, the files are parts of one table instead.
    sep : str, optional
        The character between cells. A space stands for any run of spaces and tabs.
    decimal : str, optional
        The decimal mark, "." or ",". By default it is detected.
    encoding : str, optional
        The encoding of a text file, like "cp1250".
    header : bool, optional
        Whether a row names the columns. Without one they are sender, receiver and time.
    sheet : str, optional
        The sheet of a workbook, or the table in an R file: "calls", "study$edgelist".
    **options : dict
        Any argument of `Events`: `sender`, `receiver`, `time`, `time_unit`, `time_format`,
        `time_zone`, `ties`, `loops`, `actors`, `type`, `weight`, `where`, `split`, `two_mode`,
        `group`, `participant`, `sequence`, `duration`, `until`.

    Returns
    -------
    Events
        The validated log, sorted by time.

    Raises
    ------
    DataError
        For a bad row, with its line; for an ambiguity, with the argument that resolves it.

    See Also
    --------
    read_attributes : The actors' attributes, where the file holds them too.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import remgof_r as rg
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "mail.csv")
    ...     _ = path.write_text("From;To;Date\\na;b;30.01.2021\\nb;a;01.02.2021 12:00\\n")
    ...     rg.read_events(path)
    Events: 2 events among 2 actors
      time: 0 to 2.5 days since 2021-01-30 00:00:00
    """
    if hasattr(path, "columns") or not isinstance(path, Iterable | os.PathLike):
        raise DataError("read_events takes the path of a file. Give a data frame to Events.")
    known = [*inspect.signature(Events).parameters, *inspect.signature(FileOptions).parameters]
    for name in options.keys() - set(known):
        raise TypeError(f"read_events() has no argument {name!r}. {suggest(name, known)}")
    layout = FileOptions(sep, decimal, encoding, header, sheet)
    if isinstance(path, str | os.PathLike):
        frame = read_rows(path, layout, options)
    else:
        frame = _joined_files(path, layout, options)
        if options.get("sequence") is None:
            options["sequence"] = SEQUENCE
    events = Events(frame, **options)
    pa.default_memory_pool().release_unused()  # Arrow would keep the room of the file's columns
    return events


def _joined_files(paths: Any, layout: FileOptions, options: LogOptions) -> pd.DataFrame:
    """Put the rows of several files in one table, whose index names the file and the line."""
    given = list(paths.values() if isinstance(paths, Mapping) else paths)
    if not given or not all(isinstance(x, str | os.PathLike) for x in given):
        raise DataError("read_events takes the path of a file, or a list of at least one.")
    labels = list(paths) if isinstance(paths, Mapping) else [Path(x).stem for x in given]
    if len(set(labels)) < len(labels):  # such as one name in several folders
        labels = list(map(str, given))
    if len(set(labels)) < len(labels):
        raise DataError("The list has a file twice. Give each once.")
    frames: list[pd.DataFrame] = []
    for label, path in zip(labels, given, strict=True):
        frame = read_rows(path, layout, options)
        spelling = {plain(name): name for name in (frames[0] if frames else frame)}
        frame = frame.rename(columns={x: spelling.get(plain(x), x) for x in frame})
        if options.get("sequence") is None:
            if named(frame, [SEQUENCE]) is not None:
                raise DataError(
                    f"{path} has a column {SEQUENCE!r}. If it names the sequences, set "
                    f"sequence={SEQUENCE!r}. If each file is one, rename the column."
                )
            frame[SEQUENCE] = [label] * len(frame)
        if frames and (odd := set(frame) ^ set(frames[0])):
            raise DataError(
                f"Only one of {given[0]} and {path} has {listing(sorted(odd, key=str))}. Give all "
                "files the same columns."
            )
        frames.append(frame.set_axis([f"{x} of {path}" for x in frame.index]))
    return pd.concat(frames).rename_axis(frame.index.name)


def read_attributes(
    log: Any,
    *,
    type: str | int = "type",
    value: str | int | Literal[False] | None = None,
    sender: str | int | None = None,
    receiver: str | int | None = None,
    time: TimeColumn = None,
    time_format: str | None = None,
    time_zone: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Make a table of actors from the rows of a log that state their attributes.

    A type of row is an attribute if each of its rows is about one actor: the receiver is the
    sender, or empty. An attribute whose values are all 1, or that has none, is a flag, and is 0
    for the actors without such a row. Any other is missing for them.

    Parameters
    ----------
    log : path or table
        The whole log, with its events.
    type : str or int, default "type"
        The column that names the attribute, or the type of event.
    value : str or int or False, optional
        The column of values; by default `value` or `weight`. With False, all are flags.
    sender : str or int, optional
        The column of senders, by name or by position from 0. By default it is detected from the
        column names.
    receiver : str or int, optional
        The column of receivers, by name or by position from 0. By default it is detected from the
        column names.
    time : str or int or tuple or False, optional
        The column of times, or a pair of columns: dates and times of day. As for `Events`.
    time_format : str, optional
        How the times are written, as for `Events`.
    time_zone : str, optional
        The zone of local times, like "Europe/Warsaw".
    sep : str, optional
        The character between cells. A space stands for any run of spaces and tabs.
    decimal : str, optional
        The decimal mark, "." or ",". By default it is detected.
    encoding : str, optional
        The encoding of a text file, like "cp1250".
    header : bool, optional
        Whether a row names the columns. Without one they are sender, receiver and time.
    sheet : str, optional
        The sheet of a workbook, or the object in an .RData file.

    Returns
    -------
    pandas.DataFrame
        For `Events(actors=)` and `CaseControl.attach(actors=)`: `actor`, and a column for each
        attribute, with `_` for the punctuation in its name. If an attribute is stated after the
        log's earliest time, there is also `time`, and a row for each change.

    Examples
    --------
    >>> import pandas as pd
    >>> import remgof_r as rg
    >>> rows = [("a", "a", 0, "is.boss", 1), ("b", "b", 0, "age", 30), ("a", "b", 1, "call", 1)]
    >>> log = pd.DataFrame(rows, columns=["sender", "receiver", "time", "type", "value"])
    >>> rg.read_attributes(log)
      actor  is_boss   age
    0     a        1   NaN
    1     b        0  30.0
    """
    options = LogOptions(type=type, sender=sender, receiver=receiver, time=time)
    options.update({"time_format": time_format, "time_zone": time_zone})
    return attribute_table(log, value, FileOptions(sep, decimal, encoding, header, sheet), options)
