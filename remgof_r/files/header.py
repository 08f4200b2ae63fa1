"""Finding where a table starts below its titles and comments, and whether it has a header.

pandas needs to be given the header's line, and csv.Sniffer.has_header looks only at the first.
"""

import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

from remgof_r.errors import DataError, listing
from remgof_r.files.columns import ERROR_CELL, plain, warn_user

COMMENT = ("#", "%")
_VALUE = re.compile(r"[-+]?[.,]?\d[-+\d.,:/ eETZ]*$|.*\d\d?:\d\d|.*\b\d\d?\b.*\b\d{4}$")

Cells = Sequence[str]  # of one row


class Outline(NamedTuple):
    """What is known of a table in a file before it is read."""

    columns: Sequence[str]
    square: bool = False  # a matrix with the same things in its rows and columns
    nested: bool = False  # inside an R list
    labelled: bool = False  # its rows have names


class Hints(NamedTuple):
    """What the caller knows about the table that it expects in a file."""

    names: Collection[str]  # the names or positions of columns that the user asked for
    is_header: Callable[[Cells], bool]  # whether a row has the usual names of such a table
    likely: Callable[[Mapping[str, Outline]], list[str]]  # which of a file's tables could be it
    side: bool = False  # it has no options of its own, and its row names may be labels
    square: bool = False  # it may be a square matrix


class DataStart(NamedTuple):
    """Where the data begin among a file's first rows, and the names above them, if any."""

    first: int
    names: list[str] | None
    width: int


def is_value(cell: str) -> bool:
    """Say whether a cell looks like a number or a date, and so not like a column's name."""
    return bool(_VALUE.match(cell[:80]))


def is_marked(cell: str) -> bool:
    """Say whether a row's first cell starts like a comment. #N/A does not."""
    return cell.startswith(COMMENT) and not (cell.strip("#") and ERROR_CELL.fullmatch(cell))


def matrix_start(rows: Sequence[Cells]) -> DataStart | None:
    """Find a header whose names come again, once each, in the first column below it."""
    width, _ = usual_width(rows)
    filled = [i for i, row in enumerate(rows) if _has_several_cells(row) and not _is_comment(row)]
    if len(filled) < 3 or len(rows[filled[0]]) not in (width, width - 1):
        return None
    names = [""] * (width - len(rows[filled[0]])) + list(rows[filled[0]])  # R writes no corner
    down = [rows[i][0] for i in filled[1:]]
    across = set(names[1:])
    shared = len(across.intersection(down))
    if is_value(names[0]) or len(across) < width - 1 or len(down) >= width:
        return None
    is_labelled = shared == len(down) or (not names[0] and shared > len(down) / 2)
    return DataStart(filled[0] + 1, names, width) if is_labelled and names[0] not in down else None


def _two_mode_start(rows: Sequence[Cells]) -> DataStart | None:
    """Find distinct names after an empty corner, unless the whole diagonal is empty."""
    names = list(rows[0])
    if len(rows) < 2 or len(names) < 3 or names[0] or len(set(names)) < len(names):
        return None
    return (
        DataStart(1, names, len(names)) if len(rows[1]) == len(names) and all(rows[1][:2]) else None
    )


def above_row_names(rows: Sequence[Cells], hints: Hints) -> bool:
    """Say whether a side table's first row, which lacks a cell, is a header and not a title."""
    if not hints.side or len(rows) < 2 or not any(rows[1]):
        return False
    is_named = plain(rows[1][0]) in map(plain, hints.names) or hints.is_header(rows[1])
    return not is_named and _is_data(rows[1], rows[2:]) is not False


def usual_width(rows: Sequence[Cells]) -> tuple[int, float]:
    """Return the most common number of cells, and the share of rows that have it."""
    widths = Counter(len(row) for row in rows if any(row) and not _is_comment(row))
    if not widths:
        return 0, 0.0
    width = max(widths, key=lambda w: (widths[w], w))
    return width, widths[width] / widths.total()


def named_row(rows: Sequence[Cells], hints: Hints) -> int | None:
    """Find the first row with the usual column names, or with those that the user asked for."""
    wanted = {plain(name) for name in hints.names if not str(name).isdecimal()} - {""}
    width, _ = usual_width(rows)
    for position, row in enumerate(rows):
        # A comment can be the header, but not if it only uses the names in a sentence.
        if row and is_marked(row[0]) and len(_uncommented(row, width)) != width:
            continue
        present = wanted & {plain(cell) for cell in row}
        asked_for = present and (present == wanted or len(present) > 1) and _has_several_cells(row)
        if asked_for or hints.is_header(row):
            later = (other for other in rows[position + 1 :] if _has_several_cells(other))
            if len(row) <= width or all(len(other) != width for other in later):
                return position
            # A title can contain the names too; then the real header follows.
            after = named_row(rows[position + 1 :], hints)
            return position if after is None else position + 1 + after
    return None


def find_start(rows: Sequence[Cells], hints: Hints, header: bool | None) -> DataStart:
    """Locate the header, or else the first row of data, among rows of trimmed cells."""
    width, _ = usual_width(rows)
    if not width:
        raise DataError("It is empty.")
    if hints.square and (start := matrix_start(rows) or _two_mode_start(rows)):
        return start
    position = None if header is False else named_row(rows, hints)
    if position is None and header is not False and len(rows[0]) == 2 == width:
        position = 0 if rows[0][1] and not rows[0][0] and above_row_names(rows, hints) else None
    if position is None:
        position = _first_row(rows, width)
        data = _is_data(rows[position], rows[position + 1 :]) if header is None else not header
        # An unclear row counts as a header. If that is wrong, a search by name fails later. A
        # search by position would lose the row unnoticed, so ask.
        if data is None and hints.names and all(str(name).isdecimal() for name in hints.names):
            raise DataError(
                f"The row with {listing(rows[position])} may be a header or data. "
                "Set header=True or header=False."
            )
        if data:
            _warn_of_titles(rows[:position])
            return DataStart(position, None, width)
    names = _uncommented(rows[position], width)
    twice = [name for name, count in Counter(names).items() if name and count > 1]
    if twice:
        raise DataError(
            f"Its header has {listing(twice)} more than once. Give each column its own name, "
            "or set header=False if that row is data."
        )
    return DataStart(position + 1, names, len(names))


def _warn_of_titles(rows: Sequence[Cells]) -> None:
    """Without a header below it, a title of several cells could be a broken row of data."""
    for number, row in enumerate(rows, 1):
        if _has_several_cells(row) and not is_marked(row[0]):
            warn_user(
                f"The text in line {number} ({listing(row)}) is skipped as a title. "
                "Complete it if it is data; start it with '# ' if it is not."
            )


def _has_several_cells(row: Cells) -> bool:
    return sum(map(bool, row)) > 1


def _is_comment(row: Cells) -> bool:
    return bool(re.match(r"[#%]+(\s|$)", row[0]))


def _uncommented(row: Cells, width: int) -> list[str]:
    if not row or not is_marked(row[0]):
        return list(row)
    first = row[0].lstrip("#% ")
    return [first, *row[1:]] if first or len(row) == width else list(row[1:])


def _first_row(rows: Sequence[Cells], width: int) -> int:
    """Skip titles and comments, but no row that may be data: a broken one must be reported."""
    for position, row in enumerate(rows):
        if not any(row) or _is_comment(row):
            continue
        below = rows[position + 1 :]
        if is_marked(row[0]):
            if len(row) == width and _is_data(row, below):
                return position
        elif (
            (len(row) == width and (width == 1 or _has_several_cells(row)))
            or _repeats_below(row, below)
            or all(is_value(cell) for cell in row if cell)
        ):
            return position
    return next(i for i, row in enumerate(rows) if any(row) and not _is_comment(row))


def _repeats_below(row: Cells, below: Sequence[Cells]) -> bool:
    seen = {cell for other in below for cell in other[:2]}
    return any(cell and cell in seen for cell in row[:2])


def _is_data(row: Cells, below: Sequence[Cells]) -> bool | None:
    """Distinguish data from a header with unknown names; None if nothing shows which it is."""
    if any(cell.strip("#") and ERROR_CELL.fullmatch(cell) for cell in row):
        return True
    below = [other for other in below if len(other) == len(row) and _has_several_cells(other)][:20]
    for column, cell in enumerate(row):
        values = sum(is_value(other[column]) for other in below)
        if values > len(below) / 2 and not is_value(cell):
            return _repeats_below(row, below) or (column < 2 and any(map(is_value, row[2:])))
    return any(map(is_value, row)) or _repeats_below(row, below) or None
