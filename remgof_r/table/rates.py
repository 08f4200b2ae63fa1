"""Tables for models of absolute rates: a case-base sample, or all intervals."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from remgof_r.arrays import Floats, Ints
from remgof_r.errors import DataError
from remgof_r.events.stream import Stream, join
from remgof_r.risk.at_risk import AtRisk
from remgof_r.risk.candidates import part_of
from remgof_r.risk.exposure import base_points, listed_at, ticks_at
from remgof_r.risk.lookup import find, shifted
from remgof_r.risk.members import Dyads
from remgof_r.risk.sampler import MAX_ROWS
from remgof_r.table.plan import Plan
from remgof_r.table.rows import Rows
from remgof_r.table.sets import Exposure

_TOO_MANY = (
    "The exact likelihood has up to {:,.0f} rows, one for each member at risk in each interval; "
    "the limit is {:,}. Sample base points instead, such as with controls=10."
)


class Cuts(NamedTuple):
    """Sorted times at which covariates change, other than those of the events."""

    after: Floats = np.empty(0)  # the new value holds just after the time
    at: Floats = np.empty(0)  # it holds at the time itself


def uniform_case_base(plan: Plan, rng: np.random.Generator) -> tuple[Rows, Exposure]:
    """Pool the events with base points of one constant rate."""
    assert isinstance(plan.sampler.controls, int)
    wanted = plan.sampler.controls * len(plan.positions)
    base, rate = base_points(plan.log.stream, plan.risk, plan.span, plan.recordable, wanted, rng)
    rows, order = case_base(plan, base)
    count = (order >= len(base.time)).astype(float)
    # A sample of the events is a process with a lower rate.
    return rows, Exposure(count, np.full(len(order), plan.sampled_share / rate))


def case_base(plan: Plan, base: Stream) -> tuple[Rows, Ints]:
    """Sort base points and events by time. Return each row's position among them, in that order."""
    points = join([base, _events(plan)])
    order = np.lexsort((points.time, points.tick))
    points = part_of(points, order)
    sizes = shifted(np.ones(len(order), np.int64), 0)
    dyads = Dyads(points.sender, points.receiver, points.type)
    return _rows(plan, sizes, points.time, points.tick, dyads), order


def on_grid(plan: Plan, cuts: Cuts) -> Cuts:
    """With rounded times, move each cut to the last grid time that has the old value."""
    if (grid := plan.grid) is None:
        return cuts
    return Cuts(np.union1d(grid.down(cuts.after), grid.before(cuts.at)))


def edges_of(plan: Plan, cuts: Cuts) -> Floats:
    """Return the ends of the intervals in which the history and the risk set stay the same."""
    times = [plan.log.stream.time, *cuts]
    if (spells := plan.risk.presence) is not None:
        leave = spells.leave[np.isfinite(spells.leave)]
        enter = spells.enter[np.isfinite(spells.enter)]
        times += on_grid(plan, Cuts(leave, enter))
    every = np.concatenate(times)
    start, end = plan.span
    return np.unique(np.concatenate([every[(start < every) & (every < end)], plan.span]))


def intervals(plan: Plan, cuts: Cuts) -> tuple[Rows, Exposure]:
    """Give each member at risk a row for each interval. Its covariates are those of the middle."""
    events = _events(plan)
    edges = edges_of(plan, cuts)
    risk = plan.risk
    stop = edges[1:]
    length = np.diff(edges)
    time = plan.recordable(stop - length / 2)
    tick = ticks_at(plan.log.stream, stop)
    sizes, dyads = listed_at(risk, time, tick, MAX_ROWS, _TOO_MANY)
    interval = np.searchsorted(stop, events.time)
    keys = _keys(np.repeat(np.arange(len(sizes)), sizes), dyads, risk)
    row = find(keys, _keys(interval, Dyads(*events[:2], events.type), risk))
    apart = (row < 0) | (events.time != stop[interval]) | (events.tick != tick[interval])
    apart |= np.isin(events.time, cuts.at)
    count = np.bincount(row[~apart], minlength=len(keys)).astype(float)
    del keys

    own = part_of(events, np.flatnonzero(apart))
    kept = sizes > 0
    place = np.searchsorted(stop[kept], own.time, "right")  # after the interval that it ends
    first_row = np.concatenate([[0], np.cumsum(sizes[kept])])[place]
    old: list[Any] = [*dyads, count]
    new: list[Any] = [own.sender, own.receiver, own.type, 1]
    *codes, count = map(partial(_inserted, first_row), old, new)
    old = [sizes, time, tick, length, stop]
    new = [1, own.time, own.tick, 0, own.time]
    sizes, time, tick, length, stop = map(partial(_inserted, place), (x[kept] for x in old), new)
    if not length.any():
        raise DataError("Nothing is at risk for any length of time. Widen the risk set.")
    return _rows(plan, sizes, time, tick, Dyads(*codes)), Exposure(count, length, stop)


def _inserted(places: Ints, values: Any, more: Any) -> Any:
    return None if values is None else np.insert(values, places, more)


def _events(plan: Plan) -> Stream:
    events = plan.cases()
    assert isinstance(events, Stream)
    return events._replace(weight=None)


def _keys(interval: Ints, dyads: Dyads, risk: AtRisk) -> Ints:
    """Number the rows in the order in which `listed_at` lists them."""
    keys = interval * len(risk.actors) ** 2 + risk.keys(dyads.sender, dyads.receiver)
    return keys if dyads.type is None else keys * len(risk.types) + dyads.type


def _rows(plan: Plan, sizes: Ints, time: Floats, tick: Ints, dyads: Dyads) -> Rows:
    log = plan.log
    return Rows(
        sizes, time, tick, plan.members_of(dyads), None, log, log.clock, moments=plan.moments
    )
