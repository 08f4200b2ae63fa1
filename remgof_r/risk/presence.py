"""The spells during which actors are at risk."""

from typing import Any

import numpy as np
import pandas as pd

from remgof_r.arrays import Bools, Floats, Ints
from remgof_r.errors import DataError, listing
from remgof_r.events.clock import Clock
from remgof_r.events.labels import factorize_labels, label_codes
from remgof_r.events.side_tables import actor_table, labels_of, named, read_table
from remgof_r.risk.lookup import Timeline
from remgof_r.risk.modes import ROLES, key_role, refuse_shared, role_codes
from remgof_r.risk.tables import open_times

_ENDS = {
    "enter": ("enter", "entry", "start", "join", "joined", "onset", "from", "begin"),
    "leave": ("leave", "exit", "end", "stop", "left", "terminus", "to", "until"),
}
_MOST_WORK = 200_000_000  # periods times the actors or pairs that are processed for each


class Presence:
    """Spells [enter, leave] of actors, both ends included. An actor's spells may overlap."""

    def __init__(self, actor: Ints, enter: Floats, leave: Floats, n_actors: int) -> None:
        order = np.lexsort((enter, actor))
        self.actor = actor[order]
        self.enter = enter[order]
        self.n_actors = n_actors
        # With a running maximum, each spell gets the latest end of the actor's spells up to it.
        self.leave = pd.Series(leave[order]).groupby(self.actor).cummax().to_numpy()
        one_each = np.array_equal(self.actor, np.arange(n_actors))
        self._timeline = None if one_each else Timeline(self.actor, self.enter)

    def contains(self, actor: Ints, time: Floats) -> Bools:
        """Say whether each actor is present at each time."""
        spell = actor
        if self._timeline is not None:
            spell = self._timeline.latest(actor, time, inclusive=True)
        inside: Bools = (spell >= 0) & (self.enter[spell] <= time) & (time <= self.leave[spell])
        return inside

    def during(self, first: float, last: float) -> Bools:
        """Mark the actors who are present at some time from `first` to `last`."""
        present = np.zeros(self.n_actors, dtype=bool)
        present[self.actor[(self.enter <= last) & (self.leave >= first)]] = True
        return present

    def changes(self) -> Floats:
        """Return the sorted times at which someone enters or leaves."""
        times = np.concatenate([self.enter, self.leave])
        return np.sort(times[np.isfinite(times)])

    def periods(self, work: int) -> Floats:
        """Cut time into periods in each of which few of the present actors enter or leave.

        Most of a period's actors are then present throughout it, so that few draws among them
        are wasted. `work` is the cost of setting up one period.
        """
        changes = self.changes()
        entered = np.searchsorted(np.sort(self.enter), changes, "right")
        present = entered - np.searchsorted(np.sort(self.leave), changes, "left")
        least = max(8, len(changes) * work // _MOST_WORK)
        cuts = []
        position = 0
        while position < len(changes):
            cuts.append(changes[position])
            position += max(least, int(present[position]) // 3)
        return np.array(cuts, dtype=float)


def presence_table(table: Any) -> pd.DataFrame:
    """Read a table of spells into the columns `actor`, `enter`, `leave` and `role`.

    `role` is empty unless the table has its actors in columns `sender` or `receiver`.
    """
    columns = ("actor", "enter", "leave")
    frame = read_table(table, "presence=", columns)
    if key_role(frame) is None:
        frame, role = actor_table(table, "presence=", columns), np.full(len(frame), "")
    else:
        frame, role = _with_roles(frame)
    labels_of(frame, "actor", "presence=")
    found = {end: named(frame, names) for end, names in _ENDS.items()}
    others = [column for column in frame.columns if column not in ("actor", *found.values())]
    # A column left over may be the missing end under another name: do not ignore it.
    if len(frame.columns) == 1 or (others and None in found.values()):
        raise DataError(
            "presence= needs the columns 'actor', 'enter' and 'leave', or only 'actor' and one "
            f"of the others; it has {listing(frame.columns, 12)}."
        )
    ends = {end: np.nan if column is None else frame[column] for end, column in found.items()}
    return pd.DataFrame({"actor": frame["actor"], **ends, "role": role})


def _with_roles(frame: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """Merge the columns `sender` and `receiver` into `actor`, and return each row's role."""
    columns = {role: column for role in ROLES if (column := named(frame, [role])) is not None}
    filled = np.array([factorize_labels(frame[column])[0] >= 0 for column in columns.values()])
    if (filled.sum(axis=0) != 1).any():
        raise DataError(
            "Each row of presence= is a spell of one actor. Fill in either its sender or its "
            "receiver, and leave the other cell empty."
        )
    cells = frame[list(columns.values())]
    which = filled.argmax(axis=0)
    actor = cells.astype(object).to_numpy()[np.arange(len(frame)), which]
    return frame.drop(columns=cells.columns).assign(actor=actor), np.array(list(columns))[which]


def presence_of(
    table: pd.DataFrame, actors: pd.Index, modes: Ints | None, clock: Clock | None
) -> Presence:
    """Put a table of spells on a log's actors and time axis."""
    remedy = "In place of actor, give the table the columns sender and receiver, first, and fill "
    refuse_shared(table["actor"][table["role"] == ""], actors, "presence=", remedy + "one a row.")
    actor = label_codes(table["actor"], actors)
    always = np.arange(0)
    for mode, role in enumerate(ROLES):
        if (rows := (table["role"] == role).to_numpy()).any():
            actor[rows] = role_codes(table["actor"][rows], role, actors, modes)
        elif modes is not None and (table["role"] != "").any():
            always = np.flatnonzero(modes == mode)  # the table is about the other mode only
    enter = open_times(table["enter"], clock, "'enter' of presence=", -np.inf)
    leave = open_times(table["leave"], clock, "'leave' of presence=", np.inf)
    if (leave < enter).any():
        raise DataError(
            f"In presence=, {listing(table['actor'][leave < enter])} leaves before entering. "
            "Give each spell a row of its own."
        )
    actor = np.append(actor, always)
    endless = np.full(len(always), np.inf)
    enter = np.append(enter, -endless)
    leave = np.append(leave, endless)
    without = np.setdiff1d(np.arange(len(actors)), actor)
    if len(without):
        raise DataError(
            f"presence= has no row for {listing(actors[without])}. Add one; with empty times, "
            "the actor is present throughout."
        )
    return Presence(actor, enter, leave, len(actors))
