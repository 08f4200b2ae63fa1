"""How large a term's misfit is, from one Newton step and without a refit.

Take some columns with the score U, the curvature H and the variance J of U, after the sizes of the
other terms are projected out. Their coefficients would change by d = H^+ U. The squared change of
the log hazard, summed over the sets, is d' H d. Noise alone would give it tr(H^+ J), which is
subtracted. For drift, the columns are the term's own within one period. For shape, they mark ranges
of its variable.

H is the mean of the information and the cross-product of the sets' scores. If O events are observed
where E are expected, the step is then 2 (O - E) / (O + E). That is near log(O / E), and stays
bounded.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats, Ints
from remgof_r.design.design import Design
from remgof_r.design.differences import Regressors
from remgof_r.design.formula import INTERCEPT, LINEAR, RANDOM, SMOOTH, TIME_VARYING
from remgof_r.design.parts import Inputs, Part, read_inputs
from remgof_r.diagnostics.process import FEWEST_INSTANTS
from remgof_r.diagnostics.records import Scores, Span, by_period
from remgof_r.diagnostics.resampling.multiplier import check_instants, even_cuts
from remgof_r.diagnostics.shape import cut_points
from remgof_r.diagnostics.whitening import Whitener
from remgof_r.likelihood.information import information_at, score_cross
from remgof_r.likelihood.likelihood import Point
from remgof_r.likelihood.summed import total
from remgof_r.table.table import CaseControl

PERIODS = 10
RANGES = 12
_EVENTS = 30  # in a period or a range, at least
_MOST_ROWS = 2_000_000  # from which the ranges of a variable are found


@dataclass(frozen=True, eq=False)
class Size:
    """One term's misfit over "time" or in "shape"."""

    label: str
    over: str
    unit: str  # "coefficient" or "log hazard": that of `size` and `effect`
    size: float  # the root mean square of the change
    effect: float  # and that of the fitted effect
    gain: float  # in log-likelihood, for each event, if the term could follow the change
    curve: pd.DataFrame  # from, to, x, fitted, estimate and std_error


class _Moments(NamedTuple):
    score: Floats
    information: Floats
    cross: Floats

    @classmethod
    def of(cls, sums: tuple[Floats, ...]) -> "_Moments":
        """Take the sums of `_by_period`. J must not hold the misfit, so the scores are centred."""
        score, information, of_sets, of_instants, count = sums
        curvature = (information + of_sets) / 2
        if count < FEWEST_INSTANTS:
            return cls(score, curvature, information)
        centred = (of_instants - np.outer(score, score) / count) * count / (count - 1)
        return cls(score, curvature, centred)

    def given(self, own: Ints, others: Ints) -> "_Moments":
        """Return those of some columns, after others are projected out."""
        weights = np.zeros((len(own), len(self.score)))
        weights[np.arange(len(own)), own] = 1
        if len(others):
            inverse = Whitener.of(self.information[np.ix_(others, others)])
            weights[:, others] -= inverse.solve(self.information[np.ix_(others, own)]).T
        information = weights @ self.information @ weights.T
        # What the others span leaves only rounding error.
        weights[information.diagonal() <= 1e-9 * self.information.diagonal()[own]] = 0
        return _Moments(weights @ self.score, *(weights @ x @ weights.T for x in self[1:]))

    def step(self) -> tuple[Floats, Floats, float]:
        """Return d, its covariance, and d' H d without the noise."""
        root = Whitener.of(self.information).root
        inverse = root @ root.T
        change = inverse @ self.score
        squares = float(change @ self.score - np.vdot(inverse, self.cross))
        # In few events J can be too small by chance, and with ties I is too small.
        spread = inverse @ self.cross @ inverse
        return change, spread if spread.trace() > inverse.trace() else inverse, squares


class Sizes:
    """Measures the terms of one fit."""

    def __init__(self, scores: Scores, design: Design, coef: Floats, table: CaseControl) -> None:
        check_instants(scores)
        self._scores = scores
        self._design = design
        self._coef = coef
        self._table = table
        self._pairs = table.outcome.pairs
        self._count = len(design.parts)
        self._cuts = even_cuts(table.outcome.n_instants, self._at_most(PERIODS))
        # One column for the size of each term, and then the own columns of those with several.
        self._inputs = [read_inputs(part.term, table.scope) for part in design.parts]
        self._wide = [
            i for i, x in enumerate(design.parts) if x.width > 1 and x.term.kind in (LINEAR, SMOOTH)
        ]
        parts = [design.parts[i] for i in self._wide]
        added = self._beside_sizes(parts, [self._inputs[i] for i in self._wide])
        chunks = scores.each(
            lambda span: partial(_by_period, span, self._cuts, added.part(span.sets))
        )
        sums = list(by_period(chunks))
        self._periods = list(map(_Moments.of, sums))
        self._whole = _Moments.of(total(sums))
        self._information = total(sums)[1].diagonal()
        # The information of a column whose variance within each set is 1.
        self._unit = float(total(scores.each(lambda _: _unit_information)))

    def drift(self, i: int) -> Size:
        """Measure how the effect of a term changes over time."""
        part = self._design.parts[i]
        coef = self._coef[self._design.slices[i]]
        others = np.delete(np.arange(self._count), i)
        sets = self._table.outcome
        sized = [x.given(np.array([i]), others) for x in self._periods]
        steps = [x.step() for x in sized]
        change, error = np.array([(x.item(), cov.item()) for x, cov, _ in steps]).T
        change, error = (np.where(error > 0, x, np.nan) for x in (change, np.sqrt(error)))
        times = sets.instant_times
        ends = times[self._cuts[:-1]], times[self._cuts[1:] - 1]
        middle = times[(self._cuts[:-1] + self._cuts[1:] - 1) // 2]
        squares = sum(x[2] for x in steps)
        weights = np.array([x.information.item() for x in sized])
        if self._has_coefficient(part):
            fitted = part.times(coef)(Inputs((middle if part.spline else np.ones(len(middle)),)))
            scale = max(weights.sum(), 1e-300)
            effect = float(np.sqrt(weights @ fitted**2 / scale))
            if part.term == INTERCEPT:  # its value depends on the unit of time
                effect = 1.0
        else:
            effect = self._spread(i)
            fitted = np.full(len(middle), effect)
            scale = self._unit
            change = change * effect
            error = error * effect
            if part.term.kind == RANDOM:
                squares = max(squares, self._level_squares(i))
            elif i in self._wide:
                widths = [self._design.parts[j].width for j in self._wide]
                own = self._count + sum(widths[: self._wide.index(i)]) + np.arange(part.width)
                moved = sum(x.given(own, others).step()[2] for x in self._periods)
                moved -= max(self._whole.given(own, others).step()[2], 0)  # that is shape
                # The noise of many columns can hide a change that the size alone shows.
                squares = max(squares, moved)
        curve = _curve(*ends, middle, fitted, change, error)
        unit = "coefficient" if self._has_coefficient(part) else "log hazard"
        return self._size(part, "time", unit, squares, scale, effect, curve)

    def shape(self, i: int) -> Size:
        """Measure how far the effect of a term of one variable is from its fitted shape."""
        part = self._design.parts[i]
        inputs = self._inputs[i]
        x = inputs.variables[0]
        used = np.arange(0, len(x), len(x) // _MOST_ROWS + 1)
        used = used if inputs.by is None else used[inputs.by[used] != 0]
        events = np.intersect1d(used, self._table.outcome.cases)
        points = cut_points(x[events if len(events) > _EVENTS else used], self._at_most(RANGES))[0]
        bins = pd.Categorical.from_codes(np.searchsorted(points[:-1], x), np.arange(len(points)))
        marks = Part(replace(part.term, kind=RANDOM), levels=bins.categories)
        added = self._beside_sizes([marks], [Inputs((bins,), inputs.by)])
        cuts = self._cuts[[0, -1]]
        [found] = by_period(
            self._scores.each(lambda s: partial(_by_period, s, cuts, added.part(s.sets)))
        )
        own = _Moments.of(found).given(
            self._count + np.arange(len(points)), np.delete(np.arange(self._count), i)
        )
        change, cov, squares = own.step()
        if inputs.by is None:  # only differences have a meaning
            shares = np.maximum(own.information.diagonal(), 1e-300)
            centring = np.eye(len(points)) - shares / shares.sum()
            change = centring @ change
            cov = centring @ cov @ centring.T
        ranges = pd.Series(x[used]).groupby(bins.codes[used]).agg(["min", "max", "median"])
        low, high, middle = ranges.reindex(range(len(points))).to_numpy().T
        fitted = part.times(self._coef[self._design.slices[i]])(Inputs((middle.copy(),)))
        curve = _curve(low, high, middle, fitted, change, np.sqrt(np.maximum(cov.diagonal(), 0)))
        return self._size(part, "shape", "log hazard", squares, self._unit, self._spread(i), curve)

    def _size(
        self,
        part: Part,
        over: str,
        unit: str,
        squares: float,
        scale: float,
        effect: float,
        curve: pd.DataFrame,
    ) -> Size:
        squares = max(squares, 0)
        events = self._table.outcome.n_events
        size = float(np.sqrt(squares / scale))
        return Size(part.term.label, over, unit, size, effect, squares / (2 * events), curve)

    def _at_most(self, most: int) -> int:
        return int(np.clip(self._table.outcome.n_events // _EVENTS, 2, most))

    @staticmethod
    def _has_coefficient(part: Part) -> bool:
        return part.term.kind == TIME_VARYING or (part.term.kind == LINEAR and part.levels is None)

    def _spread(self, i: int) -> float:
        """The standard deviation of a term's fitted effect within the sets."""
        part = self._design.parts[i]
        coef = self._coef[self._design.slices[i]]
        squares = self._information[i]
        return float(
            np.sqrt(squares / self._unit) * (abs(coef[0]) if self._has_coefficient(part) else 1)
        )

    def _beside_sizes(self, parts: Sequence[Part], inputs: Sequence[Inputs]) -> Regressors:
        sizes = [
            Inputs((x.by if part.term.kind == TIME_VARYING else x.variables[0],))
            if self._has_coefficient(part)
            else Inputs((_Effect(part, self._coef[at], x),))
            for (part, at), x in zip(self._design.blocks(), self._inputs, strict=True)
        ]
        plain = [Part(INTERCEPT)] * self._count
        return Regressors([*plain, *parts], [*sizes, *inputs], self._pairs)

    def _level_squares(self, i: int) -> float:
        """Estimate the variance of the levels' effects between periods, times their information."""
        at = self._design.slices[i]
        chunks = self._scores.each(lambda span: partial(_levels_by_period, span, self._cuts, at))
        score, information, cross = np.stack([np.array(x) for x in by_period(chunks)], axis=1)
        share = information / np.maximum(information.sum(axis=0), 1e-300)
        squares = (score - share * score.sum(axis=0)) ** 2
        noise = cross * (1 - 2 * share) + share**2 * cross.sum(axis=0)
        weights = 1 / (1 + information)  # so that one event of a rare level cannot decide
        signal = np.sum(weights * information**2 * (1 - share))
        return float(np.sum(weights * (squares - noise)) / (signal or 1) * information.sum())


@dataclass(frozen=True, eq=False)
class _Effect:
    """A term's part of the log hazard, as a column that is computed for one chunk at a time."""

    part: Part
    coef: Floats
    inputs: Inputs

    def __getitem__(self, rows: slice) -> Floats:
        return self.part.times(self.coef)(self.inputs[rows])


def _curve(
    low: Floats, high: Floats, x: Floats, fitted: Floats, change: Floats, error: Floats
) -> pd.DataFrame:
    columns = {"from": low, "to": high, "x": x, "fitted": fitted}
    return pd.DataFrame(columns | {"estimate": fitted + change, "std_error": error})


def _periods_of(span: Span, cuts: Ints, point: Point) -> Iterator[tuple[int, Point, Ints]]:
    for number, instants, sets in span.periods(cuts):
        yield (
            number,
            point.sets(sets),
            span.instants[instants.start : instants.stop + 1] - sets.start,
        )


def _by_period(
    span: Span, cuts: Ints, added: Regressors, point: Point
) -> Iterator[tuple[int, tuple[Floats, ...]]]:
    for number, own, runs in _periods_of(span, cuts, point.with_columns(added.differences())):
        crosses = (score_cross(x, own) for x in (np.arange(len(own.likelihood) + 1), runs))
        yield number, (own.gradient, own.information, *crosses, np.array(len(runs) - 1))


def _levels_by_period(
    span: Span, cuts: Ints, at: slice, point: Point
) -> Iterator[tuple[int, tuple[Floats, ...]]]:
    levels = point.with_columns(point.likelihood.differences.columns(at))
    for number, own, runs in _periods_of(span, cuts, levels):
        yield number, level_moments(own, runs)


def level_moments(point: Point, runs: Ints) -> tuple[Floats, Floats, Floats]:
    """Return the score of each sparse column, and the diagonals of I and J."""
    information = information_at(point).diagonal()
    if len(runs) <= FEWEST_INSTANTS:
        return point.gradient, information, information
    return point.gradient, information, point.summed_scores(runs).sparse.power(2).sum(axis=0)


def _unit_information(point: Point) -> float:
    return float(point.set_variances().sum())
