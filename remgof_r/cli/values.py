"""Reading the values of options. argparse turns what these raise into a usage message."""

import math
from argparse import ArgumentTypeError
from collections.abc import Callable
from pathlib import Path


def at_least(least: int) -> Callable[[str], int]:
    """A whole number from `least` up."""

    def whole(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise ArgumentTypeError(f"{text!r} is not a whole number from {least} up")
        return int(text)

    return whole


def jobs(text: str) -> int:
    """A number of workers, or -1."""
    return -1 if text == "-1" else at_least(1)(text)


def store(text: str) -> str:
    """A place for the rows, or the address of a scheduler."""
    if text not in ("auto", "memory", "disk") and "://" not in text:
        raise ArgumentTypeError(f"{text!r} is none of auto, memory, disk and tcp://HOST:PORT")
    return text


def level(text: str) -> float:
    """The level of a test."""
    value = number_or_text(text)
    if isinstance(value, str) or not 0 < value < 1:
        raise ArgumentTypeError(f"{text!r} is not a level between 0 and 1, such as 0.05")
    return value


def count_or_share(text: str) -> int | float:
    """A whole number from 1, or a share with a decimal point."""
    if text.isdecimal():
        return at_least(1)(text)
    value = number_or_text(text)
    if isinstance(value, str) or not 0 < value <= 1:
        raise ArgumentTypeError(f"{text!r} is neither a whole number nor a share, such as 0.1")
    return value


def number_or_text(text: str) -> float | str:
    """A number if the text is one, else the text: a date or a label."""
    try:
        return float(text) if math.isfinite(float(text)) else text
    except ValueError:
        return text


def term(text: str) -> int | str:
    """A term's label, or its position from 0."""
    return int(text) if text.isdecimal() else text


def pair(text: str) -> tuple[str, str]:
    """NAME=VALUE."""
    name, equals, value = text.partition("=")
    if not name.strip() or not equals:
        raise ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return name.strip(), value


def file_or(*keywords: str) -> Callable[[str], Path | str]:
    """One of the keywords, or else a file that exists, which "::" and a table's name may follow."""

    def file(text: str) -> Path | str:
        if text in keywords:
            return text
        from remgof_r.files.choosing import split_path

        if not (path := split_path(text)[0]).exists() or path.is_dir():
            others = f", and it is none of {', '.join(keywords)}" if keywords else ""
            raise ArgumentTypeError(f"there is no file {text!r}{others}")
        return Path(text).expanduser()

    return file


def controls(text: str) -> Path | int | str:
    """A number of controls, "all", or a file that lists them."""
    return at_least(1)(text) if text.lstrip("-").isdecimal() else file_or("all")(text)
