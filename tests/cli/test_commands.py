"""What every command promises: instant help, clear errors, and respect for earlier output."""

import json
import re
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import pandas as pd
import pytest

import remgof_r as rg
from remgof_r.cli import demo

ROOT = Path(__file__).parents[2]
COMMANDS = ["", "fit", "demo", "paper", "paper emails", "paper simulations", "doctor"]
FIT = "fit log.csv --formula reciprocity() --out out"


def results(folder):
    return json.loads(Path(folder, "results.json").read_bytes())


def test_help_loads_nothing_heavy():
    script = f"""
import contextlib, sys
from remgof_r.cli import main
for command in {COMMANDS!r}:
    with contextlib.suppress(SystemExit):
        main([*command.split(), "--help"])
print(sorted({{"numba", "matplotlib", "rpy2", "numpy", "pandas"}} & set(sys.modules)))
"""
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True)
    assert printed.count("usage: remgof") == len(COMMANDS)
    assert printed.endswith("\n[]\n")


def test_the_manual_lists_exactly_the_options(remgof):
    def options(text):
        return set(re.findall(r"(?<![\w-])--[a-z][a-z-]+", text))

    helps = "".join(remgof(f"{command} --help").out for command in COMMANDS)
    # Only where they are defined: in running text, a narrow terminal breaks them at a hyphen.
    defined = "\n".join(re.findall(r"^  (-.*?)(?:  |$)", helps, re.MULTILINE))
    assert options((ROOT / "docs/command-line.md").read_text(encoding="utf-8")) == options(defined)


@pytest.mark.slow
def test_fit_gives_what_python_gives(remgof, log):
    tests = "--null resample --resamples 99 --terms 1 --auxiliary sender --draws 2 --jobs 1"
    formula, resampling = "repetition() + s(reciprocity(), k=4)", {"n_resamples": 99, "rng": 5}
    done = remgof(f"fit log.csv --formula '{formula}' --out out --seed 5 --method ML {tests}")
    assert done.status == 0, done.err
    fit = rg.fit(formula, rg.sample(rg.read_events(log), rng=5), method="ML")
    expected = {
        "omnibus": rg.gof(fit, terms=1, null="resample", **resampling),
        "shape": rg.gof_shape(fit, 1, **resampling),
        "auxiliary": rg.gof_auxiliary(fit, "sender", **resampling),
        "stability": rg.gof_stability(
            fit, draws=2, terms=1, null="resample", n_jobs=1, **resampling
        ),
    }
    found = {row["test"]: row["p_value"] for row in results("out")["tables"]["tests"]}
    assert {test: found[test] for test in expected} == {t: r.p_value for t, r in expected.items()}
    pd.testing.assert_frame_equal(rg.load("out/fit.remgof").tidy(), fit.tidy())
    assert results("out")["verdict"]["headline"] in done.out
    assert "Fitting 400 events" in done.err


def test_the_recorded_command_repeats_a_run_without_a_seed(remgof, log):
    options = "--engine binomial --weights variance --variance information --alpha 0.1 --no-shape"
    assert remgof(f"{FIT} {options}").status == 0
    first = results("out")
    Path("out").rename("first")
    assert remgof(first["command"].removeprefix("remgof")).status == 0
    assert results("out") == first
    assert first["model"]["engine"] == "binomial"
    chosen = {"weights": "variance", "variance": "information", "alpha": 0.1}
    assert chosen.items() <= first["settings"].items()


def test_a_warning_is_printed_once_and_reported(remgof, log):
    log.write_text(log.read_text() + "1,2;3,999\n")
    done = remgof(f"{FIT} --no-shape --seed 1")
    assert done.err.count("remgof: warning: Column 'receiver' has '2;3' in line 402") == 1
    assert "set --split ';'." in done.err
    assert "counts as one actor" in results("out")["warnings"][0]


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("", 2, "required: COMMAND"),
        (FIT.replace("log.csv", "lgo.csv"), 2, "there is no file 'lgo.csv'"),
        (f"{FIT} --seed -1", 2, "whole number from 0"),
        ("paper simulations --out out --replicates 0", 2, "whole number from 1"),
        ("paper simulations --out out --replicates 2.5", 2, "whole number from 1"),
        ("paper simulations --out out --seed -1", 2, "whole number from 0"),
        (f"{FIT} --controls 0", 2, "whole number from 1"),
        (f"{FIT} --alpha 5", 2, "between 0 and 1"),
        (f"{FIT} --where type", 2, "NAME=VALUE"),
        (f"{FIT} --strata sendr", 1, "Did you mean 'sender'?"),
        (f"{FIT} --sender sendr", 1, "Did you mean 'sender'?"),
        (f"{FIT} --formula 's('", 1, "s("),
        (f"{FIT} --terms 'reciprocty()'", 1, "Did you mean 'reciprocity()'?"),
        (f"{FIT} --auxiliary recevier", 1, "Did you mean 'receiver'?"),
        (f"{FIT} --null resample --weights variance", 1, "Leave out --weights and --variance"),
        (f"{FIT} --time time --no-time", 1, "--time contradicts --no-time"),
        (f"{FIT} --long --controls 3", 1, "--controls is for an event log"),
        (f"{FIT} --case y", 1, "Add --long"),
        (f"{FIT} --default 0", 1, "there is none"),
        (f"{FIT} --actors attributes", 1, "needs --attribute-rows"),
        (f"{FIT} --out log.csv", 1, "is a file, not a folder"),
        (f"{FIT} --out {'x' * 300}", 1, "File name too long"),
    ],
)
def test_mistakes_are_named_before_the_fit(remgof, log, line, status, message):
    done = remgof(line)
    assert (done.status, done.out) == (status, "")
    assert message in done.err
    assert done.err.count(": error: ") == 1
    assert "Fitting" not in done.err
    assert list(Path().iterdir()) == [Path("log.csv")]


@pytest.mark.parametrize(
    ("line", "earlier"),
    [
        (FIT, "fit.remgof"),
        ("demo --out out", "right/report.html"),
        ("paper emails --out out", "models.csv"),
        ("paper simulations --out out", "summary.txt"),
    ],
)
def test_earlier_output_stops_a_command_before_any_work(remgof, log, line, earlier):
    (path := Path("out", earlier)).parent.mkdir(parents=True)
    path.write_text("earlier")
    done = remgof(line)
    assert done.status == 1
    assert done.err.startswith(f"remgof: error: out already holds '{earlier}'")
    assert "--overwrite" in done.err
    assert path.read_text() == "earlier"


def test_not_even_overwrite_replaces_an_input(remgof, log):
    text = log.rename("tests.csv").read_text()
    done = remgof("fit tests.csv --formula reciprocity() --out . --overwrite")
    assert "would replace tests.csv" in done.err
    assert Path("tests.csv").read_text() == text


@pytest.mark.slow
def test_ctrl_c_ends_without_a_traceback(log):
    words = ["fit", str(log), "--formula", "s(reciprocity())", "--out", str(log.parent / "out")]
    command = [sys.executable, "-m", "remgof_r", *words, "--draws", "5000", "--jobs", "1"]
    with subprocess.Popen(
        command,
        cwd=ROOT,
        stderr=subprocess.PIPE,
        text=True,
        # A suite that is run in the background would hand down an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # noqa: PLW1509
    ) as process:
        next(line for line in process.stderr if "draws of controls" in line)
        process.send_signal(signal.SIGINT)
        rest = process.stderr.read()
    assert process.returncode == 130
    assert rest.endswith("remgof: interrupted\n")
    assert "Traceback" not in rest
    assert not (log.parent / "out").exists()


@pytest.mark.slow
def test_the_demo_rejects_the_wrong_model_and_not_the_right_one(remgof):
    Path("out").mkdir()
    Path("out/demo.png").write_text("earlier")
    done = remgof("demo --out out --overwrite")
    assert done.status == 0
    assert "warning" not in done.err
    outcomes = [results(f"out/{model}")["verdict"]["outcome"] for model in ("wrong", "right")]
    assert outcomes == ["rejected", "not rejected"]
    assert Path("out/demo.png").read_bytes().startswith(b"\x89PNG")
    assert f"{len(rg.read_events('out/events.csv')):,} messages" in done.out


@pytest.mark.slow
def test_the_demo_does_not_depend_on_its_seed(monkeypatch):
    monkeypatch.setattr(demo, "Settings", partial(demo.Settings, shape=False))  # not looked at
    runs = [demo.analyse(demo.simulate(seed), seed) for seed in range(2, 8)]
    rejected = {m: sum(run[m].gof.p_value <= demo.ALPHA for run in runs) for m in demo.MODELS}
    assert rejected["wrong"] == 6
    assert rejected["right"] <= 1  # two of six at the level of 1% have a chance of 0.15%


def test_simulations_resume_in_their_folder(remgof):
    line = "paper simulations --out out --studies omnibus-tv --jobs 1 --seed 3 --replicates"
    assert remgof(f"{line} 1").status == 0
    assert "(seed 3)" in remgof(f"{line} 1").out


def test_the_emails_command_passes_on_its_options(remgof, monkeypatch):
    calls = []
    monkeypatch.setattr("remgof_r.paper.emails.run", lambda out, **o: calls.append((out, o)))
    remgof("paper emails --out out")
    remgof("paper emails --out out --seed 0 --jobs 2")
    options = [{"seed": None, "n_jobs": -1}, {"seed": 0, "n_jobs": 2}]
    assert calls == [(Path("out"), given) for given in options]


def test_the_doctor_decides_the_exit_status(remgof, monkeypatch):
    monkeypatch.setattr("remgof_r.doctor.run", lambda: 1)
    assert remgof("doctor").status == 1


@pytest.mark.usefixtures("log")
@pytest.mark.parametrize(("flags", "null"), [("", "resample"), ("--null bridge", "bridge")])
def test_an_adaptive_design_makes_the_resampled_null_the_default(remgof, tmp_path, flags, null):
    done = remgof(
        f"fit log.csv --formula 'reciprocity()' --design adaptive --seed 1 --out o {flags}"
    )
    assert done.status == 0, done.err
    assert json.loads((tmp_path / "o" / "results.json").read_text())["settings"]["null"] == null
    data = rg.sample(rg.read_events(tmp_path / "log.csv"), design="adaptive", rng=1)
    assert rg.load(tmp_path / "o" / "fit.remgof").coef == rg.fit("reciprocity()", data).coef


def test_a_sample_of_cases_and_the_iterative_engine(remgof, log):
    formula = "reciprocity() + re(sender)"
    options = "--cases 0.5 --engine iterative --seed 1 --no-shape --out out"
    result = remgof(f"fit log.csv --formula '{formula}' {options}")
    assert result.status == 0, result.err
    fit = rg.load(log.parent / "out" / "fit.remgof")
    assert (len(fit.data), fit.engine) == (200, "iterative")
    assert "neither a whole number nor a share" in remgof("fit log.csv --cases 1.5").err
