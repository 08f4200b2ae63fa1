"""The decorators that compile every kernel of the package with Numba, and their cache.

Numba checks only the file that defines a cached function, so it misses a change to a helper or a
constant in another file. Here the name of a kernel's cache files contains a hash of all sources of
the package. Without a writable folder that has room, each process compiles the kernels it uses.

Decorators
----------
kernel
    Called from Python, and releases the GIL. It cannot allocate arrays, because reference counting
    is off for speed.
helper
    Like `kernel`, but called only from compiled code. It is inlined and cached with its callers.
matrix_kernel
    May allocate arrays, releases the GIL, and may add floating-point numbers in any order.
row_kernel
    Like `matrix_kernel`, but keeps the order. LLVM then adds no vector code to short loops.
matrix_helper
    Inlined into a `matrix_kernel` or a `row_kernel`.
"""

import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from multiprocessing import parent_process
from pathlib import Path
from pickle import UnpicklingError
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numba import njit
from numba.core import event
from numba.core.registry import CPUDispatcher
from numpy.typing import NDArray

from remgof_r.progress import write_line

Array: TypeAlias = NDArray[Any]  # of any dtype, also a structured one
HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # 2**64 divided by the golden ratio
_Function = TypeVar("_Function", bound=Callable[..., Any])
_PACKAGE = Path(__file__).parent
# Read once, so that a process which started before an update does not give old code the new name.
_SOURCES = b"".join(path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py")))
# A client on Windows and a worker on Linux can have one commit with other line endings.
SOURCES_DIGEST = hashlib.sha256(_SOURCES.replace(b"\r", b"")).hexdigest()[:16]
_NO_ALLOCATION = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_ANY_ORDER = {"reassoc", "contract"}  # unlike fastmath=True, this keeps NaN and infinity


class _Notice(event.Listener):
    """Says once, in the user's own process, that a kernel was not in the cache."""

    is_given = False

    def on_start(self, _: Any) -> None:
        if not self.is_given and parent_process() is None and sys.stderr is not None:
            self.is_given = True
            text = (
                "remgof-r is compiling its numerical code. This can take a minute, and is cached."
            )
            write_line(text)

    def on_end(self, _: Any) -> None:
        pass


NOTICE = _Notice()


class _Kernel(CPUDispatcher):
    """A cached kernel that Ctrl-C can stop, and that its cache cannot."""

    def compile(self, sig: Any) -> Any:
        """Try again after a damaged cache file, and after a disk that is too full for a new one.

        Numba keeps what it has compiled before it writes the cache, so it compiles only once.
        """
        for _ in range(2):
            try:
                with event.install_listener("numba:compile", NOTICE):
                    return super().compile(sig)
            except (OSError, EOFError, UnpicklingError):
                folder = Path(str(self.stats.cache_path))
                for path in folder.glob(f"*.{self.py_func.__qualname__}-*"):
                    with suppress(OSError):
                        path.unlink()
        return super().compile(sig)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        """Numba turns Ctrl-C into a `SystemError` if a kernel returns several arrays. Undo that."""
        try:
            return super().__call__(*arguments, **options)
        except SystemError as error:
            cause: BaseException = error
            while isinstance(cause, SystemError) and cause.__cause__ is not None:
                cause = cause.__cause__
            raise cause from None


def _decorator(*, cached: bool, **options: Any) -> Callable[[_Function], _Function]:
    def decorate(function: _Function) -> _Function:
        dispatcher = njit(**options)(function)
        if cached and dispatcher is not function:  # they are the same with NUMBA_DISABLE_JIT=1
            dispatcher.__class__ = _Kernel
            _enable_cache(dispatcher, Path(function.__code__.co_filename))
        return cast(_Function, dispatcher)

    return decorate


kernel = _decorator(cached=True, nogil=True, **_NO_ALLOCATION)
helper = _decorator(cached=False, no_cpython_wrapper=True, forceinline=True, **_NO_ALLOCATION)
matrix_kernel = _decorator(cached=True, nogil=True, fastmath=_ANY_ORDER)
row_kernel = _decorator(cached=True, nogil=True, fastmath={"contract"}, error_model="numpy")
matrix_helper = _decorator(cached=False, inline="always", fastmath=_ANY_ORDER)


def kernel_input(values: Array, dtype: type = float) -> Array:
    """Return a contiguous, writable array. Numba compiles again for each other kind of array."""
    array: Array = np.ascontiguousarray(values, dtype)
    return array if array.flags.writeable else array.copy()


def _enable_cache(dispatcher: Any, module: Path) -> None:
    """Cache a kernel under the hash of the sources; delete its module's outdated cache files."""
    with suppress(RuntimeError, OSError):  # no writable folder: no cache
        dispatcher.py_func.__qualname__ += f"_{SOURCES_DIGEST}"  # Numba names the files after this
        dispatcher.enable_caching()
        for path in Path(dispatcher.stats.cache_path).glob(f"{module.stem}.*.nb[ic]"):
            if SOURCES_DIGEST not in path.name:
                path.unlink(missing_ok=True)
