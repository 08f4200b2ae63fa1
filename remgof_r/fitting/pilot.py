"""What one round hands to the next: its estimates, and the bases and levels that all share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse as sp

from remgof_r.arrays import Floats, changed
from remgof_r.design.building import build_design, smooth_parts
from remgof_r.design.design import Design, Part
from remgof_r.design.formula import OFFSET, RANDOM, Term
from remgof_r.design.inputs import read_inputs, without_unused
from remgof_r.design.resolving import with_actors
from remgof_r.engines.solution import Start
from remgof_r.fitting.solving import penalised_mode, start_from
from remgof_r.likelihood.checks import flat_information
from remgof_r.likelihood.store import likelihood_on
from remgof_r.results.fit import Fit
from remgof_r.results.prediction import offset_on
from remgof_r.risk.members import KnownDyads
from remgof_r.risk.population import Uniform
from remgof_r.table.sampling import redraw
from remgof_r.table.scope import TableScope
from remgof_r.table.table import CaseControl

_REFERENCE_ROWS = 1_000_000
_UNSEEN = 0.01  # the largest share of a grouping's levels that the reference may lack
_REMOVED = 0.5  # edf, below which a penalty has removed its term


@dataclass(frozen=True, eq=False)
class Pilot:
    """Estimates to draw from, and to start the next fit from. It holds no rows."""

    design: Design
    coef: Floats
    smoothing: Floats  # NaN for a term that the penalty has removed
    score: Floats  # of the log-likelihood on the pilot's own controls
    dyads: KnownDyads | None = None  # those of its table, if a term reads the column `dyad`

    @classmethod
    def of(cls, model: Fit, move: Floats | float = 0.0) -> Self:
        """Take the estimates of a fit, after a further move."""
        design = model.design
        solution = model.solution
        edf = [
            solution.inference.edf[at].sum() - part.null_dimension for part, at in design.penalised
        ]
        smoothing = np.where(np.less(edf, _REMOVED), np.nan, solution.smoothing)
        dyads = _known_dyads(design, model.data)
        return cls(design, solution.coef + move, smoothing, model.point.gradient, dyads)

    def start_for(self, design: Design) -> Start:
        """Return the estimates for the design of another draw."""
        coef = self.in_columns_of(design, self.coef)
        if design.terms != self.design.terms:
            return start_from(design, coef)
        return Start(coef, self.smoothing)

    def in_columns_of(self, design: Design, values: Floats) -> Floats:
        """Carry a value for each coefficient over to the same terms with other levels.

        A new level gets 0. So do the curves of a smooth by labels, if the pilot's events lacked one
        of the labels.
        """
        known = {part.term: (part, values[at]) for part, at in self.design.blocks()}
        carried = np.zeros(design.width)
        for part, at in design.blocks():
            if part.term not in known:
                continue
            old, of_term = known[part.term]
            if part.levels is not None:
                of_term = old.by_level(of_term)[old.places(part.levels)[:-1]]
                if part.width < len(of_term):  # the first level is the reference
                    of_term = of_term[-part.width :] - of_term[0]
            carried[at] = of_term
        return carried

    def log_hazard(self, scope: TableScope) -> Floats:
        """Evaluate the model on any rows. A level that it has not seen gets 0."""
        if self.dyads is not None:
            scope = changed(scope, known_dyads=self.dyads)
        total = offset_on(self.design, scope)
        for part, at in self.design.blocks():
            total += part.times(self.coef[at])(read_inputs(part.term, scope))
        return total


def _known_dyads(design: Design, table: CaseControl) -> KnownDyads | None:
    groups = (part.term.variables[0].text for part in design.parts if part.term.kind == RANDOM)
    if table.plan is None or table.rows.members is None or "dyad" not in groups:
        return None
    return KnownDyads.of(table.rows.members)


def ridge_pilot(design: Design, table: CaseControl) -> Pilot:
    """Return finite coefficients where a term separates the cases from these controls.

    The next controls then resemble the cases in that term. The ridge is as strong as one set.
    """
    likelihood = likelihood_on(design, table, "iterative")
    ridge = flat_information(design, likelihood).diagonal()
    penalised = np.repeat(
        [bool(part.ranks) for part in design.parts], [p.width for p in design.parts]
    )
    ridge = np.maximum(ridge / len(likelihood), np.where(penalised, 1.0, 1e-8 * ridge.max()))
    coef = np.zeros(design.width)
    if (intercept := table.outcome.starting_intercept(float)) is not None:
        ridge[0] = 0  # the intercept depends on the unit of time, so it stays free
        coef[0] = intercept
    mode = penalised_mode(design, likelihood, sp.diags_array(ridge, format="csr"), coef)
    smoothing = np.full(len(design.penalised), np.nan)
    return Pilot(design, mode.coef, smoothing, mode.point.gradient, _known_dyads(design, table))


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
