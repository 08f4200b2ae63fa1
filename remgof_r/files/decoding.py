"""From a file's bytes to blocks of whole lines of text."""

import io
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import IO, NamedTuple

import chardet

from remgof_r.errors import DataError, warn

BLOCK = 2**21  # so many characters are read at a time
LONGEST_ROW = 10**7  # in characters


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
    encoding = chardet.detect(sample, prefer_superset=True)["encoding"]
    if encoding is None:
        raise DataError(
            "It is not delimited text, JSON Lines, .xlsx, Parquet, Arrow, or a file of R, Stata "
            "or SPSS. Save it as one of these, or set encoding= if it is text."
        )
    if not sample.isascii() and not encoding.lower().startswith("utf"):
        example = next(word for word in sample.split() if not word.isascii())
        warn(
            f"The file is not UTF-8 and is read as {encoding}, which gives "
            f"{example.decode(encoding, 'replace')!r:.60}. Save it as UTF-8, or for an event log "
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
