"""The recipes of the manual: each command finds what the page says, with the fit of its twin."""

import json
import re
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import remgof_r as rg

PAGE = (Path(__file__).parents[2] / "docs" / "recipes.md").read_text(encoding="utf-8")
RECIPES = re.findall(
    r"```python\n(.*?)```\s*```sh\nremgof (fit (\S+) .*? --out (\w+))\s*```", PAGE, re.DOTALL
)
# By the folder of its report: the fitted events, the actors, and the finding that the page reports.
FACTS = {
    "enron": (38_388, 156, r"same\(department\) does not .* a higher coe"),
    "groups": (3_000, 156, r"department\)\) does not .* 2001-07.* a lower coe"),
    "wtc": (481, 37, r"receiver_is_ICR does not .* a higher coe"),
    "hours": (3_000, 159, r"re\(receiver\) does not .* add most"),
    "logs": (1_500, 150, r"not rejected.\n.* between sequences"),
    "contacts": (1_011, 11, r"passes the omnibus test(?s:.*)shape of log1p\(shared_partners"),
    "emails": (82_565, 167, r"re\(sender\) does not .* add most"),
}


def test_every_example_is_a_recipe_with_facts():
    assert [recipe[-1] for recipe in RECIPES if recipe[-1] not in FACTS] == []
    assert PAGE.count("```python") == len(RECIPES)


def shared_fits(fit):
    """Return a `fit` that gives an earlier result for the same formula on an equal table."""
    earlier = []

    def shared(formula, data, **options):
        table = rg.sample(data, rng=0) if isinstance(data, rg.Events) else data
        chosen = {k: v for k, v in options.items() if k != "progress" and v != "auto"}
        call, frame = (formula.split(), repr(table), chosen), table.to_frame()
        for other_call, other_frame, result in earlier:
            if call == other_call and frame.equals(other_frame):
                return result
        earlier.append((call, frame, fit(formula, data, **options)))
        return earlier[-1][-1]

    return shared


def test_without_a_seed_the_command_fits_as_python_fits_a_log(remgof, monkeypatch):
    """`shared_fits` relies on this. The risk set is too large to be taken whole."""
    monkeypatch.setattr("remgof_r.report.writing.render", lambda *_: b"")  # plots take long
    events = rg.simulate({"reciprocity()": 1.5}, actors=300, n_events=2000, rng=1)
    events.to_frame().to_csv("log.csv", index=False)
    assert remgof("fit log.csv --formula reciprocity() --no-shape --out out").status == 0
    fit = rg.fit("reciprocity()", rg.read_events("log.csv"))
    assert fit.data.is_adaptive
    assert rg.load("out/fit.remgof").coef == fit.coef


@pytest.mark.slow
@pytest.mark.parametrize("name", FACTS)
def test_recipe(name, remgof, data_dir, monkeypatch):
    ((python, command, file, _),) = [recipe for recipe in RECIPES if recipe[-1] == name]
    events, actors, finding = FACTS[name]
    Path(file).symlink_to(data_dir / file)
    monkeypatch.setattr(rg, "fit", shared_fits(rg.fit))
    done = remgof(command.replace("\\\n", " "))
    assert done.status == 0, done.err
    assert re.search(finding, done.out)

    # The command has written the report, so Python's call for it is only compared with that.
    calls = []
    monkeypatch.setattr(rg, "write_report", lambda *given, **named: calls.append((*given, named)))
    exec(python, {"rg": rg})
    ((fit, out, options),) = calls
    assert_allclose(rg.load(f"{out}/fit.remgof").coef, fit.coef, rtol=1e-9)
    results = json.loads(Path(out, "results.json").read_bytes())
    p_value = results["verdict"]["p_value"]
    level = 0.05 if "--cases" in command else 0.01
    low, high = {"wtc": (0.01, 0.2), "logs": (0.05, 1), "contacts": (0.05, 1)}.get(name, (0, level))
    assert low < p_value <= high
    options["seed"] = options.pop("rng", 0)
    assert options.items() <= results["settings"].items()
    assert results["data"]["events"].split(", ")[0] == f"{events:,}"
    assert results["data"]["actors"] == str(actors)
