"""The arguments of `Events`, and the checks of them that need no data."""

from collections.abc import Mapping
from typing import Any, Literal, TypedDict, get_args

import numpy as np

from remgof_r.errors import DataError, check_choice, warn
from remgof_r.events.labels import visible

TimeUnit = Literal["second", "minute", "hour", "day", "week"]
Ties = Literal["keep", "first", "order"]
Loops = Literal["drop", "keep", "error"]
TimeColumn = str | int | tuple[str | int, str | int] | Literal[False] | None
Options = Mapping[str, Any]  # the result of `checked_options`


class LogOptions(TypedDict, total=False):
    """The arguments of `Events`."""

    sender: str | int | None
    receiver: str | int | None
    time: TimeColumn
    time_unit: TimeUnit | None
    time_format: str | None
    time_zone: str | None
    ties: Ties
    loops: Loops
    actors: Any
    type: str | int | None
    weight: str | int | None
    where: Mapping[str, object] | None
    split: str | None
    two_mode: bool
    group: str | int | bool | None
    participant: str | int | None
    sequence: str | int | Literal[False] | None
    duration: Any
    until: str | int | None


def checked_options(options: LogOptions) -> Options:
    """Refuse invalid values. Return the options with `split` and `group` in one spelling."""
    if options["time_unit"] is not None:
        check_choice("time_unit", options["time_unit"], get_args(TimeUnit))
    check_choice("ties", options["ties"], get_args(Ties))
    check_choice("loops", options["loops"], get_args(Loops))
    if not isinstance(options["two_mode"], bool | np.bool_):
        raise DataError(f"two_mode= takes True or False, not {options['two_mode']!r}.")
    if options["two_mode"] and options["participant"] is not None:
        raise DataError("two_mode=True needs senders and receivers. Leave out participant=.")
    if not isinstance(options["where"], Mapping | None):
        raise DataError("where= maps columns to the values to keep, like {'type': 'email'}.")
    group = options["group"]
    if isinstance(group, bool | np.bool_):
        group = True if group else None
    checked = {**options, "group": group, "split": _checked_split(options["split"])}
    if options["duration"] is not None and options["until"] is not None:
        raise DataError("duration= and until= both say when events end. Give one of them.")
    if lasts(checked) and makes_sets(checked):
        raise DataError(
            "Hyperevents cannot last: a set that is ongoing would have to leave the risk set of "
            "all sets that overlap it. Leave out duration= and until=, or read the pairs."
        )
    return checked


def lasts(options: Options) -> bool:
    """Say whether the events have ends."""
    return options["duration"] is not None or options["until"] is not None


def makes_sets(options: Options) -> bool:
    """Say whether the log is one of hyperevents."""
    return options["group"] is not None or options["participant"] is not None


def _checked_split(split: object) -> str | None:
    if split is None:
        return None
    if not isinstance(split, str) or not visible(split):
        raise DataError(f"split={split!r} is not valid. Give the text between actors, like ';'.")
    if split != " " == visible(split):
        warn(
            f"split={split!r} splits at every kind of space. Set split=' ' to confirm that. If "
            "labels have spaces, put ';' between the actors."
        )
    return visible(split)
