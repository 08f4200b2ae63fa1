"""Call a function of r/ by name, in the embedded R of this process."""

import locale
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from typing import Any, NamedTuple

from remgof_r.arrays import Floats
from remgof_r.bridge.convert import from_r, to_r
from remgof_r.bridge.interrupts import DeferredError, deferring_interrupts, interrupting_r
from remgof_r.bridge.probe import mgcv_remedy
from remgof_r.bridge.start import load_code, start_r
from remgof_r.errors import RError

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
            self.code = load_code(self.r)
            self.guard = self.code["guard"]
            self.relay = self.r.rternalize(self._relay)
        try:
            self.description = self.call("describe_session", {}, None).value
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
            interrupting_r(deferred, self.guard),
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


def collect_garbage() -> None:
    """Make R free the memory of a large call."""
    call("collect_garbage")


@cache
def r_versions() -> dict[str, str]:
    """The versions of R, mgcv and rpy2 in use, and the BLAS that R is linked to."""
    with _exclusive() as session:
        found = session.description
    names = {"R": "r", "mgcv": "mgcv", "BLAS": "blas"}
    return {name: found[key][0] for name, key in names.items()} | {"rpy2": version("rpy2")}
