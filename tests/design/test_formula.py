"""Reading formulas."""

import pytest

from remgof_r.design.formula import find_term, parse_formula
from remgof_r.errors import FormulaError


def test_terms_keep_their_order_and_options():
    terms = parse_formula(
        """s(x,k=6,by=z) + x : z
        + tv(w, bs="cr") + (re(g) + te(u, v, k=(3, 4))) + offset(log(z))"""
    )
    assert [(t.label, t.kind, [x.text for x in t.expressions], t.k, t.bs) for t in terms] == [
        ("s(x, k=6, by=z)", "smooth", ["x", "z"], (6,), ("tp",)),
        ("x:z", "linear", ["x", "z"], (), ()),
        ("tv(w, bs='cr')", "time-varying", ["time", "w"], (10,), ("cr",)),
        ("re(g)", "random", ["g"], (), ()),
        ("te(u, v, k=(3, 4))", "smooth", ["u", "v"], (3, 4), ("cr", "cr")),
        ("offset(log(z))", "offset", ["log(z)"], (), ()),
    ]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("", "empty"),
        (None, "must be text"),
        ("y ~ x", "no response"),
        ("~ x", "no '~'"),
        ("x + ", "malformed at character"),
        ("s(x", "close every bracket"),
        ("s(x:z)", r"product as x \* z"),
        ("x:z > 0", "in brackets"),
        ("x:", "malformed at character"),
        ("x @ z", "not allowed"),
        ("(x - 1) * z", r"I\(x - z\)"),
        ("re(g):z", "by=z"),
        ("*".join("abcdefghijkl"), "more than 1,000 terms"),
        ("x - 1", "no intercept"),
        ("2 + x", "intercept cancels"),
        ("x + x", "x twice"),
        ("x + z > 0", "whole formula one term"),
        ("g == 'a' + s(x)", "whole formula one term"),
        ("(x > 0) & (z > 0) + u", "whole formula one term"),
        ("not x + z", "whole formula one term"),
        ("s(x, z)", r"of several, te\(x, z\)"),
        ("te(x)", "two or three variables"),
        ("s(x, 5)", "options given by name"),
        ("s(x, K=5)", "Did you mean 'k'"),
        ("re(g, k=5)", "no option 'k'"),
        ("s(x, k=2)", "3 or more"),
        ("s(x, bs='bs', k=4)", "5 or more"),
        ("s(x, k=2100)", "above 500, the limit for a thin-plate basis"),
        ("s(x, k=5.5)", "whole number"),
        ("s(x, k=z)", "must be a number"),
        ("s(x, bs='ad')", "'tp', 'cr', 'cc', 'ps'"),
        ("s(g, bs='re')", r"re\(group\)"),
        ("te(x, z, k=(3, 4, 5))", "one for each variable"),
        ("s(x, knots=(0, 1))", "two ends of a cycle"),
        ("s(x, bs='cc', knots=(24, 0))", "two ends of a cycle"),
        ("s(x) * z", "by=z"),
        ("s(s(x))", "a term of its own"),
        ("reciprocty()", "Did you mean 'reciprocity'"),
        ("x + " * 6000 + "x", "the limit is 20,000"),
        ("log(" * 60 + "x" + ")" * 60, "nested more than 50 deep"),
        ("-" * 5000 + "x", "nested"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_malformed_formula_is_explained(formula, message):
    with pytest.raises(FormulaError, match=message):
        parse_formula(formula)


def test_brackets_say_whether_a_sum_is_compared():
    formulas = ["x + (z > 0)", "(x + z) > 0", "(x + z > 0)", "g == 'a+b'", "x > +1e+3"]
    assert [len(parse_formula(formula)) for formula in formulas] == [2, 1, 1, 1, 1]


def test_many_terms_do_not_count_as_nesting():
    assert len(parse_formula(" + ".join(f"x{i}" for i in range(500)))) == 500


def test_a_term_is_found_by_position_or_in_any_spelling():
    labels = ["x", "s(u, bs='cr')"]
    assert [find_term(t, labels) for t in (0, -1, "x", 's( u,bs="cr" )')] == [0, 1, 0, 1]
    with pytest.raises(FormulaError, match="use 0 to 1"):
        find_term(2, labels)
    with pytest.raises(FormulaError, match="Did you mean"):
        find_term("s(u, bs='cc')", labels)
