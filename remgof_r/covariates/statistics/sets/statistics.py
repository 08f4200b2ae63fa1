"""Exact repetition, subset repetition and interaction among receivers (Lerner and Lomi 2023).

An event has the senders A and the receivers J; an undirected one has only J. Sums are over the
earlier events m, with the weights w_m, and C is the binomial coefficient.

    exact_repetition    sum of w_m over the events with A_m = A and J_m = J
    subset_repetition   sum of w_m C(|A_m & A|, p) C(|J_m & J|, q)
    among_receivers     sum of w_m |A_m & J| C(|J_m & J|, q)

References
----------
Lerner, J. and Lomi, A. (2023). Relational hyperevent models for polyadic interaction networks.
Journal of the Royal Statistical Society (A) 186, 577-600.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import comb

from remgof_r.arrays import Floats, Ints
from remgof_r.covariates.statistics.base import Follower, Machine, Statistic
from remgof_r.covariates.statistics.builtin import BuiltIn, of_types
from remgof_r.covariates.statistics.machine import GraphMachine
from remgof_r.covariates.statistics.rule import IN, OUT
from remgof_r.covariates.statistics.sets.dense import DenseOverlaps, has_dense_overlaps
from remgof_r.covariates.statistics.sets.machines import Overlaps, SetTable
from remgof_r.errors import FormulaError
from remgof_r.events.actor_sets import ActorSets, Unit, run_sums, split
from remgof_r.events.clock import Clock
from remgof_r.events.stream import TWO_MODE, UNDIRECTED, History, HyperKind, HyperStream, Stream

_HALF = 1 << 16  # the number of a set is stored as a dyad of two numbers below this


@dataclass(frozen=True)
class SetStatistic(Statistic):
    """A function of a whole hyperedge."""

    counted: BuiltIn  # has the options of a count; its own value is a receiver's in-degree

    @property
    def ends(self) -> frozenset[str]:
        """It reads no single actor."""
        return frozenset()

    @property
    def unscaled(self) -> BuiltIn:
        """A statistic of dyads with the same time options."""
        return self.counted

    def on_clock(self, clock: Clock | None) -> Self:
        """Return the statistic with its durations as numbers in the log's time unit."""
        return replace(self, counted=self.counted.on_clock(clock))

    def start(self, n_actors: int, types: tuple[str, ...], directed: bool) -> Machine:
        """Refuse a log of dyads."""
        raise FormulaError(
            f"{self.counted.name}() is a statistic of hyperevents, but these events are dyads. "
            "Read the log with group=, or use repetition(form='count')."
        )

    def start_for(self, history: History) -> Follower:
        """Return a machine that will be given these events."""
        if not isinstance(history.events, HyperStream):
            return super().start_for(history)
        self.counted.refuse_units()
        return self._start(history, history.events.kind)

    @abstractmethod
    def _start(self, history: History, kind: HyperKind) -> Follower: ...


@dataclass(frozen=True)
class ExactRepetition(SetStatistic):
    """Unless it is `ordered`, the same actors in any roles are the same set."""

    ordered: bool = True

    def _start(self, history: History, kind: HyperKind) -> Follower:
        return _Exact(self, history)


@dataclass(frozen=True)
class SubsetRepetition(SetStatistic):
    """With `among`, the actors looked for among earlier senders are the receivers."""

    orders: tuple[int, int] = (0, 1)
    mean: bool = True
    among: bool = False
    same_sender: bool = False

    def _start(self, history: History, kind: HyperKind) -> Follower:
        name = self.counted.name
        p = self.orders[0]
        if kind == UNDIRECTED and p:
            raise FormulaError(
                f"Undirected hyperevents have no sender, but this {name}() needs one. "
                "Use subset_repetition() with one number as its order."
            )
        if kind == TWO_MODE and self.same_sender:
            raise FormulaError(
                f"In {name}(), same_sender is for events with one sender. Give an order for the "
                f"senders and one for the receivers, as in order=(1, {self.orders[1]})."
            )
        return _Subsets(self, history)


class _Exact:
    """Counts the events of a set as those of a dyad, which stands for the set's number."""

    def __init__(self, statistic: ExactRepetition, history: History) -> None:
        self._statistic = statistic
        self._history = history
        self._table = SetTable()
        self._counts = GraphMachine(statistic.counted.rule, _HALF, directed=True)

    def advance(self, events: Any, queries: Any) -> Floats:
        events = _counted(self._statistic, self._history, events)
        numbers = self._table.add(self._sets(events))
        found = self._table.find(self._sets(queries))
        known = np.flatnonzero(found >= 0)
        values = np.zeros(len(found))
        asked = self._dyads(found[known], queries.time[known], queries.tick[known])
        added = replace(self._dyads(numbers, events.time, events.tick), weight=events.weight)
        values[known] = self._counts.advance(added, asked)
        return values

    def _sets(self, stream: HyperStream) -> ActorSets:
        if self._statistic.ordered:
            return stream.receivers.beside(stream.senders, self._history.n_actors)
        return stream.receivers.union(stream.senders)

    @staticmethod
    def _dyads(numbers: Ints, time: Floats, tick: Ints) -> Stream:
        return Stream(numbers // _HALF, numbers % _HALF, time, tick)


class _Subsets:
    """Without matrices, a subset with at most one actor in each role has a count of dyads."""

    def __init__(self, statistic: SubsetRepetition, history: History) -> None:
        self._statistic = statistic
        self._history = history
        count = statistic.counted
        p, q = statistic.orders
        self._unit: Unit | None = None
        self._machine: Follower
        if has_dense_overlaps(count.rule, history, statistic.orders):
            self._machine = DenseOverlaps(count.rule, history, statistic.orders)
        elif max(p, q) > 1 or statistic.among:
            self._machine = Overlaps(count.rule, history, statistic.orders)
        else:
            self._unit = "pairs" if p == q else "senders" if p else "receivers"
            actor = None if p == q else "sender" if p else "receiver"
            count = replace(count, actor=actor, rule=count.rule._replace(first=OUT if p else IN))
            self._machine = count.start(history.n_actors, history.types, directed=True)
        self._divisors = _divisors(statistic, history.n_actors)

    def advance(self, events: Any, queries: Any) -> Floats:
        statistic = self._statistic
        if self._unit is not None:
            counts, sender, receiver = split(queries.senders, queries.receivers, self._unit)
            dyads = Stream(
                sender, receiver, queries.time.repeat(counts), queries.tick.repeat(counts)
            )
            sums = run_sums(self._machine.advance(events, dyads), counts)
        else:
            asked = replace(queries, senders=queries.receivers) if statistic.among else queries
            sums = self._machine.advance(_counted(statistic, self._history, events), asked)
        for sets, divisors in zip(
            (queries.senders, queries.receivers), self._divisors, strict=True
        ):
            if divisors is not None:
                sets.divide(sums, divisors)
        return sums


def _divisors(statistic: SubsetRepetition, n_actors: int) -> tuple[Floats | None, Floats]:
    """Count the subsets of each number of senders and of receivers. Too few receivers give 0."""
    p, q = statistic.orders
    sizes = np.arange(n_actors + 1)
    subsets = comb(sizes, q) if not statistic.among else sizes * comb(sizes - 1, q)
    of_receivers = np.where(subsets > 0, subsets if statistic.mean else 1, np.inf)
    if statistic.mean and p and not (statistic.among or statistic.same_sender):
        return np.maximum(comb(sizes, p), 1), of_receivers
    return None, of_receivers


def _counted(statistic: SetStatistic, history: History, events: HyperStream) -> HyperStream:
    """Select the events by type, and keep their weights only if they count."""
    count = statistic.counted
    return of_types(count.with_weights(events), count.selects(count.types, history.types))
