"""A table of some of another table's sets."""

from dataclasses import replace

import numpy as np

from remgof_r.arrays import Ints
from remgof_r.events.actor_sets import taken_runs
from remgof_r.table.scope import Covariate, TableScope
from remgof_r.table.sets import Exposure
from remgof_r.table.table import Table


def subset(table: Table, sets: Ints) -> Table:
    """Take the sets at these sorted positions. The other events stay in the history."""
    old = table.rows
    plan = table.plan
    exposure = table.exposure
    assert old.time is not None
    assert old.tick is not None
    assert not table.sets.is_exact
    taken = taken_runs(table.sets.start, sets)[1]
    rows = replace(
        old,
        sizes=old.sizes[sets],
        time=old.time[sets],
        tick=old.tick[sets],
        members=old.members and old.members.take(taken),
        event=None if old.event is None else old.event[sets],
        own=None if old.own is None else old.own.iloc[taken].reset_index(drop=True),
    )
    scope = TableScope(rows, fitted=table.scope)  # a part may lack a label that a formula names
    for x in table.scope.covariates:
        known = x.values[taken] if x.is_available() else None
        added = Covariate(x.name, x.definition, scope, known, x)
        scope = replace(scope, covariates=(*scope.covariates, added))
    if plan is not None and exposure is not None:
        is_taken = np.isin(table.sets.cases, sets)
        plan = replace(plan, positions=plan.positions[is_taken])
        exposure = Exposure(exposure.count[taken], exposure.length[sets])
    elif plan is not None:
        left_out = round(plan.not_sampled * len(sets) / len(table.sets))
        plan = replace(plan, positions=rows.event, not_sampled=left_out)
    chances = None if table.log_probability is None else table.log_probability[taken]
    return Table(scope, plan, chances, table.seed, table.given, exposure=exposure)
