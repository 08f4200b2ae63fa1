"""What every way of drawing controls offers."""

from typing import NamedTuple, Protocol

import numpy as np

from remgof_r.arrays import Floats, Ints
from remgof_r.events.stream import AnyStream
from remgof_r.risk.at_risk import AtRisk
from remgof_r.risk.hyper_members import Codes
from remgof_r.risk.strata import Strata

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
        log: AnyStream,
        cases: AnyStream,
        risk: AtRisk,
        strata: Strata,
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
