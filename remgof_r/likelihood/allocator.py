"""Let a Dask worker reuse the memory of one chunk for the next.

Dask starts its workers with MALLOC_TRIM_THRESHOLD_ set. glibc then returns every array of more than
128 kB to the system when it is freed, and a third of a pass goes to requesting the pages again.
"""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

# M_TRIM_THRESHOLD, M_TOP_PAD and M_MMAP_THRESHOLD of malloc.h
_TRIM = -1
_PAD = -2
_MAP = -3
_WHILE_REUSING = {_TRIM: 2**28, _PAD: 2**26, _MAP: 2**25}  # bytes
_VARIABLES = {
    _TRIM: "MALLOC_TRIM_THRESHOLD_",
    _PAD: "MALLOC_TOP_PAD_",
    _MAP: "MALLOC_MMAP_THRESHOLD_",
}
_UNSET = 2**17  # what glibc takes for each of them


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Keep freed memory during the block. Afterwards, release it and restore the settings."""
    before = {key: os.environ.get(name, str(_UNSET)) for key, name in _VARIABLES.items()}
    is_set = _VARIABLES[_TRIM] in os.environ and all(map(str.isdecimal, before.values()))
    if not is_set or platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    for key, value in _WHILE_REUSING.items():
        libc.mallopt(key, value)
    try:
        yield
    finally:
        for key, text in before.items():
            libc.mallopt(key, min(int(text), 2**31 - 1))
        libc.malloc_trim(0)
