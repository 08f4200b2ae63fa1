"""A statistic minus its mean over the whole risk set, divided by its standard deviation there."""

from dataclasses import dataclass, field

import numpy as np

from remgof_r.arrays import Floats, Ints
from remgof_r.covariates.statistics.base import Machine
from remgof_r.covariates.statistics.builtin import BuiltIn
from remgof_r.covariates.statistics.rule import ELAPSED
from remgof_r.covariates.statistics.scaling.base import Scaled
from remgof_r.covariates.statistics.scaling.moments import Moments
from remgof_r.covariates.statistics.scaling.survey import Survey
from remgof_r.errors import FormulaError
from remgof_r.events.stream import History, Stream
from remgof_r.risk.at_risk import AtRisk


@dataclass(frozen=True)
class Standardised(Scaled):
    """Tables compute it with `RiskMoments`, and the simulator with a machine."""

    def start(self, n_actors: int, types: tuple[str, ...], directed: bool) -> Machine:
        """Refuse to work without a risk set."""
        raise FormulaError(f"In {self.raw.name}(), scaling='std' needs a risk set.")

    def start_on(self, risk: AtRisk) -> Machine:
        """Return a machine that has seen no event."""
        return StandardisedMachine(self.raw, risk)


@dataclass(frozen=True, eq=False)
class RiskMoments:
    """Gives the moments of statistics over the risk set of a log.

    Those at the cases are computed together and kept, so all draws of controls share them.
    """

    risk: AtRisk
    cases: Ints  # positions in the log
    _cache: dict[BuiltIn, Moments] = field(default_factory=dict, init=False, repr=False)

    def of_cases(self, statistic: BuiltIn, history: History, positions: Ints) -> Moments:
        """Return the moments at some of the cases."""
        if statistic not in self._cache:
            cases = history.events.take(self.cases)
            self._cache[statistic] = self.at(statistic, history, cases.time, cases.tick)
        return self._cache[statistic].take(np.searchsorted(self.cases, positions))

    def at(self, statistic: BuiltIn, history: History, time: Floats, tick: Ints) -> Moments:
        """Return the moments at any instants, in any order."""
        survey = Survey(statistic, self.risk, history.types)
        return _at(survey, statistic.as_dyads(history.events), time, tick)


class StandardisedMachine:
    """Surveys the risk set at the instant of each query."""

    def __init__(self, statistic: BuiltIn, risk: AtRisk) -> None:
        self._rule = statistic.rule
        self._risk = risk
        self._values = statistic.start_on(risk)
        self._survey = Survey(statistic, risk, risk.types)

    def advance(self, events: Stream, queries: Stream) -> Floats:
        """Add events; answer each query from the events with a smaller tick."""
        values = self._values.advance(events, queries)
        return _at(self._survey, events, queries.time, queries.tick).standardise(values)

    def extremes(self, events: Stream, start: float, end: float, last_tick: int) -> Floats:
        """Add the events of a period, and return limits of all values at risk during it.

        Between two changes of the history, the window or the risk set, all raw values are
        multiplied by one factor, so the standardised ones are constant. An elapsed time is not,
        but no standardised value of n members is further than sqrt(n) from 0.
        """
        rule = self._rule
        presence = self._risk.presence
        earlier = self._survey.events
        leaving = [x.time + rule.window for x in (earlier, events) if x is not None]
        changes = np.concatenate([events.time, *leaving, presence.changes() if presence else []])
        edges = np.unique(np.r_[start, changes[(start < changes) & (changes < end)], end])
        time = edges[:-1] + np.minimum(np.diff(edges) / 2, 1 / rule.rate if rule.rate else np.inf)
        tick = np.append(events.tick, last_tick)[np.searchsorted(events.time, time)]
        self._values.advance(events, events.take(slice(0)))
        moments = self._survey.advance(events, time, tick)
        if rule.form == ELAPSED:
            limit = np.sqrt(moments.members.max(initial=0))
            return np.array([-limit, limit])
        return np.concatenate([moments.standardise(x) for x in (moments.low, moments.high)])

    def commit(self) -> None:
        """Make the events added so far permanent."""
        self._values.commit()
        self._survey.commit()

    def rewind(self) -> None:
        """Remove the events added since the last `commit`."""
        self._values.rewind()
        self._survey.rewind()


def _at(survey: Survey, events: Stream, time: Floats, tick: Ints) -> Moments:
    """Survey each distinct instant once."""
    order = np.lexsort((time, tick))
    time = time[order]
    tick = tick[order]
    is_new = (np.diff(tick, prepend=-1) != 0) | (np.diff(time, prepend=np.nan) != 0)
    instant = np.empty(len(order), dtype=np.int64)
    instant[order] = np.cumsum(is_new) - 1
    return survey.advance(events, time[is_new], tick[is_new]).take(instant)
