"""A pilot: the model of the previous round."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse as sp

from remgof_r.arrays import Floats
from remgof_r.design.design import Design
from remgof_r.design.inputs import Inputs, read_inputs
from remgof_r.engines.iterative.system import Split, System
from remgof_r.engines.solution import Start
from remgof_r.likelihood.checks import flat_information
from remgof_r.likelihood.mode import find_first_mode
from remgof_r.likelihood.store import likelihood_on
from remgof_r.results.fit import Fit
from remgof_r.table.scope import TableScope
from remgof_r.table.table import CaseControl


@dataclass(frozen=True, eq=False)
class Pilot:
    """Estimates to draw from, and to start the next fit from."""

    design: Design
    coef: Floats
    smoothing: Floats  # NaN for a term that the penalty has removed
    score: Floats  # of the log-likelihood on the pilot's own controls

    @classmethod
    def of(cls, model: Fit) -> Self:
        """Take the estimates of a fit."""
        design = model.design
        solution = model.solution
        edf = [solution.inference.edf[at].sum() - p.null_dimension for p, at in design.blocks()]
        removed = np.repeat(np.less(edf, 0.5), [len(part.ranks) for part in design.parts])
        smoothing = np.where(removed, np.nan, solution.smoothing)
        return cls(design, solution.coef, smoothing, model.point.gradient)

    def start_for(self, design: Design) -> Start:
        """Return the estimates for the same terms with other levels. A new level gets 0.

        So do the curves of a smooth by labels, if the pilot's events lacked one of the labels.
        """
        counts = np.cumsum([len(part.ranks) for part in self.design.parts])
        found = zip(self.design.blocks(), np.split(self.smoothing, counts[:-1]), strict=True)
        known = {old.term: (old, before, values) for (old, before), values in found}
        coef = np.zeros(design.width)
        smoothing = []
        for new, at in design.blocks():
            if new.term not in known:
                smoothing.append(np.full(len(new.ranks), np.nan))
                continue
            old, before, own = known[new.term]
            smoothing.append(own)
            if new.levels is None:
                coef[at] = self.coef[before]
            else:
                values = old.times(self.coef[before])(Inputs((pd.Categorical(new.levels),)))
                coef[at] = values[-new.width :] - (values[0] if new.width < len(values) else 0)
        return Start(coef, np.concatenate(smoothing))

    def log_hazard(self, scope: TableScope) -> Floats:
        """Evaluate the model on any rows. A level that it has not seen gets 0."""
        total = np.zeros(scope.size)
        for term in self.design.offsets:
            total += read_inputs(term, scope).variables[0]
        for part, effect in zip(self.design.parts, self._effects, strict=True):
            total += effect(read_inputs(part.term, scope))
        return total

    @cached_property
    def _effects(self) -> list[Callable[[Inputs], Floats]]:
        return [part.times(self.coef[at]) for part, at in self.design.blocks()]

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name != "_effects"}


def ridge_pilot(design: Design, table: CaseControl) -> Pilot:
    """Return finite coefficients where a term separates the cases from these controls.

    The next controls then resemble the cases in that term. The ridge is as strong as one set.
    """
    likelihood = likelihood_on(design, table, "iterative").whole()
    ridge = flat_information(design, likelihood).diagonal()
    penalised = np.repeat(
        [bool(part.ranks) for part in design.parts], [p.width for p in design.parts]
    )
    ridge = np.maximum(ridge / len(likelihood), np.where(penalised, 1.0, 1e-8 * ridge.max()))
    coef = np.zeros(design.width)
    if (intercept := table.outcome.starting_intercept(float)) is not None:
        ridge[0] = 0  # the intercept depends on the unit of time, so it stays free
        coef[0] = intercept
    solver_at = partial(System, Split(design, likelihood))
    mode = find_first_mode(likelihood, sp.csr_array(sp.diags(ridge)), coef, solver_at)
    return Pilot(design, mode.coef, np.full(len(design.penalised), np.nan), mode.point.gradient)
