"""What the rows of a table stand for, and so what a model explains.

`Choices` explains who acts next. `CaseBase`, and `Intervals` in `rates.py`, explain rates.
Later stages call the methods of `Outcome`, and do not ask which kind they have.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy.special import expit, rel_entr

from remgof_r.arrays import Bools, Floats, Ints
from remgof_r.covariates.expression import Expression
from remgof_r.errors import ModelError
from remgof_r.events.actor_sets import starts_of, taken_runs
from remgof_r.events.clock import Clock
from remgof_r.risk.population import set_shares
from remgof_r.table.contrasts import Pairs, Points
from remgof_r.table.rows import CaseRows, Rows, with_columns

if TYPE_CHECKING:
    from remgof_r.likelihood.chunks import AnyPoint
    from remgof_r.table.table import CaseControl

COMMON_TIES = 0.05  # a `tied_share` from which ties deserve a note
PROBABILITY = "sampling_probability"  # a column in the frame of an adaptive table


@dataclass(frozen=True, eq=False)
class Outcome(ABC):
    """n sets of rows, in time order."""

    start: Ints  # (n + 1,) int64: set k holds rows start[k]:start[k + 1]
    time: Floats  # (n,)
    tick: Ints  # (n,) int64, never falling; equal for simultaneous events
    clock: Clock | None
    events: Any  # the id of each event that is explained. With a log, it is the position there
    tie_constant: float = field(default=0.0, kw_only=True)  # see `ties.py`

    counted: ClassVar[str]  # what a display calls the length of the table
    drawn: ClassVar[str]  # what a sample consists of
    likelihood_name: ClassVar[str]
    effect_note: ClassVar[str]  # what the level of an effect's curve means
    baseline_note: ClassVar[str]  # what the baseline is
    baseline_method: ClassVar[str] = ""  # the end of a sentence on the baseline
    is_sampled: ClassVar[bool] = True  # whether its likelihood compares cases with controls

    def __len__(self) -> int:
        return len(self.time)

    @property
    def sizes(self) -> Ints:
        """The number of rows in each set."""
        return np.diff(self.start)

    @property
    def n_events(self) -> int:
        """The number of events that the sets explain."""
        return len(self.events)

    @property
    def n_rows(self) -> int:
        """The number of rows in all sets together."""
        return int(self.start[-1])

    @property
    def instants(self) -> Ints:
        """Instant i holds the simultaneous sets instants[i]:instants[i + 1]."""
        return np.flatnonzero(instant_edges(self.tick))

    @property
    def n_instants(self) -> int:
        """The number of instants."""
        return len(self.instants) - 1

    @property
    def instant_times(self) -> Floats:
        """The time of each instant."""
        is_first = instant_edges(self.tick)[:-1]
        return self.time if is_first.all() else self.time[is_first]

    @property
    @abstractmethod
    def cases(self) -> Ints:
        """The rows that are events."""

    @property
    @abstractmethod
    def observed(self) -> Floats:
        """The number of events in each row."""

    @property
    @abstractmethod
    def tied_share(self) -> float:
        """The share of events that have another at their instant."""

    @property
    @abstractmethod
    def pairs(self) -> Pairs:
        """The contrast of the rows. It is made anew, so that its long arrays are freed."""

    @property
    def offset(self) -> Floats | None:
        """What the sampling adds to each row's log hazard."""
        return None

    @abstractmethod
    def martingale(self, point: AnyPoint) -> Floats:
        """Return observed minus expected events, for each row."""

    @abstractmethod
    def log_ratios(self, point: AnyPoint) -> Floats:
        """Return y log(y / expected) for each row with y events."""

    @abstractmethod
    def probability(self, point: AnyPoint) -> Floats:
        """See `Fit.probability`."""

    def set_probabilities(self, point: AnyPoint) -> Floats:
        """Return the fitted values that the script of an export compares with its own."""
        return point.cases

    @abstractmethod
    def predicted(self, log_hazard: Floats) -> dict[str, Floats]:
        """Return the columns that `Fit.predict` adds after the log hazard."""

    def rate_columns(self, log_hazard: Floats) -> dict[str, Floats]:
        """Return the columns that a hazard gives without the other members of its set."""
        return {}

    def check_scored_by(self, fitted: CaseControl) -> None:
        """Refuse a model of the `fitted` table if it cannot predict this outcome."""
        return

    @abstractmethod
    def completed(self, frame: pd.DataFrame, is_drawn: bool) -> pd.DataFrame:
        """Add the outcome's columns to the long frame."""

    def starting_intercept(self, offset: Callable[[], Floats | float]) -> float | None:
        """Return the intercept that explains all events beside an offset, if the model has one."""
        return None

    def event_terms(self, log_hazard: Callable[[], Floats]) -> float:
        """Return the part of the whole risk sets' log-likelihood that pools do not hold."""
        return 0.0

    def intercept_note(self, noun: str) -> str | None:
        """Say what the intercept means, if there is one. `noun` names a member."""
        return None

    def is_partial(self, controls: int | Ints) -> bool:
        """Whether a uniform draw of so many controls has left out any that were at risk."""
        return True

    def take(self, sets: Ints) -> Outcome:
        """Take the sets at these sorted positions."""
        raise NotImplementedError

    def require_sample(self, refusal: str) -> None:
        """Raise this error for the exact likelihood of rates."""
        if not self.is_sampled:
            raise ModelError(refusal)

    def split_for(
        self,
        table: CaseControl,
        expressions: Iterable[Expression] = (),
        periods: Sequence[float] = (),
    ) -> CaseControl:
        """Return the table with rows in which these expressions and its covariates are constant."""
        return table

    def check_constant(
        self,
        table: CaseControl,
        label: str,
        expressions: Iterable[Expression],
        periods: Sequence[float],
    ) -> None:
        """Refuse a term that changes within a row."""
        return


@dataclass(frozen=True, eq=False)
class Choices(Outcome):
    """Each set has its case first, and then its controls."""

    log_probability: Floats | None  # as in `Draw`

    counted = "sets"
    drawn = "controls"
    likelihood_name = "partial likelihood"
    effect_note = "Only differences in the log hazard have a meaning."
    baseline_note = "The hazard when all terms are 0"
    baseline_method = ", by Breslow's estimator"

    @classmethod
    def of(cls, rows: CaseRows, log_probability: Floats | None = None, ties: float = 0.0) -> Self:
        """Make each run of rows a set."""
        time, tick = rows.when
        start = starts_of(rows.sizes)
        return cls(start, time, tick, rows.clock, rows.event, log_probability, tie_constant=ties)

    @property
    def cases(self) -> Ints:
        return self.start[:-1]

    @property
    def observed(self) -> Floats:
        return np.bincount(self.cases, minlength=self.n_rows).astype(float)

    @property
    def tied_share(self) -> float:
        edges = instant_edges(self.tick)
        return 1 - int(np.count_nonzero(edges[1:] & edges[:-1])) / len(self)

    @property
    def pairs(self) -> Pairs:
        return Pairs(self.start)

    @property
    def offset(self) -> Floats | None:
        return self.log_probability

    def martingale(self, point: AnyPoint) -> Floats:
        values = np.empty(self.n_rows)
        values[self.cases] = -np.expm1(point.log_cases)
        values[self.pairs.control] = -point.controls
        return values

    def log_ratios(self, point: AnyPoint) -> Floats:
        values = np.zeros(self.n_rows)
        values[self.cases] = -point.log_cases
        return values

    def probability(self, point: AnyPoint) -> Floats:
        return point.cases

    def predicted(self, log_hazard: Floats) -> dict[str, Floats]:
        sampled = log_hazard if self.offset is None else log_hazard + self.offset
        return {"probability": set_shares(sampled, self.sizes)[0]}

    def completed(self, frame: pd.DataFrame, is_drawn: bool) -> pd.DataFrame:
        if not is_drawn or self.offset is None:
            return frame
        # Only the ratios within a set matter, and the probabilities themselves may underflow.
        largest = np.maximum.reduceat(self.offset, self.cases).repeat(self.sizes)
        return with_columns(frame, **{PROBABILITY: np.exp(self.offset - largest)})

    def is_partial(self, controls: int | Ints) -> bool:
        return bool(self.sizes.max() > np.min(controls))

    def take(self, sets: Ints) -> Outcome:
        start, rows = taken_runs(self.start, sets)
        offset = None if self.offset is None else self.offset[rows]
        return Choices(
            start, self.time[sets], self.tick[sets], self.clock, self.events[sets], offset
        )


@dataclass(frozen=True, eq=False)
class Rates(Outcome):
    """Rows with a number of events and a time at risk. Their model has an intercept."""

    count: Floats  # of each row: its events
    length: Floats  # of each set: the time at risk that each of its rows stands for

    counted = "events"
    drawn = "base points"
    likelihood_name = "likelihood"
    effect_note = "Each effect is added to the intercept."
    baseline_note = "The intercept with the terms that depend on the time alone"

    @property
    def cases(self) -> Ints:
        return np.flatnonzero(self.count)

    @property
    def observed(self) -> Floats:
        return self.count

    @property
    def tied_share(self) -> float:
        counts = np.add.reduceat(self.count, self.start[self.instants[:-1]])
        return float(counts[counts > 1].sum() / counts.sum())

    @property
    @abstractmethod
    def time_at_risk(self) -> Floats:
        """What each row adds to the time at risk."""

    @abstractmethod
    def expected(self, point: AnyPoint) -> Floats:
        """Return the expected number of events in each row."""

    def martingale(self, point: AnyPoint) -> Floats:
        return self.count - self.expected(point)

    def log_ratios(self, point: AnyPoint) -> Floats:
        return np.asarray(rel_entr(self.count, self.expected(point)))

    def rate_columns(self, log_hazard: Floats) -> dict[str, Floats]:
        return {"rate": np.exp(log_hazard)}

    def check_scored_by(self, fitted: CaseControl) -> None:
        fitted.rate_plan(
            "This fit has no baseline, so it cannot score a table of rates. Sample it without "
            "design='rate'."
        )

    def completed(self, frame: pd.DataFrame, is_drawn: bool) -> pd.DataFrame:
        frame.insert(0, "case", self.count.astype(np.int64))
        return with_columns(frame, exposure=self.length.repeat(self.sizes))

    def starting_intercept(self, offset: Callable[[], Floats | float]) -> float:
        at_risk = self.time_at_risk
        if not at_risk.any():
            raise ModelError("The table has no base point. Draw more controls.")
        shift = offset()
        largest = np.max(shift)  # taken out, so that the exponentials cannot overflow
        return float(np.log(self.n_events / np.sum(at_risk * np.exp(shift - largest))) - largest)

    def event_terms(self, log_hazard: Callable[[], Floats]) -> float:
        return float(log_hazard()[self.cases].sum())

    def intercept_note(self, noun: str) -> str | None:
        return (
            f"The intercept is the log rate of one {noun} in one "
            f"{self.clock.unit if self.clock else 'unit of time'}. Changes of the overall rate "
            "that the model lacks, such as nights, distort the effects of recent events: test the "
            "intercept."
        )

    def _log_means(self, log_hazard: Floats) -> Floats:
        # A set of length 0 expects no event.
        return np.asarray(log_hazard + np.log(self.length.repeat(self.sizes).clip(1e-300)))


class CaseBase(Rates):
    """Each row is a set: an event, or a base point. Its `length` is 1 / (rate of the points)."""

    @classmethod
    def of(cls, rows: Rows, events: Ints, count: Floats, length: Floats) -> Self:
        """Points with one time and one history are simultaneous."""
        time, tick = rows.when
        instant = starts_of(instant_edges(time) | instant_edges(tick))[1:-1]
        return cls(np.arange(len(time) + 1), time, instant, rows.clock, events, count, length)

    @property
    def pairs(self) -> Pairs:
        return Points(self.start, self.count, None)

    @property
    def offset(self) -> Floats | None:
        return np.log(self.length)

    @property
    def time_at_risk(self) -> Floats:
        return self.length * (1 - self.count)

    def expected(self, point: AnyPoint) -> Floats:
        return np.where(self.count, point.cases, point.controls)

    def probability(self, point: AnyPoint) -> Floats:
        return self.expected(point)

    def predicted(self, log_hazard: Floats) -> dict[str, Floats]:
        return {"rate": np.exp(log_hazard), "expected": expit(self._log_means(log_hazard))}

    def take(self, sets: Ints) -> Outcome:
        events = self.events[np.isin(self.cases, sets)]
        return replace(
            self,
            start=np.arange(len(sets) + 1),
            time=self.time[sets],
            tick=self.tick[sets],
            events=events,
            count=self.count[sets],
            length=self.length[sets],
        )


def instant_edges(tick: Ints | Floats) -> Bools:
    """Mark the first set of each instant, and the place after the last set."""
    return np.concatenate([[True], tick[1:] != tick[:-1], [True]])
