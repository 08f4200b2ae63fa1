import numpy as np
import pandas as pd
import pytest

import remgof_r as rg

pytestmark = pytest.mark.filterwarnings("error")
from_frame = rg.CaseControl.from_frame
INDEXES = {
    "default": range(6),
    "shuffled": [4, 2, 0, 5, 1, 3],
    "with gaps": range(10, 70, 10),
    "repeated": [0, 1, 2] * 2,
    "text": list("uvwxyz"),
    "two levels": pd.MultiIndex.from_product([[0, 1], [0, 1, 2]]),
}


@pytest.fixture
def long():
    sets = [3, 1, 2] * 2
    return pd.DataFrame({"event": sets, "case": [0, 0, 0, 1, 1, 1], "time": sets, "x": range(6)})


def agrees(data, values):
    frame = data.assign(z=values).to_frame()
    return frame["z"].tolist() == (2 * frame["x"]).tolist()


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("order", [[0, 1, 2, 3, 4, 5], [4, 1, 5, 2, 3, 0]], ids=["mixed", "sorted"])
def test_a_series_from_either_frame_finds_its_rows(long, index, order):
    long = long.iloc[order].set_axis(INDEXES[index])
    data = from_frame(long).assign(one=1)
    for frame in (long, data.to_frame()):
        assert agrees(data, 2 * frame["x"])
        assert agrees(data, pd.Series(2 * frame["x"].to_numpy(), index=frame.index))
    assert agrees(data, lambda frame: 2 * frame["x"].to_numpy())


def test_labels_find_their_rows_in_any_order_and_past_dropped_sets(long):
    long = long.set_axis(INDEXES["text"]).drop(index="u")
    with pytest.warns(rg.RemgofWarning, match="1 set"):
        data = from_frame(long)
    assert agrees(data, 2 * long["x"])
    assert agrees(data, 2 * long["x"].iloc[::-1])


def test_an_array_is_pointed_out_only_if_rows_have_moved(long):
    data = from_frame(long)
    values = 2 * data.to_frame()["x"].to_numpy()
    for bare in (values, list(values), pd.Series(values, index=np.arange(6) + 100)):
        with pytest.warns(rg.RemgofWarning, match="'z' is taken in the order of to_frame"):
            assert agrees(data, bare)
    assert agrees(from_frame(data.to_frame()), values)


def test_a_series_that_could_be_of_either_frame_is_refused(long, tmp_path):
    long.to_csv(tmp_path / "long.csv", index=False)
    for source in (long, tmp_path / "long.csv"):
        with pytest.raises(rg.DataError, match="before or after"):
            from_frame(source).assign(z=pd.read_csv(tmp_path / "long.csv")["x"])
