"""Reading the argument `strata`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.arrays import Bools, Ints
from remgof_r.errors import DataError, listing, suggest
from remgof_r.events.labels import checked_labels, label_codes
from remgof_r.events.log import END, Events
from remgof_r.events.side_tables import (
    actor_table,
    is_path,
    labels_of,
    named,
    read_table,
    without_row_numbers,
)
from remgof_r.files.columns import titled
from remgof_r.risk.at_risk import AtRisk, Strata
from remgof_r.risk.lookup import ROLES
from remgof_r.risk.tables import (
    in_sequences,
    keys_of_pairs,
    matrix_pairs,
    pair_table,
    refuse_shared,
)

NAMED_STRATA = ("sender", "receiver", "dyad", "type")
NO_STRATA = "none"


def strata_of(given: Any, risk: AtRisk, log: Events) -> Strata:
    """Read the `strata` argument of `sample`. A list asks for all of its parts at once."""
    strata = Strata.least(risk)
    implied = [NO_STRATA, *(risk.sequences.columns if risk.sequences else ())]
    for part in given if isinstance(given, list | tuple) else [given]:
        if given is not None and not (isinstance(part, str) and part in implied):
            name, strata = _crossed(strata, part, risk, log)
            strata = replace(strata, names=(*strata.names, name))
    if not risk.directed and not np.array_equal(strata.sender, strata.receiver):
        raise DataError(
            "Without direction an event has no sender or receiver to stratify by. "
            "Give strata= a grouping of actors or of dyads."
        )
    return strata


def _crossed(strata: Strata, part: Any, risk: AtRisk, log: Events) -> tuple[str, Strata]:
    """Divide the strata by one part of the argument. Return that part's name too."""
    if isinstance(part, str) and part in log.type_columns:
        part = "type"
    if isinstance(part, str) and part in NAMED_STRATA:
        if part != "type":
            ends = ROLES if part == "dyad" else [part]
            return part, _split(strata, ends, np.arange(len(risk.actors)))
        if not risk.types:
            raise DataError("strata='type' needs event types. Name them with Events(type=).")
        return part, replace(strata, by_type=True)
    if isinstance(part, str) and part in log.extra:
        return part, _by_column(strata, part, risk, log)
    sequence = None
    if risk.sequences is not None:
        part, sequence = risk.sequences.split_off(part, "strata=")
    frame = _strata_table(part, log)
    roles = [role for role in ROLES if named(frame, [role]) is not None]
    if len(roles) == 2 or (not roles and len(frame.columns) == 3):
        if strata.dyads is not None:
            raise DataError("strata= takes one grouping of dyads. Combine them in one column.")
        pairs = pair_table(frame, "strata=")
        dyads = _dyad_groups(in_sequences(pairs, ROLES, sequence, risk.sequences, "strata="), risk)
        return "groups of dyads", replace(strata, dyads=dyads)
    role = None
    if roles:
        role = roles[0]
        frame = frame.rename(columns={named(frame, roles): "actor"})
    labels = risk.sequences.actor_labels if risk.sequences else risk.actors
    frame = actor_table(frame, "strata=", actors=labels)
    frame = in_sequences(frame, ["actor"], sequence, risk.sequences, "strata=")
    group = _actor_groups(frame, risk, role)
    return f"groups of {role or 'actor'}s", _split(strata, roles or ROLES, group)


def _by_column(strata: Strata, name: str, risk: AtRisk, log: Events) -> Strata:
    """Make groups of the actors, the senders or the receivers, if each has one value in a column.

    Otherwise the column describes the occasion, such as the day, and only the baseline differs.
    """
    value = checked_labels(titled(log.extra, name))[0] + 1
    for roles in (ROLES, ROLES[:1], ROLES[1:]) if risk.directed else (ROLES,):
        group = np.zeros(len(risk.actors), dtype=np.int64)
        entries = [log.stream.in_role(role) for role in roles]
        for actor, event in entries:
            group[actor] = value[event]
        if all((group[actor] == value[event]).all() for actor, event in entries):
            if (without := (group == 0) & np.any([risk.can_be(x) for x in roles], axis=0)).any():
                raise DataError(
                    f"The column {name!r} gives no group for {listing(risk.actors[without])}, who "
                    f"never is a {' or '.join(roles)}. Give strata= a table with all actors."
                )
            return _split(strata, roles, group)
    if log.outcome == END:
        raise DataError(
            f"Each ongoing event has its own {name!r}, so only the type of the events can be "
            f"their stratum. Read the log with type={name!r}."
        )
    return replace(strata, columns=(*strata.columns, name))


def _strata_table(part: Any, log: Events) -> pd.DataFrame:
    if isinstance(part, Mapping) and not any(map(pd.api.types.is_list_like, part.values())):
        if part and all(isinstance(key, tuple) and len(key) == 2 for key in part):
            rows = [(*key, group) for key, group in part.items()]
            return pd.DataFrame(rows, columns=["sender", "receiver", "group"], dtype=object)
        return pd.DataFrame(list(part.items()), columns=["actor", "group"], dtype=object)
    if callable(part) or (np.isscalar(part) and not is_path(part)):
        hint = suggest(part, [*NAMED_STRATA, *log.extra.columns])
        raise DataError(
            f"strata={part!r} is not valid. {hint} For groups of your own, "
            "give a mapping from actor to group, or a table with sender, receiver and group."
        )
    frame = read_table(part, "strata=")
    pairs = matrix_pairs(frame, "strata=")
    if pairs is not None:
        return pairs
    return without_row_numbers(frame) if frame.shape[1] > 2 else frame


def _split(strata: Strata, ends: Iterable[str], group: Ints) -> Strata:
    """Cross the groups of senders, receivers or both with a further grouping of the actors."""
    crossed: dict[str, Any] = {
        end: np.unique(getattr(strata, end) * (group.max() + 1) + group, return_inverse=True)[1]
        for end in ends
    }
    return replace(strata, **crossed)


def _groups(frame: pd.DataFrame, keys: Sequence[str]) -> Ints:
    others = [column for column in frame.columns if column not in keys]
    if len(others) != 1:
        raise DataError(
            f"Beside {' and '.join(keys)}, the table in strata= must have exactly one column, "
            f"the group; it has {listing(others) or 'none'}."
        )
    for key in keys:
        labels_of(frame, key, "strata=")
    return checked_labels(frame[others[0]].rename("the group in strata="))[0].astype(np.int64)


def _one_group_each(
    keys: Ints, known: Bools, group: Ints, frame: pd.DataFrame
) -> tuple[Ints, Ints]:
    """Return the distinct keys of the `known` rows, and the group of each."""
    group = group[known]
    keys, first, inverse = np.unique(keys[known], return_index=True, return_inverse=True)
    clashes = frame[known][group != group[first][inverse]]
    if len(clashes):
        row = listing(clashes.iloc[0])
        raise DataError(f"In strata=, the row ({row}) contradicts an earlier one. Keep one.")
    return keys, group[first]


def _actor_groups(frame: pd.DataFrame, risk: AtRisk, role: str | None) -> Ints:
    """Number the actors' groups from 1. An actor who cannot have the role may lack one."""
    group = _groups(frame, ["actor"])
    labels = frame["actor"]
    if role is None:
        remedy = "Give a table with the columns sender and group, one with receiver and group, "
        refuse_shared(labels, risk.actors, "strata=", remedy + "or a list of both.")
    actor = risk.codes(labels, role) if role else label_codes(labels, risk.actors)
    actor, group = _one_group_each(actor, actor >= 0, group, frame)
    groups = np.zeros(len(risk.actors), dtype=np.int64)
    groups[actor] = group + 1
    without = (groups == 0) & (role is None or risk.can_be(role))
    if without.any():
        raise DataError(f"strata= gives no group for {listing(risk.actors[without])}. Add one.")
    return groups


def _dyad_groups(frame: pd.DataFrame, risk: AtRisk) -> tuple[Ints, Ints]:
    group = _groups(frame, ROLES)
    return _one_group_each(*keys_of_pairs(frame, risk, "strata="), group, frame)
