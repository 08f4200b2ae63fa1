"""Covariates that are computed again, for new controls and for rows to predict for."""

import warnings

import numpy as np
import pandas as pd
import pytest
from other_rows import redrawn, scope_for

import remgof_r as rg

LOG = pd.DataFrame({"sender": list("abacdb"), "receiver": list("bacdac"), "time": range(6)})
STAFF = pd.DataFrame({"actor": list("abcd"), "age": [30, 45, 50, 28]})
DATA = rg.sample(rg.Events(LOG), design="uniform", rng=1).attach(actors=STAFF)
NEW = pd.DataFrame({"sender": ["a", "b"], "receiver": "c", "time": 9})


def again(data):
    """The two ways of computing x for other rows."""
    return (
        lambda: scope_for(data, NEW).column("x"),
        lambda: redrawn(data, 2).scope.column("x"),
    )


@pytest.mark.parametrize(
    "function",
    [
        lambda frame: frame["sender_age"] - frame["sender_age"].mean(),
        lambda frame: pd.cut(frame["time"], 2),
        lambda frame: np.arange(len(frame)),
    ],
)
def test_a_function_of_the_whole_table_gets_a_warning(function):
    for compute in again(DATA.assign(x=function)):
        with pytest.warns(rg.RemgofWarning, match="'x' does not give its first values again"):
            compute()


def test_a_function_that_hides_an_array_gets_a_warning():
    old = DATA.to_frame()["sender_age"].to_numpy()
    with pytest.warns(rg.RemgofWarning, match="an array of the whole table"):
        redrawn(DATA.assign(x=lambda _: old), 2).to_frame()


def test_a_function_whose_variable_has_changed_gets_a_warning():
    factor = 1
    data = DATA.assign(x=lambda frame: factor * frame["sender_age"])
    factor = 10
    for compute in again(data):
        with pytest.warns(rg.RemgofWarning, match="a variable that has changed"):
            compute()


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda frame: np.sqrt(frame["sender_age"]), np.sqrt([30, 45]).tolist()),
        (lambda frame: frame["sender"].str.upper(), ["A", "B"]),
        (lambda frame: frame.sort_values("sender_age")["sender_age"], [30, 45]),
    ],
)
def test_a_function_of_each_row_gets_none(function, expected):
    predicted, redrawn = again(DATA.assign(x=function))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert list(predicted()) == expected
        assert len(redrawn()) == 12


def test_new_rows_that_bring_a_replaced_attribute_get_a_warning():
    data = DATA.assign(sender_age="sender_age / 10")
    assert scope_for(data, NEW).column("sender_age").tolist() == [3.0, 4.5]
    with pytest.warns(rg.RemgofWarning, match="already replaced"):
        scope_for(data, NEW.assign(sender_age=[30, 45]))
