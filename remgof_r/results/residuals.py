"""Residuals of a fit, and mgcv's check of basis size on them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal, get_args

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats, Seed
from remgof_r.bridge.session import call
from remgof_r.design.inputs import read_inputs
from remgof_r.design.matrix import MAX_CELLS
from remgof_r.errors import ModelError, check_choice
from remgof_r.likelihood.likelihood import Point
from remgof_r.seeds import generator_of

if TYPE_CHECKING:
    from remgof_r.results.fit import Fit

_CHECKED_ROWS = 5_000  # as in mgcv's k.check
ResidualKind = Literal["martingale", "deviance", "schoenfeld"]


def residuals_of(model: Fit, kind: ResidualKind) -> Floats:
    """Return the array of `Fit.residuals`."""
    check_choice("kind", kind, get_args(ResidualKind))
    outcome = model.data.outcome
    if kind == "martingale":
        return outcome.martingale(model.point)
    if kind == "deviance":  # the signed root of each row's Poisson deviance, as in a Cox model
        residuals = outcome.martingale(model.point)
        half = outcome.log_ratios(model.point) - residuals
        return np.asarray(np.sign(residuals) * np.sqrt(2 * np.maximum(half, 0)))
    if (cells := len(model.data.outcome) * model.design.width) > MAX_CELLS:
        raise ModelError(
            f"The Schoenfeld residuals would need {8 * cells / 1e9:,.0f} GB. "
            "gof(fit).process(term) cumulates them without holding them."
        )
    return np.vstack(list(model.point.each(lambda _: _schoenfeld)))


def _schoenfeld(point: Point) -> Floats:
    return point.scores.to_array()


def basis_table(model: Fit, rng: Seed) -> pd.DataFrame:
    """Run `k.check` for each smooth, on the martingale residuals times its `by`."""
    generator = generator_of(rng)
    sets = model.data.outcome
    rows = []
    pairs = sets.pairs
    residuals = sets.martingale(model.point)
    for part, at in model.design.blocks():
        if part.spline is None:
            continue
        inputs = read_inputs(part.term, model.data.scope)
        scores = residuals if inputs.by is None else residuals * inputs.by
        if not any(pairs.differ(x) for x in inputs.variables):
            # A set's residuals would be each other's neighbours, and they sum to zero.
            inputs = inputs[sets.cases]
            scores = np.add.reduceat(scores, sets.cases)
        chosen = generator.permutation(np.flatnonzero(scores))[:_CHECKED_ROWS]
        found = call(
            "basis_check",
            values=[x[chosen] / np.ptp(x) for x in inputs.variables],
            residuals=scores[chosen],
            seed=generator.integers(2**31 - 1),
        ).value
        size = (part.term.label, part.width, model.solution.inference.edf[at].sum())
        rows.append((*size, found["k_index"][0], found["p_value"][0]))
    return pd.DataFrame(rows, columns=["term", "columns", "edf", "k_index", "p_value"])
