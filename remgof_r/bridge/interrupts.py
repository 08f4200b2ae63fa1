"""Ctrl-C while R has control.

An exception must not leave Python code that R called, and R must not jump out of Python code. So
a signal is only noted where it arrives, and acted on where that is safe.
"""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any


@dataclass
class Held:
    """The exception that waits for R to return."""

    error: BaseException | None = None
    raise_at_once: bool = False  # while our own Python code runs, with someone to catch it


@contextmanager
def holding() -> Iterator[Held]:
    """Keep what the handler of SIGINT raises, and raise it at the end of the block."""
    held, previous = Held(), signal.getsignal(signal.SIGINT)

    def note(number: int, frame: Any) -> None:
        try:
            previous(number, frame)  # type: ignore[operator, misc]
        except BaseException as error:
            held.error = error
            if held.raise_at_once:
                held.raise_at_once = False
                raise

    in_main = threading.current_thread() is threading.main_thread()
    if in_main and callable(previous):
        signal.signal(signal.SIGINT, note)
    try:
        yield held
    finally:
        if in_main and previous is not None:  # starting R replaces any handler
            signal.signal(signal.SIGINT, previous)
        if held.error is not None:
            raise held.error


@contextmanager
def stopping_r(held: Held, guard: Any) -> Iterator[None]:
    """Interrupt R once an exception is held, if the `guard` of r/guard.R is there to catch it.

    R polls for events just before it looks for an interrupt. Set at any other time, the flag could
    be seen by R's garbage collector while Python is filling a vector.
    """
    from rpy2.rinterface_lib import callbacks, openrlib

    flag = "UserBreak" if os.name == "nt" else "R_interrupts_pending"
    previous = callbacks.processevents

    def poll() -> None:
        if held.error is not None and guard["active"][0]:
            setattr(openrlib.rlib, flag, 1)

    callbacks.processevents = poll
    try:
        yield
    finally:
        callbacks.processevents = previous
        if held.error is not None:
            setattr(openrlib.rlib, flag, 0)
