"""What must not change a test."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from synthetic import long_table, table_of

import remgof_r as rg

pytestmark = pytest.mark.filterwarnings("ignore::remgof_r.RemgofWarning")
FRAME = long_table(240, controls=(1, 3)).assign(time=lambda f: f["time"].round(1))
few = settings(max_examples=5)


def outcome(frame, formula="x + c + re(g)"):
    """The statistic and p-value of every test."""
    fit, options = rg.fit(formula, table_of(frame)), {"n_resamples": 49, "rng": 1}
    tests = [
        rg.gof(fit, null="bridge"),
        rg.gof(fit, null="resample", **options),
        rg.gof_shape(fit, "rough", **options),
    ]
    tests += [rg.gof_auxiliary(fit, covariate, **options) for covariate in ("z", "re(h)")]
    values = [test.tidy()[["statistic", "p_value"]].to_numpy().ravel() for test in tests]
    return np.concatenate([*values, [test.p_value for test in tests], [tests[-1].end_statistic]])


@pytest.fixture(scope="module")
def expected():
    return outcome(FRAME)


@few
@given(power=st.integers(-8, 8), shift=st.floats(-100, 100))
def test_the_units_of_a_covariate(expected, power, shift):
    scaled = FRAME.assign(x=(FRAME["x"] + shift) * 10.0**power, z=FRAME["z"] / -(10.0**power))
    np.testing.assert_allclose(outcome(scaled), expected, rtol=1e-4)


@few
@given(labels=st.permutations(range(12)), reference=st.permutations(range(3)))
def test_the_labels_of_levels(expected, labels, reference):
    new = np.array(labels)
    frame = FRAME.assign(g=new[FRAME["g"]], h=new[FRAME["h"]], c=np.array(reference)[FRAME["c"]])
    np.testing.assert_allclose(outcome(frame), expected, rtol=1e-4)


@few
@given(seed=st.integers(0, 1000))
def test_the_order_within_an_instant_and_within_a_set(expected, seed):
    rng = np.random.default_rng(seed)
    frame = FRAME.assign(event=rng.permutation(240)[FRAME["event"]]).sample(
        frac=1, random_state=rng
    )
    np.testing.assert_allclose(outcome(frame), expected, rtol=1e-4)


def test_the_pace_of_the_clock(expected):
    np.testing.assert_allclose(outcome(FRAME.assign(time=np.exp(FRAME["time"]))), expected)


def test_repeating_each_event_at_its_instant_adds_no_evidence():
    tripled = pd.concat([FRAME.assign(event=FRAME["event"] + 1000 * i) for i in range(3)])
    once, thrice = outcome(FRAME, "x + c"), outcome(tripled, "x + c")
    thrice[8] /= 3  # the statistic of shape counts events
    np.testing.assert_allclose(thrice, once, rtol=1e-5)


@few
@given(names=st.permutations("abcdef"))
def test_the_names_of_actors(names):
    events = rg.simulate({"re(sender)": 1.0}, actors=6, n_events=200, rng=1)
    controls = rg.sample(events, design="uniform", rng=1).to_frame().query("case == 0")

    def tests(labels):
        log, given = (
            frame.assign(
                **{role: labels[frame[role].astype(int)] for role in ("sender", "receiver")}
            )
            for frame in (events.to_frame(), controls[["event", "sender", "receiver"]])
        )
        fit = rg.fit("transitive_closure() + re(sender)", rg.sample(rg.Events(log), controls=given))
        report = rg.gof(fit, null="bridge")
        return report.tidy(), report.contributions(1).set_index("level").loc[labels].to_numpy()

    (table, shares), (renamed, moved) = tests(np.arange(6)), tests(np.array(names))
    pd.testing.assert_frame_equal(renamed, table, rtol=1e-4)
    np.testing.assert_allclose(moved, shares, atol=1e-4)
