"""Reading hyperedges from a user's table, with a row for each and its members in one cell."""

import re
from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.arrays import Ints
from remgof_r.errors import DataError, listing
from remgof_r.events.actor_sets import ActorSets
from remgof_r.events.grouping import Entries, entries_of, without_blanks
from remgof_r.events.labels import checked_labels, is_numbered, label_index, label_order, label_text
from remgof_r.events.side_tables import named
from remgof_r.events.stream import DIRECTED, TWO_MODE, UNDIRECTED, HyperKind, set_columns
from remgof_r.files.columns import reject, titled
from remgof_r.risk.hyper_members import Hyperedges, HyperMembers
from remgof_r.risk.modes import ROLES, role_codes, with_actors
from remgof_r.risk.tables import joined

SET_NAMES = {
    "sender": ["senders", "sender"],
    "receiver": ["receivers", "participants", "receiver", "participant"],
}


def find_set_columns(frame: pd.DataFrame, kind: HyperKind) -> dict[str, Hashable]:
    """Return the column of each role that the frame has."""
    roles = ROLES[1:] if kind == UNDIRECTED else ROLES
    found = {role: named(frame, SET_NAMES[role]) for role in roles}
    return {role: name for role, name in found.items() if name is not None}


def kind_in(frame: pd.DataFrame) -> HyperKind | None:
    """Recognise the columns that `to_frame` writes for hyperevents, if their cells hold sets."""
    kinds: tuple[HyperKind, ...] = (TWO_MODE, DIRECTED, UNDIRECTED)
    for kind in kinds:
        names = set_columns(kind)
        has_all = all(name in frame.columns for name in names)
        if has_all and frame[names[-1]].map(pd.api.types.is_list_like).all():
            return kind
    return None


def read_entries(column: pd.Series, known: Collection[object]) -> Entries:
    """Read collections of labels. Text that is no known label is split at ; or | or a comma."""
    texts = set(map(label_text, known))

    def members(cell: Any) -> Any:
        if not isinstance(cell, str) or label_text(cell) in texts:
            return cell
        mark = re.search("[;|]", cell)
        parts = cell.strip().strip("()[]{}").split(mark[0] if mark else ",")
        return [part.strip().strip("'\"") for part in parts]

    cells = pd.Series(map(members, column.tolist()), column.index, object, column.name)
    return without_blanks(entries_of(cells, None))


def coded_sets(
    column: pd.Series, entries: Entries, codes: Ints, kind: HyperKind, role: str
) -> ActorSets:
    """Make the sets, and refuse one that lists an actor twice or has an impossible size."""
    sets = ActorSets.of_entries(entries.row, codes, len(column))
    twice = sets.sizes < np.bincount(entries.row, minlength=len(column))
    reject(column, twice, "an actor twice, {},", "List each member once.")
    if role == "sender" or kind != TWO_MODE:
        reject(column, sets.sizes == 0, "no actor", "Give the members of every set.")
    if role == "sender" and kind == DIRECTED:
        reject(column, sets.sizes > 1, "several senders, {},", "The log's events have one each.")
    return sets


def take_set_members(
    frame: pd.DataFrame, kind: HyperKind, actors: pd.Index, modes: Ints | None
) -> tuple[HyperMembers | None, pd.DataFrame]:
    """Take the sets out of a frame that has them; new labels follow `actors`."""
    names = find_set_columns(frame, kind)
    if len(names) < len(set_columns(kind)):
        if names:
            raise DataError(f"The table needs the columns {listing(set_columns(kind))}. Add them.")
        return None, frame.reset_index(drop=True)
    columns = {role: titled(frame, name) for role, name in names.items()}
    entries = {role: read_entries(column, actors) for role, column in columns.items()}
    for role, (_, labels, _) in entries.items():
        texts = sorted(checked_labels(labels)[1], key=label_order)
        found = label_index(texts, is_numbered(labels))
        actors, modes = (
            (joined(actors, found), None)
            if modes is None
            else with_actors(found, role, actors, modes)
        )
    sets = {"sender": ActorSets.of_columns(len(frame))}
    for role, own in entries.items():
        codes = role_codes(own.labels, role, actors, modes)
        sets[role] = coded_sets(columns[role], own, codes, kind, role)
    members = HyperMembers(Hyperedges(sets["sender"], sets["receiver"]), actors, (), kind)
    rest = frame.drop(columns=list(names.values())).reset_index(drop=True)
    for name in [name for name in members.names() if name in rest.columns]:
        if not np.array_equal(pd.to_numeric(rest[name], errors="coerce"), members.column(name)):
            raise DataError(
                f"The column {name!r} is not the number of actors in each row's set. Remove it, "
                f"or rename it; a column of the log with that name is called {name}_original."
            )
        rest = rest.drop(columns=name)
    return members, rest
