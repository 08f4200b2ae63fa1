"""A table's covariates on other rows: new controls, a user's frame, or all that are at risk."""

from remgof_r.table import frames, sampling
from remgof_r.table.scope import TableScope


def redrawn(data, seed, controls=None):
    return sampling.redraw(data, seed, controls)


def scope_for(data, frame):
    return frames.scope_of(data, frame)


def all_at_risk(data, time=None, sender=None):
    rows = sampling.rows_at_risk(data, time, sender)
    return TableScope(rows).frame(), data.scope_on(rows)
