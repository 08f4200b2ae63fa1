"""Noticing that a table given as an event log holds cases and controls."""

import re
from collections.abc import Collection, Hashable, Iterator
from os.path import commonprefix
from typing import NamedTuple

import numpy as np
import pandas as pd

from remgof_r.arrays import Bools, Ints
from remgof_r.errors import DataError, listing, warn
from remgof_r.events.labels import factorize_labels
from remgof_r.events.roles import Roles
from remgof_r.files.columns import plain

# Names of a column that marks cases. The second kind is also common in real logs.
_CASE_NAME = re.compile(r"(is)?(case|observed|eventdummy|casecontrol)(flag|indicator)?|isevent")
_OUTCOME_NAME = re.compile(
    r"(is)?(y|obs|event|status|outcome|response|chosen|choice|selected|label|dummy|real|actual"
    r"|reali[sz]ed|occurred|happened)"
)
_NUMBER = "(no|nr|num|number|id|idx|index)"
_CONTROL_NAME = re.compile(rf"(is)?(control|ctrl|nonevent|nullevent|fake|negative){_NUMBER}?")
# Names of a column that numbers the rows of a set, and of one that numbers a sender's receivers.
_DRAW_NAME = re.compile(rf"(draw|sample|replicate|alt|alternative|candidate){_NUMBER}?")
_RECEIVER_NAME = re.compile(r"recip|receiv|rcpt|target|alter(?!nat)|rank|pos|order|^(to|b?cc)")
_SAMPLED_SET_NAME = re.compile(r"strat|^(risk|choice|matched)?set")
_SET_NAME = re.compile(r"event|set|strat|group|match|pair|choice|case|id$|^(idx|index|i|k|n)$")
YES = ("1", "1.0", "true", "t", "yes", "y", "case", "event", "observed", "real")
NO = ("0", "0.0", "false", "f", "no", "n", "control", "non-event", "sampled", "fake")
# In a wide table, what distinguishes the case's columns from the control's.
_OF_CONTROL = "control|ctrl|ctl|nonevent|nonev|non|nv|ne|null"
_SIDE = re.compile(
    rf"^(case|event|ev|{_OF_CONTROL})(?=.)|(?<=.)(case|event|ev|obs|{_OF_CONTROL})?[0-9]*$"
)
_FEWEST_SETS = 5  # with fewer, a real log can have the pattern by chance
_FULL_SETS = 0.8  # the share of sets with all their controls; early risk sets may be too small
_ANY_TABLE = (
    "CaseControl.from_frame, with a column for the set and one that is 1 for cases and 0 for "
    "controls"
)

_Dyad = tuple[Hashable, ...]  # the columns of a sender and a receiver


class _Mark(NamedTuple):
    """A column with two values, one of which may mark the cases."""

    name: Hashable
    is_case: Bools
    values: tuple[str, str]  # of the cases, and of the controls; "" is an empty cell

    @property
    def names_cases(self) -> bool:
        """Whether its name or its values speak of cases or controls."""
        name = plain(self.name)
        control = self.values[1].casefold()
        named = _CASE_NAME.fullmatch(name) or _CONTROL_NAME.fullmatch(name)
        return bool(named) or control in ("control", "non-event")

    @property
    def names_outcome(self) -> bool:
        return bool(_OUTCOME_NAME.fullmatch(plain(self.name)))

    @property
    def if_events(self) -> str:
        """Say how to read the table if the suspicion is wrong."""
        both = {str(self.name): list(self.values)}
        return f"If every row is an event, say so with where={both}."


def check_for_controls(
    frame: pd.DataFrame, roles: Roles, explained: Collection[Hashable], ends_named: bool
) -> None:
    """Refuse a case-control table, and warn of a table that may be one.

    The user has given the `explained` columns a use, so they are not taken to mark cases.
    `ends_named` says whether the user chose the columns of the sender and the receiver.
    """
    others = [c for c in frame.columns if c not in (roles.sender, roles.receiver, *roles.time)]
    marks = [mark for c in others if c not in explained for mark in _marks(frame[c], c)]
    marks.sort(key=lambda mark: (not mark.names_cases, not mark.names_outcome))
    if dyads := _other_dyads(roles, others):
        _check_wide(roles, dyads, marks, ends_named)
    keys = [*(c for c in others if _SET_NAME.search(plain(c))), *roles.time[-1:]]
    for mark in marks:
        count = mark.is_case.sum()
        if not mark.names_cases and count < (2 if mark.names_outcome else _FEWEST_SETS):
            continue
        key = next((c for c in keys if _one_case_each(frame[c], mark.is_case)), None)
        if key is not None and (mark.names_cases or (mark.names_outcome and count >= _FEWEST_SETS)):
            raise DataError(_long_message(mark, key, roles))
        if key is not None or _could_be_sets(frame, roles, mark):
            warn(_long_message(mark, key, roles))
            return
    unexplained = [c for c in others if c not in explained]
    if message := next(_numberings(frame, roles, unexplained, keys), None):
        warn(message)


def _marks(column: pd.Series, name: Hashable) -> list[_Mark]:
    """Return the ways in which a column could mark cases."""
    try:
        if column.iloc[:200].nunique() > 2:
            return []
        codes, texts = factorize_labels(column)
    except TypeError:  # lists, which cannot be marks
        return []
    if len(texts) == 1 and (codes < 0).any():
        return _marks_or_empty(name, codes == 0, texts[0])
    if len(texts) != 2:
        return []
    both = [_Mark(name, codes == i, (texts[i], texts[1 - i])) for i in (0, 1)]
    for mark, opposite in (both, both[::-1]):
        case, control = (text.casefold() for text in mark.values)
        if case in YES and control in NO:
            return [opposite if _is_yes_for_controls(name, case) else mark]
    # Of two unknown values, the cases have the rarer.
    both.sort(key=lambda mark: mark.is_case.sum())
    return [mark for mark in both if mark.names_cases or mark.names_outcome][:1]


def _is_yes_for_controls(name: Hashable, yes: str) -> bool:
    """Whether 1 marks a control, as in `is_control`, or in `draw`, which counts from 0."""
    says_case = yes in ("case", "event", "observed", "real")
    counts = yes == "1" and _DRAW_NAME.fullmatch(plain(name))
    return bool(_CONTROL_NAME.fullmatch(plain(name)) or counts) and not says_case


def _marks_or_empty(name: Hashable, filled: Bools, text: str) -> list[_Mark]:
    """Return the mark of a column that has one value, and is empty in the other rows."""
    word = text.casefold()
    if word not in (*YES, *NO, "x"):
        return []
    marks_cases = (word not in NO) != _is_yes_for_controls(name, word) and word != "control"
    return [_Mark(name, filled, (text, "")) if marks_cases else _Mark(name, ~filled, ("", text))]


def _numbers_members(name: Hashable) -> bool:
    return any(kind.fullmatch(plain(name)) for kind in (_CASE_NAME, _CONTROL_NAME, _DRAW_NAME))


def _numberings(
    frame: pd.DataFrame, roles: Roles, names: list[Hashable], keys: list[Hashable]
) -> Iterator[str]:
    """Describe each column that counts the rows of every set, from 0 or from 1."""
    counting = {name: found for name in names if (found := _counting(frame[name])) is not None}
    for name, numbers in sorted(counting.items(), key=lambda item: item[1].max()):
        if any(_counts_sets(frame, roles, name, numbers, key) for key in keys if key != name):
            first = int(numbers.min())
            last = int(numbers.max())
            values = {str(name): list(range(first, last + 1))}
            if_events = f"say so with where={values}" if last <= 20 else "remove that column"
            yield (
                f"This may be a case-control table, in which column {name!r} numbers the rows of "
                f"each set. If only the rows with {first} are events, a log counts "
                f"{(numbers > first).sum():,} control(s) as events. Then read it with "
                f"{_ANY_TABLE}, or keep only its events with where={ {str(name): first} }. "
                f"If every row is an event, {if_events}."
            )


def _counting(column: pd.Series) -> Ints | None:
    """Return a column of whole numbers from 0 or 1, if none is more common than the one before."""
    if column.dtype.kind not in "iuf":
        return None
    values = column.to_numpy(dtype=float, na_value=np.nan)
    if values.min() not in (0, 1) or not values.min() < values.max() <= len(values) / _FEWEST_SETS:
        return None
    numbers = values.astype(np.int64)
    if (numbers != values).any():
        return None
    counts = np.bincount(numbers - numbers.min())
    fits = counts[0] >= _FEWEST_SETS and counts[1] > counts[0] / 2 and (np.diff(counts) <= 0).all()
    return numbers if fits else None


def _counts_sets(
    frame: pd.DataFrame, roles: Roles, name: Hashable, numbers: Ints, key: Hashable
) -> bool:
    """Whether the rows with one value of `key` are numbered like the members of sampled sets.

    Logs number their rows too: a message's recipients, or the events of a day. So unless a name
    speaks of sampling, the sets must have one size and one time.
    """
    first = numbers == numbers.min()
    try:
        rows = frame[list(dict.fromkeys([key, roles.sender, *roles.time]))].reset_index(drop=True)
        sets, distinct = pd.factorize(rows[key], use_na_sentinel=False)
        senders = rows.groupby([sets, rows[roles.sender]], dropna=False, observed=True).ngroups
        times = rows.groupby([sets, *(rows[c] for c in roles.time)], dropna=False, observed=True)
    except TypeError:
        return False
    cases = np.bincount(sets[first], minlength=len(distinct))
    sizes = np.bincount(sets)
    if len(distinct) < _FEWEST_SETS or not cases.all():
        return False
    if (cases == 1).all() and (_numbers_members(name) or _SAMPLED_SET_NAME.search(plain(key))):
        return True
    if senders <= first.sum() and _RECEIVER_NAME.search(plain(name)):
        return False
    is_full = sizes == cases * (np.ptp(numbers) + 1)  # tied events can share a key
    return bool(times.ngroups == len(distinct) and is_full.mean() >= _FULL_SETS)


def _one_case_each(key: pd.Series, is_case: Bools) -> bool:
    """Whether each value of `key` has exactly one case, and most have a control too."""
    try:
        if not key[is_case].iloc[:1000].is_unique:
            return False
        sets, distinct = pd.factorize(key, use_na_sentinel=False)
    except TypeError:
        return False
    cases = np.bincount(sets[is_case], minlength=len(distinct))
    return bool((cases == 1).all() and (np.bincount(sets) > 1).mean() > 0.5)


def _could_be_sets(frame: pd.DataFrame, roles: Roles, mark: _Mark) -> bool:
    """Whether the controls fit sets that no column identifies, such as those of tied events."""
    if not roles.time:
        return mark.names_cases
    instant = frame.groupby(list(roles.time), dropna=False, observed=True).ngroup().to_numpy()
    size = int(instant.max()) + 1
    cases, controls = (
        np.bincount(instant[rows], minlength=size) for rows in (mark.is_case, ~mark.is_case)
    )
    if mark.names_cases:
        same_number_each = controls.sum() % cases.sum() == 0
        return bool(same_number_each or controls[cases > 0].sum() > controls.sum() / 2)
    in_proportion = (controls * cases.sum() == cases * controls.sum()).all()
    return bool(size >= _FEWEST_SETS and in_proportion and controls.sum() >= cases.sum())


def _long_message(mark: _Mark, key: Hashable | None, roles: Roles) -> str:
    case, control = mark.values
    shown = [repr(value) if value else "empty" for value in mark.values]
    call = _ANY_TABLE
    is_readable = case.casefold() in YES and control.casefold() in NO
    if key is not None and is_readable and len(roles.time) < 2:
        time = roles.time[0] if roles.time else key
        arguments = f"event={key!r}, case={mark.name!r}, time={time!r}"
        call = f"CaseControl.from_frame(table, {arguments})"
    return (
        f"This looks like a case-control table, in which column {mark.name!r} is {shown[0]} for "
        f"events and {shown[1]} for their controls. In a log, the {(~mark.is_case).sum():,} "
        f"control(s) count as events. Read it with {call}, or keep only its events with "
        f"where={ {str(mark.name): case} }. {mark.if_events}"
    )


def _other_dyads(roles: Roles, others: list[Hashable]) -> list[_Dyad]:
    """Find columns named like the sender's and the receiver's: s2 and r2 beside s1 and r1."""
    stems = [_SIDE.sub("", plain(end)) for end in (roles.sender, roles.receiver)]
    if stems[0] == stems[1] or stems[0].isdecimal():  # actor1 and actor2, or columns without names
        return []
    found = [[c for c in others if _SIDE.sub("", plain(c)) == stem] for stem in stems]
    return list(zip(*found, strict=False))


def _is_named_like_control(column: Hashable) -> bool:
    return bool(re.search(rf"^({_OF_CONTROL})|({_OF_CONTROL}|2)$", plain(column)))


def _wide_reading(roles: Roles, others: list[_Dyad]) -> str:
    """Say how `from_frame` reads this table. It needs an ending for each dyad, and a time."""
    dyads = [(roles.sender, roles.receiver), *others]
    case = min(dyads, key=lambda dyad: _is_named_like_control(dyad[0]))
    dyads.sort(key=lambda dyad: (dyad != case, str(dyad[0])))
    endings = set()
    for columns in zip(*dyads, strict=True):
        names = list(map(str, columns))
        stem = commonprefix(names)  # noqa: RUF071 (these are not paths)
        if cut := re.search(r"[_.][a-z]*$", stem):  # "_c" belongs to "_case" and "_control"
            stem = stem[: cut.start()] if not names[0][len(stem) :].isdecimal() else stem
        endings.add(tuple(name.removeprefix(stem) if stem else "" for name in names))
    suffixes = endings.pop()
    steps = []
    if endings or not all(suffixes):
        suffixes = tuple(f"_{i + 1}" for i in range(len(dyads)))
        steps.append(
            "rename the columns so that the event's end in '_1' and its controls' in "
            f"{listing(suffixes[1:])}"
        )
    time = roles.time[0] if len(roles.time) == 1 else "time"
    if len(roles.time) != 1:
        steps.append("put the times or the row numbers in one column 'time'")
    call = f"read it with CaseControl.from_frame(table, suffixes={suffixes}, time={time!r})"
    return ", then ".join([*steps, call])


def _check_wide(roles: Roles, others: list[_Dyad], marks: list[_Mark], ends_named: bool) -> None:
    second = others[0]
    reading = _wide_reading(roles, others)
    problem = (
        f"This looks like a wide case-control table, with one dyad in {roles.sender!r} and "
        f"{roles.receiver!r} and another in {second[0]!r} and {second[1]!r}."
    )
    remedy = f"To use its controls, {reading}."
    for mark in marks:
        if mark.names_cases or plain(mark.name) == "y":
            raise DataError(
                f"{problem} If column {mark.name!r} says which of them is the event, a log would "
                "count controls as events. To use its controls, swap values so that the first "
                f"dyad and its covariates are the event's in every row, remove {mark.name!r}, "
                f"then {reading}. {mark.if_events}"
            )
    if _is_named_like_control(roles.sender):
        warn(f"{problem} The first, which are read as events, are named like controls. {remedy}")
    elif not ends_named:
        warn(
            f"{problem} Only the first are read, as events. {remedy} To use only the events, "
            "name their columns with sender= and receiver=."
        )
