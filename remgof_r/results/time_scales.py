"""Notice a rate, half-life or window that is far too short or too long for the log."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from math import inf

import numpy as np

from remgof_r.arrays import Floats
from remgof_r.covariates.expression import Expression
from remgof_r.covariates.statistics.builtin import BuiltIn
from remgof_r.covariates.statistics.durations import TimeOption
from remgof_r.design.formula import Term
from remgof_r.design.groups import period_length, period_numbers
from remgof_r.errors import DataError, FormulaError, ModelError
from remgof_r.events.actor_sets import unit_counts
from remgof_r.events.clock import SECONDS, Clock
from remgof_r.events.stream import History, HyperStream
from remgof_r.risk.candidates import part_of
from remgof_r.table.scope import TableScope
from remgof_r.table.table import Table

_MOST_CASES, _FEWEST_AGES = 5_000, 10
_MOST_EVENTS = 500_000  # of a longer log, the ages come from so many up to the last case
# The age, in units of `TimeOption.length`, from which an event counts less than 1%.
_REACH = {"rate": 4.6, "half_life": 6.7, "window": 1.0}
# Too short: at most this share of the ages is within reach, and their median is this many times it.
_TOO_SHORT = (0.001, 20)
# Less is enough if few of the gaps between the log's instants are within reach either.
_FEW_GAPS, _TOO_SHORT_FOR_GAPS = 0.2, ((0.02, 100), (0.1, 5_000))
# Too long: this many times the log's span. The default rate also serves short simulated logs.
_TOO_LONG = {"rate": 10, "half_life": 10, "window": 1}
_DEFAULT_RATE, _DEFAULT_TOO_LONG = TimeOption("rate", 1.0), 100


def time_scale_warnings(terms: Iterable[Term], table: Table) -> tuple[str, ...]:
    """Describe each option of the terms' statistics that does not suit the times of the log."""
    rows, terms, found = table.rows, list(terms), []
    for term in terms:
        with suppress(FormulaError):  # evaluating the term reports it
            if term.every is not None and (problem := _period_problem(term, table)):
                found.append(problem)
    if rows.log is None:
        return tuple(found)
    stream, last = rows.log.stream, int(table.events[-1])
    recent = slice(None)
    if len(stream.time) > _MOST_EVENTS:
        recent = slice(max(0, last + 1 - _MOST_EVENTS), max(last + 1, _MOST_EVENTS))
    history = History(part_of(stream, recent), len(rows.actors), rows.log.types, rows.directed)
    events = table.events[np.searchsorted(table.events, recent.start or 0) :]
    cases = part_of(stream, events[:: len(events) // _MOST_CASES + 1])
    if isinstance(cases, HyperStream):
        pairs = int(unit_counts(cases.senders, cases.receivers, "pairs").sum())
        cases = part_of(cases, slice(None, None, pairs // _MOST_EVENTS + 1)).split("pairs")
    gaps = np.diff(history.events.time)
    gaps, span = gaps[gaps > 0], float(stream.time[-1] - stream.time[0])
    expressions = [x for term in terms for x in term.expressions]
    for given in _statistics(expressions, table.scope):
        with suppress(FormulaError):  # evaluating the term reports it
            statistic = given.on_clock(rows.clock)
            for option in (x for x in statistic.time_options if not x.is_open):
                ages = statistic.ages(option, history, cases)
                if problem := _problem(option, ages, gaps, span, rows.clock):
                    found.append(f"In {statistic.name}(), {problem}")
    return tuple(dict.fromkeys(found))


def _period_problem(term: Term, table: Table) -> str | None:
    """Point out periods that hold all events, or fewer than two each on average."""
    sets = table.sets
    length = period_length(term, sets.clock)
    count = len(np.unique(period_numbers(sets.time, length)))
    unit = f"{sets.clock.unit}s" if sets.clock else "time units"
    facts = f"In {term.label}, a period has {length:g} {unit}, and the events span "
    facts += f"{np.ptp(sets.time):g}."
    if count == 1:
        return f"{facts} They all fall in one period, so no effect changes. Give a shorter one."
    if count > sets.n_events / 2:
        return f"{facts} On average a period has fewer than two events. Give a longer one."
    return None


@contextmanager
def naming_time_scales(terms: Iterable[Term], table: Table) -> Iterator[None]:
    """Add these warnings to an error, of which they are the likely cause."""
    try:
        yield
    except (ModelError, DataError) as error:
        if found := time_scale_warnings(terms, table):
            error.args = (f"{error} A likely cause: {' '.join(found)}",)
        raise


def _statistics(expressions: Iterable[Expression], scope: TableScope) -> list[BuiltIn]:
    """List the built-in statistics of expressions, and of the assigned ones that they use."""
    used = dict.fromkeys(statistic.unscaled for statistic in scope.sources(expressions).statistics)
    return [statistic for statistic in used if isinstance(statistic, BuiltIn)]


def _problem(
    option: TimeOption, ages: Floats, gaps: Floats, span: float, clock: Clock | None
) -> str | None:
    if not (len(ages) and len(gaps)):
        return None
    typical, reach = float(np.median(ages)), _REACH[option.name] * option.length
    share = float(np.mean(ages <= reach))
    limits = [_TOO_SHORT, *(_TOO_SHORT_FOR_GAPS if np.mean(gaps <= reach) < _FEW_GAPS else ())]
    unit = f"{clock.unit}s" if clock else "time units"
    is_rate, is_window = option.name == "rate", option.name == "window"
    limit = _DEFAULT_TOO_LONG if option == _DEFAULT_RATE else _TOO_LONG[option.name]
    if len(ages) >= _FEWEST_AGES and any(share <= s and typical > n * reach for s, n in limits):
        problem = (
            f"is far too {'fast' if is_rate else 'short'} for this log: it "
            f"{'ignores' if is_window else 'all but ignores'} events older than {reach:.3g} "
            f"{unit}, and {1 - share:.1%} of the relevant ones are older. So the "
            "statistic is nearly always about 0, and its estimate and tests say little."
        )
    elif option.length > limit * span:
        effect = "leaves no event out" if is_window else "hardly tells old events from new ones"
        problem = (
            f"is far too {'slow' if is_rate else 'long'} for this log, which spans {span:.3g} "
            f"{unit}: it {effect}."
        )
    else:
        return None
    stated = f"{option.name}={option.value:.6g} ({'per' if is_rate else 'in'} "
    stated += f"{unit.removesuffix('s') if is_rate else unit})"
    return f"{stated} {problem} {_remedy(option.name, typical, clock)}"


def _remedy(option: str, typical: float, clock: Clock | None) -> str:
    if clock is None:
        value = 1 / typical if option == "rate" else typical
        return (
            f"The relevant events have a median age of {typical:.3g} in the time unit "
            f"of the log's own column: try {option}={value:.2g}. If the times are seconds since "
            "1970, time_format='unix' makes the unit a day."
        )
    seconds = typical * SECONDS[clock.unit]
    unit = min(
        SECONDS, key=lambda name: seconds / SECONDS[name] if seconds >= SECONDS[name] else inf
    )
    length = f"{seconds / SECONDS[unit]:.2g} {unit}s"
    return (
        f"The log's time unit is the {clock.unit}, and the relevant events have a "
        f"median age of {length}: try {option}='{'1/' if option == 'rate' else ''}{length}'."
    )
