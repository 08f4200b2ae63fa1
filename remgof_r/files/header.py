"""Finding where a table starts below its titles and comments, and whether it has a header."""

import re
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from itertools import pairwise
from statistics import median_low, multimode
from typing import NamedTuple

import numpy as np
import pandas as pd

from remgof_r.errors import DataError, listing, warn
from remgof_r.files.choosing import Outline
from remgof_r.files.numerals import MISSING

COMMENT = ("#", "%")
NUMBER = re.compile(r"[-+]?[.,]?\d[-+\d.,:/ eETZ]*$")  # or a date in digits
# Also a time of day, a date with words, a spreadsheet's error value, or R's missing value.
_VALUE = re.compile(NUMBER.pattern + r"|.*\d\d?:\d\d|.*\b\d\d?\b.*\b\d{4}$|#[A-Z]{1,6}[/!?]|NA$")

Cells = Sequence[str]  # of one row


class Hints(NamedTuple):
    """What the caller knows about the table that it expects in a file."""

    is_header: Callable[[Cells], bool]  # whether a row has the usual names, or those asked for
    likely: Callable[[Mapping[str, Outline]], list[str]]  # which of a file's tables could be it
    ends: Callable[[pd.DataFrame], list[Hashable]]  # which columns have the actors of the events
    by_position: bool = False  # the user chose its columns by their positions
    side: bool = False  # it has no options of its own, and its row names may be labels
    square: bool = False  # it may be a square matrix


def is_value(cell: str) -> bool:
    """Say whether a cell looks like a number or a date, and so not like a column's name."""
    return bool(_VALUE.match(cell[:80]))


def usual_width(rows: Sequence[Cells]) -> tuple[int, float]:
    """Return the most common number of cells, and the share of rows that have it."""
    widths = [len(row) for row in rows if _is_content(row)]
    width = max(multimode(widths), default=0)
    return width, widths.count(width) / max(1, len(widths))


def named_row(rows: Sequence[Cells], width: int, hints: Hints) -> int | None:
    """Find the first row with known names. Titles, comments and data may have them too."""
    named = {}
    for position, row in enumerate(rows):
        is_sentence = not _is_content(row) and len(_uncommented(row, width)) != width
        if _filled(row) < min(width, 2) or is_sentence or not hints.is_header(row):
            continue
        labels = {cell for other in rows if other != row for cell in other[:2]}
        if not labels.issuperset(row[:2]):  # actors may be called user1 and user2
            named[position] = (len(row) > width, row[0].endswith(":"))
    return min(named, key=lambda position: named[position], default=None)


def is_matrix(rows: Sequence[Cells]) -> bool:
    """Say whether the names in the first row come again in the first column below it."""
    down = {row[0] for row in rows[1:] if any(row)}
    return len(down) > 1 and down <= set(rows[0][1 - len(rows[1]) :])


def find_start(
    rows: list[list[str]], hints: Hints, header: bool | None, like_r: bool = False
) -> tuple[int, list[str]]:
    """Return the position of the first row of data, and the columns' names, which may be empty.

    `like_r` says that the rows start as R writes the names of rows: in quotes, or counting from 1.
    """
    width = usual_width(rows)[0]
    if not width:
        raise DataError("It is empty.")
    position = None if header is False else named_row(rows, width, hints)
    if position is None:
        position = _first_row(rows, width)
        is_data = _is_data(rows[position:]) if header is None else not header
        above = rows[position - 1] if position else []
        # R's write.table has no cell above the names of the rows.
        if hints.side and len(above) == width - 1 and any(above) and (is_data or like_r):
            return position, ["", *above]
        # An unclear row counts as a header. If that is wrong, a search by name fails later. A
        # search by position would lose the row unnoticed, so ask.
        if is_data is None and hints.by_position:
            raise DataError(
                f"The row with {listing(rows[position])} may be a header or data. "
                "Set header=True or header=False."
            )
        if is_data and not (hints.side and (is_matrix(rows[position:]) or not rows[position][0])):
            _warn_of_titles(rows[:position])
            return position, [""] * width
    names = _uncommented(rows[position], width)
    keys = [row[0] for row in rows[position + 1 :] if row[-1]]
    # Otherwise the extra cell of each row may come from a decimal comma.
    has_row_names = (like_r or is_matrix(rows[position:])) and 0 < len(keys) == len(set(keys))
    if len(names) == width - 1 and has_row_names:
        names.insert(0, "")
    elif keys[:3] != ["1", "2", "3"] and _lacks_features(rows[position:], width):
        names += [f"{names[-1]}_{number + 2}" for number in range(width - len(names))]
    if twice := [name for name, count in Counter(names).items() if name and count > 1]:
        raise DataError(
            f"Its header has {listing(twice)} more than once. Give each column its own name, "
            "or set header=False if that row is data."
        )
    return position + 1, names


def _first_row(rows: Sequence[Cells], width: int) -> int:
    """Skip titles and comments, but no row that may be data: a broken one must be reported."""
    content = [
        position
        for position, row in enumerate(rows)
        if _is_content(row) and (len(row) == width or not row[0].startswith(COMMENT))
    ]
    usual = median_low(_filled(rows[position]) for position in content)
    for position, following in pairwise(content):
        row = rows[position]
        if _repeats(rows[position:]) or all(map(is_value, filter(None, row))):
            return position
        # A spreadsheet pads a title to the table's width. A header may have an empty corner.
        is_full = _filled(row) + (not row[0]) >= usual
        is_next_data = _is_data(rows[following:])
        has_names = _filled(row) > 1 and not any(map(is_value, row)) and is_next_data
        is_odd = width == 2 and (not row[0] or is_value(row[-1]))
        is_title = is_odd and is_next_data is False
        if len(row) == width and (is_full or has_names) and not is_title:
            return position
    return content[-1]


def _is_data(rows: Sequence[Cells]) -> bool | None:
    """Say whether the first row is data like the others. Return None if nothing shows it."""
    alike = [row for row in rows if len(row) == len(rows[0]) and any(row)]
    if _repeats(alike):
        return True
    values = np.vectorize(is_value)(np.array(alike, dtype=object))
    is_word_above_numbers = ~values[0] & ~np.isin(rows[0], MISSING) & (values.mean(axis=0) >= 0.5)
    if is_word_above_numbers.any():
        # Among actors that are numbered, one may have a name.
        return bool(values[0, 2:].any() and not is_word_above_numbers[2:].any())
    return bool(values[0].any()) or None


def _lacks_features(rows: Sequence[Cells], width: int) -> bool:
    """Say whether the last name in the first row stands for many columns of numbers.

    A comma in a label or in a number also makes a row longer, so the name or the numbers show it.
    """
    last = len(rows[0]) - 1
    tails = ",".join(cell for row in rows[1:] for cell in row[last:])
    is_shown = re.search("(?i)feat|embed|vector", rows[0][last]) or (
        width > last + 2 and "." in tails
    )
    return bool(is_shown and usual_width(rows[1:])[1] == 1 and re.fullmatch(r"[-+\d.,eE]*", tails))


def _warn_of_titles(rows: Sequence[Cells]) -> None:
    """Without a header below it, a title of several cells could be a broken row of data."""
    for number, row in enumerate(rows, 1):
        if _filled(row) > 1 and not row[0].startswith(COMMENT):
            warn(
                f"The text in line {number} ({listing(row)}) is skipped as a title. "
                "Complete it if it is data; start it with '# ' if it is not."
            )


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
