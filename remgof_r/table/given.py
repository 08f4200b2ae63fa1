"""Reading controls that the user chose."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.arrays import Ints
from remgof_r.covariates.statistics.scaling.standardised import RiskMoments
from remgof_r.errors import DataError, listing
from remgof_r.events.side_tables import labels_of, named, read_table
from remgof_r.events.stream import HyperKind, HyperStream, Stream, set_columns
from remgof_r.files.columns import reject
from remgof_r.risk.at_risk import AtRisk
from remgof_r.risk.candidates import part_of
from remgof_r.risk.hyper_members import Codes, Hyperedges
from remgof_r.risk.lookup import find, oriented
from remgof_r.risk.members import Dyads
from remgof_r.risk.modes import ROLES
from remgof_r.risk.sampler import Draw
from remgof_r.risk.strata import strata_of
from remgof_r.risk.tables import known_codes, pair_table
from remgof_r.risk.uniform import Uniform
from remgof_r.table.plan import Plan
from remgof_r.table.set_frames import SET_NAMES, coded_sets, find_set_columns, read_entries
from remgof_r.table.table import PROBABILITY


def given_controls(plan: Plan, table: Any) -> tuple[Plan, Draw]:
    """Read a table of controls. Return a plan that draws as many, and the controls."""
    if isinstance(table, list | tuple | set | np.ndarray):
        raise DataError("controls= takes a number, 'all', or a table with event, sender, receiver.")
    stream = plan.log.stream
    risk = plan.risk
    if risk.of_senders:
        stream = plan.stream
        frame = read_table(table, "controls=", labels=["sender"])
        if (column := named(frame, ["sender"])) is None:
            raise DataError("With unit='sender', controls= needs the columns event and sender.")
        frame = frame.rename(columns={column: "sender"}).assign(receiver=lambda x: x["sender"])
    elif isinstance(stream, Stream):
        frame = pair_table(table, "controls=")
    else:
        frame = read_table(
            table, "controls=", labels=[*SET_NAMES["sender"], *SET_NAMES["receiver"]]
        )
    event = _event_positions(frame, len(plan.log))
    case = named(frame, ["case"])
    if case is not None and frame[case].astype(str).str.lower().isin(["1", "1.0", "true"]).any():
        raise DataError("The table in controls= holds cases too. Give only its controls' rows.")
    if PROBABILITY in frame:
        raise DataError(
            f"The table in controls= has a column {PROBABILITY!r}, so its controls are not "
            "uniform, and given controls must be. Repeat the draw with its seed in rng=, or read "
            "the whole table with CaseControl.from_frame."
        )
    rows = np.argsort(event, kind="stable")
    rows = rows[find(plan.positions, event[rows]) >= 0]
    if not len(rows):
        modelled = "" if risk.history_types is None else " whose type is not in history_types="
        raise DataError(
            f"The table in controls= has no row for any event from start= to end={modelled}."
        )
    frame = frame.iloc[rows]
    event = event[rows]
    codes: Codes
    if isinstance(stream, Stream):
        ends = ("sender", "sender") if risk.of_senders else ROLES
        sender, receiver = (_given_actors(frame[end], end, risk) for end in ends)
        codes = Dyads(*oriented(sender, receiver, risk.directed))
    else:
        cases = part_of(stream, event)
        codes = _given_sets(frame, cases, stream.kind, risk)
        if plan.strata.names == ("sender",) and (codes.senders.actor != cases.senders.actor).any():
            plan = replace(plan, strata=strata_of(None, risk))
        if isinstance(plan.stream, Stream):
            codes = Dyads(*HyperStream(*codes[:2], cases.time, cases.tick).split("pairs")[:2])
    kind = stream.type
    column = named(frame, ["type"])
    if kind is not None and column is not None:
        remedy = f"The log's types are {listing(risk.types)}."
        kind = known_codes(frame[column], risk.types, "'type' of controls=", remedy)
        if risk.history_types is not None and risk.history_types[kind].any():
            raise DataError(
                "The table in controls= has controls with a type in history_types=, which is not "
                "at risk. Remove those rows."
            )
    elif kind is not None:
        kind = kind[event]
        if len(risk.kinds) > 1:
            plan = replace(plan, strata=plan.strata.within_types())
    positions, counts = np.unique(event, return_counts=True)
    draw = Draw(counts, codes._replace(type=kind))
    plan = replace(plan, moments=RiskMoments(risk, positions))
    return replace(plan, positions=positions, sampler=Uniform(counts)), draw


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


def _event_positions(frame: pd.DataFrame, n_events: int) -> Ints:
    column = named(frame, ["event"])
    if column is None:
        raise DataError(f"controls= needs a column 'event'; it has {listing(frame.columns, 12)}.")
    event = pd.to_numeric(frame[column], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    valid = (event >= 0) & (event < n_events) & (event == np.floor(event))
    if not valid.all():
        raise DataError(
            f"'event' of controls= has {listing(frame[column][~valid].unique())}. It must be a "
            f"position in the sorted log, from 0 to {n_events - 1}."
        )
    return np.asarray(event, dtype=np.int64)
