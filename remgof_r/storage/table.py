"""Saving and reading a case-control table."""

import pandas as pd

from remgof_r.storage.archive import Json, Reader, Writer, require
from remgof_r.storage.columns import read_column, read_labels, read_table, write_column, write_table
from remgof_r.storage.covariates import read_covariates, write_covariates
from remgof_r.storage.members import read_members, write_ends
from remgof_r.storage.sampling import read_clock, read_plan, write_clock, write_plan
from remgof_r.table.intervals import Intervals
from remgof_r.table.lifting import new_scope
from remgof_r.table.outcomes import CaseBase, Choices, Outcome, Rates
from remgof_r.table.plan import Plan
from remgof_r.table.rates import RatePlan
from remgof_r.table.rows import Rows
from remgof_r.table.source import Source
from remgof_r.table.table import CaseControl


def write_data(out: Writer, table: CaseControl) -> Json:
    """Store a table with its log, risk set and covariates."""
    rows = table.rows
    codes = None if rows.members is None else rows.members.codes
    outcome = table.outcome
    rates = outcome if isinstance(outcome, Rates) else None
    return {
        "actors": write_column(out, rows.actors, "of actors"),
        "directed": bool(rows.directed),
        "hyperevents": getattr(rows.members, "kind", None),
        "clock": write_clock(out, rows.clock),
        "time_column": rows.time_name,
        "sets": {
            "event": None if rates else write_column(out, rows.event, "event"),
            "exposure": rates and out.array(rates.length),
            "stop": out.array(outcome.time) if isinstance(outcome, Intervals) else None,
            "size": out.array(rows.sizes),
            "time": out.array(rows.time),
            "instant": out.array(rows.tick),
        },
        "members": {
            **write_ends(out, codes),
            "type": out.array(codes and codes.type),
            "events": rates and out.array(rates.count),
            "log_probability": None if rates else out.array(outcome.offset),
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


def read_data(source: Reader, entry: Json) -> CaseControl:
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
    is_rate = isinstance(plan, RatePlan)
    require(sizes.min() > (not is_rate), "a set has no control")
    event = None if is_rate else read_column(source, sets["event"], n_sets).to_numpy(copy=True)
    rows = Rows(
        sizes=sizes,
        time=source.array(sets["time"], "f", n_sets),
        tick=source.array(sets["instant"], "i", n_sets),
        members=read_members(source, entry, n_rows, actors, plan),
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
    table = CaseControl(
        scope=new_scope(rows),
        outcome=_read_outcome(source, entry, rows, plan),
        plan=plan,
        seed=entry["seed"],
        given=entry["controls_given"],
        without_control=entry["events_without_control"],
        source=origin,
    )
    return read_covariates(source, entry, table)


def _read_outcome(source: Reader, entry: Json, rows: Rows, plan: Plan | None) -> Outcome:
    if not isinstance(plan, RatePlan):
        return Choices.of(rows, source.array(entry["members"]["log_probability"], "f", rows.size))
    count = source.array(entry["members"]["events"], "f", rows.size)
    length, stop = (
        source.array(entry["sets"][x], "f", len(rows.sizes)) for x in ("exposure", "stop")
    )
    if stop is None:
        return CaseBase.of(rows, plan.positions, count, length)
    return Intervals.of(rows, plan.positions, count, length, stop)


def _write_index(out: Writer, index: pd.Index) -> list[Json]:
    levels = map(index.get_level_values, range(index.nlevels))
    return [write_column(out, level, "of row labels") for level in levels]


def _read_index(source: Reader, entries: list[Json]) -> pd.Index:
    levels = [read_labels(source, entry) for entry in entries]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
