"""A formula's terms joined with their true values."""

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, reduce
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats
from remgof_r.covariates.expression import Expression, parse_expression, product_of
from remgof_r.covariates.syntax import has_operator, parse_text
from remgof_r.covariates.values import Values, as_factor
from remgof_r.design.formula import LINEAR, OFFSET, RANDOM, TIME, Term, factor_texts, parse_term
from remgof_r.design.groups import (
    by_row,
    cell_name,
    flat_labels,
    per_label,
    period_length,
    period_numbers,
)
from remgof_r.design.parts import product_inputs, read_inputs
from remgof_r.errors import DataError, FormulaError, listing
from remgof_r.events.labels import label_codes
from remgof_r.risk.modes import ROLES
from remgof_r.simulation.columns import Columns, SetColumns
from remgof_r.table.scope import TableScope

_Function = Callable[..., Floats]


class Factor:
    """A function of some expressions. With `every`, it is constant within periods that long."""

    def __init__(
        self,
        columns: Columns,
        function: _Function,
        *variables: Expression,
        every: float | None = None,
    ) -> None:
        self._function = function
        self._variables = variables
        self.every = every
        self.columns, self.statistics = columns.needs(variables)
        self.shape = columns.shape(self.columns)

    def evaluate(self, rows: TableScope) -> Floats:
        """Return one number a row."""
        return self._function(*(variable.evaluate(rows) for variable in self._variables))


class SummedFactor(Factor):
    """A random effect on hyperedges, each of which may have several levels."""

    def __init__(self, columns: Columns, function: _Function, term: Term) -> None:
        super().__init__(columns, function)
        self._term = replace(term, by=None, every=None)
        self._is_timed = term.every
        if term.names_actor and "actor" not in columns.names:
            self._term = replace(self._term, actors="one-mode")

    def evaluate(self, rows: TableScope) -> Floats:
        """Return one number a row."""
        levels = read_inputs(self._term, rows).variables[0]
        labels = flat_labels(levels)[0]
        time = per_label(levels, rows.column("time"))
        return by_row(levels, self._function(labels, *([time] if self._is_timed else [])))


@dataclass(frozen=True)
class Effect:
    """One term of the log hazard: the product of its factors."""

    label: str
    factors: tuple[Factor, ...]  # the term's function, then its `by` variable if it has one

    def evaluate(self, rows: TableScope) -> Floats:
        """Return one number a row."""
        return reduce(product, (factor.evaluate(rows) for factor in self.factors))


def product(values: Floats, by: Floats) -> Floats:
    """Multiply. Where `by` is 0 the product is 0, even if `values` is missing or infinite."""
    return np.where(by == 0, 0.0, values * by)


def is_real(value: object) -> bool:
    """Whether `value` is one finite number."""
    return isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(float(value))


def read_effects(
    effects: Mapping[str, Any], baseline: Any, columns: Columns, rng: np.random.Generator
) -> list[Effect]:
    """Check the user's model and return the terms of its log hazard."""
    if not isinstance(effects, Mapping):
        raise FormulaError(
            "effects maps each term to its true value, as in {'reciprocity()': 1.5}."
        )
    found = {"baseline=": [Effect("baseline=", (_baseline(baseline, columns),))]}
    for text, truth in effects.items():
        is_sum = has_operator(parse_text(text), ast.Add)
        if is_sum or (key := ":".join(factor_texts(text))) in found:
            raise FormulaError(f"In effects, give each term one entry of its own: see {text!r}.")
        found[key] = _effects(parse_term(text), truth, columns, rng)
    return [effect for added in found.values() for effect in added]


def _effects(term: Term, truth: Any, columns: Columns, rng: np.random.Generator) -> list[Effect]:
    """Return the effects whose sum is the term: for re(actor) one for each end, else one."""
    label = term.label
    summed = [term.variables]
    every = None
    written = term
    if term.k and term.by is not None and isinstance(truth, Mapping):
        curves = _curves(term, truth)
        return [Effect(label, (Factor(columns, curves, term.by, *term.variables),))]
    if term.is_product and isinstance(truth, Mapping | pd.Series):
        return [Effect(label, (Factor(columns, _by_cell(label, truth), *term.variables),))]
    if term.is_product:
        summed = [(product_of(term.variables),)]
    if term.names_actor and "actor" not in columns.names:
        summed = [(parse_expression(role),) for role in ROLES]
        term = replace(term, variables=summed[0])
    if term.every is None:
        function = _function(term, truth, columns, rng)
    else:
        every = period_length(term, None)
        summed = [(*x, TIME) for x in summed]
        function = _by_period(term, every, truth, columns, rng)
    by = [] if term.by is None else [Factor(columns, _scaled(label, 1.0), term.by)]
    if isinstance(columns, SetColumns) and term.kind == RANDOM:
        return [Effect(label, (SummedFactor(columns, function, written), *by))]
    return [Effect(label, (Factor(columns, function, *x, every=every), *by)) for x in summed]


def _curves(term: Term, truth: Mapping[Any, Any]) -> _Function:
    """Return the function of labels and variables that gives each label its own curve."""
    label = term.label
    if not truth or not all(map(callable, truth.values())):
        raise FormulaError(f"{label} needs a function for each label in effects.")
    curves = [_checked(label, function) for function in truth.values()]
    find = _Levels(label, {name: i for i, name in enumerate(truth)})

    def call(labels: Values, *variables: Values) -> Floats:
        if not isinstance(labels, pd.Categorical):
            raise FormulaError(
                f"{label} has a function for each label, but its column holds numbers. "
                "Give one function, or make labels of the numbers with factor()."
            )
        places = find(labels)
        values = np.full(len(labels), np.nan)
        for i, curve in enumerate(curves):
            if (rows := places == i).any():
                values[rows] = curve(*(x[rows] for x in variables))
        return values

    return call


def _by_cell(label: str, truth: Any) -> _Function:
    """Return the function of a product's factors that has a coefficient for each cell."""
    named = {cell_name(x) if isinstance(x, tuple) else x: value for x, value in truth.items()}
    coefficients = _Levels(label, named)

    def call(*factors: Values) -> Floats:
        inputs = product_inputs(factors)
        if not inputs.labelled:
            raise FormulaError(
                f"{label} has a coefficient for each label, but its factors hold numbers. "
                "Give one coefficient, or make labels of the numbers with factor()."
            )
        values = coefficients(inputs.variables[0])
        return values if inputs.by is None else product(values, inputs.by)

    return call


def _by_period(
    term: Term, every: float, truth: Any, columns: Columns, rng: np.random.Generator
) -> _Function:
    """Return the function of levels and times that has a random effect for each period."""

    @cache
    def effect(period: int) -> _Function:
        return _random(term, truth(period) if callable(truth) else truth, columns, rng)

    if not (callable(truth) or (is_real(truth) and truth >= 0)):
        raise FormulaError(
            f"{term.label} needs a standard deviation in effects, or a function that takes the "
            "number of a period, from 0, and returns the effects of the levels in it."
        )

    def call(levels: Values, time: Floats) -> Floats:
        values = np.empty(len(time))
        for period, rows in pd.Series(time).groupby(period_numbers(time, every)).indices.items():
            values[rows] = effect(int(period))(levels[rows])
        return values

    return call


def _baseline(baseline: Any, columns: Columns) -> Factor:
    if callable(baseline):
        rate = _checked("baseline=", baseline)
        return Factor(columns, lambda t: np.log(rate(t)), parse_expression("time"))
    if not is_real(baseline) or baseline <= 0:
        raise DataError(
            f"baseline={baseline!r} is not a hazard. Give a positive number, not its logarithm, "
            "or a function of time."
        )
    return Factor(columns, _scaled("baseline=", np.log(baseline)), parse_expression("1"))


def _function(term: Term, truth: Any, columns: Columns, rng: np.random.Generator) -> _Function:
    label = term.label
    if term.kind == OFFSET:
        if truth is not None:
            raise FormulaError(f"{label} has no coefficient. Give it None in effects.")
        return _scaled(label, 1.0)
    if term.kind == RANDOM:
        return _random(term, truth, columns, rng)
    if term.kind != LINEAR:
        if not callable(truth):
            raise FormulaError(f"{label} needs a function in effects, such as numpy.sin.")
        return _checked(label, truth)
    if isinstance(truth, Mapping | pd.Series):
        return _Levels(label, truth)
    if not is_real(truth):
        raise FormulaError(
            f"{label} needs a finite coefficient in effects, not {truth!r}. "
            "For a function, write the term as s(x) or tv(x)."
        )
    return _scaled(label, float(truth))


def _random(term: Term, truth: Any, columns: Columns, rng: np.random.Generator) -> _Function:
    group = term.variables[0].text
    if is_real(truth) and truth >= 0:
        return _Levels(term.label, {}, lambda size: rng.normal(0.0, truth, size))
    by_position = ROLES if isinstance(columns, SetColumns) else (*ROLES, "dyad")
    if group in by_position and (np.ndim(truth) or isinstance(truth, Mapping)):
        values = columns.in_actor_order(truth, f"The effect {term.label}")
        if values.ndim == (2 if group == "dyad" else 1) and values.dtype.kind in "iuf":
            flat = values.astype(float).ravel()
            return lambda levels: np.asarray(flat[levels.codes])
    elif isinstance(truth, Mapping | pd.Series):
        return _Levels(term.label, truth)
    raise FormulaError(
        f"{term.label} needs a standard deviation in effects, or a number for each level: an "
        "array for sender, receiver, actor and dyad, and a mapping for any other group."
    )


class _Levels:
    """Looks up a number for each level; a new level is drawn once, or is an error."""

    def __init__(self, label: str, given: Any, draw: Callable[[int], Floats] | None = None) -> None:
        if not all(is_real(value) for _, value in given.items()):
            raise FormulaError(f"{label} needs a finite number for each level in effects.")
        self._label = label
        self._draw = draw
        self._known = pd.Series(given, dtype=float)
        self._levels = pd.Index([])
        self._table = np.array([np.nan])

    def __call__(self, values: Values) -> Floats:
        factor = as_factor(values)
        if not factor.categories.equals(self._levels):
            self._levels = factor.categories
            self._table = np.append(self._look_up(self._levels), np.nan)
        return np.asarray(self._table[factor.codes])

    def _look_up(self, levels: pd.Index) -> Floats:
        if self._draw is None:
            places = label_codes(levels, self._known.index)
            if (places < 0).any():
                raise FormulaError(
                    f"{self._label} has no value for {listing(levels[places < 0])} in effects. "
                    "Give every level one, with 0 for the reference."
                )
            return np.asarray(self._known.iloc[places])
        new = levels[~levels.isin(self._known.index)]
        drawn = pd.Series(self._draw(len(new)), index=new)
        self._known = pd.concat([self._known, drawn]) if len(self._known) else drawn
        return np.asarray(self._known.reindex(levels))


def _numbers(label: str, values: Values) -> Floats:
    if isinstance(values, pd.Categorical):
        raise FormulaError(
            f"{label} needs numbers, but its column holds labels. Pick out one with "
            "(x == 'label'), or map each label to its coefficient, or for a smooth to its function."
        )
    return np.asarray(values)


def _scaled(label: str, coefficient: float) -> Callable[[Values], Floats]:
    return lambda values: coefficient * _numbers(label, values)


def _checked(label: str, function: Callable[..., Any]) -> _Function:
    def call(*variables: Values) -> Floats:
        # Copies, because a function may work in place on what it is given.
        arguments = [_numbers(label, values).copy() for values in variables]
        shape = arguments[0].shape
        try:
            return np.broadcast_to(np.asarray(function(*arguments), dtype=float), shape)
        except (TypeError, ValueError) as error:
            raise FormulaError(
                f"The function for {label} failed: {error}. It must take {len(variables)} "
                "array(s) and return one as long: use NumPy's functions, and numpy.where for 'if'."
            ) from error

    return call
