"""The bases and the levels that a model has on the whole risk sets."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from remgof_r.design.building import build_design, smooth_parts
from remgof_r.design.design import Design, Part
from remgof_r.design.formula import OFFSET, RANDOM, Term
from remgof_r.design.inputs import read_inputs, without_unused
from remgof_r.design.resolving import with_actors
from remgof_r.risk.population import Uniform
from remgof_r.table.sampling import redraw
from remgof_r.table.table import CaseControl

_REFERENCE_ROWS = 1_000_000
_UNSEEN = 0.01


def reference_parts(terms: Sequence[Term], table: CaseControl) -> tuple[Part, ...]:
    """Return the smooth and the random terms nearly as they are on the whole risk sets.

    mgcv places and centres a basis by the values in the table, and the levels come from there too.
    These values come from a large uniform sample with a fixed seed, so they are the same in all
    rounds and for all seeds. A grouping with too many levels for that sample is left out.
    """
    plan = table.required_plan()
    if not any(term.k or term.kind == RANDOM for term in terms):
        return ()
    per_event = int(np.clip(_REFERENCE_ROWS // table.outcome.n_events, 1, plan.most_reference_rows))
    sample = redraw(replace(table, plan=replace(plan, sampler=Uniform(per_event))), 0)
    parts = list(smooth_parts(terms, sample, ()))
    for term in (with_actors(x, table) for x in terms if x.kind == RANDOM):
        columns = without_unused(read_inputs(term, sample.scope).variables)
        codes = np.concatenate([x.codes for x in columns])
        # The share of rows with a level of their own estimates the share of unseen levels.
        alone = np.count_nonzero(np.bincount(codes[codes >= 0]) == 1)
        if alone < _UNSEEN * len(codes) or not sample.is_uniform_sample:
            parts.append(Part(term, levels=columns[0].categories))
    return tuple(parts)


def most_levels(terms: Sequence[Term], reference: Sequence[Part]) -> float:
    """Return the size of the largest grouping, or infinity if the reference left one out."""
    sizes = [x.width for x in reference if x.term.kind == RANDOM]
    if len(sizes) < sum(term.kind == RANDOM for term in terms):
        return np.inf
    return max(sizes, default=0)


def design_on(terms: Sequence[Term], table: CaseControl, reference: Sequence[Part]) -> Design:
    """Build the design of a draw, with the bases and the levels of the whole risk sets."""
    # Controls follow an offset, so one that rules members out is rightly constant among them.
    offsets = tuple(term for term in terms if term.kind == OFFSET)
    design = build_design([term for term in terms if term.kind != OFFSET], table, reference)
    at_risk = {x.term.label: x.levels for x in reference if x.term.kind == RANDOM}
    parts = []
    for part in design.parts:
        if (levels := at_risk.get(part.term.label)) is not None and part.levels is not None:
            part = replace(part, levels=levels.append(part.levels[~part.levels.isin(levels)]))
        parts.append(part)
    return replace(design, parts=tuple(parts), offsets=offsets)
