"""Messages and reports name flags, and the flags that they name work."""

import ast
import html
import io
import json
import re
import sys
from pathlib import Path

import pandas as pd
import pytest
from subprocesses import run_python

import remgof_r as rg
from remgof_r.cli import main
from remgof_r.cli.console import in_flags
from remgof_r.cli.parser import build_parser

PACKAGE = Path(rg.__file__).parent
STAGES = "files events risk covariates table design likelihood engines results fitting diagnostics"
FIT = "fit log.csv --formula reciprocity() --out out --seed 1 --no-shape --overwrite"


def parsed(*words):
    return build_parser().parse_args(["fit", __file__, "--formula", "x", "--out", "out", *words])


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Use controls=20.", "Use --controls 20."),
        ("RiskSet(directed=False)", "--undirected"),
        ("Leave out directed=False.", "Leave out --undirected."),
        ("The log's null='resample', or n_resamples=", "The log's --null resample, or --resamples"),
        ("use sample(design='adaptive').", "use --design adaptive."),
        ("time=0, time=False, header=False", "--time 0, --no-time, --no-header"),
        ("time=('day', 'the hour')", "--time day --time 'the hour'"),
        ("loops='keep', once=False, rng=3", "--loops keep, no --once, --seed 3"),
        ("Events(type=) or Events(actors=)", "--type or --actors"),
        ("where={'a b': ['1', '0']}.", "--where 'a b=1' --where 'a b=0'."),
        ("default={'age': 0}", "--default age=0"),
        ("split=';' split='--'", "--split ';' --split=--"),
        ("time_format='%d/%m/%Y %H:%M'", "--time-format '%d/%m/%Y %H:%M'"),
        ("suffixes=('1', '2')", "--suffixes 1 2"),
        ("Use k=4 or rate=2, not form='count'.", None),
        ("s(log1p(repetition(type='a')), by=(time == 1)) and time==2", None),
        ("repetition(type=('a', 'b')) in Events(frame)", None),
        ("The receiver 'time=3' in a/controls=2/log.csv", None),
    ],
)
def test_the_rewriting(message, expected):
    assert in_flags(message, parsed()) == (expected or message)


@pytest.mark.parametrize(
    ("message", "line"),
    [
        (
            "Read it with CaseControl.from_frame(table, suffixes=('1', '2'))",
            "from_frame is --long; suffixes=('1', '2') is --suffixes 1 2.",
        ),
        ("in RiskSet(senders=, receivers=).", "senders= is --senders; receivers= is --receivers."),
        ("Name its parts with data.assign.", "data.assign is --assign NAME=EXPRESSION."),
        (
            "the table in actors= lacks it: give a default=",
            "and --actor-attributes for their attributes; default= is --default.",
        ),
        ("Set time=(date, 'hour')", "--time DATE, before a second --time."),
    ],
)
def test_advice_with_other_python_stays_and_a_line_gives_its_flags(message, line):
    shown, added = in_flags(message, parsed()).split("\nOn the command line, ")
    assert shown == message
    assert added.endswith(line)


def test_the_options_that_were_given_matter():
    assert in_flags("ties='order'", parsed("--long")).endswith("event log, without --long)")
    assert in_flags("controls=2 exists", parsed("--out", "controls=2")) == "controls=2 exists"


def texts():
    """Every text in the stages that `remgof fit` runs, with X for what is filled in."""
    scoring = PACKAGE / "search" / "later.py"  # only Python scores later events
    for stage in [*STAGES.split(), "search"]:
        for path in sorted(set((PACKAGE / stage).rglob("*.py")) - {scoring}):
            nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
            inner = [n.value for n in nodes if isinstance(n, ast.Expr)]
            inner += [part for n in nodes if isinstance(n, ast.JoinedStr) for part in n.values]
            skipped = set(map(id, inner))
            for node in nodes:
                if isinstance(node, ast.JoinedStr):
                    parts = (p.value if isinstance(p, ast.Constant) else "'X'" for p in node.values)
                    yield "".join(parts)
                elif isinstance(getattr(node, "value", None), str) and id(node) not in skipped:
                    yield node.value


def test_no_message_keeps_an_argument_or_names_an_unknown_flag(remgof):
    flags = set(re.findall(r"--[a-z-]+", remgof("fit --help").out))
    args = parsed()
    names = "|".join(option.dest for option in args.parser._actions)
    for text in texts():
        text = text.replace("'X's=", "senders=")
        worded, _, line = in_flags(text, args).partition("\nOn the command line, ")
        if not text.startswith('"?sep='):  # a pattern, and not a message
            left = re.findall(rf"(?<![\w(-])(?:{names})=|from_frame", worded)
            assert all(python in line for python in left), text
            assert line or not re.search(r"RiskSet\(\w+=", worded), text
            assert set(re.findall(r"(?<![\w-])--[a-z][a-z-]+", worded + line)) <= flags, text


def rewrite(path, change):
    change(pd.read_csv(path)).to_csv(path, index=False)


def long(frame):
    return (
        rg.sample(rg.Events(frame), design="uniform", rng=1)
        .to_frame()
        .rename(columns={"event": "set"})
    )


def wide(frame):
    rows = long(frame)
    columns = {f"{end[0]}{i + 1}": rows[end][i::2].array for i in (0, 1) for end in list(frame)[:2]}
    return pd.DataFrame(columns).assign(timestamp=frame["time"])


def dated(frame):
    days = pd.Timestamp("2021-01-01") + pd.to_timedelta(frame.index, unit="D")
    return frame.assign(time=days.strftime("%Y%m%d"))


# A change to the log, options, the advice with its flags as groups, and the number of events.
@pytest.mark.parametrize(
    ("change", "options", "pattern", "count"),
    [
        (
            lambda f: f.assign(receiver=[f"{(s + 1) % 8};{(s + 2) % 8}" for s in f.sender]),
            "",
            r"set (--split ';')",
            800,
        ),
        (lambda f: f.assign(receiver=f.sender), "", r"set (--two-mode)", 400),
        (lambda f: f.assign(receiver=f.sender), "--presence always", r"Set (--loops keep)", 400),
        (lambda f: f.rename(columns={"time": "z"}), "", r"set (--no-time)", 400),
        (dated, "", r"set (--time-format \S+)\.", 400),
        (lambda f: f.assign(time=f.index * 3600), "--time-unit hour", r"(--time-format unix)", 400),
        (lambda f: f.assign(time=f.index // 40), "--clustered", r"Use (--clustered auto)", 400),
        (lambda f: f.assign(time=f.index // 200 * 0.1), "", r"or (--ties order)", 400),
        (long, "", r" is (--where \S+);", 400),
        (long, "", r" is (--where \S+ --where \S+)\.", 800),
        (
            long,
            "--formula sender",
            r"is (--long); .* (--event \S+); .* (--case \S+); .* (--time \S+);",
            400,
        ),
        (wide, "--formula sender", r"is (--long); .* (--suffixes .*?); .* (--time \w+)", 400),
        (None, "--engine binomial --controls 3", r"Use (--engine structured)", 400),
        (None, "--null resample --weights variance", r"use (--null bridge)", 400),
        (None, "--null resample --resamples 9", r"at least (--resamples \d+)", 400),
    ],
)
def test_the_command_with_the_named_flags_succeeds(
    remgof, log, monkeypatch, change, options, pattern, count
):
    monkeypatch.setattr("remgof_r.report.writing.render", lambda *_: b"")  # plots take long
    if change:
        rewrite(log, change)
    line = f"{FIT} --formula sender {options}"
    first = remgof(line)
    advice = re.search(pattern, first.err + first.out)
    assert advice, first
    second = remgof(" ".join([line, *advice.groups()]))
    assert second.status == 0, second.err
    assert f"Fitted to {count} events" in second.out
    assert not re.search(pattern, second.err + second.out)


@pytest.mark.parametrize(
    ("kept", "left_out", "advice"),
    [
        ("--controls all", "--design adaptive", "leave out --design."),
        ("", "--design uniform --controls 2", "leave out --design and --controls."),
    ],
)
@pytest.mark.usefixtures("log")
def test_the_command_without_the_named_flags_succeeds(remgof, monkeypatch, kept, left_out, advice):
    monkeypatch.setattr("remgof_r.report.writing.render", lambda *_: b"")  # plots take long
    first = remgof(f"{FIT} {kept} {left_out}")
    assert advice in " ".join((first.err + first.out).split())
    second = remgof(f"{FIT} {kept}")
    assert second.status == 0, second.err
    assert "leave out --design" not in second.err + second.out


def test_a_report_names_flags_and_the_saved_fit_does_not(remgof, log):
    rewrite(log, lambda frame: frame.assign(time=frame.index // 4 / 10, kind=["a", "b"] * 200))
    done = remgof(f"{FIT} --where kind=a --variance information --design uniform")
    page = html.unescape(Path("out/report.html").read_text(encoding="utf-8"))
    results = json.loads(Path("out/results.json").read_bytes())
    for text in (done.out + done.err, page, str(results)):
        for flag in ("--design and --controls", "Use --variance empirical"):
            assert flag in text
        assert not re.search(r"\b(where|design|null|clustered|draws|n_resamples)=", text)
    assert "leave out design= and controls=" in rg.load("out/fit.remgof").summary()


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_a_console_that_lacks_a_character(log, monkeypatch, encoding):
    monkeypatch.setattr(sys, "stderr", console := io.TextIOWrapper(io.BytesIO(), encoding))
    monkeypatch.chdir(log.parent)
    assert main([*FIT.split(), "--sender", "Łé"]) == 1
    console.seek(0)
    assert (r"'\u0141é'" if encoding == "cp1252" else r"'\u0141\xe9'") in console.read()


@pytest.mark.slow
def test_a_locale_that_is_not_utf8(log):
    variables = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONIOENCODING": None}
    rewrite(log, lambda frame: frame.replace({"sender": {1: "Łukasz"}, "receiver": {1: "Łukasz"}}))
    code = r"""
        import contextlib, os, sys
        import remgof_r as rg
        from remgof_r.cli import main

        fit = rg.fit("s(reciprocity(), k=4)", rg.sample(rg.read_events("log.csv"), rng=1))
        assert f"{fit}{fit.summary()}{fit.data}{rg.gof(fit)}".isascii()
        with contextlib.suppress(SystemExit):
            main(["fit", "--help"])
        name = os.fsdecode("\u0141ukasz".encode())  # as the shell passes it
        line = ["fit", "log.csv", "--out", name, "--no-shape", "--overwrite", "--formula"]
        assert main([*line, f"sender == '{name}x'"]) == 1
        assert main([*line, f"sender == '{name}'"]) == 0
        """
    done = run_python(code, cwd=log.parent, PYTHONPATH=str(PACKAGE.parent), **variables)
    assert r"sender == '\u0141ukasz'" in done.stdout
    assert r"Did you mean '\u0141ukasz'" in done.stderr
    assert "Łukasz" in (log.parent / "Łukasz/report.html").read_text(encoding="utf-8")
