"""Rows to predict for: all that are at risk at one time, or those of a user's frame."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats, Ints
from remgof_r.covariates.statistics.builtin import BuiltIn
from remgof_r.covariates.statistics.scaling.moments import Moments
from remgof_r.covariates.statistics.scaling.standardised import RiskMoments
from remgof_r.errors import DataError, listing, warn
from remgof_r.events.side_tables import named, read_table
from remgof_r.events.stream import AnyStream, History
from remgof_r.events.times import to_time
from remgof_r.files.columns import plain
from remgof_r.risk.at_risk import AtRisk
from remgof_r.risk.tables import known_codes
from remgof_r.risk.turnover import with_exits_before
from remgof_r.table.member_frames import take_like
from remgof_r.table.plan import Plan
from remgof_r.table.rows import Rows
from remgof_r.table.scope import TableScope
from remgof_r.table.table import CaseControl


@dataclass(frozen=True, eq=False)
class _MomentsBeyondFit(RiskMoments):
    """For a fit that let every actor leave at its last event, so that nobody is at risk later."""

    plan: Plan

    def at(self, statistic: BuiltIn, history: History, time: Floats, tick: Ints) -> Moments:
        """Use the fit's risk set up to its last case, and then the actors who have not gone."""
        stream = self.plan.log.stream
        is_later = tick > stream.tick[self.cases[-1]]
        if not is_later.any():
            return super().at(statistic, history, time, tick)
        last_seen = int(stream.tick[-1 - self.plan.after_end])
        staying = RiskMoments(with_exits_before(self.risk, stream, last_seen + 1), self.cases)
        later = staying.at(statistic, history, time, tick)
        if is_later.all():
            return later
        fitted = super().at(statistic, history, time, tick)
        return Moments(*(np.where(is_later, *both) for both in zip(later, fitted, strict=True)))


def rows_at_risk(table: CaseControl, time: Any, sender: object) -> Rows:
    """List the dyads at risk at a time, or just after the observation, in every stratum."""
    plan = table.required_plan("The dyads at risk cannot be listed")
    given = None if time is None else to_time(time, plan.log.clock, "time=")
    if given is not None and (len(given) != 1 or not np.isfinite(given[0])):
        raise DataError("time= takes one finite time or date.")
    moment, is_after_log = plan.forecast_time(given)
    tick = _ticks(plan.log.stream, np.nextafter(moment, np.inf) if is_after_log else moment)
    risk = plan.risk_known_before(int(tick[0]))
    population = replace(plan, risk=risk).population
    dyads = population.listed(moment, tick, sender)
    if not len(dyads.sender):
        who = "No dyad" if sender is None else f"No dyad of {sender!r}"
        raise DataError(f"{who} is at risk at time {moment[0]:.10g}. Choose another time.")
    rows = plan.rows_of(np.array([len(dyads.sender)]), moment, tick, population.members(dyads))
    return replace(rows, after_log=is_after_log, moments=replace(plan.moments, risk=risk))


def rows_of(table: Any, like: Rows, risk: AtRisk | None = None) -> Rows:
    """Read a user's rows, in their order, against the actors, clock and log of a table."""
    frame = read_table(table, "The new table")
    if not len(frame):
        raise DataError("The new table has no rows.")
    log = like.log
    time = None
    tick = None
    when = named(frame, [plain(like.time_name), "time"])
    if when is not None:
        time = to_time(frame[when], like.clock, "'time' of the new table")
        frame = frame if like.owns(str(when)) else frame.drop(columns=[when])
        if not np.isfinite(time).all():
            raise DataError("'time' of the new table must be finite.")
        tick = None if log is None else _ticks(log.stream, time, frame.get("event"))
    modes = None if risk is None else risk.modes
    members, own = take_like(frame, like, modes)
    if members is not None:
        kind = None
        own = _with_type(own, like)
        if log is not None and log.types and "type" in own:
            remedy = f"The log's types are {listing(log.types)}."
            kind = known_codes(own.pop("type"), log.types, "'type' of the new table", remedy)
        elif risk is not None and len(risk.kinds) == 1:
            kind = risk.kinds.repeat(len(frame))
        members = members.with_types(kind)
        new_actors = tuple(map(str, members.actors[len(like.actors) :]))
        members = replace(members, types=log.types if log else (), strangers=new_actors)
    sizes = np.ones(len(frame), dtype=np.int64)
    return Rows(sizes, time, tick, members, None, log, like.clock, own, moments=like.moments)


def scope_of(table: CaseControl, frame: Any) -> TableScope:
    """Return the scope of a user's rows. What they lack is computed as it was for the table."""
    plan = table.plan
    rows = rows_of(frame, table.rows, None if plan is None else plan.risk)
    if plan is not None and rows.time is not None:
        rows = replace(rows, time=plan.recordable(rows.time))
    if plan is not None and plan.risk.last_tick is not None:
        rows = replace(rows, moments=_MomentsBeyondFit(plan.risk, plan.positions, plan))
    covariates = table.scope.covariates
    replaced = [c.name for c in covariates if rows.owns(c.name) and c.name in c.scope.names()]
    if replaced:
        warn(
            f"assign replaced the column {listing(dict.fromkeys(replaced))}; the new rows' "
            "values are taken as already replaced. If they are not, assign under a new name."
        )
    return table.scope_on(rows)


def _with_type(own: pd.DataFrame, like: Rows) -> pd.DataFrame:
    """Put the event types in the column `type`, if the rows have them under the log's name."""
    given = [name for name in like.type_names if name in own]
    # Where the log has another column `type`, a frame with both has the log's meaning of it.
    if given and ("type" not in own or like.log_names.get("type", "type") != "type"):
        return own.assign(type=own[given[0]]).drop(columns=given)
    return own


def _ticks(log: AnyStream, time: Floats, event: pd.Series | None = None) -> Ints:
    """Return the tick whose history is exactly the events strictly before each time.

    A row that names an event of the log, and has its time, gets that event's tick: where row
    order breaks ties, the time alone does not determine the history.
    """
    position = np.searchsorted(log.time, time)
    if event is not None and event.dtype.kind in "iu":
        named_event = np.clip(event.to_numpy(dtype=np.int64, na_value=0), 0, len(log.time) - 1)
        agrees = (event.to_numpy(na_value=-1) == named_event) & (log.time[named_event] == time)
        position = np.where(agrees, named_event, position)
    return np.append(log.tick, log.tick[-1] + 1)[position]
