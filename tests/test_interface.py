"""What is public stays. interface.txt lists it; a release may add lines, but change none."""

import ast
import inspect
import re
from argparse import _SubParsersAction
from functools import reduce
from pathlib import Path

import pytest

import remgof_r as rg
from remgof_r.cli.parser import build_parser
from remgof_r.covariates.statistics.catalogue import STATISTICS

LINES = Path(__file__).with_name("interface.txt").read_text(encoding="utf-8").splitlines()


def listed(kind):
    return [line.partition(" ")[2] for line in LINES if line.startswith(f"{kind} ")]


def find(name):
    return reduce(getattr, name.split("."), rg)


def assert_still_takes(function, pinned):
    """Every call that the pinned signature allows still works, with the same defaults."""
    old = ast.parse(f"def f({pinned}): ...").body[0].args
    now = inspect.signature(function).parameters
    positional = [argument.arg for argument in old.posonlyargs + old.args]
    assert [n for n, p in now.items() if p.kind < p.VAR_POSITIONAL][: len(positional)] == positional
    defaults = dict(zip(positional[::-1], old.defaults[::-1], strict=False))
    defaults |= {a.arg: d for a, d in zip(old.kwonlyargs, old.kw_defaults, strict=True) if d}
    assert {n: now[n].default for n in defaults} == {
        n: ast.literal_eval(d) for n, d in defaults.items()
    }
    named = {*positional, *(argument.arg for argument in old.kwonlyargs)}
    required = {n for n, p in now.items() if p.default is p.empty and p.kind != p.VAR_KEYWORD}
    assert required <= named <= now.keys()
    assert old.kwarg is None or any(p.kind == p.VAR_KEYWORD for p in now.values())


@pytest.mark.parametrize("line", listed("call"), ids=lambda line: line.partition("(")[0])
def test_calls_stay(line):
    name, _, arguments = line[:-1].partition("(")
    assert_still_takes(find(name), arguments)


@pytest.mark.parametrize("line", listed("statistic"), ids=lambda line: line.partition("(")[0])
def test_statistics_stay(line):
    name, _, arguments = line[:-1].partition("(")
    assert_still_takes(STATISTICS[name], arguments)


def test_names_stay():
    assert set(" ".join(listed("names")).split()) <= set(rg.__all__)


def test_attributes_stay_and_are_documented():
    events = rg.simulate({"reciprocity()": 2.0}, actors=8, n_events=200, rng=1)
    fit = rg.fit("reciprocity()", rg.sample(events, design="uniform", rng=2))
    results = [events, fit, rg.gof(fit, null="bridge"), rg.gof_shape(fit, 0, rng=3)]
    results += [rg.gof_auxiliary(fit, "repetition()", rng=3), fit.data, rg.RiskSet()]
    results += [rg.gof_stability(fit, null="bridge", draws=2, n_jobs=1, rng=3)]
    results += [rg.select([fit.formula], fit.data, n_jobs=1)]
    results += [rg.improve(fit, budget=1, n_jobs=1, rng=3)]
    results += [rg.fit(fit.formula, rg.sample(events, design="uniform", end=1, rng=2)).score()]
    by_class = {type(result).__name__: result for result in results}
    for line in listed("attributes"):
        kind, *names = line.split()
        assert [name for name in names if not hasattr(by_class[kind], name)] == []
    for result in results:
        public = [n for n in vars(result) if n[0] != "_" and not hasattr(type(result), n)]
        assert [name for name in public if name not in type(result).__doc__] == []


@pytest.mark.parametrize("line", listed("command"), ids=lambda line: line.partition(":")[0])
def test_commands_stay(line):
    words, _, options = line.partition(":")
    parser = build_parser()
    for word in words.split()[1:]:
        (commands,) = (a for a in parser._actions if isinstance(a, _SubParsersAction))
        parser = commands.choices[word]
    assert set(options.split()) <= set(parser._option_string_actions)


def public_names():
    names = [name for name in rg.__all__ if name != "__version__"]
    names += [f"datasets.{name}" for name in rg.datasets.__all__]
    for kind in [name for name in names if inspect.isclass(find(name))]:
        names += [f"{kind}.{member}" for member in vars(find(kind)) if member[0] != "_"]
    return names


# Users get the other classes from functions, and do not call them.
CONSTRUCTORS = ["CustomStatistic", "Events", "RiskSet"]
FUNCTIONS = [n for n in public_names() if inspect.isroutine(find(n)) and callable(find(n))]


def described(name, section):
    """The first lines of those entries of a numpydoc section that have a description."""
    parts = re.split(r"\n\n(.+)\n-{3,}\n", inspect.getdoc(find(name)))
    text = dict(zip(parts[1::2], parts[2::2], strict=True)).get(section, "")
    return re.findall(r"^(\S.*)\n {4}\S", text, re.M)


def test_every_public_name_has_a_docstring():
    assert [name for name in public_names() if not find(name).__doc__] == []


@pytest.mark.parametrize("name", CONSTRUCTORS + FUNCTIONS)
def test_every_parameter_has_a_type_and_a_description(name):
    entries = [line.partition(" : ") for line in described(name, "Parameters")]
    typed = {
        parameter.lstrip("*")
        for parameters, _, kind in entries
        for parameter in parameters.split(", ")
        if kind not in ("", "optional")
    }
    assert typed == inspect.signature(find(name)).parameters.keys() - {"self"}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_result_is_described(name):
    if inspect.signature(find(name)).return_annotation not in (None, "None"):
        assert described(name, "Returns")
