"""Advice on formulas and smooths. The advised model is held to one on ready-made columns."""

import numpy as np
import pandas as pd
import pytest
from advice import advised, followed, messages_of, short
from small_logs import random_log
from synthetic import long_table, table_of

import remgof_r as rg

FRAME = long_table(200, truth=lambda d: 0.6 * d.x + 0.4 * d.c)
FRAME = FRAME.assign(**{"a.b": FRAME.x, "a b": FRAME.x, "a#b": FRAME.x, "late": FRAME.hour + 30})
DATA = table_of(FRAME).assign(
    square=lambda d: d.x**2,
    gap=lambda d: d.x - d.z,
    product=lambda d: d.x * d.z,
    both=lambda d: 1.0 * ((d.x > 0) & (d.z > 0)),
    inside=lambda d: 1.0 * d.x.between(0, 1),
    up=lambda d: 1.0 * (d.z > 0),
    off=lambda d: 1 - d.on,
    is_b=lambda d: 1.0 * (d.c == "b"),
    logged=lambda d: np.log1p(d.on),
    timed=lambda d: d.time * d.x,
    wrapped=lambda d: d.late % 24,
    shifted=lambda d: (d.late - 6) % 24 + 6,
    phase=lambda d: d.time % 4,
)
CYCLE = "bs='cc', k=5, knots"
# The formula, the advice, the formula with {} for the advice's text, and an equal model.
CASES = [
    ("x ^ 2", r"as (x \*\* 2)", "{}", "square"),
    ("x - z", r"write (I\(x - z\))", "{}", "gap"),
    ("I(x:z)", r"product as (x \* z)", "I({})", "product"),
    ("x:z > 0", r"as in (x:\(z > 0\))", "{}", "I(x * up)"),
    ("x * x", r"write (x \*\* 2)", "{}", "square"),
    ("(1 + x):z", r"write (I\(1 \+ x\))", "{}:z", "I(z + product)"),
    ("y ~ x", "write only the terms", "x", "x"),
    ("1 + x", "Remove it", "x", "x"),
    ("x + x", "Remove one", "x", "x"),
    ("a.b", r'as (col\(".*"\))', "{}", "x"),
    ("a b", r'col\("name"\)', 'col("a b")', "x"),
    ("a#b", r'col\("name"\)', 'col("a#b")', "x"),
    ("'x'", r"write (col\(.*\))", "{}", "x"),
    ("x > 0 & z > 0", "Join simple comparisons", "(x > 0) & (z > 0)", "both"),
    ("0 < x < 1", r"as in (.*)\.", "{}", "inside"),
    ("x + z > 0", r"brackets: (.*) is two", "{}", "x + up"),
    ("I(~on)", r"write (\(not x\))|no '~'", "(not on)", "off"),
    ("np.log1p(on)", r"as in (log1p)\(x\)", "{}(on)", "logged"),
    ("log(on)", r"to (log1p)\(x\)", "{}(on)", "logged"),
    ("lg1p(on)", r"mean '(\w+)'", "{}(on)", "logged"),
    ("squar", r"mean '(\w+)'", "{}", "square"),
    ("2 * c", r"with \(c == 'label'\)", "(c == 'b')", "is_b"),
    ("c == 'B'", r"mean ('b')", "c == {}", "is_b"),
    ("on == '1'", "Remove the quotes", "on == 1", "on"),
    ("time", "as in (time:x)", "{}", "timed"),
    ("offset(z)", "Add a term", "offset(z) + x", "x + offset(z)"),
    ("s(x) * on", "give it by=z", "s(x, by=on)", "s(x, by=1 - off)"),
    ("s(u, v)", r"several, (te)\(x, z\)", "{}(u, v, k=3)", "te(v, u, k=3)"),
    ("s(g, bs='re')", r"as (re)\(group\)", "{}(g)", "re(factor(g))"),
    ("re(rough)", r"group, (re\(factor\(rough\)\))", "{}", "re(factor(10 * rough))"),
    ("re(x)", r"re\(group, (by=x)\)", "re(g, {})", "re(g, by=col('a b'))"),
    ("x + s(x)", "Remove one", "s(x)", "s(col('a b'))"),
    ("s(u, k=2)", r"(\d) or more", "s(u, k={})", "s(2 * u, k=3)"),
    ("s(on)", r"Enter (\w+) as a linear term", "{}", "off"),
    ("te(u, on)", r"give it as (by=on)", "s(u, {})", "s(u, by=1 - off)"),
    ("s(u, knots=(0, 24))", r"as in (bs=.*\))", "s(hour, {})",
     "s(wrapped, bs='cc', knots=(0, 24))"),
    (f"s(late, {CYCLE}=(0, 24))", r"as in (.*)\.", f"s({{}}, {CYCLE}=(0, 24))",
     f"s(wrapped, {CYCLE}=(0, 24))"),
    (f"s(late, {CYCLE}=(6, 30))", r"as in (.*)\.", f"s({{}}, {CYCLE}=(6, 30))",
     f"s(shifted, {CYCLE}=(6, 30))"),
    (f"tv(x, {CYCLE}=(0, 4))", r"as in (s\(.*)\) with", f"{{}}, {CYCLE}=(0, 4))",
     f"s(phase, by=x, {CYCLE}=(0, 4))"),
]  # fmt: skip


@pytest.mark.parametrize(("formula", "pattern", "remedy", "equal"), CASES, ids=short)
def test_a_formula(formula, pattern, remedy, equal):
    advice = advised(lambda: rg.fit(formula, DATA), pattern)
    fit = followed(lambda: rg.fit(remedy.format(advice), DATA), pattern)
    assert fit.log_likelihood == pytest.approx(rg.fit(equal, DATA).log_likelihood, abs=0.01)


FEW = {
    "three": [0, 1, 2],
    "four": [0, 1, 2, 3],
    "decayed": [0, *np.exp([-20, -40, -60])],
    "rounded": [1, 1 + 2e-16, 1 + 4e-16, 2, 3],
    "skewed": [0, 1, 2, 3, 1e7],
}


@pytest.mark.parametrize("values", FEW)
@pytest.mark.parametrize("bs", ["tp", "cr", "cc", "ps"])
@pytest.mark.parametrize("term", ["s(x", "te(x, z", "tv(z"])
def test_a_smooth_of_few_values(term, bs, values):
    rng = np.random.default_rng(0)
    x, time = rng.choice(FEW[values], 200), np.repeat(rng.choice(FEW[values], 100), 2)
    data = table_of(FRAME[:200].assign(x=x, time=time))

    def fit(k):
        return rg.fit(f"{term}, k={k}, bs={bs!r})", data)

    advice = advised(lambda: fit("(6, 4)" if "te" in term else 6), r"distinct value.*?\. (.*)\.")
    if advice.startswith("Use k="):
        assert fit(advice.removeprefix("Use k=")).converged
    else:
        assert advice.startswith(("Enter x as a linear", "Enter z as a linear", "Take x out"))
        with pytest.raises(rg.ModelError, match="distinct value"):  # and not an error of R's
            fit(6)


def test_values_that_only_mgcv_takes_as_equal():
    log = rg.simulate({"repetition()": 1.0}, actors=12, n_events=3000, baseline=0.02, rng=1)
    frame = log.to_frame()
    data = rg.sample(
        rg.Events(frame.assign(time=frame.time * 1000 // 20 * 20)),
        design="uniform",
        controls=3,
        rng=1,
    )
    with pytest.raises(rg.ModelError, match="only 2 differ clearly"):
        rg.fit("s(repetition(rate=1), k=4)", data)
    rate = advised(lambda: rg.fit("s(repetition())", data), r"try (rate=[\d.e-]+\d)")
    assert followed(lambda: rg.fit(f"s(repetition({rate}))", data), "far too").converged


@pytest.mark.parametrize("bs", ["tp", "ps"])
def test_knots_that_are_too_close(bs):
    data = DATA.assign(tiny="u ** 30")
    advised(lambda: rg.fit("s(tiny, bs='cr')", data), f"bs='{bs}'")
    assert rg.fit(f"s(tiny, bs={bs!r})", data).converged


LOG = random_log(150, 6)
AGES = pd.DataFrame({"actor": range(6), "age": [3, 1, 4, 1, 5, 9]})


@pytest.mark.parametrize(
    ("formula", "pattern"),
    [
        ("reciprocity", r"write (reciprocity\(\))"),
        ("age", r"Write (sender_age),"),
        ("age", r", (receiver_age),"),
        ("age", r", (same\(age\))"),
        ("age", r"or (difference\(age\))"),
        ("reciprocty()", r"mean '(\w+)'"),
    ],
)
def test_a_name(formula, pattern):
    data = rg.sample(LOG, design="uniform", rng=1).attach(actors=AGES)
    advice = advised(lambda: rg.fit(formula, data), pattern)
    advice += "()" if advice == "reciprocity" else ""
    assert rg.fit(advice, data).tidy()["term"].tolist() == [advice]


@pytest.mark.parametrize(
    "name",
    [
        "reciprocity",
        "sender_outdegree",
        "receiver_indegree",
        "transitive_closure",
        "cyclic_closure",
    ],
)
def test_a_directed_statistic_on_undirected_events(name):
    data = rg.sample(LOG, design="uniform", risk_set=rg.RiskSet(directed=False), rng=1)
    advice = advised(lambda: rg.fit(f"{name}()", data), r"Use (.*) instead")
    for formula in advice.split(" or "):
        fit, messages = messages_of(lambda formula=formula: rg.fit(formula, data))
        assert (fit.converged, messages) == (True, [])
