"""Draw pools and compute statistics over stretches of the log, on threads or on a cluster.

A stretch needs only the events before it, and replaying those without queries is cheap. The cuts
and the seeds depend on the size of the work alone, so the results do not depend on the workers.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import NamedTuple, TypeVar

import numpy as np

from remgof_r.arrays import Floats, between_instants
from remgof_r.covariates.exogenous import Attribute
from remgof_r.covariates.expression import Expression
from remgof_r.covariates.scaling import Standardised
from remgof_r.covariates.statistic import RunningStatistics, Statistic
from remgof_r.design.formula import Term
from remgof_r.events.actor_sets import starts_of
from remgof_r.fitting.pilot import Pilot
from remgof_r.parallel import check_wanted
from remgof_r.progress import counted
from remgof_r.risk.pools import Learnt, PoolSource
from remgof_r.table.lifting import new_scope
from remgof_r.table.plan import Plan
from remgof_r.table.rows import Rows
from remgof_r.table.scope import TableScope
from remgof_r.table.table import CaseControl
from remgof_r.workers import Parts, Workers

R = TypeVar("R")
ROWS = 1_000_000  # in a stretch, at least
_MOST_STRETCHES = 32
_ROWS_PER_REPLAY = 6  # for each event and stretch, so that the replays add under a tenth
_HELD_EVENTS = 40_000_000  # in the statistics of all threads together: about 3 GB


def _cuts(time: Floats, rows: int, n_logged: int) -> list[slice]:
    """Divide sorted times, which have so many rows in all, into stretches. No time is in two."""
    most = min(rows // ROWS, rows // (_ROWS_PER_REPLAY * n_logged), _MOST_STRETCHES)
    count = 1 << max(most.bit_length() - 1, 0)  # most numbers of cores divide a power of two
    return between_instants(time, np.arange(count) * len(time) // count)


class _Site(NamedTuple):
    """What all stretches share."""

    plan: Plan
    source: PoolSource
    fitted: TableScope  # the covariates' definitions and levels


@dataclass(frozen=True, eq=False)
class Stretch:
    """Some consecutive cases of a plan, with all that it takes to evaluate their pools."""

    plan: Plan
    cases: slice
    source: PoolSource
    fitted: TableScope
    running: RunningStatistics
    rng: np.random.Generator

    def scope_on(self, rows: Rows) -> TableScope:
        """Add the table's covariates to a batch of pools."""
        check_wanted()
        return self.fitted.repeated_on(new_scope(rows, self.fitted))


class Stretches:
    """Runs a draw on each stretch of a plan. Its pools go on from what they last learnt there."""

    def __init__(self, table: CaseControl, plan: Plan, workers: Workers) -> None:
        self.workers = workers
        self._table = table
        self._site = _Site(plan, plan.population.pools(), table.scope.outline())
        self._shared: Parts[_Site] | None = None
        self._first_ticks = [0]  # of the stretches of the last draw
        self._learnt = [self._site.source.learnt]

    def run(
        self,
        draw: Callable[[Stretch], R],
        plan: Plan,
        pilot: Pilot | None,
        pool_size: int,
        rng: np.random.Generator,
    ) -> Iterator[R]:
        """Yield the result of each stretch. `plan` may have only a part of the cases."""
        log = plan.log.stream
        tick = log.tick[plan.positions]
        cuts = _cuts(log.time[plan.positions], len(tick) * pool_size, len(log.tick))
        middles = [tick[(x.start + x.stop) // 2] for x in cuts]
        places = np.searchsorted(self._first_ticks, middles, "right").clip(1) - 1
        generators = rng.spawn(len(cuts)) if len(cuts) > 1 else [rng]
        tasks = [
            partial(_on_stretch, draw, cases, self._learnt[place], generator)
            for cases, place, generator in zip(cuts, places, generators, strict=True)
        ]
        definitions = [x.definition for x in self._table.scope.covariates]
        is_ours = all(isinstance(x, Expression | Attribute) for x in definitions)
        if is_ours and pilot is not None and len(cuts) > 1 and plan is self._site.plan:
            results = self._parts(pilot).run(tasks)
        else:  # the user's code may not be safe in threads, and a replay in Python is not cheap
            site = self._site._replace(plan=plan, fitted=self._table.scope)
            running = RunningStatistics()
            results = (task(site, running) for task in tasks)
        self._first_ticks = [tick[x.start] for x in cuts]
        self._learnt = [self._learnt[place] for place in places]
        for i, (result, learnt) in enumerate(counted(results, len(cuts), "stretches")):
            self._learnt[i] = learnt
            yield result

    def _parts(self, pilot: Pilot) -> Parts[_Site]:
        # One set makes the table note the levels and the moments that the stretches will ask for.
        site = self._site
        pilot.log_hazard(self._table.scope_on(site.fitted.rows))
        if self._shared is None:
            n_statistics = len(set(pilot.design.statistics)) or 1
            most = max(2, _HELD_EVENTS // (n_statistics * len(site.plan.log)))
            self._shared = Parts(self.workers, [lambda: site], most)
        return self._shared


def _on_stretch(
    draw: Callable[[Stretch], R],
    cases: slice,
    learnt: Learnt,
    rng: np.random.Generator,
    site: _Site,
    running: RunningStatistics | None = None,
) -> tuple[R, Learnt]:
    source = site.source.knowing(learnt)
    stretch = Stretch(site.plan, cases, source, site.fitted, running or RunningStatistics(), rng)
    return draw(stretch), source.learnt


def compute_statistics(scope: TableScope, terms: Iterable[Term], workers: Workers) -> None:
    """Have the workers compute the terms' statistics of dyads, which a long table then keeps."""
    rows = scope.rows
    if rows.log is None or rows.size < ROWS or (workers.threads == 1 and workers.client is None):
        return
    named = scope.sources(x for term in terms for x in term.expressions).statistics
    raw = dict.fromkeys(x.raw if isinstance(x, Standardised) else x for x in named)
    wanted = [x for x in raw if x.ends and rows.has_one(x.ends) and x not in rows.computed]
    most = _HELD_EVENTS // len(rows.log)
    if not wanted or most < 2:
        return
    cuts = _cuts(rows.when[0], 2 * rows.size, len(rows.log))
    tasks = (partial(_statistic, stat, runs) for stat in wanted for runs in cuts)
    results = Parts(workers, [lambda: replace(rows)], most).run(tasks)
    for stat in counted(wanted, len(wanted), "statistics"):
        rows.keep(stat, list(islice(results, len(cuts))).copy)


def _statistic(stat: Statistic, runs: slice, rows: Rows) -> Floats:
    first, last = starts_of(rows.sizes)[[runs.start, runs.stop]]
    return rows.take(runs, slice(first, last)).statistic(stat)
