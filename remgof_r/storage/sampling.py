"""Saving and reading an event log, and how controls were drawn from it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.covariates.statistics.scaling.standardised import RiskMoments
from remgof_r.events.clock import SECONDS, Clock
from remgof_r.events.labels import label_codes
from remgof_r.events.log import Events
from remgof_r.events.stream import AnyStream
from remgof_r.risk.adaptive import Adaptive
from remgof_r.risk.at_risk import AtRisk, DyadSet
from remgof_r.risk.presence import Presence
from remgof_r.risk.sampler import Sampler, Uniform
from remgof_r.risk.strata import Strata
from remgof_r.storage.archive import Json, Reader, Writer, require
from remgof_r.storage.cells import read_cell, write_cell
from remgof_r.storage.columns import read_labels, read_table, write_column, write_table
from remgof_r.storage.members import read_ends, stream_type, write_ends
from remgof_r.table.plan import Plan
from remgof_r.table.rates import RatePlan

_SAMPLERS: dict[str, Callable[[Any], Sampler]] = {"uniform": Uniform, "adaptive": Adaptive}
_SPELL = ("actor", "enter", "leave")


def write_clock(out: Writer, clock: Clock | None) -> Json | None:
    """Store the origin and the unit of time."""
    if clock is None:
        return None
    origin = write_cell(clock.origin, lambda what: out.losses.append(f"In the log, {what}."))
    return {"origin": origin, "unit": clock.unit, "span": clock.span}


def read_clock(entry: Json | None) -> Clock | None:
    """Undo `write_clock`."""
    if entry is None:
        return None
    require(entry["unit"] in SECONDS, "the unit of time is unknown")
    return Clock(read_cell(entry["origin"]), entry["unit"], entry["span"])


def write_plan(out: Writer, plan: Plan) -> Json:
    """Store all that is needed to compute statistics, to predict and to draw new controls."""
    controls: Any = plan.sampler.controls
    return {
        "log": _write_log(out, plan.log),
        "risk_set": {"description": plan.risk_text, **_write_risk(out, plan.risk)},
        "strata": _write_strata(out, plan.strata),
        "design": "adaptive" if isinstance(plan.sampler, Adaptive) else "uniform",
        "period": getattr(plan, "period", None),
        "cases": out.array(plan.positions),
        "events_after_end": plan.after_end,
        "events_not_sampled": plan.not_sampled,
        "events_not_present": plan.not_present,
        "grid_step": getattr(plan, "grid_step", None),
        "default_controls": plan.default_controls,
        "controls": out.array(controls) if isinstance(controls, np.ndarray) else controls,
    }


def read_plan(source: Reader, entry: Json, actors: pd.Index, clock: Clock | None) -> Plan:
    """Undo `write_plan`. `actors` are the log's, then those that only the risk set has."""
    log = _read_log(source, entry["log"], clock)
    require(len(log.actors) <= len(actors), "the log has more actors than the table")
    cases = source.codes(entry["cases"], None, len(log))
    controls = entry["controls"]
    if isinstance(controls, str):
        controls = source.array(controls, "i", len(cases))
    strata = _read_strata(source, entry["strata"], len(actors))
    if strata.by_type and len(log.types) > 1:  # for given controls, older files lack the name
        strata = strata.within_types()
    risk = _read_risk(source, entry["risk_set"], actors, log.types)
    plan = Plan(
        log=log,
        risk=risk,
        risk_text=entry["risk_set"]["description"],
        strata=strata,
        positions=cases,
        sampler=_SAMPLERS[entry.get("design", "uniform")](controls),  # version 1 has no design
        moments=RiskMoments(risk, cases),
        after_end=int(entry.get("events_after_end", 0)),
        not_sampled=int(entry.get("events_not_sampled", 0)),
        not_present=int(entry.get("events_not_present", 0)),
        default_controls=bool(entry.get("default_controls")),
    )
    if entry.get("period") is None:
        return plan
    start, end = map(float, entry["period"])
    return RatePlan(**vars(plan), period=(start, end), grid_step=entry.get("grid_step"))


def _write_log(out: Writer, log: Events) -> Json:
    stream = log.stream
    return {
        "actors": write_column(out, log.actors, "of actors"),
        "types": list(log.types),
        **write_ends(out, stream),
        "time": out.array(stream.time),
        "instant": out.array(stream.tick),
        "type": out.array(stream.type),
        "weight": out.array(stream.weight),
        "other_columns": write_table(out, log.extra),
        "dropped": {reason: int(count) for reason, count in log.dropped.items()},
        "type_columns": list(log.type_columns),
        "two_mode": log.two_mode,
        "end": log.end,
        "numbered": log.numbered,
        "has_roster": log.has_roster,
    }


def _read_log(source: Reader, entry: Json, clock: Clock | None) -> Events:
    actors = read_labels(source, entry["actors"])
    types = entry["types"]
    time = source.array(entry["time"], "f", None)
    ends = read_ends(source, entry, len(time), len(actors))
    stream = stream_type(entry)(
        *ends,
        time=time,
        tick=source.array(entry["instant"], "i", len(time)),
        type=source.codes(entry["type"], len(time), len(types)),
        weight=source.array(entry["weight"], "f", len(time)),
    )
    extra = read_table(source, entry["other_columns"], len(time))
    if (type_columns := entry.get("type_columns")) is None:
        type_columns = [str(name) for name, x in extra.items() if _holds_types(x, types, stream)]
    return Events.of(
        stream=stream,
        actors=actors,
        types=tuple(types),
        clock=clock,
        extra=extra,
        dropped=entry["dropped"],
        type_columns=tuple(type_columns),
        end=entry.get("end"),
        **{name: entry.get(name, False) for name in ("two_mode", "numbered", "has_roster")},
    )


def _holds_types(column: pd.Series, types: list[str], stream: AnyStream) -> bool:
    """A file without `type_columns` was fitted with every column of these values as the type."""
    try:
        return stream.type is not None and np.array_equal(label_codes(column, types), stream.type)
    except TypeError:  # lists, which cannot be labels
        return False


def _write_risk(out: Writer, risk: AtRisk) -> Json:
    def pairs(listed: DyadSet | None) -> Json | None:
        return None if listed is None else {"keys": out.array(listed.keys), "types": listed.n_types}

    spells = risk.presence
    return {
        "loops": bool(risk.loops),
        "once": bool(risk.once),
        "directed": bool(risk.directed),
        "senders": out.array(risk.senders),
        "receivers": out.array(risk.receivers),
        "presence": None if spells is None else {x: out.array(getattr(spells, x)) for x in _SPELL},
        "allowed": pairs(risk.allowed),
        "forbidden": pairs(risk.forbidden),
        "first_instant": out.array(risk.first_tick),
        "last_instant": out.array(risk.last_tick),
        "presence_from_log": risk.presence_from_log,
        "exempt_role": risk.exempt_role,
        "fired": _write_by_dyad(out, risk.fired),
        "modes": out.array(risk.modes),
        "history_types": out.array(risk.history_types),
        "unit": "sender" if risk.of_senders else "dyad",
    }


def _read_risk(source: Reader, entry: Json, actors: pd.Index, types: tuple[str, ...]) -> AtRisk:
    def pairs(listed: Json | None) -> DyadSet | None:
        if listed is None:
            return None
        keys = source.codes(listed["keys"], None, len(actors) ** 2 * listed["types"])
        return DyadSet(keys, listed["types"])

    presence = None
    if (spells := entry["presence"]) is not None:
        actor = source.codes(spells["actor"], None, len(actors))
        enter, leave = (source.array(spells[end], "f", len(actor)) for end in ("enter", "leave"))
        presence = Presence(actor, enter, leave, len(actors))
    return AtRisk(
        actors=actors,
        types=types,
        directed=entry["directed"],
        loops=entry["loops"],
        once=entry["once"],
        senders=source.array(entry["senders"], "b", len(actors)),
        receivers=source.array(entry["receivers"], "b", len(actors)),
        presence=presence,
        allowed=pairs(entry["allowed"]),
        forbidden=pairs(entry["forbidden"]),
        first_tick=source.array(entry["first_instant"], "i", len(actors)),
        fired=_read_by_dyad(source, entry["fired"], len(actors)),
        last_tick=source.array(entry.get("last_instant"), "i", len(actors)),
        modes=source.codes(entry.get("modes"), len(actors), 2),
        history_types=source.array(entry.get("history_types"), "b", len(types)),
        of_senders=entry.get("unit") == "sender",
        presence_from_log=bool(entry.get("presence_from_log", entry["first_instant"])),
        exempt_role=entry.get("exempt_role"),
    )


def _write_strata(out: Writer, strata: Strata) -> Json:
    return {
        "names": list(strata.names),
        "sender": out.array(strata.sender),
        "receiver": out.array(strata.receiver),
        "dyad": _write_by_dyad(out, strata.dyads),
        "type": strata.by_type,
    }


def _read_strata(source: Reader, entry: Json, n_actors: int) -> Strata:
    return Strata(
        sender=source.codes(entry["sender"], n_actors, n_actors),
        receiver=source.codes(entry["receiver"], n_actors, n_actors),
        dyads=_read_by_dyad(source, entry["dyad"], n_actors),
        by_type=entry["type"],
        names=tuple(entry["names"]),
    )


def _write_by_dyad(out: Writer, pair: tuple[Any, Any] | None) -> Json | None:
    return None if pair is None else {"keys": out.array(pair[0]), "values": out.array(pair[1])}


def _read_by_dyad(source: Reader, entry: Json | None, n_actors: int) -> tuple[Any, Any] | None:
    if entry is None:
        return None
    keys = source.codes(entry["keys"], None, n_actors**2)
    return keys, source.array(entry["values"], "i", len(keys))
