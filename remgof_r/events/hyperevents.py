"""The step of `build_log` that makes hyperevents of the rows."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.arrays import Ints
from remgof_r.errors import DataError
from remgof_r.events import building
from remgof_r.events.actor_sets import ActorSets
from remgof_r.events.grouping import (
    EACH_ROW,
    Entries,
    Groups,
    describing_events,
    entries_of,
    find_groups,
    without_blanks,
)
from remgof_r.events.roles import Roles
from remgof_r.events.rows import order_rows
from remgof_r.events.side_tables import listed_actors
from remgof_r.events.times import exact_times
from remgof_r.files.columns import reject, titled
from remgof_r.files.numerals import finite_numbers

MAIN = ("sender", "senders", "receivers", "participants", "time", "size")
_SEVERAL_SENDERS = (
    "If senders and receivers are different kinds of actor, such as authors and the works that "
    "they cite, set two_mode=True. Otherwise give each sender an event of its own."
)


def code_hyperevents(
    frame: pd.DataFrame,
    roles: Roles,
    times: pd.Series,
    marks: Mapping[str, Hashable],
    options: Mapping[str, Any],
) -> building.Coded:
    """Join the rows into events, and check and sort those. `marks` has the type and the weight."""
    directed = options["participant"] is None
    two_mode = options["two_mode"]
    senders, receivers = _entries(frame, roles, options)
    ends = building.code_ends(senders.labels, receivers.labels)
    stamps = exact_times(times)
    kinds = [building.code_types(titled(frame, marks["type"]))[0]] if "type" in marks else []
    group = EACH_ROW if options["group"] is None else options["group"]
    shared = [stamps, *kinds]
    if isinstance(group, bool | np.bool_) and not (roles.time or receivers.in_lists):
        raise DataError(
            "group=True joins the rows of one time, but the log has no times. Name their column "
            "with time=, or the column of the events' ids with group=."
        )
    if directed and isinstance(group, bool | np.bool_):
        shared.append(_set_numbers(ActorSets.of_entries(senders.row, ends.sender, len(frame))))
    groups = find_groups(frame, group, shared, receivers.in_lists)
    _check_rows(frame, groups, times if roles.time else None, marks, kinds)

    sending = groups.event[senders.row]
    receiving = groups.event[receivers.row]
    count = len(groups.first)
    loop = np.zeros(len(receiving), dtype=bool)
    if directed and not two_mode:
        groups.refuse_if_varying(ends.sender, senders.labels, "sender", _SEVERAL_SENDERS)
        if options["loops"] != "keep":
            loop = ends.receiver == ends.sender[receivers.row]
            building.refuse_loops(receivers.labels, loop, options["loops"])
    before = (
        ActorSets.of_entries(sending, ends.sender, count),
        ActorSets.of_entries(receiving[~loop], ends.receiver[~loop], count),
    )
    dropped = {"loops": int(loop.sum()), "repeated": int((~loop).sum()) - len(before[1].actor)}
    if two_mode:  # a row for each pair repeats every receiver for each sender
        dropped["repeated"] = _repeated_pairs(groups, senders, receivers, ends)
    identity = (
        [*map(_set_numbers, before), *(x[groups.first] for x in kinds)]
        if options["ties"] == "first"
        else []
    )
    events = np.flatnonzero((before[1].sizes > 0) | two_mode)
    events, ticks, tied = order_rows(events, stamps[groups.first], options["ties"], identity)

    place = np.full(count, -1)
    place[events] = np.arange(len(events))
    kept = np.flatnonzero(place[sending] >= 0), np.flatnonzero((place[receiving] >= 0) & ~loop)
    actors, s, r = building.code_actors(ends, kept, listed_actors(options["actors"], "actors="))
    if two_mode:
        actors, s, r = building.split_modes(actors, s, r)
    return building.Coded(
        groups.first[events],
        ticks,
        actors,
        ActorSets.of_entries(place[sending[kept[0]]], s, len(events)),
        ActorSets.of_entries(place[receiving[kept[1]]], r, len(events)),
        _other_names(frame, roles, groups, before[1].sizes),
        dropped | tied,
    )


def _entries(
    frame: pd.DataFrame, roles: Roles, options: Mapping[str, Any]
) -> tuple[Entries, Entries]:
    """Read the senders and the receivers. Only a two-mode event may have no receiver."""
    receivers = entries_of(titled(frame, roles.receiver), options["split"])
    if options["participant"] is not None:
        if options["two_mode"]:
            raise DataError("two_mode=True needs senders and receivers. Leave out participant=.")
        if options["group"] is None and not receivers.in_lists:
            raise DataError(
                "Each row names one participant. Name the column of the events' ids with group=, "
                "or set group=True to join the rows of one time. If cells list several "
                "participants, give their separator, as in split=';'."
            )
        if (
            options["split"] is None
            and len(receivers.row) == len(frame)
            and options["group"] == EACH_ROW
        ):
            raise DataError(
                "With group='row', each event would have one participant. If cells list several, "
                "give their separator, as in split=';'. Otherwise name the column of ids in group=."
            )
        return Entries(receivers.row[:0], receivers.labels.iloc[:0]), receivers
    column = titled(frame, roles.sender)
    if options["two_mode"]:
        if not len((receivers := without_blanks(receivers)).row):
            raise DataError("No row has a receiver. For events without any, use participant=.")
        return entries_of(column, options["split"]), receivers
    senders = entries_of(column, options["split"])
    reject(column, np.bincount(senders.row) > 1, "several senders, {},", _SEVERAL_SENDERS)
    return senders, receivers


def _check_rows(
    frame: pd.DataFrame,
    groups: Groups,
    times: pd.Series | None,
    marks: Mapping[str, Hashable],
    kinds: list[Ints],
) -> None:
    """Refuse an event whose rows disagree."""
    remedy = "Correct the rows, or give group= a column whose ids are not used twice."
    if times is not None:
        groups.refuse_if_varying(exact_times(times), times.set_axis(frame.index), "time", remedy)
    for codes in kinds:
        groups.refuse_if_varying(
            codes, frame[marks["type"]], "type", f"{remedy} Or leave out type=."
        )
    if "weight" in marks:
        column = titled(frame, marks["weight"])
        remedy = "An event has one weight: give all its rows the same, or leave out weight=."
        groups.refuse_if_varying(finite_numbers(column), column, "weight", remedy)


def _set_numbers(sets: ActorSets) -> Ints:
    """Give equal sets the same number."""
    if sets.are_single:
        return sets.actor
    return np.asarray(pd.factorize(sets.tuples(pd.RangeIndex(2**31 - 1)))[0])


def _repeated_pairs(
    groups: Groups, senders: Entries, receivers: Entries, ends: building.Ends
) -> int:
    """Count the receivers that come twice with the same senders, and senders twice in a cell."""
    by_row = ActorSets.of_entries(senders.row, ends.sender, len(groups.event))
    keys = groups.event[receivers.row], _set_numbers(by_row)[receivers.row], ends.receiver
    again = int(pd.DataFrame(dict(enumerate(keys))).duplicated().sum())
    return again + len(senders.row) - len(by_row.actor)


def _other_names(
    frame: pd.DataFrame, roles: Roles, groups: Groups, sizes: Ints
) -> dict[Hashable, Hashable]:
    """A column `size` that counts the receivers, as `to_frame` writes it, is not kept twice."""
    names = building.other_names(frame, roles, MAIN)
    if "size" in names and frame["size"].tolist() == sizes[groups.event].tolist():
        del names["size"]
    return describing_events(frame, names, groups)
