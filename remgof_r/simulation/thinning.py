"""Simulating dyads in continuous time, by thinning in steps.

Take a Poisson process of unit intensity on (time, dyad, u), with u > 0. The points with
u < hazard(time, dyad) are the events of the model. Only the points with u below an upper bound of
the hazard need to be drawn, and a step is accepted only after its bound has been checked. When the
bound is raised, the points between the old and the new bound are added. No point is drawn twice or
discarded, so the log stays exact even though the bounds and the steps depend on the points so far.

Whether a point is an event depends on the earlier events, so the answer is a fixed point: guess the
events, evaluate all points at once under that guess, and repeat. Each round corrects at least
the first wrong point. So the iteration ends, with the same result as a loop over the points.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import reduce
from math import inf
from typing import NamedTuple

import numpy as np

from remgof_r.arrays import Floats, Ints
from remgof_r.covariates.scaling import Standardised
from remgof_r.covariates.statistic import Statistic
from remgof_r.errors import DataError, warn
from remgof_r.events.stream import Stream, join
from remgof_r.simulation.extremes import Extremes
from remgof_r.simulation.hazard import Box, Evaluation, Hazard, LogRate, ValueRange

MOST_EVENTS = 50_000_000
# A bound is set with more padding than its check requires, so that it is seldom raised.
_PADDING_SET = 0.15
_PADDING_NEEDED = 0.03
_MARGIN = 0.02
_FIRST_HIGH = {"open": 0.0, "decay": 8.0}
_ROUNDING = 1e-9
# Points in a step: enough to hide Python's overhead, few enough to solve in a few rounds.
_FEWEST_POINTS = 400
_USUAL_POINTS = 5_000
_MOST_POINTS = 200_000
_MOST_ROUNDS = 25
_MOST_IDLE_POINTS = 20_000_000
_MOST_IDLE_STEPS = 400

Weights = Callable[[np.random.Generator, int], Floats]
Ranges = dict[Statistic, ValueRange]


class Proposals(NamedTuple):
    """Points in time order. Their ticks are set when a step is solved."""

    stream: Stream
    height: Floats  # log(u): the point is an event if its log hazard is larger
    weights: Floats  # a column for each recipient; none if the events have no weights

    def take(self, rows: np.ndarray | slice) -> Proposals:
        """Select points."""
        return Proposals(self.stream.take(rows), self.height[rows], self.weights[rows])

    def merged(self, other: Proposals) -> Proposals:
        """Add the points of another draw."""
        stream = join([self.stream, other.stream])
        weights = np.vstack([self.weights, other.weights])
        both = Proposals(stream, np.append(self.height, other.height), weights)
        return both.take(np.argsort(stream.time, kind="stable"))


@dataclass
class Step:
    """An interval of time, with all the points below its bound."""

    start: float
    end: float
    bound: LogRate
    points: Proposals

    def split(self, time: float) -> Step:
        """End this step at `time`, and return the rest."""
        cut = np.searchsorted(self.points.stream.time, time)
        rest = replace(self, start=time, points=self.points.take(slice(cut, None)))
        self.end = time
        self.points = self.points.take(slice(cut))
        return rest


class SolvedStep(NamedTuple):
    """A step's events, and the hazards that were used to find them."""

    events: Stream
    evaluations: list[Evaluation]
    rounds: int


@dataclass
class PointProcess:
    """Draws points, and finds the events among them. Each event gives `recipients` rows."""

    hazard: Hazard
    recipients: int
    weights: Weights | None
    rng: np.random.Generator
    noise: dict[float, Floats] = field(default_factory=dict)  # of messages, by their time

    def rate(self, bound: LogRate) -> float:
        """Return the number of points in a unit of time."""
        return bound.total() * (len(self.hazard.risk.types) or 1) / self.recipients

    def draw(self, start: float, end: float, bound: LogRate) -> Proposals:
        """Draw the points at risk below a bound."""
        rng = self.rng
        types = self.hazard.risk.types
        size = rng.poisson(self.rate(bound) * (end - start))
        sender, receiver = bound.draw(size, rng)
        time = np.sort(rng.uniform(start, end, size))
        kind = rng.integers(len(types), size=size, dtype=np.int32) if types else None
        stream = Stream(sender, receiver, time, np.arange(size), kind)
        height = bound.at(stream) - rng.standard_exponential(size)
        kept = self.hazard.at_risk(stream)
        weights = np.empty((len(kept), 0))
        if self.weights is not None:
            weights = self.weights(rng, len(kept) * self.recipients).reshape(-1, self.recipients)
        return Proposals(stream.take(kept), height[kept], weights)

    def solve(self, points: Proposals, tick: int, guess: Stream | None) -> SolvedStep | None:
        """Return the events among the points, or None if that takes too many rounds.

        The points get every second tick from `tick` on. The others are for just after an event.
        `guess` has the events that were found before more points were added.
        """
        size = len(points.height)
        queries = replace(points.stream, tick=tick + 2 * np.arange(size))

        def rows_of(chosen: Ints) -> Stream:
            weight = points.weights[chosen].ravel() if self.weights else None
            rows = queries.take(chosen.repeat(self.recipients))
            return self.hazard.marked(replace(rows, weight=weight))

        if guess is None:
            guess = rows_of(np.arange(0))
        guess = replace(guess, tick=tick + 2 * np.searchsorted(queries.time, guess.time))
        exogenous = self.hazard.exogenous(queries)
        # A short step is not shortened further. It gets a round for each row, which is enough.
        most_rounds = _MOST_ROUNDS if size > _FEWEST_POINTS else size * self.recipients + 3
        for rounds in range(1, most_rounds + 1):
            at_points = self.hazard.evaluate(queries, guess, exogenous)
            evaluations = [at_points]
            chosen = np.flatnonzero(points.height < at_points.log_hazard)
            events = rows_of(chosen)
            if self.recipients > 1:
                receiver, at_options = self._receivers(queries.take(chosen), guess)
                events = replace(events, receiver=receiver)
                evaluations.append(at_options)
            is_fixed = np.array_equal((events.tick, events.receiver), (guess.tick, guess.receiver))
            if is_fixed or not self.hazard.machines:
                return SolvedStep(events, evaluations, rounds)
            guess = events
        return None

    def _receivers(self, messages: Stream, guess: Stream) -> tuple[Ints, Evaluation]:
        """Draw each further receiver from the sender's hazards. Return all, and those hazards."""
        n = self.hazard.n
        count = len(messages.time)
        everyone = np.tile(np.arange(n, dtype=np.int32), count)
        options = messages.with_ends(messages.sender.repeat(n), everyone, n)
        possible = self.hazard.at_risk(options)
        evaluation = self.hazard.evaluate(options.take(possible), guess)
        log_hazard = np.full((count, 1, n), -inf)
        # Missing or infinite hazards cause an error later, if the final guess still has them.
        log_hazard.flat[possible] = np.nan_to_num(evaluation.log_hazard, nan=-inf)
        # Gumbel-max: argmax(log hazard + Gumbel noise) is a draw in proportion to the hazards.
        # A point keeps its noise in all rounds, so that the iteration can converge.
        noise = np.empty((count, self.recipients - 1, n))
        for i, time in enumerate(messages.time.tolist()):
            if time not in self.noise:
                self.noise[time] = self.rng.gumbel(size=noise.shape[1:])
            noise[i] = self.noise[time]
        further = (log_hazard + noise).argmax(axis=2).astype(np.int32)
        return np.column_stack([messages.receiver, further]).ravel(), evaluation


class Thinning:
    """One run of a model."""

    def __init__(self, process: PointProcess) -> None:
        self._process = process
        self._hazard = hazard = process.hazard
        self._extremes = Extremes(hazard, process.rng)
        self._ranges = {
            x: ValueRange(x.support, 0.0, _FIRST_HIGH.get(x.support, 1.0)) for x in hazard.machines
        }
        self._has_open_range = any(x.is_open for x in self._ranges.values())
        self._pending: list[Step] = []  # later parts of a step whose points are drawn; next last
        self._tick = 0  # the first of the next step
        self._overshoot = 0.0  # how far a log hazard has risen above its bound
        self._usual = float(np.clip(hazard.n**2, _USUAL_POINTS, _MOST_POINTS))
        if process.recipients > 1:  # each message needs the hazard of every receiver
            most = 1e8 / max(process.recipients, 100) / hazard.n  # and noise for each recipient
            self._usual = max(min(self._usual / 8, most), _FEWEST_POINTS)
        self._size = self._usual  # the points that a step aims at

    def resume(self, history: Stream, now: float) -> None:
        """Start after the events that the hazard has, with the ranges of the statistics then."""
        self._extremes.add(history)
        self._tick = int(history.tick[-1]) + 2
        probe = self._extremes.probe(history.take(slice(0)), (now, self._tick - 1), everyone=True)
        self._ranges = _widened(self._ranges, probe)

    def run(self, n_events: int | None, end: float, now: float = 0.0) -> Stream:
        """Return the events from `now` up to `end`, and no more than `n_events` of them."""
        wanted = n_events or inf
        parts = []
        count = 0
        idle_points = 0.0
        idle_steps = 0
        self._size = min(self._usual, max(wanted, _FEWEST_POINTS))
        rate = self._process.rate(self._bound(now, now, self._ranges))
        length = self._size / rate if 0 < rate < inf else 1.0
        while now < end and count < wanted:
            if self._pending:
                step = self._pending.pop()
                self._raise_bound(step, self._ranges)  # they may have grown since it was drawn
            else:
                step = self._new_step(now, min(now + length, end))
            events, _, rounds = self._settle(step, wanted - count)
            parts.append(events)
            count += len(events.time)
            now = step.end
            length = step.end - step.start
            points = self._process.rate(step.bound) * length
            factor = 0.7 if rounds > 12 else 1.3 if rounds < 9 else 1.0
            self._size = min(max(self._size * factor, _FEWEST_POINTS), self._usual)
            length *= min(self._size / max(points, 1.0), 2.0)
            idle_points += points
            idle_steps += points < 1
            if len(events.time):
                idle_points = 0.0
                idle_steps = 0
            if idle_points > _MOST_IDLE_POINTS or (idle_steps > _MOST_IDLE_STEPS and end == inf):
                raise DataError(
                    f"The process has stalled after {count:,} events: no dyad is at risk, or all "
                    "hazards have fallen far below the highest they could reach. Give an earlier "
                    "end=, fewer n_events=, weaker effects or a closer max_hazard=. In a product, "
                    "centre a covariate that is far from 0."
                )
            if min(count, wanted) > MOST_EVENTS:
                raise DataError(
                    f"There are over {MOST_EVENTS:,} events by time {now:.6g}. "
                    "Lower baseline= or end=, or stop at fewer events with n_events=."
                )
        if self._overshoot:
            warn(
                "A hazard rose above the bound found for it, so a term has a peak too narrow to be "
                "seen on a grid. The bound was raised from there on, but events at peaks that went "
                "unnoticed are missing. For an exact log, give max_hazard=."
            )
        return join(parts).take(slice(n_events))

    def _new_step(self, start: float, end: float) -> Step:
        """Draw the points of a step, which ends sooner if they would be too many."""
        while True:
            bound = self._bound_to_set(start, end, self._ranges)
            share = self._share_to_keep(bound, end - start)
            if share == 1:
                return Step(start, end, bound, self._process.draw(start, end, bound))
            end = _earlier_end(start, end, share)

    def _settle(self, step: Step, wanted: float) -> SolvedStep:
        """Solve a step; raise its bound or shorten it until all hazards are below the bound."""
        guess = None
        while True:
            solved = self._process.solve(step.points, self._tick, guess)
            guess = None
            if solved is None:
                self._shorten(step, 0.5)
                continue
            events, evaluations, _ = solved
            if len(events.time) > wanted and events.time[-1] > events.time[int(wanted) - 1]:
                # What happens after the last event wanted must not be able to cause an error.
                self._pending.append(step.split(np.nextafter(events.time[int(wanted) - 1], inf)))
                continue
            last_tick = self._tick + 2 * len(step.points.height)
            end = step.end, last_tick
            if self._ranges:
                evaluations.append(self._extremes.probe(events, end, everyone=self._has_open_range))
            hidden = self._extremes.hidden(events, (step.start, self._tick), end, self._ranges)
            seen = self._ranges | {x: self._ranges[x].widened(span) for x, span in hidden.items()}
            seen = reduce(_widened, evaluations, seen)
            if self._holds(step, seen, evaluations):
                break
            self._raise_bound(step, seen)
            guess = events.take(events.time < step.end)

        self._hazard.add(events)
        self._extremes.add(events)
        self._tick = last_tick + 2
        self._process.noise = {t: x for t, x in self._process.noise.items() if t >= step.end}
        # Narrower ranges give the next step a lower bound, and so fewer points.
        probed = evaluations[-1].rows
        for statistic, old in seen.items():
            if isinstance(statistic, Standardised):  # its range shrinks as the history grows
                seen[statistic] = ValueRange(old.support, 0.0, 0.0).widened(hidden[statistic])
            elif old.is_open and self._extremes.probes_all_dyads and probed.size:
                seen[statistic] = replace(old, low=probed.statistic(statistic).min())
        self._ranges = seen
        return solved

    def _holds(self, step: Step, seen: Ranges, evaluations: list[Evaluation]) -> bool:
        """Whether the bound holds for the ranges seen, and for every hazard that was evaluated."""
        if seen != self._ranges and not any(
            step.bound.covers(self._bound(step.start, step.end, seen, padding))
            for padding in (_PADDING_NEEDED, _PADDING_SET)  # a wider grid can give a lower bound
        ):
            return False
        for evaluation in evaluations:
            self._hazard.check(evaluation)
            stream, _, log_hazard = evaluation
            excess = log_hazard - step.bound.at(stream)
            if (excess > _ROUNDING).any():
                row = np.nanargmax(excess)
                if self._hazard.limit is not None or excess[row] == inf:
                    raise DataError(
                        f"A hazard of {np.exp(log_hazard[row]):.6g} at time {stream.time[row]:.6g} "
                        "is above the bound. Give a max_hazard= that no dyad ever exceeds."
                    )
                self._overshoot += excess[row] + np.log(1.5)
                return False
        return True

    def _raise_bound(self, step: Step, ranges: Ranges) -> None:
        """Add the points up to the bound for these ranges. If they are too many, end sooner."""
        while not step.bound.covers(bound := self._bound_to_set(step.start, step.end, ranges)):
            bound = bound.union(step.bound)
            share = self._share_to_keep(bound, step.end - step.start)
            if share == 1:
                new = self._process.draw(step.start, step.end, bound)
                step.points = step.points.merged(new.take(new.height >= step.bound.at(new.stream)))
                step.bound = bound
                return
            self._shorten(step, share)
            ranges = self._ranges  # the shorter step may not reach the wider ones

    def _shorten(self, step: Step, share: float) -> None:
        self._pending.append(step.split(_earlier_end(step.start, step.end, share)))

    def _share_to_keep(self, bound: LogRate, length: float) -> float:
        """Return the share of a step that does not have too many points below a bound."""
        points = self._process.rate(bound) * length
        if points <= 3 * self._size:
            return 1.0
        return max(self._size / points, 0.2) if points < inf else 0.2

    def _bound_to_set(self, start: float, end: float, ranges: Ranges) -> LogRate:
        bound = self._bound(start, end, ranges, _PADDING_SET)
        return bound.plus(_MARGIN) if self._hazard.limit is None else bound

    def _bound(self, start: float, end: float, ranges: Ranges, padding: float = 0.0) -> LogRate:
        return self._hazard.bound(Box(start, end, ranges, padding)).plus(self._overshoot)


def _widened(ranges: Ranges, evaluation: Evaluation) -> Ranges:
    return {x: old.widened(evaluation.rows.statistic(x)) for x, old in ranges.items()}


def _earlier_end(start: float, end: float, share: float) -> float:
    length = (end - start) * share
    if length < 1e-11 * start or length < 1e-200:
        raise DataError(
            f"The process explodes at time {start:.6g}: events come faster than times "
            "can be told apart. Weaken the effects that feed on themselves, for example "
            "with log1p() around a count, or stop sooner."
        )
    return start + length
