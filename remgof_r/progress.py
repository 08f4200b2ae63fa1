"""One line on standard error that says what a long call is doing, and for how long.

The outermost call owns the line. The work within it only sets the text, and a thread draws it. So
the line moves on during a step that takes long, such as one of `gam`. We do not use tqdm:
an error or Ctrl-C in any other bar can leave its global lock held, and our thread would never end.
"""

import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from multiprocessing import parent_process
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")
DELAY = 2.0  # seconds, before which no line is shown by default
_REFRESH = 0.25  # seconds

# The parts of the text, from the title to the innermost step. None outside any long call.
_parts: ContextVar[list[str] | None] = ContextVar("progress", default=None)
_writing = threading.RLock()
_width = 0  # of the text that is on the line now
n_steps = 0  # that all searches have taken


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook, in the user's own process."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    is_terminal = getattr(sys.stderr, "isatty", bool)()
    return (in_notebook or is_terminal) and parent_process() is None


def with_progress(title: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Give a function a line with this title. Its argument `progress` can force or hide that."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @wraps(function)
        def with_line(*arguments: P.args, **options: P.kwargs) -> T:
            if _parts.get() is not None:
                return function(*arguments, **options)
            wanted = options.get("progress")
            parts = [title]
            done = threading.Event()
            drawer = threading.Thread(None, _draw, __name__, (parts, done, 0 if wanted else DELAY))
            token = _parts.set(parts)
            try:
                if wanted or (wanted is None and is_watched()):
                    drawer.start()
                return function(*arguments, **options)
            finally:
                _parts.reset(token)
                done.set()
                if drawer.is_alive():
                    drawer.join()

        return with_line

    return decorate


def _draw(parts: list[str], done: threading.Event, delay: float) -> None:
    start = time.monotonic()
    pause = delay
    while not done.wait(pause):
        minutes, seconds = divmod(int(time.monotonic() - start), 60)
        _replace_line(f"{', '.join(parts)} [{minutes:02}:{seconds:02}]")
        pause = _REFRESH
    _replace_line("")


def _replace_line(text: str) -> None:
    global _width
    text = text[: shutil.get_terminal_size().columns - 1]  # a wrapped line could not be cleared
    with _writing:
        if text or _width:
            print(f"\r{text:<{_width}}", end="" if text else "\r", file=sys.stderr, flush=True)
        _width = len(text)


@contextmanager
def without_line() -> Iterator[None]:
    """Clear the line while other text is written to standard error."""
    if any(thread.name == __name__ for thread in threading.enumerate()):
        with _writing:
            _replace_line("")
            yield
    else:  # also in a forked child, whose copy of the lock may be held
        yield


def write_line(text: str) -> None:
    """Write a lasting line to standard error."""
    with without_line():
        print(text, file=sys.stderr)


class Step:
    """A part of the line's text, for the length of a `with` block."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._parts = _parts.get() or []
        self._place = len(self._parts)

    def __enter__(self) -> "Step":
        self.say(self._text)
        return self

    def __exit__(self, *_: Any) -> None:
        del self._parts[self._place :]

    def say(self, text: str) -> None:
        """Replace the text."""
        self._parts[self._place :] = [text]


def count_step() -> None:
    """Show that a search has taken one more step."""
    global n_steps
    n_steps += 1
    if parts := _parts.get():
        text, _, count = parts[-1].partition(", step ")
        parts[-1] = f"{text}, step {int(count or 0) + 1}"


def counted(results: Iterable[T], total: int, noun: str) -> Iterator[T]:
    """Pass on results, and show how many are done."""
    with Step(f"0 of {total:,} {noun}") as step:
        for done, result in enumerate(results, 1):
            step.say(f"{done:,} of {total:,} {noun}")
            yield result
