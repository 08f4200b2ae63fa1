"""Strata: a partition of the risk set, within whose parts controls are drawn."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.arrays import Ints
from remgof_r.errors import DataError, listing, suggest
from remgof_r.events.labels import checked_labels, label_codes
from remgof_r.events.side_tables import (
    actor_table,
    is_path,
    labels_of,
    named,
    read_table,
    without_row_numbers,
)
from remgof_r.risk.at_risk import AtRisk
from remgof_r.risk.lookup import find
from remgof_r.risk.matrices import matrix_pairs
from remgof_r.risk.modes import ROLES, refuse_shared
from remgof_r.risk.tables import pair_table

_NAMED = ("sender", "receiver", "dyad", "type")
NO_STRATA = "none"


@dataclass(frozen=True)
class Strata:
    """What a control shares with its case: groups of sender, receiver and dyad, and the type."""

    sender: Ints  # the group of each actor as a sender, from 0
    receiver: Ints
    dyads: tuple[Ints, Ints] | None = None  # sorted dyad keys, and the group of each
    by_type: bool = False
    names: tuple[str, ...] = ()

    def within_types(self) -> "Strata":
        """Also keep the case's event type."""
        return replace(self, by_type=True, names=tuple(dict.fromkeys([*self.names, "type"])))

    def of(self, sender: Ints, receiver: Ints, risk: AtRisk) -> Ints:
        """Number the stratum of each dyad, leaving types aside; -1 for a dyad in no group."""
        first = self.sender[sender].astype(np.int64)
        second = self.receiver[receiver]
        if not risk.directed:
            first, second = np.minimum(first, second), np.maximum(first, second)
        stratum: Ints = first * (int(self.receiver.max()) + 1) + second
        if self.dyads is None:
            return stratum
        keys, group = self.dyads
        at = find(keys, risk.keys(sender, receiver))
        return np.where(at < 0, -1, stratum * (int(group.max()) + 1) + group[at])


def strata_of(given: Any, risk: AtRisk) -> Strata:
    """Read the `strata` argument of `sample`. A list asks for all of its parts at once."""
    one_group = np.zeros(len(risk.actors), dtype=np.int64)
    strata = Strata(one_group, one_group)
    parts = given if isinstance(given, list | tuple) else [] if given is None else [given]
    for part in parts:
        if not (isinstance(part, str) and part == NO_STRATA):
            strata = _refined(strata, part, risk)
    if not risk.directed and not np.array_equal(strata.sender, strata.receiver):
        raise DataError(
            "Without direction an event has no sender or receiver to stratify by. "
            "Give strata= a grouping of actors or of dyads."
        )
    return strata


def _refined(strata: Strata, part: Any, risk: AtRisk) -> Strata:
    if isinstance(part, str) and part in _NAMED:
        strata = replace(strata, names=(*strata.names, part))
        if part != "type":
            ends = ["sender", "receiver"] if part == "dyad" else [part]
            return _split(strata, ends, np.arange(len(risk.actors)))
        if not risk.types:
            raise DataError("strata='type' needs event types. Name them with Events(type=).")
        return replace(strata, by_type=True)
    frame = _table(part)
    ends = [end for end in ("sender", "receiver") if named(frame, [end]) is not None]
    if len(ends) == 2 or (not ends and len(frame.columns) == 3):
        if strata.dyads is not None:
            raise DataError("strata= takes one grouping of dyads. Combine them in one column.")
        dyads = _dyad_groups(pair_table(frame, "strata="), risk)
        return replace(strata, dyads=dyads, names=(*strata.names, "groups of dyads"))
    if ends:
        frame = frame.rename(columns={named(frame, ends): "actor"})
    group = _actor_groups(actor_table(frame, "strata="), risk, ends)
    strata = replace(strata, names=(*strata.names, f"groups of {ends[0] if ends else 'actor'}s"))
    return _split(strata, ends or ["sender", "receiver"], group)


def _table(part: Any) -> pd.DataFrame:
    if isinstance(part, Mapping) and not any(map(pd.api.types.is_list_like, part.values())):
        if part and all(isinstance(key, tuple) and len(key) == 2 for key in part):
            rows = [(*key, group) for key, group in part.items()]
            return pd.DataFrame(rows, columns=["sender", "receiver", "group"], dtype=object)
        return pd.DataFrame(list(part.items()), columns=["actor", "group"], dtype=object)
    if callable(part) or (np.isscalar(part) and not is_path(part)):
        raise DataError(
            f"strata={part!r} is not valid. {suggest(part, _NAMED)} For groups of your own, give "
            "a mapping from actor to group, or a table with sender, receiver and group."
        )
    frame = read_table(part, "strata=")
    pairs = matrix_pairs(frame, "strata=")
    if pairs is not None:
        return pairs
    return without_row_numbers(frame) if frame.shape[1] > 2 else frame


def _split(strata: Strata, ends: list[str], group: Ints) -> Strata:
    """Cross the groups of senders, receivers or both with a further grouping of the actors."""
    crossed: dict[str, Any] = {
        end: np.unique(getattr(strata, end) * (group.max() + 1) + group, return_inverse=True)[1]
        for end in ends
    }
    return replace(strata, **crossed)


def _groups(frame: pd.DataFrame, keys: list[str]) -> Ints:
    others = [column for column in frame.columns if column not in keys]
    if len(others) != 1:
        raise DataError(
            f"Beside {' and '.join(keys)}, the table in strata= must have exactly one column, "
            f"the group; it has {listing(others) or 'none'}."
        )
    for key in keys:
        labels_of(frame, key, "strata=")
    return checked_labels(frame[others[0]].rename("the group in strata="))[0].astype(np.int64)


def _one_group_each(keys: Ints, group: Ints, frame: pd.DataFrame) -> tuple[Ints, Ints]:
    distinct, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    clash = group != group[first][inverse]
    if clash.any():
        row = listing(frame.iloc[int(np.argmax(clash))])
        raise DataError(f"In strata=, the row ({row}) contradicts an earlier one. Keep one.")
    return distinct, group[first]


def _actor_groups(frame: pd.DataFrame, risk: AtRisk, ends: list[str]) -> Ints:
    group = _groups(frame, ["actor"])
    labels = frame["actor"]
    if not ends:
        remedy = "Give a table with the columns sender and group, one with receiver and group, "
        refuse_shared(labels, risk.actors, "strata=", remedy + "or a list of both.")
    actor = risk.codes(labels, ends[0]) if ends else label_codes(labels, risk.actors)
    known = actor >= 0
    actor, group = _one_group_each(actor[known], group[known], frame[known])
    groups = np.zeros(len(risk.actors), dtype=np.int64)
    groups[actor] = group + 1
    can = getattr(risk, f"{ends[0]}s") if ends else None
    without = (groups == 0) if can is None else (groups == 0) & can
    if without.any():
        raise DataError(f"strata= gives no group for {listing(risk.actors[without])}. Add one.")
    return groups


def _dyad_groups(frame: pd.DataFrame, risk: AtRisk) -> tuple[Ints, Ints]:
    group = _groups(frame, ["sender", "receiver"])
    sender, receiver = (risk.codes(frame[end], end) for end in ROLES)
    known = (sender >= 0) & (receiver >= 0)
    if not known.any():
        raise DataError("No pair in strata= is a pair of the log's actors. Use the same labels.")
    return _one_group_each(risk.keys(sender, receiver)[known], group[known], frame[known])
