"""The independent logs within one `Events`.

No actor is in two sequences, even if labels recur, so no history of an actor or a dyad can cross
from one to another. The events of all sequences are sorted together by their own times, and no
instant holds events of two sequences.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats, Ints, cached_property
from remgof_r.errors import DataError, listing
from remgof_r.events.actor_sets import ActorSets
from remgof_r.events.labels import checked_labels, label_codes, label_text
from remgof_r.events.side_tables import is_path, named, read_table
from remgof_r.events.stream import AnyStream
from remgof_r.files.columns import plain

SEQUENCE = "sequence"  # as the name of a column
_MOST_PAIRS = 50_000_000


@dataclass(frozen=True, eq=False)
class Sequences:
    """The actors are sorted by their sequence."""

    name: str  # of the log's column
    labels: pd.Index
    of_actor: Ints  # the position of each actor's sequence
    actor_labels: pd.Index  # as the log writes them
    origin: Floats  # of each sequence: the time in the user's tables at which its own is 0
    end: Floats  # of each sequence's observation; NaN unless a closing row gives it

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def columns(self) -> list[str]:
        """The names under which tables have the sequence."""
        return list(dict.fromkeys([SEQUENCE, self.name]))

    @cached_property
    def of_actor_labels(self) -> pd.Index:
        """The label of each actor's sequence."""
        return self.labels[self.of_actor]

    @cached_property
    def full_names(self) -> pd.Index:
        """The name of each actor together with its sequence."""
        return full_names(self.of_actor_labels, self.actor_labels)

    @cached_property
    def actors(self) -> pd.Index:
        """The actors' names: their labels, unless one of these is in two sequences."""
        recurs = self.actor_labels.nunique() < self.full_names.nunique()
        return self.full_names if recurs else self.actor_labels

    @cached_property
    def pairs(self) -> Ints:
        """The sorted keys of all ordered pairs within a sequence, self-loops included."""
        sizes = np.bincount(self.of_actor)
        if (count := int(sizes @ sizes)) > _MOST_PAIRS:
            raise DataError(
                f"The sequences have {count:,} pairs of actors; for a model of rates the limit is "
                f"{_MOST_PAIRS:,}. Narrow them with allowed=, or leave out design='rate'."
            )
        members = ActorSets.of_sizes(sizes, np.arange(len(self.of_actor)))
        partners = members[self.of_actor]
        return np.asarray(partners.row * len(self.of_actor) + partners.actor)

    def with_actors(self, actors: pd.Index) -> "Sequences":
        """Add the actors that only a risk set names. It can do so if there is one sequence."""
        if len(actors) == len(self.of_actor):
            return self
        return replace(self, of_actor=np.zeros(len(actors), dtype=np.int64), actor_labels=actors)

    def of(self, rows: Any) -> Ints:
        """Return the sequence of each event, dyad or hyperedge."""
        return np.asarray(self.of_actor[first_actors(rows)])

    def names_of(self, labels: Any, sequence: Ints, what: str) -> pd.Index:
        """Return the name of the actor who has each label in each sequence."""
        distinct = self.full_names.drop_duplicates()
        given = full_names(self.labels[sequence], labels)
        codes = label_codes(given, distinct)
        if (codes < 0).any():
            raise DataError(
                f"{what} has {listing(given[codes < 0].unique())}, but that sequence has no such "
                f"actor. List actors without events in Events(actors=), in a table with a column "
                f"{self.name!r}."
            )
        return self.actors[~self.full_names.duplicated()][codes]

    def column_of(self, frame: pd.DataFrame) -> Hashable | None:
        """Find the sequence among the columns of a user's table."""
        return named(frame, map(plain, reversed(self.columns)))

    def split_off(self, table: Any, what: str) -> tuple[Any, pd.Series | None]:
        """Return a user's table without its column of sequences, and that column if it has one."""
        has_column = isinstance(table, Mapping) and any(x in table for x in self.columns)
        if not (has_column or hasattr(table, "columns") or is_path(table)):
            return table, None
        frame = read_table(table, what, labels=self.columns)
        if (name := self.column_of(frame)) is None:
            return table, None
        column = frame.pop(name).rename(f"{name!r} of {what}")
        checked_labels(column)
        if (label_codes(column, self.labels) < 0).all():
            raise DataError(
                f"{column.name} has {listing(column.unique(), 3)}, but the sequences are "
                f"{listing(self.labels, 3)}. Use the same labels in both."
            )
        return frame, column


def several(sequences: Sequences | None) -> Sequences | None:
    """Return the sequences unless there is only one, which is a plain log."""
    return sequences if sequences is not None and len(sequences) > 1 else None


def count_of(sequences: Sequences | None) -> int:
    """Count the sequences. A plain log is one."""
    return 1 if sequences is None else len(sequences)


def sequence_of(sequences: Sequences | None, events: AnyStream) -> Ints:
    """Return the position of each event's sequence. In a plain log it is 0."""
    return np.zeros(len(events.time), np.int64) if sequences is None else sequences.of(events)


def moved(sequences: Sequences | None) -> Sequences | None:
    """Return the sequences if their own clocks differ from that of the user's tables."""
    return sequences if sequences is not None and sequences.origin.any() else None


def full_names(sequences: Any, actors: Any) -> pd.Index:
    """Write each actor's label after that of its sequence."""
    sides = []
    for labels in (sequences, actors):
        codes, texts = checked_labels(pd.Series(np.asarray(labels), name="A column of labels"))
        sides.append(np.array(list(map(label_text, texts)), dtype=object)[codes])
    return pd.Index(sides[0] + ": " + sides[1], dtype=str)


def first_actors(rows: Any) -> Ints:
    """Return one actor of each event, dyad or hyperedge."""
    if hasattr(rows, "sender"):
        return np.asarray(rows.sender)
    sets = rows.senders if len(rows.senders.actor) else rows.receivers
    return np.asarray(sets.actor[sets.start[:-1]])


def own_ticks(tick: Ints, sequence: Ints) -> Ints:
    """Number the instants from 0 within each sequence."""
    return np.asarray(pd.Series(tick).groupby(sequence).rank("dense") - 1, np.int64)
