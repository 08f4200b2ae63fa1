"""A built-in statistic: a rule, and the selection of events to which it is applied."""

from dataclasses import dataclass, field, replace
from math import inf
from typing import Self, cast

import numpy as np

from remgof_r.arrays import Bools, Floats, Ints
from remgof_r.compiled import kernel_input
from remgof_r.covariates.durations import TimeOption
from remgof_r.covariates.graph import empty_graph, remove_events, with_room
from remgof_r.covariates.rule import (
    COUNT,
    DECAY,
    DYAD,
    ELAPSED,
    IN,
    INDICATOR,
    LAST,
    MIN,
    ORDERED_PAIRS,
    OUT,
    PARTNERS,
    RANK,
    SHIFT,
    Rule,
)
from remgof_r.covariates.statistic import BOTH_ENDS, Statistic, Support, check_log_pairs
from remgof_r.covariates.sweep import N_ANSWERS, Queries, sweep
from remgof_r.errors import FormulaError, suggest
from remgof_r.events.clock import Clock
from remgof_r.events.sequences import Sequences, sequence_of
from remgof_r.events.stream import AnyStream, History, HyperStream, S, Stream, weights_of

# How a degree combines the values of a dyad's two actors.
COMBINE = {"sum": np.add, "min": np.minimum, "max": np.maximum}
EVERYONE = "everyone"  # in place of an actor: all events count

# The places of an actor in a path of `BuiltInMachine._legs`.
_START, _END, _THIRD, _SECOND_THIRD = range(4)
STARTED, ENDED, ONGOING = STATES = ("started", "ended", "ongoing")  # the option `of`
AGE = "age"

Types = tuple[str, ...] | None  # labels of event types; None stands for all


@dataclass(frozen=True)
class BuiltIn(Statistic):
    """One of the statistics in the catalogue, with its options checked."""

    name: str
    rule: Rule
    types: Types = None
    leg_types: tuple[Types, ...] = ()  # of a triad's two legs, if they have their own
    weighted: bool = False
    of: str = STARTED
    by_length: bool = False  # weighted="duration"
    is_clipped: bool = False  # a count of ongoing events that stands for an indicator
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
        # The same statistic with form="elapsed" gives the ages.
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

    @property
    def _reads_pairs(self) -> bool:
        return self.actor is None or (self.actor != EVERYONE and self.rule.family != DYAD)

    def as_dyads(self, events: AnyStream, sequences: Sequences | None = None) -> Stream:
        """Split hyperevents. A degree counts an event once, however many pairs an actor is in."""
        if self.actor == EVERYONE:
            one = sequence_of(sequences, events)
            return events.with_ends(one, one)
        if not isinstance(events, HyperStream):
            return events
        if self._reads_pairs:
            return events.split("pairs")
        if self.actor in COMBINE:
            everyone = events.receivers.union(events.senders)
            return replace(events, receivers=everyone).split("receivers")
        return events.split("receivers" if self.rule.first == IN else "senders")

    def with_weights(self, events: S) -> S:
        """Keep the starts or the ends that count, and their weights if those do."""
        if self.weighted and events.weight is None and len(events.time):
            raise FormulaError(
                f"{self.name}(weighted=True) needs event weights, but the log has none. "
                "Name its column of weights in Events(weight=), or leave the option out."
            )
        events = events if self.weighted else replace(events, weight=None)
        if isinstance(events, Stream) and events.is_end is not None:
            return cast(S, self._of_lasting(events, events.is_end, cast(Floats, events.length)))
        if (self.of != STARTED or self.by_length) and len(events.time):
            raise FormulaError(
                f"This {self.name}() needs events that last. Read the log with duration= or until=."
            )
        return events

    def _of_lasting(self, rows: Stream, is_end: Bools, length: Floats) -> Stream:
        if self.rule.grows:
            return replace(rows, weight=np.where(is_end, -length, 1.0))
        if self.rule.ongoing:
            return replace(rows, weight=np.where(is_end, -1, 1) * weights_of(rows))
        if self.by_length:
            rows = replace(rows, weight=length)
        return rows.take(is_end == (self.of == ENDED))

    def counted(self, events: S, types: tuple[str, ...]) -> S:
        """Return the events of the selected types, with their weights if they count."""
        events = self.with_weights(events)
        if self.types is None:
            return events
        return cast(S, events.take(self.has_type(events, self.types, types)))

    def has_type(self, events: AnyStream, labels: Types, types: tuple[str, ...]) -> Bools:
        """Mark the events whose type is among the labels. `types` are those of the log."""
        if labels is None:
            return np.ones(len(events.time), dtype=bool)
        for label in labels:
            if label not in types:
                missing = "Name the log's column of types in Events(type=)."
                remedy = suggest(label, types) if types else missing
                raise FormulaError(f"In {self.name}(), no event has type {label!r}. {remedy}")
        return np.isin(types, labels)[events.type]

    @property
    def decay_rate(self) -> float | None:
        """The rate, if the value is exp(-rate * elapsed)."""
        return self.rule.rate if self.rule.form == DECAY else None

    @property
    def support(self) -> Support:
        """The values it can take."""
        if self.rule.form == INDICATOR or self.rule.family == SHIFT or self.is_clipped:
            return "binary"
        if self.rule.family == RANK:
            return "unit"
        if self.rule.form == DECAY:
            return "decay"
        return "count" if self.rule.form == COUNT else "open"

    def start(self, history: History) -> "BuiltInMachine":
        """Return a machine that has seen no event."""
        self.refuse_units()
        if not history.directed and self.undirected_alternative:
            which = " of this kind" if self.rule.family == SHIFT else ""
            raise FormulaError(
                f"{self.name}(){which} needs directed events, but these are undirected. "
                f"Use {self.undirected_alternative} instead."
            )
        if self._reads_pairs:
            check_log_pairs(history.events, f"{self.name}()")
        return BuiltInMachine(self, history)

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


@dataclass(frozen=True)
class Derived(Statistic):
    """A statistic that takes its options from a built-in one."""

    raw: BuiltIn

    @property
    def unscaled(self) -> BuiltIn:
        """The built-in statistic."""
        return self.raw

    @property
    def ends(self) -> frozenset[str]:
        """The roles in a dyad whose actors the value depends on."""
        return self.raw.ends

    def on_clock(self, clock: Clock | None) -> Self:
        """Return the statistic with its durations as numbers in the log's time unit."""
        return replace(self, raw=self.raw.on_clock(clock))


class GraphMachine:
    """Applies a rule to all events that it is given. It owns the arrays of the kernels."""

    def __init__(self, rule: Rule, n_actors: int, directed: bool, n_events: int) -> None:
        self._rule = rule
        self._graph = empty_graph(n_actors, directed, n_events)
        self._answered = np.zeros(N_ANSWERS, np.int64)
        self._count = 0
        self._committed = 0

    def advance(self, events: Stream, queries: Stream, aged_to: Floats | None = None) -> Floats:
        """Add events; answer each query from the events with a smaller tick.

        In the count of one dyad, a half-life applies up to `aged_to`, if that is given.
        """
        seen = self._count
        count = seen + len(events.time)
        self._graph = with_room(self._graph, self._rule, seen, count, len(self._graph.places) ** 2)
        new = self._graph.links[seen:count]
        new["sender"] = events.sender
        new["receiver"] = events.receiver
        new["time"] = events.time
        new["tick"] = events.tick
        new["weight"] = weights_of(events)
        time = kernel_input(queries.time)
        asked = Queries(
            kernel_input(queries.sender, np.int32),
            kernel_input(queries.receiver, np.int32),
            time,
            kernel_input(queries.tick, np.int64),
            time if aged_to is None else kernel_input(aged_to),
        )
        out = np.empty(len(time))
        sweep(self._graph, self._rule, seen, count, asked, self._answered, out)
        self._count = count
        return out

    def commit(self) -> None:
        """Make the events added so far permanent."""
        self._committed = self._count

    def rewind(self) -> None:
        """Remove the events added since the last `commit`."""
        if self._count > self._committed:
            remove_events(self._graph, self._rule, self._committed, self._count)
            self._count = self._committed


class BuiltInMachine(GraphMachine):
    """Translates a statistic's events and queries into those to which its rule applies."""

    def __init__(self, statistic: BuiltIn, history: History) -> None:
        self._statistic = statistic
        self._history = history
        rule = statistic.rule
        # Some statistics are computed for both orders of a dyad's actors, and then combined.
        self._combine: np.ufunc | None = None
        if statistic.actor in COMBINE:
            self._combine = COMBINE[statistic.actor]
        elif not history.directed and rule.family == SHIFT:
            self._combine = np.maximum
        elif not history.directed and rule.combine == ORDERED_PAIRS:
            self._combine = np.add
        n_events = len(history.events.time)
        if statistic.leg_types:
            plain = rule._replace(first=OUT, second=IN, reverse=False)
            super().__init__(plain, 4 * history.n_actors, True, n_events)
        else:
            directed = history.directed and not statistic.ignores_direction
            copies = (len(history.types) or 1) if statistic.name == AGE else 1
            super().__init__(rule, copies * history.n_actors, directed, n_events)
        if history.sequences is not None:
            self._graph.sequence[: history.n_actors] = history.sequences.of_actor

    def advance(self, events: AnyStream, queries: Stream, aged_to: Floats | None = None) -> Floats:
        """See `GraphMachine`."""
        statistic = self._statistic
        sequences = self._history.sequences
        if self._combine:
            queries = _both_ways(queries)
            aged_to = None if aged_to is None else aged_to.repeat(2)
        if statistic.leg_types:
            dyads = self._legs(statistic.as_dyads(statistic.with_weights(events)))
            queries = self._path_ends(queries)
        else:
            dyads = statistic.as_dyads(statistic.counted(events, self._history.types), sequences)
        if statistic.name == AGE:
            dyads = self._by_type(dyads)
            queries = self._by_type(queries)
        if self._combine and statistic.rule.family in (DYAD, SHIFT):
            dyads = _both_ways(dyads)
            is_original = np.arange(len(dyads.time)) % 2 == 0
            dyads = dyads.take(is_original | (dyads.sender != dyads.receiver))  # a loop counts once
        if statistic.actor == EVERYONE:
            queries = statistic.as_dyads(queries, sequences)
        elif statistic.actor is not None:
            # For a degree, the events of the actor a are stored as events of the dyad (a, a).
            queries = _one_end(queries, statistic.actor == "receiver")
            if statistic.rule.family == DYAD:
                dyads = _one_end(dyads, statistic.rule.first == IN)
        values = super().advance(dyads, queries, aged_to)
        if self._combine:
            values = self._combine(values[::2], values[1::2])
        return values.clip(max=1) if statistic.is_clipped else values

    def _by_type(self, dyads: Stream) -> Stream:
        """Give each type of event its own copy of the actors."""
        if dyads.type is None:
            return dyads
        ends = (self._node(dyads.type, actor) for actor in (dyads.sender, dyads.receiver))
        return dyads.with_ends(*ends)

    def _legs(self, events: Stream) -> Stream:
        """Turn triads whose legs count different events into plain two-paths in a larger graph.

        That graph has a node for each actor in each place of a path: start -> third -> end. An
        event is copied to each leg that counts it. One that resets the statistic goes from a start
        to an end.
        """
        statistic = self._statistic
        rule = statistic.rule
        first, second, resets = (
            statistic.has_type(events, labels, self._history.types)
            for labels in (*statistic.leg_types, statistic.types)
        )
        paths = [(_THIRD, first, second)]
        if not (self._history.directed or self._combine):  # the end can have the first leg too
            paths.append((_SECOND_THIRD, second, first))
        sides = [(OUT, events.sender, events.receiver), (IN, events.receiver, events.sender)]
        no_loop = events.sender != events.receiver  # the third actor differs from the other two
        copies = []  # which events are copied, and their nodes
        for place, at_start, at_end in paths:
            for side, actor, other in sides:
                third = self._node(place, other)
                if statistic.ignores_direction or side == rule.first:
                    copies.append((at_start & no_loop, self._node(_START, actor), third))
                if statistic.ignores_direction or side == rule.second:
                    copies.append((at_end & no_loop, third, self._node(_END, actor)))
        if rule.closes:
            ends = self._path_ends(events)
            copies.append((resets, ends.sender, ends.receiver))
        is_copied, sender, receiver = map(np.column_stack, zip(*copies, strict=True))
        return events.with_ends(sender[is_copied], receiver[is_copied], is_copied.sum(axis=1))

    def _path_ends(self, dyads: Stream) -> Stream:
        """Replace each dyad by the start and the end of its paths in the larger graph."""
        start = dyads.sender
        end = dyads.receiver
        if self._statistic.rule.reverse:
            start, end = end, start
        return dyads.with_ends(self._node(_START, start), self._node(_END, end))

    def _node(self, place: Ints | int, actor: Ints) -> Ints:
        return place * self._history.n_actors + actor


def _one_end(stream: Stream, is_receiver: bool) -> Stream:
    """Replace each dyad by (a, a), where a is its sender or its receiver."""
    actors = stream.receiver if is_receiver else stream.sender
    return stream.with_ends(actors, actors)


def _both_ways(stream: Stream) -> Stream:
    """Replace each dyad (s, r) by the two rows (s, r) and (r, s)."""
    ends = np.column_stack([stream.sender, stream.receiver])
    return stream.with_ends(ends.ravel(), ends[:, ::-1].ravel(), 2)
