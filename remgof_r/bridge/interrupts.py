"""Ctrl-C while R has control.

A Python exception must not propagate into R, and an R interrupt must not unwind Python frames. So
the signal handler only stores the exception, which is raised later at a safe point.
"""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any


@dataclass
class DeferredError:
    """An exception to raise after R returns."""

    error: BaseException | None = None
    raise_at_once: bool = False  # true during a callback, whose caller catches the exception


@contextmanager
def deferring_interrupts() -> Iterator[DeferredError]:
    """Store what the handler of SIGINT raises, and raise it when the context ends."""
    deferred = DeferredError()
    previous = signal.getsignal(signal.SIGINT)

    def handler(number: int, frame: Any) -> None:
        try:
            previous(number, frame)  # type: ignore[operator, misc]
        except BaseException as error:
            deferred.error = error
            if deferred.raise_at_once:
                deferred.raise_at_once = False
                raise

    in_main = threading.current_thread() is threading.main_thread()
    if in_main and callable(previous):
        signal.signal(signal.SIGINT, handler)
    try:
        yield deferred
    finally:
        if in_main and previous is not None:  # starting R replaces any handler
            signal.signal(signal.SIGINT, previous)
        if deferred.error is not None:
            raise deferred.error


@contextmanager
def interrupting_r(deferred: DeferredError, guard: Any) -> Iterator[None]:
    """Interrupt R when an exception is stored, if `guarded` in r/guard.R can catch it.

    R polls for events just before it looks for an interrupt. Set at any other time, the flag could
    be seen by R's garbage collector while Python is filling a vector.
    """
    from rpy2.rinterface_lib import callbacks, openrlib

    flag = "UserBreak" if os.name == "nt" else "R_interrupts_pending"
    previous = callbacks.processevents

    def poll() -> None:
        if deferred.error is not None and guard["active"][0]:
            setattr(openrlib.rlib, flag, 1)

    callbacks.processevents = poll
    try:
        yield
    finally:
        callbacks.processevents = previous
        if deferred.error is not None:
            setattr(openrlib.rlib, flag, 0)
