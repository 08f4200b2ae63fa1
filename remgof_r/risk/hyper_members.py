"""Members that are sets of actors."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from remgof_r.arrays import Bools, Floats, Ints
from remgof_r.errors import FormulaError
from remgof_r.events.actor_sets import ActorSets, Unit, split, stacked, starts_of, unit_counts
from remgof_r.events.stream import (
    TWO_MODE,
    UNDIRECTED,
    HyperKind,
    HyperStream,
    set_columns,
)
from remgof_r.risk.members import Dyads, Members, check_known

SIZES = ("size", "n_senders")


class Hyperedges(NamedTuple):
    """Positions among the actors and the types. Without direction, all actors are receivers."""

    senders: ActorSets
    receivers: ActorSets
    type: Ints | None = None

    @classmethod
    def of(cls, dyads: Dyads, directed: bool) -> Hyperedges:
        """Write dyads as sets."""
        count = len(dyads.sender)
        ends = [dyads.sender, dyads.receiver]
        sides = (ends[:1], ends[1:]) if directed else ([], ends)
        senders, receivers = (ActorSets.of_columns(count, *side) for side in sides)
        return cls(senders, receivers, dyads.type)

    def take(self, rows: slice | Ints | Bools) -> Hyperedges:
        """Select rows."""
        return Hyperedges._make(None if part is None else part[rows] for part in self)


@dataclass(frozen=True, eq=False)
class HyperMembers:
    """One hyperedge for each row. It has the methods of `Members` that make sense for sets."""

    edges: Hyperedges
    actors: pd.Index
    types: tuple[str, ...]
    kind: HyperKind
    strangers: tuple[str, ...] = ()  # actors in these rows who are not in the log

    @property
    def directed(self) -> bool:
        """Whether the actors have roles."""
        return self.kind != UNDIRECTED

    @cached_property
    def load(self) -> int:
        """The number of pairs of a sender and a receiver, or without senders that of actors."""
        return int(self.counts("pairs" if self.directed else "receivers").sum())

    def names(self) -> list[str]:
        """List the columns that describe a member."""
        sizes = SIZES if self.kind == TWO_MODE else SIZES[:1]
        return [*set_columns(self.kind), *sizes, *([] if self.edges.type is None else ["type"])]

    def column(self, name: str) -> Any:
        """Return one of the columns in `names`, or one of a dyad if `has_one` allows it."""
        if name in SIZES:
            return (self.edges.receivers if name == "size" else self.edges.senders).float_sizes
        if name == "type":
            assert self.edges.type is not None
            return pd.Categorical.from_codes(self.edges.type, self.types)
        if name in ("senders", "receivers", "participants"):
            each = "actor" if name == "participants" else name[:-1]
            raise FormulaError(
                f"{name} holds sets of actors, so it is no covariate. For an effect of each of "
                f"them, write re({each}); for their number, size."
            )
        return self.only_dyads(["sender"] if name == "sender" else ["receiver"]).column(name)

    def shown(self, name: str) -> Any:
        """Return a column as a user's frame has it."""
        if name in SIZES:
            return self.column(name).astype(np.int64)
        if name in ("sender", "type"):
            labels = self.column(name)
            return labels.categories.take(labels.codes)
        sets = self.edges.senders if name == "senders" else self.edges.receivers
        return sets.tuples(self.actors)

    def has_one(self, roles: Iterable[str]) -> bool:
        """Whether each row has exactly one actor in each of these roles."""
        if not self.directed:
            return not roles or bool((self.edges.receivers.sizes == 2).all())
        return all(getattr(self.edges, f"{role}s").are_single for role in roles)

    def only_dyads(self, roles: Iterable[str]) -> Members:
        """Return one dyad for each row, which is right in these roles. See `has_one`."""
        whole = self.has_one(["sender", "receiver"])
        return self.split("pairs" if whole else "senders" if "sender" in roles else "receivers")

    def ends(self, roles: Iterable[str]) -> list[Ints]:
        """See `Members`."""
        return self.only_dyads(roles).ends(roles) if roles else []

    def counts(self, unit: Unit) -> Ints:
        """Count the dyads into which `split` divides each row."""
        return unit_counts(self.edges.senders, self.edges.receivers, unit)

    def split(self, unit: Unit) -> Members:
        """Replace each row by its pairs, its senders or its receivers."""
        counts, sender, receiver = split(self.edges.senders, self.edges.receivers, unit)
        kind = None if self.edges.type is None else self.edges.type.repeat(counts)
        dyads = Dyads(sender, receiver, kind)
        return Members(dyads, self.actors, self.types, self.directed, self.strangers)

    def participants(self, by_role: bool = False) -> tuple[Ints, pd.Categorical]:
        """Return where each row's actors start, and their labels as `Members` has them."""
        n = len(self.actors)
        both = self.edges.senders.beside(self.edges.receivers, n)
        everyone = np.arange(n)
        sending, receiving = Members(Dyads(everyone, everyone), self.actors).participants(by_role)
        codes = np.concatenate([sending.codes, receiving.codes])[both.actor]
        return both.start, pd.Categorical.from_codes(codes, dtype=sending.dtype)

    def take(self, rows: slice | Ints | Bools) -> HyperMembers:
        """Select rows."""
        return replace(self, edges=self.edges.take(rows))

    def queries(self, time: Floats, tick: Ints) -> HyperStream:
        """Return the members as the statistics of sets read them, each at its own time."""
        check_known(self.strangers, self.types, self.edges.type)
        return HyperStream(self.edges.senders, self.edges.receivers, time, tick, self.edges.type)


AnyMembers = Members | HyperMembers
Codes = Dyads | Hyperedges


def sets_with_cases(cases: HyperStream, counts: Ints, controls: Hyperedges) -> Hyperedges:
    """Put each case before its `counts` controls."""
    start = starts_of(counts + 1)
    order = np.arange(start[-1]) - np.repeat(np.arange(len(counts)), counts + 1) + len(counts) - 1
    order[start[:-1]] = np.arange(len(counts))
    own = Hyperedges(cases.senders, cases.receivers, cases.type)
    return Hyperedges._make(map(stacked, zip(own, controls, strict=True))).take(order)
