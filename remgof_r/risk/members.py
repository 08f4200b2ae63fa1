"""What the member of a set is: a dyad, a sender, or a set of actors.

The three classes have the same methods, which `DyadMembers` describes. Later stages call these, and
do not ask which kind they have.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from remgof_r.arrays import Bools, Floats, Ints
from remgof_r.errors import DataError, FormulaError, listing
from remgof_r.events.actor_sets import (
    ActorSets,
    Unit,
    split,
    stacked,
    taken_runs,
    unit_counts,
)
from remgof_r.events.labels import label_text
from remgof_r.events.sequences import Sequences
from remgof_r.events.stream import TWO_MODE, UNDIRECTED, HyperKind, HyperStream, Stream, set_columns
from remgof_r.risk.lookup import ROLES, distinct, oriented, pair_keys

_SIZES = ("size", "n_senders")
# For which a statistic is computed at a time: runs of dyads, or the pairs within hyperedges.
_RUNS = 1_000_000
_PAIRS = 250_000


@dataclass(frozen=True, eq=False)
class LabelSets:
    """Row i has the levels labels[start[i]:start[i + 1]], whose effects are added."""

    start: Ints
    labels: pd.Categorical

    def __len__(self) -> int:
        return len(self.start) - 1

    def __getitem__(self, rows: Ints | slice) -> LabelSets:
        start, entries = taken_runs(self.start, rows)
        return LabelSets(start, self.labels[entries])

    @property
    def codes(self) -> Ints:
        """The code of each label."""
        return np.asarray(self.labels.codes)

    @property
    def categories(self) -> pd.Index:
        """The levels."""
        return self.labels.categories

    @property
    def nbytes(self) -> int:
        """The memory that it takes."""
        return int(self.start.nbytes + self.labels.nbytes)


Labels = Any  # a Categorical, or `LabelSets`


class Dyads(NamedTuple):
    """Positions among the actors, and among the event types if the log has them."""

    sender: Ints
    receiver: Ints
    type: Ints | None = None

    def take(self, rows: slice | Ints | Bools) -> Dyads:
        """Select rows."""
        return Dyads._make(None if codes is None else codes[rows] for codes in self)

    def after_cases(self, cases: Stream, counts: Ints) -> Dyads:
        """Put each case before its `counts` rows."""
        columns: Iterable[Any] = zip(self, (cases.sender, cases.receiver, cases.type), strict=True)
        places = np.cumsum(counts) - counts
        return Dyads._make(x if x is None else np.insert(x, places, case) for x, case in columns)


@dataclass(frozen=True, eq=False)
class DyadMembers:
    """One dyad for each row, with the labels of its actors and types."""

    dyads: Dyads
    actors: pd.Index
    types: tuple[str, ...] = ()
    directed: bool = True
    strangers: tuple[str, ...] = ()  # actors in these rows who are not in the log
    all_dyads: pd.CategoricalDtype | None = None  # n * n levels for `dyad`; else those that occur
    sequences: Sequences | None = None

    noun: ClassVar[str] = "dyad"  # what messages call a member
    cluster_name: ClassVar[str | None] = "pairs"  # of the rows that have the same actors
    why_constant: ClassVar[str] = ""  # a further reason why a term can be the same within a set

    @property
    def codes(self) -> Codes:
        """The members without their labels."""
        return self.dyads

    def names(self) -> list[str]:
        """List the columns that identify a member."""
        return ["sender", "receiver", "dyad", *([] if self.dyads.type is None else ["type"])]

    def column(self, name: str) -> pd.Categorical:
        """Return one of the columns in `names`."""
        if name == "dyad":
            return self._dyad_labels
        codes = getattr(self.dyads, name)
        if name == "type" or self.actors.is_unique:
            return pd.Categorical.from_codes(codes, self.types if name == "type" else self.actors)
        label, levels = pd.factorize(self.actors)  # the two modes of a log share labels
        return pd.Categorical.from_codes(label[codes], levels)

    def shown(self, name: str) -> Any:
        """Return a column as a user's frame has it."""
        if name in ROLES:
            return written_actors(self).take(getattr(self.dyads, name))
        labels = self.column(name)
        return labels.categories.take(labels.codes)

    def has_one(self, roles: Iterable[str]) -> bool:
        """Whether each row has exactly one actor in each of these roles."""
        return True

    def ends(self, roles: Iterable[str]) -> list[Ints]:
        """Return the actor in each role, "sender" or "receiver", as a position among `actors`."""
        return [getattr(self.dyads, role) for role in roles]

    def participants(self, by_role: bool) -> tuple[Labels, ...]:
        """Return columns that together list each row's actors. They share their categories.

        With `by_role`, for a two-mode log, the labels are "sender a" and "receiver a".
        """
        sender, receiver = map(self.column, ROLES)
        if not by_role:
            return sender, receiver
        texts = [label_text(label) for label in sender.categories]
        levels = pd.CategoricalDtype([f"{role} {text}" for role in ROLES for text in texts])
        ends = sender.codes, receiver.codes.astype(np.int64) + len(texts)
        return tuple(pd.Categorical.from_codes(codes, dtype=levels) for codes in ends)

    def actor_sets(self) -> ActorSets:
        """Return the actors of each row, whatever their roles."""
        first, second = oriented(self.dyads.sender, self.dyads.receiver, False)
        both = ActorSets.of_columns(len(first), first, second)
        if (first != second).all():
            return both
        return both.only(np.column_stack([np.ones(len(first), bool), first != second]).ravel())

    def pairs(self) -> DyadMembers:
        """Replace each row by its dyads."""
        return self

    def message_sizes(self, tick: Ints) -> Floats:
        """Count for each event those that it may form one message with: same sender and instant."""
        events = pd.DataFrame({"tick": tick, "sender": self.dyads.sender})
        return np.asarray(events.groupby(["tick", "sender"]).transform("size"), float)

    def summary_of(self, expression: str) -> str:
        """Write an expression of dyads so that it has one value for each row."""
        return expression

    def read_by(self, ends: frozenset[str]) -> Members:
        """Return the members as a statistic of the actors in these roles reads them."""
        return self

    def runs_at_once(self, n_runs: int) -> int:
        """Say for how many of these rows' runs a statistic is computed at a time."""
        return _RUNS

    def take(self, rows: slice | Ints | Bools) -> Self:
        """Select rows."""
        return replace(self, dyads=self.dyads.take(rows))

    def with_types(self, kind: Ints | None) -> Self:
        """Give each row an event type."""
        return replace(self, dyads=self.dyads._replace(type=kind))

    def queries(self, time: Floats, tick: Ints) -> Stream:
        """Return the members as the statistics read them, each at its own time."""
        _check_known(self)
        return Stream(self.dyads.sender, self.dyads.receiver, time, tick, self.dyads.type)

    @property
    def keys(self) -> Ints:
        """The number of each row's dyad."""
        return pair_keys(self.dyads.sender, self.dyads.receiver, len(self.actors))

    @cached_property
    def _dyad_labels(self) -> pd.Categorical:
        keys = self.keys
        if self.all_dyads is not None:
            return pd.Categorical.from_codes(keys, dtype=self.all_dyads)
        codes, present = pd.factorize(keys, sort=True)
        link = " -> " if self.directed else " -- "
        # Quoting keeps two dyads apart even if a label holds the link.
        texts = [repr(text) if link.strip() in text else text for text in map(str, self.actors)]
        labels = np.array(texts, dtype=object)
        sender, receiver = np.divmod(present, len(self.actors))
        return pd.Categorical.from_codes(codes, (labels + link)[sender] + labels[receiver])


class SenderMembers(DyadMembers):
    """One sender for each row. The actor a is written as the dyad (a, a)."""

    noun = "sender"
    cluster_name = None

    def names(self) -> list[str]:
        """See `DyadMembers`."""
        return [name for name in super().names() if name not in ("receiver", "dyad")]

    def has_one(self, roles: Iterable[str]) -> bool:
        """See `DyadMembers`."""
        return "receiver" not in roles

    def participants(self, by_role: bool) -> tuple[Labels, ...]:
        """See `DyadMembers`."""
        return super().participants(by_role)[:1]


@dataclass(frozen=True, eq=False)
class KnownDyads:
    """The dyads of a table, by number. One more level stands for all others.

    Pools have millions of dyads. Their labels would be slow to write, and a model knows only these.
    """

    keys: pd.Index
    levels: pd.CategoricalDtype

    @classmethod
    def of(cls, members: Members) -> Self:
        """Take the dyads in these rows."""
        dyads = members.pairs()
        labels = dyads.column("dyad").categories
        return cls(pd.Index(distinct(dyads.keys)), pd.CategoricalDtype(labels.insert(0, "")))

    def labels_of(self, members: Any) -> pd.Categorical:
        """Return the column `dyad` of other rows."""
        codes = self.keys.get_indexer(members.pairs().keys) + 1
        return pd.Categorical.from_codes(codes, dtype=self.levels, validate=False)


def _check_known(members: Members) -> None:
    """Refuse rows whose statistics the log cannot give."""
    if members.strangers:
        raise DataError(
            f"The log has no actor {listing(members.strangers)}. Correct the label, or list "
            "actors without events in Events(actors=); for a two-mode log, list those of "
            "each mode in RiskSet(senders=, receivers=)."
        )
    if len(members.types) > 1 and members.codes.type is None:
        raise DataError("The log has event types, so the rows need a column 'type'.")


class Hyperedges(NamedTuple):
    """Positions among the actors and the types. Without direction, all actors are receivers."""

    senders: ActorSets
    receivers: ActorSets
    type: Ints | None = None

    def take(self, rows: slice | Ints | Bools) -> Hyperedges:
        """Select rows."""
        return Hyperedges._make(None if part is None else part[rows] for part in self)

    def after_cases(self, cases: HyperStream, counts: Ints) -> Hyperedges:
        """Put each case before its `counts` rows."""
        both = joined_codes([self, Hyperedges(cases.senders, cases.receivers, cases.type)])
        n_rows = len(self.senders)
        places = np.cumsum(counts) - counts
        return both.take(np.insert(np.arange(n_rows), places, n_rows + np.arange(len(counts))))


@dataclass(frozen=True, eq=False)
class SetMembers:
    """One hyperedge for each row."""

    edges: Hyperedges
    actors: pd.Index
    types: tuple[str, ...]
    kind: HyperKind
    strangers: tuple[str, ...] = ()  # actors in these rows who are not in the log
    sequences: Sequences | None = None

    noun: ClassVar[str] = "set"
    cluster_name: ClassVar[str | None] = "sets"
    why_constant: ClassVar[str] = (
        ". A hyperevent's controls have its size, and by default its sender: to draw the senders "
        "too, sample with strata='none'"
    )

    @property
    def codes(self) -> Codes:
        """See `DyadMembers`."""
        return self.edges

    @property
    def directed(self) -> bool:
        """Whether the actors have roles."""
        return self.kind != UNDIRECTED

    def names(self) -> list[str]:
        """List the columns that describe a member."""
        sizes = _SIZES if self.kind == TWO_MODE else _SIZES[:1]
        return [*set_columns(self.kind), *sizes, *([] if self.edges.type is None else ["type"])]

    def column(self, name: str) -> Any:
        """Return one of the columns in `names`, or one of a dyad if `has_one` allows it."""
        if name in _SIZES:
            return (self.edges.receivers if name == "size" else self.edges.senders).float_sizes
        if name == "type" and self.edges.type is not None:
            return pd.Categorical.from_codes(self.edges.type, self.types)
        if name in ("senders", "receivers", "participants"):
            each = "actor" if name == "participants" else name[:-1]
            raise FormulaError(
                f"{name} holds sets of actors, so it is no covariate. For an effect of each of "
                f"them, write re({each}); for their number, size."
            )
        return self._only_dyads([name]).column(name)

    def shown(self, name: str) -> Any:
        """Return a column as a user's frame has it."""
        if name in _SIZES:
            return self.column(name).astype(np.int64)
        if name == "sender":
            return written_actors(self).take(self.edges.senders.actor)
        if name == "type":
            labels = self.column(name)
            return labels.categories.take(labels.codes)
        sets = self.edges.senders if name == "senders" else self.edges.receivers
        return sets.tuples(written_actors(self))

    def has_one(self, roles: Iterable[str]) -> bool:
        """Whether each row has exactly one actor in each of these roles."""
        if not self.directed:
            return not roles or bool((self.edges.receivers.sizes == 2).all())
        return all(getattr(self.edges, f"{role}s").are_single for role in roles)

    def _only_dyads(self, roles: Iterable[str]) -> DyadMembers:
        """Return one dyad for each row, which is right in the roles that `has_one` allows."""
        whole = self.has_one(ROLES)
        return self.split("pairs" if whole else "senders" if "sender" in roles else "receivers")

    def ends(self, roles: Iterable[str]) -> list[Ints]:
        """See `DyadMembers`."""
        return self._only_dyads(roles).ends(roles) if roles else []

    def counts(self, unit: Unit) -> Ints:
        """Count the dyads into which `split` divides each row."""
        return unit_counts(self.edges.senders, self.edges.receivers, unit)

    def split(self, unit: Unit) -> DyadMembers:
        """Replace each row by its pairs, its senders or its receivers."""
        counts, sender, receiver = split(self.edges.senders, self.edges.receivers, unit)
        kind = None if self.edges.type is None else self.edges.type.repeat(counts)
        dyads = Dyads(sender, receiver, kind)
        return DyadMembers(
            dyads, self.actors, self.types, self.directed, self.strangers, sequences=self.sequences
        )

    def participants(self, by_role: bool) -> tuple[Labels, ...]:
        """See `DyadMembers`."""
        n = len(self.actors)
        both = self.edges.senders.union(self.edges.receivers, n)
        everyone = np.arange(n)
        loops = DyadMembers(Dyads(everyone, everyone), self.actors)
        sending, receiving = loops.participants(by_role)
        codes = np.concatenate([sending.codes, receiving.codes])[both.actor]
        return (LabelSets(both.start, pd.Categorical.from_codes(codes, dtype=sending.dtype)),)

    def actor_sets(self) -> ActorSets:
        """See `DyadMembers`."""
        return self.edges.senders.union(self.edges.receivers)

    def pairs(self) -> DyadMembers:
        """See `DyadMembers`."""
        return self.split("pairs")

    def message_sizes(self, tick: Ints) -> Floats:
        """A hyperevent is a whole message."""
        return np.ones(len(tick))

    def summary_of(self, expression: str) -> str:
        """See `DyadMembers`."""
        return f"mean({expression})"

    def read_by(self, ends: frozenset[str]) -> Members:
        """A statistic of sets reads no single actor."""
        return self._only_dyads(ends) if ends else self

    def runs_at_once(self, n_runs: int) -> int:
        """Their work grows with the number of pairs."""
        load = int(self.counts("pairs" if self.directed else "receivers").sum())
        return max(1, _PAIRS * n_runs // max(load, 1))

    def take(self, rows: slice | Ints | Bools) -> SetMembers:
        """Select rows."""
        return replace(self, edges=self.edges.take(rows))

    def with_types(self, kind: Ints | None) -> Self:
        """See `DyadMembers`."""
        return replace(self, edges=self.edges._replace(type=kind))

    def queries(self, time: Floats, tick: Ints) -> HyperStream:
        """Return the members as the statistics of sets read them, each at its own time."""
        _check_known(self)
        return HyperStream(self.edges.senders, self.edges.receivers, time, tick, self.edges.type)


Members = DyadMembers | SetMembers
Codes = Dyads | Hyperedges
_Codes = TypeVar("_Codes", bound=Codes)


def written_actors(members: Members) -> pd.Index:
    """Return the actors' labels as the log has them, without their sequences."""
    return members.actors if members.sequences is None else members.sequences.actor_labels


def joined_codes(parts: Sequence[_Codes]) -> _Codes:
    """Concatenate members."""
    return type(parts[0])(*map(stacked, zip(*parts, strict=True)))
