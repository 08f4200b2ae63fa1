"""The one way into R: a call by name, with arrays in and arrays out."""

from __future__ import annotations

import locale
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from typing import Any, NamedTuple

from remgof_r.arrays import Floats
from remgof_r.bridge.convert import from_r, to_r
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
        self.code = load_code(self.r)
        self.callback: Callback | None = None
        self.failure: BaseException | None = None
        self.relay = self.r.rternalize(self._relay)

    def _relay(self, request: Any, values: Any) -> Any:
        # rpy2 would log an exception and go on, so it is kept, and NULL tells R to stop.
        try:
            assert self.callback is not None
            return to_r(self.r, self.callback(request[0], from_r(self.r, values)))
        except BaseException as error:
            self.failure = error
            return self.r.NULL

    def call(self, name: str, arguments: dict[str, Any], callback: Callback | None) -> Answer:
        self.callback, self.failure = callback, None
        relay = self.r.NULL if callback is None else self.relay
        try:
            with self._interruptible(), _plain_numbers():
                result = self.code["guarded"](name, to_r(self.r, arguments), relay)
                outcome = from_r(self.r, result)
        except self.r.embedded.RRuntimeError as error:
            outcome = {"error": [str(error)]}
        finally:
            failure, self.callback, self.failure = self.failure, None, None
            if failure is not None:
                raise failure
        if "error" in outcome:
            raise RError(f"R stopped with an error in {name}: {outcome['error'][0].strip()}")
        return Answer(outcome["value"], outcome["warnings"])

    @contextmanager
    def _interruptible(self) -> Iterator[None]:
        """Let Ctrl-C stop R. Python's handlers run whenever R polls for events."""
        previous = signal.getsignal(signal.SIGINT)
        if threading.current_thread() is not threading.main_thread() or not callable(previous):
            yield
            return
        library = self.r.openrlib.rlib

        def interrupt(number: int, frame: Any) -> None:
            try:
                previous(number, frame)
            except BaseException as error:
                self.failure = error
                library.R_interrupts_pending = 1

        signal.signal(signal.SIGINT, interrupt)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, previous)
            if self.failure is not None:
                library.R_interrupts_pending = 0


@contextmanager
def _plain_numbers() -> Iterator[None]:
    """R works only with a decimal point, whatever locale the Python program has set."""
    previous = locale.setlocale(locale.LC_NUMERIC)
    locale.setlocale(locale.LC_NUMERIC, "C")
    try:
        yield
    finally:
        locale.setlocale(locale.LC_NUMERIC, previous)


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
        with _session.r.openrlib.rlock:
            yield _session


def call(name: str, callback: Callback | None = None, **arguments: Any) -> Answer:
    """Run one of the functions in r/. R starts on first use; threads take turns."""
    with _exclusive() as session:
        return session.call(name, arguments, callback)


def collect_garbage() -> None:
    """Have R give back the memory of a large call."""
    with _exclusive() as session:
        session.r.baseenv["gc"](verbose=False)


@cache
def r_versions() -> dict[str, str]:
    """The versions of R, mgcv and rpy2 in use, and the BLAS that R is linked to."""
    found = call("describe_session").value
    names = {"R": "r", "mgcv": "mgcv", "BLAS": "blas"}
    return {name: found[key][0] for name, key in names.items()} | {"rpy2": version("rpy2")}
