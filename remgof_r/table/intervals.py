"""The exact likelihood of rates needs intervals in which no covariate changes."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from remgof_r.arrays import Floats
from remgof_r.covariates.calendar import HOUR, WEEKDAY, midnights
from remgof_r.covariates.exogenous import Attribute
from remgof_r.covariates.expression import Expression
from remgof_r.covariates.statistics.builtin import BuiltIn
from remgof_r.covariates.statistics.rule import ELAPSED
from remgof_r.covariates.values import same_values
from remgof_r.errors import DataError, ModelError
from remgof_r.events.clock import SECONDS
from remgof_r.risk.exposure import Period
from remgof_r.risk.sampler import MAX_ROWS
from remgof_r.table.rates import Cuts, edges_of, intervals, on_grid
from remgof_r.table.scope import Covariate, Sources, TableScope
from remgof_r.table.table import Table

_SAMPLE = "Sample base points instead, such as with controls=10."


def refined(
    table: Table, expressions: Iterable[Expression] = (), periods: Sequence[float] = ()
) -> Table:
    """Split the intervals where these expressions or the covariates change, or a period ends.

    Any other table stays as it is.
    """
    if table.plan is None or not table.sets.is_exact:
        return table
    sources = table.scope.sources(expressions, everything=True)
    cuts = on_grid(table.plan, _cuts(table, sources, periods))
    if _has(table, cuts):
        return table
    for covariate in table.scope.covariates:
        if covariate.definition is None:
            raise DataError(
                f"The intervals must be split where a covariate changes, but {covariate.name!r} "
                "was assigned as plain values for the old ones. Assign it last, after all tables "
                "and all statistics with a window, or assign it as an expression or a function."
            )
    assert table.exposure is not None
    assert table.exposure.stop is not None
    alone = table.exposure.stop[table.exposure.length == 0]
    both = Cuts(np.union1d(cuts.after, table.exposure.stop), np.union1d(cuts.at, alone))
    rows, exposure = intervals(table.plan, both)
    return replace(table, scope=table.scope.repeated_on(TableScope(rows)), exposure=exposure)


def check_constant(
    label: str, expressions: Iterable[Expression], periods: Sequence[float], table: Table
) -> None:
    """Refuse a term that changes within an interval of an exact table."""
    if table.plan is None or not table.sets.is_exact:
        return
    sources = table.scope.sources(expressions)
    varying = [name for name in ("time", HOUR) if name in sources.columns]
    varying += [
        f"{x.name}() with a decay, a half-life or an elapsed time"
        for x in _built_in(sources)
        if x.rule.form == ELAPSED or any(option.name != "window" for option in x.time_options)
    ]
    varying += [repr(x.name) for x in sources.covariates if _is_varying_code(x, table)]
    if varying:
        raise ModelError(
            f"{label} changes between two events, because {varying[0]} does. The exact likelihood "
            f"of controls='all' needs covariates that are constant in each interval, such as "
            f"statistics with form='count' or 'indicator'. {_SAMPLE}"
        )
    if not _has(table, on_grid(table.plan, _cuts(table, sources, periods))):
        raise ModelError(
            f"{label} changes within some intervals of this fit. Add it to the table with "
            f"data.assign before the fit, which splits them. Or: {_SAMPLE}"
        )


def _is_varying_code(covariate: Covariate, table: Table) -> bool:
    """Compare the values of a user's function or statistic with those later in each interval."""
    if isinstance(covariate.definition, Expression | Attribute | None):
        return False
    assert table.exposure is not None
    assert table.plan is not None
    with suppress(DataError):  # a loaded fit has no code, and was checked when it was made
        for share in (0.01, 0.99):
            time = table.plan.recordable(table.sets.time - share * table.exposure.length)
            moved = replace(table.rows, time=time)
            again = next(x for x in table.scope_on(moved).covariates if x.original is covariate)
            if not same_values(again.values, covariate.values):
                return True
    return False


def _built_in(sources: Sources) -> list[BuiltIn]:
    return [x.unscaled for x in sources.statistics if isinstance(x.unscaled, BuiltIn)]


def jumps(
    table: Table, expressions: Iterable[Expression], periods: Sequence[float], span: Period
) -> Floats:
    """Return the times within a span at which expressions or the risk set jump without an event."""
    assert table.plan is not None
    sources = table.scope.sources(expressions)
    presence = table.plan.risk.presence
    times = [*_cuts(table, sources, periods, span), presence.changes() if presence else np.empty(0)]
    if HOUR in sources.columns and (clock := table.rows.clock) is not None:
        times.append(
            np.add.outer(
                midnights(clock, *span), np.arange(24) * 3600 / SECONDS[clock.unit]
            ).ravel()
        )
    found = np.unique(np.concatenate(times))
    return found[(span[0] < found) & (found < span[1])]


def _cuts(
    table: Table, sources: Sources, periods: Sequence[float], span: Period | None = None
) -> Cuts:
    assert table.plan is not None
    assert table.plan.period is not None
    log = table.plan.log
    start, end = span or table.plan.period
    keys = [x.definition.keys for x in sources.covariates if isinstance(x.definition, Attribute)]
    after = [np.empty(0), *(x.timeline.times for x in keys if x.timeline is not None)]
    after += [log.stream.time + x.on_clock(log.clock).rule.window for x in _built_in(sources)]
    if periods and (end - start) / min(periods) > MAX_ROWS:
        raise ModelError(f"every={min(periods):g} is too short for this log. Give a longer period.")
    at = [x * np.arange(start // x, end // x + 2) for x in periods]
    if WEEKDAY in sources.columns and log.clock is not None:
        at.append(midnights(log.clock, start, end))
    return Cuts(np.unique(np.concatenate(after)), np.unique(np.concatenate([np.empty(0), *at])))


def _has(table: Table, cuts: Cuts) -> bool:
    """Whether no interval has a cut inside, and none ends with an event that has the next value."""
    assert table.plan is not None
    assert table.exposure is not None
    stop = table.sets.time
    length = table.exposure.length
    edges = edges_of(table.plan, cuts)
    inside = stop - edges[np.searchsorted(edges, stop) - 1] < length
    counts = np.add.reduceat(table.exposure.count, table.sets.start[:-1])
    return not (inside | (np.isin(stop, cuts.at) & (counts > 0)))[length > 0].any()
