"""`x * z` and `x:z` as terms, against R's terms, model.matrix and clogit."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st
from oracle import run_r
from synthetic import long_table, table_of

import remgof_r as rg
from remgof_r.design.building import build_design
from remgof_r.design.formula import find_term, parse_formula
from remgof_r.design.inputs import read_inputs

FRAME = long_table(400, controls=3, truth=lambda d: 0.6 * d.x + 0.4 * d.c + 0.3 * d.x * d.z)
# The labels: p and q vary within sets, and e does not. Some cells of c with m or n are empty.
FRAME = FRAME.assign(p=FRAME.g % 3, q=FRAME.h % 2, e=FRAME.event % 3)
FRAME = FRAME.assign(
    m=FRAME.p.mask((FRAME.c == 2) & (FRAME.p == 1), 0),
    n=FRAME.p.mask((FRAME.c == 0) & (FRAME.p == 1), 2),
)
DATA = table_of(FRAME.assign(**{x: np.array(list("rst"))[FRAME[x]] for x in "pqemn"}))


def design_of(formula):
    return build_design(parse_formula(formula), DATA)


@pytest.mark.parametrize(
    ("formula", "labels"),
    [
        ("a*b*c", "a, b, c, a:b, a:c, b:c, a:b:c"),
        ("a * b:c", "a, b:c, a:b:c"),
        ("a:b * c", "c, a:b, a:b:c"),
        ("(a * b):c", "a:c, b:c, a:b:c"),
        ("(a + b) * z", "a, b, z, a:z, b:z"),
        ("(a + b):z", "a:z, b:z"),
        ("(a + b) * (a + b)", "a, b, a:b"),
        ("x:z + z:x + x * z + x", "x:z, x, z"),
        ("log1p(repetition(form='count')):same(t)", "log1p(repetition(form='count')):same(t)"),
        ("(g == 'a:b'):col('é:@')", "(g == 'a:b'):col('é:@')"),
        ("x ** 2:z", "(x ** 2):z"),
        ("2 * x * z + x * log(2) + x * z / 2", "2 * x * z, x * log(2), x * z / 2"),
        ("(2 * x) * z", "2 * x, z, (2 * x):z"),
        ("I(x * z) + s(x * z) + offset(x * z)", "I(x * z), s(x * z), offset(x * z)"),
    ],
)
def test_a_formula_is_expanded(formula, labels):
    assert ", ".join(term.label for term in parse_formula(formula)) == labels


def test_a_product_is_found_in_any_spelling():
    labels = ["s(x, by=c)[a]", "x", "z", "x:z"]
    assert {find_term(x, labels) for x in ("x : z", "z:x", "z * x")} == {3}


# Our formula, and R's. Where a term cancels, R's must say so by hand.
MODELS = {
    **{
        formula: formula
        for formula in [
            "x * z * w",
            "(x + c) * z",
            "c * x",
            "x:c",
            "c + x:c",
            "x:c + x:p",
            "c * p",
            "c + c:p",
            "x * c * q",
            "c * p * q",
            "x + x:c:q",
            "c * m",
            "c * n",
        ]
    },
    "e * x": "e * x",
    "c * e": "c * e",
    "c + c:e": "c * e",
    "time * c": "c * time",
}


@pytest.fixture(scope="module")
def by_clogit():
    code = """
    library(survival)
    d <- as.data.frame(d)
    for (name in c("c", "p", "q", "e", "m", "n")) d[[name]] <- factor(d[[name]])
    one <- function(text) {
      X <- model.matrix(as.formula(paste("~", text)), d)[, -1]
      if (text == "x + x:c:q") X <- X[, -2]  # R codes all cells; we drop the first, not the last
      fit <- clogit(d$case ~ X + strata(d$event))
      kept <- !is.na(coef(fit))
      put(text, list(coef = coef(fit)[kept], error = sqrt(diag(vcov(fit)))[kept]))
    }
    """
    return run_r(code + "\n".join(f'one("{x}")' for x in set(MODELS.values())), d=FRAME)


@pytest.mark.parametrize("formula", MODELS)
def test_the_estimates_are_those_of_clogit(formula, by_clogit):
    found, expected = rg.fit(formula, DATA).tidy(clustered=False), by_clogit[MODELS[formula]]
    np.testing.assert_allclose(found["estimate"], expected["coef"], atol=1e-5)
    np.testing.assert_allclose(found["std_error"], expected["error"], atol=1e-5)


def test_labels_alone_lose_one_cell_to_the_constant():
    assert design_of("c:q").names == [f"c:q[{x}]" for x in ("b:r", "c:r", "a:s", "b:s", "c:s")]
    assert design_of("time:c").names == ["time:c[b]", "time:c[c]"]
    assert design_of("x:e").names == ["x:e[r]", "x:e[s]", "x:e[t]"]


@pytest.mark.parametrize(
    ("formula", "linear"),
    [
        ("s(x, k=4) + x * c", "c[b] c[c] x:c[b] x:c[c]"),
        ("tv(x, k=4) + x * z", "z x:z"),
        ("te(x, z, k=3) + x * w", "w x:w"),
        ("s(u, by=x, k=4) + x * z", "z x:z"),
        ("s(x, by=q, k=4) + x * z", "z x:z"),
        ("s(u, by=q, k=4) + q * z", "q[s] z q:z[s]"),
        ("s(u, bs='cc', k=4) + u * z", "u z u:z"),
        ("re(c) + c * x", "x c:x[b] c:x[c]"),
        ("re(c) + c * q", "q[s] c:q[b:s] c:q[c:s]"),
        ("re(g) + g * x", "g x g:x"),
        ("re(on) + factor(on) * x", "x factor(on):x[1]"),
    ],
)
def test_a_main_effect_that_the_model_holds_is_left_out(formula, linear):
    fit = rg.fit(formula, DATA)
    assert fit.tidy()["term"].tolist() == linear.split()
    assert not fit.design.cancelled


def one_line(fit):
    return " ".join(str(fit.summary()).split())


def test_a_main_effect_that_cancels_is_named_unless_it_was_written():
    reason = "is the same for each case and its controls."
    assert f"time is left out, because it {reason}" in one_line(rg.fit("time * x", DATA))
    summary = one_line(rg.fit("time * e * x", DATA))
    assert f"time, e and time:e are left out, because each {reason}" in summary
    for formula in ("time + time * x", "time * x + time", "time * e"):
        with pytest.raises(rg.ModelError, match="cancels from the likelihood"):
            design_of(formula)


def test_too_few_cells_are_explained():
    with pytest.raises(rg.ModelError, match="adds nothing to the other terms"):
        design_of("c * factor((c == 'a') * 1)")


def test_labels_with_colons_stay_apart():
    frame = FRAME.assign(a=np.where(FRAME.q, "u:v", "u"), b=np.where(FRAME.on, "v:w", "w"))
    assert len(rg.fit("a:b", table_of(frame)).coef) == 3


@seed(1)
@settings(max_examples=40)
@given(
    st.lists(st.sampled_from(["x", "c", "n", "q", "e", "on"]), min_size=2, max_size=3, unique=True)
)
def test_a_crossing_has_independent_columns_that_span_all_its_cells(factors):
    table, design = DATA, design_of(" * ".join(factors))
    inputs = [read_inputs(part.term, table.scope) for part in design.parts]
    pairs = table.outcome.pairs
    columns = np.hstack(
        [part.matrix(x) @ np.eye(part.width) for part, x in zip(design.parts, inputs, strict=True)]
    )
    full = np.ones((len(FRAME), 1))
    for name in factors:
        own = np.c_[np.ones(len(FRAME)), FRAME.x] if name == "x" else pd.get_dummies(FRAME[name])
        full = np.einsum("ij,ik->ijk", full, own).reshape(len(FRAME), -1)
    ranks = [
        np.linalg.matrix_rank(pairs.contrast(x)) for x in (columns, full, np.c_[columns, full])
    ]
    assert ranks == [design.width] * 3
    assert parse_formula(" + ".join(design.labels)) == tuple(design.terms)
