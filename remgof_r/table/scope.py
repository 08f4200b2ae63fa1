"""Rows together with the covariates that a user has added to them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats, changed, frozen
from remgof_r.covariates.catalogue import STATISTICS
from remgof_r.covariates.exogenous import Attribute, degree_of, degree_parts
from remgof_r.covariates.expression import Expression, Scope
from remgof_r.covariates.statistic import BOTH_ENDS, Custom, CustomStatistic, Statistic
from remgof_r.covariates.values import (
    CALENDAR,
    Values,
    as_labels,
    as_values,
    same_values,
)
from remgof_r.errors import DataError, FormulaError, listing, suggest, warn
from remgof_r.risk.members import KnownDyads
from remgof_r.table.rows import ENDS, Rows

# None stands for a plain array, which cannot be computed for other rows.
Definition: TypeAlias = (
    Expression | Attribute | CustomStatistic | Callable[[pd.DataFrame], Any] | None
)

_PROBED_SETS = 200
_OTHER = {"sender": "receiver", "receiver": "sender"}


class Sources(NamedTuple):
    """All that some expressions depend on."""

    columns: set[str]  # of the rows
    statistics: list[Statistic]
    covariates: list[Covariate]


def _read_by(expressions: Iterable[Expression]) -> set[str]:
    """Name the columns that expressions read, and the attached networks whose degrees they read."""
    names = {name for x in expressions for name in x.all_columns}
    return names | {parts[1] for name in names if (parts := degree_parts(name))}


@dataclass(frozen=True, eq=False)
class TableScope:
    """The columns that an expression can read. Adding a covariate makes a new scope.

    For rows to predict for, `fitted` is the table's own scope: their labels get its levels.
    """

    rows: Rows
    covariates: tuple[Covariate, ...] = ()  # in order; a later one hides an earlier one of its name
    fitted: TableScope | None = None
    allows_missing: bool = False  # whether an attached table may lack a value for some rows
    known_dyads: KnownDyads | None = field(default=None, kw_only=True)  # the levels of `dyad`

    symmetric_terms: ClassVar[str] = ""  # further advice in `warn_if_one_sided`

    @cached_property
    def _added(self) -> dict[str, Covariate]:
        return {covariate.name: covariate for covariate in self.covariates}

    @cached_property
    def _degrees(self) -> dict[str, Covariate]:
        return {}

    def _covariate(self, name: str) -> Covariate | None:
        """Find an added covariate, or make the degree in an attached network."""
        if name in self._added or self.rows.owns(name) or (parts := degree_parts(name)) is None:
            return self._added.get(name)
        if name not in self._degrees:
            given = self.fitted if self.fitted and self.rows.owns(parts[1]) else self
            network = getattr(given._added.get(parts[1]), "definition", None)
            self._degrees[name] = Covariate(name, degree_of(*parts, network), self)
        return self._degrees[name]

    @property
    def size(self) -> int:
        """The number of rows."""
        return self.rows.size

    def sources(self, expressions: Iterable[Expression], everything: bool = False) -> Sources:
        """Follow expressions through the assigned ones. With `everything`, follow all of those."""
        read = list(expressions)
        used = []
        needed = _read_by(read)
        # A covariate can only read earlier ones, so one pass backwards finds them all.
        for covariate in reversed(self.covariates):
            if everything or covariate.name in needed:
                needed.discard(covariate.name)
                used.append(covariate)
                if isinstance(covariate.definition, Expression):
                    read.append(covariate.definition)
                    needed |= _read_by(read[-1:])
        statistics = dict.fromkeys(stat for x in read for stat in x.all_statistics)
        return Sources(needed, list(statistics), used)

    def sources_of(self, terms: Iterable[Any]) -> Sources:
        """Follow the expressions of some terms."""
        return self.sources(x for term in terms for x in term.expressions)

    def names(self) -> list[str]:
        """List the columns."""
        return list(dict.fromkeys([*self.rows.names(), *self._added]))

    def column(self, name: str) -> Values:
        """Return one column: a float array or a Categorical."""
        self._check_single(name, self._ends_of_column(name))
        if name == "dyad" and self.known_dyads is not None:
            return self.known_dyads.labels_of(self.rows.members)
        if (added := self._covariate(name)) is not None:
            values = added.values if self.allows_missing else added.checked()
        elif name in CALENDAR and not self.rows.owns(name):
            return self.rows.calendar(name)
        elif name in self.rows.names() or (name in ENDS and self.rows.members is not None):
            values = self.rows.column(name)
        else:
            raise FormulaError(f"There is no column {name!r}. {self._hint(name)}")
        # New rows may lack some labels, or hold them as numbers. They get the table's levels.
        may_be_labels = isinstance(values, pd.Categorical) or self.rows.owns(name)
        if may_be_labels and self.fitted is not None and name in self.fitted.names():
            fitted = self.fitted.levels_of(name)
            if fitted is not None and getattr(values, "categories", None) is not fitted:
                return as_labels(values, name, fitted)
        return values

    def levels_of(self, name: str) -> pd.Index | None:
        """Return the labels of a column, or None for numbers. Each batch of pools asks for them."""
        if name not in self._levels:
            self._levels[name] = getattr(self.column(name), "categories", None)
        return self._levels[name]

    @cached_property
    def _levels(self) -> dict[str, pd.Index | None]:
        return {}

    def outline(self) -> TableScope:
        """Return a scope of the first run that shares the levels found here, for a worker."""
        rows = self.rows.take(slice(1), slice(self.rows.sizes[0]))
        scope = TableScope(rows)
        for covariate in self.covariates:
            scope = scope.defining(covariate.name, covariate.definition)
        return changed(scope, _levels=self._levels)

    def statistic(self, stat: Statistic) -> Floats:
        """Return one statistic of the history."""
        self._check_single(f"{getattr(stat.unscaled, 'name', 'statistic')}()", self._needed(stat))
        return self.rows.statistic(stat)

    def _needed(self, stat: Statistic) -> frozenset[str]:
        """Return the roles in which a row must have one actor. A statistic of sets needs both."""
        return stat.ends or BOTH_ENDS

    def lifted(self, function: str, expression: Expression) -> Floats:
        """Summarise an expression over the pairs or the members of each row. A dyad is one pair."""
        if function == "spread":
            raise FormulaError(
                f"spread({expression.text}) compares the members of a hyperevent, but these rows "
                "are dyads. Read the log with group=, or use abs(difference(x))."
            )
        return np.asarray(expression.evaluate(self))

    def in_dyads(self, function: str, expression: Expression) -> TableScope:
        """Split all rows into the dyads of an expression, with a run for each row."""
        return self

    def try_column(self, name: str) -> None:
        """Compute a covariate, so that a mistake shows now and not in a later fit."""
        self.column(name)

    def ends_of(self, expression: Expression) -> frozenset[str]:
        """Return the roles in a dyad whose actors an expression depends on."""
        ends = [*map(self._ends_of_column, expression.columns)]
        return frozenset().union(*ends, *(statistic.ends for statistic in expression.statistics))

    def attribute_role(self, name: str) -> str | None:
        """If this is an attribute of the members of sets, return the role to read it for."""
        return None

    def is_single(self, expression: Expression) -> bool:
        """Whether an expression has one value for each row, and not one for each pair or member."""
        return True

    def _ends_of_column(self, name: str) -> frozenset[str]:
        if (added := self._covariate(name)) is not None:
            return added.ends
        return frozenset(() if self.rows.owns(name) else ENDS.get(name, ()))

    def _check_single(self, text: str, ends: frozenset[str]) -> None:
        if not self.rows.has_one(ends):
            raise FormulaError(
                f"{text} needs a receiver, but with RiskSet(unit='sender') a row is a sender. "
                "Use a term of the sender, such as sender_outdegree(). Model the choice of the "
                "receiver in a second fit, with strata='sender'."
            )

    def defining(
        self,
        name: str,
        definition: Definition,
        values: Values = None,
        original: Covariate | None = None,
    ) -> TableScope:
        """Add a covariate. Unless its values are given, it is computed when first used."""
        added = Covariate(name, definition, self, values, original)
        return replace(self, covariates=(*self.covariates, added))

    def repeated_on(self, scope: TableScope) -> TableScope:
        """Add these covariates to other rows, except those that the rows have already."""
        for covariate in self.covariates:
            if not scope.rows.owns(covariate.name):
                scope = scope.defining(covariate.name, covariate.definition, original=covariate)
        return scope

    @cached_property
    def definitions(self) -> dict[str, Expression]:
        """The assigned expressions whose columns have not been replaced since."""
        valid: dict[str, Expression] = {}
        for covariate in self.covariates:
            name = covariate.name
            definition = covariate.definition
            valid = {n: x for n, x in valid.items() if n != name and name not in x.all_columns}
            if isinstance(definition, Expression) and name not in definition.all_columns:
                valid[name] = definition
        return valid

    def frame(self) -> pd.DataFrame:
        """Return the long frame."""
        rows = self.rows
        columns = rows.set_columns()
        for name in self.names():
            if name in self._added:
                if self._added[name].is_available():
                    columns[name] = self._added[name].values
            elif name != "dyad" or rows.owns(name):
                columns[name] = rows.shown(name)
        return pd.DataFrame(columns, index=pd.RangeIndex(rows.size), copy=True)

    def _hint(self, name: str) -> str:
        if self.fitted is not None and name in self.fitted.names():
            return "It cannot be computed for new rows: give them as a table with that column."
        if name in self.rows.log_names.values():
            return "The log has it only for events, and a model of rates needs it at all times."
        if f"{name}()" in CALENDAR:
            return f"For that of the row's time, write {name}()."
        if name == "actor":
            return "It stands for both ends of a dyad only in re(actor). Write sender or receiver."
        if self.attribute_role(name):
            return f"For the members of a hyperevent, write mean({name}) or spread({name})."
        if f"sender_{name}" in self.names():
            return f"Write sender_{name}, receiver_{name}, same({name}) or difference({name})."
        if name in STATISTICS:
            return f"For the statistic, write {name}()."
        return suggest(name, self.names())


@dataclass(frozen=True, eq=False)
class Covariate:
    """A definition and the scope in which it was made, so that later ones cannot change it.

    On new controls and rows to predict for, `original` is the covariate that this one repeats.
    """

    name: str
    definition: Definition
    scope: TableScope
    known_values: Values = None  # its values, if they need not be computed
    original: Covariate | None = None

    def is_available(self) -> bool:
        """Whether it has one value for each row, or can compute it."""
        can_compute = self.definition is not None and self.scope.rows.has_one(self.ends)
        return self.known_values is not None or can_compute

    @cached_property
    def ends(self) -> frozenset[str]:
        """The roles in a dyad whose actors its values depend on."""
        if isinstance(self.definition, Expression):
            return self.scope.ends_of(self.definition)
        if isinstance(self.definition, CustomStatistic):
            return BOTH_ENDS
        return frozenset(getattr(self.definition, "ends", ()))

    @cached_property
    def values(self) -> Values:
        """One value for each row; some may be missing."""
        return frozen(self._compute() if self.known_values is None else self.known_values)

    def checked(self) -> Values:
        """Return `values`, but refuse missing values from an attached table."""
        rows = self.scope.rows
        if isinstance(self.definition, Attribute):
            self.definition.check(self.values, self.name, rows.members, rows.look_up_time)
        return self.values

    def _compute(self) -> Values:
        name = self.name
        definition = self.definition
        scope = self.scope
        if definition is None:
            raise DataError(
                f"{name!r} was assigned as plain values, so it cannot be computed for other rows. "
                "Assign it as an expression or a function, attach it as a table, or give the new "
                "rows that column."
            )
        if isinstance(definition, Expression):
            return definition.evaluate(scope)
        if isinstance(definition, Attribute):
            return definition.look_up(name, scope.rows.members, scope.rows.look_up_time)
        if isinstance(definition, CustomStatistic):
            return scope.statistic(Custom(definition, scope.rows.actors))
        values = row_values(definition(scope.frame()), name, scope.rows)
        if self.original is not None and not self.original.is_repeatable:
            warn(
                f"The function for {name!r} does not give its first values again on a part of the "
                "table, so those for new rows may mean something else. It may use a mean or an "
                "array of the whole table, random numbers, or a variable that has changed since. "
                "Make each value depend on its own row only, or assign an expression."
            )
        return values

    @cached_property
    def is_repeatable(self) -> bool:
        """Whether a function gives the last few sets, on their own, the values that they have."""
        function: Any = self.definition
        rows = self.scope.rows
        count = int(rows.sizes[-min(_PROBED_SETS, (len(rows.sizes) + 1) // 2) :].sum())
        part = self.scope.frame().iloc[-count:].reset_index(drop=True)
        try:
            again = row_values(function(part), self.name, replace(rows, sizes=np.array([count])))
        except Exception:  # whatever the function raises, it cannot do without the other rows
            return False
        return same_values(again, self.values[-count:])


def row_values(given: Any, name: str, rows: Rows) -> Values:
    """Check that a user's array has one value a row, and convert it."""
    size = rows.size
    if pd.api.types.is_scalar(given) and given is not None:
        given = np.full(size, given)
    if not pd.api.types.is_list_like(given, allow_sets=False) or isinstance(given, Mapping):
        raise DataError(
            f"{name!r} must be an expression, one value a row, or a function of the long frame "
            f"that returns one value a row; it is {type(given).__name__}."
        )
    if getattr(given, "ndim", 1) != 1:
        raise DataError(f"{name!r} has the shape {given.shape}. Give one column at a time.")
    column = pd.Series(given)
    if len(column) != size:
        raise DataError(
            f"{name!r} has {len(column):,} values, but the table has {size:,} rows: one for each "
            "case and each control, in the order of to_frame()."
        )
    # A series made from the long frame and then sorted or grouped is put back in row order.
    index = column.index
    shuffled = index.dtype.kind in "iu" and not index.is_monotonic_increasing
    if shuffled and np.array_equal(np.sort(index), np.arange(size)):
        column = column.sort_index()
    return as_values(column, name, rows.clock)


def warn_if_one_sided(scope: TableScope, expressions: Iterable[Expression]) -> None:
    """In an undirected table, point out expressions that change if the two actors swap."""
    if scope.rows.directed:
        return
    one_sided = []
    for expression in expressions:
        # The levels of a random effect may belong to the dyads of a hyperedge.
        written = scope if scope.is_single(expression) else scope.in_dyads("re", expression)
        swapped = _Swapped(written, scope.definitions)
        if not same_values(expression.evaluate(written), expression.evaluate(swapped)):
            one_sided.append(expression.text)
    if one_sided:
        warn(
            f"The dyads are undirected, so the effect of {listing(dict.fromkeys(one_sided))} "
            "depends on the order of the actors' labels. Use symmetric covariates, such as "
            "same(x), abs(difference(x)), I(sender_x + receiver_x) or degree(), and re(actor) for "
            f"a random effect of the actors.{scope.symmetric_terms}"
        )


@dataclass
class _Swapped:
    """A scope in which the columns of the sender and of the receiver have changed places."""

    scope: Scope
    definitions: Mapping[str, Expression]

    @property
    def size(self) -> int:
        return self.scope.size

    def names(self) -> list[str]:
        return self.scope.names()

    def statistic(self, stat: Statistic) -> Floats:
        return self.scope.statistic(stat)

    def column(self, name: str) -> Values:
        if name in self.definitions:
            return self.definitions[name].evaluate(self)
        end, mark, rest = name.partition("_")
        other = _OTHER.get(end, end) + mark + rest
        return self.scope.column(other if other in self.names() else name)

    def lifted(self, function: str, expression: Expression) -> Floats:
        reads = expression.all_columns
        if not any(x in self.definitions or x.partition("_")[0] in _OTHER for x in reads):
            return self.scope.lifted(function, expression)
        # Summaries are kept by their text, so the swapped one needs another.
        swapped = replace(
            expression,
            text=f"swapped: {expression.text}",
            evaluator=lambda scope: expression.evaluator(_Swapped(scope, self.definitions)),
        )
        return self.scope.lifted(function, swapped)
