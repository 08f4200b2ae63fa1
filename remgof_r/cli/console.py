"""Progress, warnings and errors on standard error, in any encoding."""

import codecs
import io
import logging
import os
import sys
import threading
import time
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from tqdm import tqdm

from remgof_r.cli.flags import in_flags
from remgof_r.errors import RemgofWarning

_PAUSE = 30.0  # seconds between lines of progress


def tolerate_any_encoding() -> None:
    """Write a character that the console lacks as an escape such as \\u0141."""
    codecs.register_error("remgof", _escaped)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="remgof")


def _escaped(error: UnicodeError) -> tuple[str | bytes, int]:
    assert isinstance(error, UnicodeEncodeError)
    try:  # a file's name that Python could not decode gets its own bytes back
        return codecs.lookup_error("surrogateescape")(error)
    except UnicodeError:
        return codecs.backslashreplace_errors(error)


def decoded(value: Any) -> Any:
    """Read as UTF-8 the text of an option that the locale could not decode. Paths stay as is."""
    if isinstance(value, list | tuple):
        return type(value)(map(decoded, value))
    if isinstance(value, str) and any("\udc80" <= c <= "\udcff" for c in value):
        return os.fsencode(value).decode(errors="replace")
    return value


class _Progress(logging.Handler):
    """Reports on long work by lines, for a file or a pipe. It counts the steps that fits log."""

    def __init__(self) -> None:
        super().__init__()
        self.begin("Working")

    def begin(self, work: str) -> None:
        self.work = work
        self.since = time.monotonic()
        self.steps = 0

    def emit(self, record: logging.LogRecord) -> None:
        self.steps += 1

    def report(self, done: threading.Event) -> None:
        while not done.wait(_PAUSE):
            if (seconds := time.monotonic() - self.since) >= _PAUSE:
                steps = f", step {self.steps:,} of fitting" if self.steps else ""
                tqdm.write(f"{self.work}... {seconds:,.0f} s{steps}", file=sys.stderr)

    @contextmanager
    def shown(self) -> Iterator[None]:
        logger = logging.getLogger("remgof_r.fitting.solving")
        done = threading.Event()
        thread = threading.Thread(target=self.report, args=[done])
        level = logger.level
        self.begin("Working")
        logger.setLevel(logging.DEBUG)
        logger.addHandler(self)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()
            logger.removeHandler(self)
            logger.setLevel(level)


_progress = _Progress()


def announce(step: str) -> None:
    """Say what is being done."""
    _progress.begin(step)
    print(f"{step}...", file=sys.stderr, flush=True)


def complain(kind: str, message: str, args: Namespace) -> None:
    """Print an error or a warning, with flags in place of Python's arguments."""
    tqdm.write(f"remgof: {kind}: {in_flags(message, args)}", file=sys.stderr)


@contextmanager
def shown_warnings(args: Namespace) -> Iterator[list[str]]:
    """Print each warning once, without its source line, and list them for the report.

    Where no progress bar can be drawn, print a line of progress now and then.
    """
    seen: list[str] = []

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in seen:
            seen.append(str(message))
            complain("warning", str(message), args)

    with warnings.catch_warnings(), nullcontext() if sys.stderr.isatty() else _progress.shown():
        warnings.simplefilter("always", RemgofWarning)
        warnings.showwarning = show
        yield seen
