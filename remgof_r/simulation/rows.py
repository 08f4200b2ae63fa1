"""The columns that a simulated model can use, on any rows."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from remgof_r.arrays import Floats, Ints
from remgof_r.covariates.operations import Values
from remgof_r.covariates.statistics import Statistic
from remgof_r.covariates.statistics.custom import Custom, CustomStatistic
from remgof_r.errors import DataError, FormulaError, listing, suggest
from remgof_r.events.labels import label_codes
from remgof_r.events.stream import Stream

# What a quantity varies with, apart from time. Joining two is a bitwise or.
NOBODY, SENDER, RECEIVER, DYAD = range(4)
MAX_ACTORS_WITH_DYAD_TERMS = 2_000


class Columns:
    """The actors, the event types and the covariates."""

    def __init__(
        self, actors: pd.Index, types: tuple[str, ...], covariates: Mapping[str, ArrayLike]
    ) -> None:
        self.actors, self.types, self.n = actors, types, len(actors)
        labels = pd.Categorical.from_codes(np.arange(self.n), actors)
        self._tables: dict[str, tuple[int, Values]] = {
            "sender": (SENDER, labels),
            "receiver": (RECEIVER, labels),
        }
        self._dyads = pd.CategoricalDtype(pd.RangeIndex(self.n**2))
        self.custom: dict[str, Statistic] = {}
        for name, given in covariates.items():
            if isinstance(given, CustomStatistic):
                self.custom[self._unused(name)] = Custom(given, actors)
            else:
                self._add(name, given)

    def names(self) -> list[str]:
        """List the columns."""
        return [*self._tables, *self.custom, "dyad", "time", *(["type"] if self.types else [])]

    def unit(self, names: Iterable[str]) -> int:
        """Say what some columns vary with, taken together."""
        unit = NOBODY
        for name in names:
            if name not in self.names():
                raise FormulaError(
                    f"There is no column {name!r}. {suggest(name, self.names())} "
                    "Columns come from covariates=, and a statistic needs brackets."
                )
            unit |= DYAD if name == "dyad" else self._tables.get(name, (NOBODY,))[0]
        return unit

    def members(self, unit: int) -> tuple[Ints, Ints]:
        """Return a sender and a receiver for each value of a unit."""
        if unit == DYAD:
            if self.n > MAX_ACTORS_WITH_DYAD_TERMS:
                raise DataError(
                    f"A term that differs by dyad takes {self.n**2:,} numbers for {self.n:,} "
                    f"actors; the limit is {MAX_ACTORS_WITH_DYAD_TERMS:,} actors. Use fewer, "
                    "or only terms of the sender, of the receiver and of statistics."
                )
            return np.divmod(np.arange(self.n**2), self.n)
        everyone = np.arange(1 if unit == NOBODY else self.n)
        return everyone, everyone

    def values(self, name: str, rows: Stream) -> Values:
        """Return one column."""
        if name == "time":
            return rows.time
        if name == "type":
            return pd.Categorical.from_codes(np.asarray(rows.type), pd.Index(self.types))
        if name == "dyad":
            codes = position(DYAD, rows.sender, rows.receiver, self.n)
            return pd.Categorical.from_codes(codes, dtype=self._dyads)
        unit, table = self._tables[name]
        return table[position(unit, rows.sender, rows.receiver, self.n)]

    def _add(self, name: str, given: ArrayLike) -> None:
        array = self.in_actor_order(given, f"The covariate {name!r}")
        names = {DYAD: name}
        if array.ndim == 1:
            names = {SENDER: f"sender_{name}", RECEIVER: f"receiver_{name}"}
        flat = array.ravel()
        values = flat.astype(float) if flat.dtype.kind in "biuf" else pd.Categorical(flat)
        for unit, column in names.items():
            self._tables[self._unused(column)] = unit, values

    def _unused(self, column: str) -> str:
        if column in self.names() or column == "type":
            raise DataError(f"There is a column {column!r} already. Rename the covariate.")
        return column

    def in_actor_order(self, given: object, what: str) -> np.ndarray:
        """Return one value an actor or a dyad. pandas objects are matched by their labels."""
        if isinstance(given, Mapping):
            given = pd.Series(given)
        if isinstance(given, pd.Series | pd.DataFrame):
            places = [label_codes(self.actors, axis) for axis in given.axes]
            for found, axis in zip(places, given.axes, strict=True):
                if (found < 0).any() or axis.has_duplicates:
                    absent = self.actors[found < 0].union(axis[axis.duplicated()], sort=False)
                    raise DataError(f"{what} must list each actor once: see {listing(absent)}.")
            given = given.to_numpy()[np.ix_(*places)]
        array = np.asarray(given)
        if array.shape not in ((self.n,), (self.n, self.n)):
            raise DataError(
                f"{what} has shape {array.shape}. Give one value an actor, ({self.n},), "
                f"or one a dyad, ({self.n}, {self.n}), with senders in rows."
            )
        return array


@dataclass
class Rows:
    """Dyads at given times with their statistics: the scope in which terms are evaluated."""

    columns: Columns
    stream: Stream
    statistics: Mapping[Statistic, Floats] = field(default_factory=dict)

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.stream.time)

    def names(self) -> list[str]:
        """List the columns."""
        return self.columns.names()

    def column(self, name: str) -> Values:
        """Return one column."""
        if name in self.columns.custom:
            return self.statistics[self.columns.custom[name]]
        return self.columns.values(name, self.stream)

    def statistic(self, stat: Statistic) -> Floats:
        """Return one statistic of the history."""
        return self.statistics[stat]


def position(unit: int, sender: Ints, receiver: Ints, n_actors: int) -> Ints:
    """Return where dyads stand in a table of one value for each member of a unit."""
    if unit == DYAD:
        return sender.astype(np.int64) * n_actors + receiver
    return sender if unit == SENDER else receiver


def join(streams: list[Stream]) -> Stream:
    """Put streams end to end."""
    columns = zip(*streams, strict=True)
    return Stream._make([None if c[0] is None else np.concatenate(c) for c in columns])
