"""What the pairs of a log show about its roles: two modes, or no direction at all."""

import numpy as np
import pandas as pd

from remgof_r.arrays import Bools
from remgof_r.errors import DataError
from remgof_r.events.labels import label_order, label_text
from remgof_r.events.stream import AnyStream
from remgof_r.risk.modes import ROLES

_FEWEST_EVENTS = 20  # a shorter log can show either pattern by chance


def actors_in_roles(log: AnyStream, n_actors: int, n_seen: int) -> list[Bools]:
    """Mark the actors who send in the first `n_seen` events, and those who receive.

    An actor who appears only later has the role of its first event.
    """
    n_events = len(log.time)
    first = np.full((len(ROLES), n_actors), n_events)
    for in_this_role, role in zip(first, ROLES, strict=True):
        actor, event = log.in_role(role)
        np.minimum.at(in_this_role, actor, np.arange(n_events)[event])
    is_first_role = (first == first.min(axis=0)) & (first < n_events)
    return list((first < n_seen) | is_first_role)


def has_two_modes(log: AnyStream, n_actors: int) -> bool:
    """Whether no sender ever receives."""
    sends, receives = actors_in_roles(log, n_actors, len(log.time))
    return len(log.time) >= _FEWEST_EVENTS and bool(sends.any() and not (sends & receives).any())


def of_modelled_types(
    log: AnyStream, history_types: Bools | None, n_seen: int
) -> tuple[AnyStream, int]:
    """Leave out the types that are history only, and count those of the seen events that stay."""
    if history_types is None:
        return log, n_seen
    kept = np.flatnonzero(~history_types[log.type])
    return log.take(kept), int(np.searchsorted(kept, n_seen))


def refuse_sorted_pairs(log: AnyStream, actors: pd.Index) -> None:
    """Refuse a log whose every pair is in one order, as files of undirected contacts have them."""
    if len(log.time) < _FEWEST_EVENTS:
        return
    texts = [label_text(actor) for actor in actors]
    positions = range(len(texts))
    by_value = sorted(positions, key=lambda i: label_order(texts[i]))
    by_text = sorted(positions, key=texts.__getitem__)
    by_folded_text = sorted(positions, key=lambda i: texts[i].casefold())
    for order in (positions, by_value, by_text, by_folded_text):
        if log.is_sorted_by(np.argsort(order)):
            raise DataError(
                "Every event has its two actors in sorted order, as in a file of contacts without "
                "direction. If a-b and b-a are the same, give RiskSet(directed=False). If the "
                "first actor really is the sender, give RiskSet(directed=True)."
            )
