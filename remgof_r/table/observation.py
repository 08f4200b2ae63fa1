"""When each sequence is observed, from the arguments `start` and `end`. A plain log is one."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from remgof_r.arrays import Bools, Floats, Ints, cached_property
from remgof_r.errors import DataError, listing, warn
from remgof_r.events.clock import with_dates
from remgof_r.events.labels import as_series, label_codes
from remgof_r.events.log import END, Events
from remgof_r.events.sequences import count_of, moved, several
from remgof_r.events.times import to_time
from remgof_r.files.rounding import at_events
from remgof_r.risk.dyads import Period
from remgof_r.risk.spells import Presence

_BY_CHANCE = 1e-6  # a silence that is less probable, at the earlier pace, has another cause
_MOST_ACTIVE = 0.95  # of the time; a shorter silence hardly changes a rate


@dataclass(frozen=True, eq=False)
class Observation:
    """`start` and `end` have a time for each sequence, which is NaN if none was given."""

    log: Events
    start: Floats
    end: Floats
    is_cut: bool  # whether one end was given for all, and events go on after it

    @classmethod
    def of(cls, log: Events, start: Any, end: Any, is_rate: bool) -> Self:
        """Read the arguments, and refuse a period without events."""
        times = log.stream.time
        starts = _times(log, start, "start=")
        ends = _times(log, end, "end=")
        if is_rate and np.isscalar(start) and moved(log.sequences):
            starts[starts == 0] = np.nan  # the first event set the clock, so it had no wait
        if starts.min() > times[-1]:
            raise DataError(
                f"start={start!r} is after the last event, at {_shown(log, times[-1])}. "
                "Give an earlier one."
            )
        earliest = times[np.searchsorted(times, np.nan_to_num(starts, nan=-np.inf).min())]
        if ends.max() < earliest:
            which = "the first event" + ("" if start is None else f" from start={start!r} on")
            raise DataError(
                f"end={end!r} is before {which}, at {_shown(log, earliest)}. Give a later one."
            )
        is_cut = not isinstance(end, Mapping | pd.Series) and bool(ends[0] < times[-1])
        observation = cls(log, starts, ends, is_cut)
        observation._check_own_events()
        return observation._without_silent_ends() if is_rate else observation

    def _check_own_events(self) -> None:
        """Refuse a mapping whose times are not those of their sequences."""
        sequences = several(self.log.sequences)
        if sequences is None or np.ptp(np.nan_to_num([self.start, self.end]), axis=1).max() == 0:
            return
        is_wrong = (self.start > self._of_events("max")) | (self.end < self._first)
        is_wrong |= (sequences.origin != 0) & (self.start < -self.log.stream.time[-1])
        if is_wrong.any():
            raise DataError(
                f"start= and end= do not fit the events of {listing(sequences.labels[is_wrong])}. "
                "Write each sequence's time as the log has it, or leave that sequence out."
            )

    def _without_silent_ends(self) -> Self:
        """Do not let a few long events, or one `end` for all, add a long time without any event."""
        log = self.log
        if log.outcome == END or (log.event_of is None and len(self.end) == 1):
            return self
        is_start = log.has_outcome()
        by_sequence = pd.Series(log.stream.time[is_start]).groupby(log.sequence[is_start])
        last = by_sequence.max().to_numpy()
        length = self._windows[1] - self._first
        share = np.divide(last - self._first, length, out=np.ones_like(last), where=length > 0)
        is_silent = share.clip(max=1) ** (by_sequence.size().to_numpy() - 1) < _BY_CHANCE
        is_silent &= np.isnan(self._closing) & (share > 0) & (share < _MOST_ACTIVE)
        if (is_open := is_silent & np.isnan(self.end)).any():
            warn(
                "Some events end long after the last one has started, so the observation is taken "
                "to end at that start. If later starts would have been recorded, give end=."
            )
        elif is_silent.any() and len(self.end) > 1 and np.ptp(self.end) == 0:
            warn(
                f"{is_silent.sum():,} sequence(s) are silent for a long time before end=, which "
                "lowers the rates. If they ended earlier, give end= a time for each sequence."
            )
        return replace(self, end=np.where(is_open, last, self.end))

    @cached_property
    def is_seen(self) -> Bools:
        """Mark the rows up to the end of their sequence."""
        return np.asarray(~(self.log.stream.time > self.end[self._sequence]))

    @property
    def n_seen(self) -> int:
        """The number of rows up to the last one that is seen."""
        return len(self.is_seen) - int(self.is_seen[::-1].argmax())

    @cached_property
    def _is_outcome(self) -> Bools:
        """An event without length is never ongoing, so nothing competes with its end."""
        is_outcome = self.log.has_outcome()
        if self.log.outcome != END:
            return is_outcome
        is_instant = is_outcome & (self.log.stream.pairs().length == 0)
        if is_instant.any():
            warn(f"{is_instant.sum():,} event(s) have no length, so their ends are history only.")
        return np.asarray(is_outcome & ~is_instant)

    def cases(self, is_rate: bool) -> Ints:
        """Return the positions of the events to explain, from `start` to `end`, both included."""
        log = self.log
        times = log.stream.time
        sequence = self._sequence
        is_case = self._is_outcome & self.is_seen & ~(times < self.start[sequence])
        if is_rate:  # the wait for the first event is not known
            is_case &= times > np.where(np.isnan(self.start), self._first, -np.inf)[sequence]
        elif log.event_of is not None and log.outcome != END:
            # Events that the log has from its very beginning may have started at any time before.
            is_first = (times == self._first[sequence]) & np.isnan(self.start[sequence]) & is_case
            counts = np.bincount(log.sequence[is_first], minlength=len(self.start))
            is_case &= ~(is_first & (counts[sequence] > 1))
        if not is_case.any():
            raise DataError(
                f"No event {log.outcome}s from start= to end=, except at the very beginning. "
                "Choose a longer period, or give start=."
            )
        return np.flatnonzero(is_case)

    def period(self) -> Period:
        """Return the earliest start and the latest end, and refuse a log without rates."""
        log = self.log
        times = log.stream.time
        sequences = several(log.sequences)
        order = np.argsort(log.sequence, kind="stable")
        is_next = (np.diff(log.stream.tick[order]) > 0) & (np.diff(log.sequence[order]) == 0)
        gaps = np.diff(times[order])[is_next if sequences else slice(None)]
        is_counted = log.clock is None and len(gaps) > 1 and (gaps == 1).all()
        if log.numbered or (is_counted and log.event_of is None):
            raise DataError(
                "The times of this log only number its events, so it has an order but no rates. "
                "Name a column of real times with time=, or leave out design=."
            )
        starts, ends = self._windows
        first = float(starts.min())
        last = float(ends.max())
        has_event = not np.isnan(self.start).all() or (times[times <= last] > first).any()
        if not (-np.inf < first < last < np.inf and has_event):
            raise DataError(
                f"The observation from {_shown(log, first)} to {_shown(log, last)} has no waiting "
                "time for an event. Give an earlier start= or a later end=, both finite."
            )
        if len(late := self._closing[ends > self._closing]):
            warn(
                f"The log's closing row is at {_shown(log, late[0])}, but end= is later. The time "
                f"between counts as observed without an event, which lowers the rates."
            )
        is_tied = (np.diff(times[order]) == 0) & is_next & self._is_outcome[order][1:]
        if tied := np.count_nonzero(is_tied):
            warn(
                f"With ties='order', {tied:,} events have no waiting time. They see a history that "
                "lasts no time, so a model of rates overstates the effects of recent events. Read "
                "the log with ties='keep'."
            )
        return first, last

    def of_actors(self) -> Presence | None:
        """Return for each actor the period of its sequence, if the log has several."""
        if (sequences := several(self.log.sequences)) is None:
            return None
        starts, ends = self._windows
        starts = np.where(np.isnan(self.start), np.nextafter(starts, np.inf), starts)
        own = sequences.of_actor
        return Presence(np.arange(len(own)), starts[own], ends[own], len(own))

    @cached_property
    def _sequence(self) -> Any:
        return self.log.sequence if len(self.start) > 1 else 0

    @cached_property
    def _first(self) -> Floats:
        return self._of_events("min")

    @property
    def _closing(self) -> Floats:
        sequences = several(self.log.sequences)
        return np.array([self.log.end], dtype=float) if sequences is None else sequences.end

    @cached_property
    def _windows(self) -> tuple[Floats, Floats]:
        """By default a sequence is observed from its first event to its closing row or its last."""
        own_end = np.where(np.isnan(self._closing), self._of_events("max"), self._closing)
        # An end that cuts the longest sequence cannot mean that the shorter ones went on.
        ends = np.minimum(self.end, own_end) if self.is_cut else self.end
        starts = np.where(np.isnan(self.start), self._first, self.start)
        return starts, np.where(np.isnan(ends), own_end, ends)

    def _of_events(self, extreme: str) -> Floats:
        times = self.log.stream.time
        if len(self.start) == 1:
            return times[:1] if extreme == "min" else times[-1:]
        return np.asarray(pd.Series(times).groupby(self._sequence).agg(extreme))


def _times(log: Events, given: Any, what: str) -> Floats:
    sequences = log.sequences
    count = count_of(sequences)
    if given is None:
        return np.full(count, np.nan)
    if sequences is not None and isinstance(given, Mapping | pd.Series):
        given = pd.Series(given)
        places = label_codes(sequences.labels, given.index)
        if (places < 0).any():
            raise DataError(f"{what} has no time for {listing(sequences.labels[places < 0])}.")
        column = as_series(given)
        # With dates, numbers can only count from each sequence's first event.
        is_own = log.clock is not None and column.infer_objects().dtype.kind in "iuf"
        times = to_time(column, log.clock, what, is_calendar=not is_own)[places]
        return log.own_times(times, 0.0 if is_own else sequences.origin)
    times = to_time(given, log.clock, what)
    if len(times) != 1:
        raise DataError(f"{what} takes one time or date.")
    return at_events(times, log.stream.time).repeat(count)


def _shown(log: Events, time: float) -> str:
    clock = with_dates(log.clock)
    return f"time {time:.10g}" + (f" ({clock.dates(time)[0]})" if clock else "")
