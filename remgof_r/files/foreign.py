"""Guards around the libraries that read files: against their errors, and against huge tables."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from remgof_r.errors import DataError

_LEAST_ALLOWANCE = 250 * 10**6  # in bytes
_LARGEST_EXPANSION = 100  # real logs are compressed far less


@contextmanager
def read_as(kind: str, ignored: type[Warning] = Warning) -> Iterator[None]:
    """Report any error as the file's, since the libraries have no class for a damaged file.

    The `ignored` warnings say nothing of the table: they are about styles, R's functions and
    R's bits for NA, or the future of Feather 1.
    """
    try:
        with warnings.catch_warnings(action="ignore", category=ignored):
            yield
    except (DataError, MemoryError):
        raise
    except Exception as error:
        raise DataError(
            f"It cannot be read as {kind} ({error!r:.200}). Copy it again, or save the table "
            "alone as CSV."
        ) from error


class Allowance:
    """The memory that the tables of a file may still take. Ask it before making their cells."""

    def __init__(self, file_size: int) -> None:
        self.left = max(_LEAST_ALLOWANCE, _LARGEST_EXPANSION * file_size)

    def take(self, size: int) -> None:
        """Count so many bytes, or refuse the file."""
        self.left -= size
        if self.left < 0:
            raise DataError(
                "It expands beyond the limit, which is 250 MB or 100 times a file's size. Delete "
                "any cells far outside the table, or save the table as CSV without compression."
            )
