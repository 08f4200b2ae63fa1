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

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats, Ints
from remgof_r.design.design import Part
from remgof_r.design.formula import INTERCEPT, LINEAR, RANDOM, TIME_VARYING
from remgof_r.design.inputs import Inputs, read_inputs
from remgof_r.diagnostics.covariate_tests import cut_points, in_ranges
from remgof_r.diagnostics.process import FEWEST_INSTANTS
from remgof_r.diagnostics.resampling.draws import check_instants, even_cuts
from remgof_r.diagnostics.scores import (
    ScoreTest,
    Span,
    Whitener,
    by_period,
    only_columns,
    scores_of,
)
from remgof_r.likelihood.chunks import Regressors
from remgof_r.likelihood.information import information_at, score_cross
from remgof_r.likelihood.likelihood import Point, total
from remgof_r.results.fit import Fit

_PERIODS = 10
_RANGES = 12
_EVENTS = 30  # in a period or a range, at least
_MOST_ROWS = 2_000_000  # from which the ranges of a variable are found

# Of some sets: the score, the information, the cross-products of the scores of the sets and of the
# instants, and the number of instants. All of them add up over chunks and periods.
_Sums = tuple[Any, ...]


class Size(NamedTuple):
    """One term's misfit, over time or in shape."""

    unit: str  # "coefficient" or "log hazard": that of `size` and `effect`
    squares: float  # d' H d without the noise: twice the gain in log-likelihood
    scale: float  # what it would be for a change of 1 everywhere
    effect: float  # the root mean square of the fitted effect
    curve: pd.DataFrame  # from, to, x, fitted, estimate and std_error


class _NewtonStep:
    """The step of the `moved` columns, after the `others` are projected out."""

    def __init__(self, sums: _Sums, moved: Ints | list[int], others: Ints) -> None:
        score, information, of_sets, of_instants, count = sums
        curvature = (information + of_sets) / 2
        noise = information
        if count >= FEWEST_INSTANTS:  # J must not hold the misfit, so the scores are centred
            noise = (of_instants - np.outer(score, score) / count) * count / (count - 1)
        projection = np.eye(len(score))[moved]
        rows = curvature[others]
        projection[:, others] -= Whitener.of(rows[:, others]).solve(rows[:, moved]).T
        score = projection @ score
        noise = projection @ noise @ projection.T
        remaining = projection @ curvature @ projection.T
        test = ScoreTest(score, remaining, curvature[moved][:, moved])
        inverse = test.inverse
        self.change = inverse @ score
        self.squares = test.statistic - float(np.vdot(inverse, noise))
        self.weights = remaining.diagonal() * (test.df > 0)
        # In few events J can be too small by chance, and with ties I is too small.
        self.covariance = max(inverse, inverse @ noise @ inverse, key=np.trace)


class Sizes:
    """Measures the terms of one fit. The first columns of all its sums are the terms' sizes."""

    def __init__(self, model: Fit) -> None:
        self._scores = scores_of(model)
        check_instants(self._scores)
        self._outcome = model.data.outcome
        self._terms = [
            _FittedTerm(part, at, model.coef[at], read_inputs(part.term, model.data.scope))
            for part, at in model.design.blocks()
        ]
        self._cuts = even_cuts(self._outcome.n_instants, self._at_most(_PERIODS))
        self._periods = self._sums(self._cuts, [], [])
        # The information of a column whose variance within each set is 1.
        self._unit = self._scores.point.summed(_unit_information)

    def drift(self, i: int) -> Size:
        """Measure how the effect of a term changes over time."""
        term = self._terms[i]
        part = term.part
        steps = [_NewtonStep(sums, [i], self._others(i)) for sums in self._periods]
        squares = sum(step.squares for step in steps)
        error = np.sqrt([step.covariance.item() or np.nan for step in steps])
        change = np.array([step.change.item() for step in steps])
        change[np.isnan(error)] = np.nan  # in that period, the term does not vary by itself
        first = self._cuts[:-1]
        last = self._cuts[1:] - 1
        low, high, middle = self._outcome.instant_times[[first, last, (first + last) // 2]]
        if term.has_coefficient:
            fitted = term.at(middle if part.spline else np.ones(len(middle)))
            weights = np.concatenate([step.weights for step in steps])
            scale = max(weights.sum(), 1e-300)
            # The intercept's value depends on the unit of time, so it is compared with 1.
            effect = 1.0 if part.term == INTERCEPT else math.sqrt(weights @ fitted**2 / scale)
            curve = _curve(low, high, middle, fitted, change, error)
            return Size("coefficient", squares, scale, effect, curve)
        # The single columns can show more than the size. But their noise can also hide its change.
        if part.term.kind == RANDOM:
            squares = max(squares, self._drift_of_levels(term.columns))
        elif part.width > 1:
            squares = max(squares, self._drift_of_columns(i))
        effect = self._deviation(i)
        curve = _curve(low, high, middle, effect, change * effect, error * effect)
        return Size("log hazard", squares, self._unit, effect, curve)

    def shape(self, i: int) -> Size:
        """Measure how far the effect of a term of one variable is from its fitted shape."""
        term = self._terms[i]
        x = term.inputs.variables[0]
        by = term.inputs.by
        used = np.arange(0, len(x), len(x) // _MOST_ROWS + 1)
        if by is not None:
            used = used[by[used] != 0]
        events = np.intersect1d(used, self._outcome.cases)
        points, _ = cut_points(x[events if len(events) > _EVENTS else used], self._at_most(_RANGES))
        part, ranges = in_ranges(term.part.term, term.inputs, points)
        [sums] = self._sums(self._cuts[[0, -1]], [part], [ranges])
        step = self._step_of_added(sums, i)
        centring = np.eye(len(points))
        if by is None:  # only differences have a meaning
            weights = np.maximum(step.weights, 1e-300)
            centring -= weights / weights.sum()
        error = np.sqrt(np.diag(centring @ step.covariance @ centring.T).clip(0))
        by_range = pd.Series(x[used]).groupby(ranges.variables[0][used], observed=False)
        low, high, middle = by_range.agg(["min", "max", "median"]).to_numpy().T
        curve = _curve(low, high, middle, term.at(middle.copy()), centring @ step.change, error)
        return Size("log hazard", step.squares, self._unit, self._deviation(i), curve)

    def _sums(self, cuts: Ints, parts: list[Part], inputs: list[Inputs]) -> list[_Sums]:
        """Return each period's sums, for the sizes of all terms and then these further columns."""
        sizes = [term.size_column for term in self._terms]
        added = Regressors(
            [Part(INTERCEPT)] * len(sizes) + parts, sizes + inputs, self._outcome.pairs
        )
        sums = self._scores.each(lambda span: partial(_sums, span, cuts, added.part(span.sets)))
        return list(by_period(sums))

    def _others(self, i: int) -> Ints:
        return np.delete(np.arange(len(self._terms)), i)

    def _step_of_added(self, sums: _Sums, i: int) -> _NewtonStep:
        """The further columns take the place of term i."""
        return _NewtonStep(sums, np.arange(len(self._terms), len(sums[0])), self._others(i))

    def _at_most(self, most: int) -> int:
        return int(np.clip(self._outcome.n_events // _EVENTS, 2, most))

    def _deviation(self, i: int) -> float:
        """The standard deviation of a term's fitted effect within the sets."""
        term = self._terms[i]
        information = sum(matrix[i, i] for _, matrix, *_ in self._periods)
        factor = abs(term.coef[0]) if term.has_coefficient else 1
        return float(factor * np.sqrt(information / self._unit))

    def _drift_of_columns(self, i: int) -> float:
        term = self._terms[i]
        periods = self._sums(self._cuts, [term.part], [term.inputs])
        # What all periods have in common is a misfit in shape.
        common = max(self._step_of_added(total(periods), i).squares, 0)
        return sum(self._step_of_added(sums, i).squares for sums in periods) - common

    def _drift_of_levels(self, columns: slice) -> float:
        """Estimate the variance of the levels' effects between periods, times their information."""
        sums = self._scores.each(lambda span: partial(_level_sums, span, self._cuts, columns))
        score, information, cross = np.stack(list(by_period(sums)), axis=1)
        share = information / np.maximum(information.sum(axis=0), 1e-300)
        squares = (score - share * score.sum(axis=0)) ** 2
        noise = cross * (1 - 2 * share) + share**2 * cross.sum(axis=0)
        weights = 1 / (1 + information)  # so that one event of a rare level cannot decide
        signal = np.sum(weights * information**2 * (1 - share))
        return float(np.sum(weights * (squares - noise)) / (signal or 1) * information.sum())


@dataclass(frozen=True, eq=False)
class _FittedTerm:
    """A term with its estimates. Its slices are its part of the log hazard on those rows."""

    part: Part
    columns: slice
    coef: Floats
    inputs: Inputs

    def __getitem__(self, rows: slice) -> Floats:
        return self.part.times(self.coef)(self.inputs[rows])

    def at(self, values: Floats) -> Floats:
        """Return the effect at some values of the variable."""
        return self.part.times(self.coef)(Inputs((values,)))

    @property
    def has_coefficient(self) -> bool:
        """Whether the term is one variable times a number, which may change over time."""
        kind = self.part.term.kind
        return kind == TIME_VARYING or (kind == LINEAR and self.part.levels is None)

    @property
    def size_column(self) -> Inputs:
        """The column whose coefficient makes the term larger or smaller."""
        if self.part.term.kind == TIME_VARYING:
            return Inputs((self.inputs.by,))
        # The effect is computed for one chunk at a time.
        return Inputs((self.inputs.variables[0] if self.has_coefficient else self,))


def _curve(
    low: Floats, high: Floats, x: Floats, fitted: Floats | float, change: Floats, error: Floats
) -> pd.DataFrame:
    columns = {"from": low, "to": high, "x": x, "fitted": fitted}
    return pd.DataFrame(columns | {"estimate": fitted + change, "std_error": error})


def _periods_of(span: Span, cuts: Ints, point: Point) -> Iterator[tuple[int, Point, Ints]]:
    """Yield each period's number, its sets, and the edges of its instants among those."""
    for number, instants, sets in span.periods(cuts):
        edges = span.instants[instants.start : instants.stop + 1] - sets.start
        yield number, point.sets(sets), edges


def _sums(span: Span, cuts: Ints, added: Regressors, point: Point) -> Iterator[tuple[int, _Sums]]:
    for number, period, edges in _periods_of(span, cuts, point.with_columns(added.differences())):
        of_sets = score_cross(np.arange(edges[-1] + 1), period)
        of_instants = score_cross(edges, period)
        yield number, (period.gradient, period.information, of_sets, of_instants, len(edges) - 1)


def _level_sums(
    span: Span, cuts: Ints, columns: slice, point: Point
) -> Iterator[tuple[int, Floats]]:
    for number, period, edges in _periods_of(span, cuts, only_columns(point, columns)):
        yield number, level_moments(period, edges)


def level_moments(point: Point, instants: Ints) -> Floats:
    """Return three rows: the score of each sparse column, and the diagonals of I and J."""
    information = information_at(point).diagonal()
    cross = information
    if len(instants) > FEWEST_INSTANTS:
        cross = point.summed_scores(instants).sparse.power(2).sum(axis=0)
    return np.array([point.gradient, information, cross])


def _unit_information(point: Point) -> float:
    return float(point.set_variances().sum())
