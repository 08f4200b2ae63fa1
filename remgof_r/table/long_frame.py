"""Reading a case-control table that was made elsewhere."""

from dataclasses import replace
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
from remgof_r.events.side_tables import named, read_table
from remgof_r.events.times import exact_times, log_times, numeric_times
from remgof_r.files.columns import find_column, plain, reject, titled
from remgof_r.risk.members import Members
from remgof_r.table.member_frames import kind_in, take_members, take_set_members
from remgof_r.table.outcomes import PROBABILITY, Choices
from remgof_r.table.rows import Rows
from remgof_r.table.source import Source
from remgof_r.table.wide_frame import (
    checked_suffixes,
    detect_suffixes,
    label_columns,
    to_long,
    with_endings,
)


def read_long(
    table: Any, event: str, case: str, time: str, probability: str | None, suffixes: Any = None
) -> tuple[Rows, Choices, int, Source]:
    """Read the arguments of `CaseControl.from_frame`. The number is of sets without a control."""
    suffixes = checked_suffixes(suffixes)
    frame = read_table(table, "The table", labels=[event, *label_columns(suffixes)])
    if not len(frame):
        raise DataError("The table has no rows.")
    n_rows = len(frame)
    if suffixes is None and case == "case" and named(frame, [case]) is None:
        frame = with_endings(frame)
        suffixes = detect_suffixes(frame)
        if suffixes is None and named(frame, [plain(event)]) is None and event == "event":
            raise DataError(
                f"event=: there is no column 'event'. {suggest(event, frame.columns)} For a table "
                "with one row for each set, give the endings of the case's and the controls' "
                "columns, like suffixes=('1', '2')."
            )
    if suffixes is not None:
        frame = to_long(frame, suffixes, event, case, time)
    given = {"event": event, "case": case, "time": time}
    roles = {role: find_column(name, list(frame), f"{role}=") for role, name in given.items()}
    for role, column in roles.items():
        if role in frame.columns and role not in roles.values():
            raise DataError(f"{role}={column!r}, but there is also a column {role!r}. Rename it.")
    member, ids = _set_ids(titled(frame, roles["event"]))
    is_case = _case_flags(titled(frame, roles["case"]))
    _check_cases(np.bincount(member[is_case], minlength=len(ids)), ids)
    times, clock = _times(titled(frame, roles["time"]))
    set_time = np.empty(len(ids))
    set_time[member[is_case]] = times[is_case]
    if (differs := times != set_time[member]).any():
        remedy = "All rows of a set have the time of its case; keep other times in another column."
        reject(titled(frame, roles["time"]), differs, "a second time, {},", remedy)
    sizes = np.bincount(member)
    sets = np.argsort(set_time, kind="stable")
    sets = sets[sizes[sets] > 1]
    if not len(sets):
        raise DataError(f"No set has a control. Rows of one set must share their {event!r}.")
    order = np.lexsort((~is_case, member, times))
    order = order[sizes[member[order]] > 1]
    log_probability = None
    if probability is None and PROBABILITY in frame:
        probability = PROBABILITY  # as `to_frame` writes it for adaptive controls
    if probability is not None:
        column = find_column(probability, list(frame), "probability=")
        log_probability = _log_probabilities(titled(frame, column))[order]
    # Under another name than "time", a numeric time also stays a covariate of that name.
    used = {roles["event"], roles["case"], roles["time"]}
    if clock is None and roles["time"] not in roles:
        used.remove(roles["time"])
    own = frame.drop(columns=list(used)).iloc[order]
    members: Members | None
    members, own = take_members(own, pd.Index([]))
    if members is None and (kind := kind_in(own)) is not None:
        members, own = take_set_members(own, kind, pd.Index([]), None)
    tick = np.unique(set_time[sets], return_inverse=True)[1].astype(np.int64)
    rows = Rows(sizes[sets], set_time[sets], tick, members, ids[sets], clock=clock, own=own)
    index = table.index.view() if isinstance(table, pd.DataFrame) else pd.RangeIndex(n_rows)
    if alone := len(ids) - len(sets):
        warn(f"{alone:,} set(s) hold only a case, carry no information, and are left out.")
    rows = replace(rows, time_name=str(roles["time"]))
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
    if unknown.any():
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
    times = log_times(column, None, None, offer_format=False)
    order = np.argsort(exact_times(times), kind="stable")
    numbers = np.empty(len(times))
    numbers[order], clock = numeric_times(times.iloc[order], "day")
    return numbers, clock


def _log_probabilities(column: pd.Series) -> Floats:
    values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    valid = np.isfinite(values) & (values > 0)
    if not valid.all():
        remedy = "Give the probability of drawing the set, had this row been the case: above 0."
        reject(column, ~valid, "the value {}", remedy)
    return np.asarray(np.log(values), dtype=float)
