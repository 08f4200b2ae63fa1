"""The values of a covariate, which are numbers or labels: from a user's column or the calendar."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from remgof_r.arrays import Floats
from remgof_r.errors import DataError, FormulaError, suggest
from remgof_r.events.clock import SECONDS, Clock
from remgof_r.events.labels import (
    factorize_labels,
    label_codes,
    label_index,
    label_order,
    label_text,
)
from remgof_r.files.columns import refuse_error_cells
from remgof_r.risk.tables import joined, open_times

Values: TypeAlias = Any  # a float64 array or a pandas Categorical, one value for each row
# The calendar, as the names of columns.
HOUR = "hour()"
WEEKDAY = "weekday()"
CALENDAR = (HOUR, WEEKDAY)
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
_DATES = ("datetime64", "datetime", "date")


def as_values(column: pd.Series, name: object, clock: Clock | None) -> Values:
    """Return a copy as float64 or as a Categorical. Times are converted to the log's clock."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array.copy()
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind in _NUMBERS or column.isna().all():
        numbers = np.array(column.to_numpy(dtype=float, na_value=np.nan))
        # Integers from 2**53 are ids: as floats, different ones could become equal.
        if kind != "integer" or not (np.abs(numbers) >= 2.0**53).any():
            return numbers
    elif kind in _DATES and clock is not None:
        return open_times(column, clock, repr(name), np.nan)
    elif kind in ("timedelta64", "timedelta") and clock is not None:
        return pd.to_timedelta(column).dt.total_seconds().to_numpy() / SECONDS[clock.unit]
    elif kind in (*_DATES, "timedelta64", "timedelta", "complex"):
        raise DataError(f"{name!r} holds {kind} values. Convert it to plain numbers.")
    refuse_error_cells(column.rename(f"Column {name!r}"))
    return as_labels(column, name)


def as_labels(column: Any, name: object, first: pd.Index | None = None) -> pd.Categorical:
    """Return a column as a Categorical whose levels are those in `first`, then the rest, sorted."""
    try:
        texts = factorize_labels(column)[1]
    except TypeError:
        raise DataError(f"{name!r} holds lists or the like. Give one value a row.") from None
    levels = label_index(sorted(texts, key=label_order), integers=False)
    levels = levels if first is None else joined(first, levels)
    return pd.Categorical.from_codes(label_codes(column, levels), levels)


def same_values(first: Values, second: Values) -> bool:
    """Whether two columns hold the same labels, or the same numbers except for rounding."""
    if isinstance(first, pd.Categorical) or isinstance(second, pd.Categorical):
        return bool(pd.Series(first).astype(object).equals(pd.Series(second).astype(object)))
    rounding = 1e-9 * np.abs(first[np.isfinite(first)]).max(initial=0)
    return bool(np.allclose(first, second, rtol=0, atol=rounding, equal_nan=True))


def as_factor(values: Values) -> pd.Categorical:
    """Treat each distinct value as a level; whole numbers are labelled without a decimal point."""
    if isinstance(values, pd.Categorical):
        return values
    factor = pd.Categorical(values)
    levels = factor.categories.to_numpy()
    if np.all(np.abs(levels) < 2**53) and np.all(levels == np.round(levels)):
        return factor.rename_categories(levels.astype(np.int64))
    return factor


def same_label(left: Values, right: Values, text: str, may_be_absent: bool = False) -> Floats:
    """Compare a categorical with another, or with one label. Labels match by their text."""
    if not isinstance(left, pd.Categorical):
        left, right = right, left
    if not isinstance(left, pd.Categorical):
        raise FormulaError(f"{text} compares numbers with text. Remove the quotes.")
    levels = left.categories
    missing = left.codes < 0
    if isinstance(right, np.ndarray) and right.ndim:
        right = as_factor(right)
    if isinstance(right, pd.Categorical):
        missing = missing | (right.codes < 0)
        codes = np.append(label_codes(right.categories, levels), -1)[right.codes]
    else:
        label = label_text(right if isinstance(right, str) else float(right))
        codes = label_codes([label], levels)
        if codes[0] < 0 and not may_be_absent:
            hint = suggest(label, levels)
            raise FormulaError(f"In {text}, no row has the label {label!r}. {hint}")
    return np.where(missing, np.nan, left.codes == codes)


def calendar_values(name: str, time: Floats | None, clock: Clock | None) -> Values:
    """Return hours from 0 up to 24, or labels from 0 for Monday to 6 for Sunday."""
    if time is None or clock is None:
        raise FormulaError(
            f"{name} needs dates, but these rows have none. If the times are seconds since 1970, "
            "read the events with time_format='unix'. Otherwise write the cycle on their scale, "
            "as in time % 24."
        )
    local = clock.dates(time).tz_localize(None).as_unit("ms").asi8
    days, milliseconds = np.divmod(local, 86_400_000)
    if name == HOUR:
        return milliseconds / 3_600_000
    return pd.Categorical.from_codes((days + 3) % 7, np.arange(7))  # 1970 began on a Thursday


def midnights(clock: Clock, start: float, end: float) -> Floats:
    """Return the times at which a day begins, from `start` to `end` and a little beyond."""
    first, last = clock.dates([start, end]).tz_localize(None).normalize()
    days = pd.date_range(first, last + pd.Timedelta(days=1))
    summer = np.ones(len(days), dtype=bool)  # the first of two midnights, if the clocks go back
    days = days.tz_localize(clock.origin.tz, ambiguous=summer, nonexistent="shift_forward")
    return np.asarray((days - clock.origin).total_seconds() / SECONDS[clock.unit])
