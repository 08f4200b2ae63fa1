"""A table of some of another table's sets."""

from dataclasses import replace

from remgof_r.arrays import Ints
from remgof_r.events.actor_sets import taken_runs
from remgof_r.table.lifting import new_scope
from remgof_r.table.scope import Covariate
from remgof_r.table.table import CaseControl


def subset(table: CaseControl, sets: Ints) -> CaseControl:
    """Take the sets at these sorted positions. The other events stay in the history."""
    old = table.rows
    time, tick = old.when
    taken = taken_runs(table.outcome.start, sets)[1]
    rows = replace(
        old,
        sizes=old.sizes[sets],
        time=time[sets],
        tick=tick[sets],
        members=old.members and old.members.take(taken),
        event=None if old.event is None else old.event[sets],
        own=None if old.own is None else old.own.iloc[taken].reset_index(drop=True),
    )
    scope = new_scope(rows, table.scope)  # a part may lack a label that a formula names
    for x in table.scope.covariates:
        known = x.values[taken] if x.is_available() else None
        added = Covariate(x.name, x.definition, scope, known, x)
        scope = replace(scope, covariates=(*scope.covariates, added))
    outcome = table.outcome.take(sets)
    if (plan := table.plan) is not None:
        left_out = round(plan.not_sampled * outcome.n_events / table.outcome.n_events)
        plan = replace(plan, positions=outcome.events, not_sampled=left_out)
    return CaseControl(scope=scope, outcome=outcome, plan=plan, seed=table.seed, given=table.given)
