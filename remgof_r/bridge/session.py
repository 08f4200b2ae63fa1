"""The embedded R of this process: start it, and call the functions of r/ by name."""

import locale
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib.metadata import distribution, version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from remgof_r.arrays import Floats
from remgof_r.bridge.interrupts import DeferredError, deferring_interrupts, interrupting_r
from remgof_r.bridge.probe import mgcv_remedy, probe, r_options, r_variables
from remgof_r.errors import RError
from remgof_r.installing import conda_r_home

# The R code is inside an installed package, or beside it in a clone.
_PACKAGE = Path(__file__).resolve().parents[1]
_FOLDER = _PACKAGE / "r" if (_PACKAGE / "r").is_dir() else _PACKAGE.parent / "r"
REFIT_SCRIPT = _FOLDER / "refit.R"

Callback = Callable[[str, Floats], Any]


class Answer(NamedTuple):
    """What an R function returned, and the warnings that it raised."""

    value: dict[str, Any]
    warnings: list[str]


class _Session:
    """The embedded R of one process."""

    def __init__(self) -> None:
        self.process = os.getpid()
        self.r = start_r()
        self.calls: list[tuple[Callback | None, DeferredError]] = []  # a callback may call R again
        with deferring_interrupts(), self.r.openrlib.rlock:
            self.code = _load_code(self.r)
            self.relay = self.r.rternalize(self._relay)
        try:
            self.versions = self.call("describe_session", {}, None).value
        except RError as error:
            raise RError(f"R cannot load its package mgcv. {mgcv_remedy()} ({error})") from error

    def _relay(self, request: Any, values: Any) -> Any:
        # rpy2 would log an exception and continue. So store it; FALSE tells R to stop.
        callback, deferred = self.calls[-1]
        if callback is None or deferred.error is not None:
            return self.r.BoolSexpVector([False])
        try:
            arguments = request[0], from_r(self.r, values)
            try:
                deferred.raise_at_once = True
                answer = callback(*arguments)
            finally:
                deferred.raise_at_once = False
            return to_r(self.r, answer)
        except BaseException as error:
            deferred.error = error
            return self.r.BoolSexpVector([False])

    def call(self, name: str, arguments: dict[str, Any], callback: Callback | None) -> Answer:
        relay = self.r.NULL if callback is None else self.relay
        with (
            deferring_interrupts() as deferred,
            self.r.openrlib.rlock,
            interrupting_r(deferred, self.code["guard"]),
            _c_locale(),
        ):
            self.calls.append((callback, deferred))
            try:
                outcome = from_r(self.r, self.code["guarded"](name, to_r(self.r, arguments), relay))
            except self.r.embedded.RRuntimeError as error:
                outcome = {"error": [str(error)]}
            finally:
                self.calls.pop()
        if "error" in outcome:
            raise RError(f"R stopped with an error in {name}: {outcome['error'][0].strip()}")
        return Answer(outcome["value"], outcome["warnings"])


@contextmanager
def _c_locale() -> Iterator[None]:
    """Give R a decimal point and English messages, whatever locale the Python program has set."""
    names = ("LC_NUMERIC", "LC_MESSAGES")  # Windows has no LC_MESSAGES
    kinds = [getattr(locale, name) for name in names if hasattr(locale, name)]
    previous = {kind: locale.setlocale(kind) for kind in kinds}
    for kind in kinds:
        locale.setlocale(kind, "C")
    try:
        yield
    finally:
        for kind, setting in previous.items():
            locale.setlocale(kind, setting)


_lock = threading.RLock()
_session: _Session | None = None


def _new_lock() -> None:
    """After a fork, the thread that held the lock no longer exists."""
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_lock)


@contextmanager
def _exclusive() -> Iterator[_Session]:
    global _session
    with _lock:
        if _session is None:
            _session = _Session()
        if _session.process != os.getpid():
            raise RError(
                "This process was forked from one that had started R, and cannot share that R. "
                "Start workers with multiprocessing.get_context('spawn'), or with joblib."
            )
        yield _session


def call(name: str, callback: Callback | None = None, **arguments: Any) -> Answer:
    """Run one of the functions in r/. R starts on first use; one thread uses it at a time."""
    with _exclusive() as session:
        return session.call(name, arguments, callback)


@cache
def r_versions() -> dict[str, str]:
    """The versions of R, mgcv and rpy2 in use, and the BLAS that R is linked to."""
    with _exclusive() as session:
        versions = {name: text for name, [text] in session.versions.items()}
    return versions | {"rpy2": version("rpy2")}


def start_r() -> Any:
    """Return `rpy2.rinterface` with R running. An R that the user started is left as it is."""
    loaded = sys.modules.get("rpy2.rinterface")
    if loaded is not None and loaded.embedded.isinitialized():
        return loaded
    installation = probe()
    with deferring_interrupts(), _restoring_environment(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "R is not initialized by the main thread")
        os.environ.update(r_variables(), R_HOME=installation.home)
        try:
            if conda_r_home() and "conda" not in str(distribution("rpy2").read_text("INSTALLER")):
                # pip linked it to the R that was on the PATH. In this mode it loads that of R_HOME.
                os.environ["RPY2_CFFI_MODE"] = "ABI"
            from rpy2 import rinterface
            from rpy2.rinterface_lib import embedded

            options = ["rpy2", "--quiet", "--no-save", *r_options()]
            options += ["--min-vsize=160M", "--min-nsize=2M"]  # so that R seldom collects garbage
            embedded.set_initoptions(options)  # type: ignore[arg-type]
            rinterface.initr()
        except Exception as error:
            raise RError(
                f"rpy2 does not work with R {installation.r} ({type(error).__name__}: {error}). "
                f"To install the rpy2 that does: {installation.rpy2_command()}"
            ) from error
    return rinterface


def _load_code(rinterface: Any) -> Any:
    """Return a private R environment with our functions. Its parent is base, not the global one."""
    paths = sorted(set(_FOLDER.glob("*.R")) - {REFIT_SCRIPT})
    if not paths:
        raise RError(
            f"The package's R code is missing from {_FOLDER}. Install the package with pip, or "
            "copy the folder `r` of the repository together with the folder `remgof_r`."
        )
    base = rinterface.baseenv
    environment = base["new.env"](parent=base)
    for path in paths:
        base["eval"](rinterface.parse(path.read_text(encoding="ascii")), environment)
    return environment


@contextmanager
def _restoring_environment() -> Iterator[None]:
    """Undo what starting R does to the variables and the locale of Python."""
    variables = dict(os.environ)
    previous_locale = locale.setlocale(locale.LC_ALL)
    try:
        yield
    finally:
        for name, value in dict(os.environ).items():
            if name not in variables:
                del os.environ[name]
            elif value != variables[name]:
                os.environ[name] = variables[name]
            # R continues to read its own variables. Those that it reads only as it starts would
            # mislead another R that this process runs.
            if name.startswith("R_") and not name.startswith(("R_PROFILE_USER", "R_LIBS")):
                os.putenv(name, value)
        locale.setlocale(locale.LC_ALL, previous_locale)


def to_r(rinterface: Any, value: Any) -> Any:
    """Copy into R. A dict becomes a named list, a list a list, and a tuple a vector."""
    if value is None:
        return rinterface.NULL
    if isinstance(value, dict):
        result = to_r(rinterface, list(value.values()))
        if value:
            result.names = rinterface.StrSexpVector(list(value))
        return result
    if isinstance(value, list):
        return rinterface.ListSexpVector([to_r(rinterface, item) for item in value])
    if isinstance(value, bool):
        return rinterface.BoolSexpVector([value])
    array = np.asarray(value)
    if array.dtype.kind == "U":
        return rinterface.StrSexpVector(array.ravel().tolist())
    flat = np.ascontiguousarray(array.ravel(order="F"), dtype=float)
    result = rinterface.FloatSexpVector.from_memoryview(memoryview(flat))  # type: ignore[arg-type]
    if array.ndim > 1:
        result.do_slot_assign("dim", rinterface.IntSexpVector(array.shape))
    return result


def from_r(rinterface: Any, value: Any) -> Any:
    """Copy out of R: a view would become invalid when R frees the memory."""
    if isinstance(value, rinterface.ListSexpVector):
        items = [from_r(rinterface, item) for item in value]
        names = value.names
        return items if names is rinterface.NULL else dict(zip(names, items, strict=True))
    if isinstance(value, rinterface.StrSexpVector):
        return list(value)
    if value is rinterface.NULL:
        return None
    # Not value.memoryview(): each call drops a reference to None, and Python 3.11 aborts at zero.
    return np.array(value, dtype=float) if len(value) else np.empty(0)
