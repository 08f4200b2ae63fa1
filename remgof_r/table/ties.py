"""Efron's rule, for simultaneous events that leave the risk set.

Of d such events in one stratum, the set of number k, counted from 0, gives each of them the weight
1 - k / d. Its logarithm is an offset. The case's own offset also enters the numerator of its set's
likelihood, where Efron's rule has none: `Outcome.tie_constant` is the sum to take out again.

A few uniform controls would overstate the case's own weight. There the case keeps the weight 1,
and the others share the remaining d - k - 1.

References
----------
Efron, B. (1977). The efficiency of Cox's likelihood function for censored data. Journal of the
American Statistical Association 72, 557-565.
"""

from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np
import pandas as pd

from remgof_r.arrays import Bools, Floats, Ints
from remgof_r.events.stream import Stream
from remgof_r.risk.at_risk import AtRisk, Strata
from remgof_r.risk.lookup import distinct, find
from remgof_r.risk.members import Members
from remgof_r.risk.ongoing import typed_keys
from remgof_r.table.rows import Rows

_LEAST_WEIGHT = 1e-12  # in place of 0, whose logarithm no offset can be


@dataclass(frozen=True, eq=False)
class Ties:
    """The events that leave the risk set at an instant at which another does too."""

    risk: AtRisk
    dyads: Ints  # their sorted and distinct keys
    keys: Ints  # of each event: its tick and the place of its dyad. They are sorted
    before: Ints  # k
    count: Ints  # d

    @classmethod
    def of(cls, events: Stream, risk: AtRisk, strata: Strata) -> Self | None:
        """Find them among the events that a model could explain. None if there are none."""
        events = events.take(np.bincount(events.tick)[events.tick] > 1)
        dyads = events.sender, events.receiver
        now = risk.contains(*dyads, events.time, events.type, events.tick)
        # An actor who is gone just after an event has not left through it.
        of_pairs = replace(risk, presence=None, free=None, first_tick=None, last_tick=None)
        next_time = np.nextafter(events.time, np.inf)
        events = events.take(
            now & ~of_pairs.contains(*dyads, next_time, events.type, events.tick + 1)
        )
        stratum = strata.of(events.sender, events.receiver, risk)
        kind = events.type if strata.by_type else 0 * stratum
        tied = pd.Series(stratum).groupby([events.tick, stratum, kind])
        count = tied.transform("size").to_numpy()
        if not (count > 1).any():
            return None
        dyad = typed_keys(events, len(risk.actors), len(risk.types), risk.directed)
        known = distinct(dyad)
        keys, first = np.unique(events.tick * len(known) + find(known, dyad), return_index=True)
        return cls(risk, known, keys, tied.cumcount().to_numpy()[first], count[first])

    def offsets(self, rows: Rows, is_partial: Bools | bool = False) -> Floats:
        """Return the log weight of each row. Each run starts with its case.

        `is_partial` marks the rows of uniform samples that are not their whole risk set.
        """
        risk = self.risk
        queries = cast(Members, rows.members).queries(*map(rows.spread, rows.when)).pairs()
        dyad = find(
            self.dyads, typed_keys(queries, len(risk.actors), len(risk.types), risk.directed)
        )
        event = np.where(dyad < 0, -1, find(self.keys, queries.tick * len(self.dyads) + dyad))
        cases = np.cumsum(rows.sizes) - rows.sizes
        before = rows.spread(np.where(event[cases] < 0, 0, self.before[event[cases]]))
        others = self.count[event] - is_partial
        weight = np.where(event < 0, 1, 1 - before / others.clip(1))
        weight[cases[np.broadcast_to(is_partial, rows.size)[cases]]] = 1
        return np.asarray(np.log(weight.clip(_LEAST_WEIGHT)))
