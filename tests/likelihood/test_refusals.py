"""A model that cannot be estimated is refused with its cause; mgcv's doubts are passed on."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from synthetic import long_table, table_of

import remgof_r as rg
from remgof_r.engines import gam as engines
from remgof_r.errors import DataError, FormulaError, ModelError, RemgofWarning


def awkward(controls):
    d = long_table(150, controls=controls, rng=1)
    lone_control = (d.case == 0) & (d.event == 7)
    return table_of(
        d.assign(
            gap=d.x.mask(d.index == 3),
            team=pd.Series("a", d.index).mask(d.on == 1, "b").mask(d.index == 3),
            shared=d.event % 3,
            twice=2 * d.x + d.time,
            telling=d.case + d.u / 2,
            nudged=d.x + d.case / 10,
            early=d.case * (d.event < 5),
            level=np.where(lone_control, "rare", np.where(d.on, "p", "n")),
            nested=2 * (d.event % 2) + d.on,
            side=3 * d.case + d.c,
            middle=np.where(d.case, 2 * d.u - 1, np.sign(d.z) * (1.2 + d.u)),
            huge=d.x * 1e150,
        )
    )


ONE, THREE = awkward(1), awkward(3)


@pytest.mark.parametrize("data", [ONE, THREE], ids=["one control", "three"])
@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        ("x + s(huor)", FormulaError, "no column 'huor'. Did you mean 'hour'"),
        ("reciprocity", FormulaError, r"write reciprocity\(\)"),
        ("reciprocity()", FormulaError, "need the whole event log"),
        ("offset(x)", FormulaError, "only offsets"),
        ("s(c)", FormulaError, "c holds labels"),
        ("re(g, by=c)", FormulaError, "pick out one label"),
        ("re(x)", FormulaError, r"re\(group, by=x\)"),
        ("z + s(gap)", DataError, "'gap' has missing values in 1 of .* first in row 3"),
        ("re(g, by=gap > 0)", DataError, "'gap' has missing values"),
        ("x + offset(gap)", DataError, "'gap' has missing values"),
        ("re(team)", DataError, "'team' has missing values"),
        ("log(on)", DataError, r"log\(on\) is infinite or undefined"),
        ("x + time", ModelError, "time is the same for the case and its controls"),
        ("s(time)", ModelError, r"s\(time\) is the same"),
        ("re(shared)", ModelError, r"re\(shared\) is the same"),
        ("tv(shared)", ModelError, r"tv\(shared\) is the same"),
        ("s(u, by=0 * x)", ModelError, "is the same"),
        ("x + z + twice", ModelError, "terms x and twice are collinear"),
        ("x + s(x)", ModelError, r"terms x and s\(x\) are collinear"),
        ("z + tv(z)", ModelError, r"terms z and tv\(z\) are collinear"),
        ("on + s(u, by=on)", ModelError, r"terms on and s\(u, by=on\) are collinear"),
        ("c + (c == 'a')", ModelError, "terms c and c == 'a' are collinear"),
        ("x + c + re(c)", ModelError, r"terms c and re\(c\) are collinear"),
        ("factor(nested)", ModelError, r"columns of factor\(nested\) are collinear"),
        ("telling", ModelError, "is complete separation in telling"),
        ("s(telling)", ModelError, r"is complete separation in s\(telling\)"),
        ("x + nudged", ModelError, "is complete separation in x and nudged"),
        ("re(side)", ModelError, r"is complete separation in re\(side\)"),
        ("s(u) + early", ModelError, "quasi-complete separation in early"),
        ("x + level", ModelError, r"quasi-complete separation in level\[rare\]"),
        ("s(on)", ModelError, "only 2 distinct value"),
        ("s(hour, bs='cc', knots=(0, 12))", ModelError, "beyond the ends of the cycle"),
        ("huge", ModelError, "too large or too small"),
        ("te(u, v, x, k=20)", ModelError, "8,000 coefficients"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_cause_is_named(data, formula, error, message):
    with pytest.raises(error, match=message):
        rg.fit(formula, data)


def test_separation_by_the_curvature_of_a_smooth():
    with pytest.raises(ModelError, match=r"complete separation in s\(middle, k=3\)"):
        rg.fit("s(middle, k=3)", ONE, engine="binomial")


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (THREE, {"engine": "binomial"}, "exactly one control"),
        (THREE, {"method": "ML"}, "by REML only"),
        (ONE, {"method": "GCV", "engine": "structured"}, "by REML only"),
        (ONE, {"method": "GCV.Cp"}, "'REML', 'ML', 'GCV'"),
        (ONE, {"engine": "bam"}, "'auto', 'structured', 'binomial'"),
        (table_of(long_table(15)), {"method": "ML"}, "cannot fit 2. coefficients to 15 events"),
    ],
)
def test_what_mgcv_cannot_fit(data, options, message):
    with pytest.raises(ModelError, match=message):
        rg.fit("s(u) + re(g)", data, **options)


def test_without_smooths_every_method_is_maximum_likelihood():
    fits = [rg.fit("x + c", THREE, method=method) for method in ("REML", "ML", "GCV")]
    assert len({fit.aic for fit in fits}) == 1


def test_the_remedy_for_curves_by_group_works():
    assert rg.fit("s(x) + s(x, by=c == 'b') + s(x, by=c == 'c')", THREE).converged


def test_data_that_is_not_a_table():
    with pytest.raises(DataError, match="must be Events or a CaseControl, not DataFrame"):
        rg.fit("x", long_table(10))


def test_a_failure_within_mgcv_is_the_models():
    frame = long_table(800, rng=0)
    frame.loc[0, "x"] = 1e8
    with pytest.raises(ModelError, match=r"outliers|collinear"):
        rg.fit("s(x)", table_of(frame))


def test_an_indicator_that_has_become_constant():
    events = rg.simulate({}, actors=4, n_events=400, rng=1)
    data = rg.sample(events, design="uniform", start=events.to_frame()["time"][200], rng=1)
    with pytest.raises(ModelError, match="indicator that is already 1 for every dyad"):
        rg.fit("reciprocity() + repetition(form='indicator')", data)


def test_gam_refuses_25000_dyads_before_anything_large_is_allocated():
    sender, shift = np.random.default_rng(1).integers([[0], [1]], 160, (2, 60_000))
    log = pd.DataFrame(
        {"sender": sender, "receiver": (sender + shift) % 160, "time": range(60_000)}
    )
    data = rg.sample(rg.Events(log), design="uniform", rng=1)
    tracemalloc.start()
    try:
        with pytest.raises(ModelError, match=r"25,\d+ coefficients.* GB.* engine='iterative'"):
            rg.fit("re(dyad)", data, engine="structured")
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_too_many_levels():
    frame = long_table(2, controls=500_001)
    data = rg.CaseControl.from_frame(frame[["event", "case", "time"]].assign(g=frame.index))
    with pytest.raises(ModelError, match=r"1,000,004 levels; the limit is 1,000,000"):
        rg.fit("re(g)", data)


def test_too_large_a_design():
    data = table_of(long_table(2, controls=90_000))
    with pytest.raises(
        ModelError, match=r"180,000 controls and 4,900 dense columns.* 4,714 columns"
    ):
        rg.fit("te(u, v, k=70)", data)


def test_too_large_a_design_for_one_matrix():
    data = table_of(long_table(2, controls=90_000))
    with pytest.raises(ModelError, match=r"180,000 controls and 4,224 dense columns.* 6 GB"):
        rg.fit("te(u, v, k=65)", data, engine="iterative")


def test_too_large_a_design_for_the_binomial_engine():
    frame = long_table(60_000)
    data = table_of(frame.assign(g=np.arange(len(frame)) % 2000))
    with pytest.raises(ModelError, match=r"about 17 GB.* engine='structured'"):
        rg.fit("re(g)", data, method="ML")


@pytest.fixture
def undirected():
    risk_set = rg.RiskSet(directed=False)
    events = rg.simulate({"repetition()": 1.0}, actors=8, n_events=200, risk_set=risk_set, rng=1)
    staff = pd.DataFrame({"actor": range(8), "age": [30, 45, 28, 61, 50, 33, 39, 24]})
    return rg.sample(events, design="uniform", risk_set=risk_set, rng=1).attach(actors=staff)


@pytest.mark.parametrize("term", ["re(sender)", "receiver_age", "tv(difference(age), k=3)"])
def test_a_term_that_depends_on_the_order_of_an_undirected_pair(undirected, term):
    with pytest.warns(RemgofWarning, match="undirected.* symmetric"):
        rg.fit(f"repetition() + {term}", undirected)
    with pytest.warns(RemgofWarning, match="undirected.* symmetric"):
        rg.select(["repetition()", term], undirected, n_jobs=1)


@pytest.mark.filterwarnings("error")
def test_symmetric_terms_of_an_undirected_pair(undirected):
    assert rg.fit("abs(difference(age)) + I(sender_age + receiver_age)", undirected).converged


@pytest.mark.parametrize("engine", ["structured", "binomial"])
def test_mgcvs_warnings_and_non_convergence_reach_the_user(engine):
    # The curvature separates the cases in all sets but a few ties, so no penalty is small enough.
    frame = long_table(60, rng=1)
    middle = np.where(frame.case, 2 * frame.u - 1, np.sign(frame.z) * (1.2 + frame.u))
    data = table_of(frame.assign(middle=middle * (frame.event >= 10)))
    with pytest.warns(RemgofWarning) as caught:
        fit = rg.fit("s(middle, k=3)", data, engine=engine)
    messages = tuple(str(warning.message) for warning in caught)
    assert not fit.converged
    assert messages == fit.warnings
    assert messages[0].startswith("mgcv: ")
    assert "did not converge" in messages[-1]
    assert "DID NOT CONVERGE" in fit.summary()
    assert "DID NOT CONVERGE" in repr(fit)


def test_a_failed_step_is_excused_only_at_the_top():
    failed = ("gam.fit5 step failed: max magnitude relative grad = 3e-08", "another")
    solution = replace(rg.fit("x", ONE).solution, warnings=failed)
    found = [engines.verified(solution, np.array([g]), np.eye(1)) for g in (1e-6, 0.01, 1)]
    assert [(s.warnings, s.converged) for s in found] == [
        (("another",), True),
        (failed, True),
        (failed, False),
    ]


def table_with_offsets(offset):
    """A third of the cases have x = 1, and the member with x = 1 has this offset."""
    case = np.column_stack([np.arange(300) % 3 == 0, np.arange(300) % 3 > 0]).ravel()
    frame = pd.DataFrame({"event": np.arange(600) // 2, "case": case, "x": [1.0, 0.0] * 300})
    return table_of(frame.assign(time=frame["event"], w=offset * frame["x"]))


@pytest.mark.parametrize("offset", [-9, -14, 14])
def test_a_large_offset_does_not_lead_the_search_past_the_maximum(offset):
    fit = rg.fit("x + offset(w)", table_with_offsets(offset))
    assert fit.coef[0] == pytest.approx(np.log(1 / 2) - offset, abs=1e-5)


def test_a_likelihood_without_any_curvature_is_refused_and_does_not_hang():
    with pytest.raises(rg.ModelError, match="Check the offsets"):
        rg.fit("x + offset(w)", table_with_offsets(5000))
