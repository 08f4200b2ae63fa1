"""Rows together with the covariates that a user has added to them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats
from remgof_r.covariates.exogenous import Attribute
from remgof_r.covariates.expression import Expression
from remgof_r.covariates.operations import Values
from remgof_r.covariates.statistics import STATISTICS, Statistic
from remgof_r.covariates.statistics.custom import Custom, CustomStatistic
from remgof_r.covariates.values import as_labels, as_values, frozen
from remgof_r.errors import DataError, FormulaError, suggest
from remgof_r.table.rows import Rows

# None stands for a plain array, which cannot be computed for other rows.
Definition: TypeAlias = (
    Expression | Attribute | CustomStatistic | Callable[[pd.DataFrame], Any] | None
)


class TableScope:
    """What an expression sees of some rows. Adding a covariate makes a new scope.

    For rows to predict for, `fitted` is the table's own scope: their labels get its levels.
    """

    def __init__(
        self,
        rows: Rows,
        added: Mapping[str, _Covariate] | None = None,
        fitted: TableScope | None = None,
    ) -> None:
        self.rows, self._added, self._fitted = rows, dict(added or {}), fitted

    @property
    def size(self) -> int:
        """The number of rows."""
        return self.rows.size

    def names(self) -> list[str]:
        """List the columns."""
        return list(dict.fromkeys([*self.rows.names(), *self._added]))

    def column(self, name: str) -> Values:
        """Return one column: a float array or a Categorical."""
        if name in self._added:
            values = self._added[name].checked()
        elif name in self.rows.names():
            values = self.rows.column(name)
        else:
            raise FormulaError(f"There is no column {name!r}. {self._hint(name)}")
        may_be_labels = isinstance(values, pd.Categorical) or self.rows.owns(name)
        if may_be_labels and self._fitted is not None and name in self._fitted.names():
            fitted = self._fitted.column(name)
            if isinstance(fitted, pd.Categorical):
                return as_labels(values, name, fitted.categories)
        return values

    def statistic(self, stat: Statistic) -> Floats:
        """Return one statistic of the history."""
        return self.rows.statistic(stat)

    def defining(self, name: str, definition: Definition, values: Values = None) -> TableScope:
        """Add a covariate. Unless its values are given, it is computed when first used."""
        covariate = _Covariate(name, definition, self, values)
        return TableScope(self.rows, {**self._added, name: covariate}, self._fitted)

    def frame(self) -> pd.DataFrame:
        """Return the long frame."""
        rows = self.rows
        columns: dict[str, Any] = {}
        if rows.event is not None:
            case = np.zeros(rows.size, dtype=np.int64)
            case[np.cumsum(rows.sizes) - rows.sizes] = 1
            columns = {"event": rows.spread(rows.event), "case": case}
        for name in self.names():
            if name in self._added:
                if self._added[name].is_available():
                    columns[name] = self._added[name].values()
            elif name != "dyad" or rows.owns(name):
                columns[name] = rows.shown(name)
        return pd.DataFrame(columns, index=pd.RangeIndex(rows.size), copy=True)

    def _hint(self, name: str) -> str:
        if self._fitted is not None and name in self._fitted.names():
            return "It cannot be computed for new rows: give them as a table with that column."
        if name in STATISTICS:
            return f"For the statistic, write {name}()."
        if f"sender_{name}" in self.names():
            return f"Write sender_{name}, receiver_{name}, same({name}) or difference({name})."
        return suggest(name, self.names())


class _Covariate:
    """A definition and the scope in which it was made, so that later ones cannot change it."""

    def __init__(self, name: str, definition: Definition, scope: TableScope, values: Values):
        self._name, self._definition, self._scope = name, definition, scope
        self._values = frozen(values)

    def is_available(self) -> bool:
        return self._values is not None or self._definition is not None

    def values(self) -> Values:
        if self._values is None:
            self._values = frozen(self._compute())
        return self._values

    def checked(self) -> Values:
        values = self.values()
        if isinstance(self._definition, Attribute):
            self._definition.check(values, *_look_up_arguments(self._scope.rows, self._name))
        return values

    def _compute(self) -> Values:
        name, definition, scope = self._name, self._definition, self._scope
        if definition is None:
            raise DataError(
                f"{name!r} was assigned as plain values, so it cannot be computed for other rows. "
                "Assign it as an expression or a function, attach it as a table, or give the new "
                "rows that column."
            )
        if isinstance(definition, Expression):
            return definition.evaluate(scope)
        if isinstance(definition, Attribute):
            return definition.look_up(*_look_up_arguments(scope.rows, name))
        if isinstance(definition, CustomStatistic):
            return scope.statistic(Custom(definition, scope.rows.actors))
        return row_values(definition(scope.frame()), name, scope.rows)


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
    column = given if isinstance(given, pd.Series) else pd.Series(given)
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


def _look_up_arguments(rows: Rows, name: str) -> tuple[Any, ...]:
    time = rows.time
    if time is not None:
        time = rows.spread(np.nextafter(time, np.inf) if rows.after_log else time)
    return name, rows.actors, rows.dyads, time
