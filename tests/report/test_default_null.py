"""`gof`, the report and the command line choose the same null, and give the same p-values."""

import html
import json
import re
import shlex

import pytest
from advice import arguments

import remgof_r as rg
from remgof_r.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::remgof_r.RemgofWarning")
FORMULA = "reciprocity() + repetition() + sender_outdegree()"


@pytest.fixture(scope="module")
def events():
    return rg.simulate({"reciprocity()": 1.5}, actors=8, n_events=300, baseline=0.2, rng=1)


@pytest.fixture(scope="module")
def fit(events):
    return rg.fit(FORMULA, rg.sample(events, design="uniform", rng=1))


def results_in(folder):
    """The results of the tests, and the line that is said to repeat them."""
    found = json.loads((folder / "results.json").read_text(encoding="utf-8"))
    page = (folder / "report.html").read_text(encoding="utf-8")
    line = html.unescape(re.search("<dt>tests</dt><dd>(.*)</dd>", page)[1])
    return (found["verdict"]["p_value"], found["settings"], found["tables"]["tests"]), line


@pytest.mark.parametrize(
    ("given", "null"),
    [
        ({}, "resample"),
        ({"weights": "auto"}, "bridge"),
        ({"variance": "empirical"}, "bridge"),
        ({"null": "resample", "weights": "unit"}, "resample"),
    ],
)
def test_an_option_of_the_bridge_selects_it(fit, given, null):
    assert rg.gof(fit, **given).null == null
    assert rg.gof(fit, **given).tidy().equals(rg.gof(fit, null=null, rng=0).tidy())


@pytest.mark.slow
def test_a_report_has_the_p_value_of_gof_and_says_how_to_repeat_it(fit, tmp_path):
    rg.write_report(fit, tmp_path / "a", terms=[0, 2], shape=False)
    found, line = results_in(tmp_path / "a")
    assert found[0] == rg.gof(fit, terms=[0, 2]).p_value
    rg.write_report(fit, tmp_path / "b", **arguments(line))
    assert results_in(tmp_path / "b") == (found, line)


@pytest.mark.parametrize(("flags", "given"), [("", {}), ("--weights auto", {"weights": "auto"})])
def test_so_does_the_command(events, tmp_path, monkeypatch, flags, given):
    monkeypatch.chdir(tmp_path)
    events.to_frame().to_csv("log.csv", index=False)
    command = f"fit log.csv --formula '{FORMULA}' --design uniform --out"
    main(shlex.split(f"{command} a --seed 5 --no-shape --terms 0 2 {flags}"))
    found, line = results_in(tmp_path / "a")
    assert found[0] == rg.gof(rg.load("a/fit.remgof"), terms=[0, 2], rng=5, **given).p_value
    if not flags:
        main(shlex.split(f"{command} b {line}"))
        assert results_in(tmp_path / "b") == (found, line)
