"""Progress, warnings and errors on standard error: in any encoding, and with flags as advice."""

import ast
import codecs
import io
import os
import re
import shlex
import sys
import threading
import time
import warnings
from argparse import Action, ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

from remgof_r import progress
from remgof_r.cli.parser import FOR_LOGS, paths_in
from remgof_r.errors import RemgofWarning
from remgof_r.progress import write_line

_PAUSE = 30.0  # seconds between lines of progress
_work: tuple[str, float, int]  # what is being done, since when, and since how many steps
# Python in messages for which there is no option of that name, or more than one.
_NO_OPTION = {
    "from_frame": "--long",
    "data.assign": "--assign NAME=EXPRESSION",
    "gof_auxiliary": "--auxiliary",
    "actors=": "--actors for the list of actors, and --actor-attributes for their attributes",
    "type=": "--type for the types of events, and --attribute-rows for the names of attributes",
    "time=(date,": "--time DATE, before a second --time",
}
_QUOTED = r"""'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*\""""
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?(?!\w)"
_VALUE = rf"{_QUOTED}|{_NUMBER}|True|False|[({{](?:{_QUOTED}|[^(){{}}'\"])*[)}}]"
_CALL = r"\b(?:Events|RiskSet|sample)\("
_START = r"(?<![\w/\\-])"  # not within a word or a path
# The parts of a message that matter. Where two start at one place, the first counts.
_PARTS = [
    rf"{_START}(?P<no_option>{'|'.join(map(re.escape, _NO_OPTION))})",
    # An argument, on its own or as the only one in a call.
    rf"(?P<opened>{_CALL})?{_START}(?P<name>[a-z_]+)=(?!=)(?P<value>{_VALUE})?(?(opened)\))",
    rf"(?P<call>{_CALL})",
    rf"(?<!\w)(?:{_QUOTED})",
    r"\w+\((?:[^()]|\([^()]*\))*\)",  # a term of a formula
]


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


def announce(step: str) -> None:
    """Say what is being done."""
    _begin(step)
    print(f"{step}...", file=sys.stderr, flush=True)


def _begin(step: str) -> None:
    global _work
    _work = step, time.monotonic(), progress.n_steps


def _report(done: threading.Event) -> None:
    while not done.wait(_PAUSE):
        work, since, earlier_steps = _work
        if (seconds := time.monotonic() - since) >= _PAUSE:
            count = progress.n_steps - earlier_steps
            steps = f", step {count:,} of fitting" if count else ""
            write_line(f"{work}... {seconds:,.0f} s{steps}")


@contextmanager
def _lines_of_progress() -> Iterator[None]:
    """Report on long work by lines, for a file or a pipe."""
    done = threading.Event()
    thread = threading.Thread(target=_report, args=[done])
    _begin("Working")
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def in_flags(message: str, args: Namespace) -> str:
    """Write each `name=` or `name=value` in a message as the option that sets that argument.

    If its advice has other Python in it, the message stays as it is, and a line gives the flags.
    Text in quotes, the terms of a formula and the user's paths are never changed.
    """
    paths = [re.escape(x) for path in paths_in(args) for x in (str(path), path.name) if "=" in x]
    pattern = re.compile("|".join([*paths, *_PARTS]))
    flags = {}
    is_plain = True
    for part in pattern.finditer(message):
        if part["no_option"] or part["call"]:
            is_plain = False
        flag = _NO_OPTION.get(part["no_option"]) or _flag(part["name"], part["value"], args)
        if flag:
            flags[part[0]] = flag
    if is_plain or not flags:
        return pattern.sub(lambda part: flags.get(part[0], part[0]), message)
    listed = "; ".join(f"{python} is {flag}" for python, flag in flags.items())
    return f"{message}\nOn the command line, {listed}."


def _flag(name: str | None, value: str | None, args: Namespace) -> str | None:
    """Write an argument as it is typed. None if the command has no option for it."""
    for option in args.parser._actions:
        if option.dest == name and option.option_strings:
            with suppress(SyntaxError, ValueError):  # if the value is no literal
                typed = _typed(option, value and ast.literal_eval(value), args.parser)
                if name in FOR_LOGS and getattr(args, "long", None):
                    typed += " (on the event log, without --long)"
                return typed
    return None


def _typed(option: Action, value: object, parser: ArgumentParser) -> str:
    flag = option.option_strings[0]
    if value is None or value is True:
        return flag
    if value is False:
        opposites = (flag.replace("--", prefix) for prefix in ("--no-", "--un"))
        return next((x for x in opposites if x in parser._option_string_actions), f"no {flag}")
    if isinstance(value, dict):
        value = [f"{k}={x}" for k, v in value.items() for x in (v if isinstance(v, list) else [v])]
    words = [shlex.quote(str(x)) for x in (value if isinstance(value, list | tuple) else [value])]
    if option.nargs == "+":
        return " ".join([flag, *words])
    # After a space, a value that starts with "-" would be taken for a flag.
    return " ".join(f"{flag}{'=' if x.startswith('-') else ' '}{x}" for x in words)


def complain(kind: str, message: str, args: Namespace) -> None:
    """Print an error or a warning, with flags in place of Python's arguments."""
    write_line(f"remgof: {kind}: {in_flags(message, args)}")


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

    with warnings.catch_warnings(), nullcontext() if sys.stderr.isatty() else _lines_of_progress():
        warnings.simplefilter("always", RemgofWarning)
        warnings.showwarning = show
        yield seen
