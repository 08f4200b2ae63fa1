"""The verdict's words follow from the tests, and point at faults that are known to be there."""

import re
from dataclasses import replace

import numpy as np
import pytest

import remgof_r as rg
from remgof_r.diagnostics.gof import TermOptions
from remgof_r.report.findings import Settings, run_tests
from remgof_r.report.verdict import verdict


@pytest.fixture(scope="module")
def findings(wrong_shape):
    return run_tests(wrong_shape, Settings(seed=1))


def at_level(findings, alpha):
    return replace(findings, settings=replace(findings.settings, alpha=alpha))


def test_the_omnibus_test_decides_and_further_tests_cast_doubt(findings):
    omnibus, shape = findings.gof.p_value, findings.shapes["reciprocity()"].p_value
    assert shape < omnibus
    outcomes = [verdict(at_level(findings, a)).outcome for a in (omnibus, shape, shape / 2)]
    assert outcomes == ["rejected", "doubtful", "not rejected"]


def test_further_tests_pay_for_their_number(findings):
    shape = findings.shapes["reciprocity()"]
    other = rg.gof_auxiliary(findings.fit, "repetition()", rng=1)
    both = replace(findings, auxiliaries=[other])
    assert verdict(at_level(both, 1.5 * shape.p_value)).outcome == "not rejected"
    assert verdict(at_level(both, 2 * shape.p_value)).outcome == "doubtful"


def test_a_term_that_the_omnibus_test_hides_casts_doubt():
    events = rg.simulate({"tv(reciprocity())": lambda t: 3 - t / 2}, actors=20, end=10, rng=1)
    fit = rg.fit("reciprocity() + repetition()", rg.sample(events, design="uniform", rng=2))
    found = run_tests(fit, Settings(seed=1, shape=False))
    found = replace(found, gof=replace(found.gof, p_value=1.0))
    least = found.gof.tidy()["p_value"].min()
    assert verdict(at_level(found, least)).outcome == "not rejected"
    assert verdict(at_level(found, 2 * least)).outcome == "doubtful"


@pytest.mark.filterwarnings("ignore:Information accrues")
def test_a_warning_of_any_test_is_both_raised_and_kept():
    events = rg.simulate({"reciprocity()": 1.0}, actors=10, n_events=150, rng=1)
    fit = rg.fit("reciprocity()", rg.sample(events, design="uniform", rng=2))
    with pytest.warns(rg.RemgofWarning, match="too few to test dyad"):
        found = run_tests(fit, Settings(seed=1, shape=False, auxiliary=["dyad"]))
    assert any("too few to test dyad" in text for text in found.warnings)


def test_too_few_resamples_for_the_level_are_pointed_out(findings):
    assert "cannot reject" in verdict(at_level(findings, 0.0005)).reasons[-1]
    assert "cannot reject" not in " ".join(verdict(at_level(findings, 0.001)).reasons)


def test_a_fit_that_did_not_converge_gets_no_verdict(findings):
    fit = replace(findings.fit, solution=replace(findings.fit.solution, converged=False))
    assert verdict(replace(findings, fit=fit)).headline.startswith("No verdict")


def test_a_wrong_shape_is_told_in_elapsed_time(findings):
    told = verdict(findings).misfit[-1]
    soonest, latest = re.search(r"too high from (\S+) to (\S+) time units after", told).groups()
    assert float(soonest) < np.log(2) < float(latest)  # the parabola is lowest at 0.5
    assert told.endswith("Try s() for it.")


@pytest.mark.parametrize("null", ["bridge", "resample"])
@pytest.mark.parametrize(("sign", "first"), [(1, "higher"), (-1, "lower")])
def test_a_changing_effect_is_told_with_its_time_and_direction(null, sign, first):
    truth = {"tv(sender_x)": lambda t: sign * np.where(t < 10, 1.0, -1.0)}
    covariates = {"x": np.linspace(-1, 1, 10)}
    events = rg.simulate(truth, actors=10, end=20, covariates=covariates, rng=1)
    data = rg.sample(events, design="uniform", rng=2).assign(
        x=lambda rows: covariates["x"][rows["sender"]]
    )
    said = verdict(
        run_tests(rg.fit("x", data), Settings(seed=1, options=TermOptions(null), shape=False))
    )
    (told,) = said.misfit
    assert said.headline == "The model is rejected"
    assert float(re.search(r"peak at time (\S+)\.", told)[1]) == pytest.approx(10, abs=1)
    assert f"a {first} coefficient before" in told


def test_a_missing_actor_effect_is_traced_to_the_actor():
    events = rg.simulate({"re(sender)": [0, 0, 2, 0, 0, 0]}, actors=list("abcdef"), end=20, rng=1)
    fit = rg.fit("reciprocity()", rg.sample(events, design="uniform", rng=2))
    told = verdict(run_tests(fit, Settings(seed=1, shape=False, auxiliary=["sender"]))).misfit[-1]
    assert re.match(r"The model does not reproduce sender .* add most are 'c'", told)
