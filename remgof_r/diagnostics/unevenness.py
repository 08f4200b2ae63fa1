"""How much a term's process differs from a Brownian bridge when information grows unevenly.

A bridge in q dimensions is widest at its middle, where its squared norm has the mean q / 4 and the
standard deviation sqrt(2 q) / 4. If the model is right, a term's process has the covariance

    (1 - 2 u) J(u) + u^2 J(1) - K(u) V K(u)',    K(u) = D(u) - u D(1),

before whitening. J and D cumulate the information with the squared and the plain weights, and V is
the covariance of the estimates. The unevenness is the gap between the two largest means, in those
standard deviations. It is 0 when information grows at a constant rate. It is also 0 when the
process is a bridge on another time scale, which has the same supremum.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import accumulate

import numpy as np

from remgof_r.arrays import Floats, Ints
from remgof_r.diagnostics.records import Scores, Span, by_period
from remgof_r.diagnostics.resampling.multiplier import even_cuts
from remgof_r.diagnostics.weights import EventWeights
from remgof_r.diagnostics.whitening import Whitener
from remgof_r.likelihood.likelihood import Point
from remgof_r.likelihood.summed import added

THRESHOLD = 0.1  # from the simulation in docs/calibration.md
_STEPS = 20
_Both = tuple[Floats, Floats]  # the information with the plain and with the squared weights


def unevenness(scores: Scores, weights: EventWeights, terms: Sequence[slice]) -> Floats:
    """Measure it for terms that share their weights."""
    cuts = even_cuts(scores.ordering.n_instants, _STEPS)
    [(plain_total, squared_total)] = _cumulated(scores, weights, cuts[[0, -1]])
    whiteners = [Whitener.of(squared_total[at, at]) for at in terms]
    ranks = np.array([whitener.rank for whitener in whiteners])
    inverses = [whitener.root @ whitener.root.T for whitener in whiteners]
    widest = np.zeros(len(terms))
    running = _cumulated(scores, weights, cuts[:-1])
    for u, (plain, squared) in zip(cuts[1:-1] / cuts[-1], running, strict=True):
        for i, (at, inverse) in enumerate(zip(terms, inverses, strict=True)):
            k_matrix = plain[at] - u * plain_total[at]
            covariance = (1 - 2 * u) * squared[at, at] - k_matrix @ scores.covariance.times(
                k_matrix.T
            )
            widest[i] = max(widest[i], np.vdot(inverse, covariance) + u**2 * ranks[i])
    gap: Floats = np.abs(4 * widest - ranks) / np.sqrt(2 * np.maximum(ranks, 1))
    return gap


def _cumulated(scores: Scores, weights: EventWeights, cuts: Ints) -> Iterator[_Both]:
    """Yield the information up to the end of each period."""
    chunks = scores.each(lambda span: partial(_periods, weights.part(span.sets), span, cuts))
    return accumulate(by_period(chunks), added)


def _periods(
    weights: EventWeights, span: Span, cuts: Ints, point: Point
) -> Iterator[tuple[int, _Both]]:
    factors = weights.at(point)
    for number, _, sets in span.periods(cuts):
        period = point.sets(sets)
        own = factors[sets]
        plain = period.weighted_information(own)
        yield number, (plain, plain if (own == 1).all() else period.weighted_information(own**2))
