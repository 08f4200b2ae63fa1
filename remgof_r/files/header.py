"""Finding where a table starts below its titles and comments, and whether it has a header."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from remgof_r.errors import DataError, listing, warn
from remgof_r.files.choosing import Outline
from remgof_r.files.columns import ERROR_CELL, plain

COMMENT = ("#", "%")
_VALUE = re.compile(r"[-+]?[.,]?\d[-+\d.,:/ eETZ]*$|.*\d\d?:\d\d|.*\b\d\d?\b.*\b\d{4}$")

Cells = Sequence[str]  # of one row


class Hints(NamedTuple):
    """What the caller knows about the table that it expects in a file."""

    names: Collection[str]  # the names or positions of columns that the user asked for
    is_header: Callable[[Cells], bool]  # whether a row has the usual names of such a table
    likely: Callable[[Mapping[str, Outline]], list[str]]  # which of a file's tables could be it
    ends: Callable[[pd.DataFrame], list[Hashable]]  # which columns have the actors of the events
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


def usual_width(rows: Sequence[Cells]) -> tuple[int, float]:
    """Return the most common number of cells, and the share of rows that have it."""
    widths = Counter(len(row) for row in rows if _is_content(row))
    width = max(widths, key=lambda size: (widths[size], size), default=0)
    return width, widths[width] / max(1, widths.total())


def named_row(rows: Sequence[Cells], hints: Hints) -> int | None:
    """Find the first row with the usual column names, or with those that the user asked for."""
    wanted = {plain(name) for name in hints.names if not name.isdecimal()} - {""}
    width = usual_width(rows)[0]
    named = []
    for position, row in enumerate(rows):
        present = wanted.intersection(map(plain, row))
        is_asked = present and (present == wanted or len(present) > 1) and _filled(row) > 1
        # A comment can be the header, but not if it only uses the names in a sentence.
        is_sentence = row[0].startswith(COMMENT) and len(_uncommented(row, width)) != width
        if (is_asked or hints.is_header(row)) and not is_sentence:
            if len(row) <= width:
                return position
            named.append(position)  # this may be a title that has the names too
    return named[0] if named else None


def is_matrix(rows: Sequence[Cells]) -> bool:
    """Say whether the names in the first row come again in the first column below it."""
    down = {row[0] for row in rows[1:] if any(row)}
    return len(down) > 1 and down <= set(rows[0][1:]) and not is_value(rows[0][0])


def find_start(
    rows: Sequence[Cells], hints: Hints, header: bool | None, *, is_quoted: bool = False
) -> DataStart:
    """Locate the header, or else the first row of data, among rows of trimmed cells."""
    width = usual_width(rows)[0]
    if not width:
        raise DataError("It is empty.")
    if header is not False:
        rows = _with_corner(rows, width, hints, is_quoted)
    position = None if header is False else named_row(rows, hints)
    if position is None:
        position = _first_row(rows, width, hints)
        if not (_is_header(rows[position:], hints) if header is None else header):
            _warn_of_titles(rows[:position])
            return DataStart(position, None, width)
    names = _uncommented(rows[position], width)
    if _lacks_features(rows[position:], width):
        names += [f"{names[-1]}_{number + 2}" for number in range(width - len(names))]
    twice = [name for name, count in Counter(names).items() if name and count > 1]
    if twice:
        raise DataError(
            f"Its header has {listing(twice)} more than once. Give each column its own name, "
            "or set header=False if that row is data."
        )
    return DataStart(position + 1, names, len(names))


def _with_corner(rows: Sequence[Cells], width: int, hints: Hints, quoted: bool) -> Sequence[Cells]:
    """Complete a header of R's write.table, which has no cell above the names of the rows."""
    top, *body = filter(any, rows)
    down = [row[0] for row in body]
    if len(top) != width - 1 or len(set(down)) < len(down) or not any(row[-1] for row in body):
        return rows
    # Without quotes, the extra cell may come from a decimal comma.
    are_names = set(down) <= set(top) or (quoted and (hints.side or down[0].isdecimal()))
    if not are_names or _is_named(body[0], hints) or _is_data(body) is False:
        return rows
    return [["", *row] if row is top else row for row in rows]


def _lacks_features(rows: Sequence[Cells], width: int) -> bool:
    """Say whether the last name in the first row stands for many columns of numbers.

    A comma in a label or in a number also makes a row longer, so the name or the numbers show it.
    """
    last = len(rows[0]) - 1
    tails = [cell for row in rows[1:] for cell in row[last:] if cell]
    is_named = re.search("feat|embed|vector", rows[0][last].lower())
    has_points = width > last + 2 and any("." in cell for cell in tails)
    return (
        bool(is_named or has_points) and usual_width(rows[1:])[1] == 1 and all(map(is_value, tails))
    )


def _first_row(rows: Sequence[Cells], width: int, hints: Hints) -> int:
    """Skip titles and comments, but no row that may be data: a broken one must be reported."""
    content = [position for position, row in enumerate(rows) if _is_content(row)]
    # A spreadsheet pads its titles to the table's width. They have fewer cells than its header.
    fullest = max(content[:10], key=lambda position: _filled(rows[position]))
    if hints.side and (_is_named(rows[fullest], hints) or _is_data(rows[fullest:]) is False):
        return fullest
    for position in content:
        row = rows[position]
        if row[0].startswith(COMMENT):
            is_first = len(row) == width and bool(_is_data(rows[position:]))
        else:
            is_above_row_names = hints.side and width == 2 and not row[0]
            is_full = len(row) == width and (_filled(row) >= min(width, 2) or is_above_row_names)
            is_first = is_full or _repeats(rows[position:]) or all(map(is_value, filter(None, row)))
        if is_first:
            return position
    return content[0]


def _is_header(rows: Sequence[Cells], hints: Hints) -> bool:
    """Decide on a first row whose cells are no known names."""
    if hints.square and (is_matrix(rows) or not rows[0][0]):
        return True
    is_data = _is_data(rows)
    # An unclear row counts as a header. If that is wrong, a search by name fails later. A search
    # by position would lose the row unnoticed, so ask.
    if is_data is None and hints.names and all(map(str.isdecimal, hints.names)):
        raise DataError(
            f"The row with {listing(rows[0])} may be a header or data. "
            "Set header=True or header=False."
        )
    return not is_data


def _is_data(rows: Sequence[Cells]) -> bool | None:
    """Say whether the first row is data like the others. Return None if nothing shows it."""
    row = rows[0]
    if any(cell.strip("#") and ERROR_CELL.fullmatch(cell) for cell in row):
        return True
    below = [other for other in rows[1:] if len(other) == len(row) and _filled(other) > 1][:20]
    repeats = _repeats([row, *below])
    for column, cell in enumerate(row):
        if not is_value(cell) and sum(is_value(other[column]) for other in below) > len(below) / 2:
            return repeats or (column < 2 and any(map(is_value, row[2:])))
    return repeats or any(map(is_value, row)) or None


def _warn_of_titles(rows: Sequence[Cells]) -> None:
    """Without a header below it, a title of several cells could be a broken row of data."""
    for number, row in enumerate(rows, 1):
        if _filled(row) > 1 and not row[0].startswith(COMMENT):
            warn(
                f"The text in line {number} ({listing(row)}) is skipped as a title. "
                "Complete it if it is data; start it with '# ' if it is not."
            )


def _is_named(row: Cells, hints: Hints) -> bool:
    return hints.is_header(row) or not set(map(plain, hints.names)).isdisjoint(map(plain, row))


def _repeats(rows: Sequence[Cells]) -> bool:
    """Say whether one of the first two cells comes again below, as the label of an actor does."""
    return not {cell for row in rows[1:] for cell in row[:2] if cell}.isdisjoint(rows[0][:2])


def _filled(row: Cells) -> int:
    return sum(map(bool, row))


def _is_content(row: Cells) -> bool:
    return any(row) and not re.match(r"[#%]+(\s|$)", row[0])


def _uncommented(row: Cells, width: int) -> list[str]:
    first = row[0].lstrip("#% ")
    is_mark_alone = row[0] and not first and len(row) != width
    return list(row[1:]) if is_mark_alone else [first, *row[1:]]
