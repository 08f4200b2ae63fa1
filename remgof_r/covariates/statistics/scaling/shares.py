"""A count of events, divided by the count of a larger set of events."""

from dataclasses import dataclass, replace

import numpy as np

from remgof_r.arrays import Floats
from remgof_r.covariates.statistics.base import Machine, Support
from remgof_r.covariates.statistics.builtin import EVERYONE, BuiltIn, of_types
from remgof_r.covariates.statistics.rule import COUNT, DYAD, ELAPSED, IN, OUT
from remgof_r.covariates.statistics.scaling.base import Scaled
from remgof_r.covariates.syntax import is_number
from remgof_r.errors import FormulaError
from remgof_r.events.stream import AnyStream, Stream


@dataclass(frozen=True)
class Share(Scaled):
    """A dyad's share of its sender's events, or an actor's share of all events."""

    empty: float = 0.0  # the value if the larger set has no event

    def __post_init__(self) -> None:
        name = self.raw.name
        rule = self.raw.rule
        if rule.distinct or rule.family != DYAD:
            raise FormulaError(
                f"In {name}(), scaling='share' has no total to divide by. It is for counts of "
                "events: repetition, reciprocity, and degrees without distinct=True. "
                "Use scaling='std' instead."
            )
        if rule.form != COUNT:
            raise FormulaError(f"In {name}(), scaling='share' divides counts. Use form='count'.")
        if not (is_number(self.empty) and 0 <= self.empty <= 1):
            raise FormulaError(f"In {name}(), empty must be from 0 to 1, not {self.empty!r}.")

    @property
    def support(self) -> Support:
        """The values it can take."""
        return "unit"

    @property
    def total(self) -> BuiltIn:
        """The count to divide by."""
        raw = self.raw
        side = IN if self.raw.rule.reverse else OUT
        rule = raw.rule._replace(reverse=False, closes=False, first=side)
        return replace(raw, rule=rule, actor="sender" if raw.actor is None else EVERYONE)

    def start(self, n_actors: int, types: tuple[str, ...], directed: bool) -> Machine:
        """Return a machine that has seen no event."""
        if not directed and self.raw.actor is None and not self.raw.undirected_alternative:
            raise FormulaError(
                f"In {self.raw.name}(), scaling='share' divides by the sender's events, but these "
                "are undirected. Use scaling='std', or divide by both actors' events: "
                "repetition(form='count') / maximum(degree(), 1)."
            )
        return _ShareMachine(self, n_actors, types, directed)


class _ShareMachine:
    """With a half-life, both counts are aged only to the last event of the total.

    That leaves their ratio as it is, and keeps them from being rounded to 0 after a long pause.
    """

    def __init__(self, share: Share, n_actors: int, types: tuple[str, ...], directed: bool) -> None:
        raw = share.raw
        total = share.total
        statistics = [raw, total]
        if total.rule.rate:
            statistics.append(replace(total, rule=total.rule._replace(form=ELAPSED)))
        self._machines = [statistic.start(n_actors, types, directed) for statistic in statistics]
        self._share = share
        self._selected = raw.selects(raw.types, types)

    def advance(self, events: AnyStream, queries: Stream) -> Floats:
        raw = self._share.raw
        part, total, *elapsed = self._machines
        counted = of_types(events, self._selected) if raw.weighted else events
        if raw.weighted and counted.weight is not None:
            if (counted.weight < 0).any():
                raise FormulaError(
                    f"In {raw.name}(), scaling='share' needs weights that are not negative. "
                    "Leave out weighted=True, or use scaling='std'."
                )
            counted = counted.take(np.flatnonzero(counted.weight > 0))
        aged_to = queries.time - elapsed[0].advance(counted, queries) if elapsed else None
        parts = part.advance(events if raw.rule.closes else counted, queries, aged_to)
        totals = total.advance(counted, queries, aged_to) * (2 if raw.actor == "sum" else 1)
        shares = np.full(len(parts), float(self._share.empty))
        np.divide(parts, totals, out=shares, where=totals > 0)
        return shares.clip(max=1.0)  # rounding can exceed it

    def commit(self) -> None:
        for machine in self._machines:
            machine.commit()

    def rewind(self) -> None:
        for machine in self._machines:
            machine.rewind()
