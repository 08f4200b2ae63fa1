"""The test of whether a term's effect differs between sequences.

Take the direction in which the estimates move if only this term's effect is scaled, and let U be
each sequence's score along it. With I its information, U / I is about how far that sequence's own
estimate would be from the common one. The statistic is Cochran's Q,

    Q = sum of w U^2 - (sum of U)^2 / (sum of 1 / w),    w = 1 / I.

Its mean and variance are those under random signs for the instants, which the tests over time use
too. A scaled chi-squared distribution with these moments gives the p-value.
"""

from collections.abc import Callable, Collection, Iterable
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from remgof_r.arrays import Floats, Ints
from remgof_r.design.formula import INTERCEPT, RANDOM, Term, factor_texts
from remgof_r.events.sequences import several
from remgof_r.likelihood.likelihood import Point, total
from remgof_r.results.fit import Fit
from remgof_r.table.contrasts import Pairs

_PRIOR_EVENTS = 3  # added to each I, so that a sequence with little information cannot decide
_NEGLIGIBLE = 1e-9


def between_sequences(model: Fit, chosen: list[int]) -> dict[str, float]:
    """Return the p-values of those chosen terms that the model takes as equal in all sequences."""
    table = model.data
    if (sequences := several(table.rows.sequences)) is None:
        return {}
    model = model.with_slopes
    design = model.design
    blocks = [design.blocks()[i] for i in chosen]
    blocks = [x for x in blocks if is_pooled(x[0].term, design.terms, sequences.columns)]
    if not blocks:
        return {}
    covariance = model.covariance()
    contrasts = np.zeros((design.width, len(blocks)))
    for column, (_, at) in zip(contrasts.T, blocks, strict=True):
        column[at] = np.linalg.lstsq(covariance.block(at), model.coef[at])[0]
    directions = covariance.times(contrasts)
    directions /= np.sqrt(np.sum(directions * contrasts, axis=0)).clip(1e-150)
    pairs = table.outcome.pairs

    def task_for(sets: slice) -> Callable[[Point], Floats]:
        part, rows = pairs.part(sets)
        instant = table.outcome.tick[sets].repeat(np.diff(part.start))
        return partial(_sums, part, instant, table.rows.sequence[rows], len(sequences), directions)

    sums = total(model.point.each(task_for))
    prior = _PRIOR_EVENTS / table.outcome.n_events
    tests = {x.term.label: _p_value(sums[:, :, i], prior) for i, (x, _) in enumerate(blocks)}
    return {label: p_value for label, p_value in tests.items() if p_value >= 0}


def is_pooled(term: Term, terms: Iterable[Term], names: Collection[str]) -> bool:
    """Whether a term is fixed, and no term lets it vary by the columns with these `names`."""

    def factors(of: Term) -> set[str]:
        return {text for x in of.expressions for text in factor_texts(x.text)}

    own = set() if term == INTERCEPT else factors(term)
    by_sequence = (factors(x) for x in terms if not factors(x).isdisjoint(names))
    return term.kind != RANDOM and not any(x - set(names) == own - set(names) for x in by_sequence)


def _sums(
    pairs: Pairs, instant: Ints, sequence: Ints, count: int, directions: Floats, point: Point
) -> Floats:
    """For each sequence and direction: U, I, and the instants' scores squared and to the fourth."""
    z, residual, weight = pairs.by_row(point, point.likelihood.differences.dot(directions))
    unit, keys = pd.factorize(instant * count + sequence)
    sums = np.empty((4, count, z.shape[1]))
    for i, column in enumerate(z.T):
        score = np.bincount(unit, residual * column)
        information = np.bincount(unit, weight * column**2)
        for row, values in enumerate([score, information, score**2, score**4]):
            sums[row, :, i] = np.bincount(keys % count, values, count)
    return sums


def _p_value(sums: Floats, prior: float) -> float:
    """Return NaN if only one sequence says anything about the term."""
    score, information, squares, fourth = sums
    informs = information > _NEGLIGIBLE * information.sum()
    if informs.sum() < 2:
        return np.nan
    weight = informs / (information + prior * information.sum())
    common = 1 / np.sum(1 / weight[informs])
    statistic = weight @ score**2 - common * score.sum() ** 2
    diagonal = (weight - common) * informs
    mean = diagonal @ squares
    variance = diagonal**2 @ (squares**2 - fourth)
    variance += common**2 * (squares.sum() ** 2 - squares @ squares)
    if not variance > 0:
        return np.nan
    return float(chdtrc(mean**2 / variance, statistic.clip(0) * mean / variance))
