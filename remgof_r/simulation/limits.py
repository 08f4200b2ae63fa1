"""Refusing a number of events that a simulation cannot reach."""

from dataclasses import replace

import numpy as np

from remgof_r.arrays import Ints
from remgof_r.errors import DataError
from remgof_r.risk.at_risk import AtRisk

MOST_EVENTS = 50_000_000


def check_reachable(n_events: int, risk: AtRisk, recipients: int) -> None:
    """Check a run that only `n_events` can stop."""
    # A message may name one receiver several times, even with once=True.
    if risk.once and n_events > (dyads := _count_dyads(risk)) * recipients:
        raise DataError(
            f"n_events={n_events:,} cannot be reached: with once=True each dyad fires once, so "
            f"the process would be stalled after {dyads:,} events. Ask for at most that many, "
            "add actors, or stop at a time with end=."
        )
    if n_events > MOST_EVENTS:
        raise DataError(
            f"n_events={n_events:,} is above the limit of {MOST_EVENTS:,} events for a simulated "
            "log, which is held in memory. Ask for fewer."
        )


def _count_dyads(risk: AtRisk) -> int:
    """Count the dyads that are at risk of some type when all actors are present."""
    n = len(risk.actors)
    always = replace(risk, presence=None)
    if risk.allowed is not None:
        return _count_among(risk.allowed.dyads(), always)
    sends, receives = (
        np.ones(n, dtype=bool) if can is None else can for can in (risk.senders, risk.receivers)
    )
    loops = int((sends & receives).sum())
    count = (int(sends.sum()) * int(receives.sum()) - loops) // (1 if risk.directed else 2)
    if risk.forbidden is not None:
        keys = risk.forbidden.dyads()
        count -= _count_among(keys, replace(always, forbidden=None)) - _count_among(keys, always)
    return count + (loops if risk.loops else 0)


def _count_among(keys: Ints, risk: AtRisk) -> int:
    sender, receiver = np.divmod(keys[:, None], len(risk.actors))
    kinds = np.arange(max(1, len(risk.types)))
    return int(risk.contains(sender, receiver, np.zeros(1), kinds).any(axis=1).sum())
