"""From a file's bytes to UTF-8 with plain line ends.

pandas detects no encoding.
"""

import codecs
import re
import sys
from collections.abc import Iterator
from itertools import chain, pairwise

from remgof_r.errors import DataError
from remgof_r.files.columns import warn_user
from remgof_r.files.text.blocks import Blocks, first_bytes, whole_lines

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "mac_roman", "cp850", "cp932", "gb18030", "cp949"]
_WORD = re.compile(rb"[A-Za-z]{0,30}[\x80-\xff][@-~\x80-\xff]*")  # that is not ASCII
# The bytes of the characters in daily use. The first range lies within the second.
_COMMON = {
    "cp949": rb"[\xb0-\xc8][\xa1-\xfe]",
    "gb18030": rb"[\xa1\xa3\xb0-\xd7][\xa1-\xfe]",
    "cp932": rb"[\x81-\x83\x88-\x98][\x40-\xfc]",
}


def to_utf8(raw: Blocks, encoding: str | None) -> Blocks:
    """Check all of a text. Return it as blocks of whole lines, each ending in a line feed.

    The blocks are UTF-8 without a byte-order mark.
    """
    is_ascii = {block.isascii() and b"\0" not in block for block in raw()}
    if not encoding and False not in is_ascii:
        return lambda: _with_line_feeds(raw())
    chosen = encoding or _detect(raw)

    def text() -> Iterator[bytes]:
        return _with_line_feeds(
            part.replace("\ufeff", "").encode() for part in _decode(raw, chosen)
        )

    line = 1
    zero = None
    for block in text():
        if zero is None and b"\0" in block:
            zero = line + block.count(b"\n", 0, block.index(b"\0"))
        line += block.count(b"\n")
    if zero is not None:
        raise DataError(f"It is not text: line {zero} has a zero byte. Save it as CSV.")
    return text


def _with_line_feeds(blocks: Iterator[bytes]) -> Iterator[bytes]:
    last = b""
    for block in whole_lines(blocks):
        if last:
            yield last
        last = block
        if b"\r" in last:
            last = last.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    yield last.rstrip(b"\x1a\n") + b"\n"  # DOS marks the end of a file with 0x1a


def _decode(raw: Blocks, encoding: str) -> Iterator[str]:
    try:
        "".encode(encoding)  # this also refuses codecs that are not for text
    except LookupError:
        raise DataError(f"encoding={encoding!r} is unknown. Try 'utf-8' or 'cp1252'.") from None
    name = codecs.lookup(encoding).name
    if name in ("utf-16", "utf-32") and not first_bytes(raw()).startswith(_BYTE_ORDER_MARKS[name]):
        name += f"-{sys.byteorder[0]}e"  # unlike bytes.decode, the decoder needs to be told
    decoder = codecs.getincrementaldecoder(name)()
    line = 1
    for block in chain(raw(), [b""]):
        state = decoder.getstate()
        try:
            text = decoder.decode(block, final=not block)
        except UnicodeDecodeError as error:
            decoder.setstate(state)
            valid = max(0, len(block) - len(error.object) + error.start)
            line += decoder.decode(block[:valid]).count("\n")
            raise DataError(
                f"The text in line {line} is not valid {encoding}. Correct it, or set encoding=."
            ) from None
        line += text.count("\n")
        yield text


def _detect(raw: Blocks) -> str:
    start = first_bytes(raw())[:4096]
    for encoding, marks in _BYTE_ORDER_MARKS.items():
        if start.startswith(marks):
            return encoding
    even = start[::2].count(0)
    odd = start[1::2].count(0)
    if max(even, odd) > len(start) / 8 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    if start.count(0) > 2:
        raise DataError(
            "It is not delimited text, JSON Lines, .xlsx, Parquet, Arrow, or a file of R, Stata "
            "or SPSS. Save it as one of these."
        )
    if _all_valid(raw, "utf-8"):
        return "utf-8"
    words = list(
        dict.fromkeys(word for lines in whole_lines(raw()) for word in _WORD.findall(lines))
    )
    # Read as a code page, a file that is partly UTF-8 would have two spellings of one name.
    if sum(_is_valid(word, "utf-8") for word in words) >= len(words) / 4:
        return "utf-8"
    encoding = _code_page(raw, words[:500])
    example = words[0].decode(encoding, "replace")
    warn_user(
        f"The file is not UTF-8 and is read as {encoding}, which gives {example!r}. "
        "Save it as UTF-8, or for an event log set encoding=, to confirm or change that."
    )
    return encoding


def _code_page(raw: Blocks, words: list[bytes]) -> str:
    """Choose among the code pages; a few names are too few for charset_normalizer."""
    from charset_normalizer import from_bytes

    possible = [page for page in _CODE_PAGES if _all_valid(raw, page)]
    sample = b" ".join(words)
    if len(re.findall(rb"[\x80-\xff]", sample)) <= 2 * len(re.findall(rb"[A-Za-z]", sample)):
        latin = [page for page in possible if page in ("cp1252", "cp1250", "mac_roman", "cp850")]
        return min(latin, key=lambda page: _count_misread(sample.decode(page, "replace")))
    for page in (page for page in _COMMON if page in possible):
        letters = [c.encode(page) for c in sample.decode(page, "ignore") if not c.isascii()]
        if sum(bool(re.fullmatch(_COMMON[page], c)) for c in letters) > 0.9 * len(letters):
            return page
    if "cp1251" in possible and not _count_misread(sample.decode("cp1251")):
        return "cp1251"
    best = from_bytes(sample, cp_isolation=possible).best()
    return best.encoding if best else possible[0]


def _count_misread(text: str) -> int:
    """Count signs of a wrong Latin code page: symbols and capitals inside words."""
    symbols = sum(not (c.isascii() or c.isalpha() or c in "’–—€£°\xa0") for c in text)
    capitals = sum(a.islower() and b.isupper() and not b.isascii() for a, b in pairwise(text))
    return symbols + capitals


def _all_valid(raw: Blocks, encoding: str) -> bool:
    return all(_is_valid(lines, encoding) for lines in whole_lines(raw()))


def _is_valid(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True
