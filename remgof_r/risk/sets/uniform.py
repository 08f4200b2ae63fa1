"""Drawing hyperedges uniformly and without replacement."""

import numpy as np

from remgof_r.arrays import Floats, Ints
from remgof_r.compiled import kernel_input
from remgof_r.errors import DataError
from remgof_r.events.actor_sets import ActorSets, starts_of
from remgof_r.events.stream import HyperStream
from remgof_r.risk.at_risk import AtRisk
from remgof_r.risk.sampler import MAX_ROWS, Draw
from remgof_r.risk.sets.kernels import count_sets, draw_sets, log_counts
from remgof_r.risk.sets.space import check_entries, edges_of, nodes_of, space_of
from remgof_r.risk.strata import Strata


def possible_controls(cases: HyperStream, risk: AtRisk, strata: Strata, most: int | Ints) -> Ints:
    """Count each case's possible controls, but stop at `most`."""
    nodes = nodes_of(cases, len(risk.actors))
    limits = kernel_input(np.broadcast_to(np.minimum(most, MAX_ROWS), len(nodes)), np.int64)
    return count_sets(space_of(cases, risk, strata), nodes.start, nodes.actor, limits)


def log_set_counts(cases: HyperStream, risk: AtRisk, strata: Strata) -> Floats:
    """Return the log of the number of sets at risk at each case, itself included."""
    nodes = nodes_of(cases, len(risk.actors))
    return log_counts(space_of(cases, risk, strata), nodes.start, nodes.actor)


def draw_uniform(
    wanted: int | Ints | None,
    cases: HyperStream,
    risk: AtRisk,
    strata: Strata,
    rng: np.random.Generator,
) -> Draw:
    """Draw so many controls for each case, or all. Where fewer are at risk, take all of them."""
    n = len(risk.actors)
    counts = possible_controls(cases, risk, strata, _or_most(wanted))
    if counts.sum() + len(counts) > MAX_ROWS:
        asked = "'all'" if wanted is None else f"{np.max(wanted)}"
        raise DataError(
            f"controls={asked} would give more than {MAX_ROWS:,} rows, which is the limit: the "
            "number of possible sets grows fast with their size. Sample at most "
            f"{max(1, MAX_ROWS // len(counts) - 1):,} controls per event, or leave out controls=."
        )
    nodes = nodes_of(cases, n)
    check_entries(counts + 1, nodes)
    start = starts_of(nodes.sizes.repeat(counts + 1))
    rows = ActorSets(start, np.empty(start[-1], np.int32))
    rng = np.random.default_rng(0) if wanted is None else rng  # it decides only their order
    draw_sets(space_of(cases, risk, strata), nodes.start, nodes.actor, counts, rows.actor, rng)
    is_control = np.ones(len(rows), dtype=bool)
    is_control[starts_of(counts + 1)[:-1]] = False
    return Draw(counts, edges_of(rows[is_control], n, cases.type is not None))


def _or_most(wanted: int | Ints | None) -> int | Ints:
    return MAX_ROWS if wanted is None else wanted
