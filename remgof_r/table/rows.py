"""Members at given times, with the columns and statistics that follow from them and the log."""

from collections.abc import Collection, Hashable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats, Ints, frozen, joined
from remgof_r.covariates.operations import Values
from remgof_r.covariates.statistics.base import RunningStatistics, Statistic
from remgof_r.covariates.statistics.scaling.standardised import RiskMoments, Standardised
from remgof_r.covariates.values import as_labels, as_values
from remgof_r.errors import DataError, FormulaError
from remgof_r.events.building import unused_name
from remgof_r.events.clock import Clock
from remgof_r.events.log import Events
from remgof_r.events.stream import History
from remgof_r.files.scratch import OnDisk
from remgof_r.risk.members import Members

RESERVED = ("event", "case", "time", "sender", "receiver", "dyad")
ENDS = {"sender": ("sender",), "receiver": ("receiver",), "dyad": ("sender", "receiver")}
LONG_TABLE = 20_000_000  # with more rows, statistics are kept on disk


@dataclass(frozen=True, eq=False)
class Rows:
    """Runs of rows; those of a run share their time and event. In a table, a run is a set."""

    sizes: Ints  # rows in each run
    time: Floats | None  # of each run
    tick: Ints | None
    members: Members | None  # None if the user's frame does not name them
    event: Any = None  # the id of each run, if its first row is a case
    log: Events | None = None
    clock: Clock | None = None
    own: pd.DataFrame | None = None  # further columns, with one value a row
    time_name: str = "time"  # what the user's frame called the time
    after_log: bool = False  # whether the time stands for the moment just after the last event
    given_statistics: Mapping[Statistic, Floats] = field(default_factory=dict)  # without a log
    # For one of several batches in time order: the statistics, part of the way through the log.
    running: RunningStatistics | None = None
    moments: RiskMoments | None = None  # of the log's risk set, for standardised statistics
    _cache: dict[Statistic, Floats | OnDisk] = field(default_factory=dict, init=False, repr=False)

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
            raise DataError("To compute statistics, the rows need sender, receiver and time.")
        return self.time, self.tick

    @cached_property
    def is_in_order(self) -> bool:
        """Whether the runs have times, and these never fall."""
        columns = self.time, self.tick
        return all(x is not None and not (x[1:] < x[:-1]).any() for x in columns)

    @cached_property
    def splits(self) -> dict[Hashable, Any]:
        """The dyads into which `in_pieces` has split hyperedges. It is a cache, so not a field."""
        return {}

    def has_one(self, roles: Collection[str]) -> bool:
        """Whether each row has one actor in each of these roles, unlike most hyperedges."""
        return self.members is None or self.members.has_one(roles)

    def spread(self, values: Any) -> Any:
        """Repeat one value a run over the run's rows."""
        return values if (self.sizes == 1).all() else values.repeat(self.sizes)

    def names(self) -> list[str]:
        """List the columns."""
        names = [] if self.time is None else ["time"]
        names += [] if self.members is None else self.members.names()
        has_type = self.members is not None and "type" in self.members.names()
        for_all = self.type_names if has_type else ()
        # The log's other columns describe an event, so only a table's rows have them.
        of_log = [name for name in self._extra if self.event is not None or name in for_all]
        return list(dict.fromkeys([*names, *self._own, *of_log]))

    def owns(self, name: str) -> bool:
        """Whether a column came with the rows, in the user's frame."""
        return name in self._own

    def column(self, name: str) -> Values:
        """Return one of the columns in `names`."""
        if name in self._own:
            if name in ("sender", "receiver", "dyad"):
                return as_labels(self._own[name], name)
            return as_values(self._own[name], name, self.clock)
        if name == "time" and self.time is not None:
            return self.spread(self.time)
        if self.members is not None and name in (*self.members.names(), *ENDS):
            return self.members.column(name)
        if self.members is not None and name in self.type_names:
            return self.members.column("type")
        return self.spread(as_values(self._extra[name].iloc[self.event], name, self.clock))

    def shown(self, name: str) -> Any:
        """Return a column as a user's frame has it: plain labels, and dtypes as they were given."""
        if name in self._own:
            return self._own[name].array
        if name in self._extra and name not in self.type_names:
            return self.spread(self._extra[name].array.take(self.event))
        if name == "time" or self.members is None:
            return self.column(name)
        return self.members.shown(name if name in self.members.names() else "type")

    def statistic(self, stat: Statistic) -> Floats:
        """Return one statistic of the log's history before each row's time."""
        if (given := self.given_statistics.get(stat)) is not None:
            return given
        if stat not in self._cache:
            if self.size > LONG_TABLE:
                with suppress(DataError):  # if the disk is full, the values stay in memory
                    self._cache[stat] = OnDisk(self._pieces(stat))
            if stat not in self._cache:
                self._cache[stat] = frozen(joined(self._pieces(stat), self.size))
        found = self._cache[stat]
        values: Floats = frozen(found[:]) if isinstance(found, OnDisk) else found
        return values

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
        if self.members is None or self.time is None or self.tick is None:
            raise DataError("To compute statistics, the rows need sender, receiver and time.")
        history = History(self.log.stream, len(self.actors), self.log.types, self.directed)
        if isinstance(stat, Standardised) and self.moments is not None:
            values = self.statistic(stat.raw)
            raw = stat.raw.on_clock(self.clock)
            if self.event is None:
                moments = self.moments.at(raw, history, self.time, self.tick)
            else:
                moments = self.moments.of_cases(raw, history, self.event)
            yield moments.standardise(values, self.sizes)
            return
        stat = stat.on_clock(self.clock)
        time, tick = self.when
        members = self.members.read_by(stat.ends)
        step = members.runs_at_once(len(time))
        if not self.is_in_order:
            queries = members.queries(self.spread(time), self.spread(tick))
            order = np.lexsort((queries.time, queries.tick))
            values = np.empty(self.size)
            values[order] = stat.compute(history, queries.take(order))
            yield values
            return
        running = self.running or RunningStatistics()
        done = 0
        for first in range(0, len(time), step):
            runs = slice(first, first + step)
            times = time[runs].repeat(self.sizes[runs])
            ticks = tick[runs].repeat(self.sizes[runs])
            queries = members.take(slice(done, done + len(times))).queries(times, ticks)
            yield running.compute(stat, history, queries)
            done += len(times)

    @cached_property
    def _own(self) -> dict[str, pd.Series]:
        return {} if self.own is None else {str(name): column for name, column in self.own.items()}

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
        if self.log.types and "type" not in self.log.type_columns:
            reserved.add("type")
        names: dict[Hashable, str] = {}
        texts = set(map(str, self.log.extra.columns))
        for name in self.log.extra.columns:
            is_taken = str(name) in reserved or str(name) in names.values()
            names[name] = unused_name(name, {*texts, *names.values()}) if is_taken else str(name)
        return names

    @cached_property
    def _extra(self) -> dict[str, pd.Series]:
        log = self.log
        return {} if log is None else {new: log.extra[old] for old, new in self.log_names.items()}


def with_columns(frame: pd.DataFrame, **columns: Any) -> pd.DataFrame:
    """Append columns. One that the frame has under such a name stays, under another name."""
    moved = {name: unused_name(name, frame.columns) for name in columns if name in frame.columns}
    return (frame.rename(columns=moved) if moved else frame).assign(**columns)
