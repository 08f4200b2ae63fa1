"""Compare two objects in every field, so that one which the file format lacks shows at once."""

from functools import cached_property

import numpy as np
import pandas as pd

from remgof_r.covariates.expression import Expression
from remgof_r.storage.table import UnsavedCode


def assert_same(saved, loaded, where="fit", seen=None):
    seen = {} if seen is None else seen
    if isinstance(loaded, UnsavedCode) or (id(saved), id(loaded)) in seen:
        return
    seen[id(saved), id(loaded)] = saved, loaded
    if isinstance(saved, pd.DataFrame):
        pd.testing.assert_frame_equal(saved, loaded, check_exact=True, obj=where)
    elif isinstance(saved, pd.Index | pd.Categorical):
        pd.testing.assert_index_equal(pd.Index(saved), pd.Index(loaded), obj=where)
    elif isinstance(saved, np.ndarray):
        np.testing.assert_array_equal(saved, loaded, err_msg=where, strict=True)
    elif hasattr(saved, "toarray"):
        assert_same(saved.toarray(), loaded.toarray(), where)
    elif isinstance(saved, dict):
        assert saved.keys() == loaded.keys(), where
        for key in saved:
            assert_same(saved[key], loaded[key], f"{where}.{key}", seen)
    elif isinstance(saved, list | tuple):
        assert (type(saved), len(saved)) == (type(loaded), len(loaded)), where
        for i, pair in enumerate(zip(saved, loaded, strict=True)):
            assert_same(*pair, f"{where}[{i}]", seen)
    elif type(saved).__module__.startswith("remgof_r") and not isinstance(saved, Expression):
        assert type(saved) is type(loaded), where
        for name in _fields(saved) | _fields(loaded):  # one of them may use the class's default
            assert_same(getattr(saved, name), getattr(loaded, name), f"{where}.{name}", seen)
    else:
        assert saved == loaded or (saved != saved and loaded != loaded), where  # NaN


def _fields(instance):
    """Name all attributes but caches."""
    kind = type(instance)
    cached = {k for k in vars(instance) if isinstance(getattr(kind, k, None), cached_property)}
    cached |= {"_cache", "known_values", "saved_p_values", "original", "lines"}
    return vars(instance).keys() - cached
