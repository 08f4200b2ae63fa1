"""Evaluate fitted models on the whole risk sets: expected counts, and log-likelihoods.

Small risk sets are listed, and the results are then exact. Pools stand for larger ones.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats
from remgof_r.covariates.expression import parse_expression
from remgof_r.design.formula import RANDOM, Term
from remgof_r.design.inputs import per_label, read_inputs, without_unused
from remgof_r.design.resolving import with_actors
from remgof_r.errors import DataError
from remgof_r.fitting.pilot import Pilot
from remgof_r.parallel import one_thread
from remgof_r.progress import with_progress
from remgof_r.results.fit import Fit
from remgof_r.table.plan import Pooled
from remgof_r.table.scope import TableScope
from remgof_r.table.table import CaseControl

_ROWS = 10_000_000  # in all pools together
_SIZES = (200, 5_000)  # the least and the greatest of a pool
_SUMS_AT_ONCE = 20  # batches, whose sums are then merged


@with_progress("Counting expected events")
def expected_counts(model: Fit, by: str) -> pd.DataFrame:
    """Return the table of `Fit.expected`."""
    table = model.data
    plan = table.required_plan("Expected counts need the whole risk set")
    if not isinstance(by, str):
        raise DataError(f"by= takes the name of a grouping, such as 'dyad', not {by!r}.")
    grouping = with_actors(Term(f"expected({by!r})", RANDOM, (parse_expression(by),)), table)
    observed = table.outcome.observed
    if plan.sampler.controls is None:  # the table holds the whole risk sets
        expected = observed - table.outcome.martingale(model.point)
        counts = _sums(grouping, table.scope, expected=expected).assign(variance=0.0)
    else:
        counts = _from_pools(Pilot.of(model), grouping, table)
    counts = _merged([counts, _sums(grouping, table.scope, observed=observed)])
    counts["mc_error"] = np.sqrt(counts["variance"])
    counts = counts[["observed", "expected", "mc_error"]].astype({"observed": np.int64})
    return counts.rename_axis("level").reset_index()


def log_likelihoods(pilots: Sequence[Pilot], table: CaseControl) -> Floats:
    """Evaluate several models on the same pools, so that their differences are precise."""
    values = np.zeros(len(pilots))
    with one_thread():
        for batch in _batches(table):
            scope = table.scope_on(batch.rows)
            mean = np.zeros(scope.size)
            for i, pilot in enumerate(pilots):
                log_expected = batch.log_expected(pilot.log_hazard(scope))
                mean += np.exp(log_expected) / len(pilots)
                values[i] += batch.log_likelihood(log_expected)
            batch.learn(mean)
        values += [table.outcome.event_terms(partial(x.log_hazard, table.scope)) for x in pilots]
    return values


def _batches(table: CaseControl) -> Iterator[Pooled]:
    plan = table.explained
    size = int(np.clip(_ROWS // len(plan.positions), *_SIZES))
    rng = np.random.default_rng(np.random.SeedSequence(table.seed or 0, spawn_key=(4,)))
    return plan.pooled(plan.population.pools(), size, rng)


def _from_pools(pilot: Pilot, grouping: Term, table: CaseControl) -> pd.DataFrame:
    sums = []
    with one_thread():
        for batch in _batches(table):
            scope = table.scope_on(batch.rows)
            expected = np.exp(batch.log_expected(pilot.log_hazard(scope)))
            batch.learn(expected)
            variance = batch.variance_bounds(expected)
            sums.append(_sums(grouping, scope, expected=expected, variance=variance))
            if len(sums) > _SUMS_AT_ONCE:
                sums = [_merged(sums)]
    return _merged(sums)


def _sums(grouping: Term, scope: TableScope, **columns: Floats) -> pd.DataFrame:
    """Add up each column by level. A row with several levels counts for each of them."""
    ends = without_unused(read_inputs(grouping, scope).variables)
    levels = ends[0].categories
    sums = {
        name: sum(np.bincount(end.codes, per_label(end, values), len(levels)) for end in ends)
        for name, values in columns.items()
    }
    return pd.DataFrame(sums, index=levels)


def _merged(sums: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(sums).groupby(level=0, sort=False).sum()
