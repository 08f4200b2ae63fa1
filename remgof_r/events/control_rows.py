"""Noticing that a table given as an event log holds cases and controls."""

import re
from collections.abc import Collection, Hashable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from remgof_r.arrays import Bools, Ints
from remgof_r.errors import DataError, warn
from remgof_r.events.labels import factorize_labels
from remgof_r.events.roles import Roles
from remgof_r.files.columns import plain

YES = ("1", "1.0", "true", "t", "yes", "y", "case", "event", "observed", "real")
NO = ("0", "0.0", "false", "f", "no", "n", "control", "non-event", "sampled", "fake")
_PLAIN_WORDS = {"case", "event", "observed", "real", "control"}  # under any name
# Names of a column that marks or numbers the rows of sets. Real logs have outcomes too.
_NUMBER = "(no|nr|num|number|id|idx|index)?"
_CONTROL_NAME = f"(is)?(control|ctrl|nonevent|nullevent|fake|negative){_NUMBER}"
_CASE_NAME = f"(is)?(case|observed|eventdummy|casecontrol)(flag|indicator)?|isevent|{_CONTROL_NAME}"
_OUTCOME_NAME = (
    "(is)?(y|obs|event|status|outcome|response|chosen|choice|selected|label|dummy|real|actual"
    "|reali[sz]ed|occurred|happened)"
)
_DRAW_NAME = f"(draw|sample|replicate|alt|alternative|candidate){_NUMBER}"
_RECEIVER_NAME = "recip|receiv|rcpt|target|alter(?!nat)|rank|pos|order|^(to|b?cc)"
# Names of a column that identifies sets.
_SET_NAME = "event|set|strat|group|match|pair|choice|case|id$|^(idx|index|i|k|n)$"
_SAMPLED_SET_NAME = "strat|^(risk|choice|matched)?set"
# In a wide table, what distinguishes the case's columns from the control's.
_OF_CONTROL = "control|ctrl|ctl|nonevent|nonev|non|nv|ne|null"
_SIDE = f"^(case|event|ev|{_OF_CONTROL})(?=.)|(?<=.)(case|event|ev|obs|{_OF_CONTROL})?[0-9]*$"
_FEWEST_SETS = 5  # with fewer, a real log can have the pattern by chance
_FULL_SETS = 0.8  # the share of sets with all their controls; early risk sets may be too small


class _Mark(NamedTuple):
    """A column whose first value may mark the cases."""

    name: Hashable
    values: list[str] | list[int]  # "" is an empty cell
    is_case: Bools
    names_cases: bool = False  # whether its name or its values speak of cases or controls
    names_outcome: bool = False
    is_numbering: bool = False


def check_for_controls(
    frame: pd.DataFrame, roles: Roles, explained: Collection[Hashable], ends_named: bool
) -> None:
    """Refuse a case-control table, and warn of a table that may be one.

    The user has given the `explained` columns a use, so they are not taken to mark cases.
    `ends_named` says whether the user chose the columns of the sender and the receiver.
    """
    others = [c for c in frame.columns if c not in (roles.sender, roles.receiver, *roles.time)]
    marks: list[_Mark] = []
    for name in others:
        if name not in explained:
            with suppress(TypeError, NotImplementedError):  # cells that hold lists
                marks += [*_two_values(frame[name]), *_numbering(frame[name])]
    marks.sort(key=lambda mark: (not mark.names_cases, not mark.names_outcome, len(mark.values)))
    _check_wide(roles, others, marks, ends_named)
    keys = [[c] for c in others if re.search(_SET_NAME, plain(c))] + [list(roles.time)]
    for mark in marks:
        is_clear = mark.names_cases or (mark.names_outcome and mark.is_case.sum() >= _FEWEST_SETS)
        for key in filter(None, keys):
            if is_clear and _one_case_each(_sets(frame, key), mark):
                time = (roles.time or key)[0]
                raise DataError(
                    _message(mark, f"event={key[-1]!r}, case={mark.name!r}, time={time!r}")
                )
        if any(_fits_sets(frame, roles, key, mark) for key in keys):
            warn(_message(mark, "event=, case=, time="))
            return


def _two_values(column: pd.Series) -> Iterator[_Mark]:
    """Yield the mark of a column that has two values, of which one may be the empty cell."""
    if column.iloc[:200].nunique() > 2:
        return
    codes, texts = factorize_labels(column)
    values = [*texts, ""] if len(texts) == 1 and (codes < 0).any() else texts
    if len(values) != 2:
        return
    name = plain(column.name)
    words = [value.casefold() for value in values]
    names_cases = bool(re.fullmatch(_CASE_NAME, name) or {"control", "non-event"} & set(words))
    names_outcome = bool(re.fullmatch(_OUTCOME_NAME, name))
    rows = [codes == 0, codes == (1 if values[1] else -1)]
    votes = [(word in (*YES, "x")) - (word in NO) for word in words]
    if votes[0] != votes[1] and set(words) <= {*YES, *NO, "x", ""}:
        # Under a name such as is_control, yes is a control. So is the draw 1 after the draw 0.
        of_controls = f"{_CONTROL_NAME}|{_DRAW_NAME}" if "1" in words else _CONTROL_NAME
        is_inverse = re.fullmatch(of_controls, name) and _PLAIN_WORDS.isdisjoint(words)
        case = np.argmin(votes) if is_inverse else np.argmax(votes)
    elif all(values) and (names_cases or names_outcome):
        case = np.argmin(np.sum(rows, axis=1))  # of two unknown values, the rarer
    else:
        return
    yield _Mark(
        column.name, [values[case], values[1 - case]], rows[case], names_cases, names_outcome
    )


def _numbering(column: pd.Series) -> Iterator[_Mark]:
    """Yield the mark of whole numbers from 0 or 1, if none is more common than the one before."""
    if column.dtype.kind not in "iuf":
        return
    numbers = column.to_numpy(dtype=float, na_value=np.nan)
    first = numbers.min()
    in_range = first in (0, 1) and first < numbers.max() <= len(numbers) / _FEWEST_SETS
    if in_range and not (numbers % 1).any():
        counts = np.bincount((numbers - first).astype(int))
        if counts[1] > counts[0] / 2 and (np.diff(counts) <= 0).all():
            values = [int(first) + i for i in range(len(counts))]
            yield _Mark(column.name, values, numbers == first, is_numbering=True)


def _sets(frame: pd.DataFrame, key: list[Hashable]) -> Ints:
    """Number the groups of rows that agree in the columns `key`."""
    with suppress(
        TypeError, NotImplementedError, ValueError
    ):  # cells that hold lists, or no column
        return np.asarray(frame.groupby(key, sort=False, dropna=False, observed=True).ngroup())
    return np.zeros(len(frame), dtype=np.int64)


def _one_case_each(sets: Ints, mark: _Mark) -> bool:
    """Whether each set has exactly one case, and most have a control too."""
    cases = np.bincount(sets, mark.is_case)
    return bool((cases == 1).all() and (np.bincount(sets) > 1).mean() > 0.5)


def _fits_sets(frame: pd.DataFrame, roles: Roles, key: list[Hashable], mark: _Mark) -> bool:
    """Whether a column marks or numbers the rows of the sets that the columns `key` identify."""
    sets = _sets(frame, key)
    cases = np.bincount(sets, mark.is_case)
    name = plain(mark.name)
    if mark.names_cases and key == list(roles.time):
        # No column may identify the sets, as with tied events.
        beside_cases = cases[sets[~mark.is_case]] > 0
        if len(sets) % cases.sum() == 0 or beside_cases.mean() > 0.5:
            return True
    fewest = 1 if mark.names_cases else 2 if mark.names_outcome else _FEWEST_SETS
    if len(cases) < fewest or not cases.all():
        return False
    # Logs number their rows too: a message's recipients, or the events of a day.
    names_sampling = re.fullmatch(f"{_CASE_NAME}|{_DRAW_NAME}", name) or any(
        re.search(_SAMPLED_SET_NAME, plain(column)) for column in key
    )
    if _one_case_each(sets, mark) and (names_sampling or not mark.is_numbering):
        return True
    one_sender_each = _sets(frame, [*key, roles.sender]).max() < cases.sum()
    if mark.is_numbering and one_sender_each and re.search(_RECEIVER_NAME, name):
        return False
    sizes = np.bincount(sets) / cases  # tied events can share a key
    one_size = sizes.max() >= 2 and (sizes == sizes.max()).mean() >= _FULL_SETS
    one_time_each = _sets(frame, [*key, *roles.time]).max() < len(cases)
    return bool(len(cases) >= _FEWEST_SETS and one_size and one_time_each)


def _message(mark: _Mark, arguments: str) -> str:
    return (
        f"This looks like a case-control table, in which column {mark.name!r} is "
        f"{mark.values[0]!r} only for the events. In a log, the {(~mark.is_case).sum():,} "
        f"control(s) count as events. Read it with CaseControl.from_frame(table, {arguments}), "
        "once it has a column for the sets and one that is 1 for cases and 0 for controls. Or "
        f"keep only its events with where={ {str(mark.name): mark.values[0]} }. {_if_events(mark)}"
    )


def _if_events(mark: _Mark) -> str:
    """Say how to read the table if the suspicion is wrong."""
    if len(mark.values) > 20:
        return "If every row is an event, remove that column."
    return f"If every row is an event, say so with where={ {str(mark.name): mark.values} }."


def _check_wide(roles: Roles, others: list[Hashable], marks: list[_Mark], ends_named: bool) -> None:
    """Look for columns named like the sender's and the receiver's: s2 and r2 beside s1 and r1."""
    stems = [re.sub(_SIDE, "", plain(end)) for end in (roles.sender, roles.receiver)]
    second = {re.sub(_SIDE, "", plain(name)): name for name in reversed(others)}
    # Equal stems are those of actor1 and actor2; digits are those of columns without names.
    if stems[0] == stems[1] or stems[0].isdecimal() or not set(stems) <= set(second):
        return
    problem = (
        f"This looks like a wide case-control table, with one dyad in {roles.sender!r} and "
        f"{roles.receiver!r} and another in {second[stems[0]]!r} and {second[stems[1]]!r}."
    )
    reading = (
        "read it with CaseControl.from_frame. If that asks, give the endings of the event's and "
        "the controls' columns, like suffixes=('1', '2'), or rename columns that differ in another "
        f"way. Give the times too, as in time={(*roles.time, 'time')[0]!r}."
    )
    for mark in marks:
        if mark.names_cases or (plain(mark.name) == "y" and not mark.is_numbering):
            raise DataError(
                f"{problem} If column {mark.name!r} says which of them is the event, a log would "
                "count controls as events. To use its controls, swap values so that the first "
                f"dyad and its covariates are the event's in every row, remove {mark.name!r}, "
                f"then {reading} {_if_events(mark)}"
            )
    if not ends_named or re.search(f"^({_OF_CONTROL})|({_OF_CONTROL}|2)$", plain(roles.sender)):
        warn(
            f"{problem} Only the first are read, as events. To use only the events, give sender= "
            f"and receiver= the columns that are not named like controls. To use both, {reading}"
        )
