"""A table from delimited text: its separator, its comments, and its rows of the wrong length."""

import re
from collections.abc import Iterator
from itertools import chain

import numpy as np
import pandas as pd

from remgof_r.errors import DataError
from remgof_r.files.cells import column_names, named_cells, rows_like
from remgof_r.files.columns import LINE, TEXT, matches, reject, titled
from remgof_r.files.decoding import Block
from remgof_r.files.header import (
    COMMENT,
    NUMBER,
    Hints,
    find_start,
    is_value,
    named_row,
    usual_width,
)
from remgof_r.files.splitting import last_row_end, split_rows, whole_rows, without_blanks

_SEPARATORS = "\t;|, "  # those that are rare inside cells come first; " " means any blanks
_TOP_LINES = 200  # so many show the layout, below the first comments
_TOP = re.compile(rf"(?:(?:[#%]+[ \t].*)?\n)*(?:.*\n){{0,{_TOP_LINES}}}")
_SPACED_ROW = re.compile(r"\d+( [\d.]+)+|[^ ,;|]+ [^ ,;|]+ \d+,\d+")


def read_delimited(
    blocks: Iterator[Block], sep: str | None, header: bool | None, hints: Hints
) -> tuple[pd.DataFrame, str]:
    """Return the named cells as text, indexed by line, and the separator."""
    text = ""
    while text.count("\n") < _TOP_LINES and (block := next(blocks, None)):
        text += block.text
    if declared := re.match(r'"?sep=(.)"?(?=\n)', text):  # as Excel reads and some programs write
        sep = sep or declared[1]
        text = text[declared.end() :]
    top = next(_TOP.finditer(text))[0]
    sep = _detect_separator(top, hints) if sep is None else _checked_separator(sep)
    rows, lines = _top_rows(top, sep)
    is_counted = sep != "," and [row[0] for row in rows[1:4]] == ["1", "2", "3"]
    first, names = find_start(rows, hints, header, is_counted or not re.search(r'(?m)^[^"\n]', top))
    # Programs leave out empty cells at the end of a row. But where numbers belong, a cell that
    # was lost earlier in the row would shift them into the wrong column unnoticed.
    numeric = [i + 1 for row in rows[first:] for i, cell in enumerate(row) if NUMBER.match(cell)]
    fewest = min(len(names), max([2, *numeric]))
    body = chain([Block(lines[first] + 1, text.split("\n", lines[first])[-1])], blocks)
    # In a first column of free text, such as subjects, a full row may start like a comment.
    has_numbers = any(is_value(row[0]) for row in rows[first:])
    has_text = any(names) and sep != " " and not (has_numbers or hints.is_header(names[:2]))
    pieces = (
        _checked_cells(block, sep, len(names), fewest, has_text) for block in whole_rows(body, sep)
    )
    cells = named_cells(_joined(pieces, names, hints), names)
    _refuse_commented_rows(cells)
    return cells, sep


def _checked_separator(sep: str) -> str:
    sep = {"\\t": "\t", "tab": "\t", "\\s+": " "}.get(sep, sep)
    if not isinstance(sep, str) or len(sep.encode()) != 1 or sep in '"\n\r':
        raise DataError(f"sep={sep!r} is not valid. Give one character, such as ';' or '\\t'.")
    return sep


def _top_rows(top: str, sep: str) -> tuple[list[list[str]], list[int]]:
    """Return the whole rows, each with its own length, and the lines at which they begin."""
    text = without_blanks(top, sep)
    text = text[: last_row_end(text, sep)]
    cells, sizes, lines = split_rows(text, sep)
    padded = zip(*cells.to_pydict().values(), strict=True)
    rows = [list(row[:size]) for row, size in zip(padded, sizes, strict=True)]
    return rows, [*lines, text.count("\n")]


def _detect_separator(top: str, hints: Hints) -> str:
    """Prefer the one that gives a known header, then several columns, then equally long rows."""
    scores = {}
    for sep in _SEPARATORS:
        rows = _top_rows(top, sep)[0]
        width, share = usual_width(rows)
        is_named = named_row(rows, width, hints) is not None
        if width < 2:
            scores[sep] = (is_named, False, -1.0, width)
            continue
        if is_named and share > 0.9:
            return sep
        # Labels have spaces too. But a list of numbers may mix them with tabs and decimal commas.
        are_numbers = _SPACED_ROW.fullmatch(" ".join(rows[-1])) is not None
        is_likely = sep != " " or '" "' in top or are_numbers
        scores[sep] = (is_named, is_likely, share, width if are_numbers else min(width, 3))
    return max(scores, key=lambda sep: scores[sep])


def _checked_cells(block: Block, sep: str, width: int, fewest: int, has_text: bool) -> pd.DataFrame:
    """Split a block, leave out its comments, and refuse a row of the wrong length."""
    table, sizes, lines = split_rows(block.text, sep, width)
    cells = table.to_pandas(types_mapper=lambda _: TEXT).set_axis(range(width), axis=1)
    cells.index = pd.RangeIndex(block.line, 2**62, name=LINE).take(lines)  # stays a range if it can
    is_row = (sizes > width) | ~rows_like(cells, [""] * width)
    if "#" in block.text or "%" in block.text:
        written = pd.Series(block.text.split("\n"), dtype=TEXT).iloc[lines]
        is_row &= ~matches(written, r"[#%]+(\s.*)?") | ((sizes == width) & has_text)
        # A full row may start with a label such as #topic.
        is_row &= ~matches(written, "[#%].*") | (sizes >= min(width, 3))
    is_wrong = is_row & ((sizes > width) | (sizes < fewest))
    if is_wrong.any():
        row = is_wrong.argmax()
        raise DataError(
            f"The row in line {cells.index[row]} has {sizes[row]} cells where the table has "
            f"{width}. Put quotes around a cell that contains the separator, add a cell that is "
            "missing, or set sep= if the columns are split wrongly."
        )
    return cells[is_row].copy(deep=False)


def _joined(pieces: Iterator[pd.DataFrame], header: list[str], hints: Hints) -> pd.DataFrame:
    """Join the pieces. An actor's label is stored once, however many events it has."""
    first = next(pieces)
    names = column_names(first, header)
    ends = hints.ends(first[list(names)].rename(columns=names))
    labels: dict[int, dict[str, int]] = {column: {} for column in names if names[column] in ends}
    coded = []
    for cells in chain([first], pieces):
        for column, known in labels.items():
            codes, texts = pd.factorize(cells[column])
            positions = [known.setdefault(label, len(known)) for label in texts.tolist()]
            cells[column] = np.array(positions, dtype=np.int32)[codes]
        coded.append(cells)
    cells = pd.concat(coded)
    for column, known in labels.items():
        cells[column] = pd.Categorical.from_codes(cells[column], list(known))
    return cells


def _refuse_commented_rows(cells: pd.DataFrame) -> None:
    """A rare #7 among labels like 7 is more likely a row commented out than another label."""
    first = titled(cells, cells.columns[0])
    is_marked = first.str.startswith(COMMENT).to_numpy(dtype=bool)
    if not 0 < is_marked.sum() < len(first) / 2:
        return
    others = {*first[~is_marked].unique(), *cells.iloc[:, 1:2].to_numpy().ravel()}
    are_numbers = all(map(is_value, first[~is_marked].iloc[:200]))
    doubtful = [
        label
        for label in set(first[is_marked].unique()) - others
        if label.lstrip("#% ") in others or (are_numbers and is_value(label.lstrip("#% ")))
    ]
    problem = "{}, which may start a comment or be a label,"
    remedy = "For a comment, put a space after its mark or remove it. For a label, move the column."
    reject(first, first.isin(doubtful).to_numpy(), problem, remedy)
