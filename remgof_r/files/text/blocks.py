"""Going through a file's bytes in blocks, as often as needed, also if the file is compressed.

pandas detects compression only from the file's name.
"""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from remgof_r.errors import DataError, listing

BLOCK_BYTES = 2**22
ZIP = b"PK\x03\x04"
_START = 100_000  # so many bytes show a file's format
_PACKED: tuple[tuple[bytes, Callable[[IO[bytes]], Any]], ...] = (
    (rb"\x1f\x8b", gzip.open),
    (rb"BZh\d1AY", bz2.open),
    (rb"\xfd7zXZ", lzma.open),
)
_DAMAGED_DATA = (OSError, EOFError, ValueError, RuntimeError, lzma.LZMAError, zlib.error)

# Each call starts at the beginning. The calls share one open file, so only the latest may go on.
Blocks = Callable[[], Iterator[bytes]]


def open_file(path: Path) -> IO[bytes]:
    """Open a file so that it can be read several times. A pipe is read into memory for that."""
    return path.open("rb") if path.is_file() else io.BytesIO(path.read_bytes())


def unpack(file: IO[bytes]) -> IO[bytes]:
    """Undo gzip, bzip2, xz or a zip archive of one file. A workbook stays as it is."""
    start = file.read(8)
    file.seek(0)
    for magic, opened in _PACKED:
        if re.match(magic, start):
            unpacked: IO[bytes] = opened(file)
            return unpacked
    if not start.startswith(ZIP):
        return file
    with _unpacking(), zipfile.ZipFile(file) as archive:
        names = [n for n in archive.namelist() if not re.search(r"^__MACOSX/|/$", n)]
        if "xl/workbook.xml" in names:
            return file
        if len(names) == 1:
            return archive.open(names[0])
    raise DataError(
        f"It is an archive of {listing(names)}. Unpack the table, or save it as CSV or .xlsx."
    )


@contextmanager
def _unpacking() -> Iterator[None]:
    try:
        yield
    except (*_DAMAGED_DATA, zipfile.BadZipFile) as error:
        raise DataError(f"It cannot be unpacked ({error}). Copy or save it again.") from error


def blocks_of(stream: IO[bytes]) -> Iterator[bytes]:
    """Yield the bytes of a file or of the result of `unpack`, from the beginning."""
    with _unpacking():
        stream.seek(0)
        while block := stream.read(BLOCK_BYTES):
            yield block


def first_bytes(blocks: Iterable[bytes]) -> bytes:
    """Return the beginning of a file."""
    start = bytearray()
    for block in blocks:
        start += block[:_START]
        if len(start) >= _START:
            break
    return bytes(start[:_START])


def whole_lines(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """Cut only where a line starts. The last line with text stays together with all after it."""
    rest = b""
    for block in blocks:
        end = len(rest.rstrip(b"\r\n\x1a"))
        if cut := max(rest.rfind(b"\n", 0, end), rest.rfind(b"\r", 0, end)) + 1:
            yield rest[:cut]
        rest = rest[cut:] + block
    yield rest
