"""Saving and reading a case-control table, with its plan and its covariates."""

from dataclasses import dataclass
from typing import NoReturn

import pandas as pd

from remgof_r.covariates.exogenous import Attribute, Keys
from remgof_r.covariates.expression import Expression, parse_expression
from remgof_r.covariates.scaling import RiskMoments
from remgof_r.covariates.statistic import CustomStatistic
from remgof_r.errors import DataError
from remgof_r.events.clock import Clock
from remgof_r.risk.lookup import ROLES, Timeline
from remgof_r.risk.population import Adaptive, Uniform
from remgof_r.storage.archive import Entry, Json, Writer
from remgof_r.storage.log import (
    read_log,
    read_members,
    read_risk,
    read_strata,
    write_clock,
    write_ends,
    write_log,
    write_risk,
    write_strata,
)
from remgof_r.table.imported import Source
from remgof_r.table.lifting import new_scope
from remgof_r.table.outcomes import CaseBase, Choices, Outcome, Rates
from remgof_r.table.plan import Plan
from remgof_r.table.rates import Intervals, RatePlan
from remgof_r.table.rows import CaseRows, ImportedRows, Rows
from remgof_r.table.scope import Definition, TableScope
from remgof_r.table.table import CaseControl


@dataclass(frozen=True)
class UnsavedCode:
    """In a loaded table, replaces the user's function or statistic, which a file cannot hold."""

    covariate: str
    source: str
    ends: tuple[str, ...] = ()  # both, for a statistic of the pairs of hyperedges

    def __call__(self, _: object) -> NoReturn:
        raise DataError(
            f"{self.covariate!r} cannot be computed for other rows: it came from {self.source}, "
            "and a saved fit keeps its values but no Python code. Give the new rows that column, "
            "or sample and assign again, and fit that table."
        )


def write_data(out: Writer, table: CaseControl) -> Json:
    """Store a table with its log, risk set and covariates."""
    rows = table.rows
    outcome = table.outcome
    source = table.source
    rates = outcome if isinstance(outcome, Rates) else None
    return {
        "actors": out.column(rows.actors, "of actors"),
        "directed": rows.directed,
        "hyperevents": getattr(rows.members, "kind", None),
        "clock": write_clock(out, rows.clock) if rows.clock else None,
        "time_column": rows.time_name,
        "sets": {
            "event": None if rates else out.column(outcome.events, "event"),
            "exposure": rates.length if rates else None,
            "stop": outcome.time if isinstance(outcome, Intervals) else None,
            "tie_constant": outcome.tie_constant,
            "size": rows.sizes,
            "time": rows.time,
            "instant": rows.tick,
        },
        "members": {
            **write_ends(rows.members.codes if rows.members else None),
            "events": rates.count if rates else None,
            "log_probability": None if rates else outcome.offset,
            "source_row": source.order if source else None,
            "source_index": _write_index(out, source.index) if source else None,
            "columns": out.table(rows.frame) if isinstance(rows, ImportedRows) else None,
        },
        "sampling": _write_plan(out, table.plan) if table.plan else None,
        "seed": table.seed,
        "controls_given": table.given,
        "events_without_control": table.without_control,
        **_write_covariates(out, table.scope),
    }


def read_data(entry: Entry) -> CaseControl:
    """Undo `write_data`."""
    clock = Clock(**entry["clock"]) if entry["clock"] else None
    plan = _read_plan(entry["sampling"], entry["actors"], clock) if entry["sampling"] else None
    rows, outcome = _read_sets(entry, clock, plan)
    table = CaseControl(
        scope=new_scope(rows),
        outcome=outcome,
        plan=plan,
        seed=entry["seed"],
        given=entry["controls_given"],
        without_control=entry["events_without_control"],
        source=_read_source(entry["members"]),
    )
    return _with_covariates(entry, table)


def _read_sets(entry: Entry, clock: Clock | None, plan: Plan | None) -> tuple[Rows, Outcome]:
    of_sets = entry["sets"]
    of_rows = entry["members"]
    fields = {
        "sizes": of_sets["size"],
        "time": of_sets["time"],
        "tick": of_sets["instant"],
        "members": read_members(entry, plan.risk if plan else None),
    }
    if isinstance(plan, RatePlan):
        rows = Rows(**fields, **plan.log_fields)
        count = of_rows["events"]
        length = of_sets["exposure"]
        if (stop := of_sets["stop"]) is None:
            return rows, CaseBase.of(rows, plan.positions, count, length)
        return rows, Intervals.of(rows, plan.positions, count, length, stop)
    fields["event"] = of_sets["event"]
    if plan is None:
        rows = ImportedRows(
            **fields, clock=clock, frame=of_rows["columns"], time_name=entry["time_column"]
        )
    else:
        rows = CaseRows(**fields, **plan.log_fields)
    return rows, Choices.of(rows, of_rows["log_probability"], of_sets["tie_constant"])


def _write_index(out: Writer, index: pd.Index) -> list[Json]:
    return [out.column(index.get_level_values(i), "of row labels") for i in range(index.nlevels)]


def _read_source(entry: Entry) -> Source | None:
    if entry["source_row"] is None:
        return None
    levels = entry["source_index"]
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    return Source(index, entry["source_row"])


def _write_plan(out: Writer, plan: Plan) -> Json:
    """Store all that is needed to compute statistics, to predict and to draw new controls."""
    return {
        "log": write_log(out, plan.log),
        "risk_set": {"description": plan.risk_text, **write_risk(plan.risk)},
        "strata": write_strata(plan.strata),
        "design": "adaptive" if isinstance(plan.sampler, Adaptive) else "uniform",
        "period": getattr(plan, "period", None),
        "cases": plan.positions,
        "events_after_end": plan.after_end,
        "own_ends": plan.own_ends,
        "events_not_sampled": plan.not_sampled,
        "events_not_present": plan.not_present,
        "grid_step": getattr(plan, "grid_step", None),
        "default_controls": plan.default_controls,
        "controls": plan.sampler.controls,
    }


def _read_plan(entry: Entry, actors: pd.Index, clock: Clock | None) -> Plan:
    """Undo `_write_plan`. `actors` are the log's, then those that only the risk set has."""
    log = read_log(entry["log"], clock)
    cases = entry["cases"]
    strata = read_strata(entry["strata"])
    if strata.by_type and len(log.types) > 1:  # for given controls, older files lack the name
        strata = strata.within_types()
    risk = read_risk(entry["risk_set"], actors, log)
    sampler = Adaptive if entry["design"] == "adaptive" else Uniform
    plan = Plan(
        log=log,
        risk=risk,
        risk_text=entry["risk_set"]["description"],
        strata=strata,
        positions=cases,
        sampler=sampler(entry["controls"]),
        moments=RiskMoments(risk, cases),
        after_end=entry["events_after_end"],
        own_ends=entry["own_ends"],
        not_sampled=entry["events_not_sampled"],
        not_present=entry["events_not_present"],
        default_controls=entry["default_controls"],
    )
    if entry["period"] is None:
        return plan
    return RatePlan(**vars(plan), **entry.only("period", "grid_step"))


def _write_covariates(out: Writer, scope: TableScope) -> Json:
    """Store every covariate in order, also those that a later one replaced after using them."""
    tables: dict[Keys, int] = {}  # the position of each attached table
    entries = []
    values: Json | None
    for covariate in scope.covariates:
        name = covariate.name
        definition = covariate.definition
        if isinstance(definition, Attribute):
            table = tables.setdefault(definition.keys, len(tables))
            origin = {"kind": "attached", "table": table, "ends": definition.ends}
            values = out.column(definition.values, name)
        else:
            origin = _write_definition(out, name, definition)
            # One that belongs to the pairs of hyperedges has no value for a row.
            values = out.column(covariate.values, name) if covariate.is_available() else None
        entries.append({"name": name, **origin, "values": values})
    return {"covariates": entries, "attached_tables": [_write_keys(out, keys) for keys in tables]}


def _write_definition(out: Writer, name: str, definition: Definition) -> Json:
    if definition is None:
        return {"kind": "values"}
    if isinstance(definition, Expression):
        return {"kind": "expression", "expression": definition.text}
    if isinstance(definition, UnsavedCode):
        return {"kind": "code", "source": definition.source}
    kind = "statistic" if isinstance(definition, CustomStatistic) else "function"
    source = f"the {kind} {getattr(definition, '__name__', type(definition).__name__)}"
    out.losses.append(
        f"The values of {name!r} are saved, but not {source}: the loaded fit cannot compute it "
        "for predictions or new controls."
    )
    return {"kind": "code", "source": source}


def _with_covariates(data: Entry, table: CaseControl) -> CaseControl:
    """Add the stored covariates to a table that has none yet."""
    tables = [_read_keys(entry) for entry in data["attached_tables"]]
    for entry in data["covariates"]:
        name = entry["name"]
        kind = entry["kind"]
        values = entry["values"]
        if kind == "attached":
            table = table.defining(name, Attribute(tables[entry["table"]], entry["ends"], values))
            continue
        definition: Definition = None
        if kind == "expression":
            definition = parse_expression(entry["expression"])
        elif kind == "code":
            definition = UnsavedCode(name, entry["source"], ROLES if values is None else ())
        table = table.defining(name, definition, values)
    return table


def _write_keys(out: Writer, keys: Keys) -> Json:
    return {
        "of": keys.what.removesuffix("="),
        "labels": out.column(keys.labels, "of actors"),
        "directed": keys.directed,
        "keys": keys.keys,
        "by_sequence": keys.by_sequence,
        "time": keys.timeline.times if keys.timeline else None,
    }


def _read_keys(entry: Entry) -> Keys:
    times = entry["time"]
    return Keys(
        what=f"{entry['of']}=",
        timeline=None if times is None else Timeline(entry["keys"], times),
        **entry.only("labels", "directed", "keys", "by_sequence"),
    )
