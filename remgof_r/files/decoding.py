"""From a file's bytes to blocks of whole lines of text."""

import io
import re
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import IO, NamedTuple

import chardet

from remgof_r.errors import DataError, warn

BLOCK = 2**21  # so many characters are read at a time
LONGEST_ROW = 10**7  # in characters
# Those in which spreadsheets save tables. With all that chardet knows, a few names are too few.
_ENCODINGS = (
    "utf-8 utf-8-sig utf-16 utf-16-le utf-16-be utf-32 utf-32-le utf-32-be cp1250 cp1251 cp1252 "
    "cp1253 cp1254 cp1255 cp1256 cp874 cp850 cp866 mac_roman koi8-r iso8859-2 "
    "cp932 gb18030 big5 cp949"
)
_WEIGHTS: dict[str | None, float] = {"Windows-1252": 1.5}  # by far the most common code page


class Block(NamedTuple):
    """Some whole lines. Each ends in a line feed."""

    line: int  # the number of the first, from 1
    text: str

    def line_at(self, position: int) -> int:
        """Return the number of the line with this position of the text."""
        return self.line + self.text.count("\n", 0, position)


def open_text(stream: IO[bytes], encoding: str | None) -> IO[str]:
    """Decode with the given encoding, or with the one that chardet detects."""
    chosen = encoding or _detect(stream)
    stream.seek(0)
    try:
        # A byte that does not fit becomes a surrogate, so that `line_blocks` can name its line.
        return io.TextIOWrapper(stream, chosen, errors="surrogateescape")
    except LookupError:
        raise DataError(f"encoding={encoding!r} is unknown. Try 'utf-8' or 'cp1252'.") from None


def _detect(stream: IO[bytes]) -> str:
    # The first letter with an accent may come after millions of rows.
    pieces = iter(partial(stream.read, 1024), b"")
    sample = next(pieces, b"") + b"".join(islice((x for x in pieces if not x.isascii()), 100))
    # Digits and repeated names mislead chardet. Only zero bytes must stay, which show UTF-16.
    cells = [x for x in dict.fromkeys(re.split(rb"[,;\t\n\r]", sample)) if not x.isascii()]
    # Read as a code page, a file that is partly UTF-8 would have two spellings of one name. Read
    # as UTF-8, it is refused at its first other line.
    in_utf8 = [cell for cell in cells if cell.decode("utf-8", "ignore").encode() == cell]
    if len(in_utf8) >= len(cells) / 4:
        cells = in_utf8
    evidence = sample if b"\0" in sample else b",".join(cells)
    guesses = chardet.detect_all(
        evidence, ignore_threshold=True, include_encodings=_ENCODINGS.split()
    )
    best = max(guesses, key=lambda x: x["confidence"] * _WEIGHTS.get(x["encoding"], 1))
    encoding = best["encoding"]
    if encoding is None:
        raise DataError(
            "It is not delimited text, JSON Lines, .xlsx, Parquet, Arrow, or a file of R, Stata "
            "or SPSS. Save it as one of these, or set encoding= if it is text."
        )
    if cells and not encoding.lower().startswith("utf"):
        warn(
            f"The file is not UTF-8 and is read as {encoding}, which gives "
            f"{cells[0].decode(encoding, 'replace')!r:.60}. Save it as UTF-8, or for an event log "
            "set encoding=, to confirm or change that."
        )
    return encoding


def line_blocks(text: IO[str]) -> Iterator[Block]:
    """Yield the whole text, without byte-order marks and without DOS's mark for the end."""
    line = 1
    while start := text.read(BLOCK):
        lines = (start + text.readline(LONGEST_ROW + 1)).replace("\ufeff", "").rstrip("\x1a")
        block = Block(line, lines.removesuffix("\n") + "\n")
        line = block.line_at(len(block.text))
        # Only the last line can be longer than a block.
        if len(block.text) - block.text.rfind("\n", 0, -1) > LONGEST_ROW + 2:
            raise DataError(
                f"The text in line {line - 1} is longer than the limit of {LONGEST_ROW:,} "
                "characters. Shorten it, or save the table as Parquet."
            )
        if (zero := block.text.find("\0")) >= 0:
            raise DataError(f"It is not text: line {block.line_at(zero)} has a zero byte.")
        try:
            block.text.encode()
        except UnicodeEncodeError as error:
            raise DataError(
                f"The text in line {block.line_at(error.start)} is not in the encoding of the "
                "rest. Correct it, or set encoding=."
            ) from None
        yield block
