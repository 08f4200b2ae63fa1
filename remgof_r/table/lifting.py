"""Splitting hyperedges into dyads, and summarising the dyads' values for each hyperedge."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import inf
from typing import Any

import numpy as np

from remgof_r.arrays import Floats, Ints, frozen
from remgof_r.covariates.exogenous import Attribute
from remgof_r.covariates.expression import Expression
from remgof_r.covariates.operations import Values
from remgof_r.covariates.statistics.base import RunningStatistics, Statistic
from remgof_r.covariates.statistics.builtin import check_pairs
from remgof_r.errors import DataError, FormulaError
from remgof_r.events.actor_sets import Unit, run_sums, starts_of
from remgof_r.events.stream import DIRECTED, UNDIRECTED
from remgof_r.risk.lookup import pair_keys
from remgof_r.risk.members import DyadMembers, SetMembers
from remgof_r.table.rows import ENDS, Rows
from remgof_r.table.scope import Covariate, TableScope
from remgof_r.table.spread import spread

PAIRS_AT_ONCE = 250_000  # their arrays stay in the processor's cache
_KEPT_PAIRS = 10_000_000
_PROBED_DYADS = 1_000


@dataclass(frozen=True, eq=False)
class Pieces:
    """Consecutive rows, split into dyads. Row i has counts[i] of them."""

    rows: slice
    counts: Ints
    dyads: Rows

    @cached_property
    def distinct(self) -> tuple[Rows, Ints] | None:
        """If the dyads repeat often: each of them once, at any time, and the place of each."""
        dyads = self.dyads
        members = self.dyads.members
        n = len(self.dyads.actors)
        assert isinstance(members, DyadMembers)
        if 2 * n * n > dyads.size:
            return None
        keys = pair_keys(members.dyads.sender, members.dyads.receiver, n)
        row = np.full(n * n, -1)
        row[keys] = np.arange(dyads.size)
        time, tick, event = (x if x is None else x[:1] for x in _of_runs(dyads))
        once = replace(
            dyads, sizes=np.array([(row >= 0).sum()]), time=time, tick=tick, event=event,
            members=members.take(row[row >= 0]),
        )  # fmt: skip
        return once, (np.cumsum(row >= 0, dtype=np.int32) - 1)[keys]


def unit_for(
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


def in_pieces(
    rows: Rows, members: SetMembers, unit: Unit, key: Hashable, most: float
) -> Iterator[tuple[Pieces, Rows]]:
    """Split the rows into at most `most` dyads at a time, unless one row has more.

    Each piece comes with its dyads for the use that `key` names, which goes through the log by
    itself. Pieces that were all used are kept for the next expression, unless they are too large.
    """
    running = (rows.running or RunningStatistics()).part(key) if rows.is_in_order else None
    pieces: list[Pieces] = []
    count = 0
    for piece in rows.splits.get((unit, most)) or _new_pieces(rows, members, unit, most):
        yield piece, replace(piece.dyads, running=running)
        if (count := count + piece.dyads.size) <= _KEPT_PAIRS:
            pieces.append(piece)
    if count <= _KEPT_PAIRS:
        rows.splits[unit, most] = pieces


def _new_pieces(rows: Rows, members: SetMembers, unit: Unit, most: float) -> Iterator[Pieces]:
    """The dyads keep the rows' runs, so that times are repeated in long stretches."""
    counts = members.counts(unit)
    start = starts_of(counts)
    edges = starts_of(rows.sizes)
    first = 0
    while first < len(counts):
        limit = int(min(start[first] + most, start[-1]))
        part = slice(first, max(int(np.searchsorted(start, limit, "right")) - 1, first + 1))
        low, high = np.searchsorted(edges, [first + 1, part.stop])
        time, tick, event = (x if x is None else x[low - 1 : high] for x in _of_runs(rows))
        sizes = np.diff(start[np.clip(edges[low - 1 : high + 1], first, part.stop)])
        dyads = replace(
            rows, sizes=sizes, time=time, tick=tick, event=event,
            members=members.take(part).split(unit), own=None,
        )  # fmt: skip
        yield Pieces(part, counts[part], dyads)
        first = part.stop


def in_single_runs(rows: Rows) -> Rows:
    """Make each row a run of its own."""
    time, tick, event = (None if x is None else rows.spread(x) for x in _of_runs(rows))
    return replace(rows, sizes=np.ones(rows.size, np.int64), time=time, tick=tick, event=event)


def _of_runs(rows: Rows) -> tuple[Any, ...]:
    return rows.time, rows.tick, None if rows.log is None else rows.event


def summarised(function: str, values: Values, counts: Ints) -> Floats:
    """Apply one of the `LIFTS` to each run of counts[i] values. A run that is too short gives 0."""
    if function == "spread":
        return spread(values, counts)
    if function in ("mean", "total"):
        return run_sums(values, counts, mean=function == "mean")
    extreme = np.minimum if function == "least" else np.maximum
    filled = counts > 0
    found = np.zeros(len(counts))
    found[filled] = extreme.reduceat(values, starts_of(counts)[:-1][filled])
    return found


@dataclass(frozen=True, eq=False)
class SetScope(TableScope):
    """The scope of hyperedges. What belongs to a dyad must be summarised over each row's dyads."""

    members: SetMembers = field(kw_only=True)

    def lifted(self, function: str, expression: Expression) -> Floats:
        """Summarise an expression over the pairs or the members of each row. A dyad is one pair."""
        if (key := (function, expression.text)) not in self._lifted:
            values = np.empty(self.size)
            for own in self._split(self.rows, function, expression, PAIRS_AT_ONCE):
                piece = own.piece
                values[piece.rows] = summarised(function, own.values_of(expression), piece.counts)
            self._lifted[key] = frozen(values)
        return self._lifted[key]

    def in_dyads(self, function: str, expression: Expression) -> DyadScope:
        """Split all hyperedges at once into the dyads of an expression, with a run for each."""
        return next(self._split(in_single_runs(self.rows), function, expression, inf))

    def first_dyads(self, expression: Expression) -> DyadScope:
        """Return only the first few of `in_dyads`."""
        return next(self._split(self.rows, "assign", expression, _PROBED_DYADS))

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

    def _split(
        self, rows: Rows, function: str, expression: Expression, most: float
    ) -> Iterator[DyadScope]:
        members = self.members
        ends = self.ends_of(expression)
        roles = {name: role for name in expression.columns if (role := self.attribute_role(name))}
        if members.directed:
            ends |= set(roles.values())
        unit = unit_for(members, function, ends, next(iter(roles), None))
        if most == inf:
            check_pairs(members.counts(unit), f"{function}({expression.text})")
        key = len(self.covariates), function, expression.text
        for piece, dyads in in_pieces(rows, members, unit, key, most):
            yield DyadScope(dyads, (), self.fitted, self.allows_missing, sets=self, piece=piece)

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
    """The dyads of some hyperedges. What belongs to a whole hyperedge is repeated for each."""

    sets: TableScope = field(kw_only=True)
    piece: Pieces = field(kw_only=True)  # of the rows of `sets`

    def names(self) -> list[str]:
        """List the columns."""
        return list(dict.fromkeys([*ENDS, *self.sets.names()]))

    def column(self, name: str) -> Values:
        """Return one column."""
        if role := self.sets.attribute_role(name):
            name = f"{role}_{name}"
        if not self.sets._ends_of_column(name):
            return self._repeated(self.sets.column(name))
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

    def values_of(self, expression: Expression) -> Values:
        """Evaluate an expression. If it reads only fixed attributes, do so once for each dyad."""
        has_history = expression.statistics or expression.inner
        is_fixed = not has_history and all(map(self._is_fixed, expression.columns))
        if is_fixed and (found := self.piece.distinct):
            with suppress(DataError):  # the error below counts the rows that lack a value
                return expression.evaluate(replace(self, rows=found[0])).take(found[1])
        return expression.evaluate(self)

    def _is_fixed(self, name: str) -> bool:
        role = self.sets.attribute_role(name)
        given = getattr(self.sets._covariate(f"{role}_{name}" if role else name), "definition", 0)
        return isinstance(given, Attribute) and bool(given.ends) and given.keys.timeline is None

    def _repeated(self, values: Values) -> Floats:
        return values[self.piece.rows].repeat(self.piece.counts)  # type: ignore[no-any-return]


def new_scope(rows: Rows, fitted: TableScope | None = None) -> TableScope:
    """Return the scope of rows that have no covariates yet."""
    if isinstance(rows.members, SetMembers):
        return SetScope(rows, fitted=fitted, members=rows.members)
    return TableScope(rows, fitted=fitted)
