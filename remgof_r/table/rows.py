"""Members at given times, with the columns and statistics that follow from them and the log.

`Rows` has what all rows have. Its subclasses add the events of a table's sets, or the columns of a
user's frame.
"""

from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats, Ints, chunks, frozen, joined
from remgof_r.covariates.builtin import AGE, BuiltIn
from remgof_r.covariates.scaling import RiskMoments, Standardised
from remgof_r.covariates.statistic import RunningStatistics, Statistic
from remgof_r.covariates.survey import ValueMoments
from remgof_r.covariates.values import Values, as_labels, as_values, calendar_values
from remgof_r.errors import DataError, FormulaError
from remgof_r.events.building import unused_name
from remgof_r.events.clock import Clock, rounded
from remgof_r.events.log import END, Events
from remgof_r.events.sequences import Sequences, moved, several
from remgof_r.events.stream import History, Stream
from remgof_r.files.scratch import OnDisk
from remgof_r.risk.members import Members
from remgof_r.risk.ongoing import latest_rows

RESERVED = ("event", "case", "time", "sender", "receiver", "dyad")
ENDS = {"sender": ("sender",), "receiver": ("receiver",), "dyad": ("sender", "receiver")}
LONG_TABLE = 20_000_000  # with more rows, statistics are kept on disk
_INCOMPLETE = "To compute statistics, the rows need sender, receiver and time."


@dataclass(frozen=True, eq=False)
class Rows:
    """Runs of rows; those of a run share their time. In a table, a run is a set."""

    sizes: Ints  # rows in each run
    time: Floats | None  # of each run
    tick: Ints | None
    members: Members | None  # None if the user's frame does not name them
    log: Events | None = None
    clock: Clock | None = None
    moments: RiskMoments | None = None  # of the log's risk set, for standardised statistics
    # For one of several batches in time order: the statistics, part of the way through the log.
    running: RunningStatistics | None = None
    given_statistics: Mapping[Statistic, Floats] = field(default_factory=dict)  # by a simulator
    _cache: dict[Statistic, Floats | OnDisk] = field(default_factory=dict, init=False, repr=False)

    time_name = "time"  # what the user calls the time

    @cached_property
    def size(self) -> int:
        """The number of rows."""
        return int(self.sizes.sum())

    @property
    def actors(self) -> pd.Index:
        """The actors' labels."""
        return pd.Index([]) if self.members is None else self.members.actors

    @property
    def directed(self) -> bool:
        """Whether the order of a member's actors matters."""
        return self.members is None or self.members.directed

    @property
    def member_name(self) -> str:
        """What messages call a member."""
        return "dyad" if self.members is None else self.members.noun

    @property
    def when(self) -> tuple[Floats, Ints]:
        """The time and the tick of each run. Only a user's rows to predict for can lack them."""
        if self.time is None or self.tick is None:
            raise DataError(_INCOMPLETE)
        return self.time, self.tick

    @property
    def look_up_time(self) -> Floats | None:
        """The time of each row, at which attached tables are read."""
        if self.time is None:
            return None
        time: Floats = self.spread(self.time)
        if (sequences := moved(self.sequences)) is None:
            return time
        return rounded(time + sequences.origin[self.sequence], self.clock)

    @property
    def sequences(self) -> Sequences | None:
        """Those of the members."""
        return None if self.members is None else self.members.sequences

    @cached_property
    def sequence(self) -> Ints:
        """The position of each row's sequence."""
        if self.members is None or self.sequences is None:
            return np.zeros(self.size, dtype=np.int64)
        return self.sequences.of(self.members.codes)

    def calendar(self, name: str) -> Values:
        """Return the hour or the weekday of each row."""
        if self.clock is None or not self.clock.is_relative:
            return self.spread(calendar_values(name, self.time, self.clock))
        return calendar_values(name, self.look_up_time if self.sequences else None, self.clock)

    @cached_property
    def is_in_order(self) -> bool:
        """Whether the runs have times, and these never fall."""
        columns = self.time, self.tick
        return all(x is not None and not (x[1:] < x[:-1]).any() for x in columns)

    def has_one(self, roles: Collection[str]) -> bool:
        """Whether each row has one actor in each of these roles, unlike most hyperedges."""
        return self.members is None or self.members.has_one(roles)

    def spread(self, values: Any) -> Any:
        """Repeat one value a run over the run's rows."""
        return values if (self.sizes == 1).all() else values.repeat(self.sizes)

    def take(self, runs: Ints | slice, rows: Ints | slice) -> Self:
        """Select some runs, which have these rows."""
        return replace(
            self,
            sizes=self.sizes[runs],
            time=None if self.time is None else self.time[runs],
            tick=None if self.tick is None else self.tick[runs],
            members=self.members.take(rows) if self.members else None,
        )

    def names(self) -> list[str]:
        """List the columns."""
        names = [] if self.time is None else ["time"]
        names += [] if self.members is None else self.members.names()
        names += [] if self.sequences is None else self.sequences.columns
        types = self.type_names if "type" in names else []
        return list(dict.fromkeys(names + self._further_names() + types))

    def _further_names(self) -> list[str]:
        return list(self._of_log)

    @property
    def _are_events(self) -> bool:
        """Whether each row is an ongoing event, and so has the log's other columns."""
        return self.log is not None and self.log.outcome == END and self.tick is not None

    @cached_property
    def _of_log(self) -> dict[str, pd.Series]:
        """The columns of the log that these rows have, with a value for each of `_log_rows`."""
        if self.log is None or self.members is None:
            return {}
        table = self.log.extra if self._are_events else self.log.of_sequences
        names = self.log_names
        return {names[old]: x for old, x in table.items() if names[old] not in self.type_names}

    @cached_property
    def _log_rows(self) -> Ints:
        if not self._are_events:
            return self.sequence
        log = cast(Events, self.log)
        queries = cast(Members, self.members).queries(*map(self.spread, self.when))
        return latest_rows(log, queries.pairs(), self.directed)

    def owns(self, name: str) -> bool:
        """Whether a column came with the rows, in the user's frame."""
        return False

    def column(self, name: str) -> Values:
        """Return one of the columns in `names`."""
        if name == "time" or self.members is None:
            return self.spread(self.time)
        if self.sequences is not None and name in self.sequences.columns:
            return pd.Categorical.from_codes(self.sequence, self.sequences.labels)
        if name in self._of_log:
            return as_values(self._of_log[name], name, self.clock)[self._log_rows]
        return self.members.column("type" if name in self.type_names else name)

    def shown(self, name: str) -> Any:
        """Return a column as a user's frame has it: plain labels, and dtypes as they were given."""
        if name == "time" or self.members is None:
            return self.spread(self.time)
        if self.sequences is not None and name in self.sequences.columns:
            return self.sequences.labels[self.sequence]
        if name in self._of_log:
            return self._of_log[name].array.take(self._log_rows)
        return self.members.shown("type" if name in self.type_names else name)

    def set_columns(self) -> dict[str, Any]:
        """Return the columns that the long frame starts with. No formula can read them."""
        return {}

    def statistic(self, stat: Statistic) -> Floats:
        """Return one statistic of the log's history before each row's time."""
        if (given := self.given_statistics.get(stat)) is not None:
            return given
        if stat not in self._cache:
            self.keep(stat, lambda: self._pieces(stat))
        kept = self._cache[stat]
        values: Floats = frozen(kept[:]) if isinstance(kept, OnDisk) else kept
        return values

    @property
    def computed(self) -> list[Statistic]:
        """The statistics whose values are kept."""
        return list(self._cache)

    def keep(self, stat: Statistic, pieces: Callable[[], Iterable[Floats]]) -> None:
        """Keep the values of a statistic, which come in consecutive pieces."""
        self._cache[stat] = stored(pieces, self.size, self.size)

    def forget(self, kept: Collection[Statistic]) -> None:
        """Free the values of the other statistics with a decay. A search computes very many."""
        for stat in [x for x in self._cache if getattr(x.unscaled, "time_options", ())]:
            if stat not in kept:
                del self._cache[stat]

    def _pieces(self, stat: Statistic) -> Iterator[Floats]:
        """Compute a statistic for consecutive runs at a time."""
        if self.log is None:
            raise FormulaError(
                "Statistics such as reciprocity() need the whole event log, which a table from "
                "from_frame does not have. Use sample(events, controls=table), or add the "
                "statistic as a column."
            )
        if self.members is None:
            raise DataError(_INCOMPLETE)
        time, tick = self.when
        log = self.log
        if getattr(stat, "name", None) == AGE and log.outcome != END:
            raise FormulaError(
                "age() is the time since an ongoing event started, so it needs "
                "sample(outcome='end'). For the time since a pair's last event ended, use "
                "repetition(of='ended', form='elapsed')."
            )
        history = History(log.stream, len(self.actors), log.types, self.directed, self.sequences)
        if isinstance(stat, Standardised) and self.moments is not None:
            raw = self.statistic(stat.raw)
            moments, sizes = self._moments(self.moments, stat.raw.on_clock(self.clock), history)
            yield moments.standardise(raw, sizes)
            return
        stat = stat.on_clock(self.clock)
        members = self.members.read_by(stat.ends)
        if not self.is_in_order:
            queries = members.queries(self.spread(time), self.spread(tick))
            order = np.lexsort((queries.time, queries.tick))
            values = np.empty(self.size)
            values[order] = stat.compute(history, queries.take(order))
            yield values
            return
        running = self.running or RunningStatistics()
        done = 0
        for runs in chunks(len(time), members.runs_at_once(len(time))):
            times = time[runs].repeat(self.sizes[runs])
            ticks = tick[runs].repeat(self.sizes[runs])
            queries = members.take(slice(done, done + len(times))).queries(times, ticks)
            yield running.compute(stat, history, queries)
            done += len(times)

    def _moments(
        self, moments: RiskMoments, stat: BuiltIn, history: History
    ) -> tuple[ValueMoments, Ints]:
        """Return a statistic's moments over the risk sets, and the rows that each is for."""
        time, tick = self.when
        if several(self.sequences) is None:
            nobody = np.zeros(len(time), dtype=np.int32)
            return moments.at(stat, history, Stream(nobody, nobody, time, tick)), self.sizes
        # A run can have rows of several sequences.
        queries = cast(Members, self.members).queries(self.spread(time), self.spread(tick))
        return moments.at(stat, history, queries), np.ones(self.size, dtype=np.int64)

    @cached_property
    def type_names(self) -> list[str]:
        """The names that the log's own column of event types has here. A control has its own."""
        given = () if self.log is None else self.log.type_columns
        return [new for old, new in self.log_names.items() if str(old) in given]

    @cached_property
    def log_names(self) -> dict[Hashable, str]:
        """Name each of the log's other columns, so that none is hidden by one of the table's."""
        if self.log is None:
            return {}
        reserved = set(RESERVED)
        if self.members is not None:
            reserved |= set(self.members.names()) - {"type"}
            reserved |= set(self.sequences.columns if self.sequences else ())
        if self.log.types and "type" not in self.log.type_columns:
            reserved.add("type")
        names: dict[Hashable, str] = {}
        texts = set(map(str, self.log.extra.columns))
        for name in self.log.extra.columns:
            is_taken = str(name) in reserved or str(name) in names.values()
            names[name] = unused_name(name, {*texts, *names.values()}) if is_taken else str(name)
        return names


class RowsAfterLog(Rows):
    """Rows whose time stands for the moment just after it, when the observation has ended."""

    @property
    def look_up_time(self) -> Floats | None:
        """A value that an attached table gives at that very time counts too."""
        return np.asarray(np.nextafter(cast(Floats, super().look_up_time), np.inf))


@dataclass(frozen=True, eq=False, kw_only=True)
class CaseRows(Rows):
    """Each run starts with a case. The log's other columns describe it, and its controls too."""

    event: Any  # the id of each case. With a log, it is the position there

    def take(self, runs: Ints | slice, rows: Ints | slice) -> Self:
        return replace(super().take(runs, rows), event=self.event[runs])

    def _further_names(self) -> list[str]:
        return list(self.log_names.values())

    def column(self, name: str) -> Values:
        if name in self._of_events:
            return self.spread(as_values(self._of_events[name].iloc[self.event], name, self.clock))
        return super().column(name)

    def shown(self, name: str) -> Any:
        if name in self._of_events:
            return self.spread(self._of_events[name].array.take(self.event))
        return super().shown(name)

    def set_columns(self) -> dict[str, Any]:
        case = np.zeros(self.size, dtype=np.int64)
        case[np.cumsum(self.sizes) - self.sizes] = 1
        event = self.event if self.log is None else self.log.positions(self.event)
        return {"event": self.spread(event), "case": case}

    def _moments(
        self, moments: RiskMoments, stat: BuiltIn, history: History
    ) -> tuple[ValueMoments, Ints]:
        """Those at the cases are kept, so all draws of controls share them."""
        return moments.of_cases(stat, history, self.event), self.sizes

    @cached_property
    def _of_events(self) -> dict[str, pd.Series]:
        if self.log is None or self._are_events:
            return {}
        names = self.log_names.items()
        return {new: self.log.extra[old] for old, new in names if new not in self.type_names}


@dataclass(frozen=True, eq=False, kw_only=True)
class FrameRows(Rows):
    """The rows of a user's frame. Its columns hide all others of their names."""

    frame: pd.DataFrame  # without the columns that gave the time and the members

    def take(self, runs: Ints | slice, rows: Ints | slice) -> Self:
        return replace(super().take(runs, rows), frame=self.frame.iloc[rows].reset_index(drop=True))

    def _further_names(self) -> list[str]:
        return [*self._columns, *super()._further_names()]

    def owns(self, name: str) -> bool:
        return name in self._columns

    def column(self, name: str) -> Values:
        if not self.owns(name):
            return super().column(name)
        if name in ENDS:  # actors are labels, even if they are numbered
            return as_labels(self._columns[name], name)
        return as_values(self._columns[name], name, self.clock)

    def shown(self, name: str) -> Any:
        return self._columns[name].array if self.owns(name) else super().shown(name)

    @cached_property
    def _columns(self) -> dict[str, pd.Series]:
        return {str(name): column for name, column in self.frame.items()}


@dataclass(frozen=True, eq=False, kw_only=True)
class ImportedRows(FrameRows, CaseRows):
    """The sets of a table that was made elsewhere. They have no log."""

    time_name: str


def stored(pieces: Callable[[], Iterable[Floats]], size: int, table_size: int) -> Floats | OnDisk:
    """Join so many values of a statistic. Those of a long table go to disk."""
    if table_size > LONG_TABLE:
        with suppress(DataError):  # if the disk is full, the values stay in memory
            return OnDisk(pieces())
    return frozen(joined(pieces(), size))


def with_columns(frame: pd.DataFrame, **columns: Any) -> pd.DataFrame:
    """Append columns. One that the frame has under such a name stays, under another name."""
    moved = {name: unused_name(name, frame.columns) for name in columns if name in frame.columns}
    return (frame.rename(columns=moved) if moved else frame).assign(**columns)
