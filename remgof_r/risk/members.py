"""What the member of a set is. Later stages ask `Members` for its columns."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from remgof_r.arrays import Bools, Floats, Ints
from remgof_r.errors import DataError, listing
from remgof_r.events.labels import label_text
from remgof_r.events.stream import Stream
from remgof_r.risk.lookup import pair_keys
from remgof_r.risk.modes import ROLES


class Dyads(NamedTuple):
    """Positions among the actors, and among the event types if the log has them."""

    sender: Ints
    receiver: Ints
    type: Ints | None = None


@dataclass(frozen=True, eq=False)
class Members:
    """One dyad for each row, with the labels of its actors and types."""

    dyads: Dyads
    actors: pd.Index
    types: tuple[str, ...] = ()
    directed: bool = True
    strangers: tuple[str, ...] = ()  # actors in these rows who are not in the log
    all_dyads: pd.CategoricalDtype | None = None  # n * n levels for `dyad`; else those that occur
    of_senders: bool = False  # if so, the actor a is written as the dyad (a, a)

    def names(self) -> list[str]:
        """List the columns that identify a member."""
        ends = ["sender"] if self.of_senders else ["sender", "receiver", "dyad"]
        return [*ends, *([] if self.dyads.type is None else ["type"])]

    def column(self, name: str) -> pd.Categorical:
        """Return one of the columns in `names`."""
        if name == "dyad":
            return self._dyad_labels
        codes = getattr(self.dyads, name)
        if name == "type" or self.actors.is_unique:
            return pd.Categorical.from_codes(codes, self.types if name == "type" else self.actors)
        label, levels = pd.factorize(self.actors)  # the two modes of a log share labels
        return pd.Categorical.from_codes(label[codes], levels)

    def shown(self, name: str) -> Any:
        """Return a column as a user's frame has it."""
        labels = self.column(name)
        return labels.categories.take(labels.codes)

    def has_one(self, roles: Iterable[str]) -> bool:
        """Whether each row has exactly one actor in each of these roles."""
        return not (self.of_senders and "receiver" in roles)

    def ends(self, roles: Iterable[str]) -> list[Ints]:
        """Return the actor in each role, "sender" or "receiver", as a position among `actors`."""
        return [getattr(self.dyads, role) for role in roles]

    def participants(self, by_role: bool = False) -> tuple[pd.Categorical, ...]:
        """Return columns that together list each row's actors. They share their categories.

        With `by_role`, for a two-mode log, the labels are "sender a" and "receiver a".
        """
        sender = self.column("sender")
        receiver = self.column("receiver")
        if not by_role:
            return (sender,) if self.of_senders else (sender, receiver)
        texts = [label_text(label) for label in sender.categories]
        levels = pd.CategoricalDtype([f"{role} {text}" for role in ROLES for text in texts])
        ends = sender.codes, receiver.codes.astype(np.int64) + len(texts)
        own = ends[:1] if self.of_senders else ends
        return tuple(pd.Categorical.from_codes(codes, dtype=levels) for codes in own)

    def take(self, rows: slice | Ints | Bools) -> Members:
        """Select rows."""
        dyads = Dyads._make(None if codes is None else codes[rows] for codes in self.dyads)
        return replace(self, dyads=dyads)

    def queries(self, time: Floats, tick: Ints) -> Stream:
        """Return the members as the statistics read them, each at its own time."""
        check_known(self.strangers, self.types, self.dyads.type)
        return Stream(self.dyads.sender, self.dyads.receiver, time, tick, self.dyads.type)

    @cached_property
    def _dyad_labels(self) -> pd.Categorical:
        keys = pair_keys(self.dyads.sender, self.dyads.receiver, len(self.actors))
        if self.all_dyads is not None:
            return pd.Categorical.from_codes(keys, dtype=self.all_dyads)
        codes, present = pd.factorize(keys, sort=True)
        link = " -> " if self.directed else " -- "
        # Quoting keeps two dyads apart even if a label holds the link.
        texts = [repr(text) if link.strip() in text else text for text in map(str, self.actors)]
        labels = np.array(texts, dtype=object)
        sender, receiver = np.divmod(present, len(self.actors))
        return pd.Categorical.from_codes(codes, (labels + link)[sender] + labels[receiver])


def check_known(strangers: tuple[str, ...], types: tuple[str, ...], kind: Ints | None) -> None:
    """Refuse rows whose statistics the log cannot give."""
    if strangers:
        raise DataError(
            f"The log has no actor {listing(strangers)}. Correct the label, or list "
            "actors without events in Events(actors=); for a two-mode log, list those of "
            "each mode in RiskSet(senders=, receivers=)."
        )
    if len(types) > 1 and kind is None:
        raise DataError("The log has event types, so the rows need a column 'type'.")


def with_cases(cases: Stream, counts: Ints, controls: Dyads) -> Dyads:
    """Put each case before its `counts` controls."""
    is_case = np.zeros(len(counts) + len(controls.sender), dtype=bool)
    ends = counts + 1
    is_case[:1] = is_case[np.cumsum(ends, out=ends)[:-1]] = True
    del ends

    def merged(of_cases: Ints | None, of_controls: Ints | None) -> Any:
        if of_cases is None or of_controls is None:
            return None
        codes = np.empty(len(is_case), dtype=np.int32)
        codes[is_case] = of_cases
        codes[~is_case] = of_controls
        return codes

    return Dyads(*map(merged, (cases.sender, cases.receiver, cases.type), controls))
