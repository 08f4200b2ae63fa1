"""Reading members from a user's table: dyads, senders, or sets of actors in one cell."""

import re
from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.arrays import Ints
from remgof_r.errors import DataError, listing
from remgof_r.events.actor_sets import ActorSets
from remgof_r.events.grouping import Entries, entries_of, without_blanks
from remgof_r.events.labels import (
    checked_labels,
    is_numbered,
    label_codes,
    label_index,
    label_order,
    label_text,
)
from remgof_r.events.side_tables import labels_of, named, read_table
from remgof_r.events.stream import (
    DIRECTED,
    TWO_MODE,
    UNDIRECTED,
    HyperKind,
    HyperStream,
    set_columns,
)
from remgof_r.files.columns import reject, titled
from remgof_r.risk.at_risk import AtRisk
from remgof_r.risk.lookup import oriented
from remgof_r.risk.members import Codes, DyadMembers, Dyads, Hyperedges, Members, SetMembers
from remgof_r.risk.modes import ROLES, role_codes, with_actors
from remgof_r.risk.population import Population, SetsAtRisk
from remgof_r.risk.strata import Strata, strata_of
from remgof_r.risk.tables import joined, pair_table
from remgof_r.table.rows import Rows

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
) -> tuple[SetMembers | None, pd.DataFrame]:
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
    members = SetMembers(Hyperedges(sets["sender"], sets["receiver"]), actors, (), kind)
    rest = frame.drop(columns=list(names.values())).reset_index(drop=True)
    for name in [name for name in members.names() if name in rest.columns]:
        if not np.array_equal(pd.to_numeric(rest[name], errors="coerce"), members.column(name)):
            raise DataError(
                f"The column {name!r} is not the number of actors in each row's set. Remove it, "
                f"or rename it; a column of the log with that name is called {name}_original."
            )
        rest = rest.drop(columns=name)
    return members, rest


def control_frame(table: Any, population: Population) -> pd.DataFrame:
    """Read a table of controls, with the labels as they are typed."""
    if isinstance(population, SetsAtRisk):
        return read_table(table, "controls=", labels=[*SET_NAMES["sender"], *SET_NAMES["receiver"]])
    if not population.risk.of_senders:
        return pair_table(table, "controls=")
    frame = read_table(table, "controls=", labels=["sender"])
    if (column := named(frame, ["sender"])) is None:
        raise DataError("With unit='sender', controls= needs the columns event and sender.")
    return frame.rename(columns={column: "sender"})


def control_codes(frame: pd.DataFrame, population: Population) -> tuple[Codes, Strata]:
    """Read one control for each of the population's cases. Also return the strata that hold."""
    risk = population.risk
    strata = population.strata
    if not isinstance(population, SetsAtRisk):
        ends = ("sender", "sender") if risk.of_senders else ROLES
        sender, receiver = (_given_actors(frame[end], end, risk) for end in ends)
        return Dyads(*oriented(sender, receiver, risk.directed)), strata
    cases = population.cases
    edges = _given_sets(frame, cases, population.history.kind, risk)
    if strata.names == ("sender",) and (edges.senders.actor != cases.senders.actor).any():
        strata = strata_of(None, risk)
    return edges, strata


def _given_sets(
    frame: pd.DataFrame, cases: HyperStream, kind: HyperKind, risk: AtRisk
) -> Hyperedges:
    """Read hyperedges of their cases' sizes. Without a column of senders, they are the case's."""
    names = find_set_columns(frame, kind)
    sets = {"sender": cases.senders}
    if "receiver" not in names:
        raise DataError(
            f"controls= needs a column {set_columns(kind)[-1]!r}, with the actors of one control "
            f"in each cell; it has {listing(frame.columns, 12)}."
        )
    for role, name in names.items():
        column = frame[name].rename(f"{name!r} of controls=")
        entries = read_entries(column, risk.actors)
        codes = _given_actors(entries.labels, role, risk)
        sets[role] = coded_sets(column, entries, codes, kind, role)
        other = sets[role].sizes != getattr(cases, f"{role}s").sizes
        remedy = "A hyperevent competes only with sets of its own size."
        reject(column, other, "a set of another size than its case, {},", remedy)
    return Hyperedges(sets["sender"], sets["receiver"])


def _given_actors(labels: pd.Series, role: str, risk: AtRisk) -> Ints:
    labels_of(labels.to_frame(role), role, "controls=")
    codes = risk.codes(labels, role)
    if (codes < 0).any():
        remedy = "list actors without events in Events(actors=)"
        if risk.modes is not None:
            remedy = f"list all {role}s, also those without events, in RiskSet({role}s=)"
        raise DataError(
            f"{role!r} of controls= has the unknown {listing(labels[codes < 0].unique())}. "
            f"Use the log's labels, or {remedy}."
        )
    return codes


def take_members(frame: pd.DataFrame, actors: pd.Index) -> tuple[DyadMembers | None, pd.DataFrame]:
    """Take `sender` and `receiver` out of a frame that has both; new labels follow `actors`."""
    ends: list[Hashable] = [named(frame, [end]) for end in ("sender", "receiver")]
    if None in ends:
        return None, frame.reset_index(drop=True)
    found = joined(*(labels_of(frame, end, "the table") for end in ends))
    texts = sorted(map(label_text, found), key=label_order)
    actors = joined(actors, label_index(texts, found.dtype.kind == "i"))
    dyads = Dyads(label_codes(frame[ends[0]], actors), label_codes(frame[ends[1]], actors))
    return DyadMembers(dyads, actors), frame.drop(columns=ends).reset_index(drop=True)


def _members_by_mode(frame: pd.DataFrame, like: Rows, modes: Ints) -> DyadMembers:
    """Find each row's sender among the senders, and its receiver among the receivers."""
    actors = like.actors
    roles = ROLES if like.has_one(["receiver"]) else ROLES[:1]
    columns = {role: named(frame, [role]) for role in roles}
    for role, column in columns.items():
        actors, modes = with_actors(labels_of(frame, column, "the table"), role, actors, modes)
    ends = [role_codes(frame[c], role, actors, modes) for role, c in columns.items()]
    return DyadMembers(Dyads(ends[0], ends[-1]), actors)


def take_like(
    frame: pd.DataFrame, like: Rows, modes: Ints | None
) -> tuple[Members | None, pd.DataFrame]:
    """Take members of the kind that a table has out of a frame, if it names them."""
    if isinstance(like.members, SetMembers):
        return take_set_members(frame, like.members.kind, like.actors, modes)
    if not like.has_one(["receiver"]) and (sender := named(frame, ["sender"])) is not None:
        frame = frame.assign(**{str(named(frame, ["receiver"]) or "receiver"): frame[sender]})
    members, rest = take_members(frame, like.actors.unique())
    if members is None:
        return None, rest
    if modes is not None:
        members = _members_by_mode(frame, like, modes)
    dyads = Dyads(*oriented(members.dyads.sender, members.dyads.receiver, like.directed))
    kind = DyadMembers if like.members is None else type(like.members)
    return kind(dyads, members.actors, directed=like.directed), rest
