"""The test of shape: residuals cumulated over a covariate (Lin, Wei and Ying 1993)."""

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats
from remgof_r.design.building import varying_inputs
from remgof_r.design.differences import Regressors
from remgof_r.design.formula import RANDOM, Term, find_term
from remgof_r.design.parts import Inputs, Part
from remgof_r.design.resolving import resolve
from remgof_r.diagnostics.cautions import little_power
from remgof_r.diagnostics.process import Process
from remgof_r.diagnostics.records import CovariateTest, Scores
from remgof_r.diagnostics.resampling.draws import Draws
from remgof_r.diagnostics.resampling.multiplier import Corrected
from remgof_r.diagnostics.resampling.refitted import Refitted
from remgof_r.diagnostics.resampling.steps import Whitened
from remgof_r.diagnostics.resampling.walks import size_ratio
from remgof_r.errors import ModelError
from remgof_r.parallel import threads_for
from remgof_r.table.table import CaseControl

_POINTS = 100
# The observed path beside a few replicates, the peaks of all replicates, and `effective_count`.
_Found = tuple[Floats, Floats, float]


def shape_test(scores: Scores, term: Term, table: CaseControl, draws: Draws) -> CovariateTest:
    """Cumulate the residuals over the variable of a term."""
    pairs = table.outcome.pairs
    curves = resolve(term, table)
    term = curves[find_term(term.label, [curve.label for curve in curves])]
    inputs = varying_inputs(term, table, pairs)
    if inputs.labelled or len(inputs.variables) > 1:
        raise ModelError(
            f"{term.label} has no order to cumulate over. Give one numeric covariate; "
            "for a grouping or a surface, use gof_auxiliary."
        )
    values = inputs.variables[0]
    used = values if inputs.by is None else values[inputs.by != 0]
    points, share = cut_points(used, _POINTS)
    bins = pd.Categorical.from_codes(np.searchsorted(points[:-1], values), np.arange(len(points)))
    part = Part(Term(term.label, RANDOM, term.variables), levels=bins.categories)

    with threads_for(0 if scores.has_many_levels else scores.width):
        added = Regressors([part], [Inputs((bins,), inputs.by)], pairs)
        found = (_by_refitting if scores.has_many_levels else _by_correction)(scores, added, draws)
    if found is None:
        raise ModelError(
            f"{term.label} has no shape to test: the model already fits a separate effect to "
            f"each of its {len(points)} values. Test it over time, with gof."
        )
    paths, replicates, effective = found
    label = term.variables[0].text if term.k and term.by is None else term.label
    process = Process(
        label, "shape", 1, share, points, paths[:, 0], effective, replicates, paths[:, 1:]
    )
    return CovariateTest(process, little_power(scores, [process]))


def _by_correction(scores: Scores, bins: Regressors, draws: Draws) -> _Found | None:
    model = scores.width
    end = scores.width + bins.width
    corrected = Corrected(scores, bins, np.arange(model, end), periods=1)
    if corrected.end_covariance().trace() <= 1e-8 * corrected.cross[model:, model:].trace():
        return None
    found = corrected.resample(lambda sums: np.cumsum(sums, axis=0), draws)
    [effective] = corrected.effective_counts([Whitened(slice(model, end), np.eye(bins.width))])
    return found.paths[0], found.peaks.max(axis=0)[1:], effective


def _by_refitting(scores: Scores, added: Regressors, draws: Draws) -> _Found | None:
    refitted = Refitted(scores, draws)
    bins = added.differences()
    steps = bins.combine(refitted.observed[:, 0], refitted.start).sparse
    if (
        np.mean(np.sum(bins.transposed_dot(refitted.first) ** 2, axis=0))
        <= 1e-3 * steps.power(2).sum()
    ):
        return None
    scale, effective = size_ratio(refitted, bins, np.eye(bins.width))
    paths, peaks, _ = refitted.follow([lambda x: scale * np.cumsum(bins.transposed_dot(x), axis=0)])
    observed = np.cumsum(bins.transposed_dot(refitted.observed), axis=0)
    return np.hstack([observed, paths[0]]), peaks[0], effective


def cut_points(values: Floats, most: int) -> tuple[Floats, Floats]:
    """All distinct values if they are few, else quantiles; and the share of rows up to each."""
    ordered = np.sort(values)
    ends = np.flatnonzero(np.append(ordered[1:] != ordered[:-1], True))  # of each distinct value
    if len(ends) > most:
        # A value that many rows share, such as 0 for "never", must not use up the quantiles.
        spread = np.ediff1d(ends, to_begin=ends[0] + 1)
        common = np.flatnonzero(spread > 2 * len(values) / most)
        np.cumsum(np.minimum(spread, len(ends) // most, out=spread), out=spread)
        wanted = np.arange(1, most + 1) * spread[-1] // most
        ends = ends[np.union1d(np.searchsorted(spread, wanted), common)]
    return ordered[ends], (ends + 1) / len(values)
