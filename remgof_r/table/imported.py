"""Reading a case-control table that was made elsewhere, in the long or the wide form."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count, takewhile
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.arrays import Bools, Floats, Ints
from remgof_r.errors import DataError, listing, suggest, warn
from remgof_r.events.clock import Clock
from remgof_r.events.control_rows import NO, YES
from remgof_r.events.labels import (
    checked_labels,
    is_numbered,
    label_codes,
    label_index,
    label_order,
)
from remgof_r.events.roles import recognised
from remgof_r.events.side_tables import named, read_table
from remgof_r.events.times import exact_times, log_times, numeric_times
from remgof_r.files.columns import find_column, plain, reject, titled
from remgof_r.risk.lookup import ROLES
from remgof_r.table.frames import as_numbers, take_members
from remgof_r.table.outcomes import PROBABILITY, Choices
from remgof_r.table.rows import ImportedRows, Rows

_WORDS = (("_case", "_control"), ("_event", "_nonevent"), ("_ev", "_nv"), ("", "_control"))
_PREFIX = re.compile(r"(case|control)_(.+)")
_SET_TIME = "stp"  # the name of the time in the tables of Boschi and Wit
_ORDER_REMEDY = (
    "Add the column to the frame before from_frame, or give pd.Series(values, index=frame.index) "
    "with the frame whose order the values have: the original, or that of to_frame()."
)


def read_long(
    table: Any, event: str, case: str, time: str, probability: str | None, suffixes: Any = None
) -> tuple[Rows, Choices, int, Source]:
    """Read the arguments of `CaseControl.from_frame`. The number is of sets without a control."""
    suffixes = _checked_suffixes(suffixes)
    frame = read_table(table, "The table", labels=[event, *_label_columns(suffixes)])
    if not len(frame):
        raise DataError("The table has no rows.")
    n_rows = len(frame)
    if suffixes is None and case == "case" and named(frame, [case]) is None:
        frame = _with_endings(frame)
        suffixes = _detect_suffixes(frame)
        if suffixes is None and named(frame, [plain(event)]) is None and event == "event":
            raise DataError(
                f"event=: there is no column 'event'. {suggest(event, frame.columns)} For a table "
                "with one row for each set, give the endings of the case's and the controls' "
                "columns, like suffixes=('1', '2')."
            )
    if suffixes is not None:
        frame = _to_long(frame, suffixes, event, case, time)
    given = {"event": event, "case": case, "time": time}
    roles = {role: find_column(name, list(frame), f"{role}=") for role, name in given.items()}
    for role, column in roles.items():
        if role in frame.columns and role not in roles.values():
            raise DataError(f"{role}={column!r}, but there is also a column {role!r}. Rename it.")
    set_of, ids = _set_ids(titled(frame, roles["event"]))
    is_case = _case_flags(titled(frame, roles["case"]))
    _check_cases(np.bincount(set_of[is_case], minlength=len(ids)), ids)
    time_column = titled(frame, roles["time"])
    times, clock = _times(time_column)
    set_time = np.empty(len(ids))
    set_time[set_of[is_case]] = times[is_case]
    remedy = "All rows of a set have the time of its case; keep other times in another column."
    reject(time_column, times != set_time[set_of], "a second time, {},", remedy)
    sizes = np.bincount(set_of)
    sets = np.argsort(set_time, kind="stable")
    sets = sets[sizes[sets] > 1]
    if not len(sets):
        raise DataError(f"No set has a control. Rows of one set must share their {event!r}.")
    # The rows go in the order of the sets, each with its case first.
    order = np.lexsort((~is_case, set_of, times))
    order = order[sizes[set_of[order]] > 1]
    log_probability = None
    if probability is None and PROBABILITY in frame:
        probability = PROBABILITY  # as `to_frame` writes it for adaptive controls
    if probability is not None:
        column = find_column(probability, list(frame), "probability=")
        log_probability = _log_probabilities(titled(frame, column))[order]
    # Under another name than "time", a numeric time also stays a covariate of that name.
    used = set(roles.values())
    if clock is None and roles["time"] not in roles:
        used.remove(roles["time"])
    members, rest = take_members(frame.drop(columns=list(used)).iloc[order])
    tick = np.unique(set_time[sets], return_inverse=True)[1].astype(np.int64)
    rows = ImportedRows(
        sizes[sets],
        set_time[sets],
        tick,
        members,
        clock=clock,
        event=ids[sets],
        frame=rest,
        time_name=str(roles["time"]),
    )
    index = table.index.view() if isinstance(table, pd.DataFrame) else pd.RangeIndex(n_rows)
    if alone := len(ids) - len(sets):
        warn(f"{alone:,} set(s) hold only a case, carry no information, and are left out.")
    source = Source(index, order % n_rows)  # a wide table's row gives all members of a set
    return rows, Choices.of(rows, log_probability), alone, source


def _set_ids(column: pd.Series) -> tuple[Ints, Any]:
    """Number the sets in the order of their ids, so that the order of the rows does not matter."""
    if column.dtype.kind in "iuf" and not column.isna().any():
        codes, distinct = pd.factorize(column, sort=True)
        return codes, distinct.to_numpy()
    codes, texts = checked_labels(column)
    ordered = sorted(texts, key=label_order)
    return label_codes(texts, ordered)[codes], label_index(ordered, is_numbered(column)).to_numpy()


def _case_flags(column: pd.Series) -> Bools:
    codes, texts = checked_labels(column)
    words = np.array([text.casefold() for text in texts])
    unknown = ~np.isin(words, YES + NO)[codes]
    reject(column, unknown, "the value {}", "Mark cases 1 or True, and controls 0 or False.")
    return np.isin(words, YES)[codes]


def _check_cases(cases: Ints, ids: Any) -> None:
    for wrong, fault, remedy in (
        (cases == 0, "none", "Add its row, or remove the set."),
        (cases > 1, "several", "Give each event, even a simultaneous one, a set of its own."),
    ):
        if wrong.any():
            raise DataError(
                f"Each set needs exactly one case, but event {listing(ids[wrong])} has {fault}. "
                + remedy
            )


def _times(column: pd.Series) -> tuple[Floats, Clock | None]:
    """Read times or dates in any order."""
    times = log_times(column, None, None, offer_format=False)
    order = np.argsort(exact_times(times), kind="stable")
    numbers = np.empty(len(times))
    numbers[order], clock = numeric_times(times.iloc[order], "day")
    return numbers, clock


def _log_probabilities(column: pd.Series) -> Floats:
    values = as_numbers(column)
    remedy = "Give the probability of drawing the set, had this row been the case: above 0."
    reject(column, ~(np.isfinite(values) & (values > 0)), "the value {}", remedy)
    return np.log(values)


def _label_columns(suffixes: Sequence[str] | None) -> list[str]:
    """Name the columns that may hold actors, so that a file's labels stay as typed."""
    usual = [*"123456789", *(word for pair in _WORDS for word in pair)]
    stems = (*ROLES, "s", "r", "from", "to", "source", "target")
    prefixed = [f"{side}_{stem}" for side in ("case", "control") for stem in stems]
    return prefixed + [stem + suffix for stem in stems for suffix in suffixes or usual]


def _with_endings(frame: pd.DataFrame) -> pd.DataFrame:
    """Rename pairs of columns like `case_x` and `control_x` to `x_case` and `x_control`."""
    matches = [match for name in frame.columns if (match := _PREFIX.fullmatch(str(name)))]
    stems = [match[2] for match in matches]
    new = {x[0]: f"{x[2]}_{x[1]}" for x in matches if stems.count(x[2]) == 2}
    return frame if set(new.values()) & set(frame.columns) else frame.rename(columns=new)


def _checked_suffixes(suffixes: object) -> tuple[str, ...] | None:
    """Read the argument `suffixes`."""
    if suffixes is None:
        return None
    texts = tuple(map(str, suffixes)) if isinstance(suffixes, list | tuple) else ()
    if len(set(texts)) != len(texts) or len(texts) < 2 or not all(texts[1:]):
        raise DataError(
            f"suffixes={suffixes!r} is not valid. Give the ending of the case's columns, then that "
            "of each control's, like ('1', '2')."
        )
    return texts


def _detect_suffixes(frame: pd.DataFrame) -> tuple[str, ...] | None:
    """Find the endings of a wide table. Digits, or no ending, count only on the actors."""
    for words in _WORDS:
        stems = _stems(frame, words)
        if stems and (words[0] or all(recognised(role, stems) for role in ROLES)):
            return words

    def has_actors(number: int) -> bool:
        return all(recognised(role, _stems(frame, [str(number)])) for role in ROLES)

    digits = tuple(map(str, takewhile(has_actors, count(1))))
    if len(digits) > 1 and not has_actors(0):
        return digits
    # Without actors, a column of differences shows that the digits mark members.
    stems = _stems(frame, ("1", "2"))
    shown = any(
        s in frame and _is_difference(frame, s, columns).all() for s, columns in stems.items()
    )
    return ("1", "2") if shown else None


def _to_long(
    frame: pd.DataFrame, suffixes: Sequence[str], event: str, case: str, time: str
) -> pd.DataFrame:
    """Stack the members: all cases, then each control. Other columns are shared by a set."""
    stems = _stems(frame, suffixes)
    if not stems:
        raise DataError(
            f"No column comes with each of the endings {listing(suffixes)}; the columns are "
            f"{listing(frame.columns, 12)}. Correct suffixes=."
        )
    used: set[Hashable] = {column for columns in stems.values() for column in columns}
    for stem, columns in stems.items():
        if stem in frame.columns and stem not in columns:
            problem = f"{{}}, which is not {columns[0]!r} minus {columns[1]!r},"
            remedy = "Rename or remove that column, or put the case's ending first in suffixes=."
            reject(titled(frame, stem), ~_is_difference(frame, stem, columns), problem, remedy)
            used.add(stem)
    for name in [c for c in frame.columns if c in (case, "y") and c not in used]:
        if name == case or frame[name].isin([0, 1]).all():  # the response of a logistic fit
            remedy = f"Put each set's case in the columns that end in {suffixes[0]!r}."
            wrong = ~frame[name].isin([1]).to_numpy()
            reject(titled(frame, name), wrong, "{}, where a wide table has 1,", remedy)
            used.add(name)
    rows = np.tile(np.arange(len(frame)), len(suffixes))
    long = frame[[c for c in frame.columns if c not in used]].iloc[rows].copy()
    for role in ROLES:
        if len(matches := recognised(role, stems)) == 1 and role not in long.columns:
            stems[role] = stems.pop(str(matches[0]))
    for stem, columns in stems.items():
        long[stem] = pd.concat([frame[column] for column in columns]).array
    if time == "time" and "time" not in map(plain, long.columns) and _SET_TIME in long.columns:
        long = long.rename(columns={_SET_TIME: "time"})
    if event != "event" or event in long.columns:
        long[event] = long.pop(find_column(event, list(long.columns), "event="))
    else:
        long[event] = rows
    long[case] = np.arange(len(long)) < len(frame)
    return long


def _stems(frame: pd.DataFrame, suffixes: Sequence[str]) -> dict[str, list[str]]:
    """Return the names that occur with every suffix, each with its columns."""
    names = [name for name in frame.columns if isinstance(name, str)]
    starts = [name.removesuffix(suffixes[0]) for name in names if name.endswith(suffixes[0])]
    stems = {start.rstrip("_. "): [start + suffix for suffix in suffixes] for start in starts}
    return {stem: columns for stem, columns in stems.items() if stem and set(columns) <= set(names)}


def _is_difference(frame: pd.DataFrame, stem: str, columns: Sequence[str]) -> np.ndarray:
    """Say in which rows a column is the case's value minus the control's, except for rounding."""
    given = as_numbers(frame[stem])
    case = as_numbers(frame[columns[0]])
    control = as_numbers(frame[columns[1]])
    close = np.abs(given - (case - control)) <= 1e-5 * (1 + np.abs(case) + np.abs(control))
    return np.asarray(close | (frame[stem].isna().to_numpy() & np.isnan(case - control)))


@dataclass(frozen=True, eq=False)
class Source:
    """The index of the original frame, and the position in it of each of the table's rows."""

    index: pd.Index
    order: Ints

    @cached_property
    def shown(self) -> pd.Index:
        """The index of `to_frame()`."""
        return pd.RangeIndex(len(self.order))

    def aligned(self, given: Any, name: str) -> Any:
        """Put a series in the table's order. Warn if an array may be in the original order."""
        if isinstance(given, pd.Series) and (rows := self._rows(given.index, name)) is not None:
            return given.iloc[rows].reset_index(drop=True)
        is_sequence = hasattr(given, "__len__") and pd.api.types.is_list_like(given)
        if is_sequence and len(given) == len(self.order) and (np.diff(self.order) < 0).any():
            warn(
                f"{name!r} is taken in the order of to_frame(), which is not that of the frame "
                f"given to from_frame. {_ORDER_REMEDY}"
            )
        return given

    def _rows(self, index: pd.Index, name: str) -> Ints | None:
        """Find each of the table's rows in a series; None if its index is of neither frame."""
        # Both frames may be numbered from 0. A series computed from one has a view of its index.
        if index.is_(self.index):
            return self.order
        if index.is_(self.shown):
            return np.arange(len(index))
        if index.equals(self.index) and not index.equals(self.shown):
            return self.order
        original = _positions(index, self.index[self.order])
        shown = _positions(index, self.shown) if len(index) == len(self.order) else None
        if original is not None and shown is not None and not np.array_equal(original, shown):
            raise DataError(
                f"from_frame sorted the rows, and the index of {name!r} does not say whether it "
                f"numbers them as they were before or after. {_ORDER_REMEDY}"
            )
        return shown if original is None else original


def _positions(index: pd.Index, labels: pd.Index) -> Ints | None:
    if not (index.is_unique and labels.is_unique) or index.nlevels != labels.nlevels:
        return None
    positions: Ints = index.get_indexer(labels)
    return positions if (positions >= 0).all() else None
