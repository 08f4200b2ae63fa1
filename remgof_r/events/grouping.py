"""Joining the rows of a log into hyperevents."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from remgof_r.arrays import Bools, Ints
from remgof_r.errors import DataError, listing, warn
from remgof_r.events.actor_sets import ActorSets
from remgof_r.events.ends import SEVERAL_SENDERS, Ends
from remgof_r.events.labels import checked_labels
from remgof_r.events.options import Options
from remgof_r.events.ordering import count_repeats, set_numbers
from remgof_r.files.columns import find_column, place, titled

_EACH_ROW = "row"  # as group=, unless a column has that name


class Mark(NamedTuple):
    """What each row says about its event, such as its time, its type or its weight."""

    values: Any
    column: pd.Series  # as written, for messages


def group_column(frame: pd.DataFrame, group: object) -> Hashable | None:
    """Return the column of event ids, if `group` names one."""
    if group is None or isinstance(group, bool | np.bool_):
        return None
    if isinstance(group, str) and group == _EACH_ROW and group not in frame.columns:
        return None
    return find_column(group, list(frame.columns), "group=")


class Groups:
    """The `event` of each row, and the `first` row of each event, in the order of those rows."""

    def __init__(
        self, frame: pd.DataFrame, ends: Ends, marks: Mapping[str, Mark], options: Options
    ) -> None:
        senders, receivers = ends
        is_selected = options["where"] and options["split"]  # the rows with lists may be gone
        self._ends = ends
        self._senders = ActorSets.of_entries(senders.rows, senders.code, len(frame))
        self._ids = None
        self.event = np.arange(len(frame))
        if (name := group_column(frame, options["group"])) is not None:
            self._ids = frame[name]
            self.event = checked_labels(titled(frame, name))[0].astype(np.int64)
            if "sequence" in marks:  # each may number its events from 1
                self.event = pd.factorize(marks["sequence"].values * len(frame) + self.event)[0]
        elif options["group"] is True:
            self._join_by_time(marks)
        elif options["participant"] is not None and not (receivers.in_lists or is_selected):
            raise DataError(
                f"Each row names one participant in {options['participant']!r}. Name the column "
                "of the events' ids with group=, or set group=True to join the rows of one time. "
                "If cells list several, give their separator, as in split=';'."
            )
        self.first = np.unique(self.event, return_index=True)[1]
        remedy = "Correct the rows, or give group= a column whose ids are not used twice."
        for name, mark in marks.items():
            more = "" if name == "time" else f" Or leave out {name}=."
            self._refuse_if_varying(mark, name, remedy + more)
        if len(senders.code) and not options["two_mode"]:
            mark = Mark(senders.code, senders.labels)
            self._refuse_if_varying(mark, "sender", SEVERAL_SENDERS.format(""))

    def _join_by_time(self, marks: Mapping[str, Mark]) -> None:
        in_lists = self._ends[1].in_lists
        if "time" in marks:
            shared = [marks[name].values for name in ("time", "type", "sequence") if name in marks]
            keys = pd.DataFrame(dict(enumerate([*shared, set_numbers(self._senders)])))
            self.event = keys.groupby(list(keys), sort=False).ngroup().to_numpy()
        elif not in_lists:
            raise DataError(
                "group=True joins the rows of one time, but the log has no times. Name their "
                "column with time=, or the column of the events' ids with group=."
            )
        if in_lists and (joined := count_repeats([self.event])):
            warn(
                f"group=True joins {joined:,} row(s) to an earlier one of the same time, although "
                f"cells list several members. If each row is one event, set group={_EACH_ROW!r}."
            )

    def _differs(self, values: Any) -> Bools:
        return np.asarray(values != values[self.first][self.event])

    def _refuse_if_varying(self, mark: Mark, what: str, remedy: str) -> None:
        rows = np.flatnonzero(self._differs(mark.values))
        if not len(rows):
            return
        column = mark.column
        both = self.first[self.event[rows[0]]], rows[0]
        cells = " and ".join(f"{str(column.iloc[i])!r} in {place(column.index, i)}" for i in both)
        name = "One event" if self._ids is None else f"Event {str(self._ids.iloc[rows[0]])!r}"
        raise DataError(f"{name} has two {what}s, {cells}. See {column.name}. {remedy}")

    def sides(self, loop: Bools) -> tuple[list[ActorSets], int]:
        """Return the events' senders and receivers, and the count of members that are repeated.

        A row for each pair repeats every receiver for each sender, which does not count.
        """
        senders, receivers = self._ends
        receivers = receivers.only(~loop)
        keys = self.event[receivers.row], set_numbers(self._senders)[receivers.row], receivers.code
        repeated = count_repeats(keys) + len(senders.code) - len(self._senders.actor)
        sets = [
            ActorSets.of_entries(self.event[entries.rows], entries.code, len(self.first))
            for entries in (senders, receivers)
        ]
        return sets, repeated

    def of_events(self, others: pd.DataFrame, sizes: Ints) -> pd.DataFrame:
        """Keep the columns that have one value for each event, and name the others in a warning.

        A column `size` that counts the receivers, as `to_frame` writes it, is not kept twice.
        """
        if "size" in others and others["size"].tolist() == sizes[self.event].tolist():
            others = others.drop(columns="size")
        varying = [name for name, x in others.items() if self._differs(value_codes(x)).any()]
        if varying:
            warn(
                f"The column(s) {listing(varying)} differ between the rows of one event, so the "
                "log leaves them out. To use a property of the members, give attach a table of "
                "actors."
            )
        return others.drop(columns=varying)


def value_codes(column: pd.Series) -> Any:
    """Give equal cells the same number."""
    try:
        return pd.factorize(column)[0]
    except (TypeError, NotImplementedError):  # lists
        return pd.factorize(column.map(repr))[0]
