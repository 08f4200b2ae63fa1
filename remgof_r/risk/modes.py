"""The actors of a two-mode log, in which a sender and a receiver may have the same label.

`modes` gives each actor's position in `ROLES`. It is None for other logs, whose labels are unique.
"""

from typing import Any

import numpy as np
import pandas as pd

from remgof_r.arrays import Ints
from remgof_r.errors import DataError, listing
from remgof_r.events.labels import label_codes, label_index, label_text
from remgof_r.events.side_tables import without_row_numbers
from remgof_r.events.stream import AnyStream
from remgof_r.files.columns import plain

ROLES = ("sender", "receiver")
UNKNOWN = -1


def modes_in(log: AnyStream, n_actors: int) -> Ints:
    """Return each actor's mode; it is unknown for an actor without events."""
    modes = np.full(n_actors, UNKNOWN)
    for mode, role in enumerate(ROLES):
        modes[log.in_role(role)[0]] = mode
    return modes


def role_codes(labels: Any, role: str, actors: pd.Index, modes: Ints | None) -> Ints:
    """Return the position among `actors` of each label in this role, -1 if it is not there."""
    if modes is None:
        return label_codes(labels, actors)
    return _codes_in_mode(labels, ROLES.index(role), actors, modes)


def with_actors(
    labels: pd.Index, role: str | None, actors: pd.Index, modes: Ints
) -> tuple[pd.Index, Ints]:
    """Make sure that there is an actor in this role, or in any, for each of the distinct labels."""
    mode = UNKNOWN if role is None else ROLES.index(role)
    new = labels[label_codes(labels, actors if role is None else actors[modes == mode]) < 0]
    undecided = _codes_in_mode(new, UNKNOWN, actors, modes)
    modes = modes.copy()
    modes[undecided[undecided >= 0]] = mode
    if not len(new := new[undecided < 0]):
        return actors, modes
    texts = [*map(label_text, actors), *map(label_text, new)]
    return label_index(texts, actors.dtype.kind in "iu"), np.append(modes, np.full(len(new), mode))


def key_role(frame: pd.DataFrame) -> str | None:
    """Return the role after which a table of actors names its first column, if it does."""
    names = [plain(name) for name in without_row_numbers(frame).columns]
    return names[0] if names and names[0] in ROLES and "actor" not in names else None


def shared_labels(labels: Any, actors: pd.Index) -> pd.Index:
    """Return those labels that belong to both a sender and a receiver."""
    twice = actors[actors.duplicated()]
    return twice[np.isin(np.arange(len(twice)), label_codes(labels, twice))]


def refuse_shared(labels: Any, actors: pd.Index, what: str, remedy: str) -> None:
    """Refuse labels that do not say which of two actors they mean."""
    if len(shared := shared_labels(labels, actors)):
        raise DataError(
            f"In {what}, {listing(shared)} could be the sender or the receiver with that label, "
            f"who are different actors in this two-mode log. {remedy}"
        )


def _codes_in_mode(labels: Any, mode: int, actors: pd.Index, modes: Ints) -> Ints:
    positions = np.flatnonzero(modes == mode)
    return np.append(positions, -1).astype(np.int32)[label_codes(labels, actors[positions])]
