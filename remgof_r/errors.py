"""The package's exceptions and warnings, and the checks and wording they share."""

import difflib
import inspect
import warnings
from collections.abc import Collection, Iterable
from math import inf
from numbers import Integral
from typing import Any

from remgof_r.progress import without_line


class RemgofError(Exception):
    """Base class of every error that this package raises on purpose."""


class DataError(RemgofError, ValueError):
    """The data, or an argument that describes it, cannot be used."""


class FormulaError(RemgofError, ValueError):
    """A formula or expression is malformed, or names something unknown."""


class ModelError(RemgofError, ValueError):
    """The model cannot be fitted or tested as asked."""


class RError(RemgofError, RuntimeError):
    """R, mgcv or rpy2 is missing, or R reported an error."""


class RemgofWarning(UserWarning):
    """Base class of every warning that this package issues."""


def suggest(name: object, known: Iterable[object]) -> str:
    """Return a sentence that offers the closest known name, or else lists some."""
    names = [str(k) for k in known]
    folded = {n.casefold(): n for n in names}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    if close:
        return f"Did you mean {folded[close[0]]!r}?"
    return f"Available: {listing(names, 12)}." if names else "There are none."


def listing(items: Iterable[object], most: int = 5) -> str:
    """Quote the first few items for a message and count the rest."""
    items = list(items)
    shown = ", ".join(repr(str(item)) for item in items[:most])
    return shown + (f" and {len(items) - most:,} more" if len(items) > most else "")


def is_count(value: object) -> bool:
    """Whether `value` is an integer of at least 1, and not a bool."""
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) > 0


def check_count(argument: str, value: Any, most: float = inf, least: int = 1) -> None:
    """Refuse what is no whole number within these limits, before memory or time is spent on it."""
    if not (is_count(value) and least <= value <= most):
        limit = f" to {most:,}" if most < inf else ""
        raise DataError(
            f"{argument}={value!r} is not valid. Give a whole number from {least}{limit}."
        )


def check_choice(
    argument: str,
    value: object,
    choices: Collection[str],
    error: type[RemgofError] = DataError,
) -> None:
    """Raise `error` unless `value` is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise error(f"{argument}={value!r} is not valid. Use one of {listing(choices, 20)}.")


def warn(*messages: str) -> None:
    """Issue each message as a `RemgofWarning` at the user's line that called this package."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("remgof_r."):
        frame = frame.f_back
        level = level + 1
    for message in messages:
        with without_line():
            warnings.warn(message, RemgofWarning, stacklevel=level)
