"""Tables of small hyperevent logs, and limits that choose how their statistics are computed."""

from dataclasses import replace

import pytest
from hyper_logs import (
    events_of,
    hyper_frame,
)

import remgof_r as rg
from remgof_r.covariates.expression import parse_expression
from remgof_r.covariates.statistics import dense_sums
from remgof_r.covariates.statistics.sets import machines
from remgof_r.risk import members
from remgof_r.table import lifting
from remgof_r.table.lifting import new_scope


def use_limits(patch, limits):
    for name, limit in limits.items():
        patch.setattr(dense_sums if name == "_FEW_ACTORS" else machines, name, limit)


def use_small_pieces(patch):
    patch.setattr(machines, "_FEWEST_EVENTS", 3)
    patch.setattr(machines, "_MOST_QUERIES", 7)
    patch.setattr(members, "_PAIRS", 90)
    patch.setattr(lifting, "PAIRS_AT_ONCE", 25)


def in_both_ways(data, expression):
    """Evaluate with the general machines, and then with matrices where they apply."""
    for most in (0, 512):
        with pytest.MonkeyPatch.context() as patch:
            use_limits(patch, {"_FEW_ACTORS": most})
            yield parse_expression(expression).evaluate(new_scope(replace(data.rows)))


def table(kind, seed, **options):
    frame = hyper_frame(kind, seed, **options)
    events = events_of(frame, type="type", weight="weight")
    return frame, rg.sample(events, design="uniform", controls=3, strata="none", rng=seed)
