"""Convert a user's column to a float array or a Categorical, as expressions need."""

from typing import Any

import numpy as np
import pandas as pd

from remgof_r.covariates.operations import Values
from remgof_r.errors import DataError
from remgof_r.events.clock import SECONDS, Clock
from remgof_r.events.labels import factorize_labels, label_codes, label_index, label_order
from remgof_r.files.columns import refuse_error_cells
from remgof_r.risk.tables import joined, open_times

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
        codes, texts = factorize_labels(column)
    except TypeError:
        raise DataError(f"{name!r} holds lists or the like. Give one value a row.") from None
    levels = label_index(sorted(texts, key=label_order), integers=False)
    levels = levels if first is None else joined(first, levels)
    return pd.Categorical.from_codes(np.append(label_codes(texts, levels), -1)[codes], levels)


def same_values(first: Values, second: Values) -> bool:
    """Whether two columns hold the same labels, or the same numbers except for rounding."""
    if isinstance(first, pd.Categorical) or isinstance(second, pd.Categorical):
        return bool(pd.Series(first).astype(object).equals(pd.Series(second).astype(object)))
    rounding = 1e-9 * np.abs(first[np.isfinite(first)]).max(initial=0)
    return bool(np.allclose(first, second, rtol=0, atol=rounding, equal_nan=True))
