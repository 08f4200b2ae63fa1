"""Notice a rate, half-life or window that is far too short or too long for the log."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from math import inf
from typing import cast

import numpy as np

from remgof_r.arrays import Floats
from remgof_r.covariates.builtin import AGE, BuiltIn
from remgof_r.covariates.durations import TimeOption
from remgof_r.covariates.statistic import Statistic
from remgof_r.design.formula import OFFSET, Term
from remgof_r.design.inputs import period_length, period_numbers
from remgof_r.errors import DataError, FormulaError, ModelError
from remgof_r.events.clock import SECONDS, Clock
from remgof_r.events.stream import AnyStream, History
from remgof_r.risk.moments import grid_step
from remgof_r.table.table import CaseControl

_MOST_CASES = 5_000
_FEWEST_AGES = 5
MOST_EVENTS = 500_000  # of a longer log, the ages come from so many up to the last case
# The age, in units of `TimeOption.length`, from which an event counts less than 1%.
_REACH = {"rate": 4.6, "half_life": 6.7, "window": 1.0}
# Too short: at most this share of the ages is within reach, and their median is this many times it.
_TOO_SHORT = ((0, 5), (0.001, 20))
# Less is enough if few of the gaps between the log's instants are within reach either.
_FEW_GAPS = 0.2
_TOO_SHORT_FOR_GAPS = ((0.02, 100), (0.1, 5_000))
# Too long: this many times the log's span. The default rate also serves short simulated logs.
_TOO_LONG = {"rate": 10, "half_life": 10, "window": 1}
_DEFAULT_RATE = TimeOption("rate", 1.0)
_DEFAULT_TOO_LONG = 100
# A log without dates can be that short because it has many dyads. The unit is wrong only if each
# has more than so many events in one.
_BUSY_DYAD = 30
_MISSING_ENDS = 30


def time_scale_warnings(terms: Collection[Term], table: CaseControl) -> tuple[str, ...]:
    """Describe each option of the terms' statistics that does not suit the times of the log."""
    problems = []
    for term in terms:
        with suppress(FormulaError):  # evaluating the term reports it
            if term.every is not None and (problem := _period_problem(term, table)):
                problems.append(problem)
    for statistic, _, problem in _unsuited(statistics_of(terms, table), table):
        problems.append(f"In {statistic.name}(), {problem}")
    return tuple(dict.fromkeys([*problems, *_least_length(terms, table)]))


def _least_length(terms: Collection[Term], table: CaseControl) -> Iterator[str]:
    """A curve of age() falls without limit below the shortest length that a device records."""
    of_age = [x for x in terms if any(stat.name == AGE for stat in statistics_of([x], table))]
    if not any(x.k for x in of_age) or any(x.kind == OFFSET for x in of_age):
        return
    rows = table.required_plan().log.stream.pairs()
    lengths = cast(Floats, rows.length)[rows.is_end]
    shortest = lengths.min()
    # So many events would have ended sooner at a constant rate.
    if len(lengths) * (shortest - (grid_step(rows.time) or 0)) / lengths.mean() > _MISSING_ENDS:
        limit = f"{0.999 * shortest:.4g}"
        yield (
            f"No event is shorter than {shortest:.4g}, so the hazard of ending is 0 until then, "
            f"and a curve of age() cannot follow that step. Add offset(-30 * (age() < {limit})), "
            f"and write maximum(age(), {limit}) in the curve."
        )


def refuse_default_rates(
    terms: Iterable[Term], table: CaseControl, accepted: Collection[Statistic] = ()
) -> None:
    """Refuse a rate that nobody chose and that does not suit the log, unless it is `accepted`."""
    if (log := table.rows.log) is None:
        return
    span = np.ptp(log.stream.time[[0, -1]])
    is_sparse = len(log) < _BUSY_DYAD * span * len(table.rows.actors) ** 2
    is_short = span * _DEFAULT_TOO_LONG < 1 and (table.rows.clock is not None or not is_sparse)
    if not is_short and span <= _TOO_SHORT[0][1] * _REACH["rate"]:  # no event is old enough
        return
    defaults = [x for x in statistics_of(terms, table) if x.has_default_rate and x not in accepted]
    for statistic, option, problem in _unsuited(defaults, table):
        if option.name == "rate":
            raise ModelError(
                f"In {statistic.name}(), the default {problem} In the formula of a fit, "
                "rate='estimate' finds the rate from the data."
            )


def statistics_of(terms: Iterable[Term], table: CaseControl) -> list[BuiltIn]:
    """List the built-in statistics of terms, and of the assigned expressions that they use."""
    used = dict.fromkeys(x.unscaled for x in table.scope.sources_of(terms).statistics)
    return [statistic for statistic in used if isinstance(statistic, BuiltIn)]


def recent_events(table: CaseControl, most_cases: int = MOST_EVENTS) -> tuple[History, AnyStream]:
    """Return the history up to the last case, or its end, and evenly spaced cases within it."""
    rows = table.rows
    log = table.required_plan().log
    events = table.outcome.events
    first = max(0, int(events[-1]) + 1 - MOST_EVENTS)
    recent = log.stream.take(slice(first, first + MOST_EVENTS))
    history = History(recent, len(rows.actors), log.types, rows.directed, rows.sequences)
    events = events[np.searchsorted(events, first) :]
    return history, log.stream.take(events[:: len(events) // most_cases + 1])


def _unsuited(
    statistics: list[BuiltIn], table: CaseControl
) -> Iterator[tuple[BuiltIn, TimeOption, str]]:
    """Yield each option that does not suit the log, with the problem and its remedy."""
    rows = table.rows
    if rows.log is None or not statistics:
        return
    history, cases = recent_events(table, _MOST_CASES)
    pairs = cases.pairs(MOST_EVENTS)
    gaps = np.diff(history.events.time)
    span = np.ptp(rows.log.stream.time[[0, -1]])
    for given in statistics:
        with suppress(FormulaError):  # evaluating the term reports it
            statistic = given.on_clock(rows.clock)
            for option in (x for x in statistic.time_options if not x.is_open):
                ages = statistic.ages(option, history, pairs)
                if problem := _problem(option, ages, gaps[gaps > 0], span, rows.clock):
                    yield statistic, option, problem


def _period_problem(term: Term, table: CaseControl) -> str | None:
    """Point out periods that hold all events, or fewer than two each on average."""
    sets = table.outcome
    length = period_length(term, sets.clock)
    count = len(np.unique(period_numbers(sets.time, length)))
    facts = (
        f"In {term.label}, a period has {length:g} {time_units(sets.clock)}, and the events span "
        f"{np.ptp(sets.time):g}."
    )
    if count == 1:
        return f"{facts} They all fall in one period, so no effect changes. Give a shorter one."
    if count > sets.n_events / 2:
        return f"{facts} On average a period has fewer than two events. Give a longer one."
    return None


@contextmanager
def naming_time_scales(
    terms: Collection[Term], table: CaseControl, accepted: Collection[Statistic] = ()
) -> Iterator[None]:
    """Refuse default rates first. Add the warnings to an error: they are its likely cause."""
    refuse_default_rates(terms, table, accepted)
    try:
        yield
    except (ModelError, DataError) as error:
        if problems := time_scale_warnings(terms, table):
            error.args = (f"{error} A likely cause: {' '.join(problems)}",)
        raise


def _problem(
    option: TimeOption, ages: Floats, gaps: Floats, span: float, clock: Clock | None
) -> str | None:
    if not (len(ages) and len(gaps)):
        return None
    typical = float(np.median(ages))
    reach = _REACH[option.name] * option.length
    share = float(np.mean(ages <= reach))
    limits = [*_TOO_SHORT, *(_TOO_SHORT_FOR_GAPS if np.mean(gaps <= reach) < _FEW_GAPS else ())]
    unit = time_units(clock)
    as_rate = option.name == "rate"
    is_window = option.name == "window"
    limit = _DEFAULT_TOO_LONG if option == _DEFAULT_RATE else _TOO_LONG[option.name]
    if len(ages) >= _FEWEST_AGES and any(share <= s and typical > n * reach for s, n in limits):
        problem = (
            f"is far too {'fast' if as_rate else 'short'} for this log: it "
            f"{'ignores' if is_window else 'all but ignores'} events older than {reach:.3g} "
            f"{unit}, and {1 - share:.1%} of the relevant ones are older. So the "
            "statistic is nearly always about 0, and its estimate and tests say little."
        )
    elif option.length > limit * span:
        effect = "leaves no event out" if is_window else "hardly tells old events from new ones"
        problem = (
            f"is far too {'slow' if as_rate else 'long'} for this log, which spans {span:.3g} "
            f"{unit}: it {effect}."
        )
    else:
        return None
    measured = f"per {unit.removesuffix('s')}" if as_rate else f"in {unit}"
    remedy = _remedy(option.name, typical, clock)
    return f"{option.name}={option.value:.6g} ({measured}) {problem} {remedy}"


def time_units(clock: Clock | None) -> str:
    """Name the log's unit of time, in the plural."""
    return f"{clock.unit}s" if clock else "time units"


def _remedy(option: str, typical: float, clock: Clock | None) -> str:
    if clock is None:
        value = 1 / typical if option == "rate" else typical
        return (
            f"The relevant events have a median age of {typical:.3g} in the time unit "
            f"of the log's own column: try {option}={value:.2g}. If the times are seconds since "
            "1970, time_format='unix' makes the unit a day."
        )
    seconds = typical * SECONDS[clock.unit]
    # The longest unit of which the age has at least one.
    unit = min(
        SECONDS, key=lambda name: seconds / SECONDS[name] if seconds >= SECONDS[name] else inf
    )
    length = f"{seconds / SECONDS[unit]:.2g} {unit}s"
    return (
        f"The log's time unit is the {clock.unit}, and the relevant events have a "
        f"median age of {length}: try {option}='{'1/' if option == 'rate' else ''}{length}'."
    )
