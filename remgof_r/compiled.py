"""The decorators that compile every kernel of the package with Numba, and their cache.

Numba checks only the file that defines a cached function, so it misses a change to a helper or a
constant in another file. Here the name of a kernel's cache files contains a hash of its module
and of all modules of the package that it imports, directly or indirectly. Where Numba finds no
writable folder, each process compiles the kernels that it uses.

Decorators
----------
kernel
    Called from Python. It cannot allocate arrays, because reference counting is off for speed.
helper
    Like `kernel`, but called only from compiled code. It is inlined and cached with its callers.
matrix_kernel
    May allocate arrays, releases the GIL, and may add floating-point numbers in any order.
row_kernel
    Like `matrix_kernel`, but keeps the order. LLVM then adds no vector code to short loops.
matrix_helper
    Inlined into a `matrix_kernel` or a `row_kernel`.

Define kernels in modules that import little: a change to any imported module recompiles them.
"""

import hashlib
import py_compile
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.machinery import SourceFileLoader
from importlib.util import cache_from_source
from pathlib import Path
from py_compile import PycInvalidationMode
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numba import njit
from numba.core.registry import CPUDispatcher
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]  # of any dtype, also a structured one
HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # 2**64 divided by the golden ratio
_Function = TypeVar("_Function", bound=Callable[..., Any])
_PACKAGE = Path(__file__).parent
# Parsing the modules with `ast` would add 0.1 s to the start of each process.
_IMPORT = re.compile(r"^ *(?:from (\.*)([\w.]*) )?import (\([^)]*\)|.*)", re.MULTILINE)
_CHECKED_BY_CONTENT = b"\x03"  # the flags in the header of a .pyc file
_NO_ALLOCATION = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_ANY_ORDER = {"reassoc", "contract"}  # unlike fastmath=True, this keeps NaN and infinity


class _Interruptible(CPUDispatcher):
    """Numba turns Ctrl-C into a `SystemError` if a kernel returns several arrays. Undo that."""

    def __call__(self, *arguments: Any, **options: Any) -> Any:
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
            dispatcher.__class__ = _Interruptible
            _enable_cache(dispatcher, Path(function.__code__.co_filename))
        return cast(_Function, dispatcher)

    return decorate


kernel = _decorator(cached=True, **_NO_ALLOCATION)
helper = _decorator(cached=False, no_cpython_wrapper=True, forceinline=True, **_NO_ALLOCATION)
matrix_kernel = _decorator(cached=True, nogil=True, fastmath=_ANY_ORDER)
row_kernel = _decorator(cached=True, nogil=True, fastmath={"contract"}, error_model="numpy")
matrix_helper = _decorator(cached=False, inline="always", fastmath=_ANY_ORDER)


def kernel_input(values: Array, dtype: type = float) -> Array:
    """Return a contiguous, writable array. Numba compiles again for each other kind of array."""
    array: Array = np.ascontiguousarray(values, dtype)
    return array if array.flags.writeable else array.copy()


def _enable_cache(dispatcher: Any, module: Path) -> None:
    """Cache a kernel under the hash of its sources; delete its module's outdated cache files."""
    with suppress(RuntimeError, OSError):  # no writable folder, or outdated bytecode: no cache
        digest = _hash_sources(module)
        dispatcher.py_func.__qualname__ += f"_{digest}"  # Numba names the files after this
        dispatcher.enable_caching()
        for path in Path(dispatcher.stats.cache_path).glob(f"{module.stem}.*.nb[ic]"):
            if digest not in path.name:
                path.unlink(missing_ok=True)


def _hash_sources(module: Path) -> str:
    """Hash the content of a module and of all modules of the package that it depends on."""
    files = [module]
    digest = hashlib.sha256()
    for path in files:  # the list grows during the loop
        source = path.read_bytes()
        digest.update(source)
        if not _check_bytecode(path, source):
            raise RuntimeError(f"Python has loaded outdated bytecode for {path}.")
        files += [file for file in _imported_files(path, source) if file not in files]
    return digest.hexdigest()[:16]


@cache
def _imported_files(module: Path, source: bytes) -> list[Path]:
    """List the files of the package that the import statements in `source` can refer to."""
    targets: list[Path] = []
    for dots, origin, listed in _IMPORT.findall(source.decode()):
        root = module.parents[len(dots) - 1] if dots else _PACKAGE.parent
        start = root.joinpath(*origin.split("."))
        named = [start.joinpath(*name.split(".")) for name in re.findall(r"\w[\w.]*", listed)]
        if dots or origin:  # in `from a import b`, b can be a module
            targets += [start, *named] if start.is_relative_to(_PACKAGE) else []
        else:  # `import a.b` gives access to both a and a.b
            targets += [target for name in named for target in (name, *name.parents)]
    files = {file for t in targets for file in (Path(f"{t}.py"), t / "__init__.py")}
    return sorted(file for file in files if file.is_relative_to(_PACKAGE) and file.is_file())


@cache
def _check_bytecode(module: Path, source: bytes) -> bool:
    """Return whether Python runs `source`, and not older bytecode from the module's .pyc file.

    Python checks that file by size and time only. Where possible, rewrite it so that later
    processes check it by content (PEP 552).
    """
    bytecode = Path(cache_from_source(module))
    if not bytecode.is_file() or bytecode.read_bytes()[4:5] == _CHECKED_BY_CONTENT:
        return True
    loader = SourceFileLoader(module.stem, str(module))
    is_current = loader.get_code(module.stem) == loader.source_to_code(source, module)
    if not sys.dont_write_bytecode:
        with suppress(OSError):
            py_compile.compile(str(module), invalidation_mode=PycInvalidationMode.CHECKED_HASH)
    return is_current
