"""Who is at risk at moments without an event: a random sample of them, or all."""

from collections.abc import Callable
from math import ceil

import numpy as np

from remgof_r.arrays import Floats, Ints
from remgof_r.errors import DataError
from remgof_r.events.stream import AnyStream, Stream, join
from remgof_r.risk.at_risk import AtRisk
from remgof_r.risk.candidates import batches
from remgof_r.risk.lookup import oriented
from remgof_r.risk.members import Dyads
from remgof_r.risk.strata import strata_of
from remgof_r.risk.uniform import every_candidate

Period = tuple[float, float]
Rounding = Callable[[Floats], Floats]  # from moments to the times that the log would record
# points
_AT_ONCE = 1_000_000
_PILOT = 4_096
_PILOT_HITS = 1_000
_MOST_TRIES = 2_000_000_000


def ticks_at(log: AnyStream, time: Floats) -> Ints:
    """Return the tick whose history is exactly the events strictly before each time."""
    position = np.searchsorted(log.time, time)
    return np.where(
        position < len(log.tick), log.tick.take(position, mode="clip"), log.tick[-1] + 1
    )


class _Superset:
    """Dyads and moments among which those at risk lie."""

    def __init__(self, log: AnyStream, risk: AtRisk, period: Period, recordable: Rounding) -> None:
        self._log = log
        self._risk = risk
        self._period = period
        self._recordable = recordable
        everyone = np.ones(len(risk.actors), dtype=bool)
        present = everyone if risk.presence is None else risk.presence.during(*period)
        self._keys = None if risk.allowed is None else risk.allowed.dyads()
        cans = risk.senders, risk.receivers
        self._ends = [np.flatnonzero(present if x is None else present & x) for x in cans]
        dyads = len(self._ends[0]) * len(self._ends[1]) if self._keys is None else len(self._keys)
        self.volume = dyads * max(1, len(risk.kinds)) * (period[1] - period[0])

    def at_risk(self, count: int, rng: np.random.Generator) -> Stream:
        """Draw points uniformly, and return those at risk."""
        risk = self._risk
        if self._keys is None:
            sender, receiver = (rng.choice(end, count) for end in self._ends)
        else:
            sender, receiver = np.divmod(rng.choice(self._keys, count), len(risk.actors))
        kind = rng.choice(risk.kinds, count) if risk.types else None
        time = self._recordable(np.sort(rng.uniform(*self._period, count)))
        tick = ticks_at(self._log, time)
        inside = risk.contains(sender, receiver, time, kind, tick)
        inside &= risk.directed | (sender <= receiver)
        points = Stream(sender.astype(np.int32), receiver.astype(np.int32), time, tick, kind)
        return points.take(np.flatnonzero(inside))


def base_points(
    log: AnyStream,
    risk: AtRisk,
    period: Period,
    recordable: Rounding,
    wanted: int,
    rng: np.random.Generator,
) -> tuple[Stream, float]:
    """Draw about so many points of a Poisson process on all that is at risk. Return its rate too.

    A separate draw sets the rate, so the rate is exact although the time at risk is not known.
    """
    superset = _Superset(log, risk, period, recordable)
    tries = 0
    hits = 0
    while hits < _PILOT_HITS and tries < 20 * _AT_ONCE:
        count = min(max(_PILOT, tries), _AT_ONCE)
        tries = tries + count
        hits = hits + len(superset.at_risk(count, rng).time)
    if wanted * tries > _MOST_TRIES * hits:
        raise DataError(
            f"Only {hits / tries:.1g} of the pairs of a dyad and a moment are at risk, too few to "
            "draw base points among them. Give a shorter period with start= and end=, or fewer "
            "controls."
        )
    expected = wanted * tries / hits
    parts = ceil(expected / _AT_ONCE)
    drawn = [superset.at_risk(rng.poisson(expected / parts), rng) for _ in range(parts)]
    return join(drawn), expected / superset.volume


def listed_at(
    risk: AtRisk, time: Floats, tick: Ints, most: int, refusal: str
) -> tuple[Ints, Dyads]:
    """List what is at risk at each of these sorted moments, by sender, receiver and type.

    `refusal` is the message for more than `most` rows, with a place for both numbers.
    """
    zero = np.zeros(len(time), dtype=np.int32)
    moments = Stream(zero, zero, time, tick, zero + risk.kinds[0] if risk.types else None)
    parts = list(batches(moments, risk, strata_of(None, risk)))
    if (rows := sum(batch.most_at_risk().sum(dtype=float) for batch in parts)) > most:
        raise DataError(refusal.format(rows, most))
    counts = []
    found = []
    for batch in parts:
        own = np.zeros(len(batch.size), dtype=np.int64)
        for moment, number in every_candidate(batch, np.arange(len(own)), case_too=True):
            own += np.bincount(moment, minlength=len(own))
            found.append(batch.dyads(moment, number))
        counts.append(own)
    sender, receiver, kind = (
        None if column[0] is None else np.concatenate(column).astype(np.int32)
        for column in zip(*found, strict=True)
    )
    assert sender is not None
    assert receiver is not None
    return np.concatenate(counts), Dyads(*oriented(sender, receiver, risk.directed), kind)
