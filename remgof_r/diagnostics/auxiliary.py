"""The test of a covariate that need not be in the model."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from remgof_r.design.building import MAX_COEFFICIENTS, make_parts, varying_inputs
from remgof_r.design.differences import Regressors
from remgof_r.design.formula import LINEAR, RANDOM, Term, factor_texts
from remgof_r.design.resolving import resolve
from remgof_r.diagnostics.cautions import little_power
from remgof_r.diagnostics.combine import monte_carlo
from remgof_r.diagnostics.records import CovariateTest, Scores
from remgof_r.diagnostics.resampling.draws import Draws
from remgof_r.diagnostics.resampling.resampled import OverTime, Target
from remgof_r.diagnostics.resampling.walks import ManyLevels
from remgof_r.parallel import threads_for
from remgof_r.table.table import CaseControl

_SPANNED = 1e-8  # the model spans a direction if at most this share of its variance remains
_NEARLY_SPANNED = 1e-3  # likewise, where the replicates have the error of conjugate gradients


def auxiliary_test(scores: Scores, term: Term, table: CaseControl, draws: Draws) -> CovariateTest:
    """Cumulate the residuals of a term that is evaluated on the table of the scores."""
    sets = table.outcome
    pairs = table.outcome.pairs
    terms = resolve(term, table)  # the curves of a smooth by labels are tested together
    inputs = [varying_inputs(one, table, pairs) for one in terms]
    if inputs[0].labelled:
        terms = (replace(terms[0], kind=RANDOM),)
    parts = make_parts(terms, table)
    model = scores.width
    width = sum(part.width for part in parts)
    own = (part.term for part in scores.factored.design.parts)
    in_model = any(_plain(other) == _plain(terms[0]) for other in own)
    target = Target(term.label, "auxiliary", slice(model, model + width), parts[0].levels, in_model)
    many_levels = scores.has_many_levels or width > MAX_COEFFICIENTS
    if many_levels:
        sets.require_sample(
            f"{term.label} has {width:,} levels, too many to test on the exact likelihood. Sample "
            "base points instead, such as with controls=10."
        )
    tests: OverTime | ManyLevels
    with threads_for(0 if many_levels else model + width):
        added = Regressors(parts, inputs, sets.pairs)
        if many_levels:
            tests = ManyLevels(scores, scores.beside(added), [target], draws)
            end = _resampled_end_point(tests)
        else:
            tests = OverTime(scores, added, [target], draws)
            end = _end_point(tests)
    notes = little_power(scores, tests.processes)
    return CovariateTest(tests.processes[0], notes, sets.clock, end)


def _plain(term: Term) -> Term:
    """Remove what only the spelling decides: the label, and the order of a product's factors."""
    if term.kind != LINEAR:
        return replace(term, label="")
    texts = sorted(text for x in term.variables for text in factor_texts(x.text))
    return Term(":".join(texts), LINEAR, ())


def _end_point(tests: OverTime) -> tuple[float, int, float]:
    root = tests.whiteners[0].root
    values, vectors = np.linalg.eigh(root.T @ tests.corrected.end_covariance() @ root)
    kept = values > _SPANNED
    end = vectors[:, kept].T @ root.T @ tests.resampled.sums[-1]
    statistic = float(np.sum(end**2 / values[kept]))
    df = int(kept.sum())
    return statistic, df, float(chdtrc(df, statistic)) if df else np.nan


def _resampled_end_point(tests: ManyLevels) -> tuple[float, int, float]:
    """Compare the squared norm at the end with that of the replicates."""
    process = tests.processes[0]
    is_signed = process.dimension == 1 and process.is_whitened
    ends, peaks = (x[0] ** (2 if is_signed else 1) for x in (tests.ends, tests.peaks))
    if ends[1:].mean() < _NEARLY_SPANNED * peaks[1:].mean():
        return 0.0, 0, np.nan
    return float(ends[0]), process.dimension, monte_carlo(ends)
