"""The test of Boschi and Wit: a term's scores, weighted, centred and whitened, against a bridge.

Simultaneous events take one step. A first pass over the chunks gives the scores' mean and
covariance, and where each chunk's part of the process starts. A second pass gives those parts.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import accumulate
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np

from remgof_r.arrays import Floats, Ints, chunks, joined
from remgof_r.design.design import Part
from remgof_r.design.formula import RANDOM
from remgof_r.diagnostics.process import Process, joint_count, level_table, size_and_count
from remgof_r.diagnostics.resampling.draws import even_cuts
from remgof_r.diagnostics.scores import Scores, Span, Whitener, by_period, only_columns
from remgof_r.errors import DataError, ModelError, check_choice
from remgof_r.likelihood.likelihood import Point, added
from remgof_r.table.outcomes import COMMON_TIES

MOST_POINTS = 20_000_000  # a longer process keeps its peaks and one in `_THINNING` of the rest
_THINNING = 100
_UNEVEN = 0.1  # from the simulation in docs/calibration.md
_UNEVENNESS_STEPS = 20

_Block = tuple[Part, slice]  # a term and its columns


class _Stretch(NamedTuple):
    """A chunk's part of a process."""

    places: Ints  # the instants of the log whose values are kept
    values: Floats
    sums: Floats  # of the centred scores, at its peak
    spread: tuple[float, float]  # see `joint_count`


def bridge_tests(
    scores: Scores, blocks: list[_Block], weights: Any, variance: str
) -> tuple[list[Process], dict[str, float]]:
    """Return the process of each term, and its unevenness."""
    of_single, of_several = _event_weights(scores, weights)
    processes = [
        _process(scores, part, columns, of_single if part.width == 1 else of_several, variance)
        for part, columns in blocks
    ]
    gaps = _unevenness(scores, of_single, [x for x in blocks if x[0].width == 1])
    gaps |= _unevenness(scores, of_several, [x for x in blocks if x[0].width > 1])
    return processes, {x.label: gaps[x.label] for x in processes}


def bridge_warnings(
    processes: list[Process], unevenness: dict[str, float], omnibus: float, tied_share: float
) -> Iterator[str]:
    """Yield the reasons to doubt the bridge. `tied_share` counts the ties that it has ignored."""
    if labels := [label for label, gap in unevenness.items() if gap > _UNEVEN]:
        yield (
            f"Information accrues unevenly for {', '.join(labels)} (unevenness above {_UNEVEN}), "
            "so the Brownian bridge is an unreliable null there. Use null='resample'."
        )
    if tied_share >= COMMON_TIES:
        yield (
            f"{tied_share:.0%} of events share their timestamp, and variance='information' treats "
            "them as independent, which can cause false rejections. Use variance='empirical'."
        )
    ordered = sorted(processes, key=lambda x: x.p_value)
    if omnibus > 0.05 and ordered[0].p_value * len(ordered) <= 0.01:
        yield (
            f"The omnibus test hides the misfit of {ordered[0].label}, because the p-value of "
            f"{ordered[-1].label} is so near 1 that it cancels the other. Use the terms' tests, or "
            "use null='resample'."
        )


def _event_weights(scores: Scores, choice: Any) -> tuple[Floats, Floats]:
    """Return the weights in the test of a single column, and in that of several."""
    count = len(scores.ordering)
    if isinstance(choice, str):
        check_choice("weights", choice, ("auto", "unit", "variance"))
        ones = np.ones(count)
        if choice == "unit":
            return ones, ones
        deviations = joined(scores.each(lambda _: methodcaller("variance_weights")), count)
        return ones if choice == "auto" else deviations, deviations
    with suppress(TypeError, ValueError):
        given = np.array(choice, dtype=float)
        if given.shape == (count,) and np.isfinite(given).all() and given.any():
            return given, given
    raise DataError(
        f"weights must be 'auto', 'unit', 'variance', or {count:,} finite numbers that are "
        "not all zero: one for each event, in time order."
    )


def _process(scores: Scores, part: Part, columns: slice, weights: Floats, variance: str) -> Process:
    count = scores.ordering.n_instants
    before = [np.zeros(part.width)]  # the sum of the scores before each chunk, and then of all
    covariance = np.zeros((part.width, part.width))
    for sums, squares in scores.each(
        lambda span: partial(_moments, span, columns, weights[span.sets], variance)
    ):
        before.append(before[-1] + sums)
        covariance += squares
    mean = before[-1] / count
    if variance == "empirical":
        covariance -= count * np.outer(mean, mean)
    whitener = Whitener.of(covariance)
    term = part.term
    if not whitener.rank or count < 2:
        raise ModelError(
            f"{term.label} cannot be tested: its weighted residuals do not vary over time. The "
            "test needs events at several instants at which the term differs within the set."
        )

    every = _THINNING if count > MOST_POINTS else 1
    stretches = list(
        scores.each(
            lambda span: partial(
                _stretch, span, columns, weights[span.sets], whitener, mean, before.pop(0), every
            )
        )
    )
    places = np.concatenate([x.places for x in stretches])
    levels = None
    if term.kind == RANDOM:
        sums = max(stretches, key=lambda x: np.abs(x.values).max()).sums
        levels = level_table(part.levels, sums, whitener.shares(sums))
    return Process(
        term.label,
        term.kind,
        whitener.rank,
        share=(places + 1) / count,
        place=scores.ordering.instant_times[places],
        value=np.concatenate([x.values for x in stretches]),
        effective_instants=joint_count(x.spread for x in stretches),
        levels=levels,
    )


def _moments(
    span: Span, columns: slice, weights: Floats, variance: str, point: Point
) -> tuple[Floats, Floats]:
    """Return the sum of a chunk's weighted scores, and its part of their covariance."""
    point = only_columns(point, columns)
    steps = point.summed_scores(span.instants, weights)
    ones = np.ones(len(steps))
    if variance == "empirical":
        return steps.transposed_dot(ones), steps.cross(ones)
    return steps.transposed_dot(ones), point.weighted_information(weights**2)


def _stretch(
    span: Span,
    columns: slice,
    weights: Floats,
    whitener: Whitener,
    mean: Floats,
    before: Floats,
    every: int,
    point: Point,
) -> _Stretch:
    """Continue the process from the sum of the scores `before` the chunk."""
    steps = only_columns(point, columns).summed_scores(span.instants, weights)
    root = whitener.root
    origin = before - span.first * mean
    position = origin @ root
    values = np.empty(len(steps))
    for rows in chunks(len(steps)):  # all at once would be a matrix of instants by levels
        path = position + np.cumsum(steps.rows(rows).dot(root) - mean @ root, axis=0)
        values[rows] = whitener.heights(path.T)
        position = path[-1]
    peak = int(np.abs(values).argmax())
    instants = np.arange(len(steps))
    sums = origin + steps.transposed_dot(np.where(instants <= peak, 1.0, 0.0)) - (peak + 1) * mean
    kept = (instants[::-1] % every == 0) | (instants == peak)  # counted back, to keep the end
    spread = size_and_count(steps.quadratic(whitener.inverse))
    return _Stretch(span.first + instants[kept], values[kept], sums, spread)


def _unevenness(scores: Scores, weights: Floats, blocks: list[_Block]) -> dict[str, float]:
    """Measure how much each term's process differs from a bridge if the model is right.

    A bridge in q dimensions is widest at its middle, where its squared norm has the mean q / 4 and
    the standard deviation sqrt(2 q) / 4. A term's process has the covariance

        (1 - 2 u) J(u) + u^2 J(1) - K(u) V K(u)',    K(u) = D(u) - u D(1),

    before whitening. J and D cumulate the information with the squared and the plain weights, and V
    is the covariance of the estimates. The unevenness is the gap between the two largest means, in
    those standard deviations. It is 0 when information grows at a constant rate. It is also 0 when
    the process is a bridge on another time scale, which has the same supremum.
    """
    if not blocks:
        return {}

    def cumulated(cuts: Ints) -> Iterator[tuple[Floats, Floats]]:
        periods = scores.each(lambda span: partial(_information, span, weights[span.sets], cuts))
        return accumulate(by_period(periods), added)

    cuts = even_cuts(scores.ordering.n_instants, _UNEVENNESS_STEPS)
    [(plain_total, squared_total)] = cumulated(cuts[[0, -1]])
    whiteners = [Whitener.of(squared_total[at, at]) for _, at in blocks]
    ranks = np.array([x.rank for x in whiteners])
    widest = np.zeros(len(blocks))
    for u, (plain, squared) in zip(cuts[1:-1] / cuts[-1], cumulated(cuts[:-1]), strict=True):
        for i, (_, at) in enumerate(blocks):
            lead = plain[at] - u * plain_total[at]
            covariance = (1 - 2 * u) * squared[at, at] - lead @ scores.covariance.times(lead.T)
            widest[i] = max(widest[i], np.vdot(whiteners[i].inverse, covariance) + u**2 * ranks[i])
    gaps = np.abs(4 * widest - ranks) / np.sqrt(2 * np.maximum(ranks, 1))
    return dict(zip([part.term.label for part, _ in blocks], gaps.tolist(), strict=True))


def _information(
    span: Span, weights: Floats, cuts: Ints, point: Point
) -> Iterator[tuple[int, tuple[Floats, Floats]]]:
    """Yield each period's information, with the plain and with the squared weights."""
    for number, _, sets in span.periods(cuts):
        weighted = point.sets(sets).weighted_information
        yield number, (weighted(weights[sets]), weighted(weights[sets] ** 2))
