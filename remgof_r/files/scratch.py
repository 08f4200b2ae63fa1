"""Long columns in temporary files. A file has no name, so none is left if the process is killed."""

import tempfile
import threading
import weakref
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.errors import DataError


class OnDisk:
    """A column of numbers or labels, given in pieces. A slice reads it back; a pickle holds it."""

    def __init__(self, pieces: Iterable[Any]) -> None:
        self._lock = threading.Lock()
        self._size = 0
        self._labels: pd.CategoricalDtype | None = None
        try:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
            close = weakref.finalize(self, _close, self._file)
            try:
                for piece in pieces:
                    self._append(piece)
            except BaseException:
                close()
                raise
        except OSError as error:
            raise DataError(
                f"The covariates cannot be written to a temporary file: {error.strerror}. Free "
                "some space, or set the environment variable TMPDIR to a folder with more. "
                "With enough memory, use store='memory'."
            ) from error

    def _append(self, piece: Any) -> None:
        if isinstance(piece, pd.Categorical):
            self._labels = piece.dtype
            piece = piece.codes
        self._dtype, self._size = piece.dtype, self._size + len(piece)
        self._file.write(np.ascontiguousarray(piece).data)
        self._file.flush()

    def __getitem__(self, rows: slice) -> Any:
        first, last, _ = rows.indices(self._size)
        values = np.empty(last - first, self._dtype)
        with self._lock:
            self._file.seek(first * values.itemsize)
            complete = self._file.readinto(values.data.cast("B")) == values.nbytes
        if not complete:
            raise DataError("A temporary file has lost its end. Check the disk, and start again.")
        if self._labels is None:
            return values
        return pd.Categorical.from_codes(values, dtype=self._labels, validate=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return OnDisk, ([self[:]],)


def _close(file: Any) -> None:
    with suppress(OSError):  # on a full disk, closing tries once more to write
        file.close()
