"""Saving and reading a case-control table."""

from typing import get_args

import pandas as pd

from remgof_r.events.stream import HyperKind
from remgof_r.risk.hyper_members import AnyMembers, Hyperedges, HyperMembers
from remgof_r.risk.members import Dyads, Members
from remgof_r.storage.archive import Json, Reader, Writer, require
from remgof_r.storage.columns import read_column, read_labels, read_table, write_column, write_table
from remgof_r.storage.covariates import read_covariates, write_covariates
from remgof_r.storage.sampling import (
    read_clock,
    read_ends,
    read_plan,
    write_clock,
    write_ends,
    write_plan,
)
from remgof_r.table.rows import Rows
from remgof_r.table.scope import TableScope
from remgof_r.table.sets import Exposure
from remgof_r.table.source import Source
from remgof_r.table.table import Table


def write_data(out: Writer, table: Table) -> Json:
    """Store a table with its log, risk set and covariates."""
    rows = table.rows
    members = table.rows.members
    exposure = table.exposure
    codes = members and (members.edges if isinstance(members, HyperMembers) else members.dyads)
    sender, receiver, kind = codes or (None, None, None)
    return {
        "actors": write_column(out, rows.actors, "of actors"),
        "directed": bool(rows.directed),
        "hyperevents": members.kind if isinstance(members, HyperMembers) else None,
        "clock": write_clock(out, rows.clock),
        "time_column": rows.time_name,
        "sets": {
            "event": None if exposure else write_column(out, rows.event, "event"),
            "exposure": exposure and out.array(exposure.length),
            "stop": exposure and out.array(exposure.stop),
            "size": out.array(rows.sizes),
            "time": out.array(rows.time),
            "instant": out.array(rows.tick),
        },
        "members": {
            **write_ends(out, sender, receiver),
            "type": out.array(kind),
            "events": exposure and out.array(exposure.count),
            "log_probability": out.array(table.log_probability),
            "source_row": None if table.source is None else out.array(table.source.order),
            "source_index": None if table.source is None else _write_index(out, table.source.index),
            "columns": None if rows.own is None else write_table(out, rows.own),
        },
        "sampling": None if table.plan is None else write_plan(out, table.plan),
        "seed": table.seed,
        "controls_given": table.given,
        "events_without_control": int(table.without_control),
        **write_covariates(out, table),
    }


def read_data(source: Reader, entry: Json) -> Table:
    """Undo `write_data`."""
    actors = read_labels(source, entry["actors"])
    clock = read_clock(entry["clock"])
    sets = entry["sets"]
    members = entry["members"]
    sampling = entry["sampling"]
    plan = None if sampling is None else read_plan(source, sampling, actors, clock)
    sizes = source.array(sets["size"], "i", None)
    n_sets = len(sizes)
    n_rows = int(sizes.sum())
    exposure = None
    event = None
    if plan is not None and plan.period is not None:
        length, stop = (source.array(sets[x], "f", n_sets) for x in ("exposure", "stop"))
        exposure = Exposure(source.array(members["events"], "f", n_rows), length, stop)
    else:
        event = read_column(source, sets["event"], n_sets).to_numpy(copy=True)
    require(sizes.min() > (exposure is None), "a set has no control")
    types = plan.risk.types if plan else ()
    found: AnyMembers | None = None
    codes = (
        *read_ends(source, members, n_rows, len(actors)),
        source.codes(members["type"], n_rows, len(types)),
    )
    if (kind := entry.get("hyperevents")) is not None:
        require(kind in get_args(HyperKind), "the kind of hyperevents is unknown")
        found = HyperMembers(Hyperedges(*codes), actors, types, kind)
    elif codes[0] is not None:
        of_senders = plan is not None and plan.risk.of_senders
        found = Members(Dyads(*codes), actors, types, entry["directed"], of_senders=of_senders)
    rows = Rows(
        sizes=sizes,
        time=source.array(sets["time"], "f", n_sets),
        tick=source.array(sets["instant"], "i", n_sets),
        members=found,
        event=event,
        log=None if plan is None else plan.log,
        clock=clock,
        own=None if members["columns"] is None else read_table(source, members["columns"], n_rows),
        time_name=entry["time_column"],
        moments=None if plan is None else plan.moments,
    )
    origin = None
    if members["source_row"] is not None:
        index = _read_index(source, members["source_index"])
        origin = Source(index, source.codes(members["source_row"], n_rows, len(index)))
    table = Table(
        scope=TableScope(rows),
        plan=plan,
        log_probability=source.array(members["log_probability"], "f", n_rows),
        seed=entry["seed"],
        given=entry["controls_given"],
        without_control=entry["events_without_control"],
        source=origin,
        exposure=exposure,
    )
    return read_covariates(source, entry, table)


def _write_index(out: Writer, index: pd.Index) -> list[Json]:
    levels = map(index.get_level_values, range(index.nlevels))
    return [write_column(out, level, "of row labels") for level in levels]


def _read_index(source: Reader, entries: list[Json]) -> pd.Index:
    levels = [read_labels(source, entry) for entry in entries]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
