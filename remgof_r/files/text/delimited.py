"""Splitting delimited text into cells, each row keeping its line number.

pandas and csv do the splitting. csv.Sniffer is not used: titles and comments mislead it.
"""

import csv
import io
import re
from collections.abc import Callable, Iterator
from functools import cache
from itertools import chain, islice

import numpy as np
import pandas as pd

from remgof_r.errors import DataError, warn
from remgof_r.files import columns
from remgof_r.files.columns import LINE
from remgof_r.files.dates import ZONES
from remgof_r.files.header import (
    COMMENT,
    DataStart,
    Hints,
    above_row_names,
    find_start,
    is_marked,
    is_value,
    named_row,
    usual_width,
)
from remgof_r.files.pieces import Pieces, StartAgain
from remgof_r.files.text.blocks import Blocks, first_bytes

_SEPARATORS = "\t;|, "  # those that are rare inside cells come first; " " means any blanks
_SAMPLE = 200  # the layout is detected from this many rows
_SPACED_ROW = re.compile(r"\d+( [\d.]+)+|[^ ,;|]+ [^ ,;|]+ \d+,\d+")
_DATE_AND_TIME = re.compile(
    rb"(?<!\S)(\d{1,4}[-/.]\d\d?[-/.]\d{1,4} \d\d?:\d\d[^\s\"]*(?: [AaPp]\.?[Mm]\.?)?"
    rb"(?: [-+]\d\d:?\d\d)?(?: \(?(?:%b)(?:[-+][\d:]+)?\)?)?)(?!\S)"
    % "|".join(zone for zone in ZONES if zone not in ("z", "west")).upper().encode()
)


def split_text(
    text: Blocks, sep: str | None, header: bool | None, hints: Hints
) -> tuple[Pieces, list[str] | None, str]:
    """Return the cells of the result of `to_utf8`, indexed by line; its header; its separator."""
    lines = _first_lines(text)
    declared = re.fullmatch(r'"?sep=(.)"?\n', lines[0])  # as Excel reads and some programs write
    if declared:
        sep = sep or declared[1]
        lines[0] = "\n"
    sep = _checked_separator(sep) if sep is not None else _detect_separator(lines, hints)
    if sep == " ":
        text = _spaced(text)
        lines = ["\n", *_first_lines(text)[1:]] if declared else _first_lines(text)
    rows = _sample_rows(lines, sep)
    start = _labelled_start(rows, lines, hints, header) or find_start(rows, hints, header)
    start = _with_row_names(start, rows, lines)
    # Trimming is slow, so look for signs that it is needed. The parser skips leading spaces.
    blanks = [blank.encode() for blank in {f" {sep}", " \n", '" ', ' "', "\t"} - {sep}]
    padded = quoted = False
    for block in text():
        padded = padded or not block.isascii() or any(blank in block for blank in blanks)
        quoted = quoted or b'"' in block
    regular = any(_body(text, start))
    warn_once = cache(warn)

    def pieces() -> Iterator[pd.DataFrame]:
        nonlocal regular
        read = _read_regular(text, sep, start, quoted, warn_once)
        for cells in read if regular else _read_irregular(text, sep, start):
            if cells is None:
                regular = False
                raise StartAgain
            yield cells.apply(lambda column: column.str.strip()) if padded else cells

    return pieces, start.names, sep


def _spaced(text: Blocks) -> Blocks:
    """Turn tabs into spaces, and put quotes around a date with its time."""
    dated = _DATE_AND_TIME.search(first_bytes(text()).replace(b"\t", b" "))

    def spaced() -> Iterator[bytes]:
        blocks = (block.replace(b"\t", b" ") for block in text())
        return (_DATE_AND_TIME.sub(rb'"\1"', block) if dated else block for block in blocks)

    return spaced


def _lines(text: Blocks) -> Iterator[bytes]:
    return chain.from_iterable(map(io.BytesIO, text()))


def _body(text: Blocks, start: DataStart) -> Iterator[tuple[range, bytes]]:
    """Yield the blocks below the header, each with the numbers of its lines."""
    end = 1
    for block in text():
        first = end
        end = end + block.count(b"\n")
        above = max(0, start.first + 1 - first)
        if first + above < end:
            yield range(first + above, end), block.split(b"\n", above)[-1]


def _first_lines(text: Blocks) -> list[str]:
    """Return enough lines to see the table, however long the comments above it are."""
    lines: list[str] = []
    filled = 0
    for line in _lines(text):
        lines.append(line.decode())
        if line.strip() and not line.startswith((b"# ", b"% ", b"#\n", b"%\n")):
            filled += 1
        if filled == _SAMPLE:
            break
    return lines


def _checked_separator(sep: str) -> str:
    sep = {"\\t": "\t", "tab": "\t", "\\s+": " "}.get(sep, sep)
    if not isinstance(sep, str) or len(sep.encode()) != 1 or sep in '"\n\r':
        raise DataError(f"sep={sep!r} is not valid. Give one character, such as ';' or '\\t'.")
    return sep


def _sample_rows(lines: list[str], sep: str) -> list[list[str]]:
    """Split each line on its own; the lines that continue a quoted cell count as empty."""
    rows: list[list[str]] = []
    trimmed = [_trim(line, sep)[:100_000] for line in lines]
    while len(rows) < len(lines):
        rest = islice(trimmed, len(rows), None)
        reader = csv.reader(rest, delimiter=sep, skipinitialspace=True, strict=True)
        try:
            row = next(reader)
            used = reader.line_num
        except csv.Error:
            row = trimmed[len(rows)].split(sep)
            used = 1
        rows += [[cell.strip() for cell in row], *([] for _ in range(used - 1))]
    return rows


def _trim(line: str, sep: str) -> str:
    if sep == " ":
        return line.replace("\t", " ").strip() + "\n"
    if '" ' in line:
        return re.sub(rf'(?<!")" +(?={re.escape(sep)}|$)', '"', line)
    return line


def _detect_separator(lines: list[str], hints: Hints) -> str:
    def score(sep: str) -> tuple[bool, bool, float, bool]:
        rows = _sample_rows(lines, sep)
        width, share = usual_width(rows)
        fit = share if width > 1 else 0.0
        named = named_row(rows, hints) is not None
        if sep == " ":
            # Such files mix tabs with spaces, and their last number may have a decimal comma.
            spaced = bool(_SPACED_ROW.fullmatch(" ".join(rows[-1])))
            return named and width > 1, spaced, fit, width > 2
        return named, named or width > 1, fit, width > 2

    scores = {sep: score(sep) for sep in _SEPARATORS}
    best = max(scores, key=lambda sep: scores[sep])
    return best if any(scores[best]) else ","


def _labelled_start(
    rows: list[list[str]], lines: list[str], hints: Hints, header: bool | None
) -> DataStart | None:
    """Find the header of a side table that R's write.table wrote with labels as row names."""
    width = len(rows[0]) + 1
    body = [(row, line) for row, line in zip(rows[1:], lines[1:], strict=True) if row]
    quoted = width > 1 and lines[0].count('"') == 2 * (width - 1)
    if header is False or not quoted or not above_row_names(rows, hints):
        return None
    named = all(len(row) == width and line.startswith('"') for row, line in body)
    distinct = len({row[0] for row, _ in body}) == len(body)
    return DataStart(1, ["", *rows[0]], width) if named and distinct else None


def _with_row_names(start: DataStart, rows: list[list[str]], lines: list[str]) -> DataStart:
    """R's write.table starts each row with a quoted row name that has no header."""
    first = start.first
    names = start.names
    body = [(row, line) for row, line in zip(rows[first:], lines[first:], strict=True) if row]
    numbered = all(len(r) == start.width + 1 and re.match(r'"\d+"', t) and r[-1] for r, t in body)
    if names and body and numbered and len({row[0] for row, _ in body}) == len(body):
        return DataStart(first, ["", *names], start.width + 1)
    return start


def _read_regular(
    text: Blocks, sep: str, start: DataStart, quoted: bool, report: Callable[[str], None]
) -> Iterator[pd.DataFrame | None]:
    """Read at full speed. Yield None for a block in which not every line is one complete row."""
    warning = None
    for lines, block in _body(text, start):
        cells = _regular_cells(block, sep, len(lines), start.width, quoted)
        yield None if cells is None else cells.set_axis(pd.Index(lines, name=LINE))
        if quoted and not warning:
            warning = _text_after_quotes(block, lines[0], sep)
    if warning:
        report(warning)


def _regular_cells(
    block: bytes, sep: str, n_lines: int, width: int, quoted: bool
) -> pd.DataFrame | None:
    if block.count(sep.encode()) < n_lines * (width - 1):
        return None
    if any(b"\n" + mark.encode() in b"\n" + block for mark in COMMENT):
        return None
    try:
        cells = pd.read_csv(
            io.BytesIO(block),
            sep=sep,
            header=None,
            dtype=str,
            na_filter=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,  # otherwise it can cut off a row that is too long
        )
    except (pd.errors.ParserError, pd.errors.EmptyDataError):
        return None
    # pandas pads a short row, and quoted separators can hide that from the count above.
    may_be_short = (sep == " " or quoted) and (cells.iloc[:, -1] == "").any()
    return None if may_be_short or cells.shape != (n_lines, width) else cells


def _text_after_quotes(block: bytes, first_line: int, sep: str) -> str | None:
    """pandas reads the cell "c"d as cd. `_records` refuses it, but is too slow for every file."""
    ends = re.escape(sep.encode()) + rb"\n"
    quoted = rb'"[^"]*+(?:""[^"]*+)*+"'
    rest = rb"[^%b]*+" % ends
    sound = re.compile(rb'(?: *+(?:%b[ \t]*|(?!")%b)[%b])*+ *' % (quoted, rest, ends))
    before = sound.match(block)
    assert before is not None
    if not (found := re.compile(quoted + rest).match(block, before.end())):
        return None
    cell = found[0].decode().strip()
    line = first_line + block.count(b"\n", 0, found.start())
    return (
        f"The cell {cell!r:.60} in line {line} goes on after its closing quotation mark. Such "
        "cells are read without their first and closing marks. To keep them, put quotes "
        'around the whole cell, and write each mark inside as "". Otherwise remove them.'
    )


def _read_irregular(text: Blocks, sep: str, start: DataStart) -> Iterator[pd.DataFrame]:
    """Check each row by itself, which is slower."""
    short: dict[int, int] = {}  # the first line with each number of cells
    sample: list[list[str]] = []
    marked = False
    for cells in _padded_rows(text, sep, start, short):
        sample += cells.iloc[: _SAMPLE - len(sample)].to_numpy().tolist()
        marked = marked or cells[0].str.startswith(COMMENT).any()
        yield cells
    for width, line in short.items():
        # Programs leave out empty cells at the end. But where numbers belong, a cell lost
        # earlier in the row would shift them into the wrong column unnoticed.
        if width < 2 or any(is_value(cell) for row in sample for cell in row[width:]):
            raise _wrong_width(line, width, start.width)
    if marked:
        _refuse_commented_rows(lambda: _padded_rows(text, sep, start, short))


def _padded_rows(
    text: Blocks, sep: str, start: DataStart, short: dict[int, int]
) -> Iterator[pd.DataFrame]:
    """Yield pieces in which all rows have the table's width. Short rows are noted in `short`."""
    records = _records(islice(_lines(text), start.first, None), sep, start)
    while True:
        lines = []
        cells = []
        limit = csv.field_size_limit(2**31 - 1)  # a cell may hold a long text
        try:
            for line, row in islice(records, columns.PIECE_ROWS):
                if len(row) > start.width and any(cell.strip() for cell in row[start.width :]):
                    raise _wrong_width(line, len(row), start.width)
                if len(row) < start.width:
                    short.setdefault(len(row), line)
                cells += row[: start.width] + [""] * (start.width - len(row))
                lines.append(line)
        finally:
            csv.field_size_limit(limit)
        rows = np.array(cells, dtype=object).reshape(-1, start.width)
        yield pd.DataFrame(rows, index=pd.Index(lines, dtype=np.int64, name=LINE), dtype=str)
        if len(lines) < columns.PIECE_ROWS:
            return


def _records(
    stream: Iterator[bytes], sep: str, start: DataStart
) -> Iterator[tuple[int, list[str]]]:
    """Yield each row that is neither empty nor a comment, with the line on which it starts."""
    row_line = 0  # the line of the row being read; 0 between rows

    def lines() -> Iterator[str]:
        nonlocal row_line
        for number, raw in enumerate(stream, start.first + 1):
            line = _trim(raw.decode(), sep)
            if row_line or not _is_comment(line, sep, start):
                row_line = row_line or number
                yield line

    try:
        for row in csv.reader(lines(), delimiter=sep, skipinitialspace=True, strict=True):
            if "".join(row).strip():
                yield row_line, row
            row_line = 0
    except csv.Error:
        raise DataError(
            f"A quotation mark in line {row_line} is not closed at the end of its cell. "
            'Close it, and write a mark inside a quoted cell as "".'
        ) from None


def _is_comment(line: str, sep: str, start: DataStart) -> bool:
    """Distinguish a comment from a row whose first cell is a label such as #topic."""
    if not line.startswith(COMMENT) or not is_marked(line.split(sep)[0].strip()):
        return False
    return bool(re.match(r"[#%]+\s", line)) or line.count(sep) < start.width - 1


def _refuse_commented_rows(pieces: Pieces) -> None:
    """A rare #7 among labels like 7 is more likely a row commented out than another label."""
    lines: dict[str, int] = {}  # the first of each marked label
    sample: list[str] = []
    excess = 0  # of marked rows over the others
    for cells in pieces():
        marked = cells[0].str.startswith(COMMENT).to_numpy(dtype=bool)
        excess += 2 * marked.sum() - len(cells)
        sample += cells[0][~marked].iloc[: _SAMPLE - len(sample)].tolist()
        for line, label in cells[0][marked].items():
            lines.setdefault(label, line)
    if excess >= 0:
        return
    wanted = {*lines, *(label.lstrip("#%") for label in lines)}
    others = set[str]()
    for cells in pieces():
        unmarked = cells[0][~cells[0].str.startswith(COMMENT).to_numpy(dtype=bool)]
        others |= wanted.intersection(chain(unmarked, *(cells[i] for i in cells.columns[1:2])))
    numbered = all(map(is_value, sample))
    for label, line in lines.items():
        bare = label.lstrip("#%")
        if label not in others and (bare in others or (numbered and is_value(bare))):
            raise DataError(
                f"{label!r} in line {line} may start a comment or be a label. For a comment, put "
                f"a space after {label[0]}; for a label, move that column to another position."
            )


def _wrong_width(line: int, found: int, width: int) -> DataError:
    remedy = "Put quotes around a cell that contains the separator" if found > width else "Fix it"
    cells = "cell" if found == 1 else "cells"
    return DataError(
        f"The row in line {line} has {found} {cells} where the table has {width}. "
        f"{remedy}, or set sep= if the columns are split wrongly."
    )
