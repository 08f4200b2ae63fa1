"""Choosing one of the tables in a workbook or an R file."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from remgof_r.errors import DataError, listing, suggest

if TYPE_CHECKING:
    from remgof_r.files.header import Hints

MARK = "::"  # between the path of a file and the name of a table in it


class Outline(NamedTuple):
    """What is known of a table in a file before it is read."""

    columns: Sequence[str]
    square: bool = False  # a matrix with the same things in its rows and columns
    nested: bool = False  # inside an R list
    labelled: bool = False  # its rows have names


def split_path(path: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """Split "study.xlsx::actors" into a file and a table's name, unless it names a file."""
    text = os.path.expanduser(path)  # noqa: PTH111 (a Path would change the slashes of a name)
    parts = text.split(MARK)
    for count in range(len(parts), 0, -1):
        if os.path.isfile(file := MARK.join(parts[:count])):  # noqa: PTH113
            return Path(file), MARK.join(parts[count:]) or None
    return Path(text), None


def choose_table(
    tables: Mapping[str, Outline], sheet: str | None, hints: "Hints", kind: str, path: Path
) -> str:
    """Pick the table that was asked for, the only one, or the only one that fits the hints."""
    if sheet is not None:
        inside = [name for name in tables if name.startswith((f"{sheet}$", f"{sheet}[["))]
        if sheet in tables:
            return sheet
        if not inside:
            asked = f"The table {sheet!r}" if hints.side else f"sheet={sheet!r}"
            only = " Only data frames and matrices are read." if kind == "data frame" else ""
            raise DataError(f"{asked} is not in it.{only} {suggest(sheet, filter(None, tables))}")
        tables = {name: tables[name] for name in inside}
    if not tables:
        raise DataError(f"It has no {kind} with data.")
    likely = list(tables) if len(tables) == 1 else hints.likely(tables)
    if len(likely) == 1:
        return likely[0]
    names = [*likely, *(name for name in tables if name not in likely)]
    remedy = "with sheet="
    if hints.side:
        remedy = f"by adding its name to the path, like {f'{path}{MARK}{names[0]}'!r}"
    raise DataError(f"It has the {kind}s {listing(names, 12)}. Choose one {remedy}.")
