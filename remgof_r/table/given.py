"""Reading controls that the user chose."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.arrays import Ints
from remgof_r.covariates.statistics.scaling.standardised import RiskMoments
from remgof_r.errors import DataError, listing
from remgof_r.events.side_tables import named
from remgof_r.risk.lookup import find
from remgof_r.risk.sampler import Draw, Uniform
from remgof_r.risk.tables import known_codes
from remgof_r.table.member_frames import (
    control_codes,
    control_frame,
)
from remgof_r.table.outcomes import PROBABILITY
from remgof_r.table.plan import Plan


def given_controls(plan: Plan, table: Any) -> tuple[Plan, Draw]:
    """Read a table of controls. Return a plan that draws as many, and the controls."""
    if isinstance(table, list | tuple | set | np.ndarray):
        raise DataError("controls= takes a number, 'all', or a table with event, sender, receiver.")
    stream = plan.log.stream
    risk = plan.risk
    frame = control_frame(table, plan.population)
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
    codes, strata = control_codes(frame, plan.population_at(event))
    plan = replace(plan, strata=strata)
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
