import math
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import remgof_r as rg
from remgof_r.covariates.expression import parse_expression

NAN = math.nan


@pytest.fixture(scope="module")
def scope():
    columns = {
        "x": [0, 1, 4],
        "gap": [1, NAN, 0],
        "team": ["u", "v", None],
        "other": ["v", "v", "w"],
        "floor": pd.Categorical([1.0, 2.0, 4.0]),
        "odd.name #1": [7, 8, 9],
        "µ": [1, 2, 3],
    }
    long = pd.DataFrame({"event": 0, "case": [1, 0, 0], "time": 2, **columns})
    return rg.CaseControl.from_frame(long).scope


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x ** 2 + time * 3 / 2", [3, 2, -13]),
        ("x // 3 + x % 3", [0, 1, 2]),
        ("2 ** -1", [0.5] * 3),
        ("1 / x", [math.inf, 1, 0.25]),
        ("log1p(x) + sqrt(x)", [0, math.log(2) + 1, math.log(5) + 2]),
        ("maximum(x, 1) - minimum(x, 1) + floor(x / 3)", [1, 0, 4]),
        ("(x > 0) + (x > 1)", [0, 1, 2]),
        ("-(x > 0)", [0, -1, -1]),
        ("(x > 0) & (x < 4)", [0, 1, 0]),
        ("x == 0 or x == 1 or not True", [1, 1, 0]),
        ("gap > 0", [1, NAN, 0]),
        ("not gap", [0, NAN, 1]),
        ("where(gap, 5, x)", [5, NAN, 4]),
        ("where(x > 0, log(x), 0)", [0, 0, math.log(4)]),
        ("team == 'u'", [1, 0, NAN]),
        ("'u' != team", [0, 1, NAN]),
        ("team == other", [0, 1, NAN]),
        ("floor == 2", [0, 1, 0]),
        ("floor == x", [0, 0, 1]),
        ("factor(x) == '4'", [0, 0, 1]),
        ("col('odd.name #1')", [7, 8, 9]),
        ("x +\n   µ", [1, 3, 7]),
    ],
)
def test_values(scope, text, expected):
    values = parse_expression(text).evaluate(scope)
    assert values.dtype == np.float64
    np.testing.assert_allclose(values, expected, rtol=1e-15)


ARITHMETIC = st.recursive(
    st.sampled_from(["x", "gap", "2", "(not True)"]),
    lambda inner: st.builds("({} {} {})".format, inner, st.sampled_from("+-*/"), inner),
    max_leaves=8,
)


@given(text=ARITHMETIC)
def test_arithmetic_equals_that_of_numpy_and_changes_no_column(scope, text):
    columns = {"x": np.array([0.0, 1, 4]), "gap": np.array([1, NAN, 0])}
    plain = text.replace("2", "two").replace("not True", "zero")
    with np.errstate(all="ignore"):
        expected = eval(plain, columns | {"two": np.full(3, 2.0), "zero": np.zeros(3)})
    np.testing.assert_array_equal(parse_expression(text).evaluate(scope), expected)
    for name, values in columns.items():
        np.testing.assert_array_equal(scope.column(name), values)


def test_factor_levels(scope):
    assert list(parse_expression("factor(x)").evaluate(scope).categories) == [0, 1, 4]
    assert parse_expression("factor(gap / 2)").evaluate(scope).codes.tolist() == [1, -1, 0]


def test_an_expression_knows_what_it_reads():
    expression = parse_expression('same(team)*reciprocity( form="indicator" )+x*x')
    assert expression.text == "same(team) * reciprocity(form='indicator') + x * x"
    assert expression.columns == ("sender_team", "receiver_team", "x")
    assert expression.bare_statistic is None
    assert parse_expression("reciprocity(rate=1/4)").bare_statistic.decay_rate == 0.25
    assert pickle.loads(pickle.dumps(expression)) == expression


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        (3, "must be text"),
        ("log(x", "malformed"),
        ("y ~ x", "no response"),
        ("x:gap", "product"),
        ("x # note", "comment"),
        ("x ^ 2", r"x \*\* 2"),
        ("np.log(x)", "bare name"),
        ("odd.name", r'col\("odd.name"\)'),
        ("x[0]", "not allowed"),
        ("0 < x < 1", "simple comparisons"),
        ("x > 0 & gap > 0", "simple comparisons"),
        ("x & gap > 0", "brackets"),
        ("lgo(x)", "Did you mean 'log'"),
        ("log(x, 2)", "1 argument"),
        ("2 * s(x)", "term of its own"),
        ("'x'", r"col\('x'\)"),
        ("team * 2", "holds labels"),
        ("team == 'uu'", "Did you mean 'u'"),
        ("x == 'u'", "numbers with text"),
        ("same(x + 1)", "name of an actor attribute"),
        ("same(x)", "no column 'sender_x'"),
        ("reciprocity(2)", "by name"),
        ("reciprocity(rat=2)", "Did you mean 'rate'"),
        ("reciprocity(rate=x)", "must be a number"),
        pytest.param("-" * 60 + "x", "nested more than 50", id="deep"),
        pytest.param("-" * 9000 + "x", "nested", id="deeper than the parser goes"),
        pytest.param("x" * 20_001, "limit is 20,000", id="long"),
    ],
)
def test_mistakes_are_named(scope, text, message):
    with pytest.raises(rg.FormulaError, match=message):
        parse_expression(text).evaluate(scope)


LEAVES = st.sampled_from(["x", "gap", "team", "floor", "0", "2.5", "'u'", "True", "None", "1e999"])
FORMS = ["({} + {})", "({} ** {})", "({} == {})", "({} < {})", "({} and {})", "where({}, {}, 1)"]
FORMS += ["factor({})", "log({})", "col({})", "(not {})", "same({})"]


@settings(max_examples=300)
@given(
    st.recursive(
        LEAVES,
        lambda inner: st.builds(str.format, st.sampled_from(FORMS), inner, inner),
        max_leaves=6,
    )
)
def test_any_expression_gives_a_column_or_a_formula_error(scope, text):
    try:
        values = parse_expression(text).evaluate(scope)
    except rg.FormulaError:
        return
    assert len(values) == 3
    assert isinstance(values, pd.Categorical) or values.dtype == np.float64
