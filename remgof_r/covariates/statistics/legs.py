"""Triads whose legs count different events, as plain two-paths in a larger graph.

That graph has one node for each actor in each place of a path: start -> third -> end. An event is
copied to each leg that counts it. An event that resets the statistic goes from a start to an end.
"""

from dataclasses import dataclass, replace

import numpy as np

from remgof_r.arrays import Bools, Ints
from remgof_r.covariates.statistics.rule import IN, OUT, Rule
from remgof_r.events.stream import Stream

# The paths on which the end has the first leg go through a second third.
_START, _END, _THIRD, _SECOND_THIRD = range(4)


@dataclass(frozen=True, eq=False)
class Legs:
    """Translates events and queries. Each selection marks event types; None stands for all."""

    triad: Rule
    n_actors: int
    selections: list[Bools | None]  # of the first and of the second leg
    resets: Bools | None
    ignores_direction: bool  # of the events
    mirrored: bool  # whether paths on which the end has the first leg count too

    @property
    def rule(self) -> Rule:
        """The rule for the larger graph, which is directed."""
        return self.triad._replace(first=OUT, second=IN, reverse=False)

    @property
    def n_nodes(self) -> int:
        """The size of the larger graph."""
        return self.n_actors * (4 if self.mirrored else 3)

    def queries(self, queries: Stream) -> Stream:
        """Ask for the paths from a start to an end."""
        one = queries.sender
        two = queries.receiver
        one, two = (two, one) if self.triad.reverse else (one, two)
        return replace(queries, sender=self._node(_START, one), receiver=self._node(_END, two))

    def events(self, events: Stream) -> Stream:
        """Return the copies of the events, in their order."""
        ends = {OUT: (events.sender, events.receiver), IN: (events.receiver, events.sender)}
        every = np.ones(len(events.time), dtype=bool)
        first, second, resets = (
            every if selected is None else selected[events.type]
            for selected in (*self.selections, self.resets)
        )
        paths = [(_THIRD, first, second)]
        if self.mirrored:
            paths.append((_SECOND_THIRD, second, first))
        no_loop = events.sender != events.receiver  # the third actor differs from the other two
        copies = []
        for place, at_start, at_end in paths:
            for side, (actor, other) in ends.items():
                third = self._node(place, other)
                if self.ignores_direction or side == self.triad.first:
                    copies.append((at_start & no_loop, self._node(_START, actor), third))
                if self.ignores_direction or side == self.triad.second:
                    copies.append((at_end & no_loop, third, self._node(_END, actor)))
        if self.triad.closes:
            asked = self.queries(events)
            copies.append((resets, asked.sender, asked.receiver))
        counts, sender, receiver = (np.column_stack(x) for x in zip(*copies, strict=True))
        copied = events.take(np.nonzero(counts)[0])
        return replace(copied, sender=sender[counts], receiver=receiver[counts])

    def _node(self, place: int, actor: Ints) -> Ints:
        return place * self.n_actors + actor
