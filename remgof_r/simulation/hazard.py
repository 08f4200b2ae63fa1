"""The log hazard of a simulated model, and its upper bound during an interval of time.

The user's functions can only be called, not analysed. So they are evaluated on a grid of times and
of values of the statistics, and each maximum is extrapolated between the points of the grid.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from remgof_r.arrays import Floats, Ints
from remgof_r.covariates.expression import parse_expression
from remgof_r.covariates.statistic import Statistic
from remgof_r.design.inputs import period_numbers
from remgof_r.errors import DataError, FormulaError
from remgof_r.events.stream import Stream
from remgof_r.risk.lookup import ROLES
from remgof_r.simulation.model import Columns, Effect, Factor, product
from remgof_r.table.scope import TableScope

_MOST_ACTORS_WITH_DYAD_TERMS = 2_000
_GRID_ROWS = 20_000
_MOST_GRID_ROWS = 40_000_000
_FEWEST_POINTS = 5
_MOST_TIMES = 1025
_MOST_VALUES = 129
_MOST_PERIODS = 10_000  # in one step of several thousand candidate events


@dataclass(frozen=True)
class LogRate:
    """log rate(s, r) = a + b[s] + c[r] + d[s, r], for n actors. Each table is keyed by its shape.

    Only a is required. Without d, time and memory grow with n, not with n * n.
    """

    n: int
    tables: dict[tuple[int, ...], Floats]

    def plus(self, values: Floats | float) -> LogRate:
        """Add a number or a table."""
        table = np.atleast_2d(values)
        total = self.tables.get(table.shape, 0.0) + table
        return LogRate(self.n, self.tables | {table.shape: total})

    def covers(self, other: LogRate) -> bool:
        """Whether each table is at least as high as the other's."""
        return all((table >= other.tables[shape]).all() for shape, table in self.tables.items())

    def union(self, other: LogRate) -> LogRate:
        """Return the maximum of the two, table by table."""
        shapes = self.tables | other.tables
        highest = {x: np.maximum(self.tables.get(x, 0.0), other.tables.get(x, 0.0)) for x in shapes}
        return LogRate(self.n, highest)

    def at(self, dyads: Stream) -> Floats:
        """Return the log rate of some dyads."""
        total = np.zeros(len(dyads.time))
        for (n_rows, n_columns), table in self.tables.items():
            total += table[
                dyads.sender if n_rows > 1 else 0, dyads.receiver if n_columns > 1 else 0
            ]
        return total

    def total(self) -> float:
        """Return the rate summed over all ordered pairs."""
        sums = (np.log(self.n) if table is None else _log_sum(table) for table in self._independent)
        return float(np.exp(self.tables[1, 1].item() + sum(sums)))

    def draw(self, size: int, rng: np.random.Generator) -> list[Ints]:
        """Draw the senders and the receivers of ordered pairs, in proportion to their rates."""
        picks = [self._pick(table, size, rng).astype(np.int32) for table in self._independent]
        return list(np.divmod(picks[0], self.n)) if len(picks) == 1 else picks

    @cached_property
    def _independent(self) -> list[Floats | None]:
        """The tables of the sender and of the receiver, or else their joint table."""
        n = self.n
        margins = [self.tables.get((n, 1)), self.tables.get((1, n))]
        if (n, n) not in self.tables:
            return margins
        return [sum((table for table in margins if table is not None), self.tables[n, n])]

    def _pick(self, table: Floats | None, size: int, rng: np.random.Generator) -> Ints:
        if table is None or not size:  # without a draw, all rates may be 0
            return rng.integers(self.n, size=size)
        shares = softmax(table).ravel()
        if size < table.size:
            return rng.choice(table.size, size, p=shares)
        # For many draws from few cells, counting is faster than searching.
        return rng.permutation(np.arange(table.size).repeat(rng.multinomial(size, shares)))


def _log_sum(table: Floats) -> float:
    top = table.max()
    return float(top + np.log(np.exp(table - top).sum()) if np.isfinite(top) else top)


@dataclass(frozen=True)
class ValueRange:
    """The range of a statistic's values so far. For a decay x, it is the range of -log(x)."""

    support: str
    low: float
    high: float

    @property
    def is_open(self) -> bool:
        """Whether the statistic has no upper limit that is known in advance."""
        return self.support in ("count", "open")

    def widened(self, values: Floats) -> ValueRange:
        """Return the range that also contains these values."""
        if self.support == "decay":
            least = values.min(where=values > 0, initial=1.0)
            return replace(self, high=max(self.high, -np.log(least)))
        if not self.is_open:
            return self
        return replace(self, low=values.min(initial=self.low), high=values.max(initial=self.high))

    def grid(self, points: int, padding: float) -> Floats:
        """Return a grid over the range, extended by the share `padding` of its length."""
        if self.support == "binary":
            return np.array([0.0, 1.0])
        if self.support == "decay":
            ages = np.exp(np.linspace(np.log(self.high * (1 + padding)), -8, points - 2))
            return np.concatenate([[0.0], np.exp(-ages), [1.0]])
        extra = padding * (self.high - self.low) if self.is_open else 0.0
        low = self.low - extra if self.low < 0 else max(self.low - extra, 0.0)
        return np.linspace(low, self.high + extra, points)


@dataclass(frozen=True)
class Box:
    """An interval of time, and the range of each statistic in it."""

    start: float
    end: float
    ranges: Mapping[Statistic, ValueRange]
    padding: float  # see `ValueRange.grid`


class Evaluation(NamedTuple):
    """Dyads at given times, their columns and their log hazards."""

    stream: Stream
    rows: TableScope
    log_hazard: Floats


class Hazard:
    """The effects of a model, and the state of their statistics after the events so far.

    `limit` is a hazard that the user says no dyad exceeds.
    """

    def __init__(self, effects: list[Effect], columns: Columns, limit: float | None) -> None:
        risk = self.risk = columns.risk
        if risk.once:
            fired = parse_expression("repetition(form='indicator')")
            only_once = columns.factor(lambda x: np.log(1 - x), fired)
            effects = [*effects, Effect("once=True", [only_once])]
        self.columns = columns
        self.limit = limit
        self.n = len(risk.actors)
        self._effects = effects
        self._endogenous = []
        self._timed = []  # the others that depend on the time or the type
        self._fixed = LogRate(self.n, {}).plus(0.0)  # the effects that depend only on the dyad
        statistics: list[Statistic] = []
        for effect in effects:
            reads = {name for factor in effect.factors for name in factor.reads}
            needed = [x for factor in effect.factors for x in factor.statistics]
            statistics += needed
            if needed:
                self._endogenous.append(effect)
            elif reads & {"time", "type"}:
                self._timed.append(effect)
            else:
                shape, sender, receiver = self._dyads(reads)
                rows = columns.scope(Stream(sender, receiver, np.zeros(len(sender)), sender), {})
                self._fixed = self._fixed.plus(effect.evaluate(rows).reshape(shape))
        self.machines = {
            x: x.on_clock(columns.template.rows.clock).start_on(risk) for x in statistics
        }
        self._constant_bound = self._bound_for_all_times()

    def at_risk(self, rows: Stream) -> Ints:
        """Return the positions of the rows that are at risk, whatever the history."""
        inside = self.risk.contains(rows.sender, rows.receiver, rows.time, rows.type)
        return np.flatnonzero(inside & (self.risk.directed | (rows.sender <= rows.receiver)))

    def add(self, events: Stream) -> None:
        """Make events part of the history."""
        for machine in self.machines.values():
            machine.rewind()
            machine.advance(events, events.take(slice(0)))
            machine.commit()

    def exogenous(self, queries: Stream) -> Floats:
        """Return the part of the log hazards that no event can change."""
        terms = (effect.evaluate(self.columns.scope(queries, {})) for effect in self._timed)
        return sum(terms, self._fixed.at(queries))

    def evaluate(
        self, queries: Stream, guess: Stream, exogenous: Floats | None = None
    ) -> Evaluation:
        """Return the log hazards if the events `guess` follow the history."""
        if exogenous is None:
            exogenous = self.exogenous(queries)
        values = {}
        for statistic, machine in self.machines.items():
            machine.rewind()
            values[statistic] = machine.advance(guess, queries)
        rows = self.columns.scope(queries, values)
        return Evaluation(queries, rows, self.endogenous(rows, exogenous))

    def endogenous(self, rows: TableScope, exogenous: Floats) -> Floats:
        """Add the terms that depend on the history."""
        return sum((effect.evaluate(rows) for effect in self._endogenous), exogenous)

    def most_rows(self, n_events: int | None) -> int | None:
        """Return a number of further rows that holds so many events."""
        return n_events

    def marked(self, events: Stream) -> Stream:
        """Complete the marks of events that follow the history."""
        return events

    def check(self, evaluation: Evaluation) -> None:
        """Refuse a hazard that is missing or infinite, and name the term that causes it."""
        stream, rows, log_hazard = evaluation
        is_valid = log_hazard < np.inf
        if is_valid.all():
            return
        row = is_valid.argmin()
        values = {effect.label: effect.evaluate(rows)[row] for effect in self._effects}
        label = next((k for k, value in values.items() if not value < np.inf), "the sum of terms")
        actors = self.risk.actors
        raise DataError(
            f"The log hazard of {actors[stream.sender[row]]} -> {actors[stream.receiver[row]]} "
            f"at time {stream.time[row]:.6g} is {values.get(label, np.inf)}, because of {label}. "
            "A hazard must be bounded, not negative and not missing: check the term's covariates, "
            "and its value when a statistic is 0."
        )

    def bound(self, box: Box) -> LogRate:
        """Bound the log hazard of every dyad within a box."""
        bound = self._constant_bound
        risk = self.risk
        if risk.presence is not None:
            present = np.log(risk.presence.during(box.start, box.end), dtype=float)
            bound = bound.plus(present[:, None]).plus(present)
        if self.limit is not None:
            return bound
        for effect in self._timed + self._endogenous:
            grids = [self._on_grid(effect.label, factor, box) for factor in effect.factors]
            bound = bound.plus(_largest_product(*grids))
        if (self.n, self.n) in bound.tables and not risk.loops:
            bound = bound.plus(np.diag(np.full(self.n, -np.inf)))
        return bound

    def _bound_for_all_times(self) -> LogRate:
        """Return the part of the bound that never changes; dyads never at risk get no points."""
        risk = self.risk
        n = self.n
        bound = LogRate(n, {shape: _filled(table) for shape, table in self._fixed.tables.items()})
        if self.limit is not None:
            bound = LogRate(n, {}).plus(np.log(float(self.limit)))
        for shape, can in (((n, 1), risk.senders), ((1, n), risk.receivers)):
            if can is not None:
                bound = bound.plus(np.log(can, dtype=float).reshape(shape))
        if risk.allowed is not None and n <= _MOST_ACTORS_WITH_DYAD_TERMS:
            allowed = np.isin(risk.keys(*np.indices((n, n))), risk.allowed.dyads())
            bound = bound.plus(np.log(allowed, dtype=float))
        return bound

    def _dyads(self, reads: Collection[str]) -> tuple[list[int], Ints, Ints]:
        """Return the shape of a table for what reads these roles, and each cell's two actors."""
        shape = [self.n if role in reads else 1 for role in ROLES]
        if min(shape) > _MOST_ACTORS_WITH_DYAD_TERMS:
            raise DataError(
                f"A term that differs by dyad takes {self.n**2:,} numbers for {self.n:,} "
                f"actors; the limit is {_MOST_ACTORS_WITH_DYAD_TERMS:,} actors. Use fewer, "
                "or only terms of the sender, of the receiver and of statistics."
            )
        sender, receiver = np.indices(shape).reshape(2, -1)
        return shape, sender, receiver

    def _on_grid(self, label: str, factor: Factor, box: Box) -> _GridValues:
        """Evaluate a factor on a grid: of each statistic, then time, type, sender and receiver."""
        of_dyads, sender, receiver = self._dyads(factor.reads)
        is_timed = "time" in factor.reads
        continuous = sum(x.support != "binary" for x in factor.statistics) + is_timed
        # An odd number of points has one in the middle.
        points = max(
            int((_GRID_ROWS / len(sender)) ** (1 / max(continuous, 1))) | 1, _FEWEST_POINTS
        )
        axes: list[np.ndarray] = [
            box.ranges[x].grid(min(points, _MOST_VALUES), box.padding) for x in factor.statistics
        ]
        if factor.every is None:
            axes.append(
                np.linspace(box.start, box.end, min(points, _MOST_TIMES) if is_timed else 1)
            )
        smooth = [i for i, axis in enumerate(axes) if len(axis) > 2]
        if factor.every is not None:  # one time in each period gives the exact bound
            axes.append(_period_middles(label, factor.every, box))
        axes.append(np.arange(len(self.risk.types) if "type" in factor.reads else 1))
        shape = (*map(len, axes), *of_dyads)
        if prod(shape) > _MOST_GRID_ROWS:
            raise FormulaError(
                f"{label} has too many inputs for its largest value to be found. "
                "Split it into several terms, or give max_hazard=."
            )
        grids = np.meshgrid(*axes, np.arange(len(sender)), indexing="ij", copy=False)
        *values, time, kind, dyad = map(np.ravel, grids)
        stream = Stream(sender[dyad], receiver[dyad], time, dyad, kind)
        rows = self.columns.scope(stream, dict(zip(factor.statistics, values, strict=True)))
        return _GridValues(factor.evaluate(rows).reshape(shape), smooth)


def _period_middles(label: str, every: float, box: Box) -> Floats:
    first, last = period_numbers(np.array([box.start, box.end]), every)
    if last - first > _MOST_PERIODS:
        raise FormulaError(
            f"{label} has over {_MOST_PERIODS:,} periods between the times {box.start:.6g} and "
            f"{box.end:.6g}, most of them without an event. Give a longer period."
        )
    return (np.arange(first, last + 1) + 0.5) * every


class _GridValues(NamedTuple):
    """A factor's values on a grid, whose last two axes are the sender and the receiver."""

    values: Floats
    smooth: list[int]  # the axes along which there are values between the grid's points

    @property
    def axes(self) -> tuple[int, ...]:
        """All axes except those of the actors."""
        return tuple(range(self.values.ndim - 2))

    def maximum(self) -> Floats:
        """Bound the values from above, by extending the line through each two neighbouring points.

        The bound is valid if the function is concave around its maxima.
        """
        # A grid holds combinations that no history can produce, so missing values are ignored.
        finite = np.where(np.isfinite(self.values), self.values, np.nan)
        bound = top = np.fmax.reduce(finite, self.axes)
        for axis in self.smooth:
            line = np.moveaxis(finite, axis, 0)
            slope = np.diff(line, axis=0)
            from_left = line[1:-1] + np.maximum(slope[:-1], 0)
            from_right = line[1:-1] - np.minimum(slope[1:], 0)
            caps = [from_right[:1], np.minimum(from_left[:-1], from_right[1:]), from_left[-1:]]
            bound = bound + np.fmax(np.fmax.reduce(np.concatenate(caps), self.axes) - top, 0)
        return np.where((self.values == -np.inf).all(self.axes), -np.inf, _filled(bound))

    def extremes(self) -> tuple[Floats, Floats]:
        """Bound the values from below and from above."""
        low = -self._replace(values=-self.values).maximum()
        # Extrapolation must not turn a factor that is never negative into one that is.
        return np.where((self.values < 0).any(self.axes), low, low.clip(0)), self.maximum()


def _largest_product(main: _GridValues, by: _GridValues | None = None) -> Floats:
    """A product is largest at one of the four combinations of its factors' extremes."""
    if by is None:
        return main.maximum()
    corners = [product(x, y) for x, y in itertools.product(main.extremes(), by.extremes())]
    return _filled(np.fmax.reduce(corners))


def _filled(bounds: Floats) -> Floats:
    """Give dyads without a value the highest bound, so that they are drawn and cause an error."""
    known = bounds < np.inf
    if known.all():
        return bounds
    finite = bounds[np.isfinite(bounds)]
    return np.where(known, bounds, finite.max() if len(finite) else 0.0)
