"""The model to simulate from: its columns, and its terms joined with their true values."""

from __future__ import annotations

import ast
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial, reduce
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats
from remgof_r.covariates.exogenous import Attribute, array_attributes
from remgof_r.covariates.expression import Expression, parse_expression, product_of
from remgof_r.covariates.statistic import Custom, CustomStatistic, Statistic
from remgof_r.covariates.syntax import has_operator, parse_text
from remgof_r.covariates.values import CALENDAR, Values, as_factor
from remgof_r.design.formula import LINEAR, OFFSET, RANDOM, TIME, Term, factor_texts, parse_term
from remgof_r.design.inputs import cell_name, period_length, period_numbers, product_inputs
from remgof_r.errors import DataError, FormulaError, listing, suggest
from remgof_r.events.labels import label_codes
from remgof_r.events.stream import Stream
from remgof_r.risk.at_risk import AtRisk
from remgof_r.risk.lookup import ROLES
from remgof_r.risk.members import DyadMembers, Dyads
from remgof_r.table.lifting import new_scope
from remgof_r.table.rows import Rows
from remgof_r.table.scope import Definition, TableScope

_Function = Callable[..., Floats]


@dataclass(frozen=True)
class Factor:
    """A number for each row, and what it depends on."""

    evaluate: Callable[[TableScope], Floats]
    reads: Collection[str] = ()  # has "sender", "receiver", "time" and "type" if it depends on them
    statistics: Collection[Statistic] = ()
    every: float | None = None  # the length of the periods within which it is constant in time


@dataclass(frozen=True)
class Effect:
    """One term of the log hazard: the product of its factors."""

    label: str
    factors: list[Factor]  # the term's function, then its `by` variable if it has one

    def evaluate(self, rows: TableScope) -> Floats:
        """Return one number a row."""
        return reduce(product, (factor.evaluate(rows) for factor in self.factors))


@dataclass
class Columns:
    """Gives any rows the covariates of `template`, whose own rows are not used."""

    risk: AtRisk
    template: TableScope
    all_dyads: pd.CategoricalDtype | None = None  # see `DyadMembers`

    def scope_of(self, rows: Rows) -> TableScope:
        """Add the covariates. A missing value is an error only in the hazard of a row at risk."""
        return self.template.repeated_on(replace(new_scope(rows), allows_missing=True))

    def scope(self, stream: Stream, statistics: Mapping[Statistic, Floats]) -> TableScope:
        """Return dyads at given times, with given statistics, as rows to evaluate terms on."""
        risk = self.risk
        rows = self.template.rows
        dyads = Dyads(stream.sender, stream.receiver, stream.type if risk.types else None)
        rows = replace(
            rows,
            sizes=np.ones_like(stream.tick),
            time=stream.time,
            tick=stream.tick,
            members=DyadMembers(
                dyads,
                risk.actors,
                risk.types,
                rows.directed,
                all_dyads=self.all_dyads,
                sequences=risk.sequences,
            ),
            given_statistics=statistics,
        )
        return self.scope_of(rows)

    def factor(
        self, function: _Function, *variables: Expression, every: float | None = None
    ) -> Factor:
        """Return a function of some expressions, and follow these to all that they depend on."""
        reads, statistics, covariates = self.template.sources(variables)
        if "dyad" in reads:
            reads.update(ROLES)
        if reads.intersection(CALENDAR):
            reads.add("time")
        rows = self.template.rows
        if reads.intersection(rows.type_names):
            reads.add("type")
        if rows.sequences and reads & {
            *rows.sequences.columns,
            *rows.log_names.values(),
            *CALENDAR,
        }:
            reads.add("sender")  # whose sequence decides
        for covariate in covariates:
            definition = covariate.definition
            if isinstance(definition, CustomStatistic):
                statistics.append(Custom(definition, self.risk.actors))
            if isinstance(definition, Attribute):
                reads.update(definition.ends or ["sender"] * (rows.sequences is not None))
                if definition.keys.timeline:
                    reads.add("time")
        return Factor(
            lambda rows: function(*(x.evaluate(rows) for x in variables)), reads, statistics, every
        )

    def period(self, term: Term) -> float | None:
        """Return the length of a random term's periods, if it has them."""
        return period_length(term, self.template.rows.clock) if term.every else None


class GivenColumns(Columns):
    """The columns of a model that is written out: the built-in ones, and those of `covariates`."""

    by_position: tuple[str, ...] = (*ROLES, "dyad")  # groups whose effects can be given as an array

    def __init__(self, risk: AtRisk, covariates: Mapping[str, Any]) -> None:
        no_rows = Rows(np.arange(0), None, None, None)
        all_dyads = pd.CategoricalDtype(pd.RangeIndex(len(risk.actors) ** 2))
        super().__init__(risk, TableScope(no_rows), all_dyads)
        self.names = ["time", "sender", "receiver", "dyad"]
        if risk.types:
            self.names.append("type")
        for name, given in covariates.items():
            if isinstance(given, CustomStatistic):
                self._define(name, given)
            else:
                array = self.in_actor_order(given, f"The covariate {name!r}")
                for column, attribute in array_attributes(name, array, risk.actors):
                    self._define(column, attribute)

    def _define(self, name: str, definition: Definition) -> None:
        if name in self.names or name == "type":
            raise DataError(f"There is a column {name!r} already. Rename the covariate.")
        self.names.append(name)
        self.template = self.template.defining(name, definition)

    def check_column(self, name: str) -> None:
        """Refuse a name that is no column."""
        if name not in self.names:
            raise FormulaError(
                f"There is no column {name!r}. {suggest(name, self.names)} "
                "Columns come from covariates=, and a statistic needs brackets."
            )

    def random_factors(self, term: Term, function: _Function) -> list[Factor]:
        """Apply a function to a random term's levels, and to the time if the term has periods.

        re(actor) is a sum of two factors, so that neither needs a number for each dyad.
        """
        groups = map(parse_expression, ROLES) if term.actors else term.variables
        time = [TIME] if term.every else []
        return [self.factor(function, group, *time, every=self.period(term)) for group in groups]

    def in_actor_order(self, given: object, what: str) -> np.ndarray:
        """Return one value an actor or a dyad. pandas objects are matched by their labels."""
        actors = self.risk.actors
        n = len(actors)
        if isinstance(given, Mapping):
            given = pd.Series(given)
        if isinstance(given, pd.Series | pd.DataFrame):
            places = [label_codes(actors, axis) for axis in given.axes]
            for place, axis in zip(places, given.axes, strict=True):
                wrong = [*actors[place < 0], *axis[axis.duplicated()]]
                if wrong:
                    raise DataError(f"{what} must list each actor once: see {listing(wrong)}.")
            given = given.to_numpy()[np.ix_(*places)]
        array = np.asarray(given)
        if array.shape not in ((n,), (n, n)):
            raise DataError(
                f"{what} has shape {array.shape}. Give one value an actor, ({n},), "
                f"or one a dyad, ({n}, {n}), with senders in rows."
            )
        return array


def product(values: Floats, by: Floats) -> Floats:
    """Multiply. Where `by` is 0 the product is 0, even if `values` is missing or infinite."""
    return np.where(by == 0, 0.0, values * by)


def is_real(value: object) -> bool:
    """Whether `value` is one finite number."""
    return isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(float(value))


def baseline_effect(baseline: Any, columns: Columns) -> Effect:
    """Check the argument `baseline`, and return its term of the log hazard."""
    label = "baseline="
    if callable(baseline):
        rate = _checked(label, baseline)
        return Effect(label, [columns.factor(lambda time: np.log(rate(time)), TIME)])
    if not is_real(baseline) or baseline <= 0:
        raise DataError(
            f"baseline={baseline!r} is not a hazard. Give a positive number, not its logarithm, "
            "or a function of time."
        )
    return Effect(label, [Factor(lambda rows: np.full(rows.size, np.log(float(baseline))))])


def read_effects(
    effects: Mapping[str, Any], columns: GivenColumns, rng: np.random.Generator
) -> list[Effect]:
    """Check the user's terms and their true values, and return them as effects."""
    if not isinstance(effects, Mapping):
        raise FormulaError(
            "effects maps each term to its true value, as in {'reciprocity()': 1.5}."
        )
    seen = set()
    terms = []
    for text, truth in effects.items():
        if has_operator(parse_text(text), ast.Add) or (key := ":".join(factor_texts(text))) in seen:
            raise FormulaError(f"In effects, give each term one entry of its own: see {text!r}.")
        seen.add(key)
        term = parse_term(text)
        if term.names_actor and "actor" not in columns.names:
            term = replace(term, actors="one-mode")
        for name in columns.template.sources(term.expressions).columns:
            if name in CALENDAR:
                raise FormulaError(
                    f"{name} needs dates, but simulated times are numbers. Write the cycle on "
                    "their scale, as in time % 24."
                )
            columns.check_column(name)
        terms += [Effect(term.label, x) for x in _products(term, truth, columns, rng)]
    return terms


def _products(
    term: Term, truth: Any, columns: GivenColumns, rng: np.random.Generator
) -> list[list[Factor]]:
    """Write a term as a sum of products of factors. Only re(actor) has more than one product."""
    label = term.label
    variables = term.variables
    if term.k and term.by is not None and isinstance(truth, Mapping):
        return [[columns.factor(_curves(label, truth), term.by, *variables)]]
    if term.is_product:
        if isinstance(truth, Mapping | pd.Series):
            return [[columns.factor(_by_cell(label, truth), *variables)]]
        variables = (product_of(variables),)
    by = [] if term.by is None else [columns.factor(partial(_numbers, label), term.by)]
    if term.kind != RANDOM:
        return [[columns.factor(_fixed(term, truth), *variables), *by]]
    read = _by_period if term.every else _random
    return [[x, *by] for x in columns.random_factors(term, read(term, truth, columns, rng))]


def _curves(label: str, truth: Mapping[Any, Any]) -> _Function:
    """Return the function of labels and variables that gives each label its own curve."""
    if not truth or not all(map(callable, truth.values())):
        raise FormulaError(f"{label} needs a function for each label in effects.")
    place_of = _LevelValues(label, {name: i for i, name in enumerate(truth)})

    def call(labels: Values, *variables: Values) -> Floats:
        if not isinstance(labels, pd.Categorical):
            raise FormulaError(
                f"{label} has a function for each label, but its column holds numbers. "
                "Give one function, or make labels of the numbers with factor()."
            )
        places = place_of(labels)
        values = np.full(len(labels), np.nan)
        for i, curve in enumerate(truth.values()):
            if (rows := places == i).any():
                values[rows] = _checked(label, curve)(*(x[rows] for x in variables))
        return values

    return call


def _by_cell(label: str, truth: Any) -> _Function:
    """Return the function of a product's factors that has a coefficient for each cell."""
    named = {cell_name(x) if isinstance(x, tuple) else x: value for x, value in truth.items()}
    coefficients = _LevelValues(label, named)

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


def _fixed(term: Term, truth: Any) -> _Function:
    """Return the function of an offset, a smooth or a linear term."""
    label = term.label
    if term.kind == OFFSET:
        if truth is not None:
            raise FormulaError(f"{label} has no coefficient. Give it None in effects.")
        return partial(_numbers, label)
    if term.kind != LINEAR:
        if not callable(truth):
            raise FormulaError(f"{label} needs a function in effects, such as numpy.sin.")
        return _checked(label, truth)
    if isinstance(truth, Mapping | pd.Series):
        return _LevelValues(label, truth)
    if not is_real(truth):
        raise FormulaError(
            f"{label} needs a finite coefficient in effects, not {truth!r}. "
            "For a function, write the term as s(x) or tv(x)."
        )
    return lambda values: float(truth) * _numbers(label, values)


def _random(term: Term, truth: Any, columns: GivenColumns, rng: np.random.Generator) -> _Function:
    """Return the function that gives each level its random effect."""
    group = term.variables[0].text
    if is_real(truth) and truth >= 0:
        return _LevelValues(term.label, {}, lambda size: rng.normal(0.0, truth, size))
    is_by_position = term.actors or group in columns.by_position
    if is_by_position and (np.ndim(truth) or isinstance(truth, Mapping)):
        values = columns.in_actor_order(truth, f"The effect {term.label}")
        if values.ndim == (2 if group == "dyad" else 1) and values.dtype.kind in "iuf":
            flat = values.astype(float).ravel()
            return lambda levels: flat[levels.codes]
    elif isinstance(truth, Mapping | pd.Series):
        return _LevelValues(term.label, truth)
    raise FormulaError(
        f"{term.label} needs a standard deviation in effects, or a number for each level: an "
        "array for sender, receiver, actor and dyad, and a mapping for any other group."
    )


def _by_period(
    term: Term, truth: Any, columns: GivenColumns, rng: np.random.Generator
) -> _Function:
    """Return the function of levels and times that has a random effect for each period."""
    every = period_length(term, None)

    @cache  # a period keeps the effects that were drawn for it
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


class _LevelValues:
    """Looks up a number for each level. A new level is drawn once, or is an error."""

    def __init__(self, label: str, given: Any, draw: Callable[[int], Floats] | None = None) -> None:
        if not all(is_real(value) for _, value in given.items()):
            raise FormulaError(f"{label} needs a finite number for each level in effects.")
        self._label = label
        self._draw = draw
        self._known = pd.Series(given, dtype=float)
        # The levels seldom change between calls, and there can be one for each dyad.
        self._levels = pd.Index([])
        self._table = np.array([np.nan])  # the last entry is for a missing label

    def __call__(self, values: Values) -> Floats:
        factor = as_factor(values)
        if not factor.categories.equals(self._levels):
            self._levels = factor.categories
            self._table = np.append(self._look_up(self._levels), np.nan)
        return np.asarray(self._table[factor.codes])

    def _look_up(self, levels: pd.Index) -> pd.Series:
        if self._draw is None:
            places = label_codes(levels, self._known.index)
            if (places < 0).any():
                raise FormulaError(
                    f"{self._label} has no value for {listing(levels[places < 0])} in effects. "
                    "Give every level one, with 0 for the reference."
                )
            return self._known.iloc[places]
        new = levels[~levels.isin(self._known.index)]
        drawn = pd.Series(self._draw(len(new)), index=new)
        self._known = pd.concat([self._known, drawn]) if len(self._known) else drawn
        return self._known.reindex(levels)


def _numbers(label: str, values: Values) -> Floats:
    if isinstance(values, pd.Categorical):
        raise FormulaError(
            f"{label} needs numbers, but its column holds labels. Pick out one with "
            "(x == 'label'), or map each label to its coefficient, or for a smooth to its function."
        )
    return np.asarray(values)


def _checked(label: str, function: Callable[..., Any]) -> _Function:
    """Wrap a user's function, so that it returns one float a row or fails with a remedy."""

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
