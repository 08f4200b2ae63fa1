"""What shares and standardised statistics have in common."""

from dataclasses import dataclass, replace
from typing import Self

from remgof_r.covariates.statistics.base import Statistic
from remgof_r.covariates.statistics.builtin import BuiltIn
from remgof_r.events.clock import Clock


@dataclass(frozen=True)
class Scaled(Statistic):
    """A built-in statistic on another scale."""

    raw: BuiltIn

    @property
    def unscaled(self) -> BuiltIn:
        """The statistic without its option `scaling`."""
        return self.raw

    @property
    def ends(self) -> frozenset[str]:
        """The roles in a dyad whose actors the value depends on."""
        return self.raw.ends

    def on_clock(self, clock: Clock | None) -> Self:
        """Return the statistic with its durations as numbers in the log's time unit."""
        return replace(self, raw=self.raw.on_clock(clock))
