"""Opening a file that may be compressed, whatever its name, within a limit on its expanded size."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import IO, Any

import pyarrow as pa

from remgof_r.errors import DataError, listing
from remgof_r.files.foreign import Allowance, read_as

ZIP = b"PK\x03\x04"
_MEGABYTE = 10**6
_PACKINGS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_ZSTD = b"\x28\xb5\x2f\xfd"


@read_as("a compressed file")
def unpack(file: IO[bytes]) -> IO[bytes]:
    """Undo gzip, bzip2, xz, zstd or a zip archive of one file. The result can seek."""
    allowance = Allowance(file.seek(0, io.SEEK_END))
    stream, size = _unpacked(file, allowance.left)
    allowance.take(size)
    return stream


def first_bytes(stream: IO[bytes]) -> bytes:
    """Return enough to tell the format, and go back to the beginning."""
    stream.seek(0)
    start = stream.read(1000)
    stream.seek(0)
    return start


def _unpacked(file: IO[bytes], limit: int) -> tuple[IO[bytes], int]:
    """Return the content and its size, which is counted only to just past the limit."""
    start = first_bytes(file)
    for magic, open_packed in _PACKINGS.items():
        if re.match(magic, start):
            stream = open_packed(file)
            return stream, stream.seek(limit + 1)  # this unpacks without keeping anything
    if start.startswith(_ZSTD):  # Arrow's stream cannot seek, so it is held in memory
        pieces = iter(partial(pa.CompressedInputStream(file, "zstd").read, _MEGABYTE), b"")
        content = b"".join(islice(pieces, limit // _MEGABYTE + 1))
        return io.BytesIO(content), len(content)
    if not start.startswith(ZIP):
        return file, 0
    archive = zipfile.ZipFile(file)
    names = [name for name in archive.namelist() if not re.search(r"^__MACOSX/|/$", name)]
    if "xl/workbook.xml" in names:
        return file, sum(member.file_size for member in archive.infolist())
    if len(names) != 1:
        raise DataError(
            f"It is an archive of {listing(names)}. Unpack the table, or save it as CSV or .xlsx."
        )
    stream = archive.open(names[0])
    return stream, stream.seek(limit + 1)
