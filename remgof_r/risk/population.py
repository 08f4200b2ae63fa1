"""The members at risk at each of some cases, and the samplers that draw controls among them.

A population of dyads, senders or sets of actors counts, lists and draws its members, and names
their strata. `population_type` chooses the class, and no other code asks which one it has.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats, Ints, chunks
from remgof_r.errors import DataError, listing, suggest
from remgof_r.events.sequences import SEQUENCE, count_of
from remgof_r.events.stream import DIRECTED, UNDIRECTED, AnyStream, HyperStream, Stream, set_columns
from remgof_r.risk.at_risk import AtRisk, Strata
from remgof_r.risk.dyads import count_dyads, draw_dyads, listed_at
from remgof_r.risk.lookup import ROLES, distinct, oriented, shifted
from remgof_r.risk.members import (
    Codes,
    DyadMembers,
    Dyads,
    Members,
    SenderMembers,
    SetMembers,
    joined_codes,
)
from remgof_r.risk.pools import DyadPools, Pools, PoolSource
from remgof_r.risk.rules import RiskSet
from remgof_r.risk.set_pools import SetPools
from remgof_r.risk.sets import draw_sets, log_count_sets, rounded_counts

MAX_ROWS = 100_000_000  # in a table
MAX_AT_RISK = 10_000_000  # dyads that can be listed at one time
_TOO_MANY = (
    "Up to {:,.0f} dyads are at risk; at most {:,} can be listed. Ask for one sender at a time, or "
    "give a table of the dyads to score."
)


DEFAULT_CONTROLS = 10
ADAPTIVE = "adaptive: a fit draws them from its model"
_STARTING_POOLS = (10, 30)  # the least and the greatest size
_STARTING_ROWS = 600_000
_CASES_AT_ONCE = 250_000
_Events = TypeVar("_Events", bound=AnyStream)


class Draw(NamedTuple):
    """The controls of some cases."""

    counts: Ints  # of each case; 0 if nothing else is at risk
    controls: Codes  # in the order of their cases
    # For each case that has controls, and then for each of its controls: the log probability of
    # drawing this set if that member were the case. None if all members of a set have the same.
    log_probability: Floats | None = None

    @classmethod
    def joined(cls, draws: Sequence[Any]) -> Self:
        """Concatenate the adaptive draws of consecutive cases."""
        counts, controls, log_probability = zip(*draws, strict=True)
        return cls(np.concatenate(counts), joined_codes(controls), np.concatenate(log_probability))


@dataclass(frozen=True, eq=False)
class _AtCases(ABC, Generic[_Events]):
    """What all populations share. `DyadsAtRisk` describes their other methods."""

    history: _Events  # the whole log
    cases: _Events
    risk: AtRisk
    strata: Strata

    @abstractmethod
    def members(self, codes: Any) -> Members:
        """Give codes their labels."""

    @abstractmethod
    def sizes(self) -> Floats:
        """Count the members in each case's stratum, itself included."""

    @abstractmethod
    def _draw(self, wanted: Ints, rng: np.random.Generator | None) -> tuple[Ints, Codes]:
        """Return the number of each case's controls, and the controls. Without `rng`, take all."""

    def with_controls(self, draw: Draw) -> Members:
        """Put each case before its controls."""
        controls: Any = draw.controls
        return self.members(controls.after_cases(self.cases, draw.counts))

    def has_at_most(self, rows: int) -> bool:
        """Whether the whole risk sets have at most so many rows together."""
        # A long log exceeds the limit in its first part, and counting it all would take memory.
        cases: Any = self.cases
        parts = map(cases.take, chunks(len(cases.time), _CASES_AT_ONCE))
        totals = accumulate(replace(self, cases=part).sizes().sum() for part in parts)
        return all(total <= rows for total in totals)

    def draw_uniform(self, controls: int | Ints | None, rng: np.random.Generator) -> Draw:
        """Draw so many controls for each case, or all. Where fewer are at risk, take them all."""
        n_cases = len(self.cases.time)
        wanted = np.broadcast_to(np.inf if controls is None else controls, n_cases)
        if wanted.sum(dtype=float) + n_cases > MAX_ROWS:
            sizes = np.minimum(wanted + 1, self.sizes())
            rows = min(sizes.sum(), 1e15)  # the number of possible sets can have hundreds of digits
            if rows > MAX_ROWS:
                asked = "'all'" if controls is None else wanted.max()
                most = MAX_ROWS // n_cases - 1
                remedy = f"Sample at most {most:,} controls per event" if most > 0 else "Use start="
                raise DataError(
                    f"controls={asked} would give at least {rows:,.0f} rows for {n_cases:,} "
                    f"events ({rows * 8 / 1e9:,.1f} GB, and as much again for each covariate); the "
                    f"limit is {MAX_ROWS:,}. {remedy}. Without design= and controls=, a fit gives "
                    "nearly the estimates of all. Strata or a narrower risk set also help."
                )
            wanted = np.minimum(wanted, sizes).astype(np.int64)
        counts, codes = self._draw(wanted, None if controls is None else rng)
        return Draw(shifted(counts, 0), codes)


class DyadsAtRisk(_AtCases[Stream]):
    """The dyads that compete with each case."""

    @classmethod
    def of(cls, log: AnyStream, positions: Ints | slice, risk: AtRisk, strata: Strata) -> Self:
        """Take the events at these positions as the cases."""
        history = log.pairs()
        cases = history.take(positions)
        sender, receiver = oriented(cases.sender, cases.receiver, risk.directed)
        return cls(history, replace(cases, sender=sender, receiver=receiver), risk, strata)

    @staticmethod
    def settings(log: Any, rules: RiskSet, strata: Any) -> tuple[RiskSet, Any]:
        """Fill in the defaults of the user's rules and strata, and refuse what cannot work."""
        return rules, strata

    @staticmethod
    def check_rates() -> None:
        """Refuse members that a model of rates cannot have."""

    def describe(self) -> str:
        """Return what the description of the risk set ends with."""
        return ""

    def members(self, codes: Any) -> Members:
        risk = self.risk
        return DyadMembers(codes, risk.actors, risk.types, risk.directed, sequences=risk.sequences)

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

    def sizes(self) -> Floats:
        return count_dyads(self.cases, self.risk, self.strata).astype(float)

    def log_sizes(self) -> Floats:
        """Return the log of `sizes`, also where these overflow."""
        return np.log(self.sizes())

    def _draw(self, wanted: Ints, rng: np.random.Generator | None) -> tuple[Ints, Codes]:
        return draw_dyads(self.cases, self.risk, self.strata, wanted, rng)

    def pools(self) -> PoolSource:
        """Return a source of pools that knows nothing of the hazard yet."""
        return DyadPools(self.history, self.risk, self.strata)

    def listed(self, time: Floats, tick: Ints, sender: object) -> tuple[Ints, Dyads]:
        """Count and list the dyads at risk at a time for each sequence: all, or one actor's."""
        parts = [
            self._listed_in(self.risk.of_sequence(i), time[i : i + 1], tick[i : i + 1], sender)
            for i in range(len(time))
        ]
        return np.array([len(x.sender) for x in parts]), joined_codes(parts)

    @staticmethod
    def _listed_in(risk: AtRisk, time: Floats, tick: Ints, sender: object) -> Dyads:
        if sender is None:
            within = replace(risk, sequences=None)  # the senders and receivers say it already
            return listed_at(within, time, tick, MAX_AT_RISK, _TOO_MANY)[1]
        actor = risk.codes([sender], "sender")
        if actor[0] < 0:
            who = "actor" if risk.modes is None else "sender"
            known = risk.actors if risk.modes is None else risk.actors[risk.modes == 0]
            raise DataError(f"There is no {who} {sender!r}. {suggest(sender, known)}")
        other, kind = np.indices((len(risk.actors), len(risk.types) or 1), np.int32).reshape(2, -1)
        first, second = oriented(actor.repeat(len(other)), other, risk.directed)
        dyads = Dyads(first, second, kind if risk.types else None)
        return dyads.take(risk.contains(first, second, time, kind, tick))

    def stratum_names(self) -> list[pd.Index]:
        """Return columns that together name each case's stratum, apart from its type."""
        cases = self.cases
        risk = self.risk
        columns = []
        for role, group, names in _named_groups(risk, self.strata):
            ends = oriented(group[cases.sender], group[cases.receiver], risk.directed)
            columns.append(names[ends[ROLES.index(role)]])
        if self.strata.dyads is not None:
            keys, group = self.strata.dyads
            _, first, number = np.unique(group, return_index=True, return_inverse=True)
            pairs = (risk.actors[x] for x in np.divmod(keys[first], len(risk.actors)))
            names = pd.Index([f"group of {s} to {r}" for s, r in zip(*pairs, strict=True)])
            places = np.searchsorted(keys, risk.keys(cases.sender, cases.receiver))
            columns.append(names[number[places]])
        return columns


class SendersAtRisk(DyadsAtRisk):
    """The actors who could have acted. The actor a is the dyad (a, a), so all samplers apply."""

    @classmethod
    def of(cls, log: AnyStream, positions: Ints | slice, risk: AtRisk, strata: Strata) -> Self:
        sender = log.in_role("sender")[0]
        return super().of(log.with_ends(sender, sender), positions, risk, strata)

    def members(self, codes: Any) -> Members:
        return SenderMembers(
            codes, self.risk.actors, self.risk.types, sequences=self.risk.sequences
        )


class SetsAtRisk(_AtCases[HyperStream]):
    """The sets of actors that compete with each hyperevent. They have its size."""

    @classmethod
    def of(cls, log: Any, positions: Ints | slice, risk: AtRisk, strata: Strata) -> Self:
        if strata.dyads is not None:
            raise DataError(
                "A hyperevent has several dyads, so strata= cannot group dyads. Give groups of "
                "actors: a control then has as many of each group as its case."
            )
        return cls(log, log.take(positions), risk, strata)

    @staticmethod
    def settings(log: Any, rules: RiskSet, strata: Any) -> tuple[RiskSet, Any]:
        """By default, a control has the sender of its case."""
        rules = rules.for_hyperevents(log.kind != UNDIRECTED)
        return rules, "sender" if strata is None and rules.directed else strata

    @staticmethod
    def check_rates() -> None:
        raise DataError(
            "Hyperevents of different sizes have no common risk set, so design='rate' cannot "
            "model their sets. For the rate at which each actor sends, use RiskSet(unit='sender')."
        )

    def describe(self) -> str:
        return ", sets of the case's size"

    def members(self, codes: Any) -> Members:
        risk = self.risk
        return SetMembers(codes, risk.actors, risk.types, self.history.kind, (), risk.sequences)

    def check(self, positions: Ints) -> None:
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

    def sizes(self) -> Floats:
        return rounded_counts(self.log_sizes())

    def log_sizes(self) -> Floats:
        return log_count_sets(self.cases, self.risk, self.strata)

    def _draw(self, wanted: Ints, rng: np.random.Generator | None) -> tuple[Ints, Codes]:
        others = self.sizes() - 1
        counts = np.minimum(wanted, others).astype(np.int64)
        rng = rng or np.random.default_rng(0)  # a list does not use it
        return counts, draw_sets(self.cases, self.risk, self.strata, counts, counts == others, rng)

    def pools(self) -> PoolSource:
        return SetPools(self.history, self.risk, self.strata)

    def listed(self, time: Floats, tick: Ints, sender: object) -> tuple[Ints, Dyads]:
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


def stratum_labels(population: Population, of_log: pd.DataFrame) -> tuple[Ints, pd.Index | None]:
    """Return the stratum of each case, and the labels of the strata. None if there is only one.

    `of_log` has the cases' values in the columns of the log that are strata.
    """
    cases = population.cases
    columns = [*population.stratum_names(), *(pd.Index(x) for _, x in of_log.items())]
    sequences = population.risk.sequences
    if sequences is not None and SEQUENCE in population.strata.names:
        columns.insert(0, sequences.labels[sequences.of(cases)])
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
        if len(first) > count_of(risk.sequences):  # the sequences have their own labels
            yield role, group, names


def _outside(event: str, reason: str, count: Any) -> DataError:
    return DataError(
        f"Event {event} is outside the risk set: {reason}. This holds for {count:,} event(s). "
        "Widen the risk set, or remove them from the log."
    )


def per_event(counts: Ints) -> str:
    """Write the number of controls, or its range."""
    least = counts.min()
    most = counts.max()
    return f"{least:,} per event" if least == most else f"{least:,} to {most:,} per event"


@dataclass(frozen=True, eq=False)
class Uniform:
    """The sampler for which every subset of the possible controls is equally likely."""

    controls: int | Ints | None  # one number, a number for each case, or None for all at risk

    def draw(self, population: Population, rng: np.random.Generator) -> Draw:
        """Draw each case's controls among those at risk in its stratum."""
        return population.draw_uniform(self.controls, rng)

    def describe(self, counts: Ints, cases: Ints | slice) -> str:
        """Say how the `counts` controls were drawn, for the cases at these positions."""
        if self.controls is None:
            return f"all at risk, {per_event(counts)}"
        wanted = self.controls[cases] if isinstance(self.controls, np.ndarray) else self.controls
        text = f"{per_event(counts)}, drawn uniformly"
        if short := np.count_nonzero(counts < wanted):
            text += f"; {short:,} event(s) have fewer at risk than asked for"
        return text


@dataclass(frozen=True)
class Adaptive:
    """The sampler of a table whose controls `fit` draws again from the model. See `Uniform`.

    Without a model, all members of a small pool are equally likely. Such controls resemble the
    cases, since many are dyads of earlier events.
    """

    controls: int

    def draw(self, population: Population, rng: np.random.Generator) -> Draw:
        one_each = population.draw_uniform(1, rng)  # to find the cases that can have a control
        if not one_each.counts.any():
            return one_each
        cases = population.cases.take(one_each.counts > 0)
        size = int(np.clip(_STARTING_ROWS // len(cases.time), *_STARTING_POOLS))
        draw, _ = draw_from(None, population.pools(), cases, self.controls, size, 1, rng)
        return draw._replace(counts=self.controls * one_each.counts)

    def describe(self, counts: Ints, cases: Ints | slice) -> str:
        return f"{per_event(counts)}, {ADAPTIVE}"


Sampler = Uniform | Adaptive


class PoolErrors(NamedTuple):
    """What the pools say of the whole risk sets, for the model that the controls came from."""

    # Of each row of the table: its share of its pool's hazard, times 1 - pi. It is 0 if the pool is
    # the whole risk set, and near 1 if the pool is too small to stand for it.
    excess: Floats
    log_likelihood: float  # an estimate of that of the whole risk sets
    variance: float  # of that estimate
    controls: int  # drawn for each event

    @classmethod
    def joined(cls, errors: Sequence[PoolErrors]) -> Self:
        """Add up those of consecutive cases."""
        excess, log_likelihood, variance, controls = zip(*errors, strict=True)
        return cls(np.concatenate(excess), sum(log_likelihood), sum(variance), controls[0])


def draw_from(
    log_hazard: Callable[[Pools], Floats] | None,
    sampler: PoolSource,
    cases: AnyStream,
    controls: int,
    size: int,
    mixed: float,
    rng: np.random.Generator,
    on_chosen: Callable[[Ints], object] = len,
) -> tuple[Draw, PoolErrors]:
    """Draw controls in proportion to a model's hazard, from pools of this size.

    The controls of an event are independent draws from its pool, with replacement, and the case is
    one of the choices. If member j is drawn with the probability s_j, then the probability of the
    set, had j been the case, is proportional to 1 / (pi_j s_j). That holds for any pool size and
    any model. With s_j proportional to exp(eta_j) / pi_j, it is exp(-eta_j).

    A share `mixed` of the draws is uniform within the pool. `log_hazard` gives eta for each row,
    and is called for the batches in time order. After each, `on_chosen` gets the rows of its cases
    and controls.
    """
    chosen = []
    log_probability = []
    excess = []
    log_likelihood = 0.0
    variance = 0.0
    for pools in sampler.draw(cases, size, rng):
        sizes = pools.sizes
        first = np.cumsum(sizes) - sizes
        log_weights = (0 if log_hazard is None else log_hazard(pools)) - pools.log_inclusion
        shares, log_totals = set_shares(log_weights, sizes)
        if log_hazard is not None:
            sampler.learn(pools, shares, size)

        chances = (1 - mixed) * shares + (mixed / sizes).repeat(sizes)
        uniform = np.arange(len(sizes))[:, None] + rng.random((len(sizes), controls))
        picks = np.searchsorted(np.cumsum(chances), uniform)
        picks = np.clip(picks, first[:, None], (first + sizes - 1)[:, None])  # against rounding
        rows = np.column_stack([first, picks])
        # Without `mixed`, the chance of the case may be rounded to 0.
        log_chances = np.log(chances[rows]) if mixed else log_weights[rows] - log_totals[:, None]
        on_chosen(rows.ravel())
        chosen.append(pools.members.take(picks.ravel()))
        log_probability.append(-(pools.log_inclusion[rows] + log_chances).ravel())
        excess.append((shares[rows] * (1 - pools.inclusion[rows])).ravel())

        # The case is in its pool for certain, so in an unbiased sum it stands only for itself.
        log_weights[first] += pools.log_inclusion[first]
        shares, log_totals = set_shares(log_weights, sizes)
        shares[first] = 0
        noise = float(np.sum(shares**2 * (1 - pools.inclusion)))
        # The log of an unbiased sum is too small by half its relative variance.
        log_likelihood += float(np.sum(log_weights[first] - log_totals)) - noise / 2
        variance += noise
    counts = np.full(len(cases.time), controls)
    draw = Draw(counts, joined_codes(chosen), np.concatenate(log_probability))
    return draw, PoolErrors(np.concatenate(excess), log_likelihood, variance, controls)


def set_shares(log_weights: Floats, sizes: Ints) -> tuple[Floats, Floats]:
    """Return each row's share of its set's weight, and the log of each set's total."""
    first = np.cumsum(sizes) - sizes
    largest = np.maximum.reduceat(log_weights, first)
    weights = np.exp(log_weights - largest.repeat(sizes))
    totals = np.add.reduceat(weights, first)
    return weights / totals.repeat(sizes), largest + np.log(totals)
