"""A disk on which no file can grow beyond some size."""

import resource
from contextlib import contextmanager
from unittest.mock import patch


@contextmanager
def room_for(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        # Python 3.11 would keep the part of a .pyc file that fits, and fail on it later.
        with patch("sys.dont_write_bytecode", True):
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
