"""The columns that a simulated model can use. The table's classes look them up.

A quantity that is constant in time is an array that broadcasts to (sender, receiver). Its shape
says what it depends on: (1, 1), (n, 1), (1, n) or (n, n) for n actors.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from remgof_r.arrays import Floats, Ints
from remgof_r.covariates.exogenous import Attribute, array_attributes
from remgof_r.covariates.expression import Expression
from remgof_r.covariates.statistic import Custom, CustomStatistic, Statistic
from remgof_r.covariates.values import CALENDAR
from remgof_r.errors import DataError, FormulaError, listing, suggest
from remgof_r.events.clock import Clock
from remgof_r.events.labels import label_codes
from remgof_r.events.stream import Stream
from remgof_r.risk.members import DyadMembers, Dyads
from remgof_r.table.lifting import new_scope
from remgof_r.table.rows import Rows
from remgof_r.table.scope import Covariate, TableScope

MAX_ACTORS_WITH_DYAD_TERMS = 2_000
# The actors that a built-in column depends on. Any other depends on both.
_ROLES = {"time": (), "type": (), "sender": ("sender",), "receiver": ("receiver",)}


class Columns:
    """The actors, the event types and the covariates."""

    clock: Clock | None = None

    def __init__(
        self, actors: pd.Index, types: tuple[str, ...], covariates: Mapping[str, ArrayLike]
    ) -> None:
        self.actors = actors
        self.types = types
        self.n = len(actors)
        self._dyads = pd.CategoricalDtype(pd.RangeIndex(self.n**2))
        self.custom: dict[str, Custom] = {}
        self._attributes: dict[str, Attribute] = {}
        none = np.arange(0)
        built_in = self.scope((), Stream(none, none, np.zeros(0), none, none), {}).names()
        self._roles = {name: _ROLES.get(name, ("sender", "receiver")) for name in built_in}
        for name, given in covariates.items():
            if isinstance(given, CustomStatistic):
                self.custom[self._register(name, ())] = Custom(given, actors)
                continue
            array = self.in_actor_order(given, f"The covariate {name!r}")
            for column, attribute in array_attributes(name, array, actors):
                self._attributes[self._register(column, attribute.ends)] = attribute

    def needs(
        self, variables: Iterable[Expression]
    ) -> tuple[tuple[str, ...], tuple[Statistic, ...]]:
        """Return the columns and the statistics that some expressions read."""
        variables = list(variables)
        names = tuple(dict.fromkeys(name for x in variables for name in x.all_columns))
        for name in set(names) & set(CALENDAR):
            raise FormulaError(
                f"{name} needs dates, but simulated times are numbers. Write the cycle on their "
                "scale, as in time % 24."
            )
        custom = [self.custom[name] for name in names if name in self.custom]
        return names, tuple(
            dict.fromkeys([*(s for x in variables for s in x.all_statistics), *custom])
        )

    @property
    def names(self) -> Collection[str]:
        """The names of all columns."""
        return self._roles.keys()

    def scope(
        self, names: Collection[str], stream: Stream, statistics: Mapping[Statistic, Floats]
    ) -> TableScope:
        """Return dyads at given times, with given statistics, as rows to evaluate terms on.

        To save time, the rows get only the covariates in `names`.
        """
        dyads = Dyads(stream.sender, stream.receiver, stream.type if self.types else None)
        members = DyadMembers(dyads, self.actors, self.types, all_dyads=self._dyads)
        sizes = np.ones(len(stream.time), dtype=np.intp)
        rows = Rows(sizes, stream.time, stream.tick, members, given_statistics=statistics)
        bare = TableScope(rows)
        added = [Covariate(x, self._attributes[x], bare) for x in names if x in self._attributes]
        added += [
            Covariate(x, None, bare, statistics.get(s))
            for x, s in self.custom.items()
            if x in names
        ]
        return TableScope(rows, tuple(added), allows_missing=True)

    def shape(self, names: Iterable[str]) -> tuple[int, ...]:
        """Return the shape of a function of some columns."""
        roles: set[str] = set()
        for name in names:
            if name not in self._roles:
                raise FormulaError(
                    f"There is no column {name!r}. {suggest(name, self._roles)} "
                    "Columns come from covariates=, and a statistic needs brackets."
                )
            roles.update(self._roles[name])
        return tuple(self.n if role in roles else 1 for role in ("sender", "receiver"))

    def dyads(self, shape: tuple[int, ...]) -> tuple[Ints, Ints]:
        """Return the sender and the receiver of each cell of an array, row by row."""
        if min(shape) > MAX_ACTORS_WITH_DYAD_TERMS:
            raise DataError(
                f"A term that differs by dyad takes {self.n**2:,} numbers for {self.n:,} "
                f"actors; the limit is {MAX_ACTORS_WITH_DYAD_TERMS:,} actors. Use fewer, "
                "or only terms of the sender, of the receiver and of statistics."
            )
        return np.divmod(np.arange(shape[0] * shape[1]), shape[1])

    def _register(self, column: str, roles: tuple[str, ...]) -> str:
        if column in self._roles or column == "type":
            raise DataError(f"There is a column {column!r} already. Rename the covariate.")
        self._roles[column] = roles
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


class SetColumns(Columns):
    """The same for hyperevents, whose hazard needs no bound."""

    def shape(self, names: Iterable[str]) -> tuple[int, ...]:
        """Accept any name. One that is unknown is refused when its term is evaluated."""
        return 1, 1

    def scope_of(self, rows: Rows) -> TableScope:
        """Add the covariates to hyperedges."""
        bare = new_scope(rows)
        added = [Covariate(name, x, bare) for name, x in self._attributes.items()]
        added += [Covariate(name, x.empty, bare) for name, x in self.custom.items()]
        return replace(bare, covariates=tuple(added), allows_missing=True)
