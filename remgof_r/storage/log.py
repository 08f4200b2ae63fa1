"""Saving and reading an event log, who is at risk in it, and the actors of rows."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.arrays import Ints
from remgof_r.events.clock import Clock
from remgof_r.events.labels import label_codes
from remgof_r.events.log import Events
from remgof_r.events.sequences import Sequences
from remgof_r.events.stream import AnyStream, HyperStream, Stream
from remgof_r.risk.at_risk import AtRisk, Strata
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
from remgof_r.risk.spells import DyadSet, PairRule, Presence
from remgof_r.storage.archive import Entry, Json, Writer, write_cell

# Fields that a file has under the names of the attributes.
_OF_LOG = ("two_mode", "end", "numbered", "has_roster")
_OF_RISK = (
    "directed",
    "loops",
    "once",
    "senders",
    "receivers",
    "modes",
    "history_types",
    "presence_from_log",
    "exempt_role",
)
_OF_STRATA = ("names", "sender", "receiver")


def _attributes(record: object, *names: str) -> Json:
    return {name: getattr(record, name) for name in names}


def write_ends(codes: AnyStream | Codes | None) -> Json:
    """Store the actors and the types of dyads, or those of hyperedges with their sizes."""
    if isinstance(codes, HyperStream | Hyperedges):
        sides = {"senders": codes.senders, "receivers": codes.receivers}
        ends = {name: {"size": sets.sizes, "actor": sets.actor} for name, sets in sides.items()}
        return {**ends, "type": codes.type}
    return {name: getattr(codes, name, None) for name in Dyads._fields}


def read_members(entry: Entry, risk: AtRisk | None) -> Members | None:
    """Read the members of a table's rows, if it names them."""
    types = risk.types if risk else ()
    sequences = risk.sequences if risk else None
    ends = [entry["members"][name] for name in Dyads._fields]
    if entry["hyperevents"]:
        return SetMembers(
            Hyperedges(*ends), entry["actors"], types, entry["hyperevents"], (), sequences
        )
    if ends[0] is None:
        return None
    members = SenderMembers if risk and risk.of_senders else DyadMembers
    return members(Dyads(*ends), entry["actors"], types, entry["directed"], sequences=sequences)


def write_variable(out: Writer, values: Any, label: str) -> Json:
    """Store the values of a term's variable: one for each row, or one for each actor of a set."""
    if isinstance(values, LabelSets):
        return out.column(values.labels, label) | {"per_row": out.array(np.diff(values.start))}
    return out.column(values, label)


def write_clock(out: Writer, clock: Clock) -> Json:
    """Store the origin and the unit of time."""
    origin = write_cell(clock.origin, lambda what: out.losses.append(f"In the log, {what}."))
    return {"origin": origin, **_attributes(clock, "unit", "span", "is_relative")}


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
        **_attributes(log, *_OF_LOG),
        "sequences": log.sequences and _write_sequences(out, log.sequences),
        "lasting": _write_lasting(log) if log.event_of is not None else None,
    }


def _write_sequences(out: Writer, sequences: Sequences) -> Json:
    return {
        **_attributes(sequences, "name", "of_actor", "origin", "end"),
        "labels": out.column(sequences.labels, "of sequences"),
        "actor_labels": out.column(sequences.actor_labels, "of actors"),
    }


def _write_lasting(log: Events) -> Json:
    return {
        "outcome": log.outcome,
        "event": log.event_of,
        **_attributes(log.stream, "is_end", "length"),
    }


def read_log(entry: Entry, clock: Clock | None) -> Events:
    """Undo `write_log`."""
    types = entry["types"]
    kind = HyperStream if "receivers" in entry else Stream
    stream = kind(*entry.only("sender", "receiver", "time", "instant", "type", "weight").values())
    more = {"sequences": entry["sequences"] and Sequences(**entry["sequences"])}
    if lasting := entry["lasting"]:
        stream = replace(stream, **lasting.only("is_end", "length"))
        more |= {"outcome": lasting["outcome"], "event_of": lasting["event"]}
    extra = entry["other_columns"]
    if (type_columns := entry["type_columns"]) is None:
        type_columns = [str(name) for name, x in extra.items() if _holds_types(x, types, stream)]
    return Events.of(
        stream=stream,
        types=types,
        clock=clock,
        extra=extra,
        dropped=dict(entry["dropped"]),
        type_columns=tuple(type_columns),
        **entry.only("actors", *_OF_LOG),
        **more,
    )


def _holds_types(column: pd.Series, types: tuple[str, ...], stream: AnyStream) -> bool:
    """A file without `type_columns` was fitted with every column of these values as the type."""
    try:
        return stream.type is not None and np.array_equal(label_codes(column, types), stream.type)
    except TypeError:  # lists, which cannot be labels
        return False


def write_risk(risk: AtRisk) -> Json:
    """Store the resolved rules of a risk set. Its actors and types are stored elsewhere."""
    return {
        **_attributes(risk, *_OF_RISK),
        "presence": _write_spells(risk.presence),
        "observed": _write_spells(risk.observed),
        "exclusive": _write_spells(risk.free),
        "pair_spells": [
            {
                "reason": rule.reason,
                "pairs": _write_dyads(rule.pairs),
                "spells": _write_spells(rule.spells),
                "on_instants": rule.on_ticks,
            }
            for rule in risk.timed
        ],
        "allowed": _write_dyads(risk.allowed),
        "forbidden": _write_dyads(risk.forbidden),
        "first_instant": risk.first_tick,
        "last_instant": risk.last_tick,
        "fired": _write_by_dyad(risk.fired),
        "unit": "sender" if risk.of_senders else "dyad",
    }


def read_risk(entry: Entry, actors: pd.Index, log: Events) -> AtRisk:
    """Undo `write_risk`."""
    timed = []
    for rule in entry["pair_spells"]:
        pairs = DyadSet(rule["pairs"]["keys"], rule["pairs"]["types"])
        spells = Presence(**rule["spells"], n_actors=len(pairs.keys) + 1)
        timed.append(PairRule(rule["reason"], pairs, spells, rule["on_instants"]))
    presence, observed, free = (
        spells and Presence(**spells, n_actors=len(actors))
        for spells in entry.only("presence", "observed", "exclusive").values()
    )
    return AtRisk(
        actors=actors,
        types=log.types,
        sequences=log.sequences.with_actors(actors) if log.sequences else None,
        presence=presence,
        observed=observed,
        free=free,
        timed=tuple(timed),
        allowed=_read_dyads(entry["allowed"]),
        forbidden=_read_dyads(entry["forbidden"]),
        first_tick=entry["first_instant"],
        fired=_read_by_dyad(entry["fired"]),
        last_tick=entry["last_instant"],
        of_senders=entry["unit"] == "sender",
        **entry.only(*_OF_RISK),
    )


def write_strata(strata: Strata) -> Json:
    """Store the groups that a control shares with its case."""
    return {
        **_attributes(strata, *_OF_STRATA),
        "dyad": _write_by_dyad(strata.dyads),
        "type": strata.by_type,
        "log_columns": strata.columns,
    }


def read_strata(entry: Entry) -> Strata:
    """Undo `write_strata`."""
    return Strata(
        dyads=_read_by_dyad(entry["dyad"]),
        by_type=entry["type"],
        columns=entry["log_columns"],
        **entry.only(*_OF_STRATA),
    )


def _write_spells(spells: Presence | None) -> Json | None:
    return _attributes(spells, "actor", "enter", "leave") if spells else None


def _write_dyads(dyads: DyadSet | None) -> Json | None:
    return {"keys": dyads.keys, "types": dyads.n_types} if dyads else None


def _read_dyads(entry: Entry | None) -> DyadSet | None:
    return DyadSet(entry["keys"], entry["types"]) if entry else None


def _write_by_dyad(pair: tuple[Ints, Ints] | None) -> Json | None:
    return {"keys": pair[0], "values": pair[1]} if pair else None


def _read_by_dyad(entry: Entry | None) -> tuple[Ints, Ints] | None:
    return (entry["keys"], entry["values"]) if entry else None
