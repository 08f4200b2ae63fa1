"""The paper's process: a term's scores weighted, centred, whitened and cumulated.

Simultaneous events take one step. A first pass over the chunks gives the scores' mean and
covariance, and where each chunk's part of the process starts. A second pass gives those parts.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from remgof_r.arrays import Floats, Ints, chunks
from remgof_r.compiled import kernel_input
from remgof_r.design import kernels
from remgof_r.design.formula import RANDOM
from remgof_r.design.matrix import MixedMatrix
from remgof_r.design.parts import Part
from remgof_r.diagnostics.process import Process, joint_count, level_table, size_and_count
from remgof_r.diagnostics.records import Scores, Span
from remgof_r.diagnostics.weights import EventWeights
from remgof_r.diagnostics.whitening import Whitener
from remgof_r.errors import ModelError
from remgof_r.likelihood.likelihood import Point
from remgof_r.likelihood.summed import added

# a longer process keeps its peaks and a part of the rest
MOST_POINTS = 20_000_000
_THINNING = 100


class Tested(NamedTuple):
    """The columns of a term, and the weights of its test."""

    columns: slice
    weights: EventWeights

    def part(self, sets: slice) -> "Tested":
        """Take consecutive sets."""
        return self._replace(weights=self.weights.part(sets))

    def own(self, point: Point) -> tuple[Point, Floats]:
        """Return the point for these columns alone, and the weights."""
        rows = point.likelihood.differences.columns(self.columns)
        return point.with_columns(rows), self.weights.at(point)


class _Walk(NamedTuple):
    """What a chunk needs to continue a term's process."""

    tested: Tested
    whitener: Whitener
    mean: Floats
    origin: Floats  # the sum of the centred scores before the chunk


class _Stretch(NamedTuple):
    """A chunk's part of a process."""

    height: float  # at its peak
    sums: Floats  # of the centred scores, at its peak
    spread: tuple[float, float]  # see `joint_count`


def bridge_processes(
    scores: Scores, parts: Sequence[Part], terms: Sequence[Tested], variance: str
) -> list[Process]:
    """Return the process of each term."""
    count = scores.ordering.n_instants
    means, whiteners, before = _first_pass(scores, terms, variance)
    for part, whitener in zip(parts, whiteners, strict=True):
        if not whitener.rank or count < 2:
            raise ModelError(
                f"{part.term.label} cannot be tested: its weighted residuals do not vary over "
                "time. The test needs events at several instants at which the term differs within "
                "the set."
            )

    def task_for(span: Span) -> Callable[[Point], list[tuple[Floats, _Stretch]]]:
        walks = [
            _Walk(term.part(span.sets), whitener, mean, sums - span.first * mean)
            for term, whitener, mean, sums in zip(
                terms, whiteners, means, before.pop(0), strict=True
            )
        ]
        return partial(_stretches, walks, span.instants)

    paths = []
    places = []
    found = []
    done = 0
    for results in scores.each(task_for):
        path = np.array([value for value, _ in results])
        kept = np.arange(len(results[0][0]))
        if count > MOST_POINTS:
            kept = np.union1d(kept[::-_THINNING], np.abs(path).argmax(axis=1))
        paths.append(path[:, kept])
        places.append(done + kept)
        found.append([stretch for _, stretch in results])
        done += path.shape[1]

    values = np.hstack(paths)
    place = np.concatenate(places)
    share = (place + 1) / count
    time = scores.ordering.instant_times[place]
    processes = []
    for part, whitener, value, *stretches in zip(parts, whiteners, values, *found, strict=True):
        term = part.term
        levels = None
        if term.kind == RANDOM:
            sums = max(stretches, key=lambda stretch: stretch.height).sums
            levels = level_table(part.levels, sums, whitener.shares(sums))
        effective = joint_count(stretch.spread for stretch in stretches)
        processes.append(
            Process(
                term.label, term.kind, whitener.rank, share, time, value, effective, levels=levels
            )
        )
    return processes


def _first_pass(
    scores: Scores, terms: Sequence[Tested], variance: str
) -> tuple[list[Floats], list[Whitener], list[list[Floats]]]:
    """Return each term's mean and whitener, and for each chunk the terms' sums before it."""

    def task_for(span: Span) -> Callable[[Point], tuple[list[Floats], list[Floats]]]:
        return partial(_moments, [x.part(span.sets) for x in terms], span.instants, variance)

    sums = [np.zeros(x.columns.stop - x.columns.start) for x in terms]
    before = []
    squares = [np.zeros(())] * len(terms)
    for more in scores.each(task_for):
        before.append(sums)
        sums, squares = added((sums, squares), more)
    count = scores.ordering.n_instants
    means = [x / count for x in sums]
    if variance == "empirical":
        squares = [x - count * np.outer(m, m) for x, m in zip(squares, means, strict=True)]
    return means, list(map(Whitener.of, squares)), before


def _moments(
    terms: Sequence[Tested], instants: Ints, variance: str, point: Point
) -> tuple[list[Floats], list[Floats]]:
    sums = []
    squares = []
    ones = np.ones(len(instants) - 1)
    for own, weights in (term.own(point) for term in terms):
        scores = own.summed_scores(instants, weights)
        sums.append(scores.transposed_dot(ones))
        empirical = variance == "empirical"
        squares.append(scores.cross(ones) if empirical else own.weighted_information(weights**2))
    return sums, squares


def _stretches(
    walks: Sequence[_Walk], instants: Ints, point: Point
) -> list[tuple[Floats, _Stretch]]:
    found = []
    for tested, whitener, mean, origin in walks:
        own, weights = tested.own(point)
        scores = own.summed_scores(instants, weights)
        value = _cumulated(scores, mean, origin, whitener)
        steps = int(np.abs(value).argmax()) + 1
        sums = scores.transposed_dot((np.arange(len(scores)) < steps).astype(float))
        spread = size_and_count(whitener.leverages(scores))
        found.append((value, _Stretch(abs(value[steps - 1]), origin + sums - steps * mean, spread)))
    return found


def _cumulated(scores: MixedMatrix, mean: Floats, origin: Floats, whitener: Whitener) -> Floats:
    root = whitener.root
    drift = mean @ root
    position = origin @ root
    if whitener.rank == 1:
        return whitener.sign * (position + np.cumsum(scores.dot(root[:, 0]) - drift))
    if not scores.is_dense.any():
        return kernels.walk_norms(scores.csr, kernel_input(root), drift, position)
    norms = np.empty(len(scores))
    for rows in chunks(len(scores), 16_384):
        path = position + np.cumsum(scores.dense[rows] @ root - drift, axis=0)
        norms[rows] = np.einsum("ij,ij->i", path, path)
        position = path[-1]
    return norms
