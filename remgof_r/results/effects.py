"""A term's estimated effect on the log hazard, with pointwise bands."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse as sp

from remgof_r.arrays import Floats, Ints
from remgof_r.design.design import Design, Part
from remgof_r.design.formula import LINEAR, RANDOM, factor_texts, split_level
from remgof_r.design.inputs import Inputs, period_length, split_periods
from remgof_r.errors import DataError, ModelError, check_choice, listing, suggest, warn
from remgof_r.events.clock import SECONDS, Clock, with_dates
from remgof_r.events.labels import as_series, label_codes, label_index
from remgof_r.events.times import to_time
from remgof_r.progress import with_progress
from remgof_r.uncertainty.errors import Clustering, unit_rows

if TYPE_CHECKING:
    from remgof_r.results.fit import Fit

_GRID = {1: 200, 2: 40, 3: 12}  # points along each variable, by the number of variables


@with_progress("Computing standard errors")
def term_effect(
    model: Fit,
    term: str | int,
    at: Any,
    elapsed: bool | str,
    reference: Any,
    level: float,
    clustered: Clustering,
) -> pd.DataFrame:
    """Return the table of `Fit.effect`. With `by`, it is the effect for by = 1."""
    design = model.design
    positions = design.find_all(term)
    part, columns = design.blocks()[positions[0]]
    if isinstance(term, str) and not split_level(term)[1] and part.term.labels:
        # The label of a smooth by labels stands for all its curves.
        curves = {
            design.parts[i].term.level: term_effect(
                model, i, at, elapsed, reference, level, clustered
            )
            for i in positions
        }
        stacked = pd.concat(curves, names=["level", None]).reset_index(0).reset_index(drop=True)
        return stacked.assign(level=label_index(stacked["level"], integers=True))
    clock = model.data.outcome.clock
    if elapsed:
        frame, inputs = _at_elapsed(part, at, model.decay_rate(term), elapsed, clock)
    else:
        frame, inputs = _at(part, at, clock)
    warn_outside(part, inputs)
    matrix = part.matrix(inputs)
    if reference is not None:
        place, base = _at(part, reference, clock)
        if len(place) != 1:
            raise DataError("reference must be one value of the term's variable, or one level.")
        matrix = matrix - part.matrix(base)[np.zeros(len(frame), int)]
    estimate = matrix @ model.coef[columns]
    spread = model.errors(clustered).of(columns, matrix)
    half = spread.quantile(level) * spread.error
    frame = frame.assign(
        estimate=estimate,
        std_error=spread.error,
        conf_low=estimate - half,
        conf_high=estimate + half,
    )
    if (noise := model.monte_carlo_covariance) is not None:
        frame["mc_error"] = np.sqrt(noise.variances(columns, matrix))
    if reference is None and (common := common_coefficient(design, part)) is not None:
        # A level's own coefficient is the common one plus its deviation.
        whole = slice(0, design.width)
        unit = unit_rows(whole)
        matrix = unit[[common] * len(frame)] + sp.csr_array(matrix) @ unit[columns]
        total = matrix @ model.coef
        spread = model.errors(clustered).for_levels.of(whole, matrix)
        half = spread.quantile(level) * spread.error
        frame = frame.assign(
            total=total, total_error=spread.error, total_low=total - half, total_high=total + half
        )
    return frame


def common_coefficient(design: Design, part: Part) -> int | None:
    """For re(group, by=x), return the column of the linear term x, if the model has it."""
    if part.term.kind != RANDOM or part.term.by is None:
        return None
    wanted = sorted(factor_texts(part.term.by.text))
    for other, at in design.blocks():
        factors = sorted(text for x in other.term.variables for text in factor_texts(x.text))
        if other.term.kind == LINEAR and other.levels is None and factors == wanted:
            return int(at.start)
    return None


def _at(part: Part, at: Any, clock: Clock | None) -> tuple[pd.DataFrame, Inputs]:
    """Return where to give the effect: as the first columns of its table, and as inputs."""
    levels = part.levels
    if levels is None:
        return _at_numbers(part, at, clock)
    term = part.term
    rows: Ints = np.arange(len(levels))
    if term.every is None:
        if isinstance(at, pd.DataFrame):
            at = at.to_numpy(object).ravel()
        if at is not None:
            rows = positions_of(at, levels, f"{term.label} has no level")
        frame = pd.DataFrame({"level": levels[rows]})
    else:
        groups, periods = split_periods(levels)
        if at is not None:
            rows = _chosen_periods(term.label, groups, periods, at)
        start = periods[rows] * period_length(term, clock)
        frame = pd.DataFrame({"level": groups[rows], "period": periods[rows], "start": start})
        if clock := with_dates(clock):
            frame["date"] = clock.dates(start)
    return frame, Inputs((pd.Categorical.from_codes(rows, levels),))


def positions_of(labels: Any, known: pd.Index, problem: str) -> Ints:
    """Find one label or several among the known ones. An error begins with `problem`."""
    labels = as_series(labels)
    codes = label_codes(labels, known)
    if (codes < 0).any():
        unknown = labels.tolist()[codes.argmin()]
        raise DataError(f"{problem} {unknown!r}. {suggest(unknown, known)}")
    return codes


def _chosen_periods(label: str, groups: pd.Index, periods: Ints, at: Any) -> Ints:
    """Find all periods of the levels in `at`, or the pairs in a table with `level` and `period`."""
    group_codes, known = groups.factorize()
    problem = f"{label} has no level"
    if not isinstance(at, pd.DataFrame | Mapping):
        return np.flatnonzero(np.isin(group_codes, positions_of(at, known, problem)))
    if not ("level" in at and "period" in at):
        raise DataError(f"For {label}, a table in `at` needs the columns level and period.")
    codes = positions_of(at["level"], known, problem)
    numbers = _numbers(at["period"]).ravel()
    if len(codes) != len(numbers) and 1 not in (len(codes), len(numbers)):
        raise DataError(f"For {label}, level and period in `at` must have one length.")
    wanted = pd.MultiIndex.from_arrays(np.broadcast_arrays(codes, numbers))
    rows: Ints = pd.MultiIndex.from_arrays([group_codes, periods.astype(float)]).get_indexer(wanted)
    if (rows < 0).any():
        code, period = wanted[rows.argmin()]
        raise DataError(
            f"{label} has no effect for {str(known[code])!r} in period {period:g}: no "
            "case or control has that pair. Leave out `at` to list the pairs."
        )
    return rows


def _at_numbers(part: Part, at: Any, clock: Clock | None) -> tuple[pd.DataFrame, Inputs]:
    """The values at which to give the effect: those asked for, or an even grid."""
    count = len(part.quantiles)
    of_time = [x.text for x in part.term.variables] == ["time"]
    if at is None:
        axes = [np.linspace(q[0], q[-1], _GRID[count]) for q in part.quantiles]
        values = [axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")]
    else:
        if isinstance(at, pd.DataFrame | Mapping):
            at = np.column_stack(_by_name(part, at, clock))
        elif of_time:
            at = to_time(at, clock, "at")
        points = _numbers(at)
        if (count > 1 or points.ndim > 1) and points.shape[-1] != count:
            raise DataError(f"For {part.term.label}, `at` needs {count} column(s), one a variable.")
        values = list(np.ascontiguousarray(points.reshape(-1, count).T))
    frame = pd.DataFrame(dict(zip(_axis_names(count), values, strict=True)))
    if of_time and (clock := with_dates(clock)):
        frame["date"] = clock.dates(values[0])
    return frame, Inputs(tuple(values))


def _axis_names(count: int) -> list[str]:
    return ["x"] if count == 1 else [f"x{i + 1}" for i in range(count)]


def _by_name(part: Part, table: Any, clock: Clock | None) -> Sequence[Floats]:
    """A table's columns, named as in the formula or else as in the table of an effect."""
    texts = [x.text for x in part.term.variables]
    axes = [part.term.label] if part.term.is_product else texts  # a product has one axis
    for names, meanings in [(texts, texts), (_axis_names(len(axes)), axes)]:
        if all(name in table for name in names):
            columns = [
                _numbers(to_time(table[name], clock, "at") if text == "time" else table[name])
                for name, text in zip(names, meanings, strict=True)
            ]
            if len({column.shape for column in columns if column.size > 1}) < 2:
                arrays = np.broadcast_arrays(*columns)
                return [np.prod(arrays, axis=0)] if part.term.is_product else arrays
    raise DataError(
        f"For {part.term.label}, a table in `at` needs the column(s) {listing(texts)}, of one "
        "length."
    )


def _at_elapsed(
    part: Part, at: Any, rate: float | None, unit: bool | str, clock: Clock | None
) -> tuple[pd.DataFrame, Inputs]:
    """The values that a decayed statistic has after each elapsed time."""
    if rate is None:
        raise ModelError(
            f"{part.term.label} cannot be drawn against elapsed time: its variable must be a "
            "statistic with form='decay', such as reciprocity()."
        )
    if isinstance(unit, str):
        check_choice("elapsed", unit, SECONDS)
        if clock is None:
            raise DataError(f"The log has no dates, so no {unit}s. Use elapsed=True.")
        rate *= SECONDS[unit] / SECONDS[clock.unit]
    elapsed = np.linspace(0, 4 / rate, 385) if at is None else _numbers(at).ravel()
    if (elapsed < 0).any():
        raise DataError("An elapsed time cannot be negative.")
    values = np.exp(-rate * elapsed)
    return pd.DataFrame({"elapsed": elapsed, "x": values}), Inputs((values,))


def warn_outside(part: Part, inputs: Inputs) -> None:
    """Warn when a smooth is asked for well beyond the values that it was fitted to."""
    if part.spline is None:
        return
    used = inputs if inputs.by is None else inputs[np.flatnonzero(inputs.by)]
    described = zip(part.term.variables, part.spline.margins, part.quantiles, strict=True)
    for values, (variable, margin, seen) in zip(used.variables, described, strict=True):
        # `seen` has quantiles, from the least value to the greatest.
        slack = 0.05 * (seen[-1] - seen[0])
        outside = (values < seen[0] - slack) | (values > seen[-1] + slack)
        if outside.any() and not margin.cyclic:
            warn(
                f"{part.term.label} is extrapolated as a line for {outside.sum():,} value(s): "
                f"it was fitted with {variable.text} from {seen[0]:g} to {seen[-1]:g}."
            )


def _numbers(values: Any) -> Floats:
    try:
        given = np.atleast_1d(np.asarray(values))
        # NumPy would turn a date or a duration into a count of its smallest unit.
        numbers = np.array([np.nan]) if given.dtype.kind in "mM" else given.astype(float)
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if not numbers.size or not np.isfinite(numbers).all():
        raise DataError("The values at which to give an effect must be finite numbers.")
    return numbers
