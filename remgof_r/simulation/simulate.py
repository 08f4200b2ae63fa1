"""The function `simulate`, and the checks of its arguments."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from math import inf
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from remgof_r.arrays import Floats, Ints, Seed
from remgof_r.errors import DataError, check_count, is_count, listing
from remgof_r.events.labels import actor_index, as_series, label_text
from remgof_r.events.log import Events
from remgof_r.events.sequences import SEQUENCE
from remgof_r.events.stream import AnyStream
from remgof_r.events.times import to_time
from remgof_r.progress import with_progress
from remgof_r.results.fit import Fit
from remgof_r.risk.at_risk import AtRisk
from remgof_r.risk.lookup import ROLES
from remgof_r.risk.rules import RiskSet, rules_of
from remgof_r.seeds import generator_of
from remgof_r.simulation.continuing import (
    check_continuable,
    continued,
    draw_cells,
    fitted_effects,
    is_coarse,
    observed_rows,
)
from remgof_r.simulation.hazard import Hazard
from remgof_r.simulation.hyperevents import SetColumns, draw_hyperevents, event_times, read_sizes
from remgof_r.simulation.lasting import StartsAndEnds, first_starts, with_lengths
from remgof_r.simulation.model import Columns, GivenColumns, baseline_effect, is_real, read_effects
from remgof_r.simulation.sequences import as_sequences
from remgof_r.simulation.thinning import MOST_EVENTS, PointProcess, Thinning, Weights

_MOST_ACTORS = 10_000_000
_MOST_RECIPIENTS = 1_000  # each is drawn from the hazards of all actors


@with_progress("Simulating")
def simulate(
    effects: Mapping[str, Any] | Fit,
    *,
    actors: int | Iterable[object] | None = None,
    n_events: int | None = None,
    end: Any = None,
    baseline: float | Callable[[Floats], ArrayLike] = 1.0,
    covariates: Mapping[str, Any] | None = None,
    risk_set: RiskSet | None = None,
    recipients: int = 1,
    types: Iterable[str] | None = None,
    weights: Callable[[np.random.Generator, int], ArrayLike] | None = None,
    max_hazard: float | None = None,
    sizes: Any = None,
    sequences: int | None = None,
    duration: float | None = None,
    endings: Mapping[str, Any] | Fit | None = None,
    rng: Seed = None,
) -> Events:
    """Simulate an event log in continuous time, from time 0 and an empty history or from a fit.

    The hazard of a dyad at risk is `baseline` times the exponential of the summed effects.
    Statistics keep changing between events; no hazard is frozen and time is not discretised.

    Parameters
    ----------
    effects : mapping or Fit
        A fitted model of rates continues its log from the end of its observation. It brings its own
        actors, risk set and covariates, so give only `n_events` (of new ones), `end`, `weights`,
        `max_hazard`, `endings` and `rng`. The result has the observed events and then the new ones.
        Each of several sequences goes on from its own end.

        A mapping has each term, written as in a formula, with its true value. A linear term takes a
        coefficient, or one for each label of a categorical. `s(x)` and `te(x, z)` take a function
        of their variables, and `tv(x)` a function of time; functions get and return arrays.
        `re(group)` takes a standard deviation, or the effects themselves: an array for `sender`,
        `receiver`, `actor` and `dyad`, a mapping for other groups. With `every`, it takes a
        standard deviation, or a function from a period's number to the effects. A smooth by
        labels takes a mapping from each label to its function. `offset(x)` takes None.
        `x:z` and `x * z` are the product alone; `x:team` takes a coefficient for each label.
    actors : int or array_like
        The actors, unless `effects` is a fit. A number n stands for the labels 0 to n - 1.
    n_events : int, optional
        Stop after this many rows. A log has at most 50 million.
    end : float or date, optional
        Stop at this time. Give `n_events`, `end`, or both to stop at whichever comes first.
    baseline : float or callable, default 1.0
        The hazard of one dyad when all effects are 0. It is a rate, not its logarithm. A callable
        is a function of time.
    covariates : mapping, optional
        Columns for the terms. An array `x` with one value an actor gives `sender_x` and
        `receiver_x`; a square array, senders in rows, gives `x`. Arrays follow the order of
        `actors`; a Series or DataFrame is matched by its labels. A `CustomStatistic` gives `x`.
    risk_set : RiskSet, optional
        Who is at risk when. By default, every ordered pair of two different actors.
    recipients : int, default 1
        Rows per message. They share a sender and a time, and each receiver is drawn independently
        from that sender's hazards, so a message may name one twice. Each row follows the model.
    types : array_like of str, optional
        Event types. Each dyad is at risk once for each, and terms can use the column `type`.
    weights : callable, optional
        Gives events independent weights: `weights(rng, size)` returns `size` numbers.
    max_hazard : float, optional
        A hazard that no dyad ever exceeds; it is an error if one does. By default a bound is found
        by trying each term on a grid. Give one if a function has very narrow peaks.
    sizes : list or mapping, optional
        Simulates hyperevents with these numbers of receivers, or of participants if the risk set
        is undirected. A mapping gives each size its share of the events. With a two-mode risk set,
        a size can be a pair: senders and receivers. `baseline` is then the rate of all events
        together, and the effects decide only which set an event has. Every possible set is
        evaluated, so there can be at most a million of one size.
    sequences : int, optional
        Simulates so many independent logs, each with these actors and its own `n_events`. Random
        effects are drawn for each, so ``re(sequence, by=x)`` makes an effect vary between them.
    duration : float, optional
        Makes events last, for this mean time where the effects in `endings` are 0. `effects` and
        `baseline` are then those of the starts, and `n_events` counts the starts.
    endings : mapping or Fit, optional
        The effects on the rate at which an ongoing event ends. To continue a fit of starts, give
        the fit of the rates with ``outcome="end"``.
    rng : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    Events
        The log. Its actors include those without an event.

    Raises
    ------
    FormulaError
        If a term or its true value is not valid.
    DataError
        If another argument is not valid, a hazard is missing or above `max_hazard`, or the process
        explodes or stops before the requested end.

    Notes
    -----
    The method is thinning. Time is divided into steps. In each step, candidate events are drawn
    from a Poisson process whose rate ``B(s, r)`` is an upper bound of the hazard ``h(s, r, t)``.
    A candidate becomes an event with probability ``h(s, r, t) / B(s, r)``, where the hazard uses
    all earlier events.

    Without `max_hazard`, the bound comes from a grid of times and of values of the statistics. If
    the statistics leave the grid, the bound is raised, candidates are added, and the step is solved
    again. The log is exact if the bound holds. A peak between the points of the grid can be
    missed; there is a warning if a hazard is found above the bound.

    Examples
    --------
    >>> import numpy as np
    >>> import remgof_r as rg
    >>> effects = {"reciprocity()": 2.0, "tv(repetition())": np.cos, "re(sender)": 0.5}
    >>> events = rg.simulate(effects, actors=20, n_events=500, baseline=0.1, rng=1)
    >>> len(events), len(events.actors)
    (500, 20)
    """
    draw_weights = _weights(weights)
    generator = generator_of(rng)
    if isinstance(effects, Fit):
        has_others = any(
            x is not None for x in (actors, covariates, risk_set, types, sizes, sequences, duration)
        )
        if has_others or recipients != 1 or baseline != 1:
            raise DataError(
                "A fit has its own actors, baseline, covariates, risk set and types. Give only "
                "n_events=, end=, weights=, max_hazard=, endings= and rng=."
            )
        return _continue(effects, endings, n_events, end, draw_weights, max_hazard, generator)
    _check_numbers(n_events, end, recipients, max_hazard)
    rules = rules_of(risk_set)
    if sizes is not None:
        if recipients > 1 or max_hazard is not None:
            raise DataError(
                "recipients= and max_hazard= are for dyads. With sizes=, leave them out."
            )
        rules = rules.for_hyperevents(rules.directed is not False)
    risk = _risk(rules, _actors(actors), _types(types))
    if recipients > 1 and not risk.directed:
        raise DataError("Undirected events have no sender with recipients. Leave recipients=1.")
    if not isinstance(covariates, Mapping | None):
        raise DataError("covariates= maps each name to its values, as in {'age': ages}.")
    if sequences is not None:
        check_count("sequences", sequences, most=_MOST_ACTORS // len(risk.actors))
    _check_lasting(duration, endings, rules, sizes is None and recipients == 1)
    if sizes is None and n_events is not None and end is None:
        _check_reachable(n_events, risk, int(recipients))
    end_effects = cast(Mapping[str, Any], endings or {})

    def one_log(given: Mapping[str, Any]) -> Events:
        if sizes is not None:
            shares = read_sizes(sizes, risk, rules.two_mode)
            of_sets = SetColumns(risk, given)
            time = event_times(baseline, n_events, end, generator)
            terms = read_effects(effects, of_sets, generator)
            sets = draw_hyperevents(terms, of_sets, shares, time, draw_weights, generator)
            return _events(sets, risk, end, bool(rules.two_mode))
        columns = GivenColumns(risk, given)
        terms = [baseline_effect(baseline, columns), *read_effects(effects, columns, generator)]
        if duration is None:
            hazard = Hazard(terms, columns, max_hazard)
        else:
            of_ends = GivenColumns(replace(risk, once=False), given)
            ending = read_effects(end_effects, of_ends, generator)
            ends = Hazard([baseline_effect(1 / duration, of_ends), *ending], of_ends, max_hazard)
            hazard = StartsAndEnds(terms, columns, max_hazard, ends, rules.exclusive)
        thinning = Thinning(PointProcess(hazard, int(recipients), draw_weights, generator))
        rows = thinning.run(hazard.most_rows(n_events), float(end or inf))
        return _events(first_starts(rows, n_events), risk, end, two_mode=False)

    # Effects may overflow on the grid. Their values for members at risk are checked separately.
    with np.errstate(all="ignore"):
        if sequences is None:
            return with_lengths(one_log(covariates or {}), risk.directed)
        numbers = (np.broadcast_to(i, (len(risk.actors),) * 2) for i in range(sequences))
        is_read = SEQUENCE in " ".join([*effects, *end_effects])
        logs = [
            one_log({**(covariates or {}), **({SEQUENCE: x} if is_read else {})}) for x in numbers
        ]
        log = as_sequences(logs, end if n_events is None else None)
        return with_lengths(log, risk.directed)


def _check_lasting(duration: Any, endings: Any, rules: RiskSet, has_pairs: bool) -> None:
    if duration is None:
        if endings is not None or rules.exclusive:
            raise DataError("endings= and exclusive=True are for events that last. Give duration=.")
        return
    _check_positive("duration", duration)
    if not has_pairs or isinstance(endings, Fit):
        raise DataError(
            "With duration=, leave out sizes= and recipients=, and give endings= as a mapping."
        )


def _continue(
    model: Fit,
    endings: Any,
    n_events: int | None,
    end: Any,
    weights: Weights | None,
    max_hazard: float | None,
    rng: np.random.Generator,
) -> Events:
    plan = check_continuable(model, endings)
    latest = plan.period[1]
    observed = plan.log.stream.pairs().take(observed_rows(plan))
    until = inf
    if end is not None:
        times = to_time(end, plan.log.clock, "end=")
        if len(times) != 1 or not latest < times[0] < inf:
            raise DataError(f"end= takes one time after the end of the observation, {latest:.10g}.")
        until = float(times[0])
    _check_numbers(n_events, None if end is None else until - latest, 1, max_hazard)
    if (observed.weight is None) != (weights is None):
        raise DataError(
            "Give weights= exactly if the log has weights, such as "
            "weights=lambda rng, size: rng.exponential(size=size)."
        )
    risk = plan.risk_known_before(int(observed.tick[-1]) + 1)
    # Who is busy follows from the simulated events.
    idle = replace(risk, free=None, timed=tuple(x for x in risk.timed if not x.on_ticks))
    sequence = plan.log.sequence[observed_rows(plan)]
    parts = []
    ends = []
    for i, now in enumerate(plan.ends):
        history = observed.take(sequence == i)
        if not len(history.time):
            raise DataError(
                "A sequence has no event before end= of the fit. Leave it out of the log."
            )
        columns = Columns(idle.of_sequence(i), model.data.scope)
        with np.errstate(all="ignore"):
            effects = fitted_effects(model, columns)
            if endings is None:
                hazard = Hazard(effects, columns, max_hazard)
            else:
                of_ends = Columns(replace(columns.risk, once=False), endings.data.scope)
                ending = Hazard(fitted_effects(endings, of_ends), of_ends, max_hazard)
                hazard = StartsAndEnds(effects, columns, max_hazard, ending, risk.free is not None)
            hazard.add(history)
            process = PointProcess(hazard, 1, weights, rng)
            most = hazard.most_rows(n_events)
            if plan.grid is not None and is_coarse(plan.grid, hazard, history):
                new = draw_cells(process, plan.grid, history, most, until, min(now, plan.span[1]))
            else:
                thinning = Thinning(process)
                thinning.resume(history, now)
                new = thinning.run(most, until, now)
        parts.append(first_starts(new, n_events))
        # A log that `n_events` has stopped was observed only up to its last event.
        ends.append(np.nan if end is None or len(parts[-1].starts.time) == n_events else until)
    return continued(plan, parts, np.array(ends))


def _events(stream: AnyStream, risk: AtRisk, end: float | None, two_mode: bool) -> Events:
    if not len(stream.time):
        raise DataError(f"No event occurred by end={end}. Raise end= or baseline=.")
    tick = np.cumsum(np.diff(stream.tick, prepend=stream.tick[0]) > 0, dtype=np.int64)  # no gaps
    extra = pd.DataFrame(index=pd.RangeIndex(len(tick)))
    if stream.type is not None:
        extra["type"] = np.array(risk.types, dtype=object)[stream.type]
    if stream.weight is not None:
        extra["weight"] = stream.weight
    return Events.of(
        stream=replace(stream, tick=tick),
        actors=risk.actors,
        types=risk.types,
        extra=extra,
        dropped={},
        type_columns=("type",) if risk.types else (),
        two_mode=two_mode,
        clock=None,
        end=None,
        numbered=False,
        has_roster=True,
    )


def _check_numbers(n_events: Any, end: Any, recipients: Any, max_hazard: Any) -> None:
    if n_events is None and end is None:
        raise DataError("Say when to stop: give n_events=, end=, or both.")
    if n_events is not None:
        check_count("n_events", n_events, most=MOST_EVENTS if end is None else inf)
    check_count("recipients", recipients, most=_MOST_RECIPIENTS)
    _check_positive("end", end)
    _check_positive("max_hazard", max_hazard)


def _check_positive(name: str, value: Any) -> None:
    if value is not None and not (is_real(value) and value > 0):
        raise DataError(f"{name}= must be a positive, finite number, not {value!r}.")


def _check_reachable(n_events: int, risk: AtRisk, recipients: int) -> None:
    """Check a run that only `n_events` can stop."""
    # A message may name one receiver several times, even with once=True.
    if risk.once and n_events > (dyads := _count_dyads(risk)) * recipients:
        raise DataError(
            f"n_events={n_events:,} cannot be reached: with once=True each dyad fires once, so "
            f"the process would be stalled after {dyads:,} events. Ask for at most that many, "
            "add actors, or stop at a time with end=."
        )


def _count_dyads(risk: AtRisk) -> int:
    """Count the dyads that are at risk of some type when all actors are present."""
    always = risk.timeless()
    if risk.allowed is not None:
        return _count_among(risk.allowed.dyads(), always)
    sends, receives = map(risk.can_be, ROLES)
    loops = int((sends & receives).sum())
    count = (int(sends.sum()) * int(receives.sum()) - loops) // (1 if risk.directed else 2)
    if risk.forbidden is not None:
        keys = risk.forbidden.dyads()
        count -= _count_among(keys, replace(always, forbidden=None)) - _count_among(keys, always)
    return count + (loops if risk.loops else 0)


def _count_among(keys: Ints, risk: AtRisk) -> int:
    sender, receiver = np.divmod(keys[:, None], len(risk.actors))
    kinds = np.arange(max(1, len(risk.types)))
    return int(risk.contains(sender, receiver, np.zeros(1), kinds).any(axis=1).sum())


def _actors(actors: Any) -> pd.Index:
    if is_count(actors):
        check_count("actors", actors, most=_MOST_ACTORS)
        labels = pd.Index(np.arange(actors, dtype=np.int64))
    else:
        labels = pd.Index([]) if actors is None or np.isscalar(actors) else actor_index(actors)
    if len(labels) < 2:
        raise DataError(f"actors= must be a whole number or a list, of 2 or more, not {actors!r}.")
    return labels


def _types(types: Any) -> tuple[str, ...]:
    if types is None:
        return ()
    labels = tuple(map(label_text, as_series(types))) if pd.api.types.is_list_like(types) else ()
    if not labels or len(set(labels)) < len(labels):
        raise DataError("types= must list each event type once, as in ['call', 'mail'].")
    return labels


def _risk(rules: RiskSet, actors: pd.Index, types: tuple[str, ...]) -> AtRisk:
    if rules.of_senders:
        raise DataError("A simulated event needs a receiver. Leave out unit='sender'.")
    if rules.history_types:
        raise DataError(
            "A type in history_types= has no hazard, so its events cannot be simulated. Simulate "
            "all types without that option, and give it to sample."
        )
    risk = rules.resolve(actors, types)
    if len(risk.actors) > len(actors):
        raise DataError(
            f"The risk set names {listing(risk.actors[len(actors) :])}, but actors= does not. "
            "Use the same labels in both."
        )
    return replace(risk, actors=actors)


def _weights(function: Any) -> Weights | None:
    if function is None:
        return None
    remedy = "weights= must be a function such as lambda rng, size: rng.exponential(size=size)"
    if not callable(function):
        raise DataError(f"{remedy}.")

    def draw(rng: np.random.Generator, size: int) -> Floats:
        values = np.asarray(function(rng, size), dtype=float)
        if values.shape != (size,) or not np.isfinite(values).all():
            raise DataError(f"{remedy}, and return `size` finite numbers.")
        return values

    return draw
