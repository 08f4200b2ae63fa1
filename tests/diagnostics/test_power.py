"""A test that cannot reject says so, and sparse levels do not hide a misfit."""

import numpy as np
import pandas as pd
import pytest
from recorded_draw import recorded_draw
from scipy import stats

import remgof_r as rg
from remgof_r.report.findings import Settings, run_tests
from remgof_r.report.verdict import verdict

RESAMPLED = {"null": "resample", "n_resamples": 199, "rng": 1}


def fading_replies(count=8000, actors=1000):
    """A sparse log: 80% of the mails are answered in its first half, and 3% in its second."""
    rng = np.random.default_rng(0)
    time, sender = rng.uniform(0, 200, count), rng.integers(actors, size=count)
    receiver = (sender + rng.integers(1, actors, count)) % actors
    mail = pd.DataFrame({"sender": sender, "receiver": receiver, "time": time})
    answered = mail[rng.random(count) < np.where(time < 100, 0.8, 0.03)]
    answers = answered.rename(columns={"sender": "receiver", "receiver": "sender"})
    answers["time"] += np.exp(rng.normal(0, 2.5, len(answers)))
    return rg.Events(pd.concat([mail, answers]).query("time < 200"), actors=range(actors))


def test_a_blind_test_warns_and_its_remedy_rejects():
    events, formula = fading_replies(), "s(reciprocity(), k=5)"
    with pytest.warns(rg.RemgofWarning, match="REML score is flat.*not uniform ones"):
        fit = rg.fit(formula, recorded_draw(events))
    plain = rg.fit(formula, fit.data, engine="binomial")
    assert fit.probability == pytest.approx(plain.probability, abs=1e-4)
    with pytest.warns(rg.RemgofWarning, match="few sets carry.*leave out design= and controls="):
        findings = run_tests(fit, Settings(seed=1, shape=False))
    assert verdict(findings).headline.endswith(f"the test of {formula} has little power")
    report = rg.gof(rg.fit(formula, rg.sample(events, rng=1)), **RESAMPLED)
    assert (report.p_value, report.warnings) == (0.005, ())


def pairs(rng, count, effect, levels=1, deviation=0.0, x=None):
    frame = pd.DataFrame(
        {"event": np.arange(2 * count) // 2, "g": rng.integers(levels, size=2 * count)}
    )
    frame = frame.assign(
        time=frame["event"] / count, x=rng.normal(size=2 * count) if x is None else x
    )
    eta = rng.normal(0, deviation, levels)[frame["g"]] + effect(frame["time"]) * frame["x"]
    utility = (eta + rng.gumbel(size=2 * count)).to_numpy().reshape(-1, 2)
    case = (utility == utility.max(axis=1, keepdims=True)).ravel()
    return rg.CaseControl.from_frame(frame.assign(case=case))


def test_a_few_outliers_that_dominate_are_counted():
    x = np.random.default_rng(1).normal(size=2000) * np.where(np.arange(2000) % 400, 1, 1000)
    fit = rg.fit("x", pairs(np.random.default_rng(2), 1000, lambda _: 0, x=x))
    squares = fit.residuals("schoenfeld")[:, 0] ** 2
    count = squares.sum() ** 2 / (squares @ squares)
    with pytest.warns(rg.RemgofWarning, match=f"x .about {count:.0f}, where 20 are needed"):
        rg.gof(fit, **RESAMPLED)


@pytest.mark.filterwarnings("ignore:The test has little power")
def test_sparse_levels_do_not_cancel_a_misfit():
    data = pairs(np.random.default_rng(0), 1500, lambda t: 8 - 7 * t, levels=200, deviation=2)
    assert rg.gof(rg.fit("x + re(g)", data), **RESAMPLED).p_value <= 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The test has little power")
def test_a_correct_effect_of_sparse_levels_has_p_values_around_a_half():
    rng = np.random.default_rng(0)
    tables = [pairs(rng, 360, lambda _: 1, levels=60, deviation=2) for _ in range(40)]
    p_values = [rg.gof(rg.fit("x + re(g)", d), terms=1, **RESAMPLED).p_value for d in tables]
    assert stats.kstest(p_values, "uniform").pvalue > 0.001
