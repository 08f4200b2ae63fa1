"""Tables of small hyperevent logs, and small pieces in which to compute their statistics."""

from hyper_logs import (
    events_of,
    hyper_frame,
)

import remgof_r as rg
from remgof_r.risk import members
from remgof_r.table import lifting


def use_small_pieces(patch):
    patch.setattr(members, "_PAIRS", 90)
    patch.setattr(lifting, "PAIRS_AT_ONCE", 25)


def table(kind, seed, **options):
    frame = hyper_frame(kind, seed, **options)
    events = events_of(frame, type="type", weight="weight")
    return frame, rg.sample(events, design="uniform", controls=3, strata="none", rng=seed)
