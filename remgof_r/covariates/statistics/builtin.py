"""A built-in statistic: a rule, and the selection of events to which it is applied."""

from dataclasses import dataclass, field, replace
from math import inf
from typing import Self, cast

import numpy as np

from remgof_r.arrays import Bools, Floats, Ints
from remgof_r.covariates.statistics.base import BOTH_ENDS, Statistic, Support
from remgof_r.covariates.statistics.dense_sums import is_dense
from remgof_r.covariates.statistics.durations import TimeOption
from remgof_r.covariates.statistics.legs import Legs
from remgof_r.covariates.statistics.machine import GraphMachine
from remgof_r.covariates.statistics.rule import (
    COUNT,
    DECAY,
    DYAD,
    ELAPSED,
    IN,
    INDICATOR,
    LAST,
    MIN,
    ORDERED_PAIRS,
    PARTNERS,
    RANK,
    SHIFT,
    Rule,
)
from remgof_r.errors import FormulaError, suggest
from remgof_r.events.actor_sets import unit_counts
from remgof_r.events.clock import Clock
from remgof_r.events.stream import AnyStream, History, HyperStream, S, Stream

# How a degree combines the values of a dyad's two actors.
COMBINE = {"sum": np.add, "min": np.minimum, "max": np.maximum}
EVERYONE = "everyone"  # in place of an actor: all events count
MAX_PAIRS = 100_000_000  # into which hyperevents are split at once

Types = tuple[str, ...] | None  # labels of event types; None stands for all


@dataclass(frozen=True)
class BuiltIn(Statistic):
    """One of the statistics in the catalogue, with its options checked."""

    name: str
    rule: Rule
    types: Types = None
    leg_types: tuple[Types, ...] = ()  # of a triad's two legs, if they have their own
    weighted: bool = False
    actor: str | None = None  # whose degree: "sender", "receiver", EVERYONE or a key of COMBINE
    ignores_direction: bool = False
    undirected_alternative: str | None = None  # what to use instead, if it needs direction
    time_options: tuple[TimeOption, ...] = ()  # one with a unit enters `rule` in `on_clock`
    has_default_rate: bool = field(default=False, compare=False)  # a decay without rate=

    def with_time_options(self, options: tuple[TimeOption, ...]) -> Self:
        """Set the rate, the half-life and the window."""
        rule = self.rule
        for option in options:
            rule = rule if option.has_unit else option.set_in(rule)
        return replace(self, rule=rule, time_options=options)

    def on_clock(self, clock: Clock | None) -> Self:
        """Return the statistic with its durations as numbers in the log's time unit."""
        if clock is None:
            self.refuse_units()
            return self
        return self.with_time_options(tuple(x.in_unit(clock.unit) for x in self.time_options))

    def ages(self, option: TimeOption, history: History, queries: Stream) -> Floats:
        """Return the positive ages to which an option is applied, at most one for each query."""
        rule = self.rule
        if rule.family == SHIFT:
            ages = np.diff(history.events.time)
            return np.asarray(ages[ages > 0])
        if rule.family == RANK:
            rule = Rule(DYAD, reverse=rule.first == IN)
        if option.name != "rate":
            rule = rule._replace(when=LAST, window=inf)
        rule = rule._replace(
            family=DYAD if rule.family == PARTNERS else rule.family,
            form=ELAPSED,
            ordered=rule.ordered and rule.form != COUNT,
            distinct=False,
            combine=MIN,
        )
        actor = "min" if self.actor in COMBINE else self.actor
        ages = replace(self, rule=rule, actor=actor, weighted=False).compute(history, queries)
        return np.asarray(ages[ages > 0])

    @property
    def ends(self) -> frozenset[str]:
        """The roles in a dyad whose actors the value depends on."""
        return BOTH_ENDS & {self.actor} or BOTH_ENDS

    def as_dyads(self, events: AnyStream) -> Stream:
        """Split hyperevents. A degree counts an event once, however many pairs an actor is in."""
        if not isinstance(events, HyperStream):
            return events
        if self.actor == EVERYONE:
            zeros = np.zeros(len(events.time), dtype=np.int32)
            return events.with_ends(zeros, zeros)
        if self.actor is None or self.rule.family != DYAD:
            check_pairs(unit_counts(events.senders, events.receivers, "pairs"), f"{self.name}()")
            return events.split("pairs")
        if self.actor in COMBINE:
            everyone = events.receivers.union(events.senders)
            return replace(events, receivers=everyone).split("receivers")
        return events.split("receivers" if self.rule.first == IN else "senders")

    def with_weights(self, events: S) -> S:
        """Keep the events' weights only if they count."""
        if not self.weighted:
            return replace(events, weight=None)
        if events.weight is None:
            raise FormulaError(
                f"{self.name}(weighted=True) needs event weights, but the log has none. "
                "Name its column of weights in Events(weight=), or leave the option out."
            )
        return events

    @property
    def decay_rate(self) -> float | None:
        """The rate, if the value is exp(-rate * elapsed)."""
        return self.rule.rate if self.rule.form == DECAY else None

    @property
    def support(self) -> Support:
        """The values it can take."""
        if self.rule.form == INDICATOR or self.rule.family == SHIFT:
            return "binary"
        if self.rule.family == RANK:
            return "unit"
        if self.rule.form == DECAY:
            return "decay"
        return "count" if self.rule.form == COUNT else "open"

    def start(self, n_actors: int, types: tuple[str, ...], directed: bool) -> "BuiltInMachine":
        """Return a machine that has seen no event."""
        self.refuse_units()
        if not directed and self.undirected_alternative:
            which = " of this kind" if self.rule.family == SHIFT else ""
            raise FormulaError(
                f"{self.name}(){which} needs directed events, but these are undirected. "
                f"Use {self.undirected_alternative} instead."
            )
        return BuiltInMachine(self, n_actors, types, directed)

    def start_for(self, history: History) -> "BuiltInMachine":
        """Return a machine with room for these events."""
        machine = self.start(history.n_actors, history.types, history.directed)
        machine.expect(len(history.events.time))
        weights = self.with_weights(history.events).weight
        has_negative = weights is not None and (weights < 0).any()
        if is_dense(self.rule, history) and not (has_negative or self.leg_types):
            machine.use_matrix()
        elif history.has_sets:
            machine.expect_runs()
        return machine

    def selects(self, labels: Types, types: tuple[str, ...]) -> Bools | None:
        """Mark the log's `types` that are among the labels."""
        for label in labels or ():
            if label not in types:
                missing = "Name the log's column of types in Events(type=)."
                remedy = suggest(label, types) if types else missing
                raise FormulaError(f"In {self.name}(), no event has type {label!r}. {remedy}")
        return None if labels is None else np.array([label in labels for label in types])

    def refuse_units(self) -> None:
        """Refuse a duration that has no value, or a unit that `on_clock` has not converted."""
        for option in self.time_options:
            if option.is_open:
                raise FormulaError(
                    f"In {self.name}(), {option.name}='estimate' works only in the formula of a "
                    f"fit. Write the statistic there, or give a number here."
                )
            if option.has_unit:
                raise FormulaError(
                    f"In {self.name}(), {option.name} has a unit, but the events have no dates, so "
                    f"their time unit is unknown. Give {option.name} as a number on the scale of "
                    "their times. If these are seconds since 1970, you can instead read the events "
                    "with time_format='unix'."
                )


class BuiltInMachine(GraphMachine):
    """Selects the events by type and, for a degree, replaces each dyad by its actors."""

    def __init__(
        self, statistic: BuiltIn, n_actors: int, types: tuple[str, ...], directed: bool
    ) -> None:
        self._statistic = statistic
        self._selected = statistic.selects(statistic.types, types)
        rule = statistic.rule
        self._legs = None
        # Without direction, these are computed for both orders of a dyad's actors.
        self._both_orders = not directed and (rule.family == SHIFT or rule.combine == ORDERED_PAIRS)
        if statistic.leg_types:
            legs = [statistic.selects(labels, types) for labels in statistic.leg_types]
            mirrored = not (directed or self._both_orders)
            self._legs = Legs(
                rule, n_actors, legs, self._selected, statistic.ignores_direction, mirrored
            )
            super().__init__(self._legs.rule, self._legs.n_nodes, True)
        else:
            super().__init__(rule, n_actors, directed and not statistic.ignores_direction)

    def advance(self, events: AnyStream, queries: Stream, aged_to: Floats | None = None) -> Floats:
        """See `GraphMachine`."""
        events = self._statistic.as_dyads(self._statistic.with_weights(events))
        if not self._both_orders:
            return self._values(events, queries, aged_to)
        if self._rule.family == SHIFT:
            values = self._values(_both_ways(events), _both_ways(queries), None)
            return np.maximum(values[::2], values[1::2])
        values = self._values(events, _both_ways(queries), None)
        return values[::2] + values[1::2]

    def _values(self, events: Stream, queries: Stream, aged_to: Floats | None) -> Floats:
        if self._legs is not None:
            return super().advance(self._legs.events(events), self._legs.queries(queries))
        events = of_types(events, self._selected)
        actor = self._statistic.actor
        if actor is None:
            return super().advance(events, queries, aged_to)
        if actor == EVERYONE:
            return super().advance(_one_dyad(events), _one_dyad(queries), aged_to)
        # For a degree, the events of actor a are stored as events of the dyad (a, a).
        both = actor in COMBINE
        if self._rule.family == DYAD:
            side = "receiver" if self._rule.first == IN else "sender"
            events = _both_ends(events, loops_once=True) if both else _one_end(events, side)
        if not both:
            return super().advance(events, _one_end(queries, actor), aged_to)
        aged_to = None if aged_to is None else aged_to.repeat(2)
        values = super().advance(events, _both_ends(queries, loops_once=False), aged_to)
        return np.asarray(COMBINE[actor](values[::2], values[1::2]))


def check_pairs(counts: Ints, what: str) -> None:
    """Refuse to list too many pairs."""
    if (total := int(counts.sum())) > MAX_PAIRS:
        raise FormulaError(
            f"{what} needs all {total:,} pairs of the hyperevents at once; the limit is "
            f"{MAX_PAIRS:,}. Use subset_repetition(order=2), which lists no pairs, and effects of "
            "single actors."
        )


def of_types(events: S, selected: Bools | None) -> S:
    """Return the events whose type is selected; with None, all of them."""
    return events if selected is None else cast(S, events.take(selected[events.type]))


def _one_dyad(stream: Stream) -> Stream:
    """Replace each dyad by (0, 0)."""
    zeros = np.zeros_like(stream.sender)
    return replace(stream, sender=zeros, receiver=zeros)


def _one_end(stream: Stream, end: str) -> Stream:
    """Replace each dyad by (a, a), where a is its "sender" or its "receiver"."""
    actors = getattr(stream, end)
    return replace(stream, sender=actors, receiver=actors)


def _both_ways(stream: Stream) -> Stream:
    """Replace each dyad (s, r) by the two rows (s, r) and (r, s)."""
    ends = np.column_stack([stream.sender, stream.receiver])
    return stream.with_ends(ends.ravel(), ends[:, ::-1].ravel(), 2)


def _both_ends(stream: Stream, *, loops_once: bool) -> Stream:
    """Replace each dyad (s, r) by the two rows (s, s) and (r, r)."""
    actors = np.column_stack([stream.sender, stream.receiver]).ravel()
    doubled = stream.with_ends(actors, actors, 2)
    loops = np.flatnonzero(stream.sender == stream.receiver)
    if not (loops_once and len(loops)):
        return doubled
    return doubled.take(np.delete(np.arange(len(actors)), 2 * loops))
