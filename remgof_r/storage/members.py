"""Saving and reading actors: one at each end, or sets of them."""

from typing import Any, get_args

import numpy as np
import pandas as pd

from remgof_r.events.actor_sets import ActorSets, starts_of
from remgof_r.events.stream import AnyStream, HyperKind, HyperStream, Stream
from remgof_r.risk.members import (
    Codes,
    DyadMembers,
    Dyads,
    Hyperedges,
    LabelSets,
    Members,
    SenderMembers,
    SetMembers,
)
from remgof_r.risk.modes import ROLES
from remgof_r.storage.archive import Json, Reader, Writer, require
from remgof_r.storage.columns import read_values, write_column
from remgof_r.table.plan import Plan


def _read_sets(source: Reader, entry: Json, size: int, n_actors: int) -> ActorSets:
    sizes = source.codes(entry["size"], size, n_actors + 1)
    sets = ActorSets.of_sizes(sizes, source.codes(entry["actor"], int(sizes.sum()), n_actors))
    in_order = (np.diff(sets.actor) > 0) | (np.diff(sets.row) > 0)
    require(in_order.all(), "the actors of a set are not in order")
    return sets


def write_variable(out: Writer, values: Any, label: str) -> Json:
    """Store the values of a term's variable: one for each row, or sets of labels."""
    if not isinstance(values, LabelSets):
        return write_column(out, values, label)
    return write_column(out, values.labels, label) | {"per_row": out.array(np.diff(values.start))}


def read_variable(source: Reader, entry: Json, n_rows: int) -> Any:
    """Undo `write_variable`."""
    if "per_row" not in entry:
        return read_values(source, entry, n_rows)
    start = starts_of(source.codes(entry["per_row"], n_rows, 2**31))
    return LabelSets(start, read_values(source, entry, int(start[-1])))


def write_ends(out: Writer, codes: AnyStream | Codes | None) -> Json:
    """Store the actors of dyads, or those of hyperedges with the size of each set."""
    if not isinstance(codes, HyperStream | Hyperedges):
        return {role: out.array(getattr(codes, role, None)) for role in ROLES}
    return {
        name: {"size": out.array(sets.sizes), "actor": out.array(sets.actor)}
        for name, sets in (("senders", codes.senders), ("receivers", codes.receivers))
    }


def read_ends(source: Reader, entry: Json, size: int, n_actors: int) -> tuple[Any, Any]:
    """Undo `write_ends`."""
    if "receivers" not in entry:
        sender, receiver = (source.codes(entry[x], size, n_actors) for x in ("sender", "receiver"))
        return sender, receiver
    sender, receiver = (
        _read_sets(source, entry[x], size, n_actors) for x in ("senders", "receivers")
    )
    return sender, receiver


def stream_type(entry: Json) -> type[AnyStream]:
    """Return the class of the events that `write_ends` has stored."""
    return HyperStream if "receivers" in entry else Stream


def read_members(
    source: Reader, entry: Json, size: int, actors: pd.Index, plan: Plan | None
) -> Members | None:
    """Read the members of a table's rows, if it names them."""
    types = plan.risk.types if plan else ()
    ends = read_ends(source, entry["members"], size, len(actors))
    codes = *ends, source.codes(entry["members"]["type"], size, len(types))
    if (kind := entry.get("hyperevents")) is not None:
        require(kind in get_args(HyperKind), "the kind of hyperevents is unknown")
        return SetMembers(Hyperedges(*codes), actors, types, kind)
    if ends[0] is None:
        return None
    members = SenderMembers if plan and plan.risk.of_senders else DyadMembers
    return members(Dyads(*codes), actors, types, entry["directed"])
