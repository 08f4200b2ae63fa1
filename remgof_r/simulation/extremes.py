"""The extremes of statistics that an event changes for dyads other than its own."""

from collections.abc import Iterator
from math import inf

import numpy as np
from scipy.sparse import csr_array

from remgof_r.arrays import Bools, Floats, Ints
from remgof_r.covariates.builtin import COMBINE, BuiltIn
from remgof_r.covariates.rule import COUNT, ELAPSED, FOUR_CYCLE, MIN, TWO_PATH
from remgof_r.covariates.statistic import Machine
from remgof_r.events.stream import Stream, join
from remgof_r.risk.at_risk import AtRisk
from remgof_r.risk.lookup import distinct

_VALUES_AT_ONCE = 500_000
_EVENTS_AT_ONCE = 100
_DECAY_IN_GROUP = 0.05  # events so close in time are checked together

Instant = tuple[float, int]  # a time and a tick


def has_hidden_peaks(statistic: BuiltIn, risk: AtRisk, probes_all_dyads: bool) -> bool:
    """Whether an event's own dyad, its reverse and the end of a step can miss an extreme."""
    rule = statistic.rule
    is_path = rule.family in (TWO_PATH, FOUR_CYCLE)
    if rule.form != COUNT:
        return is_path and rule.form == ELAPSED
    only_grows = rule.window == inf and not rule.rate and not statistic.weighted
    if only_grows and probes_all_dyads and risk.presence is None:
        return False
    lacks_dyads = risk.allowed is not None or risk.forbidden is not None
    return is_path or statistic.actor in COMBINE or (bool(statistic.actor) and lacks_dyads)


class Peaks:
    """Evaluates a statistic just before and just after each event, on all dyads that it changes.

    Between events a count falls and an elapsed time grows, so these are the extremes.
    """

    def __init__(self, statistic: BuiltIn, risk: AtRisk) -> None:
        self._statistic = statistic
        self._risk = risk
        self._n = len(risk.actors)
        # The code of each dyad with an event in the window, and the time of its last one.
        self._contacts = self._committed = np.arange(0), np.zeros(0)
        rule = statistic.rule
        self._decay = 0.0  # how fast the value can fall, if that is known
        if rule.form == COUNT and rule.window == inf and not statistic.weighted:
            self._decay = rule.rate * (1 if rule.combine == MIN else 2)

    def find(
        self, machine: Machine, events: Stream, ends: tuple[Instant, Instant], low: float
    ) -> Floats:
        """Add a step's events, and return values that span the step's. `low` is known already."""
        statistic = self._statistic
        self._contacts = self._committed
        if statistic.actor is not None:
            return self._of_degrees(statistic.actor, machine, events, ends)
        # Before an event, a count is at its lowest. That is no news if it has been 0.
        before = low > 0 or statistic.weighted or statistic.rule.form != COUNT
        found = []
        seen = 0
        for batch in self._batches(events):
            first, last, codes = zip(*batch, strict=True)
            sizes = [len(x) for x in codes]
            dyads = np.divmod(np.concatenate(codes), self._n)
            start = np.repeat(first, sizes)
            end = np.repeat(last, sizes)
            slack = np.exp(self._decay * (events.time[end] - events.time[start]))
            queries = Stream(*dyads, events.time[end], events.tick[end] + 1)
            if before:
                queries = join([queries, Stream(*dyads, events.time[start], events.tick[start])])
                slack = np.concatenate([slack, 1 / slack])
            rows = np.flatnonzero(self._risk.loops | (queries.sender != queries.receiver))
            rows = rows[np.argsort(queries.tick[rows], kind="stable")]
            new = events.take(slice(seen, last[-1] + 1))
            seen = last[-1] + 1
            values = machine.advance(new, queries.take(rows)) * slack[rows]
            found += [values.min(), values.max()] if len(values) else []
        return np.array(found)

    def resume(self, history: Stream) -> None:
        """Start after these events."""
        codes = history.sender.astype(np.int64) * self._n + history.receiver
        codes, latest = np.unique(codes[::-1], return_index=True)
        self._contacts = self._committed = codes, history.time[::-1][latest]

    def commit(self) -> None:
        """Make the events of the last call of `find` part of the final history."""
        self._committed = self._contacts

    def _batches(self, events: Stream) -> Iterator[list[tuple[int, int, Ints]]]:
        """Yield lists of groups of events: the first, the last, and the dyads that they change."""
        group = (
            np.floor(events.time * self._decay / _DECAY_IN_GROUP) if self._decay else events.tick
        )
        is_last = np.diff(group, append=inf) > 0
        batch: list[tuple[int, int, Ints]] = []
        codes = []
        size = 0
        for event, changed in enumerate(self._changed(events)):
            codes.append(changed)
            if is_last[event]:
                batch.append((event + 1 - len(codes), event, distinct(np.concatenate(codes))))
                codes = []
                size = size + len(batch[-1][2])
                if size > _VALUES_AT_ONCE or event == len(is_last) - 1:
                    yield batch
                    batch = []
                    size = 0

    def _changed(self, events: Stream) -> Iterator[Ints]:
        """Yield, for each event, the codes of the dyads whose value it may change."""
        rule = self._statistic.rule
        n = self._n
        is_cycle = rule.family == FOUR_CYCLE
        step = _EVENTS_AT_ONCE if rule.window < inf else max(len(events.time), 1)
        for start in range(0, len(events.time), step):
            some = events.take(slice(start, start + step))
            codes, times = self._contacts
            recent = some.time[0] - times <= rule.window * (1 + 1e-9)
            codes = np.append(codes[recent], some.sender.astype(np.int64) * n + some.receiver)
            codes, latest = np.unique(codes[::-1], return_index=True)
            self._contacts = codes, np.append(times[recent], some.time)[::-1][latest]
            sent = csr_array((np.ones(len(codes), bool), np.divmod(codes, n)), shape=(n, n))
            if not (is_cycle and self._risk.directed):
                sent = sent + sent.T
            yield from (_cycle_ends if is_cycle else _triad_ends)(sent, some)

    def _of_degrees(
        self, actor: str, machine: Machine, events: Stream, ends: tuple[Instant, Instant]
    ) -> Floats:
        """Combine each actor's own extremes. The dyad (a, a) has the degree of a."""
        n = self._n
        everyone = np.arange(self._n)
        parts = [Stream(everyone, everyone, np.full(n, t), np.full(n, tick)) for t, tick in ends]
        for end in (events.sender, events.receiver):
            parts += [Stream(end, end, events.time, events.tick + after) for after in (0, 1)]
        queries = join(parts)
        queries = queries.take(np.argsort(queries.tick, kind="stable"))
        values = machine.advance(events, queries) / (2 if actor == "sum" else 1)
        found = []
        for sign in (1, -1):
            best = np.full(n, -inf)
            np.maximum.at(best, queries.sender, sign * values)
            s, r = (_top_two(best, can) for can in (self._risk.senders, self._risk.receivers))
            s, r = s.repeat(len(r)), np.tile(r, len(s))
            if actor in COMBINE:
                pairs = COMBINE[actor](sign * best[s], sign * best[r])
                found.append(pairs[self._risk.loops | (s != r)])
            else:
                found.append(sign * best[s if actor == "sender" else r])
        return np.concatenate(found)


def _top_two(values: Floats, can: Bools | None) -> Ints:
    actors = np.arange(len(values)) if can is None else np.flatnonzero(can)
    return actors[np.argsort(values[actors])[-2:]]


def _row(matrix: csr_array, actor: int) -> Ints:
    return np.asarray(matrix.indices[matrix.indptr[actor] : matrix.indptr[actor + 1]], np.int64)


def _triad_ends(contacts: csr_array, events: Stream) -> Iterator[Ints]:
    """Yield, for each event, the codes of the dyads that have it as a leg."""
    n = contacts.shape[0]
    for a, b in zip(events.sender.tolist(), events.receiver.tolist(), strict=True):
        of_a = _row(contacts, a)
        of_b = _row(contacts, b)
        yield np.concatenate([a * n + of_b, of_b * n + a, b * n + of_a, of_a * n + b])


def _cycle_ends(sent: csr_array, events: Stream) -> Iterator[Ints]:
    """The same for the first, the middle and the last leg of s -> j <- k -> r."""
    n = sent.shape[0]
    received = sent.T.tocsr()
    alike = received[events.receiver] @ sent
    peers = sent[events.sender] @ received
    for i, (a, b) in enumerate(zip(events.sender.tolist(), events.receiver.tolist(), strict=True)):
        middle = np.add.outer(_row(received, b) * n, _row(sent, a)).ravel()
        yield np.concatenate([a * n + _row(alike, i), middle, _row(peers, i) * n + b])
