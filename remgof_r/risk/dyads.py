"""Counting, listing and drawing the dyads at risk.

Counts come from spells, and look at no dyad that the rules do not name. Lists and draws go through
*candidates*: a numbered superset of the dyads at risk, from which the rules remove the others.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
from math import ceil
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from remgof_r.arrays import Bools, Floats, Ints, chunks
from remgof_r.errors import DataError
from remgof_r.events.actor_sets import starts_of
from remgof_r.events.sequences import SEQUENCE, several
from remgof_r.events.stream import AnyStream, Stream, join
from remgof_r.risk.at_risk import AtRisk, Strata
from remgof_r.risk.lookup import ROLES, distinct, find, oriented, run_entries
from remgof_r.risk.members import Dyads, joined_codes
from remgof_r.risk.moments import ticks_at
from remgof_r.risk.spells import Spells

Period = tuple[float, float]
_AT_ONCE = 1_000_000  # candidates or spells
_PILOT_MOMENTS = 100_000
_MOST_TRIES = 2_000_000_000
_PAIR_CHANGES = 200  # in a batch, at least
_MOST_PERIODS = 1_000
_NOBODY = -1  # the actors of the case at a moment without an event


def count_dyads(cases: Stream, risk: AtRisk, strata: Strata) -> Ints:
    """Count the members at risk in each case's stratum, itself included."""
    if (listed := _listed_keys(cases, risk, strata)) is not None:
        return _count_among(listed, cases, risk, strata)
    case = np.arange(len(cases.time))
    sender_group, receiver_group = strata.groups(cases.sender, cases.receiver, risk)
    senders = risk.spells_among(cases, "sender").n_open(strata.sender, sender_group, case)
    receivers = risk.spells_among(cases, "receiver").n_open(strata.receiver, receiver_group, case)
    pairs = senders * receivers
    if not risk.directed:  # within one group, each pair of two actors was counted both ways
        pairs = np.where(sender_group == receiver_group, (pairs + senders) // 2, pairs)

    # Take out the dyads that may have a rule of their own, and put back those that are at risk.
    keys = distinct(np.concatenate([risk.loop_keys(), *risk.special_dyads()]))
    unrestricted = replace(risk.without_special_dyads(), loops=True)
    regular = pairs * strata.n_types(risk) - _count_among(keys, cases, unrestricted, strata)
    return regular + _count_among(keys, cases, risk, strata)


def _count_among(keys: Ints, cases: Stream, risk: AtRisk, strata: Strata) -> Ints:
    """Count only the dyads with these keys. Each is at risk where its actors' spells overlap."""
    n_cases = len(cases.time)
    n_types = len(risk.types) or 1
    senders = risk.spells_among(cases, "sender")
    receivers = senders if risk.of_senders else risk.spells_among(cases, "receiver")
    timeless = risk.timeless()
    of_pairs = [(x, x.spells.among(x.axis(cases.time, cases.tick))) for x in risk.timed]

    def stratum(sender: Ints, receiver: Ints, kind: Ints | None) -> Ints:
        number = strata.of(sender, receiver, risk)
        return number * n_types + kind if strata.by_type and kind is not None else number

    wanted = stratum(cases.sender, cases.receiver, cases.type)
    counts = np.zeros(n_cases, np.int64)
    spells_each = n_types * (len(senders.item) // len(risk.actors) + 1)
    for part in chunks(len(keys), ceil(max(_AT_ONCE, n_cases) / spells_each)):
        dyad = keys[part].repeat(n_types)
        item = np.arange(len(dyad))
        kind = item % n_types
        sender, receiver = np.divmod(dyad, len(risk.actors))
        end = np.searchsorted(cases.tick, risk.last_tick_of(dyad), "right")
        end = end * timeless.contains(sender, receiver, np.zeros(1), kind)
        spells = Spells(item, np.zeros_like(item), end)
        for rule, present in of_pairs:
            spells = spells.filled.during(rule.items(dyad, kind), present)
        spells = spells.during(sender, senders).during(receiver, receivers)
        counts += spells.n_open(stratum(sender, receiver, kind), wanted, np.arange(n_cases))
    return counts


def _listed_keys(cases: Stream, risk: AtRisk, strata: Strata) -> Ints | None:
    """Return the keys of the only dyads that can be at risk, if the rules or strata list them."""
    if strata.dyads is not None:
        outside = cases.take(strata.of(cases.sender, cases.receiver, risk) < 0)
        if len(outside.time):
            sender, receiver = map(str, risk.actors[[outside.sender[0], outside.receiver[0]]])
            raise DataError(
                f"strata= gives no group for the dyad of {len(outside.time):,} event(s), such "
                f"as {sender!r} to {receiver!r}. List every dyad at risk."
            )
    if risk.allowed is not None:
        return risk.allowed.dyads()
    if strata.dyads is not None:
        return strata.dyads[0]
    if (sequences := several(risk.sequences)) is None or SEQUENCE in strata.names:
        return None
    first, second = np.divmod(sequences.pairs, len(risk.actors))
    return np.asarray(sequences.pairs[risk.directed | (first <= second)])


class ActorChoices(NamedTuple):
    """Items sorted by group. Case k may take items[first[k]:first[k] + length[k]]."""

    items: Ints
    first: Ints
    length: Ints
    wanted: Ints  # the group of each case

    @classmethod
    def of(cls, items: Ints, group: Ints, wanted: Ints) -> Self:
        """Sort items by their `group`."""
        order = np.argsort(group, kind="stable")
        first = np.searchsorted(group[order], wanted)
        end = np.searchsorted(group[order], wanted, "right")
        return cls(items[order].astype(np.int32), first, end - first, wanted)


class Candidates:
    """The candidates of consecutive cases: all senders times all receivers, or listed dyads.

    Candidates respect the strata, and the risk set where that is cheap; `possible` checks the rest.
    Each possible control is exactly one candidate, so uniform candidates give uniform controls.
    """

    def __init__(self, cases: Stream, risk: AtRisk, strata: Strata, listed: Ints | None) -> None:
        self.cases = cases
        self._risk = risk
        self._strata = strata
        self.n_types = strata.n_types(risk)
        self.is_listed = listed is not None
        sends, receives = (risk.available(role, cases.time[0], cases.time[-1]) for role in ROLES)
        if listed is None:
            groups = strata.groups(cases.sender, cases.receiver, risk)
            self.senders = ActorChoices.of(np.flatnonzero(sends), strata.sender[sends], groups[0])
            self.receivers = ActorChoices.of(
                np.flatnonzero(receives), strata.receiver[receives], groups[1]
            )
            self.size = self.senders.length * self.receivers.length * self.n_types
        else:  # both choices hold the ends of the same dyads, in one order
            for rule in (x for x in risk.timed if x.lists_all):
                open_then = rule.dyads_during(*rule.axis(cases.time, cases.tick)[[0, -1]])
                listed = listed[find(open_then, listed) >= 0]
            sender, receiver = np.divmod(listed, len(risk.actors))
            kept = sends[sender] & receives[receiver]
            stratum = strata.of(sender, receiver, risk)[kept]
            wanted = strata.of(cases.sender, cases.receiver, risk)
            self.senders = ActorChoices.of(sender[kept], stratum, wanted)
            self.receivers = ActorChoices.of(receiver[kept], stratum, wanted)
            self.size = self.senders.length * self.n_types

    def dyads(self, case: Ints, number: Ints) -> Dyads:
        """Return the candidate with each `number` of each `case`. It is not oriented yet."""
        kind = None if self.cases.type is None else self.cases.type[case]
        if self.n_types > 1:
            number, kind = np.divmod(number, self.n_types)
            kind = self._risk.kinds[kind]
        row = number
        if not self.is_listed:
            row, number = np.divmod(number, self.receivers.length[case])
        sender = self.senders.items[self.senders.first[case] + row]
        return Dyads(sender, self.receivers.items[self.receivers.first[case] + number], kind)

    def possible(self, case: Ints, number: Ints) -> Bools:
        """Say whether each candidate is at risk and is not the case itself."""
        cases = self.cases.take(case)
        sender, receiver, kind = self.dyads(case, number)
        inside = self._risk.contains(sender, receiver, cases.time, kind, cases.tick)
        if not self._risk.directed:
            # Within one group each pair is a candidate both ways round: count it once.
            group = self._strata.sender
            inside &= (sender <= receiver) | (group[sender] != group[receiver])
            sender, receiver = oriented(sender, receiver, False)
        inside &= (sender != cases.sender) | (receiver != cases.receiver) | (kind != cases.type)
        return inside

    def controls(self, wanted: Ints, rng: np.random.Generator | None) -> tuple[Ints, Dyads]:
        """Return the number of each case's controls, and the controls. Without `rng`, list all."""
        picks = self._all() if rng is None else self._uniform(wanted, rng)
        case, number = map(np.concatenate, zip(*picks, strict=True))
        order = np.argsort(case, kind="stable")
        sender, receiver, kind = self.dyads(case[order], number[order])
        controls = Dyads(*oriented(sender, receiver, self._risk.directed), kind)
        return np.bincount(case, minlength=len(wanted)), controls

    def _all(self) -> Iterator[tuple[Ints, Ints]]:
        for case, number in _numbered(self.size):
            possible = self.possible(case, number)
            yield case[possible], number[possible]

    def _uniform(self, wanted: Ints, rng: np.random.Generator) -> Iterator[tuple[Ints, Ints]]:
        """Try a few random candidates for each case, twice as many on failure, and finally all.

        No step favours one possible control over another, so every subset is equally likely. A
        case's cost depends on the share of its candidates that are at risk, not on their number.
        """
        start = starts_of(self.size)
        tries = wanted + wanted // 4
        while tries.any():
            takes_all = self.size <= 2 * tries
            is_done = takes_all.copy()
            for case, number in _numbered(np.where(takes_all, self.size, tries)):
                number = np.where(takes_all[case], number, rng.integers(self.size[case]))
                number = number[np.argsort(case + rng.random(len(case)), kind="stable")]
                is_hit = self.possible(case, number) & ~pd.Index(start[case] + number).duplicated()
                case = case[is_hit]
                hits = np.bincount(case, minlength=len(wanted))
                is_done |= hits >= wanted
                kept = is_done[case] & (run_entries(hits)[1] < wanted[case])
                yield case[kept], number[is_hit][kept]
            tries = np.where(is_done, 0, 2 * tries)


def _cuts(sizes: Ints) -> list[int]:
    """Divide the cases into parts whose sizes add up to about `_AT_ONCE`. Give both ends too."""
    return [0, *np.flatnonzero(np.diff(np.cumsum(sizes) // _AT_ONCE)) + 1, len(sizes)]


def _numbered(sizes: Ints) -> Iterator[tuple[Ints, Ints]]:
    """Yield each case with the numbers below its size, a few whole cases at a time."""
    for first, end in pairwise(_cuts(sizes)):
        case, number = run_entries(sizes[first:end])
        yield case + first, number


def batches(
    cases: Stream, risk: AtRisk, strata: Strata, cuts: list[int]
) -> Iterator[tuple[slice, Candidates]]:
    """Divide the cases at `cuts`, and further so that few actors enter or leave in a batch."""
    listed = _listed_keys(cases, risk, strata)
    work = 0
    if listed is not None:
        work = 10 * len(listed)
        # Sorted by stratum once, the dyads are quick to sort in each batch.
        stratum = strata.of(*np.divmod(listed, len(risk.actors)), risk)
        listed = listed[np.argsort(stratum, kind="stable")]
    for spells in filter(None, (risk.presence, risk.observed)):
        cuts = sorted({*cuts, *np.searchsorted(cases.time, spells.periods(work))})
    for rule in (x for x in risk.timed if x.lists_all):
        periods = rule.spells.periods(work, _PAIR_CHANGES)
        cuts = sorted({*cuts, *np.searchsorted(rule.axis(cases.time, cases.tick), periods)})
    for part in map(slice, cuts, cuts[1:]):
        yield part, Candidates(cases.take(part), risk, strata, listed)


def draw_dyads(
    cases: Stream, risk: AtRisk, strata: Strata, wanted: Ints, rng: np.random.Generator | None
) -> tuple[Ints, Dyads]:
    """See `Candidates.controls`. For a list, `wanted` only sets the size of the batches."""
    parts = batches(cases, risk, strata, _cuts(wanted + 3))
    counts, controls = zip(*(x.controls(wanted[part], rng) for part, x in parts), strict=True)
    return np.concatenate(counts), joined_codes(controls)


def without_events(risk: AtRisk, time: Floats, tick: Ints) -> Stream:
    """Write sorted moments as cases, whose possible controls are all that is at risk."""
    nobody = np.full(len(time), _NOBODY)
    return Stream(
        nobody, nobody, time, tick, risk.kinds[:1].repeat(len(time)) if risk.types else None
    )


def listed_at(
    risk: AtRisk, time: Floats, tick: Ints, most: int, refusal: str
) -> tuple[Ints, Dyads]:
    """List what is at risk at each of these sorted moments, by sender, receiver and type.

    `refusal` is the message for more than `most` rows, with a place for both numbers.
    """
    moments = without_events(risk, time, tick)
    strata = Strata.none(risk)
    sizes = count_dyads(moments, risk, strata)
    if (rows := sizes.sum(dtype=float)) > most:
        raise DataError(refusal.format(rows, most))
    return draw_dyads(moments, risk, strata, sizes, None)


def base_points(
    log: AnyStream,
    risk: AtRisk,
    period: Period,
    recordable: Callable[[Floats], Floats],
    wanted: int,
    rng: np.random.Generator,
) -> tuple[Stream, float]:
    """Draw about so many points of a Poisson process on all that is at risk. Return its rate too.

    A separate draw sets the rate, so the rate is exact although the time at risk is not known.
    `recordable` gives the times that the log would record for some moments.
    """

    def random_moments(count: int, span: Any) -> Stream:
        time = recordable(np.sort(rng.uniform(span[0], span[1], count)))
        return without_events(risk, time, ticks_at(log, time))

    strata = Strata.none(risk)
    pilot = random_moments(_PILOT_MOMENTS, period)
    listed = _listed_keys(pilot, risk, strata)
    at_risk = count_dyads(pilot, risk, strata).mean()
    edges = np.array(period)
    if any(rule.lists_all for rule in risk.timed):  # few of those pairs are at risk at a time
        changes = np.sort(np.append(risk.changes(), log.time))
        cuts = changes[:: max(_PAIR_CHANGES, len(changes) // _MOST_PERIODS)]
        edges = np.union1d(edges, cuts.clip(*period))
    spans = np.column_stack([edges[:-1], edges[1:]])
    rate = wanted / (at_risk * (period[1] - period[0])) if at_risk else np.inf
    points = []
    for span in spans:
        time = np.array([span[0], recordable(span)[1]])
        ends = without_events(risk, time, ticks_at(log, time))
        candidates = Candidates(ends, risk, strata, listed)
        size = candidates.size[0]
        tries = rate * size * (span[1] - span[0])
        if not tries * len(spans) <= _MOST_TRIES:
            raise DataError(
                f"Only {at_risk / max(size, 1):.1g} of the pairs of a dyad and a moment are at "
                "risk, too few to draw base points among them. Give a shorter period with start= "
                "and end=, or fewer controls."
            )
        n_parts = ceil(tries / _AT_ONCE)
        for count in rng.poisson(tries / max(n_parts, 1), n_parts):
            moments = random_moments(count, span)
            dyads = candidates.dyads(np.zeros(count, int), rng.integers(size, size=count))
            sender, receiver, kind = dyads
            inside = risk.contains(sender, receiver, moments.time, kind, moments.tick)
            inside &= risk.directed | (sender <= receiver)
            points.append(replace(moments, **dyads._asdict()).take(inside))
    return join(points), rate
