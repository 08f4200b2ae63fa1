"""Saving and reading an event log, who is at risk in it, and the actors of rows."""

from typing import Any, get_args

import numpy as np
import pandas as pd

from remgof_r.arrays import Ints
from remgof_r.events.actor_sets import ActorSets, starts_of
from remgof_r.events.clock import SECONDS, Clock
from remgof_r.events.labels import label_codes
from remgof_r.events.log import Events
from remgof_r.events.stream import AnyStream, HyperKind, HyperStream, Stream
from remgof_r.risk.at_risk import AtRisk, DyadSet, Presence, Strata
from remgof_r.risk.lookup import ROLES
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
from remgof_r.storage.archive import Entry, Json, Writer, read_cell, require, write_cell


def write_ends(codes: AnyStream | Codes | None) -> Json:
    """Store the actors and the types of dyads, or those of hyperedges with their sizes."""
    if isinstance(codes, HyperStream | Hyperedges):
        sides = {"senders": codes.senders, "receivers": codes.receivers}
        ends = {name: {"size": sets.sizes, "actor": sets.actor} for name, sets in sides.items()}
        return {**ends, "type": codes.type}
    return {name: getattr(codes, name, None) for name in Dyads._fields}


def _read_ends(entry: Entry, size: int, n_actors: int, n_types: int) -> Json:
    """Undo `write_ends`."""
    if "receivers" in entry:
        ends = {side: _read_sets(entry[side], size, n_actors) for side in ("senders", "receivers")}
    else:
        ends = {role: entry.codes(role, size, n_actors) for role in ROLES}
    return ends | {"type": entry.codes("type", size, n_types)}


def _read_sets(entry: Entry, size: int, n_actors: int) -> ActorSets:
    sizes = entry.codes("size", size, n_actors + 1)
    sets = ActorSets.of_sizes(sizes, entry.codes("actor", sizes.sum(), n_actors))
    in_order = (np.diff(sets.actor) > 0) | (np.diff(sets.row) > 0)
    require(in_order.all(), "the actors of a set are not in order")
    return sets


def read_members(entry: Entry, size: int, actors: pd.Index, risk: AtRisk | None) -> Members | None:
    """Read the members of a table's rows, if it names them."""
    types = risk.types if risk else ()
    ends = _read_ends(entry["members"], size, len(actors), len(types))
    if (kind := entry["hyperevents"]) is not None:
        require(kind in get_args(HyperKind), "the kind of hyperevents is unknown")
        return SetMembers(Hyperedges(**ends), actors, types, kind)
    if ends["sender"] is None:
        return None
    members = SenderMembers if risk and risk.of_senders else DyadMembers
    return members(Dyads(**ends), actors, types, entry["directed"])


def write_variable(out: Writer, values: Any, label: str) -> Json:
    """Store the values of a term's variable: one for each row, or one for each actor of a set."""
    if isinstance(values, LabelSets):
        return out.column(values.labels, label) | {"per_row": out.array(np.diff(values.start))}
    return out.column(values, label)


def read_variable(entry: Entry, n_rows: int) -> Any:
    """Undo `write_variable`."""
    if "per_row" not in entry:
        return entry.covariate(n_rows)
    start = starts_of(entry.codes("per_row", n_rows, 2**31))
    return LabelSets(start, entry.covariate(start[-1]))


def write_clock(out: Writer, clock: Clock) -> Json:
    """Store the origin and the unit of time."""
    origin = write_cell(clock.origin, lambda what: out.losses.append(f"In the log, {what}."))
    return {"origin": origin, "unit": clock.unit, "span": clock.span}


def read_clock(entry: Entry) -> Clock:
    """Undo `write_clock`."""
    require(entry["unit"] in SECONDS, "the unit of time is unknown")
    return Clock(read_cell(entry["origin"]), entry["unit"], entry["span"])


def write_log(out: Writer, log: Events) -> Json:
    """Store the events with all their columns."""
    stream = log.stream
    return {
        "actors": out.column(log.actors, "of actors"),
        "types": log.types,
        **write_ends(stream),
        "time": stream.time,
        "instant": stream.tick,
        "weight": stream.weight,
        "other_columns": out.table(log.extra),
        "dropped": dict(log.dropped),
        "type_columns": log.type_columns,
        "two_mode": log.two_mode,
        "end": log.end,
        "numbered": log.numbered,
        "has_roster": log.has_roster,
    }


def read_log(entry: Entry, clock: Clock | None) -> Events:
    """Undo `write_log`."""
    actors = entry["actors"].labels()
    types = entry["types"]
    time = entry.array("time", "f", None)
    size = len(time)
    kind = HyperStream if "receivers" in entry else Stream
    stream = kind(
        **_read_ends(entry, size, len(actors), len(types)),
        time=time,
        tick=entry.array("instant", "i", size),
        weight=entry.array("weight", "f", size),
    )
    extra = entry["other_columns"].table(size)
    if (type_columns := entry["type_columns"]) is None:
        type_columns = [str(name) for name, x in extra.items() if _holds_types(x, types, stream)]
    return Events.of(
        stream=stream,
        actors=actors,
        types=types,
        clock=clock,
        extra=extra,
        dropped=dict(entry["dropped"]),
        type_columns=tuple(type_columns),
        two_mode=entry["two_mode"],
        end=entry["end"],
        numbered=entry["numbered"],
        has_roster=entry["has_roster"],
    )


def _holds_types(column: pd.Series, types: tuple[str, ...], stream: AnyStream) -> bool:
    """A file without `type_columns` was fitted with every column of these values as the type."""
    try:
        return stream.type is not None and np.array_equal(label_codes(column, types), stream.type)
    except TypeError:  # lists, which cannot be labels
        return False


def write_risk(risk: AtRisk) -> Json:
    """Store the resolved rules of a risk set. Its actors and types are stored elsewhere."""
    spells = risk.presence
    return {
        "loops": risk.loops,
        "once": risk.once,
        "directed": risk.directed,
        "senders": risk.senders,
        "receivers": risk.receivers,
        "presence": {"actor": spells.actor, "enter": spells.enter, "leave": spells.leave}
        if spells
        else None,
        "allowed": _write_dyads(risk.allowed),
        "forbidden": _write_dyads(risk.forbidden),
        "first_instant": risk.first_tick,
        "last_instant": risk.last_tick,
        "presence_from_log": risk.presence_from_log,
        "exempt_role": risk.exempt_role,
        "fired": _write_by_dyad(risk.fired),
        "modes": risk.modes,
        "history_types": risk.history_types,
        "unit": "sender" if risk.of_senders else "dyad",
    }


def read_risk(entry: Entry, actors: pd.Index, types: tuple[str, ...]) -> AtRisk:
    """Undo `write_risk`."""
    n = len(actors)
    presence = None
    if (spells := entry["presence"]) is not None:
        actor = spells.codes("actor", None, n)
        enter = spells.array("enter", "f", len(actor))
        presence = Presence(actor, enter, spells.array("leave", "f", len(actor)), n)
    return AtRisk(
        actors=actors,
        types=types,
        directed=entry["directed"],
        loops=entry["loops"],
        once=entry["once"],
        senders=entry.array("senders", "b", n),
        receivers=entry.array("receivers", "b", n),
        presence=presence,
        allowed=_read_dyads(entry["allowed"], n),
        forbidden=_read_dyads(entry["forbidden"], n),
        first_tick=entry.array("first_instant", "i", n),
        fired=_read_by_dyad(entry["fired"], n),
        last_tick=entry.array("last_instant", "i", n),
        modes=entry.codes("modes", n, len(ROLES)),
        history_types=entry.array("history_types", "b", len(types)),
        of_senders=entry["unit"] == "sender",
        # Up to version 3, only the log could give an actor a first instant.
        presence_from_log=bool(entry.get("presence_from_log", entry["first_instant"])),
        exempt_role=entry["exempt_role"],
    )


def write_strata(strata: Strata) -> Json:
    """Store the groups that a control shares with its case."""
    return {
        "names": strata.names,
        "sender": strata.sender,
        "receiver": strata.receiver,
        "dyad": _write_by_dyad(strata.dyads),
        "type": strata.by_type,
    }


def read_strata(entry: Entry, n_actors: int) -> Strata:
    """Undo `write_strata`."""
    return Strata(
        sender=entry.codes("sender", n_actors, n_actors),
        receiver=entry.codes("receiver", n_actors, n_actors),
        dyads=_read_by_dyad(entry["dyad"], n_actors),
        by_type=entry["type"],
        names=entry["names"],
    )


def _write_dyads(dyads: DyadSet | None) -> Json | None:
    return {"keys": dyads.keys, "types": dyads.n_types} if dyads else None


def _read_dyads(entry: Entry | None, n_actors: int) -> DyadSet | None:
    if entry is None:
        return None
    return DyadSet(entry.codes("keys", None, n_actors**2 * entry["types"]), entry["types"])


def _write_by_dyad(pair: tuple[Ints, Ints] | None) -> Json | None:
    return {"keys": pair[0], "values": pair[1]} if pair else None


def _read_by_dyad(entry: Entry | None, n_actors: int) -> tuple[Ints, Ints] | None:
    if entry is None:
        return None
    keys = entry.codes("keys", None, n_actors**2)
    return keys, entry.array("values", "i", len(keys))
