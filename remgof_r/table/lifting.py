"""Splitting hyperedges into dyads, and summarising the dyads' values for each hyperedge."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import inf

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats, Ints, frozen, joined
from remgof_r.compiled import kernel
from remgof_r.covariates.expression import Expression, parse_expression
from remgof_r.covariates.statistic import RunningStatistics, Statistic, check_pairs
from remgof_r.covariates.values import Values
from remgof_r.errors import FormulaError
from remgof_r.events.actor_sets import Unit, run_sums, starts_of
from remgof_r.events.stream import DIRECTED, UNDIRECTED
from remgof_r.risk.members import SetMembers
from remgof_r.table.rows import ENDS, Rows
from remgof_r.table.scope import Covariate, TableScope

PAIRS_AT_ONCE = 250_000  # their arrays stay in the processor's cache
_PROBED_DYADS = 1_000
_LONG = 32  # a longer run has too many pairs to compare them all


def _unit_for(
    members: SetMembers, function: str, ends: frozenset[str], attribute: str | None
) -> Unit:
    """Choose what to split the rows into, for an expression that reads actors in these roles.

    `attribute` is one that the expression names without a role. It belongs to each member.
    """
    if members.kind == UNDIRECTED and attribute is not None and ends:
        raise FormulaError(
            f"In {function}(), {attribute} belongs to one participant, but the rest belongs to a "
            f"pair. Use same({attribute}), abs(difference({attribute})) or "
            f"sender_{attribute} + receiver_{attribute}."
        )
    if function == "spread":
        if len(ends) > 1:
            raise FormulaError(
                "spread() compares single actors, but its argument belongs to a pair. Give it an "
                "attribute, as in spread(age), or write I(greatest(x) - least(x))."
            )
        if members.kind == DIRECTED and ends != {"sender"}:
            return "pairs"  # one for each receiver; the other functions use these too
    elif members.kind == UNDIRECTED:
        return "pairs" if attribute is None else "receivers"
    elif members.kind == DIRECTED or len(ends) != 1:
        return "pairs"
    return "senders" if ends == {"sender"} and members.directed else "receivers"


def summarised(function: str, values: Values, counts: Ints) -> Floats:
    """Apply one of the `LIFTS` to each run of counts[i] values. A run that is too short gives 0."""
    if function == "spread":
        return _spread(values, counts)
    if function in ("mean", "total"):
        return run_sums(values, counts, mean=function == "mean")
    extreme = np.minimum if function == "least" else np.maximum
    filled = counts > 0
    extremes = np.zeros(len(counts))
    extremes[filled] = extreme.reduceat(values, starts_of(counts)[:-1][filled])
    return extremes


def _spread(values: Values, counts: Ints) -> Floats:
    """The mean over all pairs of |x - y|, or for labels of x != y. A missing value gives NaN."""
    is_label = isinstance(values, pd.Categorical)
    numbers = np.where(values.codes < 0, np.nan, values.codes) if is_label else values.astype(float)
    start = starts_of(counts)
    for run in np.flatnonzero(counts > _LONG):
        numbers[start[run] : start[run + 1]].sort()
    means = np.empty(len(counts))
    _mean_differences(numbers, start, is_label, means)
    return means


@kernel
def _mean_differences(numbers: Floats, start: Ints, is_label: bool, out: Floats) -> None:
    """Compare all pairs of a short run. In a long one, which is sorted, add up the gaps."""
    for run in range(len(out)):
        values = numbers[start[run] : start[run + 1]]
        size = len(values)
        total = 0.0
        n_smaller = 0
        for i in range(size):
            total += 0 * values[i]  # NaN stays
            if size <= _LONG:
                for j in range(i):
                    total += values[j] != values[i] if is_label else abs(values[j] - values[i])
            elif i > 0:
                gap = values[i] - values[i - 1]
                if is_label:  # a value differs from all before the first of its label
                    n_smaller = i if gap > 0 else n_smaller
                    total += n_smaller
                else:  # the gap lies between each earlier value and each later one
                    total += gap * i * (size - i)
        out[run] = total / max(size * (size - 1) // 2, 1)


@dataclass(frozen=True, eq=False)
class SetScope(TableScope):
    """The scope of hyperedges. What belongs to a dyad must be summarised over each row's dyads."""

    members: SetMembers = field(kw_only=True)

    symmetric_terms = " For an attribute x of the participants, write mean(x)."

    def lifted(self, function: str, expression: Expression) -> Floats:
        """Summarise an expression over the pairs or the members of each row."""
        key = function, expression.text
        if key not in self._lifted:
            pieces = (
                summarised(function, expression.evaluate(dyads), dyads.rows.sizes)
                for dyads in self._split(function, expression, PAIRS_AT_ONCE)
            )
            self._lifted[key] = frozen(joined(pieces, self.size))
        return self._lifted[key]

    def in_dyads(self, function: str, expression: Expression) -> DyadScope:
        """Split all hyperedges at once into the dyads of an expression."""
        return next(self._split(function, expression, inf))

    def try_column(self, name: str) -> None:
        """If the covariate belongs to the dyads, try only a few of them."""
        column = parse_expression(f"col({name!r})")
        if self.is_single(column):
            self.column(name)
        else:
            next(self._split("assign", column, _PROBED_DYADS)).column(name)

    def attribute_role(self, name: str) -> str | None:
        """If this is an attribute of actors and no column, return the role to read it for."""
        if name in self.names():
            return None
        return next((x for x in ("receiver", "sender") if f"{x}_{name}" in self._added), None)

    def is_single(self, expression: Expression) -> bool:
        """Whether an expression has one value for each row, and not one for each pair or member."""
        has_attribute = any(map(self.attribute_role, expression.columns))
        return self.rows.has_one(self.ends_of(expression)) and not has_attribute

    @cached_property
    def _lifted(self) -> dict[tuple[str, str], Floats]:
        return {}

    def _split(self, function: str, expression: Expression, most: float) -> Iterator[DyadScope]:
        """Split the rows into at most `most` dyads at a time, unless one row has more."""
        rows = self.rows
        members = self.members
        ends = self.ends_of(expression)
        roles = {name: role for name in expression.columns if (role := self.attribute_role(name))}
        if members.directed:
            ends |= set(roles.values())
        unit = _unit_for(members, function, ends, next(iter(roles), None))
        counts = members.counts(unit)
        at_once = counts.sum() if most == inf else counts.max(initial=0)
        check_pairs(at_once, f"{function}({expression.text})")
        running = None
        if rows.is_in_order:  # each summary goes through the log by itself
            key = len(self.covariates), function, expression.text
            running = (rows.running or RunningStatistics()).part(key)
        start = starts_of(counts)
        run = rows.spread(np.arange(len(rows.sizes)))
        first = 0
        while first < self.size:
            limit = int(min(start[first] + most, start[-1]))
            part = slice(first, max(int(np.searchsorted(start, limit, "right")) - 1, first + 1))
            dyads = replace(
                rows.take(run[part], part),
                sizes=counts[part],
                members=members.take(part).split(unit),
                running=running,
            )
            yield DyadScope(dyads, (), self.fitted, self.allows_missing, sets=self, part=part)
            first = part.stop

    def _check_single(self, text: str, ends: frozenset[str]) -> None:
        if not self.rows.has_one(ends):
            each = next(iter(ends)) if len(ends) == 1 and self.rows.directed else "pair"
            raise FormulaError(
                f"{text} has a value for each {each} of a hyperevent. Say how to combine them, "
                "with mean(), total(), least() or greatest() around it. For labels, use re(), or "
                "pick out one, as in mean(x == 'label')."
            )

    def _needed(self, stat: Statistic) -> frozenset[str]:
        return stat.ends


@dataclass(frozen=True, eq=False)
class DyadScope(TableScope):
    """The dyads of some hyperedges, with a run for each hyperedge.

    Only the actors and the statistics of dyads come from `rows`. What belongs to a whole hyperedge
    comes from `sets`, and is repeated for each of its dyads.
    """

    sets: TableScope = field(kw_only=True)
    part: slice = field(kw_only=True)  # of the rows of `sets`

    def names(self) -> list[str]:
        """List the columns."""
        return list(dict.fromkeys([*ENDS, *self.sets.names()]))

    def column(self, name: str) -> Values:
        """Return one column."""
        if role := self.sets.attribute_role(name):
            name = f"{role}_{name}"
        if not self.sets._ends_of_column(name):
            return self._repeated(self.sets.column(name))
        if name == "dyad" and self.sets.known_dyads is not None:
            return self.sets.known_dyads.labels_of(self.rows.members)
        if (added := self.sets._covariate(name)) is None:
            return self.rows.column(name)
        again = Covariate(name, added.definition, replace(self, sets=added.scope))
        return again.values if self.allows_missing else again.checked()

    def statistic(self, stat: Statistic) -> Floats:
        """Return one statistic of the history."""
        return self.rows.statistic(stat) if stat.ends else self._repeated(self.sets.statistic(stat))

    def lifted(self, function: str, expression: Expression) -> Floats:
        """Return the summary of each dyad's hyperedge."""
        return self._repeated(self.sets.lifted(function, expression))

    def frame(self) -> pd.DataFrame:
        """No function reads the dyads. The stand-in for an unsaved statistic ignores its frame."""
        return pd.DataFrame()

    def _repeated(self, values: Values) -> Floats:
        return values[self.part].repeat(self.rows.sizes)  # type: ignore[no-any-return]


def new_scope(rows: Rows, fitted: TableScope | None = None) -> TableScope:
    """Return the scope of rows that have no covariates yet."""
    if isinstance(rows.members, SetMembers):
        return SetScope(rows, fitted=fitted, members=rows.members)
    return TableScope(rows, fitted=fitted)
