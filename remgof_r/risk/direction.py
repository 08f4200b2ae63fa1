"""What the pairs of a log show about its roles: two modes, or no direction at all."""

import numpy as np

from remgof_r.arrays import Bools
from remgof_r.errors import DataError
from remgof_r.events.labels import label_order, label_text
from remgof_r.events.log import Log
from remgof_r.events.stream import AnyStream, Stream, in_role
from remgof_r.risk.modes import ROLES

_FEWEST_EVENTS = 20  # a shorter log can show either pattern by chance


def actors_in_roles(log: AnyStream, n_actors: int) -> list[Bools]:
    """Mark the actors who send in the log, and those who receive."""
    return [np.bincount(in_role(log, role)[0], minlength=n_actors) > 0 for role in ROLES]


def has_two_modes(log: Log) -> bool:
    """Whether no sender ever receives."""
    sends, receives = actors_in_roles(log.stream, len(log.actors))
    return len(log) >= _FEWEST_EVENTS and bool(sends.any() and not (sends & receives).any())


def refuse_sorted_pairs(log: Log) -> None:
    """Refuse a log whose every pair is in one order, as files of undirected contacts have them."""
    stream = log.stream
    if len(log) < _FEWEST_EVENTS or not isinstance(stream, Stream):
        return
    texts = [label_text(actor) for actor in log.actors]
    positions = range(len(texts))
    by_value = sorted(positions, key=lambda i: label_order(texts[i]))
    by_text = sorted(positions, key=texts.__getitem__)
    by_folded_text = sorted(positions, key=lambda i: texts[i].casefold())
    for order in (positions, by_value, by_text, by_folded_text):
        rank = np.argsort(order)
        steps = rank[stream.receiver] - rank[stream.sender]
        if steps.any() and (steps.min() >= 0 or steps.max() <= 0):
            raise DataError(
                "Every event has its two actors in sorted order, as in a file of contacts without "
                "direction. If a-b and b-a are the same, give RiskSet(directed=False). If the "
                "first actor really is the sender, give RiskSet(directed=True)."
            )
