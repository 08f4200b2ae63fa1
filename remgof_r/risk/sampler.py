"""What every way of drawing controls offers, and the uniform one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from remgof_r.arrays import Floats, Ints
from remgof_r.risk.members import Codes

if TYPE_CHECKING:
    from remgof_r.risk.pools import Pools
    from remgof_r.risk.population import Population

MAX_ROWS = 100_000_000


class Draw(NamedTuple):
    """The controls of some cases."""

    counts: Ints  # of each case; 0 if nothing else is at risk
    controls: Codes  # in the order of their cases
    # For each case that has controls, and then for each of its controls: the log probability of
    # drawing this set if that member were the case. None if all members of a set have the same.
    log_probability: Floats | None = None


class Sampler(Protocol):
    """A way of drawing controls."""

    @property
    def controls(self) -> int | Ints | None:
        """How many it draws: one number, a number for each case, or None for all at risk."""

    def draw(
        self,
        population: Population,
        rng: np.random.Generator,
    ) -> Draw:
        """Draw each case's controls among those at risk in its stratum."""

    def describe(self, counts: Ints, cases: Ints | slice) -> str:
        """Say how the `counts` controls were drawn, for the cases at these positions."""


def per_event(counts: Ints) -> str:
    """Write the number of controls, or its range."""
    least = int(counts.min())
    most = int(counts.max())
    return f"{least:,} per event" if least == most else f"{least:,} to {most:,} per event"


@dataclass(frozen=True, eq=False)
class Uniform:
    """The sampler for which every subset of the possible controls is equally likely.

    Where fewer are at risk than asked for, it takes all of them.
    """

    controls: int | Ints | None

    def draw(self, population: Population, rng: np.random.Generator) -> Draw:
        """See `Sampler`."""
        return population.draw_uniform(self.controls, rng)

    def describe(self, counts: Ints, cases: Ints | slice) -> str:
        """See `Sampler`."""
        if self.controls is None:
            return f"all at risk, {per_event(counts)}"
        wanted = self.controls[cases] if isinstance(self.controls, np.ndarray) else self.controls
        text = f"{per_event(counts)}, drawn uniformly"
        if short := np.count_nonzero(counts < wanted):
            text += f"; {short:,} event(s) have fewer at risk than asked for"
        return text


class PoolSource(Protocol):
    """Draws the pools of one log, and learns from the model where the hazard is."""

    def draw(self, cases: Any, size: int, rng: np.random.Generator) -> Iterator[Pools]:
        """Yield pools of about this size, a batch at a time."""

    def learn(self, pools: Pools, shares: Floats, size: int) -> None:
        """Adapt to `shares`: each row's exp(eta) / pi, over the sum in its pool."""
