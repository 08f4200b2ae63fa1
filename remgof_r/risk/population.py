"""The members at risk at each of some cases: dyads, senders, or sets of actors.

A population counts, lists and draws its members, and names their strata. The three classes have
the same methods, which `DyadsAtRisk` describes. `population_type` chooses one.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any, Self

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats, Ints
from remgof_r.errors import DataError, listing, suggest
from remgof_r.events.actor_sets import stacked, starts_of
from remgof_r.events.stream import DIRECTED, UNDIRECTED, AnyStream, HyperStream, Stream, set_columns
from remgof_r.risk.at_risk import AtRisk
from remgof_r.risk.candidates import batches
from remgof_r.risk.counting import log_sizes
from remgof_r.risk.exposure import listed_at
from remgof_r.risk.lookup import distinct, oriented
from remgof_r.risk.members import DyadMembers, Dyads, Hyperedges, Members, SenderMembers, SetMembers
from remgof_r.risk.modes import ROLES
from remgof_r.risk.pools import PoolSampler
from remgof_r.risk.rules import RiskSet
from remgof_r.risk.sampler import Draw, PoolSource
from remgof_r.risk.set_pools.pools import SetPoolSampler
from remgof_r.risk.sets.uniform import draw_uniform, log_set_counts, possible_controls
from remgof_r.risk.strata import Strata
from remgof_r.risk.uniform import draw_dyads, with_cases

MAX_AT_RISK = 10_000_000  # dyads that can be listed at one time
_TOO_MANY = (
    "Up to {:,.0f} dyads are at risk; at most {:,} can be listed. Ask for one sender at a time, or "
    "give a table of the dyads to score."
)


@dataclass(frozen=True, eq=False)
class DyadsAtRisk:
    """The dyads that compete with each case."""

    history: Stream  # the whole log
    cases: Stream
    risk: AtRisk
    strata: Strata

    @classmethod
    def of(cls, log: AnyStream, positions: Ints | slice, risk: AtRisk, strata: Strata) -> Self:
        """Take the events at these positions as the cases."""
        history = log.pairs()
        cases = history.take(positions)
        sender, receiver = oriented(cases.sender, cases.receiver, risk.directed)
        return cls(history, replace(cases, sender=sender, receiver=receiver), risk, strata)

    @staticmethod
    def settings(log: Any, rules: RiskSet, strata: Any, is_rate: bool) -> tuple[RiskSet, Any]:
        """Fill in the defaults of the user's rules and strata, and refuse what cannot work."""
        return rules, strata

    def describe(self) -> str:
        """Return what the description of the risk set ends with."""
        return ""

    def members(self, codes: Any) -> Members:
        """Give codes their labels."""
        return DyadMembers(codes, self.risk.actors, self.risk.types, self.risk.directed)

    def with_controls(self, draw: Draw) -> Members:
        """Put each case before its controls."""
        controls: Any = draw.controls
        return self.members(with_cases(self.cases, draw.counts, controls))

    def check(self, positions: Ints) -> None:
        """Refuse a case that is outside its own risk set. `positions` are those in the log."""
        cases = self.cases
        columns = cases.sender, cases.receiver, cases.time, cases.type, cases.tick
        for reason, holds in self.risk.rules(*columns):
            if not holds.all():
                first = int(np.argmin(holds))
                sender, receiver = (str(self.risk.actors[end[first]]) for end in columns[:2])
                event = f"({sender!r} to {receiver!r} at time {cases.time[first]:.10g})"
                raise _outside(f"{positions[first]} {event}", reason, np.count_nonzero(~holds))

    def log_sizes(self) -> Floats:
        """Return the log of the number of members in each case's stratum, itself included."""
        return log_sizes(self.cases, self.risk, self.strata)

    def has_at_most(self, rows: int) -> bool:
        """Whether the whole risk sets surely have at most so many rows together."""
        parts = batches(self.cases, self.risk, self.strata)
        sizes = (batch.most_at_risk().sum(dtype=float) for batch in parts)
        return all(total <= rows for total in accumulate(sizes))

    def draw_uniform(self, controls: int | Ints | None, rng: np.random.Generator) -> Draw:
        """Draw so many controls for each case, or all. Where fewer are at risk, take them all."""
        return draw_dyads(controls, self.cases, self.risk, self.strata, rng)

    def pools(self) -> PoolSource:
        """Return a source of pools that knows nothing of the hazard yet."""
        return PoolSampler(self.history, self.risk, self.strata)

    def listed(self, time: Floats, tick: Ints, sender: object) -> Dyads:
        """List the dyads at risk at one time, in every stratum: all, or those of one actor."""
        risk = self.risk
        if sender is not None:
            code = risk.codes([sender], "sender")[0]
            if code < 0:
                who = "actor" if risk.modes is None else "sender"
                known = risk.actors if risk.modes is None else risk.actors[risk.modes == 0]
                raise DataError(f"There is no {who} {sender!r}. {suggest(sender, known)}")
            if not risk.directed:
                return _partners(risk, int(code), time, tick)
            only = np.arange(len(risk.actors)) == code
            risk = replace(risk, senders=only if risk.senders is None else only & risk.senders)
        return listed_at(risk, time, tick, MAX_AT_RISK, _TOO_MANY)[1]

    def stratum_names(self) -> list[pd.Index]:
        """Return columns that together name each case's stratum, apart from its type."""
        cases = self.cases
        risk = self.risk
        columns = []
        for role, group, names in _named_groups(risk, self.strata):
            if risk.directed:
                columns.append(names[group[getattr(cases, role)]])
            else:
                pick = np.minimum if role == "sender" else np.maximum
                columns.append(names[pick(group[cases.sender], group[cases.receiver])])
        if self.strata.dyads is not None:
            keys, group = self.strata.dyads
            _, first, number = np.unique(group, return_index=True, return_inverse=True)
            ends = (risk.actors[x] for x in np.divmod(keys[first], len(risk.actors)))
            names = pd.Index([f"group of {s} to {r}" for s, r in zip(*ends, strict=True)])
            places = np.searchsorted(keys, risk.keys(cases.sender, cases.receiver))
            columns.append(names[number[places]])
        return columns


class SendersAtRisk(DyadsAtRisk):
    """The actors who could have acted. The actor a is the dyad (a, a), so all samplers apply."""

    @classmethod
    def of(cls, log: AnyStream, positions: Ints | slice, risk: AtRisk, strata: Strata) -> Self:
        """See `DyadsAtRisk`."""
        sender = log.in_role("sender")[0]
        return super().of(log.with_ends(sender, sender), positions, risk, strata)

    def members(self, codes: Any) -> Members:
        """See `DyadsAtRisk`."""
        return SenderMembers(codes, self.risk.actors, self.risk.types)


@dataclass(frozen=True, eq=False)
class SetsAtRisk:
    """The sets of actors that compete with each hyperevent. They have its size."""

    history: HyperStream
    cases: HyperStream
    risk: AtRisk
    strata: Strata

    @classmethod
    def of(cls, log: Any, positions: Ints | slice, risk: AtRisk, strata: Strata) -> Self:
        """See `DyadsAtRisk`."""
        return cls(log, log.take(positions), risk, strata)

    @staticmethod
    def settings(log: Any, rules: RiskSet, strata: Any, is_rate: bool) -> tuple[RiskSet, Any]:
        """By default, a control has the sender of its case."""
        if is_rate:
            raise DataError(
                "Hyperevents of different sizes have no common risk set, so design='rate' cannot "
                "model their sets. For the rate at which each actor sends, use "
                "RiskSet(unit='sender')."
            )
        rules = rules.for_hyperevents(log.kind != UNDIRECTED)
        return rules, "sender" if strata is None and rules.directed else strata

    def __post_init__(self) -> None:
        if self.strata.dyads is not None:
            raise DataError(
                "A hyperevent has several dyads, so strata= cannot group dyads. Give groups of "
                "actors: a control then has as many of each group as its case."
            )

    def describe(self) -> str:
        """See `DyadsAtRisk`."""
        return ", sets of the case's size"

    def members(self, codes: Any) -> Members:
        """See `DyadsAtRisk`."""
        return SetMembers(codes, self.risk.actors, self.risk.types, self.history.kind)

    def with_controls(self, draw: Draw) -> Members:
        """See `DyadsAtRisk`."""
        count = len(draw.counts)
        start = starts_of(draw.counts + 1)
        order = np.arange(start[-1]) - np.repeat(np.arange(count), draw.counts + 1) + count - 1
        order[start[:-1]] = np.arange(count)
        cases = self.cases.senders, self.cases.receivers, self.cases.type
        both = Hyperedges._make(map(stacked, zip(cases, draw.controls, strict=True)))
        return self.members(both.take(order))

    def check(self, positions: Ints) -> None:
        """See `DyadsAtRisk`."""
        cases = self.cases
        risk = self.risk
        for role in ROLES:
            actor, event = cases.in_role(role)
            rules = list(risk.actor_rules(role, actor, cases.time[event], cases.tick[event]))
            if role == "receiver" and not risk.loops and cases.senders.are_single:
                rules.append(("its receiver is its sender", actor != cases.senders.actor[event]))
            for reason, holds in rules:
                if not holds.all():
                    outside = distinct(np.arange(len(cases.time))[event][~holds])
                    who = f"{role if risk.directed else 'participant'} "
                    who += repr(str(risk.actors[actor[holds.argmin()]]))
                    first = f"{positions[outside[0]]} (at time {cases.time[outside[0]]:.10g})"
                    raise _outside(first, reason.replace(role, who, 1), len(outside))

    def log_sizes(self) -> Floats:
        """See `DyadsAtRisk`."""
        return log_set_counts(self.cases, self.risk, self.strata)

    def has_at_most(self, rows: int) -> bool:
        """See `DyadsAtRisk`."""
        return bool(np.sum(possible_controls(self.cases, self.risk, self.strata, rows) + 1) <= rows)

    def draw_uniform(self, controls: int | Ints | None, rng: np.random.Generator) -> Draw:
        """See `DyadsAtRisk`."""
        return draw_uniform(controls, self.cases, self.risk, self.strata, rng)

    def pools(self) -> PoolSource:
        """See `DyadsAtRisk`."""
        return SetPoolSampler(self.history, self.risk, self.strata)

    def listed(self, time: Floats, tick: Ints, sender: object) -> Dyads:
        """Refuse: without a case, the sets have no size."""
        raise DataError(
            "The sets of actors at risk are too many to rank. Give predict a table of the sets to "
            f"score, with the columns {listing([*set_columns(self.history.kind), 'time'])}."
        )

    def stratum_names(self) -> list[pd.Index]:
        """Each size is a stratum too."""
        columns = []
        for role, group, names in _named_groups(self.risk, self.strata):
            sets = getattr(self.cases, f"{role}s")
            if sets.are_single:
                columns.append(names[group[sets.actor]])
            elif len(sets.actor):
                groups = np.split(group[sets.actor], sets.start[1:-1])
                columns.append(pd.Index([" & ".join(map(str, names[np.sort(x)])) for x in groups]))
        sizes = {"{} sender(s)": self.cases.senders.sizes, "size {}": self.cases.receivers.sizes}
        return columns + [pd.Index(x).map(text.format) for text, x in sizes.items() if np.ptp(x)]


Population = DyadsAtRisk | SetsAtRisk


def population_type(log: AnyStream, of_senders: bool) -> type[Population]:
    """Choose the class for a log and the argument `unit`."""
    if not of_senders:
        return SetsAtRisk if isinstance(log, HyperStream) else DyadsAtRisk
    if isinstance(log, HyperStream) and log.kind != DIRECTED:
        raise DataError("unit='sender' needs events with one sender each. Leave it out.")
    return SendersAtRisk


def stratum_labels(population: Population) -> tuple[Ints, pd.Index | None]:
    """Return the stratum of each case, and the labels of the strata. None if there is only one."""
    cases = population.cases
    columns = population.stratum_names()
    if population.strata.by_type and cases.type is not None:
        columns.append(pd.Index(population.risk.types)[cases.type])
    if not columns:
        return np.zeros(len(cases.time), dtype=np.int64), None
    codes, labels = pd.MultiIndex.from_arrays(columns).factorize(sort=True)
    return codes, pd.Index([x[0] if len(x) == 1 else ", ".join(map(str, x)) for x in labels])


def _named_groups(risk: AtRisk, strata: Strata) -> Iterator[tuple[str, Ints, pd.Index]]:
    """Yield each role that has strata, each actor's group in it, and the names of the groups.

    A group of several actors is named after its first.
    """
    for role in ROLES[:1] if risk.of_senders else ROLES:
        _, first, group = np.unique(getattr(strata, role), return_index=True, return_inverse=True)
        names = risk.actors[first]
        if len(first) < len(group):
            names = pd.Index([f"group of {x}" for x in names])
        if len(first) > 1:
            yield role, group, names


def _outside(event: str, reason: str, count: Any) -> DataError:
    return DataError(
        f"Event {event} is outside the risk set: {reason}. This holds for {count:,} event(s). "
        "Widen the risk set, or remove them from the log."
    )


def _partners(risk: AtRisk, actor: int, time: Floats, tick: Ints) -> Dyads:
    """List the undirected dyads at risk that hold one actor, at either end."""
    n_types = max(1, len(risk.types))
    other, kind = np.divmod(np.arange(len(risk.actors) * n_types, dtype=np.int32), n_types)
    sender, receiver = oriented(np.full_like(other, actor), other, False)
    inside = risk.contains(sender, receiver, time, kind, tick)
    return Dyads(sender[inside], receiver[inside], kind[inside] if risk.types else None)
