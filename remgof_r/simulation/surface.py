"""A log hazard that is constant in time, kept as small as its terms allow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from remgof_r.arrays import Floats, Ints
from remgof_r.simulation.rows import DYAD, NOBODY, RECEIVER, SENDER, position


@dataclass(frozen=True)
class Surface:
    """A sum of tables: one number, one a sender, one a receiver and one a dyad.

    Without the last, nothing here takes time or memory for each dyad.
    """

    n: int
    tables: dict[int, Floats]

    def plus(self, unit: int, values: Floats) -> Surface:
        """Add one table."""
        return Surface(self.n, self.tables | {unit: self.tables.get(unit, 0.0) + values})

    def covers(self, other: Surface) -> bool:
        """Whether each table is at least as high as the other's."""
        return all((table >= other.tables[unit]).all() for unit, table in self.tables.items())

    def union(self, other: Surface) -> Surface:
        """Return a surface that covers both."""
        return Surface(self.n, {u: np.maximum(t, other.tables[u]) for u, t in self.tables.items()})

    def at(self, sender: Ints, receiver: Ints) -> Floats:
        """Return the log hazard of some dyads."""
        total = np.full(len(sender), self.tables[NOBODY][0])
        for unit, table in self.tables.items():
            if unit != NOBODY:
                total += table[position(unit, sender, receiver, self.n)]
        return total

    def total(self) -> float:
        """Return the hazard summed over all ordered pairs."""
        log_total = self.tables[NOBODY][0]
        for table in self._independent():
            log_total += np.log(self.n) if table is None else _log_sum(table)
        return float(np.exp(log_total))

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Ints, Ints]:
        """Draw ordered pairs in proportion to their hazards."""
        picks = [self._pick(table, size, rng) for table in self._independent()]
        sender, receiver = np.divmod(picks[0], self.n) if len(picks) == 1 else picks
        return sender.astype(np.int32), receiver.astype(np.int32)

    def _independent(self) -> list[Floats | None]:
        """Return the tables of the sender and the receiver, or else their joint table."""
        sender, receiver = self.tables.get(SENDER), self.tables.get(RECEIVER)
        if DYAD not in self.tables:
            return [sender, receiver]
        joint = self.tables[DYAD].reshape(self.n, self.n)
        joint = joint if sender is None else joint + sender[:, None]
        joint = joint if receiver is None else joint + receiver
        return [joint.ravel()]

    def _pick(self, table: Floats | None, size: int, rng: np.random.Generator) -> Ints:
        if table is None or size == 0:
            return rng.integers(self.n, size=size)
        weights = np.exp(table - table.max())
        if size < len(table):
            return rng.choice(len(table), size, p=weights / weights.sum())
        picks = np.repeat(np.arange(len(table)), rng.multinomial(size, weights / weights.sum()))
        rng.shuffle(picks)
        return picks


def _log_sum(table: Floats) -> float:
    top = table.max()
    return float(top + np.log(np.exp(table - top).sum()) if np.isfinite(top) else top)
