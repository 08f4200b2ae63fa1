"""The one draw of controls to which a stored value, or a rare course of a fit, belongs."""

from dataclasses import replace

import numpy as np

import remgof_r as rg
from remgof_r.table.lifting import new_scope


def recorded_draw(events, **options):
    """Draw one uniform control for each event straight from `default_rng(1)`."""
    data = rg.sample(events, design="uniform", **options)
    rows, outcome = data.plan.draw(np.random.default_rng(1))
    return replace(data, scope=new_scope(rows), outcome=outcome)
