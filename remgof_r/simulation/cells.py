"""Continue a log whose times are rounded.

Its model gives each dyad a Poisson count in each cell of the grid, from the history of earlier
cells. It says nothing about shorter lags, at which its hazard can be far too high.
"""

from dataclasses import replace
from itertools import count

import numpy as np

from remgof_r.arrays import Floats
from remgof_r.errors import DataError
from remgof_r.events.stream import Stream, join
from remgof_r.risk.grid import Grid
from remgof_r.simulation.candidates import PointProcess
from remgof_r.simulation.limits import MOST_EVENTS

_MOST_CELLS = 100_000
_MOST_DYADS = 10_000_000
_MOST_ROWS = 2_000_000_000  # in all cells together
_NEGLIGIBLE = 0.01  # a change of a log hazard in one cell, or a dyad's expected events there


class Cells:
    """One run of a model, a cell at a time."""

    def __init__(self, process: PointProcess, history: Stream, grid: Grid) -> None:
        hazard = process.hazard
        self._process = process
        self._grid = grid
        self._last = history.take(slice(-1, None))
        self._machines = {
            s: s.on_clock(hazard.columns.clock).start_on(hazard.risk) for s in hazard.statistics
        }
        self._add(history)

    def matter(self) -> bool:
        """Whether the grid is coarse enough to differ from exact times.

        Decays are fastest just after an event, so the actors of the last one show that.
        """
        n = self._process.hazard.columns.n
        ends = np.repeat([self._last.sender[0], self._last.receiver[0]], n)
        others = np.tile(np.arange(n), 2)
        sender = np.append(ends, others)
        receiver = np.append(others, ends)
        kind = None if self._last.type is None else self._last.type.repeat(len(sender))
        time = np.full(len(sender), self._last.time[0])
        tick = np.full(len(sender), self._last.tick[0] + 1)
        rows = Stream(sender, receiver, time, tick, kind)
        rows = rows.take(np.flatnonzero(self._process.hazard.at_risk(rows)))
        step = self._grid.step
        now, later = (self._log_hazard(replace(rows, time=rows.time + x)) for x in (0, step))
        changes = np.abs(now - later) > _NEGLIGIBLE
        return bool(changes.any() or (np.exp(now) * step > _NEGLIGIBLE).any())

    def run(self, n_events: int | None, end: float, now: float) -> Stream:
        """Return the events in the cells after `now` up to `end`, and at most `n_events`."""
        columns = self._process.hazard.columns
        shape = (columns.n, columns.n, max(len(columns.types), 1))
        size = int(np.prod(shape))
        most = min(_MOST_CELLS, _MOST_ROWS // size) if size <= _MOST_DYADS else 0
        if not most or (n_events is None and (end - now) / self._grid.step > most):
            raise _too_long(most)
        sender, receiver, kind = np.indices(shape, dtype=np.int32).reshape(3, -1)
        parts = [self._last.take(slice(0))]
        last = end if end == np.inf else self._grid.down(np.array([end]))[0]
        total = 0
        for cell in count():
            time = float(self._grid.after(np.array([now]))[0])
            if time > last or total >= (n_events or np.inf):
                break
            if cell >= most:
                raise _too_long(most)
            tick = np.full(size, self._last.tick[0] + 1 + cell)
            rows = Stream(
                sender, receiver, np.full(size, time), tick, kind if columns.types else None
            )
            parts.append(self._draw(rows, time - now, MOST_EVENTS - total))
            self._add(parts[-1])
            total += len(parts[-1].time)
            now = time
        return join(parts).take(slice(n_events))

    def _draw(self, rows: Stream, length: float, most: int) -> Stream:
        hazard = self._process.hazard
        weights = self._process.weights
        rng = self._process.rng
        rows = rows.take(np.flatnonzero(hazard.at_risk(rows)))
        expected = length * np.exp(self._log_hazard(rows))
        if not expected.sum() < most:
            raise DataError(
                f"The hazards at time {rows.time[0]:.6g} are missing, or give over "
                f"{MOST_EVENTS:,} events. Weaken the effects that feed on themselves, for example "
                "with log1p() around a count, or stop sooner."
            )
        counts = rng.poisson(expected).clip(max=1 if hazard.risk.once else most)
        events = rows.take(rng.permutation(np.arange(len(counts)).repeat(counts)))
        return replace(events, weight=None if weights is None else weights(rng, len(events.time)))

    def _log_hazard(self, rows: Stream) -> Floats:
        hazard = self._process.hazard
        values = {}
        for statistic, machine in self._machines.items():
            values[statistic] = machine.advance(self._last.take(slice(0)), rows)
            machine.rewind()
        scope = hazard.columns.scope(hazard.names, rows, values)
        return hazard.complete(hazard.exogenous(rows), scope)

    def _add(self, events: Stream) -> None:
        for machine in self._machines.values():
            machine.advance(events, events.take(slice(0)))
            machine.commit()


def _too_long(most: int) -> DataError:
    return DataError(
        "The times of the log are rounded, so it is continued for all dyads one step at a time. "
        f"With these actors the limit is {most:,} steps. Give an earlier end=, or fit fewer actors."
    )
