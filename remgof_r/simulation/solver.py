"""Decide which of a step's points are events.

Whether a point is an event depends on the earlier events, so the answer is a fixed point: guess the
events, evaluate all points at once under that guess, and repeat. Each round corrects at least
the first wrong point. So the iteration ends, with the same result as a loop over the points.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from remgof_r.arrays import Floats
from remgof_r.covariates.builtin import BuiltIn
from remgof_r.covariates.scaling import StandardisedMachine
from remgof_r.covariates.statistic import Statistic
from remgof_r.events.stream import Stream, join
from remgof_r.simulation.bounds import ValueRange
from remgof_r.simulation.candidates import PointProcess, Proposals, Step
from remgof_r.simulation.extremes import Peaks, has_hidden_peaks
from remgof_r.table.scope import TableScope

MOST_DYADS_PROBED = 100_000


class Evaluation(NamedTuple):
    """Dyads at risk, their columns and their log hazards."""

    stream: Stream
    rows: TableScope
    log_hazard: Floats


class SolvedStep(NamedTuple):
    """A step's events, and the hazards that were used to find them."""

    events: Stream
    checked: list[Evaluation]
    rounds: int


class Solver:
    """Solves one step after another, and keeps the statistics' state between them."""

    def __init__(self, process: PointProcess) -> None:
        hazard = self._hazard = process.hazard
        self._recipients = process.recipients
        self._rng = process.rng
        columns = hazard.columns
        self._noise: dict[float, Floats] = {}
        self._machines = {
            s: s.on_clock(columns.clock).start_on(hazard.risk) for s in hazard.statistics
        }
        self._tick = self._next_tick = 0
        self.probes_all_dyads = columns.n**2 <= MOST_DYADS_PROBED
        self._peaks: dict[Statistic, Peaks] = {
            s: Peaks(own, hazard.risk)
            for s in hazard.statistics
            if isinstance(own := s.on_clock(columns.clock), BuiltIn)
            and has_hidden_peaks(own, hazard.risk, self.probes_all_dyads)
        }

    def resume(self, history: Stream) -> None:
        """Start after these events."""
        for peaks in self._peaks.values():
            peaks.resume(history)
        for machine in self._machines.values():
            machine.advance(history, history.take(slice(0)))
            machine.commit()
        self._tick = self._next_tick = 2 * int(history.tick[-1]) + 4

    def solve(self, points: Proposals, guess: Stream | None, max_rounds: int) -> SolvedStep | None:
        """Return the events among the points, or None if that takes too many rounds."""
        # Odd ticks are kept for queries just after an event.
        self._next_tick = self._tick + 2 * len(points.height) + 2
        queries = replace(points.stream, tick=np.arange(self._tick, self._next_tick - 2, 2))
        stream = replace(queries, weight=points.weights[:, 0] if points.weights.shape[1] else None)
        events = stream.take(slice(0))
        if guess is not None and len(guess.time):
            events = replace(guess, tick=stream.tick[np.searchsorted(stream.time, guess.time)])
        for rounds in range(1, max_rounds + 1):
            checked = [self._evaluate(events, queries, points.exogenous)]
            chosen = np.flatnonzero(points.height < checked[0].log_hazard)
            found = stream.take(chosen)
            if self._recipients > 1:
                found = self._add_recipients(events, found, points.take(chosen), checked)
            if not self._machines or _same(found, events):
                return SolvedStep(found, checked, rounds)
            events = found
        return None

    def probe(self, events: Stream, end: float, *, everyone: bool) -> Evaluation:
        """Evaluate the hazard where statistics jump: at each event's dyad and its reverse.

        With `everyone`, also evaluate all dyads at `end`, or a sample if they are too many.
        """
        columns = self._hazard.columns
        bare = replace(events, weight=None)
        back = replace(bare, sender=bare.receiver, receiver=bare.sender)
        after = [replace(side, tick=side.tick + 1) for side in (bare, back)]
        near = join([back, *after])
        n = columns.n
        rng = self._rng
        codes = np.arange(0)
        if everyone:
            codes = np.arange(n * n) if self.probes_all_dyads else rng.integers(n * n, size=10_000)
        sender, receiver = np.divmod(codes, n)
        kind = rng.integers(len(columns.types), size=len(codes)) if columns.types else None
        time = np.full(len(codes), end)
        tick = np.full(len(codes), self._next_tick - 1)
        last = Stream(sender, receiver, time, tick, kind)
        probes = join([near.take(np.argsort(near.tick, kind="stable")), last])
        return self._evaluate(events, probes.take(np.flatnonzero(self._hazard.at_risk(probes))))

    def extremes(
        self, events: Stream, step: Step, ranges: Mapping[Statistic, ValueRange]
    ) -> dict[Statistic, Floats]:
        """Return values that span those of a step, for statistics whose peaks `probe` can miss."""
        found = {}
        for statistic, machine in self._machines.items():
            if isinstance(machine, StandardisedMachine):
                machine.rewind()
                found[statistic] = machine.extremes(events, step.start, step.end, self._next_tick)
            elif statistic in self._peaks:
                machine.rewind()
                ends = (step.start, self._tick), (step.end, self._next_tick)
                low = ranges[statistic].low
                found[statistic] = self._peaks[statistic].find(machine, events, ends, low)
        return found

    def commit(self, end: float) -> None:
        """Make the events of the last evaluation part of the final history."""
        for peaks in self._peaks.values():
            peaks.commit()
        self._tick = self._next_tick
        self._noise = {time: noise for time, noise in self._noise.items() if time >= end}
        for machine in self._machines.values():
            machine.commit()

    def _evaluate(
        self, events: Stream, queries: Stream, exogenous: Floats | None = None
    ) -> Evaluation:
        values = {}
        for statistic, machine in self._machines.items():
            machine.rewind()
            values[statistic] = machine.advance(events, queries)
        rows = self._hazard.columns.scope(self._hazard.names, queries, values)
        if exogenous is None:
            exogenous = self._hazard.exogenous(queries)
        return Evaluation(queries, rows, self._hazard.complete(exogenous, rows))

    def _add_recipients(
        self, guess: Stream, messages: Stream, points: Proposals, checked: list[Evaluation]
    ) -> Stream:
        """Draw each further receiver from the sender's hazards at that instant."""
        n = self._hazard.columns.n
        count = len(messages.time)
        options = messages.take(np.repeat(np.arange(count), n))
        options = replace(options, receiver=np.tile(np.arange(n, dtype=np.int32), count))
        possible = np.flatnonzero(self._hazard.at_risk(options))
        checked.append(self._evaluate(guess, options.take(possible)))
        log_hazard = np.full((count, n), -np.inf)
        # Missing or infinite hazards cause an error later, if the final guess still has them.
        log_hazard.flat[possible] = np.nan_to_num(checked[-1].log_hazard, nan=-np.inf)
        # Gumbel-max: argmax(log hazard + Gumbel noise) is a draw in proportion to the hazards.
        # A point keeps its noise in all rounds, so that the iteration can converge.
        fresh = [time for time in messages.time.tolist() if time not in self._noise]
        shape = (self._recipients - 1, n)
        self._noise.update(zip(fresh, self._rng.gumbel(size=(len(fresh), *shape)), strict=True))
        noise = np.reshape([self._noise[time] for time in messages.time.tolist()], (count, *shape))
        further = (log_hazard[:, None] + noise).argmax(axis=2)
        receiver = np.column_stack([messages.receiver, further]).astype(np.int32)
        return replace(
            messages.take(np.repeat(np.arange(count), receiver.shape[1])),
            receiver=receiver.ravel(),
            weight=None if messages.weight is None else points.weights.ravel(),
        )


def _same(one: Stream, two: Stream) -> bool:
    return all(x is None or np.array_equal(x, getattr(two, name)) for name, x in vars(one).items())
