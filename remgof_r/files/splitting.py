"""Splitting lines into cells with Arrow's parser, each row keeping its line.

Arrow reports rows of the wrong length, which pandas pads unnoticed. It does not know of blanks
around cells, and accepts a quotation mark that is never closed.
"""

import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from remgof_r.arrays import Ints
from remgof_r.errors import DataError, warn
from remgof_r.files.decoding import LONGEST_ROW, Block

MOST_COLUMNS = 50_000
_INSIDE_QUOTES = r'[^"]*(?:""[^"]*)*'
# R's write.table puts no quotes around a date with its time. Two names for them are joined too.
_DATE_AND_TIME = re.compile(
    r'(?P<quoted>"[^"]*")|\b(?i:date time)\b|'
    r'(?<!\S)\d{1,4}[-/.]\d\d?[-/.]\d{1,4} \d\d?:\d\d[^\s"]*(?: [AaPp]\.?[Mm]\.?)?'
    r"(?: [-+]\d\d:?\d\d)?(?: \(?(?:UTC|GMT|[PMCE][SD]T|[CE]ES?T|[BJ]ST)(?:[-+][\d:]+)?\)?)?(?!\S)"
)


class SplitRows(NamedTuple):
    """Rows of trimmed cells, padded to one width. One that has too many cells is left empty."""

    cells: Any  # an Arrow table
    sizes: Ints  # the number of cells that each row has in the file
    lines: Ints  # the line on which each starts, from 0


def without_blanks(text: str, sep: str) -> str:
    """Remove the blanks that the parser would take for a cell, or for the start of one."""
    if sep != " ":
        quoted = rf'(?<![^{re.escape(sep)}\n]) *("{_INSIDE_QUOTES}")'
        return re.sub(quoted, r"\1", text) if ' "' in text else text
    text = text.replace("\t", " ").replace('\\"', '""')  # R's write.table escapes quotes
    if "  " in text:
        text = re.sub(r'("[^"\n]*")| +(?= )', r"\1", text)
    if ":" in text:
        text = _DATE_AND_TIME.sub(lambda cell: cell["quoted"] or f'"{cell[0]}"', text)
    return text.replace(" \n", "\n").replace("\n ", "\n").removeprefix(" ")


def _quoted_cells(sep: str) -> re.Pattern[str]:
    """Match a quoted cell. It is `closed`, goes `on` after its closing mark, or is still open."""
    ends = re.escape(sep) + r"\n"
    closing = rf'(?P<closed>"(?=\s*[{ends}]))|(?P<on>"[^{ends}]*)'
    return re.compile(rf'"(?<![^{ends}]"){_INSIDE_QUOTES}(?:{closing})?')


def last_row_end(text: str, sep: str) -> int:
    """Return the position after the last line feed that is not inside quotes."""
    return _quoted_cells(sep).sub(lambda cell: " " * len(cell[0]), text).rfind("\n") + 1


def whole_rows(blocks: Iterable[Block], sep: str) -> Iterator[Block]:
    """Cut the text between rows, which may have several lines. Refuse quotes that join rows."""
    rest = Block(0, "")
    is_warned = False
    for line, text in blocks:
        block = Block(rest.line if rest.text else line, without_blanks(rest.text + text, sep))
        end = len(block.text)
        for cell in _quoted_cells(sep).finditer(block.text):
            # Text with tabs often has no quoting, so two stray marks would join rows.
            if cell["closed"] and not (sep == "\t" and _holds_rows(cell)):
                continue
            line = block.line_at(cell.start())
            if not cell.lastgroup and len(cell[0]) <= LONGEST_ROW:
                end = last_row_end(block.text, sep)
            elif "\n" in cell[0]:
                raise _not_closed(line)
            elif not is_warned:
                is_warned = True
                warn(
                    f"The cell {cell[0]!r:.60} in line {line} goes on after its closing quotation "
                    "mark. Such cells are read without their first and closing marks. To keep "
                    'them, put quotes around the whole cell, and write each mark inside as "". '
                    "Otherwise remove them."
                )
        rest = Block(block.line_at(end), block.text[end:])
        yield Block(block.line, block.text[:end])
    if rest.text:
        raise _not_closed(rest.line)


def _holds_rows(cell: re.Match[str]) -> bool:
    """Say whether a quoted cell spans several lines that all have equally many tabs."""
    if "\n" not in cell[0]:
        return False
    text = cell.string
    lines = text[text.rfind("\n", 0, cell.start()) + 1 : text.find("\n", cell.end())].split("\n")
    return "\t" in cell[0] and len({line.count("\t") for line in lines}) == 1


def _not_closed(line: int) -> DataError:
    return DataError(
        f"A quotation mark in line {line} is not closed at the end of its cell. Close it, and "
        'write a mark inside a quoted cell as "".'
    )


def split_rows(text: str, sep: str, width: int | None = None) -> SplitRows:
    """Split whole rows into `width` cells, or into as many as the longest row has."""
    if width is None:
        width = max((row.actual_columns for row in _parse(text, sep, 1)[1]), default=1)
    table, ragged = _parse(text, sep, width)
    sizes = np.full(len(table) + len(ragged), width)
    if ragged:
        is_ragged = np.zeros(len(sizes), dtype=bool)
        padded = []
        for row in ragged:
            filled = row.text.rstrip(sep + " ")
            size = row.actual_columns - row.text.count(sep, len(filled))
            # Empty cells past the table's width do not count.
            sizes[row.number - 1] = size if size > width else min(row.actual_columns, width)
            is_ragged[row.number - 1] = True
            padded.append("" if size > width else filled + sep * (width - size))
        table = pa.concat_tables([table, _parse("\n".join(padded) + "\n", sep, width)[0]])
        table = table.take(np.argsort(np.argsort(is_ragged, kind="stable")))
    heights = np.ones(len(table), dtype=np.int64)
    if len(table) < text.count("\n"):
        heights += sum(pc.count_substring(column, "\n").to_numpy() for column in table.columns)
    trimmed = pa.table(list(map(pc.utf8_trim_whitespace, table.columns)), table.column_names)
    return SplitRows(trimmed, sizes, np.cumsum(heights) - heights)


def _parse(text: str, sep: str, width: int) -> tuple[Any, list[Any]]:
    """Return the rows that have `width` cells, and Arrow's reports of the others."""
    if width > MOST_COLUMNS:
        raise DataError(
            f"A row has {width:,} cells, and the limit is {MOST_COLUMNS:,}. Write one row for "
            "each event or pair, or set sep= if the columns are split wrongly."
        )
    ragged = []

    def report(row: Any) -> str:
        ragged.append(row)
        return "skip"

    names = list(map(str, range(width)))
    data = (text or "\n").encode()
    table = pyarrow.csv.read_csv(
        pa.BufferReader(data),
        # With threads, Arrow does not know the numbers of the rows.
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data)),
        pyarrow.csv.ParseOptions(
            delimiter=sep,
            newlines_in_values=True,
            ignore_empty_lines=False,
            invalid_row_handler=report,
        ),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
    )
    return table, ragged
