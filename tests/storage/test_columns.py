"""Whatever a user's columns hold returns with its type, or is reported."""

import datetime as dt
import io
import uuid
from decimal import Decimal
from fractions import Fraction
from zipfile import ZipFile
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import remgof_r as rg
from remgof_r.storage.archive import Writer, read_cell, read_document

DATES = pd.Series(pd.to_datetime(["2021-10-31 00:30", "2021-10-31 01:30", None], utc=True))
COLUMNS = {
    "float32": np.array([0.1, np.nan, -np.inf], "f4"),
    "uint64": np.array([0, 2**64 - 1, 5], "u8"),
    "bool": [True, False, True],
    "text": ["007", None, "a\0b"],
    "string": pd.array(["1", None, ""], "string"),
    "Int64": pd.array([2**60 + 1, None, 0], "Int64"),
    "Float64": pd.array([0.5, None, 1], "Float64"),
    "boolean": pd.array([True, None, False], "boolean"),
    "ordered": pd.Categorical([3, None, 1], [3, 2, 1], ordered=True),
    "bands": pd.cut([0.1, 0.5, 2], 2),
    "naive": DATES.dt.tz_localize(None).dt.as_unit("s"),
    "utc": DATES,
    "zone": DATES.dt.tz_convert(ZoneInfo("Europe/Warsaw")),  # the clocks show 02:30 twice
    "offset": DATES.dt.tz_convert(dt.timezone(dt.timedelta(hours=-3.5))),
    "duration": DATES - DATES[0],
    "period": pd.PeriodIndex(["2021-01", None, "1999-12"], freq="M"),
    "arrow": pd.array([1, None, 3], pd.ArrowDtype(pa.int32())),
    "arrow dates": DATES.astype(pd.ArrowDtype(pa.timestamp("us", "UTC"))),
    "look alike": pd.Series([1, 1.0, True], dtype=object),
    "missing": pd.Series([pd.NA, pd.NaT, np.nan], dtype=object),
    "lists": pd.Series([np.array([1, 2]), ["a"], {"k": (1, None)}], dtype=object),
    "objects": pd.Series([DATES[0], pd.Timedelta(1), uuid.UUID(int=7)], dtype=object),
    7: [Decimal("1.10"), dt.date(2020, 2, 29), dt.time(1, 2)],
}


def round_trip(frame):
    buffer = io.BytesIO()
    with ZipFile(buffer, "w") as archive:
        out = Writer(archive)
        out.document(out.table(frame))
    with ZipFile(buffer) as archive:
        return read_document(archive, buffer.tell()).table(len(frame)), out.losses


@pytest.mark.parametrize("name", COLUMNS)
def test_a_column_keeps_its_type(name):
    frame = pd.DataFrame({name: COLUMNS[name]})
    loaded, losses = round_trip(frame)
    pd.testing.assert_frame_equal(loaded, frame, check_exact=True)
    assert list(map(type, loaded[name])) == list(map(type, frame[name]))
    assert not losses


_SCALARS = st.one_of(
    st.none(), st.booleans(), st.integers(), st.floats(), st.text(), st.binary(), st.dates(),
    st.decimals(allow_nan=False), st.datetimes().map(lambda x: x.replace(fold=0)),
)  # fmt: skip
_CELLS = st.recursive(_SCALARS, lambda x: st.lists(x) | st.tuples(x, x), max_leaves=4)


@given(st.lists(_CELLS, max_size=5))
def test_any_cells_return(cells):
    frame = pd.DataFrame({"x": pd.Series(cells, dtype=object)})
    assert repr(round_trip(frame)[0]["x"].tolist()) == repr(cells)


def test_a_zone_from_dateutil_keeps_its_name():
    loaded, losses = round_trip(DATES.dt.tz_convert("dateutil/Asia/Tokyo").to_frame("x"))
    assert (str(loaded["x"].dt.tz), loaded["x"][0], losses) == ("Asia/Tokyo", DATES[0], [])


def test_what_cannot_be_kept_is_reported():
    nested = pd.array([[1], [2, 3]], pd.ArrowDtype(pa.list_(pa.int64())))
    loaded, losses = round_trip(pd.DataFrame({"x": [Fraction(1, 3), None], "y": nested}))
    assert loaded.to_dict("list") == {"x": ["1/3", None], "y": [[1], [2, 3]]}
    assert "'x' is not saved exactly: its Fraction objects are stored as text" in losses[0]
    assert "'y' is not saved exactly: its values are kept, but not their type" in losses[1]


def test_a_zone_that_this_machine_lacks_is_named():
    command = "(pip install --upgrade tzdata|conda install -c conda-forge python-tzdata)"
    with pytest.raises(rg.DataError, match=f"'Europe/Nowhere'.*{command}"):
        read_cell({"timestamp": ("2021-01-01T00:00:00", "Europe/Nowhere")})
