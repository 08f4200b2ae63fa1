"""Everything public is described. The manual's examples check that its calls work."""

import inspect
import re
import runpy
from functools import reduce
from pathlib import Path

import pytest

import remgof_r as rg

RULE = Path(__file__).parents[1] / "docs" / "theme" / "public.py"
public_methods = runpy.run_path(str(RULE))["public_methods"]


def find(name):
    return reduce(getattr, name.split("."), rg)


def sections(name):
    """The text of each numpydoc section in the docstring of a name."""
    parts = re.split(r"\n\n(.+)\n-{3,}\n", inspect.getdoc(find(name)) or "")
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def described(name, section):
    """The first lines of those entries of a section that have a description."""
    return re.findall(r"^(\S.*)\n {4}\S", sections(name).get(section, ""), re.M)


def public_names():
    names = [name for name in rg.__all__ if name != "__version__"]
    names += [f"datasets.{name}" for name in rg.datasets.__all__]
    for kind in [name for name in names if inspect.isclass(find(name))]:
        names += [f"{kind}.{method}" for method in public_methods(find(kind))]
    return names


def test_results_have_the_attributes_that_their_docstrings_list():
    events = rg.simulate({"reciprocity()": 2.0}, actors=8, n_events=200, rng=1)
    fit = rg.fit("reciprocity()", rg.sample(events, design="uniform", rng=2))
    results = [events, fit, rg.gof(fit, null="bridge"), rg.gof_shape(fit, 0, rng=3)]
    results += [rg.gof_auxiliary(fit, "repetition()", rng=3)]
    results += [rg.gof_stability(fit, null="bridge", draws=2, n_jobs=1, rng=3)]
    results += [rg.select([fit.formula], fit.data, n_jobs=1)]
    results += [rg.improve(fit, budget=1, n_jobs=1, rng=3)]
    results += [rg.fit(fit.formula, rg.sample(events, design="uniform", end=1, rng=2)).score()]
    for result in results:
        entries = described(type(result).__name__, "Attributes")
        names = [name for entry in entries for name in entry.partition(" : ")[0].split(", ")]
        assert names
        assert [name for name in names if not hasattr(result, name)] == []


# Users get the other classes from functions, and do not call them.
CONSTRUCTORS = ["CustomStatistic", "Events", "RiskSet"]
FUNCTIONS = [n for n in public_names() if inspect.isroutine(find(n)) and callable(find(n))]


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
