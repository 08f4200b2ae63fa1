"""Thinning in steps of time. A step is accepted only after its upper bound has been checked."""

from dataclasses import replace
from math import inf

import numpy as np

from remgof_r.covariates.scaling import Standardised
from remgof_r.covariates.statistic import Statistic
from remgof_r.errors import DataError
from remgof_r.events.stream import Stream, join
from remgof_r.simulation.bounds import Box, ValueRange
from remgof_r.simulation.candidates import PointProcess, Step
from remgof_r.simulation.limits import MOST_EVENTS
from remgof_r.simulation.rates import LogRate
from remgof_r.simulation.solver import Evaluation, SolvedStep, Solver

Ranges = dict[Statistic, ValueRange]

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


class Stepper:
    """One run of a model. `overshoot` is how far the log hazard rose above its bound, if it did."""

    def __init__(self, process: PointProcess) -> None:
        self._process = process
        self._hazard = process.hazard
        self._solver = Solver(process)
        self._ranges = {
            s: ValueRange(s.support, 0.0, _FIRST_HIGH.get(s.support, 1.0))
            for s in self._hazard.statistics
        }
        self._open = any(found.is_open for found in self._ranges.values())
        self._pending: list[Step] = []
        n = self._hazard.columns.n
        self._usual = float(np.clip(n * n, _USUAL_POINTS, _MOST_POINTS))
        if process.recipients > 1:  # each message needs the hazard of every receiver
            self._usual = max(min(self._usual / 8, 1e6 / n), _FEWEST_POINTS)
        self._size = self._usual
        self.overshoot = 0.0

    def resume(self, history: Stream, now: float) -> None:
        """Start after these events, with the ranges that the statistics have then."""
        self._solver.resume(history)
        if self._hazard.statistics:
            rows = self._solver.probe(history.take(slice(0)), now, everyone=True).rows
            self._ranges = {s: x.widened(rows.statistic(s)) for s, x in self._ranges.items()}

    def run(self, n_events: int | None, end: float, now: float = 0.0) -> Stream:
        """Return the events from `now` up to `end`, and no more than `n_events` of them."""
        parts = []
        count = 0
        idle_points = 0.0
        idle_steps = 0
        self._size = min(self._usual, max(n_events or inf, _FEWEST_POINTS))
        rate = self._process.rate(self._bound(Step(now, now), self._ranges, 0.0))
        length = self._size / rate if 0 < rate < inf else 1.0
        while now < end and (n_events is None or count < n_events):
            step = self._pending.pop() if self._pending else Step(now, min(now + length, end))
            solved = self._solve(step, inf if n_events is None else n_events - count)
            parts.append(solved.events)
            count = count + len(solved.events.time)
            now = step.end
            length = step.end - step.start
            points = self._process.rate(step.bound) * length if step.bound else 0.0
            factor = 0.7 if solved.rounds > 12 else 1.3 if solved.rounds < 9 else 1.0
            self._size = min(max(self._size * factor, _FEWEST_POINTS), self._usual)
            length *= min(self._size / max(points, 1.0), 2.0)
            idle_points += points
            if points < 1:
                idle_steps += 1
            if len(solved.events.time):
                idle_points = 0.0
                idle_steps = 0
            if idle_points > _MOST_IDLE_POINTS or (idle_steps > _MOST_IDLE_STEPS and end == inf):
                raise DataError(
                    f"The process has stalled after {count:,} events: no dyad is at risk, or all "
                    "hazards have fallen far below the highest they could reach. Give an earlier "
                    "end=, fewer n_events=, weaker effects or a closer max_hazard=. In a product, "
                    "centre a covariate that is far from 0."
                )
            if min(count, n_events or inf) > MOST_EVENTS:
                raise DataError(
                    f"There are over {MOST_EVENTS:,} events by time {now:.6g}. "
                    "Lower baseline= or end=, or stop at fewer events with n_events=."
                )
        return join(parts).take(slice(n_events))

    def _solve(self, step: Step, wanted: float) -> SolvedStep:
        """Solve a step; raise its bound or shorten it until all hazards are below the bound."""
        seen = self._ranges
        guess = None
        while True:
            old_end = step.end
            self._draw_points(step, seen)
            if step.end < old_end:
                guess = None
            assert step.points is not None
            size = len(step.points.height)
            enough = size * self._process.recipients + 3  # each round corrects at least one row
            max_rounds = _MOST_ROUNDS if size > _FEWEST_POINTS else enough
            solved = self._solver.solve(step.points, guess, max_rounds)
            if solved is None:
                self._shorten(step, 0.5)
                seen = self._ranges
                guess = None
                continue
            checked = solved.checked
            guess = solved.events
            if len(guess.time) > wanted and guess.time[-1] > guess.time[int(wanted) - 1]:
                # What happens after the last event wanted must not be able to cause an error.
                last = guess.time[int(wanted) - 1]
                self._pending.append(step.split(np.nextafter(last, inf)))
                guess = guess.take(np.flatnonzero(guess.time <= last))
                continue
            if self._hazard.statistics:
                checked = [*checked, self._solver.probe(guess, step.end, everyone=self._open)]
            extremes = self._solver.extremes(guess, step, self._ranges)
            seen = self._ranges | {s: self._ranges[s].widened(x) for s, x in extremes.items()}
            for _, rows, _ in checked:
                seen = {s: old.widened(rows.statistic(s)) for s, old in seen.items()}
            if self._holds(step, seen, checked):
                self._solver.commit(step.end)
                self._ranges = self._next_ranges(seen, checked[-1])
                for s, values in extremes.items():
                    if isinstance(s, Standardised):  # its range shrinks as the history grows
                        self._ranges[s] = ValueRange(s.support, 0.0, 0.0).widened(values)
                return solved

    def _draw_points(self, step: Step, ranges: Ranges) -> None:
        """Draw the points that a step needs, first shortening it if they would be too many."""
        while True:
            bound = self._bound(step, ranges, _PADDING_SET)
            if self._hazard.limit is None:
                bound = bound.plus(_MARGIN)
            if step.bound is not None:
                if step.bound.covers(bound):
                    return
                bound = bound.union(step.bound)
            points = self._process.rate(bound) * (step.end - step.start)
            if points <= 3 * self._size:
                self._process.raise_bound(step, bound)
                return
            self._shorten(step, max(self._size / points, 0.2) if points < inf else 0.2)
            ranges = self._ranges

    def _shorten(self, step: Step, share: float) -> None:
        length = (step.end - step.start) * share
        if length < 1e-11 * step.start or length < 1e-200:
            raise DataError(
                f"The process explodes at time {step.start:.6g}: events come faster than times "
                "can be told apart. Weaken the effects that feed on themselves, for example "
                "with log1p() around a count, or stop sooner."
            )
        rest = step.split(step.start + length)
        # The rest must be kept if points have been drawn in it, or after it.
        if rest.points is not None or self._pending:
            self._pending.append(rest)

    def _bound(self, step: Step, ranges: Ranges, padding: float) -> LogRate:
        return self._hazard.bound(Box(step.start, step.end, ranges, padding)).plus(self.overshoot)

    def _holds(self, step: Step, seen: Ranges, checked: list[Evaluation]) -> bool:
        """Whether the bound holds for the ranges seen, and for every hazard that was evaluated."""
        assert step.bound is not None
        if seen != self._ranges and not any(
            step.bound.covers(self._bound(step, seen, padding))
            for padding in (_PADDING_NEEDED, _PADDING_SET)  # a wider grid can give a lower bound
        ):
            return False
        for stream, rows, log_hazard in checked:
            if not (log_hazard < inf).all():
                raise self._hazard.error(stream, rows, int(np.argmin(log_hazard < inf)))
            excess = log_hazard - step.bound.at(stream.sender, stream.receiver)
            if (excess > _ROUNDING).any():
                row = int(np.nanargmax(excess))
                if self._hazard.limit is not None or excess[row] == inf:
                    raise DataError(
                        f"A hazard of {np.exp(log_hazard[row]):.6g} at time {stream.time[row]:.6g} "
                        "is above the bound. Give a max_hazard= that no dyad ever exceeds."
                    )
                self.overshoot += excess[row] + np.log(1.5)
                return False
        return True

    def _next_ranges(self, seen: Ranges, probe: Evaluation) -> Ranges:
        """Return the next step's ranges. If all dyads were evaluated, update the lower ends."""
        if not (self._open and self._solver.probes_all_dyads and probe.rows.size):
            return seen
        return {
            s: replace(old, low=probe.rows.statistic(s).min()) if old.is_open else old
            for s, old in seen.items()
        }
